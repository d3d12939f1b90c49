"""Endurance checks that take too long for the test suite. Needs the `test` extra and POSIX.

`kills` ends a run at twenty random moments and resumes it; `memory` watches a sweep of twenty runs.
Either exits with an error if its check fails.
"""

import argparse
import json
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import fipinn_jax as fp

COMMAND = [sys.executable, "-m", "fipinn_jax"]
SMALL = ["network.width=6", "network.depth=3", "points.interior=512", "points.max=1024"]
TIMES = 20
TOLERATED_GROWTH = 1.05


def kills(scratch: Path) -> None:
    settings = [*SMALL, "problem=burgers", "max_rounds=40", "optimizer.steps=20", "time_limit=null"]
    settings += ["network.max_weights=200", "checkpoint_seconds=0", "report=false"]
    whole, broken, rng = scratch / "whole", scratch / "broken", random.Random(0)
    subprocess.run([*COMMAND, *settings, f"hydra.run.dir={whole}"], check=True, capture_output=True)

    def again() -> list[str]:
        began = (broken / "run.json").exists()
        return [
            *COMMAND,
            *([f"resume={broken}"] if began else [*settings, f"hydra.run.dir={broken}"]),
        ]

    def saved_at() -> int:
        path = broken / "weights.npz"
        return path.stat().st_mtime_ns if path.exists() else 0

    for count in range(1, TIMES + 1):
        number = rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGKILL, signal.SIGTERM])
        saves = 0 if rng.random() < 0.2 else rng.randint(1, 24)  # none: kill it as it starts up
        with subprocess.Popen(again(), stdout=subprocess.DEVNULL) as process:
            for _ in range(saves):
                before = saved_at()
                while process.poll() is None and saved_at() == before:
                    time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.3 if saves else 5))
            process.send_signal(number)
        if process.returncode not in (-number, 130):
            sys.exit(f"Kill {count} came too late: the run ended with code {process.returncode}.")
        rounds = len(fp.load(broken).result["rounds"]) if saved_at() else 0
        print(f"{count}: {number.name} after {rounds} rounds", flush=True)
    subprocess.run(again(), check=True, capture_output=True)
    with np.load(whole / "weights.npz") as first, np.load(broken / "weights.npz") as second:
        if not all(np.array_equal(first[name], second[name]) for name in first):
            sys.exit("The weights differ from those of the unbroken run.")
    print("The weights equal those of the unbroken run, bit for bit.")


def memory(scratch: Path) -> None:
    sweep = ["-m", f"seed=range({TIMES})", f"hydra.sweep.dir={scratch}", *SMALL]
    sweep += ["problem=cooling_rod", "max_rounds=1", "optimizer.steps=3"]
    sizes: list[int] = []
    with subprocess.Popen([*COMMAND, *sweep], stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout or ():
            if "Writing to" in line:
                sizes.append(psutil.Process(process.pid).memory_info().rss // 2**20)
    print("Megabytes at the start of each run:", json.dumps(sizes))
    if process.returncode or len(sizes) != TIMES:
        sys.exit("The sweep failed.")
    # The first few runs load libraries and fill the allocator's pools.
    if statistics.median(sizes[-5:]) > TOLERATED_GROWTH * statistics.median(sizes[5:10]):
        sys.exit("Memory grows from run to run.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    checks = {"kills": kills, "memory": memory}
    parser.add_argument("check", choices=checks)
    chosen = checks[parser.parse_args().check]
    with tempfile.TemporaryDirectory() as folder:
        chosen(Path(folder))
