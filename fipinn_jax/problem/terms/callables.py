"""Residuals written in Python: pointwise JAX functions of the whole field."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fipinn_jax.compiling import by_columns
from fipinn_jax.errors import InputError
from fipinn_jax.problem.terms.field import Columns, Derivatives, DerivativeValues, Field, Row
from fipinn_jax.problem.terms.formulas import FormulaSlopes

Point = Float[Any, " d"]
Scalar = Float[Array, ""]


class PythonResidual:
    """Adapts a user's `function(u, x)`, which may also ask for `normal` and `parameters`."""

    is_local = False

    def __init__(
        self, key: str, function: Callable[..., Any], dimension: int, parameters: Sequence[str]
    ) -> None:
        self.key, self._function, self._parameters = key, function, parameters
        self._asked = inspect.signature(function).parameters
        order = 4 if dimension <= 2 else 2
        self.derivatives = Derivatives.of((axis,) * order for axis in range(dimension))
        self.values = by_columns(self._values, shared=1)
        self._slopes = by_columns(self._polynomial_slopes, shared=1)

    def all_derivatives(self) -> Iterator[Derivatives]:
        yield Derivatives()

    def refined(self, fineness: int) -> "PythonResidual":
        return self

    def on_function(
        self, point: Point, extra: Point, u: Callable[[Point], Array], parameters: Array
    ) -> Scalar:
        offered = {
            "normal": extra,
            "parameters": dict(zip(self._parameters, parameters, strict=True)),
        }
        given = {name: offered[name] for name in offered if name in self._asked}
        value = jnp.asarray(self._function(u, point, **given))
        if value.size != 1:
            raise InputError(
                f"{self.key}: the function returned shape {value.shape}. Return one number, "
                "and give each equation of a system its own function."
            )
        return value.reshape(()).astype(point.dtype)

    def try_out(self, point: Point, normal: Point, unknowns: int) -> None:
        """Raise `InputError` if the function cannot be traced."""

        def trial(point: Point, normal: Point) -> Scalar:
            parameters = jnp.zeros(len(self._parameters))
            return self.on_function(
                point, normal, lambda at: jnp.sum(at) * jnp.ones(unknowns), parameters
            )

        try:
            with jax.enable_x64(True):
                jax.eval_shape(trial, point, normal)
        except InputError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise InputError(
                f"{self.key}: the function failed ({cause}). Write it as residual(u, x), with "
                "jax.numpy."
            ) from error

    def at_point(self, field: Field, point: Point, extra: Point) -> Scalar:
        def u(at: Point) -> Array:
            column = jnp.asarray(at, point.dtype).reshape(-1, 1)
            return field.derivatives(column, Derivatives())[()][:, 0]

        return self.on_function(point, extra, u, field.parameters)

    def linearised(self, field: Field, points: Columns, extras: Columns) -> FormulaSlopes:
        """The slopes are those on the field's Taylor polynomial: good for finding scales only."""
        local = field.derivatives(points, self.derivatives)
        slopes, by_parameter = self._slopes(field.parameters, points, extras, local)
        values = self.values(field, points, extras)
        return FormulaSlopes(values, points, self.derivatives, local, slopes, by_parameter)

    def _values(self, field: Field, points: Columns, extras: Columns) -> Row:
        return jax.vmap(functools.partial(self.at_point, field), 1)(points, extras)

    def _polynomial_slopes(
        self, parameters: Array, points: Columns, extras: Columns, local: DerivativeValues
    ) -> Any:
        def on_polynomial(
            local: DerivativeValues, parameters: Array, point: Point, extra: Point
        ) -> Scalar:
            def taylor(at: Point) -> Array:
                step = at - point
                parts = [
                    local[p] * step[p[0]] ** len(p) / math.factorial(len(p)) for p in local if p
                ]
                return sum(parts, local[()])

            return self.on_function(point, extra, taylor, parameters)

        slopes = jax.vmap(jax.grad(on_polynomial, (0, 1)), (1, None, 1, 1), 1)
        return slopes(local, parameters, points, extras)
