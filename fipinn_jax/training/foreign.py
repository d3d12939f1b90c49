"""Any Optax transform as the optimizer. It sees the weights as their tree."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from fipinn_jax.errors import InputError, check_choice
from fipinn_jax.limits import check_fields
from fipinn_jax.networks.core import flat, shaped_like
from fipinn_jax.objects import brief
from fipinn_jax.training.base import Method, Optimizer, OptimizerState
from fipinn_jax.training.gauss_newton import GaussNewton
from fipinn_jax.training.lbfgs import Lbfgs, cast_like
from fipinn_jax.training.objective import Objective, Scalar, Vector

_FOLLOWERS = {"lbfgs": Lbfgs, "gauss_newton": GaussNewton}


@dataclasses.dataclass(frozen=True)
class Optax(Optimizer):
    """Each round takes `steps` of the transform, and `then` those of another method."""

    transform: Any = None
    then: str | None = None
    then_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fields("optimizer", self, "then_steps")
        if self.then is not None:
            check_choice("optimizer.then", self.then, list(_FOLLOWERS))
        if not (hasattr(self.transform, "init") and hasattr(self.transform, "update")):
            raise InputError(
                "optimizer.transform: expected an Optax transform. Write optimizer.transform."
                "_target_=optax.adamw with its arguments beside it, or in Python optax.adamw(1e-3)."
            )

    def stages(self, round_number: int) -> Sequence[Method]:
        first = Transform(self.steps, self.transform)
        if self.then is None:
            return [first]
        follower = _FOLLOWERS[self.then]
        return [first, follower(self.then_steps or follower.steps)]


@dataclasses.dataclass(frozen=True)
class Transform(Method):
    reweight_every = 10
    stochastic = True

    transform: Any = None
    restraint: float = 1.0
    """Multiplies the updates, after a divergence."""
    shapes: Any = None

    def for_weights(self, shapes: Any) -> Self:
        shaped = dataclasses.replace(self, shapes=shapes)

        def trial(vector: Vector) -> Any:
            state = shaped.init(vector, vector[0])
            return shaped._updated(state, vector[0], vector, jnp.sum)

        try:
            jax.eval_shape(trial, jnp.zeros(sum(leaf.size for leaf in jax.tree.leaves(shapes))))
        except Exception as error:
            raise InputError(
                f"optimizer.transform: it failed on the weights ({brief(error)}). They are a "
                f"mapping of 'parameters' and 'network', which has {', '.join(shapes['network'])}."
            ) from None
        return shaped

    def cautious(self, level: int) -> Self:
        return dataclasses.replace(self, restraint=0.1**level)

    def init(self, vector: Vector, hint: Scalar) -> OptimizerState:
        inner = self.transform.init(shaped_like(self.shapes, vector))
        return OptimizerState.start(vector, hint, _as_arrays(inner))

    def step(self, objective: Objective, state: OptimizerState) -> OptimizerState:
        loss, gradient = objective.loss_and_gradient(state.vector)
        return self._updated(state, loss, gradient, objective.as_plane)

    def _updated(
        self, state: OptimizerState, loss: Scalar, gradient: Vector, function: Callable[..., Scalar]
    ) -> OptimizerState:
        weights, slopes = (shaped_like(self.shapes, flat) for flat in (state.vector, gradient))
        like = jax.eval_shape(self.transform.init, weights)
        inner = jax.tree.map(_with_keys, like, state.inner)
        update, inner = optax.with_extra_args_support(self.transform).update(
            slopes, inner, weights, value=loss, grad=slopes, value_fn=lambda at: function(flat(at))
        )
        moved = state.vector + self.restraint * flat(update).astype(state.vector.dtype)
        return state.after(
            moved, loss, inner=jax.tree.map(cast_like, _as_arrays(inner), state.inner)
        )


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_arrays(inner: Any) -> Any:
    """A checkpoint holds plain arrays, and a transform's state may hold random keys."""
    arrays = jax.tree.map(jnp.asarray, inner)
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, arrays)


def _with_keys(like: Any, leaf: Any) -> Any:
    return jax.random.wrap_key_data(leaf) if _is_key(like) else leaf
