"""The last look at an answer: for what a small error estimate does not rule out."""

import dataclasses
from collections.abc import Callable

from fipinn_jax.analysis.checks import describe_point
from fipinn_jax.analysis.hidden import Hidden
from fipinn_jax.analysis.posedness import has_gaps
from fipinn_jax.language.units import spoken
from fipinn_jax.runs.setup import Setup
from fipinn_jax.solver.error import Doubt, Error
from fipinn_jax.solver.moving import Chart
from fipinn_jax.solver.seam import Progress, Round
from fipinn_jax.solver.stop import stop_rule


def audited(setup: Setup, warn: Callable[[str], None], event: Progress | Round) -> Progress | Round:
    """A last round that has missed something narrow is not converged, and has no estimate."""
    if isinstance(event, Progress) or event.status in (None, "interrupted", "diverged"):
        return event
    problem, aim = setup.problem, stop_rule(setup.settings.general).aim
    if event.error.reason in ("overdue", "too_large") and event.status != "converged":
        return event
    if has_gaps(problem.solved.untreated()) and stop_rule(setup.settings.general).goes_by_error:
        return _doubted(event, "not_unique")
    if problem.moving and (time := Chart(problem.moving).leaving_time(event.work.field)):
        x, t = problem.moving.stretch.x.name, problem.moving.stretch.t.name
        warn(
            f"coordinates.{x}: the front leaves its bounds at {t} = "
            f"{spoken(time, problem.units.get(t), '.3g')}. It was solved as if there were no wall "
            "there. Widen the bounds, or end the time earlier."
        )
    still: Round = event.work if problem.moving else event
    allowed = {own.name: aim * own.scale for own in still.terms}
    missed = Hidden(problem.solved).missed(still.field, allowed, still.boxes)
    for key, spots in {own.key: own for own in missed}.items():
        first = spots.boxes[len(spots.boxes) // 2 * (not spots.is_decided)].mean(0)
        place = "" if problem.moving else f" near {describe_point(problem, first)}"
        what = "is missed by the solution" if spots.is_decided else "cannot be ruled out"
        way = "Widen it" if still.boxes is not None else "Use network=local, or widen it"
        warn(f"{key}: a narrow feature{place} {what}. {way}.")
    return _doubted(event, "unseen") if missed else event


def _doubted(last: Round, reason: Doubt) -> Round:
    status = "stalled" if last.status == "converged" else last.status
    return dataclasses.replace(last, status=status, error=Error(reason, level=last.error.level))
