"""What a step of a fit by local networks costs, for one parameter and for ten.

usage: python scripts/fit_costs.py
"""

import statistics
import time
from typing import Any
from unittest import mock

import numpy as np

import fipinn_jax as fp
from fipinn_jax.local.drivers.fitting import Fitter

_REPEATS = 3


def problem(count: int, *, in_time: bool) -> fp.Problem:
    """A source of ten waves, of which `count` have amplitudes to be fitted."""
    waves = " + ".join(f"a{i}*sin({i + 1}*x)" for i in range(10))
    points = np.random.default_rng(0).uniform(0.05, 0.95, (2, 100))
    keys: dict[str, Any] = {
        "unknowns": ["u"],
        "parameters": {f"a{i}": 1.0 for i in range(count)},
        "constants": {f"a{i}": 1.0 for i in range(count, 10)},
        "conditions": [{"where": "boundary", "equation": "u = 0"}],
        "tolerance": 1e-4,
    }
    other, equation = ("t", "u_t - u_xx") if in_time else ("y", "-laplacian(u)")
    if in_time:
        keys["conditions"].append("u(x, 0) = 0")
    return fp.Problem(
        coordinates={"x": [0, 1], other: [0, 1]},
        equations=[f"{equation} + u^3 = x*(1 - x)*sin(pi*{other})*({waves})"],
        observations={"x": points[0], other: points[1], "u": 0.2 * np.sin(np.pi * points).prod(0)},
        **keys,
    )


def seconds_per_step(count: int, *, in_time: bool) -> float:
    """Between the ends of two steps: a whole solve, and the slopes."""
    judged, ends = Fitter._judged, []

    def timed(*arguments: Any) -> Any:
        found = judged(*arguments)
        ends.append(time.perf_counter())
        return found

    with mock.patch.object(Fitter, "_judged", timed):
        fp.solve(problem(count, in_time=in_time), network="local", max_rounds=1, report=False)
    return float(np.median(np.diff(ends)))


def main() -> None:
    for name, in_time in (("steady", False), ("in time", True)):
        ratios = [
            seconds_per_step(10, in_time=in_time) / seconds_per_step(1, in_time=in_time)
            for _ in range(_REPEATS)
        ]
        spread = f"{statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})"
        print(f"{name}: ten parameters over one, {spread}", flush=True)


if __name__ == "__main__":
    main()
