"""The economic problem as a block: an objective, limits that can give way, and penalties."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Expression, Objective, Param, Var
from pyomo.core.base.block import BlockData, declare_custom_block

from pyomo_rto.errors import ModelError, positive, require_known
from pyomo_rto.process.limits import Side, lift, sides_of
from pyomo_rto.process.tags import members
from pyomo_rto.solvers.private import put

VIOLATION = 1e4
"""The weight of a scaled violation, beside 1 for the scaled profit or distance."""


@declare_custom_block(name="Economics", rule="build")
class EconomicsData(BlockData):
    """Restate an optimisation so that Params alone decide which of its limits hold.

    The block's Objective ``total`` takes the place of the model's::

        minimise    economy * (cost + penalties + sum(price * scale * slack))
                    + pull * distance + sum(weight * (slack + slack**2))
        subject to  excess - shift - scale * slack <= room,  0 <= slack <= most

    Here ``cost`` is the objective with the sign that makes it a cost, and ``excess`` is how far a
    limit is exceeded. As built, every limit is hard and the optimum is the model's own. A loop
    solves this block for its optimum, its nearest safe point and its predictions.

    Parameters
    ----------
    objective
        The model's Objective. It is deactivated.
    limits : mapping, optional
        From a name to an inequality, or to a Var with bounds. They move into the block.
    scales : mapping, optional
        A typical size of each limit's excess. The default is 1.

    Attributes
    ----------
    limit : Constraint
    slack : Var
    room, shift, most, weight, price : Param
        For each limit: minus its margin, how far it has been loosened, the largest slack, the
        weight of a violation, and the cost of each unit that is bought.
    steered : Param
        A factor for a cost of the next move. It is 0 in the solves for a plan's later periods.
    penalties : list
        Costs, in the objective's units, that steer the optimum but are not reported.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import Economics
    >>> m = pyo.ConcreteModel()
    >>> m.feed = pyo.Var(bounds=(0, 10))
    >>> m.supply = pyo.Constraint(expr=m.feed <= 2)
    >>> m.profit = pyo.Objective(expr=8 * m.feed - m.feed**2, sense=pyo.maximize)
    >>> m.economics = Economics(objective=m.profit, limits={"supply": m.supply})
    >>> m.economics.soften("supply", price=2)
    >>> _ = pyo.SolverFactory("rto.ipopt").solve(m)
    >>> round(m.feed.value, 5)
    3.0
    """

    def build(
        self,
        *index: Any,
        objective: Any = None,
        limits: Mapping[str, Any] | None = None,
        scales: Mapping[str, float] | None = None,
    ) -> None:
        """Declare the problem. Without arguments, it waits for ``declare`` and ``finish``."""
        self.excess = Expression(AnyIndex)
        self.penalties: list[Any] = []
        self.steered = Param(initialize=1.0, mutable=True)
        if objective is None and limits is None:
            return
        if getattr(objective, "ctype", None) is not Objective or objective.is_indexed():
            raise ModelError(f"objective= takes the model's Objective, not {objective!r}.")
        sides: list[Side] = []
        for name, given in (limits or {}).items():
            kind = getattr(given, "ctype", None)
            if kind not in (Constraint, Var) or any(
                kind is Constraint and row.equality for row in members(given)
            ):
                raise ModelError(f"The limit '{name}' must be an inequality, or a Var with bounds.")
            for member in members(given):
                label = f"{name}[{member.index()}]" if given.is_indexed() else name
                sides += sides_of(member, label)
        names = [side.name for side in sides]
        require_known(scales or (), names, "limit", ModelError)
        sizes = {k: positive(f"The scale of '{k}'", (scales or {}).get(k, 1.0)) for k in names}
        for side in sides:
            self.excess[side.name] = side.excess
            lift(side)
        self.declare(sizes)
        self.finish(objective)

    def declare(self, scales: Mapping[str, float]) -> None:
        """Make a row for each member of ``excess``."""
        names = list(self.excess)
        self.scales = {name: scales[name] for name in names}
        self.room, self.shift, self.most, self.price = (
            Param(names, initialize=0.0, mutable=True) for _ in range(4)
        )
        self.weight = Param(names, initialize=VIOLATION, mutable=True)
        self.slack = Var(names, bounds=lambda b, name: (0, b.most[name]), initialize=0.0)
        self.limit = Constraint(names)
        for name in names:
            given = self.shift[name] + scales[name] * self.slack[name]
            self.limit[name] = self.excess[name] - given <= self.room[name]

    def finish(self, objective: Any, distance: Any = 0.0) -> None:
        """Make ``total``, with the ``penalties`` that there are now."""
        objective.deactivate()
        self.economy = Param(initialize=1.0, mutable=True)
        self.pull = Param(initialize=0.0, mutable=True)
        slacks = self.slack.items()
        cost = int(objective.sense) * objective + sum(self.penalties) + self.purchases()
        self.parts = (
            self.economy * cost,
            self.pull * distance,
            sum(self.weight[name] * (slack + slack**2) for name, slack in slacks),
        )
        self.total = Objective(expr=sum(self.parts))

    def purchases(self) -> Any:
        """The cost of the limits that are bought out."""
        return sum(self.price[k] * self.scales[k] * slack for k, slack in self.slack.items())

    def soften(self, name: str, price: float | None = None) -> None:
        """Let a limit be exceeded: at a price for each unit, or else only where it must be."""
        require_known([name], self.scales, "limit", ModelError)
        put(self.most[name], math.inf)
        put(self.price[name], 0.0 if price is None else positive("price", price, zero=True))
        put(self.weight[name], VIOLATION if price is None else 0.0)

    def corrected_excesses(self) -> list[Any]:
        """The excess of each limit as its row has it, which a ``Modifiers`` block may correct."""
        return [row.body + self.scales[k] * self.slack[k] for k, row in self.limit.items()]
