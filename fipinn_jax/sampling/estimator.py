"""The failure probability, with an interval."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from jaxtyping import Float

from fipinn_jax.arrays import namespace
from fipinn_jax.errors import check_range
from fipinn_jax.geometry.prior import Prior
from fipinn_jax.sampling.interface import LimitState
from fipinn_jax.sampling.survey import (
    DEFAULT_EVALUATIONS,
    MIN_EVALUATIONS,
    REPLICAS,
    Survey,
    survey,
)

if TYPE_CHECKING:
    from jaxtyping import Array, PRNGKeyArray

# Student's t at 97.5% for 8 replicas is 2.36. Replica estimates are skewed, so it is widened.
_STANDARD_ERRORS = 3.0
# Seeing nothing in n independent draws rules out more than 3.7 / n, at the same 97.5%.
_UNSEEN = 3.7


class Estimate(NamedTuple):
    """A probability with its 95% interval."""

    probability: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]


def failure_probability(
    key: PRNGKeyArray,
    limit_state: LimitState,
    prior: Prior,
    *,
    evaluations: int = DEFAULT_EVALUATIONS,
) -> Estimate:
    """Estimate the probability under `prior` that `limit_state` is positive or NaN.

    Pure, with fixed shapes. `limit_state` takes one point and is called at most `evaluations`
    times. If no failure is seen, `probability` is zero and `upper` is what the independent
    draws rule out. A region too small for them to hit, with no slope leading to it, can be missed.
    """
    check_range("evaluations", evaluations, MIN_EVALUATIONS)
    found = survey(key, limit_state, prior, int(evaluations))
    probability, lower, upper = estimate(found)
    # A climb that ends on a hill which does not fail says nothing of a peak beside it.
    xp = namespace(probability)
    unseen = xp.where(probability > 0, 0, xp.minimum(_UNSEEN / found.draws, 1))
    return Estimate(probability, lower, xp.maximum(upper, unseen))


def estimate(found: Survey) -> Estimate:
    xp = namespace(found.values)
    by_replica = xp.where(found.values > 0, found.weights, 0).sum(1)
    mean = xp.minimum(by_replica.mean(), 1)
    relative = by_replica / xp.where(mean > 0, mean, 1)
    error = _STANDARD_ERRORS * relative.std(ddof=1) / REPLICAS**0.5
    # Replicas can agree by luck, but never beat the first level's binomial error by much. Below
    # the reach of the first level, that error is the one of the seeds it hands on.
    draws = xp.maximum(found.draws, 1)
    seen = xp.maximum(mean, 1 / 80)
    error = xp.maximum(error, 1.96 * xp.sqrt((1 - seen) / (seen * draws)) + _UNSEEN / draws)
    upper = xp.maximum(mean * xp.exp(error), _UNSEEN * found.resolution.mean() / REPLICAS)
    upper = xp.where(found.draws >= REPLICAS, upper, 1)
    return Estimate(mean, mean * xp.exp(-error), xp.clip(upper, xp.finfo(mean.dtype).tiny, 1))
