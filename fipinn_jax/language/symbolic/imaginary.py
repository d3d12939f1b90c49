"""Complex formulas as pairs of real ones, which is all that the solver sees."""

import functools

import sympy as sp

from fipinn_jax.errors import FormulaError
from fipinn_jax.language.symbolic.algebra import MAX_NODES, measure
from fipinn_jax.language.symbolic.elsewhere import Elsewhere
from fipinn_jax.language.symbolic.nodes import Exp, Jump

UNIT = sp.Symbol("#i")
_MOST_NESTED = 6
"""Each function of a complex number makes the formula several times larger."""
_TOO_LARGE = "too large once split into real and imaginary parts. Simplify it."
Pair = tuple[sp.Expr, sp.Expr]


def parts(node: sp.Expr) -> Pair:
    """The real and the imaginary part."""
    if _nesting(node) > _MOST_NESTED:
        raise FormulaError(_TOO_LARGE)
    real, imaginary = _parts(node)
    if imaginary != 0 and max(measure(real)[0], measure(imaginary)[0]) > MAX_NODES:
        raise FormulaError(_TOO_LARGE)
    return real, imaginary


@functools.lru_cache(4096)
def _nesting(node: sp.Expr) -> int:
    """How many functions of complex numbers lie within each other."""
    if not node.has(UNIT):
        return 0
    is_plain = node.is_Atom or node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer)
    depth = 0 if is_plain or isinstance(node, Elsewhere | Jump) else 1
    return depth + max(map(_nesting, node.args), default=0)


def _parts(node: sp.Expr) -> Pair:
    zero = sp.Integer(0)
    if not node.has(UNIT):
        return node, zero
    if node == UNIT:
        return zero, sp.Integer(1)
    if isinstance(node, Elsewhere | Jump) and not any(rest.has(UNIT) for rest in node.args[1:]):
        real, imaginary = (part and node.func(part, *node.args[1:]) for part in parts(node.args[0]))
        return real, imaginary
    pairs = [parts(argument) for argument in node.args]
    (a, b), power = pairs[0], node.args[-1]
    if node.is_Add:
        return sp.Add(*(pair[0] for pair in pairs)), sp.Add(*(pair[1] for pair in pairs))
    if node.is_Mul:
        return _product(pairs)
    if node.is_Pow and power.is_Integer:
        base = (a, b) if power > 0 else (a / (a**2 + b**2), -b / (a**2 + b**2))
        return _product([base] * abs(int(power)))
    if node.is_Pow:
        return _exp(_times(pairs[1], _log(a, b)))
    known = {
        sp.exp: lambda: _exp((a, b)),
        Exp: lambda: _exp((a, b)),
        sp.log: lambda: _log(a, b),
        sp.sin: lambda: (sp.sin(a) * sp.cosh(b), sp.cos(a) * sp.sinh(b)),
        sp.cos: lambda: (sp.cos(a) * sp.cosh(b), -sp.sin(a) * sp.sinh(b)),
        sp.sinh: lambda: (sp.sinh(a) * sp.cos(b), sp.cosh(a) * sp.sin(b)),
        sp.cosh: lambda: (sp.cosh(a) * sp.cos(b), sp.sinh(a) * sp.sin(b)),
        sp.tan: lambda: parts(sp.sin(power) / sp.cos(power)),
        sp.tanh: lambda: parts(sp.sinh(power) / sp.cosh(power)),
    }
    if node.func not in known:
        raise FormulaError(
            "only arithmetic, exp, log, sqrt and the circular and hyperbolic functions take "
            "complex numbers. Apply re, im or abs first."
        )
    return known[node.func]()


def _product(pairs: list[Pair]) -> Pair:
    """By halves: one factor after another would double the formula's size with each."""
    if len(pairs) == 1:
        return pairs[0]
    return _times(_product(pairs[: len(pairs) // 2]), _product(pairs[len(pairs) // 2 :]))


def _times(one: Pair, other: Pair) -> Pair:
    return one[0] * other[0] - one[1] * other[1], one[0] * other[1] + one[1] * other[0]


def _exp(pair: Pair) -> Pair:
    return Exp.of(pair[0]) * sp.cos(pair[1]), Exp.of(pair[0]) * sp.sin(pair[1])


def _log(real: sp.Expr, imaginary: sp.Expr) -> Pair:
    return sp.log(real**2 + imaginary**2) / 2, sp.atan2(imaginary, real).evalf()
