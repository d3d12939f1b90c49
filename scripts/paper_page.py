"""The page of reproduce_paper.py: each table and figure, from whichever runs are there."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fipinn_jax.report import comparison, convergence, page, plots, printing, rates
from fipinn_jax.report.courses import read_courses, spread, tabulated
from fipinn_jax.report.plots import Fields
from fipinn_jax.runs import folder as files

Runs = Mapping[str, Sequence[Path]]
"""By variant, a folder for each seed."""

SWEEPS = ("peak_epsilon_p", "peak_epsilon_r", "burgers_epsilon_p", "burgers_epsilon_r")
SAMPLER_PROBLEMS = (
    *("poisson_peak", "poisson_two_peaks", "burgers", "poisson_highdim", "poisson_unbounded"),
)
_PEAK_BY_THE_TEXT = {
    "normal initialisation": "network.initialisation=normal",
    "no frozen layers": "frozen_layers=0",
    "fresh optimizer state": "keep_optimizer_state=false",
    "random first points": "points.design=random",
    "last proposal from the elite": "sampler.final_fit=elite",
    "7 layers": "network.depth=7",
    "10000 steps": "optimizer.steps=10000",
}
ABLATIONS = {
    "peak": (
        "poisson_peak",
        {"the recipe": "", **_PEAK_BY_THE_TEXT, "all seven": " ".join(_PEAK_BY_THE_TEXT.values())},
    ),
    "heat": (
        "heat_unbounded",
        {
            "the recipe": "",
            "initial points left of 0": "points.condition_start=null",
            "scaled inputs": "network.input_scaling=true",
            "narrow levels": "sampler.level_spread=1",
            "narrow last proposal": "sampler.widen_by_levels=false",
        },
    ),
    "exterior": (
        "poisson_unbounded",
        {
            "the recipe": "",
            "scaled inputs": "network.input_scaling=true",
            "narrow last proposal": "sampler.widen_by_levels=false",
            "prior of variance 36": "problem.prior.covariance=36",
        },
    ),
}
"""By experiment: its problem, and settings of the recipe that are each taken back alone."""

_PAPER = {
    "peak": {"uniform": "7.36e-1", "rar": "2.15e-1", "sais": "9.04e-2, after 4 updates"},
    "burgers": {"uniform": "a plot", "rar": "a plot", "sais": "5.59e-3, after 4 updates"},
    "nine_dimensions": {"uniform": "no convergence", "rar": "no convergence", "sais": "converges"},
    "exterior": {"sais": "2.28e-2, after 4 updates"},
    "heat": {"sais": "below 3e-3, after 3 updates"},
    "allen_cahn": {
        "uniform": "6.79e-1",
        "sais": "5.03e-1",
        "causal_uniform": "2.42e-2",
        "causal_sais": "6.50e-3",
    },
}
_TITLES = {
    "peak": "5.2 Poisson's equation with a peak",
    "burgers": "5.3 Burgers' equation",
    "nine_dimensions": "5.4 Poisson's equation in nine dimensions",
    "exterior": "5.5 Outside a star",
    "heat": "5.6 Heat on the whole line",
    "allen_cahn": "Appendix: Allen-Cahn",
}
_UPDATES_SHOWN = {"burgers": (1, 2), "nine_dimensions": (2, 4, 6)}
_SHARED_PATTERNS = ("seed_*/{}", "{}/seed_*")


def write_paper_page(output: Path, *, is_quick: bool) -> Path:
    parts = [page.tag("p", "Budgets were tiny, so no number here means much.", "bad")] * is_quick
    parts.append(
        page.tag(
            "p",
            "Errors are relative L2 errors on our test points: medians, with ranges over seeds. "
            "Pictures are of the first seed. Round n + 1 follows the paper's update n.",
        )
    )
    sections = [(title, _experiment(output, name)) for name, title in _TITLES.items()]
    sections += [
        ("Convergence rates", _rates(output)),
        ("One difference at a time", _ablations(output)),
        ("The samplers under the default recipe", _samplers(output)),
    ]
    for title, content in sections:
        parts += [page.tag("h2", title), *(list(content) or [page.tag("p", "Not run yet.")])]
    title = "Failure-informed adaptive sampling for PINNs (Gao, Yan and Zhou 2023), run again"
    page.write_page(path := output / "paper.html", title, parts)
    return path


def _finished(folder: Path, pattern: str) -> list[Path]:
    found = sorted(path.parent for path in folder.glob(f"{pattern}/{files.RESULT}"))
    return [run for run in found if _result(run)["status"] != "interrupted"]


def _result(run: Path) -> dict[str, Any]:
    return files.read_json(run / files.RESULT)


def _shown(output: Path, name: str, figure: Figure) -> str:
    return page.image(page.keep(figure, output / files.FIGURES, name))


def _experiment(output: Path, name: str) -> Iterator[str]:
    patterns = _SHARED_PATTERNS if len(_PAPER[name]) > 1 else ("seed_*",)
    runs: Runs = {
        variant: found
        for variant in _PAPER[name]
        for pattern in patterns
        if (found := _finished(output / name, pattern.format(variant)))
    }
    if not runs:
        return
    results = {variant: list(map(_result, seeds)) for variant, seeds in runs.items()}
    rows = [
        [
            variant,
            _PAPER[name][variant],
            spread([result["relative_l2_error"] for result in seeds], ".1e"),
            spread([len(result["rounds"]) - 1 for result in seeds], ".0f"),
            f"{sum(result['status'] == 'converged' for result in seeds)} of {len(seeds)}",
        ]
        for variant, seeds in results.items()
    ]
    yield page.table(["variant", "the paper's error", "ours", "updates", "converged"], rows)
    firsts = {variant: seeds[0] for variant, seeds in runs.items()}
    yield page.tag("p", _settings(list(firsts.values())[-1]))
    if name == "nine_dimensions":
        listed = ", ".join(f"{key} {_error_in_plane(run):.1e}" for key, run in firsts.items())
        yield page.tag("p", f"Errors in the plane through the peak alone: {listed}.")
    yield from _printed(output, name, runs)
    figures = {"updates": _update_by_update(firsts["sais"])} if name == "heat" else {}
    if name in ("peak", "exterior"):
        fields, (figure, (axes,)) = Fields.read(next(iter(firsts.values()))), page.flowing(1)
        plots.draw_field(axes, fields, np.asarray(fields.truth(0)), "the exact solution")
        figures["exact"] = figure
    yield from (_shown(output, f"{name}_{key}", figure) for key, figure in figures.items())


def _printed(output: Path, name: str, runs: Runs) -> list[str]:
    firsts = {variant: seeds[0] for variant, seeds in runs.items()}
    lines = tabulated(read_courses({(name, variant): runs[variant] for variant in runs}))
    with printing.style():
        figures = {"curves": comparison.curves(lines)}
        if name != "heat":
            names = ("x8", "x9") if name == "nine_dimensions" else None
            updates = _UPDATES_SHOWN.get(name, (1, 2, 3))
            figures["points"] = comparison.points(firsts, updates, names)
            figures["slices"] = comparison.slices(firsts)
        return [
            page.image(printing.keep(figure, output / files.FIGURES, f"{name}_{key}"))
            for key, figure in figures.items()
        ]


def _error_in_plane(run: Path) -> float:
    fields = Fields.read(run)
    error, truth = fields.arrays["errors"][..., 0], np.asarray(fields.truth(0))
    return float(np.linalg.norm(error) / np.linalg.norm(truth))


def _settings(run: Path) -> str:
    """What a reader needs in order to see how a run differs from the paper's."""
    stored = files.read_json(run / files.SETUP)
    settings, prior = stored["settings"], stored["problem"].get("prior")
    optimizer, network = settings["optimizer"], settings["network"]
    kind = f"Gaussian prior of variance {prior['covariance']}" if prior else "uniform prior"
    return (
        f"Optimizer {optimizer['name']}, {optimizer['steps']} steps a round at a rate of "
        f"{optimizer['learning_rate']:g}; {network['depth']} layers of {network['width']}; "
        f"{settings['points']['interior']} first points; at most {settings['max_rounds']} rounds; "
        f"a {kind}. "
        "A run has converged if its sampler's estimate of P_F ended below "
        f"{settings['epsilon_p']:g}."
    )


def _update_by_update(run: Path) -> Figure:
    """The points that a round was trained on, its error, and its curve at the last time."""
    fields, stored = Fields.read(run), files.read_arrays(run / files.ROUNDS)[0]
    points, added = plots.read_points(run, fields.axes)
    numbers = [n for n in range(1, 5) if f"values {n}" in stored]
    figure, grid = page.panels(len(numbers), 3)
    x, t = np.meshgrid(*stored["ticks"], indexing="ij")
    truth = np.exp(-((x - 10) ** 2) / (4 * t + 4)) / np.sqrt(t + 1)
    for (left, middle, right), number in zip(grid, numbers, strict=True):
        values, shown = stored[f"values {number}"][..., 0], np.isin(added, (0, number - 1))
        plots.draw_points(left, fields, points[shown], added[shown], f"update {number - 1}: points")
        plots.draw_field(middle, fields, np.abs(values - truth), "|error|")
        right.plot(x[:, -1], values[:, -1], linewidth=2.5, label="network")
        right.plot(x[:, -1], truth[:, -1], "k--", label="exact")
        fields.label(right, "t = 1")
        right.legend(fontsize=9)
    return figure


def _rates(output: Path) -> Iterator[str]:
    folders = [output / "rates" / sweep for sweep in SWEEPS]
    fits = [f for folder in folders for f in rates.fit_slopes(rates.read_sweep([folder])[0])]
    if not fits:
        return
    rows = [
        [
            f"{fit.tolerance}: {fit.label}",
            rates.THEORY[fit.tolerance],
            fit.describe(),
            f"{len(fit.used)} of {len(fit.outcomes)}",
            spread([o.bound and o.bound / o.error for o in fit.outcomes], ".2g"),
            spread([ratio for o in fit.outcomes for ratio in _sais_over_check(o.folder)], ".2f"),
        ]
        for fit in fits
    ]
    header = ["sweep", "the paper's slope", "ours", "in the fit", "bound / error"]
    yield page.table([*header, "SAIS's P_F / the check's, where that is above 0.05"], rows)
    yield page.tag(
        "p",
        "These runs have the paper's stop rule and SAIS, but the default network and optimizer. "
        "After a full first round, rounds have three steps: a longer one would pass several "
        "tolerances at once.",
    )
    yield page.image(convergence.write_convergence(output / "rates", fits)[0])


def _sais_over_check(run: Path) -> list[float]:
    """Of the equation, in each round."""
    checks = [record["terms"][0] for record in _result(run)["rounds"]]
    return [
        check["sampler_probability"] / check["failure_probability"]
        for check in checks
        if check["failure_probability"] > 0.05
    ]


def _ablations(output: Path) -> Iterator[str]:
    rows = []
    for name, (_, changes) in ABLATIONS.items():
        for label in changes:
            for run in _finished(output / "ablations" / name, f"{label.replace(' ', '_')}/*"):
                result = _result(run)
                errors = ", ".join(
                    f"{record['relative_l2_error']:.2g}" for record in result["rounds"]
                )
                rows.append([name, label, errors, result["status"]])
    if rows:
        yield page.table(["experiment", "setting", "error by round, at seed 1", "ended"], rows)


def _samplers(output: Path) -> Iterator[str]:
    names = ("uniform", "rar", "sais", "subset")
    found = {
        problem: {n: list(map(_result, _finished(folder, f"seed_*/{n}*"))) for n in names}
        for problem in SAMPLER_PROBLEMS
        if (folder := output / "samplers" / problem).joinpath(files.REPORT).exists()
    }
    if not found:
        return
    figure, grid = page.panels(len(found), 2)
    rows = []
    for (problem, results), (left, right) in zip(found.items(), grid, strict=True):
        ends = [[run["rounds"][-1]["seconds"] for run in each] for each in results.values()]
        budget = float(np.median(ends, axis=1).min())
        at_end = [[run["rounds"][-1]["relative_l2_error"] for run in results[n]] for n in names]
        in_time = [[_error_at(run, budget) for run in results[n]] for n in names]
        count = max(run["n_points"] for each in results.values() for run in each)
        for label, cells in ((f"{count} points", at_end), (f"{budget:.0f} s", in_time)):
            rows.append([problem, label, *(spread(cell, ".0e") for cell in cells)])
        for axes, key, label in ((left, "n_points", "points"), (right, "seconds", "seconds")):
            for i, name in enumerate(names):
                for order, run in enumerate(results[name]):
                    along, errors = (
                        plots.series(run["rounds"], k) for k in (key, "relative_l2_error")
                    )
                    style = {"linewidth": 1, "markersize": 4, "label": None if order else name}
                    axes.plot(along, errors, f"C{i}o-", **style)
            plots.by_round(axes, problem)
            axes.set(xlabel=label, ylabel="relative L2 error")
            axes.locator_params(axis="x", nbins=5)
    yield page.table(["problem", "after", *names], rows)
    yield page.tag(
        "p",
        "Every sampler adds the same number of points to one first round, with no correction. The "
        "time is what the quickest took; errors between rounds are interpolated. A line is a seed.",
    )
    yield _shown(output, "samplers", figure)


def _error_at(result: Mapping[str, Any], seconds: float) -> float:
    times, errors = (plots.series(result["rounds"], k) for k in ("seconds", "relative_l2_error"))
    return float(np.exp(np.interp(seconds, times, np.log(errors))))
