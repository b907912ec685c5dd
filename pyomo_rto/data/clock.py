"""Put a plant's frames on one clock, and tell new samples from late, old and repeated ones."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto.data import samples
from pyomo_rto.errors import DataError
from pyomo_rto.process import Process
from pyomo_rto.stages import Hold

_FRAMES = 64  # whose checksums are kept, so that each is known if it comes again
_RESULTS = 16  # of each tag, whose times are kept, so that none counts twice
_SKEW = 60.0  # seconds by which the stamps of one scan may differ
_FREQUENT = 3  # samples in a frame, from which a tag is no laboratory's


class Result(NamedTuple):
    """A value of a slow measurement, and when its sample was taken."""

    tag: str
    value: float
    time: float


class Dated(NamedTuple):
    """A frame's new rows with their times, the clock after them, its results, and any remarks."""

    frame: pd.DataFrame
    times: np.ndarray
    now: float
    results: list[Result]
    notes: list[str]


class Clock:
    """Seconds that never go back. They are the plant's own until its clock is set back.

    Attributes
    ----------
    now : float or None
        The end of the last cycle's samples.
    slow : set
        The measurements that come as single results: those with a ``delay``, the references
        that have gaps, and any that has had a back-dated row.
    """

    now: float | None
    _offset: float  # from the plant's stamps to this clock
    _length: float  # of the last cycle
    _behind: float | None  # the end of the last frame, if it was all old
    _restarts: bool  # whether each frame has a clock of its own
    _start: list[float]  # the last frame's first stamp, and its first row's checksum
    _frames: list[int]

    def __init__(self, process: Process, period: float | None) -> None:
        self._process, self._period = process, period
        self.set_state({})

    def tick(self, readings: dict[str, float]) -> list[Result]:
        """Advance by a period for a plain reading, and take the delayed tags out of it."""
        results, first = [], self.now is None
        self.now = 0.0 if self.now is None else self.now + (self._period or 1.0)
        for name, tag in self._process.measurements.items():
            if tag.delay and self._period is None:
                raise DataError(
                    f"'{name}' has a delay, and the plant gives no times. Give the loop a period="
                )
            if tag.delay is not None and name in readings:
                column = np.array([readings.pop(name)])
                results += self._changes(name, np.array([self.now]), column, first)
        return results

    def date(self, frame: pd.DataFrame) -> Dated:
        """Sort an ordered frame of tags, or raise ``Hold`` if it has nothing new."""
        process, table = self._process, frame.to_numpy(float)
        notes: list[str] = []
        if frame.index.dtype.kind not in "fiumM":  # its rows have labels, and no times
            self.tick({})
            return Dated(frame, np.full(len(frame), self.now), self.now or 0.0, [], [])
        known, stamps = ~np.isnan(table), samples.seconds(frame.index)
        names = list(frame.columns)
        frequent = (known.sum(axis=0) >= _FREQUENT) & [name not in self.slow for name in names]
        # The rows that date the frame: those with an input, or with a tag that is read often.
        scans = known[:, frequent | [name in process.inputs for name in names]].any(axis=1)
        own = stamps[scans] if scans.any() else stamps
        before = self.now
        if scans.any() or before is None:
            self._follow(frame, own, table[np.argmax(scans)])
        times, own = stamps + self._offset, own + self._offset

        step = float(np.median(np.diff(own))) if own.size > 1 else 0.0
        slack = max(2 * step, _SKEW) if step or before is None else max(1.5 * self._length, _SKEW)
        if before is None:
            before = own[0] - max(own[-1] - own[0], _SKEW)
        future = times > (own[-1] + slack if step or self._length or self.now is None else np.inf)
        new = (times > before) & ~future
        scanned = new & scans
        results, table = [], table.copy()
        for j, name in enumerate(names):
            if name not in process.measurements:
                if not known[new, j].any() and new.any() and known[~future, j].any():
                    table[np.argmax(new), j] = table[known[:, j] & ~future, j][-1]  # still stands
                continue
            count = known[new, j].sum()
            regular = count >= _FREQUENT or 2 * known[scanned, j].sum() > scanned.sum()
            if regular and process.tags[name].delay is not None:
                results += self._changes(name, times[new], table[new, j], self.now is None)
                table[:, j] = np.nan
            elif not regular and known[:, j].any():
                results += self._singles(name, times, table[:, j], (before, future), notes)
                table[:, j] = np.nan if name in self.slow else table[:, j]
        if new.any():
            now = float(times[scanned][-1] if scanned.any() else times[new][-1])
            self.now, self._length = now, 0.0 if self.now is None else now - self.now
        kept = pd.DataFrame(table[new], frame.index[new], frame.columns)
        return Dated(kept, times[new], self.now or 0.0, results, notes)

    def _follow(self, frame: pd.DataFrame, own: np.ndarray, first_row: np.ndarray) -> None:
        """Hold for a frame that is old or repeated, and follow a clock that has started again."""
        whole = zlib.crc32(frame.to_numpy(float).tobytes(), zlib.crc32(own.tobytes()))
        start = [float(own[0]), zlib.crc32(first_row.tobytes())]
        counted = isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0
        same_start = bool(self._start) and start[0] == self._start[0]
        again = same_start and (counted or start != self._start or self._restarts)
        behind, self._behind = self._behind, None
        if whole in self._frames and not (again and (counted or self._restarts)):
            raise Hold("the plant returned no new samples: it repeated a frame", code="old_samples")
        # After an old frame comes one that is two cycles on. After a clock was set back by less
        # than that, the next frame is no longer old, but it is one cycle on from the one that was.
        ahead = own[-1] + self._offset - (self.now or 0.0)
        since = math.inf if behind is None else own[-1] - behind
        set_back = self._length and abs(since - self._length) < abs(ahead - 2 * self._length)
        if self.now is not None and (again or ahead < 0 or set_back):
            if not again and (behind is None or own[0] <= behind):
                self._behind = float(own[-1])  # the clock was set back, if the next frame follows
                raise Hold("the plant returned no new samples: they are old", code="old_samples")
            step = float(np.median(np.diff(own))) if own.size > 1 else 1.0
            length = max(self._period or 0.0, own[-1] - own[0] + step)
            # How long it took to set a clock back is not known, so that counts as no time.
            self._offset = float(self.now + (length if again else own[-1] - behind) - own[-1])
            self._restarts = again and frame.index.dtype.kind != "M" and own.size > 1
        self._start, self._frames = start, [*self._frames, whole][-_FRAMES:]

    def _changes(
        self, name: str, times: np.ndarray, column: np.ndarray, first: bool
    ) -> list[Result]:
        """Return a result for each change of a tag that holds its value."""
        delay, good = self._process.tags[name].delay or 0.0, ~np.isnan(column)
        times, column, results = times[good], column[good], []
        for i in np.flatnonzero(np.diff(column, prepend=self._held.get(name, np.nan)) != 0):
            if name in self._held or not (first and delay):
                results.append(Result(name, float(column[i]), float(times[i]) - delay))
                self._first.pop(name, None)
            else:
                self._first[name] = float(times[i])
            self._held[name] = float(column[i])
        # Nobody knows when the value that stood at the start was sampled. If no other comes in
        # one delay, it is taken for the plant as the loop found it, or the loop might never start.
        if times.size and times[-1] >= self._first.get(name, np.inf) + delay:
            results.append(Result(name, self._held[name], self._first.pop(name)))
        return results

    def _singles(
        self,
        name: str,
        times: np.ndarray,
        column: np.ndarray,
        span: tuple[float, np.ndarray],
        notes: list[str],
    ) -> list[Result]:
        """Return the results of a tag that has only a few rows, each of them once."""
        (before, future), tag, results = span, self._process.tags[name], []
        for i in np.flatnonzero(~np.isnan(column)):
            time, seen = float(times[i]), self._seen.get(name, [])
            if future[i]:
                notes.append(f"a result of '{name}' is dated in the future, and is left out")
            elif time in seen or (len(seen) == _RESULTS and time < seen[0]):
                notes.append(f"a result of '{name}' came twice, and counts once")
            else:
                self._seen[name] = sorted([*seen, time])[-_RESULTS:]
                if time <= before or tag.reference:
                    self.slow.add(name)
                if name in self.slow:  # a back-dated row has its sample's time already
                    delay = 0.0 if time <= before else tag.delay or 0.0
                    results.append(Result(name, float(column[i]), time - delay))
        return results

    def get_state(self) -> dict[str, Any]:
        """Return the clock, and what is needed to know a frame or a result again."""
        return {
            "clock": [self.now, self._offset, self._length, self._behind, self._restarts],
            "start": list(self._start),
            "frames": list(self._frames),
            "slow": sorted(self.slow),
            "held": dict(self._held),
            "first": dict(self._first),
            "seen": dict(self._seen),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned, or start afresh for an empty mapping."""
        clock = state.get("clock", [None, 0.0, 0.0, None, False])
        self.now = clock[0]
        self._offset, self._length, self._behind, self._restarts = clock[1:]
        self._start = list(state.get("start", ()))
        self._frames = list(state.get("frames", ()))
        measured = self._process.measurements
        self.slow: set[str] = {name for name, tag in measured.items() if tag.delay is not None}
        self.slow |= measured.keys() & set(state.get("slow", ()))
        self._held: dict[str, float] = dict(state.get("held", {}))
        self._first: dict[str, float] = dict(state.get("first", {}))
        self._seen: dict[str, list[float]] = dict(state.get("seen", {}))
