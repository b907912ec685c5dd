"""Frames of samples: their times in seconds, and their summary as one reading."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.data.tags import as_numbers
from pyomo_rto.errors import DataError
from pyomo_rto.process import Process

MOVE = 0.01
"""A change of this share of an input's range, or a disturbance's size, is a move."""


def seconds(index: pd.Index) -> np.ndarray:
    """Return an index of time stamps, durations or numbers as seconds."""
    if isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex)):
        return np.asarray(index.as_unit("us").asi8 / 1e6)
    if index.dtype.kind not in "fiu":
        raise DataError(f"The index must hold time stamps or seconds, not {index[0]!r}.")
    return np.asarray(index, float)


def ordered(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the rows in ascending time, one for each time."""
    index = frame.index
    if index.is_monotonic_increasing and index.is_unique and not index.hasnans:
        return frame
    return frame.loc[index.notna() & ~index.duplicated("last")].sort_index(kind="stable")


def checked(frame: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a user's samples as an ordered frame of floats, and its times in seconds."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"Give a frame with a column for each tag, not {type(frame).__name__}.")
    if frame.empty:
        raise DataError("The frame has no samples.")
    if not frame.columns.is_unique:
        raise DataError(f"There are two columns {frame.columns[frame.columns.duplicated()][0]!r}.")
    frame = ordered(frame)
    numbers = pd.DataFrame(as_numbers(frame), frame.index, frame.columns, copy=False)
    numbers.attrs = frame.attrs
    return numbers, seconds(frame.index)


def is_exact(process: Process, name: str) -> bool:
    """Whether a tag is a setpoint, a status or a disturbance without noise, so not averaged."""
    tag = process.tags[name]
    return (tag.role != "measurement" and tag.std is None) or name in process.status


def _is_noisy(x: np.ndarray) -> bool:
    """Whether a signal goes up and down all the time, as no setpoint does."""
    signs = np.sign(np.diff(x))
    return bool(x.size >= 8 and np.count_nonzero(signs[1:] * signs[:-1] < 0) > 0.25 * x.size)


def last_move(process: Process, samples: pd.DataFrame) -> tuple[int, str]:
    """Return the first row at which all the inputs had their last values, and the last to move."""
    found = (0, "")
    for name, column in zip(samples.columns, samples.to_numpy().T, strict=True):
        good = np.flatnonzero(~np.isnan(column)) if name in process.inputs else ()
        if len(good) > 1:
            x, room = column[good], MOVE * process.scale(name)
            if _is_noisy(x):
                room = max(room, 8 * float(np.median(abs(np.diff(x)))))
            if (moved := np.flatnonzero(abs(x - x[-1]) > room)).size:
                found = max(found, (int(good[moved[-1] + 1]), name))
    return found


def summarise(
    process: Process, samples: pd.DataFrame, since: int | None = None
) -> dict[str, float]:
    """Return each tag's mean from the row ``since``, by default since the inputs moved.

    An exact tag has its last value instead, unless it is plainly a noisy signal.
    """
    start = last_move(process, samples)[0] if since is None else since
    reading = {}
    for name, column in zip(samples.columns, samples.to_numpy().T, strict=True):
        recent = column[start:][~np.isnan(column[start:])]
        if is_exact(process, name) and not (_is_noisy(recent) and np.unique(recent).size > 2):
            recent = column[~np.isnan(column)][-1:]
        reading[name] = float(recent.mean()) if recent.size else math.nan
    return reading


def held_forward(frame: pd.DataFrame, process: Process) -> pd.DataFrame:
    """Carry forward the exact tags that were logged only when they changed."""
    sparse = [k for k in frame if is_exact(process, k) and 2 * frame[k].count() < len(frame)]
    if not sparse:
        return frame
    frame = frame.copy()
    frame[sparse] = frame[sparse].ffill()
    return frame


def is_numbered(index: pd.Index) -> bool:
    """Whether an index only numbers the rows, and tells no time."""
    return index.name == "row" or (isinstance(index, pd.RangeIndex) and index.step == 1)
