"""Dual modifier adaptation (Marchetti, Chachuat and Bonvin, 2010)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import Constraint, Param

from pyomo_rto.adaptation.differences import evidence, movable, nudged, secant, share
from pyomo_rto.adaptation.gradients import LocalFit, Observation
from pyomo_rto.disjunctive.steering import DualExcitation  # type: ignore[attr-defined]
from pyomo_rto.errors import ModelError
from pyomo_rto.process import Optimizer
from pyomo_rto.process.expressions import assign
from pyomo_rto.solvers.private import put
from pyomo_rto.stages import Cycle

__all__ = ["DualGradients"]

_PROBE = 0.05
_SAME = 1e-6  # of the inputs' ranges


class DualGradients:
    """Take the slopes from the last ``n + 1`` steady states, and keep those well spread.

    The first cycles step each input once. After that the optimum has to lie in one of two balls,
    one on each side of the hyperplane through the last ``n`` points. They are the terms of a
    ``DualExcitation`` block. With ``m`` those points' centre, ``w`` twice their root mean square
    distance from it, and ``a`` the conditioning, the scaled inputs ``v`` must keep::

        w * distance(v) >= a / (1 + a**2) * (2 * |v - m|**2 + w**2 / 2)

    For two inputs that says that the last two steps have an inverse condition number of ``a``.

    Parameters
    ----------
    conditioning
        ``a``, from 0 up to below 1.
    margin
        The least distance from the hyperplane, as a share of the inputs' ranges. The published
        method has 0, which lets the steps shrink until noise swamps the slopes.
    residual
        Take differences of the residuals. False takes those of the plant's outputs, as published.
    """

    def __init__(
        self, *, conditioning: float = 0.1, margin: float = 0.02, residual: bool = True
    ) -> None:
        self.conditioning = share("conditioning", conditioning)
        if self.conditioning == 1:
            raise ModelError("conditioning must be below 1, which would leave the optimum no room.")
        self.margin, self.residual = share("margin", margin), residual
        self._rows: list[list[Any]] = []  # [inputs, values]
        self._slopes: list[list[float]] | None = None
        self._count = 0

    def setup(self, optimizer: Optimizer) -> None:
        """Put the two regions on the loop's problem."""
        process = optimizer.process
        for name, tag in process.inputs.items():
            if tag.discrete:
                raise ModelError(f"DualGradients needs continuous inputs, and '{name}' is not.")
        self._block = b = optimizer.add_block("dual")
        names, inputs = list(process.inputs), [optimizer.components[u] for u in process.inputs]
        b.margin, b.weight, b.floor = (Param(initialize=1.0, mutable=True) for _ in range(3))
        b.center = Param(names, initialize=0.0, mutable=True)
        scales = [process.scale(u) * process.tags[u].conversion.factor for u in names]
        b.regions = r = DualExcitation(inputs=inputs, margin=b.margin, scales=scales)
        distance = sum(r.normal[j] * (u - r.current[j]) for j, u in enumerate(inputs))
        apart = sum((optimizer.expression(u) / process.scale(u) - b.center[u]) ** 2 for u in names)
        least = r.enforced * b.weight * (2 * apart + b.floor)
        r.above.ball = Constraint(expr=distance >= least)
        r.below.ball = Constraint(expr=-distance >= least)

    def fit(self, observation: Observation) -> LocalFit:
        """Take in one more steady state, and solve for the slopes through the last ones."""
        point, n, b = observation.inputs, len(movable(observation.cycle)), self._block
        kept = [row for row in self._rows if abs(point - row[0]).max() > _SAME]
        self._rows = [*kept, [point.tolist(), evidence(observation, self.residual)]][-(n + 1) :]
        self._count += 1
        put(b.margin, 0.0)
        put(b.weight, 0.0)
        if self._count <= n or not n:
            return LocalFit(observation.residuals, np.full(observation.model_slopes.shape, np.nan))

        points, values = (np.array(part, float) for part in zip(*self._rows, strict=True))
        model = observation.model_slopes * (not self.residual)
        last = model if self._slopes is None else np.array(self._slopes)
        slopes = secant(points[:-1] - point, values[:-1] - values[-1], last, _SAME)
        self._slopes = slopes.tolist()

        center = points[-n:].mean(axis=0)
        width = float(2 * np.sqrt(((points[-n:] - center) ** 2).sum(axis=1).mean()))
        tightness = self.conditioning / (1 + self.conditioning**2)
        assign(b.center, center)
        put(b.margin, self.margin)
        put(b.floor, width**2 / 2)
        if tightness and width > 100 * _SAME:
            put(b.weight, tightness / width)
            put(b.margin, min(self.margin, width / tightness / 4))  # within the balls
        return LocalFit(observation.residuals, slopes - model)

    def excite(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """Step each input once at the start. Later moves are the optimum's own."""
        names = movable(cycle)
        if self._count <= len(names):
            return nudged(cycle, cycle.inputs, names[self._count - 1], _PROBE)
        return setpoints

    def get_state(self) -> dict[str, Any]:
        """Return the last points and slopes."""
        return {"rows": self._rows, "slopes": self._slopes, "count": self._count}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._rows, self._slopes, self._count = state["rows"], state["slopes"], state["count"]

    def __repr__(self) -> str:
        return (
            f"DualGradients(conditioning={self.conditioning}, margin={self.margin}, "
            f"residual={self.residual})"
        )
