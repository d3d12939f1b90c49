"""Whole runs on small problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import LINE, SMALL, solve_small, statement

import fipinn_jax as fp
from fipinn_jax import config
from fipinn_jax.networks import core
from fipinn_jax.networks.ansatz import Ansatz
from fipinn_jax.networks.mlp import Mlp
from fipinn_jax.training.batch import WeightedPoints, pack
from fipinn_jax.training.causal import Causality
from fipinn_jax.training.objective import Objective
from fipinn_jax.training.sites import Sites

GRID = np.linspace(0, 1, 101)[:, None]
HEAT = {
    "coordinates": {"x": [0, "2 * pi"], "t": [0, 1]},
    "periodic": ["x"],
    "equations": {"heat": "u_t = u_xx"},
    "conditions": {"initial": {"where": "t = 0", "equation": "u = sin(x)"}},
    "exact": {"u": "sin(x) * exp(-t)"},
}


def problem(**changes):
    return fp.Problem(**{**LINE, **changes})


def error(solution):
    return solution.result["relative_l2_error"]


def test_a_solution_its_derivatives_and_its_seed():
    solution = solve_small()
    assert solution.status == "converged" and not jax.config.jax_enable_x64
    assert solution(GRID).dtype == np.float64
    np.testing.assert_allclose(solution(GRID), np.sin(np.pi * GRID), atol=1e-6)
    np.testing.assert_allclose(
        solution.evaluate("u_x", GRID), np.pi * np.cos(np.pi * GRID[:, 0]), atol=1e-5
    )
    assert np.abs(solution.residuals(GRID)["poisson"]).max() < 1e-3
    assert error(solution) < solution.result["error_estimates"]["u"] < 1e-3
    assert (solve_small()(GRID) == solution(GRID)).all()
    assert (solve_small(seed=1)(GRID) != solution(GRID)).any()


def test_the_first_round_trap():
    """A strong optimizer fits the first points, misses the peak, and has a small P_F."""
    trap = {
        "epsilon_r": 0.1,
        "epsilon_p": 0.1,
        "max_rounds": 1,
        "sampler": "sais",
        "points.presample": False,
        "points.interior": 100,
        "auto_scale": False,
    }
    by_paper = solve_small("poisson_peak", **trap, stop="paper")
    assert by_paper.status == "converged" and error(by_paper) > 0.5
    assert "Do not trust it" in by_paper.verdict
    guarded = solve_small("poisson_peak", **trap)
    assert guarded.result["failure_probability_upper"] < 0.1
    assert guarded.status == "max_rounds"
    assert guarded.result["terms"][0]["residual_max"] == pytest.approx(4000, rel=0.02)
    assert guarded.result["residual_rms"] == pytest.approx(np.sqrt(1000 * np.pi), rel=0.1)


@pytest.mark.parametrize("sampler", config.options("sampler"))
def test_every_sampler_adds_points_without_recompiling(sampler, monkeypatch):
    compiled, compiler = [], core.block_jit
    monkeypatch.setattr(
        core, "block_jit", lambda program: compiled.append(program.args) or compiler(program)
    )
    settings = {"epsilon_r": 1e-14, "max_rounds": 5, "optimizer.steps": 8, "network.max_weights": 0}
    solution = solve_small(sampler=sampler, **settings)
    counts = [entry["terms"][0]["n_points"] for entry in solution.result["rounds"]]
    assert counts == ([128] * 5 if sampler == "r3" else [160, 192, 224, 256, 256])
    assert len(compiled) <= 3 * 2  # values, rows and tangent, with derivatives and without
    assert solution.status == "max_rounds" and error(solution) < 1e-4


@pytest.mark.parametrize(
    ("optimizer", "bound"), [("adam", 0.1), ("lbfgs", 3e-3), ("adam_lbfgs", 3e-3)]
)
def test_first_order_optimizers_with_causal_weights(optimizer, bound):
    rate = {} if optimizer == "lbfgs" else {"optimizer.learning_rate": 5e-3}
    solution = solve_small(
        problem(**HEAT), optimizer=optimizer, causal=True, max_rounds=2, polish=False, **rate
    )
    assert error(solution) < bound
    # Adam is still far from the solution, so late times must still be held back.
    assert (solution.result["causal_weight_min"] > 0.3) == (optimizer != "adam")
    assert solution.result["estimated_l2_error"] == pytest.approx(error(solution), rel=1)
    assert "took all its steps" in solution.result["rounds"][0]["optimizer_stop"]


@pytest.mark.parametrize("network", ["fourier", "modified_mlp"])
def test_other_networks_and_the_gradient_limit_state(network):
    assert (
        error(solve_small(network=network, limit_state="gradient", sampler="rar", max_rounds=2))
        < 1e-5
    )


def test_a_causal_run_is_not_converged_while_late_times_are_hidden():
    settings = {"causal": True, "causal_strength": 1e30, "epsilon_r": 100, "optimizer.steps": 2}
    solution = solve_small(problem(**HEAT), max_rounds=1, **settings)
    assert all(term["passed"] for term in solution.result["terms"])
    assert solution.status == "max_rounds" and "causal weight" in solution.verdict


def test_causal_weights_follow_the_formula_and_bridge_empty_slabs(float64):
    stated = statement(**{**HEAT, "equations": {"e": "u = 1 + t"}})
    ansatz = Ansatz(stated, Mlp(width=2, depth=1))
    weights = ansatz.initial(np.random.default_rng(0), np.zeros(1), np.zeros(1))
    points = np.array([[1, 0.1], [2, 0.2], [3, 0.6], [4, 0.9]])
    rows = [
        WeightedPoints(points, 0 * points, np.full(4, 0.5)),
        WeightedPoints(0 * points + 1, 0 * points, np.ones(4)),
    ]
    sites = Sites(ansatz, stated.terms)
    batch = jax.tree.map(jnp.asarray, sites.located(pack(rows, 2, "float64")))
    objective = Objective(sites, weights, batch, np.ones(ansatz.size, bool))
    found = Causality(stated.domain, 0.1, 4).weights(objective, jnp.zeros(ansatz.size))
    first = (1.1**2 + 1.2**2) / 2
    np.testing.assert_allclose(found, np.exp(-0.1 * np.cumsum([0, first, first, 1.6**2])))


@pytest.mark.parametrize(("length", "level", "size"), [(1000, 300, 2), (1e-3, 0, 1e-9)])
def test_units_do_not_matter(length, level, size):
    scaled = problem(
        coordinates={"x": [0, length]},
        equations={"poisson": "-1e7 * u_xx = from_exact"},
        conditions={"ends": {"where": "boundary", "equation": f"u = {level}"}},
        exact={"u": f"{level} + {size} * sin(pi * x / {length})"},
    )
    solution = solve_small(scaled)
    assert solution.status == "converged"
    np.testing.assert_allclose(
        (solution(length * GRID) - level) / size, np.sin(np.pi * GRID), atol=1e-6
    )


@pytest.mark.parametrize(("stop", "status"), [("error", "stalled"), ("guarded", "max_rounds")])
def test_a_missing_condition_is_never_converged(stop, status):
    loose = problem(conditions={"left": {"where": "x = 0", "equation": "u = 0"}})
    with pytest.warns(fp.ProblemWarning, match="boundary x = 1 has 0"):
        solution = solve_small(loose, max_rounds=3, stop=stop)
    assert solution.status == status and "do not pin down u" in solution.verdict
    assert solution.result["no_estimate"]["code"] == "not_unique"
    assert solution.result["estimated_l2_error"] is None and np.isnan(solution.error(GRID)).all()


def test_a_system_of_odes_with_a_terminal_condition():
    system = problem(
        coordinates={"t": [0, 3]},
        unknowns=["q", "p"],
        equations={"position": "q_t = p", "momentum": "p_t = -q"},
        conditions={
            "start": {"where": "t = 0", "equation": "q = 0"},
            "end": {"where": "t = 3", "equation": "p = cos(3)"},
        },
        exact={"q": "sin(t)", "p": "cos(t)"},
    )
    solution = solve_small(system, **{"network.width": 8})
    assert solution.status == "converged" and error(solution) < 1e-5


def test_a_half_line_gets_points_far_from_the_first_ones():
    far = problem(
        coordinates={"x": [0, "inf"]},
        start={"x": [0, 1]},
        equations={"decay": "u_x + u = from_exact"},
        conditions={"origin": {"where": "x = 0", "equation": "u = from_exact"}},
        exact={"u": "exp(-(x - 12)^2 / 4)"},
        test={"region": {"box": {"x": [0, 20]}}},
    )
    solution = solve_small(far, max_rounds=6)
    assert error(solution) < 1e-4 and "Gaussian prior" in solution.verdict


def test_python_residuals_can_be_nonlocal(tmp_path):
    def pantograph(u, x):
        return jax.jacfwd(u)(x)[0, 0] - u(x / 2)[0] ** 2

    start = {"start": {"where": "x = 0", "equation": lambda u, x, normal: u(x) + normal}}
    stated = problem(equations={"delay": pantograph}, conditions=start, exact={"u": jnp.exp})
    solution = solve_small(stated, output=tmp_path)
    assert solution.status == "converged" and error(solution) < 1e-6
    assert (fp.load(tmp_path)(GRID) == solution(GRID)).all()
    assert "data:image/png" in fp.load(tmp_path)._repr_html_()
    with pytest.raises(fp.InputError, match="Python functions"):
        fp.solve(resume=tmp_path)


def test_noise_does_not_block_an_inverse_problem():
    x = np.linspace(0, 1, 100)
    noisy = np.sin(np.pi * x) + 0.01 * np.random.default_rng(0).normal(size=100)
    stated = problem(
        parameters={"k": 1},
        equations={"poisson": "-k * u_xx = 3 * pi^2 * sin(pi * x)"},
        observations={"x": x, "u": noisy},
    )
    solution = solve_small(stated)
    least_squares = 3 * (np.sin(np.pi * x) ** 2).sum() / (noisy @ np.sin(np.pi * x))
    assert solution.status == "converged"
    assert solution.parameters["k"] == pytest.approx(least_squares, rel=1e-4)
    shape = np.sin(np.pi * x)
    noise = np.sqrt(((noisy - 3 / least_squares * shape) ** 2).sum() / 99)
    by_formula = least_squares**2 / 3 * noise / np.linalg.norm(shape)
    assert solution.result["standard_errors"]["k"] == pytest.approx(by_formula, rel=0.02)
    assert "The data limit that" in solution.verdict


def test_parameters_that_the_data_cannot_separate_are_never_converged():
    stated = problem(
        parameters={"a": 1, "b": 2},
        equations={"poisson": "-a * b * u_xx = pi^2 * sin(pi * x)"},
        observations={"x": [0.5], "u": [1]},
    )
    solution = solve_small(stated, max_rounds=2)
    assert solution.status != "converged" and "do not pin down a, b" in solution.verdict
    assert "cannot tell a, b apart" in solution.verdict


def test_a_stalled_network_grows():
    wiggly = problem(equations={"poisson": "-u_xx = from_exact"}, exact={"u": "sin(3 * pi * x)"})
    rounds = solve_small(
        wiggly, max_rounds=5, restart=False, polish=False, **{"network.width": 2}
    ).result["rounds"]
    assert rounds[-1]["n_weights"] > rounds[0]["n_weights"]
    assert any("widens" in note for entry in rounds for note in entry["notes"])


@pytest.mark.parametrize("fallback", [True, False])
def test_the_check_lends_its_points_when_sais_finds_none(fallback):
    needle = problem(equations={"e": "u_xx = 1e3 * (abs(x - 0.3) < 1e-4)"}, exact=None)
    sampler = {
        "name": "sais",
        "level_samples": 20,
        "elite_fraction": 0.1,
        "final_samples": 5,
        "max_levels": 1,
    }
    settings = {"points.presample": False, "points.fallback": fallback, "optimizer.steps": 5}
    first, second = solve_small(
        needle, sampler=sampler, epsilon_r=1, max_rounds=2, **settings
    ).result["rounds"]
    assert second["n_points"] - first["n_points"] == SMALL["points.add"] * fallback
    assert any("check's" in note for note in first["notes"]) == fallback


def test_divergence_is_retried_and_then_named():
    rescued = solve_small(
        optimizer={"name": "adam", "learning_rate": 1e6, "steps": 20}, max_rounds=1
    )
    assert rescued.status == "max_rounds"
    hopeless = problem(equations={"root": "u_xx = sqrt(u - 100)"}, exact=None)
    solution = solve_small(hopeless, auto_scale=False)
    assert solution.status == "diverged" and np.isfinite(solution(GRID)).all()
    assert "'root' is not finite at x = " in solution.verdict
