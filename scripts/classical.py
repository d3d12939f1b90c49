"""The part of the benchmark that sets fipinn_jax beside what an engineer would use instead.

Each peer is refined step by step, and is timed again where it first is as accurate as our median.
"""

import ast
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

import mpmath
import numpy as np
from measuring import Options, Row, Table, contend, grouped, script_of, solved

import fipinn_jax as fp
from fipinn_jax import config
from fipinn_jax.problem.reading import read_file
from fipinn_jax.problem.reference_solvers import cole_hopf
from fipinn_jax.report import page
from fipinn_jax.report.courses import spread

_PEERS = {
    "poisson_peak": ("NGSolve", 14),
    "l_section": ("NGSolve", 14),
    "cylinder_flow": ("NGSolve", 11),
    "water_block": ("NGSolve", 7),
    "epidemic": ("SciPy", 14),
    "robertson": ("SciPy", 13),
    "burgers": ("SciPy", 14),
    "fin_ranges": ("SciPy", 14),
}
"""With the finest level: a degree of finite elements, or the digits asked of an integrator."""
_POINTS = 2000


def classical(options: Options) -> Iterator[Row]:
    """The deep network's runs are those of `accuracy`, since they take long."""
    for problem, (peer, finest) in _PEERS.items():
        points, truth = _reference(options, problem)
        ours = [
            row
            for row in options.known
            if row["case"].split()[0] == problem and row["network"] == "mlp"
        ]
        if points.shape[1] <= 3:
            ours += [
                solved(options, problem, seed, ["network=local"]) for seed in range(options.seeds)
            ]
        goals = {}
        for (kind,), rows in grouped(ours, "network").items():
            errors = [
                _error(fp.load(options.output / row["folder"])(points), truth) for row in rows
            ]
            goals[kind] = statistics.median(errors)
            for row, error in zip(rows, errors, strict=True):
                figures = {"who": kind, "error": error, "seconds": row["verdict_seconds"]}
                yield {"case": problem, "beside": kind, "setting": row["status"], **figures}
        for level in range(2, finest) if goals else ():
            yield (row := _peer(options, peer, problem, level, truth))
            for kind in [
                kind for kind, goal in goals.items() if row["error"] <= goal or level == finest - 1
            ]:
                del goals[kind]
                yield from (
                    _peer(options, peer, problem, level, truth) | {"beside": kind}
                    for _ in range(options.repeats)
                )
            if not goals:
                break


def classical_table(rows: Sequence[Row]) -> Table:
    yield [
        "Problem",
        "Network",
        "Error",
        "Seconds",
        "Peer",
        "Its error",
        "Its seconds",
        "It wins by",
        "Lines: ours; its",
    ]
    for (case, kind), both in grouped(
        [row for row in rows if row["beside"]], "case", "beside"
    ).items():
        ours, theirs = (
            [row for row in both if (row["who"] == kind) == is_ours] for is_ours in (True, False)
        )
        times = [[row["seconds"] for row in side] for side in (ours, theirs)]
        yield [
            *(f"`{case}`", f"`{kind}`", f"{statistics.median(row['error'] for row in ours):.1e}"),
            *(spread(times[0], ".1f"), f"{theirs[0]['who']}, {theirs[0]['setting']}"),
            *(f"{theirs[0]['error']:.1e}", spread(times[1], ".2f")),
            f"{statistics.median(times[0]) / statistics.median(times[1]):.1f}",
            f"{_our_lines(case)}; {_their_lines(case)}",
        ]


def plot_classical(rows: Sequence[Row], path: Path) -> None:
    figure, panels = page.flowing(len(groups := grouped(rows, "case")), 4)
    for axes, ((case,), of_case) in zip(panels, groups.items(), strict=True):
        for (who,), each in grouped(of_case, "who").items():
            style = {"local": "C0o", "mlp": "C1s"}.get(who, "C2.-")
            each = [row for row in each if row["beside"] in (None, who)]
            axes.loglog(*np.transpose([[r["seconds"], r["error"]] for r in each]), style, label=who)
        axes.set(
            title=case,
            xlabel="seconds from process start",
            ylabel="error over the spread",
            xlim=(0.1, 300),
        )
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    page.save(figure, path, dpi=72)


def _our_lines(problem: str) -> int:
    """Up to where the file turns to what only measures the error."""
    lines = config.option_path("problem", problem).read_text("utf-8").splitlines()
    ends = [i for i, line in enumerate(lines) if line.startswith(("exact", "reference", "test"))]
    return sum(
        not line.startswith(("description", "#")) for line in lines[: min(ends, default=None)]
    )


def _their_lines(problem: str) -> int:
    """Of the peer's function and its helpers, a statement to a line, without imports."""
    module = ast.parse(script_of(_PEERS[problem][0]).read_text("utf-8"))
    functions = {node.name: node for node in module.body if isinstance(node, ast.FunctionDef)}
    called = {node.id for node in ast.walk(functions[problem]) if isinstance(node, ast.Name)}
    used = [functions[name] for name in {problem, *called & set(functions)} - {"_report"}]
    return sum(
        len(ast.unparse(function).splitlines()) - bool(ast.get_docstring(function))
        for function in used
    )


def _peer(options: Options, peer: str, problem: str, level: int, truth: np.ndarray) -> Row:
    row = contend(options, peer, problem, level=level)
    (found,) = row["measured"]
    figures = {"error": _error(np.array(found["values"]), truth), "seconds": row["wall_seconds"]}
    return {"case": problem, "who": peer, "beside": None, "setting": found["setting"], **figures}


def _error(values: np.ndarray, truth: np.ndarray) -> float:
    """The RMS misfit over the standard deviation, for the worst unknown."""
    return float((np.sqrt(np.mean((values - truth) ** 2, 0)) / truth.std(0)).max())


def _reference(options: Options, problem: str) -> tuple[np.ndarray, np.ndarray]:
    """A closed form or a series, if there is one. Otherwise the peer at its finest."""
    interior, rng = read_file(problem).interior, np.random.default_rng(0)
    points = interior.draw(rng, _POINTS * (10 if problem == "poisson_peak" else 1)).points
    if points.shape[1] == 1:
        points = np.sort(points[: _POINTS // 10], 0)
    if problem == "burgers":
        points[:, 1] = np.ceil(50 * points[:, 1]) / 50
    np.savez(options.output / f"{problem}.npz", points=points)
    match problem:
        case "epidemic":
            return points, _epidemic(points[:, 0])
        case "burgers":
            return points, cole_hopf(points[:, 0], points[:, 1], 1, viscosity=0.01 / np.pi)[:, None]
        case "fin_ranges":
            x, k, h, d = points.T[:, :, None]
            m = np.sqrt(2 * h / (k * d))
            return points, 293 + 60 * np.cosh(m * (0.05 - x)) / np.cosh(m * 0.05)
        case "poisson_peak":
            return points, np.exp(-1000 * ((points - 0.5) ** 2).sum(1, keepdims=True))
    peer, finest = _PEERS[problem]
    return points, np.array(contend(options, peer, problem, level=finest)["measured"][0]["values"])


def _epidemic(times: np.ndarray) -> np.ndarray:
    """By Taylor series in 20 digits, since both contenders come near the end of float64."""

    def rates(_: float, state: list) -> list:
        infections, recoveries = 4 * state[0] * state[1] / 10**7, state[1] / 10
        return [-infections, infections - recoveries, recoveries]

    with mpmath.workdps(20):
        course = mpmath.odefun(rates, 0, [mpmath.mpf(n) for n in (999_990, 10, 0)])
        return np.array([[float(count) for count in course(t)] for t in times.tolist()])
