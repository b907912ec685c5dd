"""Steady-state detection over several tags."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_rto.data import plots, samples, trends
from pyomo_rto.data.noise import fresh, noise_of
from pyomo_rto.data.patience import Patience
from pyomo_rto.data.swings import without_disturbances
from pyomo_rto.data.tags import match_tags
from pyomo_rto.data.trends import LEAST
from pyomo_rto.durations import duration
from pyomo_rto.errors import ModelError, listed, positive, require_known
from pyomo_rto.process import Process
from pyomo_rto.stages import Cycle, Hold

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Steadiness", "SteadyState"]

_METHODS = ("both", "ratio", "slope")
_WINDOW = 30
_KEPT = 300


@dataclass(frozen=True, eq=False, repr=False)
class Steadiness:
    """When a plant was steady.

    Attributes
    ----------
    samples : pandas.DataFrame
        What was examined.
    steady : pandas.Series
        For each row, whether the window up to it gave a verdict, and no tag was moving.
    moving : pandas.DataFrame
        For each row and tested tag, whether it was moving.
    periods : pandas.DataFrame
        The ``start``, ``end`` and number of ``rows`` of each steady stretch of at least half a
        window. Each stops a few rows before the alarm that ended it.
    window : float
        The slope test's window, in seconds.
    """

    samples: pd.DataFrame
    steady: pd.Series
    moving: pd.DataFrame
    periods: pd.DataFrame
    window: float

    def means(self) -> pd.DataFrame:
        """Return each tag's mean over each period, by its start: data sets for ``reconcile``."""
        spans = zip(self.periods["start"], self.periods["end"], strict=True)
        rows = [self.samples.loc[start:end].mean() for start, end in spans]
        means = pd.DataFrame(rows, pd.Index(self.periods["start"]), self.samples.columns, float)
        means.attrs["units"] = dict(self.samples.attrs.get("units", {}))
        return means

    def plot(self, tags: Iterable[str] | None = None) -> Figure:
        """Draw tags, by default the eight that moved most, with the steady periods shaded."""
        if tags is None:
            tags = self.moving.mean().sort_values(ascending=False, kind="stable").index[:8]
        return plots.signals(self.samples, _known(tags, self.samples), self.periods, self.moving)

    def __repr__(self) -> str:
        movers = self.moving.mean().sort_values(ascending=False, kind="stable")
        names = listed(map(repr, movers.index[movers > 0]), 3) or "nothing"
        share = f"steady in {self.steady.mean():.0%} of {len(self.steady)} rows"
        return f"<Steadiness: {share}, {len(self.periods)} periods; {names} moved>"


class SteadyState:
    """Detect steady states: in a frame, with ``detect``, or as a screen that makes a loop wait.

    A tag is moving if it fails the ratio test of Cao and Rhinehart (1995), which sees steps and
    oscillations, or a test on the slope of a line through its last samples, which sees slow ramps.
    Both allow for the tag's own noise, wander and resolution, and skip an analyser's repeats.

    A loop whose plant gives frames has this screen by default. There, the readings become the
    means over the steady samples. ``SteadyState(tags=[])`` turns the wait off. A price, or a
    slow swing of a disturbance that the sensors follow, does not count as moving.

    Parameters
    ----------
    tags
        The tags to watch. The default is all of them.
    method : {"both", "ratio", "slope"}
        The tests to apply.
    window
        How long the plant must have been steady: seconds, or a text such as ``"30min"``. The
        default is 30 samples or, in a loop, the later half of a cycle's samples.
    alpha
        The chance of a false alarm at one time, over all the tags.
    tolerance : mapping, optional
        For some tags, a change that is too small to matter. With a process, the default is twice a
        sensor's ``std``, or 1% of an input's range or of an exact disturbance.
    max_wait
        In a loop, the longest wait, after which the readings are used with less weight. The default
        is the adaptation stage's ``patience``. ``math.inf`` waits for ever.
    """

    detects_steady_state = True

    def __init__(
        self,
        *,
        tags: Iterable[str] | None = None,
        method: str = "both",
        window: Any = None,
        alpha: float = 0.01,
        tolerance: Mapping[str, float] | None = None,
        max_wait: Any = None,
    ) -> None:
        require_known([method], _METHODS, "method", ModelError)
        if not positive("alpha", alpha) < 1:
            raise ModelError(f"alpha is a probability below 1, not {alpha!r}.")
        if tolerance is not None and not hasattr(tolerance, "items"):
            raise ModelError(f"Give tolerance as a mapping from tag to number, not {tolerance!r}.")
        self.tags = None if tags is None else [tags] if isinstance(tags, str) else list(tags)
        self.method, self.alpha = method, alpha
        self.window = None if window is None else duration("window", window, infinite=True)
        self.tolerance = {
            tag: positive(f"The tolerance of '{tag}'", size, infinite=True)
            for tag, size in ({} if tolerance is None else tolerance).items()
        }
        self._earlier = pd.DataFrame(index=pd.Index([], dtype=float))
        self._mover = ""
        self.max_wait = None if max_wait is None else duration("max_wait", max_wait, infinite=True)
        self._patience = Patience()

    def _scores(
        self,
        name: str,
        times: np.ndarray,
        x: np.ndarray,
        count: int,
        tests: int,
        process: Process | None,
        slack: float = 0.0,
    ) -> np.ndarray:
        """For each sample of a tag, a number that is above 1 if it is moving."""
        noise, tolerance = noise_of(times, x), self.tolerance.get(name)
        if tolerance is None and process is not None:
            if samples.is_exact(process, name):
                tolerance = samples.MOVE * process.scale(name)
            else:
                tolerance = 2 * process.tags[name].noise(float(np.median(x)))
        tolerance = max(tolerance or 0.0, slack, 2 * noise.quantum, 1e-6 * abs(x).max(), 1e-100)
        alpha = self.alpha / tests / (2 if self.method == "both" else 1)
        scores = np.zeros(x.size)
        if self.method != "ratio":
            scores = trends.slope_test(times, x, count, noise, alpha, tolerance)
        if self.method != "slope":
            scores = np.maximum(scores, trends.ratio_test(x, count, noise, alpha, tolerance))
        return scores

    def detect(self, frame: pd.DataFrame, process: Process | None = None) -> Steadiness:
        """Judge each row of a frame that is indexed by time stamps or seconds.

        With a ``process``, only its tags are looked at, and its sensors set the tolerances.
        """
        frame, times = samples.checked(frame)
        if process is not None:
            frame = match_tags(frame, process)
        tags = _known(frame.columns if self.tags is None else self.tags, frame)
        _known(self.tolerance, frame)
        series = {}
        for name in tags:
            column = frame[name].to_numpy()
            if (at := np.flatnonzero(~np.isnan(column))).size >= LEAST:
                series[name] = (at, at[fresh(column[at])], column)
        steps = {k: float(np.median(np.diff(times[at]))) for k, (at, _, _) in series.items()}
        step = min(steps.values(), default=1.0)
        window = self.window or _WINDOW * step
        moving = np.zeros((len(tags), times.size), bool)
        judged = np.zeros(times.size, bool)
        for name, (at, new, column) in series.items():
            count = max(round(window / np.median(np.diff(times[new]))), LEAST)
            scores = self._scores(name, times[new], column[new], count, len(series), process)
            # A verdict stands until the tag's next sample, or until the tag falls silent.
            latest = np.searchsorted(times[new], times, "right") - 1
            heard = times[at][np.searchsorted(times[at], times, "right") - 1]
            valid = (latest >= LEAST - 1) & (times - heard <= 3 * steps[name])
            moving[tags.index(name)] = valid & (scores[latest] > 1)
            judged |= valid
        starts = np.diff(times, prepend=-np.inf) > max(window, 3 * step)
        judged &= times - np.maximum.accumulate(np.where(starts, times, -np.inf)) >= window / 4
        steady = judged & ~moving.any(axis=0)
        return Steadiness(
            frame,
            pd.Series(steady, frame.index, name="steady"),
            pd.DataFrame(moving.T, frame.index, tags),
            _periods(frame.index, times, steady, np.asarray(moving.any(axis=0)), window),
            window,
        )

    def setup(self, optimizer: Any) -> None:
        """Check the tags."""
        named = [*(self.tags or ()), *self.tolerance]
        require_known(named, optimizer.process.tags, "tag", ModelError)

    def screen(self, cycle: Cycle) -> None:
        """Hold the cycle, and name the tags, unless it is steady or has waited long enough."""
        if cycle.samples is None or self.tags == []:
            return
        process, own = cycle.process, cycle.samples.drop(columns=list(cycle.bad), errors="ignore")
        whole = self._with_earlier(own.set_axis(samples.seconds(own.index)))
        since, mover = samples.last_move(process, whole)
        self._mover = mover or (self._mover if len(whole) > len(own) else "")
        recent = whole.iloc[since:]
        self._remember(recent, len(own))
        start, early = self._window(recent, len(own))
        if early:
            cause = f"'{self._mover}' has just moved" if self._mover else "too few samples so far"
            scores = self._movers(whole, len(whole) // 2, process)
            self._wait(cycle, cause, scores, moved=True)
            return
        first, slack = max(len(recent) - len(own), 0), None
        movers = self._movers(recent, start, process)
        if swings := [name for name in movers if name in process.disturbances]:
            recent, slack = without_disturbances(cycle, recent, start, swings)
            movers = self._movers(recent, start, process, slack)
        if movers:
            cycle.report["moving"] = ", ".join(movers)
            cause = f"{listed(map(repr, movers), 3)} {'is' if len(movers) == 1 else 'are'} moving"
            self._wait(cycle, cause, movers, moved=bool(mover))
        else:
            self._patience.rest()
        if movers or swings or start <= first or self._movers(recent, first, process):
            means = samples.summarise(process, recent, max(start, first))
            cycle.readings |= {
                name: x for name, x in means.items() if name in cycle.readings and not math.isnan(x)
            }

    def _window(self, recent: pd.DataFrame, own: int) -> tuple[int, bool]:
        """Return the first row to test, and whether the samples since the move are too few."""
        if self.window is None:
            start = max(len(recent) - max(min(own, len(recent)) // 2, _WINDOW // 2), 0)
            return start, bool(self._mover) and len(recent) < max(LEAST, own // 2)
        times = recent.index.to_numpy()
        step = float(np.median(np.diff(times))) if times.size > 1 else 0.0
        start = int(np.searchsorted(times, times[-1] - self.window))
        return start, bool(times[-1] - times[0] + 1.5 * step < self.window)

    def _wait(self, cycle: Cycle, cause: str, scores: Mapping[str, float], moved: bool) -> None:
        """Hold the cycle or, after the longest wait, say how much its readings count."""
        assert cycle.samples is not None
        times = samples.seconds(cycle.samples.index)
        seconds = float(np.ptp(times)) * times.size / max(times.size - 1, 1)
        if self.max_wait is not None:
            share = seconds / self.max_wait
        else:  # short cycles add up, as they do for the test
            filled = times.size / _WINDOW if self.window is None else seconds / self.window
            share = min(filled, 1.0) / (cycle.patience or 1.0)
        weight = self._patience.weight(share, max(scores.values(), default=1.0), moved)
        if weight is None and not cycle.patience:  # the cycle cannot wait, and learns nothing
            weight = 0.0
        if weight is None:
            raise Hold(f"waiting for a steady state: {cause}", code="unsteady")
        cycle.steadiness = cycle.report["steadiness"] = weight
        cycle.notes.append(f"{cause}, so the readings count for {weight:.0%}")

    def _with_earlier(self, own: pd.DataFrame) -> pd.DataFrame:
        """Put the last cycles' samples before this one's, unless the clock has started again."""
        if len(self._earlier) and self._earlier.index[-1] < own.index[0]:
            return pd.concat([self._earlier.reindex(columns=own.columns), own])
        return own

    def _remember(self, recent: pd.DataFrame, own: int) -> None:
        """Keep what the next cycle needs, if its own samples will not fill the window."""
        if self.window is None:
            self._earlier = recent.iloc[-_WINDOW:] if own < _WINDOW // 2 else recent.iloc[:0]
        else:
            first = max(recent.index.searchsorted(recent.index[-1] - self.window) - 1, 0)
            self._earlier = recent.iloc[first :: math.ceil((len(recent) - first) / _KEPT)]

    def _movers(
        self,
        recent: pd.DataFrame,
        start: int,
        process: Process,
        slack: Mapping[str, float] | None = None,
    ) -> dict[str, float]:
        """Score the tags that are moving from the row ``start`` on, the fastest first.

        ``slack`` gives some tags a change that does not count, if it is above their tolerance.
        """
        times, scores, slack = recent.index.to_numpy()[start:], {}, slack or {}
        # A level moves all the time, and the plant is steady even so.
        watched = process.tags.keys() - process.inventories if self.tags is None else self.tags
        tags = [name for name in recent if name in watched]
        for name, column in zip(tags, recent[tags].to_numpy()[start:].T, strict=True):
            at = np.flatnonzero(~np.isnan(column))
            at = at[fresh(column[at])]
            if at.size > 1 and np.ptp(column[at]):
                arguments = (times[at], column[at], at.size, len(tags), process)
                scores[name] = float(self._scores(name, *arguments, slack.get(name, 0.0))[-1])
        return {k: scores[k] for k in sorted(scores, key=lambda k: -scores[k]) if scores[k] > 1}

    def get_state(self) -> dict[str, Any]:
        """Return the samples that the next cycle may need."""
        columns = {
            name: [None if math.isnan(x) else x for x in column.tolist()]
            for name, column in self._earlier.items()
        }
        state = {"times": self._earlier.index.tolist(), "samples": columns, "mover": self._mover}
        return state | {"patience": self._patience.get_state()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        index = pd.Index(state["times"], dtype=float)
        self._earlier = pd.DataFrame(state["samples"], index, dtype=float)
        self._mover = state["mover"]
        self._patience = Patience(*state.get("patience", ()))

    def __repr__(self) -> str:
        return f"SteadyState(method={self.method!r}, window={self.window}, alpha={self.alpha})"


def _known(tags: Iterable[str], frame: pd.DataFrame) -> list[str]:
    names = [tags] if isinstance(tags, str) else list(tags)
    require_known(names, frame.columns, "column")
    return names


def _periods(
    index: pd.Index, times: np.ndarray, steady: np.ndarray, alarm: np.ndarray, window: float
) -> pd.DataFrame:
    edges = np.flatnonzero(np.diff(steady, prepend=False, append=False)).reshape(-1, 2)
    first, last = edges[:, 0], edges[:, 1] - 1
    # An alarm comes a little after the change that causes it.
    late = np.append(alarm, False)[last + 1]
    last = np.where(late, np.searchsorted(times, times[last] - window / 6, "right") - 1, last)
    kept = (last > first) & (times[last] - times[first] >= window / 2)
    first, last = first[kept], last[kept]
    return pd.DataFrame({"start": index[first], "end": index[last], "rows": last - first + 1})
