"""The options ``--from``, ``--to`` and ``--exclude``, which choose a part of a history."""

from __future__ import annotations

import argparse
import re
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.data import samples
from pyomo_rto.errors import DataError

# Only the year-first form is taken, since 03/04 is ambiguous.
_ISO = re.compile(r"(\d{4}-\d\d(?:-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)?)(Z|[-+]\d\d:\d\d)?")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    about = "A time is as in 2024-04-13 or '2024-04-13 06:00', or else seconds or a row's number."
    add = parser.add_argument_group("which part of the file to use", about).add_argument
    add("--from", dest="start", metavar="TIME", help="the first time")
    add("--to", dest="end", metavar="TIME", help="the last time; a date takes in its whole day")
    add(
        "--exclude",
        action="append",
        nargs="+",
        default=[],
        metavar="TIME",
        help="leave out a day, or the span between two times; may be repeated",
    )


def chosen(arguments: argparse.Namespace, index: pd.Index) -> np.ndarray:
    """Return which of some times the options keep."""
    keep = _within(index, arguments.start, arguments.end, "--from and --to")
    for given in arguments.exclude:
        ends = re.split(r"\.\.|[/,]", given[0]) if len(given) == 1 else given
        if len(ends) > 2 or not any(ends):
            raise DataError(
                f"--exclude takes a day or two times, as in --exclude 2024-04-13 2024-04-15, not "
                f"{' '.join(given)!r}."
            )
        keep &= ~_within(index, ends[0].strip(), ends[-1].strip(), "--exclude")
    return keep


def _within(index: pd.Index, start: str | None, end: str | None, option: str) -> np.ndarray:
    inside = np.ones(len(index), bool)
    first = _ends(index, start, option)[0] if start else None
    last = _ends(index, end, option)[1] if end else None
    if first is not None and last is not None and first > last:
        raise DataError(f"With {option}, the time {start} is after {end}.")
    if first is not None:
        inside &= index >= first
    if last is not None:
        inside &= index <= last
    return inside


def _ends(index: pd.Index, text: str, option: str) -> tuple[Any, Any]:
    """Return the first and the last moment that a text stands for, in the terms of an index."""
    if not isinstance(index, pd.DatetimeIndex):
        try:
            number = float(text) if samples.is_numbered(index) or text[-1].isdigit() else None
            number = pd.Timedelta(text).total_seconds() if number is None else number
        except ValueError:
            raise DataError(
                f"The file has no dates, so a time for {option} is a number, not {text!r}."
            ) from None
        return number, number
    try:
        if not (match := _ISO.fullmatch(text)):
            raise ValueError
        period = pd.Period(match[1])
        ends = [period.start_time, period.end_time.floor("us")]
    except ValueError:
        raise DataError(
            f"A time for {option} is as in 2024-04-13 or '2024-04-13 06:00', not {text!r}."
        ) from None
    if match[2] and index.tz is None:
        raise DataError(f"{text} has a time zone and the file has none; give --timezone.")
    zone = pd.Timestamp(f"2000-01-01T00:00{match[2]}").tz if match[2] else index.tz
    # Of an hour that comes twice, a span takes in both passes.
    return tuple(t.tz_localize(zone, not k, "shift_forward") for k, t in enumerate(ends))
