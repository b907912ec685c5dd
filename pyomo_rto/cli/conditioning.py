"""Find the badly scaled and the dependent equations of a process, for ``pyomo-rto check``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ComponentUID
from pyomo.core.base.suffix import SuffixFinder
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_rto.process import Process, Solution
from pyomo_rto.solvers import Evaluator

# Beyond this, a step of Ipopt's tolerance is either round-off or the whole answer.
EXTREME = 1e8
_SINGULAR = 1e-12


class Conditioning(NamedTuple):
    """The equations' Jacobian in the states, with the model's ``scaling_factor`` applied.

    Attributes
    ----------
    equations, variables
        The largest slope in each row and in each column, by name.
    dependent
        The equations that together say less than their number.
    """

    equations: dict[str, float]
    variables: dict[str, float]
    dependent: list[str]


def conditioning(process: Process, state: Solution | None) -> Conditioning:
    """Analyse the equations at a steady state or, without one, at the model's own values."""
    model = process.model.clone()
    if state is not None:
        state.load(model)
    rows, columns = (
        [ComponentUID(component).find_component_on(model) for component in group]
        for group in (process.structure.equations, process.structure.states)
    )
    if not rows or not columns:
        return Conditioning({}, {}, [])
    for var in columns:
        if var.value is None:
            var.set_value(0.0, skip_validation=True)
    finder = SuffixFinder("scaling_factor", 1.0, model)
    by_row, by_column = (
        np.array([abs(finder.find(component) or 1.0) for component in group], float)
        for group in (rows, columns)
    )
    matrix = _scaled(Evaluator([row.body for row in rows]).jacobian(columns), by_row, 1 / by_column)
    names = [row.name for row in rows]
    return Conditioning(
        dict(zip(names, _largest(matrix, 1).tolist(), strict=True)),
        dict(zip((var.name for var in columns), _largest(matrix, 0).tolist(), strict=True)),
        [names[i] for i in _dependent(matrix)] if state is not None else [],
    )


def _scaled(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    return sparse.csc_array(sparse.diags(rows) @ matrix @ sparse.diags(columns))


def _largest(matrix: Any, axis: int) -> np.ndarray:
    return np.asarray(abs(matrix).max(axis=axis).toarray().ravel())


def _dependent(matrix: Any) -> list[int]:
    """The rows in a vanishing combination, by inverse iteration on the equilibrated matrix."""
    size = matrix.shape[0]
    if size != matrix.shape[1] or not np.isfinite(matrix.data).all():
        return []
    for _ in range(30):
        rows, columns = (
            np.where(x > 0, x, 1.0) ** -0.5 for x in (_largest(matrix, 1), _largest(matrix, 0))
        )
        matrix = _scaled(matrix, rows, columns)
    random = np.random.default_rng(0)
    nudged = matrix + sparse.diags(1e-14 * random.uniform(1, 2, size))
    try:
        factors = splu(sparse.csc_array(nudged))
    except RuntimeError:
        return []
    weights = random.standard_normal(size)
    for _ in range(2):
        weights = factors.solve(factors.solve(weights), "T")
        weights /= abs(weights).max()
    if abs(matrix.T @ weights).max() > _SINGULAR:
        return []
    return np.flatnonzero(abs(weights) > 1e-3).tolist()
