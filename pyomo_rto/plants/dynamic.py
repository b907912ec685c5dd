"""A plant that takes time to settle, simulated from a ``pyomo.dae`` model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.durations import duration
from pyomo_rto.errors import DataError, ModelError, listed, require_known
from pyomo_rto.plants.noise import noise_factor, noise_seed
from pyomo_rto.process.dynamic import DynamicProcess, Motion

__all__ = ["DynamicPlant"]

Schedule = Mapping[float, Mapping[str, Any]] | Callable[[float], Mapping[str, Any] | None]

_MOST_SAMPLES = 1_000_000


class DynamicPlant:
    """A plant whose ``read`` integrates one period and returns its samples.

    The plant starts at rest at time 0. A change acts just after its time, so a sample at that
    very time still shows the old value. A ``write`` acts just after the last ``read`` ended.

    Parameters
    ----------
    process
        The truth. It needs the tags of the loop's process.
    period, sample_time
        The seconds that a ``read`` takes, and between samples. The default is ten samples a period.
    start : mapping, optional
        Inputs, disturbances and parameters at the start, by tag. The rest are the model's.
    noise
        The sensors' noise, as a multiple of their standard deviations. Zero gives exact readings.
    seed
        The seed of that noise. Each period's noise depends on nothing but the seed and its number.
    schedule : mapping or callable, optional
        Lasting changes to disturbances and parameters: ``{7200: {"FA": 2.0}}`` acts at 7200 s. A
        function of the time may return the same, and is asked once for each sample interval.

    Attributes
    ----------
    time : float
        The seconds since the start.
    values : dict
        The true inputs, disturbances and parameters now.
    """

    def __init__(
        self,
        process: DynamicProcess,
        *,
        period: Any,
        sample_time: Any = None,
        start: Mapping[str, Any] | None = None,
        noise: float = 1.0,
        seed: int = 0,
        schedule: Schedule | None = None,
    ) -> None:
        if not isinstance(process, DynamicProcess):
            raise ModelError("DynamicPlant takes a DynamicProcess. Wrap the model in one.")
        self.process, self.noise, self.seed = process, noise_factor(noise), noise_seed(seed)
        self.period = duration("period", period)
        given = self.period / 10 if sample_time is None else sample_time
        self.sample_time = duration("sample_time", given)
        if not 1 <= self.period / self.sample_time <= _MOST_SAMPLES:
            raise ModelError(
                f"A period of {self.period:g} s must hold from 1 to {_MOST_SAMPLES:,} samples, "
                f"but sample_time is {self.sample_time:g} s."
            )
        self.values = process.nominal | process.check_values(start)
        missing = process.tags.keys() - process.measurements.keys() - self.values.keys()
        if missing:
            names = listed(map(repr, sorted(missing)))
            raise DataError(f"The model has no value for {names}, so give one in start=.")
        self._schedule = schedule if callable(schedule) else None
        self._events: list[tuple[float, dict[str, float]]] = []
        if isinstance(schedule, Mapping):
            for when, changes in schedule.items():
                at = duration("A time in the schedule", when, zero=True)
                self._events.append((at, process.check_values(changes)))
            self._events.sort(key=lambda event: event[0])
        elif schedule is not None and self._schedule is None:
            raise ModelError("A schedule maps seconds to changes, as in {7200: {'feed': 2.0}}.")
        self._motion = Motion(process, self.values)
        self._count = 0
        self._truth: list[tuple[np.ndarray, np.ndarray]] = []
        self._columns = [*process.inputs, *process.disturbances, *process.parameters]

    @property
    def time(self) -> float:
        """The seconds since the start."""
        return self._count * self.period

    def read(self) -> pd.DataFrame:
        """Return the next period's inputs, measurements and disturbances, indexed by seconds."""
        process, begin, end = self.process, self.time, (self._count + 1) * self.period
        first, last = (math.floor(t / self.sample_time + 1e-9) for t in (begin, end))
        times = np.minimum(np.arange(first + 1, last + 1) * self.sample_time, end)
        events = [event for event in self._events if begin <= event[0] < end]
        if self._schedule is not None:
            starts = [begin, *times[:-1].tolist()]
            events = [(when, process.check_values(self._schedule(when))) for when in starts]
        values, before = dict(self.values), self._motion.get_state()
        given = np.tile([values[name] for name in self._columns], (times.size, 1))
        for when, changes in events:
            self._motion.change({k: x for k, x in changes.items() if x != values[k]}, when)
            values |= changes
            given[times > when] = [values[name] for name in self._columns]
        try:
            outputs = self._motion.advance(np.union1d(times, end))[: times.size]
        except Exception:
            self._motion.set_state(before)
            raise
        self.values, self._count = values, self._count + 1
        table = np.hstack([given, outputs])
        self._truth.append((times, table))

        names = [*self._columns, *process.measurements]
        shown = [i for i, name in enumerate(names) if name not in process.parameters]
        table, names = table[:, shown], [names[i] for i in shown]
        if self.noise:
            draws = np.random.default_rng([self.seed, self._count]).standard_normal(table.shape)
            for column, draw, name in zip(table.T, draws.T, names, strict=True):
                column += self.noise * draw * [process.tags[name].noise(x) for x in column]
        return pd.DataFrame(table, pd.Index(times, name="time"), names)

    def write(self, setpoints: Mapping[str, float]) -> list[str]:
        """Take the setpoints, and return their tags."""
        require_known(setpoints, self.process.inputs, "input")
        checked = self.process.check_values(setpoints)
        self._motion.change(checked, self.time)
        self.values |= checked
        return list(setpoints)

    def to_frame(self) -> pd.DataFrame:
        """Return the truth behind every sample so far: each tag without noise, by time."""
        names = [*self._columns, *self.process.measurements]
        times = np.concatenate([np.empty(0), *(times for times, _ in self._truth)])
        table = np.vstack([np.empty((0, len(names))), *(table for _, table in self._truth)])
        return pd.DataFrame(table, pd.Index(times, name="time"), names)

    def get_state(self) -> dict[str, Any]:
        """Return the period's number, the true values and the model's state, as plain data."""
        motion = self._motion.get_state()
        return {"period": self._count, "values": dict(self.values), "motion": motion}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Go on from a state that ``get_state`` returned."""
        self._count, self.values = state["period"], dict(state["values"])
        self._motion.set_state(state["motion"])
