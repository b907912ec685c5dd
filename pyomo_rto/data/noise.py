"""Estimate a signal's noise from the signal, whether it is smooth, quantised or held."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto.data.samples import checked

__all__ = ["estimate_noise"]

_LAG = 5
_LONGEST_HOLD = 15


class Noise(NamedTuple):
    """White noise on a random walk, as variances per sample, and the resolution (0 if fine)."""

    white: float
    walk: float
    quantum: float


def quantum_of(x: np.ndarray) -> float:
    """Return the resolution of a signal that moves in whole steps, unlike a setpoint's jumps."""
    steps = abs(np.diff(x))
    steps = steps[steps > 1e-12 * abs(x).max(initial=0.0)]
    if not steps.size:
        return 0.0
    least = float(steps.min())
    count = np.count_nonzero(steps < 1.5 * least)
    fine = least <= 0.005 * abs(np.median(x)) and 2 * steps.size < x.size
    signs = np.sign(np.diff(x)[abs(np.diff(x)) >= least])
    ramp = steps.size == x.size - 1 and (signs == signs[0]).all()
    return least if count >= 0.1 * steps.size and (count >= 10 or fine) and not ramp else 0.0


def fresh(x: np.ndarray) -> np.ndarray:
    """Mark the samples that are news: for an analyser that holds its result, only the changes."""
    new = np.diff(x, prepend=np.nan) != 0
    count = np.count_nonzero(new)
    if 4 < count < 0.7 * x.size and not quantum_of(x):
        brief = np.median(np.diff(np.flatnonzero(new))) <= _LONGEST_HOLD and count >= 0.02 * x.size
        small = np.median(abs(np.diff(x[new]))) <= 0.02 * abs(np.median(x))
        if brief or (small and count >= 8):
            return np.asarray(new)
    return np.ones(x.size, bool)


def _variance(values: np.ndarray) -> float:
    """The mean square about zero, without the steps and spikes that stand far out."""
    size = abs(values)
    scale = float(np.median(size)) / 0.6745 or float(np.quantile(size, 0.8)) / 1.28
    return float(np.mean(size[size <= 4 * scale] ** 2))


def noise_of(times: np.ndarray, x: np.ndarray) -> Noise:
    """Estimate from how far each sample lies off the line between two others."""
    quantum = quantum_of(x)
    if x.size < 3:
        return Noise(0.0, 0.0, quantum)

    def bends(lag: int) -> float:
        before, now, after = slice(None, -2 * lag), slice(lag, -lag), slice(2 * lag, None)
        share = (times[now] - times[before]) / (times[after] - times[before])
        off = x[now] - (1 - share) * x[before] - share * x[after]
        return _variance(off / np.sqrt(1 + share**2 + (1 - share) ** 2))

    # On even steps, bends(lag) is white + walk * lag / 3.
    near, walk = bends(1), 0.0
    if x.size > 6 * _LAG:
        excess = bends(_LAG) - near
        if excess > near * 5 / math.sqrt(x.size):
            walk = min(3 * excess / (_LAG - 1), 3 * near)
    return Noise(max(near - walk / 3, quantum**2 / 12), walk, quantum)


def estimate_noise(frame: pd.DataFrame) -> pd.Series:
    """Return the standard deviation of each column's noise from one sample to the next.

    Ramps, steps and spikes do not count, nor do the repeats of an analyser that holds its result.
    The rounding of a quantised signal does. It is NaN for fewer than three samples. A meter's
    calibration error does not show in its own signal, so this is a lower limit on its ``std``.
    """
    frame, times = checked(frame)
    found = []
    for column in frame.to_numpy().T:
        at = np.flatnonzero(~np.isnan(column))
        at = at[fresh(column[at])]
        noise = noise_of(times[at], column[at])
        found.append(math.sqrt(noise.white + noise.walk / 3) if at.size > 2 else math.nan)
    return pd.Series(found, frame.columns, dtype=float, name="noise")
