"""The linear algebra of a fit: the directions that the equations allow, and what data fix of them.

Every decision on rank is taken on equilibrated matrices, so that it does not depend on units.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu

_RANK = 1e-9
_WELL_POSED = 1e-4  # a reciprocal condition number at which the normal equations are safe
_SMALL = 100  # up to this many variables, sparse matrices cost more than they save
_LARGE = 1500
_SWEEPS = 4
_FLOORS = (1e-4, 1e-2)
_HUGE = 1e60


def compact(matrix: Any) -> Any:
    """Return a matrix as an array if it is small, and otherwise as a sparse one."""
    if max(matrix.shape) > _SMALL:
        return sparse.csr_array(matrix)
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def scaled(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    """Multiply the rows and the columns of an array, or of a CSR matrix."""
    if not sparse.issparse(matrix):
        return matrix * rows[:, None] * columns
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def largest(matrix: Any, axis: int) -> np.ndarray:
    """Return the largest magnitude in each column (axis 0) or row (axis 1)."""
    if not sparse.issparse(matrix):
        return np.asarray(abs(matrix).max(axis=axis, initial=0.0))
    found = np.zeros(matrix.shape[1 - axis])
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    np.maximum.at(found, rows if axis else matrix.indices, abs(matrix.data))
    return found


def _inverse(sizes: np.ndarray) -> np.ndarray:
    return np.asarray(1 / np.where(sizes > 0, sizes, 1.0))


def _natural_sizes(equations: Any, outputs: Any, values: np.ndarray) -> np.ndarray:
    """Return a size for each variable at which it matters in at least one row."""
    stack = sparse.vstack if sparse.issparse(equations) else np.vstack
    matrix = stack([equations, outputs])
    sizes = np.where(abs(values) > 1e-12, abs(values), 1.0)
    ones = np.ones(matrix.shape[0])
    rows = _inverse(largest(scaled(matrix, ones, sizes), 1))
    for _ in range(_SWEEPS):
        # The equations come first: a variable with its own sensor always matters in that row.
        now = scaled(matrix, rows, sizes)
        weight = largest(now[: equations.shape[0]], 0)
        weight = np.where(weight > 0, weight, largest(now, 0))
        if weight.min(initial=1.0, where=weight > 0) > 1e-2:
            break
        sizes = np.minimum(sizes * _inverse(np.maximum(weight, 1e-30 * (weight > 0))), _HUGE)
        rows = _inverse(largest(scaled(matrix, ones, sizes), 1))
    return sizes


def scaled_tangents(
    equations: Any, outputs: Any, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a size for each variable, and ``tangents`` in those sizes.

    The values are the best sizes, except that a trace may move by far more than its own size, which
    makes sound equations look dependent. So the scaling that shows the highest rank counts.
    """
    least = abs(values).min(initial=1.0, where=abs(values) > 1e-12)
    tried = []
    for floor in (0.0, *(floor for floor in _FLOORS if floor > least)):
        sizes = _natural_sizes(equations, outputs, np.maximum(abs(values), floor))
        tried.append((sizes, matrix := _equilibrated(equations, sizes)))
        if (null := _independent(matrix)) is not None:
            return sizes, null
    return min(((s, _dependent(matrix)) for s, matrix in tried), key=lambda pair: pair[1].shape[1])


def tangents(equations: Any) -> np.ndarray:
    """Return a basis of the null space, with entries of about 1."""
    matrix = _equilibrated(equations, np.ones(equations.shape[1]))
    null = _independent(matrix)
    return _dependent(matrix) if null is None else null


def _equilibrated(equations: Any, sizes: np.ndarray) -> Any:
    matrix = scaled(equations, np.ones(equations.shape[0]), sizes)
    weights = largest(matrix, 1)
    return scaled(matrix, _inverse(weights), np.ones(sizes.size))[np.flatnonzero(weights > 0)]


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _independent(matrix: Any) -> np.ndarray | None:
    """Return the null space, or None unless the rows are clearly independent."""
    m, n = matrix.shape
    if not m or m > n:
        return None if m else np.eye(n)
    if n > _LARGE and n - m <= _SMALL:
        with suppress(RuntimeError):
            return _bordered(matrix)
        return None
    if n > _LARGE:
        with suppress(RuntimeError, ValueError):
            return _matched(matrix)
    factors, swaps, _ = lapack.dgetrf(_dense(matrix).T)
    if not abs(factors.diagonal()).min() > 1e-7:
        return None
    if m == n:
        return np.zeros((n, 0))
    order = list(range(n))
    for i, j in enumerate(swaps.tolist()):
        order[i], order[j] = order[j], order[i]
    basic = lapack.dtrtrs(factors[:m], factors[m:].T, lower=1, trans=1, unitdiag=1)[0]
    return _basis(basic, np.array(order))


def _dependent(matrix: Any) -> np.ndarray:
    triangle, pivots = linalg.qr(_dense(matrix), mode="r", pivoting=True)
    return _null_of(triangle, pivots, int((abs(triangle.diagonal()) > _RANK).sum()))


def _basis(basic: np.ndarray, order: np.ndarray) -> np.ndarray:
    null = np.zeros((order.size, basic.shape[1]))
    null[order[: len(basic)]] = -basic
    null[order[len(basic) :], np.arange(basic.shape[1])] = 1.0
    return null


def _null_of(triangle: np.ndarray, order: np.ndarray, rank: int) -> np.ndarray:
    basic = triangle[:rank, rank:]
    if basic.size:
        basic = linalg.solve_triangular(triangle[:rank, :rank], basic)
    return _basis(basic, order)


def _bordered(matrix: Any) -> np.ndarray:
    """Make the matrix square with generic rows, which are too small to be chosen as pivots."""
    m, n = matrix.shape
    border = 1e-6 * np.random.default_rng(0).standard_normal((n - m, n))
    for _ in range(2):  # the second pass removes the first's unlucky angles
        factors = splu(sparse.csc_array(sparse.vstack([matrix, sparse.csr_array(border)])))
        if abs(factors.U.diagonal()).min() < 1e-14:
            raise RuntimeError("singular")
        if m == n:
            return np.zeros((n, 0))
        null = np.linalg.qr(factors.solve(np.eye(n, n - m, -m)))[0]
        border = 1e-6 * null.T
    if abs(matrix @ null).max() > 1e-11:
        raise RuntimeError("singular")
    return np.asarray(null / abs(null).max(axis=0))


def _matched(matrix: Any) -> np.ndarray:
    """Give each row a variable with a large entry, and solve for those in terms of the others.

    It stays sparse however many directions there are, where a border would be dense.
    """
    costs = sparse.csr_matrix(matrix, copy=True)
    costs.eliminate_zeros()
    costs.data = 1 + np.round(-np.log2(abs(costs.data)))  # the rows' largest entries are 1
    costs.indices, costs.indptr = costs.indices.astype(np.int32), costs.indptr.astype(np.int32)
    chosen = min_weight_full_bipartite_matching(costs)[1]
    free, columns = np.setdiff1d(np.arange(matrix.shape[1]), chosen), sparse.csc_array(matrix)
    factors = splu(columns[:, chosen])
    basic = factors.solve(columns[:, free].toarray())
    if abs(factors.U.diagonal()).min() < 1e-7 or not abs(basic).max() < 1 / _WELL_POSED:
        raise RuntimeError("singular")
    return _basis(basic, np.append(chosen, free))


def resolve(
    slopes: np.ndarray, basis: np.ndarray, reference: float
) -> tuple[np.ndarray, np.ndarray]:
    """Split the directions ``basis`` into those that data determine and those that they do not.

    ``slopes`` has the residuals' slopes along each direction, of which those far below
    ``reference`` are round-off. Return the first kind, scaled so that their slopes are orthonormal
    (they are then a square root of the covariance), and the second kind.
    """
    count = basis.shape[1]
    if not count or not len(slopes):
        return basis[:, :0], basis
    gram = slopes.T @ slopes
    norms = np.sqrt(gram.diagonal())
    if norms.min() > 1e-6 * reference:
        gram /= norms * norms[:, None]
        upper, failed = lapack.dpotrf(gram)
        if not failed and lapack.dpocon(upper, abs(gram).sum(axis=0).max())[0] > _WELL_POSED**2:
            spread = lapack.dtrtrs(upper * norms, basis.T, trans=1)[0]
            return spread.T, basis[:, :0]
    triangle, order = linalg.qr(slopes, mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > _RANK * max(reference, norms.max())).sum())
    spread = basis[:, order[:rank]]
    if rank:
        spread = linalg.solve_triangular(triangle[:rank, :rank], spread.T, trans=1).T
    blind = basis @ _null_of(triangle, order, rank)
    return spread, blind * _inverse(largest(blind, 0))


def row_squares(matrix: np.ndarray) -> np.ndarray:
    """Return the sum of squares of each row."""
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))
