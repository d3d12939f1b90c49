"""The trial solution: a network in the problem's own units, with residuals and Jacobians."""

import dataclasses
import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fipinn_jax.networks.base import Linear, Module, Network
from fipinn_jax.networks.jets import Features, Jet, concatenate
from fipinn_jax.problem.model import Statement
from fipinn_jax.problem.terms import Derivatives, Partial, Term

BLOCK = 256
"""Points handled together: few enough that a layer's jets stay in the processor's cache."""

Columns = Float[Array, "d points"]
Row = Float[Array, " points"]


class Weights(NamedTuple):
    """unknowns = shift + scale * network output. Only `trained` is optimised."""

    trained: dict[str, Any]
    shift: Float[Any, " unknowns"]
    scale: Float[Any, " unknowns"]


@dataclasses.dataclass(frozen=True, eq=False)
class Ansatz:
    """Methods take points as columns, and are pure functions of the weights."""

    problem: Statement
    network: Network

    @functools.cached_property
    def module(self) -> Module:
        return Module(self.network, len(self.problem.unknowns))

    @property
    def shapes(self) -> dict[str, Any]:
        return {"network": self._traced[0], "parameters": np.zeros(len(self.problem.parameters))}

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.shapes))

    @property
    def layers(self) -> tuple[str, ...]:
        """The names of the layers, from the input to the output."""
        return tuple(self._traced[1])

    def initial(self, rng: np.random.Generator, shift: np.ndarray, scale: np.ndarray) -> Weights:
        """Random weights, drawn by NumPy: compiling JAX's generator would take seconds."""
        shapes, deviations = self.shapes["network"], self._traced[1]

        def draw(layer: str, name: str) -> np.ndarray:
            shape, inputs = shapes[layer][name].shape, shapes[layer]["kernel"].shape[1]
            if self.network.initialisation == "uniform":
                return rng.uniform(-1, 1, shape) / inputs**0.5
            return deviations[layer][name] * rng.standard_normal(shape)

        network = {
            layer: {name: draw(layer, name) for name in sorted(own)}
            for layer, own in sorted(shapes.items())
        }
        return Weights(
            {"network": network, "parameters": np.zeros(len(self.problem.parameters))}, shift, scale
        )

    def parameters(self, weights: Weights) -> Float[Array, " parameters"]:
        """The fitted parameters, which are trained as relative changes to the first guess."""
        change = weights.trained["parameters"]
        guess = np.array(list(self.problem.parameters.values()), change.dtype)
        return guess + np.where(guess == 0, 1, np.abs(guess)) * change

    def derivatives(
        self, weights: Weights, points: Columns, wanted: Derivatives
    ) -> dict[Partial, Features]:
        variables = {"params": weights.trained["network"]}
        return self._outputs(weights, self.module.apply(variables, self._inputs(points, wanted)))

    def residuals(self, term: Term, weights: Weights, points: Columns, extras: Columns) -> Row:
        if term.function is not None:
            return jax.vmap(self._python_residual(term), (None, 1, 1))(weights, points, extras)
        local = self.derivatives(weights, points, term.derivatives)
        pointwise = jax.vmap(term.residual, (1, 1, 1, None))
        return pointwise(points, extras, local, self.parameters(weights))

    def jacobian(
        self, term: Term, weights: Weights, points: Columns, extras: Columns, factors: Row
    ) -> tuple[Row, Float[Array, "weights points"]]:
        """`factors * residuals` and its transposed Jacobian, in the order of `ravel_pytree`."""
        if term.function is not None:
            residual = self._python_residual(term)
            gradient = jax.value_and_grad(lambda t, *at: residual(weights._replace(trained=t), *at))
            values, rows = jax.vmap(gradient, (None, 1, 1), -1)(weights.trained, points, extras)
            values, rows = jax.tree.map(
                lambda part: part * factors[(None,) * (part.ndim - 1)], (values, rows)
            )
        else:
            values, rows = self._layerwise_jacobian(term, weights, points, extras, factors)
        flat = [row.reshape(-1, len(factors)) for row in jax.tree.leaves(rows)]
        return values, jnp.concatenate(flat)

    def _layerwise_jacobian(
        self, term: Term, weights: Weights, points: Columns, extras: Columns, factors: Row
    ) -> tuple[Row, dict[str, Any]]:
        # Points do not interact, so one backward pass gives every point's sensitivity to every
        # layer's output. A kernel's rows are then outer products of that with the layer's input.
        inputs = self._inputs(points, term.derivatives)
        variables = {"params": weights.trained["network"]}

        def total(probes: Any, changes: Array) -> tuple[Array, Any]:
            jet, seen = self.module.apply(
                {**variables, "perturbations": probes}, inputs, mutable="inputs"
            )

            def pointwise(point: Array, extra: Array, local: Any, change: Array) -> Array:
                parameters = self.parameters(weights._replace(trained={"parameters": change}))
                return term.residual(point, extra, local, parameters)

            local = self._outputs(weights, jet)
            values = factors * jax.vmap(pointwise, 1)(points, extras, local, changes)
            return values.sum(), (values, seen["inputs"])

        shapes = jax.eval_shape(
            lambda: self.module.apply(variables, inputs, mutable=["inputs", "perturbations"])[1]
        )
        probes = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes["perturbations"])
        changes = jnp.tile(weights.trained["parameters"][:, None], (1, len(factors)))
        (effects, by_parameter), (values, seen) = jax.grad(total, (0, 1), has_aux=True)(
            probes, changes
        )
        rows = {}
        for name, layer in effects.items():
            effect, given = layer["jet"], seen[name]["jet"]
            kernel = sum(effect[p][:, None] * given[p][None] for p in effect)
            rows[name] = {"bias": effect[()], "kernel": kernel}
        return values, {"network": rows, "parameters": by_parameter}

    def _python_residual(self, term: Term) -> Any:
        def residual(weights: Weights, point: Array, extra: Array) -> Array:
            def field(at: Array) -> Array:
                column = jnp.asarray(at, point.dtype).reshape(-1, 1)
                return self.derivatives(weights, column, Derivatives())[()][:, 0]

            return term.on_field(point, extra, field, self.parameters(weights))

        return residual

    @functools.cached_property
    def _traced(self) -> tuple[dict[str, Any], dict[str, dict[str, float]]]:
        """The shape and the first standard deviation of every weight, by layer."""
        deviations: dict[Any, dict[str, float]] = {}

        def note(call: Any, arguments: Any, keywords: Any, context: Any) -> Any:
            if isinstance(context.module, Linear) and context.method_name == "__call__":
                deviations[context.module.name] = context.module.deviations(*arguments)
            return call(*arguments, **keywords)

        def shapes() -> Any:
            inputs = self._inputs(jnp.zeros((self.problem.domain.dimension, 1)), Derivatives())
            return self.module.init(jax.random.key(0), inputs)["params"]

        with nn.intercept_methods(note):
            return jax.eval_shape(shapes), deviations

    def _inputs(self, points: Columns, wanted: Derivatives) -> Jet:
        """Coordinates scaled to [-1, 1], with each periodic one wrapped onto a circle."""
        domain = self.problem.domain
        center, half = (a[:, None].astype(points.dtype) for a in (domain.center, domain.half_width))
        if not self.network.input_scaling:
            raw = ~np.isin(np.arange(domain.dimension), domain.periodic)
            center[raw], half[raw] = 0, 1
        jet = Jet.of_points(points - center, wanted).affine(lambda part: part / half)
        if not domain.periodic:
            return jet
        periodic = np.isin(np.arange(domain.dimension), domain.periodic)
        circle = jet.affine(lambda part: np.pi * part[periodic]).waves()
        return concatenate([circle, jet.affine(lambda part: part[~periodic])])

    def _outputs(self, weights: Weights, jet: Any) -> dict[Partial, Features]:
        return jet.affine(
            lambda part: weights.scale[:, None] * part, weights.shift[:, None]
        ).dense()


def map_blocks(function: Any, *rows: Any, block: int = 4 * BLOCK) -> Any:
    """Apply a function of columns to arrays of rows, a block at a time; results are rows again."""
    count = len(rows[0])
    if count <= block:
        return jax.tree.map(lambda part: part.T, function(*(part.T for part in rows)))
    padding = -count % block
    blocks = [
        jnp.pad(part, ((0, padding), (0, 0)), "edge").reshape(-1, block, part.shape[1])
        for part in rows
    ]
    results = jax.lax.map(lambda parts: map_blocks(function, *parts, block=block), blocks)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], results)


def widened(old: Weights, fresh: Weights) -> Weights:
    """Embed a network in a wider one that computes the same function.

    New units get the random inputs of `fresh`, and feed no old unit until training connects them.
    """

    def embed(small: np.ndarray, large: np.ndarray) -> np.ndarray:
        large = np.array(large)
        large[: len(small)] = 0
        large[tuple(map(slice, small.shape))] = small
        return large

    return old._replace(trained=jax.tree.map(embed, old.trained, fresh.trained))


def rescaled(weights: Weights, shift: np.ndarray, scale: np.ndarray) -> Weights:
    """The same function under another shift and scale."""
    network = weights.trained["network"]
    output = {
        "kernel": network["output"]["kernel"] * (weights.scale / scale)[:, None],
        "bias": (network["output"]["bias"] * weights.scale + weights.shift - shift) / scale,
    }
    return Weights({**weights.trained, "network": {**network, "output": output}}, shift, scale)


def damped_output(weights: Weights, factor: float) -> Weights:
    """The function that strays `factor` times as far from the shift."""
    return rescaled(weights._replace(scale=factor * weights.scale), weights.shift, weights.scale)
