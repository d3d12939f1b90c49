"""Where straight segments cross an outline."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fipinn_jax.arrays import bisected

Rows = Float[np.ndarray, "n d"]

_SAMPLES = 33
_HALVINGS = 50


class Crossings(NamedTuple):
    """A segment goes from its start (`along` is 0) to its start plus its run (1)."""

    segment: Int[np.ndarray, " n"]
    along: Float[np.ndarray, " n"]
    normals: Rows
    """Of any length, and to either side."""

    @classmethod
    def none(cls, dimension: int) -> "Crossings":
        return cls(np.empty(0, int), np.empty(0), np.empty((0, dimension)))


def level_crossings(
    level: Callable[[Rows], np.ndarray], slope: Callable[[Rows], Rows], starts: Rows, runs: Rows
) -> Crossings:
    """Where a function changes its sign. Two changes very close together are missed."""
    grid = np.linspace(0, 1, _SAMPLES)
    points = starts[:, None] + grid[:, None] * runs[:, None]
    signs = level(points.reshape(-1, starts.shape[1])).reshape(points.shape[:2]) >= 0
    segment, step = np.nonzero(signs[:, 1:] != signs[:, :-1])

    def at(along: np.ndarray) -> Rows:
        return starts[segment] + along[:, None] * runs[segment]

    along, _ = bisected(lambda own: level(at(own)) >= 0, grid[step], grid[step + 1], _HALVINGS)
    return Crossings(segment, along, slope(at(along)))
