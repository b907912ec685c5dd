"""Which quantities and which switches of a process link one period to the next."""

from __future__ import annotations

import math
from itertools import combinations
from typing import Any

from pyomo_rto.process.problem import Problem
from pyomo_rto.process.switching import Switching
from pyomo_rto.process.tagged import TaggedModel

_UNBOUNDED = 1e3  # an input without bounds moves no further than this many times its scale


def heads_of(process: TaggedModel) -> list[str]:
    """Return the inventories whose levels enter the model."""
    return [name for name, inventory in process.inventories.items() if inventory.level is not None]


class Links:
    """What a plan has to follow from period to period.

    Attributes
    ----------
    linked : list
        The kind and the name of each quantity: "inventory", "budget", "peak" or "ramp".
    heads : list
        The inventories whose levels enter the model.
    ramps : list
        The inputs whose step limits can bind.
    jumps : dict
        For such an input with a ``max_jump``, the switches whose change lets it jump.
    switches : list
        The names of the terms and binaries that matter: the committed ones first.
    binaries : dict
        The Var behind each term and each integer.
    """

    def __init__(self, problem: Problem) -> None:
        process = self.process = problem.process
        modes, switching = process.modes, Switching(problem)
        self.heads = heads_of(process)
        self.binaries = {name: term.binary for name, term in modes.terms.items()} | modes.integers
        self.jumps = {name: self._concerning(name, switching) for name in process.inputs}
        self.jumps = {name: switches for name, switches in self.jumps.items() if switches}
        self.ramps = [u for u in process.inputs if min(self.reach(u, 1.0)) < self._span(u)]
        self.jumps = {name: self.jumps[name] for name in self.ramps if name in self.jumps}
        jumping = (switch for switches in self.jumps.values() for switch in switches)
        self.switches = list(dict.fromkeys([*process.switches.values(), *jumping]))
        self.linked = [
            *(("inventory", name) for name in process.inventories),
            *(("budget", name) for name in process.budgets),
            *(("peak", name) for name in process.peaks),
            *(("ramp", name) for name in self.ramps),
        ]

    def _concerning(self, name: str, switching: Switching) -> list[str]:
        """Return the switches whose change lets an input jump."""
        modes, found = self.process.modes, []
        if self.process.inputs[name].max_jump is None:
            return []
        for choice, terms in modes.disjunctions.items():
            for one, other in combinations([term.name for term in terms], 2):
                if name in switching.inputs({choice: one}, {choice: other}):
                    # Of only two terms, the change of either tells all.
                    found += [one] if len(terms) == 2 and not terms[0].parent else [one, other]
        for choice, var in modes.integers.items():
            if var.is_binary() and name in switching.inputs({choice: "0"}, {choice: "1"}):
                found.append(choice)
        return list(dict.fromkeys(found))

    def _span(self, name: str) -> float:
        low, high = self.process.inputs[name].own_limits()
        return min(high - low, _UNBOUNDED * self.process.scale(name))

    def reach(self, name: str, steps: float) -> tuple[float, float]:
        """Return how far an input gets in some steps: in one mode, and if one step is a jump."""
        tag, span = self.process.inputs[name], self._span(name)
        step = min(tag.max_step, span)
        jump = tag.max_jump if name in self.jumps and tag.max_jump is not None else step
        if tag.discrete:
            step, jump = math.floor(step), math.floor(min(jump, span))
        return min(steps * step, span), min((steps - 1) * step + jump, span)

    def quantities(self, problem: Problem) -> dict[tuple[str, str], Any]:
        """Return the linked quantities as expressions of a problem's model."""
        process = self.process
        found = {("inventory", name): x.rate for name, x in process.inventories.items()}
        found |= {("budget", name): x.rate for name, x in process.budgets.items()}
        found |= {("peak", name): x.quantity for name, x in process.peaks.items()}
        found = {link: problem.find(expression) for link, expression in found.items()}
        return found | {("ramp", name): problem.expression(name) for name in self.ramps}
