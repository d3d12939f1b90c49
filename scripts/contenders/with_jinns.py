"""jinns in the benchmark, in float64, with self-scaled Broyden.

Its natural gradient stays above an error of 0.3 on this problem.
"""

from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

import equinox as eqx
import jax.numpy as jnp
import jinns
from jinns.solver import GetJinnsVariableName
from protocol import Stopwatch, serve


def callback_value(params: Any, batch: Any, loss: Any) -> Any:
    return loss.evaluate(params, batch)[0]


def callback_gradient(params: Any, batch: Any, loss: Any) -> Any:
    return jax.grad(callback_value)(params, batch, loss)


def burgers(cap: float, goal: float, seed: int, interior: int = 8000, width: int = 14) -> None:
    """Uniform points are all that this optimizer gets, so there are enough to see the shock."""
    stopwatch = Stopwatch(cap, goal)
    network_key, data_key = jax.random.split(jax.random.key(seed))
    hidden = [
        part
        for size in (2, width, width, width)
        for part in [(eqx.nn.Linear, size, width), (jnp.tanh,)]
    ]
    layers = (*hidden, (eqx.nn.Linear, width, 1))
    network, weights = jinns.nn.PINN_MLP.create(
        key=network_key, eqx_list=layers, eq_type="PDENonStatio"
    )
    params = jinns.parameters.Params(nn_params=weights, eq_params={"nu": jnp.array(0.01 / jnp.pi)})
    data = jinns.data.CubicMeshPDENonStatio(
        key=data_key, n=interior, nb=400, ni=400, dim=1, min_pts=(-1,), max_pts=(1,), tmin=0, tmax=1
    )
    loss = jinns.loss.LossPDENonStatio(
        u=network,
        loss_weights=jinns.loss.LossWeightsPDENonStatio(
            dyn_loss=1, initial_condition=10, boundary_loss=10
        ),
        dynamic_loss=jinns.loss.BurgersEquation(Tmax=1),
        boundary_condition=jinns.loss.Dirichlet(),
        initial_condition_fun=lambda x: -jnp.sin(jnp.pi * x),
        params=params,
    )
    method, burst = jinns.optimizers.scale_by_SSBroyden_family(), 250
    names = {"value": "train_loss_value", "grad_pt": "grads", "batch": "batch", "loss": "loss"}
    extras: dict[str, Any] = {key: GetJinnsVariableName(name) for key, name in names.items()}
    extras |= {"value_fn": callback_value, "grad_fn": callback_gradient}

    @jax.jit  # compiled once, where calling `solve` again would compile again
    def train(params: Any, state: Any) -> tuple[Any, Any]:
        found = jinns.solve(
            n_iter=burst,
            init_params=params,
            data=data,
            loss=loss,
            optimizer=method,
            opt_state=state,
            verbose=False,
            ahead_of_time=False,
            extra_optax_args_and_kwargs=extras,
        )
        return found[0], found[5]

    predict = jax.jit(jax.vmap(lambda point, params: network(point[::-1], params), (0, None)))
    # Fixed dtypes from the start, or the second burst would compile again.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), method.init(params))
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), params)
    while True:
        params, state = jax.block_until_ready(train(params, state))
        stopwatch.lap(lambda points, params=params: predict(points, params))  # type: ignore[misc]


if __name__ == "__main__":
    serve({"burgers": burgers})
