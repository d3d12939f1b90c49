"""A plain MLP's derivatives in many dimensions, where all of them travel as one array.

A `Jet` gives each derivative an array of its own. That is quickest for a few, but a program for a
hundred of them takes minutes to compile.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fipinn_jax.networks.jets import Jet
from fipinn_jax.problem.terms.field import Columns, Derivatives

Stacked = Float[Array, "channels features points"]

_MOST_SEPARATE = 16
_TWO_ORDERS = Derivatives.of([(0, 0)])


def suits(wanted: Derivatives) -> bool:
    """Whether there are many, and all but a Laplacian are of first order."""
    return len(wanted.channels) > _MOST_SEPARATE and max(map(len, wanted.partials)) == 1


def forward(
    wanted: Derivatives, bells: np.ndarray, first: Any, rest: Any, *place: Any
) -> tuple[Stacked, Any]:
    """The last layer's output, and every earlier one's before its activation."""

    def linear(layer: Any, given: Stacked) -> Stacked:
        return jnp.einsum("ab,cbp->cap", layer[0], given).at[0].add(layer[1][:, None])

    def onward(before: Stacked, layer: Any) -> tuple[Stacked, Stacked]:
        return linear(layer, _activated(wanted, bells, before)), before

    frame, points, more = place
    kernel, (center, half) = first[0], frame.astype(points.dtype)
    scaled = kernel[:, : len(points)] / half[None]
    start = linear((kernel[:, len(points) :], first[1]), more)
    start = start.at[0].add(scaled @ (points - center[:, None]))
    axes = _axes(wanted)
    return jax.lax.scan(onward, start.at[1 : 1 + len(axes)].add(scaled.T[axes, :, None]), rest)


def backward(
    wanted: Derivatives,
    bells: np.ndarray,
    first: Any,
    rest: Any,
    slopes: Stacked,
    frame: Any,
    points: Columns,
    more: Stacked,
) -> tuple[Any, ...]:
    """The rows of the first layer's bias and kernel, and of those of the others, stacked."""

    def back(effect: Stacked, layer: tuple[Array, Stacked]) -> tuple[Stacked, Any]:
        kernel, before = layer
        given, pull = jax.vjp(lambda jets: _activated(wanted, bells, jets), before)
        (earlier,) = pull(jnp.einsum("ab,cap->cbp", kernel, effect))
        return earlier, (effect[0], _outer(effect, given))

    _, befores = forward(wanted, bells, first, rest, frame, points, more)
    effect, (biases, kernels) = jax.lax.scan(back, slopes, (rest[0], befores), reverse=True)
    (center, half), axes = frame.astype(points.dtype)[..., None], _axes(wanted)
    # A coordinate enters the value, and its own first derivative alone.
    plain = effect[0][:, None] * (points - center)[None]
    plain = plain.at[:, axes].add(effect[1 : 1 + len(axes)].swapaxes(0, 1)) / half[None]
    return effect[0], jnp.concatenate([plain, _outer(effect, more)], 1), biases, kernels


def _axes(wanted: Derivatives) -> np.ndarray:
    return np.array([axis for (axis,) in wanted.partials[1:]])


def _outer(effect: Stacked, given: Stacked) -> Array:
    return jnp.einsum("cap,cbp->abp", effect, given)


def _activated(wanted: Derivatives, bells: np.ndarray, before: Stacked) -> Stacked:
    line = Jet({(): before[0], (0,): jnp.ones_like(before[0])}, _TWO_ORDERS)
    value, slope, bend = line.activate(bells).dense().values()
    after = (slope[None] * before).at[0].set(value)
    if not wanted.laplacian:
        return after
    is_summed = np.isin([-1, *_axes(wanted), -1], wanted.laplacian)[:, None, None]
    return after.at[-1].add(bend * jnp.where(is_summed, before**2, 0).sum(0))
