"""How a search ended, in numbers and in the model's own names."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_rto.errors import listed
from pyomo_rto.solvers import diagnose
from pyomo_rto.solvers.gdp.elastic import Shortfall
from pyomo_rto.solvers.gdp.modes import INFEASIBLE, UNBOUNDED
from pyomo_rto.solvers.gdp.search import BranchAndCut


@dataclass(frozen=True)
class Answer:
    """The result of a solve.

    Attributes
    ----------
    status
        "optimal", "local", "time limit", "infeasible", "unbounded" or "failed".
    message
        The same in words, with the cause.
    objective
        The value at the best solution, or None if there is no solution.
    bound
        No solution is better than this. It is infinite if nothing is known.
    nodes, modes
        How many branches were bounded, and how many modes were solved.
    """

    status: str
    message: str
    objective: float | None
    bound: float
    nodes: int
    modes: int

    @property
    def found(self) -> bool:
        """Whether there is a feasible solution, as there may be at a time limit."""
        return self.objective is not None

    @property
    def ok(self) -> bool:
        """Whether the search ended by itself, with a solution."""
        return self.status in ("optimal", "local")

    @property
    def proved(self) -> bool:
        """Whether the solution is the global optimum, within the gap that was asked for."""
        return self.status == "optimal"

    @property
    def gap(self) -> float:
        """The distance from the objective to the bound, as a share of the objective."""
        if self.objective is None:
            return math.inf
        return abs(self.objective - self.bound) / max(abs(self.objective), 1e-10)


def conclude(search: BranchAndCut) -> Answer:
    """Describe a search that has stopped."""
    sense, best = search.programme.sense, search.best
    outcomes = [outcome for _, outcome in search.visited.values() if outcome is not None]
    counts = search.nodes, len(outcomes)
    diverged = any(
        outcome.status == UNBOUNDED
        and (best is None or (outcome.point and outcome.point.objective < search.cutoff - 1e10))
        for outcome in outcomes
    )
    if search.unbounded or (diverged and search.bound == -math.inf):
        words = "the problem seems unbounded"
        if names := _without_bounds(search):
            words += f"; give bounds to {names}"
        return Answer("unbounded", words, None, -sense * math.inf, *counts)
    interrupted = search.late and (not search.finished or best is None)
    if best is None:
        status, words = ("time limit", _NO_TIME) if interrupted else _failure(search)
        return Answer(status, words, None, sense * search.bound, *counts)
    cost = best.point.objective
    bound = min(search.bound, cost)
    if interrupted:
        gap = (cost - bound) / max(abs(cost), 1e-10)
        status, words = "time limit", f"the time limit was reached, with a gap of {gap:.3%}"
    elif doubts := _doubts(search):
        status, words = "local", "the solution may be only a local optimum: " + "; ".join(doubts)
    else:
        status, words = "optimal", "the solution is the global optimum"
    return Answer(status, words, sense * cost, sense * bound, *counts)


_MODES_EXPLAINED = 8  # each costs a run of Ipopt
_NO_TIME = "the time limit was reached before a feasible solution was found"


def _doubts(search: BranchAndCut) -> list[str]:
    if b"" in search.unproved and not search.nodes:
        return ["no bound was asked for"]
    cuts, doubts = search.relaxation.cuts, []
    unproved = [key for key, bound in search.unproved.items() if bound < search.cutoff]
    if (unproved or not search.finished) and cuts.loose.any():
        doubts.append(f"the model is not convex in {_rows_with(search, cuts.loose)}")
    failed = [
        key
        for key in unproved
        if (outcome := search.visited[key][1]) and not outcome.ok and outcome.status != INFEASIBLE
    ]
    if failed:
        doubts.append(f"{len(failed)} of the modes could not be solved ({_why(search, failed[0])})")
    if not search.finished:
        doubts.append(
            f"after {search.limits.max_modes} modes only those near the best were tried, so "
            "tighter bounds on the variables or a larger max_modes may find a better one"
        )
    if search.best and (last := search.visited[search.best.mode.integers.tobytes()][1]):
        doubts += ["Ipopt found nothing better than the start"] * (last.method == "start")
    if unproved and not doubts:
        doubts.append("the bound does not reach it")
    if cuts.assumed:
        rows = _rows_with(search, search.programme.atoms.assumed & cuts.tangible)
        doubts.append(f"the bound takes {rows} to be convex, as was seen but not proved")
    return doubts


def _rows_with(search: BranchAndCut, atoms: np.ndarray) -> str:
    p = search.programme
    marked = np.concatenate([np.zeros(p.size, dtype=bool), atoms])[p.columns]
    rows = np.unique(p.rows[marked & (search.numbers.entries != 0)])
    # Pyomo takes long to spell out a name, and a flowsheet has hundreds of such rows.
    names = [f"'{p.statements[i].component.name}'" for i in rows[:3]]
    return listed(names + [""] * (rows.size - 3), 3)


def _without_bounds(search: BranchAndCut) -> str:
    numbers = search.numbers
    endless = np.flatnonzero(np.isinf(numbers.upper - numbers.lower))
    return listed(f"'{search.programme.variables[j].name}'" for j in endless)


def _why(search: BranchAndCut, key: bytes) -> str:
    mode, outcome = search.visited[key]
    assert outcome is not None
    if outcome.message:
        return f"the problem is infeasible: {outcome.message}"
    return diagnose.after_solving(search.programme.layout, outcome, mode.p, mode.lower, mode.upper)


def _nearest(search: BranchAndCut, keys: list[bytes]) -> tuple[Shortfall, set[bytes]] | None:
    """Return the least shortfall of some modes, and all the modes that are found to have one."""
    x, found = search.centre[: search.programme.n], {}
    for key in keys[:_MODES_EXPLAINED]:
        mode = search.visited[key][0]
        shortfall = mode.conflict is None and mode.smooth and search.modes.shortfall(mode, x)
        if shortfall and shortfall.total:
            found[key] = shortfall
    return (min(found.values(), key=lambda each: each.total), set(found)) if found else None


def _failure(search: BranchAndCut) -> tuple[str, str]:
    p, relaxation = search.programme, search.relaxation
    if search.unproved:
        tried = {key: outcome for key, (_, outcome) in search.visited.items() if outcome}
        keys = [key for key in tried if key in search.unproved] or list(tried)
        failed = [key for key in keys if tried[key].status != INFEASIBLE]
        if nearest := _nearest(search, keys):
            where = "in the nearest mode it" if len(keys) > 1 else "at best it"
            # Where Ipopt only ran out of iterations, the slacks have settled the matter.
            status = "infeasible" if search.finished and nearest[1].issuperset(failed) else "failed"
            return status, f"the problem is infeasible: {where} misses {nearest[0].words}"
        words = _why(search, (failed or keys)[0])
        if len(keys) > 1:
            words = f"none of the {len(keys)} modes that were tried has a solution; in one, {words}"
        return "failed" if failed or not search.finished else "infeasible", words
    words = "the problem is infeasible"
    if relaxation.crossed:
        names = listed(f"'{var.name}'" for var in relaxation.crossed)
        return "infeasible", f"{words}: the bounds and constraints leave no value for {names}"
    if p.k:
        words += " in every mode"
    involved = [*relaxation.conflict(), *(mode.conflict for mode, _ in search.visited.values())]
    if names := listed(dict.fromkeys(f"'{c.name}'" for c in involved if c is not None)):
        words += f"; the conflict involves {names}"
    numbers = search.numbers
    locks = [
        f"'{p.variables[j].name.removesuffix('.binary_indicator_var')}' is locked "
        + ("on" if numbers.lower[j] else "off")
        for j in p.indicator[1:]
        if numbers.lower[j] == numbers.upper[j]
    ]
    return "infeasible", words + (f" ({listed(locks)})" if locks else "")
