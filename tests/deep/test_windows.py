"""Long times, solved in windows."""

import dataclasses
import itertools
import warnings

import jax
import numpy as np
import pytest
from conftest import solve_small, solve_text
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import fipinn_jax as fp
from fipinn_jax.deep import march, windows
from fipinn_jax.runs.runner import Run
from fipinn_jax.solver.error import Error

LOGISTIC = """
    coordinates: {t: [0, 60]}
    unknowns: [n]
    equations: n' = 0.5 n (1 - n / 1e9)
    conditions: n(0) = 10
    exact: {n: 1e9 / (1 + (1e8 - 1) exp(-t / 2))}
"""
TIMES = np.linspace(0, 60, 121)[:, None]


@pytest.fixture(scope="module")
def logistic():
    return solve_text(LOGISTIC)


def test_growth_by_eight_orders_is_followed_at_every_size(logistic):
    assert logistic.status == "converged" and logistic.result["windows"] > 1
    truth = 1e9 / (1 + (1e8 - 1) * np.exp(-TIMES / 2))
    np.testing.assert_allclose(logistic(TIMES), truth, rtol=1e-6)
    assert logistic.result["relative_l2_error"] < 10 * logistic.result["estimated_l2_error"] + 1e-13
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(logistic.function)(TIMES), logistic(TIMES), rtol=1e-9)


def test_a_broken_run_predicts_nothing_beyond_and_resumes_at_its_window(
    logistic, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch:
        reached = []
        patch.setattr(
            fp.api._Warner, "checked", lambda _, record: reached.append(record["reached"])
        )
        patch.setattr(Run, "_cut_short", lambda _: "interrupted" if reached else None)
        with pytest.raises(KeyboardInterrupt):
            solve_text(LOGISTIC, output=tmp_path)
    with pytest.warns(fp.ProblemWarning, match="reached time"):
        broken = fp.load(tmp_path)
    values = broken(TIMES)
    assert "Beyond that the solution is NaN" in broken.verdict
    assert (np.isnan(values) == (reached[-1] < TIMES)).all()
    assert (fp.solve(resume=tmp_path)(TIMES) == logistic(TIMES)).all()


def test_second_order_backward_with_a_switch():
    solution = solve_text("""
        coordinates: {time: [0, 6]}
        unknowns: [q]
        equations: q'' + 4 q = 8 * (time < 2.5)
        conditions: [q(6) = 1, q'(6) = 0]
        exact: {q: cos(2 (time - 6)) + (time < 2.5) * 2 (1 - cos(2 (time - 2.5)))}
    """)
    assert solution.status == "converged" and solution.result["relative_l2_error"] < 1e-7
    assert 2.5 in [entry["reached"] for entry in solution.result["rounds"]]


def test_a_blow_up_is_reported_with_its_time():
    solution = solve_text(
        "{coordinates: {t: [0, 3]}, unknowns: u, equations: u' = u^2, conditions: u(0) = 0.5}"
    )
    assert solution.status == "stalled" and "blows up at time 2." in solution.verdict
    assert (
        solution.result["reached"] == pytest.approx(2, abs=1e-6) and np.isnan(solution([2.5])).all()
    )


def test_a_pde_hands_its_state_across_a_switch():
    solution = solve_text(
        """
        coordinates: {x: [0, 2 pi], t: [0, 2]}
        periodic: [x]
        unknowns: [u]
        equations: u_t = u_xx + (t > 1) sin(x)
        conditions: u(x, 0) = cos(x)
        exact: {u: exp(-t) cos(x) + (t > 1) (1 - exp(1 - t)) sin(x)}
        """,
        **{"points.interior": 400, "points.max": 600},
    )
    result = solution.result
    assert solution.status == "converged" and result["windows"] >= 2
    assert result["relative_l2_error"] < min(1e-6, 5 * result["estimated_l2_error"])


def test_a_rate_is_fitted_over_a_long_time(monkeypatch):
    """The switch to windows is forced, as one window might do."""
    monkeypatch.setattr("fipinn_jax.deep.march.needs_windows", lambda *_: True)
    times = np.linspace(1, 24, 24)

    def model(rate):
        return solve_ivp(
            lambda _, n: rate * n * (1 - n / 100), (0, 24), [1], t_eval=times, rtol=1e-12
        ).y[0]

    data = model(0.5) + np.random.default_rng(0).normal(size=len(times))
    solution = solve_text(f"""
        coordinates: {{t: [0, 24]}}
        unknowns: [n]
        parameters: {{rate: 1.5}}
        equations: n' = rate n (1 - n / 100)
        conditions: n(0) = 1
        observations: {{t: {times.tolist()}, n: {data.tolist()}}}
    """)
    fit = least_squares(
        lambda rate: model(rate[0]) - data, 0.5, "3-point", xtol=1e-12, ftol=1e-14, diff_step=1e-4
    )
    assert solution.status == "converged" and solution.result["windows"]
    assert solution.parameters["rate"] == pytest.approx(fit.x[0], rel=1e-5)
    by_formula = np.sqrt(2 * fit.cost / 23 / (fit.jac**2).sum())
    assert solution.result["standard_errors"]["rate"] == pytest.approx(by_formula, rel=0.01)


def test_coming_to_rest_is_not_taken_for_growth_of_the_error():
    solution = solve_text("""
        coordinates: {t: [0, 400]}
        unknowns: [a, b]
        equations: [a' = 0.5 a (1 - a - 0.9 b), b' = 0.8 b (1 - b - 1.1 a)]
        conditions: [a(0) = 0.001, b(0) = 0.01]
    """)
    assert solution.status == "converged"
    assert all(record["estimated_l2_error"] for record in solution.result["rounds"])
    assert solution([400])[0] == pytest.approx([1, 0], abs=1e-9)


def test_two_poor_windows_do_not_loosen_an_odes_tolerance(monkeypatch):
    real, made_up = windows._attempt, [4e-3, 3e-3]

    def attempt(*arguments):
        found = yield from real(*arguments)
        if not made_up:
            return found
        error = found.checked.error._replace(over_spread={"u": made_up.pop(0)})
        return found._replace(
            checked=dataclasses.replace(found.checked, error=error, status="max_rounds")
        )

    monkeypatch.setattr(windows, "_attempt", attempt)
    text = "{coordinates: {t: [0, 1]}, unknowns: [u], equations: [u' = -u], conditions: [u(0) = 1]}"
    solution = solve_text(text)
    assert not made_up and solution.status == "converged"
    assert solution.result["rounds"][0]["reached"] < 0.2


@pytest.mark.parametrize("calls", [0, 3, 9, 11, 25])
@pytest.mark.parametrize("is_overdue", [False, True])
def test_whenever_time_runs_out_there_is_a_folder_and_a_verdict(
    tmp_path, monkeypatch, calls, is_overdue
):
    counted = itertools.count()

    def is_past(_, grace):
        return next(counted) >= calls and (is_overdue or not grace)

    monkeypatch.setattr(Run, "_is_past", is_past)
    problem = fp.Problem(
        coordinates={"t": [0, 9]},
        unknowns=["u"],
        equations=["u_t = -u + (t > 3) + (t > 6)"],
        conditions=["u(0) = 1"],
        outputs={"end": "u(9)"},
    )
    solved = solve_small(problem, output=tmp_path, report=calls in (0, 25) and is_overdue)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.ProblemWarning)  # of the time that was not reached
        loaded = fp.load(tmp_path)
    assert loaded.status == "time_limit" and loaded.verdict == solved.verdict
    assert "ran out of time" in loaded.verdict and loaded([0.0]).shape == (1, 1)


def test_the_run_goes_back_to_one_piece_when_windows_do_no_better(monkeypatch):
    tried = []

    def hopeless(context, line, march, clock, rival):
        tried.append(rival)
        raise windows.NoBetter(0)
        yield

    monkeypatch.setattr(march, "advance", hopeless)
    monkeypatch.setattr(march, "HOLDS_THE_WHOLE", 0)
    monkeypatch.setattr(march, "_UNFITTED_START", np.inf)
    monkeypatch.setattr("fipinn_jax.deep.assess.estimate", lambda *_: Error("far"))
    problem = fp.Problem(
        coordinates={"x": [0, 1], "t": [0, 1]},
        unknowns=["u"],
        periodic=["x"],
        equations=["u_t = -u"],
        conditions=["u(x, 0) = 1"],
    )
    rounds = solve_small(problem, max_rounds=5, **{"optimizer.steps": 2}).result["rounds"]
    assert len(tried) == 1 and tried[0] < np.inf
    assert len(rounds) == 5 and not any(record.get("windows") for record in rounds)
