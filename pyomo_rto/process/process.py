"""A user's model, with names for its setpoints, sensors and uncertain numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from typing import Any, ClassVar

from pyomo_rto.errors import (
    DataError,
    RTOError,
    SolveError,
    require_known,
)
from pyomo_rto.process.economic_problem import EconomicProblem
from pyomo_rto.process.finder import ModeFinder
from pyomo_rto.process.modes import Mode, NoTermError
from pyomo_rto.process.plan import Plan
from pyomo_rto.process.simulation import Simulation
from pyomo_rto.process.solution import Solution
from pyomo_rto.process.tagged import WIDE, TaggedModel, is_placeholder
from pyomo_rto.request import Request

__all__ = ["Process"]


class Process(TaggedModel):
    """A Pyomo model, and which of its components are setpoints, sensors and parameters.

    Parameters
    ----------
    model
        A concrete model that already solves. It is cloned, and never changed.
    inputs, measurements, parameters, disturbances : mapping, optional
        From a tag to a component, or to an ``Input``, ``Measurement``, ``Parameter`` or
        ``Disturbance`` that wraps one.
    limits : mapping, optional
        From a name to an operating limit: an inequality, a Var with bounds, or a ``Limit`` that
        gives one a priority or a penalty. The other limits are named after their constraints.
    inventories, commitments, budgets, peaks : mapping, optional
        From a name to an ``Inventory``, a ``Commitment``, a ``Budget`` or a ``PeakCharge``. These
        link one period to the next, in ``plan`` and in a loop.
    time_unit : duration
        The time that the objective and their rates are given for.
    physical : iterable, optional
        Inequalities, and Vars with bounds, that always hold. The model's other inequalities, and
        the bounds of its measured Vars, are operating limits: ``optimize`` keeps them, and
        ``simulate`` reports them.
    solver : str or solver, optional
        Any Pyomo solver. The default is ``"rto.ipopt"``, or ``"rto.gdp"`` for a model with
        disjunctions or discrete Vars.
    solver_options : mapping, optional
        Options for that solver.
    transformation : str, optional
        Such as ``"gdp.bigm"`` or ``"gdp.hull"``. It is applied to a fresh copy for each optimum.
    mode_tolerance
        By what share of its size a term's condition may be missed and still hold.

    Attributes
    ----------
    model
        The clone. Edits to it, such as a new price, reach the next call and the next cycle.
    inputs, measurements, parameters, disturbances : dict
        A record for each tag, with its ``component`` on the clone.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.feed, m.made = pyo.Var(bounds=(0, 10)), pyo.Var()
    >>> m.price = pyo.Param(initialize=4.0, mutable=True)
    >>> m.reactor = pyo.Constraint(expr=m.made == pyo.log(1 + m.feed))
    >>> m.profit = pyo.Objective(expr=m.price * m.made - m.feed, sense=pyo.maximize)
    >>> process = Process(m, inputs={"feed": m.feed}, disturbances={"price": m.price})
    >>> round(process.optimize({"price": 6.0}).inputs["feed"], 6)
    5.0
    """

    planner: ClassVar[Callable[..., Plan]]  # set by the package ``planning``, which lies above

    def size_inputs(self) -> None:
        """Scale each input without a real range or a step limit by its size at the optimum."""
        vague = {}
        for name, tag in self.inputs.items():
            low, high = tag.own_limits()
            if high - low >= WIDE and tag.max_step == math.inf and name not in self._sized:
                vague[name] = high - low
        if vague:
            self._sized |= vague.keys()
            with suppress(RTOError):
                for name, x in self.optimize().inputs.items():
                    size = max(abs(x), self.tags[name].typical)
                    if name in vague and 1e-9 < size < 1e12:
                        self._scales[name] = (
                            size if is_placeholder(vague[name], size) else vague[name]
                        )

    def find_mode(self, readings: Mapping[str, Any] | None = None) -> Mode:
        """Return the selected term of each disjunction, by name, at some readings by tag.

        A status tag, or an indicator that is an input or a disturbance, selects its term. A
        condition on a measured quantity is judged by its reading, and any other by the model. If
        no term holds within ``mode_tolerance``, the nearest counts if noise can explain the miss.
        Of several that hold, the one with the better objective counts, and then the earlier.

        Raises
        ------
        DataError
            If the readings fit no term.
        """
        self.refresh()
        if not self.modes:
            return {}
        good = {}
        for name, given in dict({} if readings is None else readings).items():
            require_known([name], self.tags, "tag")
            with suppress(DataError):  # a bad reading says nothing
                good[name] = self.tags[name].number(given)
        values = {name: x for name, x in good.items() if self.owner.get(name) == name}
        for name, x in good.items():  # a sensor stands in for a setpoint that was not read
            if (owner := self.owner.get(name)) is not None and owner not in values:
                values[owner] = self.tags[owner].from_model(self.tags[name].to_model(x))
        self.require_values(values, inputs=self.determined())
        return self.locate(values, {y: x for y, x in good.items() if y in self.measurements})

    def locate(
        self, values: Mapping[str, float], readings: Mapping[str, float] | None = None
    ) -> Mode:
        """Do what ``find_mode`` does, with the given values and the sensors' readings checked."""
        self._finder = self._finder or ModeFinder(self)
        return dict(self._finder.locate(values, readings or {}))

    def simulation(self, values: Mapping[str, float]) -> Simulation:
        """Return the simulation problem, solved at ``values``, to take derivatives from."""
        simulation = self.problem(Simulation, lambda problem: problem.settle({}))
        simulation.settle(values)
        return simulation

    def simulate(
        self, values: Mapping[str, Any] | None = None, *, mode: Mapping[str, str] | None = None
    ) -> Solution:
        """Return the steady state at the given inputs, disturbances and parameters.

        Tags that are left out keep the model's values. Limits are reported, not kept. The mode is
        the one that the values fit, unless ``mode`` gives one; its conditions are then not checked.

        Raises
        ------
        ModelError
            If the equations do not determine the states.
        SolveError
            If no steady state is found.
        """
        given = self.check_values(values)
        try:
            with nullcontext() if mode is None else self.within(mode):
                return self.simulation(given).solution()
        except NoTermError as error:
            raise NoTermError(f"No steady state was found, because {error}.") from None

    def optimize(self, values: Mapping[str, Any] | None = None) -> Solution:
        """Return the best steady state within the limits.

        ``values`` gives disturbances and parameters by tag; those left out keep the model's
        values. An input that is given stays at that value while the others are optimised.

        Raises
        ------
        SolveError
            If the limits cannot be met, or no optimum is found.
        """
        given, plain = self.check_values(values), Request(elastic=False)
        problem = self.problem(EconomicProblem, lambda problem: problem.answer(plain))
        self.require_values(given, inputs=False)
        pinned = {u: (given[u],) * 2 for u in self.inputs if u in given}
        try:
            return problem.answer(plain.replace(values=given, bounds=pinned))
        except SolveError as error:
            raise SolveError(f"No optimum was found: {problem.in_own_names(error)}.") from None

    def plan(
        self,
        forecast: Any,
        start: Mapping[str, Any] | None = None,
        *,
        period: Any = None,
        running: Mapping[str, Any] | None = None,
        stopped: Mapping[str, Any] | None = None,
        gap: float = 1e-6,
        time_limit: Any = "1min",
    ) -> Plan:
        """Return the best way to run through some periods, within the limits of each.

        Parameters
        ----------
        forecast : DataFrame
            A column for each disturbance tag that changes. Its index has times, or counts the
            periods.
        start : mapping, optional
            Each inventory's level. It may also give parameters, other disturbances, and the
            inputs from which the first period ramps.
        period : duration or list of durations, optional
            The length of the periods, or of each. The default is that of the forecast's rows, and
            else the ``time_unit``.
        running, stopped : mapping, optional
            For how long some committed units have run, or rested. A unit whose past is unknown
            begins in either state at no cost.
        gap
            The share of the money at stake by which the plan may miss the best.
        time_limit : duration or None
            After this time, the best schedule so far is completed and returned with a remark.

        Raises
        ------
        DataError
            If the forecast has a gap or an unknown column, or a level is missing.
        SolveError
            If no plan keeps the levels, the limits and the commitments. The message says what the
            nearest one misses.
        """
        options = {"running": running, "stopped": stopped, "gap": gap, "time_limit": time_limit}
        return Process.planner(self, forecast, start, period=period, **options)
