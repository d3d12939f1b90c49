"""New points straight from the prior: the paper's plain PINN baseline."""

import dataclasses

from jaxtyping import PRNGKeyArray

from fipinn_jax.geometry.prior import Prior
from fipinn_jax.limits import check_fields
from fipinn_jax.sampling.base import LimitState, Proposal, Sampler, monte_carlo


@dataclasses.dataclass(frozen=True)
class Uniform(Sampler):
    candidates: int = 10_000
    """Draws behind the Monte Carlo estimate of the failure probability."""

    def __post_init__(self) -> None:
        check_fields("sampler", self, "candidates")

    def propose(
        self, key: PRNGKeyArray, limit_state: LimitState, prior: Prior, count: int
    ) -> Proposal:
        return monte_carlo(key, limit_state, prior, max(self.candidates, count))[0]
