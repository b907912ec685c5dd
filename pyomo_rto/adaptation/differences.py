"""Gradient estimators that take differences between steady states."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from pyomo_rto.adaptation.excitation import allow
from pyomo_rto.adaptation.gradients import LocalFit, Observation
from pyomo_rto.errors import SolveError, fraction
from pyomo_rto.stages import Cycle

__all__ = ["FiniteDifferences"]


def evidence(observation: Observation, residual: bool) -> list[float | None]:
    """The residuals, or else the plant's own outputs, with None where there is no reading."""
    values = observation.residuals + (0.0 if residual else observation.model)
    return [None if np.isnan(x) else x for x in values.tolist()]


def secant(steps: np.ndarray, changes: np.ndarray, last: np.ndarray, least: float) -> np.ndarray:
    """Return the slopes that explain each step's changes, a row for each output.

    They stay as ``last`` along any direction in which the steps are shorter than ``least``, and
    a NaN change is left out.
    """
    slopes = last.copy()
    for row, change in zip(slopes, changes.T, strict=True):
        good = ~np.isnan(change)
        left, sizes, right = np.linalg.svd(steps[good], full_matrices=False)
        seen = sizes > least
        row += (change[good] - steps[good] @ row) @ left[:, seen] / sizes[seen] @ right[seen]
    return slopes


def nudged(cycle: Cycle, start: Mapping[str, float], name: str, size: float) -> dict[str, float]:
    """Move one input by a share of its range: towards its middle, unless a limit is in the way."""
    low, high = cycle.bounds[name]
    step = size * cycle.process.scale(name) * (-1 if start[name] > (low + high) / 2 else 1)
    tried, optimizer = [], cycle.optimizer
    if cycle.optimum is not None and cycle.optimum.unmet:
        # The model sees no way within the limits, and only a step beyond them can show it one.
        point = {**start, name: min(max(start[name] + step, low), high)}
        with suppress(SolveError):
            allow(cycle, point)
        return point
    for signed in (step, -step):
        point = {**start, name: min(max(start[name] + signed, low), high)}
        try:
            kept = optimizer.solve(cycle.request.nearest(point, cycle.bounds))
        except SolveError:
            kept = None
        tried.append(point if kept is None else dict(kept.inputs))
        if abs(tried[-1][name] - start[name]) > 0.99 * abs(step):
            break
    return max(tried, key=lambda point: abs(point[name] - start[name]))


def movable(cycle: Cycle) -> list[str]:
    """The continuous inputs that have room between their bounds."""
    tags = cycle.process.inputs
    return [u for u, (low, high) in cycle.bounds.items() if low < high and not tags[u].discrete]


def share(argument: str, given: Any) -> float:
    """Return a share of an input's range, which may be zero, or raise."""
    return 0.0 if isinstance(given, Real) and given == 0 else fraction(argument, given)


class FiniteDifferences:
    """Step each input in turn, wait for steady state each time, and then move.

    With ``n`` inputs a move takes ``n + 1`` cycles. The differences are those of the residuals, so
    the model accounts for its own curvature and for measured disturbances. A step that bounds or
    limits cut short, or that the plant did not follow, leaves that slope as it was.

    Parameters
    ----------
    step
        The share of its range by which each input is stepped.
    """

    def __init__(self, *, step: float = 0.02) -> None:
        self.step = fraction("step", step)
        self._rows: list[list[Any]] = []  # [inputs, residuals], from the base point on
        self._slopes: list[list[float]] | None = None
        self._base: dict[str, float] = {}

    def fit(self, observation: Observation) -> LocalFit:
        """Take in one more steady state. New slopes come once each input has been stepped."""
        cycle, shape = observation.cycle, observation.model_slopes.shape
        if not self._rows:
            self._base = cycle.inputs
        self._rows = [*self._rows, [observation.inputs.tolist(), evidence(observation, True)]]
        if len(self._rows) <= len(movable(cycle)):
            return LocalFit(observation.residuals, np.full(shape, np.nan))
        points, values = (np.array(part, float) for part in zip(*self._rows, strict=True))
        last = np.zeros(shape) if self._slopes is None else np.array(self._slopes)
        limits = (tag.max_step / cycle.process.scale(u) for u, tag in cycle.process.inputs.items())
        least = 0.1 * min(self.step, *limits)
        slopes = secant(points[1:] - points[0], values[1:] - values[0], last, least)
        self._rows, self._slopes = [], slopes.tolist()
        return LocalFit(observation.residuals, slopes)

    def excite(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """Return the next step from the base point, or the move once all steps are done."""
        if not self._rows:
            return setpoints
        return nudged(cycle, self._base, movable(cycle)[len(self._rows) - 1], self.step)

    def get_state(self) -> dict[str, Any]:
        """Return the points of this round, and the last slopes."""
        return {"rows": self._rows, "slopes": self._slopes, "base": self._base}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._rows, self._slopes, self._base = state["rows"], state["slopes"], state["base"]

    def __repr__(self) -> str:
        return f"FiniteDifferences(step={self.step})"
