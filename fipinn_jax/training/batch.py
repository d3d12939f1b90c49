"""Training points laid out in fixed blocks, so that adding points changes no shape."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fipinn_jax.threads import BLOCK


class WeightedPoints(NamedTuple):
    """One term's points. The loss is the sum of (factor * residual)^2."""

    points: Float[np.ndarray, "n d"]
    extras: Float[np.ndarray, "n d"]
    factors: Float[np.ndarray, " n"]


class Batch(NamedTuple):
    """Each block belongs to one term. Only the first `used` blocks are ever computed."""

    points: Float[Any, "blocks d block"]
    extras: Float[Any, "blocks d block"]
    factors: Float[Any, "blocks block"]
    terms: Int[Any, " blocks"]
    used: Int[Any, ""]
    sites: Float[Any, "blocks sites d block"] = None
    """Where each block reads the unknowns, as `Sites` finds it."""
    inputs: Float[Any, "blocks sites channels inputs block"] = None
    filled: Int[Any, " blocks"] = None
    """How many points of each block are no padding."""


def blocks_for(count: int, block: int) -> int:
    return -(-count // block)


def pack(rows: Sequence[WeightedPoints], capacity: int, dtype: str, block: int = BLOCK) -> Batch:
    """Padding repeats a real point with factor zero, so it is as finite as that point."""
    sizes = [blocks_for(len(term.points), block) for term in rows]
    capacity = max(capacity, sum(sizes))

    def stacked(arrays: Sequence[np.ndarray], mode: Any) -> np.ndarray:
        padded = [np.pad(a, ((0, -len(a) % block), (0, 0)), mode) for a in arrays if len(a)]
        blocks = np.concatenate(padded).reshape(sum(sizes), block, -1).swapaxes(1, 2)
        return np.pad(blocks, ((0, capacity - sum(sizes)), (0, 0), (0, 0))).astype(dtype)

    filled = [min(block, len(t.points) - at) for t in rows for at in range(0, len(t.points), block)]
    return Batch(
        stacked([term.points for term in rows], "edge"),
        stacked([term.extras for term in rows], "edge"),
        stacked([term.factors[:, None] for term in rows], "constant")[:, 0],
        np.pad(np.repeat(np.arange(len(rows)), sizes), (0, capacity - sum(sizes))).astype(np.int32),
        np.int32(sum(sizes)),
        filled=np.pad(filled, (0, capacity - sum(sizes))).astype(np.int32),
    )


def dealt(batch: Batch, hands: int) -> Batch:
    """Deal the blocks out in turn; every array gains a first axis, for the hand that holds it."""

    import jax

    each = blocks_for(len(batch.terms), hands)

    def deal(blocks: np.ndarray) -> np.ndarray:
        padding = [(0, -len(blocks) % hands)] + [(0, 0)] * (blocks.ndim - 1)
        return np.pad(blocks, padding).reshape(each, hands, *blocks.shape[1:]).swapaxes(0, 1)

    used = [len(range(hand, int(batch.used), hands)) for hand in range(hands)]
    return jax.tree.map(deal, batch._replace(used=None))._replace(used=np.array(used, np.int32))
