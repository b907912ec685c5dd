"""The first derivatives of a solved problem, whichever solver solved it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from scipy import sparse

from pyomo_rto.errors import SolveError
from pyomo_rto.estimation.linear import compact
from pyomo_rto.process.expressions import variables
from pyomo_rto.process.problem import TOLERANCE, Problem
from pyomo_rto.solvers import Evaluator
from pyomo_rto.solvers.translate import values_of


class Slopes(NamedTuple):
    """A problem to first order, with a column for each of ``variables``.

    Attributes
    ----------
    variables, values
        The free Vars, and their values.
    equations, limits, tags
        The Jacobians of the equations, of the inequalities that bind, and of the process's tags.
    bound
        The columns of the Vars that are on a bound.
    """

    variables: list[Any]
    values: np.ndarray
    equations: Any
    limits: Any
    tags: Any
    bound: list[int]


class Differentiator:
    """Takes the ``Slopes`` of a problem after each solve, and compiles only once."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._rows: list[Any] | None = None
        self._compiled: dict[tuple[int, ...], tuple[list[Any], Any]] = {}

    def __call__(self) -> Slopes:
        """Return the slopes at the last solution."""
        problem = self._problem
        count = len(problem.process.tags)
        exact = problem.backend.sensitivity()
        if exact is not None:
            free, rows, active = exact.variables, exact.constraints, exact.active
            jacobian, tags = (
                compact(exact.jacobian),
                compact(problem.report.compact_jacobian(free))[:count],
            )
        else:
            rows = problem.constraints()
            free, both = self._differentiate(rows)
            tags, jacobian = both[:count], both[count:]
            active = [v for v in free if v.lb != v.ub and _on_bound(v, v)]
            active += [row for row in rows if not row.equality and _on_bound(row.body, row)]
        if sparse.issparse(jacobian) != sparse.issparse(tags):
            jacobian, tags = sparse.csr_array(jacobian), sparse.csr_array(tags)
        if rows is not self._rows:
            self._rows, self._equal = rows, np.flatnonzero([row.equality for row in rows])
        if not np.isfinite(jacobian.sum() + tags.sum()):
            raise SolveError("the model has no finite derivatives at the fitted point")
        binding = set(map(id, active))
        limits = [i for i, row in enumerate(rows) if id(row) in binding] if binding else []
        bound = [j for j, var in enumerate(free) if id(var) in binding] if binding else []
        return Slopes(free, values_of(free), jacobian[self._equal], jacobian[limits], tags, bound)

    def _differentiate(self, rows: Sequence[Any]) -> tuple[list[Any], Any]:
        problem, key = self._problem, tuple(map(id, rows))
        if key not in self._compiled:
            bodies = [*map(problem.expression, problem.process.tags), *(row.body for row in rows)]
            used = {id(var): var for body in bodies for var in variables(body)}
            self._compiled[key] = (list(used.values()), Evaluator(bodies))
        candidates, evaluator = self._compiled[key]
        free = [var for var in candidates if not var.fixed]
        for var in free:
            if var.value is None:  # a solver leaves out what nothing depends on
                var.set_value(0.0, skip_validation=True)
        return free, compact(evaluator.jacobian(free))


def _on_bound(body: Any, bounded: Any) -> bool:
    now = value(body)
    sides = [side for side in (bounded.lb, bounded.ub) if side is not None]
    return any(abs(now - side) <= TOLERANCE * (abs(side) or 0.1) for side in sides)
