"""Parts of the boundary that have a name and no formula: groups of files, region, elsewhere."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from fipinn_jax.errors import InputError
from fipinn_jax.geometry.boundaries import leaving, lifted, steps_off
from fipinn_jax.geometry.domain import Domain
from fipinn_jax.geometry.panels import unit_length
from fipinn_jax.geometry.sets import Place, PointSet
from fipinn_jax.geometry.shapes import Bounds, Shape
from fipinn_jax.symbolic.nodes import Asked
from fipinn_jax.symbolic.regions import at_points, coordinates_of


def on_region(domain: Domain) -> Place:
    assert domain.region is not None
    return Place({}, "boundary", (_on(domain, domain.region, "region"),))


def on_group(key: str, name: str, domain: Domain, sheet: Shape) -> Place:
    """Its part of the boundary; or, if it has none, the plane that it lies in."""
    places, normals = sheet.panels(domain.space_axes, domain.window).middles
    test = _on(domain, sheet, name, sheet)
    if leaving(domain, lifted(domain, places, domain.center), unit_length(normals)).any():
        return Place({}, "boundary", (test,))
    lower, upper = sheet.extent(domain.dimension)
    if not (lower == upper).any():
        raise InputError(
            f"{key}: '{name[:60]}' is no part of the boundary, and lies in no plane across an "
            "axis. Declare the volume on one side of it under 'materials', and name that."
        )
    axis = int((lower == upper).argmax())
    return Place({axis: float(lower[axis])}, None, (test,))


def unclaimed(domain: Domain, claimed: Sequence[PointSet]) -> Place:
    """The boundary, less some sets. One that holds at a single time takes none of it."""
    steps, space, coordinates = steps_off(domain), set(domain.space_axes), coordinates_of(domain)
    places = [
        place
        for own in claimed
        for place in own.places
        if set(place.pins) <= space and place.outline in (None, "boundary", *domain.holes)
    ]
    used = set[sp.Symbol]().union(*(test.free_symbols for own in places for test in own.tests))

    def is_left(points: np.ndarray) -> np.ndarray:
        found = np.ones(len(points), bool)
        for pins, outline, tests in places:
            is_near = [np.abs(points[:, i] - at) <= steps.max() for i, at in pins.items()]
            rows = np.flatnonzero(np.all([found, *is_near], 0))
            rows = rows[at_points(domain, sp.Mul(*tests), points[rows]) > 0]
            if hole := domain.holes.get(outline or ""):
                rows = rows[hole.is_on(points[rows], steps)]
            found[rows] = False
        return found

    axes = [i for i, x in enumerate(coordinates) if i in space or x in used]
    return Place({}, "boundary", (_asking(domain, axes, is_left, "elsewhere"),))


def flats_across(domain: Domain, axis: int) -> list[Bounds]:
    each = (box for own in domain.shapes for box in own.flats(domain.dimension))
    return [box for box in each if box[0][axis] == box[1][axis]]


def _on(domain: Domain, shape: Shape, words: str, sheet: Shape | None = None) -> sp.Expr:
    steps = steps_off(domain)
    return _asking(domain, domain.space_axes, lambda at: shape.is_on(at, steps), words, sheet)


def _asking(
    domain: Domain, axes: Sequence[int], test: Callable[[np.ndarray], np.ndarray], *about: Any
) -> sp.Expr:
    """A test of whole points, as a formula of the coordinates that it depends on."""

    def of_columns(rows: np.ndarray) -> np.ndarray:
        points = np.tile(domain.center, (len(rows), 1))
        points[:, axes] = rows
        return test(points)

    return Asked.of(of_columns, *about)(*(coordinates_of(domain)[axis] for axis in axes))
