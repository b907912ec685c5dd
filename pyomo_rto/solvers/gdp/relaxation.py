"""The linear relaxation of all the modes that a node of the search leaves open."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_rto.errors import ModelError
from pyomo_rto.solvers.gdp import highs
from pyomo_rto.solvers.gdp.cuts import Cuts
from pyomo_rto.solvers.gdp.highs import Status
from pyomo_rto.solvers.gdp.hull import TOLERANCE, Hull, Rows, stack
from pyomo_rto.solvers.gdp.programme import Numbers, Programme

_WIDEST = 1e9  # a wider bound of a copy is left to branching
_WIDEST_M = 1e6  # with a wider bound, the tolerance of 1e-6 on a binary frees a row by a whole unit
# Tangents across each atom's box, at first and for a long search. More only slowed the layouts.
_TANGENTS, _MORE_TANGENTS = 5, 9
_PROPAGATIONS = 4  # a bound travels one row in each
_SETTLED = (Status.kOptimal, Status.kInfeasible, Status.kUnbounded, Status.kTimeLimit)


class Relaxed(NamedTuple):
    """A lower bound, with the columns' values and HiGHS's solution if there is an optimum.

    The bound is infinite if nothing is feasible, and minus infinity if nothing is known.
    """

    value: float
    columns: np.ndarray | None = None
    solution: Any = None


class Relaxation:
    """The hull and the cuts, on HiGHS.

    Each solve builds the rows afresh from the present numbers, so nothing can go stale. What
    carries over is the basis, and the point at which each atom last held, for a tangent.

    Attributes
    ----------
    lower, upper : numpy.ndarray
        The integers' bounds, less the terms whose own bounds cross.
    crossed : list
        The Vars whose bounds cross whatever the mode.
    big_m : bool
        Whether the rows are in the original variables. That is weaker than the hull, but smaller.
    effort : int
        The simplex iterations of HiGHS's own branching in this solve.
    """

    def __init__(self, programme: Programme) -> None:
        self.programme, self.hull = programme, Hull(programme)
        # Devex pricing, because steepest-edge weights are computed anew after each round of cuts.
        self._highs = highs.new_highs(presolve="off", simplex_dual_edge_weight_strategy=1)
        self._integers = slice(programme.n, programme.size)
        self._last = np.zeros(programme.arguments.size)
        self._kept, self._basis = np.zeros(0, dtype=bool), None
        self._objective = np.flatnonzero(programme.rows == programme.row_term.size - 1)
        self.deadline, self.big_m = math.inf, False

    def update(self, numbers: Numbers, centre: np.ndarray) -> None:
        """Build the relaxation for these numbers, tightest near the columns' values ``centre``."""
        self._added: list[Rows] = []
        self.effort = 0
        self._build(numbers, centre, *self.hull.box(numbers), _TANGENTS)

    def tighten(self, numbers: Numbers, centre: np.ndarray, cost: float) -> None:
        """Build it again for a long search, in the box that the solutions within ``cost`` leave.

        That shrinks each M, brings the tangents closer, and often supplies a missing bound, as the
        length of a schedule does for its times.
        """
        p, hull = self.programme, self.hull
        capped = numbers._replace(row_upper=np.append(numbers.row_upper[:-1], cost))
        (low, high), stated = hull.box(capped), hull.box(numbers)
        atoms, entries = slice(p.size, p.size + p.atoms.count), np.flatnonzero(numbers.entries)
        for _ in range(_PROPAGATIONS):
            cuts = Cuts(hull, numbers, np.minimum(low, high), high)
            low[atoms], high[atoms] = cuts.ranges()
            hull.propagate(capped, low, high, entries, slice(None))
            cuts.narrow(low, high)
            # A margin keeps round-off from closing a box.
            low = np.fmax(stated[0], low - 1e-6 * (1 + abs(low)))
            high = np.fmin(stated[1], high + 1e-6 * (1 + abs(high)))
        self._build(numbers, centre, low, high, _MORE_TANGENTS)
        self._fresh = False

    def _build(
        self, numbers: Numbers, centre: np.ndarray, low: np.ndarray, high: np.ndarray, tangents: int
    ) -> None:
        p, hull = self.programme, self.hull
        empty = ~(low <= high + TOLERANCE * np.maximum(1.0, np.minimum(abs(low), abs(high))))
        empty |= (low == np.inf) | (high == -np.inf)
        low[empty] = high[empty] = 0.0
        low = np.minimum(low, high)
        self.crossed = [p.variables[j] for j in np.flatnonzero(empty[: p.size])]
        self.lower = np.ceil(low[self._integers] - 1e-6)
        self.upper = np.floor(high[self._integers] + 1e-6)
        ruled_out = hull.term[empty]
        self.upper[p.indicator[ruled_out[ruled_out > 0]] - p.n] = 0.0

        self.cuts = Cuts(hull, numbers, low, high)
        atoms = slice(p.size, p.size + p.atoms.count)
        low[atoms], high[atoms] = self.cuts.ranges()
        wide = (hull.term > 0) & (np.maximum(-low, high) > _WIDEST)
        low[wide & (low < -_WIDEST)], high[wide & (high > _WIDEST)] = -np.inf, np.inf
        self.unbounded = np.unique(hull.origin[wide & (hull.origin < p.size)])
        self._parts, self._box = [hull.constraints(numbers)], (low, high)
        self._parts += self.cuts.initial([self._last, centre[p.arguments]], tangents)
        self._low = np.where(hull.term, np.minimum(low, 0.0), low)
        self._high = np.where(hull.term, np.maximum(high, 0.0), high)

        costs = np.zeros(hull.size)
        costs[p.columns[self._objective]] = numbers.entries[self._objective]
        sizes = abs(costs[costs != 0])
        self._unit = float(np.sqrt(sizes.min() * sizes.max())) if sizes.size else 1.0
        self._costs, self._offset = costs, float(numbers.constants[-1])
        rows = self._load(big_m=False)
        if self._basis is not None and np.array_equal(rows.keep, self._kept):
            self._highs.setBasis(self._basis)
        else:
            self._basis = None
        self._kept, self._rows, self._fresh = rows.keep, self._highs.getNumRow(), True
        self._widened = False

    def _load(self, *, big_m: bool) -> Rows:
        """Give HiGHS all the rows so far, in one of the two forms."""
        self.big_m, self._bounds = big_m, (self._low, self._high)
        stated = [*self._parts, self.hull.bounds(*self._box, zeros=big_m), *self._added]
        parts = [*map(self._in_form, stated)] + [self.hull.sums] * (not big_m)
        rows, self._sides = stack(parts), parts[0].keep
        costs = self._costs / self._unit
        if not highs.load(self._highs, costs, *self._bounds, self._matrix(rows)):
            raise ModelError(
                "A coefficient of the model, or a bound inside a term, is 1e15 or more. "
                "Choose other units, or write a missing bound as None."
            )
        return rows

    def _in_form(self, rows: Rows) -> Rows:
        return self.hull.big_m(rows, self._low, self._high) if self.big_m else rows

    def reformulate(self, *, big_m: bool) -> bool:
        """Change the form for the rest of this solve. Return False if big-M lacks a bound."""
        used = self.hull.origin[self.hull.copies]
        if big_m and not (used.size and np.maximum(-self._low, self._high)[used].max() < _WIDEST_M):
            return False
        self._load(big_m=big_m)
        self._fresh = False
        return True

    def _lift(self, values: Any) -> np.ndarray:
        """The columns of a solution. Under big-M, a copy is its original times the binary."""
        columns, hull = np.array(values), self.hull
        if self.big_m:
            binaries = self.programme.indicator[hull.term[hull.copies]]
            columns[hull.copies] = columns[hull.origin[hull.copies]] * columns[binaries]
        return columns

    def _matrix(self, rows: Rows) -> highs.Matrix:
        number = np.cumsum(rows.keep) - 1
        kept = rows.keep[rows.rows] & (rows.values != 0)
        term, offset, sign = rows.term[rows.keep], rows.offset[rows.keep], rows.sign[rows.keep]
        scaled, level = np.flatnonzero((term > 0) & (offset != 0)), np.where(term, 0.0, -offset)
        return (highs.summed if self.big_m else highs.compress)(
            np.concatenate([number[rows.rows[kept]], scaled]),
            np.concatenate([rows.columns[kept], self.programme.indicator[term[scaled]]]),
            np.concatenate([rows.values[kept], offset[scaled]]),
            np.where(sign < 0, -np.inf, level),
            np.where(sign > 0, np.inf, level),
        )

    def add(self, rows: Rows | None) -> bool:
        """Add cuts for the rest of this solve, and return whether there were any."""
        if rows is None or not rows.keep.any():
            return False
        self._added.append(rows)
        highs.add_rows(self._highs, self._matrix(self._in_form(rows)))
        return True

    @contextmanager
    def supposing(self, rows: Rows | None) -> Iterator[None]:
        """Hold rows that are not valid, and afterwards drop them and all that came later."""
        before, basis = self._highs.getNumRow(), self._highs.getBasis()
        valid = len(self._added)
        self.add(rows)
        try:
            yield
        finally:
            del self._added[valid:]
            later = np.arange(before, self._highs.getNumRow(), dtype=np.int32)
            self._highs.deleteRows(later.size, later)
            if basis.valid:
                self._highs.setBasis(basis)

    def cheaper_than(self, cutoff: float) -> Rows:
        """The row that keeps the objective below ``cutoff``."""
        columns, room = np.flatnonzero(self._costs), (cutoff - self._offset) / self._unit
        one = np.ones(1, dtype=np.intp)
        values = self._costs[columns] / self._unit
        return Rows(0 * columns, columns, values, 0 * one, -room * one, -one, np.isfinite([room]))

    def extent(self, columns: np.ndarray) -> np.ndarray:
        """Return the least and the greatest value that each of some columns can take."""
        everything = np.arange(self.hull.size, dtype=np.int32)
        ends = np.array([[-np.inf], [np.inf]]).repeat(columns.size, axis=1)
        columns = self.hull.origin[columns] if self.big_m else columns
        for side, sign in enumerate((1.0, -1.0)):
            for i, column in enumerate(columns.tolist()):
                self._highs.changeColsCost(
                    everything.size, everything, sign * (everything == column)
                )
                if highs.run(self._highs, self.deadline) == Status.kOptimal:
                    end = sign * self._highs.getObjectiveValue()
                    ends[side, i] = end - sign * 1e-6 * (1 + abs(end))
        self._highs.changeColsCost(everything.size, everything, self._costs / self._unit)
        return ends

    def touch(self, columns: np.ndarray) -> bool:
        """Add the tangents at a mode's solution, of the atoms in its terms."""
        p = self.programme
        live = p.live(columns[self._integers])[p.atom_term]
        return self.add(self.cuts.tangents([columns[p.arguments]], live))

    def remember(self, columns: np.ndarray) -> None:
        """Start later solves with the tangents at this solution."""
        p = self.programme
        live = p.live(columns[self._integers])[p.atom_term][p.atoms.owner]
        self._last = np.where(live, columns[p.arguments], self._last)

    def separate(self, columns: np.ndarray, tolerance: float) -> bool:
        """Cut off a solution that misses an atom by more than this share of the atom's value."""
        if not self.cuts.tangible.any():
            return False
        weights = columns[self.programme.indicator]
        weights[0] = 1.0
        return self.add(self.cuts.violated(columns, weights, tolerance))

    def restrict(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Bound the integers, and fix at zero the copies in the terms that this turns off."""
        p = self.programme
        on = p.live(upper)[self.hull.term]
        low, high = np.where(on, self._low, 0.0), np.where(on, self._high, 0.0)
        low[self._integers], high[self._integers] = lower, upper
        changed = np.flatnonzero((low != self._bounds[0]) | (high != self._bounds[1]))
        if changed.size:
            places = changed.astype(np.int32)
            self._highs.changeColsBounds(places.size, places, low[changed], high[changed])
        self._bounds = low, high

    def solve(self) -> Relaxed:
        """Solve with the integers relaxed."""
        if not self.hull.size:
            return Relaxed(-math.inf)
        status = highs.run(self._highs, self.deadline)
        if status not in _SETTLED:
            self._highs.clearSolver()
            status = highs.run(self._highs, self.deadline)
        if status == Status.kUnbounded and not self._widened:
            self._widened = True
            if self.add(self.cuts.distant()):
                return self.solve()
        if status != Status.kOptimal:
            return Relaxed(math.inf if status == Status.kInfeasible else -math.inf)
        if self._fresh and self._highs.getNumRow() == self._rows:
            self._basis, self._fresh = self._highs.getBasis(), False
        solution = self._highs.getSolution()
        columns = self._lift(solution.col_value)
        return Relaxed(float(self._costs @ columns) + self._offset, columns, solution)

    def leaks(self, columns: np.ndarray | None) -> np.ndarray:
        """For each integer, how much the copies hold in a term that it has turned off."""
        p, copies = self.programme, self.hull.scaled
        if columns is None or not self.unbounded.size:
            return np.zeros(p.k)
        binaries = p.indicator[self.hull.term[copies]]
        return np.bincount(binaries - p.n, abs(columns[copies]) * (columns[binaries] < 0.5), p.k)

    def round_off(self, columns: np.ndarray) -> float:
        """How far HiGHS's tolerance of 1e-7 on each cut may lower the bound at these values."""
        return float(abs(self._costs) @ (2e-7 + 1e-8 * abs(columns)) * self.cuts.tangible.any())

    def reduced_costs(self, relaxed: Relaxed) -> np.ndarray:
        """The least rise of the bound per unit rise of each integer."""
        return self._unit * np.array(relaxed.solution.col_dual[self._integers])

    def multipliers(self, relaxed: Relaxed) -> np.ndarray:
        """The multiplier of each of the programme's rows, positive at an upper bound."""
        duals = np.zeros(self._sides.size)
        duals[self._sides] = relaxed.solution.row_dual[: np.count_nonzero(self._sides)]
        return -self._unit * duals.reshape(-1, self.programme.row_term.size).sum(axis=0)

    def conflict(self) -> list[Any]:
        """The components whose rows prove the last programme infeasible, if it was."""
        if self._highs.getModelStatus() != Status.kInfeasible:
            return []
        _, found, ray = self._highs.getDualRay()
        rows = np.flatnonzero(self._sides) % self.programme.row_term.size
        used = rows[abs(np.asarray(ray)[: rows.size]) > 1e-9] if found else rows[:0]
        return [self.programme.statements[i].component for i in used]

    def solve_integer(
        self, cutoff: float, options: Mapping[str, float], deadline: float, patience: float
    ) -> tuple[float, list[np.ndarray]]:
        """Let HiGHS branch. Return a lower bound, and its solutions below ``cutoff``, best first.

        It stops at ``deadline``, or at ``patience`` if it has a solution by then.
        """
        p, ceiling = self.programme, cutoff / self._unit
        mip = highs.new_highs(mip_abs_gap=0.0, objective_bound=ceiling, **options)
        mip.setOptionValue("mip_improving_solution_save", True)
        mip.passModel(self._highs.getLp())
        mip.changeObjectiveOffset(self._offset / self._unit)
        places = np.arange(p.n, p.size, dtype=np.int32)
        kinds = np.full(p.k, int(highspy.HighsVarType.kInteger), dtype=np.uint8)
        mip.changeColsIntegrality(p.k, places, kinds)

        def look_up(event: Any) -> None:
            if time.perf_counter() > patience and event.data_out.mip_primal_bound < ceiling:
                event.data_in.user_interrupt = True

        if patience < deadline:
            mip.cbMipInterrupt.subscribe(look_up)
        status, info = highs.run(mip, deadline), mip.getInfo()
        self.effort += max(info.simplex_iteration_count, 0)
        if status in (Status.kInfeasible, Status.kObjectiveBound):
            return cutoff, []
        if status not in (Status.kOptimal, Status.kTimeLimit, Status.kInterrupt):
            return -math.inf, []
        found = mip.getSavedMipSolutions()[::-1]
        if info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible):
            found.insert(0, mip.getSolution())  # one that presolve finds is not saved
        bound = min(self._unit * info.mip_dual_bound, cutoff)
        return bound, [self._lift(each.col_value) for each in found]
