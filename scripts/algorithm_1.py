"""Algorithm 1 of Gao, Yan and Zhou (2023) on one page, for Poisson's equation with a peak."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array, jacfwd, vmap

import fipinn_jax as fp

network = nn.Sequential([nn.Dense(12), nn.tanh, nn.Dense(12), nn.tanh, nn.Dense(1)])
prior, adam = fp.Prior.uniform([-1, -1], [1, 1]), optax.adam(1e-2)


def exact(x: Array) -> Array:
    return jnp.exp(-20 * jnp.sum((x - 0.5) ** 2))  # gives the source and the boundary data


def miss(weights: optax.Params, x: Array) -> Array:
    return jnp.sum(jnp.asarray(network.apply(weights, x))) - exact(x)


def residual(weights: optax.Params, x: Array) -> Array:
    return jnp.trace(jacfwd(jacfwd(partial(miss, weights)))(x))  # the Laplacian, less the source


def loss(weights: optax.Params, interior: Array, boundary: Array) -> Array:
    inside = jnp.mean(vmap(partial(residual, weights))(interior) ** 2)
    return inside + 100 * jnp.mean(vmap(partial(miss, weights))(boundary) ** 2)


@jax.jit
def step(weights: optax.Params, state: optax.OptState, interior: Array, boundary: Array) -> tuple:
    updates, state = adam.update(jax.grad(loss)(weights, interior, boundary), state)
    return optax.apply_updates(weights, updates), state


@jax.jit
def failures(key: Array, weights: optax.Params, epsilon_r: float) -> fp.Proposal:
    return fp.sais(key, lambda x: abs(residual(weights, x)) - epsilon_r, prior, final_samples=200)


def main(epsilon_r: float = 0.5, epsilon_p: float = 0.05, most_rounds: int = 10) -> None:
    keys = iter(jax.random.split(jax.random.key(0), most_rounds + 4))
    state = adam.init(weights := network.init(next(keys), jnp.zeros(2)))
    interior, boundary, test = (prior.draw(next(keys), n).points for n in (50, 50, 10_000))
    boundary /= jnp.abs(boundary).max(axis=1, keepdims=True)
    for s in range(1, most_rounds + 1):
        for _ in range(2000):
            weights, state = step(weights, state, interior, boundary)  # line 3
        found = failures(next(keys), weights, epsilon_r)  # lines 4 and 5
        error = jnp.mean(vmap(partial(miss, weights))(test) ** 2) / jnp.mean(vmap(exact)(test) ** 2)
        print(f"{s}: {len(interior)} points, P_F {found.probability:.3f}, error {error**0.5:.4f}")
        if found.probability < epsilon_p:  # lines 6 to 8
            break
        interior = jnp.concatenate([interior, found.points[found.mask]])  # lines 9 and 10


if __name__ == "__main__":
    main()
