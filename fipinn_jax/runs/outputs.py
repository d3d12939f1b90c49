"""What the user is after besides the unknowns, and whether measured curves were left."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from fipinn_jax.analysis.checks import describe_point
from fipinn_jax.problem.statement import Statement
from fipinn_jax.runs.checkpoint import Answer
from fipinn_jax.runs.extremes import extreme, resolved
from fipinn_jax.symbolic.elsewhere import Extreme, varies_with
from fipinn_jax.symbolic.nodes import Table
from fipinn_jax.terms.field import Field
from fipinn_jax.terms.tails import left_out
from fipinn_jax.terms.term import Observed

FINENESS = 3
"""Of the integrals in outputs and in formulas that a solution is asked for."""
_SLACK = 1e-4
_PROBES = 4096


def varying_outputs(problem: Statement) -> dict[str, sp.Expr]:
    coordinates = problem.symbols.coordinates
    return {
        n: f for n, f in problem.outputs.items() if varies_with(f, coordinates) & set(coordinates)
    }


def evaluated(
    problem: Statement,
    field: Field,
    expression: sp.Expr,
    points: np.ndarray,
    fineness: int = FINENESS,
) -> np.ndarray:
    formula = problem.formula("formula", resolved(problem, field, expression), fineness)
    # In pieces, so that memory does not grow with the number of points.
    pieces = np.array_split(points, len(points) // (2**13 if formula.is_local else 2**8) + 1)
    return np.concatenate([formula.values(field, part.T, 0 * part.T) for part in pieces])


def numbers(problem: Statement, answer: Answer) -> dict[str, dict[str, Any]]:
    """Each output that is one number, and the eigenvalue, with its estimated error.

    The better field is integrated by a finer rule, so the error holds the quadrature's too.
    """
    point, varying = problem.domain.center[None], varying_outputs(problem)
    wanted = {name: f for name, f in problem.outputs.items() if name not in varying}
    wanted |= {symbol.name: symbol for symbol in problem.symbols.parameters if problem.mode}
    found: dict[str, dict[str, Any]] = {}
    for name, expression in wanted.items():
        (value,) = evaluated(problem, answer.field, expression, point)
        better = (
            answer.better and evaluated(problem, answer.better, expression, point, FINENESS + 1)[0]
        )
        formula = problem.formula(name, resolved(problem, answer.field, expression), FINENESS)
        (beyond,) = left_out(problem.domain, formula, answer.field, point.T, 0 * point.T)
        error = None if better is None else abs(value - better) + beyond
        found[name] = {"value": value, "error": error}
        if len(nodes := expression.atoms(Extreme)) == 1:
            place = extreme(problem, answer.field, *nodes)[1]
            found[name] |= {"point": place, "place": describe_point(problem, place)}
    return found


def table_warnings(problem: Statement, field: Field) -> Iterator[str]:
    reached, rng = dict[Any, Any](), np.random.default_rng(0)
    known = {*problem.symbols.coordinates, *problem.symbols.parameters}
    for entry, term in zip(
        problem.typed if problem.scope.tables else (), problem.terms, strict=False
    ):
        where = term.where
        points = (where if isinstance(where, Observed) else where.draw(rng, _PROBES)).points
        for node in entry.residual.atoms(Table) if entry.is_text else ():
            if node.args[0].free_symbols <= known:
                reached.setdefault(node.func, []).append(
                    evaluated(problem, field, node.args[0], points)
                )
    for name, table in problem.scope.tables.items():
        values, (first, last) = (
            np.concatenate([table.rows[0], *reached.get(table, [])]),
            table.rows[0, [0, -1]],
        )
        low, high = np.nanmin(values), np.nanmax(values)
        if max(first - low, high - last) > _SLACK * (last - first):
            yield (
                f"tables.{name}: it covers {first:.6g} to {last:.6g}, but is needed from {low:.6g} "
                f"to {high:.6g}. Beyond its rows it was held level; add rows to change that."
            )
