"""Limits and costs on a move, inside the optimisation (Serralunga et al., 2014, eqs. 21 to 26)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from pyomo.core import Constraint, Expression, Param, Var
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.gdp import Disjunct, Disjunction

from pyomo_rto.errors import ModelError, suggestion
from pyomo_rto.process import Optimizer
from pyomo_rto.process.modes import Term, selected
from pyomo_rto.process.optimization import MovePenaltyHooks
from pyomo_rto.stages import Cycle, Request

__all__ = ["MovePenalty"]


@declare_custom_block(name="Waiver", rule="build")
class WaiverData(BlockData):
    """``[no term is left; cost >= charge; each excess <= 0]  or  [one is left; cost == 0]``."""

    binds = ("optimum",)

    def build(self, *index: Any, left: Any, charge: Any, excesses: Sequence[Any]) -> None:
        """Declare the two terms, for an expression that counts the terms left."""
        self.enforced = on = Param(initialize=1.0, mutable=True)
        self.most = Param(initialize=math.inf, mutable=True)
        self.cost = Var(bounds=(0, self.most), initialize=0.0)
        self.stay, self.leave = Disjunct(), Disjunct()
        self.stay.same = Constraint(expr=on * left <= 0)
        self.stay.charge = Constraint(expr=self.cost >= on * charge)
        self.stay.step = Constraint(range(len(excesses)), rule=lambda _, i: on * excesses[i] <= 0)
        self.leave.other = Constraint(expr=left >= 1)
        self.leave.charge = Constraint(expr=self.cost == 0)
        self.choice = Disjunction(expr=[self.stay, self.leave])


class MovePenalty(MovePenaltyHooks):
    """Make the optimiser pay for moving, and for changing the mode.

    The cost that it minimises gains::

        sum(weight * (u - present u) ** 2) + switching_cost for each term that the plant leaves

    Unlike ``Input(max_step=...)``, which slows the way to the optimum, this changes the optimum
    of each cycle. It keeps a wrong model near its data, and can trap the plant in its mode.

    Parameters
    ----------
    weight : float or mapping
        In the objective's units for a squared unit of the tag. One for all inputs, or by tag.
    step : float or mapping, optional
        The longest move that the optimiser may ask for, likewise.
    switching_cost : float or mapping
        In the objective's units. One for all disjunctions, or by name.
    waive : bool or list
        Drop the weight and the step when the mode changes, or when one of these disjunctions
        does. That frees a trapped plant, but a wrong model may then switch to and fro.
    """

    def __init__(
        self,
        weight: float | Mapping[str, float] = 0.0,
        *,
        step: float | Mapping[str, float] | None = None,
        switching_cost: float | Mapping[str, float] = 0.0,
        waive: bool | Iterable[str] = False,
    ) -> None:
        self.weight, self.step, self.switching_cost = weight, step, switching_cost
        self.waive = (
            waive if isinstance(waive, bool) else [waive] if isinstance(waive, str) else [*waive]
        )
        for name, given in (("weight", weight), ("step", step), ("switching_cost", switching_cost)):
            for x in given.values() if isinstance(given, Mapping) else [given]:
                usable = isinstance(x, Real) and 0 <= float(x) < math.inf and (x or name != "step")
                if not usable and not (given is None and name == "step"):
                    least = "above 0" if name == "step" else "from 0 up"
                    raise ModelError(f"{name} takes finite numbers {least}, not {x!r}.")

    def setup(self, optimizer: Optimizer) -> None:
        """Put the costs on the loop's problem."""
        process, modes = optimizer.process, optimizer.modes
        moving = [u for u, tag in process.inputs.items() if not tag.discrete]
        self._weights, self._steps = (
            _spread(name, given, moving)
            for name, given in (("weight", self.weight), ("step", self.step))
        )
        fees = _spread("switching_cost", self.switching_cost, modes.disjunctions)
        waived = dict.fromkeys(self.waive, 1.0) if isinstance(self.waive, list) else self.waive
        waived = _spread("waive", waived, modes.disjunctions)
        if (self.switching_cost or self.waive) and not modes.disjunctions:
            raise ModelError(
                "The model has no disjunction, so there is no switch to price or waive."
            )

        b = self._block = optimizer.add_block("move_penalty")
        b.current = Param(moving, initialize=0.0, mutable=True)
        b.was = Param(list(modes.terms), initialize=0.0, mutable=True)
        moves = {u: optimizer.expression(u) - b.current[u] for u in moving}

        def left(terms: Iterable[Term]) -> Any:
            return sum(b.was[term.name] * (1 - term.binary) for term in terms)

        charge = sum(weight * moves[u] ** 2 for u, weight in self._weights.items())
        if waived:
            b.waiver = Waiver(  # type: ignore[name-defined]  # noqa: F821
                left=left(term for name in waived for term in modes.disjunctions[name]),
                charge=charge,
                excesses=[sign * moves[u] - x for u, x in self._steps.items() for sign in (1, -1)],
            )
            charge = b.waiver.cost
        switching = sum(fee * left(modes.disjunctions[name]) for name, fee in fees.items())
        b.penalty = Expression(expr=optimizer.economics.steered * (charge + switching))
        optimizer.add_penalty(b.penalty)

    def constrain(self, cycle: Cycle, request: Request) -> Request:
        """Count the costs from where the plant is, and keep the optimum within ``step``."""
        b, now = self._block, cycle.inputs
        present = selected(cycle.mode if cycle.present is None else cycle.present.mode)
        settings = [(param, now[name]) for name, param in b.current.items()]
        settings += [(param, float(name in present)) for name, param in b.was.items()]
        if self.waive:
            longest = {u: max(abs(x - now[u]) for x in cycle.bounds[u]) for u in self._weights}
            most = sum(weight * longest[u] ** 2 for u, weight in self._weights.items())
            return request.setting([*settings, (b.waiver.most, most)])
        steps = {name: (now[name] - x, now[name] + x) for name, x in self._steps.items()}
        return request.setting(settings).within(steps)

    def __repr__(self) -> str:
        return (
            f"MovePenalty({self.weight}, step={self.step}, "
            f"switching_cost={self.switching_cost}, waive={self.waive})"
        )


def _spread(argument: str, given: Any, names: Iterable[str]) -> dict[str, float]:
    """Return an option by name, without its zeros."""
    names = list(names)
    for name in given if isinstance(given, Mapping) else ():
        if name not in names:
            raise ModelError(
                f"{argument} names {name!r}, which is unknown. {suggestion(name, names)}"
            )
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    return {name: float(x) for name, x in by_name.items() if x}
