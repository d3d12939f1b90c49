"""`Solution`: a trained network as a function of the coordinates."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from fipinn_jax.compiling import in_blocks
from fipinn_jax.errors import InputError
from fipinn_jax.networks.ansatz import Ansatz, Weights
from fipinn_jax.problem.expressions import parse
from fipinn_jax.problem.terms import Derivatives, Term, compile_expression
from fipinn_jax.report.verdict import verdict


class Evaluator:
    """Compiled evaluation of one network shape at any number of points, in float64."""

    def __init__(self, ansatz: Ansatz) -> None:
        self.ansatz = ansatz
        self._values = jax.jit(lambda w, at: ansatz.derivatives(w, at.T, Derivatives())[()].T)
        self._residuals: dict[Term, Callable[..., Any]] = {}

    def values(self, weights: Weights, points: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return in_blocks(functools.partial(self._values, weights), points)

    def residuals(
        self, term: Term, weights: Weights, points: np.ndarray, extras: np.ndarray | None = None
    ) -> np.ndarray:
        if term not in self._residuals:
            residuals = functools.partial(self.ansatz.residuals, term)
            self._residuals[term] = jax.jit(lambda w, at, extra: residuals(w, at.T, extra.T))
        with jax.enable_x64(True):
            function = functools.partial(self._residuals[term], weights)
            return in_blocks(function, points, np.zeros_like(points) if extras is None else extras)


class Solution:
    """Call it on points of shape (n, d) for values of shape (n, number of unknowns).

    Results are float64 NumPy arrays. `result` is the content of result.json, and `folder` the
    run folder, or None if the run was kept in memory.
    """

    def __init__(
        self, evaluator: Evaluator, weights: Weights, result: dict[str, Any], folder: Path | None
    ) -> None:
        self._evaluator, self._weights = evaluator, weights
        self._problem = evaluator.ansatz.problem
        self._formulas: dict[str, Term] = {}
        self.result, self.folder = result, folder

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self._problem.domain.names

    @property
    def unknowns(self) -> tuple[str, ...]:
        return tuple(self._problem.unknowns)

    @property
    def status(self) -> str:
        return str(self.result["status"])

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self.result["parameters"])

    @property
    def verdict(self) -> str:
        return "\n".join(verdict(self.result))

    def __call__(self, points: ArrayLike) -> Float[np.ndarray, "n unknowns"]:
        return self._evaluator.values(self._weights, self._checked(points))

    def evaluate(self, formula: str, points: ArrayLike) -> Float[np.ndarray, " n"]:
        """Any formula of the unknowns, written as in a problem file: "u_x", "-k * u_y"."""
        problem = self._problem
        if formula not in self._formulas:
            expression = parse("formula", formula, problem.scope)
            if expression.has(*problem.symbols.normals):
                raise InputError(
                    "formula: given points have no normal. Name a direction, as in u_x."
                )
            parts = compile_expression("formula", expression, problem.symbols)
            self._formulas[formula] = Term(formula, "equation", problem.interior, *parts)
        return self._evaluator.residuals(
            self._formulas[formula], self._weights, self._checked(points)
        )

    def residuals(self, points: ArrayLike) -> dict[str, Float[np.ndarray, " n"]]:
        """Left side minus right side of each equation, by name."""
        return {
            term.name: self._evaluator.residuals(term, self._weights, self._checked(points))
            for term in self._problem.terms
            if term.kind == "equation"
        }

    def __repr__(self) -> str:
        return f"Solution(problem={self._problem.name!r}, status={self.status!r})"

    def _checked(self, points: ArrayLike) -> np.ndarray:
        names = self.coordinates
        try:
            array = np.asarray(points, float)
        except (TypeError, ValueError):
            raise InputError(
                "points: expected an array of numbers, outside jit and grad."
            ) from None
        if array.ndim < 2 and (len(names) == 1 or array.size == len(names)):
            array = array.reshape(-1, len(names))
        if array.ndim != 2 or array.shape[1] != len(names):
            raise InputError(
                f"points: got shape {array.shape}. Give one row of ({', '.join(names)}) each."
            )
        return array
