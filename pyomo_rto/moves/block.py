"""Move moderation as a block."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Objective, Param, Var
from pyomo.core.base.block import BlockData, declare_custom_block

from pyomo_rto.analysis import arrays
from pyomo_rto.errors import DataError, ModelError, positive, suggestion
from pyomo_rto.process.expressions import assign
from pyomo_rto.process.tags import present_value


def by_input(
    argument: str, given: Mapping[str, Any] | None, defaults: Mapping[str, Any], zero: bool = False
) -> dict[str, float]:
    """Return a positive number for each input, or raise."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{argument} must be a mapping from an input's tag to a number.")
    for name in given or {}:
        if name not in defaults:
            raise ModelError(f"{argument} names no input {name!r}. {suggestion(name, defaults)}")
    return {
        name: positive(f"{argument}[{name!r}]", number, zero=zero)
        for name, number in {**defaults, **(given or {})}.items()
    }


@declare_custom_block(name="Moderation", rule="build")
class ModerationData(BlockData):
    """Trade a little profit for a shorter move (Ronholm and Marlin, 2002, equations 3 to 7).

    Deactivate the model's objective and minimise ``cost`` instead::

        cost = theta * sum(weight[u] * ((u - current[u]) / range[u])**2) + loss**2
        loss = the optimal profit less the profit, or the cost less the optimal cost
        loss <= cap
        (u - current)' inv(covariance) (u - current) >= ucl
        u = optimum + s * ridge,  for any s

    The model's own constraints stay in force. The last three lines are optional, and ``aim`` sets
    their numbers. The significance constraint is not convex: a local solver stays on the side where
    it starts. Start from the optimum, which is feasible if it passed the Hotelling test.

    Parameters
    ----------
    inputs : mapping
        From a tag to a Var.
    objective
        The model's Objective, or an expression to minimise.
    theta
        The weight of the move, in the objective's units squared.
    weights, ranges : mapping, optional
        By tag. The defaults are 1, and the distance between the Var's bounds.
    cap
        The largest loss, in the objective's units.

    Attributes
    ----------
    cost, move, along : Expression
        What to minimise, the weighted squared move, and ``s`` for a ridge of unit scaled length.
    loss : Var
        As above.
    theta, cap, weight, current, ucl, least, most : Param
        As above. ``least`` and ``most`` bound ``along``, to choose a side.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import Moderation
    >>> m = pyo.ConcreteModel()
    >>> m.u = pyo.Var(bounds=(0, 10), initialize=4)
    >>> m.profit = pyo.Objective(expr=-((m.u - 4) ** 2), sense=pyo.maximize)
    >>> m.moderation = Moderation(inputs={"u": m.u}, objective=m.profit, theta=1e4, cap=1.0)
    >>> m.moderation.aim(current={"u": 0.0}, optimum={"u": 4.0}, best=0.0)
    >>> m.profit.deactivate()
    >>> m.moderate = pyo.Objective(expr=m.moderation.cost)
    >>> _ = pyo.SolverFactory("rto.ipopt").solve(m)
    >>> round(m.u.value, 6)
    3.0
    """

    def build(
        self,
        *index: Any,
        inputs: Mapping[str, Any],
        objective: Any,
        theta: float,
        weights: Mapping[str, float] | None = None,
        ranges: Mapping[str, float] | None = None,
        cap: float | None = None,
    ) -> None:
        """Declare the problem, with nothing aimed at yet."""
        names, count = list(inputs), range(len(inputs))
        spans = {name: _span(var) for name, var in inputs.items()}
        self._ranges = np.array(list(by_input("ranges", ranges, spans).values()))
        weights = by_input("weights", weights, dict.fromkeys(names, 1.0), zero=True)
        cap = positive("cap", math.inf if cap is None else cap, zero=True, infinite=True)
        start = {name: present_value(var) or 0.0 for name, var in inputs.items()}
        self.theta = Param(initialize=positive("theta", theta, zero=True), mutable=True)
        self.weight = Param(names, initialize=weights, mutable=True)
        self.current, self.optimum = (Param(names, initialize=start, mutable=True) for _ in "ab")
        self.best = Param(initialize=0.0, mutable=True)
        self.cap = Param(initialize=cap, mutable=True)
        steps, offsets = (
            [
                (inputs[u] - point[u]) / size
                for u, size in zip(names, self._ranges.tolist(), strict=True)
            ]
            for point in (self.current, self.optimum)
        )

        stated = getattr(objective, "ctype", None) is Objective
        sense, level = (int(objective.sense), objective.expr) if stated else (1, objective)
        self.loss = Var(bounds=(None, self.cap), initialize=0.0)
        self.shortfall = Constraint(expr=self.loss == sense * (level - self.best))
        self.move = Expression(
            expr=sum(self.weight[u] * step**2 for u, step in zip(names, steps, strict=True))
        )
        self.cost = Expression(expr=self.theta * self.move + self.loss**2)

        identity = {(i, u): float(names[i] == u) for i in count for u in names}
        self.whitening = Param(count, names, initialize=identity, mutable=True)
        self.ucl = Param(initialize=-math.inf, mutable=True)
        whitened = [_row(self.whitening, i, names, steps) for i in count]
        self.significance = Constraint(expr=(self.ucl, sum(z**2 for z in whitened), None))

        self.axes = Param(count, names, initialize=identity, mutable=True)
        self.least = Param(initialize=-math.inf, mutable=True)
        self.most = Param(initialize=math.inf, mutable=True)
        self.width = Param(count[1:], initialize=math.inf, mutable=True)
        self.along = Expression(expr=_row(self.axes, 0, names, offsets))
        self.side = Constraint(expr=(self.least, self.along, self.most))
        self.ridge = Constraint(count[1:])
        for i in count[1:]:
            self.ridge[i] = (-self.width[i], _row(self.axes, i, names, offsets), self.width[i])

    def aim(
        self,
        *,
        current: Mapping[str, float],
        optimum: Mapping[str, float],
        best: float,
        covariance: Any = None,
        ucl: float | None = None,
        hessian: Any = None,
    ) -> None:
        """Set the numbers of one move. Matrices are in the order of ``inputs``, or frames by tag.

        Parameters
        ----------
        current, optimum
            The present setpoints and the model's optimum, by tag.
        best
            The objective's value at the optimum.
        covariance, ucl
            The optimum's covariance and the control limit, to require a significant move.
        hessian
            Minus the Hessian of the profit at the optimum, to keep to its flattest direction.
        """
        names, scale = list(self.current), np.outer(self._ranges, self._ranges)
        if (covariance is None) != (ucl is None):
            raise DataError("The significance constraint needs both covariance and ucl.")
        covariance = arrays.ordered("covariance", covariance, names, names)
        hessian = arrays.ordered("hessian", hessian, names, names)
        whitening = axes = None
        if ucl is not None:
            ucl = positive("ucl", ucl, zero=True)
            matrix = arrays.symmetric("covariance", covariance, len(names)) / scale
            if not arrays.definite(matrix):
                raise DataError("covariance is not positive definite.")
            whitening = np.linalg.inv(np.linalg.cholesky(matrix))
        if hessian is not None:
            axes = np.linalg.eigh(arrays.symmetric("hessian", hessian, len(names)) * scale)[1].T
        points = []
        for argument, point in (("current", current), ("optimum", optimum)):
            if not isinstance(point, Mapping) or set(point) != set(names):
                raise DataError(f"{argument} must map each of {names} to a number.")
            points.append(arrays.array(argument, [point[u] for u in names], (None,)))
        best = float(arrays.array("best", best, ()))
        self.place(points[0], points[1], best, whitening, ucl, axes)

    def place(
        self,
        current: np.ndarray,
        optimum: np.ndarray,
        best: float,
        whitening: np.ndarray | None,
        ucl: float | None,
        axes: np.ndarray | None,
    ) -> None:
        """Do what ``aim`` does, with checked matrices in the scaled inputs.

        The first row of ``axes`` is the ridge, and the others are the directions to keep out of.
        """
        size = current.size
        assign([*self.current.values(), *self.optimum.values()], [current, optimum])
        limit = -math.inf if whitening is None else ucl
        assign([self.best, self.ucl, self.least, self.most], [best, limit, -math.inf, math.inf])
        for param, rows in ((self.whitening, whitening), (self.axes, axes)):
            matrix = np.zeros((size, size))
            matrix[: size if rows is None else len(rows)] = np.eye(size) if rows is None else rows
            assign(param, matrix)
        blocked = 0 if axes is None else len(axes)
        assign(self.width, [0.0 if i < blocked else math.inf for i in self.width])


def _span(var: Any) -> float | None:
    low, high = getattr(var, "bounds", (None, None))
    return None if low is None or high is None else high - low


def _row(matrix: Any, i: int, names: list[str], terms: list[Any]) -> Any:
    return sum(matrix[i, name] * term for name, term in zip(names, terms, strict=True))
