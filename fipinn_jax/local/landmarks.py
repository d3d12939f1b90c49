"""What the problem's text says of where to cut: planes, corners, and things too small to see."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from jaxtyping import Float

from fipinn_jax.geometry.sets import PointSet
from fipinn_jax.geometry.shapes import Bounds
from fipinn_jax.leaves.medium import Medium
from fipinn_jax.problem.statement import Statement
from fipinn_jax.symbolic.algebra import has_unknown, without_marks
from fipinn_jax.symbolic.elsewhere import outermost
from fipinn_jax.symbolic.nodes import Exp, Larger, Step, Tape, outlines_among
from fipinn_jax.symbolic.switches import switch_points

Boxes = Float[np.ndarray, "boxes 2 d"]

_MOST_PLANES = 24
"""Of one formula along one axis, beyond which its kinks are cut only where the check fails."""
_SHAPE_SPAN = 0.65
"""A cell that meets a small shape is at most this share of the shape's size."""
_PEAK_SPAN = 16
"""A cell that meets a peak is at most this many times its half width."""
_PEAK_REACH = 7
"""In half widths: where a bell has fallen to rounding."""
_STARTS, _ZOOMS, _NARROWEST = 24, 48, 1e-9


class Landmarks(NamedTuple):
    planes: Boxes
    """Flat boxes, along which the first tree is cut."""
    hints: Boxes
    """Boxes that are flat along some axes. A cut that passes near one goes through it."""
    spots: Boxes
    limits: Float[np.ndarray, "boxes d"]
    """The largest cell that may meet each spot."""


def landmarks(problem: Statement, medium: Medium) -> Landmarks:
    domain, size = problem.domain, problem.domain.dimension
    planes = [flat for shape in medium.shapes for flat in shape.flats(size)]
    hints = [vertex for shape in medium.shapes for vertex in shape.vertices_in(size)]
    sets = dict.fromkeys(term.point_set for term in problem.sampled_terms)
    tests = [test for where in sets for place in where.places for test in place.tests]
    sheets = outlines_among(tests)
    hints += [vertex for own in sheets for vertex in own.vertices_in(size)]
    formulas = [without_marks(entry.residual) for entry in problem.typed]
    for axis, x in enumerate(problem.symbols.coordinates):
        ends = [bound[axis] for bound in domain.window]
        firm = switch_points([*tests, *(own.indicator for own in problem.interfaces)], x, *ends)
        firm += [value for where in sets for value in where.pinned(axis) if value is not None]
        kinks = switch_points(formulas, x, *ends)
        is_few = len(kinks) <= _MOST_PLANES or size == 1
        planes += [_plane(size, axis, value) for value in (*firm, *kinks * is_few)]
        hints += [_plane(size, axis, value) for value in kinks]
    extents = [box for own in medium.shapes for box in own.details(size)]
    extents += [_cube(*own.extent(size)) for own in sheets]
    extents += [own for where in sets for own in _extents(problem, medium, where)]
    spots = [(np.array(own), _SHAPE_SPAN * (own[1] - own[0])) for own in extents]
    spots += _peaks(problem, formulas)
    boxes = (np.reshape(own, (-1, 2, size)) for own in (planes, hints, [s[0] for s in spots]))
    return Landmarks(*boxes, np.reshape([own[1] for own in spots], (-1, size)))  # type: ignore[call-arg]


def _plane(size: int, axis: int, value: float) -> Bounds:
    is_axis = np.arange(size) == axis
    return np.where(is_axis, value, -np.inf), np.where(is_axis, value, np.inf)


def _cube(lower: np.ndarray, upper: np.ndarray) -> Bounds:
    """Twice as large as a box is long, along the axes on which it is bounded."""
    is_bounded = np.isfinite(upper - lower)
    reach = (upper - lower)[is_bounded].max()
    return np.where(is_bounded, upper - 1.5 * reach, lower), np.where(
        is_bounded, lower + 1.5 * reach, upper
    )


def _extents(problem: Statement, medium: Medium, where: PointSet) -> Iterator[Bounds]:
    """Of a set that formulas in several coordinates define, as a cube around its points."""
    named = [own for own in medium.interfaces if own.where is where and own.shape is None]
    tests = [*(own.indicator for own in named), *(t for own in where.places for t in own.tests)]
    if any(len(step.free_symbols) > 1 for test in tests for step in test.atoms(Step)):
        points = where.draw(np.random.default_rng(0), 256).points
        if len(points) > 1:
            least, most = points.min(0), points.max(0)
            is_space = np.isin(np.arange(len(least)), medium.space)
            reach = np.where(is_space, (most - least)[is_space].max() / 2, np.inf)
            yield (least + most) / 2 - reach, (least + most) / 2 + reach


def _peaks(problem: Statement, formulas: Sequence[sp.Expr]) -> Iterator[tuple[Any, Any]]:
    """A peak in the data may be nothing at every point that is tried. Its argument still leads."""
    coordinates, domain = problem.symbols.coordinates, problem.domain
    hidden = {node: sp.Dummy() for formula in formulas for node in outermost(formula)}
    kinds = sp.exp, Exp, sp.sech, sp.Pow, Step, Larger
    nodes = {node for formula in formulas for node in formula.xreplace(hidden).atoms(*kinds)}
    nodes = {n for n in nodes if n.free_symbols <= {*coordinates} and not has_unknown(n)}
    for node in sorted(nodes, key=sp.default_sort_key):
        for height, lead in _leads(node):
            tops = _climbed(_of_points(lead, coordinates), *domain.window)
            tops = tops[domain.holds(tops)]
            widths = _half_widths(_of_points(height, coordinates), tops, *domain.window)
            is_peak = (widths > _NARROWEST * domain.half_width).all(1)
            is_peak &= (_PEAK_SPAN * widths < domain.half_width).any(1)
            for top, width in zip(tops[is_peak], widths[is_peak], strict=True):
                yield [top - _PEAK_REACH * width, top + _PEAK_REACH * width], _PEAK_SPAN * width


def _leads(node: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """What may have a peak, and what rises towards that from far away."""
    first, *others = node.args
    if isinstance(node, Step | Larger):
        level = first - sp.Add(*others)
        both = [(Step(own), own) for own in (level, -level)]
        return both if len(level.free_symbols) > 1 else []
    if isinstance(node, sp.Pow):
        base = first.args[0] if isinstance(first, sp.cosh) else first
        is_falling = others[0].is_Number and others[0] < 0 and not first.is_Symbol
        return [(node, -Larger(base, -base))] if is_falling else []
    return [(node, -Larger(first, -first) if isinstance(node, sp.sech) else first)]


def _of_points(formula: sp.Expr, coordinates: Sequence[sp.Symbol]) -> Any:
    tape = Tape([formula])

    def values(points: np.ndarray) -> np.ndarray:
        (found,) = tape({x: points[..., i] for i, x in enumerate(coordinates)})
        return np.nan_to_num(found + np.zeros(points.shape[:-1]), nan=-np.inf)

    return values


def _climbed(height: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The distinct ends of a pattern search from points all over the box."""
    points = np.random.default_rng(0).uniform(lower, upper, (_STARTS, len(lower)))
    ways = np.array(list(itertools.product((0, -1, 1, -0.5, 0.5), repeat=len(lower))))
    for zoom in range(_ZOOMS):
        tries = np.clip(points[:, None] + ways * (upper - lower) * 0.25 * 0.6**zoom, lower, upper)
        points = tries[np.arange(len(points)), height(tries).argmax(1)]
    return points[np.unique(np.round(points / (upper - lower), 8), axis=0, return_index=True)[1]]


def _half_widths(height: Any, tops: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Any:
    """Along each axis, how far it is until a height has halved on both sides, or the box ends."""
    steps = np.geomspace(_NARROWEST / 4, 1, 64)[:, None] * (upper - lower)
    moves = np.array([-1, 1])[:, None, None, None] * steps[..., None] * np.eye(len(lower))
    tries = tops[:, None, None, None] + moves
    is_inside = ((tries >= lower) & (tries <= upper)).all(-1)
    is_low = np.abs(height(tries)) < np.abs(height(tops))[:, None, None, None] / 2
    has_halved = (is_low | ~is_inside).all(1) & (is_low & is_inside).any(1)
    return np.where(has_halved, steps, np.inf).min(1)
