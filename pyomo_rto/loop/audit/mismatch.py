"""Learn how one sensor differs from the model, and carry that to the baseline with its doubt.

The residual r of a sensor is a Gaussian process (Kennedy and O'Hagan, 2001), of three parts:

    r = structural error (inputs, loads) + drift (time) + noise

A plant that moves away from its baseline while it drifts leaves the first two hard to tell apart.
So their sizes are not fitted. Every size on a grid counts by its likelihood, and the disagreement
between them is part of the variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

# Over what distance the structural error bends, where 1 is the way from the baseline to the plant.
_LENGTHS = (1.0, 2.5, 6.0)
# Its size, as a share of how much the sensor varies. No model is believed to better than 6%.
_SIZES = np.geomspace(0.06, 3.0, 8)
# The drift over the whole run against that size. Half of the prior is on a plant that has none.
_DRIFTS = (0.3, 1.5, 7.0)
_RINGING = 3.0  # cycles for which a transient lasts
_STEP = 4.0  # standard deviations between two readings, from which a step is worth considering
# The noise against the declared one. Means of many samples have less, and transients more.
_NOISES = np.geomspace(0.01, 100.0, 17)
_NOISE_PRIOR = -2.0 * np.log1p(np.log(_NOISES) ** 2 / 1.5)  # heavy tails about the declared noise
# Of the drift's variance, the shares that are a bias, that act as the model's parameters would,
# and that change the plant's response in any other way.
_BIAS, _PARAMETRIC, _OTHER = 0.25, 0.7, 0.05
# No prior fits every plant. Without this factor on the standard deviation, 95% intervals held
# 89% of the true gains on the plants that the priors were chosen on.
_CAUTION = 1.3
_OUTLIER = 5.0  # standard deviations from what the other readings predict


@dataclass
class Places:
    """Where and when a sensor is wanted, a row for each place.

    Attributes
    ----------
    settings, loads
        The inputs with the mode, and the disturbances, scaled so that 1 is far.
    time
        From 0 to 1.
    modelled
        The model's value of the sensor.
    patterns
        How the sensor would change with each parameter or with its own gain, scaled to 1.
    """

    settings: np.ndarray
    loads: np.ndarray
    time: np.ndarray
    modelled: np.ndarray
    patterns: np.ndarray


class Mismatch(NamedTuple):
    """The expected residual at each place, and the variance of their weighted sum."""

    residuals: np.ndarray
    variance: float


def learn(
    places: Places, rows: np.ndarray, residuals: np.ndarray, noise: np.ndarray, weights: np.ndarray
) -> Mismatch:
    """Infer the residual at all places from the ``residuals`` that were seen at some ``rows``.

    ``noise`` is their declared standard deviation, and ``weights`` are those of the sum whose
    variance is wanted.
    """
    order = np.argsort(places.time[rows], kind="stable")
    rows, residuals, noise = rows[order], residuals[order], noise[order]
    # A spike leaps away and back, or away at the very end, where no later reading can vouch for it.
    leaps = _leaps(places, rows, residuals, noise)
    kept = np.append(0.0, leaps) * np.append(leaps, -leaps[-1:].sum()) >= 0
    rows, residuals, noise = rows[kept], residuals[kept], noise[kept]
    size = max(np.ptp(places.modelled), np.ptp(residuals), noise.mean())
    courses = _courses(places.time, rows, _leaps(places, rows, residuals, noise))
    priors = [_Prior(places, length, courses) for length in _LENGTHS]
    first, misfit = _average(priors, rows, residuals, noise, size, weights)
    # Go again without wild readings. A drift scales what the plant does, and not what the model
    # says, so the patterns are now corrected too.
    kept = misfit <= max(_OUTLIER, np.quantile(misfit, 0.8))
    ratio = 1 + first.residuals / np.where(places.modelled == 0, np.inf, places.modelled)
    for prior in priors:
        prior.drifts_like(places.patterns * ratio.clip(1 / 3, 3)[:, None])
    found, _ = _average(priors, rows[kept], residuals[kept], noise[kept], size, weights)
    return Mismatch(found.residuals, _CAUTION**2 * found.variance)


def _leaps(
    places: Places, rows: np.ndarray, residuals: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the changes between neighbours that neither noise nor a move explains, or else 0."""
    changes = np.diff(residuals)
    settings, loads = (
        np.linalg.norm(np.diff(x[rows], axis=0), axis=1) for x in (places.settings, places.loads)
    )
    usual = np.maximum(2**0.5 * noise[1:], 1.5 * np.median(abs(changes)) if changes.size else 0)
    # A move may change the residual by some times its share of the way from the baseline.
    moving = np.maximum(np.ptp(places.modelled), abs(changes)) * (3 * settings + 0.3 * loads)
    return np.where(abs(changes) > _STEP * usual + moving, changes, 0.0)


def _courses(time: np.ndarray, rows: np.ndarray, leaps: np.ndarray) -> list[np.ndarray]:
    """Return covariances in time for the ways to drift: at random, smoothly, briefly, in steps."""
    early, late = np.minimum.outer(time, time), np.maximum.outer(time, time)
    courses = [early, 0.7 * early * late + 0.15 * early**2 * (3 * late - early)]
    if (spacings := np.diff(time[rows])).any():  # a plant that rings comes back to where it was
        courses.append(
            np.exp((early - late) / (_RINGING * np.quantile(spacings[spacings > 0], 0.1)))
        )
    if leaps.any():
        clock = np.interp(time, time[rows], np.append(0, np.cumsum(leaps**2) / (leaps @ leaps)))
        courses.append(np.minimum.outer(clock, clock))
    return courses


class _Prior:
    """The covariances of the structural error and of each kind of drift, for a size of 1."""

    def __init__(self, places: Places, length: float, courses: list[np.ndarray]) -> None:
        position, patterns = np.hstack([places.settings, places.loads]), places.patterns
        position = position - position.mean(axis=0)
        apart = 5**0.5 * cdist(position, position) / length
        self._smooth = smooth = (1 + apart + apart**2 / 3) * np.exp(-apart)  # Matern 5/2
        varying = patterns - patterns.mean(axis=0)
        varying = varying / np.maximum(np.ptp(patterns, axis=0), 1e-9) / patterns.shape[1] ** 0.5
        # An offset, a bend, a tilt, and wrong parameters whose values differ from place to place.
        self.structural = 1.0 + smooth + 0.5 * position @ position.T
        self.structural += varying @ varying.T * (1 + 2 * smooth)
        self._courses = courses
        self.drifts_like(patterns)

    def drifts_like(self, patterns: np.ndarray) -> None:
        """Say how the effect of a drift differs from place to place."""
        like = patterns @ patterns.T / max((patterns**2).sum(axis=1).mean(), 1e-12)
        self._effect = _BIAS + _PARAMETRIC * like + _OTHER * self._smooth

    def options(self, rows: np.ndarray, weights: np.ndarray) -> Iterator[tuple[Any, Any, float]]:
        """Yield each total covariance's columns at ``rows``, its weighted sum, and its odds."""
        columns, weighted = self.structural[:, rows], self.structural @ weights
        yield columns, weighted, len(_DRIFTS) * len(self._courses)
        for course in self._courses:
            drift = course * self._effect
            more, summed = drift[:, rows], drift @ weights
            for ratio in _DRIFTS:
                yield columns + ratio**2 * more, weighted + ratio**2 * summed, 1.0


def _average(
    priors: list[_Prior],
    rows: np.ndarray,
    residuals: np.ndarray,
    noise: np.ndarray,
    size: float,
    weights: np.ndarray,
) -> tuple[Mismatch, np.ndarray]:
    """Average over the grid. Also return each reading's distance from the others' prediction."""
    level = float(np.median(residuals))
    whitened = (residuals - level) / noise
    signal, scatter = (size * _SIZES[:, None, None]) ** 2, _NOISES[None, :, None] ** 2
    likelihoods, means, variances, fields = [], [], [], []
    best, misfit = -np.inf, whitened
    for prior in priors:
        for columns, weighted, odds in prior.options(rows, weights):
            cross = columns / noise
            # In the eigenvectors' basis, every size and every noise is a diagonal solve.
            eigenvalues, basis = np.linalg.eigh(cross[rows] / noise[:, None])
            seen, wanted = whitened @ basis, weighted[rows] / noise @ basis
            total = signal * np.maximum(eigenvalues, 0.0) + scatter
            likelihood = -0.5 * (seen**2 / total + np.log(total)).sum(axis=2)
            likelihood += _NOISE_PRIOR + np.log(odds)
            gains = signal / total
            explained = signal[..., 0] * (gains @ wanted**2)
            likelihoods.append(likelihood)
            means.append(gains @ (seen * wanted))
            variances.append(np.maximum(signal[..., 0] * (weights @ weighted) - explained, 0.0))
            shares = np.exp(likelihood - likelihood.max())
            typical = np.tensordot(shares / shares.sum(), gains, 2)
            fields.append(cross @ (basis @ (typical * seen)))
            if likelihood.max() > best:
                best, likeliest = (
                    likelihood.max(),
                    total.reshape(-1, rows.size)[likelihood.argmax()],
                )
                misfit = abs(basis @ (seen / likeliest)) / np.sqrt(basis**2 @ (1 / likeliest))
    shares = np.exp(np.array(likelihoods) - best)
    shares /= shares.sum()
    spread = np.array(means) - (shares * means).sum()
    variance = float((shares * (np.array(variances) + spread**2)).sum())
    return Mismatch(level + shares.sum(axis=(1, 2)) @ np.array(fields), variance), misfit
