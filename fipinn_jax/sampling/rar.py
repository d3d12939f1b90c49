"""Residual-based adaptive refinement (Lu et al. 2021): the worst of many candidates."""

import dataclasses

from jaxtyping import PRNGKeyArray

from fipinn_jax.geometry.prior import Prior
from fipinn_jax.sampling.base import LimitState, Proposal, monte_carlo
from fipinn_jax.sampling.engines import traced
from fipinn_jax.sampling.uniform import Uniform


@dataclasses.dataclass(frozen=True)
class Rar(Uniform):
    def propose(
        self, key: PRNGKeyArray, limit_state: LimitState, prior: Prior, count: int
    ) -> Proposal:
        candidates, values = monte_carlo(key, limit_state, prior, max(self.candidates, count))
        return candidates.take(traced().top(values, count))
