"""How functions are compiled: quickly if they run briefly, and tuned if they run long."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_PRODUCTS_ONLY = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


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
    """`jax.jit`, with options that suit many small operations on a CPU.

    At these sizes a call into XLA's kernel library pays only for a matrix product, a sum is
    not worth taking in stages, nor a loop dividing among cores that other devices keep busy.
    """
    if jax.default_backend() != "cpu":
        return jax.jit(function)
    skipped = "tree_reduction_rewriter" + ",cpu-parallel-task-assigner" * shares_cores
    options = supported(**_PRODUCTS_ONLY, xla_disable_hlo_passes=skipped)
    return jax.jit(function, compiler_options=options)


def in_blocks(function: Callable[..., Any], *rows: np.ndarray, block: int = 2048) -> Any:
    """Call a compiled function on NumPy arrays of any length, always with the same shape."""
    count = len(rows[0])
    padded = [
        np.resize(part, (max(count + -count % block, block), *part.shape[1:])) for part in rows
    ]
    starts = range(0, len(padded[0]), block)
    results = [function(*(part[start : start + block] for part in padded)) for start in starts]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
