"""Standard errors of fitted parameters, from the slopes of the misfits by those parameters."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from fipinn_jax.solver.error import Fit
from fipinn_jax.solver.norms import rms

_TIED = 0.999
"""Parameters whose errors are correlated beyond this are known only in combination."""
_SINGULAR = 1e-7
"""Slopes that differences give hold no direction weaker than this share of the strongest."""
_SEEN = 0.999
"""The share of a parameter's own direction that such slopes must hold."""


def series_size(data: np.ndarray) -> float:
    """What the misfits of one unknown's observations are divided by."""
    return float(data.std() or np.abs(data).max() or 1)


def least_step(slopes: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """Gauss and Newton's."""
    return -np.linalg.pinv(slopes, _SINGULAR) @ misfits


def analyse_slopes(
    names: Sequence[str],
    owners: np.ndarray,
    misfits: np.ndarray,
    slopes: np.ndarray,
    sizes: np.ndarray,
    gram: np.ndarray,
    series: Mapping[str, float],
) -> Fit:
    """Each observation has an owner among the `series`, which gives what it was divided by.

    Slopes are by changes over the parameters' `sizes`. `gram` has the mean products of each
    unknown's slopes.
    """
    noise, inverse = noise_levels(misfits, owners, len(names)), np.linalg.pinv(slopes, _SINGULAR)
    covariance = (inverse * noise**2) @ inverse.T
    floor = (_SINGULAR * np.linalg.norm(slopes)) ** 2 * np.eye(len(names))
    fit = judged(
        names,
        np.sqrt(np.diag(covariance)) * sizes,
        np.linalg.inv(slopes.T @ slopes + floor),
        np.diag(inverse @ slopes) < _SEEN,
    )
    in_unknowns = np.sqrt(np.einsum("upq,pq->u", gram, np.nan_to_num(covariance)))
    levels = by_term(list(series), owners, noise * np.array([*series.values()])[owners])
    return fit._replace(noise_in_unknowns=in_unknowns, noise=levels, covariance=covariance)


def noise_levels(misfits: np.ndarray, owners: np.ndarray, used: float) -> np.ndarray:
    """Each observation's noise, from its term's misfit. The fit has `used` up some freedoms."""
    spare, noise = len(misfits) - used, np.full(len(misfits), np.nan)
    for owner in np.unique(owners) if spare > 0.5 else ():
        noise[owners == owner] = rms(misfits[owners == owner]) * np.sqrt(len(misfits) / spare)
    return noise


def by_term(names: Sequence[str], owners: np.ndarray, values: np.ndarray) -> dict[str, float]:
    return {names[owner]: float(values[owners == owner][0]) for owner in np.unique(owners)}


def judged(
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
