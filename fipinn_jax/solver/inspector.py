"""Checking one term of a trained network, and finding new points for it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from fipinn_jax.compiling import quick_jit
from fipinn_jax.geometry.sets import Located
from fipinn_jax.networks.ansatz import Ansatz, Weights, map_blocks
from fipinn_jax.problem.terms import Term
from fipinn_jax.sampling.base import Batched, Proposal, Sampler
from fipinn_jax.sampling.engines import NUMPY
from fipinn_jax.sampling.estimator import Estimate, estimate
from fipinn_jax.sampling.subset import Subset
from fipinn_jax.sampling.survey import (
    DEFAULT_EVALUATIONS,
    FIRST_STEPS,
    MIN_EVALUATIONS,
    batch_size,
    climb,
    score_latent,
)
from fipinn_jax.training.causal import Causality


class Offer(NamedTuple):
    """Candidate points, best first, and the failure probability that came with them."""

    located: Located
    probability: Any

    def usable(self) -> Located:
        return Located(*(part[self.located.valid] for part in self.located))


class Findings(NamedTuple):
    """Residual sizes are in units of the tolerance."""

    estimate: Estimate
    mean: Any
    rms: Any
    failure_rms: Any
    largest: Any
    worst_point: Any
    offer: Offer


@dataclasses.dataclass(frozen=True, eq=False)
class Inspector:
    """The check looks at the plain residual. The sampler may follow another limit state."""

    ansatz: Ansatz
    term: Term
    sampler: Sampler
    count: int
    follows_gradient: bool = False
    causality: Causality | None = None

    def check(self, rng: np.random.Generator, weights: Weights, tolerance: float) -> Findings:
        where, evaluations = self.term.point_set, DEFAULT_EVALUATIONS
        if where.dimension is not None and where.dimension <= 1:
            evaluations = MIN_EVALUATIONS * (1 + 2 * where.dimension)
        count = FIRST_STEPS * batch_size(evaluations)
        latent = where.draw_latent(rng, count)
        filled = np.arange(count) < len(latent)
        on_device = jax.tree.map(jnp.asarray, (weights, np.float64(tolerance)))
        chooser = self.sampler if isinstance(self.sampler, Subset) else Subset()
        with np.errstate(all="ignore"):
            found = climb(
                NUMPY,
                rng,
                lambda latent: np.asarray(self._score(*on_device, latent)),
                np.resize(latent, (count, latent.shape[1])),
                filled,
            )
            sizes = np.where(found.weights > 0, found.values + 1, 0)
            squares = found.weights * sizes**2
            chosen, mask = chooser.choose(NUMPY, rng, found, max(self.count, 1))
            probability = estimate(found, np)
        return Findings(
            probability,
            (found.weights * sizes).sum(1).mean(),
            np.sqrt(squares.sum(1).mean()),
            np.sqrt(squares.sum(1, where=sizes > 1).mean()),
            sizes.max(),
            where.place(found.latent.reshape(sizes.size, -1)[[sizes.argmax()]]).points[0],
            Offer(where.place(chosen)._replace(valid=mask), probability.probability),
        )

    def sample(
        self, key: PRNGKeyArray, weights: Weights, tolerance: float, slabs: np.ndarray
    ) -> Offer:
        return jax.device_get(self._sample(key, weights, np.float64(tolerance), slabs))

    @property
    def check_is_sampler(self) -> bool:
        """Whether the check's own survey is all that the sampler needs."""
        plain = not self.follows_gradient and self.causality is None
        return plain and isinstance(self.sampler, Subset)

    @functools.cached_property
    def _score(self) -> Callable[..., Array]:
        def score(weights: Weights, tolerance: Array, latent: Array) -> Array:
            limit_state = self._limit_state(functools.partial(self._size, weights), tolerance)
            return score_latent(limit_state, self.term.point_set.prior, latent)

        return jax.jit(score)

    @functools.cached_property
    def _sample(self) -> Callable[..., Offer]:
        @quick_jit
        def sample(key: PRNGKeyArray, weights: Weights, tolerance: Array, slabs: Array) -> Offer:
            def quantity(points: Array, normals: Array) -> Array:
                size = (self._slope if self.follows_gradient else self._size)(
                    weights, points, normals
                )
                if self.causality is None:
                    return size
                return size * slabs[self.causality.slab(points[self.causality.domain.time_axis])]

            limit_state = self._limit_state(quantity, tolerance)
            prior = self.term.point_set.prior
            return self._offer(self.sampler.propose(key, limit_state, prior, max(self.count, 1)))

        return sample

    def _size(self, weights: Weights, points: Array, normals: Array) -> Array:
        return jnp.abs(self.ansatz.residuals(self.term, weights, points, normals))

    def _slope(self, weights: Weights, points: Array, normals: Array) -> Array:
        """The length of the residual's gradient, in coordinates scaled to [-1, 1]."""
        slopes = jax.grad(lambda at: self.ansatz.residuals(self.term, weights, at, normals).sum())
        return jnp.linalg.norm(
            slopes(points) * self.ansatz.problem.domain.half_width[:, None], axis=0
        )

    def _limit_state(self, quantity: Callable[[Array, Array], Array], tolerance: Array) -> Batched:
        def many(chart: Array) -> Array:
            points, normals, _ = self.term.point_set.locate(chart)
            return map_blocks(quantity, points, normals) / tolerance - 1

        return Batched(many)

    def _offer(self, proposal: Proposal) -> Offer:
        located = self.term.point_set.locate(proposal.points)
        return Offer(located._replace(valid=proposal.mask), proposal.probability)
