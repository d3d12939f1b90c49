"""The optimizer interface."""

import abc
import dataclasses
import enum
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Int

from fipinn_jax.limits import check_fields
from fipinn_jax.training.objective import Objective, Scalar, Vector


class Halt(enum.IntEnum):
    """Why an optimizer stopped. `STEPS` holds while it runs: only its step count can end it."""

    STEPS = 0
    NO_DESCENT = 1
    NOT_FINITE = 2

    @property
    def reason(self) -> str:
        return ("took all its steps", "could not lower the loss", "met a non-finite loss")[self]


class OptimizerState(NamedTuple):
    vector: Vector
    loss: Scalar
    taken: Int[Array, ""]
    halt: Int[Array, ""]
    hint: Scalar
    """One number handed from round to round, such as the damping; zero at first."""
    inner: Any

    @classmethod
    def start(cls, vector: Vector, hint: Scalar, inner: Any = ()) -> "OptimizerState":
        zero = jnp.zeros((), jnp.int32)
        return cls(vector, jnp.asarray(jnp.inf, vector.dtype), zero, zero, hint, inner)

    def after(self, vector: Vector, loss: Scalar, *, stuck: Any = False, **rest: Any) -> Self:
        """The state after one step. A step that is not finite is not taken."""
        finite = jnp.isfinite(loss) & jnp.isfinite(vector).all()
        halt = jnp.where(finite, jnp.where(stuck, Halt.NO_DESCENT, Halt.STEPS), Halt.NOT_FINITE)
        vector = jnp.where(finite, vector, self.vector)
        return self._replace(
            vector=vector, loss=loss, taken=self.taken + 1, halt=halt.astype(jnp.int32), **rest
        )


@dataclasses.dataclass(frozen=True)
class Optimizer(abc.ABC):
    """What a round of training runs: one method, or several in turn."""

    steps: int = 1000

    def __post_init__(self) -> None:
        check_fields("optimizer", self, "steps")

    @property
    def weight_limit(self) -> float:
        """The largest network that every stage can handle."""
        return min(stage.max_weights for stage in self.stages(2))

    @abc.abstractmethod
    def stages(self, round_number: int) -> Sequence["Method"]: ...


@dataclasses.dataclass(frozen=True)
class Method(Optimizer):
    """A method is its options, with two pure functions."""

    reweight_every: ClassVar[int] = 1
    """Steps between updates of the causal weights."""
    max_weights: ClassVar[float] = math.inf
    by_gradient: ClassVar[bool] = True
    """Whether a step's time goes into gradients, and not into matrices of the weights."""
    stochastic: ClassVar[bool] = False
    """Whether a step needs only `loss_and_gradient`, and bears another draw of points each time."""
    lightness: ClassVar[float] = 10
    """Roughly how cheap a step is, which decides how many are taken between progress reports."""

    def stages(self, round_number: int) -> Sequence["Method"]:
        return [self]

    def for_weights(self, shapes: Any) -> Self:
        """The variant for a vector that stands for this tree of weights."""
        return self

    def cautious(self, level: int) -> Self:
        """The variant to retry with after `level` divergences."""
        return self

    def reweighted(self, state: OptimizerState) -> OptimizerState:
        """Drop whatever the state remembers of a loss that has just changed."""
        return state

    @abc.abstractmethod
    def init(self, vector: Vector, hint: Scalar) -> OptimizerState: ...

    @abc.abstractmethod
    def step(self, objective: Objective, state: OptimizerState) -> OptimizerState: ...
