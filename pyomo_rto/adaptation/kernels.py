"""Prior covariances, and posteriors, that the regressions on the residuals share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

RADIUS = 0.25
"""The share of the inputs' ranges within which a regression's linear fit is trusted."""

_MOST_DENSE = 500  # rows of a covariance


def creep(ages: np.ndarray, spell: float) -> np.ndarray:
    """The covariance of a smooth level, whose rate has a variance of 1 and lasts about a spell."""
    spells = abs(ages) / spell
    return np.asarray(spell**2 * (1 + spells) * np.exp(-spells))


def creep_since(ages: np.ndarray, spell: float) -> np.ndarray:
    """The covariance of such a level at some ages, less its present value."""
    present = creep(ages, spell)
    return np.asarray(creep(ages[:, None] - ages, spell) - present[:, None] - present + spell**2)


def polynomial(products: Any, bend: float) -> Any:
    """The prior covariance of a residual at two offsets with this dot product, bias apart."""
    bent = bend**2 * products
    return products * (1 + bent / 2 * (1 + bent / 3 * (1 + bent / 4)))


def scatter_about(offsets: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    """The scatter matrix of past inputs, in which the nearest to the present ones count most."""
    weights = weights * np.exp(-(offsets**2).max(axis=1) / (2 * RADIUS**2)) + 1e-12
    offsets = offsets - weights @ offsets / max(weights.sum(), 1e-12)
    return np.asarray(offsets.T @ (offsets * weights[:, None]))


def semidefinite(matrix: np.ndarray) -> np.ndarray:
    """Return a symmetric matrix without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 0.0) @ vectors.T)


def block_diagonal(parts: Sequence[Any]) -> Any:
    """Return the covariance of independent groups: an array or, if it is large, a sparse one."""
    parts = [np.asarray(part) for part in parts if len(part)]
    if sum(map(len, parts)) > _MOST_DENSE:
        return sparse.csr_array(sparse.block_diag(parts))
    # SciPy's block_diag would take a tenth of a small cycle.
    ends = np.cumsum([0, *map(len, parts)])
    whole = np.zeros((ends[-1], ends[-1]))
    for part, first, last in zip(parts, ends, ends[1:], strict=False):
        whole[first:last, first:last] = part
    return whole
