"""Correct a batch's recipe while it runs."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.batch.design import Design, chosen_sensors, quantile
from pyomo_rto.batch.perturbation import spread, update
from pyomo_rto.batch.problems import Plan
from pyomo_rto.batch.process import BatchProcess
from pyomo_rto.batch.readings import as_applied, on_time
from pyomo_rto.batch.record import BatchRecord, BatchStep, Progress
from pyomo_rto.errors import DataError, ModelError, SolveError, as_float, whole

__all__ = ["BatchLoop"]

logger = logging.getLogger(__name__)

_WILD = 20.0  # standard deviations from the prediction, at which a reading is a fault


class BatchLoop:
    """Run a batch as a series of estimation-optimisation tasks (Loeblein et al., 1997).

    ``start`` plans the batch from the prior. Each ``step``, at the end of an interval, takes the
    readings, estimates the parameters, and optimises the rest of the batch with each limit backed
    off by ``Phi^-1(confidence) sqrt(G P G')``. Here ``P`` is the estimates' covariance, and ``G``
    the limit's slope in the parameters at the optimum without back-off.

    Parameters
    ----------
    process
        The batch. Each of its parameters needs a ``std``.
    sensors : iterable of str, optional
        The measurements to use. The default is all of them.
    tasks : int, optional
        The most re-optimisations. The rest of the batch runs open loop, as it does anyway once
        too few inputs are left to hold the active limits. Zero is off-line operation.
    confidence
        The probability of keeping each limit. At 0.5 there is no back-off.
    estimation
        "nonlinear" fits the model to all the readings so far. "recursive" makes one Kalman update
        from the newest.
    carry_over
        How alike two batches in a row are: the correlation of their parameters, from 0 to 1.
        Above 0, a batch starts from the estimates of the one before.
    """

    def __init__(
        self,
        process: BatchProcess,
        *,
        sensors: Iterable[str] | None = None,
        tasks: int | None = None,
        confidence: float = 0.99,
        estimation: str = "nonlinear",
        carry_over: float = 0.0,
    ) -> None:
        if estimation not in ("nonlinear", "recursive"):
            raise ModelError(f"estimation is 'nonlinear' or 'recursive', not {estimation!r}.")
        if not 0 <= as_float(carry_over) <= 1:
            raise ModelError(f"carry_over must be from 0 to 1, not {carry_over!r}.")
        self._quantile, self._carry_over = quantile(confidence), float(carry_over)
        self._tasks = None if tasks is None else whole("tasks", tasks, 0)
        self._design = design = Design.of(process)
        self.process, self.sensors = process, chosen_sensors(process, sensors)
        self._estimator = design.estimator if estimation == "nonlinear" and self.sensors else None
        self._names, sites = list(process.parameters), design.planner.sites
        self._intervals = np.array([site.interval for site in sites], int)
        self._limits: dict[str, list[int]] = {}
        for i, site in enumerate(sites):
            if site.sign and site.kind != "step":
                self._limits.setdefault(site.name, []).append(i)
        self._cautious = np.array([bool(site.sign) for site in sites], bool)
        self._sizes = process._follower.sizes.tags
        self._batch: Progress | None = None
        self._logs = True

    def start(self, values: Mapping[str, Any] | None = None) -> BatchStep:
        """Plan a new batch, and return its first step.

        ``values`` gives this batch's disturbances, and any parameter's prior mean, by tag. If the
        back-off leaves no feasible plan, the batch starts on the optimum without it, as "held".

        Raises
        ------
        SolveError
            If there is no feasible plan even without back-off.
        """
        design, share = self._design, self._carry_over
        given, _ = self.process._read(values, inputs=False)
        covariance = np.diag(design.std**2)
        # The parameters follow a first-order autoregression from batch to batch.
        if self._batch is not None and share:
            covariance = share**2 * self._batch.covariance + (1 - share**2) * covariance
            for name, estimate in zip(self._names, self._batch.estimate.tolist(), strict=True):
                if values is None or name not in values:
                    given[name] += share * (estimate - given[name])
        plan = self._linearise(given)
        self._batch = Progress(
            values=given,
            prior_covariance=covariance,
            estimate=np.array([given[name] for name in self._names]),
            covariance=covariance,
            readings=np.full(plan.measured.shape, np.nan),
            first_recipe=plan.recipe,
            recipe=plan.recipe.copy(),
            times=plan.times,
            margins=np.zeros(plan.excess.size),
            expected=plan.measured,
            objective=plan.objective,
        )
        notes: list[str] = []
        status = "planned" if self._replan(self._batch, 0, notes) else "held"
        self._batch.first_recipe = self._batch.recipe.copy()
        return self._report(self._batch, status, notes, {})

    def _linearise(self, values: dict[str, float]) -> Plan:
        try:
            self._linear = linear = self._design.linear(values)
        except SolveError as error:
            raise SolveError(f"No recipe was found, even without back-off: {error}.") from None
        most = self._design.decisions.intervals - 1
        self._last_task = linear.model.tasks(
            most if self._tasks is None else min(self._tasks, most)
        )
        self._plan, self._fit = linear.plan, None
        return linear.plan

    def step(
        self,
        readings: Mapping[str, Any] | None = None,
        *,
        sampled: float | Mapping[str, float] | None = None,
        applied: Mapping[str, Any] | None = None,
    ) -> BatchStep:
        """End the present interval, and return the next step.

        Parameters
        ----------
        readings
            The measurements at the interval's end, by tag. One that is missing, not a number, or
            far from anything that the model allows is skipped.
        sampled
            When the readings were taken, in the batch's time: one number, or some by tag. One
            that is off by more than a twentieth of the interval is skipped.
        applied
            The inputs that the plant really had on the interval, where they differ. One that is
            outside its bounds by more than its range is skipped.
        """
        batch = self._batch
        if batch is None or batch.steps[-1].finished:
            raise ModelError("No batch is running. Call start() first.")
        k, decisions = len(batch.steps), self._design.decisions
        notes: list[str] = []
        tags = {name: self.process.measurements[name] for name in self.sensors}
        good = on_time(tags, readings, sampled, batch.times[k - 1 : k + 1], notes)
        for name, number in as_applied(self.process.inputs, applied, notes).items():
            place = decisions.places(k)[name]
            lower, upper = decisions.lower[place], decisions.upper[place]
            room = upper - lower if 0 < upper - lower < np.inf else self._sizes[name]
            if not lower - room <= number <= upper + room:
                notes.append(f"'{name}' reads {number:g}, which is far outside its bounds")
                continue
            batch.stale |= bool(batch.recipe[place] != number)
            batch.recipe[place] = number
        try:
            good = self._plausible(batch, k, good, notes)
            if good:
                self._estimate(batch, k, good)
        except SolveError as error:
            notes.append(f"the readings were not used, because {error}")
            good = {}
        # Replan only if a task is left, and something has changed since the last plan.
        if k > self._last_task:
            status = "finished" if k == decisions.intervals else "open loop"
        elif lacking := [name for name, tag in tags.items() if tag.required and name not in good]:
            status = "held"
            notes.append(f"the plan goes on unchanged, because '{lacking[0]}' is required")
        elif batch.stale:
            status = "replanned" if self._replan(batch, k, notes) else "held"
        else:
            status = "held"
            notes.append("nothing new is known, so the plan goes on unchanged")
        return self._report(batch, status, notes, good)

    def _believed(self, batch: Progress) -> dict[str, float]:
        return batch.values | dict(zip(self._names, batch.estimate.tolist(), strict=True))

    def _predict(self, batch: Progress, k: int) -> np.ndarray:
        try:
            found = self._design.simulator.run(batch.recipe, self._believed(batch), batch.past(k))
        except SolveError:
            raise SolveError("the model has no solution at the present estimates") from None
        return found.measured[k - 1]

    def _plausible(
        self, batch: Progress, k: int, good: dict[str, float], notes: list[str]
    ) -> dict[str, float]:
        """Leave out what no parameters near the prior could explain, such as -9999."""
        o = self._linear.model.optimum
        room = _WILD * np.hypot(spread(o.sensed[k - 1], np.diag(o.std**2)), o.noise[k - 1])
        found = np.array([good.get(name, np.nan) for name in o.sensors])
        expected = batch.expected[k - 1]
        if (abs(found - expected) > room).any():
            expected = self._predict(batch, k)  # the plan's own prediction may be out of date
        for i in np.flatnonzero(abs(found - expected) > room).tolist():
            notes.append(f"'{o.sensors[i]}' reads {found[i]:g} where {expected[i]:.4g} is expected")
            del good[o.sensors[i]]
        return good

    def _estimate(self, batch: Progress, k: int, good: dict[str, float]) -> None:
        o, s = self._linear.model.optimum, self._design.statement
        used = [o.sensors.index(name) for name in good]
        readings = batch.readings.copy()
        readings[k - 1, used] = list(good.values())
        # The covariance comes from the linear model, whichever way the estimate is found.
        gain, covariance = update(batch.covariance, o.sensed[k - 1, used], o.noise[k - 1, used])
        if self._estimator is None:
            estimate = batch.estimate + gain @ (readings[k - 1] - self._predict(batch, k))[used]
            estimate = np.clip(estimate, *np.array([s.bounds[name] for name in self._names]).T)
        else:
            known = {name: batch.values[name] for name in s.disturbances}
            prior = np.array([batch.values[name] for name in self._names]), batch.prior_covariance
            estimate, self._fit = self._estimator.fit(
                batch.recipe, known, batch.past(k), readings, o.noise, prior, self._fit
            )
        batch.readings, batch.estimate, batch.covariance = readings, estimate, covariance
        batch.stale = True

    def _replan(self, batch: Progress, k: int, notes: list[str]) -> bool:
        design = self._design
        # Each limit is backed off by its own standard deviation, at the present covariance.
        margins = self._quantile * self._cautious * spread(self._linear.slopes, batch.covariance)
        try:
            plan = design.planner.solve(
                self._believed(batch),
                held=np.where(design.decisions.last_task < k, batch.recipe, np.nan),
                margins=margins,
                past=batch.past(k),
                start=self._plan,
            )
        except SolveError as error:
            kept = "the last good plan goes on" if k else "the optimum without back-off is used"
            notes.append(f"no plan was found that keeps the back-off, so {kept}: {error}")
            batch.stale = True
            return False
        self._plan, batch.stale = plan, False
        batch.recipe, batch.times, batch.margins = plan.recipe.copy(), plan.times, margins
        batch.expected, batch.objective = plan.measured, plan.objective
        return True

    def _report(
        self, batch: Progress, status: str, notes: list[str], good: dict[str, float]
    ) -> BatchStep:
        k, decisions = len(batch.steps), self._design.decisions
        coming, back_off = min(k + 1, decisions.intervals), {}
        for name, sites in self._limits.items():
            now = batch.margins[sites][self._intervals[sites] == coming]
            back_off[name] = float((now if now.size else batch.margins[sites]).max())
        step = BatchStep(
            interval=k + 1,
            time=float(batch.times[k]),
            until=float(batch.times[coming]),
            inputs={} if status == "finished" else decisions.during(batch.recipe, coming),
            status=status,
            reason="; ".join(notes),
            objective=batch.objective,
            final_time=float(batch.times[-1]),
            readings=good,
            estimates=dict(zip(self._names, batch.estimate.tolist(), strict=True)),
            std=dict(zip(self._names, np.sqrt(batch.covariance.diagonal()).tolist(), strict=True)),
            back_off=back_off,
        )
        batch.steps.append(step)
        if notes and self._logs:
            logger.warning("At time %g, %s: %s.", step.time, status, step.reason)
        return step

    def run(self, plant: Any, values: Mapping[str, Any] | None = None) -> BatchRecord:
        """Run one batch. ``plant.follow(step)`` carries out a step, and returns the readings."""
        step = self.start(values)
        while not step.finished:
            step = self.step(plant.follow(step))
        return self.record

    def _running(self) -> Progress:
        if self._batch is None:
            raise ModelError("No batch has been started. Call start() first.")
        return self._batch

    def _inputs(self, recipe: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        rows = [self._design.decisions.during(recipe, k) for k in range(1, len(times))]
        return pd.DataFrame(rows, pd.Index(times[:-1], name="time"))

    @property
    def plan(self) -> pd.DataFrame:
        """The inputs as applied so far and as planned from here, by the intervals' starts."""
        return self._inputs(self._running().recipe, self._running().times)

    @property
    def record(self) -> BatchRecord:
        """The steps of the present batch, or of the last."""
        batch = self._running()
        first = self._inputs(batch.first_recipe, self._design.decisions.times(batch.first_recipe))
        names = {limit.name for limit in self._linear.model.limits}
        return BatchRecord(tuple(batch.steps), first, tuple(n for n in self._limits if n in names))

    def get_state(self) -> dict[str, Any]:
        """Return what the loop remembers, as data for JSON, to go on after a restart."""
        return {} if self._batch is None else self._batch.to_data() | {"layout": self._layout()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Go on from what ``get_state`` returned, on a loop that was set up alike."""
        if not state:
            self._batch = None
            return
        if state.get("layout") != self._layout():
            raise DataError("This state is of a loop with other tags, limits or another mesh.")
        batch = Progress.from_data(state)
        self._linearise(batch.values)
        self._batch = batch

    def _layout(self) -> list[Any]:
        design = self._design
        return [design.decisions.labels, list(design.statement.tags), len(design.planner.sites)]
