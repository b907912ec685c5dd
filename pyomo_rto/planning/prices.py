"""Find the disturbances that act only as prices, and evaluate a steady state at many of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint

from pyomo_rto.process.economic_problem import EconomicProblem
from pyomo_rto.process.expressions import EVERYWHERE, leaves
from pyomo_rto.process.limits import sides_of
from pyomo_rto.process.tags import members
from pyomo_rto.solvers.private import stated_bounds


class Prices(NamedTuple):
    """Disturbances that act only as prices, with a row of values for each of some periods."""

    tags: list[str]
    periods: list[int]
    values: np.ndarray


def price_tags(problem: EconomicProblem) -> dict[str, bool]:
    """Return the disturbances that reach no limit, no condition of a term and no bound.

    Inputs that are feasible at one value of these are feasible at any other. So is a demand that
    only drains a tank. Each comes with whether an equation uses it, as one for a cost may.
    """
    process = problem.process
    own = {id(problem.find(leaf)): leaf for leaf in (*process.variables, *process.numbers)}
    parts = [b for var in process.variables for b in stated_bounds(var) if b is not None]
    seeds = _leaves(parts) + _leaves(
        x for x in (*process.limits, *process.physical) if any(sides_of(x))
    )
    for data in (data for block in problem.blocks for data in members(block)):
        rows = data.component_data_objects(Constraint, descend_into=EVERYWHERE)
        seeds += [own[id(leaf)] for leaf in _leaves(rows) if id(leaf) in own]

    # Follow each mode's equations back from all that can make a point infeasible.
    binding: set[int] = set()
    for structure in process.by_mode.every:
        pending, seen = seeds + _leaves([*structure.conditions, *structure.ties]), set()
        while pending:
            if id(leaf := pending.pop()) not in seen:
                seen.add(id(leaf))
                pending += _leaves(structure.giving.get(id(leaf), ()))
        binding |= seen
    used = set(
        map(id, _leaves(process.model.component_data_objects(Constraint, True, False, EVERYWHERE)))
    )
    tags = {name: id(tag.component) for name, tag in process.disturbances.items()}
    # Without a determined model there is no steady state at given inputs to evaluate.
    binding |= set() if process.determined() else used
    return {name: key in used for name, key in tags.items() if key not in binding}


def _leaves(parts: Iterable[Any]) -> list[Any]:
    """Return the Vars and Params of some expressions or Constraints."""
    expressions = (x.expr if getattr(x, "ctype", None) is Constraint else x for x in parts)
    return [leaf for expression in expressions for leaf in leaves(expression)]


def tabulate(
    evaluate: Callable[[np.ndarray], np.ndarray],
    rows: np.ndarray,
    solved: np.ndarray,
    known: np.ndarray,
) -> np.ndarray:
    """Return a function's values at each row, given that it is ``known`` at the row ``solved``.

    Most costs are linear in the prices, and then a few evaluations give all the others.
    """
    found = {solved.tobytes(): known}

    def at(row: np.ndarray) -> np.ndarray:
        if row.tobytes() not in found:
            found[row.tobytes()] = evaluate(row)
        return found[row.tobytes()]

    if len(rows) > solved.size + 3:
        moves = rows - solved
        farthest = moves[np.abs(moves).argmax(axis=0), np.arange(solved.size)]
        rises = np.array([at(solved + step) - known for step in np.diag(farthest)])
        shares = moves / np.where(farthest != 0, farthest, 1.0)
        table = known + shares @ rises.reshape(solved.size, known.size)
        # A kink or a curve shows at one of the ends, or in the middle.
        tried = np.argsort(shares.sum(axis=1))[[0, len(rows) // 2, -1]]
        near = 1e-7 * np.abs(table).max(axis=0) + 1e-12
        if all((np.abs(at(rows[i]) - table[i]) <= near).all() for i in tried):
            return np.asarray(table)
    return np.array([at(row) for row in rows])
