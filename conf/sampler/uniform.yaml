# Baseline: new points straight from the prior.
name: uniform
_target_: fipinn_jax.sampling.uniform.Uniform
candidates: 10000
