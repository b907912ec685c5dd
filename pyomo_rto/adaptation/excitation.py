"""Move the plant just enough to learn its slopes, and keep clear of limits while doing so."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_rto.adaptation.gradients import LocalFit
from pyomo_rto.errors import SolveError
from pyomo_rto.stages import Cycle

_PROBE = 0.05  # of an input's range, in a direction that no nearby point has explored
_EXPLORED = 0.02
_NEGLIGIBLE = 1e-3
_TRIES = 4  # directions in one cycle
_CAUTION = 2.0  # standard deviations between a new point and a limit


def allow(cycle: Cycle, probe: Mapping[str, float]) -> None:
    """Let a probe exceed the limits by as much as the model expects, or raise ``SolveError``."""
    request, limits = cycle.request, cycle.optimizer.limit_scales
    expected = cycle.optimizer.solve(request.at(probe)).unmet
    allowed = {name: -1.001 * excess for name, excess in expected.items() if name in limits}
    cycle.request = request.replace(margins={**request.margins, **allowed})


class Excitation:
    """Chooses one cycle's probe.

    Parameters
    ----------
    cycle, fit
        The cycle, after its optimisation, and the residuals' fit.
    steering
        The ``Steering`` block of the loop's problem.
    on_limits
        The slope of each limit's excess, a row a limit, in each output's correction.
    on_cost
        The slope of the Lagrangian in each output's correction.
    """

    def __init__(
        self, cycle: Cycle, fit: LocalFit, steering: Any, on_limits: np.ndarray, on_cost: np.ndarray
    ) -> None:
        self.cycle, self.fit, self.steering = cycle, fit, steering
        self.on_limits, self.on_cost = on_limits, on_cost
        self.names = list(cycle.process.inputs)
        self.ranges = np.array([cycle.process.scale(name) for name in self.names])
        self.now = self._scaled(cycle.inputs)
        self.low, self.high = np.array([cycle.bounds[u] for u in self.names]).T / self.ranges
        continuous = [not tag.discrete for tag in cycle.process.inputs.values()]
        self.movable = (self.low < self.high) & continuous
        self._margins: dict[bytes, np.ndarray] = {}  # with which each point was made safe

    def _scaled(self, inputs: Mapping[str, float]) -> np.ndarray:
        return np.array([inputs[name] for name in self.names]) / self.ranges

    def _plain(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, (point * self.ranges).tolist(), strict=True))

    def apply(self, setpoints: dict[str, float], turn: int, negligible: float) -> dict[str, float]:
        """Return the setpoints with a probe.

        ``turn`` counts the probes, to vary their direction. Doubt that costs the objective no more
        than ``negligible`` gets none.
        """
        if not self.movable.any():
            return setpoints
        planned = self._scaled(setpoints)
        point = self._cautious(planned + self._doubt(turn, negligible))
        unexplored = list(self._unexplored(point))
        if len(unexplored) > _TRIES:  # each costs four solves, so the others take turns
            others = np.roll(unexplored[1:], -turn * (_TRIES - 1), axis=0)
            unexplored = [unexplored[0], *others[: _TRIES - 1]]
        for direction in unexplored:
            tried = [self._cautious(point + sign * _PROBE * direction) for sign in (1, -1)]
            gains = [round(abs((x - point) @ direction) / _PROBE, 3) for x in tried]
            if max(gains) > 0.1:
                point = tried[int(np.argmax(gains))]
                break
        else:
            if unexplored and self.cycle.optimum is not None and self.cycle.optimum.unmet:
                point = self._beyond_limits(point, unexplored[0])
        if abs(point - planned).max() < _NEGLIGIBLE:
            self._warn_guard(planned, None)
            return setpoints
        if (margins := self._margins.get(point.tobytes())) is not None:
            self._warn_guard(point, margins)
        return self._plain(point)

    def _warn_guard(self, point: np.ndarray, margins: np.ndarray | None) -> None:
        """Have the guard keep the margins of the step that it will make, which may be shorter."""
        cycle, step = self.cycle, point - self.now
        longest = np.array([tag.max_step for tag in cycle.process.inputs.values()]) / self.ranges
        if self.fit.error is not None and (ratio := (abs(step) / longest).max()) > 1:
            unmet = cycle.optimum is not None and cycle.optimum.unmet
            margins = None if unmet else np.maximum(self._needed(step / ratio), 0.0)
        if margins is not None and margins.any():
            extra = zip(cycle.optimizer.limit_scales, margins.tolist(), strict=True)
            cycle.request = cycle.request.tightened(dict(extra))

    def _needed(self, step: np.ndarray) -> np.ndarray:
        """How far a step must stay from each limit, for the error that the fit may have there.

        A back-off is there for the same error, so only what exceeds its margin is returned.
        """
        assert self.fit.error is not None
        mean, std = self.fit.error(step)
        needed = self.on_limits @ mean + _CAUTION * np.sqrt(self.on_limits**2 @ std**2)
        kept = [self.cycle.request.margins.get(k, 0.0) for k in self.cycle.optimizer.limit_scales]
        return np.asarray(needed - np.maximum(kept, 0.0))

    def _beyond_limits(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Probe although the model expects more violation: the way back may lie just there."""
        tried = [np.clip(point + s * _PROBE * direction, self.low, self.high) for s in (1, -1)]
        probe = max(tried, key=lambda x: round(abs((x - point) @ direction), 6))
        try:
            allow(self.cycle, self._plain(probe))
        except SolveError:
            return point
        return np.asarray(probe)

    def _directions(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, ascending, and eigenvectors, as rows, among the movable inputs."""
        # A slight slant parts equal eigenvalues, whose vectors round-off would otherwise choose.
        matrix = matrix + np.diag(np.linspace(0, 1e-5 * matrix.trace(), len(matrix)))
        values, vectors = np.linalg.eigh(matrix[np.ix_(self.movable, self.movable)])
        rows = np.zeros((values.size, self.now.size))
        rows[:, self.movable] = vectors.T
        lead = rows @ np.sqrt(np.arange(2, self.now.size + 2))  # settles each one's sign
        return values, rows * np.where(lead < 0, -1, 1)[:, None]

    def _doubt(self, turn: int, negligible: float) -> np.ndarray:
        """How far the optimum would move if the slopes were off by one standard deviation.

        A probe of that size costs about as much as the doubt that it removes. It is nothing where
        limits pin the optimum, and it shrinks as the slopes become known.
        """
        cycle, optimizer = self.cycle, self.cycle.optimizer
        if self.fit.covariance is None or cycle.optimum is None:
            return np.zeros(self.now.size)
        weights = self.on_cost if self.fit.stale is None else self.on_cost * ~self.fit.stale
        doubt = np.tensordot(weights**2, self.fit.covariance[:, 1:, 1:], 1)
        variances, directions = self._directions(doubt)
        which = -1 - (turn // 2) % variances.size
        tilt = (-1) ** turn * np.sqrt(abs(variances[which])) * directions[which]
        tilted = cycle.request.setting(zip(self.steering.tilt.values(), tilt, strict=True))
        try:
            other = optimizer.solve(tilted)
        except SolveError:
            return np.zeros(self.now.size)
        shift = self._scaled(other.inputs) - self._scaled(cycle.optimum.inputs)
        if other.mode != cycle.optimum.mode or abs(tilt @ shift) / 2 < negligible:
            return np.zeros(self.now.size)
        return np.asarray(shift * min(1.0, 2 * _PROBE / max(abs(shift).max(), 1e-12)))

    def _unexplored(self, point: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the directions in which neither the nearby past points nor ``point`` differ."""
        blind = self.fit.stale is not None and self.fit.stale.all()
        if self.fit.spread is not None and not blind:
            step = point - self.now
            values, directions = self._directions(self.fit.spread + np.outer(step, step) / 2)
            yield from directions[values < _EXPLORED**2 / 2]

    def _cautious(self, point: np.ndarray) -> np.ndarray:
        """Return the nearest point that keeps the limits even if the fit is somewhat wrong."""
        optimizer = self.cycle.optimizer
        point = np.clip(point, self.low, self.high)
        if not self.on_limits.size and not optimizer.modes:
            return point
        margins, safe = np.zeros(len(self.on_limits)), point
        request = self.cycle.request.nearest(self._plain(point))
        for _ in range(2 if self.on_limits.size else 1):
            if self.fit.error is not None:
                margins = np.maximum(self._needed(safe - self.now), margins / 2)
            extra = dict(zip(optimizer.limit_scales, margins.tolist(), strict=True))
            with suppress(SolveError):
                found = optimizer.solve(request.tightened(extra))
                safe = self._scaled(found.inputs)
                room = [-found.limits[k].excess - request.margins.get(k, 0.0) for k in extra]
                # For a margin that is out of reach here, the guard would leave the trust region.
                self._margins[safe.tobytes()] = np.minimum(margins, np.maximum(room, 0.0))
        return safe
