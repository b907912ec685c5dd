"""How long each cycle of a history stands for."""

from __future__ import annotations

import statistics
from collections import deque
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from itertools import islice, pairwise
from numbers import Real

from pyomo_rto.loop.history import History, Record

_GAP = 5.0  # usual periods after which the loop is taken to have been stopped
_START = 500  # cycles in which a history must show its clock
_RECENT = 25  # cycles that set the usual period


def seconds_of(record: Record, real: bool) -> float | None:
    """Return a cycle's time in seconds. On a ``real`` plant this computer's clock will do."""
    time = record.clock if record.time is None and real else record.time
    if isinstance(time, datetime):
        return (time if time.tzinfo else time.replace(tzinfo=timezone.utc)).timestamp()
    if isinstance(time, timedelta):
        return time.total_seconds()
    return float(time) if isinstance(time, Real) else None


class Durations:
    """Goes through a history once, and gives each record with the time since the one before.

    The first cycle, one without a time and one after a gap each count as a usual period.

    Attributes
    ----------
    timed
        Whether durations are in seconds. If the history has no clock, each is 1.
    gaps, gap_time, reversals
        So far: how often the loop was stopped, for how long, and how often the clock went back.
    """

    def __init__(self, history: History) -> None:
        self._history, self._real = history, bool(history.about.get("real"))
        start = list(islice(history, _START))
        if any("numbered" in record.details for record in start):  # such times only count rows
            start = []
        times = (seconds_of(record, self._real) for record in start)
        first = islice((time for time in times if time is not None), _RECENT)
        self._recent = deque((b - a for a, b in pairwise(first) if b > a), _RECENT)
        self._period = history.about.get("period")
        self.timed = bool(self._recent or self._period)
        self.gaps, self.gap_time, self.reversals = 0, 0.0, 0

    def __iter__(self) -> Iterator[tuple[Record, float]]:
        if not self._recent:
            yield from ((record, self._period or 1.0) for record in self._history)
            return
        usual, reached = statistics.median(self._recent), None
        for count, record in enumerate(self._history):
            time, length = seconds_of(record, self._real), usual
            if time is not None and reached is not None:
                length = time - reached
                if length > 0:
                    self._recent.append(length)
                if length > _GAP * usual or count % _RECENT == 0:  # the period may have changed
                    usual = statistics.median(self._recent)
                if length > _GAP * usual:
                    self.gaps, self.gap_time = self.gaps + 1, self.gap_time + length - usual
                    length = usual
                elif length < -_GAP * usual:
                    self.reversals, length = self.reversals + 1, usual
            if time is None and reached is not None:
                time = reached + usual
            reached = time
            yield record, max(length, 0.0)
