"""Prepare a copy of a disjunctive model for Pyomo's own transformations and solvers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap, DefaultComponentMap
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr, fbbt
from pyomo.core import (
    Block,
    Constraint,
    ConstraintList,
    Objective,
    Suffix,
    TransformationFactory,
    Var,
    value,
)
from pyomo.core.expr import ProductExpression
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from pyomo_rto.errors import ModelError, SolveError, listed
from pyomo_rto.process.expressions import EVERYWHERE, rewrite, variables
from pyomo_rto.process.modes import enclosing_term

_ROUNDS = 4  # of passing bounds through the model and its terms
_Bounds = dict[int, tuple[Any, float, float]]


def snapshot(model: Any, watched: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Return a copy in which all that is settled is a plain number, and its copies of some Vars.

    The copy's unbounded Vars take the bounds that its constraints imply.
    """
    memo: dict[Any, Any] = {}
    copy = model.clone(memo)
    for suffix in list(copy.component_objects(Suffix, descend_into=EVERYWHERE)):
        if suffix.local_name in ("scaling_factor", "dual"):
            suffix.parent_block().del_component(suffix)
    for var in copy.component_data_objects(Var, descend_into=EVERYWHERE):
        low, high = var.bounds = var.bounds
        if var.fixed or (low is not None and low == high):
            var.fix(var.value if var.fixed else low, skip_validation=True)
        elif var.value is not None:
            var.set_value(min(max(var.value, _low(var)), _high(var)), skip_validation=True)

    def settled(node: Any) -> Any:
        if not node.is_potentially_variable() or (node.is_variable_type() and node.fixed):
            return value(node)
        if getattr(node, "ctype", None) is Objective:  # which SCIP's interface cannot look into
            return rewrite(node.expr, settled, done)
        if isinstance(node, ProductExpression) and any(map(_is_zero, node.args)):
            return 0.0
        return None

    done: dict[int, Any] = {}
    for objective in copy.component_data_objects(Objective, active=True):
        objective.set_value(rewrite(objective.expr, settled, done))
    for row in list(copy.component_data_objects(Constraint, True, False, EVERYWHERE)):
        _simplify(row, rewrite(row.body, settled, done))
    _imply_bounds(copy)
    _secure_nesting(copy)
    return copy, [memo[id(var)] for var in watched]


def _is_zero(node: Any) -> bool:
    return not (variables(node) or value(node))


def _simplify(row: Any, body: Any) -> None:
    low, high = row.lb, row.ub
    if variables(body) and (low is not None or high is not None):
        row.set_value(body == low if low == high else (low, body, high))
        return
    row.deactivate()
    number = 0.0 if variables(body) else value(body)
    slack = 1e-8 * max(1.0, abs(number))
    if (low is not None and number < low - slack) or (high is not None and number > high + slack):
        block = row.parent_block()
        while block is not None and not hasattr(block, "indicator_var"):
            block = block.parent_block()
        if block is None or (block.indicator_var.fixed and block.indicator_var.value):
            raise SolveError(f"'{row.name}' cannot be met at the given values")
        block.indicator_var.fix(False)


def _low(var: Any) -> float:
    return -math.inf if var.lb is None else var.lb  # type: ignore[no-any-return]


def _high(var: Any) -> float:
    return math.inf if var.ub is None else var.ub  # type: ignore[no-any-return]


def _apply(bounds: _Bounds) -> None:
    for var, low, high in bounds.values():
        var.bounds = (None if low == -math.inf else low, None if high == math.inf else high)


def _within(scope: Any) -> _Bounds | None:
    """Return the bounds that hold wherever a block's constraints do, or None if they never do."""
    rows = list(scope.component_data_objects(Constraint, True, False, Block))
    choices = list(scope.component_data_objects(Disjunction, True, False, Block))
    used = _used_in(scope) + [v for c in choices for d in c.disjuncts for v in _used_in(d)]
    before = {id(var): (var, _low(var), _high(var)) for var in used}
    try:
        for _ in range(_ROUNDS if choices else 1):
            for row in rows + rows[::-1]:
                fbbt(row, feasibility_tol=1e-6)
            for choice in choices:
                found = [b for d in choice.disjuncts if d.active and (b := _within(d)) is not None]
                shared = set.intersection(*map(set, found)) if found else set()
                _apply(
                    {
                        k: (before[k][0], min(b[k][1] for b in found), max(b[k][2] for b in found))
                        for k in shared
                    }
                )
        return {key: (var, _low(var), _high(var)) for key, (var, _, _) in before.items()}
    except InfeasibleConstraintException:
        return None
    finally:
        _apply(before)


def _used_in(block: Any) -> list[Any]:
    rows = block.component_data_objects(Constraint, True, False, EVERYWHERE)
    return [var for row in rows for var in variables(row.expr)]


def _imply_bounds(copy: Any) -> None:
    choices = copy.component_data_objects(Disjunction, True, False, Block)
    needy = [var for c in choices for d in c.disjuncts for var in _used_in(d)]
    if all(var.has_lb() and var.has_ub() for var in needy):
        return
    with LoggingIntercept(module="pyomo"):
        implied = _within(copy)
    if implied is None:
        raise SolveError("the constraints contradict each other")
    for var, low, high in implied.values():
        room = 1e-6 * max(abs(x) for x in (1.0, low, high) if math.isfinite(x))  # for round-off
        if var.lb is None and low > -math.inf:
            var.setlb(low - room)
        if var.ub is None and high < math.inf:
            var.setub(high + room)


def _secure_nesting(copy: Any) -> None:
    """Avoid two faults of big-M in an inner term: a loose indicator, and a negative M."""
    links = ConstraintList()
    copy.add_component(unique_component_name(copy, "nesting"), links)
    for term in copy.component_data_objects(Disjunct, True, False, EVERYWHERE):
        if (outer := enclosing_term(term)) is None:
            continue
        links.add(term.binary_indicator_var <= outer.binary_indicator_var)
        for row in list(term.component_data_objects(Constraint, True, False, Block)):
            least, most = compute_bounds_on_expr(row.body)
            low = None if None not in (least, row.lb) and least > row.lb else row.lb
            high = None if None not in (most, row.ub) and most < row.ub else row.ub
            if low is None and high is None:
                row.deactivate()
            elif (low, high) != (row.lb, row.ub):
                row.set_value((low, row.body, high))


def transform(copy: Any, name: str) -> None:
    """Apply a transformation, and if it fails for want of bounds, say which."""
    choices = list(copy.component_data_objects(Disjunction, True, False, EVERYWHERE))
    used = {
        c: list(ComponentMap((v, 0) for d in c.disjuncts for v in _used_in(d))) for c in choices
    }
    options = {}
    if name == "gdp.hull":  # which would otherwise ask Gurobi where a logarithm is defined
        options["well_defined_points"] = {
            choice: DefaultComponentMap(float, [(var, _inside(var)) for var in found])
            for choice, found in used.items()
            if any(
                row.body.polynomial_degree() is None
                for term in choice.disjuncts
                for row in term.component_data_objects(Constraint, True, False, EVERYWHERE)
            )
        }
    missing = {
        f"{'a lower' if var.lb is None else 'an upper'} bound on '{var.name}'": None
        for found in used.values()
        for var in found
        if None in var.bounds
    }
    try:
        with LoggingIntercept(module="pyomo"):
            TransformationFactory(name).apply_to(copy, **options)
    except GDP_Error as error:
        if not missing:
            raise ModelError(f"'{name}' failed: {error}") from None
        raise ModelError(
            f"'{name}' needs {listed(missing)}, and the model implies none. Give it, or leave "
            "transformation= out: 'rto.gdp' needs no bounds."
        ) from None


def _inside(var: Any) -> float:
    low, high = _low(var), _high(var)
    return (low + high) / 2 if high - low < math.inf else min(max(1.0, low), high)
