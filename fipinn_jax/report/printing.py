"""Figures that can go into a paper as they are: a column or a page wide, and kept as PDF."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from fipinn_jax.files import replace_atomically
from fipinn_jax.report import page
from fipinn_jax.runs.ownership import free_path, signature

COLUMN, PAGE = 3.4, 7.0
"""Inches."""
SYMBOLS = {
    "error": r"relative $L^2$ error",
    "epsilon_r": r"$\varepsilon_r$",
    "epsilon_p": r"$\varepsilon_p$",
    "failure_probability": r"$P_\mathcal{F}$",
    "residual_rms": "RMS residual",
    "seconds": "seconds, without compiling",
}
MARKERS = "osD^vP*X"
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
"""After Okabe and Ito, for readers who are colour-blind."""
_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlepad": 4,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "axes.linewidth": 0.6,
    "axes.formatter.use_mathtext": True,
    "axes.prop_cycle": cycler(color=_COLOURS),
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
SCREEN_DPI, _PRINT_DPI = 150, 300


@contextlib.contextmanager
def style() -> Iterator[None]:
    """Must surround both the drawing and the saving."""
    with mpl.rc_context(_STYLE):
        yield


def panels(rows: int, columns: int, height: float = 2.3) -> tuple[Figure, list[list[Axes]]]:
    """One panel across fills a column, and more fill the page. `height` is that of each row."""
    figure = Figure((COLUMN if columns == 1 else PAGE, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).tolist()


def legend_below(figure: Figure, entries: Sequence[tuple[Any, str]]) -> None:
    """Where it hides no data. The figure grows by its height."""
    width, height = figure.get_size_inches()
    longest = max(len(label) for _, label in entries)
    columns = int(np.clip(width / (0.55 + 0.055 * longest), 1, len(entries)))
    figure.set_size_inches(width, height + 0.17 * -(-len(entries) // columns))
    figure.legend(*zip(*entries, strict=True), loc="outside lower center", ncols=columns)


def fit_log_axis(axes: Axes, name: str, values: Any) -> None:
    """Make the x or y axis logarithmic and just wide enough. It always has two labels or more."""
    values = np.asarray(values, float)
    if not (values := values[np.isfinite(values) & (values > 0)]).size:
        return
    margin = max((values.max() / values.min()) ** 0.06, 1.1)
    low, high = values.min() / margin, values.max() * margin
    margin = max(2.6 * low / high, 1) ** 0.5
    axes.set(**{f"{name}scale": "log", f"{name}lim": (low / margin, high * margin)})
    axis = axes.xaxis if name == "x" else axes.yaxis
    if high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 5 * low else (1, 2, 3, 5, 7)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"${typeset(value)}$"))
    axis.set_minor_formatter(NullFormatter())


def typeset(value: float) -> str:
    """A short number, for use within mathematics."""
    if 0.01 <= abs(value) < 1e4 or not value:
        return f"{value:.4g}"
    digits, power = f"{value:.2e}".split("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}" + r"{\times}"
    return f"{factor}10^{{{int(power)}}}"


def write_pdf(path: Path, figures: Sequence[Figure]) -> Path:
    """A page for each, beside whatever else the folder holds."""
    path = free_path(path)
    with (
        replace_atomically(path) as file,
        PdfPages(file, metadata={"Subject": signature(path)}) as pdf,
    ):
        for figure in figures:
            pdf.savefig(figure, dpi=_PRINT_DPI)
    return path


def keep(figure: Figure, folder: Path, name: str) -> Path:
    """Save it as PDF and as PNG. Returns the path of the second."""
    write_pdf(folder / f"{name}.pdf", [figure])
    return page.save(figure, free_path(folder / f"{name}.png"), SCREEN_DPI)
