"""Disjunctions that describe a plant (Serralunga et al., 2014, sections 3.1 to 3.3)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from pyomo.core import Constraint, Var, value
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.gdp import Disjunct, Disjunction

from pyomo_rto.disjunctive.intervals import (
    confine,
    end,
    implied_bounds,
    is_function,
    require_rising,
)
from pyomo_rto.disjunctive.quantities import as_list, checked_number, checked_quantity, member
from pyomo_rto.errors import ModelError
from pyomo_rto.solvers.private import stated_bounds


def _fill(
    block: Any, terms: Any, result: Any, argument: Any, points: list[Any], pieces: list[Any]
) -> None:
    for term, piece, ends in zip(terms.values(), pieces, pairwise(points), strict=True):
        confine(term, argument, *ends)
        term.equation = Constraint(
            expr=result == (piece(argument) if is_function(piece) else piece)
        )
    block.choice = Disjunction(expr=list(terms.values()))


def _result(block: Any, name: str, argument: Any, points: list[Any], pieces: list[Any]) -> Any:
    """Declare the block's Var, with the bounds that big-M and hull need."""
    block.add_component(name, Var(bounds=implied_bounds(argument, pieces, list(pairwise(points)))))
    var = block.component(name)
    var._implied_bounds = stated_bounds(var)  # no limits, so a Process drops them
    return var


def _line(x0: Any, x1: Any, y0: Any, y1: Any) -> Callable[[Any], Any]:
    return lambda x: y0 + (y1 - y0) / (x1 - x0) * (x - x0)


@declare_custom_block(name="Piecewise", rule="build")
class PiecewiseData(BlockData):
    """A function with another formula on each interval of its argument.

    Piece ``p`` is the term::

        [ breakpoints[p] <= argument <= breakpoints[p + 1];  value == pieces[p](argument) ]

    Parameters
    ----------
    argument
        A Var or an expression.
    breakpoints
        Rising numbers or Params, one more than there are pieces. The first and last may be None.
    pieces : optional
        For each interval a function of the argument, an expression or a number.
    values : optional
        In place of ``pieces``: the value at each breakpoint, with straight lines between them.
    result : optional
        A Var of the model to hold the value. Without it, the block declares ``value``, with the
        bounds that the pieces imply if they imply any.

    Attributes
    ----------
    piece : Disjunct
        The terms, from 0. Each has an ``equation``.
    choice : Disjunction

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import Piecewise
    >>> m = pyo.ConcreteModel()
    >>> m.steam = pyo.Var(bounds=(0, 10))
    >>> m.fuel = Piecewise(argument=m.steam, breakpoints=[0, 6, 10], values=[1, 4, 12])
    >>> m.profit = pyo.Objective(expr=m.steam - m.fuel.value, sense=pyo.maximize)
    >>> _ = pyo.SolverFactory("rto.gdp").solve(m)
    >>> round(m.steam.value, 6)
    6.0
    """

    def build(
        self,
        *index: Any,
        argument: Any,
        breakpoints: Sequence[Any],
        pieces: Sequence[Any] | None = None,
        values: Sequence[Any] | None = None,
        result: Any = None,
    ) -> None:
        """Declare the terms."""
        argument = checked_quantity("argument", member(argument, index))
        points = [end("breakpoints", x) for x in as_list(member(breakpoints, index))]
        require_rising("The breakpoints", points)
        if (pieces is None) == (values is None):
            raise ModelError("Piecewise takes either pieces= or values=.")
        if values is None:
            formulas = as_list(member(pieces, index))
        else:
            heights = [checked_number("values", y) for y in as_list(member(values, index))]
            if len(heights) != len(points) or any(x is None for x in points):
                raise ModelError("values= needs one value for each breakpoint, and no open end.")
            spans = zip(pairwise(points), pairwise(heights), strict=True)
            formulas = [_line(*xs, *ys) for xs, ys in spans]
        if not formulas or len(formulas) != len(points) - 1:
            raise ModelError(
                f"Piecewise has {len(formulas)} pieces and {len(points)} breakpoints. It needs a "
                "piece or more, and one breakpoint more than that: both ends count."
            )
        if result is None:
            result = _result(self, "value", argument, points, formulas)
        result = checked_quantity("result", member(result, index))
        self.piece = Disjunct(range(len(formulas)))
        _fill(self, self.piece, result, argument, points, formulas)


@declare_custom_block(name="Contract", rule="build")
class ContractData(BlockData):
    """A cost that jumps, or rises faster, once a quantity passes a threshold.

    ::

        cost == price * quantity + sum(fee + rate * |quantity - threshold|, for those passed)

    Add ``cost`` to the model's objective. On a threshold both tiers hold, and the cheaper counts.

    Parameters
    ----------
    quantity
        A Var or an expression. Its bounds, as they are now, give ``cost`` its bounds.
    threshold
        A number or a Param, or a rising list of them.
    fee, rate
        What passing costs at once, and for each unit beyond. One for all thresholds, or a list.
    price
        What every unit costs.
    below
        Charge for falling short of a threshold instead, as a take-or-pay clause does.

    Attributes
    ----------
    cost : Var
    tier : Disjunct
        The terms, from 0 for the lowest quantities.
    choice : Disjunction

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import Contract
    >>> m = pyo.ConcreteModel()
    >>> m.power = pyo.Var(bounds=(80, 120))
    >>> m.grid = Contract(quantity=m.power, threshold=100, fee=30, rate=0.1)
    >>> m.profit = pyo.Objective(expr=m.power - m.grid.cost, sense=pyo.maximize)
    >>> _ = pyo.SolverFactory("rto.gdp").solve(m)
    >>> round(m.power.value, 6)
    100.0
    """

    def build(
        self,
        *index: Any,
        quantity: Any,
        threshold: Any,
        fee: Any = 0.0,
        rate: Any = 0.0,
        price: Any = 0.0,
        below: bool = False,
    ) -> None:
        """Declare the cost and the tiers."""
        quantity = checked_quantity("quantity", member(quantity, index))
        price = checked_number("price", member(price, index))
        levels, fees, rates = (
            [checked_number(name, x) for x in as_list(member(given, index))]
            for name, given in (("threshold", threshold), ("fee", fee), ("rate", rate))
        )
        require_rising("The thresholds", levels)
        if not levels or {len(fees), len(rates)} - {1, len(levels)}:
            raise ModelError(
                f"Contract has {len(levels)} thresholds, {len(fees)} fees and {len(rates)} rates. "
                "Give a threshold or more, and one fee and rate for each or for all."
            )
        clauses = list(zip(levels, fees * len(levels), rates * len(levels), strict=False))
        sign = -1 if below else 1

        def tariff(passed: list[Any]) -> Callable[[Any], Any]:
            def cost(x: Any) -> Any:
                parts = [(price, x)] + [(r, sign * (x - level)) for level, _, r in passed]
                varying = [r * amount for r, amount in parts if not isinstance(r, float) or r]
                return sum(f for _, f, _ in passed) + sum(varying)

            return cost

        tiers = [tariff(clauses[i:] if below else clauses[:i]) for i in range(len(levels) + 1)]
        points = [None, *levels, None]
        self.tier = Disjunct(range(len(tiers)))
        _fill(
            self, self.tier, _result(self, "cost", quantity, points, tiers), quantity, points, tiers
        )

    @property
    def penalty(self) -> Any:
        """The cost, by the name under which ``Loop(blocks=...)`` adds it to the objective."""
        return self.cost


@declare_custom_block(name="DisjointRegions", rule="build")
class DisjointRegionsData(BlockData):
    """Keep a quantity within one of several intervals.

    Parameters
    ----------
    quantity
        A Var or an expression.
    regions : optional
        Rising (lower, upper) pairs. A single number is a point, and None is an open end.
    forbidden : optional
        In place of ``regions``: the rising (lower, upper) bands to stay out of.

    Attributes
    ----------
    region : Disjunct
        The terms, from 0.
    choice : Disjunction

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import DisjointRegions
    >>> m = pyo.ConcreteModel()
    >>> m.opening = pyo.Var(bounds=(0, 100))
    >>> m.valve = DisjointRegions(quantity=m.opening, regions=[0, (5, 100)])
    >>> m.miss = pyo.Objective(expr=(m.opening - 3) ** 2)
    >>> _ = pyo.SolverFactory("rto.gdp").solve(m)
    >>> round(m.opening.value, 6)
    5.0
    """

    def build(
        self,
        *index: Any,
        quantity: Any,
        regions: Sequence[Any] | None = None,
        forbidden: Sequence[Any] | None = None,
    ) -> None:
        """Declare the terms."""
        quantity = checked_quantity("quantity", member(quantity, index))
        if (regions is None) == (forbidden is None):
            raise ModelError("DisjointRegions takes either regions= or forbidden=.")
        name = "regions" if forbidden is None else "forbidden"
        edges = []
        for given in as_list(member(regions if forbidden is None else forbidden, index)):
            pair = [end(name, x) for x in as_list(given)]
            if len(pair) != 2 and (len(pair) != 1 or forbidden is not None):
                raise ModelError(f"{name}= takes a list of (lower, upper) pairs, not of {given!r}.")
            edges += [pair[0], pair[-1]]
        if edges and forbidden is not None:
            edges = [None, *edges, None]
        numbers = [value(x) for x in edges if x is not None]
        if not numbers or numbers != sorted(numbers) or any(x is None for x in edges[1:-1]):
            raise ModelError(
                f"{name}= must list intervals from the lowest up, none overlapping another, and "
                f"open only at the outer ends of the regions. Their ends are {numbers}."
            )
        self.region = Disjunct(range(len(edges) // 2))
        for i, term in self.region.items():
            confine(term, quantity, edges[2 * i], edges[2 * i + 1])
        self.choice = Disjunction(expr=list(self.region.values()))
