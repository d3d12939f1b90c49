"""The size of each unknown and each term, so that no result depends on the units.

A term's scale is what its parts add up to before they cancel: the sum, over the derivatives it
uses, of |d residual / d derivative| * |derivative|, as a root mean square. The scale sets both the
term's weight in the loss and its default tolerance. Before training it is guessed from the data
and the sources; after each round it is measured on the solution.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fipinn_jax.compiling import quick_jit
from fipinn_jax.networks.ansatz import Ansatz, Weights, map_blocks
from fipinn_jax.problem.model import Statement
from fipinn_jax.problem.terms import LAPLACIAN, Derivatives, Partial, Term

Probes = Sequence[tuple[np.ndarray, np.ndarray]]
"""Per term: points, and their normals or observed values."""

_SMALLEST_SPREAD = 1e-4
_VISITED = 2048


class Guess(NamedTuple):
    shift: Float[np.ndarray, " unknowns"]
    scale: Float[np.ndarray, " unknowns"]
    terms: Float[np.ndarray, " terms"]
    smooth: Float[np.ndarray, " terms"]
    narrow_sources: Float[np.ndarray, " terms"]
    """The largest source that the probes met, where few of them met any; otherwise infinity."""
    headroom: float
    """How far the output scale should exceed `scale` until there is a rough fit.

    Before a narrow source, Gauss-Newton lingers near the zero function unless the output layer
    moves easily. Anywhere else that freedom only leads to large weights, which cost digits.
    """


class Measured(NamedTuple):
    mean: Float[np.ndarray, " unknowns"]
    spread: Float[np.ndarray, " unknowns"]
    reach: Float[np.ndarray, " unknowns"]
    """The largest distance of each unknown from its mean."""
    terms: Float[np.ndarray, " terms"]
    smooth: Float[np.ndarray, " terms"]
    """What each term's scale would be if the solution varied only across the whole domain."""
    residuals: Float[np.ndarray, " terms"]


class _AtRest(NamedTuple):
    """A term where every unknown is constant: what drives it, and how it would respond."""

    source: np.ndarray
    slopes: np.ndarray
    coefficients: dict[Partial, np.ndarray]


def guess_scales(problem: Statement, probes: Probes) -> Guess:
    count, half = len(problem.unknowns), problem.domain.half_width
    functions = [quick_jit(functools.partial(_at_rest, problem, term)) for term in problem.terms]

    def linearised(level: np.ndarray) -> list[_AtRest]:
        found = [function(level, *probe) for function, probe in zip(functions, probes, strict=True)]
        return jax.tree.map(lambda a: np.nan_to_num(np.asarray(a), posinf=0, neginf=0), found)

    shift, scale = _from_values(problem, linearised(np.zeros(count)))
    rests = linearised(shift)
    sources = np.array([np.abs(rest.source).max() for rest in rests])
    stiffness = np.array(
        [_stiffness(t, r, _lengths(r, half)) for t, r in zip(problem.terms, rests, strict=True)]
    )
    with np.errstate(all="ignore"):
        # A source can only be balanced by an unknown of some size...
        alone = (stiffness > 0) & ((stiffness > 0).sum(1, keepdims=True) == 1)
        scale = np.maximum(scale, np.where(alone, sources[:, None] / stiffness, 0).max(0))
        scale[scale < 1e-13 * np.abs(shift)] = 0
        # ...and an unknown with no data to speak of must balance those it is coupled to.
        for _ in range(count):
            drive = (sources + stiffness @ scale)[:, None]
            needed = np.where(~alone & (drive * stiffness > 0), drive / stiffness, np.inf).min(0)
            scale = np.where(np.isfinite(needed) & (scale < 1e-8 * needed), needed, scale)
    scale = np.where(scale > 0, scale, np.where(shift == 0, 1, np.abs(shift)))
    smooth = np.array(
        [_stiffness(t, r, half) @ scale / 2 for t, r in zip(problem.terms, rests, strict=True)]
    )
    sizes = np.maximum(smooth, [_rms(rest.source) for rest in rests])
    with np.errstate(all="ignore"):
        narrowness = np.minimum(sources / sizes / 3, np.sqrt(sizes / smooth))
    narrow = np.where(sources > 10 * sizes, sources, np.inf)
    headroom = float(np.clip(np.nan_to_num(narrowness).max(), 1, 10))
    return Guess(shift, scale, np.where(sizes > 0, sizes, 1), smooth, narrow, headroom)


def measurer(
    ansatz: Ansatz, probes: Probes, guess: Guess
) -> Callable[[Weights, np.ndarray], Measured]:
    """A function that measures the scales of a trained network, given its training points too.

    Those know of peaks that probes from the prior miss, as they do in many dimensions.
    """
    problem = ansatz.problem

    @quick_jit
    def measure(weights: Weights, probes: Probes, visited: Array) -> Measured:
        points = jnp.concatenate([visited, probes[0][0]])
        values = map_blocks(lambda at: ansatz.derivatives(weights, at, Derivatives())[()], points)
        mean = values[_VISITED:].mean(0)
        reach = jnp.abs(values - mean[None]).max(0)
        # Without floors, a constant solution or a narrow peak would make conditions all-important.
        least_spread = jnp.maximum(reach / 100, _SMALLEST_SPREAD * guess.scale)
        spread = jnp.maximum(values[_VISITED:].std(0), least_spread)

        def sizes(term: Term, points: Array, extras: Array) -> tuple[Array, ...]:
            local = ansatz.derivatives(weights, points, term.derivatives)
            pointwise = jax.vmap(jax.value_and_grad(term.residual, 2), (1, 1, 1, None), -1)
            residual, coefficients = pointwise(points, extras, local, ansatz.parameters(weights))
            local = {**local, (): local[()] - mean[:, None]}
            half = problem.domain.half_width
            least = {p: spread[:, None] * _gain(term, p, half) for p in local}
            actual = {p: jnp.maximum(jnp.abs(local[p]), least[p]) for p in local}
            return *(
                jnp.concatenate([jnp.abs(coefficients[p]) * size[p] for p in local]).sum(0)
                for size in (actual, least)
            ), residual

        both = [
            map_blocks(functools.partial(sizes, t), *p)
            for t, p in zip(problem.terms, probes, strict=True)
        ]
        terms, smooth, residuals = jnp.sqrt(
            jnp.array([[jnp.nanmean(a**2) for a in pair] for pair in both])
        ).T
        terms = jnp.where(jnp.isfinite(terms) & (terms > 0), terms, guess.terms)
        return Measured(mean, spread, reach, terms, smooth, residuals)  # type: ignore[arg-type]

    def padded(visited: np.ndarray) -> np.ndarray:
        return np.resize(visited[-_VISITED:], (_VISITED, visited.shape[1]))

    return lambda weights, visited: jax.device_get(measure(weights, probes, padded(visited)))


def _at_rest(problem: Statement, term: Term, level: Array, points: Array, extras: Array) -> Any:
    local = {p: jnp.zeros_like(level) if p else level for p in term.derivatives.channels}
    parameters = jnp.array(list(problem.parameters.values()), float)
    pointwise = jax.vmap(jax.value_and_grad(term.residual, (0, 2)), (0, 0, None, None))
    source, (slopes, coefficients) = pointwise(points, extras, local, parameters)
    return _AtRest(source, slopes, coefficients)  # type: ignore[arg-type]


def _from_values(problem: Statement, rests: Sequence[_AtRest]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the reach of the values that conditions and observations prescribe."""
    targets: list[list[np.ndarray]] = [[] for _ in problem.unknowns]
    for term, rest in zip(problem.terms, rests, strict=True):
        factors = rest.coefficients[()]
        has_derivatives = any(c.any() for partial, c in rest.coefficients.items() if partial)
        if term.kind != "equation" and not has_derivatives and factors.any(0).sum() == 1:
            unknown = int(factors.any(0).argmax())
            rows = factors[:, unknown] != 0
            targets[unknown].append(-rest.source[rows] / factors[rows, unknown])
    shift = np.array([np.mean([v.mean() for v in values] or 0.0) for values in targets])
    reach = [
        np.abs(np.concatenate([[s], *values]) - s).max()
        for s, values in zip(shift, targets, strict=True)
    ]
    return shift, np.array(reach)


def _lengths(rest: _AtRest, half_width: np.ndarray) -> np.ndarray:
    """Over what distance the source varies along each axis, up to the size of the domain."""
    slopes = _rms(rest.slopes)
    with np.errstate(all="ignore"):
        return np.where(
            slopes > 0,
            np.clip(_rms(rest.source) / slopes, 1e-6 * half_width, half_width),
            half_width,
        )


def _stiffness(term: Term, rest: _AtRest, lengths: np.ndarray) -> np.ndarray:
    """Per unknown, the residual caused by a unit change that varies over `lengths`."""
    return np.sum([_rms(c) * _gain(term, p, lengths) for p, c in rest.coefficients.items()], axis=0)


def _gain(term: Term, partial: Partial, lengths: np.ndarray) -> float:
    if partial == LAPLACIAN:
        return float(sum(lengths[axis] ** -2.0 for axis in term.derivatives.laplacian))
    return float(1 / np.prod(lengths[list(partial)]))


def _rms(values: np.ndarray) -> Any:
    return np.sqrt(np.mean(values**2, axis=0))
