"""The least-squares solution of block-sparse rows."""

from collections.abc import Sequence

import numpy as np

from fipinn_jax.local.factors import Blocks, Rows, by_cholesky, by_reflections, ties
from fipinn_jax.local.fronts import numbers_held, plan

RIDGE = 1e-12
"""A direction that moves the rows by less is left as it is."""
_WIDE = 12
"""A group that reads more blocks would fill the factors, and is left to conjugate gradients."""
_SQUARABLE, _DIRECT = 3e-12, 1e-8
"""Least eigenvalues of the normal equations: for Cholesky to serve, and to serve by itself."""
_ACCURACY, _MOST_STEPS = 1e-6, 100


class TooLarge(Exception):
    """The factors would need more memory than is allowed."""


class LeastSquares:
    """Minimises |M x + r|^2 + RIDGE^2 |x|^2, for any number of r."""

    def __init__(self, batches: Sequence[Rows], count: int, memory: float = np.inf) -> None:
        size = batches[0].matrix.shape[-1]
        ridge = np.broadcast_to(RIDGE * np.eye(size), (count, 1, size, size))
        self._rows = [*batches, Rows(np.arange(count)[:, None], ridge)]
        squares = self._whiten(count, size)
        narrow = [_narrowed(own) for own in self._rows]
        fronts = plan(ties(narrow), count, size)
        self.bytes = 8 * (numbers_held(fronts, size) + 2 * sum(own.matrix.size for own in narrow))
        if self.bytes > memory:
            raise TooLarge
        try:
            self._factors = by_cholesky(narrow, squares, fronts)
            least = self._least_eigenvalue()
        except np.linalg.LinAlgError:
            least = 0.0
        self.is_squared = least > _SQUARABLE
        if not self.is_squared:
            self._factors = by_reflections(narrow, count, fronts)
            self._least_eigenvalue()
        is_whole = all(a is b for a, b in zip(narrow, self._rows, strict=True))
        self._is_direct = is_whole and least > _DIRECT

    def solve(self, residuals: Sequence[np.ndarray]) -> Blocks:
        """By conjugate gradients on the rows themselves, which mend what the factors lose."""
        left = [*residuals, np.zeros(self._change.shape[:2])]
        slope = self._transposed(left)
        way = -self._factors.solve(slope)
        if self._is_direct:
            return self._unwhitened(way)
        x, fall = np.zeros_like(way), -np.vdot(slope, way)
        for _ in range(_MOST_STEPS):
            moved = [own.times(way) for own in self._rows]
            length = -np.vdot(slope, way) / sum(np.vdot(own, own) for own in moved)
            if not np.isfinite(length):
                break
            x += length * way
            left = [own + length * part for own, part in zip(left, moved, strict=True)]
            slope = self._transposed(left)
            next_way = -self._factors.solve(slope)
            before, fall = fall, -np.vdot(slope, next_way)
            if np.linalg.norm(next_way) < _ACCURACY * np.linalg.norm(x) or fall > 1e4 * before:
                break
            way = next_way + fall / before * way
        return self._unwhitened(x)

    def free_direction(self) -> Blocks | None:
        """A change of several blocks that nothing but the ridge resists, if there is one."""
        *others, ridge = (np.linalg.norm(own.times(self._weakest)) for own in self._rows)
        return self._unwhitened(self._weakest) if np.linalg.norm(others) < ridge else None

    def _whiten(self, count: int, size: int) -> np.ndarray:
        """Make the columns of each block orthonormal, or nearly. Returns their products.

        One pass of Cholesky's takes up to six digits out of a block's condition.
        """
        self._change = np.broadcast_to(np.eye(size), (count, size, size))
        for _ in range(3):
            squares = self._squares(count, size)
            lengths = np.sqrt(np.einsum("bii->bi", squares))[:, None]
            scaled = squares / lengths / lengths.swapaxes(1, 2) + 1e-13 * np.eye(size)
            triangles = np.linalg.cholesky(scaled)
            change = (np.linalg.inv(triangles) / lengths).swapaxes(1, 2)
            self._rows = [own.after(change) for own in self._rows]
            self._change = self._change @ change
            if np.einsum("bii->bi", triangles).min() > 1e-4:
                break
        return self._squares(count, size)

    def _squares(self, count: int, size: int) -> np.ndarray:
        total = np.zeros((count, size * size))
        for blocks, matrix in map(_narrowed, self._rows):
            products = (matrix.swapaxes(2, 3) @ matrix).reshape(blocks.size, -1)
            for block, product in zip(blocks.ravel().tolist(), products, strict=True):
                total[block] += product
        return total.reshape(count, size, size)

    def _least_eigenvalue(self) -> float:
        """Roughly, by two steps of inverse iteration."""
        x = np.random.default_rng(0).standard_normal(self._change.shape[:2])
        for _ in range(2):
            x = self._factors.solve(x / np.linalg.norm(x))
        self._weakest = x / np.linalg.norm(x)
        return float(1 / np.linalg.norm(x))

    def _transposed(self, values: Sequence[np.ndarray]) -> Blocks:
        total = np.zeros(self._change.shape[:2])
        for rows, own in zip(self._rows, values, strict=True):
            rows.add_transposed(own, total)
        return total

    def _unwhitened(self, x: Blocks) -> Blocks:
        return np.asarray((self._change @ x[..., None])[..., 0])


def _narrowed(rows: Rows) -> Rows:
    """Of wide groups, only the two blocks that they read most: enough to pin what they pin."""
    if rows.blocks.shape[1] <= _WIDE:
        return rows
    most = np.argsort(-np.linalg.norm(rows.matrix, axis=(2, 3)), axis=1)[:, :2]
    groups = np.arange(len(most))[:, None]
    return Rows(rows.blocks[groups, most], rows.matrix[groups, most])
