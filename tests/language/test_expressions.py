import contextlib
import math

import numpy as np
import pytest
import sympy as sp
from conftest import statement
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from fipinn_jax import InputError
from fipinn_jax.language.expressions import parse, parse_number, parse_value
from fipinn_jax.language.functions import FUNCTIONS
from fipinn_jax.language.scope import Scope
from fipinn_jax.language.symbolic.nodes import evaluate

pytestmark = pytest.mark.quick
X = sp.Symbol("x")
SCOPE = Scope(coordinates={"x": X})
seeded = settings(derandomize=True, deadline=None, max_examples=400, database=None)


def value(text, x):
    return float(evaluate(parse("key", text, SCOPE), {X: np.float64(x)}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -0.09),
        ("2^3^2", 512),
        ("2**-1 + 1/2*x", 0.65),
        ("1e-3 + 010", 10.001),
        ("\u2212x \u00d7 2 + x\u00b2", -0.51),
        ("max(x, 0.1, 0.2) + min(x, 0) + abs(-x)", 0.6),
        ("(0 < x < 1) + 2 * (x >= 0.3) + 4 * (x > 0.3)", 3),
        ("diff(x^4, x, 3) + diff(abs(x), x)", 8.2),
        ("atan2(1, x) + erf(x) + log10(x)", math.atan2(1, 0.3) + math.erf(0.3) + math.log10(0.3)),
    ],
)
def test_values(text, expected):
    assert value(text, 0.3) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "name",
    sorted(
        name for name, function in FUNCTIONS.items() if 1 in function.counts and name != "delta"
    ),
)
def test_derivative_of_each_function_matches_differences(name):
    x, name = 1.4 if name in ("acosh", "asec", "acsc", "acoth") else 0.4, f"np.{name}"
    slope = (value(f"{name}(x)", x + 1e-6) - value(f"{name}(x)", x - 1e-6)) / 2e-6
    assert value(f"diff({name}(x), x)", x) == pytest.approx(slope, rel=1e-7)


def test_names_that_python_and_sympy_reserve_are_free():
    names = ["S", "E", "I", "N", "gamma", "lambda", "beta", "in", "None"]
    problem = statement(constants={name: i + 1 for i, name in enumerate(names)})
    assert parse_number("key", " * ".join(names), problem.scope) == math.factorial(len(names))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('__import__("os")', "cannot stand"),
        ("__import__(x)", "unknown function"),
        ("x.real", "cannot stand"),
        ("[x for x in x]", "syntax error|unknown symbol"),
        ("9^9^9^9", "not a finite"),
        ("x^(9^9)", "exponent"),
        ("(x^100)^100", "exponent"),
        ("exp(exp(exp(99)))", "not a finite"),
        ("1/0", "not a finite"),
        ("x/(x - x)", "not a finite"),
        ("sqrt(-1)", "not a finite"),
        ("1e999", "not a finite"),
        ("(" * 40 + "x" + ")" * 40, "nest"),
        ("x+" * 3000 + "x", "characters"),
        ("-" * 3500 + "x", "too long"),
        ("2 3", "syntax error"),
        ("(1,5)", "decimals"),
        ("1/2x", r"\(1/2\)\*x or 1/\(2\*x\)"),
        ("1/2(x + 1)", "two ways"),
        ("e^2x", r"\(e\^2\)\*x or e\^\(2\*x\)"),
        ("sin x/2", "two ways"),
        ("sin^-1(x)", r"asin\(...\) or 1/sin"),
        ("sinc(x)", "two ways"),
        ("cot", "is a function"),
        ("cto(x)", "lists them all"),
        ("sine(x)", "Did you mean 'sin'"),
        ("X", "Did you mean 'x'"),
        ("diff(x, x, 5)", "order 4"),
        ("diff(x, 2)", "coordinate"),
        ("sin(x, x)", "arguments"),
        ("", "syntax error"),
    ],
    ids=lambda text: str(text)[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=f"^key: .*({message})"):
        parse("key", text, SCOPE)


def test_definitions_cannot_blow_up():
    definitions = {"a0": "sin(x)"} | {f"a{i + 1}": f"sin(a{i}) + cos(a{i})" for i in range(60)}
    with pytest.raises(InputError, match=r"definitions.a\d+: too large"):
        statement(definitions=definitions)


formulas = st.recursive(
    st.sampled_from(["x", "2", "0.5", "3"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{}({})".format, st.sampled_from(["sin", "cos", "tanh", "-"]), inner),
        st.builds("({})**2".format, inner),
    ),
    max_leaves=8,
)


@seeded
@given(formulas)
def test_formulas_mean_what_they_mean_in_python(text):
    expected = eval(text, {"x": 0.7, "sin": math.sin, "cos": math.cos, "tanh": math.tanh})
    assert value(text.replace("**", "^"), 0.7) == pytest.approx(expected, rel=1e-7, abs=1e-9)


TOKENS = [*"()+-*/^,.<=9 ", "x", "u", "u_x", "_n", "0", "1e308", "diff(", "log(", "sqrt(", "max("]
TOKENS += [
    *"[]{}|'!%\u2202\u2207\u0394\u00b7\u00b2",
    "d",
    "du",
    "/dx",
    "sin",
    "grad(",
    "integral(",
    "u(",
    "\\frac",
    "e",
]


@seeded
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(TOKENS), max_size=14).map("".join)))
def test_any_text_is_parsed_or_refused(text):
    with contextlib.suppress(InputError):
        assert isinstance(parse_value("key", text, PROBLEM_SCOPE), sp.Expr | np.ndarray)


PROBLEM_SCOPE = statement().scope

ROD = statement(
    coordinates={"x": [0, 1], "t": [0, 1]},
    constants={"nu": 0.5, "k": 3},
    definitions={"f": "x * t"},
    exact=None,
).scope


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("du/dt - nu d2u/dx2", "u_t - nu * u_xx"),
        ("d^2u/dx^2 + d^2 u/(dx dt) + d2u/dxdt", "u_xx + 2 * u_xt"),
        (
            "\u2202u/\u2202t + u \u2202u/\u2202x - \u03bd \u2202\u00b2u/\u2202x\u00b2",
            "u_t + u * u_x - nu * u_xx",
        ),
        ("\u2202\u00b2u/\u2202x\u2202t + \u2202_x u", "u_xt + u_x"),
        ("d/dx (x du/dx) + d(u^2)/dt", "x * u_xx + u_x + 2 * u * u_t"),
        (
            r"\frac{\partial^2 u}{\partial x^2} + \nu u_{xt} + \frac{1}{2}\sin(\pi x)",
            "u_xx + nu*u_xt + sin(pi*x)/2",
        ),
        ("\u2207\u00b2u + \u0394u + \u2207\u00b7(k\u2207u) + \u2207^4 u", "5 * u_xx + u_xxxx"),
        ("D[u, {x, 2}] + Sin[Pi x] + Exp[-t] + E^x", "u_xx + sin(pi * x) + exp(-t) + exp(x)"),
        ("u.^2 .* x ./ 2", "u^2 * x / 2"),
        (
            "2x + 2(x + 1) + x(1 - x) + k(u - 1) + u(1 - u)",
            "4*x + 2 + x*(1 - x) + k*(u - 1) + u*(1 - u)",
        ),
        ("sin 2\u03c0x cos t + sin^2(x) + x\u00b2t", "sin(2*pi*x) * cos(t) + sin(x)^2 + x^2 * t"),
        ("||u| - 1| + 2|x| + \u221ax", "abs(abs(u) - 1) + 2 * abs(x) + sqrt(x)"),
        ("u(x, t) + f(x, t) + np.arctan2(x, t) + ArcTan[t, x]", "u + f + 2 * atan2(x, t)"),
        ("1d-3 u + 2*^3 + x\u207b\u00b9", "1e-3 * u + 2000 + 1 / x"),
        ("np.where(x > 0.5 and t < 1, 2, 0)", "2 * (x > 0.5) * (t < 1)"),
    ],
)
def test_spellings(typed, plain):
    assert sp.expand(parse("key", typed, ROD) - parse("key", plain, ROD)) == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u'", "u_x or u_t"),
        ("du/dx^2", r"\(du/dx\)\^2"),
        ("k_x", "'k' is a constant"),
        ("k(x)", "not a function"),
        ("u(t, 0)", r"in their order: u\(x, t\)"),
        ("ux", "u_x for a derivative"),
        ("\u0394t", "Declare it"),
        ("\u2207\u00b2u^2", "two ways"),
        ("integral(u, s)", "'s' is not a coordinate"),
        ("grad(u) + 1", "one side is a vector"),
        ("diff((u > 0) * u_x, x)", "not at a fixed place"),
    ],
)
def test_what_could_be_misread_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_value("key", text, ROD)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "besselj(0, x) + iv(1, x) + BesselK[2, x]",
            special.j0(0.3) + special.i1(0.3) + special.kn(2, 0.3),
        ),
        ("gamma(x) + gamma(x - 1) + gamma(x - 2) + 4!", sum(special.gamma([0.3, -0.7, -1.7])) + 24),
        ("floor(-x) + ceil(x) + mod(-x, 1) + rem(-x, 1) + 7 % 4", 3.4),
        (
            "log(x, 2) + Log[2, x] + cot(x) + arcsinh(x)",
            2 * math.log2(0.3) + 1 / math.tan(0.3) + math.asinh(0.3),
        ),
        ("exp(1e6 * x - 3e5)", 1),
    ],
)
def test_special_functions(text, expected):
    assert value(text, 0.3) == pytest.approx(expected, rel=1e-9)


def test_a_declared_name_is_always_the_users():
    names = ["grad", "div", "dot", "delta", "i", "gamma", "dx", "d", "E", "e", "n", "D", "step"]
    scope = statement(constants=dict.fromkeys(names, 2)).scope
    assert parse_number("key", " * ".join(names) + " * e^2 * d/dx", scope) == 2 ** (len(names) + 2)


def both(plain, *spellings):
    """Formulas of the parts, as (the plain spelling, any other)."""

    def build(parts, spelling):
        return plain.format(*(p[0] for p in parts)), spelling.format(*(p[1] for p in parts))

    return lambda inner: st.builds(build, st.tuples(inner, inner), st.sampled_from(spellings))


RULES = [
    both("({} + {})", "({}+{})", "[{} + {}]", r"\left({} + {}\right)"),
    both("({} * {})", "({} * {})", "(({})({}))", "({}\u00b7{})", "({} .* {})", r"({} \cdot {})"),
    both("({} / (2 + abs({})))", "({}/(2 + |{}|))", r"\frac{{{}}}{{2 + Abs[{}]}}"),
    both("(({})^2)", "(({})**2)", "(({})\u00b2)", "np.power({}, 2)", "(({}).^2)"),
    both("(sin({})^2)", "sin^2({})", "(Sin[{}]^2)", "(np.sin({})**2)"),
    both("atan({})", "arctan({})", "ArcTan[{}]"),
]
LEAVES = [
    ("u_t", "du/dt"), ("u_xx", "\u2202\u00b2u/\u2202x\u00b2"), ("u_xx", "\u2207\u00b2u"),
    ("u_x", "D[u, x]"),
    ("u_xt", "d^2u/dxdt"), ("2 * x", "2x"), ("pi", "\u03c0"), ("nu", "\u03bd"), ("u", "u(x,t)"),
]  # fmt: skip
spelt = st.recursive(
    st.sampled_from([(f"({plain})", f"({other})") for plain, other in LEAVES]),
    lambda inner: st.one_of(*(rule(inner) for rule in RULES)),
    max_leaves=6,
)


@settings(seeded, max_examples=150)
@given(spelt)
def test_every_spelling_of_a_formula_reads_the_same(pair):
    assert parse("key", pair[1], ROD) == parse("key", pair[0], ROD)
