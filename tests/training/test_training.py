"""How training is laid out: its precision, and its blocks on devices."""

import contextlib
import itertools
import re
import types

import jax
import jax._src.compiler
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import SMALL, solve_small, statement

from fipinn_jax import config
from fipinn_jax.deep.context import DeepContext
from fipinn_jax.deep.finder import Deep
from fipinn_jax.networks.ansatz import Ansatz
from fipinn_jax.networks.mlp import Mlp
from fipinn_jax.solver.loop import rounds
from fipinn_jax.solver.seam import Round
from fipinn_jax.training import tiles
from fipinn_jax.training.batch import WeightedPoints, dealt, pack
from fipinn_jax.training.gauss_newton import GaussNewton
from fipinn_jax.training.lbfgs import Lbfgs
from fipinn_jax.training.objective import is_free
from fipinn_jax.training.trainer import Trainer


def rows(*counts):
    return [WeightedPoints(np.ones((n, 1)), np.ones((n, 1)), np.arange(1.0, n + 1)) for n in counts]


@pytest.mark.parametrize("name", ["adam", "lbfgs", "gauss_newton"])
def test_a_float32_step_evaluates_the_network_in_float32(name, float64):
    method = config.build(config.resolve({"optimizer": name}, {})).optimizer
    ansatz = Ansatz(statement(), Mlp(width=3, depth=1, activation="tanh"))
    weights = ansatz.initial(np.random.default_rng(0), np.zeros(1), np.ones(1))
    trainer = Trainer(ansatz, method, ansatz.problem.terms, {}, precision="float32")
    batch = trainer.prepare(dict(zip(["poisson", "ends"], rows(5, 2), strict=True)))
    given = trainer.start(weights, 0), jax.tree.map(np.float32, weights), 1, is_free(weights), None
    text = trainer._compiled.lower(batch, *given).as_text()
    assert set(re.findall(r"stablehlo\.tanh .*(f\d\d)>", text)) == {"f32"}


@pytest.mark.parametrize("hands", [2, 3, 8])
def test_every_block_is_dealt_once(hands):
    batch = dealt(pack(rows(17, 3), 7, "float64", block=4), hands)
    for term, count in enumerate((17, 3)):
        held = [
            factors[:used][terms[:used] == term].ravel()
            for factors, terms, used in zip(batch.factors, batch.terms, batch.used, strict=True)
        ]
        assert sorted(filter(None, np.concatenate(held))) == list(range(1, count + 1))


@pytest.mark.parametrize(
    ("choices", "seen", "expected"),
    [
        ({"optimizer": "adam"}, 2, 2),
        ({"optimizer": "adam"}, 1, 1),
        ({"optimizer": "adam", "devices": 1}, 2, 1),
        ({"optimizer": "adam", "points": {"interior": 100}}, 2, 1),
        ({}, 2, 1),
    ],
)
def test_gradient_methods_take_a_second_device(choices, seen, expected, monkeypatch, float64):
    for count in ("device_count", "local_device_count"):
        monkeypatch.setattr(jax, count, lambda: seen)
    assert (
        DeepContext(statement(), config.build(config.resolve(choices, {}))).layout.devices
        == expected
    )


@pytest.mark.parametrize("optimizer", ["adam", "gauss_newton"])
def test_frozen_layers_stay_and_moments_are_kept(optimizer, float64):
    choices = {
        **SMALL,
        "optimizer": optimizer,
        "optimizer.steps": 3,
        "max_rounds": 2,
        "stop": "paper",
    }
    choices |= {
        "frozen_layers": 1,
        "keep_optimizer_state": True,
        "points.design": "latin",
        "epsilon_r": 1e-14,
    }
    finder = Deep(statement(), config.build(config.resolve(config.nested(choices), {})))
    begun = finder.start()
    strata = np.floor(begun.points[0].points[:128, 0] * 128)
    assert sorted(strata) == list(range(128))
    first, second = (event.state for event in rounds(finder, begun) if isinstance(event, Round))
    moved = {
        name: (layer["kernel"] != second.weights.trained["network"][name]["kernel"]).any()
        for name, layer in first.weights.trained["network"].items()
    }
    assert moved == {"hidden_0": False, "hidden_1": True, "output": True}
    assert second.carried.memory.get("Adam/0", 6) == 6  # its count of steps


def test_lbfgs_forgets_the_curvature_of_a_loss_that_changed(float64):
    def bowl(*sizes):
        return types.SimpleNamespace(as_plane=lambda v: jnp.array(sizes) @ v**2)

    method = Lbfgs(memory=3)
    step = jax.jit(lambda sizes, state: method.step(bowl(*sizes), state))
    state = method.init(jnp.array([1.0, 2.0, -1.0]), 0.0)
    for _ in range(2):
        state = step((1.0, 9.0, 30.0), state)
    changed, fresh = (
        step((50.0, 1.0, 4.0), start)
        for start in (method.reweighted(state), method.init(state.vector, 0.0))
    )
    np.testing.assert_allclose(changed.vector, fresh.vector)


@pytest.mark.parametrize("size", [7, 400, 1201])
def test_tiled_products_and_solves(size, float64):
    rng = np.random.default_rng(size)
    rows, right = rng.normal(size=(size, 2 * size)), rng.normal(size=size)
    lower = np.tril(rng.normal(size=(size, size)))

    @jax.jit
    def by_tiles(rows, lower, right):
        none, bands = tiles.no_tiles(size, rows.dtype), tiles.banded(rows)
        gram, mixed = (
            tiles.assembled(tiles.add_gram(none, given), size)
            for given in (bands, tiles.multiplier(lower)(bands))
        )
        return mixed, tiles.solver(gram)(right)

    mixed, solved = by_tiles(rows, lower, right)
    np.testing.assert_allclose(np.tril(mixed), np.tril(lower @ rows @ rows.T @ lower.T), atol=1e-6)
    np.testing.assert_allclose(rows @ rows.T @ solved, right, atol=1e-10)


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled, or fetched from the cache, meanwhile."""
    names, compile_program = [], jax._src.compiler.compile_or_get_cached

    def noting(backend, module, *rest, **more):
        names.append(str(module.operation.attributes["sym_name"]))
        return compile_program(backend, module, *rest, **more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax._src.compiler, "compile_or_get_cached", noting)
        yield names


SWITCHED = {
    "coordinates": {"t": [0, 4]},
    "equations": ["u_t = -u + (t > 1) + (t > 2) + (t > 3)"],
    "conditions": ["u(0) = 1"],
    "exact": None,
}


@pytest.mark.parametrize(
    ("changes", "choices"),
    [
        ({}, {"sampler": "sais", "tolerance": 1e-30, "frozen_layers": 1, "optimizer.steps": 2}),
        (SWITCHED, {}),
    ],
    ids=["rounds", "windows"],
)
@pytest.mark.quick
def test_later_rounds_compile_nothing(changes, choices, float64):
    settings = config.build(config.resolve(config.nested({**SMALL, **choices}), {}))
    finder = Deep(statement(**changes), settings)
    checked = (event for event in rounds(finder, finder.start()) if isinstance(event, Round))
    with compilations() as at_first:
        before = next(checked)
    with compilations() as later:
        *_, last = itertools.islice(checked, 2)
    assert at_first and later == []
    has_more_points = last.terms[0].n_points > before.terms[0].n_points
    assert last.figures["reached"] > 1 if last.is_final else has_more_points


class Mine(GaussNewton): ...


def test_a_subclass_of_gauss_newton_trains_as_it_does():
    choices = {"max_rounds": 1, "polish": False}
    ours = solve_small(optimizer={"name": "gauss_newton", "steps": 3, "corrections": 6}, **choices)
    theirs = solve_small(optimizer={"_target_": f"{__name__}.Mine", "steps": 3}, **choices)
    assert ours([0.3]) == theirs([0.3])
