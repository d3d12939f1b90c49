"""Obstacles: equations min(a, b) = 0, which say the same with any positive factor on a or b."""

from collections.abc import Callable

import sympy as sp

from fipinn_jax.language.symbolic.algebra import has_unknown
from fipinn_jax.language.symbolic.nodes import Larger


def alternatives(residual: sp.Expr) -> list[sp.Expr]:
    """The parts of which one is zero, if it is an obstacle. They may nest, for two obstacles."""
    found: list[sp.Expr] = []

    def note(part: sp.Expr) -> sp.Expr:
        found.append(part)
        return part

    with_parts(residual, note)
    return found if len(found) > 1 else []


def with_parts(residual: sp.Expr, change: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    factor, node = residual.as_coeff_Mul()
    is_choice = isinstance(node, Larger) and all(map(has_unknown, node.args))
    if not is_choice or node.args[0] == -node.args[1]:
        return change(residual)
    return factor * Larger(*(with_parts(branch, change) for branch in node.args))
