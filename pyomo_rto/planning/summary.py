"""From each period's steady state to a ``Plan``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.planning import reasons
from pyomo_rto.planning.links import Links
from pyomo_rto.planning.master import Shortfall
from pyomo_rto.planning.outlook import Outlook
from pyomo_rto.planning.points import PeriodSolver
from pyomo_rto.planning.search import Draft
from pyomo_rto.process.linking import is_on
from pyomo_rto.process.plan import Plan

CUT_SHORT = "the search was cut short, so a better plan may exist"


class Period(NamedTuple):
    """One period's steady state.

    ``cost`` is the objective as a cost, with any penalties. ``linked`` has the linked quantities.
    """

    inputs: dict[str, float]
    outputs: dict[str, float]
    mode: dict[str, str]
    objective: float
    cost: float
    linked: Sequence[float]


def summarise(links: Links, outlook: Outlook, periods: Sequence[Period], **more: Any) -> Plan:
    """Add up the levels and the costs of some steady states. ``more`` are fields of the plan."""
    process, hours = links.process, outlook.lengths / links.process.time_unit
    sense = int(process.objective.sense)
    linked = dict(zip(links.linked, np.array([p.linked for p in periods]).T, strict=True))
    objectives = np.array([p.objective for p in periods])

    levels = {}
    for name, inventory in process.inventories.items():
        path = outlook.levels[name] + np.append(0.0, np.cumsum(hours * linked["inventory", name]))
        # A level that the solver has taken to a bound is on it, and not beyond it by round-off.
        near = 1e-7 * max(np.abs(path).max(), np.ptp(path))
        for bound in (*inventory.bounds, outlook.finals[name]):
            path[1:][np.abs(path[1:] - bound) <= near] = bound
        levels[name] = path.tolist()

    running, charges = {}, {}
    for name, rules in process.commitments.items():
        running[name] = on = [is_on(process.switches[name], p.mode) for p in periods]
        was = outlook.spell(name).on
        changes = np.diff(np.array([on[0] if was is None else was, *on], int))
        cost = rules.start_cost * (changes > 0).sum() + rules.stop_cost * (changes < 0).sum()
        charges[name] = float(cost)
    for name, charge in process.peaks.items():
        charges[name] = 0.0
        for bill in outlook.bills(charge.per):
            rise = linked["peak", name][list(bill.overlaps)].max() - outlook.paid(
                name, charge, bill
            )
            charges[name] += outlook.price_of(charge, bill) * max(float(rise), 0.0)
    penalties = float(hours @ (np.array([p.cost for p in periods]) - sense * objectives))
    if abs(penalties) > 1e-9 * float(hours @ np.abs(objectives)):
        charges["penalties"] = penalties

    return Plan(
        objective=float(hours @ objectives) + sense * sum(charges.values()),
        edges=list(outlook.edges),
        zone=outlook.zone,
        disturbances={name: list(column) for name, column in outlook.forecast.items()},
        inputs={name: [p.inputs[name] for p in periods] for name in periods[0].inputs},
        outputs={name: [p.outputs[name] for p in periods] for name in periods[0].outputs},
        levels=levels,
        bounds={
            name: [x if math.isfinite(x) else None for x in outlook.bounds_of(name, inventory)]
            for name, inventory in process.inventories.items()
        },
        running=running,
        modes=[dict(p.mode) for p in periods],
        objectives=objectives.tolist(),
        charges=charges,
        **more,
    )


def plan_of(solver: PeriodSolver, outlook: Outlook, draft: Draft) -> Plan:
    """Return a search's result as a plan. A period that was not solved is its mixture."""
    process, links, periods = solver.process, solver.links, []
    for t, (mixture, solved) in enumerate(zip(draft.mixtures, draft.points, strict=True)):
        points = [solved] if solved else list(mixture.weights)
        weights = np.array([1.0] if solved else list(mixture.weights.values()))
        weights /= weights.sum()
        inputs = weights @ [[point.solution.inputs[u] for u in process.inputs] for point in points]
        objective, *outputs = (weights @ [point.reports[t] for point in points]).tolist()
        cost, *linked = weights @ [point.outcome(t, draft.heads[t]) for point in points]
        # What the level does to the cost, it does to the objective.
        moved = cost - weights @ [point.outcomes[t][0] for point in points]
        periods.append(
            Period(
                dict(zip(process.inputs, inputs.tolist(), strict=True)),
                dict(zip(process.measurements, outputs, strict=True)),
                mixture.cell.mode,
                objective + int(process.objective.sense) * float(moved),
                float(cost),
                linked,
            )
        )
    prices = {
        name: [(1 if kind == "budget" else -1) * float(m.prices[j]) + 0.0 for m in draft.mixtures]
        for j, (kind, name) in enumerate(links.linked, 1)
        if kind in ("inventory", "budget")
    }
    remarks = reasons.unkept(outlook, draft.shortfalls)
    remarks += [CUT_SHORT] * math.isnan(draft.gap)
    return summarise(
        links, outlook, periods, prices=prices, gap=float(draft.gap), remark="; ".join(remarks)
    )


def level_shortfalls(outlook: Outlook, plan: Plan) -> list[Shortfall]:
    """Return where a plan's levels, as the full model gives them, are out of bounds."""
    found = []
    for name, levels in plan.levels.items():
        (low, high), near = plan.bounds[name], 1e-5 * max(np.ptp(levels), abs(levels[0]))
        for t, level in enumerate(levels[1:]):
            beyond = {"lower": -math.inf if low is None else low - level}
            beyond["upper"] = -math.inf if high is None else level - high
            beyond["final"] = outlook.finals[name] - level if t == len(plan) - 1 else 0.0
            found += [Shortfall(kind, name, t, x) for kind, x in beyond.items() if x > near]
    return found
