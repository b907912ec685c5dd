"""The default gradient estimator: a weighted regression of the residuals on past points."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pyomo_rto.adaptation.gradients import LocalFit, Observation
from pyomo_rto.adaptation.kernels import (
    RADIUS,
    creep_since,
    polynomial,
    scatter_about,
    semidefinite,
)
from pyomo_rto.errors import whole

_BENDS = (0.5, 1.5, 4.0)  # how fast a residual's slope changes, per range of the inputs
# A random walk and a smooth trend, per cycle and in standard deviations of the noise: log prior
_DRIFTS = {(0.03, 0.0): 0.0, (0.2, 0.3): -2.0, (0.3, 3.0): -3.0}
_SPELL = 40.0  # cycles for which a trend lasts
_NOISES = {0.01: -3.0, 0.1: -3.0, 0.4: -2.0, 1.0: 0.0, 2.5: -2.0, 8.0: -4.0}  # of the stated one
_SIZES = np.logspace(-1, 6.5, 31)  # of a residual's slope, in standard deviations of the noise
_MISMATCH, _DOUBT = 0.3, 1.5  # the prior of that size: a share of the model's, and its log's std
_SURPRISE = 5.0
_SAME = 1e-4  # of the ranges: points this near are one
_SILENT = 5  # cycles without a reading, after which an output is given up for now


class ResidualRegression:
    """Fit a polynomial about the present inputs to the residuals of recent cycles.

    A point weighs less the further away and the older it is. How much less is not tuned: for each
    output, the size of the mismatch, its curvature, its drift and the true noise are those that
    make the data most probable. A reading that the fit cannot explain is taken as a change in the
    plant, and the points before it then count for little.

    Parameters
    ----------
    window
        How many cycles to remember. The default is 15 for each input, and at least 60.
    """

    def __init__(self, *, window: int | None = None) -> None:
        self.window = None if window is None else whole("window", window, 3)
        self._rows: list[list[Any]] = []  # [era, inputs and disturbances, residuals]

    def fit(self, observation: Observation) -> LocalFit:
        """Take in one more observation, and describe the residuals at its inputs."""
        n = observation.inputs.size
        point = [*observation.inputs.tolist(), *observation.disturbances.tolist()]
        residuals = [None if np.isnan(x) else x for x in observation.residuals.tolist()]
        era = self._rows[-1][0] if self._rows else 0
        self._revise(observation)
        if self._rows and self._rows[-1][1:] == [point, residuals]:
            self._rows.pop()  # a repeat would pass for a sensor without noise
        self._rows = [*self._rows, [era, point, residuals]][-(self.window or max(60, 15 * n)) :]
        fits = self._regress(observation)
        if any(fit is not None and fit.surprise > _SURPRISE for fit in fits):
            observation.cycle.notes.append("the plant seems to have changed")
            self._rows[-1] = [era + 1, point, residuals]
            fits = self._regress(observation)

        k = len(fits)
        mean, covariance = np.full((k, n + 1), np.nan), np.zeros((k, n + 1, n + 1))
        curvature = np.zeros((k, n, n))
        for i, fit in enumerate(fits):
            if fit is not None:
                mean[i], covariance[i], curvature[i] = fit.taylor(n)

        # Estimates that have changed the model's slopes have changed its curvature too, unseen.
        bent = _BENDS[1] / 2 * np.linalg.norm(_expected(observation), axis=1)

        def error(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pairs = np.array([(0.0, 0.0) if fit is None else fit.error(step) for fit in fits])
            return pairs[:, 0], np.hypot(pairs[:, 1], bent * (step @ step))

        near = np.array([row[1][:n] for row in self._rows if row[0] == self._rows[-1][0]])
        spread = scatter_about(near - observation.inputs)
        stale = np.isnan(np.array([row[2] for row in self._rows[-_SILENT:]], float)).all(axis=0)
        bias, slope = mean[:, 0], mean[:, 1:] + _expected(observation)
        return LocalFit(bias, slope, covariance, curvature, spread, error, RADIUS, stale=stale)

    def _revise(self, observation: Observation) -> None:
        """Take the faulty readings out of the past points, and put the late results in."""
        rows = self._rows = [[era, point, list(found)] for era, point, found in self._rows]
        for i, name in enumerate(observation.outputs):
            read = [row for row in reversed(rows) if row[2][i] is not None]
            for row in read[: observation.faulty.get(name, 0)]:
                row[2][i] = None
        for inputs, disturbances, found in observation.late:
            point = np.append(inputs, disturbances)
            for i in np.flatnonzero(np.isfinite(found)).tolist():
                free = (row for row in reversed(rows) if row[2][i] is None)
                row = next((r for r in free if abs(point - r[1]).max() < _SAME), None)
                if row is None:  # its cycle was held
                    row = [rows[-1][0] if rows else 0, point.tolist(), [None] * found.size]
                    rows.append(row)
                row[2][i] = float(found[i])

    def _regress(self, observation: Observation) -> list[_Posterior | None]:
        eras, points, residuals = (np.array(c, dtype=float) for c in zip(*self._rows, strict=True))
        offsets, old = points - points[-1], eras < eras[-1]
        residuals -= offsets[:, : observation.inputs.size] @ _expected(observation).T
        ages = np.arange(len(eras), dtype=float)[::-1]
        bases: dict[bytes, list[_Basis]] = {}
        fits: list[_Posterior | None] = []
        for column, noise, reach in zip(
            residuals.T, observation.noise, observation.reach, strict=True
        ):
            good = ~np.isnan(column)
            if not good.any():
                fits.append(None)
                continue
            if good.tobytes() not in bases:
                changed = old[good, None] & (eras[good, None] == eras[good])
                bases[good.tobytes()] = [
                    _Basis(offsets[good], ages[good], changed, bend, drift)
                    for bend, drift in product(_BENDS, _DRIFTS)
                ]
            expected = max(_MISMATCH * reach, abs(column[good][-1]), 3 * noise)
            fits.append(_most_probable(bases[good.tobytes()], column[good], noise, expected))
        return fits

    def get_state(self) -> dict[str, Any]:
        """Return the remembered points."""
        return {"rows": list(self._rows)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._rows = list(state["rows"])

    def __repr__(self) -> str:
        return f"ResidualRegression(window={self.window})"


def _expected(observation: Observation) -> np.ndarray:
    """The mean of the slopes' prior."""
    given = observation.expected_slopes
    return (
        np.zeros((observation.residuals.size, observation.inputs.size)) if given is None else given
    )


class _Basis:
    """The regression for one curvature and one drift, diagonalised so that any size is cheap."""

    def __init__(
        self,
        offsets: np.ndarray,
        ages: np.ndarray,
        changed: np.ndarray,
        bend: float,
        drift: tuple[float, float],
    ) -> None:
        self.offsets, self.bend, self.log_prior = offsets, bend, _DRIFTS[drift]
        self.current = bool(ages[-1] == 0)
        self.level = 1e4  # the prior variance of the bias, in units of both noise and mismatch
        mismatch = polynomial(offsets @ offsets.T, bend)
        mismatch += 1.0 + 0.3 * changed * (1.0 + mismatch)
        walk, trend = drift
        noise = np.eye(ages.size) + walk**2 * np.minimum.outer(ages, ages)
        noise += trend**2 * creep_since(ages, _SPELL)
        root = np.linalg.cholesky(noise + self.level * (1.0 + changed))
        whiten = solve_triangular(root, np.eye(ages.size), lower=True)
        eigenvalues, vectors = np.linalg.eigh(whiten @ mismatch @ whiten.T)
        self.rotate = vectors.T @ whiten
        floor = 1e-13 * eigenvalues[-1]
        self.precisions = 1 / (1 + _SIZES[:, None] ** 2 * np.maximum(eigenvalues, floor))
        self.log_volume = np.log(root.diagonal()).sum() - np.log(self.precisions).sum(axis=1) / 2


def _most_probable(bases: list[_Basis], data: np.ndarray, noise: float, size: float) -> _Posterior:
    levels, priors = np.array(list(_NOISES.items())).T
    plausible = priors - (np.log(np.outer(_SIZES, levels) * noise / size) / _DOUBT) ** 2 / 2
    scores, surprises, earlier = [], [], []
    for basis in bases:
        rotated, last = basis.rotate @ (data - data[-1]) / noise, basis.rotate[:, -1]
        misfit = np.outer(basis.precisions @ rotated**2, 1 / levels**2) / 2
        volume = basis.log_volume[:, None] + data.size * np.log(levels)
        scores.append(plausible + basis.log_prior - misfit - volume)
        # The newest point's error when it is left out, and the score of the points before it.
        weight = basis.precisions @ last**2
        z = np.outer(abs(basis.precisions @ (rotated * last)) / np.sqrt(weight), 1 / levels)
        surprises.append(z * np.minimum(levels, 1.0))  # never less than the stated noise
        earlier.append(scores[-1] + z**2 / 2 - np.log(weight)[:, None] / 2 + np.log(levels))
    b, i, j = np.unravel_index(np.argmax(scores), np.shape(scores))
    belief = np.exp(earlier - np.max(earlier))
    likely = np.array(surprises)[belief > 0.01]
    basis = bases[b]
    weights = basis.rotate.T @ (basis.precisions[i] * (basis.rotate @ (data - data[-1])))
    surprise = float(likely.min()) if basis.current else 0.0
    return _Posterior(basis, int(i), noise * levels[j], data[-1], weights, surprise)


@dataclass(frozen=True, eq=False)
class _Posterior:
    basis: _Basis
    size: int
    noise: float
    shift: float
    weights: np.ndarray
    surprise: float

    def _given(self, cross: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Condition some quantities, with these covariances in units of noise, on the data."""
        rotated = self.basis.rotate @ cross
        explained = rotated.T @ (self.basis.precisions[self.size][:, None] * rotated)
        return self.weights @ cross, self.noise**2 * (prior - explained)

    def taylor(self, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the bias with the slopes, their covariance, and the Hessian."""
        basis, size = self.basis, _SIZES[self.size] ** 2
        offsets = basis.offsets[:, :n]
        cross = np.column_stack([np.full(len(offsets), size + basis.level), size * offsets])
        mean, covariance = self._given(cross, np.diag([size + basis.level, *[size] * n]))
        mean[0] += self.shift
        hessian = size * basis.bend**2 * offsets.T @ (self.weights[:, None] * offsets)
        return mean, semidefinite(covariance), hessian

    def error(self, step: np.ndarray) -> tuple[float, float]:
        """Return the mean and the std of what a step adds to the error of the linear fit."""
        basis, size = self.basis, _SIZES[self.size] ** 2
        products = basis.offsets[:, : step.size] @ step
        cross = size * np.column_stack([polynomial(products, basis.bend), products])
        whole, linear = polynomial(step @ step, basis.bend), step @ step
        mean, covariance = self._given(cross, size * np.array([[whole, linear], [linear, linear]]))
        return float(mean[0] - mean[1]), float(np.sqrt(max(covariance[0, 0], 0.0)))
