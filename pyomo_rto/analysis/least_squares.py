"""Small least-squares problems with bounds or linear inequalities."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyomo_rto.errors import SolveError

_FLAT = 1e-12


def bounded(
    matrix: np.ndarray,
    goal: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    start: np.ndarray,
    free: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise ``|matrix @ v - goal|`` within bounds, by an active-set method with a warm start.

    ``scipy.optimize.lsq_linear`` solves the same problem, but always from cold, and a search
    solves thousands that differ in one bound.

    Parameters
    ----------
    matrix, goal, lower, upper
        The problem. The columns should be of about unit length.
    start, free
        A point, and a mask of the variables to solve for first. Their columns must be independent.

    Returns
    -------
    tuple
        The solution and its mask, which can start a similar problem.
    """
    v = np.minimum(np.maximum(start, lower), upper)
    free = free & (v == start) & (lower < upper)
    noise = _FLAT * (abs(goal).max() + 1e-300)
    refused: list[int] = []
    entering, sign = -1, 0.0
    for _ in range(30 * v.size + 30):
        residual = goal - matrix @ v
        places = free.nonzero()[0]
        if places.size:
            step = _solve(matrix[:, places], residual)
            if entering >= 0:
                if step is None or sign * step[places.searchsorted(entering)] <= 0:
                    refused.append(entering)  # only round-off made it look useful
                    free[entering], step = False, np.zeros(places.size)
                else:
                    refused.clear()
                entering = -1
            if step is None:
                free[:] = False
                continue
            here = v[places]
            wanted = here + step
            reached = np.minimum(np.maximum(wanted, lower[places]), upper[places])
            blocked = (reached != wanted).nonzero()[0]
            if blocked.size:
                shares = (reached - here)[blocked] / step[blocked]
                first = blocked[shares.argmin()]
                v[places] = here + shares.min() * step
                v[places[first]], free[places[first]] = reached[first], False
                np.minimum(np.maximum(v, lower, out=v), upper, out=v)
                continue
            v[places] = wanted
            residual = goal - matrix @ v
        slope = residual @ matrix
        gain = abs(slope) * (np.where(slope > 0, v < upper, v > lower) & ~free)
        if refused:
            gain[refused] = 0.0
        entering = int(gain.argmax())
        if gain[entering] <= noise:
            return v, free
        free[entering], sign = True, slope[entering]
    raise SolveError("A bounded least-squares problem is too ill-conditioned to solve.")


def _solve(columns: np.ndarray, goal: np.ndarray) -> np.ndarray | None:
    """Return the least-squares solution, or None if the columns are dependent."""
    rows, count = columns.shape
    if count > rows:
        return None
    factors, solution, info = lapack.dgels(columns, goal, overwrite_a=True)
    return None if info or abs(factors.diagonal()).min() < 1e-14 else solution[:count]


def shortest(rows: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the shortest ``y`` with ``rows @ y <= room`` and a mask of the rows that bind.

    The result is None if there is no such ``y``. This is Lawson and Hanson's reduction of
    least-distance programming to non-negative least squares.
    """
    count, size = rows.shape
    if (room >= 0).all():
        return np.zeros(size), np.zeros(count, bool)
    norms = np.linalg.norm(rows, axis=1)
    if (room[norms == 0] < 0).any():
        return None
    norms[norms == 0] = 1.0
    reach = -(room / norms).min()
    matrix = -np.vstack([rows.T, room / reach]) / norms
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    goal, zeros = np.eye(size + 1)[-1], np.zeros(count)
    weights, _ = bounded(matrix, goal, zeros, zeros + np.inf, zeros, zeros > 0)
    residual = matrix @ weights - goal
    if -residual[-1] < 1e-11:
        return None
    return -reach * residual[:-1] / residual[-1], weights > 0
