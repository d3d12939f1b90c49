"""Which coordinate is time, and how the others span space."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from fipinn_jax.errors import InputError, check_choice
from fipinn_jax.language.symbolic.vectors import Space

_LIKE_TIME: tuple[str, ...] = ("t", "time", "tau", "\u03c4", "tt", "t0", "t1", "zeit", "temps")
_LIKE_TIME += ("seconds", "minutes", "hours", "days", "years", "day", "hour", "year", "age")
_ANGLES = ("theta", "phi", "\u03b8", "\u03c6", "\u03d5", "th", "angle", "varphi")
_RADII = ("r", "rho", "\u03c1", "radius")
_LENGTHS = ("x", "y", "z", "h", "height", "depth")
_LONGITUDES = ("lon", "long", "longitude", "azimuth")
_LATITUDES = ("lat", "latitude", "elevation")
_MOST_COORDINATES = {"polar": 2, "cylindrical": 3, "spherical": 3}
_ROUGHLY = 1e-4
"""A bound this close to a whole or half turn is meant as one."""


class Frame(NamedTuple):
    space: Space
    periodic: tuple[str, ...] = ()
    axes: tuple[tuple[str, int], ...] = ()
    """The bounds that are no boundary, as (coordinate, 0 for the lower or 1 for the upper)."""
    faults: tuple[InputError, ...] = ()
    """Coordinates whose names or bounds deny the part that they were given."""


class _Roles(NamedTuple):
    radius: str
    around: str | None
    other: str | None
    """The axis of a cylinder, or the polar angle of a sphere."""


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


def read_frame(spec: Mapping[str, Any], bounds: Mapping[str, np.ndarray], by_name: bool) -> Frame:
    """`bounds` are those of the space coordinates.

    Runs of release 0.2.0 were solved with roles that went by position, and are opened that way.
    """
    kind, names = spec.get("geometry", "cartesian"), list(bounds)
    check_choice("geometry", kind, ["cartesian", *_MOST_COORDINATES])
    if kind == "cartesian":
        return Frame(Space.cartesian([sp.Symbol(name) for name in names]))
    if not 1 <= len(names) <= _MOST_COORDINATES[kind]:
        raise InputError(
            f"geometry: {kind} takes the radius and up to {_MOST_COORDINATES[kind] - 1} more space "
            f"coordinates, and there are {len(names)}."
        )
    turns = {name: float(np.ptp(ends)) / (2 * math.pi) for name, ends in bounds.items()}
    radius, around, other = roles = _roles(kind, turns, by_name)
    if bounds[radius][0] < 0 or radius.lower() in (*_ANGLES, "z"):
        raise InputError(
            f"geometry: '{radius}' is read as the radius, which cannot be negative. Name the "
            "radius r or put it first, with bounds from 0 or more."
        )
    for name, most in ((around, 1), (other if kind == "spherical" else None, 0.5)):
        if name and not turns[name] <= most + _ROUGHLY:
            raise InputError(
                f"coordinates.{name}: this angle spans over {2 * most:g}*pi. Give it in radians."
            )
    axes = [(radius, 0)] if bounds[radius][0] == 0 else []
    if kind == "spherical" and other:
        axes += [(other, end) for end in (0, 1) if abs(math.sin(bounds[other][end])) < _ROUGHLY]
    periodic = (around,) if around and turns[around] > 1 - _ROUGHLY else ()
    faults = [*_faults(kind, roles, bounds)]
    if roles != _roles(kind, turns, by_name=True):
        faults.append(
            "geometry: this run took another coordinate for the radius or the angle than their "
            "names say. Start a new run."
        )
    return Frame(_space(kind, roles, names), periodic, tuple(axes), tuple(map(InputError, faults)))


def _roles(kind: str, turns: Mapping[str, float], by_name: bool) -> _Roles:
    """Names decide where they can, and otherwise the order: radius, polar angle, azimuth, axis."""

    def is_named(name: str | None, choices: Sequence[str]) -> bool:
        return by_name and name is not None and name.lower() in choices

    radius = next((name for name in turns if is_named(name, _RADII)), next(iter(turns)))
    first, second = [*(name for name in turns if name != radius), None, None][:2]
    if kind == "spherical":
        is_wide = bool(first and second and turns[first] > 0.5 + _ROUGHLY)
        is_azimuth = is_wide or bool(second and is_named(first, _LONGITUDES))
    elif kind == "cylindrical" and first and first.lower() not in _ANGLES:
        is_azimuth = bool(
            second and second.lower() not in _ANGLES and not is_named(first, _LENGTHS)
        )
    else:
        is_azimuth = True
    return _Roles(radius, first, second) if is_azimuth else _Roles(radius, second, first)


def _faults(kind: str, roles: _Roles, bounds: Mapping[str, np.ndarray]) -> Iterator[str]:
    polar_angle = roles.other if kind == "spherical" else None
    for name in filter(None, (roles.around, polar_angle)):
        if name.lower() in _LENGTHS:
            yield (
                f"geometry: {kind} makes '{name}' an angle. If it is one, name it theta or phi; "
                "for a radius and an axis, write 'geometry: cylindrical'."
            )
    if polar_angle:
        lower, upper = bounds[polar_angle]
        is_misnamed = polar_angle.lower() in (*_LATITUDES, *_LONGITUDES)
        if is_misnamed or lower < -_ROUGHLY or upper > math.pi + _ROUGHLY:
            yield (
                f"geometry: '{polar_angle}' is read as the polar angle, from 0 at one pole to pi "
                "at the other. For a latitude, use theta = pi/2 - latitude as the coordinate."
            )


def _space(kind: str, roles: _Roles, names: Sequence[str]) -> Space:
    """Directions come in the user's order. An angle left out keeps the frame right-handed."""
    radius, around, other = (None if name is None else sp.Symbol(name) for name in roles)
    one, left_out = sp.Integer(1), 1.0 if around else 2 * math.pi
    if kind == "spherical":
        usual = [
            (radius, one),
            (other, radius),
            (around, radius * sp.sin(other) if other else radius),
        ]
        left_out *= 1 if other else 2
    else:
        usual = [(radius, one), (around, radius), *([(other, one)] if other else [])]

    def typed(order: Sequence[int]) -> list[str]:
        return [x.name for i in order if (x := usual[i][0]) is not None]

    def sign(order: Sequence[int]) -> int:
        return (-1) ** sum(a > b for a, b in itertools.combinations(order, 2))

    orders = [
        order for order in itertools.permutations(range(len(usual))) if typed(order) == list(names)
    ]
    order = max(orders, key=sign)
    directions, lengths = zip(*(usual[i] for i in order), strict=True)
    return Space(directions, lengths, left_out, sign(order))
