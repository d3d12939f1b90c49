"""The parts of boxes that outlines run through, found by rays along the axes.

All that is here lives in space. A box's time and ranges only say where its shapes are read.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander

from fipinn_jax.deadline import check_deadline
from fipinn_jax.geometry.rays import PointRows
from fipinn_jax.geometry.rules import gauss
from fipinn_jax.local.mesh.medium import OUTSIDE, Medium, Stretches

Grid = tuple[np.ndarray, np.ndarray]
"""Nodes in [-1, 1] along each of some axes, and their weights."""

_SCOUTS = {1: 1, 2: 33, 3: 13}
"""By dimension: the rays, along each side of a box, that look for its parts."""
_THINNEST, _SMALLEST = 1e-6, 1e-4
"""A part is dropped if it is below these shares of its cell along one axis, or along all."""
_STRIP_RAYS, _MOST_STRIPS, _AREA_ERROR = 12, 512, 1e-11
_DENSITIES = {0: (1,), 1: (1, 2, 4, 12), 2: (1, 1.6, 2.6, 4)}
_FEWEST_HITS = {0: 0.0, 1: 0.9, 2: 0.6}
"""By the dimension of a grid of rays: densities, tried until this share of a grid hits a part."""
_MOST_KINKS, _MOST_PIECES = 3, 3
_SHORTEST = 1e-4
"""Of a box: a shorter stretch gets no rays of its own."""
_SLIT, _SLIT_RAYS = 0.02, 0.25
"""A gap below this share of a part, on that share of its rays, is a slit."""
_MARGIN = 0.02
"""A part may bulge between the rays that found it by this share of its size."""


class CellPart(NamedTuple):
    label: int
    lower: np.ndarray
    upper: np.ndarray
    is_cut: bool


class Rule(NamedTuple):
    points: PointRows
    weights: Float[np.ndarray, " n"]


class Wall(NamedTuple):
    """Points of an outline. The normals point out of the part, to the label `beyond`."""

    beyond: int
    rule: Rule
    normals: PointRows


class Filling(NamedTuple):
    """Points of a cut part: those that it is fitted at, others to check it at, and its walls."""

    fit: Rule
    check: Rule
    walls: list[Wall]


class _Rays(NamedTuple):
    starts: PointRows
    runs: PointRows
    weights: np.ndarray
    found: Stretches

    def at(self, rows: Any, along: np.ndarray) -> PointRows:
        segment = self.found.segment[rows]
        return np.asarray(self.starts[segment] + along[:, None] * self.runs[segment])

    def rule(self, rows: np.ndarray, count: int) -> Rule:
        """Gauss points on each of some stretches."""
        (nodes, weights), (segment, start, end, *_) = gauss(count, 1), self.found
        lengths = (end - start)[rows, None]
        along = start[rows, None] + lengths * (nodes.T + 1) / 2
        shares = self.weights[segment[rows], None] * lengths * weights
        return Rule(self.at(rows.repeat(count), along.ravel()), shares.ravel())


class Cutter:
    """It remembers what it found, since most boxes of a tree are those of the tree before."""

    def __init__(self, medium: Medium) -> None:
        self.medium, self._space = medium, medium.space
        self._known: dict[Any, Any] = {}
        self.moments: dict[int, dict[bytes, np.ndarray]] = {}
        """By degree: the factorised features of the latest mesh's cut leaves."""

    def parts(self, lower: PointRows, upper: PointRows) -> list[list[CellPart]]:
        if self.medium.can_cut:
            return self._remembered("parts", self._parts, lower, upper)
        labels = self.medium.labels((lower + upper) / 2).tolist()
        boxes = zip(labels, lower, upper, strict=True)
        return [[CellPart(*box, is_cut=False)] if box[0] != OUTSIDE else [] for box in boxes]

    def fillings(
        self, lower: PointRows, upper: PointRows, labels: np.ndarray, count: int
    ) -> list[Filling]:
        """Of cut parts, with about `count` points along each axis."""

        def find(lower: PointRows, upper: PointRows, labels: np.ndarray) -> list[Filling]:
            found, rows, size = dict[int, Filling](), np.arange(len(labels)), len(self._space) - 1
            for density in _DENSITIES[size]:
                boxes, rays_along = (lower[rows], upper[rows]), round(density * (count + 1))
                each = [
                    self._rays(
                        *boxes,
                        axis,
                        self._fitting(
                            *boxes, [other for other in self._space if other != axis], rays_along
                        ),
                    )
                    for axis in self._space
                ]
                for row, *rays in zip(rows.tolist(), *each, strict=True):
                    found[row] = _filling(int(labels[row]), rays, count)
                # Too few rays through a part would not tell its features apart.
                hits = np.array([len(found[row].fit.points) / count for row in rows.tolist()])
                if not len(rows := rows[hits < _FEWEST_HITS[size] * count**size]):
                    break
            return list(found.values())

        return self._remembered(count, find, lower, upper, labels)

    def bridged(
        self, lower: PointRows, upper: PointRows, labels: np.ndarray
    ) -> Float[np.ndarray, " parts"]:
        """The area of the slits that run through cut parts. One network cannot jump at one."""

        def find(lower: PointRows, upper: PointRows, labels: np.ndarray) -> list[float]:
            areas = np.zeros(len(labels))
            for axis in self._space:
                across = [other for other in self._space if other != axis]
                grid = gauss(_SCOUTS[len(self._space)], len(across))
                each = zip(labels, self._rays(lower, upper, axis, grid), strict=True)
                shares = [_over_slits(label, rays) for label, rays in each]
                areas = np.maximum(areas, shares * (upper - lower)[:, across].prod(1))
            return list(areas)

        return np.array(self._remembered("bridged", find, lower, upper, labels))

    def face_parts(
        self, lower: PointRows, upper: PointRows, axis: int, wraps: np.ndarray, count: int
    ) -> list[dict[tuple[int, int], Rule]]:
        """The rules on faces across a space axis, by the labels below and above.

        Above a face that `wraps` lies the lower end of the axis.
        """
        along = [other for other in self._space if other != axis]
        step = np.arange(lower.shape[1]) == axis

        def find(lower: PointRows, upper: PointRows, wraps: np.ndarray) -> Iterator[Any]:
            found, reach = dict[int, _Rays](), 2 * self.medium.hair
            for does in np.unique(wraps):
                members = np.flatnonzero(wraps == does)
                beyond = reach - does * 2 * self.medium.domain.half_width[axis]
                grid = self._fitting(lower[members], upper[members], along[1:], count + 2)
                shifts = -reach * step, beyond * step
                each = self._rays(lower[members], upper[members], along[0], grid, along[1:], shifts)
                found |= dict(zip(members.tolist(), each, strict=True))
            for rays in map(found.__getitem__, range(len(lower))):
                labels = rays.found.labels
                yield {
                    pair: rays.rule(np.flatnonzero((labels == pair).all(1)), count)
                    for pair in sorted({(a, b) for a, b in labels.tolist()})
                }

        return self._remembered((axis, count), find, lower, upper, wraps)

    def exact_rules(self, parts: Sequence[CellPart], count: int) -> list[Rule]:
        """For integrals over cut parts. In the plane they are right to rounding.

        There, if two grids of rays disagree, a part is taken in strips, which are halved
        until their areas agree with their halves'. In space the rays are only made denser.
        """

        def find(lower: PointRows, upper: PointRows, labels: np.ndarray) -> Iterator[Rule]:
            finer = [filling.fit for filling in self.fillings(lower, upper, labels, count + 3)]
            coarser = (
                [filling.fit for filling in self.fillings(lower, upper, labels, count)]
                if len(self._space) == 2
                else finer
            )
            for fit, other, label, low, high in zip(
                finer, coarser, labels, lower, upper, strict=True
            ):
                if abs(fit.weights.sum() - other.weights.sum()) < _AREA_ERROR:
                    yield fit
                    continue
                grid = _in_strips(functools.partial(self._chords, CellPart(label, low, high, True)))
                (rays,) = self._rays(low[None], high[None], self._space[0], grid)
                yield rays.rule(np.flatnonzero(rays.found.labels[:, 0] == label), count)

        if not parts:
            return []
        labels, lower, upper, _ = map(np.array, zip(*parts, strict=True))
        return self._remembered(("exact", count), find, lower, upper, labels)

    def _fitting(
        self, lower: PointRows, upper: PointRows, across: Sequence[int], count: int
    ) -> list[Grid]:
        """For each box, a grid on some axes that is divided where an outline leaves it or kinks.

        In the plane, and where a solid's walls follow an axis, means over walls and faces are then
        exact, so that no flux is lost.
        """
        each, corners = [], self.medium.corners
        for axis in across:
            others = [other for other in self._space if other != axis and (upper > lower)[0, other]]
            ends = np.array(list(itertools.product((-1.0, 1.0), repeat=len(others)))) * (
                1 - _THINNEST
            )
            rims, found = self._rays(lower, upper, axis, (ends, np.ones(len(ends))), others), []
            for low, high, rays in zip(lower, upper, rims, strict=True):
                is_within = ((low < corners) & (corners < high))[:, self._space].all(1)
                kinks = (corners[is_within, axis][:_MOST_KINKS] - low[axis]) / (high - low)[axis]
                edges = np.union1d(rays.found.start, [*kinks, 1.0])
                found.append(
                    _pieces(edges[np.diff(edges, prepend=-1) > _SHORTEST], count, len(self._space))
                )
            each.append(found)
        return (
            [_product(grids) for grids in zip(*each, strict=True)]
            if each
            else [gauss(1, 0)] * len(lower)
        )

    def _chords(self, part: CellPart, nodes: np.ndarray) -> np.ndarray:
        """The share of each ray along the first axis that lies in a part."""
        grid = nodes.reshape(-1, 1), nodes.ravel()
        (rays,) = self._rays(part.lower[None], part.upper[None], self._space[0], grid)
        segment, start, end, labels, _ = rays.found
        lengths = (end - start) * (labels[:, 0] == part.label)
        return np.bincount(segment, lengths, nodes.size).reshape(nodes.shape)

    def _remembered(self, job: Any, find: Callable[..., Any], *columns: np.ndarray) -> list[Any]:
        keys = [(job, row.tobytes()) for row in np.column_stack(columns)]
        if new := [i for i, key in enumerate(keys) if key not in self._known]:
            found = find(*(column[new] for column in columns))
            self._known |= dict(zip([keys[i] for i in new], found, strict=True))
        return [self._known[key] for key in keys]

    def _parts(self, lower: PointRows, upper: PointRows) -> Iterator[list[CellPart]]:
        size, space = len(self._space) - 1, self._space
        ticks = np.cos(np.linspace(0, np.pi, _SCOUTS[len(space)])) * (1 - _THINNEST / 2)
        nodes = np.array(list(itertools.product(ticks, repeat=size)))
        each = [self._rays(lower, upper, axis, (nodes, np.ones(len(nodes)))) for axis in space]
        for low, high, *rays in zip(lower, upper, *each, strict=True):
            labels = np.concatenate([cast.found.labels[:, 0] for cast in rays])
            if (labels == labels[0]).all():
                yield [CellPart(int(labels[0]), low, high, False)] if labels[0] != OUTSIDE else []
                continue
            ends = np.concatenate(
                [np.stack([cast.at(..., at) for at in cast.found[1:3]], 1) for cast in rays]
            )
            found = []
            for label in np.unique(labels[labels != OUTSIDE]).tolist():
                points, box = ends[labels == label][..., space], np.array([low, high])
                least, most = points.min((0, 1)), points.max((0, 1))
                shares = (most - least) / (high - low)[space]
                if shares.min() > _THINNEST and shares.max() > _SMALLEST:
                    margin = _MARGIN * (most - least)
                    box[:, space] = np.clip([least - margin, most + margin], *box[:, space])
                    found.append(CellPart(label, box[0], box[1], True))
            yield found

    def _rays(
        self,
        lower: PointRows,
        upper: PointRows,
        axis: int,
        grids: Grid | list[Grid],
        across: Sequence[int] | None = None,
        shifts: Sequence[Any] = (0.0,),
    ) -> Iterator[_Rays]:
        """For each box, the rays along an axis through a grid on the axes `across`."""
        across = (
            [other for other in self._space if other != axis] if across is None else list(across)
        )
        grids = grids if isinstance(grids, list) else [grids] * len(lower)
        counts = [len(weights) for _, weights in grids]
        starts, sizes = (array.repeat(counts, 0) for array in ((lower + upper) / 2, upper - lower))
        starts[:, across] += sizes[:, across] / 2 * np.concatenate([nodes for nodes, _ in grids])
        starts[:, axis] = lower[:, axis].repeat(counts)
        runs, firsts = sizes * (np.arange(lower.shape[1]) == axis), np.cumsum([0, *counts])
        found = self.medium.cast(starts, runs, shifts)
        edges = np.searchsorted(found.segment, firsts)
        for i, (_, weights) in enumerate(grids):
            check_deadline()
            stretches, rays = (
                Stretches(*(part[edges[i] : edges[i + 1]] for part in found)),
                slice(*firsts[i : i + 2]),
            )
            yield _Rays(
                starts[rays],
                runs[rays],
                weights,
                stretches._replace(segment=stretches.segment - firsts[i]),
            )


def _pieces(edges: np.ndarray, count: int, dimension: int) -> Grid:
    """Gauss's rule between edges in [0, 1]. In space, where rays are dear, pieces share theirs."""
    if dimension == 3 and len(edges) > _MOST_PIECES + 1:
        edges = edges[[0, -1]]
    lengths = np.diff(edges)
    counts = np.full(len(lengths), count) if dimension < 3 else np.ceil(count * lengths**0.5)
    rules = [gauss(max(int(number), 2), 1) for number in counts]
    nodes = [
        2 * a + b * (rule[0] + 1) - 1 for a, b, rule in zip(edges, lengths, rules, strict=False)
    ]
    return np.vstack(nodes), np.concatenate(
        [b * rule[1] for b, rule in zip(lengths, rules, strict=True)]
    )


def _product(grids: Sequence[Grid]) -> Grid:
    nodes = np.meshgrid(*(nodes_of[:, 0] for nodes_of, _ in grids), indexing="ij")
    weights = functools.reduce(np.multiply.outer, [weights_of for _, weights_of in grids])
    return np.stack(nodes, -1).reshape(-1, len(grids)), weights.ravel()


def _filling(label: int, each: Sequence[_Rays], count: int) -> Filling:
    """It is fitted along the rays that meet its walls most squarely, and checked along others."""
    hits, squareness = [], []
    for rays in each:
        segment, start, _, labels, normals = rays.found
        after, before = labels[:, 0], np.roll(labels[:, 0], 1)
        rows = np.flatnonzero((start > 0) & ((after == label) | (before == label)))
        is_entry, length = after[rows] == label, np.abs(rays.runs[0]).max()
        slants = (normals[rows] * rays.runs[0]).sum(1) / length
        weights = rays.weights[segment[rows]] * slants / length
        outward = np.where(is_entry[:, None], -normals[rows], normals[rows])
        beyond = np.where(is_entry, before[rows], after[rows])
        hits.append((beyond, rays.at(rows, start[rows]), weights, outward))
        squareness.append(weights.sum())
    beyond, points, weights, normals = map(np.concatenate, zip(*hits, strict=True))
    walls = [
        Wall(
            neighbour,
            Rule(points[beyond == neighbour], weights[beyond == neighbour]),
            normals[beyond == neighbour],
        )
        for neighbour in np.unique(beyond).tolist()
    ]
    order = np.argsort(squareness)
    fit, check = (
        rays.rule(np.flatnonzero(rays.found.labels[:, 0] == label), nodes)
        for rays, nodes in ((each[order[-1]], count), (each[order[0]], count - 1))
    )
    return Filling(fit if len(fit.points) else check, check if len(check.points) else fit, walls)


def _over_slits(label: int, rays: _Rays) -> float:
    """The share of the rays that leave a part and come back at once."""
    _, start, end, labels, _ = rays.found
    is_gap = (labels[:, 0] == OUTSIDE) & (start > 0) & (end < 1) & (end - start < _SLIT)
    is_gap &= (np.roll(labels[:, 0], 1) == label) & (np.roll(labels[:, 0], -1) == label)
    share = float(rays.weights[np.unique(rays.found.segment[is_gap])].sum())
    # Rays that graze a round hole, or pass the tip of a wedge, have a short gap too.
    return share if share > _SLIT_RAYS else 0.0


def _in_strips(chords: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in [-1, 1], and weights that add up to one, for a function with kinks and roots."""
    (nodes, weights), found = gauss(_STRIP_RAYS, 1), []
    middles, half = np.array([-0.5, 0.5]), 0.5
    # With its ends, the coarser rule sees a kink that lies beyond the last of Gauss's nodes.
    ends = np.cos(np.linspace(0, np.pi, _STRIP_RAYS + 1)) * (1 - 1e-9)
    end_weights = np.linalg.solve(legvander(ends, _STRIP_RAYS).T, np.eye(len(ends))[0])
    while len(middles):
        points = middles[:, None] + half * np.concatenate([nodes[:, 0], ends])
        misses = half * np.abs(chords(points) @ np.concatenate([weights, -end_weights]))
        is_done = (misses < _AREA_ERROR) | (len(middles) > _MOST_STRIPS)
        found += [(strip[: len(nodes)], half * weights) for strip in points[is_done]]
        half /= 2
        middles = (middles[~is_done, None] + [-half, half]).ravel()
    places, shares = map(np.concatenate, zip(*found, strict=True))
    return places[:, None], shares
