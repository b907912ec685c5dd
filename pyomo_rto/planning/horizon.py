"""How far a loop looks ahead, and on what forecast."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.durations import duration
from pyomo_rto.errors import DataError, ModelError, fraction, whole
from pyomo_rto.planning import forecast as forecasts
from pyomo_rto.planning.forecast import Steps
from pyomo_rto.planning.outlook import zone_of
from pyomo_rto.planning.statement import forecastable, lengths_of, require_few
from pyomo_rto.process import Process
from pyomo_rto.stages import Cycle

__all__ = ["Horizon"]

logger = logging.getLogger(__name__)

GAP = 1e-3  # far less than what a forecast's errors cost


class Horizon:
    """Have a loop plan ahead in each cycle, and carry out the plan's first period.

    Parameters
    ----------
    periods : int or list of durations
        How many periods to plan, or the length of each, such as ``["1h"] * 12 + ["4h"] * 9``.
    forecast : DataFrame or callable, optional
        A frame by time, or a function from the cycle to a frame with a row for each period,
        starting with the present one. Its columns are disturbance tags. The other disturbances
        stay as they were read.
    period : duration, optional
        The length of the periods, if it is not the loop's. Periods that are longer than a cycle
        end on whole multiples of the first one's length, such as on the hour.
    gap
        The share of the money at stake by which a plan may miss the best.
    time_limit : duration, optional
        For one plan. The default is half of the cycle, or of what its deadline leaves.

    Examples
    --------
    >>> import pyomo_rto as rto
    >>> from pyomo_rto.models import mill
    >>> horizon = rto.Horizon(24, mill.invented_prices())
    >>> loop = rto.Loop(mill.process(), mill.plant(), period="1h", horizon=horizon)
    >>> rto.Plan.from_dict(loop.step().details["plan"]).to_frame().shape[0]
    24
    """

    def __init__(
        self,
        periods: Any,
        forecast: Any = None,
        *,
        period: Any = None,
        gap: float = GAP,
        time_limit: Any = None,
    ) -> None:
        self.lengths = lengths_of("periods", periods)
        self.periods = len(self.lengths) if self.lengths else whole("periods", periods, 1)
        require_few(self.periods)
        if period is not None:
            if self.lengths:
                raise ModelError("Give the periods' lengths as a list or by period=, not both.")
            self.lengths = [duration("period", period)] * self.periods
        self.forecast = forecast
        self.gap = fraction("gap", gap)
        self.time_limit = None if time_limit is None else duration("time_limit", time_limit)

    def check(self, process: Process) -> None:
        """Raise if the forecast is a table that does not fit a process."""
        if self.forecast is not None and not callable(self.forecast):
            frame = forecasts.as_frame(self.forecast, forecastable(process))
            if not forecasts.by_period(frame):
                forecasts.times_of(frame)

    def edges(self, now: float, cycle: float) -> list[float]:
        """Return when each period starts and the last one ends, given the length of a cycle."""
        lengths = list(self.lengths or [cycle] * self.periods)
        if lengths[0] > 1.5 * cycle:
            # The first period is what is left of the one under way, and at least half a cycle.
            lengths[0] = cycle / 2 + -(now + cycle / 2) % lengths[0]
        return [float(x) for x in np.cumsum([now, *lengths])]

    def fetch(
        self, cycle: Cycle, edges: list[float], usual: float, first: float
    ) -> tuple[Mapping[str, Steps], str]:
        """Return the forecast by time, or else nothing and why.

        ``usual`` is the length of a cycle, and ``first`` the time of the loop's first cycle.
        """
        if self.forecast is None:
            return {}, ""
        try:
            given = self.forecast(cycle) if callable(self.forecast) else self.forecast
            if given is None:
                return {}, "there is no forecast"
            return self._steps(cycle, given, edges, usual, first), ""
        except DataError as error:
            return {}, f"the forecast cannot be used ({str(error).rstrip('.')})"
        except Exception as error:  # a feed can fail in any way, and the plant has to go on
            logger.debug("The forecast failed.", exc_info=True)
            return {}, f"the forecast failed ({type(error).__name__}: {error})"

    def _steps(
        self, cycle: Cycle, given: Any, edges: list[float], usual: float, first: float
    ) -> dict[str, Steps]:
        frame = forecasts.as_frame(given, forecastable(cycle.process))
        zone, length = zone_of(cycle.time), self.lengths[0] if self.lengths else usual
        dated = zone_of(frame.index[0]) is not None
        if callable(self.forecast):
            # Rows that begin with the present count by their dates, so a missing row is a gap.
            if dated and zone is not None:
                times = _dates(frame, cycle.time)
                if edges[0] - length < times[0] <= edges[0] + usual / 2:
                    return forecasts.steps_of(frame, times, length)
            return forecasts.steps_by_period(frame, edges)
        if forecasts.by_period(frame):
            times = first + length * frame.index.to_numpy(float)
        elif not dated:
            same_clock = zone is None and not isinstance(frame.index, pd.TimedeltaIndex)
            times = forecasts.times_of(frame) + (0.0 if same_clock else first)
        elif zone is None:  # the plant has no dates, so the frame begins with the first cycle
            times = forecasts.times_of(frame)
            times = times - times.min() + first
        else:
            times = _dates(frame, cycle.time)
        return forecasts.steps_of(frame, times, length)


def _dates(frame: pd.DataFrame, now: Any) -> np.ndarray:
    """Return a frame's dates on the plant's clock. If one lacks a time zone, it has the other's."""
    if now.tzinfo is not None or frame.index.tz is None:
        return forecasts.times_of(frame, zone_of(now))
    offset = pd.Timestamp(now).tz_localize(frame.index.tz, True, "shift_forward").utcoffset()
    return np.asarray(forecasts.times_of(frame) + offset.total_seconds())
