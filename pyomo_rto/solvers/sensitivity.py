"""Exact derivatives at a solution."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_rto.errors import ModelError, SolveError
from pyomo_rto.solvers.evaluate import Evaluator
from pyomo_rto.solvers.kkt import KKT, Factors, require_matching
from pyomo_rto.solvers.solved import Solved

_SMALL = 20_000  # variables times columns, up to which sparse matrices cost more than they save
_BATCH = 64  # right sides that are solved for at once, which bounds the memory


class Sensitivity:
    """The derivatives of a model at its last solution. ``rto.ipopt``'s ``sensitivity`` makes one.

    All the linear algebra is sparse. Use it before the model's values change again.

    Attributes
    ----------
    variables, constraints : list
        The free Vars and the active Constraints, in the order of the matrices.
    """

    def __init__(self, solved: Solved) -> None:
        self._layout, self._point, self._p = solved
        self.variables, self.constraints = self._layout.variables, self._layout.constraints
        nlp = self._nlp = self._layout.nlp
        nlp.move_to(self._point, self._p)
        nlp.derivatives.run()
        self._entries = [array.copy() for array in nlp.derivatives.results[1:]]

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """The Jacobian of the constraints' bodies in the variables."""
        nlp = self._nlp
        places = (nlp.jacobian_rows, nlp.jacobian_columns)
        return sparse.csr_array((self._entries[0], places), shape=(nlp.m, nlp.n))

    @cached_property
    def hessian(self) -> sparse.csr_array:
        """The Hessian of the Lagrangian in the variables, in the sense of the user's objective."""
        nlp = self._nlp
        places = (nlp.hessian_rows, nlp.hessian_columns)
        upper = sparse.csr_array((self._entries[1], places), shape=(nlp.n, nlp.n))
        return sparse.csr_array(self._layout.sense * (upper + sparse.triu(upper, 1).T))

    @property
    def active(self) -> list[Any]:
        """The Vars that are on a bound, and the inequalities that bind."""
        lower, upper = self._layout.bounds()
        places = np.flatnonzero((self._point.sides != 0) & (lower < upper))
        return [self._layout.component(i) for i in places.tolist()]

    def tangents(self, independent: Sequence[Any]) -> np.ndarray:
        """How all the variables follow the ``independent`` ones when only the equations bind."""
        n, lower, upper = self._nlp.n, *self._layout.bounds()
        place = {id(var): i for i, var in enumerate(self.variables)}
        for var in independent:
            if id(var) not in place:
                raise ModelError(f"'{var.name}' is not a free variable of the solved problem.")
        chosen = np.array([place[id(var)] for var in independent], dtype=np.intp)
        states = np.setdiff1d(np.flatnonzero(lower[:n] < upper[:n]), chosen)
        rows = np.setdiff1d(np.flatnonzero(lower[n:] == upper[n:]), self._layout.constant)
        if rows.size != states.size:
            raise ModelError(
                f"{rows.size} equations cannot determine the other {states.size} variables. "
                f"Name {chosen.size + states.size - rows.size} independent variables."
            )
        equations = sparse.csc_array(self.jacobian[rows])
        tangents = np.zeros((n, chosen.size))
        tangents[chosen, np.arange(chosen.size)] = 1.0
        if states.size:
            try:
                require_matching(equations[:, states])
                tangents[states] = -splu(equations[:, states]).solve(equations[:, chosen].toarray())
            except RuntimeError:
                raise SolveError("These variables do not determine the others here.") from None
        return tangents

    def reduced_hessian(self, independent: Sequence[Any]) -> np.ndarray:
        """The Hessian of the Lagrangian in the ``independent`` Vars, the equations eliminated."""
        tangents = self.tangents(independent)
        reduced = tangents.T @ (self.hessian @ tangents)
        return np.asarray((reduced + reduced.T) / 2)

    @cached_property
    def _system(self) -> tuple[KKT, Factors]:
        kkt = KKT(self._nlp, self._point.sides)
        factors = kkt.factorize(self._entries[0], self._entries[1])
        if factors is None:
            # Dependent active rows or a flat direction: a slight shift picks one solution.
            active = self.jacobian[kkt.rows][:, kkt.free]
            curvature = self._layout.sense * self.hessian[kkt.free][:, kkt.free]
            shift = np.where(np.arange(kkt.unknowns.size) < kkt.free.size, 1e-10, -1e-10)
            matrix = sparse.bmat([[curvature, active.T], [active, None]]) + sparse.diags(shift)
            try:
                factors = Factors(splu(sparse.csc_array(matrix)).solve, False)
            except RuntimeError:
                raise SolveError("The solution is singular, and has no sensitivities.") from None
        return kkt, factors

    def derivatives(self, of: Sequence[Any] | Evaluator, wrt: Sequence[Any]) -> np.ndarray:
        """Total derivatives along the solution, with the active set unchanged.

        Parameters
        ----------
        of
            Vars or expressions, one for each row. Pass an ``Evaluator`` to compile them only once.
        wrt
            Mutable Params or fixed Vars, one for each column.
        """
        for component in wrt:
            if component.is_variable_type() and not component.fixed:
                raise ModelError(f"'{component.name}' is free. Fix it to use it as a parameter.")
        outputs = of if isinstance(of, Evaluator) else Evaluator(of)
        columns, n = [*self.variables, *wrt], self._nlp.n
        if not n or not len(wrt):
            return np.asarray(outputs.jacobian(columns).toarray()[:, n:])
        large = n * len(wrt) > _SMALL
        partials = outputs.jacobian(columns) if large else outputs.compact_jacobian(columns)
        shift, change = self._pushes(wrt, large)
        kkt, factors = self._system
        count, change = kkt.free.size, change[kkt.unknowns]
        if not large:
            shift[kkt.free] = factors.solve(change)[:count]
            return np.asarray(partials @ np.vstack([shift, np.eye(len(wrt))]))

        # The system is symmetric, so it may be solved for each row in place of each column.
        found = (partials[:, n:] + partials[:, :n] @ shift).toarray()
        left = sparse.csr_array(partials[:, kkt.free])
        left.resize((left.shape[0], kkt.unknowns.size))
        sides, answers = (left, change), found.T
        if left.shape[0] >= len(wrt):
            sides, answers = (sparse.csr_array(change.T), left.T), found
        for first in range(0, sides[0].shape[0], _BATCH):
            solved = factors.solve(sides[0][first : first + _BATCH].toarray().T)
            answers[:, first : first + _BATCH] += sides[1].T @ solved
        return np.asarray(found)

    def _pushes(self, wrt: Sequence[Any], large: bool) -> tuple[Any, Any]:
        """Differentiate the optimality conditions in ``wrt``, as sparse matrices if ``large``.

        Return how the variables on a moving bound follow, and the right side for the others.
        """
        layout, nlp, sides = self._layout, self._nlp, self._point.sides
        n, size = nlp.n, sides.size

        def matrix(numbers: Any, rows: Any, columns: Any, height: int) -> Any:
            if large:
                return sparse.csr_array((numbers, (rows, columns)), shape=(height, len(wrt)))
            dense = np.zeros((height, len(wrt)))
            dense[rows, columns] = numbers
            return dense

        place = {id(component): j for j, component in enumerate(wrt)}
        columns = np.array([place.get(id(p), -1) for p in layout.parameters], np.intp)
        nothing = np.zeros(0, np.intp)
        shift, change = matrix([], nothing, nothing, n), matrix([], nothing, nothing, size)
        if (wanted := np.flatnonzero(columns >= 0)).size:
            function, rows, parameters = nlp.parametric(wanted)
            nlp.move_to(self._point, self._p)
            function.run()
            kept = columns[parameters] >= 0
            change = matrix(-function.results[0][kept], rows[kept], columns[parameters][kept], size)
        if layout.moving is not None:
            upper, places = np.divmod(layout.moving_places, size)
            binding = sides[places] == 2 * upper - 1
            binding &= (
                layout.moving.values() == np.concatenate(layout.bounds())[layout.moving_places]
            )
            slopes = layout.moving.jacobian(wrt).tocoo()
            kept = binding[slopes.row]
            moved = matrix(slopes.data[kept], places[slopes.row[kept]], slopes.col[kept], size)
            if kept.any():
                shift, stack = moved[:n], sparse.vstack if large else np.vstack
                pushed = [-layout.sense * (self.hessian @ shift), moved[n:] - self.jacobian @ shift]
                change = change + stack(pushed)
        return shift, sparse.csr_array(change) if large else change
