"""The hidden layer that every leaf shares.

Along one axis, feature j is Legendre's polynomial of sin(a y) / sin(a), for y in [-1, 1]. That is
a fixed sum of cos(2k a y), or of sin((2k + 1) a y). A feature of the leaf is a product of one for
each axis, and their degrees add up to `degree` at most.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from fipinn_jax.arrays import namespace
from fipinn_jax.language.symbolic.algebra import MAX_ORDER
from fipinn_jax.problem.terms.field import Partial

FREQUENCY = 1 / 32
"""The a above. It is so low that a leaf holds a straight line to rounding. Stored weights mean
nothing without it, so it is part of the format of run folders."""
_MANY = 1000
"""Points from which a loop over the features is quicker than whole arrays."""
_SPARE_TERMS = 6
"""Beyond its degree, a feature's Chebyshev series falls below rounding within this many terms."""


class LeafFeatures:
    def __init__(self, degree: int, dimension: int) -> None:
        self.degree, self.dimension = degree, dimension
        every = itertools.product(range(degree + 1), repeat=dimension)
        kept = sorted((powers for powers in every if sum(powers) <= degree), key=sum)
        self.powers = np.array(kept, int).reshape(len(kept), dimension)
        """Each feature's degree along each axis. A lower `degree` has the first of them."""
        self.degrees, self.size = self.powers.sum(1), len(kept)
        self._series = [_series(degree)[:, :, along_axis].copy() for along_axis in self.powers.T]
        self._by_first: dict[tuple[int, ...], list[int]] = {}
        for row, powers in enumerate(kept):
            self._by_first.setdefault(powers[:-1], []).append(row)

    def at(
        self, unit: Float[Any, "... d"], partials: Iterable[Partial] = ((),)
    ) -> dict[Partial, Float[Any, "... features"]]:
        """Derivatives with respect to the coordinates of the box [-1, 1]^d. NumPy or JAX."""
        xp, shape = namespace(unit), (*unit.shape[:-1], self.size)
        if not self.dimension:
            return {(): xp.ones(shape)}
        y = unit.reshape(-1, self.dimension).T
        table = _chebyshev(y, self.degree + _SPARE_TERMS + 1)
        if xp is np and y.shape[1] >= _MANY and self.dimension > 1:
            return {p: values.T.reshape(shape) for p, values in self._row_by_row(table, partials)}

        @functools.cache
        def along(axis: int, order: int) -> Any:
            return table[axis].T @ self._series[axis][order]

        def product(partial: Partial) -> Any:
            first, *others = (along(axis, partial.count(axis)) for axis in range(self.dimension))
            return math.prod(others, start=first).reshape(shape)

        return {partial: product(partial) for partial in partials}

    def _row_by_row(
        self, table: Float[np.ndarray, "d terms n"], partials: Iterable[Partial]
    ) -> Iterator[tuple[Partial, Float[np.ndarray, "features n"]]]:
        """The same with no array in between, as memory is what many points wait for."""

        @functools.cache
        def along(axis: int, order: int) -> list[np.ndarray]:
            return list(_series(self.degree)[order].T @ table[axis])

        for partial in partials:
            first, *others, last = (along(i, partial.count(i)) for i in range(self.dimension))
            found = np.empty((self.size, table.shape[2]))
            for (i, *rest), rows in self._by_first.items():
                factor = math.prod(
                    (along_axis[j] for along_axis, j in zip(others, rest, strict=True)),
                    start=first[i],
                )
                for row, last_factor in zip(rows, last, strict=False):
                    np.multiply(factor, last_factor, out=found[row])
            yield partial, found


features_of = functools.cache(LeafFeatures)


def _chebyshev(y: Float[Any, "d n"], count: int) -> Float[Any, "d count n"]:
    xp, twice = namespace(y), 2 * y
    if xp is not np:
        terms = [xp.ones_like(y), y]
        for _ in range(count - 2):
            terms.append(twice * terms[-1] - terms[-2])
        return xp.stack(terms, 1)
    table, twice = np.empty((count, *y.shape)), np.ascontiguousarray(twice)
    table[0], table[1] = 1, y
    for older, old, new in zip(table, table[1:], table[2:], strict=False):
        np.subtract(np.multiply(twice, old, out=new), older, out=new)
    return table.swapaxes(0, 1)


def moments(values: Float[np.ndarray, "... n features"], weights: np.ndarray) -> np.ndarray:
    """Rows that take means against the features, made orthonormal over some weighted points."""
    roots = np.sqrt(weights)[..., None]
    rows = np.swapaxes(np.linalg.qr(roots * values)[0] * roots, -1, -2)
    missing = values.shape[-1] - rows.shape[-2]
    return np.pad(rows, [(0, 0)] * (rows.ndim - 2) + [(0, missing), (0, 0)])


@functools.cache
def _series(degree: int) -> Float[np.ndarray, "orders terms features"]:
    """By Bonnet's recurrence on whole series, which keeps the digits of their smallest terms."""
    size = degree + _SPARE_TERMS + 1
    taylor = [k % 2 * (-1) ** (k // 2) * FREQUENCY**k / math.factorial(k) for k in range(10)]
    sine = chebyshev.poly2cheb(np.array(taylor) / math.sin(FREQUENCY))
    columns = [np.ones(1), sine]
    for j in range(1, degree):
        raised = (2 * j + 1) * chebyshev.chebmul(sine, columns[j])
        columns.append(chebyshev.chebsub(raised, j * columns[j - 1]) / (j + 1))
    found = np.zeros((MAX_ORDER + 1, size, degree + 1))
    for order, j in itertools.product(range(MAX_ORDER + 1), range(degree + 1)):
        derivative = chebyshev.chebder(columns[j][:size], order)
        found[order, : len(derivative), j] = math.sqrt(2 * j + 1) * derivative
    return found
