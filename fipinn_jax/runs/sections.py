"""The solution on a line or a plane, stored so that figures need nothing but the folder."""

from pathlib import Path
from typing import Any

import numpy as np

from fipinn_jax.problem.model import Statement
from fipinn_jax.runs import folder as files
from fipinn_jax.runs.checkpoint import Answer
from fipinn_jax.runs.outputs import evaluated, varying_outputs

_LINE, _PLANE = 2001, 161
_MOST_SCATTERED = 20_000


def write_sections(folder: Path, problem: Statement, answer: Answer) -> None:
    files.write_arrays(folder / files.FIELDS, *sections(problem, answer))


@np.errstate(all="ignore")
def sections(problem: Statement, answer: Answer) -> tuple[dict[str, Any], dict[str, Any]]:
    field, better = answer
    domain, reference = problem.domain, problem.reference
    lower, upper = reference.window
    time = domain.time_axis
    axes = [*domain.space_axes, *([] if time is None else [time]), *domain.ranges][:2]
    through = (lower + upper) / 2 if reference.focus is None else reference.focus.mean.copy()
    if time is not None:
        through[time] = upper[time]
    ticks = [np.linspace(lower[a], upper[a], _LINE if len(axes) == 1 else _PLANE) for a in axes]
    grid = np.tile(through, (*map(len, ticks), 1))
    grid[..., axes] = np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
    points = grid.reshape(-1, domain.dimension)
    covered = reference.covers(points)

    def shaped(columns: np.ndarray) -> np.ndarray:
        return np.where(covered[:, None], columns, np.nan).reshape(*grid.shape[:-1], -1)

    equations = [term for term in problem.terms if term.kind == "equation"]
    values = problem.values_of(field, points)
    residuals = np.column_stack([t.residuals(field, points, 0 * points) for t in equations])
    arrays = {"values": shaped(values), "residuals": shaped(residuals), "ticks": np.array(ticks)}
    if outputs := varying_outputs(problem):
        arrays["outputs"] = shaped(
            np.column_stack([evaluated(problem, field, f, points) for f in outputs.values()])
        )
    if better is not None:
        arrays["estimated_errors"] = shaped(values - problem.values_of(better, points))
    if reference.truth is not None:
        arrays["errors"] = shaped(values - reference.truth(points))
    elif reference.table is not None:
        at, true = (part[:: -(-len(part) // _MOST_SCATTERED)] for part in reference.table)
        arrays |= {
            "error_points": at[:, axes],
            "point_errors": problem.values_of(field, at) - true,
        }
    fixed = [f"{name} = {through[a]:.4g}" for a, name in enumerate(domain.names) if a not in axes]
    notes = {
        "axes": [domain.names[axis] for axis in axes],
        "time": None if time is None else domain.names[time],
        "unknowns": problem.unknowns,
        "outputs": list(outputs),
        "equations": [term.name for term in equations],
        "section": ", ".join(fixed if len(fixed) <= 3 else [fixed[0], "...", fixed[-1]]),
    }
    return arrays, notes
