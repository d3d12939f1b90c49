"""Checks made before training: errors for what cannot work, warnings for likely slips."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from fipinn_jax.errors import InputError
from fipinn_jax.geometry.sets import Located
from fipinn_jax.problem import regions, sides
from fipinn_jax.problem.algebra import has_unknown, jumping
from fipinn_jax.problem.elsewhere import Elsewhere, outermost
from fipinn_jax.problem.formulas import Formula
from fipinn_jax.problem.frames import doubts
from fipinn_jax.problem.interfaces import factor_of
from fipinn_jax.problem.model import Statement
from fipinn_jax.problem.nodes import Jump, evaluate
from fipinn_jax.problem.posedness import posedness_warnings
from fipinn_jax.problem.terms import Observed, Term

_PROBES = 512
_TRIAL_VALUES = (0.37, 1.9, -0.6, 310.0)
_MISMATCH = 1e-6


def check_problem(problem: Statement) -> list[str]:
    """Raise `InputError` if the problem cannot be trained; otherwise return the warnings."""
    rng, domain = np.random.default_rng(0), problem.domain
    if len(problem.interior.draw_latent(rng, 16)) < 16:
        key = "holes" if domain.region is None else "region"
        raise InputError(
            f"{key}: the domain is empty, or too small a part of the box of coordinates. "
            "Correct the shapes, or fit the bounds to them."
        )
    probes = {}
    for term in problem.sampled_terms:
        latent = term.point_set.draw_latent(rng, _PROBES)
        if term.point_set.pulls:
            latent[:, -1] = -1  # which leaves the points where they are, off the singular places
        found = probes[term] = term.point_set.place(latent)
        if not len(found.points) and term.key not in problem.expressions and problem.interfaces:
            raise InputError(
                f"materials: the outline of one is not inside the domain ({term.name}). "
                "Move it, or remove it."
            )
        if not len(found.points):
            raise InputError(f"{term.key}.where: selects no points. Check it against the domain.")
        if not len(term.point_set.draw_latent(rng, 1, start=True)):
            raise InputError(f"start: holds no point of {term.key}. Enlarge it.")
        if term.key in problem.expressions:
            _check_values(problem, term, found)
        elif term.is_python:
            _check_function(problem, term, found)
    _check_integrals(problem)
    region = problem.reference.region
    if (
        region is not None
        and not problem.reference.covers(
            rng.uniform(*problem.reference.window, (2**14, domain.dimension))
        ).any()
    ):
        raise InputError("test.region: it holds no point of the domain. Move it inside.")
    return [
        *_reference_warnings(problem, probes),
        *posedness_warnings(problem.untreated),
        *_structure_warnings(problem),
    ]


def _check_integrals(problem: Statement) -> None:
    formulas = [
        *(e.residual for e in problem.entries if e.is_text),
        *(p for v in problem.outputs.values() for p in np.ravel(v)),
    ]
    if problem.domain.is_box or not any(formula.has(regions.Over) for formula in formulas):
        return
    wrong = regions.overlaps(problem.domain, problem.symbols.coordinates)
    lower, upper = problem.domain.window
    around = sides.scattered(problem, 2**14) * 1.2 - 0.2 * (lower + upper) / 2
    if np.mean(sides.at_points(problem, wrong, around) != 0) > 1e-3:
        raise InputError(
            "holes: an integral or an eigenvalue needs a region inside the box, and holes inside "
            "the region that do not overlap. State the domain as one region, such as a polygon."
        )


def _at(problem: Statement, found: Located) -> dict[sp.Expr, np.ndarray]:
    symbols = problem.symbols
    values = [*found.points.T, *found.normals.T, *map(np.float64, problem.parameters.values())]
    return dict(
        zip([*symbols.coordinates, *symbols.normals, *symbols.parameters], values, strict=True)
    )


def describe_point(problem: Statement, point: np.ndarray) -> str:
    return ", ".join(f"{n} = {x:.6g}" for n, x in zip(problem.domain.names, point, strict=True))


def _check_values(problem: Statement, term: Term, found: Located) -> None:
    expression = problem.expressions[term.key]
    if expression.has(*problem.symbols.normals) and not found.normals.any(1).all():
        raise InputError(
            f"{term.key}: it uses the normal where there is none (inside the domain, or at an "
            "edge). Name the direction, as in u_x."
        )
    expression = expression.xreplace({node: sp.Float(0.73) for node in outermost(expression)})
    parts = [*problem.symbols.unknowns, *sorted(expression.atoms(sp.Derivative), key=str)]
    finite = np.zeros(len(found.points), bool)
    # Only what no value of the unknowns can mend is an error: log(u) is fine, log(x - 2) is not.
    for value in _TRIAL_VALUES:
        for tilt in (0.01, -0.01):
            trial = {part: np.float64(value * (1 + tilt * i)) for i, part in enumerate(parts)}
            finite |= np.isfinite(evaluate(expression, _at(problem, found) | trial))
    if not finite.all():
        raise InputError(
            f"{term.key}: not finite at {describe_point(problem, found.points[finite.argmin()])}. "
            "Look for a division by zero, or a logarithm or root of a negative number."
        )


def _check_function(problem: Statement, term: Term, found: Located) -> None:
    def trial(point: jax.Array, normal: jax.Array) -> jax.Array:
        parameters = jnp.zeros(len(problem.parameters))
        assert not isinstance(term.formula, Formula)
        return term.formula.on_function(
            point, normal, lambda at: jnp.sum(at) * jnp.ones(len(problem.unknowns)), parameters
        )

    try:
        jax.eval_shape(trial, found.points[0], found.normals[0])
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(
            f"{term.key}: the function failed ({cause}). Write it as residual(u, x), with "
            "jax.numpy."
        ) from error


def _reference_warnings(problem: Statement, probes: dict[Term, Located]) -> Iterator[str]:
    truth = problem.reference.truth
    if truth is None:
        return
    label = "exact" if problem.exact else "reference"
    inside = next(iter(probes.values())).points
    typical = np.nan_to_num(np.abs(truth(inside))).max(0)
    for term, found in probes.items():
        expression = problem.expressions.get(term.key)
        if expression is None or expression.has(Elsewhere, *problem.symbols.parameters):
            continue
        at = _at(problem, found)
        if problem.lacks_exact(expression) is None:
            formulas = problem.exact_parts(term.key, expression)
            at |= {part: evaluate(formula, at) for part, formula in formulas.items()}
        elif not expression.atoms(sp.Derivative):
            at |= dict(zip(problem.symbols.unknowns, truth(found.points).T, strict=True))
        else:
            continue
        # Against what the residual would be if any one unknown or derivative were 0.1% off.
        residual, size = evaluate(expression, at), 0.0
        for part in [*problem.symbols.unknowns, *expression.atoms(sp.Derivative)]:
            if part in at:
                whole = part.expr if isinstance(part, sp.Derivative) else part
                axes = [
                    problem.symbols.coordinates.index(x) for x in getattr(part, "variables", ())
                ]
                natural = (
                    typical[problem.symbols.unknowns.index(whole)]
                    / problem.domain.half_width[axes].prod()
                )
                nudged = at | {part: at[part] + 1e-3 * (np.abs(at[part]) + natural)}
                size += 1e3 * np.nan_to_num(np.abs(evaluate(expression, nudged) - residual)).max()
        miss = np.nan_to_num(np.abs(residual), posinf=0) * np.ones(len(found.points))
        if miss.max() > _MISMATCH * size:
            yield (
                f"{label}: it does not satisfy {term.key} (off by {miss.max():.2g} at "
                f"{describe_point(problem, found.points[miss.argmax()])}), so the reported error "
                "will mislead. Correct one of the two."
            )
    for axis in problem.domain.periodic:
        ends = [inside.copy(), inside.copy()]
        ends[0][:, axis], ends[1][:, axis] = (bound[axis] for bound in problem.domain.window)
        if (np.abs(truth(ends[0]) - truth(ends[1])) > _MISMATCH * typical).any():
            name = problem.domain.names[axis]
            yield f"{label}: it is not periodic in {name}. Correct it, or the key 'periodic'."


def _structure_warnings(problem: Statement) -> Iterator[str]:
    yield from problem.scope.remarks
    yield from doubts(problem.spec, problem.domain.names, problem.scope.used)
    yield from _unmatched_fluxes(problem)
    observed = [term for term in problem.terms if isinstance(term.where, Observed)]
    base = problem.domain.base
    reach = np.abs(np.array(problem.reference.window) - base.mean).max(0)
    slack = 4 * np.linalg.norm(base.cholesky, axis=1) + np.abs(
        np.clip(base.mean, base.lower, base.upper) - base.mean
    )
    if (base.is_gaussian & (reach > slack)).any():
        yield "prior: too narrow for test.region, so failure there would go unseen. Widen it."
    for term in observed:
        assert isinstance(term.where, Observed)
        outside = ~problem.domain.holds(term.where.points)
        if outside.any():
            yield (
                f"observations: {outside.sum()} of them lie outside the domain, the first at "
                f"{describe_point(problem, term.where.points[outside.argmax()])}. Check the units."
            )


def _unmatched_fluxes(problem: Statement) -> Iterator[str]:
    """k * T_xx with a k that jumps is legal, but keeps the slope continuous and not the flux."""
    space = set(problem.scope.space.coordinates)
    for entry in problem.typed:
        if entry.kind == "equation" and entry.is_text and not entry.residual.has(Jump):
            for part in sorted(entry.residual.atoms(sp.Derivative), key=str):
                factor = factor_of(entry.residual, part)
                jumps = [
                    n for n in jumping(factor) if n.free_symbols <= space and not has_unknown(n)
                ]
                if jumps and len(part.variables) > 1 and set(part.variables) <= space:
                    u, x = str(part.expr.func)[1:], part.variables[0]
                    yield (
                        f"{entry.key}: a factor that jumps stands outside the derivative, so the "
                        f"slope of {u} is continuous there and not its flux. For conduction write "
                        f"diff(k * {u}_{x}, {x}) or div(k * grad({u}))."
                    )
                    break
