"""What an integral leaves out where the domain has no end."""

import numpy as np
import sympy as sp

from fipinn_jax.geometry.domain import Domain
from fipinn_jax.language.symbolic.elsewhere import Over
from fipinn_jax.language.symbolic.integrals import open_ends
from fipinn_jax.language.symbolic.regions import coordinates_of
from fipinn_jax.problem.terms.field import Columns, Field
from fipinn_jax.problem.terms.formulas import Formula

_SLICE = 0.03
"""Of the half width: thin enough that a tail falls by about the same factor over each."""


def left_out(
    domain: Domain, formula: Formula, field: Field, points: Columns, extras: Columns
) -> np.ndarray:
    """How much a formula would change if its integrals did not stop at their open ends.

    It is extrapolated from two thin slices before those ends, as a geometric series.
    """
    if domain.is_bounded or not (ends := set(open_ends(domain, formula.expression))):
        return np.zeros(points.shape[1])
    centers = dict(zip(coordinates_of(domain), domain.center.tolist(), strict=True))

    def shortened(slices: int) -> np.ndarray:
        moved = {(x, end): end - slices * _SLICE * (end - centers[x]) for x, end in ends}

        def one(node: Over) -> sp.Expr:
            inner, x, *limits = node.args[:4]
            limits = [moved.get((x, float(end)), end) if end.is_Number else end for end in limits]
            return node.func(inner, x, *limits, *node.args[4:])

        expression = formula.expression.replace(lambda node: isinstance(node, Over), one)
        restated = Formula(formula.key, expression, formula.symbols, formula.fineness)
        return restated.values(field, points, extras)

    last, before = np.abs(np.diff([shortened(slices) for slices in range(3)], axis=0))
    ratio = np.minimum(last / np.maximum(before, 1e-300), 1 - _SLICE)
    return last * ratio / (1 - ratio)
