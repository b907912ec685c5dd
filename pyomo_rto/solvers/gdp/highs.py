"""Linear programmes as arrays, on HiGHS."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

import highspy
import numpy as np

Status = highspy.HighsModelStatus
_OPTIONS = {"output_flag": False, "small_matrix_value": 1e-12}
_PIVOTS = 5  # for each row and column


class Matrix(NamedTuple):
    """Rows in compressed form, with their bounds. ``starts`` has one entry a row."""

    lower: np.ndarray
    upper: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def compress(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Matrix:
    """Sort entries into rows."""
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(lower.size)).astype(np.int32)
    return Matrix(lower, upper, starts, columns[order].astype(np.int32), values[order])


def summed(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Matrix:
    """Do what ``compress`` does, and add up the entries that share a place."""
    width = columns.max(initial=0) + 1
    places, entry = np.unique(rows * width + columns, return_inverse=True)
    return compress(places // width, places % width, np.bincount(entry, values), lower, upper)


def new_highs(**options: Any) -> Any:
    """Return a quiet HiGHS."""
    highs = highspy.Highs()
    for name, setting in (_OPTIONS | options).items():
        highs.setOptionValue(name, setting)
    return highs


def load(highs: Any, costs: np.ndarray, lower: np.ndarray, upper: np.ndarray, rows: Matrix) -> bool:
    """Give HiGHS a programme to minimise, and return whether it took it."""
    sizes = costs.size, rows.lower.size, rows.values.size
    form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
    continuous = np.zeros(costs.size, dtype=np.int32)
    status = highs.passModel(*sizes, *form, costs, lower, upper, *rows, continuous)
    return bool(status != highspy.HighsStatus.kError)


def add_rows(highs: Any, rows: Matrix) -> None:
    """Append rows, and keep the basis."""
    highs.addRows(rows.lower.size, rows.lower, rows.upper, rows.values.size, *rows[2:])


def run(highs: Any, deadline: float) -> Any:
    """Solve until ``deadline`` on the performance counter, and return the model's status."""
    # The simplex method can go round in circles from an old basis. A sound run needs far fewer.
    pivots = 1000 + _PIVOTS * (highs.getNumRow() + highs.getNumCol())
    highs.setOptionValue("simplex_iteration_limit", pivots)
    if deadline < math.inf:
        left = max(deadline - time.perf_counter(), 1e-3)
        highs.setOptionValue("time_limit", highs.getRunTime() + left)
    highs.run()
    status = highs.getModelStatus()
    if deadline < math.inf:
        highs.setOptionValue("time_limit", math.inf)
    return status
