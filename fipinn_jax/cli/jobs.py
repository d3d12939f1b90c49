"""Carrying out one request: a new run, a resumed one, or a job of a sweep."""

import gc
import os
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from fipinn_jax import config
from fipinn_jax.cli.launch import Request
from fipinn_jax.cli.shell import DIVERGED, INTERRUPTED, JobFailed, prepare_jax, prepare_numpy
from fipinn_jax.errors import InputError
from fipinn_jax.files import write_text
from fipinn_jax.problem.reading import read_problem
from fipinn_jax.report import draw
from fipinn_jax.report.terminal import Terminal
from fipinn_jax.runs import folder as files
from fipinn_jax.runs.checkpoint import Checkpoint
from fipinn_jax.runs.results import Record
from fipinn_jax.runs.runner import Run
from fipinn_jax.runs.setup import Setup
from fipinn_jax.runs.verdict import suggests_local
from fipinn_jax.solver.settings import INCIDENTAL


class _Recorder(Terminal):
    """Also leaves Hydra's files in the folder, once the run has claimed it."""

    def __init__(self, label: str, hydra_files: Mapping[str, str]) -> None:
        super().__init__(label)
        self._hydra_files = hydra_files

    def opened(self, setup: Setup, folder: Path | None) -> None:
        super().opened(setup, folder)
        names = [*self._hydra_files, "config.yaml"]
        if folder is not None and not any(os.path.lexists(folder / ".hydra" / n) for n in names):
            settings = yaml.safe_dump(
                {"problem": setup.stored_problem(folder), **setup.config}, sort_keys=False
            )
            for name, text in {**self._hydra_files, "config.yaml": settings}.items():
                write_text(folder / ".hydra" / name, text)

    def closed(self, result: Record | None, folder: Path | None) -> None:
        super().closed(result, folder)
        typed = yaml.safe_load(self._hydra_files.get("overrides.yaml", "[]"))
        kept = [word for word in typed if word.lstrip("+").startswith(("problem", "tolerance="))]
        is_resumed = any(word.startswith("resume=") for word in typed)
        if result and suggests_local(result) and not is_resumed:
            self.say(f"With local networks: {shlex.join(['fipinn', *kept, 'network=local'])}")


def solve_job(request: Request) -> None:
    stored = (
        files.read_json(request.folder / files.SETUP, ["settings"])["settings"]
        if request.resume
        else {}
    )
    if _needs_jax(request, stored):
        prepare_jax(request.choices.get("devices", stored.get("devices")), request.threads)
    else:
        prepare_numpy()
    try:
        status = _solve(request)
    finally:
        if request.label:
            release_memory()
    raise_for(status)


def _needs_jax(request: Request, stored: Mapping[str, Any]) -> bool:
    """Settings that are wrong are left for the run to refuse."""
    network = request.problem.get("network")
    asked = {"network": network} if isinstance(network, str) else {}
    try:
        return (
            config.needs_jax(stored or config.resolve(request.choices, asked))
            or "FIPINN_PROCESSES" in os.environ
        )
    except (InputError, LookupError, TypeError, AttributeError):
        return True


def _solve(request: Request) -> str:
    observer = _Recorder(request.label, request.hydra_files)
    problem = None
    if request.mentions("problem") or not request.resume:
        problem = read_problem(request.problem, request.problem_folder, request.remarks)
    if request.resume:
        setup = Setup.read(request.folder).adjusted(request.choices, problem)
        return (
            Run(setup, request.folder, observer, resume=True, draw=draw).execute().result["status"]
        )
    assert problem is not None
    setup = Setup.of(problem, request.choices, keep_prior=request.mentions("problem.prior"))
    if request.label:
        return ensure_run(setup, request.folder, request)
    return Run(setup, request.folder, observer, draw=draw).execute().result["status"]


def ensure_run(
    setup: Setup,
    folder: Path,
    request: Request,
    label: str = "",
    branch_from: Checkpoint | None = None,
    *,
    is_timed: bool = False,
) -> str:
    """Start the run, resume it if it was cut off, or skip it if it is finished."""
    observer = _Recorder(request.label + label, request.hydra_files)
    exists = (folder / files.SETUP).exists()
    if exists:
        earlier = Setup.read(folder)
        differing = [
            key
            for key, value in earlier.config.items()
            if key not in INCIDENTAL and _differs(key, value, setup.config.get(key))
        ]
        if differing or not earlier.has_problem(setup.problem):
            raise InputError(
                f"{(differing or ['problem'])[0]}: {folder} holds a run with another value. "
                "Repeat the same command, or choose another folder."
            )
        if (folder / files.RESULT).exists():
            status = files.read_json(folder / files.RESULT, ["status"])["status"]
            if status != "interrupted" and (
                not setup.config["report"] or (folder / files.REPORT).exists()
            ):
                observer.say(f"already finished ({status}): {folder}")
                return str(status)
    run = Run(setup, folder, observer, exists, branch_from, draw, is_timed=is_timed)
    return run.execute().result["status"]


def _differs(key: str, stored: object, given: object) -> bool:
    """A run of an earlier release lacks the newer keys, which are no difference."""
    if isinstance(stored, Mapping) and isinstance(given, Mapping) and key != "weights":
        return any(given.get(name) != value for name, value in stored.items())
    return stored != given


def raise_for(status: str) -> None:
    if code := {"diverged": DIVERGED, "interrupted": INTERRUPTED}.get(status):
        raise JobFailed(code)


def release_memory() -> None:
    """Drop the compiled code of a finished run, which JAX would otherwise keep."""
    if jax := sys.modules.get("jax"):
        jax.clear_caches()
    gc.collect()
