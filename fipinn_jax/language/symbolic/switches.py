"""Where formulas jump or bend along one coordinate."""

from collections.abc import Iterable, Iterator

import numpy as np
import sympy as sp

from fipinn_jax.arrays import changes
from fipinn_jax.language.symbolic.intervals import Range, bounds
from fipinn_jax.language.symbolic.nodes import (
    Asked,
    Flat,
    Floor,
    Larger,
    Step,
    Table,
    Tape,
    evaluate,
)

MAX_SWITCHES = 2000
_SCAN = 2**15


def branches(expression: sp.Expr) -> Iterator[sp.Expr]:
    """Numbers that say which smooth branch of the expression holds at a point."""
    yield from expression.atoms(Step, Floor)
    yield from (node.func(node.args[0], 1) for node in expression.atoms(Table))
    yield from (Step(node.args[0] - node.args[1]) for node in expression.atoms(Larger))


def switch_points(
    expressions: Iterable[sp.Expr],
    along: sp.Symbol,
    lower: float,
    upper: float,
    *,
    by_scan_alone: bool = False,
) -> list[float]:
    """The places, strictly inside, at which a branch changes that depends on nothing else.

    Stored runs whose interfaces were found `by_scan_alone` must get those same ones.
    """
    every = {branch for expression in expressions for branch in branches(expression)}
    # A short pulse at the very start is common, so the scan is finer there.
    unit = np.union1d(np.linspace(0, 1, _SCAN), np.geomspace(1e-10, 1e-3, 200))
    scan, found = lower + (upper - lower) * unit, list[float]()
    brackets: dict[sp.Expr, np.ndarray] = {}
    for branch in sorted(every, key=lambda branch: len(branch.atoms(sp.Function))):
        if list((tape := Tape([branch])).free) != [along]:
            continue
        grid = scan
        if not by_scan_alone:
            inner = [brackets[inner] for inner in branches(branch.args[0]) if inner in brackets]
            grid = _isolating(branch, along, np.unique(np.concatenate([scan, *inner])))
        left, right = changes(lambda at, f=tape: f({along: at})[0], grid, MAX_SWITCHES, halvings=60)  # type: ignore[misc]
        brackets[branch] = np.concatenate([left, right])
        # The two ends are neighbouring floats; the one that was typed has the fewer digits.
        pairs = zip(left.tolist(), right.tolist(), strict=True)
        found += [min(pair, key=lambda x: len(repr(x))) for pair in pairs]
    places, slack = np.unique([lower, *found, upper]), 1e-11 * (upper - lower)
    return places[1:-1][(np.diff(places)[:-1] > slack) & (places[1:-1] < upper - slack)].tolist()


def _isolating(branch: sp.Expr, along: sp.Symbol, grid: np.ndarray) -> np.ndarray:
    """With further points, until the branch can change only once between any two."""
    level = branch.args[0]
    slope = level.diff(along)
    if (isinstance(branch, Step) and slope.is_Number and not level.has(Flat)) or level.has(Asked):
        return grid
    start, end, added = grid[:-1], grid[1:], [grid]
    while len(start):
        given = {along: Range(start, end)}
        low, high = bounds(level, given)
        if isinstance(branch, Table):
            count = np.subtract(*np.searchsorted(branch.rows[0], [high, low], side="right"))
        else:
            count = Range(*(evaluate(branch.func(along), {along: at}) for at in (low, high))).width
        may_turn = bounds(slope, given).size.low == 0
        is_open = ((count > 1) | ((count == 1) & may_turn)) & (end - start > 1e-12 * np.ptp(grid))
        middle = (start + end) / 2
        rows = np.flatnonzero(is_open & (start < middle) & (middle < end))[: 2 * MAX_SWITCHES]
        added.append(middle[rows])
        start, end = (
            np.ravel([one[rows], other[rows]], "F")
            for one, other in ((start, middle), (middle, end))
        )
    return np.unique(np.concatenate(added))
