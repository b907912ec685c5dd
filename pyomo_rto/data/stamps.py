"""Read time stamps, and settle the order of day and month from all of them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto.data.notes import Notes

SECOND = 10**6
"""Times are counted in microseconds since 1970, as floats, in which NaN is an unreadable one."""
DAY = 86_400 * SECOND
EXCEL_EPOCH = -25_569 * DAY

_DATE = (
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{2,4}\.?|\d{4}[-/.]\d{1,2}[-/.]\d"
    r"|\d{1,2}\.?[-/ ]?[^\W\d]{3,9}\.?[-/, ]{0,2}\d{2,4}"
    r"|[^\W\d]{3,9}\.? \d{1,2}(?:st|nd|rd|th)?,? \d{4}"
    r"|\d{4}[-/ ][^\W\d]{3,9}[-/ ]\d{1,2}|\d{8}(?=[T _]\d)"
)
_CLOCK = r"\d{1,3}:\d\d?(?::\d\d?(?:[.,:]\d+)?)?(?:\s?[AaPp]\.?[Mm]\.?)?|(?<=[T _])\d{6}"
_ZONE = r"(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|Z|[A-Z]{3,4}"
_STAMP = re.compile(
    rf"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? )?(?:({_DATE})(?:[T_]|,?\s+(?:- )?|$))?"
    rf"(?:({_CLOCK})\s?({_ZONE})?)?"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?")
_MONTHS = (
    "jan ene jän|feb fév fev|mar mär mrz mrt|apr avr abr|may mai mei mag|jun juin giu|jul juil lug"
    "|aug aoû ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
_MONTH = {word: i for i, words in enumerate(_MONTHS.split("|"), 1) for word in words.split()}
_ZONES = {
    **dict.fromkeys(["Z", "UTC", "GMT", "WET"], 0),
    **dict.fromkeys(["BST", "CET", "MEZ", "WEST"], 1),
    **dict.fromkeys(["CEST", "MESZ", "EET"], 2),
    **{"EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EDT": -4, "EST": -5, "CDT": -5},
    **{"CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}


class Stamps(NamedTuple):
    """Times as written, their offsets from UTC if they state any, and whether they have dates."""

    times: np.ndarray
    offsets: np.ndarray | None = None
    dated: bool = True


def stamp_kind(text: str) -> str | None:
    """Return "stamp", "date" or "clock" if a cell looks like one."""
    match = _STAMP.fullmatch(text) if 3 < len(text) < 60 else None
    if match is None or not (match[1] or match[2]):
        return None
    return "clock" if not match[1] else "stamp" if match[2] else "date"


def by_format(texts: Sequence[str], pattern: str, notes: Notes) -> Stamps:
    """Read stamps with a ``strptime`` format."""
    try:
        found = pd.to_datetime(pd.Index(texts), format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise notes.error(f"the time format {pattern!r} is not valid ({error})") from None
    return Stamps(_count(found), np.zeros(len(texts)) if "%z" in pattern.lower() else None)


def _count(found: pd.DatetimeIndex) -> np.ndarray:
    return np.where(found.isna(), np.nan, found.as_unit("us").asi8)


def parse(
    texts: Sequence[str],
    lines: np.ndarray,
    notes: Notes,
    dayfirst: bool | None,
    hint: np.ndarray | None = None,
) -> Stamps:
    """Read distinct stamps, which first appear on ``lines``. ``hint`` has them roughly."""
    # pandas would also take a stamp that is cut short, or has a wild year.
    if len(texts) and _ISO.fullmatch(texts[0]) and min(map(len, texts)) >= 16:
        with suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # older pandas warns of mixed offsets
            found = pd.to_datetime(pd.Index(texts), format="ISO8601")
            if isinstance(found, pd.DatetimeIndex) and found.tz is None:
                return Stamps(_count(found.where((found.year > 1800) & (found.year < 2200))))
    # Split each stamp into date, time of day and zone, and convert each distinct part once.
    matches = map(_STAMP.fullmatch, texts)
    parts = np.array([m.groups("") if m else ("", "", "") for m in matches], object).reshape(-1, 3)
    (on, dates), (at, clocks), (zoned, zones) = (pd.factorize(column) for column in parts.T)
    clock = np.array([_clock(text) for text in clocks])[at]
    # Mostly times of day without a date.
    if 2 * np.count_nonzero(parts[:, 0]) < np.count_nonzero(parts[:, 1]):
        return Stamps(np.where(parts[:, 1] == "", np.nan, clock), None, False)
    clock[clock > DAY + SECOND] = np.nan
    first = np.unique(on, return_index=True)[1]
    readings = {order: np.array([_day(text, order) for text in dates]) for order in _ORDERS}
    if dayfirst is None:
        evidence = _Evidence(list(dates), lines[first], on, clock, hint)
        order = _settle(readings, evidence, notes)
    else:
        order = "day first" if dayfirst else "month first"
    if not np.array_equal(readings["day first"], readings["month first"], equal_nan=True):
        notes.format["dayfirst"] = order == "day first"
    offsets = np.array([_offset(text) for text in zones])[zoned]
    stated = not np.isnan(offsets).all()
    return Stamps(readings[order][on] + clock, offsets if stated else None)


def _clock(text: str) -> float:
    if not text:
        return 0.0
    digits = re.findall(r"\d+", text) if ":" in text else [text[:2], text[2:4], text[4:]]
    hours, minutes, seconds = map(int, [*digits, "0"][:3])
    if half := text.lower().replace(".", "").rstrip()[-2:].strip("0123456789:,"):
        hours = hours % 12 + 12 * (half == "pm") if hours <= 12 else hours
    if minutes > 59 or seconds > 60:
        return np.nan
    fraction = round(float(f"0.{digits[3]}") * SECOND) if len(digits) > 3 else 0
    return float((3600 * hours + 60 * minutes + seconds) * SECOND + fraction)


def _offset(text: str) -> float:
    if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", text):
        return float(f"{match[1]}1") * (60 * int(match[2]) + int(match[3] or 0)) * 60 * SECOND
    return _ZONES.get(text, np.nan) * 3600 * SECOND


def _day(text: str, order: str) -> float:
    numbers, word = re.findall(r"\d+", text), re.search(r"[^\W\d]{3,}", text)
    month: int | str
    if word:
        month = _MONTH.get(word[0].lower()[:4]) or _MONTH.get(word[0].lower()[:3], 0)
        if len(numbers) != 2:
            return np.nan
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    elif len(numbers) == 3:
        roles = (0, 1, 2) if len(numbers[0]) == 4 else _ORDERS[order]
        year, month, day = (numbers[i] for i in roles)
    else:
        year, month, day = text[:4], text[4:6], text[6:]
    try:
        century = 0 if len(year) > 2 else 1900 if int(year) >= 70 else 2000
        found = date(century + int(year), int(month), int(day))
    except ValueError:
        return np.nan
    return float((found - date(1970, 1, 1)).days * DAY) if 1800 < found.year < 2200 else np.nan


class _Evidence(NamedTuple):
    dates: list[str]
    lines: np.ndarray
    on: np.ndarray
    clock: np.ndarray
    hint: np.ndarray | None


def _settle(readings: dict[str, np.ndarray], evidence: _Evidence, notes: Notes) -> str:
    """Choose the order in which the dates exist, fit the hint, or run on over midnight."""
    dates, lines, on, clock, hint = evidence
    by_day, by_month = readings["day first"], readings["month first"]
    if np.array_equal(by_day, by_month, equal_nan=True) and not any(map(_short, dates)):
        return "day first"
    # 1. The order in which most dates exist. Many that exist only in each order are a mixture.
    counts = np.bincount(on)
    valid = {order: int(counts[~np.isnan(days)].sum()) for order, days in readings.items()}
    only = [~np.isnan(a) & np.isnan(b) for a, b in ((by_day, by_month), (by_month, by_day))]
    if min(counts[mask].sum() for mask in only) > max(1, 0.01 * counts.sum()):
        i, j = (int(np.argmax(mask)) for mask in only)
        raise notes.error(
            f"the date {dates[i]} has the day first, but {dates[j]} on line {lines[j]} has the "
            "month first; export the file again in one order",
            lines[i],
        )
    best = max(valid["day first"], valid["month first"])
    orders = [order for order in readings if valid[order] >= best]
    # 2. The order that agrees with a second column of times.
    if hint is not None:
        near = [o for o in orders if np.mean(abs(readings[o][on] + clock - hint) < DAY) > 0.5]
        orders = near or orders
    # 3. The order in which the samples run on over midnight, and do not jump by a month.
    joins = {order: _midnights(readings[order][on], clock) for order in orders}
    orders = [order for order in orders if joins[order] == max(joins.values())]
    if orders != ["year first"] and "year first" in orders:
        orders.remove("year first")
    differ = np.flatnonzero(abs(by_day - by_month) > 0)
    rival = valid["year first"] >= best and "year first" not in orders
    if rival and (dashed := [text for text in dates if _short(text) and "-" in text]):
        notes.remark(
            f"{dashed[0]} is taken to end in the year; if it does not, give the option time_format",
            warn=True,
        )
    if len(orders) == 1 or not differ.size:
        return orders[0]
    # 4. Convention, which holds only for dots.
    example = dates[differ[0]]
    if "." in example:
        notes.remark(f"dates with dots, as in {example}, are taken to have the day first")
        return "day first"
    raise notes.error(
        f"nothing in the file tells whether {example} has the day or the month first; give "
        "dayfirst=True or dayfirst=False (--dayfirst or --monthfirst)",
        lines[differ[0]],
    )


def _short(text: str) -> bool:
    return bool(re.fullmatch(r"\d\d[-/.]\d\d[-/.]\d\d", text))


def _midnights(days: np.ndarray, clock: np.ndarray) -> int:
    """Count the changes of date that take less than a day, and the steps of a day in a long run."""
    known = np.flatnonzero(~np.isnan(days + clock))
    order = known[np.argsort((days + clock)[known])]
    steps = np.diff((days + clock)[order])[np.diff(days[order]) > 0]
    return int(np.count_nonzero(steps < DAY) + (np.count_nonzero(steps == DAY) > 12))
