"""The figures and report.html of one run."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure

from fipinn_jax.report import page, plots
from fipinn_jax.report.plots import Fields
from fipinn_jax.runs import folder as files
from fipinn_jax.runs.verdict import number, verdict

_MOST_PANELS = 6
_COLUMNS = {
    "residual_rms": "RMS residual",
    "failure_probability": "P_F",
    "failure_probability_upper": "P_F at most",
    "estimated_l2_error": "estimated error",
    "relative_l2_error": "relative L2 error",
}


def write_report(folder: Path) -> None:
    result, setup = files.read_json(folder / files.RESULT), files.read_json(folder / files.SETUP)
    images = [
        page.save(figure, folder / files.FIGURES / f"{name}.png")
        for name, figure in _figures(folder, result)
    ]
    headline, *lines = verdict(result)
    rows = (
        [
            r["round"],
            f"{r['seconds']:.1f}",
            r["n_points"],
            r["n_weights"],
            *(number(r.get(k)) for k in _COLUMNS),
        ]
        for r in result["rounds"]
    )
    parts = [
        page.tag("p", setup["problem"].get("description", "")),
        page.tag("p", headline, "good" if headline.startswith("CONVERGED:") else "bad"),
        page.bullets(lines),
        *map(page.image, images),
        page.tag("h2", "Rounds"),
        page.table(["round", "seconds", "points", "weights", *_COLUMNS.values()], rows),
    ]
    for title, content in (
        ("Problem", setup["problem"]),
        ("Settings", setup["settings"]),
        ("Versions", result["versions"]),
    ):
        text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None)
        parts += [page.tag("h2", title), page.tag("pre", text[:20_000])]
    page.write_page(folder / files.REPORT, result["problem"], parts)


def _figures(folder: Path, result: Mapping[str, Any]) -> Iterator[tuple[str, Figure]]:
    fields = Fields.read(folder)
    yield "solution", _solution(fields)
    if fields.outputs:
        yield "outputs", _maps(fields, "outputs", fields.outputs, "output", log=False)
    if "estimated_errors" in fields.arrays:
        yield (
            "estimated_error",
            _maps(fields, "estimated_errors", fields.unknowns, "estimated |error| in"),
        )
    if result["relative_l2_errors"]:
        yield "error", _errors(fields, list(result["relative_l2_errors"])[:_MOST_PANELS])
    yield "residual", _maps(fields, "residuals", fields.equations, "|residual| of")
    figure, ((axes,),) = page.panels(1, 1)
    plots.draw_points(
        axes, fields, *plots.read_points(folder, fields.axes), "training points (the first in grey)"
    )
    yield "points", figure
    yield "convergence", _convergence(result)


def _maps(
    fields: Fields, key: str, names: Sequence[str], title: str, *, log: bool = True
) -> Figure:
    figure, (row,) = page.panels(1, len(names[:_MOST_PANELS]))
    for i, (axes, name) in enumerate(zip(row, names, strict=False)):
        plots.draw_field(axes, fields, fields.arrays[key][..., i], f"{title} {name}", log=log)
    return figure


def _solution(fields: Fields) -> Figure:
    names, on_plane = fields.unknowns[:_MOST_PANELS], len(fields.axes) == 2
    figure, grid = page.panels(len(names), 2) if on_plane else page.panels(1, len(names))
    for i, name in enumerate(names):
        values, truth = fields.arrays["values"][..., i], fields.truth(i)
        axes = grid[i][1] if on_plane else grid[0][i]
        if on_plane:
            plots.draw_field(grid[i][0], fields, values, name)
        for order, cut in enumerate(fields.cuts(i) if on_plane else [None]):
            label = "network" if cut is None else plots.cut_name(fields, cut)
            plots.draw_slice(axes, fields, values, cut, label=label, linewidth=2.5, alpha=0.8)
            if truth is not None:
                style = {"color": "k", "linestyle": "--", "linewidth": 0.9, "zorder": 3}
                plots.draw_slice(
                    axes, fields, truth, cut, label=None if order else "reference", **style
                )
        fields.label(axes, name)
        axes.legend(fontsize=9)
    return figure


def _errors(fields: Fields, names: list[str]) -> Figure:
    figure, (row,) = page.panels(1, len(names))
    for axes, name in zip(row, names, strict=True):
        i, title = fields.unknowns.index(name), f"|error| in {name}"
        if "errors" in fields.arrays:
            plots.draw_field(axes, fields, fields.arrays["errors"][..., i], title, log=True)
            continue
        at, sizes = fields.arrays["error_points"].T, np.abs(fields.arrays["point_errors"][:, i])
        axes.set(title=f"{title} at the reference points", xlabel=fields.axes[0])
        if len(at) == 1:
            axes.semilogy(at[0], np.maximum(sizes, 1e-17), ".")
        else:
            axes.set_ylabel(fields.axes[1])
            figure.colorbar(
                axes.scatter(*at, s=8, c=sizes, cmap="magma", norm=plots.log_norm(sizes)), ax=axes
            )
    return figure


def _convergence(result: Mapping[str, Any]) -> Figure:
    rounds = result["rounds"]
    numbers = [entry["round"] for entry in rounds]
    figure, ((left, right),) = page.panels(1, 2)
    for axes, key, label, style in [
        (left, "relative_l2_error", "relative L2 error", "o-"),
        (left, "estimated_l2_error", "estimated error", "x-"),
        (left, "residual_rms", "RMS residual", "s--"),
        (right, "failure_probability_upper", "upper bound", "v:"),
        (right, "failure_probability", "estimate", "o-"),
    ]:
        if np.isfinite(values := plots.series(rounds, key)).any() or key == "residual_rms":
            axes.plot(numbers, values, style, label=label)
    right.axhline(result["epsilon_p"], color="k", linewidth=0.9, label="epsilon_p")
    plots.by_round(left, "error and residual")
    plots.by_round(right, "P_F of the worst term (zeros not drawn)")
    return figure
