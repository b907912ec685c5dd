"""A time by which every solve must end, whichever stage starts it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pyomo_rto.errors import RTOError

_DEADLINE: ContextVar[float | None] = ContextVar("deadline", default=None)


class DeadlineError(RTOError, TimeoutError):
    """The time is up. This is no ``SolveError``, so that no fallback tries another solve."""


@contextmanager
def until(deadline: float | None) -> Iterator[None]:
    """End the solves of this thread at a ``time.monotonic()``, or at an outer deadline."""
    token = _DEADLINE.set(min({deadline, _DEADLINE.get()} - {None}, default=None))  # type: ignore[type-var]
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def time_left() -> float | None:
    """Return the seconds that are left, or None without a deadline. Raise if there are none."""
    if (deadline := _DEADLINE.get()) is None:
        return None
    if (left := deadline - time.monotonic()) <= 0:
        raise DeadlineError("the cycle's deadline has passed")
    return left
