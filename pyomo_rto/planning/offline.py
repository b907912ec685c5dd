"""``Process.plan``."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any

from pyomo.core import ConcreteModel

from pyomo_rto.durations import duration
from pyomo_rto.errors import SolveError, fraction
from pyomo_rto.planning import reasons
from pyomo_rto.planning.block import MultiPeriod  # type: ignore[attr-defined]
from pyomo_rto.planning.master import Shortfall
from pyomo_rto.planning.outlook import Outlook
from pyomo_rto.planning.points import PeriodSolver
from pyomo_rto.planning.search import Effort, PlanSearch
from pyomo_rto.planning.statement import read_outlook
from pyomo_rto.planning.summary import plan_of
from pyomo_rto.process import Optimizer, Process
from pyomo_rto.process.backends import Backend, is_ours
from pyomo_rto.process.deadline import DeadlineError, until
from pyomo_rto.process.plan import Plan
from pyomo_rto.process.search import other_search
from pyomo_rto.request import Request


class _PricedProblem:
    """A process's own economic problem for plans, in the form that ``Process.problem`` keeps."""

    def __init__(self, process: Process) -> None:
        def extend(optimizer: Optimizer) -> None:
            self.solver = PeriodSolver(optimizer)

        problem = Optimizer(process, extend=extend, calibrate=process.determined()).problem
        self.save, self.restore, self.assign = problem.save, problem.restore, problem.assign


def plan(
    process: Process,
    forecast: Any,
    start: Mapping[str, Any] | None,
    *,
    period: Any,
    running: Mapping[str, Any] | None,
    stopped: Mapping[str, Any] | None,
    gap: float,
    time_limit: Any,
) -> Plan:
    """Do what ``Process.plan`` describes."""
    gap = fraction("gap", gap)
    limit = math.inf if time_limit is None else duration("time_limit", time_limit)
    outlook = read_outlook(process, forecast, start, period, running, stopped)
    outside = {
        name
        for name, inventory in process.inventories.items()
        if not inventory.bounds[0] <= outlook.levels[name] <= inventory.bounds[1]
    }
    try:
        # The block's bounds are hard, so only the search can bring a level back.
        if (process.transformation or not is_ours(process.solver)) and not outside:
            return _by_the_block(process, outlook, limit)
        return _by_the_search(process, outlook, gap, limit, outside)
    except DeadlineError:
        raise SolveError("No plan was found: the time limit was reached.") from None
    except SolveError as error:
        raise SolveError(f"No plan was found: {str(error).rstrip('.')}.") from None


def _by_the_block(process: Process, outlook: Outlook, limit: float) -> Plan:
    model = ConcreteModel()
    model.plan = MultiPeriod(process=process, forecast=outlook)
    backend: Backend
    if process.modes:
        backend = other_search(model, process)
    else:
        backend = Backend(model, process.solver, process.solver_options)
    with until(None if limit == math.inf else time.monotonic() + limit):
        backend.solve()
    return Plan.from_dict(model.plan.to_plan().to_dict() | {"remark": backend.remark})


def _by_the_search(
    process: Process, outlook: Outlook, gap: float, limit: float, outside: set[str]
) -> Plan:
    solver = process.problem(_PricedProblem, lambda _: None).solver
    solver.calibrated = False
    solver.begin(Request(values=outlook.values_in(0)))
    effort = Effort(gap, surveys=256, rounds=30, patience=24, exact=True)
    draft = PlanSearch(solver, outlook, effort, limit).run()

    def excused(shortfall: Shortfall) -> bool:
        if shortfall.kind == "final" and process.inventories[shortfall.name].final is None:
            return True  # nobody asked for it
        return shortfall.kind in ("lower", "upper", "final") and shortfall.name in outside

    if broken := reasons.unkept(outlook, [s for s in draft.shortfalls if not excused(s)]):
        raise SolveError(f"at best, {', and '.join(broken)}")
    return plan_of(solver, outlook, draft)
