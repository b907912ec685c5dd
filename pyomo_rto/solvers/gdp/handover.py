"""Let HiGHS branch when the tree grows large, on the hull or on big-M."""

from __future__ import annotations

import logging
import math

import numpy as np

from pyomo_rto.errors import listed
from pyomo_rto.solvers.gdp.branching import Branch
from pyomo_rto.solvers.gdp.search import BranchAndCut

logger = logging.getLogger(__name__)

_STRONG = 0.3  # the share of big-M's gap that the hull must close, to be worth its size
_SOLUTIONS = 10  # of each run, the best that are solved as modes
_ITERATIONS_A_NODE = 5  # simplex iterations of HiGHS that take about as long as a node of ours
# Shares of the time left, for one run. The rest is for solving the modes that it found.
_LINEAR_SHARE, _NONLINEAR_SHARE = 0.98, 0.9
_SLIP = 1e-5  # of the objective: what HiGHS gains from missing each row by its tolerance
_PATIENCE = 0.4  # after this share, a run that has solutions stops to have them checked


def run(search: BranchAndCut, root: Branch) -> None:
    """Search with HiGHS. A linear model needs one run.

    On a nonlinear one, HiGHS must start afresh to take in new tangents. That pays while each run
    finds a better solution. When one does not, many modes lie close to the best, and our own tree,
    which takes tangents as it goes, gets as much work as HiGHS has had.
    """
    if _over(search):
        return
    relaxation = search.relaxation
    cost = math.inf if search.best is None else search.best.point.objective
    relaxation.tighten(search.numbers, search.centre, cost)
    np.maximum(root.lower, relaxation.lower, out=root.lower)
    np.minimum(root.upper, relaxation.upper, out=root.upper)
    if relaxation.crossed or not search.branching.settle(root.lower, root.upper):
        search.raise_bounds(search.cutoff)
        return
    _choose_form(search, root)
    tried: set[bytes] = set()
    while not _over(search):
        before = search.best
        if not _one_run(search, root, tried):
            break
        if search.programme.atoms.count and before is not None and search.best is before:
            search.explore(relaxation.effort / _ITERATIONS_A_NODE)
    if not search.finished and relaxation.unbounded.size:
        logger.warning(
            "The search is slow, and bounds on these variables would shorten it: %s.",
            listed(f"'{search.programme.variables[j].name}'" for j in relaxation.unbounded),
        )


def _over(search: BranchAndCut) -> bool:
    return search.finished or search.late or search.unbounded or search.exhausted


def _choose_form(search: BranchAndCut, root: Branch) -> None:
    """Change to big-M, unless the hull's bound is much nearer to the best solution."""
    relaxation = search.relaxation
    relaxation.restrict(root.lower, root.upper)
    hull = relaxation.solve().value
    if hull >= search.cutoff or not relaxation.reformulate(big_m=True):
        return
    relaxation.restrict(root.lower, root.upper)
    big_m = relaxation.solve().value
    # Without a solution, the optimum is taken to lie as far from the bound as that is from zero.
    optimum = hull + abs(hull) if search.best is None else search.cutoff
    if hull - big_m > _STRONG * (optimum - big_m) or big_m == -math.inf:
        relaxation.reformulate(big_m=False)
    logger.debug("Bounds: hull %.6g, big-M %.6g. On big-M: %s.", hull, big_m, relaxation.big_m)


def _one_run(search: BranchAndCut, root: Branch, tried: set[bytes]) -> bool:
    """Run HiGHS, and solve the modes that it finds. Return whether one of them was new."""
    relaxation, p, count = search.relaxation, search.programme, len(tried)
    linear = not p.atoms.count
    deadline = search.after(_LINEAR_SHARE if linear else _NONLINEAR_SHARE)
    patience = math.inf if linear else search.after(_PATIENCE)
    relaxation.restrict(root.lower, root.upper)
    # A linear model is run again only if HiGHS's tolerance let a solution through that is none.
    options = {"mip_feasibility_tolerance": 1e-9} if linear and tried else {}
    options["mip_rel_gap"] = search.limits.gap / 2
    bound, found = relaxation.solve_integer(search.cutoff, options, deadline, patience)
    logger.debug("HiGHS has %d solutions, and a bound of %.9g.", len(found), p.sense * bound)
    for columns in found[:_SOLUTIONS]:
        mode = np.round(columns[p.n : p.size]) + 0.0
        if mode.tobytes() in tried or (search.late and search.best and len(tried) > count):
            continue
        tried.add(mode.tobytes())
        relaxation.separate(columns, 1e-6)
        search.expand(Branch.of(mode))
        if search.late:  # a linear mode is still solved
            search.visit(mode, quickly=True)
    slack = 0.0
    if found and math.isfinite(bound):
        slack = _SLIP * abs(bound) if linear else relaxation.round_off(found[0])
    search.raise_bounds(search.cutoff if bound >= search.cutoff - slack else bound)
    return len(tried) > count
