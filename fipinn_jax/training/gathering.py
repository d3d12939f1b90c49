"""A term's points as one array of a fixed size: all of them, or a mini-batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fipinn_jax.training.batch import Batch


class Gathered(NamedTuple):
    points: Float[Array, "d size"]
    extras: Float[Array, "d size"]
    factors: Float[Array, " size"]
    has_points: Bool[Array, ""]


def gathered(batch: Batch, term: int, size: int, key: PRNGKeyArray | None = None) -> Gathered:
    """With a key, and more than `size` points, a draw whose loss is that of all on average.

    The points are cut into `size` equal runs, and one is drawn from each. That needs no shuffle,
    and gives the first points and those of each round their share of every batch.
    """
    filled = jnp.where(batch.terms == term, batch.filled, 0)
    count, slots = filled.sum(), jnp.arange(size)
    rows, gains = slots, (slots < count).astype(float)
    if key is not None:
        drawn = ((slots + jax.random.uniform(key, (size,))) * count / size).astype(int)
        rows = jnp.where(count > size, drawn, rows)
        gains = jnp.where(count > size, jnp.sqrt(count / size), gains)
    blocks, columns = jnp.divmod(jnp.clip(rows, 0, count - 1), batch.factors.shape[1])
    blocks += jnp.argmax(filled > 0)
    return Gathered(
        batch.points[blocks, :, columns].T,
        batch.extras[blocks, :, columns].T,
        batch.factors[blocks, columns] * gains.astype(batch.factors.dtype),
        count > 0,
    )
