"""Algorithm 1 of Gao, Yan and Zhou (2023)."""

from collections.abc import Callable, Iterator

from fipinn_jax.solver.check import check
from fipinn_jax.solver.context import Context
from fipinn_jax.solver.enrich import enrich
from fipinn_jax.solver.state import Round, State, Status
from fipinn_jax.solver.train import has_diverged, train


def rounds(
    context: Context, state: State, cut_short: Callable[[], Status | None] = lambda: None
) -> Iterator[State | Round]:
    """Train, check, then stop or add points where the check failed.

    Yields each state along the way, any of which can be passed back in to resume, and each
    round once it is checked. `cut_short` gives a reason to end early, such as the clock.
    """
    while True:
        status = None
        for progress in train(context, state):
            yield (state := progress)
            if status := cut_short():
                break

        assessment = check(context, state)
        if has_diverged(state):
            status = "diverged"
        elif assessment.converged and status != "interrupted":
            status = "converged"
        elif status is None and state.round >= context.settings.general.max_rounds:
            status = "max_rounds"
        if status := status or cut_short():
            yield assessment.as_round(status)
            return

        state, notes = enrich(context, assessment)
        yield assessment.as_round(None, notes)
