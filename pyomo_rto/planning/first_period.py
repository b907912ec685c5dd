"""Turn the units' past, and a plan if there is one, into this cycle's request."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyomo_rto.errors import SolveError
from pyomo_rto.planning import reasons
from pyomo_rto.planning.outlook import Spell
from pyomo_rto.planning.points import STEEP, PeriodSolver, Recipe
from pyomo_rto.process import Solution
from pyomo_rto.process.backends import is_ours
from pyomo_rto.process.linking import is_on
from pyomo_rto.request import Request
from pyomo_rto.solvers.private import put

_PULL = 1e3  # keeps a linked quantity within about 0.05% of its range from the plan's value


class Guidance(NamedTuple):
    """One period of a plan, as plain data: its times, its mode, and what steers the full model.

    ``prices`` and ``aim`` are as in a ``Recipe``.
    """

    start: float
    end: float
    mode: dict[str, str]
    prices: list[float]
    aim: list[float]
    inputs: dict[str, float]


class FirstPeriod:
    """Shapes the request of one cycle, which is ``length`` seconds long."""

    def __init__(self, solver: PeriodSolver, spells: Mapping[str, Spell], length: float) -> None:
        self.solver, self.spells, self.length = solver, dict(spells), length
        self.optimizer, self.process = solver.optimizer, solver.process
        self._block = self.optimizer.economics.ahead
        self._margins: dict[str, float] = {}

    def set_margins(self, margins: Mapping[str, float], accrued: Mapping[str, float]) -> None:
        """Set the limits on the next levels and on the budgets, for every solve of this cycle."""
        put(self._block.span, self.length / self.process.time_unit)
        self._margins = dict(margins)
        for name, margin in margins.items():
            put(self._block.margin[name], float(margin))
        for name in self.process.budgets:
            put(self._block.used[name], accrued.get(name, 0.0))

    def _keeping(self, request: Request, name: str, on: bool) -> Request:
        switch = [self.process.switches[name]]
        return request.choosing(only=switch) if on else request.choosing(without=switch)

    def keeping_minimum_times(
        self, request: Request, inputs: Mapping[str, float]
    ) -> tuple[Request, list[str]]:
        """Lock the units that may not switch yet, and name those that have to switch even so.

        The operator's bounds and a barred term come before a minimum time.
        """
        released = []
        allowed = all(low <= inputs[u] <= high for u, (low, high) in request.bounds.items())
        for name, spell in self.spells.items():
            if spell.on is None or not spell.locked_for(self.process.commitments[name]):
                continue
            locked = self._keeping(request, name, spell.on)
            barred = self.process.switches[name] in (request.without if spell.on else request.only)
            if barred or not (allowed or self._solved(locked)):
                released.append(name)
                self.spells[name] = Spell(spell.on)
            else:
                request = locked
        return request, released

    def _solved(self, request: Request) -> Solution | None:
        try:
            return self.optimizer.solve(request.replace(region={}, key="look ahead"))
        except SolveError:
            return None

    def following(
        self, request: Request, guidance: Guidance, inputs: Mapping[str, float]
    ) -> Request:
        """Give the full model a plan's prices, and pull it towards the plan's rates and units.

        The prices alone would do for a strictly convex model. With a linear cost they leave the
        rate open, and with a concave one they drive it to an extreme.
        """
        solver, process = self.solver, self.process
        on = np.array([is_on(name, guidance.mode) for name in solver.links.switches], bool)
        recipe = Recipe(
            np.array(guidance.prices),
            solver.pull(_PULL),
            np.array(guidance.aim),
            STEEP * solver.scales[0] * np.where(on, -1.0, 1.0),
        )
        for name in solver.links.ramps:
            # The pull is not exact, and must not turn a whole step into one that is too long.
            step = process.inputs[name].max_step
            if abs(abs(guidance.inputs[name] - inputs[name]) - step) < 1e-6 * process.scale(name):
                request = request.within({name: (inputs[name] - step, inputs[name] + step)})
        if process.transformation or not is_ours(process.solver):
            # Another solver may take only a linear model, so the plan's inputs stand in for a pull.
            request = request.trusting({u: (x, x) for u, x in guidance.inputs.items()})
            recipe = recipe._replace(pull=0.0)
        return solver.priced(request, recipe)

    def alone(self, request: Request) -> Request:
        """Price the starts and the stops, for a cycle that has no plan.

        A switch has to pay for itself within the spell that it begins, or within this cycle.
        """
        prices = np.zeros(len(self.solver.links.switches))
        for k, (name, rules) in enumerate(self.process.commitments.items()):
            on = self.spells[name].on
            cost, least = (
                (-rules.stop_cost, rules.min_down) if on else (rules.start_cost, rules.min_up)
            )
            prices[k] = cost * self.process.time_unit / max(least, self.length)
        free = np.eye(len(self.solver.scales))[0]
        return self.solver.priced(request, Recipe(free, switch_prices=prices))

    def without_dead_ends(self, request: Request) -> tuple[Request, list[str]]:
        """Keep the levels for as long as the units will be tied, and say who is tied.

        A unit may not switch if the levels could not be kept through the spell that this begins.
        """
        rules = self.process.commitments
        tied = {name: spell.locked_for(rules[name]) for name, spell in self.spells.items()}
        notes = [
            f"'{name}' has to {'run' if self.spells[name].on else 'rest'} for another "
            f"{reasons.span(seconds)}"
            for name, seconds in tied.items()
            if seconds
        ]
        if not self.optimizer.problem.looking_ahead:
            return request, notes
        request = self._lasting(request, max(tied.values(), default=0.0))
        while rules and (best := self._solved(request)) is not None:
            spans = {
                name: self.spells[name].switched().locked_for(rules[name])
                for name, switch in self.process.switches.items()
                if is_on(switch, best.mode) != self.spells[name].on
            }
            if max(spans.values(), default=0.0) <= max(self.length, *tied.values()):
                break
            switched = request
            for name in spans:
                switched = self._keeping(switched, name, not self.spells[name].on)
            switched = self._lasting(switched, max(spans.values()))
            if self._keeps_levels(switched):
                return switched, notes
            name = max(spans, key=spans.__getitem__)
            stayed = self._keeping(request, name, bool(self.spells[name].on))
            if not self._keeps_levels(stayed):  # it has to switch, and the rest comes later
                break
            request = stayed
            notes.append(
                f"'{name}' does not switch, since a level would not last through its spell"
            )
        return request, notes

    def _lasting(self, request: Request, seconds: float) -> Request:
        """Have the levels hold after whole cycles that cover some seconds."""
        cycles = max(np.ceil(seconds / self.length - 1e-6), 1.0)
        # Errors add up over those cycles, as they do in a plan.
        margins = [(self._block.margin[k], x * np.sqrt(cycles)) for k, x in self._margins.items()]
        span = (self._block.span, cycles * self.length / self.process.time_unit)
        return request.setting([span, *margins])

    def _keeps_levels(self, request: Request) -> bool:
        found = self._solved(request)
        return found is not None and found.violations.keys().isdisjoint(
            self.optimizer.problem.looking_ahead
        )
