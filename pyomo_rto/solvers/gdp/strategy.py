"""The order of a solve: the last mode, the tree, and what takes over when the tree grows large."""

from __future__ import annotations

import logging
import math

import numpy as np

from pyomo_rto.errors import listed
from pyomo_rto.solvers.gdp.branching import Branch
from pyomo_rto.solvers.gdp.search import BranchAndCut

logger = logging.getLogger(__name__)

_OWN_NODES = 400  # beyond about this, HiGHS's cuts and presolve repay their cost
_DIVE_NODES = 200


def run(search: BranchAndCut, *, bound: bool) -> None:
    """Search the modes. Without ``bound``, a model with only one mode gets no relaxation."""
    p, numbers, relaxation = search.programme, search.numbers, search.relaxation
    lower, upper = numbers.lower[p.n :].copy(), numbers.upper[p.n :].copy()
    possible = search.branching.settle(lower, upper)
    if possible and not bound and (lower == upper).all():
        search.visit(lower + 0.0)
        search.floor = search.unproved[b""] = -math.inf
        return
    # The mode that the model is in comes first, so that it wins a tie.
    last = (
        np.where(lower == upper, lower, np.clip(np.round(numbers.start[p.n :]), lower, upper)) + 0.0
    )
    known = possible and not np.isnan(last).any()
    solved = known and search.visit(last, quickly=not search.late) is not None
    relaxation.update(numbers, search.centre)
    root = Branch(
        -math.inf, np.maximum(lower, relaxation.lower), np.minimum(upper, relaxation.upper)
    )
    if relaxation.crossed or not search.branching.settle(root.lower, root.upper):
        return
    if known and not solved and ((root.lower <= last) & (last <= root.upper)).all():
        search.expand(Branch(-math.inf, last.copy(), last.copy()))
    search.push(root)
    search.explore(_OWN_NODES)
    while relaxation.unbounded.size and search.best is None and not search.unproved:
        nodes = search.nodes
        search.explore(_OWN_NODES)  # HiGHS needs the bounds that a solution may give
        if search.nodes == nodes:
            break
    if not search.finished and not search.unproved:
        _hand_over(search, root)
    search.explore()
    if len(search.unproved) >= search.limits.max_modes and not search.finished:
        _improve(search, root)
    if search.best is not None:
        relaxation.remember(search.best.columns)


def _hand_over(search: BranchAndCut, root: Branch) -> None:
    """Let HiGHS branch, and add tangents between its solves, for as long as that makes progress."""
    relaxation, p = search.relaxation, search.programme
    tried: set[bytes] = set()
    if relaxation.unbounded.size and search.best is not None:
        # What must beat the best so far is often bounded, as a schedule is by its length.
        ceilings = np.append(search.numbers.row_upper[:-1], search.best.point.objective)
        relaxation.update(search.numbers._replace(row_upper=ceilings), search.centre)
    while not (search.finished or search.late or search.unbounded or search.unproved):
        relaxation.restrict(root.lower, root.upper)
        bound, columns = relaxation.solve_integer(search.cutoff, search.limits.gap)
        mode = None if columns is None else np.round(columns[p.n : p.size]) + 0.0
        if mode is not None and columns is not None and mode.tobytes() not in tried:
            relaxation.separate(columns, 1e-6)
            search.expand(Branch(-math.inf, mode.copy(), mode.copy()))
            if search.late:
                search.visit(mode)
        slack = 0.0 if columns is None else relaxation.round_off(columns)
        search.raise_bounds(search.cutoff if bound >= search.cutoff - slack else bound)
        if mode is None or mode.tobytes() in tried:
            break
        tried.add(mode.tobytes())
    if not search.finished and relaxation.unbounded.size:
        logger.warning(
            "The search is slow, and bounds on these variables would shorten it: %s.",
            listed(f"'{p.variables[j].name}'" for j in relaxation.unbounded),
        )


def _improve(search: BranchAndCut, root: Branch) -> None:
    """Search near the best solution, when the bounds of a nonconvex model exclude too little.

    The candidates are the best mode of the model linearised at that solution, and the best in
    which each integer in turn takes another value.
    """
    relaxation, p = search.relaxation, search.programme
    centre = None
    while search.best is not None and search.best is not centre and not search.late:
        centre = search.best
        present, live = centre.mode.integers, p.live(centre.mode.integers)[p.atom_term]
        branches = [root]
        for j in np.flatnonzero(root.lower < root.upper).tolist():
            for step in (-1, 1):
                if root.lower[j] <= present[j] + step <= root.upper[j]:
                    branches.append(Branch(-math.inf, root.lower.copy(), root.upper.copy()))
                    branches[-1].lower[j] = branches[-1].upper[j] = present[j] + step
        with relaxation.supposing(relaxation.cuts.linearised(centre.columns[p.arguments], live)):
            candidates = [_dive(search, branch, None) for branch in branches]
        candidates += [_dive(search, branch, present) for branch in branches[1:]]
        for mode in candidates:
            if mode is not None and not search.late:
                search.expand(Branch(-math.inf, mode.copy(), mode.copy()))
    search.raise_bounds(-math.inf)


def _dive(search: BranchAndCut, branch: Branch, near: np.ndarray | None) -> np.ndarray | None:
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
