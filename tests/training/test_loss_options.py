"""Weightings, mini-batches and the loop of an accelerator, each against a plain calculation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import statement

import fipinn_jax as fp
from fipinn_jax.networks.ansatz import Ansatz
from fipinn_jax.networks.core import flat, shaped_like
from fipinn_jax.networks.mlp import Mlp
from fipinn_jax.training.batch import WeightedPoints, pack
from fipinn_jax.training.gathering import gathered
from fipinn_jax.training.objective import is_free
from fipinn_jax.training.trainer import Trainer
from fipinn_jax.training.weighting import GradientNorm, Ntk, Reweighter

pytestmark = pytest.mark.usefixtures("float64")
RATE, FIXED_WEIGHTS = 1e-3, np.array([0.5, 3.0])


@dataclasses.dataclass(frozen=True)
class Descent(fp.Method):
    stochastic = True

    def init(self, vector, hint):
        return fp.OptimizerState.start(vector, hint)

    def step(self, objective, state):
        loss, gradient = objective.loss_and_gradient(state.vector)
        return state.after(state.vector - RATE * gradient, loss)


@dataclasses.dataclass(frozen=True)
class Noting(fp.Weighting):
    """Keeps all that it sees, and offers a weight that cannot be taken."""

    def initial_state(self, count):
        return {"losses": np.zeros(count), "gram": np.zeros((10, 10))}

    def update(self, key, terms, weights, state):
        rows = terms.jacobian(terms.names[terms.kinds.index("equation")])
        return jnp.array([2.0, jnp.nan]), {"losses": terms.losses, "gram": rows.T @ rows}


class Bench:
    """A network of three units on the line, by hand and in a trainer."""

    def __init__(self, **options):
        problem, rng = statement(), np.random.default_rng(0)
        ansatz = Ansatz(problem, Mlp(3, 1, "tanh", output_gain=1))
        self.start = ansatz.initial(rng, np.zeros(1), np.ones(1))
        self.vector = flat(self.start.trained)
        self.points = rng.uniform(size=(70, 1)), np.array([[0.0], [1.0]])
        self.rows = {
            term.name: WeightedPoints(at, 0 * at, np.full(len(at), (weight / len(at)) ** 0.5))
            for term, at, weight in zip(problem.terms, self.points, FIXED_WEIGHTS, strict=True)
        }
        counts = {"poisson": 100, "ends": 2}
        self.trainer = Trainer(ansatz, Descent(), problem.terms, counts, block=32, **options)

    def run(self, *stops):
        trainer = self.trainer
        training, batch = trainer.start(self.start, 0), trainer.prepare(self.rows)
        for until in stops:
            training = trainer.run(training, self.start, batch, until, is_free(self.start))
        return training

    def residuals(self, vector):
        layers = shaped_like(self.start.trained, vector)["network"]
        hidden, output = layers["hidden_0"], layers["output"]

        def u(x):
            units = jnp.tanh(hidden["kernel"][:, 0] * (2 * x - 1) + hidden["bias"])
            return output["kernel"][0] @ units + output["bias"][0]

        def poisson(x):
            return -jax.grad(jax.grad(u))(x) - np.pi**2 * jnp.sin(np.pi * x)

        return jax.vmap(poisson)(self.points[0][:, 0]), jax.vmap(u)(self.points[1][:, 0])

    def linearised(self, vector):
        """By term: its loss, its gradient, and the Jacobian of its residuals over root n."""
        values, slopes = jax.jit(lambda v: (self.residuals(v), jax.jacfwd(self.residuals)(v)))(
            vector
        )
        return (
            np.array([np.mean(r**2) for r in values]),
            np.array([2 * r @ J / len(r) for r, J in zip(values, slopes, strict=True)]),
            [np.asarray(J) / len(J) ** 0.5 for J in slopes],
        )


@pytest.mark.parametrize(("kind", "is_accelerated"), [(GradientNorm, True), (Ntk, False)])
def test_the_usual_weightings_follow_their_formulas(kind, is_accelerated):
    reweighter = Reweighter(kind(momentum=0.75), 2, every=2)
    bench = Bench(reweighter=reweighter, is_accelerated=is_accelerated)
    vector, weights = bench.vector, None
    for step in range(3):
        _, gradients, jacobians = bench.linearised(vector)
        sizes = np.linalg.norm(gradients, axis=1)
        if kind is Ntk:
            sizes = np.array([np.trace(rows @ rows.T) for rows in jacobians])
        if step % 2 == 0:
            weights = 0.75 * weights + 0.25 * sizes[0] / sizes if step else sizes[0] / sizes
        vector = vector - RATE * (FIXED_WEIGHTS * weights) @ gradients
    found = bench.run(1, 3)
    np.testing.assert_allclose(found.term_weights.weights, weights, rtol=1e-10)
    np.testing.assert_allclose(found.optimizer.vector, vector, rtol=1e-10)
    assert bench.trainer._compiled._cache_size() == 1


def test_a_weighting_sees_the_terms_without_their_weights():
    bench = Bench(reweighter=Reweighter(Noting(), 2, every=5))
    losses, _, (jacobian, _) = bench.linearised(bench.vector)
    weights, state, _ = bench.run(1).term_weights
    np.testing.assert_allclose(state["losses"], losses, rtol=1e-12)
    np.testing.assert_allclose(state["gram"], jacobian.T @ jacobian, rtol=1e-10, atol=1e-12)
    assert weights.tolist() == [2, 1]


def test_a_batch_is_a_fair_draw_of_its_own_term():
    points = np.arange(107.0)[:, None]
    parts = [points[:37], points[:0], points[37:]]
    batch = pack([WeightedPoints(at, -at, 1 + at[:, 0]) for at in parts], 9, "float64", 16)
    batch, keys = jax.device_put(batch), jax.random.split(jax.random.key(0), 4000)
    drawn = jax.vmap(lambda key: gathered(batch, 2, 8, key))(keys)
    chosen = np.asarray(drawn.points[:, 0], int)
    np.testing.assert_allclose(drawn.factors, (1 + chosen) * (70 / 8) ** 0.5)
    np.testing.assert_array_equal(drawn.extras, -drawn.points)
    shares = np.bincount(chosen.ravel(), minlength=107) / len(keys)
    assert not shares[:37].any() and np.allclose(shares[37:], 8 / 70, rtol=0.2)
    whole = gathered(batch, 0, 40, keys[0])
    assert whole.factors.tolist() == [*range(1, 38), 0, 0, 0]
    assert not gathered(batch, 1, 8, keys[0]).has_points


def test_a_step_on_a_batch_is_the_gradient_at_that_many_points():
    bench = Bench(batch_size=1)
    residuals, slopes = bench.residuals(bench.vector), jax.jacfwd(bench.residuals)(bench.vector)
    inside, ends = (
        2 * weight * r[:, None] * J
        for weight, r, J in zip(FIXED_WEIGHTS, residuals, slopes, strict=True)
    )
    taken = (bench.vector - bench.run(1).optimizer.vector) / RATE
    misses = np.abs(np.asarray(inside)[:, None] + np.asarray(ends)[None] - taken).max(2)
    assert (misses < 1e-9).sum() == 1
    np.testing.assert_array_equal(bench.run(7).optimizer.vector, bench.run(2, 7).optimizer.vector)
    assert bench.trainer._compiled._cache_size() == 1


def waits(jaxpr):
    """The loops of unknown length and the branches: at each, a GPU asks the host what to do."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("while", "cond"):
            yield equation.primitive.name
        for value in jax.tree.leaves(equation.params):
            if hasattr(inner := getattr(value, "jaxpr", value), "eqns"):
                yield from waits(inner)


@pytest.mark.parametrize("batch_size", [None, 8])
def test_an_accelerator_waits_for_the_host_only_between_strides(batch_size):
    def found(is_accelerated):
        bench = Bench(is_accelerated=is_accelerated, batch_size=batch_size)
        trainer, start = bench.trainer, bench.start
        given = trainer.prepare(bench.rows), trainer.start(start, 0), start, 5, is_free(start), None
        return list(waits(trainer._compiled.trace(*given).jaxpr)), trainer._stride

    assert found(True) == (["while"], 20)
    assert found(False)[1] == 0 and (batch_size or "cond" in found(False)[0])
