"""Operating points of the full model, found for given prices on what links the periods."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Expression, Param

from pyomo_rto.errors import SolveError
from pyomo_rto.planning.links import Links
from pyomo_rto.planning.prices import Prices, price_tags, tabulate
from pyomo_rto.process import Optimizer, Solution
from pyomo_rto.process.expressions import leaves
from pyomo_rto.process.linking import is_on
from pyomo_rto.process.modes import Mode
from pyomo_rto.request import Request, narrowed
from pyomo_rto.solvers.private import put, stated_bounds

_BLOCK = "plan_prices"

STEEP = 1e2
"""A price or a pull that takes the model to an extreme, or to within 1% of an aim.

It is a multiple of the cost's range over the quantity's range.
"""

STIFF = 1e4
"""The same, to hold the model at an aim. A higher price would only upset the solver."""


class Recipe(NamedTuple):
    """What to ask of one period. The arrays have the cost first, and then the linked quantities.

    The period minimises ``prices @ z + pull @ (z - aim) ** 2 + switch_prices @ switches``.

    Attributes
    ----------
    units
        Whether each committed unit runs, or None to leave that open.
    mode
        The whole mode, or None to leave it open.
    label
        A solve starts from the last one with this label.
    """

    prices: np.ndarray
    pull: Any = 0.0
    aim: Any = 0.0
    switch_prices: Any = 0.0
    units: tuple[bool, ...] | None = None
    mode: Mode | None = None
    label: str = ""


@dataclass(eq=False)
class OperatingPoint:
    """A steady state of the full model, which some periods of a plan may use.

    Attributes
    ----------
    outcomes, reports
        For each of those periods: the cost and the linked quantities, and then the model's
        objective and the measurements.
    units, switches
        Whether each committed unit runs, and the same with each term that lets an input jump.
    violation
        The limits' violations, if they cannot be met, scaled and weighted by priority.
    heads, slopes
        The levels that the model had, and for each period how the outcome changes with them.
    """

    solution: Solution
    recipe: Recipe
    mode: Mode
    outcomes: dict[int, np.ndarray]
    reports: dict[int, np.ndarray]
    units: tuple[bool, ...]
    switches: np.ndarray
    violation: float
    heads: np.ndarray
    slopes: dict[int, np.ndarray] = field(default_factory=dict)

    def outcome(self, period: int, heads: np.ndarray) -> np.ndarray:
        """Return the cost and the linked quantities in a period, at some levels."""
        if not self.slopes:
            return self.outcomes[period]
        return np.asarray(self.outcomes[period] + self.slopes[period] @ (heads - self.heads))


class PeriodSolver:
    """Puts prices on the linked quantities of an economic problem, and solves it for them.

    It is made while the problem is set up. The prices are Params, so nothing is compiled later.

    Attributes
    ----------
    scales : ndarray
        The range of the cost and of each linked quantity. Each search measures them anew.
    solves : int
        How many times the full model has been solved.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer, self.process = optimizer, optimizer.process
        self.links = links = Links(optimizer.problem)
        found = links.quantities(optimizer.problem) | dict(optimizer.economics.ahead.linked.items())
        self._quantities = [found[link] for link in links.linked]
        # A problem that was rebuilt from a stored cycle has the block already.
        self._block = optimizer.economics.component(_BLOCK)
        if self._block is None:
            self._add_prices()
        self.reset()
        self.solves = 0
        self._base = Request()
        self._own_bounds: dict[str, tuple[float, float]] = {}
        self._whole_modes: dict[tuple[bool, ...], Mode] = {}

    def _add_prices(self) -> None:
        optimizer, links = self.optimizer, self.links
        b = self._block = optimizer.add_block(_BLOCK)
        b.cost = Expression(expr=optimizer.cost)
        count, switches = range(len(links.linked)), range(len(links.switches))
        b.price, b.pull, b.aim = (Param(count, initialize=0.0, mutable=True) for _ in range(3))
        b.switch_price = Param(switches, initialize=0.0, mutable=True)
        binaries = [optimizer.problem.find(links.binaries[name]) for name in links.switches]
        optimizer.add_penalty(
            sum(b.price[j] * z for j, z in enumerate(self._quantities))
            + sum(b.pull[j] * (z - b.aim[j]) ** 2 for j, z in enumerate(self._quantities))
            + sum(b.switch_price[k] * y for k, y in enumerate(binaries))
        )

    def reset(self) -> None:
        """Forget the scales, so that the next plan does not depend on the last."""
        self.scales = np.append(self.optimizer.objective_scale, np.ones(len(self.links.linked)))
        self.calibrated = False

    def begin(self, request: Request) -> None:
        """Take the bounds, the margins and the barred terms that hold over the whole plan."""
        problem = self.optimizer.problem
        lifted = dict.fromkeys(problem.looking_ahead, -math.inf)  # the master problem has these
        self._base = request.replace(
            region={}, margins={**request.margins, **lifted}, steered=False, elastic=True
        )
        problem.take_values(request)
        self._own_bounds = {name: problem.bounds(name) for name in self._moving_bounds}

    @cached_property
    def _moving_bounds(self) -> dict[str, list[Any]]:
        """The inputs whose own bounds depend on some Params, with those Params."""
        found = {}
        for name, tag in self.process.inputs.items():
            if tag.component.is_variable_type():
                sides = [side for side in stated_bounds(tag.component) if side is not None]
                found[name] = [leaf for side in sides for leaf in leaves(side)]
        return {name: params for name, params in found.items() if params}

    @cached_property
    def prices(self) -> dict[str, bool]:
        """The disturbances that act only as prices, and whether an equation uses each."""
        return price_tags(self.optimizer.problem)

    @cached_property
    def _evaluator(self) -> Any:
        problem = self.optimizer.problem
        outputs = [problem.outputs.get(y, problem.expression(y)) for y in self.process.measurements]
        reported = [self._block.cost, *self._quantities, problem.objective, *outputs]
        return problem.backend.evaluator(reported)

    @cached_property
    def _units_decide(self) -> bool:
        """Whether the committed units' states leave only one mode."""
        modes, committed = self.process.modes, set(self.process.switches.values())
        return committed >= modes.integers.keys() and all(
            name not in modes.inclusive and sum(term.name not in committed for term in terms) < 2
            for name, terms in modes.disjunctions.items()
        )

    @cached_property
    def _idle_terms(self) -> set[str]:
        """A term of each disjunction that only steers moves. Any will do, so none is searched."""
        own = self.optimizer.modes.disjunctions.items()
        theirs = self.process.modes.disjunctions
        return {terms[0].name for name, terms in own if name not in theirs and not terms[0].parent}

    def pressing(self, j: int, sign: float) -> np.ndarray:
        """Return the prices that take one quantity down to its least, or with -1 up to its most."""
        prices = np.eye(len(self.scales))[0]
        prices[j] = sign * STEEP * self.scales[0] / self.scales[j]
        return prices

    def pull(self, strength: float) -> np.ndarray:
        """Return a pull on each quantity, of a strength such as ``STEEP``."""
        return np.append(0.0, strength * self.scales[0] / self.scales[1:] ** 2)

    def tamed(self, recipe: Recipe) -> Recipe:
        """Scale down the prices that come from a slack's weight, and keep their direction."""
        worth = np.append(recipe.prices * self.scales, recipe.switch_prices) / self.scales[0]
        factor = min(STIFF / np.abs(worth).max(), 1.0)
        prices = np.append(1.0, factor * recipe.prices[1:])
        return recipe._replace(prices=prices, switch_prices=factor * recipe.switch_prices)

    def calibrate(self, values: Mapping[str, float], heads: np.ndarray) -> None:
        """Measure the ``scales`` from the extremes of one period.

        The prices that reach the extremes depend on those scales. So they are raised a
        thousandfold at a time, until every quantity has moved and then moves no further.
        """
        alone, count = Prices([], [0], np.zeros((1, 0))), len(self.scales)
        outcomes: list[np.ndarray] = []

        def try_prices(prices: np.ndarray) -> None:
            with suppress(SolveError):
                outcomes.append(self.solve(Recipe(prices), values, alone, heads).outcomes[0])

        try_prices(np.eye(count)[0])
        if not outcomes:
            return
        self.rescale([np.array(outcomes)])
        for j in range(1, count):
            reached = 0.0
            for boost in (1.0, 1e3, 1e6, 1e9):
                for sign in (boost, -boost):
                    try_prices(self.pressing(j, sign))
                before, reached = reached, float(np.ptp([outcome[j] for outcome in outcomes]))
                if 1e-6 * self.scales[j] < before > reached / 1.1:
                    break
        self.rescale([np.array(outcomes)])
        self.calibrated = True

    def rescale(self, tables: Iterable[np.ndarray]) -> float:
        """Take the ``scales`` from some periods' outcomes, with a row for each point.

        Return the largest factor by which that changes a steep price.
        """
        ranges, sizes = np.array([(np.ptp(x, 0), np.abs(x).max(0)) for x in tables]).swapaxes(0, 1)
        found, size = np.append(ranges[:, 0].mean(), ranges[:, 1:].max(0)), sizes.max(0)
        # What hardly moves is measured against its size, and what is zero keeps its scale.
        found = np.where(found > 1e-6 * size, found, size)
        old, self.scales = self.scales, np.where(found > 1e-9 * self.scales, found, self.scales)
        change = (self.scales[0] / self.scales) / (old[0] / old)
        return float(np.maximum(change, 1 / change).max())

    def measure(self, request: Request) -> dict[tuple[str, str], float]:
        """Solve a request, and return the linked quantities."""
        self.optimizer.solve(request)
        return dict(zip(self.links.linked, self._evaluator.values()[1:].tolist(), strict=False))

    def priced(self, request: Request, recipe: Recipe) -> Request:
        """Return a request with a recipe's prices."""
        b, count = self._block, len(self.scales)
        pairs: list[tuple[Any, float]] = []
        for param, numbers in zip((b.price, b.pull, b.aim), recipe[:3], strict=True):
            pairs += zip(param.values(), (numbers + np.zeros(count))[1:].tolist(), strict=True)
        prices = recipe.switch_prices + np.zeros(len(b.switch_price))
        return request.setting(
            [*pairs, *zip(b.switch_price.values(), prices.tolist(), strict=True)]
        )

    def solve(
        self, recipe: Recipe, values: Mapping[str, float], prices: Prices, heads: np.ndarray
    ) -> OperatingPoint:
        """Solve one period, and evaluate its steady state at the ``prices`` of others."""
        self.solves += 1
        links, base = self.links, self._base
        mode = recipe.mode
        if recipe.units is not None:
            mode = self._whole_modes.get(recipe.units)
        on: set[str] = set()
        off: set[str] = set()
        for name, runs in zip(links.switches, recipe.units or (), strict=False):
            (on if runs else off).add(name)
        if on & base.without or off & base.only:
            raise SolveError("that state of the units is barred")
        request = base.choosing(only=on | self._idle_terms, without=off).replace(
            values={**values, **dict(zip(links.heads, heads.tolist(), strict=True))},
            mode=mode or None,
            key=f"plan {recipe.label} {(mode or recipe.units) if self._units_decide else ''}",
        )
        solution = self.optimizer.solve(self.priced(self._with_own_bounds(request), recipe))

        modes = self.process.modes  # without the terms of the loop's own blocks
        mode = {k: x for k, x in solution.mode.items() if k in modes.disjunctions | modes.integers}
        if recipe.units is not None and self._units_decide:
            self._whole_modes[recipe.units] = mode  # so that the next solve needs no search
        table, count = self._tabulate(request, solution, prices), len(self.scales)
        if not np.isfinite(table[:, :count]).all():
            raise SolveError("the objective or a rate is undefined at the forecast's values")
        switches = [is_on(name, mode) for name in links.switches]
        return OperatingPoint(
            solution,
            recipe,
            mode,
            dict(zip(prices.periods, table[:, :count], strict=True)),
            dict(zip(prices.periods, table[:, count:], strict=True)),
            tuple(switches[: len(self.process.commitments)]),
            np.array(switches, float),
            self._violation(solution),
            heads.copy(),
        )

    def _with_own_bounds(self, request: Request) -> Request:
        """Let the bounds that depend on the forecast follow it. The operator's stay."""
        if not self._own_bounds:
            return request
        problem, bounds = self.optimizer.problem, dict(request.bounds)
        problem.take_values(request)
        for name, now in self._own_bounds.items():
            given = zip(bounds.get(name, now), now, (-math.inf, math.inf), strict=True)
            low, high = (none if side == own else side for side, own, none in given)
            bounds[name] = narrowed(problem.bounds(name), (low, high))
        return request.replace(bounds=bounds)

    def broken(self, solution: Solution) -> dict[str, float]:
        """Return how far a solution exceeds each limit that cannot be bought out."""
        problem = self.optimizer.problem
        exempt = problem.prices(self._base).keys() | problem.looking_ahead
        violations = solution.violations.items()
        return {k: x for k, x in violations if k in problem.limit_scales and k not in exempt}

    def _violation(self, solution: Solution) -> float:
        if not (broken := self.broken(solution)):
            return 0.0
        problem = self.optimizer.problem
        priorities = {**problem.priorities, **self._base.priorities}
        ranks = sorted({0.0, *priorities.values()})
        # The master problem cannot rank, so each step of priority counts a hundredfold.
        weights = {k: 100.0 ** min(ranks.index(priorities.get(k, 0.0)), 3) for k in broken}
        return sum(weights[k] * x / problem.limit_scales[k] for k, x in broken.items())

    def _tabulate(self, request: Request, solution: Solution, prices: Prices) -> np.ndarray:
        """Evaluate the solution that the model holds, at each row of prices."""
        optimizer, tags = self.optimizer, self.process.tags
        solved = np.array([request.values[name] for name in prices.tags], float)
        known = self._evaluator.values()
        if any(self.prices[name] for name in prices.tags):
            # A steady state at given inputs buys no limit, so that cost is added to it.
            bought = np.zeros(known.size)
            costs = optimizer.problem.prices(request)
            bought[0] = sum(costs[name] * excess for name, excess in solution.bought.items())
            there = request.at(solution.inputs, solution.mode).replace(key="plan", start=None)

            def solve_at(row: np.ndarray) -> np.ndarray:
                values = {**request.values, **dict(zip(prices.tags, row.tolist(), strict=True))}
                optimizer.problem.settle(there.replace(values=values))
                return np.asarray(self._evaluator.values() + bought)

            return tabulate(solve_at, prices.values, solved, known)

        def evaluate_at(row: np.ndarray) -> np.ndarray:
            for name, x in zip(prices.tags, row.tolist(), strict=True):
                put(optimizer.components[name], tags[name].to_model(x))
            return np.asarray(self._evaluator.values())

        try:
            return tabulate(evaluate_at, prices.values, solved, known)
        finally:
            evaluate_at(solved)
