# Adam, then L-BFGS, in every round.
name: adam_lbfgs
_target_: fipinn_jax.training.adam_lbfgs.AdamLbfgs
steps: 1000
learning_rate: 1e-3
lbfgs_steps: null
memory: 50
tolerance: 0.0
adam_in_first_round: true
