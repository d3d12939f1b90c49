"""Milliseconds per step with a Flax module or with replaced points, beside the plain case."""

import contextlib
import statistics
from typing import Any

import flax.linen as nn
import jax

from fipinn_jax.cli.shell import prepare_jax

_TURNS = 3
_MLP = {"network.width": 14, "network.depth": 4, "network.activation": "tanh"}


class Dense(nn.Module):
    """The same network as `_MLP`."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(4):
            x = nn.tanh(nn.Dense(14)(x))
        return nn.Dense(1)(x)


def step_time(optimizer: str, steps: int, settings: dict[str, Any]) -> float:
    """Over the second half of a round, by when all is compiled."""
    import fipinn_jax as fp

    seconds = []

    def note(row: dict[str, Any]) -> None:
        seconds.append(row["seconds"])
        if len(seconds) == 2:
            raise StopIteration

    chosen: dict[str, Any] = {
        "optimizer": optimizer,
        "optimizer.steps": 2 * steps,
        "points.interior": 2000,
    }
    with contextlib.suppress(fp.InputError):
        fp.solve(
            "poisson_peak", recipe="plain", log_every=steps, callback=note, **chosen | settings
        )
    return 1e3 * (seconds[1] - seconds[0]) / steps


def main() -> None:
    prepare_jax(None)
    module = {"network": Dense()}
    trials: list[tuple[str, str, int, dict[str, Any], dict[str, Any]]] = [
        ("R3 every 100 Adam steps", "adam", 1000, {}, {"sampler": "r3", "points.every": 100}),
        ("Flax module, Adam", "adam", 500, _MLP, module),
        ("Flax module, Gauss-Newton", "gauss_newton", 12, _MLP, module),
    ]
    for name, optimizer, steps, usual, users in trials:
        pairs = [
            [step_time(optimizer, steps, one) for one in (usual, users)] for _ in range(_TURNS)
        ]
        before, after = map(statistics.median, zip(*pairs, strict=True))
        ratios = sorted(round(second / first, 2) for first, second in pairs)
        print(f"{name}: {after:.1f} ms beside {before:.1f}; ratios {ratios}", flush=True)


if __name__ == "__main__":
    main()
