"""Measure fipinn_jax, alone and beside DeepXDE and jinns. Writes JSON, tables and a plot.

Every measurement runs in a process of its own, one at a time, with no compilation cache. The
peers need a Python that has them: docs/performance.md gives the commands.
"""

import argparse
import itertools
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

from fipinn_jax import config
from fipinn_jax.problem.reference_solvers import cole_hopf
from fipinn_jax.report import page

CONTENDERS = Path(__file__).parent / "contenders"
PAPER_PROBLEMS = [
    *("poisson_peak", "poisson_two_peaks", "burgers", "poisson_highdim"),
    *("poisson_unbounded", "heat_unbounded", "allen_cahn"),
]
EXAMPLES = [name for name in config.options("problem") if name not in PAPER_PROBLEMS]
STEP_CASES = {
    "2-d, 2000 points": {"dimension": 2, "interior": 2000, "boundary": 200},
    "9-d, 20,000 points": {"dimension": 9, "interior": 20_000, "boundary": 900},
}

Row = dict[str, Any]
Table = Iterator[list[str]]
Options = argparse.Namespace


def timed(command: Sequence[str], **environment: str) -> Row:
    """Run a command cold; return its time, peak memory and the measurements it printed."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as output:
        started = time.time()
        variables = {
            **os.environ,
            "FIPINN_CACHE": cache,
            "BENCHMARK_STARTED": repr(started),
            **environment,
        }
        process = subprocess.Popen(command, stdout=output, stderr=output, env=variables)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode, seconds = os.waitstatus_to_exitcode(status), time.time() - started
        output.seek(0)
        lines = output.read().splitlines()
    return {
        "wall_seconds": seconds,
        "peak_mb": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
        "exit_code": process.returncode,
        "last_lines": lines[-5:] if process.returncode else [],
        "measured": [json.loads(line[9:]) for line in lines if line.startswith("MEASURED ")],
    }


def contend(options: Options, who: str, task: str, **arguments: Any) -> Row:
    name, _, backend = who.partition("/")
    python, script = (
        (sys.executable, "ours")
        if name == "fipinn_jax"
        else (options.peers, f"with_{name.lower()}")
    )
    command = [python, str(CONTENDERS / f"{script}.py"), task, json.dumps(arguments)]
    row = timed(
        command, DDE_BACKEND=backend, BENCHMARK_REFERENCE=str(options.output / "burgers.npz")
    )
    if row["exit_code"] or not row["measured"]:
        sys.exit("\n".join([f"{who} failed:", *row["last_lines"]]))
    return {"who": who, **row}


def steps(options: Options) -> Iterator[Row]:
    """In turns, so that a machine whose speed drifts treats all alike."""
    for (case, sizes), _ in itertools.product(STEP_CASES.items(), range(options.repeats)):
        for who in ["fipinn_jax", *(["DeepXDE/pytorch", "DeepXDE/jax"] if options.peers else [])]:
            yield {"case": f"Adam, {case}", **contend(options, who, "step", **sizes)}


def scaling(options: Options) -> Iterator[Row]:
    for optimizer in ("adam", "gauss_newton"):
        for factor in (1, 10):
            sizes = {"dimension": 2, "interior": 2000 * factor, "boundary": 200 * factor}
            row = contend(options, "fipinn_jax", "step", **sizes, optimizer=optimizer)
            yield {"case": f"{optimizer}, {2000 * factor} points", **row}


def race(options: Options) -> Iterator[Row]:
    points = np.random.default_rng(0).uniform([-1, 0], [1, 1], (20_000, 2))
    values = cole_hopf(points[:, 0], points[:, 1], 1, viscosity=0.01 / np.pi)
    np.savez(options.output / "burgers.npz", points=points, values=values)
    yield contend(options, "fipinn_jax", "burgers", cap=options.cap, goal=0)
    if options.peers:
        yield contend(options, "DeepXDE/pytorch", "burgers", cap=options.cap, goal=0)
        for optimizer in ("ssbroyden", "natural_gradient"):
            yield contend(
                options,
                f"jinns/{optimizer}",
                "burgers",
                cap=options.cap,
                goal=1e-4,
                optimizer=optimizer,
            )


def startup(options: Options) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        for text in ("--help", "optimizer.steps=0", "problem=poisson_peak sampler=sais"):
            command = [
                sys.executable,
                "-m",
                "fipinn_jax",
                *text.split(),
                f"hydra.run.dir={scratch}/run",
            ]
            yield {"case": text, **timed(command)}


def accuracy(options: Options) -> Iterator[Row]:
    """With --jobs above one, runs share the machine, each pinned to a core of its own."""
    free: SimpleQueue[list[str]] = SimpleQueue()
    for core in range(options.jobs):
        free.put(["taskset", "-c", str(core)] if options.jobs > 1 else [])

    def run(job: tuple[str, int]) -> Row:
        (problem, seed), pin = job, free.get()
        case = " ".join([problem, *options.set])
        folder = options.output / "runs" / f"{case.replace(' ', '_')}_{seed}"
        folder = next(f for n in range(999) if not (f := Path(f"{folder}_{n}")).exists())
        arguments = [f"problem={problem}", f"seed={seed}", f"hydra.run.dir={folder}", *options.set]
        row = timed([*pin, sys.executable, "-m", "fipinn_jax", *arguments])
        free.put(pin)
        if not (folder / "result.json").exists():
            sys.exit("\n".join(row["last_lines"]))
        result = json.loads((folder / "result.json").read_text())
        return {
            "case": case,
            "seed": seed,
            **row,
            **{k: result[k] for k in ("status", "relative_l2_error", "parameters")},
            "estimate": result["estimated_l2_error"],
            "rounds": [[r["relative_l2_error"], r["estimated_l2_error"]] for r in result["rounds"]],
        }

    with ThreadPoolExecutor(options.jobs) as pool:
        yield from pool.map(
            run, [(problem, seed) for problem in options.problems for seed in range(options.seeds)]
        )


def time_to(row: Row, error: float) -> str:
    reached = [lap["seconds"] for lap in row["measured"] if lap["error"] <= error]
    return f"{reached[0]:.0f}" if reached else "not reached"


def grouped(rows: Sequence[Row], *keys: str) -> dict[tuple[str, ...], list[Row]]:
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def most_memory(rows: Sequence[Row]) -> str:
    return f"{max(row['peak_mb'] for row in rows):.0f}"


def step_table(rows: Sequence[Row]) -> Table:
    yield ["Step", "Library", "ms", "Peak MB"]
    for names, own in grouped(rows, "case", "who").items():
        yield [*names, spread([r["measured"][0]["step_ms"] for r in own], ".1f"), most_memory(own)]


def race_table(rows: Sequence[Row]) -> Table:
    """The first goal is the lowest error that DeepXDE passes through."""
    goals = [min(lap["error"] for lap in rows[1]["measured"]) if len(rows) > 1 else 2e-3, 1e-4]
    yield ["Burgers", *(f"Seconds to {g:.1e}" for g in goals), "Last error", "at second", "Peak MB"]
    for row in rows:
        last = row["measured"][-1]
        ending = f"{last['error']:.1e}", f"{last['seconds']:.0f}", most_memory([row])
        yield [row["who"], *(time_to(row, goal) for goal in goals), *ending]


def startup_table(rows: Sequence[Row]) -> Table:
    yield ["Command", "Seconds", "Peak MB"]
    for row in rows:
        yield [f"`{row['case']}`", f"{row['wall_seconds']:.1f}", most_memory([row])]


def accuracy_table(rows: Sequence[Row]) -> Table:
    yield ["Problem", "Relative L2 error", "Estimated", "Seconds", "Converged", "Peak MB"]
    for (case,), own in grouped(rows, "case").items():
        yield [
            f"`{case}`",
            spread([row["relative_l2_error"] or np.nan for row in own], ".1e"),
            f"{statistics.median(row['estimate'] or np.nan for row in own):.1e}",
            spread([row["wall_seconds"] for row in own], ".0f"),
            f"{sum(row['status'] == 'converged' for row in own)} of {len(own)}",
            most_memory(own),
        ]


def spread(values: Sequence[float], style: str) -> str:
    ends = f" ({min(values):{style}} to {max(values):{style}})" if len(values) > 1 else ""
    return f"{statistics.median(values):{style}}{ends}"


def plot_race(rows: Sequence[Row], path: Path) -> None:
    figure, ((axes,),) = page.panels(1, 1)
    for row in rows:
        seconds, errors = np.array([[lap["seconds"], lap["error"]] for lap in row["measured"]]).T
        axes.loglog(seconds, errors, label=row["who"].replace("/", ", "))
    axes.set(xlabel="seconds, start-up and compilation included", ylabel="relative L2 error")
    axes.set_title("Burgers' equation")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    axes.legend()
    page.save(figure, path)


def compare_estimates(rows: Sequence[Row], path: Path) -> str:
    """Plot the estimate over the true error, for every round that has both, and sum it up."""
    true, estimate = np.array([pair for row in rows for pair in row["rounds"] if all(pair)]).T
    ratios = estimate / true
    figure, ((axes,),) = page.panels(1, 1)
    axes.axhspan(1 / 3, 3, color="0.9", label="within a factor of 3")
    axes.loglog(true, ratios, ".", label="one round")
    axes.set(xlabel="true relative L2 error", ylabel="estimate / true error")
    axes.set_ylim(min(ratios.min() / 2, 0.05), max(2 * ratios.max(), 20))
    axes.grid(alpha=0.3)
    axes.legend()
    page.save(figure, path)
    near, close = (np.mean(np.abs(np.log(ratios)) <= np.log(factor)) for factor in (3, 1.25))
    return (
        f"Estimate / true error over {len(ratios)} rounds: {spread(ratios.tolist(), '.2g')}; "
        f"{near:.0%} within a factor of 3, and {close:.0%} within 1.25."
    )


PARTS: dict[str, tuple[Callable[[Options], Iterator[Row]], Callable[[Sequence[Row]], Table]]] = {
    "steps": (steps, step_table),
    "scaling": (scaling, step_table),
    "race": (race, race_table),
    "startup": (startup, startup_table),
    "accuracy": (accuracy, accuracy_table),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--peers", help="a Python that has deepxde, torch and jinns")
    parser.add_argument("--cap", type=float, default=900, help="seconds each contender may race")
    parser.add_argument("--problems", nargs="+", default=PAPER_PROBLEMS + EXAMPLES)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--repeats", type=int, default=3, help="of each timing in `steps`")
    parser.add_argument("--set", nargs="+", default=[], help="overrides, such as recipe=precise")
    parser.add_argument("--jobs", type=int, default=1, help="accuracy runs side by side (Linux)")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / "benchmark.json"
    results = json.loads(path.read_text())["results"] if path.exists() else {}
    machine = {
        "platform": platform.platform(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    }
    for part in options.parts:
        earlier = results.get(part, []) if part == "accuracy" else []
        fresh: list[Row] = []
        for row in PARTS[part][0](options):
            fresh.append(row)
            earlier = [old for old in earlier if old["case"] != row["case"]]
            results[part] = earlier + fresh
            path.write_text(json.dumps({"machine": machine, "results": results}, indent=1))
    lines = []
    for part, rows in results.items():
        header, *body = PARTS[part][1](rows)
        lines += [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *body)] + [""]
    if any(all(pair) for row in results.get("accuracy", []) for pair in row["rounds"]):
        lines.append(compare_estimates(results["accuracy"], options.output / "estimate.png"))
    (options.output / "benchmark.md").write_text("\n".join(lines))
    if "race" in results:
        plot_race(results["race"], options.output / "race.png")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
