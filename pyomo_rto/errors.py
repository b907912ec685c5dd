"""The exceptions that pyomo-rto raises, and the wording and checks that its packages share."""

from __future__ import annotations

import difflib
import math
import operator
from collections.abc import Collection, Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

__all__ = ["DataError", "DataWarning", "ModelError", "RTOError", "SolveError"]


class RTOError(Exception):
    """Base class of every error that this package raises on purpose."""


class ModelError(RTOError, ValueError):
    """The model, or the way that it was set up, cannot be used."""


class DataError(RTOError, ValueError):
    """A reading, a file or a value that was passed in cannot be used."""


class DataWarning(UserWarning):
    """A file was read, but part of it was lost, or a guess about it may be wrong."""


class SolveError(RTOError, RuntimeError):
    """A problem was well posed, but the solver found no solution."""

    step = remedy = ""  # where it is known: which solve of a cycle it was, and what to try


def listed(names: Iterable[object], limit: int = 6) -> str:
    """Join names for a message, and count those past ``limit``."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def counted(number: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def money(amount: float, doubt: float = 0.0) -> str:
    """Write an amount without an exponent, to four figures or to two of its doubt."""
    size = max(abs(amount) / 1e3, doubt / 10)
    if not 1e-9 < size < 1e12:
        return f"{amount + 0.0:.3g}"
    decimals = -math.floor(math.log10(size))
    return f"{round(amount, decimals) + 0.0:,.{max(decimals, 0)}f}"


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the known names nearest to a wrong one."""
    by_case = {word.lower(): word for word in known}
    close = difflib.get_close_matches(str(name).strip().lower(), by_case, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(by_case[word]) for word in close)}?"
    return f"The choices are: {listed(by_case.values(), 12)}." if by_case else "There are none."


def require_known(
    names: Iterable[Any], known: Collection[Any], kind: str, error: type[RTOError] = DataError
) -> None:
    """Raise for the first name that is not among ``known``, and offer the nearest that are."""
    for name in names:
        if name not in known:
            raise error(f"There is no {kind} {name!r}. {suggestion(name, map(str, known))}")


def as_float(given: Any) -> float:
    """Return an option as a float, or NaN, which is in no range, if it is not a number."""
    return float(given) if isinstance(given, Real) else math.nan


def fraction(argument: str, given: Any) -> float:
    """Return a filter's gain as a float, or raise unless it is above 0 and at most 1."""
    if isinstance(given, bool) or not 0 < as_float(given) <= 1:
        raise ModelError(f"{argument} must be above 0 and at most 1, not {given!r}.")
    return float(given)


def probability(argument: str, given: Any, *, zero: bool = False) -> float:
    """Return a float strictly between 0 and 1, or raise. ``zero`` admits 0 too."""
    number = math.nan if isinstance(given, bool) else as_float(given)
    if not (0 < number < 1 or (zero and number == 0)):
        raise ModelError(
            f"{argument} must be {'at least' if zero else 'above'} 0 and below 1, such as 0.95 "
            f"for 95%, not {given!r}."
        )
    return number


def positive(
    argument: str,
    given: Any,
    *,
    zero: bool = False,
    infinite: bool = False,
    error: type[RTOError] = ModelError,
) -> float:
    """Return a float above 0, or raise. The options admit 0 and infinity."""
    number = math.nan if isinstance(given, bool) else as_float(given)
    if not (0 < number < math.inf or (zero and number == 0) or (infinite and number == math.inf)):
        wanted = "a number from 0 up" if zero else "a positive number"
        raise error(f"{argument} must be {wanted}, not {given!r}.")
    return number


def whole(argument: str, given: Any, least: int, most: float = math.inf) -> int:
    """Return a count as an int, or raise unless it is a whole number from ``least`` to ``most``."""
    with suppress(TypeError):
        if not isinstance(given, bool) and least <= operator.index(given) <= most:
            return int(given)
    reach = "up" if most == math.inf else f"to {most}"
    raise ModelError(f"{argument} must be a whole number from {least} {reach}, not {given!r}.")
