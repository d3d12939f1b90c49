"""What each term and each point counts for in the loss."""

from collections.abc import Sequence

import numpy as np

from fipinn_jax.problem.model import Statement
from fipinn_jax.problem.terms import Observed, Term
from fipinn_jax.solver.context import Context
from fipinn_jax.solver.scales import Guess, Measured
from fipinn_jax.solver.state import State, TermCheck
from fipinn_jax.training.batch import Batch, Rows, blocks_for, pack

_NEIGHBOURS = 8
_FASTEST_FADE = 30


def training_batch(context: Context, state: State, horizon: float = 1.0) -> Batch:
    """The points of a round, in arrays large enough for every later round too.

    `horizon` below one keeps only that share of the time interval.
    """
    problem, settings, domain = context.problem, context.settings, context.problem.domain
    unit = state.scales[0] if settings.general.auto_scale else 1
    rows, capacity = [], 0
    for i, (term, weight) in enumerate(
        zip(problem.terms, term_weights(context, state), strict=True)
    ):
        sampled = i < len(state.points)
        points, extras = state.points[i][:2] if sampled else context.probes[i]
        capacity += blocks_for(context.most_points[term.name], context.block)
        if horizon < 1:
            times, (start, end) = (
                points[:, domain.time_axis],
                np.array(domain.window)[:, domain.time_axis],
            )
            early = times <= max(start + horizon * (end - start), times.min())
            points, extras = points[early], extras[early]
        shares = _shares(points, term, settings.points.balance)
        rows.append(Rows(points, extras, np.sqrt(weight * shares) / unit))
    return pack(rows, capacity, settings.general.precision, context.block)


def term_weights(context: Context, state: State) -> np.ndarray:
    """The factor on each term's mean square. Automatic ones are 1 for the first equation."""
    general, chosen = context.settings.general, context.settings.weights
    weights = np.ones(len(context.problem.terms))
    for i, term in enumerate(context.problem.terms):
        automatic = (state.scales[0] / state.scales[i]) ** 2 if general.auto_scale else 1
        weights[i] = chosen.get(term.name, automatic)
    return weights


def loss_scales(problem: Statement, sizes: Guess | Measured) -> np.ndarray:
    """What each term is divided by in the loss: its scale, with conditions made stricter.

    An error in a condition passes into the solution undamped, so conditions count up to ten times
    more. Where the solution has fine features their scale alone makes them heavy already, and
    more weight would only cost digits in the Gauss-Newton matrix.
    """
    kinds = np.array([term.kind for term in problem.terms])
    smoothness = (sizes.smooth / sizes.terms)[kinds == "equation"].min()
    boost = np.clip(10 * np.nan_to_num(smoothness, nan=1) ** 0.75, 0.2, 10)
    return sizes.terms / np.where(kinds == "condition", np.sqrt(boost), 1)


def next_scales(
    problem: Statement, state: State, measured: Measured, terms: Sequence[TermCheck]
) -> np.ndarray:
    """The scales that the next round's weights follow.

    Observations start at full weight, to steer the parameters. They then fade until their noise
    cannot push the equations over tolerance; the equations act as constraints on the fit.
    """
    scales = loss_scales(problem, measured)
    relative = min(term.epsilon_r / term.scale for term in terms)
    for i in range(len(terms), len(scales)):
        harmless = np.sqrt(100 * measured.residuals[i] * scales[i] / relative)
        scales[i] = max(scales[i], min(harmless, _FASTEST_FADE * state.scales[i]))
    return scales


def _shares(points: np.ndarray, term: Term, balance: float) -> np.ndarray:
    """Each point's part of its term's mean square; they sum to one.

    With `balance` 0 all points count alike, so crowded places dominate the loss. With 1, each
    counts for the volume around it and the loss is the integral that bounds the error. Beyond
    three dimensions true volumes would leave the crowded places no weight at all.
    """
    where = term.where
    if (
        isinstance(where, Observed)
        or where.dimension == 0
        or not balance
        or len(points) <= 4 * _NEIGHBOURS
    ):
        return np.full(len(points), 1 / len(points))
    from scipy.spatial import KDTree

    scaled = points / where.domain.half_width
    radii = KDTree(scaled).query(scaled, [_NEIGHBOURS + 1])[0][:, 0] + 1e-6
    volumes = radii ** (min(where.dimension or where.domain.dimension, 3) * balance)
    return volumes / volumes.sum()
