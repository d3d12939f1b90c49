"""The functions that equation text may call, and the evaluation of SymPy trees with JAX."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
import sympy as sp


# SymPy's own Abs, Max and Heaviside reason about complex arguments and differentiate into forms
# that have no numerical meaning. These know their real derivative and nothing else.
class Spike(sp.Function):
    """The derivative of a jump: zero almost everywhere, so collocation cannot see it."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self


class Step(sp.Function):
    """One where the argument is positive or zero, else zero."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Spike(self.args[0])


class Larger(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        first_wins = Step(self.args[0] - self.args[1])
        return first_wins if argindex == 1 else 1 - first_wins


_SAME_NAME = ["sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log"]
_INVERSES = ["asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2"]

FUNCTIONS: dict[str, Callable[..., sp.Expr]] = {
    **{
        name: getattr(sp, name) for name in [*_SAME_NAME, *_INVERSES, "sqrt", "erf", "erfc", "sech"]
    },
    "ln": sp.log,
    "log10": lambda x: sp.log(x) / np.log(10),
    "abs": lambda x: Larger(x, -x),
    "sign": lambda x: Step(x) - Step(-x),
    "heaviside": Step,
    "max": lambda *values: functools.reduce(Larger, values),
    "min": lambda *values: -functools.reduce(Larger, (-value for value in values)),
}
ARGUMENT_COUNTS = {"atan2": range(2, 3), "max": range(2, 33), "min": range(2, 33)}


def _operations(xp: Any, special: Any) -> dict[Any, Callable[..., Any]]:
    return {
        **{getattr(sp, name): getattr(xp, name) for name in _SAME_NAME},
        **{getattr(sp, name): getattr(xp, "arc" + name[1:]) for name in _INVERSES},
        sp.Add: lambda *terms: functools.reduce(operator.add, terms),
        sp.Mul: lambda *factors: functools.reduce(operator.mul, factors),
        sp.Pow: xp.power,
        sp.erf: special.erf,
        sp.erfc: special.erfc,
        sp.cot: lambda x: 1 / xp.tan(x),
        sp.sech: lambda x: 2 * xp.exp(-xp.abs(x)) / (1 + xp.exp(-2 * xp.abs(x))),
        Larger: xp.maximum,
        Step: lambda x: xp.where(x >= 0, xp.ones_like(x), xp.zeros_like(x)),
        Spike: xp.zeros_like,
    }


_JAX = _operations(jnp, jax.scipy.special)
_NUMPY = _operations(np, scipy.special)


def is_computable(node: sp.Basic) -> bool:
    """Whether `evaluate` knows this kind of node."""
    return bool(node.is_Symbol or node.func in _NUMPY or (node.is_Atom and node.is_extended_real))


def evaluate(expression: sp.Expr, values: Mapping[sp.Symbol, Any], *, numpy: bool = False) -> Any:
    """Compute an expression, each repeated sub-expression once. No code is generated."""
    operations = _NUMPY if numpy else _JAX
    known = dict(values)

    def visit(node: sp.Expr) -> Any:
        if node not in known:
            if node.is_Atom:
                known[node] = np.float64(node) if numpy else float(node)
            elif node.is_Pow and node.exp.is_Integer:
                known[node] = visit(node.base) ** int(node.exp)
            else:
                known[node] = operations[node.func](*map(visit, node.args))
        return known[node]

    with np.errstate(all="ignore"):
        return visit(expression)
