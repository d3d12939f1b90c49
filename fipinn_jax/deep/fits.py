"""What the observations of an inverse problem determine, and how well.

The equations act as constraints, so the correction's factors say how each observation moves each
fitted parameter. With the noise level, estimated from the misfit, that gives standard errors.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from fipinn_jax.deep.context import Context
from fipinn_jax.deep.correction import Step
from fipinn_jax.deep.progress import Shot
from fipinn_jax.solver.error import Fit
from fipinn_jax.solver.norms import rms

_DETERMINED = 0.5
"""The observations must account for this share of what holds a parameter in place."""
_TIED = 0.999
"""Parameters whose errors are correlated beyond this are known only in combination."""
_DRAWS = 32
_SINGULAR = 1e-7
"""Slopes that differences give hold no direction weaker than this share of the strongest."""
_SEEN = 0.999
"""The share of a parameter's own direction that such slopes must hold."""


def analyse(context: Context, step: Step, probes: Sequence[np.ndarray]) -> Fit:
    """`probes` says, for each unknown, how a step changes it."""
    problem, seen, factors = context.problem, step.seen, step.factors
    names, observed = list(problem.parameters), np.flatnonzero(seen.is_observed)
    units = np.zeros((factors.size, len(names)))
    units[factors.size - len(names) :] = np.eye(len(names))
    whitened = factors.whitened(units) if names else units
    by_row = factors.by_row(whitened)[observed] if names else np.zeros((len(observed), 0))
    total, by_data = (whitened**2).sum(0), (by_row**2).sum(0)
    amplification = dict(zip(names, np.sqrt(np.maximum(total - by_data, 0)).tolist(), strict=True))
    if not len(observed):
        return Fit(amplification, np.zeros(len(probes)))

    # Fitting random signs shows how many of the observations' freedoms the fit uses up.
    signs = np.zeros((factors.rows, _DRAWS))
    signs[observed] = context.streams.rng("norm", 0, 2).choice([-1.0, 1.0], (len(observed), _DRAWS))
    used = max(((factors.triangle @ factors.solve(signs)[0]) ** 2).sum(0).mean(), len(names))
    owners = seen.owners[observed]
    noise = _noise(seen.residuals(step.field)[observed], owners, used)
    signs[observed] *= np.nan_to_num(noise)[:, None]
    changes = factors.solve(signs)[0]
    in_unknowns = np.array([np.linalg.norm(rows.T @ changes) for rows in probes]) / _DRAWS**0.5
    scaled = by_row * noise[:, None] * step.field.spaces[0].ansatz.parameter_units
    fit = _judged(
        names, np.linalg.norm(scaled, axis=0), whitened.T @ whitened, by_data < _DETERMINED * total
    )
    levels = _by_term([term.name for term in problem.terms], owners, noise / seen.factors[observed])
    return fit._replace(amplification=amplification, noise_in_unknowns=in_unknowns, noise=levels)


def analyse_shot(names: Sequence[str], shot: Shot, series: Mapping[str, float]) -> Fit:
    """The same from a march's slopes. `series` has what each term's misfits were divided by."""
    owners, misfits, slopes = shot.rows[:, 0].astype(int), shot.rows[:, 1], shot.rows[:, 2:]
    noise, inverse = _noise(misfits, owners, len(names)), np.linalg.pinv(slopes, _SINGULAR)
    covariance = (inverse * noise**2) @ inverse.T
    floor = (_SINGULAR * np.linalg.norm(slopes)) ** 2 * np.eye(len(names))
    fit = _judged(
        names,
        np.sqrt(np.diag(covariance)) * shot.sizes,
        np.linalg.inv(slopes.T @ slopes + floor),
        np.diag(inverse @ slopes) < _SEEN,
    )
    in_unknowns = np.sqrt(np.einsum("upq,pq->u", shot.gram, np.nan_to_num(covariance)))
    levels = _by_term(list(series), owners, noise * np.array([*series.values()])[owners])
    return fit._replace(noise_in_unknowns=in_unknowns, noise=levels)


def remaining_step(shot: Shot) -> np.ndarray:
    """The Gauss-Newton step of a march's parameters, over their sizes."""
    return -np.linalg.pinv(shot.rows[:, 2:], _SINGULAR) @ shot.rows[:, 1]


def _noise(misfits: np.ndarray, owners: np.ndarray, used: float) -> np.ndarray:
    """Each observation's noise, from its term's misfit. The fit has `used` up some freedoms."""
    spare, noise = len(misfits) - used, np.full(len(misfits), np.nan)
    for owner in np.unique(owners) if spare > 0.5 else ():
        noise[owners == owner] = rms(misfits[owners == owner]) * np.sqrt(len(misfits) / spare)
    return noise


def _by_term(names: Sequence[str], owners: np.ndarray, values: np.ndarray) -> dict[str, float]:
    return {names[owner]: float(values[owners == owner][0]) for owner in np.unique(owners)}


def _judged(
    names: Sequence[str], errors: np.ndarray, shape: np.ndarray, is_loose: np.ndarray
) -> Fit:
    """`shape` is the covariance under unit noise, so that data without any are judged too."""
    with np.errstate(all="ignore"):
        correlation = shape / np.sqrt(np.outer(np.diag(shape), np.diag(shape)))
    is_tied = (np.abs(correlation) > _TIED).sum(0) > 1
    return Fit(
        standard_errors=dict(zip(names, np.where(is_loose, np.nan, errors).tolist(), strict=True)),
        undetermined=tuple(itertools.compress(names, is_loose)),
        tied=tuple(itertools.compress(names, is_tied)),
    )
