"""The one training loop: a compiled run of optimizer steps, on one device or several."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Split
from jaxtyping import Array

from fipinn_jax.compiling import tuned_jit
from fipinn_jax.networks.ansatz import Ansatz, Weights
from fipinn_jax.training.base import Halt, Method, OptimizerState
from fipinn_jax.training.batch import Batch, dealt
from fipinn_jax.training.causal import Causality, SlabWeights
from fipinn_jax.training.objective import Objective

_AXIS = "points"


class Training(NamedTuple):
    optimizer: OptimizerState
    slab_weights: SlabWeights


@dataclasses.dataclass(frozen=True, eq=False)
class Trainer:
    """How the steps are divided among calls of `run` has no effect on the result."""

    ansatz: Ansatz
    method: Method
    causality: Causality | None = None
    devices: int = 1
    most_points: Mapping[str, int] = dataclasses.field(default_factory=dict)
    frozen: tuple[str, ...] = ()

    def start(self, weights: Weights, hint: float, dtype: str) -> Training:
        vector = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(weights.trained)])
        optimizer = self._init(vector.astype(dtype), np.asarray(hint, dtype))
        slabs = self.causality.slabs if self.causality else 1
        return Training(jax.device_get(optimizer), np.ones(slabs, dtype))

    def run(self, training: Training, like: Weights, batch: Batch, until: int) -> Training:
        """Step until the count reaches `until` or the optimizer halts."""
        return jax.device_get(self._compiled(*self._arguments(training, like, batch, until)))

    def trace(self, training: Training, like: Weights, batch: Batch) -> None:
        """Do the part of compiling `run` that needs Python's interpreter lock."""
        self._compiled.lower(*self._arguments(training, like, batch, 0))

    def _arguments(self, training: Training, like: Weights, batch: Batch, until: int) -> Any:
        like = jax.tree.map(lambda leaf: np.asarray(leaf, batch.factors.dtype), like)
        shared = training, like, np.int32(until)
        if self.devices > 1:
            shared = jax.tree.map(lambda leaf: self._place(leaf, Split()), shared)
            batch = Batch(*(self._place(part, Split(_AXIS)) for part in dealt(batch, self.devices)))
        return batch, *shared

    @functools.cached_property
    def _init(self) -> Callable[..., OptimizerState]:
        return jax.jit(self.method.init)

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(jax.devices()[: self.devices]), (_AXIS,))

    def _place(self, array: Any, split: Split) -> Array:
        # Every process holds all the data, and hands each of its devices that device's part.
        array = np.asarray(array)
        sharding = NamedSharding(self._mesh, split)
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    @functools.cached_property
    def _compiled(self) -> jax.stages.Wrapped:
        if self.devices == 1:
            return tuned_jit(functools.partial(self._steps, None), shares_cores=False)
        sharded = jax.shard_map(
            lambda own, *shared: self._steps(_AXIS, Batch(*(part[0] for part in own)), *shared),
            mesh=self._mesh,
            in_specs=(Split(_AXIS), Split(), Split(), Split()),
            out_specs=Split(),
            check_vma=False,
        )
        return tuned_jit(sharded, shares_cores=True)

    def _steps(
        self, axis: str | None, batch: Batch, training: Training, like: Weights, until: Array
    ) -> Training:
        objective = Objective(self.ansatz, like, batch, axis, self.most_points, self.frozen)
        method, causality = self.method, self.causality

        def step(training: Training) -> Training:
            if causality is None:
                return training._replace(optimizer=method.step(objective, training.optimizer))
            state, slab_weights = jax.lax.cond(
                training.optimizer.taken % method.reweight_every == 0,
                lambda state: Training(
                    method.reweighted(state), causality.weights(objective, state.vector)
                ),
                lambda _: training,
                training.optimizer,
            )
            return Training(
                method.step(causality.weighted(objective, slab_weights), state), slab_weights
            )

        def running(training: Training) -> Array:
            return jnp.logical_and(
                training.optimizer.taken < until, training.optimizer.halt == Halt.STEPS
            )

        def held_step(training: Training) -> Training:
            # A frozen weight has no gradient, but an optimizer's momentum may still move it.
            before, (state, slab_weights) = training.optimizer.vector, step(training)
            vector = jnp.where(objective.is_free, state.vector, before)
            return Training(state._replace(vector=vector), slab_weights)

        return jax.lax.while_loop(running, held_step if self.frozen else step, training)


def with_vector(weights: Weights, vector: Any) -> Weights:
    """The weights that a flat vector stands for, in float64."""
    leaves, structure = jax.tree.flatten(weights.trained)
    parts = np.split(np.asarray(vector, float), np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return weights._replace(trained=jax.tree.unflatten(structure, shaped))
