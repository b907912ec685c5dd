"""The intervals of a disjunction's terms: their ends, their conditions and the bounds implied."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import Constraint, Var, value
from pyomo.core.expr import NPV_MaxExpression, NPV_MinExpression, polynomial_degree

from pyomo_rto.disjunctive.quantities import checked_number
from pyomo_rto.errors import ModelError
from pyomo_rto.process.expressions import leaves, variables


def require_rising(name: str, points: Sequence[Any]) -> None:
    """Raise unless each point lies above the one before. None is an open end."""
    numbers = [value(point) for point in points if point is not None]
    if any(point is None for point in points[1:-1]) or any(a >= b for a, b in pairwise(numbers)):
        shown = [None if point is None else value(point) for point in points]
        raise ModelError(f"{name} must rise from each to the next, but they are {shown}.")


def end(name: str, given: Any) -> Any:
    """Return one end of an interval, with None for an open one."""
    if given is None or (isinstance(given, Real) and math.isinf(given)):
        return None
    return checked_number(name, given)


def confine(term: Any, quantity: Any, lower: Any, upper: Any) -> None:
    """Give a term the conditions ``lower <= quantity <= upper``."""
    if lower is not None and (lower is upper or (_plain(lower, upper) and lower == upper)):
        term.at = Constraint(expr=quantity == lower)
        return
    if lower is not None:
        term.lower = Constraint(expr=quantity >= lower)
    if upper is not None:
        term.upper = Constraint(expr=quantity <= upper)


def _plain(*things: Any) -> bool:
    return all(isinstance(thing, Real) for thing in things)


def _reach(expression: Any) -> tuple[Any, Any]:
    """The range of an expression, if no Param or fixed Var can change it."""
    if any(not leaf.is_variable_type() or leaf.fixed for leaf in leaves(expression)):
        return None, None
    if expression.is_variable_type():
        return expression.lower, expression.upper
    if any(leaves(b) for v in variables(expression) for b in (v.lower, v.upper) if b is not None):
        return None, None
    return compute_bounds_on_expr(expression)  # type: ignore[no-any-return]


def implied_bounds(
    argument: Any, pieces: Sequence[Any], ends: Sequence[tuple[Any, Any]]
) -> tuple[Any, Any]:
    """Bounds on the values of some pieces that follow their Params, or None where there are none.

    A piece is a number, an expression or a function of ``argument``, between its ``ends``.
    """
    extremes: list[Any] = []
    for piece, pair in zip(pieces, ends, strict=True):
        low, high = (own if x is None else x for x, own in zip(pair, _reach(argument), strict=True))
        stand_in = Var(initialize=1.0)
        stand_in.construct()
        function = is_function(piece)
        formula = piece(stand_in) if function else piece
        used = variables(formula)
        if not used:
            extremes.append(formula)
        elif function and (low is None or high is None or variables(low) or variables(high)):
            return None, None
        elif function and all(v is stand_in for v in used) and polynomial_degree(formula) == 1:
            extremes += [piece(low), piece(high)]
        else:
            stand_in.bounds = (low, high) if function else (None, None)
            extremes += _reach(formula)
    if any(x is None for x in extremes):
        return None, None
    if _plain(*extremes):
        return min(extremes), max(extremes)
    return NPV_MinExpression(tuple(extremes)), NPV_MaxExpression(tuple(extremes))


def is_function(piece: Any) -> bool:
    """Whether a piece is a Python function. Pyomo's expressions are callable too."""
    return callable(piece) and not hasattr(piece, "is_expression_type")
