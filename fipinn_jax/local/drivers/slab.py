"""One slab of time: a tree in space whose leaves all span it. It is shortened and split to fit."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fipinn_jax.language.symbolic.moving import ONSET
from fipinn_jax.local.assembly.system import LeafSystem
from fipinn_jax.local.drivers.context import LocalContext
from fipinn_jax.local.drivers.indicators import Failures, failures
from fipinn_jax.local.drivers.newton import Fitted, carried_over, fitted, level_weights
from fipinn_jax.local.drivers.slab_sizes import SlabSizes
from fipinn_jax.local.drivers.totals import Totals, totals
from fipinn_jax.local.mesh.field import LeafWeights, LocalField
from fipinn_jax.local.mesh.mesh import Mesh
from fipinn_jax.local.mesh.tree import Tree
from fipinn_jax.local.settings import FINER
from fipinn_jax.solver.seam import Clock

_TIME_POWER = 0.4
"""With space, a slab's misfit counts by its share of the time to this power, as a leaf's does."""
_NEAR_WORST = 0.1
_RETRY, _LONGEST_GROWTH = 0.3, 6.0
_SHORTEST = 1e-12
"""Of the time at which it starts: a shorter slab would be lost to rounding."""
_FACTORISATIONS = 4
"""A slab that needs more is too long."""
_AIM, _BOLD = 0.6, 1.8
"""A slab is planned for this share of the threshold, and as if its degree were that many times
lower: much of a misfit does not depend on the length, and a slab that fails costs little."""
_FAR_OFF = 30
"""Times the threshold: a rough slab that misses it by more is shortened in long strides."""
_SLACK_FALL = 1.2
"""By which the slack falls with each slab."""
_SEED, _SEED_LEVELS, _YOUTH = ONSET / 10, 11, 100
"""The share of the time in the first slab of a phase that starts from nothing; how often its
leaves are cut; and for how many such slabs its errors are not followed."""
_YOUNG_GOAL = 5e-4
"""Rounding in those narrow leaves keeps Newton's steps from getting much shorter."""
_SHORTER = 0.9
"""A slab that has stepped over something keeps at most this share of its length."""
_ATTEMPTS = 400
_RESIZED = 30
"""A slab is solved again if an unknown turns out that many times larger or smaller than assumed."""


class Slab(NamedTuple):
    field: LocalField
    better: LocalField | None
    """The finer solution, which has come through all slabs by itself. None once it is lost."""
    totals: Totals
    misfit: float

    def stored(self) -> dict[str, Any]:
        better = self.better and self.better.stored()
        return {**self._asdict(), "field": self.field.stored(), "better": better}

    @classmethod
    def restored(cls, context: LocalContext, content: Mapping[str, Any]) -> "Slab":
        field, better = (
            content[name] and LocalField.restored(context.cutter, content[name])
            for name in ("field", "better")
        )
        return cls(field, better, Totals(*content["totals"]), content["misfit"])


class Plan(NamedTuple):
    """What the next slab is first tried with."""

    start: float
    length: float
    tree: Tree
    degree: int
    slack: float = 1.0
    """A factor on the threshold, after a slab that rounding kept from meeting it."""


class Stepper:
    def __init__(self, context: LocalContext) -> None:
        assert context.line is not None
        self.context, self.line = context, context.line
        self._duration = abs(self.line.end - self.line.start)
        self._direction = 1 if self.line.end > self.line.start else -1
        self._meshes: dict[int, Mesh] = {}

    def advance(
        self, plan: Plan, last: Slab | None, sizing: SlabSizes, parameters: np.ndarray, clock: Clock
    ) -> tuple[Slab, Plan] | Plan:
        """The slab after the `last`, and a plan for the next; or the plan that could not be met."""
        context, (start, length, tree, degree, slack) = self.context, plan
        threshold, shortest = (
            slack * sizing.threshold,
            _SHORTEST * (abs(start) + 1e-12 * self._duration),
        )
        is_young = self._is_young(start)
        most = _FACTORISATIONS * (4 if is_young else 1)
        if last is None and self.line.unstarted:
            # A phase grows from nothing. Its errors fade as the square of time, but the layer
            # ahead of it must be seen from the first, as its slope drives the front.
            length = _SEED * self._duration
            shortest, tree = 2 * length, self._graded(tree)
        guess, sizes, failed, was_late = None, None, 0, False
        for _ in range(_ATTEMPTS):
            end = self._end(start, length)
            length = abs(end - start)
            if length < shortest / 10 or clock.cut_short():
                break
            if (grown := context.splitter.around_spots(tree, self._spots(start, end))) is not tree:
                tree, sizes = grown, None
            system = self.system(tree, degree, (start, end), last and last.field, parameters)
            weights = self._guess(system, guess)
            sizes = sizing.of(system, weights, guess is not None) if sizes is None else sizes
            system = dataclasses.replace(system, sizes=sizes)
            weight = (length / self._duration) ** _TIME_POWER if context.cutter.medium.space else 1
            goal = _YOUNG_GOAL if is_young else min(0.02 * threshold / weight, 1e-4)
            if (fit := fitted(system, weights, goal, most, clock.is_overdue)) is None:
                guess, sizes, length, failed = None, None, _RETRY * length, failed + 1
                continue
            guess, measured = system.field(fit.weights), sizing.of(system, fit.weights, True)
            if failed < _ATTEMPTS // 4 and np.abs(np.log(measured / sizes)).max() > np.log(
                _RESIZED
            ):
                sizes, failed = measured, failed + 10
                continue
            found = failures(fit)
            found = found._replace(sizes=weight * found.sizes, noise=weight * found.noise)
            shares = np.sqrt(found.tails / (found.tails.sum(1, keepdims=True) + 1e-300))
            is_late, worst = found.tails.argmax(1) == self.line.axis, found.real.max()
            growth = self._growth(found.real * shares[:, self.line.axis], threshold, degree)
            if length < shortest and slack == 1:
                threshold = max(threshold, worst)
            if worst <= threshold:
                if closer := self._closer(guess, tree, start, length, threshold):
                    (tree, length), sizes = closer, None
                    continue
                is_quiet = np.maximum(found.real[:, None] * shares, found.noise[:, None] / 1e3)
                following = self._merged(system.mesh, is_quiet < threshold / 2 ** (degree - 1))
                if is_young:
                    following, growth = tree, min(growth, 2.0)
                growth = min(growth, 1.0) if fit.factorisations > 2 or failed % 10 else growth
                slab = self._finished(fit, found, last, threshold / weight)
                return slab, Plan(
                    end,
                    length * max(growth, 0.5),
                    following,
                    degree,
                    max(threshold / sizing.threshold / _SLACK_FALL, 1.0),
                )
            marks = (found.real > max(threshold, _NEAR_WORST * worst)) & ~is_late
            grown = context.splitter.refined(system.mesh, found, marks) if marks.any() else tree
            if grown is tree or (is_late & (found.real > worst / 3)).any():
                # Where the solution is rough in time, the misfit falls more slowly than planned.
                is_sudden = found.is_rough[found.real.argmax()] and worst > _FAR_OFF * threshold
                length *= float(np.clip(growth, 0.1, 0.15 if is_sudden and was_late else 0.7))
                was_late = True
            tree, sizes = grown, None
        return Plan(start, length, tree, degree)

    def system(
        self,
        tree: Tree,
        degree: int,
        times: tuple[float, float],
        previous: LocalField | None,
        parameters: np.ndarray,
    ) -> LeafSystem:
        if (mesh := self._meshes.get(degree)) is None or mesh.tree is not tree:
            mesh = self._meshes[degree] = Mesh(self.context.cutter, tree, degree)
        context, span = self.context, (min(times), max(times))
        sizes = context.first_values[1][None]
        return LeafSystem(
            context.laws, mesh, sizes, parameters, 1.0, span, previous, context.memory
        )

    def _closer(
        self, field: LocalField, tree: Tree, start: float, length: float, threshold: float
    ) -> tuple[Tree, float] | None:
        """A tree and a length that stop before, or see, what a slab has stepped over."""
        axis, closer, shorter = self.line.axis, tree, length
        aim = min(threshold, self.context.rule.aim)
        for spots in self.context.missed(field, aim, with_data=False):
            gaps = (self._direction * (spots.boxes[..., axis] - start)).min(1)
            shorter = min(shorter, np.maximum(gaps, spots.limits[:, axis]).min())
            near = spots.some(gaps < (1 - 1e-6) * shorter)
            closer = self.context.splitter.around(closer, near.boxes, near.limits)
        if _SHORTEST * abs(start) < shorter < length:
            return closer, min(shorter, _SHORTER * length)
        return None if closer is tree else (closer, length)

    def _is_young(self, time: float) -> bool:
        """Whether a phase has only just come into being."""
        is_early = abs(time - self.line.start) < _YOUTH * _SEED * self._duration
        return bool(self.line.unstarted) and is_early

    def _graded(self, tree: Tree) -> Tree:
        """Towards the upper end of space, where a front stands."""
        (axis,) = self.context.problem.domain.space_axes
        for _ in range(_SEED_LEVELS):
            cell = tree.cells[tree.lower[tree.cells, axis].argmax()]
            at = 0.25 * tree.lower[cell, axis] + 0.75 * tree.upper[cell, axis]
            tree = tree.split(np.array([cell]), np.array([axis]), np.array([at]))
        return tree

    def _end(self, start: float, length: float) -> float:
        """Not beyond a switch of the data, nor with a sliver before one, nor over a short pulse."""
        sign, axis, marks = self._direction, self.line.axis, self.context.splitter.marks
        ahead = [
            switch for switch in (*self.line.switches, self.line.end) if sign * (switch - start) > 0
        ]
        stop = min(ahead, key=lambda switch: abs(switch - start))
        gaps = sign * (marks.spots[..., axis] - start)
        longest = np.maximum(gaps.min(1), marks.limits[:, axis])[gaps.max(1) > 0]
        length, left = min(length, longest.min(initial=np.inf)), abs(stop - start)
        return stop if left < 1.1 * length else start + sign * min(length, left / 2)

    def _spots(self, start: float, end: float) -> np.ndarray:
        first, last = self.context.splitter.marks.spots[..., self.line.axis].T
        is_at_start = (first == start) & (last == start)
        return np.asarray(is_at_start | (first < max(start, end)) & (last > min(start, end)))

    def _guess(self, system: LeafSystem, attempt: LocalField | None) -> LeafWeights:
        """An earlier attempt's solution, or else the state at the start, held all through."""
        context, previous, axis = self.context, system.previous, self.line.axis
        if attempt is not None:
            return carried_over(system, attempt)
        if previous is None:
            return level_weights(system, context.first_values[0], context.tilts)

        def moved(boxes: Any) -> Any:
            lower, upper = boxes.lower.copy(), boxes.upper.copy()
            lower[:, axis], upper[:, axis] = np.array(system.span)
            return boxes._replace(lower=lower, upper=upper)

        weights = previous.weights @ _holding(previous.features, axis, self._direction)
        tree, leaves = moved(previous.tree), moved(previous.leaves)
        held = dataclasses.replace(previous, tree=tree, leaves=leaves, weights=weights)
        return carried_over(system, held)

    def _growth(self, in_time: np.ndarray, threshold: float, degree: int) -> float:
        wanted = (_AIM * threshold / max(in_time.max(), 1e-300)) ** (_BOLD / degree)
        return float(min(wanted, _LONGEST_GROWTH))

    def _merged(self, mesh: Mesh, is_quiet: np.ndarray) -> Tree:
        """Two cells become one where both have digits to spare along the axis between them."""
        tree = mesh.tree
        is_busy = np.zeros(tree.lower.shape, bool)
        np.logical_or.at(is_busy, mesh.leaves.cell, ~is_quiet)
        parents = np.flatnonzero(~tree.is_cell & tree.is_cell[tree.children].all(1))
        parents = parents[~is_busy[tree.children[parents], tree.axis[parents, None]].any(1)]
        if len(parents):
            parents = parents[self.context.splitter.can_merge(tree, parents)]
        return tree.merged(parents) if len(parents) else tree

    def _finished(self, fit: Fitted, found: Failures, last: Slab | None, aim: float) -> Slab:
        system = fit.linearised.system
        field = system.field(fit.weights)
        if last is None or last.better is not None:
            assert system.span is not None
            degree, previous = system.mesh.degree + FINER, last and last.better
            other = self.system(system.mesh.tree, degree, system.span, previous, system.parameters)
            other, weights = dataclasses.replace(other, sizes=system.sizes), fit.weights
            weights = np.pad(
                weights, [(0, 0), (0, 0), (0, other.mesh.features.size - weights.shape[2])]
            )
            if self._is_young(system.span[0]):
                sums = totals(other, weights, (field, weights))
                return Slab(field, other.field(weights), sums, found.total)
            better = fitted(other, weights, min(1e-3 * aim, 1e-6), _FACTORISATIONS)
            if better is not None and not better.linearised.solver.has_given_up:
                sums = totals(other, better.weights, (field, weights))
                return Slab(field, other.field(better.weights), sums, found.total)
        sums = totals(system, fit.weights)
        return Slab(
            field, None, sums._replace(square_error=sums.variance + sums.mean**2), found.total
        )


@functools.cache
def _holding(features: Any, axis: int, end: int) -> np.ndarray:
    """Turns weights into those of their values at one end of an axis, held all along it."""
    powers = features.powers
    others = powers * (np.arange(powers.shape[1]) != axis)
    at_end = np.sqrt(2 * powers[:, axis] + 1) * float(end) ** powers[:, axis]
    return np.asarray(at_end[:, None] * (others[:, None] == powers).all(2))
