"""Where straight segments cross an outline."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fipinn_jax.arrays import bisected

PointRows = Float[np.ndarray, "n d"]

_SAMPLES = 33
_HALVINGS = 50


class Crossings(NamedTuple):
    """A segment goes from its start (`along` is 0) to its start plus its run (1)."""

    segment: Int[np.ndarray, " n"]
    along: Float[np.ndarray, " n"]
    normals: PointRows
    """Of any length, and to either side."""

    @classmethod
    def none(cls, dimension: int) -> "Crossings":
        return cls(np.empty(0, int), np.empty(0), np.empty((0, dimension)))

    @classmethod
    def joined(cls, dimension: int, parts: Iterable["Crossings"]) -> "Crossings":
        return cls(*map(np.concatenate, zip(cls.none(dimension), *parts, strict=True)))


@np.errstate(all="ignore")
def round_crossings(starts: PointRows, runs: PointRows, radius: float) -> Crossings:
    """With the sphere around the origin."""
    squares = (runs**2).sum(1)
    nearest = -(starts * runs).sum(1) / squares
    room = radius**2 - ((starts + nearest[:, None] * runs) ** 2).sum(1)
    along = nearest[:, None] + np.outer(np.sqrt(np.abs(room) / squares), [-1, 1])
    segment, which = np.nonzero((room > 0)[:, None] & (along >= 0) & (along <= 1))
    along = along[segment, which]
    return Crossings(segment, along, starts[segment] + along[:, None] * runs[segment])


def level_crossings(
    level: Callable[[PointRows], np.ndarray],
    slope: Callable[[PointRows], PointRows],
    starts: PointRows,
    runs: PointRows,
) -> Crossings:
    """Where a function changes its sign. Two changes very close together are missed."""
    grid = np.linspace(0, 1, _SAMPLES)
    points = starts[:, None] + grid[:, None] * runs[:, None]
    signs = level(points.reshape(-1, starts.shape[1])).reshape(points.shape[:2]) >= 0
    segment, step = np.nonzero(signs[:, 1:] != signs[:, :-1])

    def at(along: np.ndarray) -> PointRows:
        return starts[segment] + along[:, None] * runs[segment]

    along, _ = bisected(
        lambda middle: level(at(middle)) >= 0, grid[step], grid[step + 1], _HALVINGS
    )
    return Crossings(segment, along, slope(at(along)))
