"""Prove an expression's range and curvature on a box, by intervals and rules of composition."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi as ca

from pyomo_rto.solvers.gdp.graph import OP_TWICE, Node, steps_of

INF = math.inf


class Shape(NamedTuple):
    """What is known of a function, wherever it is defined on the box.

    ``squares`` says that its square root is convex, and ``exponentials`` that its logarithm is.
    A finite ``root`` says that it is the power ``root`` of something concave and not negative.
    """

    low: float = -INF
    high: float = INF
    convex: bool = False
    concave: bool = False
    squares: bool = False
    exponentials: bool = False
    root: float = INF


def affine(low: float, high: float) -> Shape:
    """The shape of a variable between two bounds."""
    return Shape(low, high, True, True)


def constant(number: float) -> Shape:
    """The shape of a number."""
    return Shape(number, number, True, True, number >= 0, number >= 0)


def shape_of(steps: list[Node], leaves: Mapping[Node, Shape]) -> Shape:
    """Return the shape of the last of ``steps``, given those of the variables and constants."""
    known = dict(leaves)
    divisors: set[Node] = set()
    for node in steps:
        if node in known:
            continue
        rule = _RULES.get(node.op)
        shape = Shape() if rule is None else rule(*(known[arg] for arg in node.args))
        if node.op == ca.OP_DIV:
            divisors.add(node.args[1])
        elif node.op == ca.OP_MUL and not (shape.convex or shape.concave):
            base, exponent = _as_power(node)
            if base is not node:
                shape = _power(known[base], constant(exponent))
            for scale, inner in (node.args, node.args[::-1]):
                if scale in divisors and _is_affine(known[scale]) and known[scale].low >= 0:
                    bent = _perspective(steps_of(inner), leaves, known, scale)
                    shape = shape._replace(convex=bent.convex, concave=bent.concave)
        known[node] = shape if shape.low <= shape.high else Shape()
    return known[steps[-1]]


def _as_power(node: Node) -> tuple[Node, int]:
    """The base and the exponent of a power, which CasADi writes as squares and products."""
    if node.degree and node.op in (ca.OP_SQ, ca.OP_MUL):
        first, last = node.args[0], node.args[-1]
        if first is last or last.op == ca.OP_SQ:
            base, left = _as_power(first)
            other, right = (base, left) if first is last else _as_power(last)
            if base is other:
                return base, left + right
    return node, 1


def _is_affine(shape: Shape) -> bool:
    return shape.convex and shape.concave


def _perspective(
    steps: list[Node], leaves: Mapping[Node, Shape], known: Mapping[Node, Shape], scale: Node
) -> Shape:
    """``s * f(v / s)``, as ``gdp.hull`` writes it, has the curvature of ``f``."""
    inner = {}
    for node in steps:
        if not node.degree:
            inner[node] = known[node]
        elif node.op == ca.OP_DIV and node.args[1] is scale and _is_affine(known[node.args[0]]):
            inner[node] = affine(known[node].low, known[node].high)
        elif node in leaves:
            inner[node] = Shape(known[node].low, known[node].high)
    return shape_of(steps, inner)


def _add(a: Shape, b: Shape) -> Shape:
    flags = (x and y for x, y in zip(a[2:6], b[2:6], strict=True))
    return Shape(a.low + b.low, a.high + b.high, *map(bool, flags))


def _scale(a: Shape, factor: float) -> Shape:
    if factor == 0:
        return constant(0.0)
    if factor > 0:
        return a._replace(low=factor * a.low, high=factor * a.high)
    return Shape(factor * a.high, factor * a.low, a.concave, a.convex)


def _multiply(a: Shape, b: Shape) -> Shape:
    if a.low == a.high:
        return _scale(b, a.low)
    if b.low == b.high:
        return _scale(a, b.low)
    corners = [x * y if x and y else 0.0 for x in a[:2] for y in b[:2]]
    both, root = a.exponentials and b.exponentials, _root(a) + _root(b)
    # A weighted geometric mean of concave functions is concave.
    return Shape(min(corners), max(corners), both, root <= 1, both, both, root)


def _root(a: Shape) -> float:
    return min(a.root, 1.0) if a.concave and a.low >= 0 else a.root


def _divide(a: Shape, b: Shape) -> Shape:
    shape = _multiply(a, _power(b, constant(-1.0)))
    return shape._replace(convex=True) if a.squares and b.concave and b.low >= 0 else shape


def _compose(a: Shape, values: list[float], convex: bool, rising: bool, falling: bool) -> Shape:
    """The shape of a convex or a concave function of ``a``, which takes the given extremes."""
    along, against = (a.convex, a.concave) if convex else (a.concave, a.convex)
    kept = (along and against) or (rising and along) or (falling and against)
    return Shape(min(values), max(values), kept and convex, kept and not convex)


def _at(function: Callable[..., float], *arguments: float) -> float:
    try:
        return function(*arguments)
    except (OverflowError, ValueError):  # too large, or a negative power of zero
        return INF


def _exp(a: Shape) -> Shape:
    shape = _compose(a, [_at(math.exp, a.low), _at(math.exp, a.high)], True, True, False)
    return shape._replace(squares=a.convex, exponentials=a.convex)


def _log(a: Shape) -> Shape:
    ends = [math.log(x) if x > 0 else -INF for x in a[:2]]
    return _compose(a, ends, False, True, False)._replace(convex=a.exponentials)


def _abs(a: Shape) -> Shape:
    if a.low >= 0 or a.high <= 0:
        return a if a.low >= 0 else _scale(a, -1.0)
    return _compose(a, [0.0, -a.low, a.high], True, False, False)


def _power(a: Shape, b: Shape) -> Shape:
    if b.low != b.high:
        return _exp(_multiply(b, _log(a))) if a.low > 0 else Shape()
    exponent = b.low
    if exponent in (0, 1):
        return a if exponent else constant(1.0)
    if exponent % 1:
        a = a._replace(low=max(a.low, 0.0), high=max(a.high, 0.0))
    elif a.low < 0 and a.high <= 0:
        return _scale(_power(_scale(a, -1.0), b), -1.0 if exponent % 2 else 1.0)
    elif a.low < 0:
        if exponent < 0:
            return Shape()
        if exponent % 2:
            return Shape(-_at(math.pow, -a.low, exponent), _at(math.pow, a.high, exponent))
        a = _abs(a)
    ends = [_at(math.pow, abs(x), exponent) for x in a[:2]]
    shape = _compose(a, ends, not 0 < exponent < 1, exponent > 0, exponent < 0)
    if a.squares and exponent >= 0.5:
        shape = shape._replace(convex=True)
    if exponent < 0 and _root(a) < INF:  # the logarithm of the base is concave
        return shape._replace(convex=True, squares=True, exponentials=True)
    root = _root(a) * abs(exponent)
    concave = shape.concave or root <= 1
    return shape._replace(concave=concave, squares=a.convex and exponent >= 2, root=root)


def _maximum(a: Shape, b: Shape) -> Shape:
    return Shape(max(a.low, b.low), max(a.high, b.high), a.convex and b.convex)


def _only_if(condition: Shape, a: Shape) -> Shape:
    if condition.low == condition.high:
        return a if condition.low else constant(0.0)
    return Shape(min(a.low, 0.0), max(a.high, 0.0))


_RULES: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: _add,
    ca.OP_SUB: lambda a, b: _add(a, _scale(b, -1.0)),
    ca.OP_NEG: lambda a: _scale(a, -1.0),
    OP_TWICE: lambda a: _scale(a, 2.0),
    ca.OP_MUL: _multiply,
    ca.OP_DIV: _divide,
    ca.OP_INV: lambda a: _power(a, constant(-1.0)),
    ca.OP_SQ: lambda a: _power(a, constant(2.0)),
    ca.OP_SQRT: lambda a: _power(a, constant(0.5)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_EXP: _exp,
    ca.OP_LOG: _log,
    ca.OP_FABS: _abs,
    ca.OP_FMAX: _maximum,
    ca.OP_FMIN: lambda a, b: _scale(_maximum(_scale(a, -1.0), _scale(b, -1.0)), -1.0),
    ca.OP_IF_ELSE_ZERO: _only_if,
    **dict.fromkeys((ca.OP_SIN, ca.OP_COS, ca.OP_TANH), lambda a: Shape(-1.0, 1.0)),
}
