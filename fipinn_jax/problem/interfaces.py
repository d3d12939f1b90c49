"""Interfaces: where materials meet, a coefficient or a source jumps, or a line source lies.

The network gets one input for each interface, which says on which side a point is. It can then
jump there, and conditions between the two sides keep the value and the flux continuous.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy as sp

from fipinn_jax.errors import InputError
from fipinn_jax.geometry.sets import PointSet
from fipinn_jax.geometry.shapes import Shape
from fipinn_jax.problem.algebra import has_unknown, jumping, without_marks
from fipinn_jax.problem.elsewhere import At, Elsewhere, Over
from fipinn_jax.problem.entries import Entry
from fipinn_jax.problem.expressions import blaming
from fipinn_jax.problem.nodes import Delta, Jump, Larger, Step, Within, evaluate
from fipinn_jax.problem.switches import switch_points
from fipinn_jax.problem.where import level_set, pinned_set

if TYPE_CHECKING:
    from fipinn_jax.problem.model import Statement

MAX_INTERFACES = 24
_BESIDE = 4e-14
"""How far from an interface its two sides are read, as a share of the domain."""
_PROBES = 4096


class Interface(NamedTuple):
    name: str
    indicator: sp.Expr
    """One behind the normal, and zero ahead of it."""
    where: PointSet
    shape: Shape | None = None


def beside(problem: "Statement", expression: sp.Expr, side: int) -> sp.Expr:
    domain, (coordinates, normals, *_) = problem.domain, problem.symbols
    axes = list(domain.space_axes)
    step = (
        _BESIDE * domain.half_width[axes].min()
        + 2e-15 * np.abs(np.array(domain.window)[:, axes]).max()
    )
    moves = {coordinates[i]: coordinates[i] + side * float(step) * normals[i] for i in axes}
    return At.of(without_marks(expression), moves)


def find_interfaces(problem: "Statement", entries: Sequence[Entry]) -> list[Interface]:
    """Those of the materials, and one for each level set at which an equation switches."""
    domain, coordinates = problem.domain, problem.symbols.coordinates
    space, found = set(problem.scope.space.coordinates), list(problem.materials.values())
    if any(not entry.is_text for entry in entries) or domain.dimension - len(domain.ranges) > 4:
        return found
    formulas = [e.residual for e in entries if e.kind == "equation"]
    formulas += [
        t for e in entries if e.kind == "equation" for p in e.where.places for t in p.tests
    ]
    hidden = {node: sp.Dummy() for formula in formulas for node in formula.atoms(Within, Elsewhere)}
    formulas = [formula.xreplace(hidden) for formula in formulas]
    lines = [node.args[0] for formula in formulas for node in line_sources(formula, space)]
    for axis in domain.space_axes:
        x, ends = coordinates[axis], [bound[axis] for bound in domain.window]
        for value in switch_points([*formulas, *map(Step, lines)], x, *ends):
            where = pinned_set("equations", {axis: value}, domain, across=True)
            found.append(Interface(f"{x} = {value:.6g}", Step(value - x), where))
    levels = [node.args[0] for formula in formulas for node in formula.atoms(Step)]
    levels += [
        node.args[0] - node.args[1] for formula in formulas for node in formula.atoms(Larger)
    ]
    curved = [
        f
        for f in [*levels, *lines]
        if len(f.free_symbols) > 1 and f.free_symbols <= space and not has_unknown(f)
    ]
    points = problem.interior.draw(np.random.default_rng(0), _PROBES).points if curved else []
    seen: list[np.ndarray] = []
    for level in sorted(set(curved), key=sp.default_sort_key):
        sides = evaluate(level, dict(zip(coordinates, np.transpose(points), strict=True))) >= 0
        if 0 < sides.sum() < len(sides) and not any(
            len(set(sides == other)) == 1 for other in seen
        ):
            seen.append(sides)
            name = f"curve {len(seen)}"
            found.append(Interface(name, Step(level), level_set(domain, coordinates, [level])))
    needs_them = problem.materials or lines or any(formula.has(Jump) for formula in formulas)
    if len(found) > MAX_INTERFACES and needs_them:
        raise InputError(f"equations: they jump at over {MAX_INTERFACES} places. Use fewer.")
    return found if len(found) <= MAX_INTERFACES else []


def line_sources(expression: sp.Expr, space: set[sp.Symbol]) -> list[Delta]:
    """The deltas that are not multiplied by another, and so lie on a whole interface."""
    deltas = sorted(expression.atoms(Delta), key=sp.default_sort_key)
    return [
        node
        for node in deltas
        if node.free_symbols <= space and without_marks(factor_of(expression, node)) != 0
    ]


def factor_of(expression: sp.Expr, node: sp.Expr) -> sp.Expr:
    slot = sp.Dummy()
    return expression.xreplace({node: slot}).diff(slot).xreplace({slot: node})


def with_interfaces(
    problem: "Statement", entries: list[Entry], interfaces: Sequence[Interface]
) -> list[Entry]:
    """The entries, with the conditions that hold across each interface."""
    if interfaces and any(not entry.is_text for entry in entries):
        raise InputError("materials: they need equations written as text, to read the flux from.")
    added: list[Entry] = []
    for interface in interfaces:
        own = [e for e in entries if e.kind == "condition" and e.where is interface.where]
        for entry in own:
            entries = [
                e
                for other in entries
                for e in (_sided(problem, entry) if other is entry else [other])
            ]
        with blaming("equations"):
            automatic = list(_matching(problem, entries, interface))
        # The user's own conditions take the place of ours: of the value first, then of the flux.
        for entry in (e for e in entries if e.kind == "condition" and e.where is interface.where):
            rivals = [pair for pair in automatic if entry.residual.has(pair[0])]
            automatic = [pair for pair in automatic if not rivals or pair is not rivals[0]]
        added += [entry for _, entry in automatic]
    return [*(_levelled(problem, e) if interfaces else e for e in entries), *added]


def _sided(problem: "Statement", entry: Entry) -> list[Entry]:
    """What is not marked is read inside. A condition that names no side holds on both."""
    if entry.residual.has(At):
        marked = {node: sp.Dummy() for node in entry.residual.atoms(At)}
        plain = entry.residual.xreplace(marked)
        parts = plain.atoms(sp.Derivative, Within) | set(problem.symbols.unknowns)
        inner = plain.xreplace({part: beside(problem, part, -1) for part in parts})
        return [entry._replace(residual=inner.xreplace({slot: n for n, slot in marked.items()}))]
    return [
        entry._replace(name=entry.name + suffix, residual=beside(problem, entry.residual, side))
        for side, suffix in ((-1, ""), (1, " outside"))
    ]


def _matching(
    problem: "Statement", entries: Sequence[Entry], interface: Interface
) -> Iterator[tuple[sp.Expr, Entry]]:
    """Each condition with the unknown that it is about: continuity first, then the fluxes."""
    space, unknowns = problem.scope.space, problem.symbols.unknowns
    normals = dict(zip(*problem.symbols[:2], strict=True))
    equations = [e for e in entries if e.kind == "equation"]
    orders = {u: max(_order(e.residual, u, space.coordinates) for e in equations) for u in unknowns}
    smooth, fluxes = dict(orders), []

    def jump(part: sp.Expr) -> sp.Expr:
        return beside(problem, part, 1) - beside(problem, part, -1)

    for entry in equations:
        own = {u: _order(entry.residual, u, space.coordinates) for u in unknowns}
        owner = max(unknowns, key=lambda u: (own[u], own[u] == orders[u], smooth[u]))
        if (
            not own[owner]
            or not entry.residual.has(Jump, Delta)
            or entry.where is not problem.interior
        ):
            continue
        if own[owner] < max(orders.values()) and own[owner] < orders[owner]:
            continue  # a constraint, such as incompressibility, which continuity satisfies
        marks = sorted(entry.residual.atoms(Jump), key=sp.default_sort_key)
        rest = without_marks(entry.residual)
        conditions = {0: sp.Integer(0)}
        for mark in marks:
            flux, along, level = mark.args
            factor = without_marks(factor_of(entry.residual, mark))
            rest -= factor * flux.diff(along)
            part = beside(problem, factor, 1) * normals[along] * jump(flux)
            conditions[int(level)] = conditions.get(int(level), 0) + part
        # What is not written as a divergence adds the jumps of its highest derivatives.
        for part in sorted(rest.atoms(sp.Derivative) if len(conditions) == 1 else (), key=str):
            along = [x for x in part.variables if x in space.coordinates]
            factor = sp.expand(factor_of(rest, part))
            if (
                along
                and len(along) == orders[part.expr]
                and not _vanishes(problem, factor, factor_of(without_marks(entry.residual), part))
            ):
                lower = list(part.variables)
                lower.remove(along[-1])
                conditions[0] += (
                    beside(problem, factor, 1)
                    * normals[along[-1]]
                    * jump(sp.diff(part.expr, *lower) if lower else part.expr)
                )
                smooth[part.expr] = min(smooth[part.expr], orders[part.expr] - 1)
        for source in line_sources(entry.residual, set(space.coordinates)):
            level = source.args[0]
            is_here = jump(Step(level)) ** 2
            slope = sp.sqrt(sp.Add(*(level.diff(x) ** 2 for x in space.coordinates)))
            conditions[0] += is_here * beside(problem, factor_of(entry.residual, source), 1) / slope
        for u in unknowns:
            if u == owner or (orders[u] == 1 and own[u] == 1):
                smooth[u] = min(smooth[u], orders[u] - (len(conditions) if u == owner else 1))
        for level, residual in sorted(conditions.items(), reverse=True):
            name = f"{'moment' if level else 'flux'} of {entry.name} at {interface.name}"
            fluxes.append((owner, Entry(name, "condition", interface.where, residual)))

    is_constrained = len({order for order in orders.values() if order}) > 1 and bool(fluxes)
    for name, u in zip(problem.unknowns, unknowns, strict=True):
        part = u
        for order in range(0 if is_constrained and orders[u] == 1 else smooth[u]):
            label = f"{name}{'_' * bool(order)}{'n' * order} across {interface.name}"
            yield u, Entry(label, "condition", interface.where, jump(part))
            part = sp.Add(*(normals[x] * part.diff(x) for x in space.coordinates))
    yield from fluxes


def _order(expression: sp.Expr, unknown: sp.Expr, space: Sequence[sp.Symbol]) -> int:
    own = [part for part in without_marks(expression).atoms(sp.Derivative) if part.expr == unknown]
    return max((sum(x in space for x in part.variables) for part in own), default=0)


def _vanishes(problem: "Statement", difference: sp.Expr, whole: sp.Expr) -> bool:
    """Whether what is left of a factor is only the rounding of a subtraction."""
    left, right = (np.abs(trial_values(problem, part)) for part in (difference, whole))
    return bool(np.nanmax(left) <= 1e-10 * np.nanmax(right))


def trial_values(problem: "Statement", expression: sp.Expr) -> np.ndarray:
    """An expression at points of the box, with arbitrary values for all but the coordinates."""
    points = np.random.default_rng(0).uniform(
        *problem.domain.window, (_PROBES, problem.domain.dimension)
    )
    others = expression.atoms(sp.Derivative, Elsewhere) | {
        *problem.symbols.unknowns,
        *problem.symbols.normals,
    }
    given: dict[sp.Expr, object] = {part: sp.Float(0.73) for part in others}
    given |= dict(
        zip(problem.symbols.parameters, map(sp.Float, problem.parameters.values()), strict=True)
    )
    values = evaluate(
        expression.xreplace(given), dict(zip(problem.symbols.coordinates, points.T, strict=True))
    )
    return values * np.ones(len(points))


def _levelled(problem: "Statement", entry: Entry) -> Entry:
    """An equation divided by its stiffness in each material, so that a weak one counts fully."""
    residual, domain, coordinates = entry.residual, problem.domain, problem.symbols.coordinates
    if entry.kind != "equation" or not entry.is_text:
        return entry
    plain, stiffness = without_marks(residual), sp.Integer(0)
    for part in plain.atoms(sp.Derivative):
        factor = factor_of(plain, part)
        flat = {
            node: sp.Dummy()
            for node in jumping(factor)
            if node.free_symbols <= set(problem.scope.space.coordinates) and not has_unknown(node)
        }
        typical = dict(
            zip(coordinates, (domain.center + 0.37 * domain.half_width).tolist(), strict=True)
        )
        factor = factor.xreplace(flat)
        if not has_unknown(factor) and not factor.has(*problem.symbols.parameters, Elsewhere):
            factor = factor.xreplace(typical).xreplace({slot: node for node, slot in flat.items()})
            gain = 1 / np.prod([domain.half_width[coordinates.index(x)] for x in part.variables])
            stiffness += Larger(factor, -factor) * float(gain)
    sizes = trial_values(problem, stiffness)
    if not 0 < 2 * sizes.min() < sizes.max() < np.inf:
        return entry
    return entry._replace(residual=residual * float(sizes.max()) / stiffness)


def split_integrals(expression: sp.Expr, cuts: dict[sp.Symbol, list[float]]) -> sp.Expr:
    """Quadrature needs a smooth integrand, so integrals are cut where interfaces cross them."""

    def split(inner: sp.Expr, along: sp.Symbol, lower: sp.Expr, upper: sp.Expr) -> sp.Expr:
        inside = [
            x
            for x in cuts.get(along, [])
            if lower.is_Number and upper.is_Number and lower < x < upper
        ]
        ends = [lower, *inside, upper]
        return sp.Add(*(Over(inner, along, *pair) for pair in itertools.pairwise(ends)))

    return (
        expression.replace(Over, split)
        if any(cuts.values()) and expression.has(Over)
        else expression
    )
