"""What the next round gets when the last gained little: more weights, a new start, or nothing.

While rounds gain, each brings more steps and, where the check fails, more points. Only residuals
and the estimate decide, never the true error.
"""

import dataclasses
import math
from collections.abc import Callable

from fipinn_jax.networks.ansatz import widened
from fipinn_jax.solver.check import Assessment
from fipinn_jax.solver.context import Context
from fipinn_jax.solver.estimate import MAX_COLUMNS
from fipinn_jax.solver.state import State

_GROWTH = 1.25
_GAIN = 2.0
"""What `_PATIENCE` rounds must gain together, or the run has stalled."""
_PATIENCE = 2
_LOST = 1e-2
"""A mean relative residual above which a slow run is in the wrong valley altogether."""
_LOST_GAIN = 5.0
_MOST_RESTARTS = 2
_FRUITLESS = 2
"""Enlargements in a row that gain nothing, after which more weights are not the cure."""

Remedy = tuple[State | None, tuple[str, ...]]


def remedied(
    context: Context, state: State, assessment: Assessment, untrained: Callable[[], State]
) -> Remedy:
    """Amend the next round's `state`; None if nothing is left to try."""
    trend, general, error = state.trend, context.settings.general, assessment.error
    is_lost = len(trend) > 1 and trend[-1] > max(_LOST, trend[-2] / _LOST_GAIN)
    is_lost &= not context.problem.mode  # a new start would find any mode
    if is_lost and error.better is None and general.restart and state.restarts < _MOST_RESTARTS:
        fresh = dataclasses.replace(
            untrained(), round=state.round, points=state.points, restarts=state.restarts + 1
        )
        return fresh, ("progress stalled, so training starts over with the points found so far",)
    may_end = general.stop == "error"
    if may_end and (error.reason == "not_unique" or error.fit.undetermined) and len(trend) > 1:
        return None, ()
    recent, earlier = trend[-_PATIENCE:], trend[:-_PATIENCE]
    if len(earlier) < 2 - may_end or min(recent) < min(earlier) / _GAIN:
        return state, ()
    if not may_end and all(term.passed for term in assessment.inspection.terms):
        return state, ()
    plateaus = (*state.plateaus, min(trend))
    is_fruitless = len(plateaus) > _FRUITLESS and plateaus[-1] > plateaus[-1 - _FRUITLESS] / _GAIN
    grown, notes = _enlarged(context, dataclasses.replace(state, plateaus=plateaus), assessment)
    if may_end and (grown is None or is_fruitless):
        return None, ()
    return grown or state, notes


def _enlarged(context: Context, state: State, assessment: Assessment) -> Remedy:
    """A further tangent space if the last one helped, as it needs no training; else more units."""
    settings, step = context.settings, assessment.appraisal.step
    size = context.ansatz(state.width).size
    if settings.general.polish and step and step.gain < 1 / _GAIN:
        spaces = len(step.field.spaces) + 1
        if spaces > state.spaces and spaces * size <= MAX_COLUMNS:
            note = f"progress stalled, so the correction takes {spaces} tangent spaces"
            return dataclasses.replace(state, spaces=spaces, trend=state.trend[-1:]), (note,)
    most = min(settings.network.max_weights, settings.optimizer.weight_limit)
    if settings.general.polish:
        most = min(most, max(MAX_COLUMNS // 2, size))
    width = math.ceil(_GROWTH * state.width)
    if (wider := context.ansatz(width)).size > most:
        return None, ()
    rng = context.rng("weights", state.round)
    weights = widened(state.weights, wider.initial(rng, state.weights.shift, state.weights.scale))
    grown = dataclasses.replace(
        state, width=width, weights=weights, anchor=weights, trend=(), spaces=2
    )
    return grown, (f"progress stalled, so the network widens to {width} ({wider.size} weights)",)
