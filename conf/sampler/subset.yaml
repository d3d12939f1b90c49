# Particles moved into the failure region; assumes no shape.
name: subset
_target_: fipinn_jax.sampling.subset.Subset
power: 1.0
