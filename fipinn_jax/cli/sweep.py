"""How a sweep ends: with a table of its runs, and the command that comes next."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fipinn_jax.cli.shell import print_table
from fipinn_jax.runs.rows import results
from fipinn_jax.runs.verdict import number

_FIGURES = {
    "failure_probability": "P_F",
    "estimated_l2_error": "estimate",
    "relative_l2_error": "error",
}
_TOLERANCES = ("epsilon_r", "epsilon_p")


def conclude(folder: Path, swept: Sequence[str]) -> None:
    """`swept` are the keys that were given several values."""
    if not folder.is_dir() or not (rows := results(folder)):
        return
    names = [Path(row["folder"]).relative_to(folder).as_posix() for row in rows]
    table = [["run", *swept, "status", "rounds", *_FIGURES.values(), "seconds"]]
    for name, row in sorted(
        zip(names, rows, strict=True), key=lambda pair: (len(pair[0]), pair[0])
    ):
        table.append(
            [
                name,
                *(_shown(row.get("problem" if key == "problem_file" else key)) for key in swept),
                row["status"],
                _shown(row.get("rounds")),
                *(number(row.get(key)) for key in _FIGURES),
                _shown(row.get("seconds") and round(row["seconds"])),
            ]
        )
    print()
    print_table(table)
    if set(swept) & set(_TOLERANCES):
        print(f"Next, for the convergence plot: {shlex.join(['fipinn-convergence', str(folder)])}")
    else:
        print(f"Next, for every figure of every run: fipinn_jax.results({str(folder)!r}) in Python")


def _shown(value: Any) -> str:
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
