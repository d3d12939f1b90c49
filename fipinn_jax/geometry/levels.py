"""A shape that inequalities give. Its outline lies where formulas, its *levels*, are zero."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fipinn_jax.geometry.panels import Index, Panels, flat_panels, joined, on_the_right, unit_length
from fipinn_jax.geometry.rays import Crossings, PointRows, level_crossings
from fipinn_jax.geometry.shapes import Arithmetic, Bounds, Points, Values
from fipinn_jax.geometry.simplices import marched
from fipinn_jax.geometry.solids import Panelled

_NEWTON_STEPS, _SCOUTS, _ZOOMS = 60, 2048, 3
_TICKS = {2: 96, 3: 19}
_MARGIN = 0.03
"""Of its size: how far a shape may reach beyond the points of it that were found."""
_FARTHEST = 1e7
_STEP = 1e-4
"""Of a panel, for the slopes of its map."""


class LevelFunction(NamedTuple):
    value: Callable[[PointRows], np.ndarray]
    slope: Callable[[PointRows], PointRows]

    @np.errstate(all="ignore")
    def nearest(self, points: PointRows) -> PointRows:
        """By Newton's method. NaN where that does not settle."""
        points, moving = points.copy(), np.arange(len(points))
        for _ in range(_NEWTON_STEPS):
            current = points[moving]
            slope = self.slope(current)
            step = slope * (self.value(current) / (slope**2).sum(1))[:, None]
            points[moving] = current - step
            moving = moving[np.abs(step).max(1) > 1e-12 * np.abs(current).max(1)]
            if not len(moving):
                break
        points[moving] = np.nan
        return points


@dataclasses.dataclass(frozen=True, eq=False)
class Inequalities(Panelled):
    test: Callable[[Any], Any]
    """Of rows of its own coordinates: NumPy's, JAX's, or formulas."""
    levels: Sequence[LevelFunction]
    planes: Sequence[tuple[int, float]]
    """Where levels of one coordinate are zero: which of its axes, and the value."""
    window: Bounds
    """In its own axes. It may be infinite."""

    def inside(self, points: Points, arithmetic: Arithmetic) -> Values:
        return self.test(points[:, self.axes])

    def facing(self, points: PointRows, normals: PointRows) -> np.ndarray:
        return self._by_both_sides(points, normals)

    def extent(self, dimension: int) -> Bounds:
        """Empty, with the lower bound above the upper, if no point of it was found."""
        return self._bounds(dimension, *self._box)

    def crossings(self, starts: np.ndarray, runs: np.ndarray) -> Crossings:
        segments = starts[:, self.axes], runs[:, self.axes]
        found = Crossings.joined(
            len(self.axes), (level_crossings(*f, *segments) for f in self.levels)
        )
        return found._replace(normals=self._widened(found.normals, starts.shape[1]))

    def flats(self, dimension: int) -> list[Bounds]:
        pins = [(np.arange(len(self.axes)) == axis, at) for axis, at in self.planes]
        return [self._bounds(dimension, *np.where(*pin, self._box)) for pin in pins]

    @functools.cached_property
    def own_panels(self) -> Panels:
        lower, upper = self._box
        pad = 0.0137 * (upper - lower)  # which keeps the grid off round numbers
        ticks = np.linspace(lower - pad, upper + 1.7 * pad, _TICKS[len(self.axes)]).T
        return joined([self._panels_of(level, [*ticks]) for level in self.levels])

    def _panels_of(self, level: LevelFunction, ticks: Sequence[np.ndarray]) -> Panels:
        """Flat ones near a level, each of whose points is then moved onto it."""
        points, corners = marched(ticks, lambda at: level.value(at) >= 0, is_filled=False)
        flat, size = flat_panels(points[corners]), len(self.axes) - 1

        def at(index: Index, unit: np.ndarray) -> tuple[PointRows, PointRows]:
            def moved(step: Any) -> PointRows:
                return level.nearest(flat.at(index, unit + step)[0])

            places = moved(0.0)
            slopes = [(moved(step) - moved(-step)) / (2 * _STEP) for step in _STEP * np.eye(size)]
            areas = on_the_right(*slopes) if size == 1 else np.cross(*slopes)
            normals = -unit_length(level.slope(places)) * np.linalg.norm(areas, axis=1)[:, None]
            return np.where(np.isnan(places), points[0], places), np.nan_to_num(normals)

        return dataclasses.replace(flat, at=at)

    @functools.cached_property
    def _box(self) -> np.ndarray:
        """Around its points within the window. An end that has none beyond it is infinite."""
        rng, size = np.random.default_rng(0), len(self.axes)
        lower, upper = (np.clip(bound, -_FARTHEST, _FARTHEST) for bound in self.window)
        tries = rng.uniform(lower, upper, (_SCOUTS, size))
        if not np.isfinite(self.window).all():
            tries *= np.geomspace(1e-14, 1, _SCOUTS)[:, None]
        found = np.empty((0, size))
        for _ in range(_ZOOMS):
            places = [(level, level.nearest(tries)) for level in self.levels]
            steps = [
                (at, 1e-9 * np.abs(at).max(1)[:, None] * unit_length(level.slope(at)))
                for level, at in places
            ]
            tries = np.vstack([tries, *(at + sign * to for at, to in steps for sign in (-1, 1))])
            is_within = ((lower <= tries) & (tries <= upper)).all(1)
            found = np.vstack([found, tries[is_within & (self.test(tries) > 0)]])
            if not len(found):
                return np.array([upper, lower])
            least, most = found.min(0), found.max(0)
            reach = 0.2 * (most - least).max()
            tries = rng.uniform(least - reach, most + reach, (_SCOUTS, size))
        margin = _MARGIN * (most - least)
        box = np.clip([least - margin, most + margin], *self.window)
        for axis, at in self.planes:
            is_end = np.abs([least[axis] - at, most[axis] - at]) < margin[axis]
            box[is_end & [at <= least[axis], at >= most[axis]], axis] = at
        return np.where(
            np.abs(box) > _FARTHEST / 10, np.clip(np.inf * np.sign(box + 0.5), *self.window), box
        )
