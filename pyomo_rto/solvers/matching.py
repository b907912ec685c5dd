"""Which rows of a dynamic system determine which of its unknowns, by structure alone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import breadth_first_order


class Row(NamedTuple):
    """``expression == 0`` or, with the ``sign`` of an upper or lower limit, ``<= 0``."""

    name: str
    expression: Any
    sign: int = 0


def names_in(expression: Any) -> set[str]:
    """Return the names of the unknowns in an expression of a template, or in its derivatives."""
    return {var.index() for var in identify_variables(expression)}


def ids_in(expression: Any) -> set[int]:
    """Return the ``id`` of each symbol in an expression of a template."""
    return {
        *map(id, identify_variables(expression)),
        *map(id, identify_mutable_parameters(expression)),
    }


def _incidence(rows: Sequence[Row], symbols: Sequence[Any]) -> np.ndarray:
    place = {id(symbol): j for j, symbol in enumerate(symbols)}
    present = np.zeros((len(rows), len(symbols)), bool)
    for i, row in enumerate(rows):
        present[i, [place[key] for key in ids_in(row.expression) if key in place]] = True
    return present


def _pairs(present: np.ndarray, costs: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = linear_sum_assignment(np.where(present, costs, 10.0 * (present.size + 1)))
    real = present[rows, columns]
    return rows[real], columns[real]


def _reached(present: np.ndarray, sources: Iterable[int] | None = None) -> list[int]:
    """Return the columns that follow from ``sources``, which default to the unmatched ones.

    ``sources`` are kept out of the matching, and are among the result.
    """
    n = present.shape[1]
    held = np.isin(np.arange(n), list(sources or ()))
    rows, columns = _pairs(present & ~held)
    steps = np.zeros((n + 1, n + 1), bool)
    steps[:n, columns] = present[rows].T
    steps[n, :n] = ~np.isin(np.arange(n), columns) if sources is None else held
    return sorted(breadth_first_order(sparse.csr_matrix(steps), n)[0][1:].tolist())


def match(
    rows: Sequence[Row], unknowns: Sequence[Any], costs: Any = 0
) -> tuple[list[Row], list[Any]]:
    """Pair rows with unknowns, the cheap ones first, and return those of each that are left."""
    i, j = (set(part.tolist()) for part in _pairs(_incidence(rows, unknowns), costs))
    spare = [row for k, row in enumerate(rows) if k not in i]
    return spare, [var for k, var in enumerate(unknowns) if k not in j]


def undetermined(rows: Sequence[Row], unknowns: Sequence[Any]) -> list[Any]:
    """Return the unknowns that the rows leave some freedom."""
    return [unknowns[j] for j in _reached(_incidence(rows, unknowns))]


def determined(rows: Sequence[Row]) -> set[str]:
    """Return the names of the unknowns that the rows leave no freedom."""
    used = {var.index(): var for row in rows for var in identify_variables(row.expression)}
    return used.keys() - {var.index() for var in undetermined(rows, list(used.values()))}


def moved_by(rows: Sequence[Row], unknowns: Sequence[Any], sources: Sequence[Any]) -> set[int]:
    """Return the ``id`` of each source, and of each unknown that the rows make depend on one."""
    symbols = [*sources, *unknowns]
    return {id(symbols[j]) for j in _reached(_incidence(rows, symbols), range(len(sources)))}
