"""How strongly the problem amplifies residuals into errors.

A small residual says little if the problem lacks a condition or is ill-conditioned. The network's
tangent space is a rich set of trial functions v, and the largest |v| / |linearised residual of v|
among them is a lower bound on the stability constant, 1 / C1 in the paper's Theorem 4.4.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from fipinn_jax.compiling import in_blocks, quick_jit
from fipinn_jax.networks.ansatz import BLOCK, Ansatz, Weights
from fipinn_jax.problem.terms import Observed, Term, observation_term
from fipinn_jax.training.batch import Rows

MAX_WEIGHTS = 3000
_SAMPLES = BLOCK
_PART = 32 * BLOCK
_RIDGE = 1e-11


class Amplifier:
    def __init__(self, ansatz: Ansatz) -> None:
        nowhere = Observed(np.empty(0), np.empty(0))
        values = [observation_term(u, i, nowhere) for i, u in enumerate(ansatz.problem.unknowns)]

        def jacobian(term: Term, weights: Weights, *rows: np.ndarray) -> np.ndarray:
            return ansatz.jacobian(term, weights, *(part.T for part in rows))[1].T  # type: ignore[arg-type,return-value]

        self._terms, self._values = (
            [quick_jit(functools.partial(jacobian, term)) for term in terms]
            for terms in (ansatz.problem.terms, values)
        )
        self._size = ansatz.size

    def __call__(self, weights: Weights, rows: Sequence[Rows], spread: np.ndarray) -> list[float]:
        """Per unknown, then per parameter: the relative change a unit residual can hide.

        `rows` weigh each term by one over its scale; those of the first start with draws from
        the prior.
        """
        # By QR: forming J^T J would round away the very directions that are looked for.
        triangle: Any = np.zeros((1, self._size))
        for function, term_rows in zip(self._terms, rows, strict=True):
            for start in range(0, len(term_rows.points), _PART):
                part = (array[start : start + _PART] for array in term_rows)
                jacobian = in_blocks(functools.partial(function, weights), *part, block=BLOCK)
                triangle = np.linalg.qr(np.vstack([triangle, np.nan_to_num(jacobian)]), "r")
        ridge = (_RIDGE * np.linalg.norm(triangle) or 1) * np.eye(self._size)
        triangle = np.linalg.qr(np.vstack([triangle, ridge]), "r")
        points = rows[0].points[:_SAMPLES]
        changes = []
        for function, size in zip(self._values, spread, strict=True):
            factors = np.full(len(points), 1 / (size * np.sqrt(len(points))))
            change = in_blocks(
                functools.partial(function, weights), points, points, factors, block=BLOCK
            )
            changes.append(np.nan_to_num(change).T)
        # Parameters are the last weights, and are trained as relative changes already.
        changes += list(np.eye(self._size)[self._size - len(weights.trained["parameters"]) :])
        ratios = (scipy.linalg.solve_triangular(triangle, change, trans="T") for change in changes)
        return [float(np.linalg.norm(ratio, 2)) for ratio in ratios]
