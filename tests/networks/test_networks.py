"""The fast paths against plain JAX autodiff."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import statement
from jax.flatten_util import ravel_pytree

from fipinn_jax.deep.system import ResidualSystem
from fipinn_jax.networks import wide
from fipinn_jax.networks.ansatz import Ansatz, widened
from fipinn_jax.networks.cores import shared_core
from fipinn_jax.networks.fields import Corrected, NetworkField
from fipinn_jax.networks.fourier import Fourier
from fipinn_jax.networks.mlp import Mlp
from fipinn_jax.networks.modified_mlp import ModifiedMlp
from fipinn_jax.problem.terms.field import LAPLACIAN, Derivatives
from fipinn_jax.training import objective as objective_module
from fipinn_jax.training import tiles
from fipinn_jax.training.batch import WeightedPoints, pack
from fipinn_jax.training.objective import Objective
from fipinn_jax.training.sites import Sites
from fipinn_jax.training.trainer import with_vector

pytestmark = pytest.mark.usefixtures("float64")

NETWORKS = [Mlp, Fourier, ModifiedMlp]
SYSTEM = {
    "coordinates": {"x": [0, 3], "y": [-1, 1], "t": [2, 7]},
    "periodic": ["y"],
    "unknowns": ["u", "v"],
    "parameters": {"a": 2},
    "equations": {
        "first": "u_t + v * u_x = a * laplacian(u)",
        "second": "v_xy = sin(u) * t + integral(a * u(s, y, t) * v, s, 0, x)",
    },
    "conditions": {"side": {"where": "boundary", "equation": "u_n + v = a"}},
    "exact": None,
}
POINTS = np.random.default_rng(0).uniform([0, -1, 2], [3, 1, 7], (9, 3))


def prepared(network, problem=None):
    ansatz = Ansatz(problem or statement(**SYSTEM), network)
    return ansatz, ansatz.initial(
        np.random.default_rng(network.width), np.array([1.0, -2]), np.array([3.0, 0.5])
    )


def values(ansatz, weights, points):
    return ansatz.derivatives(weights, points.T, Derivatives())[()]


def field(ansatz, weights):
    return lambda point: values(ansatz, weights, point[None])[:, 0]


@dataclasses.dataclass
class ByAutodiff:
    """Any function of one point as a field, by plain nested forward-mode autodiff."""

    function: object
    parameters: object = ()

    def derivatives(self, points, wanted):
        def partial(axes, at):
            if not axes:
                return self.function(at)
            tangent = jnp.zeros_like(at).at[axes[0]].set(1)
            return jax.jvp(lambda y: partial(axes[1:], y), (at,), (tangent,))[1]

        def local(at):
            found = {axes: partial(axes, at) for axes in wanted.partials}
            summed = [partial((i, i), at) for i in wanted.laplacian]
            return found | ({LAPLACIAN: sum(summed)} if summed else {})

        return jax.vmap(local, 1, 1)(points)


@pytest.mark.parametrize("kind", NETWORKS)
def test_pushed_derivatives_match_autodiff(kind):
    ansatz, weights = prepared(kind(width=4, depth=2))
    wanted = Derivatives.of([(1, 1, 1, 1), (0, 0, 1, 2)], laplacian=(0, 1))
    pushed = jax.jit(lambda: ansatz.derivatives(weights, jnp.asarray(POINTS.T), wanted))()
    plain = jax.jit(lambda at: ByAutodiff(field(ansatz, weights)).derivatives(at, wanted))(POINTS.T)
    assert set(pushed) == set(plain)
    for partial, expected in plain.items():
        np.testing.assert_allclose(pushed[partial], expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(("kind", "keep"), [(Mlp, True), (Fourier, False), (ModifiedMlp, True)])
def test_blockwise_normal_equations_match_autodiff(kind, keep, monkeypatch):
    monkeypatch.setattr(tiles, "_HEIGHT", 20)
    monkeypatch.setattr(objective_module, "_KEPT_JACOBIAN_BYTES", 1e9 * keep)
    ansatz, weights = prepared(kind(width=4, depth=2))
    rng = np.random.default_rng(1)
    rows = [
        WeightedPoints(rng.uniform(0, 1, (n, 3)), rng.normal(size=(n, 3)), rng.uniform(size=n))
        for n in (270, 7, 5)
    ]
    vector, unravel = ravel_pytree(weights.trained)

    def stacked(vector):
        moved = weights._replace(trained=unravel(vector))
        plain = ByAutodiff(field(ansatz, moved), ansatz.parameters(moved))
        parts = [
            term.residuals(plain, jnp.asarray(of_term.points), jnp.asarray(of_term.extras))
            * of_term.factors
            for term, of_term in zip(ansatz.problem.terms, rows, strict=True)
        ]
        return jnp.concatenate(parts)

    sites = Sites(ansatz, ansatz.problem.terms)

    @jax.jit
    def fast(batch):
        objective = Objective(sites, weights, batch, np.ones(len(vector), bool))
        model = objective.linearise(vector)
        return (
            model.loss,
            model.slope,
            model.gram,
            model.probe(vector + 0.01),
            objective.loss_and_gradient(vector),
        )

    loss, slope, gram, probe, first_order = fast(sites.located(pack(rows, 6, "float64")))
    r, moved, jacobian = jax.jit(lambda v: (stacked(v), stacked(v + 0.01), jax.jacfwd(stacked)(v)))(
        vector
    )
    found = [loss, slope, np.tril(gram), *probe, *first_order]
    expected = [
        r @ r,
        r @ jacobian,
        np.tril(jacobian.T @ jacobian),
        moved @ moved,
        moved @ jacobian,
        r @ r,
        2 * r @ jacobian,
    ]
    system, network = ResidualSystem(ansatz.problem.terms, rows), NetworkField(ansatz, weights)
    values = system.linearise(network, [network], matrix := np.empty((len(vector), system.size)))
    found += [values @ values, matrix @ values, np.tril(matrix @ matrix.T)]
    for ours, theirs in zip(found, expected + expected[:3], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def test_a_corrected_field_is_the_same_in_numpy_and_under_jit():
    ansatz, weights = prepared(Mlp(width=4, depth=3))
    network, wanted = NetworkField(ansatz, weights), ansatz.problem.terms[0].derivatives
    step = np.random.default_rng(2).normal(size=len(network.vector))
    corrected = Corrected(network, (network,), step[None], np.zeros(1))
    on_host = corrected.derivatives(POINTS.T, wanted)
    traced = jax.jit(lambda field, at: field.derivatives(at, wanted))(corrected, POINTS.T)
    ahead, behind = (
        NetworkField(
            ansatz, with_vector(weights, np.append(network.vector + h * step, 0))
        ).derivatives(POINTS.T, wanted)
        for h in (1e-6, -1e-6)
    )
    for partial, plain in network.derivatives(POINTS.T, wanted).items():
        np.testing.assert_allclose(on_host[partial], traced[partial], atol=1e-11)
        np.testing.assert_allclose(
            on_host[partial] - plain, (ahead[partial] - behind[partial]) / 2e-6, atol=1e-6
        )


@pytest.mark.parametrize("kind", NETWORKS)
def test_widening_rescaling_and_a_period_change_nothing(kind):
    ansatz, weights = prepared(kind(width=4, depth=2))
    wider, fresh = prepared(kind(width=7, depth=2), ansatz.problem)
    changed = ansatz.rescaled(widened(weights, fresh), np.array([9.0, 0]), np.array([0.1, 40]))
    shifted = POINTS + np.array([0, 2, 0])
    np.testing.assert_allclose(
        values(wider, changed, shifted), values(ansatz, weights, POINTS), atol=1e-12
    )


@pytest.mark.parametrize("harmonics", [1, 3])
def test_a_periodic_coordinate_enters_as_its_first_harmonics(harmonics):
    # With such small first weights, the network is linear in its inputs.
    network = Mlp(4, 1, "tanh", input_gain=1e-4, periodic_harmonics=harmonics)
    line = np.column_stack([np.ones(16), np.arange(16) / 8 - 1, np.full(16, 3.0)])
    spectrum = np.abs(np.fft.rfft(values(*prepared(network), line)[0]))[1:]
    assert np.flatnonzero(spectrum > 1e-5 * spectrum.max()).tolist() == list(range(harmonics))


@pytest.mark.parametrize("further", [0, 2])
def test_derivatives_in_one_array_match_those_in_many(further, monkeypatch):
    rng, wanted = np.random.default_rng(0), Derivatives.of([(4,)], (0, 1, 3))
    core = shared_core(Mlp(width=4, depth=3), 5, (), further, 2)
    vector = rng.normal(size=sum(leaf.size for leaf in jax.tree.leaves(core.shapes)))
    shapes = (2, 5), (5, 7), (6, further, 7), (6, 2, 7)
    *inputs, slopes = (rng.uniform(0.5, 1, shape) for shape in shapes)

    def both(vector):
        return core.values(wanted, vector, *inputs), core.rows(wanted, vector, *inputs, slopes)

    separate = jax.jit(both)(vector)
    monkeypatch.setattr(wide, "_MOST_SEPARATE", 3)
    for ours, theirs in zip(jax.jit(lambda v: both(v))(vector), separate, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
