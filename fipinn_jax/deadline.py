"""Abandoning long work, from wherever it has got to, once there is no time left for it."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_is_overdue = contextvars.ContextVar[Callable[[], bool] | None]("is_overdue", default=None)


class Overdue(Exception):
    """There is no time left to finish. `check_deadline` raises it only inside `abandoned_when`."""


@contextlib.contextmanager
def abandoned_when(is_overdue: Callable[[], bool]) -> Iterator[None]:
    token = _is_overdue.set(is_overdue)
    try:
        yield
    finally:
        _is_overdue.reset(token)


def check_deadline() -> None:
    """For loops whose every turn takes a while."""
    if (is_overdue := _is_overdue.get()) and is_overdue():
        raise Overdue
