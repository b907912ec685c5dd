"""Fit the parameters to several past operating points together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

_ALPHA = 0.02  # the chance, for each shorter window, of refusing to pool a steady plant
_EXACT = 1e-4  # of the stated noise: the solvers' round-off
_DETERMINED = 0.25  # of a parameter's size: a direction with a wider std is left as it is


def scatter_of(residuals: np.ndarray) -> float:
    """Return a generous estimate of the noise, as a share of the stated one and at most 1.

    Readings that agree far better than their stated noise can show a smaller change. ``residuals``
    are in standard deviations, by point and by output, and NaN if not read.
    """
    changes = np.diff(residuals, axis=0)
    changes = abs(changes[~np.isnan(changes)])
    return float(np.clip(3 * np.median(changes), _EXACT, 1.0)) if changes.size else _EXACT


def pooled(
    residuals: np.ndarray,
    slopes: Sequence[np.ndarray],
    prior: np.ndarray,
    pull: np.ndarray,
    scatter: float,
) -> tuple[np.ndarray, int]:
    """Return a change of the scaled parameters, and how many of the last points it rests on.

    The window is doubled for as long as its estimate also suits every shorter window (Lepski's
    rule). So it is long while nothing changes, and a single point after a step. The model is
    linearised at each point, which makes this one small solve for each window.

    Parameters
    ----------
    residuals, slopes
        By point, the latest first, and by output: the residual at the latest estimates, and the
        model's slopes in the parameters. Both are in standard deviations, and 0 if not read.
    prior, pull
        The priors' precisions, and those times the way to the priors' centres.
    scatter
        The true noise, as a share of the stated one.
    """
    count, size = len(slopes), prior.size

    information, gradient = np.diag(prior), pull.copy()
    shorter: list[tuple[np.ndarray, np.ndarray, float]] = []
    best, taken, window = np.zeros(size), 0, 1
    while taken < count:
        rows = np.vstack(slopes[taken:window])
        information = information + rows.T @ rows
        gradient = gradient + rows.T @ residuals[taken:window].ravel()
        precisions, axes = np.linalg.eigh(information)
        known, seen = precisions > _DETERMINED**-2, precisions > 1e-9 * precisions[-1]
        solved = gradient @ axes[:, known] / precisions[known]
        change = axes[:, known] @ solved if taken else best
        if any(np.sum(((change - other) @ root) ** 2) > most for other, root, most in shorter):
            break
        most = scatter**2 * special.chdtri(max(seen.sum(), 1), _ALPHA)
        shorter.append((change, axes[:, seen] * np.sqrt(precisions[seen]), most))
        best, taken, window = change, window, min(2 * window, count)
    return best, taken
