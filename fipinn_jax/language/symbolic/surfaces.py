"""Integrals over a part of the boundary, or over a plane, as nested integrals along it."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from fipinn_jax.arrays import changes
from fipinn_jax.errors import FormulaError
from fipinn_jax.geometry.domain import Domain
from fipinn_jax.geometry.sets import Place
from fipinn_jax.geometry.shapes import Box, Shape, Sheet
from fipinn_jax.geometry.sides import NUDGE
from fipinn_jax.language.symbolic.elsewhere import At, Over
from fipinn_jax.language.symbolic.integrals import MAPPED
from fipinn_jax.language.symbolic.nodes import Asked, evaluate
from fipinn_jax.language.symbolic.regions import SYMBOLIC, coordinates_of, in_domain, inside
from fipinn_jax.language.symbolic.sums import over_surface
from fipinn_jax.language.symbolic.vectors import Space

_SCAN, _MOST_CHANGES, _GRID = 4096, 64, 48


def over_places(
    domain: Domain,
    space: Space,
    normals: Sequence[sp.Symbol],
    places: Sequence[Place],
    outlines: dict[str, Shape | None],
    inner: sp.Expr,
) -> sp.Expr:
    """`outlines` are those of the materials. A place may also hold time at one value."""
    coordinates, total = coordinates_of(domain), sp.Integer(0)
    for place in (place for i, place in enumerate(places) if place not in places[:i]):
        material = _material(domain, place, outlines)
        shapes = [*domain.shapes, *filter(None, [material])]
        # On a sheet a test is only a factor, which no quadrature follows.
        is_cut = len(domain.space_axes) == 3 and any(test.has(Asked) for test in place.tests)
        if is_cut or not all(shape.has_patches for shape in shapes):
            total += over_surface(domain, space, normals, place, material, inner)
            continue
        held = {coordinates[i]: at for i, at in place.pins.items() if i not in domain.space_axes}
        for sheet, test in _sheets(domain, place, material):
            moves = {coordinates[axis]: sp.S(at) for axis, at in sheet.place.items()}
            given = {normal: sp.S(sheet.normal.get(axis, 0)) for axis, normal in enumerate(normals)}
            across = [
                coordinates[axis] for axis, component in sheet.normal.items() if component != 0
            ]
            measure = space.volume / space.length(across[0]) if len(across) == 1 else space.volume
            part = sheet.area * At.of((measure * inner).xreplace(given), moves | held)
            test = (test * sp.Mul(*place.tests)).xreplace(moves)
            total += _where_it_holds(part, test, sheet.limits)
    return total


def _material(domain: Domain, place: Place, outlines: dict[str, Shape | None]) -> Shape | None:
    """The material whose outline a place is, if any. It refuses what is no surface."""
    if place.outline in outlines and outlines[place.outline] is None:
        raise FormulaError(
            f"the outline of '{place.outline}' can be integrated over only if it is given as "
            "a region. Give it one, or name a plane, as in integral(f, x = 1)."
        )
    if place.outline is None and len(set(place.pins) & set(domain.space_axes)) != 1:
        raise FormulaError("that place is no surface. Read a value there, as in u(0, 1).")
    return outlines.get(place.outline or "")


def _sheets(
    domain: Domain, place: Place, material: Shape | None
) -> Iterator[tuple[Sheet, sp.Expr]]:
    """With outward normals, each with a formula that is 1 where it belongs to the place."""
    coordinates, axes = coordinates_of(domain), list(domain.space_axes)
    is_space = np.isin(range(domain.dimension), axes)
    whole = Box(*np.where(is_space, domain.window, [[-np.inf], [np.inf]]))
    within = in_domain(domain, coordinates) * inside(whole, coordinates)
    pins = {axis: at for axis, at in place.pins.items() if axis in axes}

    def beside(formula: sp.Expr, sheet: Sheet, side: int) -> sp.Expr:
        step = side * NUDGE * float(domain.half_width[axes].min())
        return formula.xreplace(
            {
                coordinates[axis]: coordinates[axis] + step * component
                for axis, component in sheet.normal.items()
            }
        )

    def of(shape: Shape) -> list[Sheet]:
        variables = {axis: coordinates[axis] for axis in axes}
        return shape.within(domain.window).sheets(variables, MAPPED, SYMBOLIC)

    if material is not None:
        yield from (
            (sheet, beside(within, sheet, -1) * beside(within, sheet, 1)) for sheet in of(material)
        )
        return
    if place.outline is None:
        ((axis, at),) = pins.items()
        is_axis = np.arange(domain.dimension) == axis
        flat = Box(*(np.where(is_axis, at, bound) for bound in domain.window))
        both = [sheet for sheet in of(flat) if sheet.normal.get(axis)]
        found = [
            (sheet, beside(within, sheet, -1) * (1 - beside(within, sheet, 1))) for sheet in both
        ]
        is_boundary = any(_holds_somewhere(sheet, test, coordinates) for sheet, test in found)
        yield from found if is_boundary else [(both[-1], within)]
        return
    walls = (
        [sheet for sheet in of(whole) if _is_wall(domain, sheet)]
        if place.outline == "boundary"
        else []
    )
    found = [(sheet, sp.Integer(1)) for sheet in walls]
    if domain.region is not None and place.outline == "boundary":
        found += [
            (sheet, beside(inside(whole, coordinates), sheet, 1)) for sheet in of(domain.region)
        ]
    for name, hole in domain.holes.items():
        if place.outline in ("boundary", name):
            turned = [
                sheet._replace(normal={i: -n for i, n in sheet.normal.items()})
                for sheet in of(hole)
            ]
            found += [(sheet, beside(inside(whole, coordinates), sheet, 1)) for sheet in turned]
    for sheet, test in found:
        yield sheet, test * beside(within, sheet, -1) * (1 - beside(within, sheet, 1))


def _is_wall(domain: Domain, sheet: Sheet) -> bool:
    ((axis, sign),) = sheet.normal.items()
    return bool(np.isfinite((domain.walls.upper if sign > 0 else domain.walls.lower)[axis]))


def _on_grid(test: sp.Expr, limits: Sequence[Any]) -> np.ndarray:
    ticks = [a + (b - a) * (np.arange(_GRID) + 0.5) / _GRID for _, a, b in limits]
    given = dict(zip((limit[0] for limit in limits), np.meshgrid(*ticks), strict=True))
    return np.asarray(evaluate(test, given) > 0)


def _holds_somewhere(sheet: Sheet, test: sp.Expr, coordinates: Sequence[sp.Symbol]) -> bool:
    moves = {coordinates[axis]: sp.S(at) for axis, at in sheet.place.items()}
    return bool(_on_grid(test.xreplace(moves), sheet.limits).any())


def _where_it_holds(inner: sp.Expr, test: sp.Expr, limits: Sequence[Any]) -> sp.Expr:
    """Along a curve it is cut where the test changes. On a surface the test is a factor."""
    if test.free_symbols <= {limit[0] for limit in limits}:
        if len(limits) == 1:
            ((x, first, last),) = limits

            def holds(at: np.ndarray) -> np.ndarray:
                return np.asarray(evaluate(test, {x: at}) + 0 * at > 0)

            grid = first + (last - first) * (np.arange(_SCAN) + 0.5) / _SCAN
            edges = [first, *changes(holds, grid, _MOST_CHANGES, 45)[0].tolist(), last]
            kept = [
                stretch
                for stretch in itertools.pairwise(edges)
                if holds(np.array([sum(stretch) / 2]))[0]
            ]
            return sp.Add(*(Over(inner, x, *stretch) for stretch in kept))
        found = _on_grid(test, limits)
        test = sp.Integer(1) if found.all() else test * int(found.any())
    inner = test * inner
    for limit in limits:
        inner = Over(inner, *limit)
    return inner
