# L-BFGS with a Wolfe line search.
name: lbfgs
_target_: fipinn_jax.training.lbfgs.Lbfgs
steps: 1000
memory: 50
tolerance: 0.0
