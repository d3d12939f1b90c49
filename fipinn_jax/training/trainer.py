"""The one training loop: a compiled run of optimizer steps, on one device or several."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Split
from jaxtyping import Array

from fipinn_jax.compiling import BLOCK, tuned_jit
from fipinn_jax.networks.ansatz import Ansatz, Weights
from fipinn_jax.networks.core import flat, shaped_like
from fipinn_jax.problem.terms import Term
from fipinn_jax.training.base import Halt, Method, OptimizerState
from fipinn_jax.training.batch import Batch, Rows, blocks_for, dealt, pack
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
    terms: tuple[Term, ...] = ()
    block: int = BLOCK
    precision: str = "float64"

    def start(self, weights: Weights, hint: float, dtype: str) -> Training:
        optimizer = self._init(flat(weights.trained).astype(dtype), np.asarray(hint, dtype))
        slabs = self.causality.slabs if self.causality else 1
        return Training(jax.device_get(optimizer), np.ones(slabs, dtype))

    def prepare(self, rows: Sequence[Rows]) -> Batch:
        """The points on their devices, in arrays large enough for every later round too."""
        capacity = sum(blocks_for(count, self.block) for count in self.most_points.values())
        batch = pack(rows, capacity, self.precision, self.block)
        if self.devices == 1:
            return jax.device_put(batch)
        return Batch(*(self._place(part, Split(_AXIS)) for part in dealt(batch, self.devices)))

    def run(self, training: Training, like: Weights, batch: Any, until: int) -> Training:
        """Step until the count reaches `until` or the optimizer halts."""
        like = jax.tree.map(lambda leaf: np.asarray(leaf, batch.factors.dtype), like)
        shared = training, like, np.int32(until)
        if self.devices > 1:
            shared = jax.tree.map(lambda leaf: self._place(leaf, Split()), shared)
        return jax.device_get(self._compiled(batch, *shared))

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
        objective = Objective(
            self.ansatz, like, batch, axis, self.most_points, self.frozen, self.terms
        )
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
    return weights._replace(trained=shaped_like(weights.trained, np.asarray(vector, float)))
