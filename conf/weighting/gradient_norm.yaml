# Weights that give all terms' gradients the same length.
name: gradient_norm
_target_: fipinn_jax.training.weighting.GradientNorm
every: null # null: 100 steps, or each step of Gauss-Newton
momentum: 0.9
