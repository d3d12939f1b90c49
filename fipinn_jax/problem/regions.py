"""Shapes as formulas: whether a point lies inside, and integrals over the domain."""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from fipinn_jax.geometry.domain import Domain
from fipinn_jax.geometry.shapes import Ball, Box, Polar, Polygon, Shape
from fipinn_jax.problem.elsewhere import At, Over
from fipinn_jax.problem.nodes import Step
from fipinn_jax.problem.tokens import FormulaError
from fipinn_jax.problem.vectors import Space

THETA = sp.Symbol("theta")


def inside(shape: Shape, coordinates: Sequence[sp.Symbol]) -> sp.Expr:
    """One inside the shape and on its outline, else zero."""
    if isinstance(shape, Box):
        ends = zip(coordinates, shape.lower.tolist(), shape.upper.tolist(), strict=True)
        margins = [
            m
            for x, low, high in ends
            for m, end in ((x - low, low), (high - x, high))
            if math.isfinite(end)
        ]
        return sp.Mul(*map(Step, margins))
    assert isinstance(shape, Ball | Polar | Polygon)
    own = [coordinates[axis] for axis in shape.axes]
    if isinstance(shape, Polygon):
        x, y = own
        turns = sp.Integer(0)
        for (a, b), (c, d) in zip(
            shape.vertices.tolist(), np.roll(shape.vertices, -1, 0).tolist(), strict=True
        ):
            if b != d:
                turns += (Step(y - b) - Step(y - d)) * Step(a + (y - b) * (c - a) / (d - b) - x)
        return turns**2
    offsets = [x - center for x, center in zip(own, shape.center.tolist(), strict=True)]
    if isinstance(shape, Ball):
        return Step(shape.radius**2 - sp.Add(*(x**2 for x in offsets)))
    angle = sp.atan2(-offsets[1], -offsets[0]) + math.pi
    return Step(shape.formula.xreplace({THETA: angle}) ** 2 - offsets[0] ** 2 - offsets[1] ** 2)


def in_domain(domain: Domain, coordinates: Sequence[sp.Symbol]) -> sp.Expr:
    shapes = [domain.walls, *filter(None, [domain.region])]
    outside = [1 - inside(hole, coordinates) for hole in domain.holes.values()]
    return sp.Mul(*(inside(shape, coordinates) for shape in shapes), *outside)


def integral(
    domain: Domain,
    coordinates: Sequence[sp.Symbol],
    space: Space,
    inner: sp.Expr,
    along: sp.Symbol | None,
) -> sp.Expr:
    """Along one coordinate, or over space. An infinite bound stands at three prior deviations."""
    axes = [coordinates.index(x) for x in ([along] if along is not None else space.coordinates)]
    if along is None:
        inner, axes = inner * space.volume, axes or [domain.time_axis or 0]
    whole = Box(*domain.window)
    if domain.is_box or not set(axes) & set(domain.space_axes):
        return _over(whole, whole, axes, coordinates, inner)
    if along is not None:
        raise FormulaError(
            "an integral along one coordinate needs a domain without region or holes. Give its "
            "limits: integral(f, x, from, to)."
        )
    # The network is smooth across a hole, so that part can be integrated and taken off again.
    total = _over(domain.region or whole, whole, axes, coordinates, inner)
    return total - sp.Add(
        *(_over(hole, whole, axes, coordinates, inner) for hole in domain.holes.values())
    )


def _over(
    shape: Shape, box: Box, axes: list[int], coordinates: Sequence[sp.Symbol], inner: sp.Expr
) -> sp.Expr:
    if isinstance(shape, Box):
        lower, upper = np.maximum(shape.lower, box.lower), np.minimum(shape.upper, box.upper)
        if len(axes) > 3:
            raise FormulaError("an integral can span three coordinates at most.")
        for axis in axes:
            inner = Over(inner, coordinates[axis], float(lower[axis]), float(upper[axis]))
        return inner
    assert isinstance(shape, Ball | Polar | Polygon)
    own, (s, a, b) = [coordinates[axis] for axis in shape.axes], sp.symbols("#s #a #b")

    def at(place: Sequence[sp.Expr]) -> sp.Expr:
        return At.of(inner, dict(zip(own, place, strict=True)))

    if isinstance(shape, Polygon):
        first, total = shape.vertices[0], sp.Integer(0)
        for one, other in zip(
            shape.vertices[1:-1] - first, shape.vertices[2:] - first, strict=True
        ):
            area = float(np.sign(shape.signed_area) * (one[0] * other[1] - one[1] * other[0]))
            place = [
                float(first[i]) + s * (float(one[i]) + a * float(other[i] - one[i])) for i in (0, 1)
            ]
            total += area * Over(Over(s * at(place), s, 0, 1), a, 0, 1)
        return total
    center = shape.center.tolist()
    radius = shape.radius if isinstance(shape, Ball) else shape.formula.xreplace({THETA: a})
    if len(own) == 1:
        return Over(inner, own[0], center[0] - radius, center[0] + radius)
    if len(own) == 2:
        ray = s * at([center[0] + s * sp.cos(a), center[1] + s * sp.sin(a)])
        return Over(Over(ray, s, 0, radius), a, 0, 2 * math.pi)
    if len(own) > 3:
        raise FormulaError("an integral can span three coordinates at most.")
    unit = [sp.sin(b) * sp.cos(a), sp.sin(b) * sp.sin(a), sp.cos(b)]
    ray = s**2 * sp.sin(b) * at([c + s * e for c, e in zip(center, unit, strict=True)])
    return Over(Over(Over(ray, s, 0, radius), a, 0, 2 * math.pi), b, 0, math.pi)


def overlaps(domain: Domain, coordinates: Sequence[sp.Symbol]) -> sp.Expr:
    """Not zero where `integral` counts a point wrongly: shapes that cross each other or the box."""
    box = inside(Box(*domain.window), coordinates)

    def counted(shape: Shape) -> sp.Expr:
        return inside(shape, coordinates) * (box if isinstance(shape, Box) else 1)

    count = (counted(domain.region) if domain.region else box) - sp.Add(
        *map(counted, domain.holes.values())
    )
    return count - box * in_domain(domain, coordinates)
