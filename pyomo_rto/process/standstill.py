"""What vanishes with a flow: the quantities that follow it to zero, and the parameters it hides."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import Var
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.calculus.derivatives import differentiate

from pyomo_rto.process.expressions import leaves, nodes, rewrite, variables
from pyomo_rto.process.structure import Structure
from pyomo_rto.process.tags import present_value
from pyomo_rto.solvers.newton import TRACE

_HUGE = 1e20  # stands for a missing bound, since zero times infinity has no sign
_DRIFT = 1e3  # the factor by which a disturbance or a parameter may change, with its sign kept
_DEEPEST = 40


class NonNegativeStates:
    """Finds the states that the equations themselves keep at zero or above.

    ``flow == gain * opening`` is one, and ``vent == made - used`` is not.

    Parameters
    ----------
    structures
        The model in each of its terms.
    inputs, drifting
        The bounds of each input by its ``id``, and the disturbances and parameters.
    """

    def __init__(
        self,
        structures: list[Structure],
        inputs: Mapping[int, tuple[float, float]],
        drifting: Iterable[Any],
    ) -> None:
        self._structures, self._ranges = structures, dict(inputs)
        for leaf in drifting:
            x = present_value(leaf)
            low, high = sorted((x / _DRIFT, x * _DRIFT)) if x else (-_HUGE, _HUGE)
            self._ranges[id(leaf)] = low, high
        self._floors: dict[int, float] = {}

    def is_zero(self, var: Any) -> bool:
        """Whether the least value that a state can take, whatever its own bounds, is zero."""
        return self._floor(var, 0) == 0

    def _floor(self, var: Any, depth: int) -> float:
        if id(var) not in self._floors:
            self._floors[id(var)] = -math.inf
            rows = {id(r): r for each in self._structures for r in [each.definition_of(var)]}
            if depth < _DEEPEST and id(None) not in rows:
                self._floors[id(var)] = min(self._least(var, r, depth) for r in rows.values())
        return self._floors[id(var)]

    def _least(self, var: Any, row: Any, depth: int) -> float:
        residual = row.body - row.upper
        ranged = {id(x): self._stand_in(x, depth) for x in leaves(residual) if x is not var}
        try:
            slope = differentiate(residual, wrt=var, mode="reverse_symbolic")
            if any(other is var for other in variables(slope)):
                return -math.inf
            rest = rewrite(residual, lambda node: 0.0 if node is var else None, {})
            low = compute_bounds_on_expr(rewrite(-rest / slope, lambda x: ranged.get(id(x)), {}))[0]
        except Exception:  # Pyomo cannot differentiate or bound every kind of node
            return -math.inf
        return -math.inf if low is None else float(low)

    def _stand_in(self, leaf: Any, depth: int) -> Any:
        """Return a new Var with the range of a leaf, or None for a constant."""
        if id(leaf) in self._ranges:
            low, high = self._ranges[id(leaf)]
        elif leaf.is_fixed():
            return None
        else:
            low, high = leaf.lb or 0.0, _HUGE if leaf.ub is None else leaf.ub
            if leaf.is_continuous() and low <= TRACE:
                low = self._floor(leaf, depth + 1)
        var = Var(bounds=(max(low, -_HUGE), min(high, _HUGE)))
        var.construct()
        return var


def hidden(rows: list[Any]) -> set[int]:
    """Return the ``id`` of each leaf that some rows use, but only as a factor of a shut flow."""
    zero = {id(row.body) for row in rows if _shuts(row)}
    if not zero:
        return set()
    sides = [row.expr.args for row in rows if getattr(row, "equality", False)]
    count = 0
    while count < len(zero):
        count = len(zero)
        for pair in (pair for pair in sides if len(pair) == 2):
            for left, right in (pair, pair[::-1]):
                if _vanishes(right, zero) and getattr(left, "is_variable_type", bool)():
                    zero.add(id(left))
    used = {id(leaf) for row in rows for leaf in leaves(row.expr)}
    seen = {id(node) for row in rows for node in nodes(row.expr, lambda n: _vanishes(n, zero))}
    return used - seen


def _shuts(row: Any) -> bool:
    if not hasattr(row, "body") or not getattr(row.body, "is_variable_type", bool)():
        return False
    return bool(len(leaves(row.expr)) == 1 and row.ub == 0 and 0 in (row.lb, row.body.lb))


def _vanishes(node: Any, zero: set[int], depth: int = 0) -> bool:
    if id(node) in zero:
        return True
    if depth > _DEEPEST or not getattr(node, "is_expression_type", bool)():
        return False
    parts = (_vanishes(arg, zero, depth + 1) for arg in node.args)
    if isinstance(node, numeric_expr.ProductExpression):
        return any(parts)
    if isinstance(node, (numeric_expr.SumExpression, numeric_expr.NegationExpression)):
        return all(parts)
    if isinstance(node, numeric_expr.PowExpression):
        return next(parts) and (present_value(node.args[1]) or 0.0) > 0
    root = isinstance(node, numeric_expr.UnaryFunctionExpression) and node.getname() == "sqrt"
    divided = isinstance(node, numeric_expr.DivisionExpression)
    return (root or divided or node.is_named_expression_type()) and next(parts)
