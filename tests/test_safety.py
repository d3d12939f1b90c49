"""Ways in which a command or a run folder could do something other than what was asked."""

import json
import os
import shutil
import signal
import sys

import numpy as np
import pytest
import yaml
from conftest import LINE, ROOT, SMALL_ARGUMENTS, run_command, solve_small

import fipinn_jax as fp
from fipinn_jax.cli import predict, solve


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests" / "data" / "run_v1", tmp_path / "run")


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def shown(capsys, *arguments):
    assert solve.main([*arguments, "--cfg", "job"]) == 0
    return yaml.safe_load(capsys.readouterr().out)


def test_a_folder_imports_nothing_until_it_is_allowed(stored, tmp_path, monkeypatch):
    (tmp_path / "their_net.py").write_text("from fipinn_jax.networks.mlp import Mlp as Net")
    monkeypatch.syspath_prepend(tmp_path)
    edit(
        stored / "run.json", lambda run: run["settings"]["network"].update(_target_="their_net.Net")
    )
    with pytest.raises(fp.InputError, match="FIPINN_ALLOW=their_net"):
        fp.load(stored)
    assert "their_net" not in sys.modules
    monkeypatch.setenv("FIPINN_ALLOW", "their_net")
    assert fp.load(stored).unknowns == ("u",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda run: run["settings"]["network"].update(activation="${oc.env:MY_WORD}"),
            "wrong kind",
        ),
        (lambda run: run["problem"].update(observations="../elsewhere.csv"), "outside the folder"),
        (lambda run: run["problem"].update(table={"k": "../elsewhere.csv"}), "outside the folder"),
    ],
)
def test_a_folder_reads_nothing_outside_itself(stored, change, message, monkeypatch):
    monkeypatch.setenv("MY_WORD", "tanh")
    shutil.copy(stored / "data" / "observations.csv", stored.parent / "elsewhere.csv")
    edit(stored / "run.json", change)
    with pytest.raises(fp.InputError, match=message):
        fp.load(stored)


def test_a_diverged_run_says_so_when_opened(stored, capsys):
    edit(stored / "result.json", lambda result: result.update(status="diverged"))
    with pytest.warns(fp.ProblemWarning, match="DIVERGED"):
        fp.load(stored)
    assert predict.main([str(stored), "--grid", "2"]) == 0
    assert capsys.readouterr().err.count("warning") == 1


def test_resuming_refuses_another_order_and_leaves_no_stale_report(tmp_path):
    ends = {name: {"where": f"x = {x}", "equation": "u = 0"} for x, name in enumerate("ab")}
    spec = {**LINE, "conditions": ends, "test": {"region": {"box": {"x": [0, 0.5]}}}}
    solve_small(fp.Problem(**spec), output=tmp_path, report=True)
    before = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(fp.InputError, match="order"):
        fp.solve(
            fp.Problem(**{**spec, "conditions": dict(reversed(ends.items()))}), resume=tmp_path
        )
    assert (tmp_path / "checkpoint.npz").read_bytes() == before and (tmp_path / "figures").exists()
    fp.solve(resume=tmp_path, report=False)
    assert not (tmp_path / "figures").exists() and not (tmp_path / "report.html").exists()
    assert predict.main([str(tmp_path), "--grid", "3", "-o", str(tmp_path / "a.npz")]) == 0
    with np.load(tmp_path / "a.npz") as grid:
        assert grid["x"].tolist() == [0, 0.5, 1]  # the domain, not test.region


def test_a_signal_during_the_figures_ends_as_interrupted(tmp_path, monkeypatch):
    monkeypatch.setattr("fipinn_jax.api.draw", lambda _: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(KeyboardInterrupt):
        solve_small(output=tmp_path, report=True)
    assert fp.load(tmp_path).status == "converged"


def test_a_users_file_is_only_theirs(tmp_path, capsys):
    (tmp_path / "problem").mkdir()
    path = tmp_path / "problem" / "burgers.yaml"
    path.write_text(yaml.safe_dump(LINE))
    own = shown(
        capsys, f"problem_file={path}", "recipe=paper", 'problem.equations={ode:"u_xx = 1"}'
    )
    assert own["problem"]["equations"] == {"ode": "u_xx = 1"} and own["optimizer"]["name"] == "adam"
    path.with_name("rod.yaml").write_text(yaml.safe_dump(LINE) + "constants: {a: 010}", "utf-16")
    assert shown(capsys, "--config-dir", str(tmp_path), "problem=rod")["problem"]["constants"] == {
        "a": 10
    }


def test_the_command_with_odd_paths_and_a_damaged_cache_gives_what_python_gives(tmp_path):
    name = 'Bob\'s "rod".yaml'
    (tmp_path / name).write_text(
        yaml.safe_dump({**LINE, "equations": {"\u0394=": LINE["equations"]["poisson"]}})
    )
    environment = {
        **os.environ,
        "FIPINN_CACHE": str(tmp_path / "cache"),
        "PYTHONIOENCODING": "cp1252",
    }
    common = [f"problem_file={name}", "hydra.job.chdir=true", "report=false", *SMALL_ARGUMENTS]
    for folder in ("it's", "again"):
        done = run_command(*common, f"hydra.run.dir={folder}", cwd=tmp_path, env=environment)
        assert (done.returncode, done.stderr) == (0, "")
        entries = list((tmp_path / "cache" / "compiled").glob("*-cache"))
        assert entries and min(path.stat().st_size for path in entries) > 20
        for path in entries:
            path.write_bytes(path.read_bytes()[:20])
    points = np.linspace(0, 1, 9)
    assert (fp.load(tmp_path / "it's")(points) == solve_small()(points)).all()
