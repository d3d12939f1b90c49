"""Sweeps through joblib, Ray and submitit."""

import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
import yaml
from conftest import LINE, SMALL_ARGUMENTS, command, run_command

import fipinn_jax as fp


def statuses(folder):
    return [json.loads(path.read_text())["status"] for path in sorted(folder.glob("*/result.json"))]


@pytest.mark.parametrize(
    ("plugin", "options"),
    [
        ("hydra_joblib_launcher", ["hydra/launcher=parallel", "hydra.launcher.n_jobs=2"]),
        ("hydra_submitit_launcher", ["hydra/launcher=submitit_local"]),
        pytest.param("hydra_ray_launcher", ["hydra/launcher=ray_local"], marks=pytest.mark.ray),
    ],
)
def test_a_sweep_over_a_constant_outlives_a_bad_job(plugin, options, tmp_path):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    spec = {**LINE, "constants": {"c": 1}, "equations": ["-c * u_xx = 2"], "exact": None}
    (tmp_path / "rod.yaml").write_text(yaml.safe_dump({**spec, "outputs": {"top": "u(0.5)"}}))
    done = run_command(
        *("-m", "problem_file=rod.yaml", "problem.constants.c=1,nonsense,5", *options),
        *("hydra.sweep.dir=sweep", "report=false", "network=local"),
        cwd=tmp_path,
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert statuses(tmp_path / "sweep") == ["converged"] * 2
    tops = [fp.load(tmp_path / "sweep" / job).outputs["top"] for job in "02"]
    assert tops == pytest.approx([0.25, 0.05])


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


def test_jobs_side_by_side_leave_a_gpus_memory_to_each_other():
    program = (
        "import os; from fipinn_jax.cli.shell import prepare_jax\n"
        "for threads in (None, 1):\n"
        "    prepare_jax(1, threads); print(os.environ.get('XLA_PYTHON_CLIENT_PREALLOCATE'))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "XLA_PYTHON_CLIENT_PREALLOCATE"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.split() == ["None", "false"]
