"""Data reconciliation and parameter estimation, as one block."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import Expression, Objective, Param
from pyomo.core.base.block import BlockData, declare_custom_block

from pyomo_rto.errors import DataError, ModelError, listed, require_known
from pyomo_rto.solvers.private import put

Correlation = Mapping[tuple[str, str], float]


@declare_custom_block(name="Reconciliation", rule="build")
class ReconciliationData(BlockData):
    """Fit a model to readings (Ronholm and Marlin, 2002, eq. 1).

    The block's objective is::

        sum(((measured - reading) / std) ** 2) + sum(((parameter - prior) / prior std) ** 2)

    With correlated errors, the first sum is ``e' inv(R) e``, where ``e`` holds its terms and ``R``
    is their correlation matrix. Free the parameters and deactivate the model's own objective, then
    call ``observe``.

    Parameters
    ----------
    measurements : mapping
        From a tag to a Var or an expression.
    parameters : mapping, optional
        From a tag to a Var, for those that may have a prior.
    correlated : iterable, optional
        Groups of measurements' tags whose errors may be correlated.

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
        correlated: Iterable[Sequence[str]] = (),
    ) -> None:
        """Declare the Params and the objective."""
        fitted = {**measurements, **(parameters or {})}
        self._groups = [list(group) for group in correlated]
        grouped = [tag for group in self._groups for tag in group]
        if len(set(grouped)) < len(grouped) or not set(grouped) <= measurements.keys():
            raise ModelError("correlated= takes groups of measurements, each in one group only.")
        earlier = {tag: group[:i] for group in self._groups for i, tag in enumerate(group)}
        pairs = [(tag, other) for tag, others in earlier.items() for other in others]
        self.center = Param(list(fitted), initialize=0.0, mutable=True)
        self.weight = Param(list(fitted), initialize=0.0, mutable=True)
        self.cross = Param(pairs, initialize=0.0, mutable=True)
        error = {tag: quantity - self.center[tag] for tag, quantity in fitted.items()}
        terms = {tag: self.weight[tag] * error[tag] for tag in fitted}
        for tag, other in pairs:
            terms[tag] = terms[tag] + self.cross[tag, other] * error[other]
        self.residual = Expression(list(fitted), initialize=terms)
        self.objective = Objective(expr=sum(residual**2 for residual in self.residual.values()))

    def observe(
        self, data: Mapping[str, tuple[float, float]], correlation: Correlation | None = None
    ) -> None:
        """Set each reading and prior, as (value, std). One left out, or NaN, is missing.

        ``correlation`` gives a coefficient for pairs of tags that share a group of ``correlated``.
        """
        weights, centers = dict(self.weight.items()), dict(self.center.items())
        require_known(data, weights, "tag")
        for tag, (_, std) in data.items():
            if not std > 0:
                raise DataError(f"The std of '{tag}' must be positive, not {std}.")
        for a, b in correlation or ():
            if (a, b) not in self.cross and (b, a) not in self.cross:
                raise DataError(f"'{a}' and '{b}' are not in one group of correlated=.")
        known = {tag: pair for tag, pair in data.items() if math.isfinite(pair[0])}
        groups = [[tag for tag in group if tag in known] for group in self._groups]
        matrices = [whitening(group, correlation or {}) for group in groups]
        for tag, weight in weights.items():
            center, std = known.get(tag, (0.0, math.inf))
            put(weight, 1 / std)
            put(centers[tag], center)
        for cross in self.cross.values():
            put(cross, 0.0)
        for group, matrix in zip(groups, matrices, strict=True):
            for i, j in zip(*np.tril_indices(len(group)), strict=True):
                param = weights[group[i]] if i == j else self.cross[group[i], group[j]]
                put(param, float(matrix[i, j]) / known[group[j]][1])


def whitening(tags: Sequence[str], correlation: Correlation) -> np.ndarray:
    """Return the lower triangular ``W`` for which ``W' W`` inverts the tags' correlation matrix."""
    place = {tag: i for i, tag in enumerate(tags)}
    matrix = np.eye(len(tags))
    for (a, b), coefficient in correlation.items():
        if a in place and b in place:
            matrix[place[a], place[b]] = matrix[place[b], place[a]] = coefficient
    try:
        return np.tril(np.linalg.inv(np.linalg.cholesky(matrix)))
    except np.linalg.LinAlgError:
        raise DataError(
            f"No errors can have these correlations between {listed(map(repr, tags))}: their "
            "matrix is not positive definite."
        ) from None
