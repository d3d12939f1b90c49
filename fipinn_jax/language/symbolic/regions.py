"""Shapes and places as formulas, and formulas of the coordinates at points."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fipinn_jax.arrays import namespace
from fipinn_jax.geometry.domain import Domain
from fipinn_jax.geometry.sets import PointSet
from fipinn_jax.geometry.shapes import Arithmetic, Points, Shape, Values
from fipinn_jax.geometry.sides import NUDGE, Side, hair, sides
from fipinn_jax.language.symbolic.elsewhere import Elsewhere
from fipinn_jax.language.symbolic.nodes import Asked, Step, tape_of

SYMBOLIC = Arithmetic(
    np.frompyfunc(Step, 1, 1),
    np.frompyfunc(sp.atan2, 2, 1),
    np.frompyfunc(sp.cos, 1, 1),
    np.frompyfunc(sp.sin, 1, 1),
    lambda test, rows: np.array([Asked.of(test, "in the file's shape")(*row) for row in rows]),
)


def inside(shape: Shape, coordinates: Sequence[sp.Symbol]) -> sp.Expr:
    """One inside the shape and on its outline, else zero."""
    return sp.Mul(shape.inside(np.array([coordinates], object), SYMBOLIC)[0])


def coordinates_of(domain: Domain) -> list[sp.Symbol]:
    return [sp.Symbol(name) for name in domain.names]


def in_domain(domain: Domain, coordinates: Sequence[sp.Symbol]) -> sp.Expr:
    shapes = [domain.walls, *filter(None, [domain.region])]
    outside = [1 - inside(hole, coordinates) for hole in domain.holes.values()]
    return sp.Mul(*(inside(shape, coordinates) for shape in shapes), *outside)


def function_of(formula: sp.Expr, variable: sp.Symbol) -> Callable[[Any], Any]:
    """For a shape: it takes NumPy or JAX arrays, and formulas."""

    def function(given: Any) -> Any:
        if isinstance(given, sp.Basic) or given.dtype == object:
            return np.frompyfunc(lambda at: formula.xreplace({variable: at}), 1, 1)(given)
        return tape_of(formula)({variable: given}, namespace(given))[0] + 0 * given

    return function


def at_points(domain: Domain, formula: sp.Expr, points: Points) -> Values:
    xp, tape = namespace(points), tape_of(formula)
    given = {x: points[:, domain.names.index(x.name)] for x in tape.free}
    return tape(given, xp)[0] * xp.ones(len(points))


def holds(
    domain: Domain, where: PointSet, points: np.ndarray, side: Side | None = None
) -> np.ndarray:
    """Whether each point belongs to a set. Points of the boundary come with their `side`."""
    found, half = np.zeros(len(points), bool), domain.half_width
    for pins, outline, tests in where.places:
        if outline is None or (side is not None and outline in ("boundary", side.hole)):
            on_pins = [np.abs(points[:, i] - value) <= 1e-9 * half[i] for i, value in pins.items()]
            found |= np.all([*on_pins, at_points(domain, sp.Mul(*tests), points) > 0], axis=0)
    return found


def closing(domain: Domain, steps: Iterable[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """Steps that switch right on the boundary, each moved a hair outward.

    Otherwise the strict end of `0.5 < x < 1`, or rounding on a curve, would give the boundary
    another material than the domain beside it.
    """
    coordinates, moved = coordinates_of(domain), {}
    space = {coordinates[axis] for axis in domain.space_axes}
    steps = [s for s in steps if s.free_symbols <= space and not s.has(AppliedUndef, Elsewhere)]
    periodic = dataclasses.replace(domain, periodic=())  # whose ends are evaluated too
    if not steps or len(space) > 3 or not (found := sides(periodic)):
        return {}
    points, normals = (
        np.concatenate(parts) for parts in zip(*(side[1:3] for side in found), strict=True)
    )
    depth = NUDGE * domain.half_width[list(domain.space_axes)].min()
    for step in steps:
        (level,) = step.args
        on = at_points(domain, level, points)
        rise = (at_points(domain, level, points - depth * normals) - on) / depth
        is_on = np.abs(on) < hair(domain) / 4 * np.abs(rise)
        if is_on.any() and len(set(np.sign(rise[is_on]))) == 1:
            moved[step] = Step(level + hair(domain) / 3 * float(np.median(rise[is_on])))
    return moved
