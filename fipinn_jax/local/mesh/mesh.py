"""The leaves of a tree, and points in them, between them and on their outlines."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from fipinn_jax.deadline import check_deadline
from fipinn_jax.geometry.rules import gauss
from fipinn_jax.local.mesh.cuts import Cutter, Filling, Rule
from fipinn_jax.local.mesh.features import features_of, moments
from fipinn_jax.local.mesh.field import LeafWeights, Leaves, LocalField
from fipinn_jax.local.mesh.medium import OUTSIDE
from fipinn_jax.local.mesh.tree import Tree
from fipinn_jax.problem.terms.field import Partial

NOBODY = -1
_SPARE_POINTS = 2
_MEAN_WEIGHT = 10.0
"""A misfit's mean acts as a source, and is felt far away. The rest of it fades within the leaf."""
_BATCH = 2**19
"""Points times features in one batch: few enough for the processor's cache."""
_LOST = 0.2
"""A leaf that has no rows on this share of a face is not held there at all."""
_GRAZING = 1e-5
"""A piece of a face below this share of its leaves is where an outline only touches the face."""


@dataclasses.dataclass(frozen=True, eq=False)
class Patches:
    """A batch of point sets of one size. Leading axes of length one are shared by all of them."""

    leaves: Int[np.ndarray, "patches sides"]
    """With two sides, the normals point from the first to the second, which may be `NOBODY`."""
    points: Float[np.ndarray, "patches n d"]
    normals: Float[np.ndarray, "patches n d"]
    unit: Float[np.ndarray, "#patches sides n d"]
    weights: Float[np.ndarray, "#patches n"]
    tests: Float[np.ndarray, "#patches rows n"]
    """Turn a residual at the points into rows."""
    degree: int
    axis: int | None = None
    """The one that they lie across, if they are faces."""
    is_whole: bool = False
    """Whether they are whole boxes or whole faces, with Gauss's points."""
    kept: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @property
    def is_shared(self) -> bool:
        """Whether all have the same points in their leaves' coordinates, as whole boxes do."""
        return self.is_whole and self.axis is None and len(self.unit) == 1

    @property
    def is_pointwise(self) -> bool:
        """Where no moments are known, the one test is the mean, and each point is a row too."""
        return self.tests.shape[1] == 1 < self.tests.shape[2]

    @property
    def located(self) -> tuple[np.ndarray, np.ndarray]:
        return self.points, self.normals

    def features(
        self, partials: Iterable[Partial], side: int = 0, *, keep: bool = False
    ) -> dict[Partial, np.ndarray]:
        partials, size = tuple(partials), self.unit.shape[-1]
        if (found := self.kept.get((side, partials))) is None:
            found = features_of(self.degree, size).at(self.unit[:, side], partials)
            if keep or self.is_shared:
                self.kept[side, partials] = found
        return found

    def values(self, weights: LeafWeights) -> Float[np.ndarray, "patches unknowns n"]:
        return np.asarray(weights[self.leaves[:, 0]] @ self.features([()])[()].swapaxes(1, 2))

    def tested(self, values: Float[np.ndarray, "patches ... n"]) -> np.ndarray:
        return self.as_rows(values.swapaxes(1, 2)[:, None])[:, 0].swapaxes(1, 2)

    def as_rows(self, matrix: Float[np.ndarray, "patches reads n k"]) -> np.ndarray:
        found = self.tests[:, None] @ matrix
        if not self.is_pointwise:
            return np.asarray(found)
        return np.concatenate([found, np.sqrt(self.weights)[:, None, :, None] * matrix], 2)

    def fitted(self, values: Float[np.ndarray, "patches n k"], rows: Any = slice(None)) -> Any:
        """The weights of volumes that come nearest to values at their points, and stay small."""
        if self.is_shared:
            if "inverse" not in self.kept:
                triangle = self.tests @ self.features([()])[()]
                self.kept["inverse"] = np.linalg.solve(triangle, self.tests)
            return self.kept["inverse"] @ values
        features = self.features([()])[()][rows]
        weighted = (features * self.weights[rows, :, None]).swapaxes(1, 2)
        squares = weighted @ features + 1e-13 * np.eye(features.shape[2])
        return np.linalg.solve(squares, weighted @ values)

    def taken(self, rows: np.ndarray, flips: np.ndarray | None = None) -> "Patches":
        """Some of them, of which some have their two sides exchanged."""
        arrays: dict[str, Any] = {
            name: array[rows] if len(array) == len(self.leaves) else array
            for name, array in vars(self).items()
            if isinstance(array, np.ndarray)
        }
        if flips is not None:
            flips = flips[rows, None]
            arrays["normals"] = np.where(flips[..., None], -arrays["normals"], arrays["normals"])
            arrays["leaves"] = np.where(flips, arrays["leaves"][:, ::-1], arrays["leaves"])
            arrays["unit"] = np.where(
                flips[..., None, None], arrays["unit"][:, ::-1], arrays["unit"]
            )
        return Patches(**arrays, degree=self.degree, axis=self.axis, is_whole=self.is_whole)


class _Piece(NamedTuple):
    """One patch of its own size, before it joins a batch."""

    leaves: Sequence[int]
    rule: Rule
    normals: Any = 0.0


class Mesh:
    def __init__(self, cutter: Cutter, tree: Tree, degree: int) -> None:
        self.cutter, self.tree, self.degree = cutter, tree, degree
        self.features, cells = features_of(degree, tree.lower.shape[1]), tree.cells
        parts = cutter.parts(tree.lower[cells], tree.upper[cells])
        rows = [
            (cell, *part) for cell, of_cell in zip(cells, parts, strict=True) for part in of_cell
        ]
        *columns, self.is_cut = map(np.array, zip(*rows, strict=True))
        self.leaves = Leaves(*columns)
        self._count = degree + _SPARE_POINTS
        """Points along each axis."""
        self.kept: dict[Any, Any] = {}
        self.lost = 0.0
        """Once there are `surfaces`: their area that borders on parts too thin to be leaves."""

    def __len__(self) -> int:
        return len(self.is_cut)

    @property
    def points_in_a_leaf(self) -> int:
        return int(self._count**self.features.dimension)

    def forget(self) -> None:
        """Drop all that only a solve needs."""
        for name in ("surfaces", "checks"):
            vars(self).pop(name, None)
        self.kept.clear()

    def field(self, weights: LeafWeights, parameters: np.ndarray) -> LocalField:
        shape = self.degree, self._depth, self.tree, self.leaves
        return LocalField(self.cutter, *shape, weights, parameters)

    @functools.cached_property
    def _fillings(self) -> dict[int, Filling]:
        cut = np.flatnonzero(self.is_cut)
        found = self._filled(*(column[cut] for column in self.leaves[1:]))
        return dict(zip(cut.tolist(), found, strict=True))

    @functools.cached_property
    def _depth(self) -> int:
        return self.tree.depth

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """Of each leaf in the volume of the tree."""
        whole = self.tree.upper[0] - self.tree.lower[0]
        found = ((self.leaves.upper - self.leaves.lower) / whole).prod(1)
        found[list(self._fillings)] *= [
            filling.fit.weights.sum() for filling in self._fillings.values()
        ]
        return np.asarray(found)

    @functools.cached_property
    def slants(self) -> Bool[np.ndarray, "leaves d"]:
        """The axes along which a leaf's walls change. A bore's do not along its own."""
        found = np.zeros(self.leaves.lower.shape, bool)
        for leaf, filling in self._fillings.items():
            normals = np.vstack(
                [np.zeros(found.shape[1]), *(wall.normals for wall in filling.walls)]
            )
            found[leaf] = (np.abs(normals) > 1e-9).any(0)
        return found

    @functools.cached_property
    def volumes(self) -> list[Patches]:
        """Where the equations are fitted. Their tests are the moments of the features."""
        pieces = [self._within(leaf, filling.fit) for leaf, filling in self._fillings.items()]
        before = self.cutter.moments.get(self.degree, {})
        self.cutter.moments = {self.degree: {}}
        cut = [self._with_moments(patches, before) for patches in self._batched(pieces, _untested)]
        return [*self._plain(self._count), *cut]

    @functools.cached_property
    def checks(self) -> list[Patches]:
        """Other points of the same leaves. They reach the ends of time, to miss no event."""
        pieces = [self._within(leaf, filling.check) for leaf, filling in self._fillings.items()]
        return [
            *self._plain(self._count + 1, to_the_ends=True),
            *self._batched(pieces, _untested),
        ]

    @functools.cached_property
    def surfaces(self) -> list[Patches]:
        """All faces and outlines, each once. The first side is always a leaf."""
        found = [
            patches for axis in range(self.features.dimension) for patches in self._faces(axis)
        ]
        return [*found, *self._batched(list(self._walls()), _pointwise)]

    def section(self, pins: Mapping[int, float]) -> list[Patches]:
        """Where some coordinates take given values. Each point has one leaf."""
        axes, values, medium = list(pins), np.array([*pins.values()]), self.cutter.medium
        lower, upper = self.leaves.lower.copy(), self.leaves.upper.copy()
        is_near = ((lower[:, axes] <= values) & (values <= upper[:, axes])).all(1)
        lower[:, axes] = upper[:, axes] = values
        if len(axes) == 1 and axes[0] not in medium.space:
            whole = np.flatnonzero(is_near & ~self.is_cut)
            plain = self._flat(
                whole[:, None], lower[whole], upper[whole], axes[0], has_normal=False
            )
            pieces = [
                _Piece([leaf], self._spread(filling.fit, lower[leaf], upper[leaf]))
                for leaf, filling in self._fillings.items()
                if is_near[leaf]
            ]
            return [*plain, *self._batched(pieces, self._face_moments, axes[0])]
        field, pieces = self.field(np.empty(0), np.empty(0)), []
        for leaf in np.flatnonzero(is_near).tolist():
            points, weights = self._gauss(lower[leaf], upper[leaf], range(len(lower[leaf])))
            keep = medium.domain.holds(points) & (field.owners(points) == leaf)
            pieces += [_Piece([leaf], Rule(points[keep], weights[keep]))] if keep.any() else []
        return list(self._batched(pieces, _pointwise))

    def _filled(self, labels: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[Filling]:
        return self.cutter.fillings(lower, upper, labels, self._count)

    def _plain(self, count: int, *, to_the_ends: bool = False) -> Iterator[Patches]:
        unit, weights = gauss(count, self.features.dimension)
        time = self.cutter.medium.domain.time_axis if to_the_ends else None
        tests, kept = _plain_moments(self.degree, self.features.dimension, count)
        if time is not None:
            unit, kept = unit.copy(), kept.setdefault(time, {})
            unit[:, time] *= (1 - 1e-6) / unit.max()
        whole = np.flatnonzero(~self.is_cut)
        sizes = np.round(np.log2(self.leaves.upper - self.leaves.lower)[whole], 6)
        # Leaves of one size come together, as they may have the same rows.
        for chunk in self._chunks(whole[np.lexsort(sizes.T)], self.features.size // 2):
            lower, upper = self.leaves.lower[chunk, None], self.leaves.upper[chunk, None]
            points = (lower + upper) / 2 + (upper - lower) / 2 * unit
            shared = unit[None, None], weights[None], tests[None]
            normals = np.broadcast_to(0.0, points.shape)
            yield Patches(chunk[:, None], points, normals, *shared, self.degree, None, True, kept)

    def _faces(self, axis: int) -> Iterator[Patches]:
        tree, domain = self.tree, self.cutter.medium.domain
        cells = tree.neighbours(axis, wraps=axis in domain.periodic)
        if axis not in domain.space_axes:  # a condition there takes a `section`
            cells = cells[(cells >= 0).all(1)]
        present = np.where(cells < 0, cells[:, ::-1], cells)
        lower, upper = tree.lower[present].max(1), tree.upper[present].min(1)
        places = np.where(cells[:, 0] < 0, tree.lower[0, axis], tree.upper[cells[:, 0], axis])
        lower[:, axis] = upper[:, axis] = places
        owners, is_cut = np.full(len(tree.axis) + 1, NOBODY), np.zeros(len(tree.axis) + 1, bool)
        owners[self.leaves.cell], is_cut[self.leaves.cell] = np.arange(len(self)), self.is_cut
        leaves, is_cut = owners[cells], is_cut[cells].any(1)
        faces = ~is_cut & (leaves >= 0).any(1)
        found = [*self._flat(leaves[faces], lower[faces], upper[faces], axis, has_normal=True)]
        if is_cut.any():
            pieces = self._cut_faces(cells[is_cut], lower[is_cut], upper[is_cut], axis)
            found += self._batched(list(pieces), self._face_moments, axis)
        for faces in found:
            yield faces.taken(np.arange(len(faces.leaves)), faces.leaves[:, 0] == NOBODY)

    def _cut_faces(
        self, cells: np.ndarray, lower: np.ndarray, upper: np.ndarray, axis: int
    ) -> Iterator[_Piece]:
        space, sizes = self.cutter.medium.space, self.leaves.upper - self.leaves.lower
        along = [other for other in space if other != axis]
        if axis in space:
            wraps = (cells[:, 1] >= 0) & (lower[:, axis] == self.tree.upper[0, axis])
            rules = self.cutter.face_parts(lower, upper, axis, wraps, self._count)
        else:
            rules = [self._shared_parts(*box) for box in zip(lower, upper, strict=True)]
        for pair, low, high, by_labels in zip(cells, lower, upper, rules, strict=True):
            for labels, rule in by_labels.items():
                leaves = self.leaves.of(pair, np.array(labels))
                is_lost = (leaves == NOBODY) & (np.array(labels) != OUTSIDE)
                if (leaves == NOBODY).all():
                    continue
                area = rule.weights.sum() * (high - low)[along].prod()
                share = area / sizes[leaves[leaves >= 0]][:, along].prod(1).min()
                if is_lost.any() and share > _LOST:
                    self.lost += area / (self.tree.upper[0] - self.tree.lower[0])[along].prod()
                elif not is_lost.any() and share > _GRAZING:
                    normal = np.eye(len(low))[axis]
                    yield _Piece(leaves.tolist(), self._spread(rule, low, high), normal)

    def _shared_parts(self, lower: np.ndarray, upper: np.ndarray) -> dict[tuple[int, int], Rule]:
        """On a face across time or a range, which is a volume in space."""
        (parts,), found = self.cutter.parts(lower[None], upper[None]), {}
        for label, low, high, _ in parts:
            (filling,) = self._filled(np.array([label]), low[None], high[None])
            found[label, label] = filling.fit
        return found

    def _walls(self) -> Iterator[_Piece]:
        """Of two leaves that share a wall, the smaller places its points."""
        cell, _, lower, upper = self.leaves
        sizes = np.linalg.norm((upper - lower)[:, self.cutter.medium.space], axis=1)
        for leaf, filling in self._fillings.items():
            for beyond, rule, normals in filling.walls:
                other = int(self.leaves.of(cell[leaf], np.array(beyond)))
                if beyond == OUTSIDE or (
                    other >= 0 and (sizes[leaf], leaf) < (sizes[other], other)
                ):
                    spread = self._spread(rule, lower[leaf], upper[leaf])
                    repeats = len(spread.points) // len(rule.points)
                    yield _Piece([leaf, other], spread, normals.repeat(repeats, 0))

    def _flat(
        self, leaves: np.ndarray, lower: np.ndarray, upper: np.ndarray, axis: int, has_normal: bool
    ) -> Iterator[Patches]:
        size = self.features.dimension
        nodes, weights, tests = face_rule(self.degree, size)
        for chunk in self._chunks(np.arange(len(leaves)), len(nodes) // 2 + 1):
            low, high = lower[chunk, None], upper[chunk, None]
            points = (low + high) / 2 + (high - low) / 2 * np.insert(nodes, axis, 0.0, 1)
            normals = np.broadcast_to(np.eye(size)[axis] if has_normal else 0.0, points.shape)
            unit = self._unit(leaves[chunk], points, axis)
            yield Patches(
                leaves[chunk],
                points,
                normals,
                unit,
                weights[None],
                tests[None],
                self.degree,
                axis,
                True,
            )

    def _batched(
        self, pieces: Sequence[_Piece], tests: Callable[..., np.ndarray], axis: int | None = None
    ) -> Iterator[Patches]:
        """Those of about one size are filled up with points of no weight."""
        sizes = np.array([len(piece.rule.points) for piece in pieces], int)
        classes = np.where(sizes > 0, np.ceil(np.log(np.maximum(sizes, 1)) / np.log(1.5)), -1)
        for size_class in np.unique(classes[classes >= 0]):
            members = np.flatnonzero(classes == size_class)
            size = sizes[members].max()
            for chunk in self._chunks(members, size):
                filled = [_filled_up(pieces[i], size) for i in chunk]
                leaves, points, normals, weights = map(np.array, zip(*filled, strict=True))
                unit = self._unit(leaves, points, axis)
                moments_of = tests(unit[:, 0], weights, axis)
                yield Patches(leaves, points, normals, unit, weights, moments_of, self.degree, axis)

    def _unit(self, leaves: np.ndarray, points: np.ndarray, axis: int | None) -> np.ndarray:
        owners = np.where(leaves == NOBODY, leaves.max(1, keepdims=True), leaves)
        unit = self.leaves.unit(owners[..., None], points[:, None])
        if axis in self.cutter.medium.domain.periodic and leaves.shape[1] == 2:
            wraps = points[:, 0, axis] == self.tree.upper[0, axis]
            unit[wraps, 1, :, axis] = -1.0
        return np.asarray(unit)

    def _with_moments(self, patches: Patches, before: dict[bytes, np.ndarray]) -> Patches:
        """Of cut leaves. One that the mesh `before` had too keeps its factorisation."""
        keys = [leaf.tobytes() for leaf in np.column_stack(self.leaves[1:])[patches.leaves[:, 0]]]
        tests = np.zeros((len(keys), self.features.size, patches.weights.shape[1]))
        if new := [i for i, key in enumerate(keys) if key not in before]:
            tests[new] = moments(self.features.at(patches.unit[new, 0])[()], patches.weights[new])
        for key, leaf_tests, count in zip(keys, tests, (patches.weights > 0).sum(1), strict=True):
            leaf_tests[:, :count] = before.pop(key, leaf_tests[:, :count])
            self.cutter.moments[self.degree][key] = leaf_tests[:, :count]
        return dataclasses.replace(patches, tests=tests)

    def _face_moments(self, unit: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
        along = np.delete(unit, axis, 2)
        least, most = along.min(1, keepdims=True), along.max(1, keepdims=True)
        along = (2 * along - least - most) / np.maximum(most - least, 1e-300)
        values = features_of(self.degree, along.shape[2]).at(along)[()]
        return np.asarray(moments(values, weights) * _emphasis(self.degree, along.shape[2]))

    def _within(self, leaf: int, rule: Rule) -> _Piece:
        return _Piece([leaf], self._spread(rule, self.leaves.lower[leaf], self.leaves.upper[leaf]))

    def _spread(self, rule: Rule, lower: np.ndarray, upper: np.ndarray) -> Rule:
        """A rule in space, times Gauss's along the other axes of a box."""
        others = [axis for axis in range(len(lower)) if axis not in self.cutter.medium.space]
        if not others:
            return rule
        nodes, weights = self._gauss(lower, upper, others)
        points = rule.points.repeat(len(nodes), 0)
        points[:, others] = np.tile(nodes[:, others], (len(rule.points), 1))
        return Rule(points, np.outer(rule.weights, weights).ravel())

    def _gauss(self, lower: np.ndarray, upper: np.ndarray, axes: Iterable[int]) -> Rule:
        axes = [axis for axis in axes if upper[axis] > lower[axis]]
        nodes, weights = gauss(self._count, len(axes))
        points = np.tile((lower + upper) / 2, (len(nodes), 1))
        points[:, axes] += (upper - lower)[axes] / 2 * nodes
        return Rule(points, weights)

    def _chunks(self, items: np.ndarray, points: int) -> Iterator[np.ndarray]:
        most = max(_BATCH // (points * self.features.size), 1)
        for chunk in np.array_split(items, -(-len(items) // most)) if len(items) else []:
            check_deadline()
            yield chunk


@functools.cache
def face_rule(degree: int, dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, weights and tests of a whole face of a box of that dimension."""
    count, size = degree + _SPARE_POINTS, dimension - 1
    return *gauss(count, size), _plain_moments(degree, size, count)[0] * _emphasis(degree, size)


def _emphasis(degree: int, dimension: int) -> np.ndarray:
    """Of the moments on a face. The lower one is, the farther its misfit is felt."""
    degrees = features_of(degree, dimension).degrees[:, None]
    return np.asarray(np.where(degrees, 1, _MEAN_WEIGHT**0.5) * (degree + 1) / (1 + degrees))


@functools.cache
def _plain_moments(degree: int, dimension: int, count: int) -> tuple[np.ndarray, dict[Any, Any]]:
    """Those of a whole box, and a place for what all such boxes have in common."""
    unit, weights = gauss(count, dimension)
    return moments(features_of(degree, dimension).at(unit)[()], weights), {}


def _untested(*_: Any) -> np.ndarray:
    return np.empty((1, 0, 0))


def _pointwise(_: np.ndarray, weights: np.ndarray, __: None) -> np.ndarray:
    return np.asarray(_MEAN_WEIGHT * weights[:, None])


def _filled_up(piece: _Piece, size: int) -> tuple[Any, ...]:
    points, weights = piece.rule
    rows = np.minimum(np.arange(size), len(points) - 1)
    weights = np.pad(weights / weights.sum(), (0, size - len(points)))
    return piece.leaves, points[rows], np.broadcast_to(piece.normals, points.shape)[rows], weights
