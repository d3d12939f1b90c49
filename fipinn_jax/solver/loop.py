"""Algorithm 1 of Gao, Yan and Zhou (2023)."""

from collections.abc import Callable, Iterator

from fipinn_jax.solver.check import Assessment, check
from fipinn_jax.solver.context import Context
from fipinn_jax.solver.enrich import enrich
from fipinn_jax.solver.state import Round, State, Status
from fipinn_jax.solver.train import has_diverged, train

CutShort = Callable[[], Status | None]
"""Gives a reason to end early, such as the clock, if there is one."""


def rounds(
    context: Context,
    state: State,
    cut_short: CutShort = lambda: None,
    latest: list[Assessment] | None = None,
) -> Iterator[State | Round]:
    """Train, check, then stop or add points where the check failed.

    Yields each state along the way, any of which can be passed back in to resume, and each
    round once it is checked. `latest` is made to hold the whole assessment behind that round.
    """
    while True:
        status, own = None, context.eased(state.easing)
        for progress in train(own, state):
            yield (state := progress)
            if status := cut_short():
                break

        assessment = check(own, state, hurried=lambda: status or cut_short())  # noqa: B023
        if latest is not None:
            latest[:] = [assessment]
        if has_diverged(state):
            status = "diverged"
        elif assessment.converged and status != "interrupted":
            status = "converged"
        elif status is None and state.round >= context.settings.general.max_rounds:
            status = "max_rounds"
        if status := status or cut_short():
            yield assessment.as_round(status)
            return

        following, notes = enrich(own, assessment)
        yield assessment.as_round(None if following else "stalled", notes)
        if following is None:
            return
        state = following
        del assessment  # and with it the correction's matrix
