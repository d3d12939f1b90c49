"""Residual-based adaptive distribution (Wu et al. 2023): density |r|^k / mean(|r|^k) + c."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from fipinn_jax.geometry.prior import Prior
from fipinn_jax.limits import check_fields
from fipinn_jax.sampling.base import (
    LimitState,
    Proposal,
    monte_carlo,
    residual_size,
    weighted_rows,
)
from fipinn_jax.sampling.engines import traced
from fipinn_jax.sampling.uniform import Uniform


@dataclasses.dataclass(frozen=True)
class Rad(Uniform):
    """`power` is their k and `floor` their c."""

    candidates: int = 50_000
    power: float = 1.0
    floor: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fields("sampler", self, "power", "floor")

    def propose(
        self, key: PRNGKeyArray, limit_state: LimitState, prior: Prior, count: int
    ) -> Proposal:
        draw_key, choice_key = jax.random.split(key)
        candidates, values = monte_carlo(draw_key, limit_state, prior, max(self.candidates, count))
        sizes = residual_size(values)
        density = (sizes / sizes.max()) ** self.power
        density = density / density.mean(where=candidates.mask) + self.floor
        log_weights = jnp.where(candidates.mask, jnp.log(density), -jnp.inf)
        return candidates.take(weighted_rows(traced(), choice_key, log_weights, count))
