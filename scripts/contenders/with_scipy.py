"""SciPy's solvers of ordinary differential equations in the benchmark."""

import time
from typing import Any

import numpy as np
from protocol import report_values, serve, test_points
from scipy.integrate import solve_bvp, solve_ivp


def epidemic(level: int) -> None:
    def rates(_: float, state: Any) -> list[float]:
        infections, recoveries = 0.4 * state[0] * state[1] / 1e6, 0.1 * state[1]
        return [-infections, infections - recoveries, recoveries]

    times, tolerance, started = test_points()[:, 0], 10.0**-level, time.perf_counter()
    found = solve_ivp(
        rates, (0, 200), [999_990, 10, 0], "DOP853", times, rtol=tolerance, atol=tolerance
    )
    report_values(found.y.T, time.perf_counter() - started, f"DOP853, tolerance 1e-{level}")


def fin_ranges(level: int) -> None:
    """Every test point is another fin, and takes a solve of its own."""

    def fin(x: float, k: float, h: float, d: float) -> list[float]:
        number, mesh = 2 * h / (k * d) * 0.05**2, np.linspace(0, 1, 11)
        found = solve_bvp(
            lambda _, y: np.array([y[1], number * y[0]]),
            lambda base, tip: np.array([base[0] - 1, tip[1]]),
            mesh,
            np.ones((2, len(mesh))),
            tol=10.0**-level,
        )
        return [293 + 60 * found.sol(x / 0.05)[0]]

    points, started = test_points(), time.perf_counter()
    values = [fin(*point) for point in points]
    report_values(
        values, time.perf_counter() - started, f"{len(points)} fins, tolerance 1e-{level}"
    )


if __name__ == "__main__":
    serve({"epidemic": epidemic, "fin_ranges": fin_ranges})
