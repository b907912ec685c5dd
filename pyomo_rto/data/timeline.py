"""Give each row of a table its time, and lose no row to a change of the clocks."""

from __future__ import annotations

import re
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.data import stamps
from pyomo_rto.data.dialect import Dialect
from pyomo_rto.data.layout import SECONDS, Layout, time_units
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.stamps import DAY, EXCEL_EPOCH, SECOND, Stamps
from pyomo_rto.data.table import Labels, Table
from pyomo_rto.errors import DataError

HOUR = 3600 * SECOND


class Timeline:
    """The times of a table's groups of columns, as numbers, and the index that they make.

    Attributes
    ----------
    kind : str
        "stamps", "seconds", "counter" or "none".
    times : list
        For each group, an array with NaN where a row has no time.
    extra : numpy.ndarray
        The same for the ``extra`` columns, such as when a laboratory reported each result.
    """

    def __init__(
        self,
        table: Table,
        dialect: Dialect,
        layout: Layout,
        notes: Notes,
        *,
        dayfirst: bool | None,
        time_format: str | None,
        zone: Any,
        extra: tuple[int, ...] = (),
    ) -> None:
        self._notes, self._zone, self._absolute, self._wraps = notes, zone, False, False
        self._shifts: list[tuple[float, float]] = []
        columns = [group.time for group in layout.groups] + [extra] * bool(extra)
        if not columns[0]:
            self.kind, self.name = "none", "row"
            self.times = [np.arange(table.lines.size, dtype=float)]
            return
        self.name = "row" if layout.counter else "time"
        # Each distinct text is parsed once. ``first`` is the row in which it first appears.
        labels = [_combined([table.labels[j] for j in group]) for group in columns]
        merged, distinct = pd.factorize(np.array([t for x in labels for t in x.texts], object))
        starts = np.cumsum([0, *(len(x.texts) for x in labels)])
        codes = [merged[start + x.codes] for start, x in zip(starts, labels, strict=False)]
        texts, first = distinct.tolist(), np.zeros(len(distinct), int)
        for group in codes:
            first[group[::-1]] = np.arange(group.size)[::-1]
        column = next((group[0] for group in columns if dialect.kinds[group[0]]), columns[0][0])
        if time_format == "days":
            found = Stamps(_from_days(np.array(table.to_numbers(texts)), SECOND))
        elif time_format:
            found = stamps.by_format(texts, time_format, notes)
        elif dialect.kinds[column] == "number":
            numbers = np.array(table.to_numbers(texts))
            found = self._from_numbers(numbers, dialect, column, layout.counter)
        else:
            hint = None
            if layout.serial is not None:
                serial = table.labels[layout.serial]
                days = np.array(table.to_numbers(serial.texts))[serial.codes[first]] / 1e6
                hint = EXCEL_EPOCH + days * DAY
            found = stamps.parse(texts, table.lines[first], notes, dayfirst, hint)
            self._wraps = not found.dated
        self.kind = "stamps" if found.dated else "counter" if layout.counter else "seconds"
        times = found.times
        if found.offsets is not None:
            self._absolute, times = True, times - found.offsets
            offsets = np.unique(found.offsets[~np.isnan(times)])
            fixed = timedelta(microseconds=float(offsets[0]) if offsets.size == 1 else 0)
            self._zone = zone or timezone(fixed)
        if np.isnan(times).all():
            raise notes.error(
                f"{texts[0][:40]!r} cannot be read as a time; give the option time_format, or time "
                "for another column",
                table.lines[first[0]],
            )
        if zone is not None and self.kind != "stamps":
            raise notes.error("there are no dates, so a time zone has no meaning")
        self.times = [times[group] for group in codes]
        self.extra = self.times.pop() if extra else np.empty(0)

    def _from_numbers(self, x: np.ndarray, dialect: Dialect, column: int, counter: bool) -> Stamps:
        units, name = time_units(dialect, column), dialect.names[column].lower()
        known = x[~np.isnan(x)]
        typical = float(np.median(known)) if known.size and not counter else 0.0
        # A number may be a date without its marks, a Unix time, a day number or an elapsed time.
        # Their ranges barely overlap, so its size tells which.
        for digits, pattern in ((8, "%Y%m%d"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
            if 19.9 < typical / 10 ** (digits - 2) < 21 and not units:
                found = stamps.by_format([f"{t:.0f}" for t in x], pattern, self._notes)
                if np.count_nonzero(~np.isnan(found.times)) >= 0.99 * known.size:
                    return found
        # From 1989 to 2096, in seconds, milliseconds, microseconds or nanoseconds.
        for per_second in (1, 1e3, 1e6, 1e9):
            if 6e8 < typical / per_second < 4e9 and known.min() > typical / 2:
                self._notes.remark("the times are taken to count from 1970, in UTC")
                return Stamps(np.round(x / per_second * SECOND), np.zeros(x.size))
        # Spreadsheets count days from 1899, in which a step of minutes is a small fraction.
        if 30_000 < typical < 70_000 and not units and known.min() > 30_000:
            step = float(np.median(abs(np.diff(known)))) if known.size > 1 else 0.0
            days = 0 < step < 0.05 and abs(step * 1000 - round(step * 1000)) > 1e-4
            if days or re.search("date|datum|stamp", name):
                self._notes.remark("the times are taken to be a spreadsheet's day numbers")
                return Stamps(_from_days(x, SECOND if step * 86_400 > 1.5 else 1000))
            self._notes.remark(
                f"{typical:g} is taken for seconds; if it is a spreadsheet's day number, give "
                "time_format='days'",
                warn=step <= 1,
            )
        return Stamps(x * SECONDS.get(units, 1.0), None, False)

    def descends(self, times: np.ndarray) -> bool:
        """Whether a series comes newest first."""
        steps = np.diff(times)
        if self._wraps:
            steps = (steps + DAY / 2) % DAY - DAY / 2
        return bool(np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0))

    def arrange(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the true times of one series of rows, which are given oldest first.

        ``values``, with a row for each tag, tells a row that was exported twice.
        """
        if self._wraps:
            times = times + DAY * np.cumsum(np.diff(times, prepend=times[:1]) < -DAY / 2)
            return np.asarray(times / SECOND)
        if self.kind != "stamps" or self._absolute or not times.size:
            return times
        # Local times repeat for an hour when summer time ends. Find the rows of the second pass.
        again = times <= np.maximum.accumulate(np.concatenate([[-np.inf], times[:-1]]))
        second = np.zeros(times.size, bool)
        hours = set(np.unique(times[again] // HOUR * HOUR).tolist())
        for hour in sorted(hours):
            if self._may_repeat(hour):
                rows = np.flatnonzero((times >= hour) & (times < hour + HOUR))
                alone = not hours & {hour - HOUR, hour + HOUR}
                second[rows] = _second_pass(times[rows], values[:, rows], alone)
                if self._zone is None and second[rows].any():
                    self._shift_from(hour, times)
        if self._zone is None:
            return np.asarray(times + HOUR * second + 0.5 * second)  # the half marks them
        local = _stamps(times).tz_localize(self._zone, ~second, pd.Timedelta(hours=1))
        return np.asarray(local.as_unit("us").asi8, float)

    def _may_repeat(self, hour: float) -> bool:
        stamp = pd.Timestamp(int(hour), unit="us")
        if self._zone is not None:
            last = stamp + pd.Timedelta(minutes=59)
            return last.tz_localize(self._zone, "NaT", "shift_forward") is pd.NaT
        # Without a zone: clocks change on a Sunday night, in spring or autumn.
        weekend = stamp.weekday() == 6 or (stamp.weekday() == 5 and stamp.hour == 23)
        return weekend and stamp.month in (3, 4, 9, 10, 11) and stamp.hour in (23, 0, 1, 2, 3)

    def _shift_from(self, hour: float, times: np.ndarray) -> None:
        """Keep summer time from a repeated hour until the clocks skip one in spring."""
        if any(start == hour + HOUR for start, _ in self._shifts):
            return
        later = np.sort(times[times > hour + 120 * DAY])
        gaps = np.diff(later)
        skips = later[1:][(gaps > HOUR) & (gaps <= 2 * HOUR)]
        ends = (t for t in skips.tolist() if self._may_repeat((t // HOUR - 1) * HOUR))
        self._shifts.append((hour + HOUR, next(ends, np.inf)))
        self._notes.remark(
            f"the hour from {pd.Timestamp(int(hour), unit='us')} comes twice, so the later times "
            "are kept in summer time; the option timezone gives the true ones",
            warn=True,
        )

    def settle(self, times: np.ndarray) -> np.ndarray:
        """Finish what ``arrange`` returned, once it has seen every series."""
        if not self._shifts:
            return times
        moved, times = times % 1 > 0, np.floor(times)
        winter = np.any([(times >= start) & (times < end) for start, end in self._shifts], axis=0)
        return np.asarray(times + HOUR * (winter & ~moved))

    def floor(self, series: list[np.ndarray], period: float) -> list[np.ndarray]:
        """Return the start of each time's period. The periods count from the first midnight."""
        if self.kind in ("none", "counter"):
            raise self._notes.error("there are no times, so a period has no meaning")
        if self.kind == "stamps":
            first = min(times.min() for times in series if times.size)
            midnight = self.index(np.array([first])).normalize()
            origin, period = float(midnight.as_unit("us").asi8[0]), round(period * SECOND)
            return [times - (times - origin) % max(period, 1) for times in series]
        return [np.floor(times / period + 1e-9) * period for times in series]

    def index(self, times: np.ndarray) -> pd.Index:
        """Return the index of a frame."""
        if self.kind == "none":
            return pd.RangeIndex(times.size, name=self.name)
        if self.kind != "stamps":
            return pd.Index(times, dtype=int if self.kind == "counter" else float, name=self.name)
        found = _stamps(times).as_unit(pd.to_datetime(["2000-01-01 00:00:00.5"]).unit)
        if self._zone is not None:
            found = found.tz_localize("UTC").tz_convert(self._zone)
        return found.rename(self.name)


def check_zone(zone: Any) -> None:
    """Raise for a time zone that does not exist."""
    try:
        pd.Timestamp(0, tz=zone)
    except Exception:  # zoneinfo, pytz and dateutil each have their own
        raise DataError(f"There is no time zone {zone!r}. Name one like 'Europe/Berlin'.") from None


def _from_days(days: np.ndarray, grain: int) -> np.ndarray:
    """Convert a spreadsheet's day numbers, which are rounded, to the nearest ``grain``."""
    days = np.where((days > 0) & (days < 110_000), days, np.nan)  # up to the year 2200
    return np.asarray(EXCEL_EPOCH + np.round(days * DAY / grain) * grain)


def _stamps(times: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times.astype(np.int64).view("datetime64[us]"))


def _combined(columns: list[Labels]) -> Labels:
    """Join a column of dates and one of times of day."""
    if len(columns) == 1:
        return columns[0]
    dates, clocks = columns
    days = [re.sub(r"[T ]00:00(:00)?$", "", text) for text in dates.texts]
    hours = [f"{text}:00" if text.isdigit() else text for text in clocks.texts]
    codes, pairs = pd.factorize(dates.codes * len(clocks.texts) + clocks.codes)
    both = (divmod(pair, len(clocks.texts)) for pair in pairs.tolist())
    return Labels(codes, [f"{days[i]} {hours[j]}" * bool(days[i]) for i, j in both])


def _second_pass(times: np.ndarray, values: np.ndarray, alone: bool) -> np.ndarray:
    """Mark the rows of one hour that belong to its second pass, and are not just copies.

    ``alone`` says that nothing repeats in the hours beside it, as it would where exports overlap.
    """
    steps = np.diff(times, prepend=-np.inf)
    if (steps < 0).any():
        second = np.cumsum(steps < 0) % 2 == 1
        if alone and times[second][0] <= times[0]:
            return np.asarray(second)
    else:  # hourly rows, or rows sorted by the local time
        second = steps == 0
        if 3 * second.sum() < times.size:
            second[:] = False
    copies = pd.DataFrame(np.column_stack([times, values.T])).duplicated().to_numpy()
    return np.asarray(second & (not copies[second].all()))
