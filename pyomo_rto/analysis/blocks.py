"""Confidence regions of constrained optima, and their overlap, as blocks with complementarity."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Expression, Var
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.mpec import Complementarity, complements

from pyomo_rto.analysis import arrays
from pyomo_rto.analysis.optimum import UncertainOptimum, comparable, radius_squared
from pyomo_rto.errors import DataError, probability


@declare_custom_block(name="ConfidenceRegion", rule="build")
class ConfidenceRegionData(BlockData):
    """Keep ``x`` in the confidence region of a constrained optimum.

    With the bounds and any linearised limits written as ``G x <= g + B z``::

        u = center + spread z,    z' z <= chi2(level, n)
        hessian (u - x) = G' mu
        0 <= mu   complements   g + B z - G x >= 0

    These are equations 10 and 11 of Yip and Marlin (2003), with ``z`` the parameters' error in
    standard deviations. The multipliers and the slacks are scaled to be of order one. Without
    limits every Var is bounded, so ``gdp.bigm`` and ``gdp.hull`` need no further numbers after
    ``mpec.simple_disjunction``.

    Parameters
    ----------
    optimum : UncertainOptimum
        The unconstrained optimum, with its limits if it has any.
    lower, upper
        The inputs' bounds. None and infinity are no bound.
    level
        The confidence level.

    Attributes
    ----------
    x : Var
        The constrained optimum, indexed by ``optimum.names``.
    u : Expression
        The unconstrained optimum that it comes from.
    z, multiplier, slack : Var
        As above.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import ConfidenceRegion
    >>> m = pyo.ConcreteModel()
    >>> m.region = ConfidenceRegion(optimum=UncertainOptimum([0.0], [[1.0]], [[1.0]]), upper=[1])
    >>> m.lowest = pyo.Objective(expr=m.region.x[0])
    >>> pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=1e-8)
    >>> _ = pyo.SolverFactory("rto.ipopt").solve(m)
    >>> round(m.region.x[0].value, 3)
    -1.96
    """

    def build(
        self,
        *index: Any,
        optimum: UncertainOptimum,
        lower: Any = None,
        upper: Any = None,
        level: float = 0.95,
    ) -> None:
        """Declare the region."""
        if not isinstance(optimum, UncertainOptimum):
            raise DataError(f"optimum must be an UncertainOptimum, not {type(optimum).__name__}.")
        size = optimum.center.size
        lower, upper = arrays.box(lower, upper, optimum.names)
        c = radius_squared(probability("level", level), size)
        _declare_point(self, [optimum], lower, upper, c, optimum.project(lower, upper))
        _declare_region(self, list(self.x.values()), optimum, lower, upper, c, c)


@declare_custom_block(name="Overlap", rule="build")
class OverlapData(BlockData):
    """A point ``x`` that lies in two confidence regions of squared radius ``c``.

    Minimising ``c`` is equation 12 of Yip and Marlin (2003). It is not convex: a local solver can
    end too high. ``pyomo_rto.overlap`` finds the global minimum, and so does a global solver after
    ``mpec.simple_disjunction`` and ``gdp.bigm``. Every Var is bounded for that purpose.

    Parameters
    ----------
    a, b : UncertainOptimum
        The two optima.
    lower, upper
        The inputs' bounds. None and infinity are no bound.

    Attributes
    ----------
    c, x : Var
        The squared radius, and the common point.
    a, b : Block
        Each has the rest of the components of a ``ConfidenceRegion``.
    """

    def build(
        self,
        *index: Any,
        a: UncertainOptimum,
        b: UncertainOptimum,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        """Declare both regions."""
        comparable(a=a, b=b)
        lower, upper = arrays.box(lower, upper, a.names)
        peaks = a.project(lower, upper), b.project(lower, upper)
        known = min(a.distance(peaks[1], lower, upper), b.distance(peaks[0], lower, upper))
        largest = 1.01 * known + 1.0
        self.c = Var(bounds=(0, largest), initialize=known)
        _declare_point(self, [a, b], lower, upper, largest, (peaks[0] + peaks[1]) / 2)
        self.a, self.b = Block(concrete=True), Block(concrete=True)
        for block, optimum in ((self.a, a), (self.b, b)):
            _declare_region(block, list(self.x.values()), optimum, lower, upper, self.c, largest)


def _declare_point(
    block: Any,
    optima: Sequence[UncertainOptimum],
    lower: np.ndarray,
    upper: np.ndarray,
    largest: float,
    start: np.ndarray,
) -> None:
    """Declare ``x``, within the reach of each region: a projection lengthens no distance."""
    low, high = lower, upper
    for optimum in optima:
        if optimum.limits is None:
            peak = optimum.project(lower, upper)
            reach = optimum.stretch * np.sqrt(largest * optimum.compliance.diagonal())
            low, high = np.maximum(low, peak - reach), np.minimum(high, peak + reach)
    block.x = Var(optima[0].names)
    for x, *numbers in zip(block.x.values(), low, high, np.clip(start, low, high), strict=True):
        x.bounds = [float(side) if math.isfinite(side) else None for side in numbers[:2]]
        x.set_value(float(numbers[2]))


def _declare_region(
    block: Any,
    x: list[Any],
    optimum: UncertainOptimum,
    lower: np.ndarray,
    upper: np.ndarray,
    c: Any,
    largest: float,
) -> None:
    rows, room, moving = optimum.inequalities(lower, upper)
    stretch, compliance = optimum.stretch or 1.0, optimum.compliance
    norms = stretch * np.sqrt(np.einsum("ij,jk,ik->i", rows, compliance, rows))
    norms[norms == 0] = 1.0
    rows, room, moving = rows / norms[:, None], room / norms, moving / norms[:, None]
    pushes = stretch**2 * compliance @ rows.T
    radius, sides = math.sqrt(largest), range(len(room))

    block.z = Var(range(optimum.spread.shape[1]), bounds=(-radius, radius), initialize=0.0)
    block.multiplier = Var(sides, bounds=(0, None), initialize=0.0)
    block.slack = Var(sides, bounds=(0, None), initialize=0.0)
    z, multipliers = list(block.z.values()), list(block.multiplier.values())
    if z:
        block.ellipsoid = Constraint(expr=sum(error**2 for error in z) <= c)
    block.u, block.stationarity = Expression(optimum.names), Constraint(optimum.names)
    for i, name in enumerate(optimum.names):
        block.u[name] = float(optimum.center[i]) + _dot(optimum.spread[i], z)
        gap = block.u[name] - x[i] - _dot(pushes[i], multipliers)
        block.stationarity[name] = gap / (stretch * math.sqrt(compliance[i, i])) == 0
    block.room, block.complementarity = Constraint(sides), Complementarity(sides)
    for k, slack in block.slack.items():
        block.room[k] = slack == float(room[k]) + _dot(moving[k], z) - _dot(rows[k], x)
        slack.set_value(max(float(room[k] - rows[k] @ [var.value for var in x]), 0.0))
        block.complementarity[k] = complements(multipliers[k] >= 0, slack >= 0)

    if optimum.limits is None:  # neither x nor u - x moves further than u does
        peak = optimum.project(lower, upper)
        pulls = abs(optimum.hessian @ (optimum.center - peak))
        pulls += radius * stretch * np.sqrt(optimum.hessian.diagonal())
        for k, i in enumerate(abs(rows).argmax(axis=1)):
            multipliers[k].setub(float(pulls[i] * norms[k] / stretch**2))
            block.slack[k].setub(
                max(float(room[k] - rows[k] @ peak) + radius, block.slack[k].value)
            )


def _dot(numbers: np.ndarray, variables: Sequence[Any]) -> Any:
    return sum(a * var for a, var in zip(numbers.tolist(), variables, strict=True) if a)
