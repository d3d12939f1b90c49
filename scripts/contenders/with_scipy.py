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


def robertson(level: int) -> None:
    def rates(_: float, state: Any) -> list[float]:
        slow, fast = 0.04 * state[0] - 1e4 * state[1] * state[2], 3e7 * state[1] ** 2
        return [-slow, slow - fast, fast]

    times, tolerance, started = test_points()[:, 0], 10.0**-level, time.perf_counter()
    found = solve_ivp(
        rates, (0, 1e5), [1, 0, 0], "LSODA", times, rtol=tolerance, atol=1e-6 * tolerance
    )
    report_values(found.y.T, time.perf_counter() - started, f"LSODA, tolerance 1e-{level}")


def burgers(level: int) -> None:
    """By lines. The solution is odd, so Fourier's series meets the conditions."""
    (x, t), count, started = test_points().T, 128 * (level - 1), time.perf_counter()
    waves, times = np.pi * np.arange(count // 2 + 1), np.unique(t)

    def rates(_: float, modes: Any) -> Any:
        squares = np.fft.rfft(np.fft.irfft(modes) ** 2)
        return -0.5j * waves * squares - 0.01 / np.pi * waves**2 * modes

    start = np.fft.rfft(-np.sin(2 * np.pi * np.arange(count) / count))
    found = solve_ivp(rates, (0, 1), start, "RK45", times, rtol=10.0**-level, atol=10.0**-level)
    modes = found.y[:, np.searchsorted(times, t)]
    values = 2 / count * (modes * np.exp(1j * np.outer(waves, x))).sum(0).real
    report_values(values[:, None], time.perf_counter() - started, f"RK45, {count} Fourier points")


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
    serve({solver.__name__: solver for solver in (epidemic, robertson, burgers, fin_ranges)})
