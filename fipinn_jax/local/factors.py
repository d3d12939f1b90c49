"""Triangular factors of the normal equations of a block-sparse matrix, front by front."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import blas, lapack

from fipinn_jax.local.fronts import Front

Blocks = Float[np.ndarray, "blocks size"]

_SHIFT = 1e-14
"""Keeps rounding from making a pivot of Cholesky's negative."""
_PANEL = 48


class Rows(NamedTuple):
    """A batch of groups of rows. Each group reads the same number of blocks of unknowns."""

    blocks: Int[np.ndarray, "groups reads"]
    matrix: Float[np.ndarray, "groups reads rows size"]

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes

    def times(self, vector: Blocks) -> Float[np.ndarray, "groups rows"]:
        return np.asarray((self.matrix @ vector[self.blocks][..., None]).sum(1)[..., 0])

    def add_transposed(self, values: Float[np.ndarray, "groups rows"], total: Blocks) -> None:
        np.add.at(total, self.blocks, (values[:, None, None] @ self.matrix)[:, :, 0])

    def squares(self, vector: Blocks) -> Float[np.ndarray, " groups"]:
        """The sum of the squares of all that `times` adds up."""
        return np.asarray(((self.matrix * vector[self.blocks][:, :, None]) ** 2).sum((1, 2, 3)))

    def after(self, change: Float[np.ndarray, "blocks size new"]) -> "Rows":
        """For other unknowns, of which the present ones are that linear function."""
        return Rows(self.blocks, self.matrix @ change[self.blocks])


class Factors(NamedTuple):
    """A lower triangular L with L L^T = M^T M, by the columns of each front."""

    fronts: Sequence[Front]
    columns: Sequence[tuple[np.ndarray, np.ndarray]]

    def solve(self, right: Blocks) -> Blocks:
        x, size = right.copy(), right.shape[1]
        steps = list(zip(self.fronts, self.columns, strict=True))
        for (own, rest, _), (triangle, below) in steps:
            part = blas.dtrsv(triangle, x[own].ravel(), lower=1)
            x[own] = part.reshape(-1, size)
            x[rest] -= (below @ part).reshape(-1, size)
        for (own, rest, _), (triangle, below) in reversed(steps):
            part = x[own].ravel() - x[rest].ravel() @ below
            x[own] = blas.dtrsv(triangle, part, lower=1, trans=1).reshape(-1, size)
        return x


def ties(batches: Sequence[Rows]) -> Int[np.ndarray, "pairs 2"]:
    """The pairs of blocks that some group reads."""
    pairs = [own.blocks[:, pair] for own in batches for pair in map(list, _pairs(own))]
    return np.concatenate([np.empty((0, 2), int), *pairs])


def by_cholesky(batches: Sequence[Rows], squares: np.ndarray, fronts: Sequence[Front]) -> Factors:
    """`squares` are the diagonal blocks of M^T M. It squares the condition of M, and may raise."""
    count, size = squares.shape[:2]
    turn, entries = _turns(fronts, count), [[(i, own)] for i, own in enumerate(squares)]
    for rows in batches:
        for i, j in _pairs(rows):
            products = rows.matrix[:, i].swapaxes(1, 2) @ rows.matrix[:, j]
            for (a, b), product in zip(rows.blocks[:, [i, j]].tolist(), products, strict=True):
                if turn[a] >= turn[b]:
                    entries[b].append((a, product))
                if turn[b] >= turn[a]:
                    entries[a].append((b, product.T))
    place, stack, columns = np.zeros(count, int), list[tuple[np.ndarray, np.ndarray]](), []
    for own, rest, children in fronts:
        place[own], place[rest] = np.arange(len(own)), len(own) + np.arange(len(rest))
        front = _Square(len(own) * size, len(rest) * size)
        for column in own.tolist():
            for row, block in entries[column]:
                front.add(place[row] * size, place[column] * size, block)
        for _ in range(children):
            blocks, remainder = stack.pop()
            runs = list(_runs(place[blocks], len(own), size))
            for (b, across), (a, down) in itertools.combinations_with_replacement(runs, 2):
                front.add(a, b, remainder[down, across])
        columns.append(front.eliminated())
        stack += [(rest, front.remainder)] * bool(len(rest))
    return Factors(fronts, columns)


def by_reflections(batches: Sequence[Rows], count: int, fronts: Sequence[Front]) -> Factors:
    """By QR, which takes several times as long and keeps the condition of M."""
    size, turn = batches[0].matrix.shape[-1], _turns(fronts, count)
    groups: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in range(count)]
    for batch in batches:
        for blocks, matrix in zip(*batch, strict=True):
            groups[min(blocks.tolist(), key=turn.__getitem__)].append((blocks, matrix))
    place, stack, columns = np.zeros(count, int), list[tuple[np.ndarray, np.ndarray]](), []
    for own, rest, children in fronts:
        place[own], place[rest] = np.arange(len(own)), len(own) + np.arange(len(rest))
        parts = [group for block in own.tolist() for group in groups[block]]
        parts += [stack.pop() for _ in range(children)]
        heights = np.cumsum([0, *(matrix.shape[1] for _, matrix in parts)])
        ends = len(own) * size, (len(own) + len(rest)) * size
        front = np.zeros((max(heights[-1], ends[0]), ends[1]), order="F")
        for (blocks, matrix), top, bottom in zip(parts, heights, heights[1:], strict=False):
            for start, block in zip((place[blocks] * size).tolist(), matrix, strict=True):
                front[top:bottom, start : start + size] += block
        front = lapack.dgeqrt(min(_PANEL, *front.shape), front, overwrite_a=1)[0]
        head = front[: ends[0]].T
        columns.append((np.array(head[: ends[0]], order="F"), np.array(head[ends[0] :], order="F")))
        if len(rest):
            left = np.triu(front[ends[0] : ends[1], ends[0] :])
            stack.append((rest, left.reshape(len(left), len(rest), size).swapaxes(0, 1)))
    return Factors(fronts, columns)


class _Square:
    """The lower half of a front, in the three pieces that LAPACK takes without a copy."""

    def __init__(self, own: int, rest: int) -> None:
        self._head, self._below = np.zeros((own, own), order="F"), np.zeros((rest, own), order="F")
        self.remainder = np.zeros((rest, rest), order="F")

    def add(self, row: int, column: int, block: np.ndarray) -> None:
        own, (height, width) = len(self._head), block.shape
        if row < own:
            target = self._head
        elif column < own:
            target, row = self._below, row - own
        else:
            target, row, column = self.remainder, row - own, column - own
        target[row : row + height, column : column + width] += block

    def eliminated(self) -> tuple[np.ndarray, np.ndarray]:
        self._head[np.diag_indices_from(self._head)] += _SHIFT
        triangle, failed = lapack.dpotrf(self._head, lower=1, overwrite_a=1, clean=0)
        if failed:
            raise np.linalg.LinAlgError
        if len(self._below):
            blas.dtrsm(1.0, triangle, self._below, side=1, lower=1, trans_a=1, overwrite_b=1)
            blas.dsyrk(-1.0, self._below, 1.0, self.remainder, lower=1, overwrite_c=1)
        return triangle, self._below


def _pairs(rows: Rows) -> Iterator[tuple[int, int]]:
    return itertools.combinations(range(rows.blocks.shape[1]), 2)


def _turns(fronts: Sequence[Front], count: int) -> list[int]:
    return list(np.argsort(np.concatenate([front.own for front in fronts])).tolist())


def _runs(places: np.ndarray, own: int, size: int) -> Iterator[tuple[int, slice]]:
    """Blocks that follow each other in a front too: where they start there, and which they are."""
    breaks = np.flatnonzero((np.diff(places) != 1) | (places[1:] == own)) + 1
    for first, last in itertools.pairwise([0, *breaks.tolist(), len(places)]):
        yield int(places[first]) * size, slice(first * size, last * size)
