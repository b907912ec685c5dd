"""Put a user's block on the economic problem."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Expression, Objective
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_rto.errors import ModelError
from pyomo_rto.process.expressions import EVERYWHERE, leaves, nodes, variables
from pyomo_rto.process.modes import drop_implied_bounds
from pyomo_rto.process.problem import Problem
from pyomo_rto.process.tags import belongs, members
from pyomo_rto.solvers.private import put, raw_value

logger = logging.getLogger(__name__)


def attach(problem: Problem, factory: Callable[..., Any]) -> Any:
    """Call a user's function, and take its block's penalty and limits into the problem."""
    if not callable(factory) or hasattr(factory, "parent_block"):
        raise ModelError(
            "blocks= takes functions that are given the loop's model and return a block, "
            "such as lambda m: MyBlock(flow=m.flow)."
        )
    model, process = problem.model, problem.process
    if _wants_tags(factory):
        block = factory(model, {name: problem.expression(name) for name in process.tags})
    else:
        block = factory(model)
    if getattr(block, "ctype", None) is not Block:
        raise ModelError(f"A function in blocks= returned {block!r} instead of a Block.")
    place(model, block)
    if len(list(model.component_data_objects(Objective, active=True))) != 1:
        raise ModelError(f"'{block.name}' has an Objective. Give it a 'penalty' instead.")
    inputs = {id(problem.components[name]) for name in process.inputs}
    limits = []
    for data in members(block):
        drop_implied_bounds(data)
        if (penalty := getattr(data, "penalty", None)) is not None:
            problem.block.penalties.append(penalty)
        for row in data.component_data_objects(Constraint, active=True):
            used = variables(row.expr)
            if any(not belongs(var, model) for var in used):
                raise ModelError(
                    f"'{row.name}' uses a Var of another model. Build the block from the "
                    "model that its function is given."
                )
            states = [var for var in used if not var.fixed and id(var) not in inputs]
            if not row.equality and states and not any(belongs(v, data) for v in states):
                limits.append(row)
    problem.add_limits(limits)
    return block


def place(model: Any, block: Any) -> Any:
    """Put a block on the model, which builds it, unless it is on one already or is no block."""
    if getattr(block, "ctype", None) is Block and block.parent_block() is None:
        model.add_component(unique_component_name(model, "user_block"), block)
    return block


def _wants_tags(factory: Callable[..., Any]) -> bool:
    """Whether a function needs a second argument."""
    with suppress(TypeError, ValueError):  # some callables have no signature
        parameters = inspect.signature(factory).parameters.values()
        positional = (p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD)
        return sum(p.default is p.empty for p in positional) == 2
    return False


class UnitCheck:
    """Mends a block that compares a Var in the model's units with a reading in the tag's.

    That is ``m.T - block.now`` with ``now = cycle.inputs["T"]``, where the tag has ``units=``.
    The difference would drive the input to a bound.
    """

    def __init__(self, problem: Problem, block: Any) -> None:
        tags = problem.process.tags
        converted = {
            id(problem.components[name]): tag
            for name, tag in tags.items()
            if (tag.conversion.factor, tag.conversion.offset) != (1.0, 0.0)
        }
        self._pairs = [
            (converted[id(var)], param)
            for var, param in (_differences(block) if converted else ())
            if id(var) in converted and not param.is_variable_type() and belongs(param, block)
        ]
        self._warned = False

    def mend(self, readings: Mapping[str, float]) -> None:
        """Convert each such Param that ``update`` has just set to its tag's reading."""
        for tag, param in self._pairs:
            if raw_value(param) == readings.get(tag.name):
                put(param, tag.to_model(readings[tag.name]))
                if not self._warned:
                    logger.warning(
                        "'%s' was given the reading of '%s' in %s, and has been converted to the "
                        "model's units. To work in the tag's, build the block from tags[%r], as "
                        "in blocks=lambda m, tags: ...",
                        *(param.name, tag.name, tag.conversion.units, tag.name),
                    )
                self._warned = True


def _differences(block: Any) -> Iterator[tuple[Any, Any]]:
    """Yield, in both orders, the two leaves of each plain difference or comparison in a block."""
    parts = block.component_data_objects((Constraint, Expression), descend_into=EVERYWHERE)
    for root in [*(part.expr for part in parts), getattr(block, "penalty", 0.0)]:
        for node in nodes(root) if root is not None else ():
            if isinstance(node, (numeric_expr.SumExpression, RelationalExpression)):
                found = leaves(node)
                # A number or a factor in the sum may be the user's own conversion.
                plain = all(map(_is_signed_leaf, node.args))
                if plain and len(found) >= 2:
                    yield from ((a, b) for a in found for b in found if a is not b)


def _is_signed_leaf(node: Any) -> bool:
    if isinstance(node, numeric_expr.MonomialTermExpression):
        return node.args[0] in (1, -1) if isinstance(node.args[0], (int, float)) else False
    if isinstance(node, numeric_expr.NegationExpression):
        node = node.args[0]
    return hasattr(node, "parent_block") and not node.is_expression_type()
