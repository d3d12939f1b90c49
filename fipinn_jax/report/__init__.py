"""Verdicts, figures and HTML. Matplotlib is slow to import, so it loads on first use."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any


def draw(folder: Path) -> None:
    """Write the figures and report.html of a run, from its folder alone."""
    from fipinn_jax.report.run import write_report

    write_report(folder)


def plot(arrays: Mapping[str, Any], notes: Mapping[str, Any]) -> Any:
    from matplotlib import pyplot

    from fipinn_jax.report import figures, plots

    return figures.solution(plots.Fields.of(arrays, notes), pyplot.figure)


def summarise(
    result: Mapping[str, Any], arrays: Mapping[str, Any], notes: Mapping[str, Any]
) -> str:
    from fipinn_jax.report import plots, run

    return run.summary(result, plots.Fields.of(arrays, notes))
