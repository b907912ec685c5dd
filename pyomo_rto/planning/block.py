"""The multi-period problem as a Pyomo block."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Block, Constraint, Expression, Objective, RangeSet, Var, value
from pyomo.core.base.block import BlockData, declare_custom_block

from pyomo_rto.errors import ModelError
from pyomo_rto.planning.links import Links, heads_of
from pyomo_rto.planning.outlook import DAY, Outlook
from pyomo_rto.planning.statement import read_outlook
from pyomo_rto.planning.summary import Period, summarise
from pyomo_rto.process import Process
from pyomo_rto.process.choice import DisjunctiveProblem
from pyomo_rto.process.linking import is_on
from pyomo_rto.process.plan import Plan
from pyomo_rto.process.tagged import TaggedModel
from pyomo_rto.process.transformed import snapshot


@declare_custom_block(name="MultiPeriod", rule="build")
class MultiPeriodData(BlockData):
    """A copy of a process's economic problem for each period, and what links the periods.

    With ``h[t]`` the length of period ``t`` in the process's ``time_unit``, it is::

        minimise    sum(h[t] * cost[t]) + the costs of starts and stops + the charges on peaks
        subject to  level[t + 1] == level[t] + h[t] * rate[t],  within the inventory's bounds
                    on[t] - on[t - 1] == start[t] - stop[t]
                    sum(start[s] for the periods within min_up of t) <= on[t]
                    sum(stop[s] for the periods within min_down of t) <= 1 - on[t]
                    sum(start[s] for the periods within a day of t) <= max_starts_per_day
                    |input[t] - input[t - 1]| <= max_step, or max_jump if its terms change
                    sum(h[t] * rate[t] for a billing period) <= the budget
                    quantity[t] <= the billing period's peak

    Each copy keeps the model's disjunctions. Its Params have become that period's numbers, and
    its Vars have the bounds that its constraints imply, so ``gdp.bigm`` and ``gdp.hull`` apply.

    Parameters
    ----------
    process
        The process, with its inventories, commitments, budgets and peaks.
    forecast, start, period, running, stopped
        As for ``Process.plan``.

    Attributes
    ----------
    period : Block
        The copies, from 0. ``period[3].power`` is the model's ``power`` in the fourth.
    level : Var
        By inventory and edge. Edge 0 is the start, and edge ``t + 1`` the end of period ``t``.
    on : Expression
    start, stop : Var
        By unit and period.
    peak : Var
        By charge and billing period.
    total : Objective
        In the sense of the model's own.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import MultiPeriod
    >>> from pyomo_rto.models import mill
    >>> m = pyo.ConcreteModel()
    >>> m.day = MultiPeriod(
    ...     process=mill.process(), forecast={"price": [90, 20, 30, 80]}, start={"silo": 500}
    ... )
    >>> m.quiet = pyo.Constraint(expr=m.day.period[1].feed + m.day.period[2].feed <= 160)
    >>> _ = pyo.SolverFactory("rto.gdp").solve(m)
    >>> [round(feed) for feed in m.day.to_plan().inputs["feed"]]
    [60, 100, 60, 0]
    """

    def build(
        self,
        *index: Any,
        process: Process,
        forecast: Any,
        start: Mapping[str, Any] | None = None,
        period: Any = None,
        running: Mapping[str, Any] | None = None,
        stopped: Mapping[str, Any] | None = None,
    ) -> None:
        """Declare the copies and the rows between them."""
        if not isinstance(process, Process) or process.objective is None:
            raise ModelError("MultiPeriod takes a Process whose model has an Objective.")
        outlook = read_outlook(process, forecast, start, period, running, stopped)
        problem = DisjunctiveProblem(process, [*process.inputs, *heads_of(process)])
        links, hours = Links(problem), (outlook.lengths / process.time_unit).tolist()
        # A tuple hides these from Pyomo, which would take them for components of this block.
        self._made_from = (links, outlook)
        self.periods = RangeSet(0, len(hours) - 1)
        self._copy(problem, links, outlook)

        self.level = Var(
            list(process.inventories),
            RangeSet(0, len(hours)),
            initialize=lambda _, name, t: outlook.levels[name],
        )
        self.balance, self.head, self.final = (Constraint(AnyIndex) for _ in range(3))
        for name in process.inventories:
            self._store(name, links, outlook, hours)

        units = list(process.commitments)
        self.on = Expression(
            units, self.periods, rule=lambda b, name, t: b.switch[process.switches[name], t]
        )
        self.start, self.stop = (Var(units, self.periods, bounds=(0, 1)) for _ in range(2))
        self.was_on = Var(units, bounds=(0, 1))
        self.switching, self.spell, self.min_up, self.min_down, self.daily_starts = (
            Constraint(AnyIndex) for _ in range(5)
        )
        charges = [self._commit(name, process, outlook) for name in units]

        self.changed, self.flip = (Var(AnyIndex, dense=False, bounds=(0, 1)) for _ in range(2))
        self.ramp, self.change = Constraint(AnyIndex), Constraint(AnyIndex)
        for name in links.ramps:
            self._ramp(name, links, outlook)

        self.budget = Constraint(AnyIndex)
        for name, budget in process.budgets.items():
            for i, bill in enumerate(outlook.bills(budget.per)):
                used = sum(x * self.quantity["budget", name, t] for t, x in bill.overlaps.items())
                self.budget[name, i] = used / process.time_unit <= bill.share * budget.limit

        self.peak, self.below_peak = Var(AnyIndex, dense=False), Constraint(AnyIndex)
        for name, charge in process.peaks.items():
            for i, bill in enumerate(outlook.bills(charge.per)):
                self.peak[name, i].setlb(charge.included)
                for t in bill.overlaps:
                    self.below_peak[name, i, t] = (
                        self.quantity["peak", name, t] <= self.peak[name, i]
                    )
                charges.append(charge.price * (self.peak[name, i] - charge.included))

        cost = sum(h * self.cost[t] for t, h in enumerate(hours)) + sum(charges)
        sense = process.objective.sense
        self.total = Objective(expr=int(sense) * cost, sense=sense)

    def _copy(self, problem: DisjunctiveProblem, links: Links, outlook: Outlook) -> None:
        """Make each period's copy of the economic problem, with names for what links it."""
        process = links.process
        for tie in process.structure.ties:
            problem.find(tie).activate()
        economics = problem.block
        economics.declare(problem.limit_scales)
        for name, price in problem.limit_prices.items():
            economics.soften(name, price)
        economics.finish(problem.objective)
        for name in links.heads:
            problem.restrict(name, *process.inventories[name].bounds)

        tags = [*process.inputs, *process.measurements, *links.heads]
        parts = {("tag", name): problem.expression(name) for name in tags}
        parts |= links.quantities(problem)
        parts |= {("switch", name): problem.find(var) for name, var in links.binaries.items()}
        parts["objective", ""] = problem.objective.expr
        economics.part = Expression(list(parts), initialize=parts)

        self.period = Block(self.periods)
        self.cost = Expression(self.periods)
        self.quantity, self.switch = Expression(AnyIndex), Expression(AnyIndex)
        for t in outlook.periods:
            problem.assign(outlook.values_in(t))
            for name in process.inputs:
                problem.restrict(name, *problem.bounds(name))
            for name in links.heads:  # the first level is known, and may be beyond its bounds
                first = (outlook.levels[name],) * 2
                problem.restrict(name, *(process.inventories[name].bounds if t else first))
            copy, (own,) = snapshot(problem.model, [economics])
            self.period[t].transfer_attributes_from(copy)
            own.total.deactivate()
            self.cost[t] = own.total.expr
            for (kind, name), part in own.part.items():
                if kind == "switch":
                    self.switch[name, t] = part
                else:
                    self.quantity[kind, name, t] = part

    def _store(self, name: str, links: Links, outlook: Outlook, hours: list[float]) -> None:
        low, high = (
            x if math.isfinite(x) else None for x in links.process.inventories[name].bounds
        )
        self.level[name, 0].fix(outlook.levels[name])
        for t, h in enumerate(hours):
            self.level[name, t + 1].bounds = (low, high)
            gain = h * self.quantity["inventory", name, t]
            self.balance[name, t] = self.level[name, t + 1] == self.level[name, t] + gain
            if t and name in links.heads:
                self.head[name, t] = self.quantity["tag", name, t] == self.level[name, t]
        self.final[name] = self.level[name, len(hours)] >= outlook.finals[name]

    def _commit(self, name: str, process: TaggedModel, outlook: Outlook) -> Any:
        """Add a unit's rules, and return the cost of its starts and stops."""
        rules, was = process.commitments[name], outlook.spell(name).on
        if was is not None:
            self.was_on[name].fix(float(was))
        for t in outlook.kept(name, rules):
            self.spell[name, t] = self.on[name, t] == float(bool(was))
        for t in outlook.periods:
            on, before = self.on[name, t], self.on[name, t - 1] if t else self.was_on[name]
            self.switching[name, t] = on - before == self.start[name, t] - self.stop[name, t]
            starts = sum(self.start[name, s] for s in outlook.within(rules.min_up, t))
            stops = sum(self.stop[name, s] for s in outlook.within(rules.min_down, t))
            self.min_up[name, t], self.min_down[name, t] = starts <= on, stops <= 1 - on
            if rules.max_starts_per_day is not None:
                starts = sum(self.start[name, s] for s in outlook.within(DAY, t))
                self.daily_starts[name, t] = starts <= outlook.starts_left(name, rules, t)
        return sum(
            rules.start_cost * self.start[name, t] + rules.stop_cost * self.stop[name, t]
            for t in outlook.periods
        )

    def _ramp(self, name: str, links: Links, outlook: Outlook) -> None:
        for t in outlook.periods:
            if t == 0 and name not in outlook.inputs:
                continue
            reach, jumping = links.reach(name, outlook.steps(t))
            if name in links.jumps:
                reach += (jumping - reach) * self._changed(name, links.jumps[name], outlook, t)
            before = self.quantity["ramp", name, t - 1] if t else outlook.inputs[name]
            move = self.quantity["ramp", name, t] - before
            self.ramp[name, t, "up"], self.ramp[name, t, "down"] = move <= reach, -move <= reach

    def _changed(self, name: str, switches: list[str], outlook: Outlook, t: int) -> Any:
        """Return a Var that is 1 if one of some switches changes as a period starts, else 0."""
        changed = self.changed[name, t]
        if t == 0 and not outlook.mode:
            return changed
        for switch in switches:
            now, flip = self.switch[switch, t], self.flip[name, t, switch]
            before = self.switch[switch, t - 1] if t else float(is_on(switch, outlook.mode))
            rows = [now - before <= changed, before - now <= changed]
            rows += [flip <= now + before, flip <= 2 - now - before]
            for i, row in enumerate(rows):
                self.change[name, t, switch, i] = row
        self.change[name, t] = changed <= sum(self.flip[name, t, switch] for switch in switches)
        return changed

    def to_plan(self) -> Plan:
        """Return the solution that is loaded in this block, as a ``Plan``."""
        links, outlook = self._made_from
        process, periods = links.process, []
        try:
            for t in outlook.periods:
                now = {key[:2]: value(x) for key, x in self.quantity.items() if key[2] == t}
                mode = _mode(process, {k: value(self.switch[k, t]) for k in links.binaries})
                periods.append(
                    Period(
                        {name: now["tag", name] for name in process.inputs},
                        {name: now["tag", name] for name in process.measurements},
                        mode,
                        now["objective", ""],
                        value(self.cost[t]),
                        [now[link] for link in links.linked],
                    )
                )
        except (ValueError, TypeError):
            raise ModelError(f"'{self.name}' has no solution yet. Solve its model first.") from None
        return summarise(links, outlook, periods)


def _mode(process: TaggedModel, binaries: Mapping[str, float]) -> dict[str, str]:
    """Return the mode that the values of the terms' binaries and of the integers stand for."""
    mode = {}
    for name, terms in process.modes.disjunctions.items():
        chosen = [t.name for t in terms if all(binaries[x.name] > 0.5 for x in t.lineage())]
        if chosen:
            mode[name] = " & ".join(chosen)
    return mode | {name: str(round(binaries[name])) for name in process.modes.integers}
