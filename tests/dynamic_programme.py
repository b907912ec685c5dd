"""An independent optimum for small plants with a tank: a dynamic programme over whole levels.

It shares no code with the planner. Each unit is off, or runs at one of a few whole rates.
"""

import itertools
import math
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto


@dataclass
class Unit:
    """``powers`` gives the power at each rate. Times are in periods."""

    powers: dict
    min_up: int = 0
    min_down: int = 0
    start_cost: float = 0.0
    stop_cost: float = 0.0
    max_starts: int | None = None


def cheapest(units, prices, demands, level, bounds, final, past=None):
    """Return the least cost, or infinity. ``past`` has (on, periods so far) or None for each unit.

    A plan is at most a day long, so the limit on starts covers all of it.
    """
    begun = [
        (None, math.inf, 0) if p is None else (*p, int(p[0])) for p in past or [None] * len(units)
    ]
    costs = {(level, tuple(begun)): 0.0}
    for price, demand in zip(prices, demands, strict=True):
        reached = {}
        for (level, states), cost in costs.items():
            for choice in itertools.product(*map(_moves, units, states)):
                new = level + sum(rate for rate, *_ in choice) - demand
                if bounds[0] <= new <= bounds[1]:
                    key = (new, tuple(state for *_, state in choice))
                    total = cost + sum(price * power + fee for _, power, fee, _ in choice)
                    reached[key] = min(total, reached.get(key, math.inf))
        costs = reached
    return min((cost for (level, _), cost in costs.items() if level >= final), default=math.inf)


def _moves(unit, state):
    was, age, starts = state
    longest = max(unit.min_up, unit.min_down)
    for rate, power in {0: 0.0, **unit.powers}.items():
        on = rate > 0
        if was is None or on == was:
            yield rate, power, 0.0, (on, min(age + 1, longest), starts)
        elif age >= (unit.min_up if was else unit.min_down):
            count = starts + (on and unit.max_starts is not None)
            if not on or unit.max_starts is None or count <= unit.max_starts:
                yield rate, power, unit.start_cost if on else unit.stop_cost, (on, 1, count)


def process_of(units, bounds, final, **options):
    """The same plant as a process, in which each rate is a term inside the unit's term ``on``."""
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.demand = pyo.Param(initialize=1.0, mutable=True)
    m.unit = pyo.Block(range(len(units)))
    commitments = {}
    for i, unit in enumerate(units):
        b = m.unit[i]
        b.rate = pyo.Var(bounds=(0, max(unit.powers)), initialize=0)
        b.power = pyo.Var(bounds=(0, max(unit.powers.values())), initialize=0)
        b.on, b.off = Disjunct(), Disjunct()
        b.off.rate = pyo.Constraint(expr=b.rate == 0)
        b.off.power = pyo.Constraint(expr=b.power == 0)
        speeds = [[b.rate == rate, b.power == power] for rate, power in unit.powers.items()]
        if len(speeds) == 1:
            b.on.speed = pyo.Constraint([0, 1], rule=lambda _, k, rows=speeds[0]: rows[k])
        else:
            b.on.speed = Disjunction(expr=speeds)
        b.state = Disjunction(expr=[b.on, b.off])
        commitments[f"unit{i}"] = rto.Commitment(
            b.on,
            min_up=3600 * unit.min_up,
            min_down=3600 * unit.min_down,
            start_cost=unit.start_cost,
            stop_cost=unit.stop_cost,
            max_starts_per_day=unit.max_starts,
        )
    m.cost = pyo.Objective(expr=m.price * sum(b.power for b in m.unit.values()))
    rate = sum(b.rate for b in m.unit.values()) - m.demand
    return rto.Process(
        m,
        inputs={f"rate{i}": b.rate for i, b in m.unit.items()},
        disturbances={"price": m.price, "demand": m.demand},
        inventories={"tank": rto.Inventory(rate, bounds=bounds, final=final)},
        commitments=commitments,
        **options,
    )
