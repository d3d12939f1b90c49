"""What a run does when its residuals stop falling. Only residuals decide, never the error."""

import dataclasses
import math
from collections.abc import Callable

from fipinn_jax.networks.ansatz import widened
from fipinn_jax.solver.check import Assessment
from fipinn_jax.solver.context import Context
from fipinn_jax.solver.state import State

_GROWTH = 1.25
_LOST = 1e-3
"""A mean relative residual above which a stalled run is in the wrong valley altogether."""
_HOPELESS = 1e-2
"""The same, for a restart that has nothing to offer but other weights and more points."""
_MOST_RESTARTS = 2


def remedied(
    context: Context, state: State, assessment: Assessment, untrained: Callable[[], State]
) -> tuple[State, tuple[str, ...]]:
    """Amend the next round's `state`. `untrained` gives fresh weights and the first scales."""
    trend, terms = state.trend, assessment.terms
    lost = len(trend) > 1 and trend[-1] > max(_LOST, trend[-2] / 5)
    if lost and context.settings.general.restart and state.restarts < _MOST_RESTARTS:
        can_march = _can_march(context)
        if trend[-1] > _HOPELESS or (can_march and not state.restarts):
            fresh = dataclasses.replace(
                untrained(),
                round=state.round,
                points=state.points,
                restarts=state.restarts + 1,
                marched_in=state.round if can_march else None,
            )
            how = "and advances through time" if can_march else "with the points found so far"
            return fresh, (f"progress stalled, so training starts over {how}",)
    stalled = len(trend) > 3 and min(trend[-2:]) > min(trend[:-2]) / 2
    if stalled and not all(term.passed for term in terms):
        return _widened(context, state)
    return state, ()


def _can_march(context: Context) -> bool:
    """Whether everything that happens follows from what happened before."""
    domain = context.problem.domain
    axis = domain.time_axis
    if axis is None or axis in domain.periodic or context.causality is not None:
        return False
    if len(context.probes) > len(context.quotas):
        return False  # observations
    earliest = [points[:, axis].min() for points, _ in context.probes]
    return bool(max(earliest) <= domain.window[0][axis] + domain.half_width[axis])


def _widened(context: Context, state: State) -> tuple[State, tuple[str, ...]]:
    most = min(context.settings.network.max_weights, context.settings.optimizer.weight_limit)
    width = math.ceil(_GROWTH * state.width)
    if (wider := context.ansatz(width)).size > most:
        return state, ()
    rng = context.rng("weights", state.round)
    weights = widened(state.weights, wider.initial(rng, state.weights.shift, state.weights.scale))
    grown = dataclasses.replace(state, width=width, weights=weights, anchor=weights, trend=())
    return grown, (f"progress stalled, so the network widens to {width} ({wider.size} weights)",)
