# Baseline: candidates drawn in proportion to their residuals.
name: rad
_target_: fipinn_jax.sampling.rad.Rad
candidates: 50000
power: 1.0
floor: 1.0
