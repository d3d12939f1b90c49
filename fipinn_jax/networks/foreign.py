"""Any Flax module as the network. Its derivatives and its Jacobian come from JAX."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fipinn_jax.compiling import quick_jit
from fipinn_jax.errors import InputError
from fipinn_jax.networks.base import Network
from fipinn_jax.networks.core import Core, Stacked, Vector, shaped_like
from fipinn_jax.networks.jets import Features, Jet, partitions
from fipinn_jax.networks.nnx import NnxModule, is_nnx
from fipinn_jax.objects import brief
from fipinn_jax.problem.terms.field import Derivatives


@dataclasses.dataclass(frozen=True)
class Flax(Network):
    """`module` maps one point's inputs to a vector of the unknowns."""

    module: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.module, nn.Module) or is_nnx(self.module)):
            raise InputError(
                "network.module: expected a flax.linen module, or one of flax.nnx. Write "
                "network.module._target_=my.Net, or in Python network=Net()."
            )
        if self.max_weights:
            raise InputError("network.max_weights: a Flax module cannot be widened. Leave it at 0.")

    def features(self, jet: Jet) -> Jet:
        raise NotImplementedError("a Flax module takes no jets")


class ForeignCore(Core):
    network: Flax
    has_output_layer = False

    @functools.cached_property
    def input_count(self) -> int:
        circles = len(self.periodic) * (2 * self.network.periodic_harmonics - 1)
        return self.dimension + circles + self.further

    def at_points(self, layers: Any, inputs: Features) -> Features:
        def one(point: Array) -> Array:
            found = self._module.apply({**self._constants, "params": layers}, point)
            return jnp.reshape(found, self.outputs)

        return jax.vmap(one, 1, 1)(inputs)

    def apply(self, wanted: Derivatives, layers: Any, *inputs: Any) -> Stacked:
        """Faa di Bruno's formula, around the derivatives of the module's own inputs."""
        jet = self._inputs(wanted, *inputs)
        parts, function = jet.dense(), functools.partial(self.at_points, layers)

        def along(*directions: Features) -> Features:
            return directional(function, jet.value, directions)

        def channel(partial: tuple[int, ...]) -> Features:
            terms = [
                times * along(*(parts[group] for group in groups))
                for groups, times in partitions(partial).items()
                if all(group in jet.parts for group in groups)
            ]
            return functools.reduce(jnp.add, terms)

        found = [channel(partial) for partial in wanted.partials]
        if wanted.laplacian:
            slopes = jnp.stack([parts[(axis,)] for axis in wanted.laplacian])
            curved = jax.vmap(lambda slope: along(slope, slope))(slopes).sum(0)
            is_bent = (last := wanted.channels[-1]) in jet.parts
            found.append(curved + along(parts[last]) if is_bent else curved)
        return jnp.stack(found).astype(jet.value.dtype)

    def rows(
        self, wanted: Derivatives, vector: Vector, frame: Any, points: Any, more: Any, slopes: Any
    ) -> Array:
        def total(layers: Any, point: Array, inputs: Array, slope: Array) -> Array:
            found = self.apply(wanted, layers, frame, point[:, None], inputs[..., None])
            return (found[..., 0] * slope).sum()

        each = jax.vmap(jax.grad(total), (None, -1, -1, -1), -1)
        rows = jax.tree.leaves(each(shaped_like(self.shapes, vector), points, more, slopes))
        return jnp.concatenate([row.reshape(-1, points.shape[1]) for row in rows])

    def initial(self, rng: np.random.Generator) -> dict[str, Any]:
        with jax.enable_x64(True):
            found = self._init(rng.integers(2**32, size=2, dtype=np.uint32))["params"]
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), found)

    @functools.cached_property
    def fingerprint(self) -> list[float]:
        """Its values under fixed weights. A module of the same shapes may be another function."""
        size = sum(leaf.size for leaf in jax.tree.leaves(self.shapes))
        layers = shaped_like(self.shapes, 0.3 * np.sin(np.arange(size) ** 2.0))
        inputs = np.cos(np.arange(3.0 * self.input_count)).reshape(-1, 3)
        with jax.enable_x64(True):
            return np.nan_to_num(quick_jit(self.at_points)(layers, inputs)).ravel().tolist()

    @property
    def shapes(self) -> dict[str, Any]:
        return self._traced[0]

    @property
    def layers(self) -> tuple[str, ...]:
        return self._traced[1]

    @functools.cached_property
    def _module(self) -> Any:
        module = self.network.module
        return NnxModule(module) if is_nnx(module) else module

    def _variables(self, words: Any) -> dict[str, Any]:
        key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
        return self._module.init(key, jnp.zeros(self.input_count, float))

    @functools.cached_property
    def _init(self) -> Callable[..., dict[str, Any]]:
        # An NNX module holds its weights, which may change between two runs.
        return self._variables if is_nnx(self.network.module) else quick_jit(self._variables)

    @functools.cached_property
    def _constants(self) -> dict[str, Any]:
        """Variables that are not trained. Their key is fixed, so that no file need hold them."""
        if not self._traced[2]:
            return {}
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            found = jax.device_get(self._variables(np.zeros(2, np.uint32)))
        return {name: found[name] for name in self._traced[2]}

    @functools.cached_property
    def _traced(self) -> tuple[dict[str, Any], tuple[str, ...], list[str]]:
        """The weights' shapes, their layers as they are created, and the other collections."""
        order: list[str] = []

        def trial() -> Any:
            variables = self._variables(np.zeros(2, np.uint32))
            order.extend(variables.get("params", ()))
            return variables, self._module.apply(variables, jnp.zeros(self.input_count))

        wanted = f"It must map one point's {self.input_count} input(s) to {self.outputs} value(s)"
        try:
            with jax.enable_x64(True):
                variables, output = jax.eval_shape(trial)
        except Exception as error:
            raise InputError(
                f"network.module: it failed ({brief(error)}). {wanted}, with no batch axis, "
                "randomness or changing state."
            ) from None
        if getattr(output, "size", None) != self.outputs or not order:
            found = getattr(output, "shape", type(output).__name__) if order else "no weights"
            raise InputError(f"network.module: it gives {found}. {wanted}, one for each unknown.")
        if output.dtype != np.float64:
            raise InputError(
                f"network.module: it computes in {output.dtype}, and the checks need float64. "
                "Remove its dtype; precision=float32 trains in single precision."
            )
        others = [name for name in variables if name not in ("params", "intermediates")]
        return variables["params"], tuple(order), others


def directional(
    function: Callable[[Array], Array], at: Array, directions: Sequence[Array]
) -> Array:
    """A function's derivative along each direction in turn."""
    if not directions:
        return function(at)
    first, *rest = directions
    return jax.jvp(lambda near: directional(function, near, rest), (at,), (first,))[1]
