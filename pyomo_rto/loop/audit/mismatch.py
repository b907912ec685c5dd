"""Learn how one sensor differs from the model, and carry that to the baseline with its doubt.

The residual r of a sensor is a Gaussian process (Kennedy and O'Hagan, 2001), of four parts:

    r = structural error (inputs, loads) + drift (time) + transient (recent moves) + noise

A plant that moves away from its baseline while it drifts leaves the first two hard to tell apart.
So their sizes are not fitted. Every size on a grid counts by its likelihood, and the disagreement
between them is part of the variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_rto.loop.audit.survey import SETTLING

# Over what distance the structural error bends, where 1 is the way from the baseline to the plant.
_LENGTHS = (1.0, 2.5, 6.0)
# Its size, as a share of how much the sensor varies. No model is believed to better than 6%.
_SIZES = np.geomspace(0.06, 3.0, 8)
# The drift over the whole run against that size. Half of the prior is on a plant that has none.
_DRIFTS = (0.3, 1.5, 7.0)
# The largest transient against that size. It can dwarf the error of a good steady model.
_TRANSIENTS = (1.5, 7.0, 30.0)
_SEEN = 0.5  # the unrest at which a reading must have been taken, for a transient to be considered
_STEP = 4.0  # standard deviations between two readings, from which a step is worth considering
_ALONE = 2.0  # times the changes before and after it, which a step must be too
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
    unrest
        How large a transient may be there, from 0 at rest to 1 after the largest move.
    """

    settings: np.ndarray
    loads: np.ndarray
    time: np.ndarray
    modelled: np.ndarray
    patterns: np.ndarray
    unrest: np.ndarray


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
    courses = _courses(places.time, rows, _steps(_leaps(places, rows, residuals, noise), residuals))
    # Nothing would limit a transient that no reading saw, as between a laboratory's samples.
    unrest = places.unrest * (places.unrest[rows].max() >= _SEEN)
    transient = np.outer(unrest, unrest) * _fading(places.time, rows)
    priors = [_Prior(places, length, courses, transient) for length in _LENGTHS]
    _, lasting, misfit = _average(priors, rows, residuals, noise, size, weights)
    # Go again without wild readings. A drift scales what the plant does, and not what the model
    # says, so the patterns are now corrected too. A transient stays out of them, or a drift with
    # that very pattern would seem to explain it.
    kept = misfit <= max(_OUTLIER, np.quantile(misfit, 0.8))
    ratio = 1 + lasting / np.where(places.modelled == 0, np.inf, places.modelled)
    for prior in priors:
        prior.drifts_like(places.patterns * ratio.clip(1 / 3, 3)[:, None])
    found, *_ = _average(priors, rows[kept], residuals[kept], noise[kept], size, weights)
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


def _steps(leaps: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Keep the leaps that stand alone. One among other large changes is part of a transient."""
    changes = np.pad(abs(np.diff(residuals)), 1)
    return np.where(abs(leaps) > _ALONE * np.maximum(changes[:-2], changes[2:]), leaps, 0.0)


def _fading(time: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the correlation in time of something that lasts for a few cycles."""
    spacings = np.diff(time[rows])
    cycle = np.quantile(spacings[spacings > 0], 0.1) if spacings.any() else 1.0
    return np.exp(-abs(np.subtract.outer(time, time)) / (SETTLING * cycle))


def _courses(time: np.ndarray, rows: np.ndarray, leaps: np.ndarray) -> list[np.ndarray]:
    """Return covariances in time for the ways to drift: at random, smoothly, briefly, in steps."""
    early, late = np.minimum.outer(time, time), np.maximum.outer(time, time)
    courses = [early, 0.7 * early * late + 0.15 * early**2 * (3 * late - early)]
    if np.ptp(time[rows]):  # a plant that rings comes back to where it was
        courses.append(_fading(time, rows))
    if leaps.any():
        clock = np.interp(time, time[rows], np.append(0, np.cumsum(leaps**2) / (leaps @ leaps)))
        courses.append(np.minimum.outer(clock, clock))
    return courses


class _Option(NamedTuple):
    """One covariance of the grid."""

    columns: np.ndarray  # at the rows that were seen
    lasting: np.ndarray  # the same without the transient
    weighted: np.ndarray  # its weighted sum
    odds: float


class _Prior:
    """The covariances of the structural error and of each kind of drift, for a size of 1."""

    def __init__(
        self, places: Places, length: float, courses: list[np.ndarray], transient: np.ndarray
    ) -> None:
        position, patterns = np.hstack([places.settings, places.loads]), places.patterns
        position = position - position.mean(axis=0)
        apart = 5**0.5 * cdist(position, position) / length
        self._smooth = smooth = (1 + apart + apart**2 / 3) * np.exp(-apart)  # Matern 5/2
        varying = patterns - patterns.mean(axis=0)
        varying = varying / np.maximum(np.ptp(patterns, axis=0), 1e-9) / patterns.shape[1] ** 0.5
        # An offset, a bend, a tilt, and wrong parameters whose values differ from place to place.
        self.structural = 1.0 + smooth + 0.5 * position @ position.T
        self.structural += varying @ varying.T * (1 + 2 * smooth)
        self._courses, self._transient = courses, transient
        self.drifts_like(patterns)

    def drifts_like(self, patterns: np.ndarray) -> None:
        """Say how the effect of a drift differs from place to place."""
        like = patterns @ patterns.T / max((patterns**2).sum(axis=1).mean(), 1e-12)
        self._effect = _BIAS + _PARAMETRIC * like + _OTHER * self._smooth

    def options(self, rows: np.ndarray, weights: np.ndarray) -> Iterator[_Option]:
        """Yield each total covariance."""
        columns, weighted = self.structural[:, rows], self.structural @ weights
        yield _Option(columns, columns, weighted, len(_DRIFTS) * len(self._courses))
        for course in self._courses:
            drift = course * self._effect
            more, summed = drift[:, rows], drift @ weights
            for ratio in _DRIFTS:
                total = columns + ratio**2 * more
                yield _Option(total, total, weighted + ratio**2 * summed, 1.0)
        # A transient is the plant's answer to its own moves, so it does not reach the baseline.
        more, summed = self._transient[:, rows], self._transient @ weights
        for ratio in _TRANSIENTS:
            yield _Option(columns + ratio**2 * more, columns, weighted + ratio**2 * summed, 1.0)


def _average(
    priors: list[_Prior],
    rows: np.ndarray,
    residuals: np.ndarray,
    noise: np.ndarray,
    size: float,
    weights: np.ndarray,
) -> tuple[Mismatch, np.ndarray, np.ndarray]:
    """Average over the grid.

    Also return the residuals without their transient, and each reading's distance from what the
    others predict.
    """
    level = float(np.median(residuals))
    whitened = (residuals - level) / noise
    signal, scatter = (size * _SIZES[:, None, None]) ** 2, _NOISES[None, :, None] ** 2
    likelihoods, means, variances, fields = [], [], [], []
    best, misfit = -np.inf, whitened
    for prior in priors:
        for columns, lasting, weighted, odds in prior.options(rows, weights):
            # In the eigenvectors' basis, every size and every noise is a diagonal solve.
            eigenvalues, basis = np.linalg.eigh(columns[rows] / np.outer(noise, noise))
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
            loadings = basis @ (typical * seen) / noise
            fields.append([columns @ loadings, lasting @ loadings])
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
    whole, settled = level + np.tensordot(shares.sum(axis=(1, 2)), np.array(fields), 1)
    return Mismatch(whole, variance), settled, misfit
