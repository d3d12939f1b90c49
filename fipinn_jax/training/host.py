"""Training outside `jit`: only the network is compiled, and LAPACK does the linear algebra.

For a method that spends its time on matrices, this starts several times sooner on a CPU than one
compiled loop, and nothing is compiled again when the points, the constants or the window change.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fipinn_jax import linalg
from fipinn_jax.compiling import BLOCK, side_by_side
from fipinn_jax.networks.ansatz import Ansatz, Weights
from fipinn_jax.networks.core import flat
from fipinn_jax.networks.fields import NetworkField
from fipinn_jax.networks.jacobians import jacobian
from fipinn_jax.problem.field import Field
from fipinn_jax.problem.terms import Term
from fipinn_jax.training.base import Halt, Method
from fipinn_jax.training.batch import Rows
from fipinn_jax.training.objective import Linearisation, is_free
from fipinn_jax.training.trainer import Training, with_vector

_FEWEST_TO_DIVIDE = 1500
"""Points; with fewer, handing work to a second thread costs more than it saves."""

Then = Callable[[np.ndarray, slice], tuple[Any, ...]] | None


class _Piece(NamedTuple):
    term: int
    rows: Rows
    place: slice


class System:
    """Weighted residuals of several terms, as one vector, in two lanes of about equal work."""

    def __init__(self, terms: Sequence[Term], rows: Sequence[Rows]) -> None:
        self.rows = rows
        self.terms, self.size = terms, sum(len(own.points) for own in rows)
        self._lanes: list[list[_Piece]] = [[], []]
        blocks = [-(-len(own.points) // BLOCK) for own in rows]
        loads, ranges = [0, 0], []
        for i, count in enumerate(blocks):
            lighter = int(loads[1] < loads[0]) if self.size >= _FEWEST_TO_DIVIDE else 0
            cut = (count + 1) // 2 if self.size >= _FEWEST_TO_DIVIDE else count
            for lane, (start, end) in ((lighter, (0, cut)), (1 - lighter, (cut, count))):
                ranges += [(lane, i, slice(start * BLOCK, end * BLOCK))] * (start < end)
                loads[lane] += (end - start) * len(terms[i].derivatives.channels)
        self.owners, start = np.empty(self.size, int), 0
        """The term of each entry."""
        for lane, i, part in sorted(ranges, key=lambda entry: entry[:2]):
            own = Rows(*(array[part] for array in rows[i]))
            self._lanes[lane].append(_Piece(i, own, slice(start, start := start + len(own.points))))
            self.owners[self._lanes[lane][-1].place] = i
        self._lanes = [lane for lane in self._lanes if lane]
        self.is_observed = np.array([term.kind == "observation" for term in terms])[self.owners]
        self.halves = [slice(lane[0].place.start, lane[-1].place.stop) for lane in self._lanes]

    @property
    def factors(self) -> np.ndarray:
        return np.concatenate([piece.rows.factors for lane in self._lanes for piece in lane])

    def residuals(self, field: Field, then: Then = None) -> Any:
        """With `then`, each lane passes its residuals and their place on, and the sum returns."""

        def lane(pieces: list[_Piece]) -> np.ndarray:
            parts = [own.factors * self.terms[i].residuals(field, *own[:2]) for i, own, _ in pieces]
            return np.concatenate(parts)

        return self._by_lane(lane, then)

    def level(self, field: Field) -> float:
        """The size of the residuals of the equations and conditions; infinite if one is NaN."""
        return float(
            np.nan_to_num(
                np.linalg.norm(self.residuals(field)[~self.is_observed]), nan=np.inf, posinf=np.inf
            )
        )

    def linearise(
        self, field: Field, spaces: Sequence[NetworkField], out: np.ndarray, then: Then = None
    ) -> Any:
        """As `residuals`, and write their transposed Jacobian into `out`."""

        def lane(pieces: list[_Piece]) -> np.ndarray:
            values = []
            for i, own, place in pieces:
                for start in range(0, len(own.points), BLOCK):
                    block = [array[start : start + BLOCK].T for array in own]
                    columns = slice(place.start + start, place.start + start + len(block[2]))
                    found, parts = jacobian(self.terms[i].formula, field, spaces, *block)
                    values.append(found)
                    np.concatenate(parts, out=out[:, columns])
            return np.concatenate(values)

        return self._by_lane(lane, then)

    def _by_lane(self, lane: Callable[[list[_Piece]], np.ndarray], then: Then) -> Any:
        if then is None:
            return np.concatenate(side_by_side(lane, self._lanes))
        both = side_by_side(
            lambda own: then(lane(own[0]), own[1]), zip(self._lanes, self.halves, strict=True)
        )
        return [functools.reduce(operator.iadd, parts) for parts in zip(*both, strict=True)]


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """The Gauss-Newton model of `Objective`, in NumPy."""

    ansatz: Ansatz
    like: Weights
    system: System
    matrix: np.ndarray
    frozen: tuple[str, ...] = ()

    def linearise(self, vector: np.ndarray) -> Linearisation:
        field, matrix = self._field(vector), self.matrix

        def loss_and_slope(values: np.ndarray, half: slice) -> tuple[Any, ...]:
            return values @ values, matrix[:, half] @ values

        def model(values: np.ndarray, half: slice) -> tuple[Any, ...]:
            if self.frozen:
                matrix[~is_free(self.like, self.frozen), half] = 0
            return *loss_and_slope(values, half), linalg.gram(matrix[:, half])

        def whitened_gram(lower: np.ndarray) -> np.ndarray:
            parts = side_by_side(lambda own: linalg.gram(matrix[:, own], lower), self.system.halves)
            return functools.reduce(operator.iadd, parts)

        def probe(other: np.ndarray) -> Any:
            return self.system.residuals(self._field(other), loss_and_slope)

        on_host: Any = *self.system.linearise(field, [field], matrix, model), probe, whitened_gram
        return Linearisation(*on_host)

    def _field(self, vector: np.ndarray) -> NetworkField:
        return NetworkField(self.ansatz, with_vector(self.like, vector))


@dataclasses.dataclass(frozen=True, eq=False)
class HostTrainer:
    """Offers what `Trainer` does."""

    ansatz: Ansatz
    method: Method
    terms: tuple[Term, ...]
    frozen: tuple[str, ...] = ()

    def start(self, weights: Weights, hint: float, dtype: str) -> Training:
        on_host: Any = flat(weights.trained), np.float64(hint)
        return Training(self.method.init(*on_host), np.ones(1))

    def prepare(self, rows: Sequence[Rows]) -> tuple[System, np.ndarray]:
        system = System(self.terms, rows)
        return system, np.empty((self.ansatz.size, system.size))

    def run(
        self, training: Training, like: Weights, batch: tuple[System, np.ndarray], until: int
    ) -> Training:
        objective = HostObjective(self.ansatz, like, *batch, self.frozen)
        state = training.optimizer
        with np.errstate(all="ignore"):
            while state.taken < until and state.halt == Halt.STEPS:
                state = self.method.step(objective, state)  # type: ignore[arg-type]
        return training._replace(optimizer=state)
