"""Branch and cut over the modes, in the manner of Quesada and Grossmann (1992)."""

from __future__ import annotations

import heapq
import itertools
import logging
import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_rto.solvers.compiled import complete_start
from pyomo_rto.solvers.gdp.branching import Branch, Branching
from pyomo_rto.solvers.gdp.modes import INFEASIBLE, UNBOUNDED, Hint, Modes
from pyomo_rto.solvers.gdp.presolve import Reduced
from pyomo_rto.solvers.gdp.programme import Numbers
from pyomo_rto.solvers.gdp.relaxation import Relaxation, Relaxed
from pyomo_rto.solvers.gdp.tightening import rules_out
from pyomo_rto.solvers.nlp import Outcome, PrimalDual

logger = logging.getLogger(__name__)

_WHOLE = 1e-6
_ROOT_ROUNDS, _ROUNDS_BEFORE_NLP, _ROUNDS, _ROUNDS_WITHOUT_NLP = 1, 3, 10, 200


@dataclass(frozen=True)
class Limits:
    """When a search may stop. ``deadline`` is on the performance counter."""

    gap: float
    absolute_gap: float
    max_modes: int
    deadline: float


class Incumbent(NamedTuple):
    """A mode, and its solution."""

    mode: Reduced
    point: PrimalDual

    @property
    def columns(self) -> np.ndarray:
        """The continuous and the integer variables."""
        return np.concatenate([self.point.values[: self.mode.programme.n], self.mode.integers])


class BranchAndCut:
    """One solve. A branch is dropped only on a bound from the relaxation, never on a local optimum.

    Attributes
    ----------
    best : Incumbent or None
        The best solution so far.
    cutoff : float
        What another solution must beat, so that the first of two equal ones stays.
    floor : float
        The least bound of the branches that are closed.
    visited : dict
        The mode and the outcome of each NLP, by the integers' bytes.
    start : numpy.ndarray
        The columns' values that the model came with, completed where it had none.
    stubborn : list
        Modes that no bound is expected to exclude. Below the root, their branches get no LP.
    unproved : dict
        The bound of each mode that was solved without reaching it.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        modes: Modes,
        branching: Branching,
        numbers: Numbers,
        limits: Limits,
    ) -> None:
        self.relaxation, self.modes, self.branching = relaxation, modes, branching
        self.programme, self.numbers, self.limits = relaxation.programme, numbers, limits
        relaxation.deadline = modes.deadline = limits.deadline
        self.best: Incumbent | None = None
        self.cutoff = self.floor = math.inf
        self.visited: dict[bytes, tuple[Reduced, Outcome | None]] = {}
        self.unproved: dict[bytes, float] = {}
        self.unbounded, self.nodes = False, 0
        self._touched: set[bytes] = set()
        self._rounded: set[bytes] = set()
        self.stubborn: list[np.ndarray] = []
        self._least = -math.inf  # what HiGHS has proved of all the open branches
        self._open: list[tuple[float, int, Branch]] = []
        self._order = itertools.count(0, -1)
        self.start = complete_start(numbers.start, numbers.lower, numbers.upper)

    @property
    def centre(self) -> np.ndarray:
        """The columns' values at the best solution, or else those that the model came with."""
        return self.start if self.best is None else self.best.columns

    @property
    def late(self) -> bool:
        """Whether the time is up."""
        return time.perf_counter() > self.limits.deadline

    def after(self, share: float) -> float:
        """The time at which a share of what is left has gone. It is infinite without a limit."""
        return (1 - share) * time.perf_counter() + share * self.limits.deadline

    @property
    def exhausted(self) -> bool:
        """Whether as many nonconvex modes have been solved as the limits allow."""
        return len(self.unproved) >= self.limits.max_modes

    @property
    def finished(self) -> bool:
        """Whether no branch is open."""
        return not self._open

    @property
    def bound(self) -> float:
        """A lower bound on the cost of every mode."""
        return min(self.floor, max(self._open[0][0], self._least) if self._open else math.inf)

    def relax(self) -> None:
        """Build the relaxation, which has the tangents at the best solution from the outset."""
        self.relaxation.update(self.numbers, self.centre)
        if self.best is not None:
            self._touched.add(self.best.mode.integers.tobytes())

    def push(self, branch: Branch) -> None:
        """Open a branch."""
        heapq.heappush(self._open, (branch.bound, next(self._order), branch))

    def _pop(self) -> Branch:
        """The open branch with the least bound, or the newest until there is a solution."""
        if self.best is not None:
            return heapq.heappop(self._open)[2]
        newest = self._open.pop(min(range(len(self._open)), key=lambda i: self._open[i][1]))
        heapq.heapify(self._open)
        return newest[2]

    def raise_bounds(self, bound: float) -> None:
        """Take in a lower bound on every mode that could still be better."""
        self._least = max(self._least, bound)
        closed = [max(entry[0], self._least) for entry in self._open]
        self.floor = min([self.floor, *(each for each in closed if each >= self.cutoff)])
        self._open = [entry for entry, x in zip(self._open, closed, strict=True) if x < self.cutoff]
        heapq.heapify(self._open)

    def visit(
        self, integers: np.ndarray, relaxed: Relaxed | None = None, *, quickly: bool = False
    ) -> Outcome | None:
        """Solve a mode, once. With ``quickly``, give up and return None if that needs Ipopt."""
        key = integers.tobytes()
        if key in self.visited:
            mode, outcome = self.visited[key]
            if outcome is not None:
                return outcome
        else:
            mode = Reduced(self.programme, self.numbers, integers)
            outcome = self.modes.quickly(mode)
        if outcome is None and not quickly:
            outcome = self._solve(mode, self._hint(relaxed))
        self._record(mode, outcome)
        return outcome

    def _solve(self, mode: Reduced, hint: Hint | None) -> Outcome:
        reference = self.centre[: self.programme.n]
        if outcome := self.modes.after_failure(mode, reference, self.cutoff):
            return outcome
        if hint is not None:
            if outcome := self.modes.from_hint(mode, hint):
                return outcome
            loose = self.relaxation.cuts.loose.any()
            if loose and rules_out(self.relaxation, mode.integers, self.cutoff):
                self.floor = min(self.floor, self.cutoff)
                return Outcome(INFEASIBLE, method="simplex")
        return self.modes.thoroughly(mode, hint, reference)

    def _hint(self, relaxed: Relaxed | None) -> Hint | None:
        if relaxed is None or relaxed.columns is None or relaxed.solution is None:
            return None
        return Hint(relaxed.columns[: self.programme.n], self.relaxation.multipliers(relaxed))

    def _record(self, mode: Reduced, outcome: Outcome | None) -> None:
        self.visited[mode.integers.tobytes()] = mode, outcome
        if outcome is None:
            return
        self.unbounded |= outcome.status == UNBOUNDED and outcome.method == "simplex"
        if outcome.ok and (point := outcome.point) is not None:
            self.modes.solved(mode.integers, point)
            if point.objective < self.cutoff:
                self.best, cost = Incumbent(mode, point), point.objective
                self.cutoff = cost - max(self.limits.gap * abs(cost), self.limits.absolute_gap)
                logger.debug(
                    "Node %d: a solution at %.9g.", self.nodes, self.programme.sense * cost
                )

    def offer(self, mode: Reduced, outcome: Outcome | None) -> None:
        """Take a further solution of a mode, if it is better than the one that is known."""
        known = self.cost_of(mode.integers.tobytes())
        if outcome and outcome.ok and outcome.point and outcome.point.objective < known:
            self._record(mode, outcome)

    def cost_of(self, key: bytes) -> float:
        """The objective of a mode's solution, by the integers' bytes, or else infinity."""
        outcome = self.visited.get(key, (None, None))[1]
        return outcome.point.objective if outcome and outcome.ok and outcome.point else math.inf

    def touch(self, integers: np.ndarray) -> bool:
        """Add the tangents at a visited mode's solution, once."""
        key = integers.tobytes()
        outcome = self.visited[key][1]
        if key in self._touched or outcome is None or outcome.point is None:
            return False
        self._touched.add(key)
        x = outcome.point.values[: self.programme.n]
        return self.relaxation.touch(np.concatenate([x, integers]))

    def explore(self, nodes: float = math.inf, until: float = math.inf) -> None:
        """Plunge from one open branch after another, to the end, a count of nodes or a time."""
        last = self.nodes + nodes
        while self._open:
            branches = [self._pop()]
            while branches:
                for other in branches[1:]:
                    self.push(other)
                branch = branches[0]
                if (bound := max(branch.bound, self._least)) >= self.cutoff:
                    self.floor = min(self.floor, bound)
                    break
                spent = self.nodes >= last or self.exhausted or time.perf_counter() > until
                if spent or self.unbounded or self.late:
                    self.push(branch)
                    return
                branches = self.expand(branch)

    def expand(self, branch: Branch) -> list[Branch]:
        """Bound a branch. Return its parts, the most promising first, or none if it is closed."""
        relaxation, p = self.relaxation, self.programme
        np.maximum(branch.lower, relaxation.lower, out=branch.lower)
        np.minimum(branch.upper, relaxation.upper, out=branch.upper)
        if not self.branching.settle(branch.lower, branch.upper):
            return []
        self.nodes += 1
        single = bool((branch.lower == branch.upper).all())
        for mode in self.stubborn if branch.bound > -math.inf else ():
            if ((branch.lower <= mode) & (mode <= branch.upper)).all():
                if not single:
                    return self.branching.around(branch, mode)
                self.visit(mode)
                self._leave_unproved(mode, branch.bound, Relaxed(branch.bound))
                return []
        for rounds in itertools.count():
            relaxation.restrict(branch.lower, branch.upper)
            relaxed = relaxation.solve()
            if not rounds:
                self.branching.learn(branch, relaxed.value)
            branch = branch._replace(bound=max(relaxed.value, branch.bound), origin=None)
            if branch.bound >= self.cutoff:
                self.floor = min(self.floor, branch.bound)
                return []
            if (columns := relaxed.columns) is None:
                mode = np.clip(np.zeros(p.k), branch.lower, branch.upper) + 0.0
                if single and not self.late and self.visit(mode) and self.touch(mode):
                    continue
                ranges = (branch.upper - branch.lower)[branch.lower < branch.upper]
                # Branching on integers without bounds would never end.
                self.unbounded |= not single and np.isinf(ranges).all() and not self.late
                break
            values = np.clip(columns[p.n : p.size], branch.lower, branch.upper)
            mode = np.round(values) + 0.0  # without negative zeros, whose bytes differ
            if abs(values - mode).max(initial=0.0) > _WHOLE:
                # With a solution in hand, the tangents there have done what a round would do.
                allowed = _ROOT_ROUNDS if self.nodes <= 2 and self.best is None else 0
                if rounds < allowed and relaxation.separate(columns, 1e-3):
                    continue
                branch, broken = self._fix_by_costs(branch, relaxed, values), False
                if relaxation.big_m:  # its binaries are often split although a term holds
                    misses = p.misses(self.numbers, columns[: p.size])[0]
                    mode, broken = self.branching.nearest(branch, misses, values)
                    if not broken.any() and mode.tobytes() not in self._rounded:
                        self._rounded.add(mode.tobytes())
                        self.expand(Branch.of(mode))
                        continue
                return self.branching.on_fraction(branch, values, broken)
            if not self._refine(mode, relaxed, rounds, single):
                break
        if self.late and branch.bound < self.cutoff:
            return [branch]
        if branch.bound >= self.cutoff or self._within_round_off(branch.bound, relaxed):
            self.floor = min(self.floor, branch.bound)
            return []
        if single:
            self._leave_unproved(mode, branch.bound, relaxed)
            return []
        return self.branching.around(branch, mode, relaxation.leaks(relaxed.columns))

    def _refine(self, mode: np.ndarray, relaxed: Relaxed, rounds: int, single: bool) -> bool:
        """Act on a relaxed solution that is a mode. Return whether cuts were added."""
        assert relaxed.columns is not None
        separate, known = self.relaxation.separate, self.visited.get(mode.tobytes(), (None, None))
        # A few cuts cost less than an NLP, and often show that the mode is no better.
        # A mode with an earlier solution takes only Newton steps, and is worth one round.
        before = 1 if self.modes.knows(mode) else _ROUNDS_BEFORE_NLP
        if known[1] is None and rounds < before and separate(relaxed.columns, 1e-4):
            return True
        outcome = self.visit(mode, relaxed)
        assert outcome is not None
        if relaxed.value >= self.cutoff or self.late or _excluded(outcome):
            return False
        if self.touch(mode):
            return True
        patient = single and not self.relaxation.cuts.loose.any()
        limit = _ROUNDS_WITHOUT_NLP if patient or (single and not outcome.ok) else _ROUNDS
        if self._within_round_off(relaxed.value, relaxed):
            return False
        return rounds < limit and separate(relaxed.columns, 1e-9)

    def _within_round_off(self, bound: float, relaxed: Relaxed) -> bool:
        """Whether the bound misses the cutoff by no more than the simplex method's tolerance."""
        return bound >= self.cutoff - self._round_off(relaxed)

    def _round_off(self, relaxed: Relaxed) -> float:
        return 0.0 if relaxed.columns is None else self.relaxation.round_off(relaxed.columns)

    def _fix_by_costs(self, branch: Branch, relaxed: Relaxed, values: np.ndarray) -> Branch:
        """Fix each integer that cannot leave its bound without passing the cutoff."""
        if self.best is not None:
            costs = self.relaxation.reduced_costs(relaxed)
            dear = (relaxed.value + abs(costs) >= self.cutoff) & (branch.lower < branch.upper)
            down = dear & (costs > 0) & (values == branch.lower)
            up = dear & (costs < 0) & (values == branch.upper)
            branch.upper[down], branch.lower[up] = branch.lower[down], branch.upper[up]
            self.floor = min(
                self.floor, relaxed.value + abs(costs[down | up]).min(initial=math.inf)
            )
        return branch

    def _leave_unproved(self, integers: np.ndarray, bound: float, relaxed: Relaxed) -> None:
        """Close a mode whose bound lies below its solution, after one more try from there."""
        mode, outcome = self.visited[integers.tobytes()]
        assert outcome is not None
        if _excluded(outcome):
            return
        if outcome.ok and mode.linear:
            assert outcome.point is not None
            bound = outcome.point.objective
        elif (hint := self._hint(relaxed)) is not None:
            violation, cost = mode.violation(hint.x)
            other = self.modes.from_hint(mode, hint)
            if other is None and violation < 1e-6 and cost < self.cutoff:
                other = Outcome("Solve_Succeeded", self.modes.evaluated(mode, *hint), method="cuts")
            self.offer(mode, other)
            # In a convex mode a local optimum is the proof. The tangents may stay a little short,
            # where a row multiplies their tolerance or has no slope, as (x - 3)**2 <= 0 has none.
            cost, convex = self.cost_of(integers.tobytes()), not self.relaxation.cuts.loose.any()
            verified = outcome.point is not None and outcome.point.factors is not None
            if convex and (verified or violation < 1e-6) and cost - bound < 1e-3 * abs(bound):
                bound = cost
        self.floor = min(self.floor, bound)
        if bound < self.cutoff and not self._within_round_off(bound, relaxed):
            self.unproved[integers.tobytes()] = bound + self._round_off(relaxed)


def _excluded(outcome: Outcome) -> bool:
    """Whether a mode is proved to hold nothing better, which Ipopt's verdict would not do."""
    return outcome.status == INFEASIBLE and outcome.method != "ipopt"
