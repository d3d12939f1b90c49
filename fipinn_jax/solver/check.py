"""Checking a trained network, and the two stop rules."""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from fipinn_jax.problem.terms import Observed
from fipinn_jax.solver import stability
from fipinn_jax.solver.context import Context
from fipinn_jax.solver.inspector import Offer
from fipinn_jax.solver.scales import Measured
from fipinn_jax.solver.settings import LARGEST_ERROR_ESTIMATE, General
from fipinn_jax.solver.state import Round, State, Status, TermCheck
from fipinn_jax.training.batch import Rows

_CAUSAL_DONE = 0.9
_FRESH_POINTS = 2048


class Assessment(NamedTuple):
    state: State
    measured: Measured
    terms: tuple[TermCheck, ...]
    offers: tuple[Offer | None, ...]
    """From the sampler, for each term that it serves."""
    spares: tuple[Offer, ...]
    """Failing points that the check itself came across."""
    misfits: dict[str, tuple[float, float]]
    error_estimates: dict[str, float]
    converged: bool

    def as_round(self, status: Status | None, notes: tuple[str, ...] = ()) -> Round:
        return Round(self.state, self.terms, self.misfits, self.error_estimates, status, notes)


def fails(general: General, term: TermCheck) -> bool:
    """The paper's rule trusts the sampler's own estimate; the guarded one does not."""
    if general.stop == "guarded":
        return not term.passed
    return term.sampler_probability is not None and not term.sampler_probability < general.epsilon_p


def check(context: Context, state: State) -> Assessment:
    general = context.settings.general
    measured = context.compiled(state.width).measure(state.weights, state.points[0].points)
    # An untrained network says nothing about the size of the solution.
    scales = measured.terms if state.round else context.guess.terms
    inspect = functools.partial(_inspect, context, state)
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(inspect, range(len(context.quotas)), scales.tolist())
        terms, offers, spares = zip(*found, strict=True)
    misfits = {
        term.name: (float(misfit), float(term.where.values.std()))
        for term, misfit in zip(context.problem.terms, measured.residuals, strict=True)
        if isinstance(term.where, Observed)
    }
    converged = not any(fails(general, term) for term in terms)
    converged = converged and context.slab_weights(state).min() > _CAUSAL_DONE
    estimates = {}
    if converged and state.round and general.stop == "guarded":
        estimates = _error_estimates(context, state, measured, terms)
        # Whoever sets epsilon_r has said what is good enough, and gets a warning instead. So
        # does an unbounded problem, which has no way to state its conditions at infinity.
        if general.epsilon_r is None and context.problem.domain.is_bounded:
            most = max(LARGEST_ERROR_ESTIMATE, 100 * general.relative_tolerance)
            converged = all(size <= most for size in estimates.values())
    return Assessment(state, measured, terms, offers, spares, misfits, estimates, bool(converged))


def _inspect(
    context: Context, state: State, i: int, scale: float
) -> tuple[TermCheck, Offer | None, Offer]:
    general, inspector = context.settings.general, context.compiled(state.width).inspectors[i]
    tolerance = general.epsilon_r or general.relative_tolerance * scale
    offer = None
    with jax.enable_x64(True):  # the setting belongs to a thread, and this is a new one
        found = inspector.check(context.rng("check", state.round, i), state.weights, tolerance)
        if inspector.count or inspector.term.kind == "equation":
            offer = found.offer
            if not inspector.check_is_sampler:
                key = context.key("sample", state.round, i)
                offer = inspector.sample(key, state.weights, tolerance, context.slab_weights(state))
    summary = TermCheck(
        name=inspector.term.name,
        kind=inspector.term.kind,
        n_points=len(state.points[i].points),
        scale=scale,
        epsilon_r=tolerance,
        failure_probability=float(found.estimate.probability),
        failure_probability_lower=float(found.estimate.lower),
        failure_probability_upper=float(found.estimate.upper),
        sampler_probability=None if offer is None else float(offer.probability),
        residual_mean=tolerance * float(found.mean),
        residual_rms=tolerance * float(found.rms),
        failure_rms=tolerance * float(found.failure_rms),
        residual_max=tolerance * float(found.largest),
        worst_point=found.worst_point.tolist(),
        passed=bool(found.estimate.upper < general.epsilon_p and found.failure_rms < 1),
    )
    return summary, offer, found.offer


def _error_estimates(
    context: Context, state: State, measured: Measured, terms: Sequence[TermCheck]
) -> dict[str, float]:
    compiled = context.compiled(state.width)
    if compiled.ansatz.size > stability.MAX_WEIGHTS:
        return {}
    rows = []
    for i, (probe, scale) in enumerate(zip(context.probes, measured.terms, strict=True)):
        # Fresh points see what hides between the training points, and those see the details.
        points, extras = (part[:_FRESH_POINTS] for part in probe)
        if i < len(state.points):
            points = np.concatenate([points, state.points[i].points])
            extras = np.concatenate([extras, state.points[i].normals])
        rows.append(Rows(points, extras, np.full(len(points), 1 / (scale * len(points) ** 0.5))))
    factors = compiled.amplifier(state.weights, rows, measured.spread)
    level = math.hypot(*(term.residual_rms / term.scale for term in terms))
    names = [*context.problem.unknowns, *context.problem.parameters]
    return {name: level * factor for name, factor in zip(names, factors, strict=True)}
