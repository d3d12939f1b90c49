"""The sides of a domain, sampled in NumPy, and which conditions hold on them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from fipinn_jax.geometry.sets import PointSet
from fipinn_jax.geometry.shapes import Ball, Box, Polar, Polygon, Shape
from fipinn_jax.problem.model import Statement
from fipinn_jax.problem.nodes import evaluate
from fipinn_jax.problem.regions import THETA, in_domain

_SAMPLES = 96
_NUDGE = 1e-8


class Side(NamedTuple):
    name: str
    points: np.ndarray
    normals: np.ndarray
    hole: str | None = None
    face: tuple[int, int] | None = None
    """The axis and the end, if it is a face of the box."""


def at_points(problem: Statement, formula: sp.Expr, points: np.ndarray) -> np.ndarray:
    given = dict(zip(problem.symbols.coordinates, points.T, strict=True))
    return evaluate(formula, given) * np.ones(len(points))


def contains(problem: Statement, points: np.ndarray) -> np.ndarray:
    return at_points(problem, in_domain(problem.domain, problem.symbols.coordinates), points) > 0


def scattered(problem: Statement, count: int = 4 * _SAMPLES) -> np.ndarray:
    """Points of the box, the same every time."""
    return np.random.default_rng(0).uniform(
        *problem.domain.window, (count, problem.domain.dimension)
    )


def inner_points(problem: Statement) -> np.ndarray:
    points = scattered(problem, 2**12)
    return points[contains(problem, points)][: 4 * _SAMPLES]


def sides(problem: Statement) -> list[Side]:
    """Each part of the spatial boundary, with outward normals."""
    domain, found = problem.domain, []
    shapes = [
        ("", domain.walls),
        *([("the region", domain.region)] if domain.region else []),
        *domain.holes.items(),
    ]
    for label, shape in shapes:
        hole = label if label in domain.holes else None
        for name, points, normals, face in _outline(problem, shape):
            normals = -normals if hole else normals
            step = _NUDGE * domain.half_width * normals
            keep = contains(problem, points - step) & ~contains(problem, points + step)
            if keep.any():
                name = f"{label} at {name}" if label and name else label or name
                found.append(Side(name, points[keep], normals[keep], hole, None if label else face))
    return found


def holds(
    problem: Statement, where: PointSet, points: np.ndarray, side: Side | None = None
) -> np.ndarray:
    """Whether each point belongs to a set. Points of the boundary come with their `side`."""
    found, half = np.zeros(len(points), bool), problem.domain.half_width
    for pins, outline, tests in where.places:
        if outline is None or (side is not None and outline in ("boundary", side.hole)):
            on_pins = [np.abs(points[:, i] - value) <= 1e-9 * half[i] for i, value in pins.items()]
            found |= np.all([*on_pins, at_points(problem, sp.Mul(*tests), points) > 0], axis=0)
    return found


def _outline(
    problem: Statement, shape: Shape
) -> Iterator[tuple[str, np.ndarray, np.ndarray, tuple[int, int] | None]]:
    domain, rng = problem.domain, np.random.default_rng(0)
    points = scattered(problem, _SAMPLES)
    if isinstance(shape, Box):
        lower, upper = (
            np.maximum(shape.lower, domain.window[0]),
            np.minimum(shape.upper, domain.window[1]),
        )
        inside = lower + (upper - lower) * rng.uniform(size=points.shape)
        for axis in domain.space_axes:
            for end, value in enumerate((shape.lower[axis], shape.upper[axis])):
                if np.isfinite(value):
                    along = np.arange(domain.dimension) == axis
                    normals = np.tile((2.0 * end - 1) * along, (_SAMPLES, 1))
                    yield (
                        f"{domain.names[axis]} = {value:.6g}",
                        np.where(along, value, inside),
                        normals,
                        (axis, end),
                    )
        return
    assert isinstance(shape, Ball | Polar | Polygon)
    normals = np.zeros_like(points)
    if len(shape.axes) == 2:
        along = (np.arange(_SAMPLES) + 0.37) / _SAMPLES
        points[:, shape.axes] = curve(shape, along)
        tangents = curve(shape, along + 1e-7) - curve(shape, along - 1e-7)
        turning = np.sign(shape.signed_area) if isinstance(shape, Polygon) else 1
        normals[:, shape.axes] = turning * _unit(tangents[:, ::-1] * [1, -1])
    else:
        assert isinstance(shape, Ball)
        normals[:, shape.axes] = _unit(rng.standard_normal((_SAMPLES, len(shape.axes))))
        points[:, shape.axes] = shape.center + shape.radius * normals[:, shape.axes]
    yield "", points, normals, None


def curve(shape: Ball | Polar | Polygon, along: np.ndarray) -> np.ndarray:
    """The outline of a plane shape, once round as `along` goes from 0 to 1."""
    if isinstance(shape, Polygon):
        return polyline(shape.vertices, along)
    angle = 2 * np.pi * along
    radius = shape.radius if isinstance(shape, Ball) else evaluate(shape.formula, {THETA: angle})
    return shape.center + (radius * np.array([np.cos(angle), np.sin(angle)])).T


def polyline(vertices: Sequence[Sequence[float]] | np.ndarray, along: np.ndarray) -> np.ndarray:
    closed = np.array([*vertices, vertices[0]])
    marks = np.linspace(0, 1, len(closed))
    return np.column_stack([np.interp(along % 1, marks, column) for column in closed.T])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
