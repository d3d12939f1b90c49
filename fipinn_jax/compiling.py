"""How functions are compiled: quickly if they run briefly, and tuned if they run long."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_PRODUCTS_ONLY = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_UNDIVIDED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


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


def tuned_jit(function: Callable[..., Any], *, shares_cores: bool) -> jax.stages.Wrapped:
    """`jax.jit` for many small operations on a CPU; other processors ignore the options.

    At these sizes a call into XLA's kernel library pays only for a matrix product, and a loop is
    not worth dividing among cores that other devices keep busy.
    """
    options = _PRODUCTS_ONLY | (_UNDIVIDED if shares_cores else {})
    return jax.jit(function, compiler_options=supported(**options))


def in_blocks(function: Callable[..., Any], *rows: np.ndarray, block: int = 2048) -> Any:
    """Call a compiled function on NumPy arrays of any length, always with the same shape."""
    count = len(rows[0])
    padded = [
        np.resize(part, (max(count + -count % block, block), *part.shape[1:])) for part in rows
    ]
    starts = range(0, len(padded[0]), block)
    results = [function(*(part[start : start + block] for part in padded)) for start in starts]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
