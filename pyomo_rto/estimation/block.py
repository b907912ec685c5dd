"""Data reconciliation and parameter estimation, as one block."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pyomo.core import Expression, Objective, Param
from pyomo.core.base.block import BlockData, declare_custom_block

from pyomo_rto.errors import DataError, suggestion


@declare_custom_block(name="Reconciliation", rule="build")
class ReconciliationData(BlockData):
    """Fit a model to readings (Ronholm and Marlin, 2002, eq. 1).

    The block's objective is::

        sum(((measured - reading) / std) ** 2) + sum(((parameter - prior) / prior std) ** 2)

    Free the parameters and deactivate the model's own objective, then call ``observe``.

    Parameters
    ----------
    measurements : mapping
        From a tag to a Var or an expression.
    parameters : mapping, optional
        From a tag to a Var, for those that may have a prior.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import Reconciliation
    >>> m = pyo.ConcreteModel()
    >>> m.flow = pyo.Var(["in", "out"])
    >>> m.balance = pyo.Constraint(expr=m.flow["in"] == m.flow["out"])
    >>> m.fit = Reconciliation(measurements={"F1": m.flow["in"], "F2": m.flow["out"]})
    >>> m.fit.observe({"F1": (10.0, 0.1), "F2": (10.5, 0.2)})
    >>> _ = pyo.SolverFactory("rto.ipopt").solve(m)
    >>> round(m.flow["in"].value, 6)
    10.1
    """

    def build(
        self,
        *index: Any,
        measurements: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        """Declare the Params and the objective."""
        fitted = {**measurements, **(parameters or {})}
        self.center = Param(list(fitted), initialize=0.0, mutable=True)
        self.weight = Param(list(fitted), initialize=0.0, mutable=True)
        self.residual = Expression(
            list(fitted), rule=lambda b, tag: b.weight[tag] * (fitted[tag] - b.center[tag])
        )
        self.objective = Objective(expr=sum(residual**2 for residual in self.residual.values()))

    def observe(self, data: Mapping[str, tuple[float, float]]) -> None:
        """Set each reading and prior, as (value, std). One left out, or NaN, is missing."""
        for tag, (_, std) in data.items():
            if tag not in self.weight:
                raise DataError(f"There is no tag {tag!r}. {suggestion(tag, self.weight)}")
            if not std > 0:
                raise DataError(f"The std of '{tag}' must be positive, not {std}.")
        for tag, weight in self.weight.items():
            center, std = data.get(tag, (math.nan, 1.0))
            known = math.isfinite(center)
            weight._value, self.center[tag]._value = (1 / std, center) if known else (0.0, 0.0)
