"""The recursive least squares estimator of Rodriguez-Blanco, Sarabia and de Prada."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_rto.adaptation.differences import movable, nudged, share
from pyomo_rto.adaptation.gradients import LocalFit, Observation
from pyomo_rto.errors import fraction
from pyomo_rto.stages import Cycle, Hold

__all__ = ["RELS"]

_PROBE = 0.05
_WIND_UP = 1e9  # the most that the covariance may grow


class RELS:
    """Fit each cycle's change of an output to the last two changes of the inputs, recursively.

    With ``z`` those two changes, the regressor ``phi`` is ``z``, each product ``z[i] z[j]`` with
    ``i < j``, and each ``z[i]**2 / 2``. Each cycle's last sample updates::

        gain = P phi / (forgetting + phi' P phi)
        theta += gain (change - phi . theta)
        P = (P - gain phi' P) / forgetting

    A cycle without a move is skipped and ``P`` is capped, so that forgetting cannot wind it up.
    The first cycles step each input once. Use it with ``ModifierAdaptation(filter=0.3)``. It is
    here for comparison: noise defeats it, and ``TransientGradients`` does not mind noise.

    Parameters
    ----------
    residual
        Fit the residuals, on scaled inputs, from ``P = 1000 I``, and take the sum of both changes'
        coefficients as the slope. False is the published form: the plant's own outputs, unscaled
        inputs, ``P = forgetting * I``, and the newest change's coefficients.
    forgetting
        Above 0 and at most 1. The default is 0.7, or 0.9 in the published form.
    dither, radius
        The dither, and the longest step, as shares of the inputs' ranges. The defaults are 0.02
        and 0.1. The published form has neither.

    Attributes
    ----------
    coefficients, covariance : numpy.ndarray
        ``theta`` and ``P``, for each output.
    """

    learns_from_transients = True

    def __init__(
        self,
        *,
        residual: bool = True,
        forgetting: float | None = None,
        dither: float | None = None,
        radius: float | None = None,
    ) -> None:
        self.residual = residual
        usual = (0.7, 0.02, 0.1) if residual else (0.9, 0.0, np.inf)
        self.forgetting = usual[0] if forgetting is None else fraction("forgetting", forgetting)
        self.dither = usual[1] if dither is None else share("dither", dither)
        self.radius = usual[2] if radius is None else fraction("radius", radius)
        self.coefficients, self.covariance = np.empty(0), np.empty(0)
        self._count = 0
        self._past: list[list[float]] = []  # the inputs of the last two cycles
        self._last: list[float | None] = []
        self._time: str | None = None
        self._center: dict[str, float] = {}

    def fit(self, observation: Observation) -> LocalFit:
        """Update the recursion with the cycle's last sample."""
        cycle, n = observation.cycle, observation.inputs.size
        if cycle.time is not None and str(cycle.time) == self._time:
            raise Hold("the plant returned no new samples", code="old_samples")
        self._time, residuals = str(cycle.time), observation.residuals
        if cycle.samples is not None:
            last = cycle.samples.iloc[-1].dropna()
            residuals = observation.compare({}, {y: last[y] for y in cycle.readings if y in last})
        scales = np.array(list(observation.scales.values()))[:n]
        units = np.ones(n) if self.residual else 1 / scales
        values = residuals + (0.0 if self.residual else observation.model)
        point, start = observation.inputs * units, 1000.0 if self.residual else self.forgetting
        if not self._past:
            size = n * (2 * n + 3)
            self.coefficients = np.zeros((values.size, size))
            self.covariance = np.tile(start * np.eye(size), (values.size, 1, 1))
            self._past, self._last = [point.tolist()] * 2, [None] * values.size
        older, old = np.array(self._past)
        z = np.append(point - old, old - older)
        phi = np.concatenate([z, np.outer(z, z)[np.triu_indices(2 * n, 1)], z**2 / 2])
        changes = values - np.array(self._last, float)
        if abs(z / np.tile(units, 2)).max() > 1e-6:
            for i in np.flatnonzero(np.isfinite(changes)):
                self._update(self.coefficients[i], self.covariance[i], phi, changes[i], start)
        self._past, self._count = [old.tolist(), point.tolist()], self._count + 1
        self._last = [None if np.isnan(x) else x for x in values.tolist()]

        slopes = self.coefficients[:, :n] * units
        slopes += self.coefficients[:, n : 2 * n] if self.residual else -observation.model_slopes
        if self._count <= len(movable(cycle)):
            slopes[:], self._center = np.nan, {}
        region = {}
        if self.radius < np.inf:  # about the last undithered point, if the plant is near it
            for (name, x), scale in zip(cycle.inputs.items(), scales.tolist(), strict=True):
                center = self._center.get(name, x)
                center = center if abs(center - x) * scale <= 1.01 * self.dither else x
                region[name] = (center - self.radius / scale, center + self.radius / scale)
        return LocalFit(residuals, slopes, region=region)

    def _update(
        self,
        theta: np.ndarray,
        covariance: np.ndarray,
        phi: np.ndarray,
        change: float,
        start: float,
    ) -> None:
        pull = covariance @ phi
        gain = pull / (self.forgetting + phi @ pull)
        theta += gain * (change - phi @ theta)
        variances, axes = np.linalg.eigh((covariance - np.outer(gain, pull)) / self.forgetting)
        covariance[:] = axes * np.clip(variances, 0.0, _WIND_UP * start) @ axes.T

    def excite(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """Step each input once, and from then on add the dither to each in turn."""
        names = movable(cycle)
        if self._count <= len(names):
            return nudged(cycle, cycle.inputs, names[self._count - 1], _PROBE)
        self._center = dict(setpoints)
        if names:
            turn, place = divmod(self._count - 1, len(names))
            name = names[place]
            setpoints[name] += (-1) ** turn * self.dither * cycle.process.scale(name)
        return setpoints

    def get_state(self) -> dict[str, Any]:
        """Return the recursion's state."""
        return {
            "coefficients": self.coefficients.tolist(),
            "covariance": self.covariance.tolist(),
            "past": [self._count, self._past, self._last, self._time, self._center],
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self.coefficients = np.array(state["coefficients"])
        self.covariance = np.array(state["covariance"])
        self._count, self._past, self._last, self._time, self._center = state["past"]

    def __repr__(self) -> str:
        return f"RELS(residual={self.residual}, forgetting={self.forgetting})"
