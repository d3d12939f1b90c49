# Each term is weighted by its scale, which is measured anew after each round.
name: fixed
_target_: fipinn_jax.training.weighting.Weighting
