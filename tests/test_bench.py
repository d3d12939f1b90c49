"""A researcher's own sampler, network and optimizer; watching them; and leaving with a table."""

import csv
import dataclasses
import json
import re
import shlex
import shutil
import subprocess

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from conftest import LINE, ROOT, SMALL, SMALL_ARGUMENTS, statement

import fipinn_jax as fp
from fipinn_jax import config
from fipinn_jax.cli import compare, solve
from fipinn_jax.deep.finder import Deep
from fipinn_jax.networks.ansatz import Ansatz
from fipinn_jax.networks.fields import NetworkField
from fipinn_jax.networks.foreign import Flax
from fipinn_jax.networks.mlp import Mlp
from fipinn_jax.networks.vetting import vet
from fipinn_jax.solver.seam import NO_LIMIT
from fipinn_jax.training.batch import WeightedPoints
from fipinn_jax.training.gauss_newton import GaussNewton
from fipinn_jax.training.objective import is_free
from fipinn_jax.training.trainer import Trainer

PAGE = (ROOT / "docs" / "extending.md").read_text()
POINTS = {key: value for key, value in SMALL.items() if key.startswith("points")}
X = np.linspace(0, 1, 7)[:, None]


class Dense(nn.Module):
    activation: object = nn.tanh
    outputs: int = 1
    dtype: object = None

    @nn.compact
    def __call__(self, x):
        for i in range(2):
            x = self.activation(nn.Dense(6, name=f"hidden_{i}")(x))
        return nn.Dense(self.outputs, name="output", dtype=self.dtype)(x.astype(self.dtype))


@dataclasses.dataclass(frozen=True)
class Remembering(fp.Sampler):
    """Moves its points by how often it was called, and weighs them by their residuals."""

    def initial_state(self, count):
        return {"calls": 0}

    def replace(self, key, limit_state, prior, present, share):
        calls = present.state["calls"] + 1
        points = (prior.draw(key, len(present.points)).points + 0.1 * calls) % 1
        return fp.Population(points, present.residuals, 1 + present.residuals, {"calls": calls})


@dataclasses.dataclass(frozen=True)
class Careless(fp.Network):
    def features(self, jet):
        jet = fp.Linear(self.width, name="only")(jet)
        return fp.Jet({(): jnp.sin(jet.value)}, jet.wanted)


def plain(**settings):
    return fp.solve(
        fp.Problem(**LINE), **{"recipe": "plain", "report": False, **POINTS, **settings}
    )


@pytest.mark.parametrize("word", ["my_r3", "my_net", "optax.adamw"])
def test_the_worked_examples(word, tmp_path, monkeypatch, line_file):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, code in re.findall(r"`(\w+\.py)`:\n\n```python\n(.*?)```", PAGE, re.DOTALL):
        (tmp_path / name).write_text(code)
    assert len((tmp_path / "my_r3.py").read_text().splitlines()) < 25
    (line,) = (block for block in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL) if word in block)
    typed = shlex.split(line.replace("\\\n", "").partition("fipinn ")[2])
    small = [
        argument for argument in SMALL_ARGUMENTS if word != "my_net" or "network" not in argument
    ]
    rest = ["problem_file=line.yaml", "max_rounds=2", "report=false", "hydra.run.dir=run"]
    assert solve.main([*typed, *small, *rest]) == 0
    error = np.abs(fp.load("run")(X) - np.sin(np.pi * X)).max()
    assert error < (3e-2 if word == "my_r3" else 1e-6)


def test_a_flax_module_with_the_weights_of_mlp_takes_the_same_step(float64):
    problem = statement(
        coordinates={"x": [0, 1], "y": [0, 1], "t": [0, 1]},
        equations=["u_t + u_xxy = laplacian(u) + u^2"],
        exact=None,
    )
    rng, found = np.random.default_rng(0), []
    built_in, foreign = Ansatz(problem, Mlp(6, 2, "tanh")), Ansatz(problem, Flax(module=Dense()))
    weights = built_in.initial(rng, np.ones(1), np.full(1, 2.0))
    turned = weights._replace(trained=jax.tree.map(np.transpose, weights.trained))
    rows = {
        t.name: WeightedPoints(*t.where.draw(rng, 90)[:2], np.full(90, 0.1)) for t in problem.terms
    }
    for ansatz, start in ((built_in, weights), (foreign, turned)):
        trainer = Trainer(ansatz, GaussNewton(), problem.terms, {})
        after = trainer.run(
            trainer.start(start, 0), start, trainer.prepare(rows), 1, is_free(start)
        )
        first = problem.terms[0]
        residuals = first.residuals(NetworkField(ansatz, start), *rows[first.name][:2])
        found.append([residuals, after.optimizer.loss, np.sort(after.optimizer.vector)])
    assert found[0][1] < (found[0][0] ** 2).sum() / 100
    for one, other in zip(*found, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-10)


def test_an_object_from_python_must_be_passed_again(tmp_path):
    solution = fp.solve(
        fp.Problem(**LINE), network=Dense(), output=tmp_path, report=False, **POINTS
    )
    assert solution.status == "converged"
    estimate, error = (solution.result[f"{kind}_l2_error"] for kind in ("estimated", "relative"))
    assert 1 / 3 < (estimate + 1e-14) / (error + 1e-14) < 3  # but for rounding
    assert solution.result["uncorrected_l2_error"] > solution.result["relative_l2_error"]
    with pytest.raises(fp.InputError, match="Pass the same one again"):
        fp.load(tmp_path)
    with pytest.raises(fp.InputError, match="not the function that the run was trained with"):
        fp.load(tmp_path, network=Dense(jnp.sin))
    again = fp.load(tmp_path, network=Dense())
    np.testing.assert_array_equal(again(X), solution(X))
    with jax.enable_x64(True):
        slope = jax.grad(lambda x: again.function(x)[0])(jnp.zeros(1))
    assert slope == pytest.approx(np.pi, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"network": Dense(outputs=3)}, r"network.module: it gives \(3,\)"),
        ({"network": Dense(nn.relu)}, "has none of order 2"),
        ({"network": Dense(dtype=jnp.float32)}, "computes in float32"),
        ({"network": nn.Dropout(0.5, deterministic=False)}, "network.module: it failed"),
        ({"network": "flax"}, "expected a flax.linen module"),
        ({"network": {"_target_": "test_bench.Careless"}}, "not those of its values"),
        ({"optimizer": "optax", "optimizer.transform._target_": "optax.adamm"}, "mean 'adam"),
        ({"optimizer": "optax", "optimizer.transform._target_": "optax.adam"}, "learning_rate"),
        ({"optimizer": optax.masked(optax.sgd(1), {"other": True})}, "failed on the weights"),
        ({"points.every": 5}, "points.every: points are added between rounds"),
        ({"callback": 3}, "callback: it is no function"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, words):
    with pytest.raises(fp.InputError, match=words):
        plain(**settings)


@pytest.mark.parametrize("middle", [nn.LayerNorm(), nn.elu, lambda x: jnp.sin(30 * x)])
def test_a_module_with_the_needed_derivatives_is_let_through(middle, float64):
    def vetted(equation):
        module = nn.Sequential([nn.Dense(8), middle, nn.tanh, nn.Dense(1)])
        vet(Ansatz(statement(equations=[equation]), Flax(module=module)))

    vetted("u_xx = 1")
    if middle is nn.elu:
        with pytest.raises(fp.InputError, match="none of order 3"):
            vetted("u_xxx = 1")


def test_a_stored_target_is_not_called_without_permission(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "run_v2_layer", tmp_path / "run")
    stored = json.loads((folder / "run.json").read_text())
    making = {"_target_": "os.mkdir", "path": str(tmp_path / "made")}
    module = {"_target_": "flax.linen.Sequential", "layers": [making]}
    stored["settings"]["network"] = {"name": "flax", "module": module}
    (folder / "run.json").write_text(json.dumps(stored))
    for opening in (fp.load, lambda folder: fp.solve(resume=folder)):
        with pytest.raises(fp.InputError, match=r"calling os\.mkdir"):
            opening(folder)
    assert not (tmp_path / "made").exists()


def test_own_parts_resume_to_the_same_result_and_watching_changes_nothing(tmp_path):
    def kernels(tree):
        return jax.tree.map(lambda leaf: leaf.ndim == 2, tree)

    rate = optax.cosine_decay_schedule(1e-2, 60)
    transform = optax.chain(optax.add_noise(1e-6, 0.5, 0), optax.adamw(rate, mask=kernels))
    objects = {
        "network": Dense(),
        "optimizer": {"name": "optax", "transform": transform, "steps": 30},
    }
    rest = {"sampler": {"_target_": "test_bench.Remembering"}, "points.every": 7, "max_rounds": 2}
    seen = []

    def failing(row):
        seen.append(row)
        if row["step"] == 44:
            raise ZeroDivisionError("oh")

    whole = plain(**objects, **rest)
    with pytest.raises(fp.InputError, match="callback: it raised ZeroDivisionError: oh at step 44"):
        plain(**objects, **rest, output=tmp_path, log_every=11, callback=failing)
    resumed = fp.solve(resume=tmp_path, callback=seen.append, report=True, **objects)
    np.testing.assert_array_equal(resumed(X), whole(X))
    assert np.load(tmp_path / "checkpoint.npz")["populations/0/state/calls"] == 9
    with (tmp_path / "losses.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [{key: float(cell) for key, cell in row.items()} for row in rows] == seen
    assert [(row["step"], row["round"]) for row in seen] == [
        (11, 1),
        (22, 1),
        (33, 2),
        (44, 2),
        (55, 2),
    ]
    assert seen[0]["loss"] == pytest.approx(seen[0]["loss/poisson"] + seen[0]["loss/ends"])
    assert seen[-1]["relative_l2_error"] < seen[0]["relative_l2_error"]
    assert (tmp_path / "figures" / "losses.png").exists()


@pytest.mark.parametrize(
    ("update", "shares"), [("replace", [0.5, 0.5]), ("anneal", [0.125, 0.375])]
)
def test_the_samplers_share_of_replaced_points(update, shares, float64):
    choices = {**SMALL, "recipe": "plain", "max_rounds": 3, "optimizer.steps": 1}
    choices |= {"sampler._target_": "test_bench.Leftmost", "points.update": update}
    finder = Deep(statement(), config.build(config.resolve(config.nested(choices), {})))
    state, found = finder.start(), []
    for number in (2, 3):
        begun = dataclasses.replace(state, round=number)
        *_, last = finder.solve(begun, NO_LIMIT)
        points = finder.points(last.state)["poisson"].points
        assert len(points) == 128 and not np.isin(points, state.points[0].points).any()
        found.append((points == 1e-3).mean())
    assert found == shares


@dataclasses.dataclass(frozen=True)
class Leftmost(fp.Sampler):
    def propose(self, key, limit_state, prior, count):
        points = jnp.full((2 * count, prior.dimension), 1e-3)
        return fp.Proposal(points, jnp.arange(2 * count) % 2 == 0, jnp.zeros(()))


@dataclasses.dataclass(frozen=True)
class Crashing(fp.Sampler):
    def propose(self, key, limit_state, prior, count):
        raise fp.InputError("sampler: out of order.")


def test_a_comparison_of_variants_leaves_a_papers_table(tmp_path, monkeypatch, line_file, capsys):
    monkeypatch.chdir(tmp_path)
    variants = {
        "a_b & 5%": {"optimizer.steps": 2},
        "[longer]": {"optimizer.steps": 4},
        "broken": {"sampler": {"_target_": "test_bench.Crashing"}},
    }
    (tmp_path / "variants.yaml").write_text(json.dumps(variants))
    arguments = ["problems=[line.yaml]", "variants=variants.yaml", "seeds=2", "max_rounds=2"]
    arguments += ["equal=steps", "hydra.run.dir=c", *SMALL_ARGUMENTS]
    assert compare.main(arguments) == 2
    with (tmp_path / "c" / "comparison.csv").open() as file:
        short, long, broken = csv.DictReader(file)
    assert (short["steps"], long["steps"], broken["failed"], broken["error"]) == (
        "4.0",
        "4.0",
        "2",
        "inf",
    )
    rows = [row for row in fp.results("c") if row["optimizer.steps"] == 2]
    assert [(row["seed"], row["sampler"], row["rounds"]) for row in rows] == [
        (0, "subset", 2),
        (1, "subset", 2),
    ]
    assert float(short["error"]) == np.median([row["relative_l2_error"] for row in rows])
    assert rows[0]["uncorrected_l2_error"] is None and rows[0]["recipe"] == "plain"
    assert b"/MediaBox [ 0 0 244.8" in (tmp_path / "c" / "comparison.pdf").read_bytes()
    assert r"{a\_b \& 5\%}" in (tmp_path / "c" / "comparison.tex").read_text()
    capsys.readouterr()
    compare.main(arguments)
    assert capsys.readouterr().out.count("already finished") == 4
    assert len(list((tmp_path / "c").glob("comparison*"))) == 3
    if shutil.which("pdflatex"):
        text = r"\documentclass{article}\usepackage{booktabs}"
        text += r"\begin{document}\input{c/comparison}\end{document}"
        (tmp_path / "paper.tex").write_text(text)
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, capture_output=True)
