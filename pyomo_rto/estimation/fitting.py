"""Fit one or several data sets, by least squares or with a robust loss."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pyomo_rto.errors import SolveError
from pyomo_rto.estimation.block import Correlation
from pyomo_rto.estimation.estimator import DataSet, Estimator, FittedState, Pairs
from pyomo_rto.estimation.statistics import Statistics, Suspect, reduce
from pyomo_rto.process.problem import TOLERANCE

LOSSES: dict[str, Callable[[float], float]] = {
    "huber": lambda e: min(1.0, 1.345 / abs(e)) if e else 1.0,
    "cauchy": lambda e: 1 / (1 + (e / 2.385) ** 2),
}
"""The weight of a residual of ``e`` standard deviations. Each is 95% efficient for normal noise."""

_REWEIGHTINGS = 500


class Fitter:
    """Fits ``sets``, which share the parameters, again and again with some readings left out.

    One set is one solve of the ``Reconciliation`` block. For several, a Gauss-Newton method moves
    the parameters, and that same compiled problem reconciles each set at their values.

    With ``steady``, the estimator's vague priors stay in the fit of one set. That suits a loop,
    where they are centred on the last estimates. ``labels`` names the sets in messages.
    """

    def __init__(
        self,
        estimator: Estimator,
        sets: Sequence[DataSet],
        priors: Pairs,
        correlation: Correlation | None = None,
        *,
        steady: bool = False,
        labels: Sequence[Any] | None = None,
    ) -> None:
        self.estimator, self.sets, self.priors = estimator, list(sets), dict(priors)
        self.correlation, self._steady, self._labels = dict(correlation or {}), steady, labels
        self._starts: dict[int, Any] = {}
        self._solved: dict[int, FittedState] = {}
        self._parameters: dict[str, float] = {}

    def __call__(self, dropped: Collection[Suspect] = ()) -> Statistics:
        """Fit by least squares, without the readings ``dropped``."""
        out: dict[int | None, set[str]] = {}
        for suspect in dropped:
            out.setdefault(suspect.row, set()).add(suspect.tag)
        always = out.get(None, set())
        return self._fit([s.without(always | out.get(i, set())) for i, s in enumerate(self.sets)])

    def of_rows(self, rows: Sequence[int], priors: Pairs | None = None) -> Fitter:
        """Return a fitter for some of the sets, with the same priors or with others."""
        return Fitter(
            self.estimator,
            [self.sets[i] for i in rows],
            self.priors if priors is None else priors,
            self.correlation,
            steady=self._steady,
            labels=None if self._labels is None else [self._labels[i] for i in rows],
        )

    def without_prior(self, name: str) -> Fitter:
        """Return a fitter of the same sets, in which one parameter has no prior."""
        priors = {k: prior for k, prior in self.priors.items() if k != name}
        return self.of_rows(range(len(self.sets)), priors)

    def robustly(self, loss: str, start: Statistics) -> Statistics:
        """Minimise one of ``LOSSES`` of the residuals, by reweighting from the fit ``start``."""
        fit, last = start, None
        for _ in range(_REWEIGHTINGS):
            sets, errors = [], []
            for row, data in enumerate(self.sets):
                readings = {}
                for tag, (reading, std) in data.readings.items():
                    errors.append((reading - fit.value(tag, row)) / std)
                    readings[tag] = (reading, std / math.sqrt(LOSSES[loss](errors[-1])))
                sets.append(replace(data, readings=readings))
            if last is not None and np.allclose(errors, last, rtol=0, atol=1e-6):
                break
            fit, last = self._fit(sets), errors
        return fit

    def _fit(self, sets: list[DataSet]) -> Statistics:
        if len(sets) == 1:
            return self._one(replace(sets[0], priors=self.priors))
        return self._several(sets)

    def _one(self, data: DataSet) -> Statistics:
        estimator, correlation = self.estimator, self.correlation
        fit = Statistics(estimator, [estimator.fit(data, correlation)], correlation)
        guided = {*data.priors, *data.pinned, *map(estimator.process.owner.get, data.readings)}
        if not self._steady and (vague := [name for name in estimator.free if name not in guided]):
            exact = [name for name in vague if name not in fit.undetermined]
            if exact:
                with suppress(SolveError):
                    point = estimator.fit(data, correlation, exact)
                    return Statistics(estimator, [point], correlation)
        return fit

    def _points(
        self, sets: Sequence[DataSet], parameters: Mapping[str, float]
    ) -> list[FittedState]:
        estimator = self.estimator
        for row, data in enumerate(sets):
            data = replace(data, pinned={**data.pinned, **parameters})
            if row in self._solved and self._solved[row].data == data:
                continue
            if row in self._starts:
                estimator.restore(self._starts[row])
            try:
                self._solved[row] = estimator.fit(data, self.correlation)
            except SolveError as error:
                label = row if self._labels is None else self._labels[row]
                raise SolveError(f"in the row {label}, {error}") from None
            self._starts[row] = estimator.save()
        return [self._solved[row] for row in range(len(sets))]

    def _several(self, sets: list[DataSet]) -> Statistics:
        estimator, process = self.estimator, self.estimator.process
        bounds = {name: estimator.bounds(name) for name in process.parameters}
        guess = {**process.nominal, **sets[0].values, **self._parameters}
        start = {name: min(max(guess[name], low), high) for name, (low, high) in bounds.items()}
        shared = [name for name, (low, high) in bounds.items() if low < high]
        priors = {name: prior for name, prior in self.priors.items() if name in shared}
        scales = np.array([process.scale(name) for name in shared])
        low, high = np.reshape([bounds[name] for name in shared], (-1, 2)).T / scales
        center, std = np.reshape([priors.get(k, (0.0, math.inf)) for k in shared], (-1, 2)).T
        size = sum(len(data.readings) for data in sets) + len(shared)
        slopes: dict[bytes, np.ndarray] = {}

        def parameters(x: np.ndarray) -> dict[str, float]:
            return start | dict(zip(shared, (x * scales).tolist(), strict=True))

        def residuals(x: np.ndarray) -> np.ndarray:
            try:
                points = self._points(sets, parameters(x))
            except SolveError:
                if not slopes:
                    raise
                return np.full(size, math.inf)  # which shortens the step
            parts = [reduce(estimator, p, self.correlation, shared, bounded=True) for p in points]
            slopes[x.tobytes()] = -np.vstack([*(p.coupling for p in parts), np.diag(scales / std)])
            return np.concatenate([*(p.residuals for p in parts), (center - x * scales) / std])

        x = np.array([start[name] for name in shared]) / scales
        if shared:
            tolerances = {"ftol": 1e-14, "xtol": 1e-9, "gtol": 1e-9}
            with np.errstate(divide="ignore", invalid="ignore"):
                found = least_squares(
                    residuals, x, lambda x: slopes[x.tobytes()], (low, high), **tolerances
                )
            if not found.success:
                raise SolveError("the parameters did not converge")
            x = found.x
        self._parameters = parameters(x)
        points = self._points(sets, self._parameters)
        edge = np.minimum(x - low, high - x) <= TOLERANCE
        at_bound = [name for name, near in zip(shared, edge, strict=True) if near]
        return Statistics(estimator, points, self.correlation, shared, priors, at_bound)


def on_bounds(fit: Statistics) -> list[str]:
    """Return the parameters that ended on a bound, where the covariance is only indicative."""
    estimator, process = fit.estimator, fit.estimator.process
    return [
        name
        for name in process.parameters
        if min(abs(fit.value(name) - bound) for bound in estimator.bounds(name))
        <= TOLERANCE * process.scale(name)
    ]
