"""Ways in which a command or a run folder could do something other than what was asked."""

import argparse
import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import yaml
from conftest import LINE, ROOT, SMALL_ARGUMENTS, command, run_command, solve_local, solve_small

import fipinn_jax as fp
from fipinn_jax.cli import launch, predict, shell, solve
from fipinn_jax.files import read_yaml
from fipinn_jax.report import page
from fipinn_jax.runs import folder as files
from fipinn_jax.runs import ownership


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
    solve_local(fp.Problem(**spec), output=tmp_path, report=True)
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
        solve_local(output=tmp_path, report=True)
    assert fp.load(tmp_path).status == "converged"


def test_a_users_file_is_only_theirs(tmp_path, capsys):
    (tmp_path / "problem").mkdir()
    path = tmp_path / "problem" / "burgers.yaml"
    path.write_text(yaml.safe_dump(LINE))
    settings = shown(
        capsys, f"problem_file={path}", "recipe=paper", 'problem.equations={ode:"u_xx = 1"}'
    )
    assert (
        settings["problem"]["equations"] == {"ode": "u_xx = 1"}
        and settings["optimizer"]["name"] == "adam"
    )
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


THEIRS = [
    *("data/reference.csv", "figures/thesis.png", "figures/solution.png", ".lock"),
    *(".notes.partial", ".result.json.old.partial", ".hydra/overrides.yaml", "convergence.csv"),
]


def put(folder, names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(f"my {name}")
    return lambda: all((folder / name).read_text() == f"my {name}" for name in names)


@pytest.mark.quick
def test_a_users_files_in_the_run_folder_survive(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    intact, table = put(tmp_path, THEIRS), tmp_path / "true.csv"
    table.write_text("x,u\n0.5,1\n")
    spec = {**LINE, "exact": None, "reference": "true.csv"}
    (tmp_path / "p.yaml").write_text(yaml.safe_dump(spec))
    assert solve.main(["problem_file=p.yaml", "hydra.run.dir=.", "network=local"]) == 0
    shutil.copy("figures/solution-1.png", "figures/kept.png")
    assert solve.main(["resume=.", "report=false"]) == 0 and intact()
    left = {path.name for path in (tmp_path / "figures").iterdir()}
    assert left == {"thesis.png", "solution.png", "kept.png"}
    assert fp.load(".").result["relative_l2_error"] < 1e-6

    for name in ("true.csv", "data/reference-1.csv", "points.csv"):
        assert predict.main([".", "--grid", "3", "-o", name]) == 2
    for name in ("points.csv", "report.html", "fields.npz"):
        still_intact = put(tmp_path, [name])
        assert solve.main(["resume=."]) == 2 and still_intact()
        assert f"{name}: fipinn_jax did not write this file" in capsys.readouterr().err
        (tmp_path / name).unlink()


def test_a_sweep_spares_a_users_multirun_file(tmp_path, line_file):
    intact = put(tmp_path, ["multirun.yaml"])
    assert solve.main(["-m", f"problem_file={line_file}", f"hydra.sweep.dir={tmp_path}"]) == 2
    assert intact()


def test_an_unsigned_figure_is_known_by_the_report_that_holds_it(tmp_path):
    old, theirs = (tmp_path / "figures" / name for name in ("solution.png", "error.png"))
    put(tmp_path, ["figures/solution.png", "figures/error.png"])
    page.write_page(tmp_path / "report.html", "run", [page.image(old), page.embedded(b"", "error")])
    ownership.remove_pictures(tmp_path)
    assert theirs.exists() and not old.exists() and not (tmp_path / "report.html").exists()


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", refuse)
    with files.locked(tmp_path), files.locked(tmp_path):  # the first stands for a killed run
        assert [path.name for path in tmp_path.iterdir()] == [".lock"]


def test_a_run_outlives_its_terminal(tmp_path, line_file):
    words = command(f"problem_file={line_file}", "hydra.run.dir=run", "network=local")
    with subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        process.send_signal(signal.SIGHUP)
    assert process.returncode == 0 and fp.load(tmp_path / "run").status == "converged"


@pytest.mark.parametrize(("number", "fix"), [(errno.EROFS, "permission"), (errno.ENOSPC, "space")])
def test_a_failed_write_gets_its_own_fix(capsys, number, fix):
    def write():
        raise OSError(number, os.strerror(number), "a.csv")

    assert shell.exit_code(write) == 2
    assert fix in capsys.readouterr().err.partition("intact")[2]


@pytest.mark.quick
def test_flags_with_an_equals_sign_and_greek_names(tmp_path, capsys):
    (tmp_path / "sampler").mkdir()
    (tmp_path / "sampler" / "few.yaml").write_text(
        "_target_: fipinn_jax.sampling.rar.Rar\ncandidates: 7"
    )
    (path := tmp_path / "p.yaml").write_text(yaml.safe_dump({**LINE, "constants": {"\u03bc": 1}}))
    words = [f"--config-dir={tmp_path}", "sampler=few", "problem.constants.\u03bc=2*\u03c0"]
    assert solve.main([*words, f"problem_file={path}", "--cfg=job"]) == 0
    found = yaml.safe_load(capsys.readouterr().out)
    assert found["problem"]["constants"] == {"\u03bc": "2*\u03c0"}
    assert found["sampler"]["candidates"] == 7


@pytest.mark.quick
def test_a_glob_sweeps_the_options_that_match(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(solve, "_job", lambda request: seen.append(request.choices["sampler"]))
    assert solve.main(["-m", "sampler=glob(sais*)", f"hydra.sweep.dir={tmp_path}"]) == 0
    assert sorted(seen) == ["sais", "sais-gmm"]


@pytest.mark.parametrize(
    "text", ["a: " + "{=" * 100_000, "a: [f(x" + ", y" * 60_000 + ")]", "a: 1" + "\r" * 250_000]
)
def test_long_lines_are_read_or_refused(tmp_path, text):
    (tmp_path / "a.yaml").write_bytes(text.encode())
    if text.endswith("="):
        with pytest.raises(fp.InputError, match=r"a\.yaml"):
            read_yaml("key", tmp_path / "a.yaml")
    else:
        assert str(read_yaml("key", tmp_path / "a.yaml")["a"]).count("y") == text.count("y")


def test_an_earlier_run_in_misread_coordinates_opens_as_it_was_solved(tmp_path, monkeypatch):
    spec = {
        **LINE,
        "geometry": "cylindrical",
        "coordinates": {"x": [1, 2], "z": [0, 1], "a": [0, "2*pi"]},
        "equations": {"e": "u = x + a"},
        "conditions": None,
        "exact": None,
    }
    with monkeypatch.context() as patch:  # as release 0.2.0 had it, with z for the angle
        patch.setattr("fipinn_jax.problem.frames._LENGTHS", ())
        solved = solve_small(fp.Problem(**spec), output=tmp_path, max_rounds=1)
    edit(tmp_path / "run.json", lambda run: run.pop("roles_by_name"))
    assert fp.load(tmp_path)([1.5, 0.5, 6]) == solved([1.5, 0.5, 6])
    with pytest.raises(fp.InputError, match="geometry: "):
        fp.solve(resume=tmp_path)


@pytest.mark.quick
def test_a_help_text_that_is_no_string_is_let_through(monkeypatch):
    def check(_, action):  # as Python 3.14 has it
        if "%" in action.help:
            raise ValueError("badly formed help string")

    monkeypatch.setattr(argparse._ActionsContainer, "_check_help", check, raising=False)
    parser = argparse.ArgumentParser()
    with launch._lazy_help_allowed():
        parser._check_help(argparse.Namespace(help=object()))
        with pytest.raises(ValueError, match="badly formed"):
            parser._check_help(argparse.Namespace(help="100%"))
    assert argparse.ArgumentParser._check_help is check


@pytest.mark.parametrize("entry", ["constants: {k: 010}", "constants: {NO: 2}"])
def test_a_composed_problem_is_not_misread_as_old_yaml(entry, tmp_path, capsys):
    (tmp_path / "problem").mkdir()
    (tmp_path / "problem/base.yaml").write_text(f"{entry}\n")
    (tmp_path / "problem/mine.yaml").write_text("defaults: [burgers, base, _self_]\n")
    assert solve.main(["--config-dir", str(tmp_path), "problem=mine"]) == 2
    assert "base.yaml, line 1" in capsys.readouterr().err


def test_a_slurm_sweep_without_slurm_gets_a_message(monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert solve.main(["-m", "seed=0,1", "hydra/launcher=slurm"]) == 2
    assert "srun is not on the PATH" in capsys.readouterr().err
