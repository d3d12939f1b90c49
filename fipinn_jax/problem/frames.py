"""Which coordinate is time, and how the others span space."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from fipinn_jax.errors import InputError, check_choice
from fipinn_jax.problem.vectors import Space

_LIKE_TIME: tuple[str, ...] = ("t", "time", "tau", "\u03c4", "tt", "t0", "t1", "zeit", "temps")
_LIKE_TIME += ("seconds", "minutes", "hours", "days", "years", "day", "hour", "year", "age")
_ANGLES = ("theta", "phi", "\u03b8", "\u03c6", "\u03d5", "th", "angle", "varphi")
_RADII = ("r", "rho", "\u03c1", "radius")
_MOST_COORDINATES = {"polar": 2, "cylindrical": 3, "spherical": 3}
_ROUGHLY = 1e-4
"""A bound this close to a whole or half turn is meant as one."""


class Frame(NamedTuple):
    space: Space
    periodic: tuple[str, ...] = ()
    axes: tuple[tuple[str, int], ...] = ()
    """The bounds that are no boundary, as (coordinate, 0 for the lower or 1 for the upper)."""


def time_name(spec: Mapping[str, Any], names: Sequence[str]) -> str | None:
    if "time" not in spec:
        return next((name for name in ("t", "time") if name in names), None)
    if spec["time"] is False or (spec["time"] == "none" and "none" not in names):
        return None
    check_choice("time", spec["time"], names)
    return str(spec["time"])


def doubts(spec: Mapping[str, Any], names: Sequence[str], used: set[str]) -> Iterator[str]:
    """Names that suggest another meaning than the one that they get."""
    lower = [name.lower() for name in names]
    if "time" not in spec and time_name(spec, names) is None:
        for name in names:
            if name.lower() in _LIKE_TIME or name.lower().startswith(("time", "t_")):
                yield (
                    f"coordinates.{name}: is {name} time? It is read as space. If it is time, add "
                    f"'time: {name}'; if not, 'time: false'."
                )
    operators = sorted(used & {"laplacian", "grad", "div", "curl"})
    is_round = set(lower) & set(_RADII) and not set(lower) & {"x", "y"}
    if "geometry" not in spec and operators and (is_round or set(lower) & set(_ANGLES[:5])):
        yield (
            f"geometry: {operators[0]}() is taken as Cartesian in {', '.join(names)}. Add "
            "'geometry: polar', cylindrical or spherical; or 'geometry: cartesian' to keep that."
        )


def read_frame(spec: Mapping[str, Any], bounds: Mapping[str, np.ndarray]) -> Frame:
    """`bounds` are those of the space coordinates."""
    kind, names = spec.get("geometry", "cartesian"), list(bounds)
    check_choice("geometry", kind, ["cartesian", *_MOST_COORDINATES])
    if kind == "cartesian":
        return Frame(Space.cartesian([sp.Symbol(name) for name in names]))
    if not 1 <= len(names) <= _MOST_COORDINATES[kind]:
        raise InputError(
            f"geometry: {kind} takes the radius and up to {_MOST_COORDINATES[kind] - 1} more space "
            f"coordinates, and there are {len(names)}."
        )
    if bounds[names[0]][0] < 0 or names[0].lower() in (*_ANGLES, "z"):
        raise InputError(
            f"geometry: the first space coordinate, '{names[0]}', is the radius and cannot be "
            "negative. Put the radius first, with bounds from 0 or more."
        )

    def turns(name: str) -> float:
        return float(np.ptp(bounds[name])) / (2 * math.pi)

    radius, *rest = names
    around: str | None = rest[0] if rest else None
    other: str | None = rest[1] if len(rest) > 1 else None
    if kind == "spherical":
        around, other = other, around
        if around and other and turns(other) > 0.5 + _ROUGHLY:
            around, other = other, around
    elif (
        kind == "cylindrical"
        and around
        and around.lower() not in _ANGLES
        and (not other or other.lower() in _ANGLES)
    ):
        around, other = other, around
    for name, most in ((around, 1), (other if kind == "spherical" else None, 0.5)):
        if name and not turns(name) <= most + _ROUGHLY:
            raise InputError(
                f"coordinates.{name}: this angle spans over {2 * most:g}*pi. Give it in radians."
            )

    r, one = sp.Symbol(radius), sp.Integer(1)
    axes = [(radius, 0)] * bool(bounds[radius][0] == 0)
    lengths = {"radius": one, "around": r}
    left_out = 1.0 if around else 2 * math.pi
    if kind == "spherical":
        lengths |= {"around": r * sp.sin(sp.Symbol(other)) if other else r, "other": r}
        left_out *= 1 if other else 2
        axes += [
            (other, end) for end in (0, 1) if other and abs(math.sin(bounds[other][end])) < _ROUGHLY
        ]
    elif other:
        lengths["other"] = one
    roles = {"radius": radius, "around": around, "other": other}
    # The user's order, with an angle that is left out in its usual place.
    order = ["radius", "other", "around"] if kind == "spherical" else ["radius", "around", "other"]
    if around and other and names.index(roles[order[1]] or "") == 2:
        order[1:] = order[:0:-1]
    order = [role for role in order if role in lengths]
    directions = tuple(sp.Symbol(name) if (name := roles[role]) else None for role in order)
    periodic = (around,) if around and turns(around) > 1 - _ROUGHLY else ()
    return Frame(
        Space(directions, tuple(lengths[role] for role in order), left_out), periodic, tuple(axes)
    )
