"""Adam, from Optax."""

import dataclasses
from typing import Self

import optax

from fipinn_jax.limits import check_fields
from fipinn_jax.training.base import Method, OptimizerState
from fipinn_jax.training.objective import Objective, Scalar, Vector


@dataclasses.dataclass(frozen=True)
class Adam(Method):
    reweight_every = 10
    stochastic = True

    steps: int = 2000
    learning_rate: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fields("optimizer", self, "learning_rate")

    def cautious(self, level: int) -> Self:
        return dataclasses.replace(self, learning_rate=self.learning_rate / 10**level)

    def init(self, vector: Vector, hint: Scalar) -> OptimizerState:
        return OptimizerState.start(vector, hint, optax.adam(self.learning_rate).init(vector))

    def step(self, objective: Objective, state: OptimizerState) -> OptimizerState:
        loss, gradient = objective.loss_and_gradient(state.vector)
        update, inner = optax.adam(self.learning_rate).update(gradient, state.inner)
        return state.after(state.vector + update, loss, inner=inner)
