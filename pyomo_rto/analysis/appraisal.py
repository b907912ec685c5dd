"""A cycle's optimum with its uncertainty, for any gate. Each part is worked out when asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.analysis import arrays
from pyomo_rto.analysis.optimum import UncertainOptimum
from pyomo_rto.analysis.propagation import ErrorPropagation, Errors, Linearisation, factored
from pyomo_rto.errors import SolveError, listed
from pyomo_rto.process import Solution
from pyomo_rto.process.modes import changes
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.request import Request

__all__ = ["Appraisal", "Inapplicable", "Linearisation"]

_FLAT = 1e-4  # a region this much thinner than it is long counts as singular
_CERTAIN = 1e-7  # of an input's range


class Inapplicable(Exception):
    """A test's assumptions do not hold in this cycle. The message says which."""


class Appraisal:
    """What a new optimum gains over the target, and how sure the loop can be of that.

    The uncertainty is that of the adaptation stage's estimates, carried to first order. Most
    gates need only ``gain``, ``gain_std``, ``excess`` and ``excess_std``. The arrays of the other
    members are in the order of ``inputs`` and ``limits``, with the inputs divided by ``ranges``.
    Get one as ``cycle.appraisal``, or from ``cycle.appraise(request)``.

    Attributes
    ----------
    solution, request
        The optimum, and the request that gives it again, within its mode.
    target : dict
        The accepted target or, if there is none, the present inputs.
    inputs, limits : list
        The names of the inputs and of the operating limits.
    ranges, margins, round_off : numpy.ndarray
        The inputs' ranges; and for each limit its margin, and the excess that counts as none.
    bounds : dict
        The bounds within which the optimum was sought, with the discrete inputs fixed.
    movable : numpy.ndarray
        The positions of the continuous inputs that have room to move.
    """

    def __init__(
        self, propagation: ErrorPropagation, cycle: Any, request: Request, solution: Solution
    ) -> None:
        problem = self._problem = propagation.problem
        self._propagation, self._cycle, self._asked = propagation, cycle, request
        self.solution, self.target = solution, dict(cycle.target or cycle.inputs)
        self.inputs, self.limits = propagation.inputs, propagation.limits
        self.ranges = propagation.ranges
        margins, prices = problem.margins(request), problem.prices(request)
        self.margins = np.array([margins.get(name, 0.0) for name in self.limits])
        self.round_off = TOLERANCE * np.array([problem.limit_scales[k] for k in self.limits])
        self._priced = np.array([name in prices for name in self.limits], bool)
        self._prices = np.array([prices.get(name, 0.0) for name in self.limits])
        self._discrete = [name for name, tag in cycle.process.inputs.items() if tag.discrete]
        self.bounds = dict(problem.box(request))
        self.bounds |= {name: (solution.inputs[name],) * 2 for name in self._discrete}
        self.movable = np.flatnonzero([np.less(*self.bounds[name]) for name in self.inputs])
        terms = problem.modes.chosen(solution.mode)
        self.request = request.replace(bounds=self.bounds, region={}).choosing(
            only=(term.name for term in terms)
        )
        self._points: dict[tuple[float, ...], Linearisation] = {}

    @property
    def gain(self) -> float:
        """The predicted gain of the optimum over the target. Positive is good."""
        return self.at(self.target).cost - self.optimum.cost

    @property
    def gain_std(self) -> float:
        """The standard deviation of ``gain``."""
        return float(np.linalg.norm(self.at(self.target).slopes[-1] - self.optimum.slopes[-1]))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the optimal inputs, in the tags' units."""
        spread = self.optimum.spread * self.ranges[:, None]
        return pd.DataFrame(spread @ spread.T, self.inputs, self.inputs)

    def excess(self, inputs: Mapping[str, float] | None = None) -> dict[str, float]:
        """Return how far some inputs, by default the optimum's, exceed each limit itself."""
        solution, present = self.solution, self._cycle.present
        if inputs is not None and inputs != solution.inputs:
            known = present is not None and inputs == present.inputs
            solution = present if known else self._problem.answer(self._asked.at(inputs))
        return {name: solution.limits[name].excess for name in self.limits}

    def excess_std(self, inputs: Mapping[str, float] | None = None) -> dict[str, float]:
        """Return the standard deviation of each ``excess``, with the unobserved estimates' too."""
        inputs = self.solution.inputs if inputs is None else inputs
        if self._cycle.unobserved:
            point = self._propagation.at(self._asked, inputs, self._all_errors)
        else:
            point = self.at(inputs)
        return dict(zip(self.limits, point.excess_std.tolist(), strict=True))

    def thresholds(self) -> tuple[np.ndarray, dict[str, float]]:
        """Return, at the optimum, the excess of each term's threshold and its standard deviation.

        The excess is minus infinity for a term that does not hold.
        """
        sides = self._problem.thresholds
        if not sides:
            return np.zeros(0), {}
        propagation = self._propagation.of_thresholds
        point = propagation.at(self._asked, self.solution.inputs, self._all_errors)
        rows = {
            id(row) for term in self._problem.modes.chosen(self.solution.mode) for row in term.rows
        }
        held = [id(side.source) in rows for side in sides.values()]
        stds = dict(zip(sides, np.nan_to_num(point.excess_std).tolist(), strict=True))
        return np.where(held, point.excess, -np.inf), stds

    def beyond(self, inputs: Mapping[str, float] | None = None) -> np.ndarray:
        """Return ``excess`` plus the margins. It is at most 0 for a limit that can be bought."""
        found = np.array(list(self.excess(inputs).values())) + self.margins
        return np.where(self._priced, np.minimum(found, 0.0), found)

    def vector(self, inputs: Mapping[str, float]) -> np.ndarray:
        """Return some inputs as shares of their ranges."""
        return np.array([inputs[name] for name in self.inputs]) / self.ranges

    @cached_property
    def _all_errors(self) -> Errors:
        cycle = self._cycle
        if cycle.uncertainty is not None:
            return factored(*cycle.uncertainty)
        if cycle.covariance is not None:
            return self._propagation.errors(cycle.covariance)
        return factored([], None)

    @cached_property
    def _errors(self) -> Errors:
        """The errors of the estimates that the readings move. Without adaptation there are none."""
        if not self._cycle.unobserved:
            return self._all_errors
        leaves, factor = self._all_errors
        fixed = {id(self._problem.components[name]) for name in self._cycle.unobserved}
        kept = [i for i, leaf in enumerate(leaves) if id(leaf) not in fixed]
        return factored([leaves[i] for i in kept], factor[kept] @ factor[kept].T)

    @property
    def rank(self) -> int:
        """The number of independent errors."""
        return int(self._errors.factor.shape[1])

    def at(self, inputs: Mapping[str, float]) -> Linearisation:
        """Return the steady state at fixed inputs, and how it follows the errors."""
        key = tuple(inputs[name] for name in self.inputs)
        if key not in self._points:
            self._points[key] = self._paid(self._propagation.at(self._asked, inputs, self._errors))
        return self._points[key]

    @cached_property
    def optimum(self) -> Linearisation:
        """The constrained optimum, which follows the errors along its active set."""
        problem, unmet = self._problem, (self.beyond() > self.round_off).any()
        solve = problem.give_way if unmet else problem.run
        return self._paid(
            self._propagation.measure(lambda: solve(self.request), self._errors, curvature=True)
        )

    def _paid(self, point: Linearisation) -> Linearisation:
        """Add to a point's cost what it pays for the limits that it buys out."""
        over = point.excess + self.margins
        prices = self._prices * (over > self.round_off)
        if not prices.any():
            return point
        values, slopes = point.values.copy(), point.slopes.copy()
        values[-1] += prices @ np.maximum(over, 0.0)
        slopes[-1] += prices @ slopes[point.size : -1]
        return replace(point, values=values, slopes=slopes)

    @property
    def on_bounds(self) -> bool:
        """Whether the optimum has an input on a bound, of those that have room to move."""
        return bool(self._propagation.on_bounds(self.optimum, self.bounds).any())

    @cached_property
    def regret(self) -> tuple[np.ndarray, np.ndarray]:
        """``l`` and ``C``: the optimum for errors ``z`` forgoes about ``l' z + |C z|^2 / 2``."""
        best = self.optimum
        linear = np.zeros(best.slopes.shape[1])
        if self.active_limits or np.linalg.matrix_rank(best.compliance) < best.size:
            linear = self.at(self.solution.inputs).slopes[-1] - best.slopes[-1]
        ease, directions = np.linalg.eigh(best.compliance)
        free = ease > max(1e-10 * ease[-1], 1e-7 / self._problem.objective_scale)
        return linear, (directions[:, free] / np.sqrt(ease[free])).T @ best.spread

    @cached_property
    def active_limits(self) -> list[str]:
        """The operating limits that the optimum is on, or beyond."""
        on = self.beyond() >= -self.round_off
        return [name for name, active in zip(self.limits, on, strict=True) if active]

    @cached_property
    def changes_mode(self) -> bool:
        """Whether the optimum is in another mode than the plant or the target."""
        cycle, mode = self._cycle, self.solution.mode
        if any(self.solution.inputs[name] != self.target[name] for name in self._discrete):
            return True
        return bool(mode) and bool(
            changes(cycle.mode, mode)
            or changes(self._problem.mode_at(self._asked.at(self.target)), mode)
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
        if self.rank < self.movable.size:
            raise Inapplicable("the optimum's covariance is singular")

    def whitening(self, point: Linearisation) -> np.ndarray:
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
        inputs = self.vector(self.solution.inputs)
        if self._asked.region or self._asked.bounds != self._cycle.bounds:
            raise Inapplicable("the model holds only near the present inputs")
        low, high = np.array([self.bounds[name] for name in self.inputs]).T / self.ranges
        point: Linearisation | None
        if np.minimum(inputs - low, high - inputs)[self.movable].min() > 10 * _CERTAIN:
            point = self.optimum
        else:
            try:
                point = self._propagation.center(self.request, self._errors)
            except SolveError:
                point = None
        if point is None:
            raise Inapplicable("there is no unconstrained optimum nearby")
        compliance = point.compliance[np.ix_(self.movable, self.movable)]
        bends = np.linalg.eigvalsh(compliance) if arrays.definite(compliance) else [0.0]
        if not bends[0] > _FLAT**2 * bends[-1]:
            raise Inapplicable("the profit has no strict unconstrained maximum")
        self.whitening(point)
        spread, hessian = point.spread[self.movable], np.linalg.inv(compliance)
        return UncertainOptimum(
            point.values[self.movable], spread @ spread.T, (hessian + hessian.T) / 2
        )
