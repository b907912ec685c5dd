"""Fit the parameters to several past operating points together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

_ALPHA = 0.02  # the chance, for each shorter window, of refusing to pool a steady plant
_DETERMINED = 0.25  # of a parameter's size: a direction with a wider std is left as it is


def pooled(
    residuals: np.ndarray, slopes: Sequence[np.ndarray], prior: np.ndarray, pull: np.ndarray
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
    """
    count, size = len(slopes), prior.size
    # Readings that agree better than their stated noise can show a smaller change.
    read = (residuals[1:] != 0) | (residuals[:-1] != 0)
    changes = np.diff(residuals, axis=0)[read]
    variance = min(1.0, 10 * float(np.median(changes**2))) if changes.size else 1.0
    if 2 * np.count_nonzero(read.any(axis=1)) < count - 1:  # most agree exactly
        variance = 0.0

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
        most = variance * special.chdtri(max(seen.sum(), 1), _ALPHA)
        shorter.append((change, axes[:, seen] * np.sqrt(precisions[seen]), most))
        best, taken, window = change, window, min(2 * window, count)
    return best, taken
