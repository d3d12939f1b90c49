"""How a term's residuals respond to steps in tangent spaces, and to the fitted parameters."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from fipinn_jax.arrays import namespace
from fipinn_jax.compiling import by_columns
from fipinn_jax.networks.fields import Corrected, NetworkField
from fipinn_jax.problem.terms.callables import PythonResidual
from fipinn_jax.problem.terms.field import Columns, Field, Row
from fipinn_jax.problem.terms.formulas import Formula, FormulaSlopes

Transposed = Float[Any, "weights points"]


def jacobian(
    formula: Formula | PythonResidual,
    field: Field,
    spaces: Sequence[NetworkField],
    points: Columns,
    extras: Columns,
    factors: Row,
) -> tuple[Row, list[Transposed]]:
    """`factors * residuals` of a field, and their transposed Jacobian in parts.

    There is one part for each space, and a last one for the relative changes of the parameters.
    """
    if isinstance(formula, PythonResidual):
        values, *parts = _by_autodiff(formula)(field, tuple(spaces), points, extras, factors)
    else:
        linear = formula.linearised(field, points, extras)
        values, parts = factors * linear.values, _parts(linear, spaces, factors)
    parts[-1] = parts[-1] * spaces[0].ansatz.parameter_units[:, None].astype(values.dtype)
    return values, parts


def _parts(linear: FormulaSlopes, spaces: Sequence[NetworkField], factors: Row) -> list[Transposed]:
    slopes = {p: slope * factors[None] for p, slope in linear.slopes.items()}
    xp = namespace(factors)
    parts = [
        space.ansatz.rows(space, linear.points, linear.wanted, slopes)
        if slopes
        else xp.zeros((len(space.vector), len(factors)), factors.dtype)
        for space in spaces
    ]
    parts.append(linear.by_parameter * factors[None])
    for slope, weights, inner in linear.elsewhere:
        sums = (
            part.reshape(len(part), *weights.shape).sum(2)
            for part in _parts(inner, spaces, weights.reshape(-1))
        )
        parts = [
            part + more * (slope * factors)[None] for part, more in zip(parts, sums, strict=True)
        ]
    return parts


@functools.lru_cache(64)
def _by_autodiff(formula: PythonResidual) -> Callable[..., Any]:
    def rows(field: Field, spaces: Any, points: Columns, extras: Columns, factors: Row) -> Any:
        def residual(steps: Any, change: Any, point: Any, extra: Any, factor: Any) -> Any:
            return factor * formula.at_point(Corrected(field, spaces, steps, change), point, extra)

        zero = jnp.zeros((len(spaces), len(spaces[0].vector)), points.dtype)
        gradients = jax.vmap(jax.value_and_grad(residual, (0, 1)), (None, None, 1, 1, 0), -1)
        values, (by_step, by_parameter) = gradients(
            zero, jnp.zeros_like(field.parameters), points, extras, factors
        )
        return values, *by_step, by_parameter

    return by_columns(rows, shared=2)
