"""Keeping compilation short, for code that runs too briefly to repay a long one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def supported(**options: Any) -> dict[str, Any]:
    """Those of the XLA options that this version knows; they come and go."""
    known = {}
    for name, value in options.items():
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with light optimisation, which compiles several times faster."""
    return jax.jit(function, compiler_options=supported(**_QUICK))


def in_blocks(function: Callable[..., Any], *rows: np.ndarray, block: int = 2048) -> Any:
    """Call a compiled function on NumPy arrays of any length, always with the same shape."""
    count = len(rows[0])
    padded = [
        np.resize(part, (max(count + -count % block, block), *part.shape[1:])) for part in rows
    ]
    starts = range(0, len(padded[0]), block)
    results = [function(*(part[start : start + block] for part in padded)) for start in starts]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
