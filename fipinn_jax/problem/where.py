"""The `where` of a condition: text to a point set."""

import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from fipinn_jax.errors import InputError, suggest
from fipinn_jax.geometry.domain import Domain
from fipinn_jax.geometry.sets import Piece, Place, PointSet, narrowed, outline_piece, slice_piece
from fipinn_jax.problem.expressions import (
    MAX_LENGTH,
    Scope,
    clean,
    parse,
    parse_number,
    split_equation,
)
from fipinn_jax.problem.functions import evaluate

_MAX_ALTERNATIVES = 32


def read_where(key: str, text: Any, domain: Domain, scope: Scope) -> PointSet:
    """Parse alternatives joined by `or`, each made of parts joined by `and`."""
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise InputError(f"{key}: expected short text such as 'boundary' or 'x = 0'.")
    alternatives = re.split(r"\bor\b", clean(text))
    if len(alternatives) > _MAX_ALTERNATIVES:
        raise InputError(f"{key}: over {_MAX_ALTERNATIVES} alternatives. Split the condition.")
    sets = [_read_alternative(key, alternative, domain, scope) for alternative in alternatives]
    if len(sets) == 1:
        return sets[0]
    pieces = [piece for one in sets for piece in one.pieces]
    dimension = max(one.dimension or 0 for one in sets)
    return PointSet(domain, pieces, dimension, all(one.is_whole for one in sets), tuple(one.places[0] for one in sets))


def _read_alternative(key: str, text: str, domain: Domain, scope: Scope) -> PointSet:
    outlines: list[str] = []
    pins: dict[int, float] = {}
    tests: list[sp.Expr] = []
    for part in map(str.strip, re.split(r"\band\b", text)):
        if "<" in part or ">" in part:
            tests.append(parse(key, part, scope))
        elif "=" in part:
            axis, value = _read_pin(key, part, domain, scope)
            if pins.setdefault(axis, value) != value:
                raise InputError(f"{key}: selects no points. Join alternatives with 'or'.")
        elif part == "boundary" or part in domain.holes:
            outlines.append(part)
        else:
            hint = suggest(part, ["boundary", *domain.holes, f"{domain.names[0]} = 0"])
            raise InputError(f"{key}: '{part[:40]}' is not a place. {hint}")
    if len(outlines) > 1 or (outlines and pins):
        raise InputError(
            f"{key}: 'and' narrows a boundary or a hole by inequalities only. "
            "Name a face on its own (x = 0), and join places with 'or'."
        )
    if outlines:
        pieces = _outline_pieces(outlines[0], domain)
        if not pieces:
            raise InputError(
                f"{key}: selects no points, as the domain has no spatial boundary. "
                "Name a face such as 't = 0', or remove the condition."
            )
    else:
        pieces = [_slice(domain, pins)]
    if tests:
        test = sp.Mul(*tests)
        coordinates = list(scope.coordinates.values())
        if not test.free_symbols <= set(coordinates) or test.atoms(sp.core.function.AppliedUndef):
            raise InputError(f"{key}: an inequality may use only coordinates and constants.")

        def keep(point: jax.Array) -> jax.Array:
            return jnp.asarray(evaluate(test, dict(zip(coordinates, point, strict=True))) > 0)

        pieces = [narrowed(piece, keep) for piece in pieces]
    dimension = domain.dimension - len(outlines) - len(pins)
    return PointSet(domain, pieces, dimension, domain.is_box and not tests, (Place(pins, next(iter(outlines), None), tuple(tests)),))


def _read_pin(key: str, text: str, domain: Domain, scope: Scope) -> tuple[int, float]:
    name, value_text = split_equation(key, text)
    if name not in domain.names:
        raise InputError(
            f"{key}: '{name[:40]}' is not a coordinate. {suggest(name, domain.names)} "
            "For a curved boundary, declare a region or a hole."
        )
    axis = domain.names.index(name)
    value = parse_number(key, value_text, scope, allow_infinite=True)
    lower, upper = domain.base.lower[axis], domain.base.upper[axis]
    if not np.isfinite(value):
        raise InputError(f"{key}: no points lie at infinity. Name a finite place far out.")
    for bound in (lower, upper):
        if abs(value - bound) <= 1e-9 * domain.half_width[axis]:
            return axis, bound
    if not lower <= value <= upper:
        raise InputError(
            f"{key}: selects no points, as {name} = {value:.12g} lies outside "
            f"[{lower:.12g}, {upper:.12g}]. Correct the value or the bounds."
        )
    return axis, value


def _outline_pieces(name: str, domain: Domain) -> list[Piece]:
    if name != "boundary":
        return [outline_piece(domain, domain.holes[name], is_hole=True)]
    outer = [shape for shape in (domain.walls, domain.region) if shape is not None and shape.sides]
    pieces = [outline_piece(domain, shape, is_hole=False) for shape in outer]
    if domain.region is not None and domain.walls.sides:
        pieces[-1] = narrowed(pieces[-1], lambda point: _off_walls(domain, point))
    return pieces + [outline_piece(domain, hole, is_hole=True) for hole in domain.holes.values()]


def _off_walls(domain: Domain, point: jax.Array) -> jax.Array:
    """Where a region's outline runs along the box, the box speaks for it: it may be periodic."""
    ends = np.array([domain.base.lower, domain.base.upper])
    return (jnp.abs(point[None] - ends) > 1e-9 * domain.half_width[None]).all()


def _slice(domain: Domain, pins: Mapping[int, float]) -> Piece:
    """A face where the plane holds part of the boundary; otherwise a cut through the domain."""
    whole = slice_piece(domain, pins, boundary_only=False)
    if domain.is_box or len(set(pins) - {domain.time_axis}) != 1:
        return whole
    face = slice_piece(domain, pins, boundary_only=True)
    probes = np.random.default_rng(0).uniform(*domain.window, (4096, domain.dimension))
    on_boundary = jax.jit(jax.vmap(lambda at: face.locate(at, at, at[0]).valid))(probes)
    return face if on_boundary.any() else whole
