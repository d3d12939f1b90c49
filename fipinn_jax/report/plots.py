"""Drawing what a run folder holds onto Matplotlib axes."""

import csv
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, LogNorm
from matplotlib.ticker import MaxNLocator

from fipinn_jax.report.page import plain
from fipinn_jax.runs import folder as files

_DECADES = 4


@dataclasses.dataclass(frozen=True)
class Fields:
    """fields.npz: arrays over a line or a plane, with the unknown or equation on the last axis."""

    arrays: Mapping[str, np.ndarray]
    axes: Sequence[str]
    unknowns: Sequence[str]
    equations: Sequence[str]
    section: str
    outputs: Sequence[str] = ()
    time: str | None = "t"

    @classmethod
    def read(cls, folder: Path) -> "Fields":
        arrays, notes = files.read_arrays(folder / files.FIELDS)
        del notes["format_version"]
        return cls(arrays, **notes)

    @property
    def ticks(self) -> np.ndarray:
        return self.arrays["ticks"]

    def truth(self, unknown: int) -> np.ndarray | None:
        if "errors" not in self.arrays or np.isnan(self.arrays["errors"][..., unknown]).all():
            return None
        return self.arrays["values"][..., unknown] - self.arrays["errors"][..., unknown]

    def cuts(self, unknown: int) -> list[int]:
        """Where along the second axis to slice: at three times, or through the largest value."""
        count = self.ticks.shape[1]
        if self.axes[1] == self.time:
            return [0, count // 2, count - 1]
        truth = self.truth(unknown)
        field = self.arrays["values"][..., unknown] if truth is None else truth
        sizes = np.nan_to_num(np.abs(field)).max(0)
        # A slice along an edge would only show the boundary data.
        return [int(sizes.argmax()) if 0 < sizes.argmax() < count - 1 else count // 2]

    def label(self, axes: Axes, title: str) -> None:
        axes.set_title(plain(f"{title} at {self.section}" if self.section else title), fontsize=11)
        axes.set_xlabel(self.axes[0])
        axes.locator_params(axis="x", nbins=5)


def draw_field(
    axes: Axes, fields: Fields, field: np.ndarray, title: str, *, log: bool = False
) -> None:
    fields.label(axes, title)
    field = np.where(np.isfinite(field), np.abs(field) if log else field, np.nan)
    norm = log_norm(field) if log else None
    if field.ndim == 1:
        axes.plot(fields.ticks[0], field)
        if norm is not None:
            axes.set(yscale="log", ylim=(norm.vmin, 2 * (norm.vmax or 1)))
        return
    extent = tuple(fields.ticks[:, [0, -1]].ravel())
    colours = "magma" if log else "viridis"
    wide, high = np.ptp(fields.ticks, axis=1)
    aspect: Any = "equal" if fields.axes[1] != fields.time and 0.4 < wide / high < 2.5 else "auto"
    image = axes.imshow(field.T, colours, norm, origin="lower", extent=extent, aspect=aspect)
    axes.set_ylabel(fields.axes[1])
    axes.figure.colorbar(image, ax=axes)


def log_norm(sizes: np.ndarray) -> LogNorm:
    top = float(np.nan_to_num(sizes, posinf=0).max()) or 1e-16
    return LogNorm(top / 10**_DECADES, top, clip=True)


def draw_slice(
    axes: Axes, fields: Fields, field: np.ndarray, cut: int | None, **style: Any
) -> None:
    axes.plot(fields.ticks[0], field if cut is None else field[:, cut], **style)


def cut_name(fields: Fields, cut: int) -> str:
    return f"{fields.axes[1]} = {fields.ticks[1][cut]:.4g}"


def read_points(folder: Path, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The named coordinates of the training points, and the round that added each."""
    with (folder / files.POINTS).open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    columns = [*map(header.index, names), -1]
    table = np.array([[row[i] for i in columns] for row in rows], float)
    return table[:, :-1], table[:, -1].astype(int)


def draw_points(
    axes: Axes, fields: Fields, points: np.ndarray, rounds: np.ndarray, title: str
) -> None:
    """First points in grey, added ones coloured by round. A line is spread out by round."""
    x, y = points[:, 0], points[:, 1] if points.shape[1] > 1 else rounds
    first = rounds == 0
    axes.scatter(x[first], y[first], s=2, c="0.7", linewidths=0)
    if not first.all():
        edges = np.arange(rounds[~first].min(), rounds.max() + 2) - 0.5
        colours = matplotlib.colormaps["plasma"].resampled(len(edges) + 1)
        norm = BoundaryNorm(edges, len(edges))
        order = np.random.default_rng(0).permutation(np.flatnonzero(~first))
        dots = axes.scatter(
            x[order], y[order], s=4, c=rounds[order], cmap=colours, norm=norm, linewidths=0
        )
        if len(edges) > 2:
            axes.figure.colorbar(
                dots, ax=axes, label="added after round", ticks=MaxNLocator(integer=True)
            )
    axes.set(xlabel=fields.axes[0], ylabel=fields.axes[1] if points.shape[1] > 1 else "round")
    axes.locator_params(axis="x", nbins=5)
    axes.set_title(plain(title), fontsize=11)


def series(rounds: Sequence[Mapping[str, Any]], key: str) -> np.ndarray:
    """One figure of every round, with NaN where a logarithmic axis could not show it."""
    return np.array([entry.get(key) or np.nan for entry in rounds], float)


def by_round(axes: Axes, title: str) -> None:
    """Finish a plot of positive figures against the round."""
    if any(np.isfinite(np.asarray(line.get_ydata(), float)).any() for line in axes.lines):
        axes.set_yscale("log")
    axes.set_xlabel("round")
    axes.set_title(title, fontsize=11)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9)
