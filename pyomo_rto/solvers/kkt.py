"""Factorise the optimality conditions on an active set, and test their curvature.

The matrix is ``[[H, J'], [J, 0]]``, with ``H`` the Lagrangian's Hessian in the variables that
are off their bounds and ``J`` the Jacobian of the active rows. Three methods share the work: a
dense symmetric factorisation for small systems, the null-space method where there are few degrees
of freedom, and a sparse LU of the whole matrix for the rest.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, qr
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_rto.solvers.nlp import NLP

_DENSE_SIZE = 120
_FEW_FREEDOMS = 30
_SYMMETRIC = {"SymmetricMode": True}
_ZERO = 1e-15  # a smaller value is round-off, and says nothing of its variable's size
_SOUND = 1e8  # the most that a sound basis multiplies a step by, units included
_FLAT = 1e-10  # curvature below this share of the terms that make it up counts as none


class Factors(NamedTuple):
    """A factorised system, and whether its point is a minimum along the active set."""

    solve: Callable[[np.ndarray], np.ndarray]
    minimum: bool


class _Pattern:
    """A square sparse pattern to fill again and again, without SciPy's checks and conversions."""

    def __init__(
        self, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int
    ) -> None:
        self._empty = sparse.csc_array((entries + 1.0, (rows, columns)), shape=(size, size))
        self._entries = self._empty.data.astype(np.intp) - 1

    def filled(self, numbers: np.ndarray) -> sparse.csc_array:
        """Return the matrix that has these numbers as its entries."""
        matrix = copy.copy(self._empty)
        matrix.data = numbers[self._entries]
        return matrix


class _Basis(NamedTuple):
    """The variables that the active rows determine, the others, and where their entries go."""

    basic: np.ndarray
    others: np.ndarray
    square: _Pattern
    hessian: _Pattern
    outside: np.ndarray
    places: tuple[np.ndarray, np.ndarray]


class KKT:
    """The pattern of the optimality conditions of ``nlp`` on the active set ``sides``.

    Attributes
    ----------
    free, rows : numpy.ndarray
        The variables off their bounds, and the active rows.
    unknowns : numpy.ndarray
        Both, as positions in a ``PrimalDual``'s arrays.
    """

    def __init__(self, nlp: NLP, sides: np.ndarray) -> None:
        self.free = np.flatnonzero(sides[: nlp.n] == 0)
        self.rows = np.flatnonzero(sides[nlp.n :])
        self.unknowns = np.concatenate([self.free, nlp.n + self.rows])
        self._n, self._m, self._size = self.free.size, self.rows.size, self.unknowns.size
        place = np.full(sides.size, -1)
        place[self.unknowns] = np.arange(self._size)

        i, j = place[nlp.n + nlp.jacobian_rows], place[nlp.jacobian_columns]
        self._jacobian = np.flatnonzero((i >= 0) & (j >= 0))
        self._ji, self._jj = i[self._jacobian] - self._n, j[self._jacobian]
        i, j = place[nlp.hessian_rows], place[nlp.hessian_columns]
        upper = np.flatnonzero((i >= 0) & (j >= 0))
        mirrored = upper[i[upper] != j[upper]]
        self._hessian = np.concatenate([upper, mirrored])
        self._hi = np.concatenate([i[upper], j[mirrored]])
        self._hj = np.concatenate([j[upper], i[mirrored]])
        self._flat_j = self._jj * self._size + self._ji + self._n
        self._flat_h = self._hj * self._size + self._hi
        self._x = nlp.x
        self._basis: _Basis | None = None

    def factorize(
        self, jacobian: np.ndarray, hessian: np.ndarray, error: float = 0.0
    ) -> Factors | None:
        """Factorise at the given entries of the full matrices. Return None if it is singular.

        ``error`` is the point's relative residual. Curvature below that may be its doing.
        """
        if self._m > self._n:
            return None
        if self._size == 0:
            return Factors(np.copy, True)
        j, h = jacobian[self._jacobian], hessian[self._hessian]
        if self._size <= _DENSE_SIZE:
            return self._dense(j, h)
        if not (np.isfinite(j).all() and np.isfinite(h).all()):
            return None
        if self._n - self._m <= _FEW_FREEDOMS and self._m:
            try:
                return self._null_space(j, h, min(max(error, _FLAT), 1e-4))
            except (RuntimeError, ValueError):  # these columns are no basis, here at least
                self._basis = None
        curvature = sparse.coo_array((h, (self._hi, self._hj)), shape=(self._n, self._n))
        try:
            return self._whole(self._by_rows(j), curvature)
        except RuntimeError:
            return None

    def _by_rows(self, j: np.ndarray) -> sparse.csc_array:
        return sparse.csc_array((j, (self._ji, self._jj)), shape=(self._m, self._n))

    def _dense(self, j: np.ndarray, h: np.ndarray) -> Factors | None:
        flat = np.zeros(self._size * self._size)
        flat[self._flat_j], flat[self._flat_h] = j, h
        matrix = flat.reshape(self._size, self._size).T
        factors, pivots, info = lapack.dsytrf(matrix, 1, overwrite_a=True)
        if info:
            return None
        # A two-by-two pivot has one eigenvalue of each sign. A minimum has one negative a row.
        pairs = pivots < 0
        negative = np.count_nonzero(pairs) // 2 + np.count_nonzero(factors.diagonal()[~pairs] < 0)
        return Factors(lambda b: lapack.dsytrs(factors, pivots, b, 1)[0], negative == self._m)

    def _order(self, j: np.ndarray) -> np.ndarray:
        """Choose the basis by the variables' absolute changes or, if that fails, relative ones.

        Relative changes put a diffusivity of 1e-9 and a pressure of 1e7 on equal terms. But they
        make a trace look free, although its equation holds it. A bad choice shows itself: a small
        step of the free variables then moves the others hugely.
        """
        relative = abs(self._x[self.free])
        relative[relative < _ZERO] = 1.0
        tried = []
        for sizes in (np.ones(self._n), relative):
            matrix = self._by_rows(j * sizes[self._jj])
            with suppress(RuntimeError, ValueError):
                order = _choose_basis(matrix)
                if self._n == self._m:
                    return order
                basic, others = (matrix[:, part] for part in np.split(order, [self._m]))
                tried.append((abs(splu(basic).solve(others.toarray())).max(), order))
                if tried[-1][0] < _SOUND:
                    break
        return min(tried, key=lambda pair: pair[0])[1]  # a ValueError, if neither has a basis

    def _split(self, j: np.ndarray) -> _Basis:
        n, m, order = self._n, self._m, self._order(j)
        columns = np.argsort(order)[self._jj]
        inside, outside = np.flatnonzero(columns < m), np.flatnonzero(columns >= m)
        square = _Pattern(inside, self._ji[inside], columns[inside], m)
        hessian = _Pattern(np.arange(self._hi.size), self._hi, self._hj, n)
        places = (self._ji[outside], columns[outside] - m)
        return _Basis(order[:m], order[m:], square, hessian, outside, places)

    def _null_space(self, j: np.ndarray, h: np.ndarray, flat: float) -> Factors:
        n, m = self._n, self._m
        basis = self._basis = self._basis or self._split(j)
        basic, hessian = basis.basic, basis.hessian.filled(h)
        square = splu(basis.square.filled(j), relax=1, panel_size=1)
        if n == m:
            return Factors(lambda b: _without_freedom(square, hessian, b), True)
        null, others = np.zeros((n, n - m)), np.zeros((m, n - m))
        null[basis.others, np.arange(n - m)] = 1.0
        others[basis.places] = j[basis.outside]
        null[basic] = -square.solve(others)
        # Scale each direction by the size of the terms in its curvature, to see what is round-off.
        size = np.sqrt(np.einsum("ij,ij->j", abs(null), basis.hessian.filled(abs(h)) @ abs(null)))
        null /= np.where(size > 0, size, 1.0)
        eigenvalues, vectors = np.linalg.eigh(null.T @ (hessian @ null))
        curved = abs(eigenvalues) > flat
        directions, bends = null @ vectors[:, curved], eigenvalues[curved]

        def solve(b: np.ndarray) -> np.ndarray:
            step = np.zeros((n, *b.shape[1:]))
            step[basic] = square.solve(b[n:])
            step += directions @ ((directions.T @ (b[:n] - hessian @ step)).T / bends).T
            return np.concatenate([step, square.solve((b[:n] - hessian @ step)[basic], "T")])

        return Factors(solve, bool((bends > 0).all()))

    def _whole(self, jacobian: sparse.csc_array, hessian: sparse.coo_array) -> Factors:
        blocks = [[hessian, jacobian.T], [jacobian, None]] if self._m else [[hessian]]
        matrix = sparse.csc_array(sparse.bmat(blocks))
        require_matching(matrix.T)
        factors = splu(matrix)
        convex = bool(((self._hi == self._hj) & (hessian.data >= 0) | (hessian.data == 0)).all())
        return Factors(factors.solve, convex or _curves_upwards(jacobian, hessian))


def _indexed_for_graphs(matrix: sparse.sparray) -> sparse.csr_array:
    rows = sparse.csr_array(matrix)
    parts = (rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32))
    return sparse.csr_array(parts, shape=rows.shape)


def _without_freedom(square: Any, hessian: sparse.csc_array, b: np.ndarray) -> np.ndarray:
    n = hessian.shape[0]
    step = square.solve(b[n:])
    return np.concatenate([step, square.solve(b[:n] - hessian @ step, "T")])


def require_matching(matrix: sparse.sparray) -> None:
    """Raise for a square matrix whose very pattern is singular, on which SuperLU misbehaves."""
    if csgraph.structural_rank(_indexed_for_graphs(matrix)) < matrix.shape[0]:
        raise RuntimeError("singular")


def _choose_basis(jacobian: sparse.csc_array) -> np.ndarray:
    """Order the columns so that those last move the most freely along the null space.

    The pattern alone cannot tell: columns that match the rows may still be dependent, as those
    of a collocation scheme's differentiation matrix are.
    """
    m, n = jacobian.shape
    rows = _indexed_for_graphs(jacobian)
    rows.eliminate_zeros()
    if csgraph.structural_rank(rows) < m:
        raise ValueError("singular")
    if m == n:
        return np.arange(n)
    for _ in range(3):  # balance the rows and the columns, so that units do not decide
        rows.data /= np.repeat(
            np.maximum.reduceat(abs(rows.data), rows.indptr[:-1]) ** 0.5, np.diff(rows.indptr)
        )
        largest = np.zeros(n)
        np.maximum.at(largest, rows.indices, abs(rows.data))
        rows.data /= np.sqrt(largest[rows.indices])
    # With both diagonal blocks definite the factorisation needs no pivoting, and stays sparse.
    blocks = [[1e-5 * sparse.identity(n), rows.T], [rows, -1e-8 * sparse.identity(m)]]
    factors = splu(sparse.csc_array(sparse.bmat(blocks)), "COLAMD", 0.0, options=_SYMMETRIC)
    probes = np.zeros((n + m, n - m))
    probes[:n] = np.random.default_rng(0).standard_normal((n, n - m))
    null = factors.solve(probes)[:n]
    others = qr(null.T, mode="r", pivoting=True)[1][: n - m]
    basic = np.setdiff1d(np.arange(n), others)
    require_matching(rows[:, basic])
    return np.concatenate([basic, others])


def _curves_upwards(jacobian: sparse.csc_array, hessian: sparse.coo_array) -> bool:
    """Whether ``H + r J'J`` is positive definite for a large ``r``, which proves a minimum."""
    rows = sparse.csr_array(jacobian)
    if (np.diff(rows.indptr).astype(float) ** 2).sum() > 200 * (rows.nnz + hessian.nnz):
        return False  # a dense row would make the product dearer than Ipopt
    norms = np.sqrt(rows.multiply(rows).sum(axis=1))
    rows.data /= np.repeat(norms, np.diff(rows.indptr))
    stiff = sparse.csc_array(hessian + 1e6 * abs(hessian.data).max() * (rows.T @ rows))
    factors = splu(stiff, "MMD_AT_PLUS_A", 0.0, options=_SYMMETRIC)
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
