"""What a batch's loop and its analysis share: one mesh, its problems, and their slopes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pyomo_rto.batch.perturbation import Binding, Optimum, Perturbation
from pyomo_rto.batch.problems import Estimator, Plan, Simulator
from pyomo_rto.batch.process import BatchProcess
from pyomo_rto.errors import ModelError, as_float, listed, suggestion
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.solvers import Evaluator


def prior_std(process: Any) -> np.ndarray:
    """Return the parameters' standard deviations, or raise if one has none."""
    if missing := [name for name, tag in process.parameters.items() if tag.std is None]:
        raise ModelError(
            f"Back-offs need a prior for {listed(map(repr, missing))}: Parameter(..., std=...)."
        )
    if not process.parameters:
        raise ModelError("Nothing is uncertain. Declare parameters={tag: Parameter(..., std=...)}.")
    return np.array([tag.std for tag in process.parameters.values()], float)


def quantile(confidence: Any) -> float:
    """Return the number of standard deviations that keeps one limit with this probability."""
    if not 0.5 <= as_float(confidence) < 1:
        raise ModelError(f"confidence must be at least 0.5 and below 1, not {confidence!r}.")
    return float(ndtri(float(confidence)))


def chosen_sensors(process: Any, sensors: Any) -> list[str]:
    """Return the measurements that a user picked: all for None, or one, or several."""
    known = process.measurements
    if sensors is None:
        return list(known)
    names = [sensors] if isinstance(sensors, str) or not isinstance(sensors, Iterable) else sensors
    names = list(names)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ModelError(f"There is no measurement {name!r}. {suggestion(name, known)}")
    return list(dict.fromkeys(names))


def sides_at(
    point: np.ndarray, lower: np.ndarray, upper: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Say which bounds the decisions are on, as ``Optimum.sides`` does."""
    low, high = point - lower <= TOLERANCE * scales, upper - point <= TOLERANCE * scales
    return np.where(low & high, 2, high.astype(int) - low)


class Linear(NamedTuple):
    """An optimum without back-off, and the slopes in the parameters of all its sites."""

    plan: Plan
    slopes: np.ndarray
    model: Perturbation


class Design:
    """The problems of a ``BatchProcess`` on the mesh that suits its model's values."""

    def __init__(self, process: BatchProcess) -> None:
        self.process, self.std = process, prior_std(process)
        self.statement = process._follower.statement
        self.values, _ = process._read(None)
        mesh, adapt = process._mesh(None, None, None, None), process._defaults[1] is None
        self.planner, self.nominal, found = process._optimum(self.values, {}, mesh, adapt)
        for words in found.warnings:
            warnings.warn(words, stacklevel=4)
        self.decisions = self.planner.decisions
        self.simulator = Simulator(self.planner, process, self.nominal)
        self._last: tuple[dict[str, float], Linear] | None = None

    @classmethod
    def of(cls, process: BatchProcess) -> Design:
        """Return the one that belongs to a process."""
        if not isinstance(process, BatchProcess):
            raise ModelError(f"A BatchProcess is needed, not {type(process).__name__}.")
        if process._design is None:
            process._design = cls(process)
        return process._design  # type: ignore[no-any-return]

    @cached_property
    def estimator(self) -> Estimator:
        """The nonlinear fit."""
        return Estimator(self.planner, self.process, self.nominal)

    def linear(self, values: Mapping[str, float]) -> Linear:
        """Optimise at some parameters and disturbances, and linearise there."""
        if self._last is None or self._last[0] != values:
            self._last = dict(values), self._linearise(dict(values))
        return self._last[1]

    def _linearise(self, values: dict[str, float]) -> Linear:
        s, simulator, d = self.statement, self.simulator, self.decisions
        plan, names, n = self.planner.solve(values), list(s.parameters), len(d.keys)
        simulator.run(plan.recipe, values)
        count = len(simulator.sites)
        slopes = simulator.slopes(simulator.report, decisions=False)[1:]
        limits, excesses = self._bindings(plan)
        evaluator = Evaluator([s.sense * simulator.block.objective, *excesses])

        def at(change: np.ndarray) -> np.ndarray:
            moved = {name: values[name] + x for name, x in zip(names, change[n:], strict=True)}
            simulator.run(plan.recipe + change[:n], values | moved)
            return simulator.slopes(evaluator)

        scales = np.array([self.process._follower.sizes.tags[name] for name, _ in d.keys])
        tags = list(s.measurements.values())
        noise = [[tag.noise(y) for tag, y in zip(tags, row, strict=True)] for row in plan.measured]
        optimum = Optimum(
            decisions=d.labels,
            scales=scales,
            last_task=d.last_task,
            sides=sides_at(plan.recipe, d.lower, d.upper, scales),
            parameters=names,
            std=self.std,
            limits=limits,
            slopes=at,
            sensors=list(s.measurements),
            sensed=slopes[count:].reshape(d.intervals, len(tags), len(names)),
            noise=np.array(noise).reshape(plan.measured.shape),
        )
        return Linear(plan, slopes[:count], Perturbation(optimum))

    def _bindings(self, plan: Plan) -> tuple[list[Binding], list[Any]]:
        """Return the limits and physical bounds that the simulator's last run is on."""
        b, sizes = self.simulator.block, self.process._follower.sizes
        found = []
        for site, excess in zip(self.simulator.sites, plan.excess, strict=True):
            if excess > -TOLERANCE * site.size:
                time = np.interp(site.point, b._edges, plan.times)
                when = f" {'after' if site.kind == 'switch' else 'at'} {time:.6g}"
                label = site.name + ("" if site.kind == "end" else when)
                found.append(
                    (Binding(label, site.name, site.interval - 1, not site.sign), site.excess)
                )
        for var, name, k in b.bounded():
            for side, sign, bound in zip(
                ("lower", "upper"), (-1, 1), self.statement.physical[name], strict=True
            ):
                if (
                    math.isfinite(bound)
                    and abs(var.value - bound) < TOLERANCE * sizes.unknowns[name]
                ):
                    label = f"{name}.{side}"
                    found.append((Binding(label, label, k - 1, backed_off=False), sign * var))
        return [limit for limit, _ in found], [excess for _, excess in found]
