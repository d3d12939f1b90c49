"""Print how the failure-probability estimator, plain SAIS and Monte Carlo fare on known regions."""

import argparse
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import fipinn_jax as fp

EVALUATIONS = 200_000


class Region(NamedTuple):
    limit_state: Callable[[jax.Array], jax.Array]
    prior: fp.Prior
    truth: float


def regions() -> dict[str, Region]:
    """Eight regions on which SAIS struggles, then six of other kinds."""
    norm, square = jnp.linalg.norm, fp.Prior.uniform([-1, -1], [1, 1])
    # Where 1000 exp(-30 r^2) > 1: a disc that just fits inside the square.
    bump = math.pi * math.log(1000) / 30 / 4
    ring = fp.Prior.uniform([-1, -1], [1, 1], inside=lambda x: (norm(x) > 0.5) & (norm(x) < 1))
    return {
        "disc": Region(lambda x: 0.05 - norm(x - 0.5), square, math.pi * 0.05**2 / 4),
        "corner": Region(lambda x: 0.2 - norm(x - 1), square, math.pi * 0.2**2 / 16),
        "two discs": Region(
            lambda x: 0.05 - jnp.minimum(norm(x - 0.5), norm(x + 0.5)),
            square,
            math.pi * 0.05**2 / 2,
        ),
        "strip": Region(lambda x: 0.005 - jnp.abs(x[0]), square, 5e-3),
        "9-d ball": Region(
            lambda x: 0.5 - norm(x),
            fp.Prior.uniform([-1] * 9, [1] * 9),
            math.pi**4.5 / math.gamma(5.5) / 4**9,
        ),
        "frame": Region(lambda x: jnp.abs(x).max() - 0.9, square, 0.19),
        "bump and slab": Region(
            lambda x: jnp.maximum(1000 * jnp.exp(-30 * norm(x - 0.5) ** 2) - 1, -0.5 - x[0]),
            square,
            0.25 + bump,
        ),
        "Gaussian tail": Region(
            lambda x: x[0] - 10, fp.Prior.gaussian([0, 0], 3), ndtr(-10 / 3**0.5)
        ),
        "four tiny discs": Region(lambda x: 1e-3 - norm(jnp.abs(x) - 0.5), square, math.pi * 1e-6),
        "slanted sliver": Region(lambda x: 1e-6 - jnp.abs(x[0] - x[1]), square, 1e-6),
        "flat needle": Region(lambda x: (norm(x - 0.3) < 0.02) - 0.5, square, math.pi * 1e-4),
        "rim of a ring": Region(lambda x: 0.50001 - norm(x), ring, (0.50001**2 - 0.25) / 0.75),
        "50-d half-space": Region(
            lambda x: x.sum() / 50**0.5 - 5, fp.Prior.gaussian([0] * 50, 1), ndtr(-5)
        ),
        "cut Gaussian": Region(
            lambda x: x[0] - 8,
            fp.Prior.gaussian([0, 0], 3, lower=[1, 0], upper=[np.inf, 1]),
            ndtr(-8 / 3**0.5) / ndtr(-1 / 3**0.5),
        ),
    }


def measure(region: Region, seeds: int) -> dict[str, np.ndarray]:
    """Per seed: each method's estimate over the truth, and whether the interval holds the truth."""

    def one(key: jax.Array) -> dict[str, jax.Array]:
        found = fp.failure_probability(
            key, region.limit_state, region.prior, evaluations=EVALUATIONS
        )
        draws = region.prior.draw(key, EVALUATIONS).points
        return {
            "estimator": found.probability / region.truth,
            "covers": (found.lower <= region.truth) & (region.truth <= found.upper),
            "SAIS": fp.sais(key, region.limit_state, region.prior).probability / region.truth,
            "Monte Carlo": (jax.vmap(region.limit_state)(draws) > 0).mean() / region.truth,
        }

    return jax.device_get(jax.lax.map(one, jax.random.split(jax.random.key(0), seeds)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--regions", nargs="+", choices=list(regions()), default=list(regions()))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    print(f"Estimate / truth over {options.seeds} seeds: median (5% to 95%)\n")
    print("| Region | True P_F | `failure_probability` | Interval covers | SAIS | Monte Carlo |")
    print("|---|---|---|---|---|---|")
    for name in options.regions:
        region = regions()[name]
        found = measure(region, options.seeds)
        ours, sais, plain = (
            "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(found[method], [0.5, 0.05, 0.95]))
            for method in ("estimator", "SAIS", "Monte Carlo")
        )
        cells = [name, f"{region.truth:.2e}", ours, f"{found['covers'].mean():.1%}", sais, plain]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
