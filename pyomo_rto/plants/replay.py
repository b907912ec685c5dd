"""A plant that plays back recorded data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.data import laboratory as lab
from pyomo_rto.data import match_tags, read_history, read_laboratory, samples
from pyomo_rto.durations import duration
from pyomo_rto.errors import DataError
from pyomo_rto.process import Process

__all__ = ["ReplayPlant"]

_SAMPLES = 60


class ReplayPlant:
    """Play a history back, a cycle at a time. Nothing responds, so a loop on it only advises.

    Parameters
    ----------
    history
        A frame, or a file for ``read_history``.
    period
        The length of a cycle: seconds, or a text such as ``"1h"``. Each ``read`` returns the
        samples of the next period that has any. The default is 60 samples.
    rows
        Whether each row is a steady state of its own, and so a cycle. That is the default for a
        frame that only numbers its rows, unless a ``period`` is given.
    laboratory
        A laboratory's results: a file for ``read_laboratory``, or what that returns. Each comes in
        the first cycle after it was reported, as a row that is dated at its sample time. They
        replace any column of the history with the same tag.

    Attributes
    ----------
    cycles, remaining : int
        How many cycles the data hold, and how many are left to read.
    written : list of dict
        The setpoints that ``write`` was given.
    """

    advisory = True

    def __init__(
        self, history: Any, *, period: Any = None, rows: bool | None = None, laboratory: Any = None
    ) -> None:
        frame = history if isinstance(history, pd.DataFrame) else read_history(history)
        if rows and period is not None:
            raise DataError("Give rows or period, not both.")
        if rows is None:
            rows = period is None and samples.is_numbered(frame.index)
        self.rows = rows
        self.period = None if period is None else duration("period", period, infinite=True)
        self.written: list[dict[str, float]] = []
        self._count = 0
        frame = samples.checked(frame)[0]
        self._results = None
        if laboratory is not None:
            given = isinstance(laboratory, pd.DataFrame)
            results = laboratory if given else read_laboratory(laboratory)
            self._results = lab.on_clock(results, frame.index)
        self._load(frame)

    def _load(self, frame: pd.DataFrame) -> None:
        if self._results is not None:
            frame = frame.drop(columns=self._results["tag"].unique(), errors="ignore")
        self._frame = frame = frame[frame.notna().any(axis=1)]
        if frame.empty:
            raise DataError("The history holds no reading to replay.")
        times = samples.seconds(frame.index)
        if self.rows:
            self._starts = np.arange(len(frame) + 1)
            return
        if self.period is None:
            best = times[frame.iloc[:, int(frame.count().argmax())].notna().to_numpy()]
            self.period = _SAMPLES * float(np.median(np.diff(best))) if best.size > 1 else 1.0
        bins = np.floor((times - times[0]) / self.period + 1e-9)
        self._starts = np.flatnonzero(np.diff(bins, prepend=-1, append=np.inf))

    def check_tags(self, process: Process) -> None:
        """Match the columns to a process's tags. A ``Loop`` calls this when it is made.

        An input or an exact disturbance that was logged only when it changed is carried forward.
        """
        frame = match_tags(self._frame, process)
        if self._results is not None and len(self._results):
            self._results = lab.for_process(self._results, process)
        self._load(frame if self.rows else samples.held_forward(frame, process))

    @property
    def cycles(self) -> int:
        """How many cycles the data hold."""
        return int(self._starts.size - 1)

    @property
    def remaining(self) -> int:
        """How many cycles are left to read."""
        return self.cycles - self._count

    def read(self) -> pd.DataFrame | dict[str, float]:
        """Return the next period's samples, or the next row. Raise ``DataError`` at the end."""
        if self.remaining <= 0:
            raise DataError("the history has ended")
        start, end = self._starts[self._count : self._count + 2]
        self._count += 1
        if self._results is not None:
            return self._with_results(self._results, start, end)
        if self.rows:
            return dict(self._frame.iloc[start].to_dict())
        return self._frame.iloc[start:end].copy()

    def _with_results(self, results: pd.DataFrame, start: int, end: int) -> pd.DataFrame:
        """Return some rows, and the results that were reported since the row before them."""
        frame, reported = self._frame.iloc[start:end], results["reported"]
        due = reported <= frame.index[-1]
        # What was reported before the history began is of a plant that the loop never saw.
        due &= reported > self._frame.index[start - 1] if start else reported >= frame.index[0]
        columns = [*frame, *results["tag"].unique()]
        if due.any():
            frame = frame.join(lab.as_frame(results[due.to_numpy()]), how="outer")
        frame = frame.reindex(columns=columns).rename_axis(self._frame.index.name)
        frame.attrs = self._frame.attrs
        return frame

    @property
    def times(self) -> pd.Index:
        """The label of each cycle's last row."""
        return self._frame.index[self._starts[1:] - 1]

    def write(self, setpoints: Mapping[str, float]) -> list[str]:
        """Note the setpoints. None of them arrives."""
        self.written.append(dict(setpoints))
        return []

    def get_state(self) -> dict[str, int]:
        """Return how far the replay has come."""
        return {"cycle": self._count}

    def set_state(self, state: Mapping[str, int]) -> None:
        """Go on from a state that ``get_state`` returned."""
        self._count = state["cycle"]
