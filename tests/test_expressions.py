import contextlib
import math

import numpy as np
import pytest
import sympy as sp
from conftest import statement
from hypothesis import given, settings
from hypothesis import strategies as st

from fipinn_jax import InputError
from fipinn_jax.problem.expressions import Scope, parse, parse_number
from fipinn_jax.problem.functions import FUNCTIONS, evaluate

X = sp.Symbol("x")
SCOPE = Scope(coordinates={"x": X})
seeded = settings(derandomize=True, deadline=None, max_examples=200, database=None)


def value(text, x):
    return float(evaluate(parse("key", text, SCOPE), {X: np.float64(x)}, numpy=True))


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


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"atan2", "min", "max"}))
def test_derivative_of_each_function_matches_differences(name):
    x = 1.4 if name == "acosh" else 0.4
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
        ("x.real", "syntax error|not a formula"),
        ("[x for x in x]", "cannot stand"),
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
        ("2x", "syntax error"),
        ("2(x)", "not a formula"),
        ("sine(x)", "Did you mean 'sin'"),
        ("X", "Did you mean 'x'"),
        ("diff(x, x, 5)", "order 4"),
        ("diff(x, 2)", "coordinate"),
        ("sin(x, x)", "arguments"),
        ("", "syntax error"),
    ],
    ids=lambda text: text[:20],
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


@seeded
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(TOKENS), max_size=14).map("".join)))
def test_any_text_is_parsed_or_refused(text):
    with contextlib.suppress(InputError):
        assert isinstance(parse("key", text, PROBLEM_SCOPE), sp.Expr)


PROBLEM_SCOPE = statement().scope
