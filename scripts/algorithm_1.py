"""Algorithm 1 of Gao, Yan and Zhou (2023) on one page, for Poisson's equation with a peak."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array, vmap

import fipinn_jax as fp

network = nn.Sequential([nn.Dense(12), nn.tanh, nn.Dense(12), nn.tanh, nn.Dense(1)])
prior = fp.Prior.uniform([-1, -1], [1, 1])


def exact(x: Array) -> Array:
    return jnp.exp(-50 * jnp.sum((x - 0.5) ** 2))  # gives the source and the boundary data


def miss(weights: optax.Params, x: Array) -> Array:
    return jnp.sum(jnp.asarray(network.apply(weights, x))) - exact(x)


def residual(weights: optax.Params, x: Array) -> Array:
    return jnp.trace(jax.hessian(partial(miss, weights))(x))  # the Laplacian, less the source


@jax.jit
def train(weights: optax.Params, interior: Array, boundary: Array, steps: int) -> optax.Params:
    def loss(w: optax.Params) -> Array:
        inside, on_edge = vmap(partial(residual, w))(interior), vmap(partial(miss, w))(boundary)
        return jnp.mean(inside**2) + 1000 * jnp.mean(on_edge**2)

    def step(_: Array, carry: tuple) -> tuple:
        w, state = carry
        value, slope = optax.value_and_grad_from_state(loss)(w, state=state)
        updates, state = lbfgs.update(slope, state, w, value=value, grad=slope, value_fn=loss)
        return optax.apply_updates(w, updates), state

    lbfgs = optax.lbfgs(memory_size=30)
    return jax.lax.fori_loop(0, steps, step, (weights, lbfgs.init(weights)))[0]


def main(epsilon_r: float = 0.5, epsilon_p: float = 0.01, most_rounds: int = 10) -> None:
    keys = iter(jax.random.split(jax.random.key(0), most_rounds + 4))
    weights = network.init(next(keys), jnp.zeros(2))
    interior, boundary, test = (prior.draw(next(keys), n).points for n in (100, 100, 10_000))
    boundary /= jnp.abs(boundary).max(axis=1, keepdims=True)
    for s in range(1, most_rounds + 1):
        weights = train(weights, interior, boundary, 1000)  # line 3
        g = lambda x, w=weights: jnp.abs(residual(w, x)) - epsilon_r  # noqa: E731  line 4
        found = fp.sais(next(keys), g, prior, final_samples=200)  # line 5
        error = jnp.mean(vmap(partial(miss, weights))(test) ** 2) / jnp.mean(vmap(exact)(test) ** 2)
        print(f"{s}: {len(interior)} points, P_F {found.probability:.3f}, error {error**0.5:.4f}")
        if found.probability < epsilon_p:  # lines 6 to 8
            break
        interior = jnp.concatenate([interior, found.points[found.mask]])  # lines 9 and 10


if __name__ == "__main__":
    main()
