"""A steady plant, simulated from a process."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.durations import duration
from pyomo_rto.errors import ModelError, require_known
from pyomo_rto.plants.noise import noise_factor, noise_seed
from pyomo_rto.process import Process, Solution
from pyomo_rto.process.simulation import Simulation

__all__ = ["SimulatedPlant"]

logger = logging.getLogger(__name__)

Schedule = Mapping[int, Mapping[str, Any]] | Callable[[int], Mapping[str, Any] | None]

_SCHEDULE = "A schedule maps cycle numbers to changes, as in {10: {'feed': 2.0}}"


class SimulatedPlant:
    """A plant that is at the steady state of ``process`` whenever it is read.

    Parameters
    ----------
    process
        The truth. It needs the tags of the loop's process, and may have a quite different model.
    start : mapping, optional
        Inputs, disturbances and parameters at the start, by tag. The rest are the model's.
    noise
        The sensors' noise, as a multiple of their standard deviations. Zero gives exact readings.
    seed
        The seed of that noise. Each cycle's noise depends on nothing but the seed and the cycle.
    schedule : mapping or callable, optional
        Lasting changes to disturbances and parameters: ``{10: {"FA": 2.0}}`` takes effect at the
        reading of cycle 10, counted from 0. A function of the cycle's number may return the same.
    period : duration, optional
        The time between two readings, for inventories and laboratories. The default is the
        loop's period, and else the process's ``time_unit``.
    laboratory : mapping, optional
        The time between two samples of some measurements, as in ``{"purity": "8h"}``. Each result
        comes after the measurement's ``delay``, and the tag holds it until the next.

    Attributes
    ----------
    values : dict
        The true inputs, disturbances and parameters now.
    truth : list of Solution
        The noise-free steady state behind each reading.
    operation : list of Solution
        If the process has inventories, the steady state from each reading until the next: at the
        setpoints that followed it, and at its disturbances.
    """

    def __init__(
        self,
        process: Process,
        *,
        start: Mapping[str, Any] | None = None,
        noise: float = 1.0,
        seed: int = 0,
        schedule: Schedule | None = None,
        period: Any = None,
        laboratory: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(process, Process):
            raise ModelError("SimulatedPlant takes a Process. Wrap the model in one.")
        self.process, self.noise, self.seed = process, noise_factor(noise), noise_seed(seed)
        self._simulation = Simulation(process)
        self.values = {
            name: process.nominal[name] for name in process.inputs.keys() & process.nominal
        }
        self.values |= process.check_values(start)
        process.require_values(self.values, inputs=True)
        if isinstance(schedule, Mapping):
            for when, changes in schedule.items():
                if not isinstance(when, (int, np.integer)) or when < 0:
                    raise ModelError(f"{_SCHEDULE}; {when!r} is not a cycle number.")
                process.check_values(changes)
            schedule = dict(schedule).get
        elif schedule is not None and not callable(schedule):
            raise ModelError(f"{_SCHEDULE}.")
        self._schedule = schedule
        self._period = None if period is None else duration("period", period)
        self._intervals = _intervals(process, laboratory or {})
        self._results: dict[str, list[list[float]]] = {}  # by tag: [cycle when it is due, value]
        self.operation: list[Solution] = []
        self._rates: tuple[Simulation, Any] | None = None
        self._count = 0
        self.truth: list[Solution] = []
        self._cycles: list[int] = []

    def read(self) -> dict[str, float]:
        """Return the inputs, and a reading of each measurement and disturbance."""
        process, cycle = self.process, self._count
        self._count += 1
        process.refresh()
        if self._simulation.revision != process.revision:
            self._simulation = Simulation(process)
        if cycle and process.inventories:
            self._fill()
        if self._schedule is not None:
            self.values |= process.check_values(self._schedule(cycle))
        truth = self._simulation.run(self.values)
        self.truth.append(truth)
        self._cycles.append(cycle)
        sensed = truth.outputs | truth.disturbances
        if self.noise:
            draws = np.random.default_rng([self.seed, cycle]).standard_normal(len(sensed)).tolist()
            for (name, x), draw in zip(list(sensed.items()), draws, strict=True):
                sensed[name] = x + self.noise * process.tags[name].noise(x) * draw
        results = {name: self._result(name, cycle, sensed[name]) for name in self._intervals}
        return truth.inputs | sensed | results

    def _result(self, name: str, cycle: int, reading: float) -> float:
        """Take a sample if one is due, and return the laboratory's latest result."""
        period = self._period or self.process.time_unit
        # A reading stands for the period before it, so a part of a period adds no cycle.
        wait = int((self.process.tags[name].delay or 0.0) / period + 1e-9)
        queue = self._results.setdefault(name, [[cycle, reading]])  # the plant began at rest
        if cycle % max(round(self._intervals[name] / period), 1) == 0:
            queue.append([cycle + wait, reading])
        while len(queue) > 1 and queue[1][0] <= cycle:
            del queue[0]
        return queue[0][1]

    def _fill(self) -> None:
        """Move the levels by one period. Their bounds do not stop them, so that a breach shows."""
        process, simulation = self.process, self._simulation
        self.operation.append(simulation.run(self.values))
        if self._rates is None or self._rates[0] is not simulation:
            rates = [simulation.find(inventory.rate) for inventory in process.inventories.values()]
            self._rates = simulation, simulation.backend.evaluator(rates)
        hours = (self._period or process.time_unit) / process.time_unit
        for name, rate in zip(process.inventories, self._rates[1].values().tolist(), strict=True):
            self.values[name] = self.operation[-1].disturbances[name] + hours * rate

    def set_period(self, seconds: float) -> None:
        """Take the loop's period, unless this plant has its own."""
        self._period = self._period or seconds
        for name, tag in self.process.measurements.items():
            if tag.delay and name not in self._intervals:
                logger.warning(
                    "'%s' has a delay, but the simulation reports it at once. To simulate the "
                    "delay, give SimulatedPlant the time between samples: laboratory={%r: '8h'}.",
                    name,
                    name,
                )

    def write(self, setpoints: Mapping[str, float]) -> list[str]:
        """Take the setpoints, and return their tags."""
        require_known(setpoints, self.process.inputs, "input")
        self.values |= self.process.check_values(setpoints)
        return list(setpoints)

    def to_frame(self) -> pd.DataFrame:
        """Return the truth behind each reading: the objective, and every tag without noise."""
        rows = [
            {**s.inputs, **s.outputs, **s.disturbances, **s.parameters, "objective": s.objective}
            for s in self.truth
        ]
        return pd.DataFrame(rows, pd.Index(self._cycles, name="cycle"))

    def get_state(self) -> dict[str, Any]:
        """Return the cycle's number and the true values, as plain data."""
        state: dict[str, Any] = {"cycle": self._count, "values": dict(self.values)}
        if self._results:
            state["results"] = {name: list(queue) for name, queue in self._results.items()}
        return state

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Go on from a state that ``get_state`` returned."""
        self._count, self.values = state["cycle"], dict(state["values"])
        self._results = {name: list(queue) for name, queue in state.get("results", {}).items()}


def _intervals(process: Process, laboratory: Any) -> dict[str, float]:
    """Return the seconds between the samples of each laboratory tag."""
    if not isinstance(laboratory, Mapping):
        raise ModelError("laboratory= maps tags to the time between samples, as in {'lab': '8h'}.")
    require_known(laboratory, process.measurements, "measurement", ModelError)
    for name in laboratory:
        if process.tags[name].delay is None:
            raise ModelError(
                f"'{name}' is a laboratory's, so give its Measurement a delay. Without one, a "
                "loop would take the value that it holds for a frozen meter."
            )
    return {k: duration(f"The time between samples of '{k}'", x) for k, x in laboratory.items()}
