"""What the gates need to know about one cycle, worked out once and only when asked for."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from pyomo_rto.analysis import arguments
from pyomo_rto.analysis.gauge import Errors, Gauge, Point, factored
from pyomo_rto.analysis.optimum import UncertainOptimum
from pyomo_rto.errors import ModelError, SolveError, listed
from pyomo_rto.process.modes import changes
from pyomo_rto.stages import Cycle

_FLAT = 1e-4  # a region this much thinner than it is long counts as singular
_CERTAIN = 1e-7  # of an input's range


class Inapplicable(Exception):
    """A test's assumptions do not hold in this cycle. The message says which."""


class Appraisal:
    """The optimum and the target of a cycle, with their uncertainty.

    Attributes
    ----------
    bounds : dict
        The bounds within which the optimum was sought, with the discrete inputs fixed.
    movable : numpy.ndarray
        The positions of the continuous inputs that have room to move.
    target : dict
        The accepted target or, if there is none, the present inputs.
    """

    def __init__(self, cycle: Cycle, gauge: Gauge) -> None:
        assert cycle.optimum is not None
        self.cycle, self.gauge, self.solution = cycle, gauge, cycle.optimum
        self.target = dict(cycle.target or cycle.inputs)
        self.bounds = cycle.search_bounds()
        self._discrete = [name for name, tag in cycle.process.inputs.items() if tag.discrete]
        for name in self._discrete:
            self.bounds[name] = (self.solution.inputs[name],) * 2
        self.movable = np.flatnonzero([np.less(*self.bounds[name]) for name in gauge.inputs])
        self._points: dict[tuple[float, ...], Point] = {}

    @classmethod
    def of(cls, cycle: Cycle) -> Appraisal:
        """Return the appraisal of this cycle's optimum, which the stages share."""
        gauge: Gauge | None = vars(cycle.optimizer).get("gauge")
        if gauge is None:
            raise ModelError("A stage inside another needs its setup(optimizer) called too.")
        last = gauge.latest
        if last is None or last.cycle is not cycle or last.solution is not cycle.optimum:
            gauge.latest = cls(cycle, gauge)
        return gauge.latest  # type: ignore[no-any-return]

    @cached_property
    def _all_errors(self) -> Errors:
        if self.cycle.uncertainty is not None:
            return factored(*self.cycle.uncertainty)
        if self.cycle.covariance is not None:
            return self.gauge.errors(self.cycle.covariance)
        return factored([], None)

    @cached_property
    def errors(self) -> Errors:
        """The errors of the estimates that the readings move. Without adaptation there are none."""
        if not self.cycle.unobserved:
            return self._all_errors
        leaves, factor = self._all_errors
        fixed = {id(self.cycle.optimizer.components[name]) for name in self.cycle.unobserved}
        kept = [i for i, leaf in enumerate(leaves) if id(leaf) not in fixed]
        return factored([leaves[i] for i in kept], factor[kept] @ factor[kept].T)

    def doubt_at(self, inputs: Mapping[str, float]) -> Point:
        """Like ``at``, but with the errors of the unobserved estimates too."""
        if not self.cycle.unobserved:
            return self.at(inputs)
        return self.gauge.at(inputs, self._all_errors)

    def at(self, inputs: Mapping[str, float]) -> Point:
        """The steady state at fixed inputs."""
        key = tuple(inputs[name] for name in self.gauge.inputs)
        if key not in self._points:
            self._points[key] = self.gauge.at(inputs, self.errors)
        return self._points[key]

    def excess_at(self, inputs: Mapping[str, float]) -> np.ndarray:
        """How far these inputs are beyond each limit and its back-off, by the corrected model."""
        cycle, gauge = self.cycle, self.gauge
        if inputs == self.solution.inputs:
            solution = self.solution
        elif cycle.present is not None and inputs == cycle.present.inputs:
            solution = cycle.present
        else:
            solution = cycle.optimizer.predict(inputs)
        return np.array([solution.limits[name].excess for name in gauge.limits]) + gauge.margins()

    def solve_optimum(self) -> None:
        """Bring the loop's problem back to the optimum."""
        elastic = bool((self.excess_at(self.solution.inputs) > self.gauge.round_off()).any())
        purpose = "optimum, elastic" if elastic else "optimum"
        with self.in_mode():
            self.cycle.optimizer.solve_for(purpose, self.bounds, elastic=elastic)

    def in_mode(self) -> AbstractContextManager[None]:
        """Keep the solves within the optimum's mode."""
        optimizer, mode = self.cycle.optimizer, self.solution.mode
        terms = optimizer.modes.chosen(mode) if mode else []
        return optimizer.choosing(only=[term.name for term in terms])

    @cached_property
    def optimum(self) -> Point:
        """The constrained optimum, which follows the errors along its active set."""
        return self.gauge.measure(self.solve_optimum, self.errors, curvature=True)

    @cached_property
    def regret(self) -> tuple[np.ndarray, np.ndarray]:
        """``l`` and ``C``: the optimum for errors ``z`` forgoes about ``l' z + |C z|^2 / 2``."""
        best = self.optimum
        linear = np.zeros(best.slopes.shape[1])
        if self.active_limits or np.linalg.matrix_rank(best.compliance) < best.size:
            linear = self.at(self.solution.inputs).slopes[-1] - best.slopes[-1]
        ease, directions = np.linalg.eigh(best.compliance)
        free = ease > max(1e-10 * ease[-1], 1e-7 / self.cycle.optimizer.objective_scale)
        return linear, (directions[:, free] / np.sqrt(ease[free])).T @ best.spread

    @cached_property
    def active_limits(self) -> list[str]:
        """The operating limits that the optimum is on, or beyond."""
        on = self.excess_at(self.solution.inputs) >= -self.gauge.round_off()
        return [name for name, active in zip(self.gauge.limits, on, strict=True) if active]

    @cached_property
    def changes_mode(self) -> bool:
        """Whether the optimum is in another mode than the plant or the target."""
        cycle, mode = self.cycle, self.solution.mode
        if any(self.solution.inputs[name] != self.target[name] for name in self._discrete):
            return True
        return bool(mode) and bool(
            changes(cycle.mode, mode) or changes(cycle.optimizer.mode_at(self.target), mode)
        )

    def require_smooth(self) -> None:
        """Raise ``Inapplicable`` unless distances between optima are a fair measure."""
        if self.changes_mode:
            raise Inapplicable("the mode changes")
        if self.active_limits:
            raise Inapplicable(
                f"the optimum is on the limit {listed(map(repr, self.active_limits))}"
            )
        if not self.movable.size:
            raise Inapplicable("no input is free")
        if self.errors.factor.shape[1] < self.movable.size:
            raise Inapplicable("the optimum's covariance is singular")

    def whitening(self, point: Point) -> np.ndarray:
        """Return ``W`` with ``W' W`` the inverse covariance of the scaled movable inputs."""
        spread = point.spread[self.movable]
        if spread.size and spread.shape[0] <= spread.shape[1] and np.isfinite(spread).all():
            axes, lengths, _ = np.linalg.svd(spread, full_matrices=False)
            if lengths[-1] > max(_FLAT * lengths[0], _CERTAIN):
                return np.asarray(axes.T / lengths[:, None])
        raise Inapplicable("the optimum's covariance is singular")

    @cached_property
    def region(self) -> UncertainOptimum:
        """The unconstrained optimum in the scaled movable inputs, or ``Inapplicable``."""
        self.require_smooth()
        gauge, inputs = self.gauge, self.gauge.vector(self.solution.inputs)
        if self.cycle.region:
            raise Inapplicable("the model holds only near the present inputs")
        low, high = np.array([self.bounds[name] for name in gauge.inputs]).T / gauge.ranges
        point: Point | None
        if np.minimum(inputs - low, high - inputs)[self.movable].min() > 10 * _CERTAIN:
            point = self.optimum
        else:
            try:
                with self.in_mode():
                    point = gauge.center(self.bounds, self.errors)
            except SolveError:
                point = None
        if point is None:
            raise Inapplicable("there is no unconstrained optimum nearby")
        compliance = point.compliance[np.ix_(self.movable, self.movable)]
        bends = np.linalg.eigvalsh(compliance) if arguments.definite(compliance) else [0.0]
        if not bends[0] > _FLAT**2 * bends[-1]:
            raise Inapplicable("the profit has no strict unconstrained maximum")
        self.whitening(point)
        spread, hessian = point.spread[self.movable], np.linalg.inv(compliance)
        return UncertainOptimum(
            point.values[self.movable], spread @ spread.T, (hessian + hessian.T) / 2
        )
