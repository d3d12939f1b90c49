"""The sampler interface, and how limit states are evaluated.

A local run uses the default sampler in NumPy, so JAX is imported only where it is called.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jaxtyping import Bool, Float

from fipinn_jax.arrays import namespace
from fipinn_jax.errors import InputError
from fipinn_jax.geometry.prior import Prior
from fipinn_jax.geometry.shapes import Points
from fipinn_jax.sampling.engines import Engine

if TYPE_CHECKING:
    from jaxtyping import Array, PRNGKeyArray

LimitState = Callable[[Float[Any, " d"]], Float[Any, ""]]
"""Positive where the point fails. The solver's is |residual| / tolerance - 1."""
Values = Float[Any, " n"]


@dataclasses.dataclass(frozen=True)
class Batched:
    """A limit state with its own way of evaluating many points."""

    many: Callable[[Points], Values]

    def __call__(self, point: Float[Array, " d"]) -> Float[Array, ""]:
        return self.many(point[None])[0]


def evaluate(limit_state: LimitState, points: Points) -> Values:
    """The limit state at each point. NaN becomes +inf: what cannot be computed has failed."""
    import jax
    import jax.numpy as jnp

    many = limit_state.many if isinstance(limit_state, Batched) else jax.vmap(limit_state)
    values = jnp.asarray(many(points))
    if values.size != len(points):
        raise InputError(f"limit_state: returned shape {values.shape[1:]}. Return one number.")
    values = values.reshape(-1).astype(points.dtype)
    # -inf is kept free to mark rows that hold no sample.
    return jnp.where(jnp.isnan(values), jnp.inf, jnp.maximum(values, jnp.finfo(values.dtype).min))


class Proposal(NamedTuple):
    """New points, best first; use those where `mask` is true."""

    points: Points
    mask: Bool[Array, " n"]
    probability: Float[Array, ""]
    """The sampler's own estimate of the failure probability."""

    def take(self, rows: Array) -> "Proposal":
        return self._replace(points=self.points[rows], mask=self.mask[rows])


class Population(NamedTuple):
    """An equation's present points, of which there are always as many."""

    points: Points
    residuals: Float[Any, " n"]
    """Their sizes, under the present weights."""
    weights: Float[Any, " n"]
    """What each counts for in the loss, beside the others."""
    state: Any
    """The sampler's own: any tree of arrays whose shapes stay the same."""


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A sampler is its options, with pure methods. Write `propose`, `replace` or both."""

    may_fall_back: ClassVar[bool] = False
    """Whether the check's points stand in when it finds none. Baselines stay pure."""

    @property
    def replaces(self) -> bool:
        """Whether it has its own way of replacing points, and so implies that they are."""
        return type(self).replace is not Sampler.replace

    def propose(
        self, key: PRNGKeyArray, limit_state: LimitState, prior: Prior, count: int
    ) -> Proposal:
        """Offer points, of which the solver takes the first `count` unmasked ones."""
        return monte_carlo(key, limit_state, prior, count)[0]

    def initial_state(self, count: int) -> Any:
        return ()

    def replace(
        self,
        key: PRNGKeyArray,
        limit_state: LimitState,
        prior: Prior,
        present: Population,
        share: Array,
    ) -> Population:
        """The next points. By default `share` of them are proposed, and the rest the prior's."""
        import jax
        import jax.numpy as jnp

        count, (own_key, prior_key) = len(present.points), jax.random.split(key)
        offer = self.propose(own_key, limit_state, prior, count)
        (rows,) = jnp.nonzero(offer.mask, size=count)
        is_offered = jnp.arange(count) < jnp.minimum(jnp.round(share * count), offer.mask.sum())
        drawn = prior.draw(prior_key, count).points
        return present._replace(points=jnp.where(is_offered[:, None], offer.points[rows], drawn))


def monte_carlo(
    key: PRNGKeyArray, limit_state: LimitState, prior: Prior, count: int
) -> tuple[Proposal, Values]:
    """Draws from the prior with the share of them that fails, and their limit states."""
    points, mask, _ = prior.draw(key, count)
    xp = namespace(points)
    values = xp.where(mask, evaluate(limit_state, points), -xp.inf)
    return Proposal(points, mask, (values > 0).sum() / xp.maximum(mask.sum(), 1)), values


def weighted_rows(engine: Engine, key: Any, log_weights: Any, count: int) -> Any:
    """Sample rows without replacement, by the Gumbel top-k trick."""
    xp = engine.xp
    uniform = xp.clip(engine.ndtr(engine.normal(key, log_weights.shape)), 1e-30, 1 - 1e-7)
    return engine.top(log_weights - xp.log(-xp.log(uniform)), min(count, len(log_weights)))


def residual_size(values: Any, xp: Any = None) -> Any:
    """|residual| / tolerance, from the solver's limit state; finite and positive."""
    xp = xp or namespace(values)
    return xp.clip(values + 1, 1e-15, xp.finfo(values.dtype).max)
