"""The exceptions that pyomo-rto raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from numbers import Real
from typing import Any

__all__ = ["DataError", "ModelError", "RTOError", "SolveError"]


class RTOError(Exception):
    """Base class of every error that this package raises on purpose."""


class ModelError(RTOError, ValueError):
    """The model, or the way that it was set up, cannot be used."""


class DataError(RTOError, ValueError):
    """A reading, a file or a value that was passed in cannot be used."""


class SolveError(RTOError, RuntimeError):
    """A problem was well posed, but the solver found no solution."""


def listed(names: Iterable[object], limit: int = 6) -> str:
    """Join names for a message, and count those past ``limit``."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the known names nearest to a wrong one."""
    by_case = {word.lower(): word for word in known}
    close = difflib.get_close_matches(str(name).strip().lower(), by_case, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(by_case[word]) for word in close)}?"
    return f"The choices are: {listed(by_case.values(), 12)}." if by_case else "There are none."


def fraction(argument: str, given: object) -> float:
    """Return a filter's gain as a float, or raise unless it is above 0 and at most 1."""
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) <= 1:
        raise ModelError(f"{argument} must be above 0 and at most 1, not {given!r}.")
    return float(given)


def whole(argument: str, given: Any, least: int) -> int:
    """Return a count as an int, or raise unless it is a whole number from ``least`` up."""
    if isinstance(given, bool) or not hasattr(given, "__index__") or given < least:
        raise ModelError(f"{argument} must be a whole number from {least} up, not {given!r}.")
    return int(given)
