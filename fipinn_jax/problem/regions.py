"""The places that `integral`, `mean`, `maximum` and `minimum` can be taken over."""

import functools
from collections.abc import Mapping

import sympy as sp

from fipinn_jax.errors import FormulaError
from fipinn_jax.geometry.domain import Domain
from fipinn_jax.geometry.sets import PointSet
from fipinn_jax.language.scope import Region, Scope
from fipinn_jax.problem.source import Source
from fipinn_jax.problem.statement import Interface
from fipinn_jax.problem.where import read_where
from fipinn_jax.symbolic.elsewhere import At
from fipinn_jax.symbolic.surfaces import over_places


def region_names(
    source: Source, domain: Domain, materials: Mapping[str, Interface]
) -> dict[str, str]:
    """Each name with the `where` that it stands for."""
    entries = source.section("conditions").items()
    placed = {
        n: own["where"] for n, own in entries if isinstance(own, Mapping) and own.get("where")
    }
    return placed | {name: name for name in ("boundary", *domain.holes, *materials)}


def region(
    domain: Domain, scope: Scope, materials: Mapping[str, Interface], name: str, where: str | None
) -> Region:
    """With no `where`, the whole domain. A material's own name means its volume."""
    assert scope.integrate is not None
    over_space = scope.integrate

    def integrate(inner: sp.Expr) -> sp.Expr:
        return over_space(inner, None)

    if where is None:
        return Region(integrate, PointSet(domain), sp.Integer(1), 0)
    if name in materials:
        later = list(materials.values())[list(materials).index(name) + 1 :]
        test = materials[name].indicator * sp.Mul(*(1 - own.indicator for own in later))
        return Region(lambda inner: integrate(test * inner), PointSet(domain), test, 0)
    found = read_where(
        f"conditions.{name}.where" if name else "where", where, domain, scope, materials
    )
    is_volume = [
        not own.outline and not set(own.pins) & set(domain.space_axes) for own in found.places
    ]
    if all(is_volume) and len(is_volume) == 1:
        (pins, _, tests), coordinates = found.places[0], list(scope.coordinates.values())
        held = {coordinates[axis]: sp.Float(at) for axis, at in pins.items()}
        return Region(
            lambda inner: At.of(integrate(sp.Mul(*tests) * inner), held), found, sp.Integer(1), 0
        )
    if any(is_volume):
        raise FormulaError(f"'{name}' joins places of different kinds. Take each by itself.")
    outlines = {own.name: own.shape for own in materials.values()}
    over = functools.partial(
        over_places, domain, scope.space, scope.normals, found.places, outlines
    )
    return Region(over, found, sp.Integer(1), 1)
