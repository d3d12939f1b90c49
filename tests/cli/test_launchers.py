"""Sweeps through joblib, Ray and submitit."""

import json
import signal
import subprocess
import time

import psutil
import pytest
from conftest import SMALL_ARGUMENTS, command, run_command


def statuses(folder):
    return [json.loads(path.read_text())["status"] for path in sorted(folder.glob("*/result.json"))]


@pytest.mark.parametrize(
    ("plugin", "options"),
    [
        ("hydra_joblib_launcher", ["hydra/launcher=parallel", "hydra.launcher.n_jobs=2"]),
        ("hydra_ray_launcher", ["hydra/launcher=ray_local"]),
    ],
)
def test_jobs_side_by_side(plugin, options, tmp_path, line_file):
    pytest.importorskip(f"hydra_plugins.{plugin}")  # the `test` extra leaves Ray out: it is large
    done = run_command(
        *("-m", "problem_file=missing.yaml,line.yaml", *options),
        *("hydra.sweep.dir=sweep", "report=false", "network=local"),
        cwd=tmp_path,
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert statuses(tmp_path / "sweep") == ["converged"]


def test_a_requeued_job_resumes(tmp_path, line_file):
    arguments = [
        *("-m", "problem_file=line.yaml", "hydra/launcher=submitit_local", "hydra.sweep.dir=sweep"),
        *(
            "optimizer=adam",
            "optimizer.steps=4000",
            "stop=guarded",
            "max_rounds=3",
            "report=false",
            *SMALL_ARGUMENTS,
        ),
    ]
    with subprocess.Popen(command(*arguments), cwd=tmp_path) as sweep:
        while sweep.poll() is None and not (tmp_path / "sweep/0/weights.npz").exists():
            time.sleep(0.01)
        # The local executor names a job after its controller, whose task takes this as pre-emption.
        (job,) = (path for path in (tmp_path / "sweep/.submitit").iterdir() if path.name.isdigit())
        psutil.Process(int(job.name)).children(recursive=True)[-1].send_signal(signal.SIGUSR2)
    assert sweep.returncode == 0 and statuses(tmp_path / "sweep") == ["max_rounds"]
    assert "Resuming at step" in "".join(path.read_text() for path in job.glob("*.out"))
