"""Slopes by Broyden's update, for each output and term (Serralunga et al., 2014, eqs. 49 to 51)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_rto.adaptation.gradients import LocalFit, Observation
from pyomo_rto.errors import ModelError, fraction, suggestion
from pyomo_rto.process import Optimizer

_SHORTEST = 1e-6  # of the inputs' ranges: a shorter step says nothing about a slope


class BroydenGradients:
    """Correct each slope along the step from the last point at which its term was selected.

    With ``s`` that step in scaled inputs and ``r`` the reading less the model's value::

        slope += (r - last r - slope . s) * s / (s . s)

    It adds no probes, so give the loop a ``DualExcitation`` block. It does not average noise out.

    Parameters
    ----------
    bounds : mapping, optional
        What is known of the plant's slopes, as ``{measurement: {input: (lower, upper)}}`` in the
        tags' units. ``(0, 0)`` is a known zero.
    max_modifier : optional
        The most by which any slope may differ from the model's, in the tags' units.
    filter
        The share of each change of the slopes to take, above 0 and at most 1.
    """

    def __init__(
        self,
        *,
        bounds: Mapping[str, Mapping[str, tuple[float | None, float | None]]] | None = None,
        max_modifier: float = math.inf,
        filter: float = 1.0,
    ) -> None:
        if not (isinstance(max_modifier, (int, float)) and max_modifier > 0):
            raise ModelError(f"max_modifier must be positive, not {max_modifier!r}.")
        self.bounds, self.max_modifier = dict(bounds or {}), float(max_modifier)
        self.filter = fraction("filter", filter)
        self._memory: dict[str, dict[str, Any]] = {}

    def setup(self, optimizer: Optimizer) -> None:
        """Check the bounds against the process."""
        process, inputs = optimizer.process, list(optimizer.process.inputs)
        self._ranges = np.array([process.scale(name) for name in inputs])
        self._limits = {
            y: np.tile([[-math.inf], [math.inf]], len(inputs)) for y in process.measurements
        }
        for y, row in self.bounds.items():
            if y not in self._limits or not isinstance(row, Mapping):
                raise ModelError(
                    f"bounds= maps a measurement to its bounds by input, which {y!r} does not. "
                    f"{suggestion(y, self._limits)}"
                )
            for u, pair in row.items():
                if u not in inputs:
                    raise ModelError(
                        f"bounds= names {u!r}, which is no input. {suggestion(u, inputs)}"
                    )
                self._limits[y][:, inputs.index(u)] = _pair(y, u, pair)

    def fit(self, observation: Observation) -> LocalFit:
        """Take in one more observation, and describe the residuals at its inputs."""
        return self.fit_terms(observation, observation.outputs, [None] * len(observation.outputs))

    def fit_terms(
        self, observation: Observation, keys: Sequence[str], arguments: Sequence[np.ndarray | None]
    ) -> LocalFit:
        """Do what ``fit`` does, with each output's term and the combinations that it depends on."""
        point, memory = observation.inputs, dict(self._memory)
        slopes = np.zeros((len(keys), point.size))
        for i, (key, basis) in enumerate(zip(keys, arguments, strict=True)):
            residual, last = float(observation.residuals[i]), memory.get(key)
            if math.isnan(residual):
                slopes[i] = np.nan
                continue
            raw = np.array(last["raw"]) if last else np.zeros(point.size)
            if last:
                slopes[i], step = last["used"], point - last["point"]
                step = step if basis is None else step @ np.linalg.pinv(basis) @ basis
                if step @ step > _SHORTEST**2:
                    raw += (residual - last["residual"] - raw @ step) * step / (step @ step)
            limits = self._limits[observation.outputs[i]] * self._ranges
            raw = np.clip(raw, *(limits - observation.model_slopes[i]))
            most = self.max_modifier * self._ranges
            slopes[i] += self.filter * (np.clip(raw, -most, most) - slopes[i])
            memory[key] = {
                "point": point.tolist(),
                "residual": residual,
                "raw": raw.tolist(),
                "used": slopes[i].tolist(),
            }
        self._memory = memory
        return LocalFit(observation.residuals, slopes)

    def get_state(self) -> dict[str, Any]:
        """Return each term's last point and slopes."""
        return dict(self._memory)

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._memory = dict(state)

    def __repr__(self) -> str:
        return (
            f"BroydenGradients(bounds={self.bounds}, max_modifier={self.max_modifier}, "
            f"filter={self.filter})"
        )


def _pair(output: str, name: str, given: Any) -> tuple[float, float]:
    try:
        lower, upper = given
        pair = (
            -math.inf if lower is None else float(lower),
            math.inf if upper is None else float(upper),
        )
    except (TypeError, ValueError):
        pair = (math.nan, math.nan)
    if not pair[0] <= pair[1]:
        raise ModelError(
            f"The bounds on the slope of '{output}' in '{name}' must be a pair from lower to "
            f"upper, not {given!r}."
        )
    return pair
