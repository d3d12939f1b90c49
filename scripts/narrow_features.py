"""Hide narrow features in problems with a closed form, and count the verdicts.

usage: python scripts/narrow_features.py [COUNT] [--first SEED] [--network mlp]

Each feature adds a known amount to one output, so a feature that is missed shows there.
"""

import argparse
import collections
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fipinn_jax as fp

RIGHT_WITHIN = 1e-3
"""Of the output. One missed feature changes it by at least 1%."""
_SHAPES = [
    "exp(-(({z} - {c})/{w})^2) / sqrt(pi)",
    "({z} > {c} - {w}/2) * ({z} < {c} + {w}/2)",
    "(abs({z} - {c}) < {w}/2)",
    "max(0, 1 - abs({z} - {c})/{w})",
    "(1 - tanh(({z} - {c})/{w})^2) / 2",
]
"""Each has its middle at c, and the area w."""


class Features(NamedTuple):
    """Of one shape and width, in [0, 1]. Their areas add up to one."""

    places: list[float]
    width: float
    shape: str

    def along(self, variable: str) -> str:
        each = [self.shape.format(z=variable, c=place, w=self.width) for place in self.places]
        return f"({' + '.join(each)}) / {self.width * len(each)}"


Case = tuple[dict[str, Any], float]
"""The keys of a problem, and the true value of its output."""


def _in_source(hidden: Features) -> Case:
    keys = {
        "coordinates": {"x": [0, 1]},
        "equations": {"heat": f"-u_xx = 2 + {hidden.along('x')}"},
        "conditions": {"left": "u(0) = 0", "right": "u_x(1) = 0"},
        "outputs": {"asked": "u(1)"},
    }
    return keys, 1 + float(np.mean(hidden.places))


def _in_condition(hidden: Features) -> Case:
    keys = {
        "coordinates": {"x": [0, 1], "y": [0, 1]},
        "equations": {"heat": "laplacian(u) = 0"},
        "conditions": {
            "cooled": {"where": "y = 0", "equation": "u = 0"},
            "heated": {"where": "y = 1", "equation": f"u_y = 1 + {hidden.along('x')}"},
            "sides": {"where": "elsewhere", "equation": "u_n = 0"},
        },
        "outputs": {"asked": "mean(u)"},
        "tolerance": 1e-4,
    }
    return keys, 1.0


def _in_coefficient(hidden: Features) -> Case:
    keys = {
        "coordinates": {"x": [0, 1]},
        "equations": {"heat": f"diff(u_x / (1 + {hidden.along('x')}), x) = 0"},
        "conditions": {"left": "u(0) = 0", "right": "u_x(1) = 1"},
        "outputs": {"asked": "u(1)"},
    }
    return keys, 2.0


def _in_table(hidden: Features) -> Case:
    width, height = hidden.width, 1 / hidden.width / len(hidden.places)
    spikes = [
        [[place - width, 1], [place, 1 + height], [place + width, 1]] for place in hidden.places
    ]
    rows = [[0, 1], *(row for spike in spikes for row in spike), [1, 1]]
    keys = {
        "coordinates": {"t": [0, 1]},
        "tables": {"feed": rows},
        "equations": {"tank": "u_t = feed(t)"},
        "conditions": {"start": "u(0) = 0"},
        "outputs": {"asked": "u(1)"},
    }
    return keys, 2.0


def _in_unknown(hidden: Features) -> Case:
    keys = {
        "coordinates": {"t": [0, 2]},
        "equations": {"melting": f"(1 + {hidden.along('u')}) * u_t = 1"},
        "conditions": {"start": "u(0) = 0"},
        "outputs": {"asked": "u(2)"},
    }
    return keys, 1.0


KINDS: dict[str, Callable[[Features], Case]] = {
    "source": _in_source,
    "condition": _in_condition,
    "coefficient": _in_coefficient,
    "table": _in_table,
    "unknown": _in_unknown,
}


def drawn(seed: int) -> tuple[str, Features]:
    """The kinds take turns. Features are 1e-6 to 1e-2 wide, and up to eight."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    slots = np.sort(rng.choice(16, rng.integers(1, 9), replace=False))
    places = 0.1 + 0.05 * (slots + rng.uniform(0, 0.5, len(slots)))
    return kind, Features(places.tolist(), 10 ** rng.uniform(-6, -2), str(rng.choice(_SHAPES)))


def verdict(seed: int, **settings: Any) -> str:
    """One of "right", "not converged", "refused" and "WRONG"."""
    kind, hidden = drawn(seed)
    keys, truth = KINDS[kind](hidden)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fp.ProblemWarning)
            solution = fp.solve(fp.Problem(unknowns=["u"], **keys), report=False, **settings)
    except fp.InputError:
        return "refused"
    if solution.status != "converged":
        return "not converged"
    return "right" if abs(solution.outputs["asked"] / truth - 1) < RIGHT_WITHIN else "WRONG"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, nargs="?", default=500)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--network", default="local")
    parser.add_argument("--time-limit", type=float, default=10)
    options = parser.parse_args()
    counts = {kind: collections.Counter[str]() for kind in KINDS}
    for seed in range(options.first, options.first + options.count):
        kind, hidden = drawn(seed)
        found = verdict(seed, network=options.network, time_limit=options.time_limit)
        counts[kind][found] += 1
        if found != "right":
            features = f"{len(hidden.places)} of width {hidden.width:.1e}, {hidden.shape}"
            print(f"seed {seed}: {found}: {kind}, {features}", flush=True)
    for kind, verdicts in counts.items():
        print(f"{kind}: {dict(verdicts)}")
    return int(any(verdicts["WRONG"] for verdicts in counts.values()))


if __name__ == "__main__":
    raise SystemExit(main())
