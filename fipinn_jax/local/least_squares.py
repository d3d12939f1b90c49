"""The least-squares solution of block-sparse rows."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from fipinn_jax.local.factors import Blocks, Rows, by_cholesky, by_reflections, ties
from fipinn_jax.local.fronts import numbers_held, plan

RIDGE = 1e-12
"""A direction that moves the rows by less is left as it is."""
_WIDE = 12
"""A group that reads more blocks would fill the factors, and is left to conjugate gradients."""
_SQUARABLE, _DIRECT = 3e-12, 1e-8
"""Least eigenvalues of the normal equations: for Cholesky to serve, and to serve by itself."""
_ACCURACY, _MOST_STEPS = 1e-10, 200


class TooLarge(Exception):
    """The factors would need more memory than is allowed."""


class LeastSquares:
    """Minimises |M x + r|^2 + RIDGE^2 |x|^2, for any number of r. It overwrites the rows of M."""

    def __init__(self, batches: Sequence[Rows], count: int, memory: float = np.inf) -> None:
        size = batches[0].matrix.shape[-1]
        ridge = np.tile(RIDGE * np.eye(size), (count, 1, 1, 1))
        self._rows = [*batches, Rows(np.arange(count)[:, None], ridge)]
        squares = self._whiten(count, size)
        narrow = [_narrowed(own) for own in self._rows]
        fronts = plan(ties(narrow), count, size)
        self.bytes = 8 * (numbers_held(fronts, size) + sum(own.matrix.size for own in narrow))
        self.bytes += 3 * ridge.nbytes + 8 * size**2 * len(ties(narrow))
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
        wide = [own for own in self._rows if own.blocks.shape[1] > _WIDE]
        self._patience = 1 + 2 * sum(own.matrix[:, 0, :, 0].size for own in wide)
        self._is_direct = not wide and least > _DIRECT

    def solve(self, residuals: Sequence[np.ndarray], *, is_rough: bool = False) -> Blocks:
        """By conjugate gradients on the rows themselves, which mend what the factors lose.

        If it `is_rough`, six digits are enough.
        """
        left = [*residuals, np.zeros(self._change.shape[:2])]
        slope = self._transposed(left)
        way = -self._factors.solve(slope)
        if self._is_direct and is_rough:
            return self._unwhitened(way)
        x, fall = np.zeros_like(way), -np.vdot(slope, way)
        least, idle = fall, 0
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
            least, idle = (fall, 0) if fall < least / 2 else (least, idle + 1)
            if np.linalg.norm(next_way) < _ACCURACY * np.linalg.norm(x) or idle > self._patience:
                break
            way = next_way + fall / before * way
        return self._unwhitened(x)

    def free_direction(self) -> Blocks | None:
        """A change of several blocks that nothing but the ridge resists, if there is one."""
        *others, ridge = (np.linalg.norm(own.times(self._weakest)) for own in self._rows)
        return self._unwhitened(self._weakest) if np.linalg.norm(others) < ridge else None

    def _whiten(self, count: int, size: int) -> np.ndarray:
        """Make the columns of each block orthonormal, or nearly, in place. Returns their products.

        One pass of Cholesky's takes up to six digits out of a block's condition.
        """
        self._change, is_open = np.tile(np.eye(size), (count, 1, 1)), np.ones(count, bool)
        squares = self._squares(is_open, size)
        for _ in range(3):
            lengths = np.sqrt(np.einsum("bii->bi", squares[is_open]))[:, None]
            scaled = squares[is_open] / lengths / lengths.swapaxes(1, 2) + 1e-13 * np.eye(size)
            triangles, places = np.linalg.cholesky(scaled), np.cumsum(is_open) - 1
            change = np.array([lapack.dtrtri(own.T)[0] for own in triangles]) / lengths.swapaxes(
                1, 2
            )
            for blocks, matrix in self._rows:
                own = is_open[blocks]
                matrix[own] = matrix[own] @ change[places[blocks[own]]]
            self._change[is_open] = self._change[is_open] @ change
            squares[is_open] = self._squares(is_open, size)[is_open]
            is_open[is_open] = np.einsum("bii->bi", triangles).min(1) < 1e-4
            if not is_open.any():
                break
        return squares

    def _squares(self, is_wanted: np.ndarray, size: int) -> np.ndarray:
        total = np.zeros((len(is_wanted), size, size))
        for blocks, matrix in map(_narrowed, self._rows):
            own = matrix[is_wanted[blocks]]
            pairs = zip(blocks[is_wanted[blocks]].tolist(), own.swapaxes(1, 2) @ own, strict=True)
            for block, product in pairs:
                total[block] += product
        return total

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
