"""A regression that parts one output's residuals into a steady surface and transients.

With ``x`` the point and ``z[k]`` its delayed lags, a residual is::

    g(x, time) + trend(time) + sum(h[k](x, z) . (z[k] - x) for k in lags) + noise

``g`` and each ``h[k]`` are smooth functions with Gaussian priors, so a row counts for less the
further away and the older it is. Without the smooth ``trend``, a slow rise in profit would be
credited to whichever way the inputs were going, and they would run on. The priors' sizes are those
that make the data most probable, found by average-information steps from the last cycle's.
Residuals are divided by the model's reach, and time is counted in settling times.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist

from pyomo_rto.adaptation.kernels import creep, semidefinite
from pyomo_rto.adaptation.trace import LAGS, Trace

# name: the prior's median, its logarithm's standard deviation, the least and the most.
# "slope" and "transient" are kept from collapsing. A few moves that happen to show no mismatch
# would otherwise make the fit sure of slopes that it has never seen, and end the probes.
_PRIORS = {
    "slope": (0.5, 0.7, 1e-4, 1e3),  # of the steady residual
    "bend": (1.2, 0.5, 0.2, 6.0),  # how fast that slope changes with the point
    "drift": (1e-5, 2.5, 1e-9, 1.0),  # and with time
    "transient": (0.4, 1.5, 0.3, 1e3),  # each lag's gain
    "variation": (1.0, 0.7, 0.1, 6.0),  # how fast those gains change with the point
    "slowest": (1 / 8, 0.5, 1 / 100, 1 / 2),  # the time constant beyond which lags fade out
    "roughness": (0.01, 1.5, 1e-4, 1.0),  # the share of a transient that the lags miss
    "noise": (1.0, 1.0, 0.02, 30.0),  # as a multiple of the stated one
    "trend": (1e-3, 2.0, 1e-6, 0.1),  # how fast the residual's level creeps
}
_MEDIAN, _DOUBT, _LEAST, _MOST = np.array(list(_PRIORS.values())).T
_TAUS = np.append(0.0, LAGS)
_MIDDLE = 5  # the lag that stands for the plant's state
_LEVEL = 9.0  # the prior variance of a bias
_CHANGE = 0.15  # the prior size of a change in the plant's slopes
_KEPT = 0.5  # the correlation between the lags' gains before and after a change
_SPELL = 20.0  # settling times for which a trend lasts
_TICK, _MOST_TICKS = 1 / 240, 160  # dead times are whole numbers of ticks
_SCAN = (0, 8, 18, 30, 45, 62, 82, 105, 130, 160)  # the ticks that a fresh start tries
_STRAINED = {  # the sizes that call for one
    "drift": 4e-4,
    "transient": 1.3,
    "slowest": 0.22,
    "roughness": 0.1,
    "noise": 4.0,
    "trend": 0.02,
}
_FADE = 4  # the power by which lags fade out


@dataclass(frozen=True, eq=False)
class Rows:
    """One output's evidence. Each row is the mean of some samples.

    Attributes
    ----------
    times
        Two times for each row, with its samples' mean and standard deviation.
    points, residuals, noise
        Each row's point, its residual, and the residual's stated standard deviation.
    expected
        The transient that a dynamic model predicted, which has been taken off the residual.
    """

    times: np.ndarray
    points: np.ndarray
    residuals: np.ndarray
    noise: np.ndarray
    expected: np.ndarray


def first_guess(known: Sequence[float] = ()) -> np.ndarray:
    """The logarithms of the priors' sizes before any data, but for the first, which are known."""
    return np.append(known, np.log(_MEDIAN[len(known) :]))


class Design:
    """All of the regression that does not depend on the priors' sizes.

    Parameters
    ----------
    rows, trace
        The evidence, and the inputs' past.
    delays
        The dead time of each coordinate, in ticks.
    changes
        The times at which the plant changed.
    """

    def __init__(self, rows: Rows, trace: Trace, delays: np.ndarray, changes: list[float]) -> None:
        self.rows, self.trace, self.delays, self.changes = rows, trace, delays, changes
        self.time = time = rows.times.mean(axis=1)
        self.apart = cdist(rows.points, rows.points, "sqeuclidean")
        self.ages = abs(time[:, None] - time)
        self.creep = creep(self.ages, _SPELL)
        eras = np.searchsorted(changes, time)
        self.kinship = _KEPT ** abs(eras[:, None] - eras) if changes else 1.0
        self.fixed = _LEVEL + 0.25 * np.outer(rows.expected, rows.expected)
        for change in changes:
            if old := int(np.searchsorted(time, change)):
                self.fixed[:old, :old] += 0.1 + _CHANGE**2 * np.exp(-self.apart[:old, :old])
        shocks = np.array([*trace.shocks, *([when, 0.1] for when in changes)]).reshape(-1, 2)
        since = (time[:, None] - shocks[:, 0])[:, None]
        decays = np.exp(-np.maximum(since, 0) / np.maximum(_TAUS, LAGS[0])[:, None])
        self._shocks = (since > 0) * shocks[:, 1] * decays
        self._lag()

    def _lag(self) -> None:
        rows = self.rows
        lagged = self.trace.lagged(rows.times.ravel(), _TICK * self.delays)
        lagged = (lagged[::2] + lagged[1::2]) / 2
        self.gaps = np.concatenate([lagged - rows.points[:, None], self._shocks], axis=2)
        self.sizes = (self.gaps**2).sum(axis=2)
        self.states = lagged[:, _MIDDLE]
        self.unlike = (self.apart + cdist(self.states, self.states, "sqeuclidean")) / 2

    def delayed(self, delays: np.ndarray) -> Design:
        """Return the same design with other dead times."""
        other = object.__new__(Design)
        other.__dict__ |= self.__dict__ | {"delays": delays}
        other._lag()
        return other


class Response:
    """The posterior for a design and the logarithms ``sizes`` of the priors' sizes.

    Attributes
    ----------
    score : float
        The logarithm of how probable the data and the sizes are.
    surprises
        Each row's error as predicted from those before it, in standard deviations.
    """

    def __init__(self, design: Design, sizes: np.ndarray) -> None:
        self.design, self.sizes = design, sizes
        slope, self.bend, self.drift, gain, variation, slowest, rough, noise, trend = np.exp(sizes)
        self.noise, self._trend, self._slowest = noise, trend**2, slowest
        rows = design.rows
        self.height = (slope / self.bend) ** 2
        self._steady = np.exp(-(self.bend**2) / 2 * design.apart - self.drift * design.ages)
        self._steady *= self.height
        self._kept = 1 / (1 + (_TAUS / slowest) ** _FADE)
        self._gaps = design.gaps * (gain * np.sqrt(self._kept))[:, None]
        flat = self._gaps.reshape(len(self._gaps), -1)
        self._alike = np.exp(-(variation**2) / 2 * design.unlike) * design.kinship
        self._transient = flat @ flat.T * self._alike
        self._rough = (rough * gain) ** 2 * design.sizes * self._kept
        self._noise = (noise * rows.noise) ** 2
        total = self._steady + self._transient + design.fixed + self._trend * design.creep
        total.flat[:: len(total) + 1] += (
            self._rough.sum(axis=1) + self._noise + 1e-12 * total.diagonal()
        )
        self._root, failed = lapack.dpotrf(total, lower=True, overwrite_a=True)
        self.shift = float(np.median(rows.residuals))
        self.score = -np.inf
        if not failed:
            self.surprises = self._whiten(rows.residuals - self.shift)
            misfit = self.surprises @ self.surprises + self._standard @ self._standard
            late = design.delays
            delays = 3.0 * late.any() + 0.06 * late.mean() + 2.0 * (np.unique(late).size - 1)
            self.score = float(-misfit / 2 - np.log(self._root.diagonal()).sum() - delays)

    @property
    def _standard(self) -> np.ndarray:
        return np.asarray((self.sizes - np.log(_MEDIAN)) / _DOUBT)

    def _whiten(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(solve_triangular(self._root, columns, lower=True, check_finite=False))

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.asarray(lapack.dtrtrs(self._root, self.surprises, lower=True, trans=1)[0])

    def _step(self) -> tuple[np.ndarray, float]:
        """Return a step of the sizes towards more probable ones, and what it should gain."""
        design, weights, variation = self.design, self._weights, np.exp(self.sizes[4])
        inverse = lapack.dpotri(self._root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        fading = _FADE * (1 - self._kept)
        flat = (self._gaps * np.sqrt(fading)[:, None]).reshape(len(weights), -1)
        rough, zero = 2 * self._rough.sum(axis=1), np.zeros(len(weights))
        derivatives = [  # of the covariance in each size: a full matrix, and a diagonal
            (2 * self._steady, zero),
            (self._steady * (-2 - self.bend**2 * design.apart), zero),
            (self._steady * (-self.drift * design.ages), zero),
            (2 * self._transient, rough),
            (self._transient * (-(variation**2) * design.unlike), zero),
            (flat @ flat.T * self._alike, self._rough @ fading),
            (None, rough),
            (None, 2 * self._noise),
            (2 * self._trend * design.creep, zero),
        ]
        pushes = np.array([d * weights + (0 if m is None else m @ weights) for m, d in derivatives])
        traces = [
            d @ inverse.diagonal() + (0 if m is None else np.vdot(m, inverse))
            for m, d in derivatives
        ]
        ascent = (pushes @ weights - traces) / 2 - self._standard / _DOUBT
        information = pushes @ inverse @ pushes.T / 2 + np.diag(1 / _DOUBT**2 + abs(ascent) / 2)
        free = np.where(ascent > 0, self.sizes < np.log(_MOST), self.sizes > np.log(_LEAST))
        step = np.zeros(free.size)
        step[free] = np.linalg.solve(information[np.ix_(free, free)], ascent[free])
        return step / max(1.0, abs(step).max() / 1.5), float(step @ ascent / 2)

    def tuned(self, steps: int) -> Response:
        """Return the posterior after at most this many steps of the sizes."""
        best = self
        for _ in range(steps):
            step, gain = best._step()
            if gain < 0.05:
                break
            for share in (1.0, 0.3):
                sizes = np.clip(best.sizes + share * step, np.log(_LEAST), np.log(_MOST))
                if (other := Response(best.design, sizes)).score > best.score:
                    best = other
                    break
            else:
                break
        return best

    @property
    def strained(self) -> bool:
        """Whether the sizes leave so much unexplained that the dead times may be wrong.

        A wrong dead time makes the response look like drift, noise or huge lags. Once the sizes
        allow for that, no small change of the dead time pays, and the slopes stay wrong.
        """
        return bool((np.exp(self.sizes) >= [_STRAINED.get(name, np.inf) for name in _PRIORS]).any())

    def restarted(self, columns: np.ndarray) -> Response:
        """Search all dead times afresh, and keep the better fit."""
        sizes, places = first_guess(), np.arange(self.design.delays.size)
        sizes[[list(_PRIORS).index(name) for name in ("transient", "slowest")]] += np.log(2)
        best = Response(self.design, sizes)
        for group in (places >= 0, *(places == j for j in columns)):
            for ticks in _SCAN:
                delays = np.where(group, ticks, best.design.delays)
                if (other := Response(best.design.delayed(delays), sizes)).score > best.score:
                    best = other
        if best.score == -np.inf:
            return self
        best = best.tuned(8)
        return best if best.score > self.score else self

    def retimed(self, turn: int, columns: np.ndarray) -> Response:
        """Try other dead times: for all coordinates, and for those of ``columns``."""
        best, places = self, np.arange(self.design.delays.size)
        near, far = (1, 2, 4)[turn % 3], (8, 24, 14, 40)[turn % 4]
        for group in (places >= 0, *(places == j for j in columns)):
            for move in (far, -far, near, -near):
                while True:
                    delays = np.clip(best.design.delays + move * group, 0, _MOST_TICKS)
                    if (delays == best.design.delays).all():
                        break
                    other = Response(best.design.delayed(delays), best.sizes)
                    if not other.score > best.score:
                        break
                    best = other
        return best

    @property
    def dead_times(self) -> np.ndarray:
        """The dead time of each coordinate."""
        return np.asarray(_TICK * self.design.delays)

    def sluggishness(self, n: int) -> float:
        """The slowest lag, and the longest dead time of the first ``n`` coordinates."""
        return float(self._slowest + self.dead_times[:n].max())

    def _near(self, point: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows' offsets from a point, and their covariances with the surface there."""
        offsets, ages = self.design.rows.points - point, time - self.design.time
        exponent = self.bend**2 / 2 * (offsets**2).sum(axis=1) + self.drift * abs(ages)
        return offsets, self.height * np.exp(-exponent)

    def _level(self, time: float) -> tuple[np.ndarray, float]:
        """The rows' covariances with the level at a time, and the level's variance."""
        shared = _LEVEL + self._trend * creep(time - self.design.time, _SPELL)
        return shared, _LEVEL + self._trend * _SPELL**2

    def taylor(self, point: np.ndarray, time: float, n: int) -> tuple[np.ndarray, ...]:
        """Return the steady residual with its first ``n`` slopes, their covariance, its Hessian."""
        (offsets, near), sharp = self._near(point, time), self.bend**2
        offsets = offsets[:, :n]
        shared, level = self._level(time)
        cross = np.column_stack([near + shared, sharp * near[:, None] * offsets])
        mean, known = self._weights @ cross, self._whiten(cross)
        mean[0] += self.shift
        prior = np.diag([self.height + level, *[self.height * sharp] * n])
        pulls = self._weights * near
        hessian = sharp**2 * offsets.T @ (pulls[:, None] * offsets)
        hessian -= sharp * pulls.sum() * np.eye(n)
        return mean, semidefinite(prior - known.T @ known), hessian

    def at(self, point: np.ndarray, time: float) -> tuple[float, float]:
        """Return the mean and the standard deviation of the steady residual at a point."""
        shared, level = self._level(time)
        cross = self._near(point, time)[1] + shared
        known = self._whiten(cross)
        variance = max(self.height + level - known @ known, 0.0)
        return float(self.shift + self._weights @ cross), float(np.sqrt(variance))
