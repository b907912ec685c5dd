"""Two tests of whether one signal is moving, at each of its samples and from its past alone."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special
from scipy.signal import lfilter

from pyomo_rto.data.noise import Noise

LEAST = 5
"""The fewest samples that a verdict rests on."""

_MEAN, _SQUARES = 0.2, 0.1  # Cao and Rhinehart's filter factors
# The ratio's upper quantiles for white noise, from 10 million simulated samples.
_LEVELS = (0.5, 0.25, 0.1, 0.05, 1e-2, 1e-3, 1e-4, 1e-5)
_CRITICAL = (1.0, 1.15, 1.32, 1.44, 1.73, 2.17, 2.65, 3.11)
_FREEDOM = 18.0  # of the chi-square that has the numerator's mean and variance


def _filtered(x: np.ndarray, factor: float, start: float) -> np.ndarray:
    return np.asarray(lfilter([factor], [1, factor - 1], x, zi=[(1 - factor) * start])[0])


def ratio(x: np.ndarray, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """Return Cao and Rhinehart's (1995) R, and the mean square about the filtered value.

    R is ``(2 - l1) v / d``, where ``v`` is that mean square and ``d`` the one of the differences
    between samples. It is near 1 at a steady state. The filters start as if one had come before.
    """
    x = x - x[0]
    level = float(np.mean(x[:LEAST]))
    before = np.concatenate([[level], _filtered(x, _MEAN, level)[:-1]])
    spread = _filtered((x - before) ** 2, _SQUARES, _usual_spread(noise))
    jitter = _filtered(np.diff(x, prepend=0.0) ** 2, _SQUARES, 2 * noise.white + noise.walk)
    return (2 - _MEAN) * spread / np.maximum(jitter, 1e-300), spread


def _usual_spread(noise: Noise) -> float:
    return (2 * noise.white + noise.walk / _MEAN) / (2 - _MEAN)


def ratio_test(
    x: np.ndarray, count: int, noise: Noise, alpha: float, tolerance: float
) -> np.ndarray:
    """Return how many times R exceeds its limit, or less if the signal often wanders as far."""
    statistic, spread = ratio(x, noise)
    critical = np.interp(-np.log(alpha), -np.log(_LEVELS), _CRITICAL)
    room = _usual_spread(noise)
    if noise.walk:  # R's limit is for white noise
        freedom = _FREEDOM * (1 - 0.7 * noise.walk / _MEAN / (2 - _MEAN) / room)
        room *= special.chdtri(freedom, alpha) / freedom
    room = max(room, (tolerance / 2) ** 2)
    excess = spread / room
    if count < x.size:  # the filters remember a large step for much longer than the window
        recent = pd.Series(x - x[0]).rolling(count, min_periods=1).var(ddof=0).to_numpy()
        chance = (noise.white + noise.walk) * special.chdtri(count - 1, alpha) / count
        fresh = np.minimum(excess, recent / max(chance, (tolerance / 3) ** 2))
        excess = np.where(spread > 2 * recent, fresh, excess)
    return np.asarray(np.minimum(statistic / critical, np.sqrt(excess)))


def slope_test(
    times: np.ndarray, x: np.ndarray, count: int, noise: Noise, alpha: float, tolerance: float
) -> np.ndarray:
    """Return how many times the fitted change over the last ``count`` samples exceeds its limit."""
    t = (times - times[0]) / np.median(np.diff(times))
    x = x - np.median(x)
    n = np.minimum(np.arange(1, x.size + 1), count)
    if count >= x.size:
        mean_t, mean_x = np.cumsum(t) / n, np.cumsum(x) / n
        variance, covariance = (
            np.cumsum(t * t) / n - mean_t**2,
            np.cumsum(t * x) / n - mean_t * mean_x,
        )
    else:
        window = pd.Series(t).rolling(count, min_periods=1)
        variance = window.var(ddof=0).to_numpy()
        covariance = window.cov(pd.Series(x), ddof=0).to_numpy()
    span = t - t[np.arange(x.size) + 1 - n]
    with np.errstate(divide="ignore", invalid="ignore"):
        change = covariance / variance * span
        deviation = np.sqrt(noise.white * span**2 / (n * variance) + 1.2 * noise.walk * span)
        limit = -special.stdtrit(max(x.size / 2 - 1, 4), alpha / 2) * deviation
        return np.asarray(np.nan_to_num(abs(change) / np.fmax(limit, tolerance)))
