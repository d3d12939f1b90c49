"""How a file is read, what the user is shown of that, and problems that cannot be solved."""

import pytest
from conftest import written

from fipinn_jax.cli import check
from fipinn_jax.problem.analysis.checks import check_problem
from fipinn_jax.problem.analysis.posedness import posedness_warnings
from fipinn_jax.problem.analysis.understood import understood
from fipinn_jax.problem.reading import read_problem

pytestmark = pytest.mark.usefixtures("float64")

LINE, PLANE, SLAB = "{x: [0, 1]}", "{x: [0, 2], y: [0, 1]}", "{x: [0, 1], t: [0, 3]}"
ENDS, START = "{where: boundary, equation: u = 0}", "u(x, 0) = sin(pi x)"


def problem(coordinates, equations, conditions, unknowns="u", more=""):
    text = f"coordinates: {coordinates}\nunknowns: {unknowns}\nequations: [{equations}]\n"
    return read_problem(written(f"{text}conditions: [{conditions}]\n{more}"))


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ((SLAB, "u_tt = u_xx", f"{ENDS}, {START}"), "Add one for u_t"),
        ((SLAB, "u_t = u_xx", f"u(0, t) = 0, {START}"), "boundary x = 1 has 0"),
        ((SLAB, "u_t = u_xx", f"{ENDS}, {START}, u(x, 3) = 0"), "too many initial or terminal"),
        ((SLAB, "u_t = -u_xx", f"{ENDS}, {START}"), "backward in time"),
        ((SLAB, "u_t = u_xxxx", f"{ENDS}, {START}"), "backward in time"),
        ((SLAB, "u_t = 2 u_x", f"u(0, t) = 0, {START}"), "it is an outflow"),
        ((SLAB, "u_t = 2 u_x", START), "the flow comes in there"),
        (
            (SLAB, "u_t = D u_xx", f"{ENDS}, {START}", "u", "parameters: {D: 1}"),
            "nothing determines D",
        ),
        (
            (SLAB, "u_t = v, v_t = -u", f"{START}, 2 u(x, 0) = 2 sin(pi x)", "[u, v]"),
            "Add one for v",
        ),
        ((LINE, "u'''' = 1", ENDS), "order 4"),
        ((LINE, "u' = 1", ENDS), "too many on the boundary"),
        ((LINE, "u' = v", "u(0) = 0", "[u, v]"), "fewer of them than unknowns"),
        (
            (
                PLANE,
                "laplacian(u) = 1",
                "{where: x = 0 or x = 2 or y = 0 or y = 1 and x < 1, equation: u = 0}",
            ),
            "y = 1 has 0, near",
        ),
        ((PLANE, "laplacian(u) = 1", f"{ENDS}, u(2, y) = 1"), "contradicts"),
        ((PLANE, "laplacian(u) = 1", f"{ENDS}, u_x(2, y) = 1"), "too many on the boundary x = 2"),
        (
            (
                PLANE,
                "laplacian(u) = 1",
                "{where: x = 0 or x = 2 or y = 0 or y = 1, equation: u = 0}",
                "u",
                "holes: {bore: {ball: {center: [1, 0.5], radius: 0.2}}}",
            ),
            "boundary bore has 0",
        ),
        (
            (PLANE, "div((1 + u^2) grad(u)) = 0", "{where: boundary, equation: u_n = 0}"),
            "up to a constant",
        ),
    ],
)
def test_ill_posed_problems_are_named(stated, message):
    assert any(message in warning for warning in posedness_warnings(problem(*stated)))


@pytest.mark.parametrize(
    "stated",
    [
        (LINE, "u'' = -u", "u(0) = 0, u'(0) = 1"),
        (LINE, "u'' = -u", "u(0) = 0, u(0.5) = 1"),
        (LINE, "u'' = -k u", "u(0) = 0, u(1) = 0, u'(0) = 1", "u", "parameters: {k: 9}"),
        (LINE, "u'' + u' / x = 1", "u(1) = 0"),
        (LINE, "u'' = 1", "u(0) = u(1), integral(u) = 0"),
        (SLAB, "u_t + x^2 u_xx = u", "u(1, t) = 0, u(x, 3) = x (1 - x)"),
        (SLAB, "u_t + u u_x = 0", f"{ENDS}, {START}"),
        (SLAB, "u_t + (x - 0.5) u_x = 0", START),
        (SLAB, "u_t = -u_xx - u_xxxx", START, "u", "periodic: x"),
        (SLAB, "u_t = v_x, v_t = u_x", f"{ENDS}, {START}, v(x, 0) = 0", "[u, v]"),
        (
            SLAB,
            "u_t = v_xx, v = u^3 - u - u_xx",
            f"{START}, {{where: boundary, equation: u_x = 0}},"
            " {where: boundary, equation: v_x = 0}",
            "[u, v]",
        ),
        (PLANE, "u_x = u_yy", "u(0, y) = 1, {where: y = 0 or y = 1, equation: u = 1}"),
        (
            PLANE,
            "laplacian(u) = v, laplacian(v) = 1",
            f"{ENDS}, {{where: boundary, equation: u_n = 0}}",
            "[u, v]",
        ),
    ],
)
def test_well_posed_problems_are_left_in_peace(stated):
    assert list(posedness_warnings(problem(*stated))) == []


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        (
            (
                "{x: [0, 1], tau: [0, 1]}",
                "u_tau = u_xx",
                "u(0, tau) = 0, u(1, tau) = 0, u(x, 0) = 0",
            ),
            "'time: tau'",
        ),
        (("{r: [1, 2], phi: [0, 1]}", "laplacian(u) = 1", ENDS), "taken as Cartesian"),
        ((LINE, "u'' = 2 * x < 1", ENDS), "Put brackets"),
    ],
)
def test_what_may_be_misread_is_asked_about(stated, message):
    (warning,) = check_problem(problem(*stated))
    assert message in warning


def test_short_forms_and_commas_read_as_the_full_form():
    full = written("""
        coordinates: {x: [0, 2], s: [0, 1]}
        time: s
        unknowns: [u]
        equations: {equation_1: u_s = u_xx}
        conditions:
          condition_1: {where: x = 0 or x = 2, equation: u_x = 0}
          condition_2: {where: s = 0, equation: u = x}
    """)
    short = written("""
        coordinates: {x: [0, max(1, 2)], s: [0, 1]}
        time: s
        unknown: u
        equation: du/ds = laplacian(u)
        boundary_conditions: {where: [x = 0, x = 2], equation: diff(u, x) = 0}
        initial condition: u(x,0) = x
    """)
    assert understood(read_problem(short)) == understood(read_problem(full))


def test_the_check_command(tmp_path, capsys):
    (tmp_path / "a.yaml").write_text(
        "{coordinates: {x: [0, 1], time: [0, 1]}, unknowns: u,"
        " equations: {heat: du/dtime = 2 d2u/dx2},"
        " conditions: {left: u(0, time) = 1, start: u(x, 0) = 0}}"
    )
    assert check.main([str(tmp_path / "a.yaml")]) == 0
    out, err = capsys.readouterr()
    for line in (
        "time time",
        "heat: u_time = 2*u_xx",
        "on x = 0: left",
        "on x = 1: no condition",
        "sudden start on x = 0",
    ):
        assert line in out
    assert err.startswith("warning: conditions: the boundary x = 1")
    assert check.main([str(tmp_path / "b.yaml")]) == 2
