"""One cycle's plan, started from the last."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_rto.planning import reasons
from pyomo_rto.planning.first_period import Guidance
from pyomo_rto.planning.outlook import Outlook
from pyomo_rto.planning.points import PeriodSolver, Recipe
from pyomo_rto.planning.search import Effort, PlanSearch
from pyomo_rto.planning.summary import plan_of
from pyomo_rto.process.plan import Plan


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
    prices = [name for name in outlook.forecast if name in solver.explicit]
    return plan, guidance, reasons.why(plan, outlook, points, prices)
