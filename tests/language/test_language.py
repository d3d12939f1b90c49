"""Integrals, eigenvalues, vectors, complex fields, tables, ranges and outputs."""

import numpy as np
import pytest
import sympy as sp
from conftest import solve_local, solve_text, statement, written

import fipinn_jax as fp
from fipinn_jax.cli import predict
from fipinn_jax.language.expressions import parse_value
from fipinn_jax.problem.reading import read_problem
from fipinn_jax.problem.terms.field import ConstantField
from fipinn_jax.runs.outputs import evaluated

GRID = np.linspace(0, 1, 11)[:, None]


def test_a_memory_term_and_a_total():
    solution = solve_text("""
        coordinates: {t: [0, 1]}
        unknowns: [u]
        equations: "u' = -integral(4 u(s), s, 0, t)"
        conditions: integral(u) = sin(2) / 2
        outputs: {last: u(1), rate: u'}
        exact: {u: cos(2t)}
    """)
    assert solution.status == "converged" and solution.result["relative_l2_error"] < 1e-8
    assert solution.outputs == {"last": pytest.approx(np.cos(2), abs=1e-8)}
    assert (
        solution.result["outputs"]["last"]["error"] < 1e-8 and "last = -0.41614" in solution.verdict
    )
    np.testing.assert_allclose(
        solution.evaluate("rate", GRID), -2 * np.sin(2 * GRID[:, 0]), atol=1e-6
    )


@pytest.mark.parametrize(("mode", "seed", "waves"), [(1, 0, 0), (2, 1, 1), (5, 2, 2)])
def test_modes_of_a_ring_come_in_pairs(mode, seed, waves):
    solution = solve_text(
        f"""
        coordinates: {{x: [0, 2e-3]}}
        periodic: [x]
        unknowns: [w]
        eigenvalue: E
        mode: {mode}
        equations: -w'' + 1e6 w = E w
        outputs: {{size: integral(w^2)}}
        """,
        seed=seed,
    )
    assert solution.status == "converged" and solution.outputs["size"] == pytest.approx(1)
    assert solution.parameters["E"] == pytest.approx(1e6 + (waves * np.pi * 1e3) ** 2, rel=1e-7)


def test_a_complex_field_over_a_range_from_the_command(tmp_path, capsys):
    solution = solve_local(
        """
        coordinates: {x: [0, 1]}
        ranges: {k: [1, 2]}
        unknowns: [p]
        complex: i
        equations: p' = i k p
        conditions: p(0) = 1 + i
        exact: {p: (1 + i) exp(i k x)}
        """,
        output=tmp_path / "run",
    )
    assert solution.status == "converged" and "k = " in solution.verdict.splitlines()[-1]
    assert (solution.coordinates, solution.unknowns) == (("x", "k"), ("p",))
    assert solution([0.5, 2])[0, 0] == pytest.approx((1 + 1j) * np.exp(1j), rel=1e-6)
    assert solution.evaluate("abs(p)", [0.3, 1.2]) == pytest.approx(2**0.5, rel=1e-6)
    (tmp_path / "x.csv").write_text("x\n0.5\n")
    assert predict.main([str(tmp_path / "run"), str(tmp_path / "x.csv"), "--set", "k=2"]) == 0
    header, row = capsys.readouterr().out.splitlines()
    assert header == "x,k,re(p),im(p)"
    assert float(row.split(",")[3]) == pytest.approx(np.cos(1) + np.sin(1), rel=1e-6)


def test_a_table_is_stored_and_its_range_watched(tmp_path):
    (tmp_path / "load.csv").write_text("x,load\n0,0\n0.5,3\n0.8,3\n")
    (tmp_path / "a.yaml").write_text(
        "{coordinates: {x: [0, 1]}, unknowns: u, tables: {load: load.csv},"
        " equations: u' = load(x), conditions: u(0) = 0}"
    )
    with pytest.warns(fp.ProblemWarning, match="tables.load: it covers 0 to 0.8"):
        solve_local(tmp_path / "a.yaml", output=tmp_path / "run")
    (tmp_path / "load.csv").unlink()
    np.testing.assert_allclose(fp.load(tmp_path / "run")([0.5, 1])[:, 0], [0.75, 2.25], rtol=1e-8)


@pytest.mark.parametrize(
    ("geometry", "names", "formula", "expected"),
    [
        ("cartesian", "x y", "dot([x y, 1], grad([x^2, y])) + curl(x y)", "[2 x^2 y + x, 1 - y]"),
        ("cartesian", "x y z", "curl([y, z x, 0])", "[-x, 0, z - 1]"),
        (
            "cartesian",
            "x y",
            "div(sym(grad([x y, 0]))) + trace(outer([x, y], [1, 1])) [1, 0]",
            "[x + y, 0.5]",
        ),
        ("polar", "r theta", "laplacian(r^3 cos(theta))", "8 r cos(theta)"),
        ("polar", "r theta", "laplacian([cos(theta), -sin(theta)])", "[0, 0]"),
        ("polar", "r theta", "dot([0, r], grad([0, r]))", "[-r, 0]"),
        ("cylindrical", "r z", "div([r, z])", "3"),
        ("cylindrical", "r z", "laplacian([r^3, r^2])", "[8r, 4]"),
        ("spherical", "r", "laplacian(1 / r) + div([r])", "3"),
        ("spherical", "r theta phi", "laplacian(r^2 sin(theta)^2 cos(phi)^2)", "2"),
    ],
)
def test_vector_calculus(geometry, names, formula, expected):
    coordinates = {name: [0.5, 1] for name in names.split()}
    scope = statement(
        coordinates=coordinates, geometry=geometry, equations="laplacian(u) = 0", exact=None
    ).scope
    difference = np.ravel(parse_value("key", formula, scope) - parse_value("key", expected, scope))
    at = dict(zip(scope.coordinates.values(), (0.7, 0.8, 0.9), strict=False))
    assert [float(sp.Add(part).subs(at)) for part in difference] == pytest.approx(
        [0] * len(difference), abs=1e-12
    )


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ({"region": {"ball": {"center": [0, 0], "radius": 1}}}, np.pi / 4),
        ({"region": {"polygon": [[0, 0], [1, 0], [0, 1]]}}, 1 / 12),
        ({"holes": {"h": {"box": {"x": [0, 2], "y": [0, 2]}}}}, 1),
    ],
)
def test_integrals_over_shapes(shape, expected, float64):
    problem = statement(coordinates={"x": [-1, 1], "y": [-1, 1]}, exact=None, **shape)
    total = parse_value("key", "integral(u x^2)", problem.scope)
    assert evaluated(
        problem, ConstantField.of(problem, 1), total, np.zeros((1, 2))
    ) == pytest.approx(expected)


BASE = "coordinates: {x: [0, 1], y: [0, 1]}\nunknowns: [u]\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("equations: grad(u) = 1", "one side is a vector of 2 and the other a number"),
        ("equations: integral(u, z) = 1", "'z' is not a coordinate"),
        ("equations: u = k(x)\ntables: {k: {x: [0, 0], k: [1, 2]}}", "not a function"),
        ("equations: laplacian(u) = E u^2\neigenvalue: E", "must be linear"),
        ("equations: laplacian(u) = E^2 u\neigenvalue: E", "name that square"),
        (
            "equations: laplacian(u) = a E u\neigenvalue: E\nranges: {a: [1, 2]}",
            "cannot be combined with 'ranges'",
        ),
        ("equations: u = 1\nmode: 2", "no eigenvalue"),
        ("equations: u = erf(i)\ncomplex: i", "Apply re, im or abs"),
        ("equations: u = i", "complex: i"),
        ("equations: u = 1\nconditions: u = 0", "where: missing"),
        (
            "equations: u = 1\nconstants: {k: 1}\n"
            "materials: {a: {where: x > 0.5, constants: {K: 2}}}",
            "Did you mean 'k'",
        ),
        ("equations: u = 1\ngeometry: polar\ntime: z", "time: unknown option"),
    ],
)
def test_bad_uses_name_the_fix(text, message, float64):
    with pytest.raises(fp.InputError, match=message):
        read_problem(written(BASE + text))
