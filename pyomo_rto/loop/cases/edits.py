"""Write down, as JSON, what some code did to a Pyomo model, and do it again on a fresh copy.

Stages and users' blocks add components to the loop's model and rewrite its rows. Whoever solves a
stored cycle again has the process but not that code, so the edits themselves are stored. They are
data only: nothing in them is ever executed.

A component is addressed by a path of (name, index) pairs from the model. Expressions are a table
of nodes, each of which names its arguments by their places, so a shared part is written once.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import pyomo.core.expr as expr
from pyomo.common.numeric_types import native_types
from pyomo.core import (
    Any as AnyIndex,
)
from pyomo.core import (
    Block,
    BooleanVar,
    Constraint,
    Expression,
    Integers,
    LogicalConstraint,
    Objective,
    Param,
    Reals,
    Var,
    value,
)
from pyomo.core.base.set import Binary
from pyomo.core.expr import logical_expr, numeric_expr, relational_expr
from pyomo.gdp import Disjunct, Disjunction

from pyomo_rto.errors import ModelError
from pyomo_rto.process.expressions import EVERYWHERE
from pyomo_rto.solvers import private

_ROWS = (Expression, Constraint, LogicalConstraint, Objective)
_KINDS = {k.__name__: k for k in (Block, Disjunct, Var, BooleanVar, Param, *_ROWS, Disjunction)}
_NODES = {
    name: kind
    for module in (numeric_expr, relational_expr, logical_expr)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, expr.ExpressionBase)
}
_FUNCTIONS = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_UNARY = {name: getattr(expr, name) for name in [*_FUNCTIONS.split(), "ceil", "floor"]}
_BLOCK_ATTRIBUTES = ("binds", "penalty")  # those by which a loop knows what a block is for


def _members(model: Any) -> Iterator[Any]:
    """Yield the model's members that matter to a solve, each block before its content."""
    for block in model.block_data_objects(descend_into=EVERYWHERE):
        for component in block.component_objects(tuple(_KINDS.values()), descend_into=False):
            if component.ctype is not Param:
                yield from component.values()
            elif component.mutable:
                yield from component.sparse_values() if component.is_indexed() else [component]


def _state(member: Any) -> tuple[Any, ...]:
    """What an edit could replace. States are compared by identity."""
    if member.ctype is Var:
        return (*private.stated_bounds(member), member.domain, member.fixed)
    if member.ctype in _ROWS:
        return (member.expr, member.active)
    return (getattr(member, "fixed", None), member.active)


def path_of(member: Any) -> list[Any]:
    """Return the way from the model to a member, as names and indices by turns."""
    path: list[Any] = []
    while member.parent_block() is not None:
        index = member.index() if member.parent_component() is not member else None
        parts = index if isinstance(index, tuple) else () if index is None else (index,)
        plain = [x if type(x) in (int, float, str) else _plain(x) for x in parts]
        path[:0] = [member.parent_component().local_name, plain]
        member = member.parent_block()
    return path


def _plain(index: Any) -> Any:
    return index.item() if hasattr(index, "item") else str(index)  # a NumPy number, or a date


def _index(parts: list[Any]) -> Any:
    return tuple(parts) if len(parts) > 1 else parts[0] if parts else None


def locate(model: Any, path: list[Any], kind: Any = None, *, whole: bool = False) -> Any:
    """Return the member at a path. With a ``kind``, its container is made if it is not there."""
    for place in range(0, len(path), 2):
        name, index = path[place], _index(path[place + 1])
        component = model.component(name)
        if component is None and kind is not None and place + 2 == len(path):
            sparse = {"dense": False} if kind in (Var, BooleanVar) and index is not None else {}
            options = {"mutable": True} if kind is Param else sparse
            component = kind(**options) if index is None else kind(AnyIndex, **options)
            model.add_component(name, component)
        if component is None:
            raise ModelError(f"the model has no component '{name}'")
        if (whole or kind in (Param, *_ROWS, Disjunction)) and place + 2 == len(path):
            return component  # whose members come into being when they are assigned
        if index is not None and index not in component and index not in component.index_set():
            spelt = {_index(path_of(twin)[-1]): twin for twin in component.values()}
            model = spelt[index]
        else:
            model = component if index is None else component[index]
    return model


class Recorder:
    """Notes a model's state. ``edits`` then describes what has been done to it since."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._before = {id(member): (member, _state(member)) for member in _members(model)}
        self._nodes: list[Any] = []
        self._places: dict[int, tuple[Any, int]] = {}
        self.numbers: list[Any] = []

    def edits(self, **expressions: dict[str, Any]) -> dict[str, Any]:
        """Return the edits, with some further groups of named expressions.

        This also lists in ``numbers`` the new Params and fixed Vars, which may change later.
        """
        members = []
        for member in _members(self._model):
            known = self._before.get(id(member))
            if known is None or any(
                a is not b for a, b in zip(known[1], _state(member), strict=True)
            ):
                members.append([member.ctype.__name__, path_of(member), self._describe(member)])
            if known is None and (member.ctype is Param or (member.ctype is Var and member.fixed)):
                self.numbers.append(member)
        groups = {k: {name: self._node(x) for name, x in g.items()} for k, g in expressions.items()}
        numbers = [path_of(member) for member in self.numbers]
        return {"members": members, "nodes": self._nodes, "numbers": numbers, **groups}

    def _describe(self, member: Any) -> dict[str, Any]:
        kind = member.ctype
        if kind is Var:
            lower, upper = (self._node(bound) for bound in private.stated_bounds(member))
            whole = "binary" if member.is_binary() else member.is_integer()
            return {"bounds": [lower, upper], "domain": [whole, *member.domain.bounds()]} | {
                "fixed": member.fixed,
                "value": _number(member.value),
            }
        if kind is Param:
            return {"value": _number(private.raw_value(member))}
        if kind is BooleanVar:
            return {"fixed": member.fixed, "value": member.value}
        found: dict[str, Any] = {"active": member.active}
        if kind in _ROWS:
            found["expr"] = self._node(member.expr)
        elif kind is Disjunction:
            found |= {"terms": list(map(path_of, member.disjuncts)), "xor": member.xor}
        else:
            binds, penalty = (getattr(member, name, None) for name in _BLOCK_ATTRIBUTES)
            found |= {} if binds is None else {"binds": list(binds)}
            if penalty is not None and member.component("penalty") is None:
                found["penalty"] = self._node(penalty)
        return found

    def _node(self, root: Any) -> int:
        """Add an expression to the table, its arguments first, and return its place."""
        stack = [(root, False)]
        while stack:
            node, ready = stack.pop()
            if id(node) in self._places:
                continue
            arguments = _arguments(node)
            if arguments and not ready:
                stack += [(node, True), *((argument, False) for argument in arguments)]
                continue
            places = [self._places[id(argument)][1] for argument in arguments]
            self._places[id(node)] = node, len(self._nodes)  # kept, so that its id is not reused
            self._nodes.append(_entry(node, places))
        return self._places[id(root)][1]


def _number(given: Any) -> float | None:
    return float(given) if isinstance(given, (int, float)) and not math.isnan(given) else None


def _is_operation(node: Any) -> bool:
    if node.__class__ in native_types:
        return False
    return bool(node.is_expression_type() and not node.is_named_expression_type())


def _arguments(node: Any) -> list[Any]:
    if not _is_operation(node):
        return []
    external = isinstance(node, numeric_expr.ExternalFunctionExpression)
    own = len(private.callback_id(private.function_of(node))) if external else 0
    return list(node.args)[: node.nargs() - own]


def _entry(node: Any, places: list[int]) -> Any:
    """A constant stands for itself. Any other node is its kind, its detail and its arguments."""
    if node.__class__ in native_types:
        return node.item() if hasattr(node, "item") else node
    if not _is_operation(node):
        constant = not hasattr(node, "parent_block") or (node.ctype is Param and node.is_constant())
        return value(node) if constant else ["member", path_of(node), []]
    if isinstance(node, numeric_expr.ExternalFunctionExpression):
        return ["call", path_of(private.function_of(node)), places]
    if isinstance(node, numeric_expr.UnaryFunctionExpression) and node.getname() in _UNARY:
        return ["function", node.getname(), places]
    if _NODES.get(type(node).__name__) is not type(node):
        raise ModelError(f"an expression holds a {type(node).__name__}, which cannot be stored")
    return [type(node).__name__, getattr(node, "strict", None), places]


def apply(model: Any, edits: dict[str, Any]) -> list[Any]:
    """Make recorded edits to a model, and return their expressions by place."""
    members = [(_KINDS[kind], path, state) for kind, path, state in edits["members"]]
    # First everything that an expression can refer to, then the expressions, then their uses.
    for kind, path, state in members:
        found, index = locate(model, path, kind), _index(path[-1])
        if kind is Param:
            found[index] = state["value"] or 0.0
        elif kind is Expression and index not in found:
            found[index] = 0.0
    nodes: list[Any] = []
    for entry in edits["nodes"]:
        nodes.append(_build(model, entry, nodes) if isinstance(entry, list) else entry)
    for kind, path, state in members:
        if kind in (*_ROWS, Disjunction):
            terms = [locate(model, term) for term in state.get("terms", ())]
            locate(model, path, kind)[_index(path[-1])] = terms or nodes[state["expr"]]
        _restore(locate(model, path), state, nodes)
    return nodes


def _build(model: Any, entry: list[Any], nodes: list[Any]) -> Any:
    kind, detail, places = entry
    arguments = [nodes[place] for place in places]
    if kind == "member":
        return locate(model, detail)
    if kind in ("call", "function"):
        return (locate(model, detail) if kind == "call" else _UNARY[detail])(*arguments)
    if detail is not None:
        return _NODES[kind](tuple(arguments), tuple(detail) if isinstance(detail, list) else detail)
    many = (numeric_expr.SumExpression, logical_expr.NaryBooleanExpression)
    return _NODES[kind](arguments if issubclass(_NODES[kind], many) else tuple(arguments))


def _restore(member: Any, state: dict[str, Any], nodes: list[Any]) -> None:
    if "domain" in state:
        whole, *edges = state["domain"]
        bounds = [nodes[place] for place in state["bounds"]]
        if list(member.domain.bounds()) != edges or member.is_integer() != bool(whole):
            member.domain = Binary if whole == "binary" else Integers if whole else Reals
            for side, edge in enumerate(edges):  # the domain's own bounds become stated ones
                if bounds[side] is None or (
                    edge is not None and type(bounds[side]) in (int, float)
                ):
                    known = [x for x in (edge, bounds[side]) if x is not None]
                    bounds[side] = (max, min)[side](known, default=None)
        private.put_bounds(member, *bounds)
        private.put(member, state["value"])
    elif "fixed" in state and state["value"] is not None:
        member.value = state["value"]
    if "fixed" in state:
        member.fixed = state["fixed"]
    if "xor" in state:
        member.xor = state["xor"]
    if "binds" in state:
        member.binds = tuple(state["binds"])
    if "penalty" in state:
        object.__setattr__(member, "penalty", nodes[state["penalty"]])  # not as a new component
    if state.get("active", member.active) != member.active:
        (member.activate if state["active"] else member.deactivate)()
