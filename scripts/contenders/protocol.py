"""How a contender talks to scripts/benchmark.py. Needs NumPy only, as peers have their own Python.

A contender is started with a task and its options, and prints one JSON line per measurement.
"""

import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

MARK = "MEASURED "


def report(**values: Any) -> None:
    print(MARK + json.dumps(values), flush=True)


def test_points() -> np.ndarray:
    with np.load(os.environ["BENCHMARK_REFERENCE"]) as stored:
        return stored["points"]


def report_values(values: Any, seconds: float, setting: str) -> None:
    """A row of values for each test point, and the time that the solve alone took."""
    report(values=np.asarray(values).tolist(), seconds=seconds, setting=setting)


def report_step_time(take_steps: Callable[[int], object]) -> None:
    """The median over five bursts of about half a second, after compiling and a trial burst."""

    def step_time(steps: int) -> float:
        started = time.perf_counter()
        take_steps(steps)
        return (time.perf_counter() - started) / steps

    take_steps(1)
    steps = max(round(0.5 / step_time(4)), 2)
    if steps > 8:
        steps = round(0.5 / step_time(steps))
    report(step_ms=1e3 * statistics.median(step_time(max(steps, 2)) for _ in range(5)))


class Stopwatch:
    """Error against the time since the process was started, less the time spent on errors."""

    def __init__(self, cap: float, goal: float = 0) -> None:
        with np.load(os.environ["BENCHMARK_REFERENCE"]) as stored:
            self.points, self._values = stored["points"], stored["values"]
        self._origin, self._cap, self._goal = float(os.environ["BENCHMARK_STARTED"]), cap, goal

    def lap(self, predict: Callable[[np.ndarray], Any]) -> None:
        """Report the error of `predict` at points (x, t). Ends the process at the cap or goal."""
        now = time.time()
        miss = np.asarray(predict(self.points), float).ravel() - self._values
        error, seconds = (
            float(np.linalg.norm(miss) / np.linalg.norm(self._values)),
            now - self._origin,
        )
        report(seconds=seconds, error=error)
        if seconds >= self._cap or not error > self._goal:
            sys.exit(0)
        self._origin += time.time() - now


def serve(tasks: Mapping[str, Callable[..., None]]) -> None:
    tasks[sys.argv[1]](**json.loads(sys.argv[2]))
