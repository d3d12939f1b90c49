"""Shapes: what lies inside each, and a map from random numbers onto its outline."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

Point = Float[Array, " d"]
Scalar = Float[Array, ""]


class Shape(Protocol):
    """A shape in some of the coordinates, extended unchanged along the others."""

    @property
    def sides(self) -> int:
        """How many box faces its outline counts as, when boundary points are shared out."""

    def contains(self, point: Point) -> Bool[Array, ""]: ...

    def outline(self, point: Point, unit: Point, along: Scalar) -> tuple[Point, Point]:
        """Move `point` onto the outline; return it with the outward normal.

        `along` and the entries of `unit` are uniform on [0, 1], and choose the place.
        """


@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """A box with one pair of bounds per coordinate. Infinite bounds have no face."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def sides(self) -> int:
        return int(np.isfinite([self.lower, self.upper]).sum())

    def contains(self, point: Point) -> Bool[Array, ""]:
        return ((point >= self.lower) & (point <= self.upper)).all()

    def outline(self, point: Point, unit: Point, along: Scalar) -> tuple[Point, Point]:
        bounds = np.array([self.lower, self.upper])
        finite = np.isfinite(bounds)
        ends, axes = np.nonzero(finite)
        face = jnp.minimum((along * len(axes)).astype(int), len(axes) - 1)
        lower, upper = np.where(finite, bounds, 0)
        point = jnp.where(finite.all(0), lower + (upper - lower) * unit, point)
        pinned = jnp.arange(len(point)) == jnp.asarray(axes)[face]
        point = jnp.where(pinned, jnp.asarray(bounds[finite])[face], point)
        return point, jnp.where(pinned, jnp.asarray(2.0 * ends - 1)[face], 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Ball:
    axes: np.ndarray
    center: np.ndarray
    radius: float
    sides: int = 4

    def contains(self, point: Point) -> Bool[Array, ""]:
        return ((point[self.axes] - self.center) ** 2).sum() <= self.radius**2

    def outline(self, point: Point, unit: Point, along: Scalar) -> tuple[Point, Point]:
        if len(self.axes) == 2:
            direction = _direction(2 * jnp.pi * along)
        else:
            gaussian = ndtri(jnp.clip(unit[self.axes], 1e-7, 1 - 1e-7))
            direction = gaussian / jnp.linalg.norm(gaussian)
        return _placed(point, self.axes, self.center + self.radius * direction, direction)


@dataclasses.dataclass(frozen=True, eq=False)
class Polygon:
    """A simple polygon; the vertices may run either way round."""

    axes: np.ndarray
    vertices: np.ndarray
    sides: int = 4

    @property
    def edges(self) -> np.ndarray:
        return np.roll(self.vertices, -1, axis=0) - self.vertices

    @property
    def signed_area(self) -> float:
        x, y = self.vertices.T
        return float((x * self.edges[:, 1] - y * self.edges[:, 0]).sum() / 2)

    def contains(self, point: Point) -> Bool[Array, ""]:
        x, y = point[self.axes]
        (start_x, start_y), (run, rise) = self.vertices.T, self.edges.T
        straddles = (start_y > y) != (np.roll(start_y, -1) > y)
        crossing = start_x + (y - start_y) * run / np.where(rise == 0, 1, rise)
        return (straddles & (x < crossing)).sum() % 2 == 1

    def outline(self, point: Point, unit: Point, along: Scalar) -> tuple[Point, Point]:
        lengths = np.linalg.norm(self.edges, axis=1)
        edge, fraction = split_unit_interval(lengths, along)
        normals = np.sign(self.signed_area) * self.edges[:, ::-1] * [1, -1] / lengths[:, None]
        place = jnp.asarray(self.vertices)[edge] + fraction * jnp.asarray(self.edges)[edge]
        return _placed(point, self.axes, place, jnp.asarray(normals)[edge])


@dataclasses.dataclass(frozen=True, eq=False)
class Polar:
    """The points within `radius(theta)` of the centre, for theta in [0, 2 pi)."""

    axes: np.ndarray
    center: np.ndarray
    radius: Callable[[Scalar], Scalar]
    formula: Any = None
    """The same radius, as the problem states it."""
    sides: int = 4

    def contains(self, point: Point) -> Bool[Array, ""]:
        x, y = point[self.axes] - self.center
        return jnp.hypot(x, y) <= self.radius(jnp.arctan2(y, x) % (2 * jnp.pi))

    def outline(self, point: Point, unit: Point, along: Scalar) -> tuple[Point, Point]:
        def curve(angle: Scalar) -> Array:
            return self.center + self.radius(angle) * _direction(angle)

        place, (dx, dy) = jax.jvp(curve, (2 * jnp.pi * along,), (jnp.ones_like(along),))
        return _placed(point, self.axes, place, jnp.stack([dy, -dx]) / jnp.hypot(dx, dy))


def split_unit_interval(shares: np.ndarray, along: Scalar) -> tuple[Array, Scalar]:
    """Cut [0, 1] in proportion to `shares`; return the part holding `along` and where in it."""
    shares = shares / shares.sum()
    starts = np.cumsum(shares) - shares
    part = (along >= starts[1:]).sum()
    return part, (along - jnp.asarray(starts)[part]) / jnp.asarray(shares)[part]


def _direction(angle: Scalar) -> Float[Array, " 2"]:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def _placed(point: Point, axes: np.ndarray, place: Array, normal: Array) -> tuple[Point, Point]:
    return point.at[axes].set(place), jnp.zeros_like(point).at[axes].set(normal)
