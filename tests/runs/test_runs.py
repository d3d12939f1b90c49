"""Run folders: resuming, damage, and the stored format."""

import errno
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import time

import numpy as np
import pytest
from conftest import ROOT, SMALL_ARGUMENTS, command, run_command, solve_small

import fipinn_jax as fp
from fipinn_jax.cli import solve
from fipinn_jax.report.run import write_report
from fipinn_jax.runs import folder as files
from fipinn_jax.runs.runner import Run

FIXTURE = ROOT / "tests" / "data" / "run_v1"
ENDLESS = {"epsilon_r": 1e-14, "checkpoint_seconds": 0}


def weights(folder, prefix=""):
    arrays, _ = files.read_arrays(folder / files.WEIGHTS)
    return np.concatenate([arrays[k].ravel() for k in sorted(arrays) if k.startswith(prefix)])


def history(folder):
    rounds = json.loads((folder / "result.json").read_text())["rounds"]
    return [
        {key: value for key, value in entry.items() if "seconds" not in key} for entry in rounds
    ]


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "run")


def test_a_run_of_format_1_opens_whole(stored):
    expected = json.loads((ROOT / "tests" / "data" / "run_v1_values.json").read_text())
    solution = fp.load(stored)
    np.testing.assert_allclose(solution(expected["points"])[:, 0], expected["u"], rtol=1e-10)
    assert solution.parameters == expected["parameters"] and "DID NOT CONVERGE" in solution.verdict
    write_report(stored)
    assert (stored / "figures" / "solution.png").exists()
    extended = fp.solve(resume=stored, max_rounds=3).result["rounds"]
    assert extended[0] == solution.result["rounds"][0]
    assert extended[2]["residual_rms"] < extended[1]["residual_rms"]


@pytest.mark.parametrize("name", ["windows", "materials"])
def test_runs_of_format_2_open_whole(name, tmp_path):
    stored = shutil.copytree(FIXTURE.with_name(f"run_v2_{name}"), tmp_path / "run")
    expected = json.loads(FIXTURE.with_name("run_v2_values.json").read_text())[name]
    solution = fp.load(stored)
    np.testing.assert_allclose(solution(expected["points"]), expected["values"], rtol=1e-9)
    assert np.abs(solution.error(expected["points"])).max() < 1e-3
    write_report(stored)
    assert (stored / "figures" / "estimated_error.png").exists()
    extended = fp.solve(resume=stored, tolerance=1e-7, max_rounds=9, report=False)
    assert extended.status == "converged" and extended.result["relative_l2_error"] < 1e-7


@pytest.mark.parametrize("name", ["corner", "layer", "inclusion"])
def test_stored_answers_depend_on_no_tuning_constant(name, tmp_path, monkeypatch):
    retuned = {"floors": [1e-3], "reach": 0.5, "decade": 1.0}
    monkeypatch.setattr("fipinn_jax.problem.analysis.places._SIZES", retuned)
    stored = shutil.copytree(FIXTURE.with_name(f"run_v2_{name}"), tmp_path / "run")
    expected = json.loads(FIXTURE.with_name("run_v2_values.json").read_text())[name]
    solution = fp.load(stored)
    assert solution.result["places"]
    np.testing.assert_allclose(solution(expected["points"]), expected["values"], rtol=1e-7)
    extended = fp.solve(resume=stored, tolerance=1e-9, max_rounds=2)
    np.testing.assert_allclose(extended(expected["points"]), expected["values"], atol=0.03)


@pytest.mark.parametrize("optimizer", ["gauss_newton", "adam_lbfgs"])
def test_stopping_anywhere_changes_nothing(optimizer, tmp_path, monkeypatch):
    settings = {**ENDLESS, "optimizer": {"name": optimizer, "steps": 4}, "max_rounds": 2}
    solve_small(**settings, output=tmp_path / "whole")
    with monkeypatch.context() as patch:
        patch.setattr(Run, "_cut_short", lambda _: next(clock, "interrupted"))
        clock = iter([None])
        with pytest.raises(KeyboardInterrupt):
            solve_small(**{**settings, "max_rounds": 9}, output=tmp_path / "broken")
        assert fp.load(tmp_path / "broken").status == "interrupted"
        clock = iter([None] * 4)
        with pytest.raises(KeyboardInterrupt):
            fp.solve(resume=tmp_path / "broken")
    fp.solve(resume=tmp_path / "broken", max_rounds=2)
    assert (weights(tmp_path / "broken") == weights(tmp_path / "whole")).all()
    assert history(tmp_path / "broken") == history(tmp_path / "whole")


@pytest.fixture
def interruptible():
    """A test runner started in the background ignores SIGINT, as would its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_signals_lose_nothing(tmp_path, line_file, interruptible):
    arguments = [
        *(f"problem_file={line_file}", *SMALL_ARGUMENTS, "optimizer=adam", "optimizer.steps=4000"),
        *("max_rounds=6", "network.max_weights=0", "checkpoint_seconds=0", "report=false"),
    ]
    assert run_command(*arguments, "hydra.run.dir=whole", cwd=tmp_path).returncode == 0
    folder, rng = tmp_path / "broken", random.Random(0)
    checkpoint, next_arguments = folder / "weights.npz", [*arguments, f"hydra.run.dir={folder}"]
    for number, code in [(signal.SIGKILL, -9), (signal.SIGTERM, 130), (signal.SIGINT, 130)]:
        before = checkpoint.exists() and checkpoint.stat().st_mtime_ns
        with subprocess.Popen(
            command(*next_arguments),
            cwd=tmp_path,
            stdout=subprocess.DEVNULL,
        ) as process:
            while (
                process.poll() is None
                and (checkpoint.exists() and checkpoint.stat().st_mtime_ns) == before
            ):
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.1))
            process.send_signal(number)
        assert process.returncode == code
        assert fp.load(folder).status == "interrupted"
        next_arguments = [f"resume={folder}"]
    assert run_command(*next_arguments, cwd=tmp_path).returncode == 0
    assert (weights(folder) == weights(tmp_path / "whole")).all()


def newer(path):
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 4'))


@pytest.mark.parametrize(
    ("name", "harm", "message"),
    [
        ("checkpoint.npz", lambda path: path.write_bytes(path.read_bytes()[:999]), "damaged"),
        ("checkpoint.npz", os.remove, "missing"),
        ("run.json", lambda path: path.write_text("{"), "damaged"),
        ("run.json", newer, "Upgrade"),
        ("result.json", newer, "Upgrade"),
    ],
)
def test_damage_is_an_error_and_never_a_fresh_start(stored, name, harm, message):
    harm(stored / name)
    before = weights(stored)
    with pytest.raises(fp.InputError, match=f"{name}: .*{message}"):
        fp.solve(resume=stored)
    assert (weights(stored) == before).all()


@pytest.mark.parametrize(
    "override", ["seed=5", "sampler=rar", "network.width=9", "problem=burgers"]
)
def test_conflicting_overrides_are_refused(stored, override, capsys, monkeypatch):
    monkeypatch.chdir(stored.parent)
    assert solve.main([f"resume={stored}", override]) == 2
    assert f"error: {override.partition('=')[0]}: " in capsys.readouterr().err


def test_a_run_keeps_out_of_anothers_folder(stored):
    with pytest.raises(fp.InputError, match="already holds a run"):
        solve_small(output=stored)
    with files.locked(stored), pytest.raises(fp.InputError, match="another run is using it"):
        fp.solve(resume=stored)


def test_a_full_disk_keeps_the_last_checkpoint(stored, monkeypatch, capsys):
    def full(file, **_):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.chdir(stored.parent)
    monkeypatch.setattr(np, "savez", full)
    assert solve.main([f"resume={stored}", "max_rounds=3"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert (stored / "checkpoint.npz").read_bytes() == (FIXTURE / "checkpoint.npz").read_bytes()
    assert not list(stored.glob(".*.partial"))


def test_a_time_limit_ends_a_run_loudly(tmp_path):
    solution = solve_small(time_limit=1e-3, polish=False, output=tmp_path)
    assert solution.status == "time_limit" and "DID NOT CONVERGE" in solution.verdict
    assert "left little for training" in solution.verdict
    assert fp.solve(resume=tmp_path, time_limit=None).status == "converged"


@pytest.mark.parametrize("optimizer", ["gauss_newton", "adam"])
def test_two_devices_and_two_processes_match_one_device(optimizer, tmp_path, line_file):
    arguments = [
        *(f"problem_file={line_file}", *SMALL_ARGUMENTS, f"optimizer={optimizer}"),
        *("optimizer.steps=2", "max_rounds=2", "report=false"),
    ]
    folders = ["one", "two"]
    for devices, name in enumerate(folders, 1):
        assert (
            run_command(
                *arguments, f"devices={devices}", f"hydra.run.dir={name}", cwd=tmp_path
            ).returncode
            == 0
        )
    if optimizer == "gauss_newton":
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        shared = {**os.environ, "FIPINN_COORDINATOR": address, "FIPINN_PROCESSES": "2"}
        processes = [
            subprocess.Popen(
                command(*arguments, "devices=2", f"hydra.run.dir=process_{i}"),
                cwd=tmp_path,
                env={**shared, "FIPINN_PROCESS_ID": str(i)},
            )
            for i in range(2)
        ]
        try:
            assert [process.wait(300) for process in processes] == [0, 0]
        finally:
            for process in processes:
                process.kill()
        assert not (tmp_path / "process_1").exists()
        folders.append("process_0")
    for name in folders[1:]:
        found, expected = (weights(tmp_path / folder, "trained") for folder in (name, "one"))
        np.testing.assert_allclose(found, expected, atol=1e-8)
