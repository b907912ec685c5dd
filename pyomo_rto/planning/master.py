"""The master problem of a plan: a mixed-integer linear programme over known operating points.

Each period picks one *cell*, which is a set of operating points in one mode, and a convex
combination of that cell's points. The rows that link the periods are those of ``MultiPeriod``.
Each of them has a slack, so that there is always a solution, and always a price that says which
operating point is missing.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_rto.errors import SolveError
from pyomo_rto.planning.outlook import DAY, Outlook
from pyomo_rto.planning.points import OperatingPoint, PeriodSolver, Recipe
from pyomo_rto.process.linking import is_on
from pyomo_rto.solvers.gdp.highs import Status, new_highs, run

# What a unit of slack costs, as a multiple of what the whole range of its quantity is worth in one
# period. A margin or a final level yields first, then a level's bound or a budget, then an
# operating limit, and last what the plant cannot do at all.
_WISH, _BOUND, _LIMIT, _PHYSICAL = 1e2, 1e3, 1e4, 1e5
_MOVE = 1e-5  # likewise: it only breaks ties, so that the setpoints of a stopped unit stand still

# These heuristics took half of the time on plans of 24 periods, and shortened no search.
_HIGHS = {
    "mip_rel_gap": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
}

Terms = Iterable[tuple[int, float]]


@dataclass(eq=False)
class Cell:
    """Operating points of one mode, between which a period may interpolate.

    ``lower`` and ``upper`` bound its linked quantities. They are infinite until it is split.
    """

    mode: dict[str, str]
    units: tuple[bool, ...]
    lower: np.ndarray
    upper: np.ndarray
    column: int
    row: int
    points: dict[OperatingPoint, int] = field(default_factory=dict)


class Mixture(NamedTuple):
    """One period of a solution of the master problem.

    Attributes
    ----------
    cell, weights
        The cell with the largest share, and the weight of each point in use.
    outcome, switches
        The cost and the linked quantities, and the value of each switch.
    prices, switch_prices
        What a unit of each costs the other periods. The price of the cost itself is 1.
    """

    cell: Cell
    weights: dict[OperatingPoint, float]
    outcome: np.ndarray
    switches: np.ndarray
    prices: np.ndarray
    switch_prices: np.ndarray


class Shortfall(NamedTuple):
    """A rule that a plan does not keep: its kind, whose rule it is, when, and by how much."""

    kind: str
    name: str
    period: int
    amount: float


class Master:
    """The master problem of one outlook. Costs are minimised, in units of ``solver.scales[0]``.

    Attributes
    ----------
    cells : list
        The cells of each period.
    guesses : ndarray
        For each period, the levels at which its points are evaluated.
    cost : float
        The last solution's cost, with the slacks' weights, in the objective's money.
    """

    def __init__(self, solver: PeriodSolver, outlook: Outlook) -> None:
        self.solver, self.process, self.outlook = solver, solver.process, outlook
        self.links = links = solver.links
        self.hours = outlook.lengths / self.process.time_unit
        self.cells: list[list[Cell]] = [[] for _ in outlook.periods]
        first = [outlook.levels[name] for name in self.links.heads]
        self.guesses = np.tile(np.array(first, float), (len(self.hours), 1))
        self.cost = math.inf
        self._highs = new_highs(**_HIGHS)
        self._hour = float(self.hours.min())  # the time that counts as 1
        self._money = solver.scales[0] * self._hour
        self._columns = self._rows = 0
        self._slacks: dict[int, tuple[str, str, int, float]] = {}
        self._violating: list[int] = []
        self._strict_fails = False
        self._solution = self._duals = np.zeros(0)

        # The quantities and switches of each period, and the rows that tie them to its points.
        count, switches = len(links.linked), len(links.switches)
        self._quantity = [[self._column(-math.inf) for _ in range(count)] for _ in self.hours]
        self._switch = [[self._column(0, 1) for _ in range(switches)] for _ in self.hours]
        self._quantity_row = [[self._row([(j, 1)], 0, 0) for j in js] for js in self._quantity]
        self._switch_row = [[self._row([(j, 1)], 0, 0) for j in js] for js in self._switch]
        self._one_cell = [self._row([], 1, 1) for _ in self.hours]
        self._level: dict[str, list[int]] = {}
        for j, (kind, name) in enumerate(links.linked):
            getattr(self, f"_link_{kind}")(name, [js[j] for js in self._quantity], j + 1)
        for k, name in enumerate(self.process.commitments):
            self._commit(name, k)

    # Building.

    def _column(
        self, lower: float = 0.0, upper: float = math.inf, cost: float = 0.0, entries: Terms = ()
    ) -> int:
        self._highs.addCol(cost, lower, upper, *_sparse(entries))
        self._columns += 1
        return self._columns - 1

    def _row(self, entries: Terms, lower: float = -math.inf, upper: float = math.inf) -> int:
        self._highs.addRow(lower, upper, *_sparse(entries))
        self._rows += 1
        return self._rows - 1

    def _slack(self, weight: float, kind: str, name: str, period: int, unit: float) -> int:
        """Add a slack, of which 1 stands for ``unit`` in the user's units."""
        column = self._column(cost=weight)
        self._slacks[column] = (kind, name, period, unit)
        return column

    def _link_inventory(self, name: str, rates: list[int], j: int) -> None:
        outlook, unit = self.outlook, self.solver.scales[j] * self._hour
        low, high = outlook.bounds_of(name, self.process.inventories[name])
        start = outlook.levels[name]
        margins = outlook.margins.get(name, [0.0] * len(rates))

        def keep(t: int, sign: int, bound: float, weight: float, kind: str) -> None:
            if math.isfinite(bound):
                slack = self._slack(weight, kind, name, t, unit)
                self._row([(gained[t + 1], sign), (slack, -1)], upper=sign * (bound - start) / unit)

        # What the level has gained since the start, at each edge of a period.
        self._level[name] = gained = [self._column(0, 0)]
        for t, rate in enumerate(rates):
            gained.append(self._column(-math.inf))
            length = self.hours[t] / self._hour
            self._row([(gained[t + 1], 1), (gained[t], -1), (rate, -length)], 0, 0)
            keep(t, -1, low, _BOUND, "lower")
            keep(t, 1, high, _BOUND, "upper")
            if margins[t]:
                keep(t, -1, low + margins[t], _WISH, "margin")
                keep(t, 1, high - margins[t], _WISH, "margin")
        keep(len(rates) - 1, -1, min(outlook.finals[name], high - margins[-1]), _WISH, "final")

    def _link_budget(self, name: str, rates: list[int], j: int) -> None:
        budget, unit = self.process.budgets[name], self.solver.scales[j] * self._hour
        for bill in self.outlook.bills(budget.per):
            limit = self.outlook.limits.get(name, budget.limit)
            left = limit - bill.begun * self.outlook.accrued.get(name, 0.0)
            span = self._hour * self.process.time_unit
            used = [(rates[t], length / span) for t, length in bill.overlaps.items()]
            slack = self._slack(_BOUND, "budget", name, max(bill.overlaps), unit)
            self._row([*used, (slack, -1)], upper=bill.share * left / unit)

    def _link_peak(self, name: str, quantities: list[int], j: int) -> None:
        charge, unit = self.process.peaks[name], self.solver.scales[j]
        for bill in self.outlook.bills(charge.per):
            paid, price = self.outlook.paid(name, charge, bill), self.outlook.price_of(charge, bill)
            rise = self._column(cost=price * unit / self._money)
            for t in bill.overlaps:
                self._row([(quantities[t], 1), (rise, -1)], upper=paid / unit)

    def _link_ramp(self, name: str, inputs: list[int], j: int) -> None:
        outlook, links, unit = self.outlook, self.links, self.solver.scales[j]
        weight = _PHYSICAL * len(inputs)  # one step too many could mend the levels of all periods
        for t in outlook.periods:
            if t == 0 and name not in outlook.inputs:
                continue
            reach, jumping = links.reach(name, outlook.steps(t))
            extra = []
            if name in links.jumps:
                extra = [(self._changed(links.jumps[name], t), (reach - jumping) / unit)]
            slack = self._slack(weight, "ramp", name, t, unit)
            size = self._column(cost=_MOVE)
            self._row([(size, 1), *extra, (slack, -1)], upper=reach / unit)
            for sign in (1, -1):
                move = [(inputs[t], sign), (inputs[t - 1], -sign)] if t else [(inputs[0], sign)]
                self._row(
                    [*move, (size, -1)], upper=0.0 if t else sign * outlook.inputs[name] / unit
                )

    def _changed(self, switches: list[str], t: int) -> int:
        """Return a column that is 1 if one of some switches changes as a period starts, else 0."""
        changed = self._column(0, 1)
        if t == 0 and not self.outlook.mode:
            return changed
        flips = []
        for switch in switches:
            k = self.links.switches.index(switch)
            now = self._switch[t][k]
            if t:
                before = self._switch[t - 1][k]
            else:
                was = float(is_on(switch, self.outlook.mode))
                before = self._column(was, was)
            flips.append(flip := self._column(0, 1))
            for sign in (1, -1):
                self._row([(now, sign), (before, -sign), (changed, -1)], upper=0)
                self._row([(flip, 1), (now, sign), (before, sign)], upper=1 + sign)
        self._row([(changed, 1), *((flip, -1) for flip in flips)], upper=0)
        return changed

    def _commit(self, name: str, k: int) -> None:
        """Add a unit's starts and stops, with the rows that Rajan and Takriti gave for them."""
        outlook, rules = self.outlook, self.process.commitments[name]
        on = [switches[k] for switches in self._switch]
        starts = [self._column(0, 1, rules.start_cost / self._money) for _ in on]
        stops = [self._column(0, 1, rules.stop_cost / self._money) for _ in on]
        was = outlook.spell(name).on
        before = self._column(0, 1) if was is None else self._column(was, was)
        for t in outlook.kept(name, rules):
            self._highs.changeColBounds(on[t], float(bool(was)), float(bool(was)))
        for t in outlook.periods:
            self._row([(on[t], 1), (before, -1), (starts[t], -1), (stops[t], 1)], 0, 0)
            before = on[t]
            recent = [(starts[s], 1.0) for s in outlook.within(rules.min_up, t)]
            self._row([*recent, (on[t], -1)], upper=0)
            recent = [(stops[s], 1.0) for s in outlook.within(rules.min_down, t)]
            self._row([*recent, (on[t], 1)], upper=1)
            if rules.max_starts_per_day is not None:
                today = [(starts[s], 1.0) for s in outlook.within(DAY, t)]
                self._row(today, upper=outlook.starts_left(name, rules, t))
            # By these, the schedule can ask for a state in which no point is known yet.
            for sign in (1, -1):
                slack = self._slack(_PHYSICAL, "commitment", name, t, 1.0)
                self._highs.changeCoeff(self._switch_row[t][k], slack, sign)

    # The operating points.

    def outcome(self, t: int, point: OperatingPoint) -> np.ndarray:
        """Return a point's cost and linked quantities in a period."""
        return point.outcome(t, self.guesses[t])

    def costs_of(self, t: int, points: list[OperatingPoint], recipe: Recipe) -> np.ndarray:
        """Return some points' rates of cost in a period, at a recipe's prices."""
        costs = np.array([self.outcome(t, point) for point in points]) @ recipe.prices
        costs += _LIMIT * self.solver.scales[0] * np.array([point.violation for point in points])
        if np.any(recipe.switch_prices):
            costs += np.array([point.switches for point in points]) @ recipe.switch_prices
        return np.asarray(costs)

    def cells_for(self, t: int, point: OperatingPoint) -> list[Cell]:
        """Return the cells of a period that a point belongs in: two, if it is on their border."""
        cells = [cell for cell in self.cells[t] if cell.mode == point.mode]
        if len(cells) < 2:
            return cells
        z, near = self.outcome(t, point), 1e-9 * self.solver.scales
        return [c for c in cells if (c.lower - near <= z).all() and (z <= c.upper + near).all()]

    def add(self, t: int, point: OperatingPoint) -> None:
        """Let a period use a point."""
        if not any(cell.mode == point.mode for cell in self.cells[t]):
            wide = np.full(len(self.solver.scales), math.inf)
            self._add_cell(t, point, -wide, wide)
        for cell in self.cells_for(t, point):
            if point not in cell.points:
                cost, entries = self._entries(t, point)
                column = self._column(cost=cost, entries=[*entries, (cell.row, 1)])
                cell.points[point] = column
                if point.violation:
                    self._violating.append(column)
                self._strict_fails = False

    def _entries(self, t: int, point: OperatingPoint) -> tuple[float, Terms]:
        cost, *quantities = (self.outcome(t, point) / self.solver.scales).tolist()
        cost = (cost + _LIMIT * point.violation) * self.hours[t] / self._hour
        return cost, [(row, -z) for row, z in zip(self._quantity_row[t], quantities, strict=True)]

    def _add_cell(self, t: int, like: OperatingPoint, lower: np.ndarray, upper: np.ndarray) -> None:
        on = [(row, -1.0) for row, x in zip(self._switch_row[t], like.switches, strict=True) if x]
        column = self._column(0, 1, entries=[(self._one_cell[t], 1), *on])
        row = self._row([(column, -1)], 0, 0)
        self.cells[t].append(Cell(like.mode, like.units, lower, upper, column, row))

    def remove(self, t: int, point: OperatingPoint) -> None:
        """Take a point away from a period."""
        for cell in self.cells[t]:
            if (column := cell.points.pop(point, None)) is not None:
                self._highs.changeCoeff(cell.row, column, 0.0)
                self._highs.changeColBounds(column, 0, 0)
                self._violating = [other for other in self._violating if other != column]

    def split(self, t: int, cell: Cell, j: int, at: float) -> None:
        """Replace a cell by two, so that no mixture reaches across a value of one quantity."""
        points = list(cell.points)
        self._highs.changeColBounds(cell.column, 0, 0)
        self.cells[t].remove(cell)
        below, above = cell.upper.copy(), cell.lower.copy()
        below[j] = above[j] = at
        self._add_cell(t, points[0], cell.lower, below)
        self._add_cell(t, points[0], above, cell.upper)
        for point in points:
            self.add(t, point)

    def relinearise(self, mixtures: list[Mixture]) -> None:
        """Evaluate the points at the last solution's levels, and price a change of those levels."""
        solver, levels = self.solver, self.levels()
        costs = np.zeros(self.guesses.shape)
        for t, mixture in enumerate(mixtures):
            self.guesses[t] = [levels[name][t] for name in self.links.heads]
            for cell in self.cells[t]:
                for point, column in cell.points.items():
                    cost, entries = self._entries(t, point)
                    self._highs.changeColCost(column, cost)
                    for row, entry in entries:
                        self._highs.changeCoeff(row, column, entry)
            slopes: Any = sum(w * point.slopes[t] for point, w in mixture.weights.items())
            units = np.array([self._unit(name) for name in self.links.heads])
            slopes = slopes * units / solver.scales[:, None]
            gained = (self.guesses[t] - self.guesses[0]) / units
            costs[t] = slopes[0] * self.hours[t] / self._hour
            for i, name in enumerate(self.links.heads):
                self._highs.changeColCost(self._level[name][t], costs[t, i])
                for row, slope in zip(self._quantity_row[t], slopes[1:, i], strict=True):
                    self._highs.changeCoeff(row, self._level[name][t], -slope)
            for row, side in zip(self._quantity_row[t], -slopes[1:] @ gained, strict=True):
                self._highs.changeRowBounds(row, side, side)
            costs[t] *= gained
        self._highs.changeObjectiveOffset(-float(costs.sum()))

    def _unit(self, inventory: str) -> float:
        j = self.links.linked.index(("inventory", inventory)) + 1
        return float(self.solver.scales[j] * self._hour)

    # Solving.

    def relax(self, deadline: float) -> list[Mixture]:
        """Solve the linear relaxation, in which a period may mix cells."""
        self._choose(None)
        return self._solve_linear(deadline)

    def follow(self, schedule: list[Cell], deadline: float) -> list[Mixture]:
        """Solve with each period's cell given."""
        self._choose(schedule)
        return self._solve_linear(deadline)

    def schedule(
        self, tolerance: float, deadline: float, start: Mapping[int, Cell]
    ) -> tuple[list[Cell], float]:
        """Return the best cell for each period, and by how much money that may miss the best.

        ``start`` suggests cells for some of the periods.
        """
        highs = self._highs
        self._choose(None)
        cells = [cell.column for cells in self.cells for cell in cells]
        units = len(self.process.commitments)
        whole = np.array(cells + [j for js in self._switch for j in js[:units]], np.int32)
        hint = [(c.column, float(c is cell)) for t, cell in start.items() for c in self.cells[t]]
        highs.setOptionValue("mip_abs_gap", tolerance / self._money)
        highs.changeColsIntegrality(whole.size, whole, np.ones(whole.size, np.uint8))
        try:
            # A weight could be outbid by a start's cost, so the slacks are shut if they can be.
            for strict in (False,) if self._strict_fails else (True, False):
                self._open_slacks(not strict)
                if hint:
                    highs.setSolution(*_sparse(hint))
                status = run(highs, deadline)
                info = highs.getInfo()
                if info.primal_solution_status == highspy.kSolutionStatusFeasible:
                    values = highs.getSolution().col_value
                    gap = max(info.objective_function_value - info.mip_dual_bound, 0.0)
                    self._strict_fails = not strict
                    chosen = [max(cs, key=lambda c: values[c.column]) for cs in self.cells]
                    return chosen, gap * self._money
                if status == Status.kTimeLimit:
                    break
            raise self._failure(status)
        finally:
            highs.changeColsIntegrality(whole.size, whole, np.zeros(whole.size, np.uint8))

    def _open_slacks(self, allowed: bool) -> None:
        columns = np.array([*self._slacks, *self._violating], np.int32)
        upper = np.full(columns.size, math.inf if allowed else 0.0)
        self._highs.changeColsBounds(columns.size, columns, np.zeros(columns.size), upper)

    def _choose(self, schedule: list[Cell] | None) -> None:
        columns = np.array([cell.column for cells in self.cells for cell in cells], np.int32)
        allowed = np.ones(columns.size)
        if schedule is not None:
            allowed = np.isin(columns, [cell.column for cell in schedule]).astype(float)
        self._highs.changeColsBounds(columns.size, columns, np.zeros(columns.size), allowed)

    def _failure(self, status: Any) -> SolveError:
        if status == Status.kTimeLimit:
            return SolveError("the time limit was reached")
        return SolveError(f"the schedule ended with '{self._highs.modelStatusToString(status)}'")

    def _solve_linear(self, deadline: float) -> list[Mixture]:
        highs, scales = self._highs, self.solver.scales
        self._open_slacks(True)
        if (status := run(highs, deadline)) not in (Status.kOptimal, Status.kTimeLimit):
            highs.clearSolver()  # an old basis can be too ill-conditioned to start from
            status = run(highs, deadline)
        if status != Status.kOptimal:
            raise self._failure(status)
        solution = highs.getSolution()
        x, duals = np.array(solution.col_value), np.array(solution.row_dual)
        self._solution = x
        self.cost = highs.getInfo().objective_function_value * self._money
        mixtures = []
        for t, cells in enumerate(self.cells):
            weights: dict[OperatingPoint, float] = {}
            for cell in (cell for cell in cells if x[cell.column] > 1e-9):
                for point, column in cell.points.items():
                    if x[column] > 1e-9:
                        weights[point] = weights.get(point, 0.0) + x[column]
            outcome: Any = sum(w * self.outcome(t, point) for point, w in weights.items())
            worth = self._money / self.hours[t]  # of a unit of the objective, for each time unit
            mixtures.append(
                Mixture(
                    max(cells, key=lambda cell: x[cell.column]),
                    weights,
                    outcome,
                    x[self._switch[t]],
                    np.append(1.0, worth * duals[self._quantity_row[t]] / scales[1:]),
                    worth * duals[self._switch_row[t]],
                )
            )
        return mixtures

    def levels(self) -> dict[str, np.ndarray]:
        """Return the last solution's levels, at each edge of a period."""
        return {
            name: self.outlook.levels[name] + self._unit(name) * self._solution[columns]
            for name, columns in self._level.items()
        }

    def units(self, t: int) -> tuple[bool, ...]:
        """Return whether each committed unit runs in a period of the last solution."""
        on = self._solution[self._switch[t][: len(self.process.commitments)]] > 0.5
        return tuple(on.tolist())

    def shortfalls(self) -> list[Shortfall]:
        """Return the rules that the last solution breaks."""
        return [
            Shortfall(kind, name, t, float(self._solution[column] * unit))
            for column, (kind, name, t, unit) in self._slacks.items()
            if self._solution[column] > 1e-6
        ]


def _sparse(entries: Terms) -> tuple[int, np.ndarray, np.ndarray]:
    pairs = list(entries)
    places = np.array([place for place, _ in pairs], np.int32)
    return len(pairs), places, np.array([number for _, number in pairs], float)
