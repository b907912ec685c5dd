"""Gather a plant's samples in order, and leave out those that say nothing true."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.adaptation.trace import Trace
from pyomo_rto.errors import DataError
from pyomo_rto.stages import Cycle, Hold

_LONGEST = 20  # settling times of one frame that are used
_SPIKE = 8.0
_SAME = 0.01  # of an input's range
_BRIEF = 1 / 40  # settling times


@dataclass(frozen=True, eq=False)
class Samples:
    """Rows of given values and of readings, NaN where bad, with their times in settling times."""

    since: float
    times: np.ndarray
    given: np.ndarray
    readings: np.ndarray


class Intake:
    """Turns cycles into ``Samples``: each one once, in order, on a clock that never goes back.

    Attributes
    ----------
    time : float or None
        Of the last sample that was taken in.
    """

    def __init__(self, settling_time: float) -> None:
        self.settling_time = settling_time
        self.time: float | None = None
        self._origin: float | None = None  # the plant's seconds at time zero
        self._behind: float | None = None  # the end of the last frame, if it was all old
        self._rows: list[list[float | None]] = []
        self._since = 0.0
        self._spacing: float | None = None

    def add(self, cycle: Cycle, given: list[str], outputs: list[str]) -> None:
        """Keep the new samples of a cycle. A plain reading counts as one at steady state."""
        process = cycle.process
        now = process.nominal | cycle.values | cycle.readings
        if cycle.samples is None:
            times = np.array([2.0 if self.time is None else self.time + 2.0])
            frame = pd.DataFrame([cycle.readings])
            self._origin = None
        else:
            times = self._clock(cycle.samples.index)
            new = times > max(times[-1] - _LONGEST, -np.inf if self.time is None else self.time)
            frame, times = cycle.samples[new], times[new]
        columns = {
            name: column
            for name, column in zip(frame.columns, frame.to_numpy(float).T, strict=True)
            if name in cycle.readings
        }
        for name in columns.keys() & process.disturbances.keys():
            if not np.fmin.reduce(columns[name]) <= now[name] <= np.fmax.reduce(columns[name]):
                del columns[name]  # the loop has been told a value in its place
        for name, owner in process.owner.items():
            if name != owner and name in columns:  # a sensor on an input knows better
                sensed = process.tags[owner].from_model(process.tags[name].to_model(columns[name]))
                columns[owner] = np.where(np.isnan(sensed), columns.get(owner, np.nan), sensed)
        for name in columns.keys() & set(given):
            sent = cycle.sent.get(name, np.nan) if name in process.inputs else None
            columns[name] = _filled(times, columns[name], _SAME * process.scale(name), sent)
        missing = np.full(times.size, np.nan)
        table = [
            times,
            *(columns.get(name, np.full(times.size, now[name])) for name in given),
            *(columns.get(name, missing) for name in outputs),
        ]
        rows = np.column_stack(table)
        rows = rows[~np.isnan(rows[:, : 1 + len(given)]).any(axis=1)]
        if not rows.size:
            raise Hold("no new sample has all of the inputs and disturbances", code="bad_reading")
        if self.time is None:
            self._since = rows[0, 0] - 1e-6
        self._rows = self._rows + [[x if x == x else None for x in row] for row in rows.tolist()]
        self.time = float(rows[-1, 0])

    def _clock(self, index: pd.Index) -> np.ndarray:
        if isinstance(index, pd.DatetimeIndex):
            index = index - pd.Timestamp(0, tz=index.tz)
        if isinstance(index, pd.TimedeltaIndex):
            index = index.total_seconds()
        if index.dtype.kind not in "fiu" or not np.isfinite(index).all():
            raise DataError(
                f"the samples must be indexed by seconds or time stamps, not {index[0]!r}"
            )
        plain, unit = index.to_numpy(float), self.settling_time
        if self._origin is None:
            self._origin = float(plain[0] - (0.0 if self.time is None else self.time + 1) * unit)
        behind, self._behind = self._behind, None
        if self.time is not None and (plain[-1] - self._origin) / unit <= self.time:
            repeated = (plain[-1] - self._origin) / unit == self.time
            if behind is None or plain[0] <= behind or repeated:
                self._behind = None if repeated else float(plain[-1])
                raise Hold("the plant returned no new samples", code="old_samples")
            self._origin = float(plain[0] - (self.time + 1) * unit)  # its clock was set back
        return np.asarray((plain - self._origin) / unit)

    @property
    def waiting(self) -> float:
        """How long a time the samples that have not been taken out cover."""
        return 0.0 if self.time is None else self.time - self._since

    def take(self, width: int) -> Samples:
        """Take out the samples that wait. The first ``width`` columns are the given values."""
        table = np.array(self._rows, float)
        taken = Samples(self._since, table[:, 0], table[:, 1 : 1 + width], table[:, 1 + width :])
        self._rows, self._since = [], float(table[-1, 0])
        return taken

    def gaps(self, samples: Samples, before: np.ndarray, points: np.ndarray) -> list[list[float]]:
        """Return a shock for each gap, since what the inputs did during it is unknown."""
        steps = np.diff(samples.times, prepend=samples.since)
        usual = float(np.median(steps)) if steps.size > 2 else self._spacing or np.inf
        if steps[-1] > 1e-5:
            self._spacing = min(float(steps[-1]), 1.5 * usual)
        changes = np.linalg.norm(np.diff(points, axis=0, prepend=before[None]), axis=1)
        sizes = changes * np.minimum(12 * steps, 1.0) + 0.3 * np.clip(2 * steps - 0.5, 0.0, 1.0)
        gaps = (steps > 1.6 * usual) & (sizes > 1e-3)
        return np.column_stack([samples.times - 1e-6, sizes])[gaps].tolist()  # type: ignore[no-any-return]

    def get_state(self) -> list[Any]:
        """Return the clock and the samples that wait."""
        return [self.time, self._origin, self._behind, self._rows, self._since, self._spacing]

    def set_state(self, state: list[Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self.time, self._origin, self._behind, self._rows, self._since, self._spacing = state


def _filled(times: np.ndarray, column: np.ndarray, same: float, sent: float | None) -> np.ndarray:
    """Give an input or a disturbance a value at the times when only other tags were sampled.

    An input, which has a ``sent`` setpoint or NaN, stays unknown wherever it may have stepped.
    """
    good = ~np.isnan(column)
    if good.all() or not good.any():
        return column
    known, values = times[good], column[good]
    filled = np.interp(times, known, values)
    if sent is not None:
        steps = (abs(np.diff(values)) > same) & (np.diff(known) > _BRIEF)
        unknown = np.array([not abs(values[0] - sent) <= same, *steps, False])
        filled[~good & unknown[np.searchsorted(known, times)]] = np.nan
    return np.asarray(filled)


def drop_repeats(
    times: np.ndarray, column: np.ndarray, last: list[float] | None, trace: Trace
) -> list[float] | None:
    """Blank the readings that only repeat the one before, although the plant has been moved.

    A frozen sensor gives those, and so does an analyser between its results. ``last`` and the
    result are the latest value and the time when it was first read.
    """
    for i in np.flatnonzero(~np.isnan(column)):
        if last is None or column[i] != last[0]:
            last = [float(column[i]), float(times[i])]
        elif trace.travel(last[1] - 1.0, times[i]) > 0:
            column[i] = np.nan
    return last


def drop_spikes(column: np.ndarray, noise: float, starts: np.ndarray, before: float) -> None:
    """Blank each reading that lies far outside both its neighbours, unless a move began there.

    The first one's neighbour is the reading ``before``. The last one is blanked if it leaps: should
    that be true, the next samples will say so.
    """
    good = np.flatnonzero(~np.isnan(column))
    if good.size < 5:
        return
    values = column[good]
    changes = np.diff(values, prepend=before)
    up, down = changes[:-1], -changes[1:]
    room = _SPIKE * max(noise, float(np.median(abs(changes[1:]))))
    far = (up * down > 0) & (np.minimum(abs(up), abs(down)) > room + abs(up - down))
    far = np.append(far, abs(changes[-1]) > room + 2 * abs(changes[-2]))
    far[1:] &= ~starts[good[1:]]
    column[good[far]] = np.nan


def bins(times: np.ndarray, starts: np.ndarray, moved: float) -> tuple[np.ndarray, float]:
    """Group samples into runs that grow longer as the last move, at ``moved``, recedes.

    Return where each run begins, and the time of the last move.
    """
    firsts, end = [], -np.inf
    for i, (time, start) in enumerate(zip(times.tolist(), starts.tolist(), strict=True)):
        moved = time if start else moved
        if start or time > end:
            firsts.append(i)
            end = time + min(1 / 40 + 0.8 * (time - moved), 1 / 3)
    return np.array(firsts), moved


def as_values(names: list[str], row: np.ndarray) -> Mapping[str, float]:
    """Return the entries of a row that are not NaN, by name."""
    return {name: x for name, x in zip(names, row.tolist(), strict=True) if x == x}
