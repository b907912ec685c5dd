"""Forecasts: from a table by time or by period to one value for each period of a plan."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto.errors import DataError, counted, listed, suggestion
from pyomo_rto.planning.outlook import DAY

_COVERED = 0.99  # of a period: a forecast that covers less of it has a gap there


class Steps(NamedTuple):
    """A value that holds from each start to its end, in seconds. It is unknown elsewhere."""

    starts: np.ndarray
    ends: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, starts: Any, ends: Any, values: Any) -> Steps:
        """Return the steps that have a finite value."""
        known = np.isfinite(np.asarray(values, float))
        return cls(*(np.asarray(column, float)[known] for column in (starts, ends, values)))

    def means(self, edges: Sequence[float], covered: float = _COVERED) -> np.ndarray:
        """Return the mean over each period, or NaN where less than a share of it is covered."""
        at = np.asarray(edges, float)
        near = (self.ends > at[0]) & (self.starts < at[-1])
        shared = np.minimum(self.ends[near], at[1:, None]) - np.maximum(
            self.starts[near], at[:-1, None]
        )
        shared = shared.clip(0.0)
        total = shared.sum(axis=1)
        enough = total >= covered * np.diff(at)
        # Dividing first keeps a value exact in a period that lies within one step.
        means = (shared / np.where(enough, total, 1.0)[:, None]) @ self.values[near]
        return np.where(enough, means, np.nan)


def as_frame(given: Any, tags: Collection[str]) -> pd.DataFrame:
    """Return a forecast as a frame of floats, in which whatever is no finite number is NaN.

    ``tags`` are those that can be forecast. If there is only one, a bare series stands for it.
    """
    if isinstance(given, (list, tuple, np.ndarray)) and np.ndim(given) == 1:
        given = pd.Series(given)
    if isinstance(given, pd.Series):
        unnamed = given.name not in tags and len(tags) == 1
        given = given.to_frame(next(iter(tags)) if unnamed else given.name)
    elif isinstance(given, Mapping):
        try:
            given = pd.DataFrame(dict(given))
        except ValueError as error:
            raise DataError(f"The forecast's columns make no table: {error}.") from None
    if not isinstance(given, pd.DataFrame):
        raise DataError(
            "A forecast is a DataFrame with a column for each disturbance tag, "
            f"not {type(given).__name__}."
        )
    for name in given.columns:
        if name not in tags:
            raise DataError(
                f"The forecast's column {name!r} is no disturbance that can be forecast. "
                f"{suggestion(name, tags)}"
            )
    if given.columns.has_duplicates:
        twice = given.columns[given.columns.duplicated()][0]
        raise DataError(f"The forecast has two columns {twice!r}.")
    if not len(given):
        raise DataError("The forecast has no rows.")
    columns = {name: pd.to_numeric(given[name], errors="coerce") for name in given.columns}
    numbers = {name: column.to_numpy(float, na_value=np.nan) for name, column in columns.items()}
    return pd.DataFrame(numbers, _as_times(given.index)).replace([np.inf, -np.inf], np.nan)


def _as_times(index: pd.Index) -> pd.Index:
    """Turn an index of periods, or of dates with mixed offsets, into one of times."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype == object and all(isinstance(x, datetime) and x.tzinfo for x in index):
        return pd.to_datetime(index, utc=True)
    return index


def by_period(frame: pd.DataFrame) -> bool:
    """Whether a frame's index only counts its rows."""
    index = frame.index
    return bool(pd.api.types.is_integer_dtype(index) and (np.diff(index) == 1).all())


def times_of(frame: pd.DataFrame, zone: str | None = None) -> np.ndarray:
    """Return a frame's times in seconds. Dates without a time zone are taken to be in ``zone``."""
    index = frame.index
    if isinstance(index, pd.DatetimeIndex):
        if index.tz is None:
            try:
                index = index.tz_localize(zone or "UTC", ambiguous="infer")
            except Exception as error:  # its class depends on the version of pandas
                raise DataError(
                    f"The forecast's times do not fit the time zone {zone} ({error}). "
                    "Give them a time zone."
                ) from None
        index = index - pd.Timestamp(0, tz="UTC")
    if isinstance(index, pd.TimedeltaIndex):
        index = index / pd.Timedelta(1, "s")
    if not pd.api.types.is_numeric_dtype(index):
        raise DataError(
            f"The forecast's index must hold dates, durations or seconds, not {index[0]!r}. "
            "For a file, pass parse_dates=True to read_csv."
        )
    times = index.to_numpy(float)
    if np.isnan(times).any():
        raise DataError("A row of the forecast has no time.")
    if len(np.unique(times)) < len(times):
        raise DataError(
            f"The forecast has two rows for {frame.index[index.duplicated()][0]}. If the clocks "
            "go back then, give the times a time zone."
        )
    return times


def spans_of(times: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Return when each row starts and ends, in order. It lasts until the next, or until a gap."""
    starts = np.sort(times)
    spans = np.diff(starts)
    if spans.size > 2 and np.isclose(spans[1:], spans[:-1]).mean() >= 0.5:
        # In evenly spaced rows, a span that is longer than those around it is a gap.
        usual = np.maximum(np.append(spans[1], spans[:-1]), np.append(spans[1:], spans[-2]))
        spans = np.where(spans > 1.5 * usual, usual, spans)
    return starts, starts + np.append(spans, spans[-1] if spans.size else period)


def steps_of(frame: pd.DataFrame, times: np.ndarray, period: float) -> dict[str, Steps]:
    """Return each column as steps, given the rows' times."""
    order, (starts, ends) = np.argsort(times), spans_of(times, period)
    return {name: Steps.of(starts, ends, frame[name].to_numpy()[order]) for name in frame.columns}


def steps_by_period(frame: pd.DataFrame, edges: Sequence[float]) -> dict[str, Steps]:
    """Return each column as steps, with a row for each period in turn."""
    count = min(len(frame), len(edges) - 1)
    starts, ends = edges[:count], edges[1 : count + 1]
    return {name: Steps.of(starts, ends, frame[name].to_numpy()[:count]) for name in frame.columns}


class ForecastMemory:
    """The last good forecast of each tag, and its last day, from which gaps are filled."""

    def __init__(self) -> None:
        self._known: dict[str, Steps] = {}

    def first(self, name: str, fresh: Mapping[str, Steps], edges: Sequence[float]) -> float | None:
        """Return a tag's value in the first period, from this forecast or the last good one."""
        sources = (source[name] for source in (fresh, self._known) if name in source)
        means = (float(steps.means(edges[:2], covered=0.25)[0]) for steps in sources)
        return next((x for x in means if np.isfinite(x)), None)

    def earlier(self, name: str, edges: Sequence[float]) -> float | None:
        """Return a tag's value a day before the first period, or else the last that is known."""
        if (known := self._known.get(name)) is None or not known.values.size:
            return None
        (value,) = known.means([edge - DAY for edge in edges[:2]], covered=0.25)
        return float(value if np.isfinite(value) else known.values[-1])

    def complete(
        self, fresh: Mapping[str, Steps], edges: Sequence[float], present: Mapping[str, float]
    ) -> tuple[dict[str, list[float]], str]:
        """Return a value for each period, and a note if any had to be filled in.

        The first period has the ``present`` readings. A period without a fresh value takes that of
        the last good forecast, or else that of a day earlier, or else that of the period before.
        """
        forecast, missing = {}, {}
        nothing = Steps.of([], [], [])
        for name in [name for name in present if name in fresh or name in self._known]:
            old = self._known.get(name, nothing)
            values = fresh.get(name, nothing).means(edges)
            values[0] = present[name]
            if gaps := int(np.isnan(values).sum()):
                missing[name] = gaps
            for source in (old, fresh.get(name, nothing)):
                values = np.where(np.isnan(values), source.means(edges, covered=0.25), values)
            past = (old.ends > edges[0] - DAY) & (old.starts < edges[0])
            self._known[name] = known = Steps.of(
                np.append(old.starts[past], edges[:-1]),
                np.append(np.minimum(old.ends[past], edges[0]), edges[1:]),
                np.append(old.values[past], values),
            )
            for t in np.flatnonzero(np.isnan(values)).tolist():
                back = DAY * np.ceil((edges[t + 1] - known.ends.max()) / DAY).clip(1)
                (values[t],) = known.means([edges[t] - back, edges[t + 1] - back], covered=0.25)
                if np.isnan(values[t]):
                    values[t] = values[t - 1]
            forecast[name] = values.tolist()
        if not missing:
            return forecast, ""
        lacking = counted(max(missing.values()), "period")
        return forecast, (
            f"the forecast of {listed(map(repr, missing), 3)} lacks {lacking}, "
            "and is filled from the last good one"
        )

    def get_state(self) -> dict[str, Any]:
        """Return the memory as plain data."""
        return {name: [x.tolist() for x in steps] for name, steps in self._known.items()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned."""
        self._known = {name: Steps.of(*columns) for name, columns in state.items()}
