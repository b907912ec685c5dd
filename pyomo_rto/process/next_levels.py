"""The limits by which one cycle keeps the levels and the budgets."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import Block, Constraint, Expression, Param

from pyomo_rto.process.problem import Problem


def add_next_levels(problem: Problem) -> list[str]:
    """Put a block ``ahead`` on an economic problem, and return the names of its limits.

    They are ``<tag>.lower`` and ``<tag>.upper`` for an inventory, and its name for a budget::

        lower + margin <= level + span * rate <= upper - margin
        used + span * rate <= limit

    ``span`` is the time for which the setpoints will stand, in the process's ``time_unit``. An
    inventory's rate is the model's, with a ``bias`` that starts as none. The block's ``linked``
    has those rates, the budgets' rates and the charged quantities, for corrections to reach.
    """
    process, find = problem.process, problem.find
    b = problem.block.ahead = Block(concrete=True)
    stores, units = list(process.inventories), process.commitments.values()
    b.span = Param(initialize=0.0, mutable=True)
    b.margin = Param(stores, initialize=0.0, mutable=True)
    b.used = Param(list(process.budgets), initialize=0.0, mutable=True)
    b.bias = Param(stores, range(2 + len(units)), initialize=0.0, mutable=True)

    linked: dict[tuple[str, str], Any] = {}
    for name, inventory in process.inventories.items():
        by_unit = sum(b.bias[name, i] * find(unit.on) for i, unit in enumerate(units, 2))
        rate = (1 + b.bias[name, 1]) * find(inventory.rate)
        linked["inventory", name] = b.bias[name, 0] + rate + by_unit
    linked |= {("budget", name): find(x.rate) for name, x in process.budgets.items()}
    linked |= {("peak", name): find(x.quantity) for name, x in process.peaks.items()}
    b.linked = Expression(list(linked), initialize=linked)

    rows, sizes = {}, {}
    for name, inventory in process.inventories.items():
        level = problem.expression(name) + b.span * b.linked["inventory", name]
        low, high = inventory.bounds
        for side, bound, row in (
            (f"{name}.lower", low, level - b.margin[name] >= low),
            (f"{name}.upper", high, level + b.margin[name] <= high),
        ):
            if math.isfinite(bound):
                rows[side] = row
                sizes[side] = high - low if high - low < math.inf else process.scale(name)
    for name, budget in process.budgets.items():
        rows[name] = b.used[name] + b.span * b.linked["budget", name] <= budget.limit
        sizes[name] = budget.limit or 1.0
    b.keep = Constraint(list(rows), rule=lambda _, name: rows[name])
    problem.add_limits(b.keep.values(), list(rows))
    problem.limit_scales |= sizes
    return list(rows)
