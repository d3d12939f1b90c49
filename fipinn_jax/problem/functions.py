"""The functions that equation text may call, and the evaluation of SymPy trees with JAX."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
import sympy as sp
from sympy.core.function import AppliedUndef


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


class Tape:
    """Expressions as a list of operations, each repeated part once. No code is generated."""

    def __init__(self, expressions: Iterable[sp.Expr]) -> None:
        self._start: list[Any] = []
        self._steps: list[tuple[int, Any, list[int]]] = []
        self.free: dict[sp.Expr, int] = {}
        """What must be given: symbols, unknowns and their derivatives."""
        places: dict[sp.Expr, int] = {}

        def visit(node: sp.Expr) -> int:
            if node not in places:
                is_given = node.is_Symbol or isinstance(node, sp.Derivative | AppliedUndef)
                arguments = [] if is_given else [visit(argument) for argument in node.args]
                place = places[node] = len(self._start)
                self._start.append(float(node) if node.is_Atom and not is_given else None)
                if is_given:
                    self.free[node] = place
                elif node.is_Pow and node.exp.is_Integer:
                    self._steps.append((place, _whole_power(int(node.exp)), arguments[:1]))
                elif arguments:
                    self._steps.append((place, node.func, arguments))
            return places[node]

        self._results = [visit(expression) for expression in expressions]

    def __call__(self, given: Mapping[sp.Expr, Any], xp: Any = np) -> list[Any]:
        operations, known = _NUMPY if xp is np else _JAX, list(self._start)
        for node, place in self.free.items():
            known[place] = given[node]
        with np.errstate(all="ignore"):
            for place, kind, arguments in self._steps:
                known[place] = operations.get(kind, kind)(*[known[i] for i in arguments])
        return [known[place] for place in self._results]


def _whole_power(exponent: int) -> Callable[[Any], Any]:
    def power(base: Any) -> Any:
        if not isinstance(base, np.ndarray) or not 2 <= abs(exponent) <= 8:
            return (np.float64(base) if isinstance(base, float) else base) ** exponent
        product = functools.reduce(operator.mul, [base] * abs(exponent))  # NumPy's ** is slow
        return product if exponent > 0 else 1 / product

    return power


def evaluate(expression: sp.Expr, values: Mapping[sp.Symbol, Any], *, numpy: bool = False) -> Any:
    (value,) = Tape([expression])(values, np if numpy else jnp)
    return np.float64(value) if numpy and isinstance(value, float) else value
