"""The two kinds of process as the analysis of sensors sees them: an optimum, and a trial run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.batch.design import Design, prior_std, quantile, sides_at
from pyomo_rto.batch.loop import BatchLoop
from pyomo_rto.batch.perturbation import (
    Binding,
    Optimum,
    Perturbation,
    require_stationary,
    spread,
    update,
)
from pyomo_rto.batch.process import BatchProcess
from pyomo_rto.errors import ModelError, SolveError
from pyomo_rto.process import Process
from pyomo_rto.process.economic_problem import EconomicProblem
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.process.simulation import Simulation
from pyomo_rto.request import Request

_FIT_STEPS = 30


class Trial(NamedTuple):
    """One run of the nonlinear loop: its loss, the limits that it broke, and whether it held."""

    loss: float
    violated: dict[str, bool]
    held: bool


def subject_of(process: Any) -> BatchSubject | SteadySubject:
    """Return a process as the subject of that analysis."""
    if isinstance(process, BatchProcess):
        return BatchSubject(process)
    if isinstance(process, Process):
        return SteadySubject(process)
    raise ModelError(f"A Process or a BatchProcess is needed, not {type(process).__name__}.")


class BatchSubject:
    """A batch, whose plant is its collocated model at the true parameters."""

    def __init__(self, process: BatchProcess) -> None:
        self.process, self._design = process, Design.of(process)
        linear = self._design.linear(self._design.values)
        self.model, self.objective = linear.model, linear.plan.objective
        self.sense = self._design.statement.sense
        self.usual_tasks = self._design.decisions.intervals - 1
        self.values, self.bounds = self._design.values, self._design.statement.bounds

    def prepare(self, sensors: Sequence[str], tasks: int, confidence: float) -> None:
        """Set up the loop of the trials."""
        self._loop = BatchLoop(self.process, sensors=sensors, tasks=tasks, confidence=confidence)
        self._loop._logs = False

    def trial(self, truth: dict[str, float], errors: np.ndarray) -> Trial:
        """Run a batch, with an error in standard deviations for each task and sensor."""
        design, loop, values = self._design, self._loop, self.values | truth
        best, tags = design.planner.solve(values), self.process.measurements
        held = loop.start().status == "held"
        batch = loop._running()
        for k, row in enumerate(errors):
            real = design.simulator.run(batch.recipe, values, batch.times[1:-1].tolist())
            exact = dict(zip(tags, real.measured[k].tolist(), strict=True))
            pairs = zip(loop.sensors, row.tolist(), strict=True)
            step = loop.step({n: exact[n] + e * tags[n].noise(exact[n]) for n, e in pairs})
            held |= step.status == "held"
        real = design.simulator.run(batch.recipe, values, batch.times[1:-1].tolist())
        violated: dict[str, bool] = {}
        for site, excess in zip(design.planner.sites, real.excess.tolist(), strict=True):
            if site.sign:
                violated[site.name] = (
                    violated.get(site.name, False) or excess > TOLERANCE * site.size
                )
        return Trial(self.sense * (real.objective - best.objective), violated, held)


class SteadySubject:
    """A steady process. Each task reads the sensors once, at the inputs of the task before."""

    usual_tasks = 1

    def __init__(self, process: Process) -> None:
        self.process, self._std = process, prior_std(process)
        best = process.optimize()
        assert best.objective is not None and process.objective is not None
        self.objective, self.sense = best.objective, int(process.objective.sense)
        self.values, self._names = best.parameters, list(process.parameters)
        self._simulation = simulation = Simulation(process)
        self.bounds = {name: simulation.bounds(name) for name in self._names}
        inputs = [name for name, tag in process.inputs.items() if _continuous(tag.component)]
        wrt, point = inputs + self._names, best.inputs | best.parameters
        simulation.settle(point)
        self._limits, first = list(simulation.excess), len(process.tags)
        slopes = simulation.slopes(self._names)
        self._limit_slopes = slopes[first:-1]
        active = [i for i, name in enumerate(self._limits) if best.limits[name].active]

        def at(change: np.ndarray) -> np.ndarray:
            simulation.settle(point | {n: point[n] + x for n, x in zip(wrt, change, strict=True)})
            found = simulation.slopes(wrt)
            return np.vstack([self.sense * found[-1], found[first:][active]])

        scales = np.array([process.scale(name) for name in inputs])
        lower, upper = np.array([simulation.bounds(name) for name in inputs]).reshape(-1, 2).T
        noise = [tag.noise(best.outputs[name]) for name, tag in process.measurements.items()]
        optimum = Optimum(
            decisions=inputs,
            scales=scales,
            last_task=np.full(len(inputs), np.inf),
            sides=sides_at(np.array([point[name] for name in inputs]), lower, upper, scales),
            parameters=self._names,
            std=self._std,
            limits=[Binding(self._limits[i], self._limits[i], np.inf) for i in active],
            slopes=at,
            sensors=list(process.measurements),
            sensed=slopes[simulation.rows(process.measurements)][None],
            noise=np.array([noise]),
        )
        self.model = Perturbation(optimum)
        require_stationary(self.model, 0.01 * abs(best.objective) or 1e-3)

    def prepare(self, sensors: Sequence[str], tasks: int, confidence: float) -> None:
        """Work out each task's back-off, and the inputs before the first."""
        o, covariance = self.model.optimum, np.diag(self._std**2)
        used = [o.sensors.index(name) for name in sensors]
        self._sensors, self._noise, self._margins = list(sensors), o.noise[0, used], []
        for _ in range(tasks + 1):
            margins = quantile(confidence) * spread(self._limit_slopes, covariance)
            self._margins.append(dict(zip(self._limits, margins.tolist(), strict=True)))
            covariance = update(covariance, o.sensed[0, used], self._noise)[1]
        self._problem = EconomicProblem(self.process)
        try:
            self._first = self._inputs(self.values, 0), False
        except SolveError:
            self._first = self.process.optimize().inputs, True

    def _inputs(self, values: dict[str, float], task: int) -> dict[str, float]:
        request = Request(values=values, margins=self._margins[task], elastic=False)
        return self._problem.answer(request).inputs

    def _fit(
        self, data: list[tuple[dict[str, float], np.ndarray]], start: np.ndarray
    ) -> np.ndarray:
        """Fit the parameters to all the steady states and to the prior, by Gauss-Newton steps."""
        simulation, std, estimate = self._simulation, self._std, start
        rows = simulation.rows(self._sensors)
        prior = np.array([self.values[name] for name in self._names])
        lower, upper = np.array(list(self.bounds.values())).T
        for _ in range(_FIT_STEPS):
            matrix, misfit = [np.eye(std.size)], [(prior - estimate) / std]
            for inputs, readings in data:
                simulation.settle(inputs | dict(zip(self._names, estimate.tolist(), strict=True)))
                misfit.append((readings - simulation.report.values()[rows]) / self._noise)
                matrix.append(simulation.slopes(self._names)[rows] * std / self._noise[:, None])
            step = np.linalg.lstsq(np.vstack(matrix), np.concatenate(misfit), rcond=None)[0]
            before, estimate = estimate, np.clip(estimate + step * std, lower, upper)
            if abs((estimate - before) / std).max() < 1e-4:
                return estimate
        raise SolveError("the fit did not converge")

    def trial(self, truth: dict[str, float], errors: np.ndarray) -> Trial:
        """Run the tasks, with an error in standard deviations for each task and sensor."""
        best, tags = self.process.optimize(truth), self.process.measurements
        (inputs, held), data = self._first, []
        estimate = np.array([self.values[name] for name in self._names])
        for task, row in enumerate(errors, 1):
            exact = self._simulation.run(inputs | truth).outputs
            pairs = zip(self._sensors, row.tolist(), strict=True)
            data.append(
                (inputs, np.array([exact[n] + e * tags[n].noise(exact[n]) for n, e in pairs]))
            )
            try:
                estimate = self._fit(data, estimate)
                inputs = self._inputs(dict(zip(self._names, estimate.tolist(), strict=True)), task)
            except SolveError:
                held = True
        real = self._simulation.run(inputs | truth)
        assert real.objective is not None and best.objective is not None
        violated = {name: real.limits[name].violated for name in self._limits}
        return Trial(self.sense * (real.objective - best.objective), violated, held)


def _continuous(component: Any) -> bool:
    return component.is_parameter_type() or (
        component.is_numeric_type() and component.is_continuous()
    )
