"""Walk and rewrite Pyomo expressions, visiting each shared node once and without recursion."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint, Expression, Objective
from pyomo.core.expr import numeric_expr
from pyomo.gdp import Disjunct

from pyomo_rto.solvers.private import put

EVERYWHERE = (Block, Disjunct)
"""What to descend into, to reach the terms of disjunctions too."""


def nodes(expression: Any, stop: Callable[[Any], bool] | None = None) -> Iterator[Any]:
    """Yield each node and leaf once, without looking inside those that ``stop`` accepts."""
    seen, stack = set(), [expression]
    while stack:
        node = stack.pop()
        if node.__class__ in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        yield node
        if node.is_expression_type() and not (stop and stop(node)):
            stack.extend(reversed(node.args))


def leaves(expression: Any) -> list[Any]:
    """Return the Vars and the mutable Params of an expression."""
    return [
        node
        for node in nodes(expression)
        if node.is_variable_type() or (node.is_parameter_type() and not node.is_constant())
    ]


def variables(expression: Any) -> list[Any]:
    """Return the Vars of an expression, fixed or not."""
    return [node for node in nodes(expression) if node.is_variable_type()]


def rewrite(expression: Any, replacement: Callable[[Any], Any], done: dict[int, Any]) -> Any:
    """Return ``expression`` with each node swapped for its ``replacement``, unless that is None.

    What does not change is shared with the original. A named Expression that holds a change is
    copied, not edited. ``done`` remembers the nodes' results from one call to the next.
    """
    stack = [(expression, False)]
    while stack:
        node, ready = stack.pop()
        if node.__class__ in native_types or id(node) in done:
            continue
        if ready:
            args = [a if a.__class__ in native_types else done[id(a)][1] for a in node.args]
            same = all(new is old for new, old in zip(args, node.args, strict=True))
            done[id(node)] = (node, node if same else _rebuild(node, args))
        elif (new := replacement(node)) is not None:
            done[id(node)] = (node, new)
        elif node.is_expression_type():
            stack.append((node, True))
            stack.extend((arg, False) for arg in node.args)
        else:
            done[id(node)] = (node, node)
    return expression if expression.__class__ in native_types else done[id(expression)][1]


def _rebuild(node: Any, args: list[Any]) -> Any:
    # The operators choose the right class of node, which changes when a Var replaces a Param.
    if node.is_named_expression_type():
        return args[0]
    if isinstance(node, numeric_expr.SumExpression):
        return sum(args)
    if isinstance(node, numeric_expr.ProductExpression):
        return args[0] * args[1]
    return node.create_node_with_local_data(tuple(args))


def substitute(model: Any, swaps: Mapping[int, Any]) -> None:
    """Replace leaves, given by ``id``, throughout a model and in place."""
    done: dict[int, Any] = {}

    def swap(node: Any) -> Any:
        return node if node.is_named_expression_type() else swaps.get(id(node))

    kinds = (Expression, Constraint, Objective)
    for component in model.component_data_objects(kinds, descend_into=EVERYWHERE):
        old = component.expr
        if (new := rewrite(old, swap, done)) is not old:
            component.set_value(new)


def assign(targets: Any, numbers: Any) -> None:
    """Give numbers, in order, to a list of leaves or to an indexed Param, past Pyomo's checks."""
    members = targets.values() if hasattr(targets, "values") else targets
    for leaf, number in zip(members, np.ravel(numbers).tolist(), strict=True):
        put(leaf, number)
