# Weights that give all terms' neural tangent kernels the same trace.
name: ntk
_target_: fipinn_jax.training.weighting.Ntk
every: null # null: 100 steps, or each step of Gauss-Newton
momentum: 0.9
