"""What a plant's inputs did, and what that leaves in its lags.

Time is counted in settling times here, and a point is the scaled inputs and disturbances.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

LAGS = 2.0 ** np.arange(-1, 6) / 96
"""The time constants from which a transient is built."""

_RESOLUTION = 1 / 120
_JUMP = 0.005
_MOST_MOVES = 2000


class Trace:
    """A staircase of points, with first-order lags of it.

    Attributes
    ----------
    times, points
        Each point holds from just after its time.
    shocks : list
        A time and a size for each moment after which the plant's state is in doubt, as it would
        be after a step of that size.
    """

    def __init__(self, time: float, point: np.ndarray) -> None:
        self.times, self.points = np.array([time]), point[None]
        self._lagged = np.tile(point, (1, LAGS.size, 1))
        self.shocks: list[list[float]] = []

    def extend(self, since: float, times: np.ndarray, points: np.ndarray) -> None:
        """Add samples. Each one's point is taken to hold since the sample before it."""
        begins = np.append(since, times[:-1])
        slots = np.floor((begins - since) / _RESOLUTION + 1e-6)
        starts = np.flatnonzero((np.diff(slots, prepend=-1) > 0) | onsets(self.points[-1], points))
        means = average(points, starts)
        moved = abs(np.diff(means, axis=0, prepend=self.points[-1:])).max(axis=1) > 1e-12
        self._append(begins[starts][moved], means[moved])

    def _append(self, times: np.ndarray, points: np.ndarray) -> None:
        time, point, lagged = self.times[-1], self.points[-1], [self._lagged[-1]]
        for later, following in zip(times, points, strict=True):
            lagged.append(point + (lagged[-1] - point) * np.exp((time - later) / LAGS)[:, None])
            time, point = later, following
        self.times, self.points = np.append(self.times, times), np.vstack([self.points, points])
        self._lagged = np.concatenate([self._lagged[:-1], lagged])

    def forget(self, before: float) -> float:
        """Drop what is older than a time, or too much. Return since when the rest is known."""
        first = max(int(np.searchsorted(self.times, before)) - 1, 0)
        if self.times.size - first > _MOST_MOVES:
            first = self.times.size - _MOST_MOVES
            before = float(self.times[first])
        self.times, self.points = self.times[first:], self.points[first:]
        self._lagged = self._lagged[first:]
        self.shocks = [shock for shock in self.shocks if shock[0] > before - 2]
        return before

    def lagged(self, times: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Return the delayed point and then its lags, with the axes time, lag and coordinate."""
        when = times[:, None] - delays
        index = np.maximum(np.searchsorted(self.times, when - 1e-7) - 1, 0)
        columns = np.arange(delays.size)
        held = self.points[index, columns][..., None]
        decay = np.exp(np.minimum(self.times[index] - when, 0.0)[..., None] / LAGS)
        lags = held + (self._lagged[index, :, columns] - held) * decay
        return np.concatenate([held, lags], axis=2).transpose(0, 2, 1)

    def travel(self, begin: float, end: float) -> float:
        """The most that any coordinate varied between two times."""
        first, last = np.searchsorted(self.times, [begin, end])
        return float(np.ptp(self.points[max(first - 1, 0) : max(last, 1)], axis=0).max())

    def get_state(self) -> dict[str, Any]:
        """Return the staircase, as plain data."""
        return {
            "times": self.times.tolist(),
            "points": self.points.tolist(),
            "first": self._lagged[0].tolist(),
            "shocks": list(self.shocks),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Trace:
        """Undo ``get_state``."""
        times, points = np.array(state["times"]), np.array(state["points"])
        trace = cls(times[0], points[0])
        trace._lagged, trace.shocks = np.array([state["first"]]), list(state["shocks"])
        trace._append(times[1:], points[1:])
        return trace


def onsets(before: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Mark the samples at which a move begins, as against noise or a ramp that goes on."""
    changes = abs(np.diff(points, axis=0, prepend=before[None]))
    usual = 4 * np.median(changes, axis=0) if len(points) > 2 else 0.0
    earlier = np.vstack([np.zeros_like(before), changes[:-1]])
    return np.asarray((changes > np.maximum(np.maximum(usual, _JUMP), 2 * earlier)).any(axis=1))


def average(table: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the mean of each run of rows, exactly where they are all alike."""
    counts = np.diff(starts, append=len(table))
    offsets = table - np.repeat(table[starts], counts, axis=0)
    return np.asarray(table[starts] + np.add.reduceat(offsets, starts) / counts[:, None])
