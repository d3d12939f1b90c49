"""Noticing a Flax module that builds a condition in, which the scaling around it then breaks."""

from collections.abc import Iterator

import numpy as np

from fipinn_jax.deep.context import DeepContext
from fipinn_jax.networks.ansatz import Ansatz
from fipinn_jax.networks.core import flat
from fipinn_jax.networks.foreign import ForeignCore
from fipinn_jax.problem.terms.field import Derivatives

_POINTS = 64
_ROUNDING = 1e-9
_SHARE = 0.1
"""Of a condition's points: a module may build it in on some of its sides only."""


def broken_forms(context: DeepContext) -> Iterator[str]:
    problem, settings = context.problem, context.settings
    ansatz = context.ansatz(settings.network.width)
    if not isinstance(ansatz.core, ForeignCore):
        return
    used = ansatz.frame(problem.domain)
    is_periodic = np.isin(np.arange(problem.domain.dimension), problem.domain.periodic)
    unscaled = np.where(is_periodic, used, [[0], [1]])
    for term, (points, _) in zip(problem.sampled_terms, context.probes, strict=False):
        if term.kind != "condition":
            continue
        both = np.concatenate([np.resize(points, (_POINTS, points.shape[1])), _inside(context)])
        is_fixed = _is_fixed(ansatz, used, both)
        causes = []
        if not is_fixed and _is_fixed(ansatz, unscaled, both):
            is_fixed, causes = True, ["its inputs are scaled to [-1, 1]"]
        if is_fixed and settings.general.auto_scale:
            causes.append("its output is shifted and scaled")
        if causes:
            yield (
                f"network.module: it seems to build in {term.key}, where its value does not depend "
                f"on its weights. But {' and '.join(causes)}, which breaks that. State the form "
                "under 'ansatz' in the problem, or set auto_scale=false and "
                "network.input_scaling=false."
            )


def _inside(context: DeepContext) -> np.ndarray:
    return context.problem.interior.draw(context.streams.rng("probes", 1), _POINTS).points


@np.errstate(all="ignore")
def _is_fixed(ansatz: Ansatz, frame: np.ndarray, points: np.ndarray) -> bool:
    """Whether a change of the weights moves an output inside, but not at the first points."""
    ones = np.ones(len(ansatz.problem.unknowns))
    weights = ansatz.blank._replace(scale=ones, frame=frame)
    vector = flat(weights.trained["network"])
    moved = vector + 0.3 * np.random.default_rng(0).standard_normal(len(vector))
    before, after = (
        ansatz.on_host("values", weights, Derivatives(), points.T, at)[()] for at in (vector, moved)
    )
    on_condition, inside = np.split(np.abs(after - before), [_POINTS], axis=1)
    is_still = on_condition < _ROUNDING * np.median(inside, axis=1, keepdims=True)
    return bool((is_still.mean(1) > _SHARE).any())
