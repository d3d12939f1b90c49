"""What a sampler that JAX compiles is written with. Importing it makes `Prior` a pytree."""

import jax

from fipinn_jax.geometry.prior import Prior
from fipinn_jax.sampling.interface import (
    Batched,
    LimitState,
    Population,
    Proposal,
    Sampler,
    Values,
    evaluate,
    monte_carlo,
    residual_size,
    weighted_rows,
)

__all__ = [
    "Batched",
    "LimitState",
    "Population",
    "Prior",
    "Proposal",
    "Sampler",
    "Values",
    "evaluate",
    "monte_carlo",
    "residual_size",
    "weighted_rows",
]

jax.tree_util.register_dataclass(Prior)
