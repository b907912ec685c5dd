"""Nested modifier adaptation (Navia et al., 2015), which estimates no gradients."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_rto.adaptation.gradients import LocalFit, Observation
from pyomo_rto.adaptation.modifier import ModifierAdaptation
from pyomo_rto.errors import ModelError, positive, suggestion
from pyomo_rto.process import Optimizer
from pyomo_rto.stages import Cycle

__all__ = ["NestedModifierAdaptation"]

_PENALTY = 10.0  # the cost of a scaled violation, in the objective's scale
_CHANGE = 8.0  # standard deviations of the cost that start a finished search again


class NestedModifierAdaptation(ModifierAdaptation):
    """Search for the slope modifiers by the Nelder-Mead method, with the plant as the function.

    One trial optimises the modified model, waits until the plant is there, and takes the measured
    objective, with a penalty for any violated limit. Biases follow the readings as usual. There is
    a slope for each input and each output in use, so this suits small problems. A search that has
    closed in starts again when the measured objective changes.

    Parameters
    ----------
    size : float or mapping, optional
        The first simplex's edge: a change of an output across an input's range, for all outputs
        or by tag. The default is half of what the ranges move the model's output at the start.
    """

    def __init__(self, *, size: float | Mapping[str, float] | None = None) -> None:
        for edge in size.values() if isinstance(size, Mapping) else [] if size is None else [size]:
            positive("size", edge)
        super().__init__(gradients=False)
        self.size, self.gradients = size, _Simplex()
        self._before: dict[str, float] | None = None

    def setup(self, optimizer: Optimizer) -> None:
        """Put the modifiers on the loop's problem."""
        super().setup(optimizer)
        used = self._corrections.used
        for name in self.size if isinstance(self.size, Mapping) else ():
            if name not in used:
                raise ModelError(f"size names {name!r}, which is unused. {suggestion(name, used)}")

    def _estimate(self, observation: Observation) -> LocalFit:
        cycle, search = observation.cycle, self.gradients
        before, self._before = self._before, cycle.inputs
        optimizer, shape = cycle.optimizer, observation.model_slopes.shape
        if not search.trial:
            sizes = self.size
            if not isinstance(sizes, Mapping):
                sizes = dict.fromkeys(observation.outputs if sizes else [], sizes or 0.0)
            usual = np.maximum(observation.reach / 2, 20 * observation.noise)
            edges = [sizes.get(y, x) for y, x in zip(observation.outputs, usual, strict=True)]
            search.start(np.zeros(math.prod(shape)), np.repeat(edges, shape[1]).astype(float))
        elif np.isfinite(observation.residuals).all() and before is not None:
            arrived = optimizer.distance(cycle.inputs, cycle.target or cycle.inputs) < 1e-3
            if arrived or (cycle.sent and optimizer.distance(cycle.inputs, before) < 1e-3):
                cost = self._cost(cycle, observation.residuals)
                steps = np.diag(observation.noise)
                if search.closed:
                    off = [self._cost(cycle, observation.residuals + step) - cost for step in steps]
                    if abs(cost - search.costs[0]) > _CHANGE * math.hypot(*off):
                        search.start(np.array(search.points[0]), np.array(search.edges))
                else:
                    search.tell(cost)
        return LocalFit(observation.residuals, np.reshape(search.trial, shape))

    def _cost(self, cycle: Cycle, residuals: np.ndarray) -> float:
        """The cost at the present inputs, with each output as it was measured."""
        optimizer, corrections = cycle.optimizer, self._corrections
        bias = np.zeros(len(corrections.outputs))
        bias[self._used] = residuals
        corrections.set(bias, np.zeros((bias.size, self._ranges.size)), cycle.inputs)
        state = optimizer.solve(cycle.request.replace(values=cycle.values).at(cycle.inputs))
        beyond = sum(
            max(state.limits[name].excess, 0.0) / scale
            for name, scale in optimizer.limit_scales.items()
        )
        assert state.objective is not None
        return (
            optimizer.problem.sense * state.objective
            + _PENALTY * optimizer.objective_scale * beyond
        )

    def get_state(self) -> dict[str, Any]:
        """Return the modifiers and the search."""
        return super().get_state() | {"before": self._before}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        super().set_state(state)
        self._before = state["before"]

    def __repr__(self) -> str:
        return f"NestedModifierAdaptation(size={self.size!r})"


class _Simplex:
    """Nelder-Mead, one value at a time. SciPy's cannot be paused, saved and taken up again."""

    def __init__(self) -> None:
        self.points: list[list[float]] = []
        self.costs: list[float] = []  # of the first points; the others are still to be tried
        self.edges: list[float] = []
        self.trial: list[float] = []
        self.reach = 0.0  # of the trial beyond the centroid, in the worst point's distances from it
        self.reflected: list[Any] = []
        self.closed = False

    def start(self, point: np.ndarray, edges: np.ndarray) -> None:
        self.points, self.edges = (
            [point.tolist(), *(point + np.diag(edges)).tolist()],
            edges.tolist(),
        )
        self.costs, self.trial, self.closed = [], self.points[0], False

    def tell(self, cost: float) -> None:
        """Take the trial's cost, and choose the next trial."""
        costs, trial = self.costs, self.trial
        if len(costs) < len(self.points):
            costs.append(cost)
        elif self.reach == 1 and not costs[0] <= cost < costs[-2]:
            self.reflected = [trial, cost]
            self._try(2.0 if cost < costs[0] else 0.5 if cost < costs[-1] else -0.5)
            return
        elif self.reach == 2 and cost >= self.reflected[1]:
            self.points[-1], costs[-1] = self.reflected
        elif self.reach >= 1 or cost < min(self.reflected[1], costs[-1]):
            self.points[-1], costs[-1] = trial, cost
        else:
            self.points = ((np.array(self.points) + self.points[0]) / 2).tolist()
            del costs[1:]
        if len(costs) < len(self.points):
            self.trial = self.points[len(costs)]
            return
        order = np.argsort(costs, kind="stable")
        self.points, self.costs = [self.points[i] for i in order], sorted(costs)
        self.closed = bool((np.ptp(self.points, axis=0) < 0.01 * np.array(self.edges)).all())
        if self.closed:
            self.trial = self.points[0]
        else:
            self._try(1.0)

    def _try(self, reach: float) -> None:
        centroid = np.mean(self.points[:-1], axis=0)
        self.reach, self.trial = reach, (centroid + reach * (centroid - self.points[-1])).tolist()

    def get_state(self) -> dict[str, Any]:
        return copy.deepcopy(vars(self))

    def set_state(self, state: Mapping[str, Any]) -> None:
        vars(self).update(copy.deepcopy(dict(state)))
