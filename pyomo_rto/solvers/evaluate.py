"""Evaluate compiled functions without conversions, and Pyomo expressions through them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_rto.solvers.external import interruptible
from pyomo_rto.solvers.translate import Translator, column, values_of

_SMALL = 2000  # entries. Making a sparse matrix takes as long as filling so many.


class Buffered:
    """A CasADi function bound to NumPy arrays: fill ``args``, ``run()``, read ``results``."""

    def __init__(self, function: Any, args: Sequence[np.ndarray] | None = None) -> None:
        sizes = range(function.n_in())
        self.args = list(args) if args else [np.zeros(function.nnz_in(i)) for i in sizes]
        self.results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._function = function
        self._buffer, run = function.buffer()
        self.run = interruptible(run)
        for i, array in enumerate(self.args):
            self._buffer.set_arg(i, memoryview(array))  # type: ignore[arg-type]
        for i, array in enumerate(self.results):
            self._buffer.set_res(i, memoryview(array))  # type: ignore[arg-type]


def entries(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each stored entry of a CasADi matrix."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


class Evaluator:
    """A list of Pyomo expressions, compiled for their values and exact partial derivatives.

    A point outside an expression's domain gives NaN instead of an exception.
    """

    def __init__(self, expressions: Sequence[Any]) -> None:
        self.expressions = list(expressions)
        self._compile()

    def _compile(self) -> None:
        self._translator = Translator()
        self._outputs = column([self._translator(e) for e in self.expressions])
        self._inputs = column(self._translator.symbols)
        self._values = Buffered(ca.Function("values", [self._inputs], [self._outputs]))
        self.__dict__.pop("_jacobian", None)

    @property
    def leaves(self) -> list[Any]:
        """The Vars and mutable Params that the expressions use."""
        return self._translator.leaves

    @cached_property
    def _jacobian(self) -> tuple[Buffered, np.ndarray, np.ndarray]:
        matrix = ca.jacobian(self._outputs, self._inputs)
        return (Buffered(ca.Function("jacobian", [self._inputs], [matrix])), *entries(matrix))

    def values(self) -> np.ndarray:
        """Evaluate the expressions at the components' present values."""
        if self._translator.outdated():
            self._compile()
        self._values.args[0][:] = values_of(self.leaves)
        self._values.run()
        return self._values.results[0].copy()

    def jacobian(self, wrt: Sequence[Any]) -> sparse.csr_array:
        """Partial derivatives at the present values, a column for each Var or Param in ``wrt``."""
        numbers, places = self._partials(wrt)
        return sparse.csr_array((numbers, places), shape=(len(self.expressions), len(wrt)))

    def compact_jacobian(self, wrt: Sequence[Any]) -> Any:
        """Return ``jacobian``, as a plain array if it is so small that sparsity only costs time."""
        if len(self.expressions) * len(wrt) > _SMALL:
            return self.jacobian(wrt)
        numbers, places = self._partials(wrt)
        matrix = np.zeros((len(self.expressions), len(wrt)))
        matrix[places] = numbers
        return matrix

    def _partials(self, wrt: Sequence[Any]) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        if self._translator.outdated():
            self._compile()
        function, rows, leaves = self._jacobian
        function.args[0][:] = values_of(self.leaves)
        function.run()
        place = {id(component): j for j, component in enumerate(wrt)}
        columns = np.array([place.get(id(leaf), -1) for leaf in self.leaves], dtype=np.intp)[leaves]
        kept = columns >= 0
        return function.results[0][kept], (rows[kept], columns[kept])
