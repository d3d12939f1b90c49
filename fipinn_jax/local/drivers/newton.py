"""Fitting the weights of one mesh, by damped steps of Gauss and Newton."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fipinn_jax.local.algebra.least_squares import LeastSquares, TooLarge
from fipinn_jax.local.assembly.conditions import conditions
from fipinn_jax.local.assembly.interior import Interior
from fipinn_jax.local.assembly.jumps import jump_terms
from fipinn_jax.local.assembly.system import AnyRows, LeafSystem
from fipinn_jax.local.mesh.field import LeafWeights, LocalField
from fipinn_jax.problem.terms.field import values_at
from fipinn_jax.threads import parallel_map

SHARE_POWER = 0.35
"""A misfit in a leaf counts by its share of the volume to this power. One half would suit an error
that stays in the leaf, and zero one that spreads undiminished, as from a corner."""
_DAMPINGS = 1.0, 0.5, 0.2, 0.05
_THREADED = 110
"""The weights of a leaf from which on a second thread pays."""
_REFINEMENTS = 4
_SWITCHES, _CHATTER, _FALL = 40, 3e-3, 0.5
"""With an obstacle: the most steps; and the size below which they end, unless they fall so fast."""
_BRISK = 0.3
"""Factors are kept while each step is at most this share of the one before."""
_SMALL_SOURCE, _UNABSORBED = 1e-5, 1e-3
"""A source that is small enough to act linearly; and the share of it below which it is absorbed."""
_ROUNDING = 1e-9
"""Steps that stop shrinking below this size are noise."""


class Linearised:
    """All the rows of a system near some weights, factorised."""

    def __init__(self, system: LeafSystem, weights: LeafWeights) -> None:
        self.system, mesh = system, system.mesh
        self._each = functools.partial(parallel_map, is_small=weights[0].size < _THREADED)
        self._interiors = self._each(
            lambda patches: Interior(system, patches, weights), mesh.volumes
        )
        self.units, inertia = np.empty((2, *weights.shape[:2]))
        parts = [
            (one.leaves[group[0]], group[2])
            for one in self._interiors
            for group in one.eliminations
        ]
        size = max(elimination.free.shape[1] for _, elimination in parts)
        self._free = np.zeros((len(mesh), len(parts[0][1].free), max(size, 1)))
        for leaves, elimination in parts:
            self._free[leaves, :, : elimination.free.shape[1]] = elimination.free
        for one in self._interiors:
            self.units[one.leaves], inertia[one.leaves] = one.units, one.inertia
        self.blocks = [
            *jump_terms(system, self.units, inertia),
            *conditions(system, weights, self.units),
        ]
        self._rows: list[AnyRows] = [interior.rows for interior in self._interiors]
        self._rows += [block.rows for block in self.blocks]
        held = self._free.nbytes + sum(rows.nbytes for rows in self._rows)
        held += sum(elimination.nbytes for _, elimination in parts)
        held += sum(patches.tests.nbytes for patches in mesh.volumes if not patches.is_shared)
        if held > system.memory:
            raise TooLarge
        reduced = self._each(lambda rows: rows.after(self._free), self._rows)
        self.solver = LeastSquares(reduced, len(mesh), system.memory - held)
        self.bytes = held + self.solver.bytes

    def step(self, weights: LeafWeights, sources: np.ndarray | float = 0.0) -> LeafWeights:
        """`sources` are added to the equations' residuals."""
        change, residuals = np.empty(self._free.shape[:2]), []
        inner = self._each(lambda interior: interior.residuals(weights, sources), self._interiors)
        for interior, (part, rest) in zip(self._interiors, inner, strict=True):
            change[interior.leaves] = part
            residuals.append(rest)
        residuals += self._each(lambda block: block.residuals(weights), self.blocks)
        left = self._each(
            lambda pair: pair[0] + pair[1].times(change), zip(residuals, self._rows, strict=True)
        )
        if not all(np.isfinite(residual).all() for residual in left):
            return np.full_like(weights, np.nan)
        # In a cut leaf the free directions may have a large change to cancel.
        is_rough = not self.system.mesh.is_cut.any()
        return self.as_weights(self.solver.solve(left, is_rough=is_rough), change)

    def imbalances(self, weights: LeafWeights) -> np.ndarray:
        """By equation: the even source that best explains the misfit which no step removes."""

        def misfits(sources: np.ndarray | float) -> np.ndarray:
            moved = weights + self.step(weights, sources)
            rows = [interior.residuals(moved, sources)[1] for interior in self._interiors]
            rows += [block.residuals(moved) for block in self.blocks]
            return np.concatenate([part.ravel() for part in rows])

        plain, found = misfits(0.0), np.zeros(self.system.laws.equations.count)
        for equation, unit in enumerate(np.eye(len(found))[..., None]):
            factor = max(interior.largest_factor(equation) for interior in self._interiors)
            size = _SMALL_SOURCE / factor if factor else 0.0
            response = misfits(size * unit) - plain
            if np.linalg.norm(response) > _UNABSORBED * _SMALL_SOURCE:
                found[equation] = -size * (plain @ response) / (response @ response)
        return found

    def as_weights(self, mix: np.ndarray, change: np.ndarray | float = 0.0) -> LeafWeights:
        """A mix of each leaf's free directions."""
        found = np.zeros((len(mix), self.units.shape[1] * self.system.mesh.features.size))
        found[:, self.system.columns] = change + (self._free @ mix[..., None])[..., 0]
        return found.reshape(*self.units.shape, -1) * self.units[..., None]

    def size(self, change: LeafWeights) -> float:
        mesh, total = self.system.mesh, 0.0
        scaled = change * (self.system.shares[:, None] ** SHARE_POWER / self.units)[..., None]
        for patches in mesh.volumes:
            if patches.is_shared:
                total += (scaled[patches.leaves[:, 0]] ** 2).sum()
            else:
                total += (patches.values(scaled) ** 2 * patches.weights[:, None]).sum()
        return float(np.sqrt(total))


class Fitted(NamedTuple):
    weights: LeafWeights
    linearised: Linearised
    left: float
    """The size of the step that would come next, or a bound of it."""
    factorisations: int


def fitted(
    system: LeafSystem,
    weights: LeafWeights,
    goal: float,
    most: int = 12,
    is_overdue: Callable[[], bool] = lambda: False,
) -> Fitted | None:
    """Until a step is below the goal, with `most` factorisations. None if the steps do not settle.

    A step is taken if the next, by the same factors, is shorter (Deuflhard's natural test).
    """
    if system.laws.equations.alternatives:
        return _switching(system, weights, goal, is_overdue)
    for count in range(1, most + 1):
        near = None  # two sets of factors need not fit in memory
        try:
            near = Linearised(system, weights)
        except (FloatingPointError, np.linalg.LinAlgError):
            return None
        step = near.step(weights)
        dampings: tuple[float, ...] = _DAMPINGS
        size = near.size(step)
        if system.laws.is_linear and np.isfinite(size):
            return _refined(near, weights + step, size, goal)
        while size >= goal:
            found = _damped(near, weights, step, size, dampings)
            if found is None:
                break
            weights, step, rate = found
            size *= rate
            if rate * size < goal and rate < _BRISK:
                return Fitted(weights + step, near, rate * size, count)
            dampings = _DAMPINGS[:1]
            if rate > _BRISK:
                break
        if size < max(goal, _ROUNDING):
            return Fitted(weights + step, near, size, count)

        if dampings is _DAMPINGS or is_overdue():
            return None
    return None


def _switching(
    system: LeafSystem, weights: LeafWeights, goal: float, is_overdue: Callable[[], bool]
) -> Fitted | None:
    """With an obstacle each step changes where contact holds, so old factors say nothing of it.

    Points at the rim of the contact go on switching, by about as much as their leaves are wrong.
    """
    sizes, damping = [np.inf], 1.0
    while len(sizes) <= _SWITCHES and not is_overdue():
        near = None
        try:
            near = Linearised(system, weights)
        except (FloatingPointError, np.linalg.LinAlgError):
            return None
        step = near.step(weights)
        if not np.isfinite(size := near.size(step)):
            return None
        if size < max(goal, _ROUNDING):
            return Fitted(weights + step, near, size, 1)
        if size < _CHATTER and size > _FALL * min(sizes[:-1], default=np.inf):
            return Fitted(weights + step / 2, near, size, 1)
        damping = max(damping / 2, 0.25) if size > sizes[-1] else min(2 * damping, 1.0)
        weights, sizes = weights + damping * step, [*sizes, size]
    return None


def _refined(near: Linearised, weights: LeafWeights, size: float, goal: float) -> Fitted:
    """A linear system's further steps only mend rounding."""
    for _ in range(_REFINEMENTS):
        step = near.step(weights)
        weights, before, size = weights + step, size, near.size(step)
        if size < goal or size > _BRISK * before or size**2 < goal * before:
            break
    return Fitted(weights, near, size, 1)


def _damped(
    near: Linearised,
    weights: LeafWeights,
    step: LeafWeights,
    size: float,
    dampings: tuple[float, ...],
) -> tuple[LeafWeights, LeafWeights, float] | None:
    """The weights after as much of a step as helps, the next step, and its size over this one's."""
    for damping in dampings:
        moved = weights + damping * step
        following = near.step(moved)
        if (rate := near.size(following) / size) < 1 - damping / 4:
            return moved, following, rate
    return None


def level_weights(system: LeafSystem, levels: np.ndarray, tilts: np.ndarray) -> LeafWeights:
    """Of unknowns that have their levels in the middle, and rise by their tilts along each axis."""
    mesh, size = system.mesh, system.mesh.features.dimension
    unit = (np.array(mesh.leaves[2:]) - mesh.tree.lower[0]) / (
        mesh.tree.upper[0] - mesh.tree.lower[0]
    )
    found = np.zeros((len(mesh), len(levels), mesh.features.size))
    found[..., 0] = levels + tilts * (unit.mean(0) - 0.5).sum(1, keepdims=True)
    rises = (unit[1] - unit[0]) @ mesh.features.powers[1 : size + 1].T / (2 * 3**0.5)
    found[..., 1 : size + 1] = tilts[:, None] * rises[:, None]
    return found


def carried_over(system: LeafSystem, field: LocalField) -> LeafWeights:
    """A field's weights on another mesh. A whole leaf that is in both keeps its own."""
    mesh, leaves = system.mesh, system.field(np.empty(0)).leaves
    found = np.zeros((len(mesh), field.weights.shape[1], mesh.features.size))
    owners = field.owners((leaves.lower + leaves.upper) / 2)
    is_same = (field.leaves.lower[owners] == leaves.lower) & (
        field.leaves.upper[owners] == leaves.upper
    )
    is_same = is_same.all(1) & (field.leaves.label[owners] == leaves.label) & ~mesh.is_cut
    if field.degree > mesh.degree:
        is_same[:] = False
    else:
        found[is_same, :, : field.features.size] = field.weights[owners[is_same]]
    for patches in mesh.volumes:
        if len(rows := np.flatnonzero(~is_same[patches.leaves[:, 0]])):
            points = system.placed(patches.points[rows])
            given = values_at(field, points.reshape(-1, points.shape[2]))
            given = np.nan_to_num(given).reshape(*points.shape[:2], -1)
            found[patches.leaves[rows, 0]] = patches.fitted(given, rows).swapaxes(1, 2)
    return found * system.laws.has_feature(mesh.features)
