"""How often two standard errors cover the true diffusivity, over noisy data sets."""

import numpy as np

import fipinn_jax as fp

DATA_SETS, POINTS, NOISE, TRUE = 20, 40, 0.01, 0.1


def fitted(seed: int) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    x, t = rng.uniform(size=(2, POINTS))
    u = np.sin(np.pi * x) * np.exp(-TRUE * np.pi**2 * t) + NOISE * rng.standard_normal(POINTS)
    problem = fp.Problem(
        coordinates={"x": [0, 1], "t": [0, 1]},
        unknowns=["u"],
        parameters={"D": 0.3},
        equations={"heat": "u_t = D * u_xx"},
        conditions={
            "ends": {"where": "boundary", "equation": "u = 0"},
            "start": "u(x, 0) = sin(pi * x)",
        },
        observations={"x": x, "t": t, "u": u},
    )
    solution = fp.solve(problem, seed=seed)
    return solution.parameters["D"], solution.result["standard_errors"].get("D", np.nan)


if __name__ == "__main__":
    covered = 0
    for seed in range(DATA_SETS):
        value, error = fitted(seed)
        covered += abs(value - TRUE) <= 2 * error
        print(f"{seed}: D = {value:.5f} +- {error:.5f}", flush=True)
    print(f"Two standard errors cover {TRUE} in {covered} of {DATA_SETS} data sets.")
