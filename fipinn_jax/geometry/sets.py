"""Point sets: the interior, or a union of faces, outlines and points, behind one interface.

Samplers work in a *chart*, a full-dimensional space with a prior. The interior is its own chart.
Any other set has one more chart coordinate, which chooses the piece and the place along it.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri

from fipinn_jax.compiling import in_blocks, quick_jit
from fipinn_jax.geometry.domain import Domain
from fipinn_jax.geometry.prior import Inside, Points, Prior
from fipinn_jax.geometry.shapes import Point, Scalar, Shape, split_unit_interval

_MAX_BATCHES = 100
_MIN_BATCH = 2048


class Located(NamedTuple):
    """Points of a set. The normal points outward, and is zero away from the boundary."""

    points: Float[Any, "... d"]
    normals: Float[Any, "... d"]
    valid: Bool[Any, "..."]


class Piece(NamedTuple):
    """One part of a set, with its share of the set's points."""

    locate: Callable[[Point, Point, Scalar], Located]
    share: float = 1


class Place(NamedTuple):
    """`outline` is "boundary", a hole's name or None; `tests` are 1 where inequalities hold."""

    pins: Mapping[int, float] = {}
    outline: str | None = None
    tests: tuple[Any, ...] = ()


class Pull(NamedTuple):
    """Draws some points towards a place, by factors that are even in their logarithm.

    Each coordinate takes its own power of the factor. An infinite centre stands for that bound of
    the prior. With a `radius`, the place is the sphere around the centre.
    """

    center: np.ndarray
    powers: np.ndarray
    least: float
    radius: float = 0.0


def outline_piece(domain: Domain, shape: Shape, *, is_hole: bool) -> Piece:
    """The part of a shape's outline that has the domain on one side only."""

    def locate(point: Point, unit: Point, along: Scalar) -> Located:
        point, normal = shape.outline(point, unit, along)
        normal = -normal if is_hole else normal
        behind, ahead = (domain.contains(domain.nudge(point, s * normal)) for s in (-1, 1))
        return Located(point, normal, behind & ~ahead)

    return Piece(locate, shape.sides)


def slice_piece(domain: Domain, pins: Mapping[int, float], *, boundary_only: bool) -> Piece:
    """The points of the domain at which the pinned coordinates take the given values."""
    pinned = np.array([axis in pins for axis in range(domain.dimension)])
    values = np.array([pins.get(axis, 0.0) for axis in range(domain.dimension)])
    across = [axis for axis in pins if axis != domain.time_axis] or list(pins)

    def locate(point: Point, unit: Point, along: Scalar) -> Located:
        point = jnp.where(pinned, values, point)
        if len(across) != 1:
            return Located(point, jnp.zeros_like(point), domain.touches(point))
        axis = jnp.eye(domain.dimension, dtype=point.dtype)[across[0]]
        behind, ahead = (domain.contains(domain.nudge(point, s * axis)) for s in (-1, 1))
        normal = jnp.where(behind == ahead, 0, jnp.where(behind, axis, -axis))
        return Located(point, normal, behind != ahead if boundary_only else behind | ahead)

    return Piece(locate)


def narrowed(piece: Piece, keep: Inside) -> Piece:
    """The part of a piece where `keep` is true."""

    def locate(point: Point, unit: Point, along: Scalar) -> Located:
        found = piece.locate(point, unit, along)
        return found._replace(valid=found.valid & keep(found.points))

    return piece._replace(locate=locate)


@dataclasses.dataclass(frozen=True, eq=False)
class PointSet:
    """The set a term lives on. With no pieces it is the interior of the domain."""

    domain: Domain
    pieces: Sequence[Piece] = ()
    dimension: int | None = None
    """Of the set itself: 0 for points, 1 for curves. None for the interior."""
    is_whole: bool = False
    """True if every chart point is known to land on the set, so none need be rejected."""
    places: tuple[Place, ...] = (Place(),)
    """How the problem names it: the alternatives of its `where`."""
    parent: "PointSet | None" = None
    pulls: tuple[Pull, ...] = ()
    """With any, the chart has a last coordinate that chooses one, and its factor."""
    keeps: Callable[[Point, Point], Any] | None = None
    """Whether a point that was moved still meets the pins and inequalities of the set."""

    @functools.cached_property
    def prior(self) -> Prior:
        if self.parent is not None:
            return _with_bounds(self.parent.prior, self.domain.base)
        return self._chart_prior(self.domain.base)

    @functools.cached_property
    def start(self) -> Prior:
        domain = self.domain
        return self.prior if domain.start is domain.base else self._chart_prior(domain.start)

    def locate(self, chart: Points, prior: Prior | None = None) -> Located:
        """Chart points to points of the set."""
        if self.pulls:
            found = dataclasses.replace(self, pulls=()).locate(chart[:, :-1])
            return jax.vmap(functools.partial(self._pulled, prior or self.prior))(
                found, chart[:, -1]
            )
        if not self.pieces:
            return Located(chart, jnp.zeros_like(chart), jax.vmap(self.domain.contains)(chart))
        return jax.vmap(self._locate_one)(chart)

    def place(self, latent: np.ndarray, *, start: bool = False) -> Located:
        """Latent points of the chart's prior to points of the set, in NumPy."""
        prior = self.start if start else self.prior
        if not self.pieces and not self.pulls and self.domain.is_box:
            points = prior.from_latent(latent)
            return Located(points, np.zeros_like(points), prior.contains(points))
        return in_blocks(functools.partial(self.whole._place, prior), latent, block=_MIN_BATCH // 2)

    def holds(self, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Whether points between two of the set's own, which share a normal, lie in it for sure."""
        if not self.pieces:
            return np.asarray(
                self.domain.base.contains(points)
                if self.domain.is_box
                else self.whole.domain.holds(points)
            )
        on_one_face = normals.any(1) | (len(self.pieces) == 1)
        return np.asarray(on_one_face) & (
            self.is_whole and self.domain.is_box and self.places[0].outline != "once"
        )

    @property
    def extent(self) -> np.ndarray:
        """The lengths in which distances between its points are measured."""
        return np.where(self.domain.half_width > 0, self.domain.half_width, 1)

    @property
    def whole(self) -> "PointSet":
        """The set that this one is a stretch of time of; they share their compiled code."""
        return self.parent or self

    def draw_latent(
        self, rng: np.random.Generator, count: int, *, start: bool = False
    ) -> np.ndarray:
        """Independent draws by rejection; fewer than `count` if the set is very hard to hit."""
        prior = self.start if start else self.prior
        if not prior.is_cut:
            return rng.standard_normal((count, prior.dimension))
        found = np.empty((0, prior.dimension))
        for _ in range(_MAX_BATCHES):
            latent = rng.standard_normal((max(count, _MIN_BATCH), prior.dimension))
            found = np.concatenate([found, latent[self.place(latent, start=start).valid]])
            if len(found) >= count:
                break
        return found[:count]

    def draw(self, rng: np.random.Generator, count: int, *, start: bool = False) -> Located:
        return self.place(self.draw_latent(rng, count, start=start), start=start)

    def draw_latin(self, rng: np.random.Generator, count: int) -> Located:
        """First points from Latin hypercubes; the part of one that misses the set is left out."""
        batches: list[Located] = []
        for _ in range(_MAX_BATCHES):
            strata = rng.permuted(np.tile(np.arange(count), (self.start.dimension, 1)), axis=1).T
            found = self.place(ndtri((strata + rng.uniform(size=strata.shape)) / count), start=True)
            batches.append(Located(*(part[found.valid] for part in found)))
            if sum(len(batch.points) for batch in batches) >= count:
                break
        return Located(*(np.concatenate(parts)[:count] for parts in zip(*batches, strict=True)))

    def pinned(self, axis: int) -> set[float | None]:
        """The values that its parts give to a coordinate; None for a part that leaves it free."""
        return {place.pins.get(axis) for place in self.places}

    def between(self, axis: int, lower: float, upper: float) -> "PointSet":
        """The part of the set in which a bounded coordinate lies between two values."""
        base, is_axis = self.domain.base, np.arange(self.domain.dimension) == axis
        base = dataclasses.replace(
            base,
            lower=np.where(is_axis, lower, base.lower),
            upper=np.where(is_axis, upper, base.upper),
        )
        domain = dataclasses.replace(self.domain, base=base, start=base)
        return dataclasses.replace(self, domain=domain, parent=self.whole)

    def starting_in(self, start: Prior) -> "PointSet":
        """The same set, with its first points drawn from another box."""
        return dataclasses.replace(self, domain=dataclasses.replace(self.domain, start=start))

    @functools.cached_property
    def _place(self) -> Callable[[Prior, np.ndarray], Located]:
        def place(prior: Prior, latent: Points) -> Located:
            chart = prior.from_latent(latent)
            return self.locate(chart, prior)._replace(valid=prior.contains(chart))

        return quick_jit(place)

    def _locate_one(self, chart: Array) -> Located:
        base, point = self.domain.base, chart[:-1]
        deviation = np.linalg.norm(base.cholesky, axis=1)
        unit = (point - self.domain.window[0]) / (2 * self.domain.half_width)
        if base.is_gaussian.any():
            unit = jnp.where(base.is_gaussian, ndtr((point - base.mean) / deviation), unit)
        shares = np.array([piece.share for piece in self.pieces], float)
        index, along = split_unit_interval(shares, chart[-1])
        return jax.lax.switch(index, [piece.locate for piece in self.pieces], point, unit, along)

    def _pulled(self, prior: Prior, found: Located, choice: Scalar) -> Located:
        """A point stays where it is if the move would take it out of the set."""
        domain, (point, normal, _), size = self.domain, found, self.domain.dimension
        part, along = split_unit_interval(
            np.array([len(self.pulls), *[1.0] * len(self.pulls)]), choice
        )
        center, powers, least, radius = (
            jnp.array(own)[part - 1] for own in zip(*self.pulls, strict=True)
        )
        center = jnp.clip(center, prior.lower[:size], prior.upper[:size]) * jnp.isinf(
            center
        ) + jnp.nan_to_num(center, posinf=0, neginf=0)
        across = jnp.where(powers == 1, point - center, 0)
        center += radius * across / jnp.maximum(jnp.linalg.norm(across), 1e-300)
        moved = jnp.where(powers > 0, center + (point - center) * least ** (along * powers), point)
        stays = jnp.abs(normal @ (moved - point)) <= 1e-14 * jnp.abs(normal) @ domain.half_width
        behind, ahead = (domain.contains(domain.nudge(moved, s * normal)) for s in (-1, 1))
        stays &= behind & (ahead == domain.contains(domain.nudge(point, normal)))
        stays &= ((moved >= prior.lower[:size]) & (moved <= prior.upper[:size])).all()
        stays &= (part > 0) & (self.keeps is None or self.keeps(point, moved))
        return found._replace(points=jnp.where(stays, moved, point))

    def _chart_prior(self, base: Prior) -> Prior:
        if self.pulls:
            plain = dataclasses.replace(self, pulls=())._chart_prior(base)
            if (holds := plain.inside) is None:
                return _lengthened(plain, None, plain.is_cut)
            return _lengthened(plain, lambda chart: holds(chart[:-1]), plain.is_cut)
        if not self.pieces:
            if self.domain.is_box:
                return base
            return dataclasses.replace(base, inside=self.domain.contains, is_cut=True)
        inside = None if self.is_whole else lambda chart: self._locate_one(chart).valid
        return _lengthened(base, inside, base.is_cut or not self.is_whole)


def _lengthened(prior: Prior, inside: Inside | None, is_cut: bool) -> Prior:
    """With one more coordinate, uniform on [0, 1]."""
    return Prior(
        np.append(prior.lower, 0.0),
        np.append(prior.upper, 1.0),
        np.append(prior.mean, 0.0),
        scipy.linalg.block_diag(prior.cholesky, 1.0),
        np.append(prior.is_gaussian, False),
        inside,
        is_cut,
    )


def _with_bounds(chart: Prior, box: Prior) -> Prior:
    lower, upper = (
        np.append(new, old[len(new) :])
        for old, new in ((chart.lower, box.lower), (chart.upper, box.upper))
    )
    return dataclasses.replace(chart, lower=lower, upper=upper)
