"""The few operations in which a survey traced by JAX differs from one run by NumPy.

The public estimator must work under `jit`. The solver surveys every term of every network, and
would spend longer compiling that than running it, so it keeps only the residual compiled.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

_LARGE = 1e35
"""So far below the largest float32 that the logarithm of any float64 fits above it."""


class Engine(NamedTuple):
    xp: Any
    ndtr: Callable[[Any], Any]
    split: Callable[[Any, int], Any]
    normal: Callable[[Any, tuple[int, ...]], Any]
    scan: Callable[..., Any]
    top: Callable[[Any, int], Any]
    """The indices of the largest values along the last axis, largest first, ranked in float32."""


def coarse(values: Any, xp: Any) -> Any:
    """Values in float32, which ranks quickly. Those that would overflow keep their order."""
    sizes = xp.abs(values)
    squeezed = _LARGE * (1 + xp.log(xp.maximum(sizes / _LARGE, 1)))
    return xp.where(sizes > _LARGE, xp.sign(values) * squeezed, values).astype(xp.float32)


def _scan(step: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> Any:
    outputs = []
    for entry in inputs:
        carry, output = step(carry, entry)
        outputs.append(output)
    if isinstance(output, tuple):
        return carry, tuple(map(np.stack, zip(*outputs, strict=True)))
    return carry, np.stack(outputs)


def _top(values: np.ndarray, count: int) -> np.ndarray:
    negated = -coarse(values, np)
    rows = np.argpartition(negated, count - 1)[..., :count]
    return np.take_along_axis(rows, np.take_along_axis(negated, rows, -1).argsort(-1), -1)


@functools.cache
def traced() -> Engine:
    import jax
    import jax.numpy as jnp
    import jax.scipy.special

    return Engine(
        jnp,
        jax.scipy.special.ndtr,
        jax.random.split,
        jax.random.normal,
        jax.lax.scan,
        lambda values, count: jax.lax.top_k(coarse(values, jnp), count)[1],
    )


NUMPY = Engine(
    np,
    scipy.special.ndtr,
    np.random.Generator.spawn,
    np.random.Generator.standard_normal,
    _scan,
    _top,
)
