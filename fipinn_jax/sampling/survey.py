"""Subset simulation (Au and Beck 2001), kept whole as a weighted sample of the prior.

Each replica starts from plain Monte Carlo, keeps its highest limit states as seeds, and lets
Markov chains refill the set above that threshold, level after level. A sample that does not pass
its level's threshold stays behind with the probability it stands for. The climb does not stop at
zero, so one survey gives the failure probability, the moments of the residual, its largest value
and new training points. Replicas share no sample, and their spread gives the interval.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fipinn_jax.geometry.prior import Prior
from fipinn_jax.sampling.engines import Engine, coarse, traced
from fipinn_jax.sampling.interface import LimitState, evaluate

if TYPE_CHECKING:
    from jaxtyping import Array, PRNGKeyArray

REPLICAS = 8
DEFAULT_EVALUATIONS = 200_000
MIN_EVALUATIONS = 16_000
FIRST_STEPS = 80
LEVELS = 12
_STEPS = 10
_TARGET_ACCEPTANCE = 0.35

Score = Callable[[Float[Any, "n d"]], Float[Any, " n"]]
"""The limit state at latent points, and -inf outside the domain."""


class Survey(NamedTuple):
    """Per replica, `weights` sum to one: they turn sums over samples into expectations."""

    latent: Float[Any, "replicas samples d"]
    values: Float[Any, "replicas samples"]
    weights: Float[Any, "replicas samples"]
    distinct: Bool[Any, "replicas samples"]
    """False where a chain stayed put, and the sample repeats an earlier one."""
    resolution: Float[Any, " replicas"]
    """The probability that one independent sample of the last level stands for."""
    draws: Float[Any, ""]
    """How many independent draws from the prior the first level holds."""


class _Level(NamedTuple):
    seeds: Float[Any, "replicas chains d"]
    values: Float[Any, "replicas chains"]
    threshold: Float[Any, "replicas 1"]
    probability: Float[Any, "replicas 1"]
    resolution: Float[Any, "replicas 1"]
    log_step: Float[Any, "replicas 1"]


def batch_size(evaluations: int) -> int:
    """How many points a survey of this budget scores at a time."""
    return evaluations // (REPLICAS * (FIRST_STEPS + LEVELS * _STEPS)) * REPLICAS


def score_latent(limit_state: LimitState, prior: Prior, latent: Array) -> Array:
    points = prior.from_latent(latent)
    values = evaluate(limit_state, points)
    return traced().xp.where(prior.contains(points), values, -np.inf) if prior.is_cut else values


def survey(
    key: PRNGKeyArray, limit_state: LimitState, prior: Prior, evaluations: int = DEFAULT_EVALUATIONS
) -> Survey:
    """Survey the limit state with at most `evaluations` calls of it."""
    first_key, climb_key = traced().split(key, 2)
    latent, filled, _ = prior.draw_latent(first_key, FIRST_STEPS * batch_size(evaluations))
    return climb(
        traced(), climb_key, functools.partial(score_latent, limit_state, prior), latent, filled
    )


def climb(
    engine: Engine, key: Any, score: Score, latent: Any, filled: Any, levels: int = LEVELS
) -> Survey:
    """Climb from `FIRST_STEPS` batches of independent draws, of which `filled` are real."""
    xp, size = engine.xp, latent.shape[1]
    chains = len(latent) // (FIRST_STEPS * REPLICAS)

    def by_replica(array: Any) -> Any:
        """(steps, replicas, chains, ...) to (replicas, steps * chains, ...)."""
        return array.swapaxes(0, 1).reshape(REPLICAS, -1, *array.shape[3:])

    def one_level(level: _Level, key: Any) -> tuple[_Level, tuple[Any, ...]]:
        # Moves are shaped by a neighbouring replica. Shaped by their own relatives, chains would
        # drift towards them, and the estimate would run high.
        guides = xp.roll(level.seeds, 1, axis=0)
        spread = guides.std(1, keepdims=True)

        def step(carry: tuple[Any, ...], noise: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            latent, values, log_step = carry
            stride = xp.exp(log_step)[..., None] * spread
            proposed, allowed, is_local = _propose(engine, latent, guides, stride, noise)
            scores = score(proposed.reshape(-1, size)).reshape(values.shape)
            moved = allowed & (scores > level.threshold)
            latent = xp.where(moved[..., None], proposed, latent)
            values = xp.where(moved, scores, values)
            rate = (moved & is_local).sum(1) / xp.maximum(is_local.sum(1), 1)
            change = (rate[:, None] + 0.03) / (_TARGET_ACCEPTANCE + 0.03)
            log_step = xp.minimum(log_step + xp.log(change), 2)
            return (latent, values, log_step), (latent, values, moved)

        noise = engine.normal(key, (_STEPS, REPLICAS, chains, size + 5))
        last, visited = engine.scan(step, (level.seeds, level.values, level.log_step), noise)
        latent, values, moved = map(by_replica, visited)
        level, weights = _advance(engine, level._replace(log_step=last[2]), latent, values)
        return level, (latent, values, weights, moved)

    batches = 1 if xp is np else FIRST_STEPS  # one shape keeps a traced program small
    _, values = engine.scan(
        lambda _, at: (None, score(at)), None, latent.reshape(batches, -1, size)
    )
    values = xp.where(filled, values.ravel(), -xp.inf)
    # Rejection fills rows from the top; dealing them out in turn gives each replica its share.
    latent, values, filled = (
        part.reshape(-1, REPLICAS, *part.shape[1:]).swapaxes(0, 1)
        for part in (latent, values, filled)
    )
    ones = xp.ones((REPLICAS, 1), values.dtype)
    level = _Level(latent[:, :chains], values[:, :chains], ones, ones, ones, 0 * ones)
    level, weights = _advance(engine, level, latent, values)
    level = level._replace(resolution=ones / xp.maximum(filled.sum(1, keepdims=True), 1))
    level, climbed = engine.scan(one_level, level, engine.split(key, levels))

    draws = filled.sum(dtype=values.dtype)
    latent, values, weights, distinct = (
        xp.concatenate([bottom, by_replica(above)], axis=1)
        for bottom, above in zip((latent, values, weights, filled), climbed, strict=True)
    )
    in_last_level = xp.arange(values.shape[1])[None] >= values.shape[1] - _STEPS * chains
    on_top = in_last_level & (values > level.threshold)
    weights = weights + on_top * level.probability / xp.maximum(on_top.sum(1, keepdims=True), 1)
    return Survey(latent, values, weights, distinct, level.resolution[:, 0], draws)


def _advance(engine: Engine, level: _Level, latent: Any, values: Any) -> tuple[_Level, Any]:
    """Raise the thresholds; return the next level and the weights of the samples left behind."""
    xp, chains = engine.xp, level.values.shape[1]
    real = values > -xp.inf
    # One threshold for all. A replica that set its own would favour itself by some 3% a level.
    # Values that float32 cannot tell apart form a plateau. If it is the top, nothing passes,
    # every sample keeps its weight and the climb ends.
    rounded = coarse(values, xp)
    tied = rounded == rounded.ravel()[engine.top(values.ravel(), REPLICAS * chains + 1)[-1]]
    threshold = xp.where(tied, values, -xp.inf).max() * xp.ones_like(level.threshold)
    passed = values > threshold
    count = passed.sum(1, keepdims=True)
    share = level.probability / xp.maximum(real.sum(1, keepdims=True), 1)
    # Each replica takes its seeds evenly from its own samples that passed.
    ranks = xp.cumsum(count, 0) - count + xp.arange(chains)[None] * count // chains
    rows = xp.minimum(xp.searchsorted(xp.cumsum(passed.ravel()), ranks + 1), passed.size - 1)
    seeds = rows // values.shape[1], rows % values.shape[1]
    resolution = xp.where(level.probability > 0, level.probability / chains, level.resolution)
    following = _Level(
        latent[seeds], values[seeds], threshold, share * count, resolution, level.log_step
    )
    return following, xp.where(real & ~passed, share, 0)


def _propose(engine: Engine, latent: Any, seeds: Any, stride: Any, noise: Any) -> tuple[Any, ...]:
    """One move per chain, with whether the prior accepts it and whether it is of the local kind.

    Local moves are preconditioned Crank-Nicolson steps (Papaioannou et al. 2015), which work in
    any dimension. The others add a difference of two seeds (ter Braak 2006), which follows thin,
    slanted sets and hops between modes.
    """
    xp, chains = engine.xp, latent.shape[1]
    kind, jitter, first, second, chance = xp.moveaxis(engine.ndtr(noise[..., :5]), -1, 0)
    is_local = kind < 0.8
    sigma = xp.clip(xp.exp(2 * jitter - 1)[..., None] * stride, 1e-9, 1)
    local = xp.sqrt(1 - sigma**2) * latent + sigma * noise[..., 5:]

    def seed(uniform: Any) -> Any:
        return seeds[xp.arange(REPLICAS)[:, None], (uniform * chains).astype(int) % chains]

    gamma = xp.minimum(xp.exp(0.6 - 3 * jitter), 1)[..., None]
    leap = latent + gamma * (seed(first) - seed(second))
    allowed = is_local | (xp.log(chance) < (latent**2 - leap**2).sum(-1) / 2)
    return xp.where(is_local[..., None], local, leap), allowed, is_local
