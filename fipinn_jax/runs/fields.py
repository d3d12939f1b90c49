"""The solution on a line or a plane, stored so that figures need nothing but the folder."""

from pathlib import Path

import numpy as np

from fipinn_jax.networks.ansatz import Weights
from fipinn_jax.runs import folder as files
from fipinn_jax.runs.solution import Evaluator

_LINE, _PLANE = 1001, 161
_MOST_SCATTERED = 20_000


def write_fields(folder: Path, evaluator: Evaluator, weights: Weights) -> None:
    problem = evaluator.ansatz.problem
    domain, reference = problem.domain, problem.reference
    lower, upper = reference.window
    time = domain.time_axis
    space = [axis for axis in range(domain.dimension) if axis != time]
    axes = space[:2] if len(space) > 1 or time is None else [*space, time]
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
    values = evaluator.values(weights, points)
    residuals = np.column_stack([evaluator.residuals(t, weights, points) for t in equations])
    arrays = {"values": shaped(values), "residuals": shaped(residuals), "ticks": np.array(ticks)}
    if reference.truth is not None:
        arrays["errors"] = shaped(values - reference.truth(points))
    elif reference.table is not None:
        at, true = (part[:: -(-len(part) // _MOST_SCATTERED)] for part in reference.table)
        arrays |= {
            "error_points": at[:, axes],
            "point_errors": evaluator.values(weights, at) - true,
        }
    fixed = [f"{name} = {through[a]:.4g}" for a, name in enumerate(domain.names) if a not in axes]
    notes = {
        "axes": [domain.names[axis] for axis in axes],
        "unknowns": problem.unknowns,
        "equations": [term.name for term in equations],
        "section": ", ".join(fixed if len(fixed) <= 3 else [fixed[0], "...", fixed[-1]]),
    }
    files.write_arrays(folder / files.FIELDS, arrays, notes)
