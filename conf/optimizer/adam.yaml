# Adam, on all points or on `points.batch` of them; suits networks of any size.
name: adam
_target_: fipinn_jax.training.adam.Adam
steps: 2000
learning_rate: 1e-3
