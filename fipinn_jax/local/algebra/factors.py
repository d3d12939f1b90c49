"""Triangular factors of the normal equations of a block-sparse matrix, front by front."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import blas

from fipinn_jax import linalg
from fipinn_jax.deadline import check_deadline
from fipinn_jax.local.algebra.fronts import Front, branches
from fipinn_jax.threads import parallel_map

Blocks = Float[np.ndarray, "blocks size"]
Remainder = tuple[np.ndarray, np.ndarray]
"""Some blocks, and what a front or a group of rows leaves for them."""
FrontFactors = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A front's triangle, the factor's rows below that, and its remainder."""

_SHIFT = 1e-14
"""Keeps rounding from making a pivot of Cholesky's negative."""
_LONGEST_RUN = 640
"""Of columns that are added at once. What lies above the diagonal is then hardly touched."""
_THREADED_SIZE, _THREADED_NUMBERS = 40, 100_000


class BlockRows(NamedTuple):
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

    def after(self, change: Float[np.ndarray, "blocks size new"]) -> "BlockRows":
        """For other unknowns, of which the present ones are that linear function."""
        return BlockRows(self.blocks, self.matrix @ change[self.blocks])


class SparseFactors(NamedTuple):
    """A lower triangular L with L L^T = M^T M, by the columns of each front."""

    fronts: Sequence[Front]
    columns: Sequence[tuple[np.ndarray, np.ndarray]]

    def solve(self, right: Blocks) -> Blocks:
        x, size = right.copy(), right.shape[1]
        steps = list(zip(self.fronts, self.columns, strict=True))
        for (pivots, rest, _), (triangle, below) in steps:
            part = blas.dtrsv(triangle, x[pivots].ravel(), lower=1)
            x[pivots] = part.reshape(-1, size)
            x[rest] -= (below @ part).reshape(-1, size)
        for (pivots, rest, _), (triangle, below) in reversed(steps):
            part = x[pivots].ravel() - x[rest].ravel() @ below
            x[pivots] = blas.dtrsv(triangle, part, lower=1, trans=1).reshape(-1, size)
        return x


def ties(batches: Sequence[BlockRows]) -> Int[np.ndarray, "pairs 2"]:
    """The pairs of blocks that some group reads."""
    pairs = [rows.blocks[:, pair] for rows in batches for pair in map(list, _pairs(rows))]
    return np.concatenate([np.empty((0, 2), int), *pairs])


def by_cholesky(
    batches: Sequence[BlockRows], squares: np.ndarray, fronts: Sequence[Front]
) -> SparseFactors:
    """`squares` are the diagonal blocks of M^T M. It squares the condition of M, and may raise."""
    count, size = squares.shape[:2]
    turn = _turns(fronts, count)
    entries: list[list[Any]] = [[(i, square, None)] for i, square in enumerate(squares)]
    for rows in batches:
        for i, j in _pairs(rows):
            each = rows.blocks[:, i].tolist(), rows.blocks[:, j].tolist(), rows.matrix
            for a, b, matrix in zip(*each, strict=True):
                if turn[a] >= turn[b]:
                    entries[b].append((a, matrix[j], matrix[i]))
                if turn[b] >= turn[a]:
                    entries[a].append((b, matrix[i], matrix[j]))

    def one(front: Front, place: np.ndarray, remainders: Sequence[Remainder]) -> FrontFactors:
        square = _Square(len(front.pivots) * size, len(front.rest) * size)
        for column in front.pivots.tolist():
            for row, first, second in entries[column]:
                block = first if second is None else first.T @ second
                square.add(place[row] * size, place[column] * size, block.T)
        for blocks, remainder in remainders:
            runs = list(_runs(place[blocks], len(front.pivots), size))
            column = functools.partial(square.add_column, runs, remainder)
            parallel_map(column, range(len(runs)), is_small=remainder.size < 10 * _THREADED_NUMBERS)
        return square.eliminated()

    return _factorised(fronts, size, one)


def by_householder_qr(
    batches: Sequence[BlockRows], count: int, fronts: Sequence[Front]
) -> SparseFactors:
    """By QR, which takes several times as long and keeps the condition of M."""
    size, turn = batches[0].matrix.shape[-1], _turns(fronts, count)
    groups: list[list[Remainder]] = [[] for _ in range(count)]
    for batch in batches:
        for blocks, matrix in zip(*batch, strict=True):
            groups[min(blocks.tolist(), key=turn.__getitem__)].append((blocks, matrix))

    def one(front: Front, place: np.ndarray, remainders: Sequence[Remainder]) -> FrontFactors:
        parts = [
            *(group for block in front.pivots.tolist() for group in groups[block]),
            *remainders,
        ]
        heights = np.cumsum([0, *(matrix.shape[1] for _, matrix in parts)])
        count_eliminated, width = (
            len(front.pivots) * size,
            (len(front.pivots) + len(front.rest)) * size,
        )
        stacked = np.zeros((max(heights[-1], width), width), order="F")
        for (blocks, matrix), top, bottom in zip(parts, heights, heights[1:], strict=False):
            for start, block in zip((place[blocks] * size).tolist(), matrix, strict=True):
                stacked[top:bottom, start : start + size] += block
        stacked = linalg.qr(stacked)[0]
        head, left = (
            stacked[:count_eliminated].T,
            np.triu(stacked[count_eliminated : min(width, heights[-1]), count_eliminated:]),
        )
        left = left.reshape(len(left), len(front.rest), size).swapaxes(0, 1)
        return (
            np.array(head[:count_eliminated], order="F"),
            np.array(head[count_eliminated:], order="F"),
            left,
        )

    return _factorised(fronts, size, one)


def numbers_stacked(batches: Sequence[BlockRows], count: int, fronts: Sequence[Front]) -> int:
    """In the largest matrix that `by_householder_qr` makes."""
    size, turn = batches[0].matrix.shape[-1], np.array(_turns(fronts, count))
    heights, left, largest = np.zeros(count, int), list[int](), 0
    for blocks, matrix in batches:
        np.add.at(heights, blocks[range(len(blocks)), turn[blocks].argmin(1)], matrix.shape[2])
    for pivots, rest, children in fronts:
        height = int(heights[pivots].sum()) + sum(left[child] for child in children)
        width = (len(pivots) + len(rest)) * size
        left.append(max(min(height, width) - len(pivots) * size, 0))
        largest = max(largest, max(height, width) * width)
    return largest


def _factorised(
    fronts: Sequence[Front], size: int, one: Callable[..., FrontFactors]
) -> SparseFactors:
    """`one` takes a front, each block's place in it, and the remainders of its children."""
    columns, remainders = dict[int, Any](), dict[int, Remainder]()
    count = sum(len(front.pivots) for front in fronts)

    def run(numbers: Sequence[int]) -> None:
        place = np.zeros(count, int)
        for i in numbers:
            check_deadline()
            pivots, rest, children = front = fronts[i]
            place[pivots], place[rest] = np.arange(len(pivots)), len(pivots) + np.arange(len(rest))
            *columns[i], left = one(front, place, [remainders.pop(child) for child in children])
            remainders[i] = rest, left

    apart, above = branches(fronts)
    parallel_map(run, apart, is_small=is_small(count, size))
    run(above)
    return SparseFactors(fronts, [columns[i] for i in range(len(fronts))])


def is_small(count: int, size: int) -> bool:
    """Whether work on so many blocks is mostly Python's, which a second thread would only slow."""
    return size < _THREADED_SIZE or count * size**2 < _THREADED_NUMBERS


class _Square:
    """The lower half of a front, in the three pieces that LAPACK takes without a copy."""

    def __init__(self, pivots: int, rest: int) -> None:
        self._head, self._below = (
            np.zeros((pivots, pivots), order="F"),
            np.zeros((rest, pivots), order="F"),
        )
        self.remainder = np.zeros((rest, rest), order="F")

    def add(self, row: int, column: int, block: np.ndarray) -> None:
        pivots, (height, width) = len(self._head), block.shape
        if row < pivots:
            target = self._head
        elif column < pivots:
            target, row = self._below, row - pivots
        else:
            target, row, column = self.remainder, row - pivots, column - pivots
        target[row : row + height, column : column + width] += block

    def add_column(
        self, runs: Sequence[tuple[int, slice]], remainder: np.ndarray, run: int
    ) -> None:
        """One run of a child's columns, from the diagonal down."""
        column, across = runs[run]
        for row, down in runs[run:]:
            self.add(row, column, remainder[down, across])

    def eliminated(self) -> FrontFactors:
        np.einsum("ii->i", self._head)[:] += _SHIFT
        linalg.eliminate(self._head, self._below, self.remainder)
        return self._head, self._below, self.remainder


def _pairs(rows: BlockRows) -> Iterator[tuple[int, int]]:
    return itertools.combinations(range(rows.blocks.shape[1]), 2)


def _turns(fronts: Sequence[Front], count: int) -> list[int]:
    return list(np.argsort(np.concatenate([front.pivots for front in fronts])).tolist())


def _runs(places: np.ndarray, pivots: int, size: int) -> Iterator[tuple[int, slice]]:
    """Blocks that follow each other in a front too: where they start there, and which they are."""
    is_long = np.arange(1, len(places)) % max(_LONGEST_RUN // size, 1) == 0
    breaks = np.flatnonzero((np.diff(places) != 1) | (places[1:] == pivots) | is_long) + 1
    for first, last in itertools.pairwise([0, *breaks.tolist(), len(places)]):
        yield int(places[first]) * size, slice(first * size, last * size)
