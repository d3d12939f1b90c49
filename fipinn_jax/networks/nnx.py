"""An NNX module behind the two pure functions that a Linen module has."""

import dataclasses
import functools
import inspect
import sys
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

Path = tuple[Any, ...]


def is_nnx(module: Any) -> bool:
    """A module, or a class that waits for its `rngs`. Whoever has one has imported NNX."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return False
    kind = module.func if isinstance(module, functools.partial) else module
    return isinstance(module, nnx.Module) or (
        inspect.isclass(kind) and issubclass(kind, nnx.Module)
    )


@dataclasses.dataclass(frozen=True)
class NnxModule:
    """A module starts from the weights that it holds, and is never changed. A class draws them."""

    given: Any

    def init(self, key: PRNGKeyArray, point: Array) -> dict[str, Any]:
        from flax import nnx

        module = self._built(key)
        weights = dict(nnx.to_flat_state(nnx.state(module, nnx.Param)))
        layers: dict[str, dict[str, Array]] = {}
        for path in sorted(weights, key=functools.partial(_creation_order, module)):
            layer, name = _names(path)
            layers.setdefault(layer, {})[name] = weights[path][...]
        return {"params": layers}

    def apply(self, variables: dict[str, Any], point: Array) -> Array:
        from flax import nnx

        graph, weights, rest = self._parts
        found = {}
        for path, variable in nnx.to_flat_state(weights):
            layer, name = _names(path)
            found[path] = variable.replace(variables["params"][layer][name])
        module = nnx.merge(graph, nnx.from_flat_state(found), rest, copy=True)
        before = jax.tree.leaves(nnx.state(module))
        output = module(point)
        after = jax.tree.leaves(nnx.state(module))
        if any(old is not new for old, new in zip(before, after, strict=False)):
            raise ValueError("a call changes its state")
        return output

    @functools.cached_property
    def _parts(self) -> Any:
        """What is no `nnx.Param` is drawn with a fixed key, so that no file need hold it."""
        from flax import nnx

        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return nnx.split(self._built(jax.random.key(0)), nnx.Param, ...)

    def _built(self, key: PRNGKeyArray) -> Any:
        from flax import nnx

        return self.given if isinstance(self.given, nnx.Module) else self.given(rngs=nnx.Rngs(key))


def _names(path: Path) -> tuple[str, str]:
    """Of a weight's layer, and of the weight within it."""
    return ".".join(map(str, path[:-1] or path)), str(path[-1])


def _creation_order(module: Any, path: Path) -> list[int]:
    """NNX sorts its attributes by name, and `frozen_layers` counts them as they were made."""
    order = []
    for step in path:
        if isinstance(step, int):
            order.append(step)
            module = module[step]
        else:
            members = module if isinstance(module, dict) else vars(module)
            order.append(list(members).index(step))
            module = members[step]
    return order
