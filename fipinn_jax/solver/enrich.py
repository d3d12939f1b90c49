"""The state that a round starts from: first points, new points, new scales, a wider network."""

import dataclasses
import math

import numpy as np

from fipinn_jax.geometry.sets import Located
from fipinn_jax.networks.ansatz import Ansatz, Weights, rescaled, widened
from fipinn_jax.solver.check import Assessment, check, fails
from fipinn_jax.solver.context import Context
from fipinn_jax.solver.points import collocation, enlarged
from fipinn_jax.solver.scales import Measured
from fipinn_jax.solver.state import Collocation, State
from fipinn_jax.solver.weighting import loss_scales, next_scales

_HEADROOM = 10
"""The output scale over the solution's size, until the relative residual is below `_ROUGH_FIT`.

With less, Gauss-Newton lingers near the zero function; kept longer, it would cost digits.
"""
_ROUGH_FIT = 1e-2
_GROWTH = 1.25
_SAMPLER_RETRIES = 10


def start(context: Context) -> State:
    width, count = context.settings.network.width, len(context.problem.unknowns)
    shift, scale = context.guess.shift, _HEADROOM * context.guess.scale
    if not context.settings.general.auto_scale:
        shift, scale = np.zeros(count), np.ones(count)
    weights = context.compiled(width).ansatz.initial(context.rng("weights"), shift, scale)
    points = tuple(
        collocation(term.point_set.draw(context.rng("points", 0, i), quota.first, start=True), 0)
        for i, (term, quota) in enumerate(
            zip(context.problem.sampled_terms, context.quotas, strict=True)
        )
    )
    state = State(0, width, weights, weights, points, loss_scales(context.problem, context.guess))
    if context.settings.points.presample:
        state = dataclasses.replace(state, points=_more_points(context, check(context, state))[0])
    return dataclasses.replace(state, round=1)


def enrich(context: Context, assessment: Assessment) -> tuple[State, tuple[str, ...]]:
    """The next round's state, and remarks on how it came about."""
    state, measured, terms = assessment.state, assessment.measured, assessment.terms
    points, notes = _more_points(context, assessment)
    weights, width = state.weights, state.width
    trend = (*state.trend, math.hypot(*(term.residual_mean / term.scale for term in terms)))
    if context.settings.general.auto_scale:
        weights = _refitted(weights, measured, _HEADROOM if trend[-1] > _ROUGH_FIT else 1)
    stalled = len(trend) > 3 and min(trend[-2:]) > min(trend[:-2]) / 2
    if stalled and not all(term.passed for term in terms) and (wider := _wider(context, width)):
        fresh = wider.initial(context.rng("weights", state.round), weights.shift, weights.scale)
        weights, width, trend = widened(weights, fresh), wider.network.width, ()
        notes += (f"progress stalled, so the network widens to {width} ({wider.size} weights)",)
    scales = next_scales(context.problem, state, measured, terms)
    kept = state.hint, state.caution, state.first_loss
    return State(state.round + 1, width, weights, weights, points, scales, *kept, trend), notes


def _refitted(weights: Weights, measured: Measured, headroom: float) -> Weights:
    """Correct the scale of any unknown that is far from its measured size."""
    wanted = headroom * np.maximum(measured.reach, measured.spread)
    # Probes can miss a narrow peak, so a scale that seems too large comes down gradually.
    wanted = np.maximum(wanted, weights.scale / _HEADROOM)
    off = (wanted > 4 * weights.scale) | (wanted < weights.scale / 4)
    if not off.any():
        return weights
    return rescaled(
        weights, np.where(off, measured.mean, weights.shift), np.where(off, wanted, weights.scale)
    )


def _wider(context: Context, width: int) -> Ansatz | None:
    most = min(context.settings.network.max_weights, context.settings.optimizer.weight_limit)
    if context.compiled(width).ansatz.size >= most:
        return None
    wider = context.ansatz(math.ceil(_GROWTH * width))
    return wider if wider.size <= most else None


def _more_points(
    context: Context, assessment: Assessment
) -> tuple[tuple[Collocation, ...], tuple[str, ...]]:
    state, settings = assessment.state, context.settings
    may_borrow = settings.sampler.may_fall_back and settings.points.fallback
    points, notes = list(state.points), []
    for i, (term, offer) in enumerate(zip(assessment.terms, assessment.offers, strict=True)):
        quota, wanted = (
            context.quotas[i],
            fails(settings.general, term) or settings.points.exact_quota,
        )
        if offer is None or not quota.add or not wanted:
            continue
        found, spare = offer.usable(), assessment.spares[i].usable()
        if settings.points.exact_quota:
            found = _topped_up(context, state, i, found, term.epsilon_r)
        elif may_borrow and len(spare.points) and not len(found.points):
            found = spare
            notes.append(f"the sampler found no failing point of '{term.name}'; adding the check's")
        new = collocation(Located(*(part[: quota.add] for part in found)), state.round)
        points[i] = enlarged(points[i], new, quota, context.rng("points", state.round + 1, i))
    return tuple(points), tuple(notes)


def _topped_up(context: Context, state: State, i: int, found: Located, tolerance: float) -> Located:
    """Ask the sampler again a few times, then fill the quota from the prior."""
    inspector, wanted = context.compiled(state.width).inspectors[i], context.quotas[i].add
    batches = [found]
    for attempt in range(0 if inspector.check_is_sampler else _SAMPLER_RETRIES):
        if sum(len(batch.points) for batch in batches) < wanted:
            key = context.key("fill", state.round, _SAMPLER_RETRIES * i + attempt)
            batches.append(
                inspector.sample(
                    key, state.weights, tolerance, context.slab_weights(state)
                ).usable()
            )
    batches.append(inspector.term.point_set.draw(context.rng("fill", state.round, i), wanted))
    return Located(*(np.concatenate(parts) for parts in zip(*batches, strict=True)))
