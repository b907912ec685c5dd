"""``Process.plan``."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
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
from pyomo_rto.planning.summary import CUT_SHORT, level_shortfalls, plan_of
from pyomo_rto.process import Optimizer, Process
from pyomo_rto.process.backends import Backend, backend_for, is_ours
from pyomo_rto.process.deadline import DeadlineError, until
from pyomo_rto.process.expressions import variables
from pyomo_rto.process.linking import is_on
from pyomo_rto.process.modes import Mode
from pyomo_rto.process.plan import Plan
from pyomo_rto.process.search import NativeSearch, other_search
from pyomo_rto.request import Request

_SMALL = 600  # Vars in all periods: up to here, the block is usually solved within a second
_SECOND_LOOK = 10.0  # seconds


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


def _by_the_block(
    process: Process, outlook: Outlook, limit: float, modes: Sequence[Mode] = ()
) -> Plan:
    """Solve ``MultiPeriod`` with the process's solver, starting from some modes if given."""
    model = ConcreteModel()
    model.plan = block = MultiPeriod(process=process, forecast=outlook)
    for (name, t), switch in block.switch.items() if modes else ():
        (binary,) = variables(switch)
        if not binary.fixed:
            binary.set_value(int(modes[t].get(name, is_on(name, modes[t]))))
    backend: Backend
    if not process.modes:
        backend = backend_for(model, process.solver, process.solver_options)
    elif process.transformation or not is_ours(process.solver):
        backend = other_search(model, process)
    else:
        backend = NativeSearch(model, process.solver, process.solver_options)
    with until(None if limit == math.inf else time.monotonic() + limit):
        backend.solve()
    remark = CUT_SHORT if backend.stopped else ""
    found = block.to_plan()
    return replace(found, gap=backend.gap * abs(found.objective), remark=remark)


def _by_the_search(
    process: Process, outlook: Outlook, gap: float, limit: float, outside: set[str]
) -> Plan:
    solver = process.problem(_PricedProblem, lambda _: None).solver
    solver.reset()
    solver.begin(Request(values=outlook.values_in(0)))
    effort = Effort(gap, surveys=256, rounds=30, patience=24, exact=True)
    ends = time.monotonic() + limit
    search = PlanSearch(solver, outlook, effort, limit)
    draft = search.run()
    found = plan_of(solver, outlook, draft)

    def excused(shortfall: Shortfall) -> bool:
        if shortfall.kind == "final" and process.inventories[shortfall.name].final is None:
            return True  # nobody asked for it
        return shortfall.kind in ("lower", "upper", "final") and shortfall.name in outside

    shortfalls = [*draft.shortfalls, *level_shortfalls(outlook, found)]
    broken = reasons.unkept(outlook, [each for each in shortfalls if not excused(each)])
    # In a model that is not convex the search can miss a corner, so a small one is solved whole.
    small = len(process.variables) * len(found) <= _SMALL
    if small and not outside and (not search.convex or math.isnan(draft.gap)):
        with suppress(SolveError, DeadlineError):
            left = min(max(ends - time.monotonic(), limit / 10), _SECOND_LOOK)
            other = _by_the_block(process, outlook, left, found.modes)
            gain = int(process.objective.sense) * (found.objective - other.objective)
            if broken or gain > gap * abs(found.objective):
                return other
    if broken:
        nearest = "in the time allowed" if math.isnan(draft.gap) else "at best"
        raise SolveError(f"{nearest}, {', and '.join(broken)}")
    return found
