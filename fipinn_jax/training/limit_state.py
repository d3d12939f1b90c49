"""What a sampler follows: a term's residual or its gradient, times any causal weight."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fipinn_jax.geometry.prior import Prior
from fipinn_jax.geometry.sets import PointSet
from fipinn_jax.networks.ansatz import map_blocks
from fipinn_jax.problem.terms.field import Field
from fipinn_jax.sampling.base import Batched
from fipinn_jax.training.causal import Causality


class Followed(NamedTuple):
    formula: Any
    where: PointSet
    follows_gradient: bool
    causality: Causality | None

    def sizes(self, field: Field, prior: Prior, slabs: Array, chart: Array) -> Array:
        formula, causality = self.formula, self.causality

        def quantity(points: Array, normals: Array) -> Array:
            if self.follows_gradient:
                # The length of the residual's gradient, in coordinates scaled to [-1, 1].
                slopes = jax.grad(lambda at: formula.values(field, at, normals).sum())(points)
                size = jnp.linalg.norm(slopes * self.where.domain.half_width[:, None], axis=0)
            else:
                size = jnp.abs(formula.values(field, points, normals))
            if causality is None:
                return size
            return size * slabs[causality.slab(points[causality.domain.time_axis])]

        return map_blocks(quantity, *self.where.locate(chart, prior)[:2])

    def limit_state(self, field: Field, prior: Prior, slabs: Array, tolerance: Array) -> Batched:
        return Batched(lambda chart: self.sizes(field, prior, slabs, chart) / tolerance - 1)
