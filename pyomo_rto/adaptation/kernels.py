"""Prior covariances, and posteriors, that the regressions on the residuals share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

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


def semidefinite(matrix: np.ndarray) -> np.ndarray:
    """Return a symmetric matrix without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 0.0) @ vectors.T)


def block_diagonal(parts: Sequence[Any]) -> Any:
    """Return the covariance of independent groups: an array or, if it is large, a sparse one."""
    parts = [np.asarray(part) for part in parts if len(part)]
    if sum(map(len, parts)) > _MOST_DENSE:
        return sparse.csr_array(sparse.block_diag(parts))
    return linalg.block_diag(*parts) if parts else np.zeros((0, 0))
