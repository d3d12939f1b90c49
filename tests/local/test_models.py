"""Unknowns of fewer coordinates, moving fronts, obstacles, totals and shocks."""

import jax
import numpy as np
import pytest
from conftest import ROOT, solve_local, written
from scipy.special import erfcx

import fipinn_jax as fp
from fipinn_jax.errors import InputError
from fipinn_jax.report.plots import Fields

FRONT = written("""
    coordinates: {x: [0, 2], t: [0, 1]}
    unknowns: [T, s(t)]
    equations: {water: {where: x < s, equation: T_t = T_xx}}
    conditions:
      wall: T(0, t) = exp(t) - 1
      melting: {where: x = s, equation: T = 0}
      stefan: {where: x = s, equation: s_t = -T_x}
      start: s(0) = 0
""")


@pytest.mark.parametrize(
    "name", ["quench_bath", "freezing_pond", "radiating_lid", "two_phases", "oxide", "roast"]
)
def test_known_solutions(name):
    path = ROOT / f"scripts/problems/{name}.yaml"
    result = solve_local(path if path.exists() else name).result
    assert result["status"] == "converged" and result["relative_l2_error"] < 1e-6


def test_a_tank_keeps_its_content_through_a_sudden_start():
    solution = solve_local("""
        coordinates: {x: [0, 1], t: [0, 0.01]}
        unknowns: [c, tank(t)]
        equations: [c_t = c_xx, "tank_t = 0.1*c_x(0, t)"]
        conditions: ["c(0, t) = 50*tank", "c_x(1, t) = 0", "c(x, 0) = 0", tank(0) = 1]
    """)
    t = np.array([1e-4, 1e-3, 1e-2])
    np.testing.assert_allclose(solution(np.c_[0 * t, t])[:, 1], erfcx(5 * t**0.5), atol=3e-7)


def test_a_front_answers_in_the_users_coordinates(tmp_path):
    solve_local(fp.Problem(**FRONT), output=tmp_path, report=True)
    solution, inside = fp.load(tmp_path), np.array([0.2, 0.6])
    expected = [[np.exp(0.4) - 1, 0.6], [np.nan, 0.6]]
    np.testing.assert_allclose(solution([inside, [0.7, 0.6]]), expected, atol=1e-6)
    assert solution.evaluate("T_t", inside) == pytest.approx(np.exp(0.4), abs=1e-4)
    slopes = jax.jit(jax.grad(lambda at: solution.function(at)[0]))(inside)
    np.testing.assert_allclose(slopes, [-np.exp(0.4), np.exp(0.4)], atol=1e-4)


def test_a_phase_may_lie_above_its_front():
    conditions = FRONT["conditions"] | {"wall": "T(2, t) = exp(t) - 1", "start": "s(0) = 2"}
    equations = [{"where": "s(t) < x <= 2", "equation": "T_t = T_xx"}]
    solution = solve_local(fp.Problem(**FRONT | {"conditions": conditions, "equations": equations}))
    np.testing.assert_allclose(solution([1.8, 0.6]), [[np.exp(0.4) - 1, 1.4]], atol=1e-6)


def test_a_phase_that_vanishes_does_not_converge():
    solution = solve_local(
        """
        coordinates: {x: [0, 1], t: [0, 1]}
        unknowns: [u, s(t)]
        equations: [{where: x < s, equation: u_xx = 0}, s_t = -1]
        conditions: ["u(0, t) = t", {where: x = s, equation: u = 1}, s(0) = 0.53]
        """,
        max_rounds=1,
    )
    assert solution.status == "stalled" and "vanished" in solution.verdict


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ranges": {"k": [1, 2]}}, "ranges: a moving front cannot"),
        ({"outputs": {"heat": "integral(T)"}}, "outputs.heat: a moving front cannot"),
        ({"equations": ["T_t = T_xx"]}, "on which side"),
        ({"equations": [{"where": "x < 2*s", "equation": "T_t = T_xx"}]}, "write a phase as"),
        ({"conditions": FRONT["conditions"] | {"start": "s(0) = 3"}}, "where the front starts"),
        ({"conditions": FRONT["conditions"] | {"far": "T(2, t) = 0"}}, "do not live there"),
    ],
)
def test_what_a_front_cannot_do_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        fp.Problem(**FRONT | changes)


def test_an_obstacle_and_its_contact(tmp_path):
    assert solve_local("string_on_hill", output=tmp_path).result["relative_l2_error"] < 1e-6
    fields = Fields.read(tmp_path)
    touching = fields.ticks[0][fields.arrays["contacts"][:, 0] == 1]
    assert touching[[0, -1]] == pytest.approx([3**0.5 / 2 - 1, 1 - 3**0.5 / 2], abs=2e-3)


def test_totals_and_their_errors():
    outputs, log = solve_local("pipe_loss").result["outputs"], -np.log(0.3)
    truths = {
        "loss": 2 * np.pi / log,
        "average": 0.5 / log - 0.09 / 0.91,
        "steepest": 1 / 0.3 / log,
    }
    for name, truth in truths.items():
        output = outputs[name]
        assert abs(output["value"] - truth) < 3 * output["error"] + 1e-9 < 1e-3
    assert np.hypot(*outputs["steepest"]["point"]) == pytest.approx(0.3)


def test_a_shock_is_placed_and_nothing_is_given_beyond_it():
    solution = solve_local("breaking_wave")
    assert solution.result["shock"]["point"] == pytest.approx([np.pi + 0.5, 1], abs=2e-3)
    assert solution.status == "stalled" and "viscosity" in solution.verdict
    assert np.isnan(solution([[1, 1.01]])).all() and np.isfinite(solution([[1, 0.9]])).all()


def test_a_jump_that_compresses_ends_the_run_at_once():
    solution = solve_local("""
        coordinates: {x: [0, 1], t: [0, 0.2]}
        unknowns: [u]
        equations: [u_t + u*u_x = 0]
        conditions: ["u(x, 0) = where(x < 0.3, 1.01, 1)", "u(0, t) = 1.01"]
    """)
    assert "initial data jump, so a shock forms near x = 0.3, t = 0." in solution.verdict
    assert solution.result["estimated_l2_error"] is None
