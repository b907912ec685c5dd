"""The compiled problems on one mesh: planning, simulation and estimation.

Each is a ``Collocation`` block. None remembers a call: the caller passes all that it depends on.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ConcreteModel, Objective, Param, Var

from pyomo_rto.batch.block import Collocation
from pyomo_rto.batch.mesh import Decisions, Mesh, Site
from pyomo_rto.errors import SolveError, listed
from pyomo_rto.process.backends import CompiledBackend
from pyomo_rto.solvers import CompiledIpopt, Evaluator
from pyomo_rto.solvers.private import load_values, put
from pyomo_rto.solvers.translate import values_of


class Plan(NamedTuple):
    """A solved batch. ``measured`` has a row for each interval; ``excess`` follows the sites."""

    recipe: np.ndarray
    times: np.ndarray
    objective: float
    excess: np.ndarray
    measured: np.ndarray
    start: Any


def _set(leaves: Sequence[Any], numbers: Any) -> None:
    for leaf, number in zip(leaves, np.asarray(numbers, float).ravel().tolist(), strict=True):
        put(leaf, number)


class _Problem:
    def __init__(self, process: Any, mesh: Mesh) -> None:
        self.statement = s = process._follower.statement
        self.mesh, self.decisions = mesh, Decisions(s, mesh.intervals)
        self.model = ConcreteModel(process.name)
        self.block = b = self.model.batch = Collocation(
            process=process,
            intervals=mesh.intervals,
            elements=mesh.elements,
            points=mesh.points,
            scheme=mesh.scheme,
        )
        self.sites: list[Site] = b._sites
        self.chosen = b.decisions()
        self.variables = list(b.component_data_objects(Var))
        self._given = {**b.parameter, **b.disturbance}
        self._measured = [b.measured[name, k] for k in b.intervals for name in s.measured]
        self._options = process._solver_options

    @cached_property
    def backend(self) -> CompiledBackend:
        """The solver, which is made once the model is complete."""
        return CompiledBackend(self.model, CompiledIpopt(), self._options)

    @cached_property
    def report(self) -> Evaluator:
        """The objective, the sites' excesses and the measurements, interval by interval."""
        return Evaluator([self.block.objective, *(s.excess for s in self.sites), *self._measured])

    def _give(self, values: Mapping[str, float], past: Sequence[float]) -> None:
        """Set the parameters and disturbances, and pin the ends of the intervals that passed."""
        for name, number in values.items():
            put(self._given[name], number)
        if self.statement.free_time:
            # An interval ends at elapsed + share * final_time. One that has passed has no share.
            count, done = self.mesh.intervals, len(past)
            share = np.append(np.zeros(done), np.linspace(0, 1, count + 1 - done))
            elapsed = (1 - share) * (past[-1] if done else 0.0)
            elapsed[1 : done + 1], elapsed[0] = past, 0.0
            _set(self._clock, [share, elapsed])

    @cached_property
    def _clock(self) -> list[Any]:
        return [*self.block.share.values(), *self.block.elapsed.values()]

    def _plan(self, past: Sequence[float]) -> Plan:
        recipe, numbers = values_of(self.chosen), self.report.values()
        excess, measured = np.split(numbers[1:], [len(self.sites)])
        measured = measured.reshape(self.mesh.intervals, len(self.statement.measured))
        times = self.decisions.times(recipe, past)
        return Plan(recipe, times, float(numbers[0]), excess, measured, self.backend.save())


class Planner(_Problem):
    """Finds the best recipe, or the best rest of one.

    Attributes
    ----------
    nominal : Plan or None
        The optimum at the model's values, from which other solves start.
    """

    def __init__(self, process: Any, mesh: Mesh, guess: np.ndarray | None) -> None:
        super().__init__(process, mesh)
        b, entries = self.block, range(len(self.chosen))
        self.lower = np.array([-math.inf if var.lb is None else var.lb for var in self.chosen])
        # The bounds are Params, so that a decision is pinned without a new compilation.
        b.least = Param(entries, initialize=0.0, mutable=True)
        b.most = Param(entries, initialize=0.0, mutable=True)
        for i, var in enumerate(self.chosen):
            var.bounds = (b.least[i], b.most[i])
        self._bounds = [*b.least.values(), *b.most.values()]
        self._margins = [b.back_off[site.key] for site in self.sites]
        self._leeway = list(b.leeway.values())
        self._intervals = np.array([site.interval for site in self.sites], int)
        s = self.statement
        self._guess = self.decisions.vector(s.values) if guess is None else guess
        self._values = {name: s.values[name] for name in self._given}
        self.nominal: Plan | None = None
        self._failure: SolveError | None = None
        try:
            self.nominal = self.solve(self._values)
        except SolveError as error:
            self._failure = error

    def solve(
        self,
        values: Mapping[str, float],
        *,
        held: np.ndarray | None = None,
        margins: np.ndarray | None = None,
        past: Sequence[float] = (),
        start: Plan | None = None,
    ) -> Plan:
        """Optimise, or raise ``SolveError``.

        ``held`` has the decisions that are not to change, and NaN for the others. ``past`` has the
        ends of the intervals that are over, whose limits no longer count.
        """
        held = np.full(len(self.chosen), np.nan) if held is None else held
        free, done = np.isnan(held), len(past)
        # The same problem has already failed, at set-up.
        if self._failure and values == self._values and free.all() and margins is None:
            raise self._failure
        lower, upper = np.where(free, self.lower, held), np.where(free, self.decisions.upper, held)
        # The batch cannot end before now.
        if self.statement.free_time and done and free[-1]:
            lower[-1] = min(max(lower[-1], past[-1] * (1 + 1e-4)), upper[-1])
        self._give(values, past)
        _set(self._bounds, [lower, upper])
        margins = np.zeros(len(self.sites)) if margins is None else margins
        # An infinite margin or leeway lifts the limits and bounds of the intervals that are over.
        _set(self._margins, np.where(self._intervals <= done, -np.inf, margins))
        _set(self._leeway, np.where(np.arange(self.mesh.intervals) < done, np.inf, 0.0))
        start = start or self.nominal
        if start is not None:
            self.backend.restore(start.start)
            try:
                self.backend.solve()
                return self._plan(past)
            except SolveError as error:
                if done:  # there is a plan to go on with, and no time to lose
                    raise self._in_own_names(error) from None
        # The warm start failed, or there was none. Start again from a simulation.
        self.block.start_from(np.where(free, self._guess, held), values)
        self.backend.compiled.start_cold()
        try:
            self.backend.solve()
        except SolveError as error:
            raise self._in_own_names(error) from None
        return self._plan(past)

    def _in_own_names(self, error: SolveError) -> SolveError:
        reason, b = str(error), self.block
        for component in (b.limit, b.equation):
            for (name, kind, t), row in component.items():
                where = "" if kind in ("end", "start") else f" on interval {b.interval_of(t)}"
                reason = reason.replace(f"'{row.name}'", f"'{name}'{where}")
        return SolveError(reason)

    def load(self, plan: Plan) -> None:
        """Put a plan's solution on the block."""
        self.backend.restore(plan.start)

    def prices(self, plan: Plan) -> tuple[list[float], list[float]]:
        """The objective's change per unit of room at each site, and of each decision's bound."""
        self.load(plan)
        rows = [self.block.limit[site.key] for site in self.sites]
        return self.backend.prices(rows), self.backend.prices(self.chosen)


class _Follows(_Problem):
    """A problem whose recipe is given, and whose limits are only reported."""

    def __init__(self, planner: Planner, process: Any, plan: Plan) -> None:
        super().__init__(process, planner.mesh)
        b = self.block
        # The plant may be beyond a limit or a bound, and must still be simulated there.
        b.limit.deactivate()
        b.objective.deactivate()
        for var in self.chosen:
            var.bounds = (None, None)
            var.fix()
        for var, _, _ in b.bounded():
            var.bounds = (None, None)
        planner.load(plan)
        self._origin = [var.value for var in planner.variables]
        self._start: Any = None

    def _solve(self, recipe: np.ndarray, start: Any) -> None:
        if start is not None:
            self.backend.restore(start)
        else:
            free = [
                pair for pair in zip(self.variables, self._origin, strict=True) if not pair[0].fixed
            ]
            load_values(*zip(*free, strict=True))
            self.backend.compiled.start_cold()
        _set(self.chosen, recipe)
        self.backend.solve()


class Simulator(_Follows):
    """Solves the collocation equations for a given recipe."""

    def __init__(self, planner: Planner, process: Any, plan: Plan) -> None:
        super().__init__(planner, process, plan)
        self._start = self.run(plan.recipe, planner._values).start

    def run(
        self, recipe: np.ndarray, values: Mapping[str, float], past: Sequence[float] = ()
    ) -> Plan:
        """Simulate, or raise ``SolveError``."""
        self._give(values, past)
        self._solve(recipe, self._start)
        return self._plan(past)

    def slopes(self, of: Evaluator, *, decisions: bool = True) -> np.ndarray:
        """Total derivatives at the last run, in the decisions and then the parameters."""
        exact = self.backend.sensitivity()
        assert exact is not None
        return exact.derivatives(
            of, [*(self.chosen if decisions else ()), *self.block.parameter.values()]
        )


class Estimator(_Follows):
    """Fits the parameters to all the readings so far, and to their prior."""

    def __init__(self, planner: Planner, process: Any, plan: Plan) -> None:
        super().__init__(planner, process, plan)
        b, s = self.block, self.statement
        self._estimated, names = list(b.parameter.values()), list(s.parameters)
        for name, var in b.parameter.items():
            var.bounds = [x if math.isfinite(x) else None for x in s.bounds[name]]
            var.unfix()
        samples = range(len(self._measured))
        b.reading = Param(samples, initialize=0.0, mutable=True)
        b.weight = Param(samples, initialize=0.0, mutable=True)
        b.prior = Param(names, initialize=0.0, mutable=True)
        b.whitening = Param(names, names, initialize=0.0, mutable=True)
        # A reading that has not been taken has the weight zero, so one problem serves every task.
        errors = [b.weight[i] * (y - b.reading[i]) for i, y in enumerate(self._measured)]
        errors += [
            sum(b.whitening[i, j] * (b.parameter[j] - b.prior[j]) for j in names) for i in names
        ]
        b.misfit = Objective(expr=sum(error**2 for error in errors))
        parts = (b.reading, b.weight, b.prior, b.whitening)
        self._numbers = [data for part in parts for data in part.values()]
        # A fit without readings compiles the problem, and gives later fits a start.
        none = np.full(plan.measured.shape, np.nan)
        prior = np.array([s.values[name] for name in names])
        spread = np.diag([s.tags[name].std ** 2 for name in names])
        with suppress(SolveError):
            self._start = self.fit(plan.recipe, {}, (), none, none, (prior, spread), None)[1]

    def fit(
        self,
        recipe: np.ndarray,
        disturbances: Mapping[str, float],
        past: Sequence[float],
        readings: np.ndarray,
        noise: np.ndarray,
        prior: tuple[np.ndarray, np.ndarray],
        start: Any,
    ) -> tuple[np.ndarray, Any]:
        """Return the estimates, and a start for the next fit. A NaN reading is left out."""
        self._give(disturbances, past)
        taken = np.isfinite(readings)
        parts = [np.where(taken, readings, 0.0), np.where(taken, 1 / noise, 0.0), prior[0]]
        parts.append(np.linalg.inv(np.linalg.cholesky(prior[1])))
        _set(self._numbers, np.concatenate([part.ravel() for part in parts]))
        try:
            self._solve(recipe, start or self._start)
        except SolveError:
            names = listed(map(repr, self.statement.parameters))
            raise SolveError(f"no values of {names} fit the readings") from None
        return values_of(self._estimated), self.backend.save()
