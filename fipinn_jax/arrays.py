"""Code that serves NumPy and JAX arrays alike, and does not import JAX for the sake of NumPy's."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any is a JAX array, traced or not, and otherwise `numpy`."""
    if (jax := sys.modules.get("jax")) is not None:
        for array in arrays:
            if isinstance(array, jax.Array):
                return jax.numpy
    return np


def special(xp: Any) -> Any:
    """SciPy's special functions, or JAX's."""
    if xp is np:
        return scipy.special
    import jax.scipy.special

    return jax.scipy.special


def float64() -> contextlib.AbstractContextManager[Any]:
    """Double precision for JAX, if it is loaded. So enter this after the imports that load it."""
    jax = sys.modules.get("jax")
    return jax.enable_x64(True) if jax else contextlib.nullcontext()


def processes() -> tuple[int, int]:
    """This one's number among those that JAX computes on together, and how many they are."""
    jax = sys.modules.get("jax")
    return (jax.process_index(), jax.process_count()) if jax else (0, 1)


def is_concrete(*values: Any) -> bool:
    """Whether they have values, and are not being traced."""
    if (jax := sys.modules.get("jax")) is None:
        return True
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def iterated(
    step: Callable[[Any], Any], start: Any, most: int, is_done: Callable[[Any, Any], Any]
) -> Any:
    """Repeat a step. NumPy stops once `is_done` with the values before and after one."""
    if namespace(start) is not np:
        import jax

        return jax.lax.fori_loop(0, most, lambda _, value: step(value), start)
    for _ in range(most):
        before, start = start, step(start)
        if is_done(before, start):
            break
    return start


def bisected(
    read: Callable[[np.ndarray], np.ndarray], one: np.ndarray, other: np.ndarray, halvings: int
) -> tuple[np.ndarray, np.ndarray]:
    """Close in, row by row, on where a reading stops being what it is at `one`."""
    first = read(one) if len(one) else None
    for _ in range(halvings if len(one) else 0):
        middle = (one + other) / 2
        is_same = (read(middle) == first).reshape(len(one), -1).all(1)
        one, other = np.where(is_same, middle.T, one.T).T, np.where(is_same, other.T, middle.T).T
    return one, other


def changes(
    read: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, most: int, halvings: int
) -> tuple[np.ndarray, np.ndarray]:
    """Brackets around the first places along a grid where a reading changes. NaN is no change."""
    steps = np.diff(np.asarray(read(grid), float).reshape(len(grid), -1), axis=0)
    rows = np.flatnonzero(np.nan_to_num(steps).any(1))[:most]
    return bisected(read, grid[rows], grid[rows + 1], halvings)


def on_host(function: Callable[[np.ndarray], np.ndarray], rows: Any, width: int) -> Any:
    """Let a NumPy function, from rows to rows of `width`, serve JAX too. Its slope is zero."""
    if namespace(rows) is np:
        return function(rows)
    import jax

    # As bits, since a callback's thread does not know that float64 is enabled, and would round.
    kind, half = np.dtype(rows.dtype), np.dtype(f"u{rows.dtype.itemsize // 2}")

    def with_bits(bits: Any) -> np.ndarray:
        given = np.ascontiguousarray(bits).view(kind)[..., 0]
        with np.errstate(all="ignore"):
            found = function(given.reshape(-1, given.shape[-1]).astype(float))
        return np.ascontiguousarray(found, kind).reshape(*given.shape[:-1], width, 1).view(half)

    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(rows), half)
    shape = jax.ShapeDtypeStruct((*rows.shape[:-1], width, 2), half)
    found = jax.pure_callback(with_bits, shape, bits, vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(found, kind)


def counted_out(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its count says, and beside it 0, 1, 2 and so on."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def numbered(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row of 64-bit numbers first stands, and the number of every row.

    Rows are told apart by a hash of 64 bits, which sorts many times faster than they do.
    """
    keys = np.zeros(len(rows), np.uint64)
    for column in (rows + 0).T:  # which turns -0.0 into 0.0
        keys += np.ascontiguousarray(column).view(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            keys = (keys ^ (keys >> np.uint64(31))) * np.uint64(factor)
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return first[order], ranks[numbers]
