"""A user's dynamic model, with names for its inputs, sensors and uncertain numbers."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_rto.batch.crosscheck import crosscheck
from pyomo_rto.batch.mesh import MOST_ELEMENTS, Decisions, Mesh
from pyomo_rto.batch.problems import Plan, Planner
from pyomo_rto.batch.solution import BatchSolution, Check, check, integrated, planned
from pyomo_rto.batch.statement import FINAL_TIME, Statement
from pyomo_rto.batch.trajectory import Follower
from pyomo_rto.errors import DataError, ModelError, SolveError, suggestion
from pyomo_rto.solvers.recent import keep

__all__ = ["BatchProcess"]

_PLANNERS_KEPT = 10
_FINEST = 32  # elements in an interval, when the mesh chooses itself


class BatchProcess:
    """An undiscretised ``pyomo.dae`` model of a batch, and which of its components are what.

    The batch is cut into intervals of equal length, and each input is constant on each. The
    model's time-indexed inequalities and its Vars' bounds are path limits, and its other
    inequalities are end-point limits. The model is read once, and never changed.

    Parameters
    ----------
    model, time
        A concrete model with one Objective, and its ContinuousSet.
    inputs, measurements, parameters, disturbances : mapping, optional
        As for ``Process``. A component may be indexed by time, or be a slice such as
        ``m.c[:, "A"]``. An input that is not is chosen once, before the batch. A member at the
        first time point is an initial value. A disturbance is known before the batch.
    final_time : Var or Input, optional
        The length of the batch, if it is free. The model's rates are multiplied by it.
    intervals
        The number of intervals.
    elements : int or sequence of int, optional
        The number of finite elements in each interval. By default they are doubled until the
        solution is within 1e-4 of the integrator's.
    points, scheme
        The number of collocation points in an element, and "radau" or "legendre".
    solver_options : mapping, optional
        Options for Ipopt.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo import dae
    >>> m = pyo.ConcreteModel()
    >>> m.t = dae.ContinuousSet(bounds=(0, 1))
    >>> m.level, m.feed = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 2))
    >>> m.tf, m.rise = pyo.Var(initialize=1), dae.DerivativeVar(m.level)
    >>> m.level[0].fix(0)
    >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.tf * m.feed[t])
    >>> m.full = pyo.Constraint(expr=m.level[1] >= 10)
    >>> m.quickest = pyo.Objective(expr=m.tf)
    >>> batch = BatchProcess(m, time=m.t, inputs={"feed": m.feed}, final_time=m.tf)
    >>> round(batch.optimize().objective, 6)
    5.0
    """

    def __init__(
        self,
        model: Any,
        *,
        time: Any,
        inputs: Mapping[str, Any] | None = None,
        measurements: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        disturbances: Mapping[str, Any] | None = None,
        final_time: Any = None,
        intervals: int = 8,
        elements: int | Iterable[int] | None = None,
        points: int = 3,
        scheme: str = "radau",
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        elements = tuple(elements) if isinstance(elements, Iterable) else elements
        self._defaults = (intervals, elements, points, scheme)
        self._mesh(None, None, None, None)
        roles = {
            "input": inputs,
            "measurement": measurements,
            "parameter": parameters,
            "disturbance": disturbances,
        }
        s = Statement(model, time, roles, final_time)
        crosscheck(s, model, time)
        self.name = model.name
        self.inputs, self.measurements = s.inputs, s.measurements
        self.parameters, self.disturbances = s.parameters, s.disturbances
        self._follower = Follower(s)
        self._solver_options = dict(solver_options or {})
        self._planners: dict[Mesh, Planner] = {}
        self._design: Any = None

    def _mesh(self, intervals: Any, elements: Any, points: Any, scheme: Any) -> Mesh:
        given = zip((intervals, elements, points, scheme), self._defaults, strict=True)
        intervals, elements, points, scheme = (own if x is None else x for x, own in given)
        return Mesh.checked(intervals, 1 if elements is None else elements, points, scheme)

    def _planner(self, mesh: Mesh, coarser: Planner | None) -> Planner:
        planner = self._planners.get(mesh)
        if planner is None:
            known = None if coarser is None else coarser.nominal
            planner = Planner(self, mesh, None if known is None else known.recipe)
        keep(self._planners, mesh, planner, _PLANNERS_KEPT)
        return planner

    def _read(self, values: Any, *, inputs: bool = True) -> tuple[dict[str, float], dict[str, Any]]:
        """Return all the parameters and disturbances, and the inputs that ``values`` gives."""
        s = self._follower.statement
        if values is not None and not hasattr(values, "items"):
            raise DataError(f"Give the values as a mapping from tag to number, not {values!r}.")
        given = {name: s.values[name] for name in (*s.parameters, *s.disturbances)}
        chosen: dict[str, Any] = {}
        for name, x in () if values is None else values.items():
            known = s.values if inputs else given
            if name not in known:
                raise DataError(f"{name!r} is not a tag that can be set. {suggestion(name, known)}")
            many = (name in s.profiles and isinstance(x, (list, tuple))) or np.ndim(x) == 1
            try:
                if many and name not in s.profiles:
                    raise DataError("one number holds for the whole batch")
                number = [s.tags[name].number(v) for v in x] if many else s.tags[name].number(x)
            except DataError as error:
                raise DataError(f"For '{name}', {error}.") from None
            chosen[name] = number
        given |= {name: chosen.pop(name) for name in given if name in chosen}
        if not chosen.get(FINAL_TIME, 1.0) > 0:
            raise DataError(f"'{FINAL_TIME}' must be positive, not {chosen[FINAL_TIME]:g}.")
        return given, chosen

    def _optimum(
        self, given: dict[str, float], chosen: dict[str, Any], mesh: Mesh, adapt: bool
    ) -> tuple[Planner, Plan, Check]:
        """Solve, on finer and finer meshes if ``adapt``."""
        s = self._follower.statement
        if not s.inputs and not s.free_time:
            raise ModelError("There is nothing to choose. Declare an input, or final_time=.")
        _require_lengths(chosen, mesh.intervals)
        held = Decisions(s, mesh.intervals).vector(chosen)
        planner, best = None, None
        while True:
            planner = self._planner(mesh, planner)
            try:
                plan = planner.solve(given, held=held)
            except SolveError as error:
                if best is not None:
                    return best
                if not adapt or max(mesh.elements) > 1 or 4 * mesh.intervals > MOST_ELEMENTS:
                    raise SolveError(f"No best recipe was found: {error}.") from None
                mesh = replace(mesh, elements=(4,) * mesh.intervals)
                continue
            best = planner, plan, check(self._follower, planner, plan, given)
            counts = np.array(mesh.elements)
            finer = np.where(best[2].coarse, np.minimum(2 * counts, _FINEST), counts)
            if not adapt or (finer == counts).all() or finer.sum() > MOST_ELEMENTS:
                return best
            mesh = replace(mesh, elements=tuple(finer.tolist()))

    def optimize(
        self,
        values: Mapping[str, Any] | None = None,
        *,
        intervals: int | None = None,
        elements: int | Iterable[int] | None = None,
        points: int | None = None,
        scheme: str | None = None,
    ) -> BatchSolution:
        """Return the best recipe within the limits, checked against the integrator.

        ``values`` gives parameters and disturbances by tag; those left out keep the model's
        values. An input or ``"final_time"`` that is given is held there while the others are
        optimised. The other arguments replace those of the process, for this call.

        Raises
        ------
        SolveError
            If the limits cannot be met, or no optimum is found.

        Warns
        -----
        UserWarning
            If the mesh is too coarse, or a path limit is broken between its points.
        """
        given, chosen = self._read(values)
        mesh = self._mesh(intervals, elements, points, scheme)
        adapt = elements is None and self._defaults[1] is None
        planner, plan, found = self._optimum(given, chosen, mesh, adapt)
        for words in found.warnings:
            warnings.warn(words, stacklevel=2)
        return planned(self._follower, planner, plan, given, found)

    def simulate(self, values: Mapping[str, Any] | None = None) -> BatchSolution:
        """Integrate a batch. Limits are reported, not kept.

        ``values`` is as for ``optimize``. An input is a number, or a sequence with one for each of
        any number of equal intervals.
        """
        given, chosen = self._read(values)
        s = self._follower.statement
        count = max((len(x) for x in chosen.values() if np.ndim(x)), default=self._defaults[0])
        _require_lengths(chosen, max(count, 1))
        decisions = Decisions(s, count)
        recipe = decisions.vector({**s.values, **chosen})
        return integrated(self._follower, recipe, decisions.times(recipe), given)

    def __repr__(self) -> str:
        groups = ("inputs", "measurements", "parameters", "disturbances")
        parts = [f"{g}={list(getattr(self, g))}" for g in groups if getattr(self, g)]
        return f"BatchProcess({', '.join([repr(self.name), *parts])})"


def _require_lengths(chosen: Mapping[str, Any], intervals: int) -> None:
    for name, x in chosen.items():
        if np.ndim(x) and len(x) != intervals:
            raise DataError(f"'{name}' has {len(x)} values for {intervals} intervals.")
