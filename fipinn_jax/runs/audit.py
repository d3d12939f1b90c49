"""The last look at an answer: whether it has heeded the narrow places of its problem."""

import dataclasses
from collections.abc import Callable

from fipinn_jax.analysis.checks import describe_point
from fipinn_jax.analysis.hidden import Hidden
from fipinn_jax.runs.setup import Setup
from fipinn_jax.solver.error import Error
from fipinn_jax.solver.seam import Progress, Round
from fipinn_jax.solver.stop import stop_rule


def audited(setup: Setup, warn: Callable[[str], None], event: Progress | Round) -> Progress | Round:
    """A last round that has missed one is not converged, and has no estimate."""
    if isinstance(event, Progress) or event.status in (None, "interrupted", "diverged"):
        return event
    problem, aim = setup.problem, stop_rule(setup.settings.general).aim
    still: Round = event.work if problem.moving else event
    allowed = {own.name: aim * own.scale for own in still.terms}
    missed = Hidden(problem.solved).missed(still.field, allowed, still.boxes)
    for key, spots in {own.key: own for own in missed}.items():
        first = spots.boxes[len(spots.boxes) // 2 * (not spots.is_decided)].mean(0)
        place = "" if problem.moving else f" near {describe_point(problem, first)}"
        what = "is missed by the solution" if spots.is_decided else "cannot be ruled out"
        way = "Widen it" if still.boxes is not None else "Use network=local, or widen it"
        warn(f"{key}: a narrow feature{place} {what}. {way}.")
    if not missed:
        return event
    status = "stalled" if event.status == "converged" else event.status
    return dataclasses.replace(event, status=status, error=Error("unseen", level=event.error.level))
