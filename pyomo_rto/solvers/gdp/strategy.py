"""The order of a solve: the last mode, the tree, HiGHS if the tree grows, and second starts."""

from __future__ import annotations

import math

import numpy as np

from pyomo_rto.solvers.gdp import handover, starts
from pyomo_rto.solvers.gdp.branching import Branch
from pyomo_rto.solvers.gdp.search import BranchAndCut

# The tree gets about half a second before HiGHS's cuts and heuristics, which cost that much, repay
# it. The cost of a node grows with the columns of the hull.
_OWN_NODES, _FEWEST_NODES, _OWN_WORK = 400, 40, 200_000
_OWN_SHARE = 0.25  # of a time limit
# With this many nonlinear summands, an LP costs about as much as a mode's Newton steps.
_FLOWSHEET, _FEW = 100, 16
_NODES_A_MODE = 20  # with fewer for each nonconvex mode, the work is Ipopt's and HiGHS is no help


def run(search: BranchAndCut, *, bound: bool) -> None:
    """Search the modes. Without ``bound``, a model with only one mode gets no relaxation."""
    p, numbers, relaxation = search.programme, search.numbers, search.relaxation
    lower, upper = numbers.lower[p.n :].copy(), numbers.upper[p.n :].copy()
    possible, cold = search.branching.settle(lower, upper), search.modes.cold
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
    search.relax()
    root = Branch(
        -math.inf, np.maximum(lower, relaxation.lower), np.minimum(upper, relaxation.upper)
    )
    if relaxation.crossed or not search.branching.settle(root.lower, root.upper):
        return
    if known and not solved and ((root.lower <= last) & (last <= root.upper)).all():
        search.expand(Branch.of(last))
    if cold and (fitting := starts.mode_at_start(search, root)) is not None:
        search.visit(fitting)
    search.push(Branch(-math.inf, root.lower.copy(), root.upper.copy()))
    nodes = min(max(_OWN_WORK // max(relaxation.hull.size, 1), _FEWEST_NODES), _OWN_NODES)
    search.explore(nodes, search.after(_OWN_SHARE))
    while relaxation.unbounded.size and search.best is None and not search.unproved:
        before = search.nodes
        search.explore(nodes)  # HiGHS needs the bounds that a solution may give
        if search.nodes == before:
            break
    if search.nodes > _NODES_A_MODE * len(search.unproved):
        handover.run(search, root)
    search.explore()
    if search.exhausted and not search.finished:
        _improve(search, root)
    if search.bound < search.cutoff:
        starts.keep_a_feasible_start(search, root)
        if cold:
            starts.try_others(search)
    if search.best is not None:
        relaxation.remember(search.best.columns)


def stubborn_modes(search: BranchAndCut) -> list[np.ndarray]:
    """Return a flowsheet's few modes that the bounds left open, as they will next time."""
    if search.programme.atoms.count < _FLOWSHEET or not search.nodes or len(search.unproved) > _FEW:
        return []
    return [search.visited[key][0].integers for key in search.unproved]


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
            candidates = [starts.dive(search, branch, None) for branch in branches]
        candidates += [starts.dive(search, branch, present) for branch in branches[1:]]
        for mode in candidates:
            if mode is not None and not search.late:
                search.expand(Branch.of(mode))
    search.raise_bounds(-math.inf)
