"""Long times: one window after another, each an ordinary problem for the one loop.

One network over a long interval settles on a wrong branch: it breaks the equation for an instant
and rests at an equilibrium. A short window has no such branch. Two chains run through the windows.
Each window's answer starts from the answer before it, and each window's better field from the
better field before it, so their difference is the error with all that was carried along.
"""

import dataclasses
import os
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from fipinn_jax.networks.fields import Windows
from fipinn_jax.problem.timeline import Timeline, handed_from, timeline, window
from fipinn_jax.solver.check import Assessment
from fipinn_jax.solver.context import Context
from fipinn_jax.solver.correction import resolved
from fipinn_jax.solver.enrich import start
from fipinn_jax.solver.loop import CutShort, rounds
from fipinn_jax.solver.progress import March, Passed
from fipinn_jax.solver.state import Round, State, Status
from fipinn_jax.training.gauss_newton import GaussNewton

_ODE_SHARE, _PDE_SHARE = 1e-3, 0.3
"""A window's part of the tolerance. Errors add up and grow, and an ODE's digits cost little."""
_FINEST = 1e-13
_TIGHTENINGS = 2
_ORDER = 8
"""The power of a window's length that its error is taken to follow."""
_LONGER, _CAREFULLY_LONGER, _SHORTER, _RETRY = 3.0, 1.25, 0.7, 0.35
_SHORTEST = 1e-9
"""A window this short, beside the time that has passed, means that there is no way on."""
_BLOWN_UP = 1e3
_MOST_FAILURES = 12
_ODE_POINTS, _ODE_STEPS = 128, int(os.environ.get("ODESTEPS", 8))
_ODE_ROUNDS, _PDE_ROUNDS = 2, 3
_PATIENT_ROUNDS = 3
"""Rounds without an estimate, after which one window is given up."""


class Marching(NamedTuple):
    """Training within the window that begins at `reached`."""

    state: State
    reached: float


def solve(
    context: Context, begun: State | March, cut_short: CutShort = lambda: None
) -> Iterator[State | Marching | Round]:
    """Solve in one window where that works, and otherwise in several."""
    general = context.settings.general
    line = timeline(context.problem)
    if (
        not general.restart
        or general.causal
        or general.stop == "paper"
        or context.problem.parameters
    ):
        line = None
    if isinstance(begun, March):
        assert line is not None
        yield from _march(context, line, begun, cut_short)
        return
    is_new = (begun.round, begun.steps, begun.restarts) == (1, 0, 0) and general.stop == "error"
    if line is None or not (is_new and (line.switches or _is_ode(context))):
        for event in rounds(context, begun, cut_short):
            if line is not None and isinstance(event, Round) and _needs_windows(event):
                note = "one window does not hold the whole time, so the run advances in several"
                yield dataclasses.replace(event, status=None, notes=(note,))
                break
            yield event
        else:
            return
    assert line is not None
    first = (line.end - line.start) * (1 if _is_ode(context) or line.switches else _RETRY)
    share = _ODE_SHARE if _is_ode(context) else _PDE_SHARE
    yield from _march(context, line, March(line.start, line.end, first, share), cut_short)


def _is_ode(context: Context) -> bool:
    return context.problem.domain.dimension == 1


def _needs_windows(checked: Round) -> bool:
    if checked.status not in (None, "stalled", "diverged") or checked.error.reason == "too_large":
        return False
    state = checked.state
    is_slow = len(state.trend) >= _PATIENT_ROUNDS - 1 or (
        state.trend and checked.mean_residual > state.trend[-1] / 3
    )
    if checked.error.reason in ("far", "unexplained") and is_slow:
        return True
    return checked.status is not None and checked.error.level > 1e-12


def _march(
    context: Context, line: Timeline, march: March, cut_short: CutShort
) -> Iterator[Marching | Round]:
    general = context.settings.general
    while True:
        if march.is_complete and march.error(general.tolerance).worst > general.tolerance:
            march = _tightened(context, march) or march
        if march.is_complete:  # resumed, with nothing left to do
            march = march.without_last()
        march, assessment, status = yield from _advance(context, line, march, cut_short)
        if march.is_complete and status is None:
            error = march.error(general.tolerance)
            if error.worst <= general.tolerance or (general.stop != "error" and march.all_passed):
                status = "converged"
            elif general.stop != "error" or _tightened(context, march) is None:
                status = "stalled"
        checked = assessment.as_round(status or cut_short())
        if march.passed:
            field, error = march.field(line.axis), march.error(general.tolerance, line.axis)
            checked = dataclasses.replace(checked, field=field, error=error)
        else:
            nowhere = Windows((checked.field,), np.array([line.start] * 2), line.axis, (True, True))
            checked = dataclasses.replace(
                checked, field=nowhere, error=march.error(general.tolerance)
            )
        yield dataclasses.replace(checked, march=march)
        if checked.status:
            return


def _tightened(context: Context, march: March) -> March | None:
    """A new march with stricter windows, if the carried error asks for one and it can be had."""
    tolerance = context.settings.general.tolerance
    lowest = _FINEST / tolerance
    if march.repeats >= _TIGHTENINGS or march.share < 3 * lowest or march.was_relaxed:
        return None
    share = min(march.share, max(own.local_error for own in march.passed) / tolerance)
    share = max(share * tolerance / march.error(tolerance).worst / 5, lowest)
    first = march.passed[0].end - march.start
    return March(march.start, march.end, first, share, march.attempts, march.repeats + 1)


def _advance(
    context: Context, line: Timeline, march: March, cut_short: CutShort
) -> Generator[Marching, None, tuple[March, Assessment, Status | None]]:
    """Try ever shorter windows until one passes."""
    tolerance, best = context.settings.general.tolerance, None
    for failures in range(_MOST_FAILURES):
        end, wanted = _next_end(line, march), max(march.share * tolerance, _FINEST)
        inner = _window_context(context, line, march, end, wanted)
        for event in rounds(
            inner,
            start(
                inner, march.passed[-1].network if march.passed and not _is_ode(context) else None
            ),
            cut_short,
            assessments := [],
        ):
            if isinstance(event, State):
                yield Marching(event, march.reached)
            elif event.error.reason and (_is_ode(context) or event.state.round > 1):
                break
        assessment, error = assessments[-1], event.error.worst
        if os.environ.get("DBG"):
            print(
                f" window {march.reached:.6g}..{end:.6g} rounds {event.state.round} err {error:.1e} level {event.error.level:.1e} {event.error.reason} K {assessment.appraisal.step and len(assessment.appraisal.step.field.spaces)}",
                flush=True,
            )
        if event.status in ("time_limit", "interrupted"):
            return march, assessment, event.status
        length, march = end - march.reached, dataclasses.replace(march, attempts=march.attempts + 1)
        factor = (wanted / max(error, 1e-300)) ** (1 / _ORDER)
        if event.status == "converged":
            most = (
                np.clip(march.too_long / abs(length) / 2, _CAREFULLY_LONGER, _LONGER)
                if march.too_long
                else _LONGER
            )
            factor = np.clip(factor * _SHORTER ** (event.state.round - 1), _SHORTER, most)
            march = dataclasses.replace(march, too_long=march.too_long * _CAREFULLY_LONGER)
            if context.settings.general.stop != "error":
                factor = 1.5 if event.state.round == 1 else 1
            # A window that a switch cut short says little about how long the next can be.
            following = max(factor * length, march.length * min(factor, 1), key=abs)
            return _passed(inner, march, end, assessment, following), assessment, None
        if best is not None and error > best[0] / 2:
            # Shorter windows are no better, so this is all that the network can do here.
            if error > best[0]:
                _, inner, end, assessment = best
            march = dataclasses.replace(
                march, share=2 * assessment.error.worst / tolerance, was_relaxed=True
            )
            return _passed(inner, march, end, assessment, end - march.reached), assessment, None
        best = (error, inner, end, assessment) if error < np.inf else best
        shrink = (
            np.clip(factor, _RETRY, _SHORTER) if error < np.inf else _RETRY ** (1 + failures / 2)
        )
        march = dataclasses.replace(march, length=float(length * shrink), too_long=abs(length))
        if abs(march.length) < _SHORTEST * abs(march.reached - march.start):
            break
    return march, assessment, "stalled"


def _next_end(line: Timeline, march: March) -> float:
    """Windows end where the data switch, and the last one before that is no sliver."""
    sign = np.sign(march.length)
    stop = min(
        (t for t in (*line.switches, line.end) if sign * (t - march.reached) > 0),
        key=lambda t: sign * t,
    )
    count = (stop - march.reached) / march.length
    return (
        stop
        if count <= 1.15
        else march.reached + (march.length if count > 2 else (stop - march.reached) / 2)
    )


def _window_context(
    context: Context, line: Timeline, march: March, end: float, tolerance: float
) -> Context:
    settings, problem = context.settings, context.problem
    general = dataclasses.replace(
        settings.general,
        tolerance=tolerance,
        restart=False,
        max_rounds=_ODE_ROUNDS if _is_ode(context) else _PDE_ROUNDS,
    )
    settings = dataclasses.replace(settings, general=general)
    if _is_ode(context):
        # One coordinate needs few points and weights, and the correction does most of the work.
        points, optimizer, root = settings.points, settings.optimizer, len(problem.unknowns) ** 0.5
        interior = min(points.interior, int(_ODE_POINTS * root))
        width = min(settings.network.width, 5) + len(problem.unknowns)
        settings = dataclasses.replace(
            settings,
            points=dataclasses.replace(
                points, interior=interior, add=interior // 2, presample=False
            ),
            network=dataclasses.replace(settings.network, width=width),
        )
        if isinstance(optimizer, GaussNewton) and general.polish:
            optimizer = dataclasses.replace(optimizer, steps=min(optimizer.steps, _ODE_STEPS))
            settings = dataclasses.replace(settings, optimizer=optimizer)
    previous = march.passed[-1].field if march.passed else None
    part = window(problem, line, march.reached, end, previous)
    return Context(part, settings, context.ansatz, march.attempts + 1, march.yardstick(tolerance))


def _passed(
    inner: Context, march: March, end: float, assessment: Assessment, following: float
) -> March:
    field, _, step, _, _, norm = assessment.appraisal
    better = None
    if step is not None and norm is not None and assessment.error.better is not None:
        better = step.field
        if march.passed:
            earlier = march.passed[-1].better
            better = earlier and resolved(step, handed_from(inner.problem.terms, earlier))
    points, weights = norm or (
        inner.probes[0][0],
        np.full(len(inner.probes[0][0]), 1 / len(inner.probes[0][0])),
    )
    values = inner.problem.values_of(field, points)
    errors = values - inner.problem.values_of(better, points) if better else np.inf + values
    mean, names = weights @ values, [term.name for term in inner.problem.sampled_terms]
    own = Passed(
        end,
        field,
        better,
        inner.network(assessment.state),
        np.array([mean, weights @ (values - mean) ** 2, weights @ errors**2]),
        points[np.abs(errors).argmax(0)],
        assessment.error.worst,
        assessment.error.level,
        assessment.converged,
        {name: own.points for name, own in zip(names, assessment.state.points, strict=True)},
    )
    return dataclasses.replace(
        march,
        passed=(*march.passed, own),
        length=float(following),
        names=tuple(inner.problem.unknowns),
    )
