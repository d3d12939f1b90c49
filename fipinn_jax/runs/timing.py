"""Where a run's time goes: into training, into sampling, and into compiling either."""

import contextlib
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from fipinn_jax.solver.seam import Progress, Round

Span = tuple[float, float]
_COMPILING = "/jax/core/compile/"
"""How the names begin under which JAX reports tracing, lowering and compiling."""


class Timing(NamedTuple):
    """Of one round. What is done for the record, such as measuring the true error, is in none."""

    training_seconds: float = 0.0
    sampling_seconds: float = 0.0
    """All between two trainings: the failure check, the error estimate and the new points."""
    compiling_seconds: float = 0.0


def timed(
    events: Iterator[Progress | Round], timing: Timing
) -> Iterator[tuple[Progress | Round, Timing]]:
    """Each event with its round's timing so far. `timing` is what a resumed round had."""
    with _compilations() as spans:
        started = time.time()  # the clock that JAX reports by
        for event in events:
            ended = time.time()
            compiling = covered(spans, (started, ended))
            working = max(ended - started - compiling, 0.0)
            training, sampling = (working, 0.0) if isinstance(event, Progress) else (0.0, working)
            timing = Timing(*map(sum, zip(timing, (training, sampling, compiling), strict=True)))
            yield event, timing
            if isinstance(event, Round):
                timing = Timing()
            spans.clear()
            started = time.time()


def covered(spans: Sequence[Span], within: Span) -> float:
    """How much of a stretch of time lies in any of some spans, which may overlap."""
    (reached, end), total = within, 0.0
    for first, last in sorted(spans):
        if (last := min(last, end)) > reached:
            total += max(last - max(first, reached), 0.0)
            reached = last
    return total


@contextlib.contextmanager
def _compilations() -> Iterator[list[Span]]:
    """Those of all threads, as they end. A run that has not imported JAX has none."""
    spans: list[Span] = []
    if (jax := sys.modules.get("jax")) is None:
        yield spans
        return

    def note(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith(_COMPILING):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    try:
        yield spans
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)
