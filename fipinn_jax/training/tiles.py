"""Symmetric and triangular matrices as tiles, of which those above the diagonal are never touched.

Every loop here runs over tiles of one shape, so that it is compiled once, however large the matrix.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Vector = Float[Array, " weights"]
Matrix = Float[Array, "weights weights"]
Bands = Float[Array, "bands height columns"]
Tiles = Float[Array, "pairs height height"]
"""Those on or below the diagonal, row after row."""

_HEIGHT = 192
_MOST_BANDS = 6


def layout(size: int) -> tuple[int, int]:
    """The number of bands and their height: a few, wide enough for fast products."""
    count = min(-(-size // _HEIGHT), _MOST_BANDS)
    return count, -(-size // count)


def banded(rows: Array) -> Bands:
    """The last band is filled up with zeros."""
    count, height = layout(len(rows))
    return jnp.pad(rows, ((0, count * height - len(rows)), (0, 0))).reshape(count, height, -1)


def no_tiles(size: int, dtype: jnp.dtype) -> Tiles:
    count, height = layout(size)
    return jnp.zeros((count * (count + 1) // 2, height, height), dtype)


def add_gram(tiles: Tiles, rows: Bands) -> Tiles:
    """Add the product of a matrix with its own transpose."""
    down, across = map(jnp.asarray, np.tril_indices(len(rows)))

    def add(k: Array, tiles: Tiles) -> Tiles:
        return _added(tiles, k, rows[down[k]] @ rows[across[k]].T)

    return jax.lax.fori_loop(0, len(tiles), add, tiles)


def assembled(tiles: Tiles, size: int) -> Matrix:
    """Only its lower triangle is meaningful."""
    count, height = layout(size)
    places = np.zeros((count, count), int)
    places[np.tril_indices(count)] = np.arange(len(tiles))
    return tiles[places].swapaxes(1, 2).reshape(count * height, -1)[:size, :size]


def multiplier(lower: Matrix) -> Callable[[Bands], Bands]:
    """Multiplying by a lower triangular matrix."""
    grid = _grid(lower, 0)
    down, across = map(jnp.asarray, np.tril_indices(len(grid)))

    def multiply(rows: Bands) -> Bands:
        def add(k: Array, total: Bands) -> Bands:
            return _added(total, down[k], grid[down[k], across[k]] @ rows[across[k]])

        return jax.lax.fori_loop(0, len(down), add, jnp.zeros_like(rows))

    return multiply


def solver(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Factorise a positive definite matrix, given by its lower triangle, for many solves.

    A library solve with one right-hand side costs as much as several residual evaluations.
    Substituting by tiles, with those on the diagonal inverted, leaves only products.
    """
    grid = _grid(jax.lax.linalg.cholesky(matrix, symmetrize_input=False), 1)
    count, height = grid.shape[1:3]
    diagonal = grid[np.arange(count), np.arange(count)]
    identity = jnp.broadcast_to(jnp.eye(height, dtype=grid.dtype), diagonal.shape)
    inverses = jax.lax.linalg.triangular_solve(diagonal, identity, left_side=True, lower=True)

    def forward(i: Array, parts: Array) -> Array:
        rest = jax.lax.fori_loop(0, i, lambda j, left: left - grid[i, j] @ parts[j], parts[i])
        return parts.at[i].set(inverses[i] @ rest)

    def backward(done: Array, parts: Array) -> Array:
        i = count - 1 - done
        rest = jax.lax.fori_loop(
            i + 1, count, lambda j, left: left - parts[j] @ grid[j, i], parts[i]
        )
        return parts.at[i].set(rest @ inverses[i])

    def solve(right: Vector) -> Vector:
        parts = jax.lax.fori_loop(0, count, forward, banded(right[:, None])[..., 0])
        return jax.lax.fori_loop(0, count, backward, parts).reshape(-1)[: len(right)]

    return solve


def _grid(matrix: Matrix, diagonal: float) -> Float[Array, "bands bands height height"]:
    """All its tiles, once it is filled up with zeros and with that value on the diagonal."""
    count, height = layout(size := len(matrix))
    filling = np.where(np.arange(count * height) < size, 0, diagonal).astype(matrix.dtype)
    padded = jnp.pad(matrix, (0, count * height - size)) + jnp.diag(filling)
    return padded.reshape(count, height, count, height).swapaxes(1, 2)


def _added(stack: Array, index: Array, part: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(stack, stack[index] + part, index, 0)
