import functools
import runpy
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT

import fipinn_jax as fp
from fipinn_jax import config
from fipinn_jax.sampling import engines, mixture
from fipinn_jax.sampling.base import residual_size
from fipinn_jax.sampling.engines import NUMPY
from fipinn_jax.sampling.rad import Rad
from fipinn_jax.sampling.rar import Rar
from fipinn_jax.sampling.sais import Sais
from fipinn_jax.sampling.sais_gmm import SaisGmm
from fipinn_jax.sampling.subset import Subset
from fipinn_jax.sampling.survey import Survey
from fipinn_jax.sampling.uniform import Uniform

REGIONS = runpy.run_path(str(ROOT / "scripts" / "estimator_table.py"))["regions"]()
SQUARE = fp.Prior.uniform([-1, -1], [1, 1])


def over_keys(function, count):
    """Compiled lightly, as these tests spend their time compiling."""
    mapped = jax.jit(jax.vmap(function), compiler_options={"xla_backend_optimization_level": 1})
    return jax.device_get(mapped(jax.random.split(jax.random.key(0), count)))


@pytest.mark.parametrize("name", [*list(REGIONS)[:8], "four tiny discs", "rim of a ring"])
def test_the_estimator_is_centred_and_its_interval_covers(name):
    limit_state, prior, truth = REGIONS[name]
    found = over_keys(lambda key: fp.failure_probability(key, limit_state, prior), 12)
    assert np.median(found.probability) == pytest.approx(truth, rel=0.2)
    assert ((found.lower <= truth) & (truth <= found.upper)).sum() >= 10
    assert np.median(found.upper / found.lower) < 5


def test_the_estimator_keeps_to_its_budget():
    calls = []

    def counted(x):
        return jax.pure_callback(
            lambda at: calls.append(len(at)) or at[:, 0],
            jax.ShapeDtypeStruct((), x.dtype),
            x,
            vmap_method="expand_dims",
        )

    over = fp.failure_probability(jax.random.key(0), counted, SQUARE, evaluations=20_000)
    assert over.probability == pytest.approx(0.5, abs=0.03)
    assert 19_000 < sum(calls) <= 20_000


DEGENERATE = [
    (lambda x: -1 - x @ x, 0),
    (lambda x: 1 + x @ x, 1),
    (lambda x: -1.0, 0),
    (lambda x: 0.0, 0),
    (lambda x: -jnp.inf, 0),
    (lambda x: 2.0, 1),
    (lambda x: jnp.nan, 1),
    (lambda x: jnp.where(x[0] > 0.5, jnp.nan, -1.0), 0.25),
]


@pytest.mark.parametrize("method", ["estimator", 1, "auto"])
def test_degenerate_limit_states_give_finite_answers(method):
    @jax.jit
    def run(case):
        def limit_state(x):
            return jnp.stack([jnp.float32(function(x)) for function, _ in DEGENERATE])[case]

        if method == "estimator":
            return fp.failure_probability(jax.random.key(1), limit_state, SQUARE)
        return fp.sais(jax.random.key(1), limit_state, SQUARE, components=method)

    for case, (_, truth) in enumerate(DEGENERATE):
        found = run(case)
        assert all(np.isfinite(part).all() for part in found)
        if method == "estimator":
            assert found.probability == pytest.approx(truth, abs=0.01)
            assert found.lower <= truth <= found.upper and found.upper > 0
            assert found.upper < truth + 0.02
        else:
            assert bool(found.mask.any()) == (truth > 0)


def test_a_proposal_almost_wholly_outside_the_domain():
    thin = fp.Prior.uniform([-1, -1], [1, 1], inside=lambda x: jnp.abs(x @ x - 0.8) < 1e-4)
    found = over_keys(lambda key: fp.sais(key, lambda x: 1.0, thin), 2)
    assert np.isfinite(found.probability).all()
    assert found.mask.any() and thin.contains(found.points[found.mask]).all()


@pytest.mark.parametrize(
    ("prior", "limit_state", "truth"),
    [
        (SQUARE, REGIONS["frame"].limit_state, 0.19),
        (fp.Prior.gaussian([0, 0], 1, lower=[0, 0], upper=[np.inf, 1]), lambda x: 1 - x[0], 0.6827),
    ],
)
def test_truncated_densities_are_normalised(prior, limit_state, truth):
    options = {"elite_fraction": 0.5} if truth > 0.5 else {}
    found = over_keys(lambda key: fp.sais(key, limit_state, prior, **options), 60)
    assert np.median(found.probability) == pytest.approx(truth, rel=0.08)
    assert (jax.vmap(limit_state)(found.points[found.mask]) > 0).all()


def test_the_mixture_finds_both_discs():
    limit_state, prior, truth = REGIONS["two discs"]
    found = over_keys(
        lambda key: fp.sais(key, limit_state, prior, level_samples=1000, components="auto"), 10
    )
    for side in (1, -1):
        assert ((found.mask & (side * found.points[..., 0] > 0)).sum(1) > 30).all()
    assert 0.1 * truth < np.median(found.probability) < 1.2 * truth  # SAIS runs low by design


@pytest.mark.parametrize(
    ("sampler", "mean"),
    # The residual is 2x on [0, 1], against a tolerance of 1.
    [(Uniform(), 1 / 2), (Rar(), 0.95), (Rad(floor=0), 2 / 3), (Rad(), 7 / 12), (Subset(), 7 / 9)],
)
def test_samplers_draw_from_their_stated_densities(sampler, mean):
    prior = fp.Prior.uniform([0], [1])
    found = over_keys(lambda key: sampler.propose(key, lambda x: 2 * x[0] - 1, prior, 1000), 2)
    assert found.points[found.mask].mean() == pytest.approx(mean, abs=0.015)
    assert found.probability == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    "build",
    [
        lambda: fp.Prior.uniform([0, 0], [1]),
        lambda: fp.Prior.uniform([1], [0]),
        lambda: fp.Prior.uniform([0], [np.inf]),
        lambda: fp.Prior.gaussian([0, 0], [[1, 2], [2, 1]]),
    ],
)
def test_senseless_priors_are_refused(build):
    with pytest.raises(fp.InputError):
        build()


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); from fipinn_jax import *; "
        "assert all(jax.config.values[key] == before[key] for key in before)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_interval_allows_for_a_peak_beside_a_hill_that_does_not_fail():
    def limit_state(x):
        return jnp.maximum(1 - jnp.linalg.norm(x - 0.5) / 0.004, -0.1 - (x + 0.4) @ (x + 0.4))

    found, truth = (
        over_keys(lambda key: fp.failure_probability(key, limit_state, SQUARE), 30),
        np.pi * 0.004**2 / 4,
    )
    assert (found.probability == 0).any()
    assert ((found.lower <= truth) & (truth <= found.upper)).sum() >= 27


def test_the_options_that_widen_the_proposal():
    def spread(**options):
        proposal = Sais(**options).propose(
            jax.random.key(0), lambda x: 0.1 - jnp.linalg.norm(x), SQUARE, 0
        )
        return float(proposal.points.std())

    assert spread(widen_by_levels=True) > 1.3 * spread() < spread(final_fit="failing") * 1.3


def test_sais_offers_its_worst_points_first_if_not_all_are_wanted():
    found = Sais().propose(jax.random.key(0), lambda x: 2 + x[0], SQUARE, 100)
    assert found.mask.all() and found.points[:100, 0].min() >= found.points[100:, 0].max()


@pytest.mark.parametrize(("dimension", "share"), [(2, 0), (12, 0.5)])
def test_in_many_dimensions_half_the_points_follow_the_mean_square(dimension, share):
    """A rare kind holds a millionth of the mean and nearly all of the mean square."""
    is_rare = np.arange(8000).reshape(8, -1) % 2 == 1
    values, weights = np.where(is_rare, 1e30, 1e20), np.where(is_rare, 1e-16, 1)
    latent = np.repeat(is_rare[..., None], dimension, -1)
    found = Survey(latent, values, weights, weights > 0, np.zeros(8), 8000.0)
    chosen, mask = Subset().choose(NUMPY, np.random.default_rng(0), found, 400)
    assert mask.all() and chosen.mean() == pytest.approx(share, abs=0.08)


def test_residuals_far_beyond_their_tolerance_keep_their_order():
    assert np.diff(residual_size(np.array([1e14, 1e18, 1e22]), np)).min() > 0


@pytest.mark.parametrize("engine", [engines.traced(), engines.NUMPY])
def test_values_beyond_float32_keep_their_order(engine, float64):
    values = engine.xp.array([1e39, 3.0, 1e200, -np.inf, 2e39, 1e60, np.inf])
    assert engine.top(values, 6).tolist() == [6, 2, 5, 4, 0, 1]


def test_seeds_are_drawn_by_the_square_of_the_distance(float64):
    points = jnp.array([[0.0]] * 998 + [[1.0], [-2.0]])
    keys = jax.random.split(jax.random.key(0), 2000)
    distances = jax.vmap(lambda key: mixture._seeded_distances(key, points, 2))(keys)
    assert (distances[:, 1, -1] == 0).mean() == pytest.approx(4 / 5, abs=0.03)


def test_the_last_mixture_is_weighted_by_the_prior(float64):
    prior, key = fp.Prior.gaussian([0.0], 1.0), jax.random.key(0)
    elite = jnp.linspace(1, 3, 30)[:, None]
    plain, mixed = (s.fit(key, elite, prior, final=True) for s in (Sais(), SaisGmm(components=1)))
    assert plain.means[0, 0] < 1.6
    np.testing.assert_allclose(mixed.means, plain.means)
    np.testing.assert_allclose(mixed.choleskys, plain.choleskys, rtol=0.05)


def test_sais_spreads_its_points_when_everything_fails():
    def limit_state(x):
        return 1e6 * (1 + 3 * jnp.exp(-((x - 4) ** 2).sum()))

    prior = fp.Prior.gaussian([0.0, 0.0], 36.0)

    def share_at_the_hill(selection):
        sampler = Sais(10_000, 0.01, 2000, selection=selection)
        found = jax.jit(lambda key: sampler.propose(key, limit_state, prior, 256))(
            jax.random.key(0)
        )
        return (np.linalg.norm(found.points[found.mask][:256] - 4, axis=1) < 2).mean()

    assert share_at_the_hill("worst") == 1 and 0.5 <= share_at_the_hill("mixed") < 0.6


@pytest.mark.parametrize("name", ["sais", "sais-gmm"])
@pytest.mark.parametrize("radius", [0.05, 0.4, 1.0])
def test_the_shipped_sais_estimates_narrow_and_wide_failure(name, radius):
    """The residual has one hill, which a Gaussian fitted to the worst samples covers alone."""
    sampler = config.component("sampler", config.resolve({"sampler": name}, {})["sampler"])
    prior = fp.Prior.uniform([-1, -1], [1, 1])
    found = _estimate(sampler, prior, radius)
    assert found == pytest.approx(np.pi * radius**2 / 4, rel=0.15)


@functools.partial(jax.jit, static_argnums=0)
def _estimate(sampler, prior, radius):
    return sampler.propose(jax.random.key(0), lambda x: radius**2 - x @ x, prior, 100).probability
