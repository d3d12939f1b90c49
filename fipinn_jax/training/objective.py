"""The least-squares loss as a function of one flat vector, computed block by block."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from fipinn_jax.networks.ansatz import Ansatz, Weights
from fipinn_jax.networks.fields import NetworkField
from fipinn_jax.networks.jacobians import jacobian
from fipinn_jax.problem.terms import Term
from fipinn_jax.training.batch import Batch

Vector = Float[Array, " weights"]
Matrix = Float[Array, "weights weights"]
Scalar = Float[Array, ""]

_TILE = 192
_MOST_TILES = 6
KEPT_JACOBIAN_BYTES = 500 * 2**20


def bands(size: int) -> list[slice]:
    """Cut the rows of a square matrix into a few bands, wide enough for fast products."""
    edges = np.linspace(0, size, min(-(-size // _TILE), _MOST_TILES) + 1).astype(int).tolist()
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def _pairs(size: int) -> list[tuple[slice, slice]]:
    parts = bands(size)
    return [(row, column) for i, row in enumerate(parts) for column in parts[: i + 1]]


def _lower_tiles(rows: Float[Array, "weights points"]) -> list[Array]:
    return [rows[a] @ rows[b].T for a, b in _pairs(len(rows))]


def _assembled(tiles: list[Array], size: int) -> Matrix:
    matrix = jnp.zeros((size, size), tiles[0].dtype)
    for pair, tile in zip(_pairs(size), tiles, strict=True):
        matrix = matrix.at[pair].set(tile)
    return matrix


def is_free(weights: Weights, frozen: tuple[str, ...]) -> np.ndarray:
    flags = jax.tree.map_with_path(
        lambda path, leaf: np.full(leaf.size, len(path) < 3 or path[1].key not in frozen),
        weights.trained,
    )
    return np.concatenate(jax.tree.leaves(flags))


class Linearisation(NamedTuple):
    """The Gauss-Newton model at one vector, for residuals r with Jacobian J."""

    loss: Scalar
    slope: Vector
    """J^T r."""
    gram: Matrix
    """J^T J. Only one triangle is meaningful: the lower in JAX, the upper in NumPy."""
    probe: Callable[[Vector], tuple[Scalar, Vector]]
    """For another vector, with residuals r', its loss and J^T r'."""
    whitened_gram: Callable[[Matrix], Matrix] | None
    """W J^T J W^T for a lower triangular W, from J itself. None if J was too large to keep."""


@dataclasses.dataclass(frozen=True)
class Objective:
    """Built inside `jit`. Under sharding, `axis` names the devices that share the blocks."""

    ansatz: Ansatz
    like: Weights
    batch: Batch
    axis: str | None = None
    most_points: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """By name. A term that can never fill a block spares its gradient the padding."""
    frozen: tuple[str, ...] = ()
    """The layers that are not trained: the loss has no slope along their weights."""
    terms: tuple[Term, ...] = ()
    """By default those of the ansatz's problem."""

    @property
    def is_free(self) -> np.ndarray:
        """Per entry of the vector, whether it is trained."""
        return is_free(self.like, self.frozen)

    def unpack(self, vector: Vector) -> Weights:
        return self.like._replace(trained=ravel_pytree(self.like.trained)[1](vector))

    def raw_residuals(self, vector: Vector) -> Float[Array, "blocks block"]:
        """Every residual in the problem's units; zero in unused blocks."""
        weights = self.unpack(vector)

        def store(index: Array, values: Array) -> Array:
            return values.at[index].set(self._on_block(self._raw, index, weights))

        return jax.lax.fori_loop(0, self.batch.used, store, jnp.zeros_like(self.batch.factors))

    def loss_and_gradient(self, vector: Vector) -> tuple[Scalar, Vector]:
        def block(term: Term, weights: Weights, *data: Array) -> Any:
            own = [part[..., : self.most_points.get(term.name)] for part in data]

            def loss(trained: Any) -> Scalar:
                return (self._weighted(term, weights._replace(trained=trained), *own) ** 2).sum()

            return jax.value_and_grad(loss)(weights.trained)

        weights = self.unpack(vector)
        zero = jax.tree.map(jnp.zeros_like, (vector[0], weights.trained))
        loss, gradient = self._total(lambda index: self._on_block(block, index, weights), zero)
        return loss, ravel_pytree(gradient)[0]

    def linearise(self, vector: Vector) -> Linearisation:
        """Accumulate J^T J by blocks, and only the tiles on or below its diagonal."""
        weights, size = self.unpack(vector), len(vector)
        capacity, block = self.batch.factors.shape
        # Probes are three times cheaper with J at hand; beyond a limit memory matters more.
        keep = capacity * block * size * vector.itemsize <= KEPT_JACOBIAN_BYTES

        def add(index: Array, carry: Any) -> Any:
            sums, kept = carry
            values, rows = self._on_block(self._jacobian, index, weights)
            if self.frozen:
                rows = jnp.where(self.is_free[:, None], rows, 0)
            more = values @ values, rows @ values, _lower_tiles(rows)
            return jax.tree.map(jnp.add, sums, more), kept.at[index].set(rows) if keep else kept

        tiles = [
            jnp.zeros((a.stop - a.start, b.stop - b.start), vector.dtype) for a, b in _pairs(size)
        ]
        zero = jnp.zeros_like(vector[0]), jnp.zeros_like(vector)
        store = jax.lax.empty((capacity if keep else 1, size, block), vector.dtype)
        sums, kept = jax.lax.fori_loop(0, self.batch.used, add, ((*zero, tiles), store))
        loss, slope, gram_tiles = self.across_devices(sums)

        def whitened_gram(lower: Matrix) -> Matrix:
            strips = [lower[band, : band.stop] for band in bands(size)]

            def part(index: Array) -> list[Array]:
                rows = kept[index]
                return _lower_tiles(jnp.concatenate([s @ rows[: s.shape[1]] for s in strips]))

            return _assembled(self._total(part, tiles), size)

        def pull_back(values: Array, term: Term, weights: Weights, *data: Array) -> Vector:
            def residuals(trained: Any) -> Array:
                return self._weighted(term, weights._replace(trained=trained), *data)

            return ravel_pytree(jax.vjp(residuals, weights.trained)[1](values))[0]

        def probe(other: Vector) -> tuple[Scalar, Vector]:
            moved = self.unpack(other)

            def part(index: Array) -> tuple[Scalar, Vector]:
                values = self._on_block(self._weighted, index, moved)
                if keep:
                    return values @ values, (kept[index] * values[None]).sum(1)
                pull = functools.partial(pull_back, values)
                return values @ values, self._on_block(pull, index, weights)

            return self._total(part, zero)

        return Linearisation(
            loss, slope, _assembled(gram_tiles, size), probe, whitened_gram if keep else None
        )

    def across_devices(self, sums: Any) -> Any:
        if self.axis is None:
            return sums
        # As one array, because CPU devices wait for each other once per array.
        flat, unflatten = ravel_pytree(sums)
        return unflatten(jax.lax.psum(flat, self.axis))

    def _total(self, part: Callable[[Array], Any], zero: Any) -> Any:
        def add(index: Array, sums: Any) -> Any:
            return jax.tree.map(jnp.add, sums, part(index))

        return self.across_devices(jax.lax.fori_loop(0, self.batch.used, add, zero))

    def _on_block(self, function: Callable[..., Any], index: Array, weights: Weights) -> Any:
        batch = self.batch
        branches = [
            functools.partial(function, term) for term in self.terms or self.ansatz.problem.terms
        ]
        data = batch.points[index], batch.extras[index], batch.factors[index]
        return jax.lax.switch(batch.terms[index], branches, weights, *data)

    def _raw(self, term: Term, weights: Weights, points: Array, extras: Array, _: Array) -> Array:
        return term.formula.values(NetworkField(self.ansatz, weights), points, extras)

    def _jacobian(self, term: Term, weights: Weights, *data: Array) -> tuple[Array, Array]:
        field = NetworkField(self.ansatz, weights)
        values, parts = jacobian(term.formula, field, [field], *data)
        return values, jnp.concatenate(parts)

    def _weighted(self, term: Term, weights: Weights, *data: Array) -> Array:
        layers = weights.trained["network"]
        layers = layers | {name: jax.lax.stop_gradient(layers[name]) for name in self.frozen}
        held = weights._replace(trained=weights.trained | {"network": layers})
        return data[-1] * self._raw(term, held, *data)
