"""Run the experiments of the paper's section 5, and set the results beside its own in one page.

Stop it at any time: the same command goes on from the last checkpoint.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from paper_page import ABLATIONS, SAMPLER_PROBLEMS, SWEEPS, write_paper_page

_ROUNDS_SHOWN = ("Run folder", "already finished", "error:")
_SMALLER = {
    "nine_dimensions": "points.interior=2000 points.add=500",
    "allen_cahn": "network.width=32 network.depth=4 points.add=250 max_rounds=7 "
    "optimizer.learning_rate=1e-3",
}
"""What brings the two largest experiments within an hour or two of one core."""
_QUICK = "max_rounds=3 optimizer.steps=200 optimizer.learning_rate=3e-3 points.interior=500"
_QUICK += " network.width=10 network.depth=4"
_QUICK_EXTRAS = {
    "burgers": "optimizer.lbfgs_steps=200",
    "nine_dimensions": "points.add=250",
    "allen_cahn": "points.add=250",
}


class Job(NamedTuple):
    folder: str
    """Its first part names the experiment."""
    command: str
    arguments: str
    minutes: float
    """On one core of the machine of docs/results.md."""


def jobs(budget: str) -> Iterator[Job]:
    """Short ones first, so that the page fills early."""
    is_quick, is_full = budget == "quick", budget == "full"
    seeds = "0" if is_quick else "0,1,2"

    def paper(folder: str, command: str, arguments: str, minutes: float) -> Job:
        name = folder.partition("/")[0]
        more = "" if is_full else _SMALLER.get(name, "")
        if is_quick:
            more, minutes = f"{_QUICK} {_QUICK_EXTRAS.get(name, '')}", 0.6
        return Job(folder, command, f"recipe=paper {arguments} {more}", minutes)

    for sweep in SWEEPS[: 1 if is_quick else None]:
        yield Job(f"rates/{sweep}", "solve", f"sweep={sweep} seed={seeds}", 1 if is_quick else 6)
    for problem in SAMPLER_PROBLEMS[: 1 if is_quick else None]:
        sais = "sais-gmm" if problem == "poisson_two_peaks" else "sais"
        rounds, minutes = (5, 26) if problem == "poisson_highdim" else (4, 6)
        arguments = f"problem={problem} samplers=[uniform,rar,{sais},subset] seeds=[{seeds}]"
        arguments += f" max_rounds={3 if is_quick else rounds} tolerance=1e-9 report=false"
        yield Job(f"samplers/{problem}", "compare", arguments, 1 if is_quick else minutes)
    yield paper("exterior", "solve", f"problem=poisson_unbounded seed={seeds}", 45)
    yield paper("heat", "solve", f"problem=heat_unbounded seed={seeds}", 30)
    yield paper("peak", "compare", f"problem=poisson_peak seeds=[{seeds}]", 100)
    yield paper("burgers", "compare", f"problem=burgers seeds=[{seeds}]", 45)
    for name, (problem, changes) in {} if is_quick else ABLATIONS.items():
        for label, change in changes.items():
            arguments = f"problem={problem} seed=1 max_rounds=4 report=false {change}"
            yield paper(f"ablations/{name}/{label.replace(' ', '_')}", "solve", arguments, 6)
    # Six updates, as in the paper's figure: its stop rule may accept the very first round.
    arguments = "problem=poisson_highdim seeds=[0] max_rounds=7 epsilon_p=1e-9"
    yield paper("nine_dimensions", "compare", arguments, 900 if is_full else 95)
    for causal in ("false", "true"):
        for sampler in ("uniform", "sais"):
            arguments = f"problem=allen_cahn causal={causal} sampler={sampler}"
            folder = f"allen_cahn/{'causal_' * (causal == 'true')}{sampler}"
            yield paper(folder, "solve", arguments, 600 if is_full else 15)


def run(job: Job, folder: Path) -> int:
    """Both commands skip the runs that are finished, and resume the one that was cut off."""
    places = [f"hydra.run.dir={folder}"]
    if job.command == "solve":
        name = "${hydra.job.num}" if job.folder.startswith("rates") else "seed_${seed}"
        places = ["-m", f"hydra.sweep.dir={folder}", f"hydra.sweep.subdir={name}"]
    arguments = {word.partition("=")[0]: word for word in job.arguments.split()}
    program = f"import sys; from fipinn_jax.cli.{job.command} import main; sys.exit(main())"
    command = [sys.executable, "-u", "-c", program, *arguments.values(), *places]
    folder.mkdir(parents=True, exist_ok=True)
    with (
        (folder / "log.txt").open("a", encoding="utf-8") as log,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as process,
    ):
        for line in process.stdout or ():
            log.write(line)
            if ", step " in line or any(mark in line for mark in _ROUNDS_SHOWN):
                print("   ", " ".join(line.split()), flush=True)
    return process.returncode


def duration(minutes: float) -> str:
    return f"{minutes:.0f} min" if minutes < 100 else f"{minutes / 60:.1f} h"


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    names = list(dict.fromkeys(job.folder.partition("/")[0] for job in jobs("usual")))
    budgets = parser.add_mutually_exclusive_group()
    budgets.add_argument("--quick", action="store_true", help="tiny budgets, to see the page")
    budgets.add_argument("--full", action="store_true", help="9-d and Allen-Cahn as in the paper")
    parser.add_argument("--only", nargs="*", choices=names, help="with no name, only the page")
    parser.add_argument("--output", type=Path, help="by default outputs/paper, _quick or _full")
    options = parser.parse_args(arguments)
    budget = "quick" if options.quick else "full" if options.full else "usual"
    output = options.output or Path("outputs/paper" + f"_{budget}" * (budget != "usual"))

    wanted = names if options.only is None else options.only
    chosen = [job for job in jobs(budget) if job.folder.partition("/")[0] in wanted]
    marks = {job: output / job.folder / "finished.txt" for job in chosen}
    waiting = [j for j in chosen if not marks[j].exists() or marks[j].read_text() != j.arguments]
    left, failed = sum(job.minutes for job in waiting), []
    print(f"{len(waiting)} of {len(chosen)} jobs remain: about {duration(left)} on one core.")
    try:
        for number, job in enumerate(waiting, 1):
            print(
                f"[{number}/{len(waiting)}] {job.folder}: about {duration(job.minutes)}, "
                f"of {duration(left)} left",
                flush=True,
            )
            started, code = time.monotonic(), run(job, output / job.folder)
            if code == 130:
                raise KeyboardInterrupt
            if code:
                failed.append(job.folder)
                print(f"    failed; see {output / job.folder / 'log.txt'}")
            else:
                marks[job].write_text(job.arguments)
                print(f"    took {duration((time.monotonic() - started) / 60)}")
            left -= job.minutes
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here, and --only writes the page so far.")
        return 130
    print(f"Page: {write_paper_page(output, is_quick=options.quick)}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
