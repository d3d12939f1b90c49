"""Weights on the terms of the loss that follow training, from within the compiled trainer."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fipinn_jax.errors import InputError, check_choice
from fipinn_jax.limits import check_fields
from fipinn_jax.objects import brief
from fipinn_jax.training.batch import blocks_for
from fipinn_jax.training.objective import Objective, Vector

PerTerm = Float[Any, " terms"]


class Terms:
    """What a weighting sees of each term, without any weight and in the problem's own units.

    Only what it asks for is compiled and computed.
    """

    def __init__(self, objective: Objective, vector: Vector, masses: PerTerm) -> None:
        """`masses` are the sums of each term's squared factors, which hold its present weight."""
        self._objective, self._vector = objective, vector
        self._inverse_masses = jnp.where(masses > 0, 1 / masses.astype(float), 0)
        self.names = tuple(term.name for term in objective.terms[: len(masses)])
        self.kinds = tuple(term.kind for term in objective.terms[: len(masses)])

    @property
    def losses(self) -> PerTerm:
        """Mean squared residuals."""
        return self._losses_and_gradients[0]

    @property
    def gradients(self) -> Float[Array, "terms weights"]:
        return self._losses_and_gradients[1]

    @functools.cached_property
    def kernel_traces(self) -> PerTerm:
        """The sum of the squares of each `jacobian`, which is never stored for this."""
        weights = self._objective.unpack(self._vector)

        def of_block(index: Array) -> Array:
            return self._under_its_term(index, (self._rows(index, weights) ** 2).sum())

        return self._objective.total(of_block, jnp.zeros(len(self.names))) * self._inverse_masses

    def jacobian(self, name: str) -> Float[Array, "rows weights"]:
        """Of a term's residuals, each times the root of its share of the mean. Spare rows are 0."""
        check_choice("weighting", name, self.names)
        objective, number = self._objective, self.names.index(name)
        batch, weights = objective.batch, objective.unpack(self._vector)
        block = batch.factors.shape[1]
        is_member = (batch.terms == number) & (jnp.arange(len(batch.terms)) < batch.used)
        first = jnp.argmax(is_member)
        empty = jnp.zeros(
            (blocks_for(objective.most_points[name], block), block, len(self._vector))
        )
        rows = jax.lax.fori_loop(
            0,
            is_member.sum(),
            lambda i, rows: rows.at[i].set(self._rows(first + i, weights).T),
            empty,
        )
        if objective.axis is not None:
            rows = jax.lax.all_gather(rows, objective.axis)
        return rows.reshape(-1, len(self._vector)) * jnp.sqrt(self._inverse_masses[number])

    @functools.cached_property
    def _losses_and_gradients(self) -> tuple[Array, Array]:
        objective, count = self._objective, len(self.names)
        weights = objective.unpack(self._vector)

        def of_block(index: Array) -> tuple[Array, Array]:
            loss, gradient = objective.block_gradient(index, weights)
            gradient = objective.free_part(gradient)
            return self._under_its_term(index, loss), self._under_its_term(index, gradient)

        zero = jnp.zeros(count), jnp.zeros((count, len(self._vector)))
        losses, gradients = objective.total(of_block, zero)
        return losses * self._inverse_masses, gradients * self._inverse_masses[:, None]

    def _rows(self, index: Array, weights: Any) -> Float[Array, "weights block"]:
        rows = self._objective.block_jacobian(index, weights)[1]
        return jnp.where(self._objective.is_free[:, None], rows, 0).astype(float)

    def _under_its_term(self, index: Array, value: Array) -> Array:
        by_term = jnp.zeros((len(self.names), *value.shape))
        return by_term.at[self._objective.batch.terms[index]].set(value)


@dataclasses.dataclass(frozen=True)
class Weighting:
    """A weighting is its options, with a pure `update`. This one leaves the weights alone."""

    every: int | None = None
    """Steps between updates. None is 100, or 1 for a method that forms a matrix at each step."""

    def __post_init__(self) -> None:
        check_fields("weighting", self, "every")

    @property
    def adapts(self) -> bool:
        return type(self).update is not Weighting.update

    def initial_state(self, count: int) -> Any:
        """Any tree of arrays whose shapes stay the same, for that many terms."""
        return ()

    def update(
        self, key: PRNGKeyArray, terms: Terms, weights: PerTerm, state: Any
    ) -> tuple[PerTerm, Any]:
        """The next weights and state. A weight that is negative or not finite is not taken."""
        return weights, state


@dataclasses.dataclass(frozen=True)
class _Equalising(Weighting, abc.ABC):
    """Moves towards the weights under which all terms are of one size. The first term has 1."""

    momentum: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fields("weighting", self, "momentum")

    @abc.abstractmethod
    def sizes(self, terms: Terms) -> PerTerm: ...

    def initial_state(self, count: int) -> Any:
        return np.zeros(())  # the momentum of the next update: the first has nothing to average

    def update(
        self, key: PRNGKeyArray, terms: Terms, weights: PerTerm, state: Any
    ) -> tuple[PerTerm, Any]:
        sizes = self.sizes(terms)
        wanted = jnp.where((sizes > 0) & (sizes[0] > 0), sizes[0] / sizes, weights)
        return state * weights + (1 - state) * wanted, jnp.asarray(self.momentum)


@dataclasses.dataclass(frozen=True)
class GradientNorm(_Equalising):
    """Wang, Teng and Perdikaris (2021), with the norms of their later code, jaxpi."""

    def sizes(self, terms: Terms) -> PerTerm:
        return jnp.linalg.norm(terms.gradients, axis=1)


@dataclasses.dataclass(frozen=True)
class Ntk(_Equalising):
    """Wang, Yu and Perdikaris (2022)."""

    def sizes(self, terms: Terms) -> PerTerm:
        return terms.kernel_traces


class TermWeights(NamedTuple):
    """Where a weighting has come to. It outlasts stages and rounds."""

    weights: PerTerm
    state: Any
    steps: Int[Any, ""]


@dataclasses.dataclass(frozen=True)
class Reweighter:
    """A weighting as the trainer holds it, for the first `count` of its terms."""

    weighting: Weighting
    count: int
    every: int

    def start(self, weights: np.ndarray) -> TermWeights:
        state = jax.tree.map(np.asarray, self.weighting.initial_state(self.count))
        return TermWeights(weights.astype(float), state, np.int32(0))

    def steps_to_update(self, present: TermWeights) -> Array:
        """From one to `every`, which means that an update is due now."""
        return self.every - present.steps % self.every

    def updated(
        self,
        key: PRNGKeyArray,
        plain: Objective,
        causal: Objective,
        vector: Vector,
        present: TermWeights,
    ) -> TermWeights:
        """The weighting sees the `causal` objective, in which late times may count less."""
        batch = plain.batch
        masses = jnp.zeros(self.count).at[batch.terms].add((batch.factors**2).sum(1))
        terms = Terms(causal, vector, plain.across_devices(masses))
        before = jnp.asarray(present.weights), present.state
        try:
            found = self.weighting.update(key, terms, *before)
            is_alike = jax.tree.map(jnp.shape, tuple(found)) == jax.tree.map(jnp.shape, before)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"weighting: `update` failed ({brief(error)}). It is compiled, so write it with "
                "jax.numpy, and return (weights, state)."
            ) from error
        if not is_alike:
            raise InputError(
                "weighting: `update` changed a shape. Return (weights, state), with a weight for "
                "each term and a state like that of `initial_state`."
            )
        weights, state = jax.tree.map(
            lambda new, old: jnp.asarray(new, old.dtype), tuple(found), before
        )
        is_usable = jnp.isfinite(weights) & (weights >= 0)
        return TermWeights(jnp.where(is_usable, weights, present.weights), state, present.steps)

    def weighted(self, objective: Objective, present: TermWeights) -> Objective:
        batch = objective.batch
        gains = jnp.sqrt(present.weights).astype(batch.factors.dtype)[batch.terms]
        return dataclasses.replace(
            objective, batch=batch._replace(factors=batch.factors * gains[:, None])
        )
