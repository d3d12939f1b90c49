"""The tables, CSV files and PDF pages of comparisons and sweeps, held to the runs' own results."""

import csv
import json
import re

import numpy as np
import pytest
from conftest import SMALL_ARGUMENTS

from fipinn_jax.cli import compare, convergence
from fipinn_jax.report import printing
from fipinn_jax.report.comparison import write_comparison
from fipinn_jax.report.courses import read_courses, tabulated
from fipinn_jax.report.study import write_study
from fipinn_jax.runs import folder as files
from fipinn_jax.runs.timing import covered


@pytest.fixture
def pages(monkeypatch):
    """By file name, the figures that went into each PDF."""
    kept, write = {}, printing.write_pdf
    monkeypatch.setattr(
        printing, "write_pdf", lambda path, given: write(path, kept.setdefault(path.name, given))
    )
    return kept


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def write_run(folder, errors, seconds=1.0, status="converged", **settings):
    """A run whose answer is its first round, and which took long to compile."""
    rounds = [
        {
            "round": n,
            "n_points": 100 * n,
            "steps": 8,
            "seconds": 50 + n * seconds,
            "training_seconds": 0.75 * seconds,
            "sampling_seconds": 0.25 * seconds,
            "relative_l2_error": error,
            "failure_probability": error / 10,
            "residual_rms": 3 * error,
            "sampler_probability": error / 20,
        }
        for n, error in enumerate(errors, 1)
    ]
    result = {"status": status, "rounds": rounds, "answer_round": 1}
    files.write_json(folder / "result.json", {**rounds[0], **result})
    usual = {"epsilon_r": 0.1, "epsilon_p": 0.1, "seed": 0, "sampler": {"name": "sais"}}
    files.write_json(folder / "run.json", {"settings": usual | settings, "problem": {"name": "p"}})
    return folder


def test_a_comparison_shows_the_last_round_and_not_the_answers(tmp_path, pages):
    errors = {
        "rar": [[7.0, 2.0, 0.5], [7.5, 3.0, 0.9]],
        "sais": [[7.0, 9.0, 0.87], [7.5, 1.0, 0.03]],
    }
    runs = {
        name: [
            write_run(tmp_path / name / str(n), course, seed=n) for n, course in enumerate(seeds)
        ]
        for name, seeds in errors.items()
    }
    _, _, sais = write_comparison(tmp_path, "p", runs)
    assert sais == [
        *("sais", "4.5e-1 (3.0e-2 to 8.7e-1)", "4.5e-2 (3.0e-3 to 8.7e-2)"),
        *("1.3e0 (9.0e-2 to 2.6e0)", "300", "3", "2 of 2"),
    ]
    latex = (tmp_path / "comparison.tex").read_text().splitlines()[-3]
    assert re.findall(r"([\d.]+) \\times 10\^\{(-\d)", latex) == [
        *(("4.5", "-1"), ("3.0", "-2"), ("8.7", "-1"))
    ]
    assert latex.endswith(r" & 300 & 24 & 3.0 & 0 of 2 \\")
    listed = [float(row["relative_l2_error"]) for row in rows_of(tmp_path / "comparison.csv")]
    assert listed == np.ravel(list(errors.values())).tolist()
    budgets = [100, 200, 300], [8, 16, 24], [1, 2, 3]
    for figure, spent in zip(pages["comparison.pdf"], budgets, strict=True):
        (axes,) = figure.axes
        for line, seeds in zip(axes.lines, errors.values(), strict=True):
            np.testing.assert_allclose(line.get_xydata().T, [spent, np.median(seeds, 0)])
        assert 0.01 < axes.get_ylim()[0] < 0.03 and 9 < axes.get_ylim()[1] < 20
    for axes, factor in zip(pages["curves.pdf"][0].axes, (1, 0.1, 3), strict=True):
        np.testing.assert_allclose(axes.lines[1].get_ydata(), factor * np.median(errors["sais"], 0))


def test_equal_seconds_bear_the_clocks_noise_but_not_a_slower_method(tmp_path):
    errors = [1.0, 0.1, 0.01, 0.001]
    speeds = {"quick": (1.0, 1), "near": (1.05, 2), "twin": (1.6, 1), "slow": (1.6, 3)}
    runs = {
        ("p", name): [write_run(tmp_path / name, errors, seconds, max_rounds=setting)]
        for name, (seconds, setting) in speeds.items()
    }
    runs["p", "failed"] = [write_run(tmp_path / "failed", errors, status="diverged")]
    found = [line.spread("error").median for line in tabulated(read_courses(runs), "seconds")]
    assert found == [0.001, 0.001, 0.001, 0.1, np.inf]


def test_two_identical_variants_get_the_same_figures_as_their_results_hold(
    tmp_path, monkeypatch, line_file, pages
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "variants.yaml").write_text("{one: {}, other: {}}")
    arguments = ["problems=[line.yaml]", "variants=variants.yaml", "seeds=1", "max_rounds=3"]
    arguments += ["optimizer.steps=2", "equal=seconds", "hydra.run.dir=c", *SMALL_ARGUMENTS]
    assert compare.main(arguments) == 0
    runs = {("line", name): [tmp_path / "c/line" / name / "seed_0"] for name in ("one", "other")}
    results = [json.loads((run / "result.json").read_text()) for (run,) in runs.values()]
    for equal in ("points", "steps", "seconds"):
        write_study(tmp_path / "c", runs, equal)
        rows = rows_of(tmp_path / "c" / "comparison.csv")
        for row, result in zip(rows, results, strict=True):
            assert float(row["error"]) == results[0]["relative_l2_error"]
            assert (float(row["points"]), float(row["steps"])) == (result["n_points"], 6)
            spent = sum(r["training_seconds"] + r["sampling_seconds"] for r in result["rounds"])
            compiling = sum(r["compiling_seconds"] for r in result["rounds"])
            assert float(row["seconds"]) == pytest.approx(spent)
            assert 0 < spent <= result["seconds"] - compiling
    for line, result in zip(pages["comparison.pdf"][0].axes[0].lines, results, strict=True):
        expected = [[r["n_points"], r["relative_l2_error"]] for r in result["rounds"]]
        assert line.get_xydata().tolist() == expected


def test_compilations_that_overlap_count_once():
    assert covered([(4, 6), (0, 2), (1, 3), (4.5, 5), (8, 12)], (1, 10)) == 2 + 2 + 2


def write_sweep(folder, errors_by_seed, rounds=(2, 3, 4, 5)):
    for seed, errors in enumerate(errors_by_seed):
        for power, (error, count) in enumerate(zip(errors, rounds, strict=False)):
            run = folder / f"{seed}_{power}"
            write_run(run, [error] * count, seed=seed, epsilon_r=10.0**-power)


def test_a_slope_is_that_of_the_distinct_trained_runs(tmp_path, capsys, pages):
    errors = [[0.1, 0.01, 1e-3, 1e-4], [0.4, 0.01, 2e-4, 1e-5], [3.0, 0.02, 0.02, 1e-3]]
    write_sweep(tmp_path, errors)
    assert convergence.main([str(tmp_path)]) == 0
    rows, printed = rows_of(tmp_path / "convergence.csv"), capsys.readouterr().out
    assert [float(row["relative_l2_error"]) for row in rows] == np.ravel(errors).tolist()
    assert [row["run"] for row in rows if row["in_fit"] == "False"] == ["2_0", "2_1"]
    used = [
        [float(row[k]) for k in ("epsilon_r", "relative_l2_error")] for row in rows[:8] + rows[10:]
    ]
    slope = np.polyfit(*np.log(used).T, 1)[0]
    assert float(rows[0]["slope"]) == pytest.approx(slope) and f"slope {slope:.2f}" in printed
    assert float(rows[0]["slope_lower"]) < slope < float(rows[0]["slope_upper"])
    assert "1 of 12 runs stopped untrained" in printed
    ((axes,),) = (figure.axes for figure in pages["convergence.pdf"])
    assert axes.lines[0].get_xydata().tolist() == used
    assert np.polyfit(*np.log(axes.lines[2].get_xydata()).T, 1)[0] == pytest.approx(slope)
    assert axes.get_ylim()[1] / axes.get_ylim()[0] < 1e7


def test_the_interval_is_over_the_seeds(tmp_path):
    slopes = np.array([1.0, 1.2, 1.7])
    write_sweep(tmp_path, [0.1 * 10.0 ** (-slope * np.arange(3)) for slope in slopes])
    assert convergence.main([str(tmp_path)]) == 0
    upper = slopes.mean() + 4.302653 * slopes.std(ddof=1) / 3**0.5
    assert float(rows_of(tmp_path / "convergence.csv")[0]["slope_upper"]) == pytest.approx(upper)


@pytest.mark.parametrize(
    ("errors", "rounds", "advice"),
    [
        ([0.01, 0.01, 0.01], (2, 2, 2), "shorten the rounds"),
        ([0.012, 0.011, 0.013], (1, 1, 1), "shorten the rounds"),
        ([0.1, 0.001], (2, 3), "Sweep more values of epsilon_r"),
        ([70.0, 0.9, 0.01], (2, 3, 4), "train the first round longer"),
    ],
)
def test_a_slope_that_would_mean_nothing_is_not_given(errors, rounds, advice, tmp_path, capsys):
    write_sweep(tmp_path, [errors] * 3, rounds)
    assert convergence.main([str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "no slope" in printed and advice in printed
    assert {(r["slope"], r["in_fit"]) for r in rows_of(tmp_path / "convergence.csv")} == {
        ("", "False")
    }
