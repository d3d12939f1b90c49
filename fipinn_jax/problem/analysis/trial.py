"""Simple fields on which a problem is tried before any network exists."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from fipinn_jax.problem.statement import Statement
from fipinn_jax.problem.terms.field import (
    LAPLACIAN,
    Columns,
    ConstantField,
    Derivatives,
    DerivativeValues,
    Partial,
)
from fipinn_jax.problem.terms.formulas import Formula, FormulaSlopes

Cloud = Sequence[tuple[Formula, np.ndarray, np.ndarray]]
"""Residuals, each with its points and their normals."""


def slopes_by_axes(linear: FormulaSlopes) -> Iterator[tuple[Partial, np.ndarray]]:
    """A formula's slope by each derivative, with a Laplacian taken apart."""
    for partial, slope in linear.slopes.items():
        for axes in (
            [(i, i) for i in linear.wanted.laplacian] if partial == LAPLACIAN else [partial]
        ):
            yield axes, slope


@dataclasses.dataclass
class Polynomial:
    """Around a point, in coordinates that are scaled by `radii`."""

    center: np.ndarray
    radii: np.ndarray
    powers: np.ndarray
    coefficients: np.ndarray
    parameters: np.ndarray
    _bases: dict[Any, np.ndarray] = dataclasses.field(default_factory=dict)

    def basis(self, points: Columns, partial: Partial) -> np.ndarray:
        if (key := (points.tobytes(), partial)) not in self._bases:
            found = np.ones((len(self.powers), points.shape[1]))
            for axis, powers in enumerate(self.powers.T):
                order, count = partial.count(axis), powers.max() + 1
                scaled = (points[axis] - self.center[axis]) / self.radii[axis]
                factors = (
                    np.array([math.perm(power, order) for power in range(count)])
                    / self.radii[axis] ** order
                )
                table = np.vander(scaled, count, increasing=True).T
                found *= factors[powers, None] * table[np.maximum(powers - order, 0)]
            self._bases[key] = found
        return self._bases[key]

    def derivatives(self, points: Columns, wanted: Derivatives) -> DerivativeValues:
        local = {p: self.coefficients @ self.basis(points, p) for p in wanted.partials}
        if wanted.laplacian:
            local[LAPLACIAN] = self.coefficients @ sum(
                self.basis(points, (i, i)) for i in wanted.laplacian
            )
        return local


def smooth_fit(
    problem: Statement,
    cloud: Cloud,
    center: np.ndarray,
    radii: np.ndarray,
    weights: np.ndarray,
    degree: int,
    level: float,
) -> tuple[float, Polynomial]:
    """How badly the best polynomial misses some residuals near a point, in the unknowns' units.

    `weights` says for how many degrees a power of each coordinate counts. The search starts
    from the constant `level`.
    """
    choices = [range(degree // weight + 1) for weight in weights]
    powers = np.array(
        [powers for powers in itertools.product(*choices) if powers @ weights <= degree]
    )
    start = np.zeros((len(problem.unknowns), len(powers)))
    start[:, 0] = level
    field = Polynomial(center, radii, powers, start, ConstantField.of(problem, 0).parameters)
    # The values alone come first: they put a nonlinear equation where it is defined.
    promised = 0.0
    for values_only in (True, False, False, False):
        rows, misses = [np.zeros((0, start.size))], [np.zeros(0)]
        for formula, points, normals in cloud:
            if len(points) and not (values_only and formula.derivatives != Derivatives()):
                linear = formula.linearised(field, points.T, normals.T)
                pairs = list(slopes_by_axes(linear))
                size = (
                    sum(np.abs(slope).sum(0) / radii[list(p)].prod() for p, slope in pairs) + 1e-300
                )
                row: Any = sum(
                    slope[:, None] * field.basis(points.T, p)[None] for p, slope in pairs
                )
                rows.append((row.reshape(start.size, -1) / size).T)
                misses.append(linear.values / size)
        matrix, miss = np.concatenate(rows), np.concatenate(misses)
        if not (np.isfinite(matrix).all() and np.isfinite(miss).all()):
            return np.nan, field
        if np.linalg.norm(miss) < 1.1 * promised:
            break
        if len(miss):
            norms = (
                np.linalg.norm(matrix, axis=0).reshape(start.shape).max(1).repeat(len(powers))
                + 1e-300
            )
            step = (
                scipy.linalg.lstsq(matrix / norms, -miss, 1e-11, lapack_driver="gelsy")[0] / norms
            )
            field.coefficients = field.coefficients + step.reshape(start.shape)
            miss = miss + matrix @ step
            promised = (
                0
                if values_only
                else max(float(np.linalg.norm(miss)), 1e-14 * np.abs(field.coefficients).max())
            )
    return float(np.sqrt(np.mean(miss**2))), field
