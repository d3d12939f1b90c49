"""DeepXDE in the benchmark. DDE_BACKEND chooses its back end."""

import importlib
import os
from typing import Any

import deepxde as dde
import numpy as np
from protocol import Stopwatch, report_step_time, serve

_ON_JAX = os.environ["DDE_BACKEND"] == "jax"


def step(dimension: int, interior: int, boundary: int) -> None:
    """The problem of `poisson_highdim`, on a 7 x 20 tanh network in float32."""
    exp = importlib.import_module("jax.numpy" if _ON_JAX else "torch").exp

    def residual(x: Any, u: Any) -> Any:
        seconds = [dde.grad.hessian(u, x, i=i, j=i) for i in range(dimension)]
        laplacian = sum(second[0] if _ON_JAX else second for second in seconds)
        square = (x * x).sum(1)[:, None]
        return laplacian - (400 * square - 20 * dimension) * exp(-10 * square)

    cube = dde.geometry.Hypercube([-1] * dimension, [1] * dimension)
    walls = dde.icbc.DirichletBC(
        cube, lambda x: np.exp(-10 * (x * x).sum(1, keepdims=True)), lambda _, on: on
    )
    data = dde.data.PDE(cube, residual, walls, interior, boundary, train_distribution="pseudo")
    model = dde.Model(data, dde.nn.FNN([dimension, *[20] * 7, 1], "tanh", "Glorot normal"))
    model.compile("adam", lr=1e-4)
    model.train(iterations=1)
    inputs, targets, extras = data.train_next_batch()

    def take_steps(count: int) -> None:
        # Its inner step alone: `train` would add an evaluation at each end of the burst.
        for _ in range(count):
            model._train_step(inputs, targets, extras)
        if _ON_JAX:
            importlib.import_module("jax").block_until_ready(model.params)

    report_step_time(take_steps)


def burgers(cap: float, goal: float, seed: int) -> None:
    """Adam, L-BFGS and RAR, with the settings of DeepXDE's example for this problem."""
    stopwatch = Stopwatch(cap, goal)
    dde.config.set_random_seed(seed)

    def residual(x: Any, u: Any) -> Any:
        u_x, u_t = (dde.grad.jacobian(u, x, j=axis) for axis in range(2))
        return u_t + u * u_x - 0.01 / np.pi * dde.grad.hessian(u, x, i=0, j=0)

    class Laps(dde.callbacks.Callback):
        epochs = 0

        def on_epoch_end(self) -> None:
            self.epochs += 1
            # An epoch of L-BFGS is up to a thousand iterations.
            if model.opt_name != "adam" or self.epochs % 1000 == 0:
                stopwatch.lap(model.predict)

    def train(*callbacks: Any) -> None:
        model.compile("adam", lr=1e-3)
        model.train(iterations=10_000, disregard_previous_best=True, callbacks=[Laps(), *callbacks])
        model.compile("L-BFGS")
        model.train(callbacks=[Laps()])

    slab = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    conditions = [
        dde.icbc.DirichletBC(slab, lambda _: 0, lambda _, on: on),
        dde.icbc.IC(slab, lambda x: -np.sin(np.pi * x[:, :1]), lambda _, on: on),
    ]
    data = dde.data.TimePDE(
        slab, residual, conditions, num_domain=2500, num_boundary=100, num_initial=160
    )
    model = dde.Model(data, dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal"))
    train()
    candidates, mean_residual = slab.random_points(100_000), np.inf
    while mean_residual > 0.005:
        sizes = np.abs(model.predict(candidates, operator=residual))
        mean_residual = sizes.mean()
        data.add_anchors(candidates[[sizes.argmax()]])
        train(dde.callbacks.EarlyStopping(min_delta=1e-4, patience=2000))
    stopwatch.lap(model.predict)


if __name__ == "__main__":
    serve({"step": step, "burgers": burgers})
