"""How the solutions of an optimisation problem follow the errors of its estimates."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Param

from pyomo_rto.analysis import arguments
from pyomo_rto.errors import DataError, suggestion
from pyomo_rto.process.expressions import assign
from pyomo_rto.process.optimization import Bounds, Optimization
from pyomo_rto.process.problem import TOLERANCE

_VAGUE = 100.0  # the standard deviation of what is undetermined, as a multiple of its size


class Errors(NamedTuple):
    """Uncertain leaves of a model, whose errors are ``factor @ z`` for a standard normal ``z``."""

    leaves: Sequence[Any]
    factor: np.ndarray


@dataclass(frozen=True, eq=False)
class Point:
    """A solution, and how it changes for one standard deviation of each independent error.

    The rows of ``values`` and ``slopes`` are the inputs as shares of their ranges, the limits'
    excesses, and last the cost.

    Attributes
    ----------
    compliance
        Of an optimum: the inverse of the cost's Hessian in the scaled inputs, along the active
        set. It is zero in a direction that a bound or a limit blocks.
    """

    size: int
    values: np.ndarray
    slopes: np.ndarray
    compliance: np.ndarray

    @property
    def cost(self) -> float:
        """The objective as something to minimise, with any penalties."""
        return float(self.values[-1])

    @property
    def spread(self) -> np.ndarray:
        """A factor of the scaled inputs' covariance."""
        return self.slopes[: self.size]

    @property
    def excess(self) -> np.ndarray:
        """How far each limit is exceeded."""
        return self.values[self.size : -1]

    @property
    def excess_std(self) -> np.ndarray:
        """The standard deviation of each excess."""
        return np.asarray(np.linalg.norm(self.slopes[self.size : -1], axis=1))


class Gauge:
    """Takes derivatives of one optimisation problem. Get it with ``of``, during set-up.

    It adds a linear term in the inputs to the cost. The term stays zero, and the optimum's
    derivative in it is minus the inverse Hessian. So one factorisation of the optimality conditions
    gives both the covariance and the curvature. A solver without sensitivities gets central
    differences.
    """

    def __init__(self, optimizer: Optimization) -> None:
        process = optimizer.process
        self.optimizer, self.inputs = optimizer, list(process.inputs)
        self.limits = list(optimizer.block.limit)
        self.ranges = np.array([process.scale(name) for name in self.inputs])
        self.scaled = [optimizer.expression(u) / process.scale(u) for u in self.inputs]
        optimizer.block.tilt = Param(self.inputs, initialize=0.0, mutable=True)
        self._tilts = list(optimizer.block.tilt.values())
        optimizer.penalties.append(
            sum(t * u for t, u in zip(self._tilts, self.scaled, strict=True))
        )
        self.latest: Any = None

    @classmethod
    def of(cls, optimizer: Optimization) -> Gauge:
        """Return the gauge that the stages of one loop share."""
        if "gauge" not in vars(optimizer):
            vars(optimizer)["gauge"] = cls(optimizer)
        return vars(optimizer)["gauge"]  # type: ignore[no-any-return]

    @cached_property
    def _report(self) -> Any:
        optimizer = self.optimizer
        limits = optimizer.reported()[len(optimizer.process.tags) :][: len(self.limits)]
        cost = optimizer.sense * optimizer.objective + sum(optimizer.penalties)
        return optimizer.backend.evaluator([*self.scaled, *limits, cost])

    def vector(self, inputs: Mapping[str, float]) -> np.ndarray:
        """Return inputs as shares of their ranges."""
        return np.array([inputs[name] for name in self.inputs]) / self.ranges

    def margins(self) -> np.ndarray:
        """The back-off from each limit."""
        return np.array([self.optimizer.back_off.get(name, 0.0) for name in self.limits])

    def round_off(self) -> np.ndarray:
        """The excess that counts as none, for each limit."""
        return TOLERANCE * np.array([self.optimizer.limit_scales[name] for name in self.limits])

    def errors(self, covariance: Any) -> Errors:
        """Return the errors of a frame by tag. An infinite variance stands for a very wide one."""
        process = self.optimizer.process
        tags = list(covariance.index)
        if list(covariance.columns) != tags:
            raise DataError("covariance must have the same tags on its rows and its columns.")
        if covariance.index.has_duplicates:
            raise DataError(f"covariance names a tag twice: {tags}.")
        for name in tags:
            if name not in process.given:
                raise DataError(
                    f"covariance has the unknown tag {name!r}. {suggestion(name, process.given)}"
                )
        kept = [i for i, name in enumerate(tags) if name not in process.inputs]
        tags, matrix = [tags[i] for i in kept], covariance.to_numpy(float)[np.ix_(kept, kept)]
        for i in np.flatnonzero(matrix.diagonal() == math.inf):
            matrix[i, :] = matrix[:, i] = 0.0
            matrix[i, i] = (_VAGUE * process.scale(tags[i])) ** 2
        units = np.array([process.tags[name].conversion.factor for name in tags])
        leaves = [self.optimizer.components[name] for name in tags]
        return factored(leaves, matrix * np.outer(units, units))

    def measure(
        self, solve: Callable[[], object], errors: Errors | None, *, curvature: bool = False
    ) -> Point:
        """Call ``solve`` and describe its solution. Without ``errors``, take no derivatives."""
        solve()
        values, size = self._report.values(), len(self.inputs)
        leaves, factor = errors or Errors([], np.zeros((0, 0)))
        tilts = self._tilts if curvature else []
        if not (factor.size or tilts):
            return Point(size, values, np.zeros((values.size, 0)), np.zeros((0, 0)))
        if (exact := self.optimizer.backend.sensitivity()) is not None:
            found = exact.derivatives(self._report, [*leaves, *tilts])
            slopes, bends = found[:, : len(leaves)] @ factor, found[:size, len(leaves) :]
        else:
            slopes = self._differences(solve, leaves, factor, self._shares(leaves, factor))
            steps = np.full(len(tilts), 1e-3 * self.optimizer.objective_scale)
            bends = self._differences(solve, tilts, np.eye(len(tilts)), steps)[:size]
            solve()
        compliance = -(bends + bends.T) / 2 if tilts else np.zeros((0, 0))
        return Point(size, values, slopes, compliance)

    def _shares(self, leaves: Sequence[Any], factor: np.ndarray) -> np.ndarray:
        """Steps for differences: a twentieth of each error, and at most 1% of a tag's size."""
        process, components = self.optimizer.process, self.optimizer.components
        sizes = {
            id(components[name]): process.scale(name) * process.tags[name].conversion.factor
            for name in process.given
        }
        reach = abs(factor.T) / [sizes.get(id(leaf), math.inf) for leaf in leaves]
        return np.asarray(0.01 / reach.max(axis=1, initial=0.2))

    def _differences(
        self,
        solve: Callable[[], object],
        leaves: Sequence[Any],
        directions: np.ndarray,
        steps: np.ndarray,
    ) -> np.ndarray:
        origin = np.array([leaf._value for leaf in leaves], float)
        slopes = np.zeros((len(self._report.expressions), steps.size))
        try:
            for j, step in enumerate(steps):
                for sign in (1, -1):
                    assign(leaves, origin + sign * step * directions[:, j])
                    solve()
                    slopes[:, j] += sign * self._report.values() / (2 * step)
        finally:
            assign(leaves, origin)
        return slopes

    def at(self, inputs: Mapping[str, float], errors: Errors | None) -> Point:
        """Describe the steady state at fixed inputs."""
        return self.measure(lambda: self.optimizer.predict(inputs), errors)

    def center(self, bounds: Bounds, errors: Errors) -> Point | None:
        """Describe the optimum without inequalities, if it is within one range of ``bounds``."""
        optimizer = self.optimizer
        wide = {}
        for name, size in zip(self.inputs, self.ranges.tolist(), strict=True):
            low, high = bounds[name]
            wide[name] = (low - size, high + size) if low < high else (low, high)
        margins, optimizer.back_off = optimizer.back_off, dict.fromkeys(self.limits, -math.inf)
        try:
            point = self.measure(
                lambda: optimizer.solve_for("center", wide), errors, curvature=True
            )
        finally:
            optimizer.back_off = margins
        return None if self.on_bounds(point, wide).any() else point

    def on_bounds(self, point: Point, bounds: Bounds) -> np.ndarray:
        """Mark the inputs that have room to move, and are on a bound."""
        low, high = np.array([bounds[name] for name in self.inputs]).T / self.ranges
        x = point.values[: point.size]
        return np.asarray((low < high) & (np.minimum(x - low, high - x) <= TOLERANCE))


def factored(leaves: Sequence[Any], covariance: Any) -> Errors:
    """Return the errors of leaves with this covariance, or raise if it is not one."""
    if not len(leaves):
        return Errors([], np.zeros((0, 0)))
    matrix = arguments.symmetric("covariance", covariance, len(leaves))
    return Errors(leaves, arguments.root("covariance", matrix))
