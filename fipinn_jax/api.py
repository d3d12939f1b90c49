"""`solve` and `load`."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fipinn_jax import config
from fipinn_jax.arrays import float64
from fipinn_jax.errors import InputError, ProblemWarning
from fipinn_jax.problem.model import Problem
from fipinn_jax.problem.reading import read_file, with_constants
from fipinn_jax.problem.statement import Statement
from fipinn_jax.report import draw
from fipinn_jax.runs import folder as files
from fipinn_jax.runs.checkpoint import read_answer
from fipinn_jax.runs.runner import Observer, Outcome, Run
from fipinn_jax.runs.setup import Setup, read_model
from fipinn_jax.runs.verdict import distrust
from fipinn_jax.solution import Solution

PathLike = str | os.PathLike[str]


class _Warner(Observer):
    def warned(self, message: str) -> None:
        warnings.warn(message, ProblemWarning, stacklevel=4)


def solve(
    problem: PathLike | Problem | None = None,
    *,
    output: PathLike | None = None,
    resume: PathLike | None = None,
    constants: Mapping[str, Any] | None = None,
    verbose: bool = False,
    callback: Callable[[dict[str, Any]], object] | None = None,
    **settings: Any,
) -> Solution:
    """Solve a problem file, a built-in problem given by name, or a `Problem`.

    `settings` are the keys of the command line. A group takes a name, a mapping or an instance, as
    in `optimizer="adam"`, `optimizer={"name": "adam", "steps": 500}` or `sampler=Mine()`.
    `constants` gives other values to some of the problem's. A run folder is written only if
    `output` names one; `resume` continues the run in a folder. `verbose` shows progress.
    `callback` is given each row of losses.csv, every `log_every` steps.

    Always look at the `status` or the `verdict` of the solution: running out of budget is no
    error. Bad input raises `InputError`.
    """
    if (problem is None and resume is None) or (output is not None and resume is not None):
        raise InputError("solve: give a problem, with 'output' or 'resume' but not both.")
    if callback is not None and not callable(callback):
        raise InputError("callback: it is no function. Give one that takes a mapping.")
    if constants is not None and (problem is None or not isinstance(constants, Mapping)):
        raise InputError("constants: give a problem, and names with values, as in {'k': 2}.")
    if settings.get("logger") and output is None and resume is None:
        raise InputError("logger: it writes into the run folder. Name one with output=FOLDER.")
    observer: Observer = _Warner()
    if verbose:
        from fipinn_jax.report.terminal import Terminal

        observer = Terminal()
    choices = config.nested(settings)
    statement = None if problem is None else _statement(problem, constants or {})
    if resume is not None:
        run = Run(
            Setup.read(Path(resume), choices).adjusted(choices, statement),
            Path(resume),
            observer,
            resume=True,
            draw=draw,
        )
    else:
        assert statement is not None
        run = Run(
            Setup.of(statement, choices),
            None if output is None else Path(output),
            observer,
            draw=draw,
        )
    run.callback = callback
    solution = Solution(run.execute())
    if solution.status == "interrupted":
        raise KeyboardInterrupt
    return solution


def load(folder: PathLike, *, network: Any = None) -> Solution:
    """Open a run folder, finished or not. It needs no other file.

    A folder is data: nothing that it names is imported. If the run used a network class of your
    own, import its module first. If it was given a Flax module in Python, pass it as `network`.
    """
    folder = Path(folder)
    problem, network = read_model(folder, config.nested({"network": network}))
    result = files.read_json(folder / files.RESULT, ["status", "rounds", "parameters"])
    if not result["rounds"] and not (folder / files.WEIGHTS).exists():
        raise InputError(f"{folder}: the run stopped before its first step. Resume it.")
    with float64():
        answer = read_answer(folder, problem, network)
    if doubt := distrust(result):
        warnings.warn(f"{folder}: {doubt}", ProblemWarning, stacklevel=2)
    return Solution(Outcome(problem, answer, result, folder))


def _statement(problem: PathLike | Problem, constants: Mapping[str, Any]) -> Statement:
    if isinstance(problem, Problem):
        return with_constants(problem._statement, constants)
    if not isinstance(problem, str | os.PathLike):
        raise InputError("problem: give a file, a built-in name or a Problem(**keys).")
    return read_file(problem, constants)
