"""The estimate of the error, the correction, and the rule that stops on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import LINE, solve_small, statement

import fipinn_jax as fp
from fipinn_jax import config
from fipinn_jax.deep import estimate
from fipinn_jax.solver import norms

GRID = np.linspace(0, 1, 201)[:, None]
TRUTH = np.sin(np.pi * GRID)


@pytest.fixture(scope="module")
def polished(tmp_path_factory):
    return solve_small(output=tmp_path_factory.mktemp("run"), **{"optimizer.steps": 8})


def test_the_estimate_of_a_network_is_its_error_at_every_point():
    solution = solve_small(polish=False, max_rounds=1, **{"optimizer.steps": 8})
    error = solution(GRID) - TRUTH
    assert np.abs(error).max() > 1e-6 and solution.status == "max_rounds"
    np.testing.assert_allclose(solution.error(GRID), error, atol=0.02 * np.abs(error).max())
    result = solution.result
    assert result["estimated_l2_error"] == pytest.approx(result["relative_l2_error"], rel=0.1)


def test_the_correction_gains_digits_that_a_folder_keeps(polished):
    assert polished.status == "converged" and np.abs(polished(GRID) - TRUTH).max() < 1e-9
    assert "digits are right" in polished.verdict and "largest in u, near x =" in polished.verdict
    loaded = fp.load(polished.folder)
    assert (loaded(GRID) == polished(GRID)).all() and (
        loaded.error(GRID) == polished.error(GRID)
    ).all()
    assert "estimated_l2_error" in (polished.folder / "history.csv").read_text().partition("\n")[0]


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.quick
def test_the_pure_function_under_jit_vmap_and_grad(polished, wide):
    def u(x):
        return polished.function(x)[0]

    with jax.enable_x64(wide):
        x = jnp.linspace(0.1, 0.9, 5)
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(u)))(x)
        bend = jax.jit(jax.grad(jax.grad(u)))(x[2])
    assert values.dtype == x.dtype
    close = {"atol": 1e-7 if wide else 3e-6}
    np.testing.assert_allclose(values, np.sin(np.pi * np.asarray(x)), **close)
    np.testing.assert_allclose(slopes, np.pi * np.cos(np.pi * np.asarray(x)), **close)
    np.testing.assert_allclose(bend, -(np.pi**2), **close)


def test_a_wrong_reference_changes_no_weight(polished):
    with pytest.warns(fp.ProblemWarning, match="exact: it does not satisfy"):
        misled = solve_small(fp.Problem(**{**LINE, "exact": {"u": "x"}}), **{"optimizer.steps": 8})
    assert (misled(GRID) == polished(GRID)).all() and (
        misled.error(GRID) == polished.error(GRID)
    ).all()


def test_a_run_that_cannot_improve_stops_and_says_why():
    solution = solve_small(tolerance=1e-17, **{"network.max_weights": 0})
    assert solution.status == "stalled" and len(solution.result["rounds"]) < 20
    assert "Rounding limits it" in solution.verdict
    errors = [
        max(entry["errors_over_spread"].values())
        for entry in solution.result["rounds"]
        if entry["errors_over_spread"]
    ]
    assert max(solution.result["errors_over_spread"].values()) == min(errors)


def test_a_network_too_large_to_factorise_has_no_estimate(monkeypatch):
    monkeypatch.setattr(estimate, "MAX_COLUMNS", 10)
    solution = solve_small(max_rounds=1)
    assert solution.status == "max_rounds" and "too large to factorise" in solution.verdict


@pytest.mark.parametrize(
    ("choices", "problem", "stop", "polish"),
    [
        ({}, {}, "error", True),
        ({"epsilon_r": 1e-3}, {}, "guarded", False),
        ({"relative_tolerance": 1e-3}, {}, "guarded", False),
        ({}, {"epsilon_p": 0.1}, "guarded", False),
        ({"tolerance": 1e-3}, {"epsilon_p": 0.1}, "error", True),
        ({"epsilon_p": 0.1, "stop": "error"}, {}, "error", True),
        ({"recipe": "precise"}, {}, "error", True),
        ({"recipe": "paper", "epsilon_r": 1}, {}, "paper", False),
        ({"stop": "guarded", "polish": True}, {}, "guarded", True),
    ],
)
def test_a_tolerance_implies_its_stop_rule(choices, problem, stop, polish):
    general = config.build(config.resolve(choices, problem)).general
    assert (general.stop, general.polish) == (stop, polish)


def test_a_network_too_coarse_for_the_waves_promises_no_digit():
    waves = {"equations": {"e": "u_xx + 40^2 * u = 0"}, "exact": {"u": "sin(40*x)/sin(40)"}}
    problem = fp.Problem(**{**LINE, **waves, "conditions": ["u(0) = 0", "u(1) = 1"]})
    solution = solve_small(problem, max_rounds=2, **{"network.width": 3, "network.max_weights": 0})
    assert solution.result["relative_l2_error"] > 0.3 and "trust no digit" in solution.verdict
    assert [record["estimated_l2_error"] for record in solution.result["rounds"]] == [None, None]
    assert "unresolved" in [record["no_estimate"]["code"] for record in solution.result["rounds"]]


def test_the_norm_finds_a_peak_in_twenty_dimensions(float64):
    def peak(points):
        return np.exp(-10 * (points**2).sum(1, keepdims=True))

    family = {"x": {"count": 20, "bounds": [-1, 1]}}
    interior = statement(
        coordinates=family, equations=["u = 1"], conditions=None, exact=None
    ).interior
    rng = np.random.default_rng(0)
    plain = norms.norm_points(interior, [interior.draw(rng, 500).points], rng)
    climbed, true = norms.with_peaks(plain, interior, peak, rng), (np.pi / 80) ** 5
    assert plain.rms(peak(plain.points)) < true / 30
    # It weighs an error and the solution alike, so the order of magnitude is what counts.
    assert 0.2 < climbed.rms(peak(climbed.points)) / true < 5


def test_p_f_has_one_threshold_and_falls():
    solution = solve_small(tolerance=1e-5, polish=False, **{"optimizer.steps": 3})
    terms = [record["terms"][0] for record in solution.result["rounds"]]
    assert len({term["epsilon_r"] for term in terms}) == 1 < len(terms)
    assert terms[0]["placing_threshold"] != terms[-1]["placing_threshold"]
    assert terms[-1]["failure_probability"] < terms[0]["failure_probability"]


def test_a_loose_epsilon_r_is_not_blamed_on_the_conditions():
    solution = solve_small(epsilon_r=3.0, **{"optimizer.steps": 2})
    assert solution.status == "converged" and solution.result["error_estimates"]["u"] > 1e-2
    assert "missing condition" not in solution.verdict and "could hide" not in solution.verdict
