"""Fit a process to one set of readings."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_rto.errors import DataError, RTOError, SolveError
from pyomo_rto.estimation.block import Correlation, Reconciliation  # type: ignore[attr-defined]
from pyomo_rto.estimation.slopes import Differentiator, Slopes
from pyomo_rto.process import Process
from pyomo_rto.process.limits import aliases
from pyomo_rto.process.problem import Problem

_VAGUE = 100.0  # a prior this many times a value's size steadies the fit

Pairs = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class DataSet:
    """One steady state of the plant. Everything is by tag.

    Attributes
    ----------
    readings, priors
        A value and its standard deviation.
    values
        The inputs, the disturbances, and the best guess of each parameter.
    pinned
        Free tags that are to stay at these values.
    mode
        The selected terms, if not those of ``Process.within``.
    """

    readings: Pairs
    values: Mapping[str, float]
    priors: Pairs = field(default_factory=dict)
    pinned: Mapping[str, float] = field(default_factory=dict)
    mode: Mapping[str, str] | None = None

    def without(self, tags: Any) -> DataSet:
        """Return this set less the readings of some tags."""
        return replace(self, readings={k: x for k, x in self.readings.items() if k not in tags})


@dataclass(frozen=True, eq=False)
class FittedState:
    """The solution for ``data``: the value of each of the process's tags, and the slopes."""

    data: DataSet
    numbers: np.ndarray
    slopes: Slopes


class Estimator(Problem):
    """A process with a ``Reconciliation`` block, whose parameters and measured values are free.

    The equations need not determine the states. ``correlated`` is as for the block.

    Attributes
    ----------
    sensors : list
        The tags whose readings are fitted: the measurements, and the disturbances with a ``std``.
    place : dict
        The position of each tag in a ``FittedState``'s arrays.
    """

    process: Process

    def __init__(self, process: Process, correlated: Sequence[Sequence[str]] = ()) -> None:
        self.sensors = sensors_of(process)
        sensed = {process.owner[name] for name in self.sensors if name in process.owner}
        free = [name for name in process.given if name in sensed or name in process.parameters]
        super().__init__(process, free)
        if not process.modes:
            for inequality in process.structure.holding:
                self.find(inequality).deactivate()
        self.block.fit = Reconciliation(
            measurements={name: self.expression(name) for name in self.sensors},
            parameters={f"{name} prior": self.expression(name) for name in free},
            correlated=correlated,
        )
        self.place = {name: i for i, name in enumerate(process.tags)}
        self._differentiate = Differentiator(self)
        self._started = False
        short = len(process.structure.equations) < len(process.structure.states)
        self.determined = not (short and not process.modes) and process.determined()

    def data_set(
        self, given: Mapping[str, float], std: Mapping[str, float] | None = None
    ) -> DataSet:
        """Sort numbers by tag into readings and values. NaN stands for a missing reading."""
        process, std = self.process, std or {}
        known = {name: x for name, x in given.items() if not math.isnan(x)}
        readings = {
            name: (known[name], std.get(name) or process.tags[name].noise(known[name]))
            for name in self.sensors
            if name in known
        }
        values = {name: known[name] for name in process.given if name in known}
        sensed = {process.owner.get(name) for name in readings}
        pinned = {}
        for name in self.free:
            # Without its sensor, an input is at its setpoint. A disturbance that is not even
            # mentioned keeps the model's value.
            stays = name in process.inputs or (name in process.disturbances and name not in given)
            if stays and name not in sensed and (name in values or name in process.nominal):
                pinned[name] = values[name] if name in values else process.nominal[name]
        for name in process.given:
            if name not in self.free and name not in values and name not in process.nominal:
                raise DataError(f"'{name}' has no value in the model, so give it one.")
        return DataSet(readings, values, pinned=pinned)

    def fit(
        self, data: DataSet, correlation: Correlation | None = None, exact: Sequence[str] = ()
    ) -> FittedState:
        """Solve for one set, or raise ``SolveError``.

        A free tag that has neither a prior nor a sensor gets a vague prior at its best guess, so
        that it stays there if the readings say nothing about it. Those in ``exact`` get none.
        """
        process = self.process
        guess = {**process.nominal, **data.values, **data.pinned}
        observed = dict(data.readings)
        sensed = {process.owner.get(name) for name in observed}
        for name in self.free:
            if name in data.pinned:
                self.restrict(name, guess[name], guess[name])
            elif name in process.parameters:
                self.restrict(name, *self.bounds(name))
            else:
                self.restrict(name, *self._physical_bounds(name))
            if name in data.priors:
                observed[f"{name} prior"] = data.priors[name]
            elif name not in sensed and name not in exact:
                observed[f"{name} prior"] = (guess.get(name, 0.0), self.vague(name))
        self.block.fit.observe(observed, correlation)
        self.set(data.values, data.mode)
        if self.structure.held:
            self._start_from_simulation(guess)
        self._solve(data, guess)
        return FittedState(data, self.report.values()[: len(self.place)], self._differentiate())

    def vague(self, name: str) -> float:
        """The standard deviation of a free tag's vague prior."""
        return _VAGUE * self.process.scale(name)

    def _physical_bounds(self, name: str) -> tuple[float, float]:
        """The plant may be beyond the bounds of a measured value, unless they are physical."""
        component = self.process.tags[name].component
        if any(component is var for var in self.process.physical):
            return self.process.tags[name].own_limits()
        return -math.inf, math.inf

    def _solve(self, data: DataSet, guess: Mapping[str, float]) -> None:
        """Try the last solution as a start, then the simulated state, then the readings."""
        if self._started:
            with suppress(SolveError):
                return self.solve()
        self._started = False
        self.start_cold()
        if self._start_from_simulation(guess):
            with suppress(SolveError):
                self.solve()
                self._started = True
                return None
        for name, (reading, _) in data.readings.items():
            var = aliases(self.components[name])[-1]
            if var.is_variable_type() and not var.fixed:
                var.set_value(self.process.tags[name].to_model(reading), skip_validation=True)
        try:
            self.solve()
        except SolveError:
            self.start_cold()
            self.solve()
        self._started = True
        return None

    def task(self) -> tuple[str, str]:
        """Return what the present solve is for, and what to try if it fails."""
        return "a fit to the readings", "check the readings, and the parameters' bounds"

    def _start_from_simulation(self, guess: Mapping[str, float]) -> bool:
        """Also fix the Vars that only inequalities hold, where the objective settles them."""
        if not self.determined:
            return False
        try:
            with self.process.within(self.mode) if self.process.modes else nullcontext():
                simulation = self.process.simulation(guess)
        except SolveError:
            if self.structure.held:
                raise
            return False
        except DataError:  # a free tag has no value yet
            return False
        self.hold_as(simulation)
        if not self._started:
            self.start_from(simulation)
        return True

    def prime(self) -> None:
        """Fit the model to its own steady state, if it has one, as a start for real readings."""
        if self.determined:
            with suppress(RTOError):
                state = self.process.simulate()
                data = self.data_set(state.outputs | state.disturbances)
                self.fit(replace(data, mode=state.mode))

    def save(self) -> Any:
        """Return the last solution, as a start for later fits."""
        return super().save(), self._started

    def restore(self, start: Any) -> None:
        """Start the next fit from what ``save`` returned."""
        super().restore(start[0])
        self._started = start[1]


def sensors_of(process: Process) -> list[str]:
    """Return the tags whose readings are uncertain."""
    noisy = (name for name, tag in process.disturbances.items() if tag.std is not None)
    return [name for name in (*process.measurements, *noisy) if name not in process.status]


@dataclass(frozen=True)
class _Kind:
    correlated: tuple[tuple[str, ...], ...]

    def __call__(self, process: Process) -> Estimator:
        return Estimator(process, self.correlated)


def estimator_of(process: Process, correlated: Sequence[Sequence[str]] = ()) -> Estimator:
    """Return the process's own estimator, which every call finds at the same start."""
    return process.problem(_Kind(tuple(map(tuple, correlated))), Estimator.prime)
