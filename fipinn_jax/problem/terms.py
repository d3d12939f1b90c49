"""Terms: a pointwise residual, the derivatives it needs, and the set it lives on."""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jaxtyping import Array, Float

from fipinn_jax.errors import InputError
from fipinn_jax.geometry.sets import PointSet
from fipinn_jax.geometry.shapes import Point, Scalar
from fipinn_jax.problem.functions import Spike, evaluate

Partial = tuple[int, ...]
"""A derivative as its sorted axes: () is the value, (0, 0, 1) is u_xxy."""
LAPLACIAN: Partial = (-1,)

Local = Mapping[Partial, Float[Array, " unknowns"]]
Field = Callable[[Point], Float[Array, " unknowns"]]
LocalResidual = Callable[[Point, Point, Local, Float[Array, " parameters"]], Scalar]
"""Takes a point, its extra (the normal, or the observed value), derivatives and parameters."""
FieldResidual = Callable[[Point, Point, Field, Float[Array, " parameters"]], Scalar]


class Derivatives(NamedTuple):
    """What to push through the network; includes every lower derivative that this takes."""

    partials: tuple[Partial, ...] = ((),)
    laplacian: tuple[int, ...] = ()
    """Axes whose second derivatives are needed only as their sum."""

    @classmethod
    def of(cls, wanted: Iterable[Partial], laplacian: tuple[int, ...] = ()) -> "Derivatives":
        needed = {
            lower
            for partial in [(), *wanted, *((axis,) for axis in laplacian)]
            for order in range(len(partial) + 1)
            for lower in itertools.combinations(partial, order)
        }
        return cls(tuple(sorted(needed)), laplacian)

    @property
    def channels(self) -> tuple[Partial, ...]:
        return (*self.partials, LAPLACIAN) if self.laplacian else self.partials

    def from_field(self, field: Field, point: Point) -> Local:
        """These derivatives of any function, by plain nested forward-mode autodiff."""

        def partial(axes: Partial, at: Point) -> Array:
            if not axes:
                return field(at)
            tangent = jnp.zeros_like(at).at[axes[0]].set(1)
            return jax.jvp(lambda y: partial(axes[1:], y), (at,), (tangent,))[1]

        local = {axes: partial(axes, point) for axes in self.partials}
        if self.laplacian:
            local[LAPLACIAN] = jnp.stack([partial((i, i), point) for i in self.laplacian]).sum(0)
        return local


class Observed(NamedTuple):
    points: Float[np.ndarray, "n d"]
    values: Float[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    name: str
    kind: Literal["equation", "condition", "observation"]
    where: PointSet | Observed
    derivatives: Derivatives
    residual: LocalResidual
    function: FieldResidual | None = None
    """A residual written in Python. `residual` then only approximates it, to find its scale."""

    @property
    def key(self) -> str:
        """Where the problem file states this term."""
        return "observations" if self.kind == "observation" else f"{self.kind}s.{self.name}"

    @property
    def point_set(self) -> PointSet:
        assert isinstance(self.where, PointSet), "observations have no set to draw from"
        return self.where

    def on_field(self, point: Point, extra: Point, field: Field, parameters: Array) -> Scalar:
        """The residual of any function of the coordinates."""
        if self.function is not None:
            return self.function(point, extra, field, parameters)
        return self.residual(point, extra, self.derivatives.from_field(field, point), parameters)


class Symbols(NamedTuple):
    coordinates: Sequence[sp.Symbol]
    normals: Sequence[sp.Symbol]
    unknowns: Sequence[sp.Expr]
    parameters: Sequence[sp.Symbol]


def compile_expression(
    key: str, expression: sp.Expr, symbols: Symbols
) -> tuple[Derivatives, LocalResidual]:
    """Find the derivatives an expression uses, and turn it into a function of them."""
    slots: dict[tuple[int, Partial], sp.Symbol] = {}

    def slot(unknown: int, partial: Partial) -> sp.Symbol:
        # Named rather than Dummy: SymPy orders sums by name, which fixes the rounding.
        return slots.setdefault((unknown, partial), sp.Symbol(f"#{unknown}{partial}"))

    renaming = {u: slot(i, ()) for i, u in enumerate(symbols.unknowns)}
    for derivative in expression.atoms(sp.Derivative):
        axes = tuple(sorted(map(symbols.coordinates.index, derivative.variables)))
        renaming[derivative] = slot(symbols.unknowns.index(derivative.expr), axes)
    expression = expression.xreplace(renaming)
    if expression.has(Spike) and any(expression.diff(s).has(Spike) for s in slots.values()):
        raise InputError(
            f"{key}: this differentiates a jump, which points cannot see. Smooth the jump "
            "with tanh, or make the flux an unknown of its own."
        )
    laplacian = _summed_axes(expression, slots, len(symbols.unknowns))
    if laplacian:
        merged = {
            slot(i, (axis, axis)): slot(i, LAPLACIAN) if axis == laplacian[0] else sp.Integer(0)
            for i in range(len(symbols.unknowns))
            for axis in laplacian
        }
        expression = expression.xreplace(merged)
    free = expression.free_symbols
    used = {place: symbol for place, symbol in slots.items() if symbol in free}
    if not used:
        raise InputError(f"{key}: no unknown appears in it. Use one, or remove the entry.")

    def residual(point: Point, extra: Point, local: Local, parameters: Array) -> Scalar:
        values = {symbol: local[partial][i] for (i, partial), symbol in used.items()}
        given: list[Any] = [point, extra, (), parameters]
        groups = zip(symbols, given, strict=True)
        values |= {s: at[i] for names, at in groups for i, s in enumerate(names) if s in free}
        return jnp.asarray(evaluate(expression, values), point.dtype)

    return Derivatives.of({p for _, p in used if p != LAPLACIAN}, laplacian), residual


def _summed_axes(
    expression: sp.Expr, slots: Mapping[tuple[int, Partial], sp.Symbol], unknowns: int
) -> tuple[int, ...]:
    """The largest group of axes whose pure second derivatives enter only through their sum."""
    present = {partial for (_, partial), symbol in slots.items() if expression.has(symbol)}
    under_higher = {axis for p in present if len(p) > 2 for axis in p if p.count(axis) > 1}
    groups: dict[tuple[sp.Expr, ...], list[int]] = {}
    for axis in sorted({p[0] for p in present if len(p) == 2 and p[0] == p[1]} - under_higher):
        seconds = [slots.get((i, (axis, axis))) for i in range(unknowns)]
        factors = tuple(0 if s is None else expression.diff(s) for s in seconds)
        groups.setdefault(factors, []).append(axis)
    largest = max(groups.values(), key=len, default=[])
    return tuple(largest) if len(largest) > 1 else ()


def wrap_function(
    key: str, function: Callable[..., Any], dimension: int, parameter_names: Sequence[str]
) -> tuple[Derivatives, LocalResidual, FieldResidual]:
    """Adapt a user's `function(u, x)`, which may also ask for `normal` and `parameters`."""
    asked = inspect.signature(function).parameters

    def on_field(point: Point, extra: Point, field: Field, parameters: Array) -> Scalar:
        offered = {
            "normal": extra,
            "parameters": dict(zip(parameter_names, parameters, strict=True)),
        }
        value = jnp.asarray(
            function(field, point, **{k: offered[k] for k in offered if k in asked})
        )
        if value.size != 1:
            raise InputError(
                f"{key}: the function returned shape {value.shape}. Return one number, "
                "and give each equation of a system its own function."
            )
        return value.reshape(()).astype(point.dtype)

    def on_polynomial(point: Point, extra: Point, local: Local, parameters: Array) -> Scalar:
        def taylor(at: Point) -> Array:
            terms = [
                local[p] * (at - point)[p[0]] ** len(p) / math.factorial(len(p)) for p in local if p
            ]
            return sum(terms, local[()])

        return on_field(point, extra, taylor, parameters)

    order = 4 if dimension <= 2 else 2
    return Derivatives.of((axis,) * order for axis in range(dimension)), on_polynomial, on_field


def observation_term(name: str, unknown: int, observed: Observed) -> Term:
    def misfit(point: Point, extra: Point, local: Local, parameters: Array) -> Scalar:
        return local[()][unknown] - extra[0]

    return Term(f"observed {name}", "observation", observed, Derivatives(), misfit)
