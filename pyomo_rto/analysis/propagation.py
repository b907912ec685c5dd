"""How the solutions of an optimisation problem follow the errors of its estimates."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_rto.analysis import arrays
from pyomo_rto.errors import DataError, suggestion
from pyomo_rto.process.economic_problem import EconomicProblem
from pyomo_rto.process.expressions import assign
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.request import Bounds, Request
from pyomo_rto.solvers.private import raw_value

_VAGUE = 100.0  # the standard deviation of what is undetermined, as a multiple of its size


class Errors(NamedTuple):
    """Uncertain leaves of a model, whose errors are ``factor @ z`` for a standard normal ``z``."""

    leaves: Sequence[Any]
    factor: Any


@dataclass(frozen=True, eq=False)
class Linearisation:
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


class ErrorPropagation:
    """Takes derivatives of the solutions of one economic problem, which must be calibrated.

    The optimum's derivative in the problem's ``tilt`` is minus the inverse Hessian. So one
    factorisation of the optimality conditions gives both the covariance and the curvature. A
    solver without sensitivities gets central differences.
    """

    def __init__(self, problem: EconomicProblem) -> None:
        process = problem.process
        self.problem, self.inputs = problem, list(process.inputs)
        self.limits = list(problem.block.limit)
        self.ranges = np.array([process.scale(name) for name in self.inputs])
        self._tilts = list(problem.block.tilt.values())

    @cached_property
    def _report(self) -> Any:
        problem = self.problem
        scaled = [problem.expression(u) / problem.process.scale(u) for u in self.inputs]
        cost = problem.sense * problem.objective + sum(problem.block.penalties)
        return problem.backend.evaluator([*scaled, *self._excesses(), cost])

    def _excesses(self) -> list[Any]:
        return self.problem.block.corrected_excesses()  # type: ignore[no-any-return]

    @cached_property
    def of_thresholds(self) -> ErrorPropagation:
        """The same, with the terms' thresholds in place of the limits."""
        return _ThresholdPropagation(self.problem)

    def errors(self, covariance: Any) -> Errors:
        """Return the errors of a frame by tag. An infinite variance stands for a very wide one."""
        process = self.problem.process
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
        leaves = [self.problem.components[name] for name in tags]
        return factored(leaves, matrix * np.outer(units, units))

    def measure(
        self, solve: Callable[[], object], errors: Errors | None, *, curvature: bool = False
    ) -> Linearisation:
        """Call ``solve`` and describe its solution. Without ``errors``, take no derivatives."""
        solve()
        values, size = self._report.values(), len(self.inputs)
        leaves, factor = errors or Errors([], np.zeros((0, 0)))
        tilts = self._tilts if curvature else []
        if not (factor.shape[1] or tilts):
            return Linearisation(size, values, np.zeros((values.size, 0)), np.zeros((0, 0)))
        if (exact := self.problem.backend.sensitivity()) is not None:
            found = exact.derivatives(self._report, [*leaves, *tilts])
            slopes, bends = found[:, : len(leaves)] @ factor, found[:size, len(leaves) :]
        else:
            factor = factor.toarray() if sparse.issparse(factor) else factor
            slopes = self._differences(solve, leaves, factor, self._shares(leaves, factor))
            steps = np.full(len(tilts), 1e-3 * self.problem.objective_scale)
            bends = self._differences(solve, tilts, np.eye(len(tilts)), steps)[:size]
            solve()
        compliance = -(bends + bends.T) / 2 if tilts else np.zeros((0, 0))
        return Linearisation(size, values, slopes, compliance)

    def _shares(self, leaves: Sequence[Any], factor: np.ndarray) -> np.ndarray:
        """Steps for differences: a twentieth of each error, and at most 1% of a tag's size."""
        process, components = self.problem.process, self.problem.components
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
        origin = np.array([raw_value(leaf) for leaf in leaves], float)  # solve() leaves these be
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

    def at(self, request: Request, inputs: Mapping[str, float], errors: Errors) -> Linearisation:
        """Describe the steady state at fixed inputs."""
        return self.measure(lambda: self.problem.settle(request.at(inputs)), errors)

    def center(self, request: Request, errors: Errors) -> Linearisation | None:
        """Describe the optimum without inequalities, if it is within one range of the bounds."""
        bounds, wide = self.problem.box(request), {}
        for name, size in zip(self.inputs, self.ranges.tolist(), strict=True):
            low, high = bounds[name]
            wide[name] = (low - size, high + size) if low < high else (low, high)
        lifted = dict.fromkeys(self.limits, -math.inf)
        free = request.replace(bounds=wide, region={}, margins=lifted, key="center")
        point = self.measure(lambda: self.problem.run(free), errors, curvature=True)
        return None if self.on_bounds(point, wide).any() else point

    def on_bounds(self, point: Linearisation, bounds: Bounds) -> np.ndarray:
        """Mark the inputs that have room to move, and are on a bound."""
        low, high = np.array([bounds[name] for name in self.inputs]).T / self.ranges
        x = point.values[: point.size]
        return np.asarray((low < high) & (np.minimum(x - low, high - x) <= TOLERANCE))


class _ThresholdPropagation(ErrorPropagation):
    def _excesses(self) -> list[Any]:
        return [side.excess for side in self.problem.thresholds.values()]


def factored(leaves: Sequence[Any], covariance: Any) -> Errors:
    """Return the errors of leaves with this covariance, or raise if it is not one."""
    if not len(leaves):
        return Errors([], np.zeros((0, 0)))
    if not sparse.issparse(covariance):
        return Errors(leaves, _root(covariance, len(leaves)))
    # Each group of errors that is independent of the others gets a root of its own.
    matrix = sparse.csr_array(covariance)
    labels = csgraph.connected_components(matrix, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    matrix, ends = matrix[order][:, order], np.cumsum(np.bincount(labels)).tolist()
    spans = zip([0, *ends], ends, strict=False)
    roots = [_root(matrix[a:b, a:b].toarray(), b - a) for a, b in spans]
    return Errors(leaves, sparse.csr_array(sparse.block_diag(roots))[np.argsort(order)])


def _root(covariance: Any, size: int) -> np.ndarray:
    return arrays.root("covariance", arrays.symmetric("covariance", covariance, size))
