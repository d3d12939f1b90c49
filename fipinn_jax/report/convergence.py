"""The error against each tolerance over a sweep, with fitted slopes beside the theorem's."""

import collections
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.stats
from matplotlib.axes import Axes

from fipinn_jax.errors import InputError
from fipinn_jax.report import page
from fipinn_jax.runs import folder as files
from fipinn_jax.solver.settings import INCIDENTAL

THEORY = {"epsilon_r": 1.0, "epsilon_p": 0.5}
_MAY_VARY = ("seed", "max_rounds", "time_limit", "report", *INCIDENTAL)


class Outcome(NamedTuple):
    folder: Path
    settings: dict
    status: str
    error: float


class Fit(NamedTuple):
    """Slope and 95% interval of log error against log tolerance; NaN if too few runs converged."""

    tolerance: str
    label: str
    outcomes: Sequence[Outcome]
    slope: float
    lower: float
    upper: float
    intercept: float

    def describe(self) -> str:
        if np.isnan(self.slope):
            return "no fit: converged at fewer than two tolerances"
        interval = "" if np.isnan(self.lower) else f" (95%: {self.lower:.2f} to {self.upper:.2f})"
        return f"slope {self.slope:.2f}{interval}"


def read_sweep(folders: Sequence[Path]) -> tuple[list[Outcome], list[str]]:
    """The runs that have an error, and why each other one was left out."""
    outcomes, skipped = [], []
    for path in sorted({path for folder in folders for path in folder.rglob(files.RESULT)}):
        try:
            result = files.read_json(path, ["status", "relative_l2_error"])
            setup = files.read_json(path.with_name(files.SETUP), ["settings", "problem"])
        except InputError as error:
            skipped.append(str(error))
            continue
        if not result["relative_l2_error"]:
            skipped.append(f"{path.parent}: it has no error against a reference.")
            continue
        settings = {**setup["settings"], "problem": setup["problem"]}
        outcomes.append(
            Outcome(path.parent, settings, result["status"], result["relative_l2_error"])
        )
    return outcomes, skipped


def fit_slopes(outcomes: Sequence[Outcome]) -> list[Fit]:
    """One fit for each set of runs that differ in one tolerance and the seed alone."""
    fits = []
    for tolerance in THEORY:
        groups = collections.defaultdict(list)
        for outcome in outcomes:
            fixed = {k: v for k, v in outcome.settings.items() if k not in (tolerance, *_MAY_VARY)}
            if outcome.settings[tolerance] is not None:
                groups[json.dumps(fixed, sort_keys=True)].append(outcome)
        swept = [g for g in groups.values() if len({o.settings[tolerance] for o in g}) > 1]
        fits += [_fit(tolerance, group) for group in swept]
    return fits


def _fit(tolerance: str, group: Sequence[Outcome]) -> Fit:
    (other,), settings = set(THEORY) - {tolerance}, group[0].settings
    fixed = "auto" if settings[other] is None else f"{settings[other]:g}"
    name = settings["problem"].get("name", "problem")
    label = f"{name}, {settings['sampler']['name']}, {other} = {fixed}"
    x, y = (
        np.log([(o.settings[tolerance], o.error) for o in group if o.status == "converged"])
        .reshape(-1, 2)
        .T
    )
    if len(set(x)) < 2:
        return Fit(tolerance, label, group, np.nan, np.nan, np.nan, np.nan)
    line = scipy.stats.linregress(x, y)
    half = line.stderr * scipy.stats.t.ppf(0.975, len(x) - 2) if len(x) > 2 else np.nan
    return Fit(
        tolerance, label, group, line.slope, line.slope - half, line.slope + half, line.intercept
    )


def write_convergence(folder: Path, fits: Sequence[Fit]) -> list[Path]:
    paths = [folder / "convergence.png", folder / "convergence.csv"]
    figure, panels = page.flowing(len(fits))
    for axes, fit in zip(panels, fits, strict=True):
        _draw(axes, fit)
    page.save(figure, paths[0])
    header = ["swept", "group", "run", "seed", *THEORY, "status", "relative_l2_error", "in_fit"]
    rows = (
        [
            *(
                fit.tolerance,
                fit.label,
                o.folder.name,
                *(o.settings[key] for key in ("seed", *THEORY)),
            ),
            *(o.status, o.error, o.status == "converged"),
            *files.strict([fit.slope, fit.lower, fit.upper, THEORY[fit.tolerance]]),
        ]
        for fit in fits
        for o in fit.outcomes
    )
    files.write_csv(paths[1], [*header, "slope", "slope_lower", "slope_upper", "theory"], rows)
    return paths


def _draw(axes: Axes, fit: Fit) -> None:
    x, y = np.array([(o.settings[fit.tolerance], o.error) for o in fit.outcomes]).T
    used = np.array([o.status == "converged" for o in fit.outcomes])
    axes.loglog(x[used], y[used], "o", label="converged")
    if not used.all():
        axes.loglog(x[~used], y[~used], "x", color="C3", label="did not converge (not in the fit)")
    if not np.isnan(fit.slope):
        ends, pivot = np.array([x.min(), x.max()]), np.exp(np.log(x[used]).mean())
        line = np.exp(fit.intercept) * ends**fit.slope
        axes.loglog(ends, line, "C0", label=fit.describe())
        theory = np.exp(fit.intercept) * pivot**fit.slope * (ends / pivot) ** THEORY[fit.tolerance]
        axes.loglog(
            ends, theory, "k--", linewidth=0.9, label=f"theorem: slope {THEORY[fit.tolerance]:g}"
        )
    axes.set(xlabel=fit.tolerance, ylabel="relative L2 error")
    axes.set_title(page.plain(fit.label), fontsize=10)
    axes.legend(fontsize=8)
