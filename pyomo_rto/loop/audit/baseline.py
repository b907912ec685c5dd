"""What the inputs would have been without the loop: fixed, or as the operators used to set them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.data import read_history
from pyomo_rto.data.samples import held_forward
from pyomo_rto.data.tags import as_tags
from pyomo_rto.errors import DataError, listed, require_known
from pyomo_rto.process import Process

_MOST_ROWS = 5000  # of a historian's, which is plenty for a few coefficients
_FOLDS = 5
_WORTH = 0.9  # a term of the habit must cut the error on unseen stretches to this share
_READINGS = 60  # rows of a historian's that join the loop's own as evidence


class Baseline:
    """Fixed inputs.

    Attributes
    ----------
    description
        The baseline in words.
    readings
        Past readings, by tag, that show the plant at this baseline.
    """

    def __init__(self, inputs: Mapping[str, float]) -> None:
        self._inputs = dict(inputs)
        self.description = listed((f"{name} = {x:.6g}" for name, x in inputs.items()), 12)
        self.readings: list[dict[str, float]] = []

    def inputs(self, disturbances: Mapping[str, float]) -> dict[str, float]:
        """Return the inputs under some disturbances."""
        return self._inputs


class Habit(Baseline):
    """Each input as a straight line in those disturbances that the operators were seen to follow.

    It stays within the range that they used. An input with whole values takes the nearest.
    """

    def __init__(self, process: Process, frame: pd.DataFrame) -> None:
        frame = held_forward(as_tags(frame, process), process).dropna(axis="columns", how="all")
        if missing := [repr(name) for name in process.inputs if name not in frame]:
            raise DataError(f"The baseline's data have no values of {listed(missing)}.")
        self._loads = [name for name in process.disturbances if name in frame]
        frame = frame.dropna(subset=[*process.inputs, *self._loads])
        for name, tag in process.inputs.items():  # which leaves out shutdowns and absurd values
            low, high = tag.own_limits()
            room = 0.05 * process.scale(name)
            frame = frame[frame[name].between(low - room, high + room)]
        if frame.empty:
            raise DataError(
                "The baseline's data have no row with every disturbance, and with every input "
                "within its bounds."
            )
        frame = frame.iloc[:: -(-len(frame) // _MOST_ROWS)]
        loads = np.column_stack([np.ones(len(frame)), frame[self._loads].to_numpy()])
        self._lines = {name: _line(loads, frame[name].to_numpy()) for name in process.inputs}
        self._ranges = {name: (frame[name].min(), frame[name].max()) for name in process.inputs}
        self._whole = {name for name, tag in process.inputs.items() if tag.discrete}
        chosen = frame.iloc[:: -(-len(frame) // _READINGS)]
        self.readings = [row.dropna().to_dict() for _, row in chosen.iterrows()]
        self.description = "the operators' habit: " + listed(map(self._in_words, self._lines), 12)

    def _in_words(self, name: str) -> str:
        level, *slopes = self._lines[name]
        terms = [f" {x:+.4g} {load}" for x, load in zip(slopes, self._loads, strict=True) if x]
        return f"{name} = {level:.6g}{''.join(terms)}"

    def inputs(self, disturbances: Mapping[str, float]) -> dict[str, float]:
        """Return the inputs under some disturbances."""
        loads = [1.0, *(disturbances[name] for name in self._loads)]
        found = {u: float(np.clip(x @ loads, *self._ranges[u])) for u, x in self._lines.items()}
        return found | {name: float(round(found[name])) for name in self._whole}


def _line(loads: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """Fit by forward selection. Whole stretches are left out in turn, since rows are correlated."""
    fold = np.arange(len(settings)) * _FOLDS // len(settings)

    def fit(columns: list[int], rows: Any) -> np.ndarray:
        line, part = np.zeros(loads.shape[1]), loads[rows][:, columns]
        scale = np.maximum(abs(part).max(axis=0), 1e-300)
        line[columns] = np.linalg.lstsq(part / scale, settings[rows], rcond=None)[0] / scale
        return line

    def error(columns: list[int]) -> float:
        misses = ((loads @ fit(columns, fold != k) - settings)[fold == k] for k in range(_FOLDS))
        return float(sum(miss @ miss for miss in misses))

    chosen = [0]
    while len(settings) >= 2 * _FOLDS and np.ptp(settings) > 0:
        trials = {j: error([*chosen, j]) for j in range(loads.shape[1]) if j not in chosen}
        if (
            not trials
            or min(trials.values()) >= _WORTH * error(chosen) - 1e-20 * settings @ settings
        ):
            break
        chosen.append(min(trials, key=trials.__getitem__))
    return fit(chosen, slice(None))


def read_baseline(process: Process, given: Any) -> dict[str, float] | Habit:
    """Return the inputs that were named, or the habit in a frame or a historian's file."""
    if isinstance(given, (str, os.PathLike)):
        given = read_history(given, process)
    if isinstance(given, pd.DataFrame):
        return Habit(process, given)
    if given is not None and not isinstance(given, (Mapping, pd.Series)):
        raise DataError(
            "A baseline is a mapping from input to value, a frame or a historian's file, "
            f"not {type(given).__name__}."
        )
    given = {} if given is None else dict(given)
    require_known(given, process.inputs, "input")
    return process.check_values(given)
