"""One tree for the whole domain: solve, check, and split, until the error is small."""

import dataclasses
import functools
import time
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from fipinn_jax.deadline import Overdue, abandoned_when, check_deadline
from fipinn_jax.local.algebra.least_squares import TooLarge
from fipinn_jax.local.assembly.contrast import evenness
from fipinn_jax.local.assembly.system import LeafSystem
from fipinn_jax.local.drivers.context import LocalContext
from fipinn_jax.local.drivers.continuation import Continuation, first_continuation
from fipinn_jax.local.drivers.indicators import Failures, chosen, failures, found_by_sampler
from fipinn_jax.local.drivers.newton import carried_over, fitted, level_weights
from fipinn_jax.local.drivers.totals import totals
from fipinn_jax.local.mesh.field import LocalField, restored_tree
from fipinn_jax.local.mesh.mesh import Mesh
from fipinn_jax.local.mesh.tree import Tree
from fipinn_jax.local.settings import FINER
from fipinn_jax.solver.error import Doubt, Error
from fipinn_jax.solver.seam import Clock, Progress, Reading, Refined, Round, Status

_FIRST_THRESHOLD = 100
"""Times the tolerance. The first estimate then says how misfit and error are related."""
_ROUND_FALL = 1e3
"""A round ends early once its misfit has fallen by this factor, in case the error has by more."""
_AIM = 0.4
"""The share of the tolerance that the next round is planned for."""
_RESOLVED, _EASED_THRESHOLD = 3e-2, 3e-3
"""The misfit at which an eased problem makes way for the next, and below which it is not split."""
_PATIENCE, _GAIN = 3, 0.8
"""A run has stalled after this many rounds with an error above that share of its best."""
_ESTIMATE_COST = 4
"""In the time of the solve that it measures."""
_NO_GAIN, _NOISY = 0.8, 1e-9
"""A finer solution that keeps this share of a misfit above rounding measures nothing.
Of a large misfit it must remove more."""
_UNSOLVED: dict[str | None, Doubt] = {"memory": "too_large", "time": "overdue"}
_MOST_PASSES = 200
_MOST_LOST = 1e-3
"""Of a side of the box: the area without rows from which on both solutions may be wrong alike."""
_LEFT_OUT, _WORTH, _FILL = (0.3, 0.5, 0.7, 0.85), 1.25, 0.4
"""Near the end of the memory: the shares of failing leaves that may stay whole; the least growth
that is worth a pass; and the power of the growth by which each leaf's factors may grow too."""
_LEAST_BALANCE, _MOST_BALANCE, _FINER_BALANCE = 30, 50, 3
"""The level of a good conductor hangs on the little flux that leaves it, so none may leak.
The finer solution counts leaks that many times more, or it would share them."""


class SolvedPass(NamedTuple):
    """One pass, without its factors."""

    system: LeafSystem
    field: LocalField
    failures: Failures
    bytes: float
    factorisations: int
    is_free: bool
    """Whether the rows leave some change of the solution open."""
    has_given_up: bool
    """Whether conjugate gradients did."""
    imbalances: np.ndarray
    """By equation, on a line or if a level is free: the even source that the rows ask for."""


@dataclasses.dataclass(frozen=True)
class SteadyState:
    """What the next pass starts from."""

    tree: Tree
    field: LocalField
    sizes: np.ndarray
    easing: Continuation
    threshold: float
    """The misfit at which the round ends."""
    misfit: float = 1.0
    round: int = 1
    passes: int = 0
    best: float | None = None
    idle_rounds: int = 0
    last: SolvedPass | None = None
    """The pass that ended the round. A resumed run makes it again."""
    ending: str | None = None
    """What keeps the run from a further pass: "time", "memory" or "newton"."""

    def stored(self) -> dict[str, Any]:
        nested = {"tree": self.tree._asdict(), "field": self.field.stored()}
        return {**vars(self), **nested, "last": None, "ending": None}

    @classmethod
    def restored(cls, context: LocalContext, content: dict[str, Any]) -> "SteadyState":
        field = LocalField.restored(context.cutter, content["field"])
        nested: dict[str, Any] = {
            "tree": restored_tree(content["tree"]),
            "easing": Continuation(*content["easing"]),
        }
        return cls(**{**content, **nested, "field": field})


class Steady:
    restored = SteadyState.restored

    def __init__(self, context: LocalContext) -> None:
        self.context, self.settings = context, context.settings

    def start(self, parameters: np.ndarray) -> SteadyState:
        context, (levels, sizes) = self.context, self.context.first_values
        mesh = Mesh(context.cutter, context.splitter.first(), context.degree)
        system = LeafSystem(context.laws, mesh, sizes[None], parameters)
        field = system.field(level_weights(system, levels, context.tilts))
        return SteadyState(
            mesh.tree, field, sizes, Continuation(), _FIRST_THRESHOLD * context.rule.aim
        )

    def _set_up(self, state: SteadyState) -> SteadyState:
        """The part of the start that may take long, and so must heed the limits."""
        context = self.context
        tree = context.splitter.around_spots(state.tree, slice(None))
        mesh, parameters = Mesh(context.cutter, tree, context.degree), state.field.parameters
        system = LeafSystem(
            context.laws, mesh, state.sizes[None], parameters, memory=context.memory
        )
        weights = level_weights(system, context.first_values[0], context.tilts)
        easing = first_continuation(system, weights)
        return dataclasses.replace(state, tree=tree, field=system.field(weights), easing=easing)

    def again(self, state: SteadyState, parameters: np.ndarray) -> SteadyState:
        """On the same tree, with other parameters."""
        field = dataclasses.replace(self.field(state), parameters=parameters)
        easing = Continuation(1.0, 1.0) if self.is_whole(state) else Continuation()
        return dataclasses.replace(state, field=field, easing=easing, last=None, ending=None)

    def is_whole(self, state: SteadyState) -> bool:
        return state.last is not None and state.easing.factor == 1

    def field(self, state: SteadyState) -> LocalField:
        return state.field if state.last is None else state.last.field

    def varied(self, state: SteadyState, parameters: np.ndarray) -> LocalField | None:
        """The solution for parameters that differ slightly, on the same tree."""
        assert state.last is not None
        system = dataclasses.replace(state.last.system, parameters=parameters)
        fit = fitted(system, state.last.field.weights, 1e-12)
        return fit and system.field(fit.weights)

    def progress(self, state: SteadyState) -> Progress:
        return Progress(state, state.round, state.passes, state.passes + 1, None, state.passes)

    def solve(self, state: SteadyState, clock: Clock) -> Generator[Progress, None, SteadyState]:
        """Passes, each on a finer tree, until the misfit is below the round's threshold."""
        context, before = self.context, None
        for _ in range(_MOST_PASSES):
            yield self.progress(state)
            started = time.monotonic()
            try:
                with abandoned_when(clock.is_overdue):
                    if not state.passes and state.easing == Continuation():
                        state = self._set_up(state)
                    if (last := self.one_pass(state, clock)) is not None:
                        before = dataclasses.replace(state, last=last)
                        following = self._following(state, last, state.threshold)
            except TooLarge:
                return dataclasses.replace(before or state, ending="memory")
            except Overdue:
                return dataclasses.replace(before or state, ending="time")
            if last is None:
                easing = state.easing.after_failure()
                if easing is None or not context.laws.equations.can_be_eased or clock.cut_short():
                    ending = "time" if clock.cut_short() else "newton"
                    return dataclasses.replace(before or state, ending=ending)
                state = dataclasses.replace(state, easing=easing)
                continue
            assert before is not None
            growth = len(following.tree.cells) / len(state.tree.cells)
            if not self._fits(last, following.tree):
                before = dataclasses.replace(before, ending="memory")
            elif (time.monotonic() - started) * growth**1.5 * _ESTIMATE_COST > clock.remaining():
                before = dataclasses.replace(before, ending="time")
            is_done = last.failures.total <= following.threshold or following.tree is state.tree
            is_done |= not context.rule.goes_by_error
            if is_done and state.easing.factor == 1 and not before.ending:
                tree = self._around_missed(last.field, following.tree)
                is_done = tree is following.tree
                following = dataclasses.replace(following, tree=tree)
            if (is_done and state.easing.factor == 1) or before.ending or clock.cut_short():
                break
            state = following
        assert before is not None and before.last is not None
        reading = Reading({"leaves": before.last.failures.total**2}, context.answer(last.field))  # type: ignore[union-attr]
        yield self.progress(before)._replace(all_steps=before.passes + 1, reading=reading)
        return before

    def _around_missed(self, field: LocalField, tree: Tree) -> Tree:
        for spots in self.context.missed(field, self.context.rule.aim):
            if spots.is_decided:
                tree = self.context.splitter.around(tree, spots.boxes, spots.limits)
        return tree

    def one_pass(self, state: SteadyState, clock: Clock) -> SolvedPass | None:
        context, easing = self.context, state.easing
        system = self._system(
            state.tree,
            context.degree,
            state.sizes,
            state.field,
            state.passes > 0,
        )
        system = dataclasses.replace(system, easing=easing.factor)
        if easing.solved is None or context.laws.is_linear:
            weights = level_weights(system, context.first_values[0], context.tilts)
        else:
            weights = carried_over(system, state.field)
        goal = 1e-4 * min(state.misfit, 1) if easing.factor == 1 else 1e-2 * _EASED_THRESHOLD
        return solved(system, weights, min(goal, 1e-3 * state.threshold**0.5), clock)

    def estimate(self, state: SteadyState, clock: Clock) -> Round:
        context, last = self.context, state.last
        whole = self.field(state)
        field = context.answer(whole)
        found = context.inspect(context.laws.checked, whole, state.round, clock)
        ending, raised = state.ending, None
        if last is None:
            error = Error(_UNSOLVED.get(ending, "far"))
        elif state.easing.factor > 1:
            error = Error("eased")
        else:
            raised, is_missed = found_by_sampler(last.system, last.failures, whole, found)
            try:
                with abandoned_when(clock.is_overdue):
                    error = self._error(last, raised, clock)
            except Overdue:
                error = Error("overdue", level=last.failures.total)
            if error.reason is None and is_missed:
                error = Error("unresolved", level=error.level)
            ending = "memory" if error.reason == "too_large" else ending
        is_met = last is not None and context.rule.is_met(found.terms, error, is_bounded=True)
        is_ill_posed = error.reason in ("not_unique", "unbalanced")
        is_met &= state.easing.factor == 1 and not is_ill_posed
        is_close = context.is_close(error, state.best, field)
        is_close &= bool(last and last.failures.real.any()) and not state.idle_rounds
        is_last = state.round >= self.settings.general.max_rounds or bool(
            ending or clock.cut_short()
        )
        status: Status | None = None
        if is_met and (is_last or not is_close):
            status = "converged"
        elif ending or is_ill_posed:
            status = "time_limit" if ending == "time" else "stalled"
            status = "diverged" if last is None and ending == "newton" else status
        misfit = np.inf if last is None else last.failures.total
        figures = context.figures(field, state.passes + 1, misfit)
        figures["memory_limit"] = context.gigabytes if ending == "memory" and not is_met else None
        return Round(
            state,
            field,
            found.terms,
            {},
            error,
            status,
            state.round,
            figures,
            raised,
            inspected=field,
            boxes=field.boxes,
        )

    def refine(self, checked: Round) -> Refined:
        state, rule, worst = checked.state, self.context.rule, checked.error.worst
        last: SolvedPass = state.last
        fall = np.clip(_AIM * rule.aim / worst, 1 / _ROUND_FALL, 0.5) if worst < np.inf else 0.03
        threshold = float(fall) * last.failures.total if rule.goes_by_error else 0.0
        failures = last.failures._replace(sizes=np.maximum(last.failures.sizes, checked.work))
        following = self._following(state, last._replace(failures=failures), threshold)
        is_idle = state.best is not None and not worst < _GAIN * state.best and rule.goes_by_error
        idle_rounds = state.idle_rounds + 1 if is_idle else 0
        if following.tree is state.tree or idle_rounds >= _PATIENCE:
            return Refined(None)
        best = min(worst, state.best or np.inf)
        return Refined(
            dataclasses.replace(
                following,
                threshold=threshold or state.threshold,
                round=state.round + 1,
                best=best if best < np.inf else None,
                idle_rounds=idle_rounds,
            )
        )

    def _following(self, state: SteadyState, last: SolvedPass, threshold: float) -> SteadyState:
        context, misfit, easing = self.context, last.failures.total, state.easing
        if state.round == 1 and easing.factor == 1 and easing.solved != 1:
            threshold = max(threshold, misfit / _ROUND_FALL)
        is_eased = easing.factor > 1
        marks = chosen(last.failures, last.system, _EASED_THRESHOLD if is_eased else threshold)
        tree = self._within_memory(last, marks)
        is_resolved = misfit < _RESOLVED or _is_singular(last, state.misfit, easing)
        easing = easing.after_success(
            is_resolved=is_resolved or tree is state.tree, was_easy=last.factorisations < 3
        )
        found = totals(last.system, last.field.weights)
        sizes = np.maximum(np.sqrt(found.variance), 1e-4 * found.rms)
        sizes = np.where(context.laws.varies.all(1), sizes, np.maximum(found.rms, state.sizes / 10))
        sizes = np.where(sizes > 1e-13 * context.first_values[1], sizes, state.sizes)
        return dataclasses.replace(
            state,
            tree=tree,
            field=last.field,
            sizes=sizes,
            easing=easing,
            threshold=threshold,
            misfit=misfit,
            passes=state.passes + 1,
            last=None,
        )

    def _error(self, last: SolvedPass, raised: np.ndarray, clock: Clock) -> Error:
        """From a solution of higher degree, on a tree in which rough leaves are split too."""
        context, system, level = self.context, last.system, last.failures.total
        check_deadline()
        failures = last.failures._replace(sizes=np.maximum(last.failures.sizes, raised))
        is_rough = failures.is_rough | (raised > last.failures.sizes)
        marks = chosen(failures, system, 0.0) & is_rough
        is_worst = failures.sizes > failures.sizes.max() / 2
        for finer, some in ((FINER, marks), (1, marks), (1, marks & is_worst), (1, marks & False)):
            tree = context.splitter.refined(system.mesh, failures, some)
            if self._bytes(last, tree, finer) > context.memory:
                continue
            try:
                degree, sizes = context.degree + finer, system.sizes.max(0)
                other = self._system(tree, degree, sizes, last.field, True)
                weights = carried_over(other, last.field)
                better = solved(other, weights, 1e-3 * min(level, context.rule.aim), clock)
                break
            except TooLarge:
                continue
        else:
            return Error("too_large", level=level)
        if better is None:
            return Error("far", level=level)
        if better.system.mesh.lost > _MOST_LOST:
            return Error("unresolved", level=level)
        if self._is_unbalanced(last.imbalances, better.imbalances):
            return Error("unbalanced", level=level)
        if better.has_given_up:
            return Error("unsettled", level=level)
        if better.is_free:
            return Error("not_unique", level=level)
        has_layers = context.problem.wiring.treatment.density != 1
        both = other, better.field.weights, (last.field, weights)
        found = [totals(*both, in_layers=in_layers) for in_layers in {False, has_layers}]
        # What is left of the misfit says how much of the error the two solutions share.
        shared = np.linalg.norm(better.failures.real) / level if level else 0.0
        error = context.error(found, better.field, level, 1 / (1 - min(shared, _NO_GAIN) ** 2))
        limit = _NO_GAIN if level < _RESOLVED / 3 else _NO_GAIN**3
        if shared > limit and shared * level > max(0.1 * context.rule.aim, _NOISY):
            return Error("unexplained", level=level)
        return error

    def _is_unbalanced(self, coarse: np.ndarray, fine: np.ndarray) -> bool:
        """Whether both solutions lack the same source. Small leaves would hide it as leaks."""
        names = [term.name for term in self.context.problem.terms]
        rows = [names.index(term.name) for term in self.context.laws.interior[: len(fine)]]
        least = max(0.01 * self.context.rule.aim, _NOISY) * self.context.guess.terms[rows]
        return bool(((np.abs(fine) > least) & (np.abs(fine - coarse) < 0.01 * np.abs(fine))).any())

    def _within_memory(self, last: SolvedPass, marks: np.ndarray) -> Tree:
        """With the marked leaves split. If they are too many, the worst that there is room for."""
        mesh, sizes = last.system.mesh, last.failures.sizes
        split = functools.partial(self.context.splitter.refined, mesh, last.failures)
        if self._fits(last, whole := split(marks)) or not marks.any():
            return whole
        for left_out in _LEFT_OUT:
            tree = split(marks & (sizes >= np.quantile(sizes[marks], left_out)))
            if self._fits(last, tree, _FILL) and len(tree.cells) > _WORTH * len(mesh.tree.cells):
                return tree
        return whole

    def _fits(self, last: SolvedPass, tree: Tree, power: float = 0.0) -> bool:
        """Whether there is memory to solve on a tree, and to estimate the error there."""
        growth = len(tree.cells) / len(last.system.mesh.tree.cells)
        return bool(1.2 * growth**power * self._bytes(last, tree, 1) <= self.context.memory)

    def _bytes(self, last: SolvedPass, tree: Tree, finer: int) -> float:
        """What a solve on another tree, that many degrees finer, is likely to need."""
        mesh = last.system.mesh
        growth = len(tree.cells) / len(mesh.tree.cells)
        return float(
            last.bytes * growth * (1 + finer / mesh.degree) ** (2 * mesh.features.dimension - 2)
        )

    def _system(
        self, tree: Tree, degree: int, sizes: np.ndarray, field: LocalField, is_solved: bool
    ) -> LeafSystem:
        """`field` is the solution so far, or the start."""
        context = self.context
        mesh = Mesh(context.cutter, tree, degree)
        shares, contrast = evenness(context.laws, mesh.leaves.label, field, is_solved=is_solved)
        balance = float(np.clip(contrast**0.5, _LEAST_BALANCE, _MOST_BALANCE))
        balance *= _FINER_BALANCE if degree > context.degree else 1
        return LeafSystem(
            context.laws,
            mesh,
            sizes * shares,
            field.parameters,
            memory=context.memory,
            balance=balance,
        )


def solved(system: LeafSystem, weights: np.ndarray, goal: float, clock: Clock) -> SolvedPass | None:
    if (fit := fitted(system, weights, goal, is_overdue=clock.is_overdue)) is None:
        return None
    near, field = fit.linearised, system.field(fit.weights)
    is_free = near.solver.free_direction() is not None
    found, has_given_up = failures(fit), near.solver.has_given_up
    may_clash = system.laws.supplied or system.mesh.features.dimension == 1
    imbalances = near.imbalances(fit.weights) if may_clash else np.zeros(0)
    system.mesh.forget()
    return SolvedPass(
        system, field, found, near.bytes, fit.factorisations, is_free, has_given_up, imbalances
    )


def _is_singular(last: SolvedPass, misfit: float, easing: Continuation) -> bool:
    """Whether splitting has hardly lowered a misfit that lies in a few small leaves."""
    is_rest = last.system.mesh.shares > 1e-3
    is_local = np.linalg.norm(last.failures.sizes[is_rest]) < _RESOLVED
    return bool(is_local and easing.solved == easing.factor and last.failures.total > misfit / 4)
