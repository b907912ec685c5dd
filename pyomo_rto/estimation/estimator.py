"""Fit a process to one set of readings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_rto.errors import SolveError
from pyomo_rto.estimation.block import Reconciliation  # type: ignore[attr-defined]
from pyomo_rto.process import Process
from pyomo_rto.process.problem import TOLERANCE, Problem
from pyomo_rto.process.simulation import Simulation

_VAGUE = 100.0  # a prior this many times a value's size steadies the fit, and moves nothing
_RANK = 1e-8


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of a fit.

    Attributes
    ----------
    values : dict
        What was free: the parameters, and the inputs and disturbances that a sensor measures.
    outputs : dict
        The fitted model's value of each measurement.
    covariance : pandas.DataFrame
        Of ``values``. The variance of one that the data do not determine is infinite.
    unidentified, at_bound : list
        The tags of those, and of the values that ended on a bound, where it is only indicative.
    """

    values: dict[str, float]
    outputs: dict[str, float]
    covariance: pd.DataFrame
    unidentified: list[str]
    at_bound: list[str]


class Estimator(Problem):
    """A process with a ``Reconciliation`` block, whose parameters and measured values are free."""

    def __init__(self, process: Process) -> None:
        sensed = {process.owner[name] for name in process.measurements if name in process.owner}
        sensed |= {name for name, tag in process.disturbances.items() if tag.std is not None}
        free = [name for name in process.given if name in sensed or name in process.parameters]
        super().__init__(process, free)
        for name in sensed - process.parameters.keys():
            self.restrict(name, -math.inf, math.inf)  # the plant may be beyond its bounds
        self._simulation = Simulation(process)
        self._held = [(self.find(v), self._simulation.find(v)) for v in process.structure.held]
        for inequality in process.structure.holding:
            self.find(inequality).deactivate()
        self._sensors = [*process.measurements, *(n for n in free if n in process.disturbances)]
        self.block.fit = Reconciliation(
            measurements={name: self.expression(name) for name in self._sensors},
            parameters={f"{name} prior": self.expression(name) for name in free},
        )
        self._index = pd.Index(free)
        self._started = False

    def fit(
        self,
        readings: Mapping[str, float],
        values: Mapping[str, float],
        priors: Mapping[str, float],
    ) -> Estimate:
        """Fit the ``readings``, by tag.

        ``values`` gives the inputs, the disturbances and the best guess of each parameter, which
        is kept if the readings say nothing about it. ``priors`` gives the priors' centres.
        """
        process, tags = self.process, self.process.tags
        guess = {**process.nominal, **values}
        data = {
            n: (readings[n], tags[n].noise(readings[n])) for n in self._sensors if n in readings
        }
        known = {n: (x, std) for n, x in priors.items() if (std := tags[n].std) is not None}
        for name in self.free:
            vague = (guess.get(name, 0.0), _VAGUE * process.scale(name))
            data[f"{name} prior"] = known.get(name, vague)
        self.block.fit.observe(data)
        self.set(values)
        if self._held or not self._started:
            self._start_from_simulation(guess)
        try:
            self.solve()
        except SolveError:
            self._started = False
            self._start_from_simulation(guess)
            self.solve()
        self._started = True

        fitted = dict(zip(tags, self.report.values().tolist(), strict=False))
        found = {name: fitted[name] for name in self.free}
        self._simulation.settle({**values, **found})
        used = [name for name in self._sensors if name in readings]
        slopes = self._simulation.slopes(self.free)[self._simulation.rows(used)]
        rows = [slopes / np.reshape([data[name][1] for name in used], (-1, 1))]
        rows += [[[(name == k) / std for name in self.free]] for k, (_, std) in known.items()]
        covariance = covariance_from(np.vstack(rows), [process.scale(n) for n in self.free])
        return Estimate(
            found,
            {name: fitted[name] for name in process.measurements},
            pd.DataFrame(covariance, self._index, self._index),
            [
                name
                for name, x in zip(self.free, covariance.diagonal(), strict=True)
                if x == math.inf
            ],
            [
                name
                for name in process.parameters
                if min(abs(found[name] - b) for b in self.bounds(name))
                <= TOLERANCE * process.scale(name)
            ],
        )

    def _start_from_simulation(self, guess: Mapping[str, float]) -> None:
        simulation = self._simulation
        try:
            simulation.settle(guess)
        except SolveError:
            if self._held:
                raise
            return
        for ours, theirs in self._held:
            ours.fix(theirs.value, skip_validation=True)
        if not self._started:
            self.start_from(simulation)


def covariance_from(weighted: np.ndarray, scales: list[float]) -> np.ndarray:
    """Return the inverse of ``J'J``, with an infinite variance for what ``J`` does not determine.

    ``weighted`` is ``J``, the slopes of the residuals in standard deviations. ``scales`` gives the
    size of each unknown.
    """
    size = len(scales)
    if not size:
        return np.zeros((0, 0))
    matrix = np.vstack([weighted * scales, np.zeros((size, size))])
    _, singular, directions = np.linalg.svd(matrix, full_matrices=False)
    seen = singular > max(_RANK * singular[0], 1e-9)
    spread = directions[seen].T / singular[seen] * np.reshape(scales, (-1, 1))
    covariance = spread @ spread.T
    blind = np.flatnonzero(np.linalg.norm(directions[~seen], axis=0) > 1e-6)
    covariance[blind, :] = covariance[:, blind] = 0.0
    covariance[blind, blind] = math.inf
    return np.asarray(covariance)
