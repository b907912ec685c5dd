"""Split expressions into sums of variables and nonlinear atoms, with coefficients in the Params."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import networkx as nx

from pyomo_rto.solvers.translate import column

GENERAL = 3
"""The degree of anything that is not a polynomial of degree two or less."""

OP_TWICE = getattr(ca, "OP_TWICE", -1)
_RESULT = -1  # CasADi's operation for a result of a call, as of an ExternalFunction
_binary, _unary = ca.SX.binary, ca.SX.unary
_ONE, _TWO = ca.SX(1.0), ca.SX(2.0)


@dataclass(eq=False, slots=True)
class Node:
    """An operation of an expression. ``order`` is above that of each of its ``args``."""

    op: int
    args: tuple[Node, ...]
    sx: Any
    degree: int
    order: int


class Graph:
    """CasADi's expressions as Python objects, in which equal subexpressions are one node.

    Parameters
    ----------
    variables
        The symbols that vary. Every other symbol is a constant, of degree 0.
    """

    def __init__(self, variables: Iterable[Any]) -> None:
        self._variables = {symbol.element_hash() for symbol in variables}
        self._read: dict[int, tuple[Node, Any]] = {}  # the expression keeps its hash in use
        self._nodes: dict[Any, Node] = {}

    def read(self, expression: Any) -> Node:
        """Return the node of a scalar expression."""
        read, root = self._read, expression.element_hash()
        stack: list[tuple[Any, int, list[int] | None]] = [(expression, root, None)]
        while stack:
            sx, key, keys = stack.pop()
            if key in read:
                continue
            if keys is None and (parts := _operands(sx)):
                keys = [part.element_hash() for part in parts]
                stack.append((sx, key, keys))
                stack += [(part, k, None) for part, k in zip(parts, keys, strict=True)]
            else:
                read[key] = self._node(sx, key, tuple(read[k][0] for k in keys or ())), sx
        return read[root][0]

    def _node(self, sx: Any, key: int, args: tuple[Node, ...]) -> Node:
        op = sx.op()
        name: Any = (op, args or (float(sx) if op == ca.OP_CONST else key))
        if op == _RESULT:
            name = (*name, hash(sx.dep(0).which_function()), sx.which_output())
        if name not in self._nodes:
            degree = _degree(op, args) if args else int(key in self._variables)
            self._nodes[name] = Node(op, args, sx, degree, len(self._nodes))
        return self._nodes[name]

    def split(self, expression: Any) -> tuple[Any, dict[Node, Any]]:
        """Return the constant of an expression, and the coefficient of each variable and atom.

        Summands whose curvature shows only in their sum become one atom: those in the same
        single variable, and squares that are linked by cross products.
        """
        constant, parts = _expand(self.read(expression))
        for group in _groups([node for node in parts if node.degree > 1]):
            total = sum(parts.pop(node) * node.sx for node in group)
            node = self.read(total)
            parts[node] = _ONE
        return constant, parts


def _operands(sx: Any) -> list[Any]:
    """What an operation is applied to. A call and its result count as one operation."""
    count = sx.n_dep()
    if count == 1 and sx.is_output():
        sx = sx.dep(0)
        count = sx.n_dep()
    return [sx.dep(i) for i in range(count)]


def _degree(op: int, args: tuple[Node, ...]) -> int:
    highest = max(node.degree for node in args)
    if op in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, OP_TWICE) or not highest:
        return highest
    if op in (ca.OP_MUL, ca.OP_SQ):
        return min(args[0].degree + args[-1].degree, GENERAL)
    if (op == ca.OP_DIV and not args[1].degree) or (
        op == ca.OP_IF_ELSE_ZERO and not args[0].degree
    ):
        return highest
    return GENERAL


def _summands(node: Node, weight: Any) -> list[tuple[Node, Any]]:
    """The weighted nodes of which ``weight * node`` is the sum, if it is one."""
    op, args = node.op, node.args
    if op == ca.OP_ADD:
        return [(args[0], weight), (args[1], weight)]
    if op == ca.OP_SUB:
        return [(args[0], weight), (args[1], _unary(ca.OP_NEG, weight))]
    if op == ca.OP_NEG:
        return [(args[0], _unary(ca.OP_NEG, weight))]
    if op == OP_TWICE:
        return [(args[0], _binary(ca.OP_MUL, _TWO, weight))]
    if op in (ca.OP_MUL, ca.OP_IF_ELSE_ZERO) and not args[0].degree:
        return [(args[1], _binary(op, args[0].sx, weight))]
    if op in (ca.OP_MUL, ca.OP_DIV) and not args[1].degree:
        return [(args[0], _binary(op, weight, args[1].sx))]
    return []


def _expand(root: Node) -> tuple[Any, dict[Node, Any]]:
    """Push weights down from the root. Taking nodes in order visits a shared one only once."""
    constant, parts = ca.SX(0.0), {}
    weights, pending = {root: _ONE}, [(-root.order, root)]
    while pending:
        node = heapq.heappop(pending)[1]
        weight = weights.pop(node)
        if not node.degree:
            constant = _binary(ca.OP_ADD, constant, _binary(ca.OP_MUL, weight, node.sx))
        elif summands := _summands(node, weight):
            for part, share in summands:
                if part in weights:
                    weights[part] = _binary(ca.OP_ADD, weights[part], share)
                else:
                    weights[part] = share
                    heapq.heappush(pending, (-part.order, part))
        elif not weight.is_zero():
            parts[node] = weight
    return constant, parts


def _groups(atoms: list[Node]) -> list[list[Node]]:
    if len(atoms) < 2:
        return []
    uses = {atom: variables_of(atom) for atom in atoms}
    links = nx.Graph((atom, var) for atom in atoms if atom.degree == 2 for var in uses[atom])
    groups = []
    for component in nx.connected_components(links):
        members = sorted((node for node in component if node.args), key=_order)
        crossed = [a.op != ca.OP_SQ and len(uses[a]) > 1 for a in members]
        if any(crossed) and not all(crossed):
            groups.append(members)
    taken = {atom for group in groups for atom in group}
    alone: dict[Node, list[Node]] = {}
    for atom in atoms:
        if len(uses[atom]) == 1 and atom not in taken:
            alone.setdefault(uses[atom][0], []).append(atom)
    return groups + [group for group in alone.values() if len(group) > 1]


def _order(node: Node) -> int:
    return node.order


def steps_of(root: Node) -> list[Node]:
    """The nodes that compute ``root``, in order. A constant counts as one, whatever is in it."""
    seen, pending = {root}, [root]
    for node in pending:
        if node.degree:
            fresh = [arg for arg in dict.fromkeys(node.args) if arg not in seen]
            seen.update(fresh)
            pending += fresh
    return sorted(pending, key=_order)


def variables_of(root: Node) -> list[Node]:
    """The variables that ``root`` depends on."""
    return [node for node in steps_of(root) if node.degree and not node.args]


def rebuild(steps: list[Node], replaced: Mapping[Node, Any]) -> Any:
    """Return the expression of the last of ``steps``, with some of its leaves replaced."""
    built = dict(replaced)
    for node in steps:
        if node in built:
            continue
        if not node.degree or not node.args:
            built[node] = node.sx
        elif node.op == _RESULT:
            function = node.sx.dep(0).which_function()
            built[node] = function(column([built[arg] for arg in node.args]))
        else:
            make = _binary if len(node.args) == 2 else _unary
            built[node] = make(node.op, *(built[arg] for arg in node.args))
    return built[steps[-1]]
