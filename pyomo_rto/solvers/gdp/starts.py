"""Solutions that the bounds do not lead to: the model's own start, and other starts for Ipopt."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_rto.solvers.gdp.atoms import finite_box
from pyomo_rto.solvers.gdp.branching import HOLDS, Branch
from pyomo_rto.solvers.gdp.presolve import Reduced
from pyomo_rto.solvers.gdp.search import BranchAndCut
from pyomo_rto.solvers.nlp import Outcome

_DIVE_NODES = 200
_WIDE = 1e-3  # a gap, as a share of the objective, within which no other start could gain much
_SLIP = 1e-5  # what a start may gain, as a share, by missing its rows within their tolerance
_MODES_RETRIED, _RANDOM_STARTS = 3, 4  # together, about as much work as ten more modes


def mode_at_start(search: BranchAndCut, root: Branch) -> np.ndarray | None:
    """Return a mode in which the continuous variables' start is feasible, if there is one."""
    p, numbers, start = search.programme, search.numbers, search.start
    x, values = start[: p.n], np.clip(start[p.n :], root.lower, root.upper)
    if (abs(x - np.clip(x, numbers.lower[: p.n], numbers.upper[: p.n])) > HOLDS).any():
        return None

    def holds(mode: np.ndarray) -> bool:
        misses = p.misses(numbers, np.concatenate([x, mode]))[0]
        return bool((misses[p.live(mode)[p.row_term]] < HOLDS).all())

    # A row with an integer in it is judged once there is a mode.
    misses = p.misses(numbers, np.concatenate([x, values]))[0]
    misses[p.rows[(p.columns >= p.n) & (p.columns < p.size)]] = 0.0
    broken = p.row_term[misses >= HOLDS]
    if (broken == 0).any():
        return None
    mode = search.branching.nearest(root, misses, values)[0]
    if holds(mode):
        return mode  # type: ignore[no-any-return]
    # The logic may need other terms among those that hold.
    allowed = Branch(-math.inf, root.lower, root.upper.copy())
    allowed.upper[p.indicator[broken] - p.n] = 0.0
    mode = dive(search, allowed, None)
    return mode if mode is not None and holds(mode) else None


def keep_a_feasible_start(search: BranchAndCut, root: Branch) -> None:
    """If the start is feasible and beats the best solution, go downhill from it or keep it."""
    p, x = search.programme, search.start[: search.programme.n]
    if (integers := mode_at_start(search, root)) is None:
        return
    cost = p.misses(search.numbers, np.concatenate([x, integers]))[1]
    ceiling = cost + _SLIP * abs(cost) + search.limits.absolute_gap
    if not ceiling < search.cutoff:
        return
    mode, modes = Reduced(p, search.numbers, integers), search.modes
    if mode.conflict is not None:
        return
    search.offer(
        mode, modes.quickly(mode) if mode.linear else modes.from_point(mode, x, gently=True)
    )
    if ceiling < search.cutoff:
        point = modes.evaluated(mode, x, np.zeros(p.layout.nlp.m))
        search.offer(mode, Outcome("Solve_Succeeded", point, method="start"))


def try_others(search: BranchAndCut) -> None:
    """Solve the best modes again from other points, if their bounds lie far below the best."""
    keys = sorted(search.unproved, key=lambda key: (search.cost_of(key), search.unproved[key]))
    for rank, key in enumerate(keys[:_MODES_RETRIED]):
        mode, outcome = search.visited[key]
        if outcome is None or outcome.message:  # it is known why the mode has no solution
            continue
        for x in _points(search, mode, widely=not rank):
            narrow = search.best and search.cutoff - search.unproved[key] <= _WIDE * abs(
                search.cutoff
            )
            if narrow or search.late:
                break
            outcome = search.modes.from_point(mode, x)
            search.offer(mode, outcome)
            if not outcome.ok and outcome.iterations > 50 and search.best is not None:
                return  # as in a flowsheet, which converges only from near a solution
    search.raise_bounds(-math.inf)


def _points(search: BranchAndCut, mode: Reduced, *, widely: bool) -> Iterator[np.ndarray]:
    """Yield the relaxation's solution in a mode, the model's start, and some random points."""
    n, relaxation = search.programme.n, search.relaxation
    relaxation.restrict(mode.integers, mode.integers)
    if (columns := relaxation.solve().columns) is not None:
        yield columns[:n]
    yield search.start[:n]
    low, high = finite_box(mode.lower[:n], mode.upper[:n], search.centre[:n], 1.0)
    yield from np.random.default_rng(0).uniform(low, high, (_RANDOM_STARTS * widely, n))


def dive(search: BranchAndCut, branch: Branch, near: np.ndarray | None) -> np.ndarray | None:
    """Return a mode that the relaxation allows: a cheap one, or one that keeps much of ``near``."""
    relaxation, p = search.relaxation, search.programme
    pending = [Branch(-math.inf, branch.lower.copy(), branch.upper.copy())]
    for _ in range(_DIVE_NODES):
        if not pending or search.late:
            break
        branch = pending.pop()
        if not search.branching.settle(branch.lower, branch.upper):
            continue
        relaxation.restrict(branch.lower, branch.upper)
        relaxed = relaxation.solve()
        if relaxed.value == math.inf or (near is None and relaxed.columns is None):
            continue
        if near is not None:
            mode = np.clip(near, branch.lower, branch.upper) + 0.0
            if (branch.lower == branch.upper).all():
                return mode
            pending += search.branching.around(branch, mode)[::-1]
            continue
        assert relaxed.columns is not None
        values = np.clip(relaxed.columns[p.n : p.size], branch.lower, branch.upper)
        if abs(values - np.round(values)).max() <= 1e-6:
            return np.round(values) + 0.0
        pending += search.branching.on_fraction(branch, values)[::-1]
    return None
