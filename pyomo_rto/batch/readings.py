"""Check what a plant reports at the end of an interval."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

from pyomo_rto.errors import DataError, require_known
from pyomo_rto.process.tags import Tag

_ON_TIME = 0.05  # of the interval


def _mapping(argument: str, given: Any) -> Any:
    if given is not None and not (hasattr(given, "get") and hasattr(given, "items")):
        raise DataError(f"Give {argument} as a mapping from tag to number, not {given!r}.")
    return {} if given is None else given


def _number(tag: Tag, given: Any, notes: list[str]) -> float | None:
    try:
        return tag.number(given)
    except DataError:
        shown = given if isinstance(given, float) else repr(given)[:40]
        notes.append(f"'{tag.name}' " + ("is missing" if given is None else f"reads {shown}"))
        return None


def on_time(
    tags: Mapping[str, Tag], readings: Any, sampled: Any, interval: Any, notes: list[str]
) -> dict[str, float]:
    """Return the readings that are numbers and belong to the end of ``interval``."""
    readings, (start, end), good = _mapping("the readings", readings), interval, {}
    for name, tag in tags.items():
        when = sampled.get(name) if hasattr(sampled, "get") else sampled
        if when is not None and not isinstance(when, (Real, float)):
            raise DataError(f"sampled= takes times on the batch's own clock, not {when!r}.")
        number = _number(tag, readings.get(name), notes)
        if number is None:
            continue
        if when is None or abs(when - end) <= _ON_TIME * (end - start):
            good[name] = number
        else:
            notes.append(f"'{name}' was sampled at {when:g} instead of {end:g}")
    return good


def as_applied(tags: Mapping[str, Tag], applied: Any, notes: list[str]) -> dict[str, float]:
    """Return the inputs that were read back as numbers."""
    found = {}
    for name, given in _mapping("applied", applied).items():
        require_known([name], tags, "input")
        if (number := _number(tags[name], given, notes)) is not None:
            found[name] = number
    return found
