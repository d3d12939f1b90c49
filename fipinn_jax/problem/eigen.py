"""An eigenvalue problem, as a problem with one parameter and a normalisation."""

import dataclasses

import numpy as np
import sympy as sp

from fipinn_jax.errors import InputError
from fipinn_jax.language.expressions import blaming, parse_number
from fipinn_jax.language.symbolic.algebra import without_marks
from fipinn_jax.problem.interfaces import trial_values
from fipinn_jax.problem.statement import Entry, Typed
from fipinn_jax.problem.where import once

MAX_MODE = 40
NORMALISATION = "normalisation"


def with_mode(problem: Typed) -> Typed:
    """With the mode that is asked for, and the eigenvalue's natural size as its first guess."""
    if "eigenvalue" not in problem.source.spec:
        if "mode" in problem.source.spec:
            raise InputError("mode: there is no eigenvalue. Add one, as in 'eigenvalue: E'.")
        return problem
    mode = parse_number("mode", problem.source.spec.get("mode", 1), problem.scope)
    if mode != int(mode) or not 1 <= mode <= MAX_MODE:
        raise InputError(f"mode: give a whole number from 1 to {MAX_MODE}.")
    if problem.domain.time_axis is not None and problem.domain.space_axes:
        raise InputError("eigenvalue: it cannot be combined with time. State the steady problem.")
    (eigenvalue,), sizes = problem.symbols.parameters, np.zeros(2)
    for entry in problem.typed:
        if not entry.is_text:
            raise InputError(f"{entry.key}: an eigenvalue problem must be written as text.")
        residual = without_marks(entry.residual)
        parts = [*problem.symbols.unknowns, *residual.atoms(sp.Derivative)]
        slots = {part: sp.Dummy() for part in parts}
        plain = residual.xreplace(slots)
        factors = [plain.diff(slot) for slot in slots.values()]
        if (
            any(factor.has(*slots.values()) for factor in factors)
            or plain.xreplace(dict.fromkeys(slots.values(), sp.Integer(0))) != 0
        ):
            raise InputError(
                f"{entry.key}: an eigenvalue problem must be linear in the unknowns, with no "
                "source. Otherwise make the eigenvalue one of 'parameters', with a first guess."
            )
        if any(factor.diff(eigenvalue, 2) != 0 for factor in factors):
            raise InputError(
                f"{entry.key}: {eigenvalue} must enter linearly. If it is a square, such as k^2, "
                "name that square as the eigenvalue."
            )
        for part, factor in zip(parts, factors, strict=True) if entry.kind == "equation" else ():
            axes = [problem.symbols.coordinates.index(x) for x in getattr(part, "variables", ())]
            both = factor.xreplace({eigenvalue: sp.Integer(0)}), factor.diff(eigenvalue)
            typical = [np.nanmedian(np.abs(trial_values(problem, sp.Add(f)))) for f in both]
            sizes += np.array(typical) / problem.domain.half_width[axes].prod()
    guess = float(sizes[0] / sizes[1]) if sizes.all() else 1.0
    return dataclasses.replace(problem, mode=int(mode), parameters={eigenvalue.name: guess})


def normalisation(problem: Typed) -> list[Entry]:
    if not problem.mode:
        return []
    assert problem.scope.integrate is not None
    with blaming("eigenvalue"):
        total = problem.scope.integrate(sp.Add(*(u**2 for u in problem.symbols.unknowns)), None)
    where = once(problem.domain, range(problem.domain.dimension))
    return [Entry(NORMALISATION, "condition", where, total - 1)]
