"""A residual, its slopes and the set it lives on; and `Field`, which it is a function of."""
