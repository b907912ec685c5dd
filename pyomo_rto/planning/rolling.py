"""One cycle's plan, started from the last."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_rto.planning import reasons
from pyomo_rto.planning.first_period import FirstPeriod, Guidance
from pyomo_rto.planning.horizon import GAP
from pyomo_rto.planning.outlook import Outlook, Spell
from pyomo_rto.planning.points import PeriodSolver, Recipe
from pyomo_rto.planning.search import Effort, PlanSearch
from pyomo_rto.planning.statement import final_levels
from pyomo_rto.planning.summary import plan_of
from pyomo_rto.process import Optimizer
from pyomo_rto.process.plan import Plan
from pyomo_rto.request import Request


def replan(
    solver: PeriodSolver,
    outlook: Outlook,
    gap: float,
    seconds: float,
    last: Sequence[Guidance] = (),
) -> tuple[Plan, list[Guidance], str]:
    """Return a plan, its guidance for each period, and the reason for its first period.

    The ``last`` plan, shifted to the new periods, gives the search its first modes and prices.
    """
    hints = {}
    for t in outlook.periods:
        middle = (outlook.edges[t] + outlook.edges[t + 1]) / 2
        if old := next((period for period in last if period.start <= middle < period.end), None):
            hints[t] = Recipe(np.array(old.prices), mode=old.mode)
    # The next cycle will plan again, so this search stops where an off-line one would polish.
    effort = Effort(gap, surveys=64, rounds=8, patience=2, exact=False)
    draft = PlanSearch(solver, outlook, effort, seconds, hints).run()
    plan = plan_of(solver, outlook, draft)
    guidance = [
        Guidance(
            outlook.edges[t],
            outlook.edges[t + 1],
            dict(mixture.cell.mode),
            solver.tamed(Recipe(mixture.prices)).prices.tolist(),
            mixture.outcome.tolist(),
            {name: column[t] for name, column in plan.inputs.items()},
        )
        for t, mixture in enumerate(draft.mixtures)
    ]
    points = [max(mixture.weights, key=mixture.weights.__getitem__) for mixture in draft.mixtures]
    prices = [name for name in outlook.forecast if name in solver.prices]
    return plan, guidance, reasons.why(plan, outlook, points, prices)


def plan_again(
    optimizer: Optimizer, stored: Mapping[str, Any], asked: Request, changed: Request
) -> tuple[Request, str]:
    """Return the first period's request for a stored cycle with changes, and the plan's reason.

    ``stored`` is that cycle's outlook, and ``asked`` its request. A disturbance with a forecast
    changes in the first period only. All other changes hold over the whole horizon.
    """
    outlook, process = Outlook.from_dict(copy.deepcopy(stored)), optimizer.process
    for name, number in changed.values.items():
        if name in outlook.forecast:
            outlook.forecast[name][0] = number
        else:
            (outlook.levels if name in outlook.levels else outlook.values)[name] = number
    outlook.finals, outlook.limits = final_levels(process, outlook.levels), dict(changed.limits)

    # That cycle's locks were for minimum times, which the outlook has, or for one move's reach.
    only, without = changed.only - asked.only, changed.without - asked.without
    for name, switch in process.switches.items():
        if switch in (without if outlook.spell(name).on else only):
            outlook.spells[name] = Spell(outlook.spell(name).on)
    solver = PeriodSolver(optimizer)
    solver.begin(changed.replace(only=only, without=without))
    _, guidance, why = replan(solver, outlook, GAP, math.inf)
    first = FirstPeriod(solver, outlook.spells, outlook.cycle or 0.0)
    return first.following(changed, guidance[0], outlook.inputs), why
