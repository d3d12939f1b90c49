"""The losses along the way, as losses.csv and a callback get them."""

import csv
from pathlib import Path
from typing import Any

from fipinn_jax.problem.statement import Statement
from fipinn_jax.runs import folder as files
from fipinn_jax.runs.ownership import free_path
from fipinn_jax.runs.results import true_errors
from fipinn_jax.solver.seam import Progress, Reading

LossRow = dict[str, Any]
PREFIX = "loss/"


def row(
    problem: Statement, progress: Progress, reading: Reading, number: int, seconds: float
) -> LossRow:
    return {
        "step": progress.all_steps,
        "round": number,
        "seconds": seconds,
        "loss": sum(reading.losses.values()),
        **{PREFIX + name: loss for name, loss in reading.losses.items()},
        "relative_l2_error": max(true_errors(problem, reading.field).values(), default=None),
        **{f"weight/{name}": weight for name, weight in reading.weights.items()},
    }


def write(folder: Path, rows: list[LossRow]) -> None:
    if header := list(dict.fromkeys(key for row in rows for key in row)):
        cells = ([row.get(key) for key in header] for row in rows)
        files.write_csv(free_path(folder / files.LOSSES), header, cells)


def read(folder: Path) -> list[LossRow]:
    if not (path := free_path(folder / files.LOSSES)).exists():
        return []
    with files.reading(path), path.open(encoding="utf-8", newline="") as file:
        return [
            {
                key: (int if key in ("step", "round") else float)(cell) if cell else None
                for key, cell in row.items()
            }
            for row in csv.DictReader(file)
        ]
