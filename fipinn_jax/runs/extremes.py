"""The largest or smallest value of a formula, and where it is."""

import itertools

import numpy as np
import sympy as sp

from fipinn_jax.geometry.sets import PointSet
from fipinn_jax.problem.statement import Statement
from fipinn_jax.problem.where import read_where
from fipinn_jax.symbolic.elsewhere import Extreme
from fipinn_jax.terms.field import Field
from fipinn_jax.terms.formulas import Formula

_DRAWS, _STARTS, _STEPS = 8192, 6, 90


def extreme(problem: Statement, field: Field, node: Extreme) -> tuple[float, np.ndarray]:
    """By a pattern search from the best of many draws. An inner place is searched to its rim."""
    inner, sign, number = node.args
    _, where, test, _ = problem.scope.searched[int(number)]
    formula, gate = (problem.formula("outputs", own, 3) for own in (sign * inner, test))
    sets = [where]
    if not where.pieces and not problem.domain.is_box:
        sets.append(read_where("outputs", "boundary", problem.domain, problem.scope))
    value, point = max(
        (_searched(own, formula, gate, field) for own in sets), key=lambda own: own[0]
    )
    return float(sign) * value, point


def resolved(problem: Statement, field: Field, expression: sp.Expr) -> sp.Expr:
    """With a number for each of its extremes."""
    return expression.replace(
        lambda node: isinstance(node, Extreme),
        lambda node: sp.Float(extreme(problem, field, node)[0]),
    )


@np.errstate(all="ignore")
def _searched(
    where: PointSet, formula: Formula, gate: Formula, field: Field
) -> tuple[float, np.ndarray]:
    prior, size, rng = where.prior, where.domain.dimension, np.random.default_rng(0)
    lower, upper = np.array([prior.lower, prior.upper])
    lower[:size], upper[:size] = where.domain.window

    def heights(chart: np.ndarray) -> np.ndarray:
        points, normals, valid = where.locate(chart)
        values = formula.values(field, points.T, normals.T)
        valid = valid & (gate.values(field, points.T, normals.T) > 0) & ~np.isnan(values)
        return np.where(valid, values, -np.inf)

    chart = rng.uniform(lower, upper, (_DRAWS, len(lower)))
    if not where.pieces and hasattr(field, "boxes"):  # which know of peaks that draws miss
        chart = np.vstack([chart, field.boxes.mean(1)])
    chart = chart[np.argsort(-heights(chart))[:_STARTS]]
    ways = np.array(list(itertools.product((0, -1, 1), repeat=min(len(lower), 4))))
    ways = (
        np.vstack([0 * lower, np.eye(len(lower)), -np.eye(len(lower))]) if len(lower) > 4 else ways
    )
    steps, rows = np.full(len(chart), 0.02), np.arange(len(chart))
    for _ in range(_STEPS):
        tries = np.clip(
            chart[:, None] + steps[:, None, None] * ways * (upper - lower), lower, upper
        )
        best = heights(tries.reshape(-1, len(lower))).reshape(len(chart), -1).argmax(1)
        chart, steps = tries[rows, best], np.where(best == 0, steps / 3, steps)
        if steps.max() < 1e-11:
            break
    found = heights(chart)
    value = found.max() if found.max() > -np.inf else np.nan
    return float(value), where.locate(chart).points[found.argmax()]
