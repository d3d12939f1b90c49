"""Driving the solver: the clock, signals, checkpoints and the closing files."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fipinn_jax.errors import InputError
from fipinn_jax.problem.checks import check_problem
from fipinn_jax.runs import checkpoint as checkpoints
from fipinn_jax.runs import folder as files
from fipinn_jax.runs import results
from fipinn_jax.runs.checkpoint import Checkpoint
from fipinn_jax.runs.fields import write_fields
from fipinn_jax.runs.setup import Setup
from fipinn_jax.runs.solution import Evaluator, Solution
from fipinn_jax.solver.context import Context
from fipinn_jax.solver.enrich import start
from fipinn_jax.solver.loop import rounds
from fipinn_jax.solver.state import Round, State, Status


class Observer:
    """Is told how a run is going. This one says nothing."""

    def warned(self, message: str) -> None: ...

    def opened(self, setup: Setup, folder: Path | None) -> None: ...

    def began(self, context: Context, state: State) -> None: ...

    def progressed(self, state: State) -> None: ...

    def checked(self, record: results.Record) -> None: ...

    def closed(self, result: results.Record | None, folder: Path | None) -> None:
        """Always called; `result` is None if the run ended in an exception."""


@dataclasses.dataclass
class Run:
    """One run of a setup. Call `execute` with float64 enabled."""

    setup: Setup
    folder: Path | None = None
    observer: Observer = dataclasses.field(default_factory=Observer)
    resume: bool = False
    branch_from: Checkpoint | None = None
    """Where a new run starts, if not from scratch."""

    def execute(self) -> Solution:
        self._started = time.monotonic()
        self._warnings = check_problem(self.setup.problem)
        for message in self._warnings:
            self.observer.warned(message)
        # Of several processes, all compute and one writes.
        self._target = self.folder if jax.process_index() == 0 else None
        with contextlib.ExitStack() as stack:
            self._signalled = stack.enter_context(_catching_signals())
            if self._target is not None:
                stack.enter_context(files.locked(self._target))
                if not self.resume and any((self._target / n).exists() for n in files.OWN_FILES):
                    raise InputError(
                        f"{self._target}: already holds a run. Continue it with "
                        f"resume={self._target}, or choose another folder."
                    )
            result = None
            try:
                solution = self._solve()
                result = solution.result
            finally:
                self.observer.closed(result, self._target)
        return solution

    def _solve(self) -> Solution:
        setup, folder = self.setup, self._target
        if folder is not None and not self.resume:
            setup.write(folder)
            files.write_json(
                folder / files.RESULT, results.summary(setup, [], "interrupted", 0, self._warnings)
            )
        self.observer.opened(setup, folder)
        context = Context(setup.problem, setup.settings)
        state, records, earlier = self._starting_point(context)
        records = list(records)
        if folder is not None and self.resume:
            setup.write(folder)
        self.observer.began(context, state)
        evaluator = Evaluator(context.ansatz(state.width))
        saved_at, previous = -np.inf, None
        for event in rounds(context, state, self._cut_short):
            state = event.state if isinstance(event, Round) else event
            now = time.monotonic()
            seconds = earlier + now - self._started
            latest = Checkpoint(state, [r for r in records if r["round"] < state.round], seconds)
            if state.width != evaluator.ansatz.network.width:
                evaluator = Evaluator(context.ansatz(state.width))
            if isinstance(event, Round):
                records.append(results.record(setup, evaluator, event, seconds))
                self.observer.checked(records[-1])
                previous = previous if event.status else state
            else:
                self.observer.progressed(state)
            due = (
                now - saved_at >= setup.settings.general.checkpoint_seconds
                or self._signalled.is_set()
            )
            if due or isinstance(event, Round):
                # Until the closing files are written, this is what a reader should conclude.
                self._save(latest, records, "interrupted")
                saved_at = now
        assert isinstance(event, Round) and event.status is not None
        if event.status == "time_limit" and previous is not None and _is_worse(records):
            # New points unsettle the network at first. The checkpoint keeps the unfinished round.
            state, records = previous, records[:-1]
            evaluator = Evaluator(context.ansatz(state.width))
            if folder is not None:
                checkpoints.write_weights(folder, state)
                results.write_tables(folder, setup, state, records)
        result = results.summary(setup, records, event.status, seconds, self._warnings)
        if event.status == "diverged":
            result["divergence"] = results.divergence(setup, evaluator, state)
        if folder is not None:
            write_fields(folder, evaluator, state.weights)
            files.write_json(folder / files.RESULT, result)
            if setup.settings.general.report:
                from fipinn_jax.report.run import write_report  # Matplotlib is slow to import

                write_report(folder)
        return Solution(evaluator, state.weights, result, self.folder)

    def _starting_point(self, context: Context) -> Checkpoint:
        if self.resume and self.folder is not None:
            if (self.folder / files.RESULT).exists():
                files.read_json(self.folder / files.RESULT, ["status"])
            # The weights are written after the checkpoint, so they prove that there was one.
            if any((self.folder / name).exists() for name in (files.CHECKPOINT, files.WEIGHTS)):
                return checkpoints.read_checkpoint(self.folder, context)
            self.observer.warned(
                "resume: the run stopped before its first step, so it starts over."
            )
        return self.branch_from or Checkpoint(start(context), [], 0.0)

    def _save(self, checkpoint: Checkpoint, records: list[results.Record], status: Status) -> None:
        if (folder := self._target) is None:
            return
        checkpoints.write_checkpoint(folder, checkpoint)
        checkpoints.write_weights(folder, checkpoint.state)
        results.write_tables(folder, self.setup, checkpoint.state, records)
        result = results.summary(self.setup, records, status, checkpoint.seconds, self._warnings)
        files.write_json(folder / files.RESULT, result)

    def _cut_short(self) -> Status | None:
        limit = self.setup.settings.general.time_limit
        flags = np.array(
            [
                self._signalled.is_set(),
                limit is not None and time.monotonic() - self._started >= limit,
            ]
        )
        if jax.process_count() > 1:
            from jax.experimental.multihost_utils import process_allgather

            flags = np.asarray(process_allgather(flags).any(0))  # all must stop at the same step
        return "interrupted" if flags[0] else "time_limit" if flags[1] else None


def _is_worse(records: list[results.Record]) -> bool:
    """Whether the last round's residuals exceed those of the round before it."""
    levels = [
        sum(
            np.inf if term["residual_mean"] is None else term["residual_mean"] / term["scale"]
            for term in record["terms"]
        )
        for record in records[-2:]
    ]
    return bool(levels[-1] > levels[0])


@contextlib.contextmanager
def _catching_signals() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or SIGTERM into a request to stop; a second one acts as usual.

    A handler that someone else installed, such as submitit's for requeueing, is left alone.
    """
    signalled = threading.Event()
    usual: dict[int, Any] = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: signal.SIG_DFL,
    }
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [n for n, handler in usual.items() if in_main_thread and signal.getsignal(n) == handler]

    def request_stop(number: int, _: Any) -> None:
        signalled.set()
        signal.signal(number, usual[number])

    for number in taken:
        signal.signal(number, request_stop)
    try:
        yield signalled
    finally:
        for number in taken:
            signal.signal(number, usual[number])
