"""Translate Pyomo expressions into CasADi's scalar expression graphs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from operator import attrgetter, is_
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Param, Var, value
from pyomo.core.expr import numeric_expr, relational_expr

from pyomo_rto.errors import ModelError
from pyomo_rto.solvers import external
from pyomo_rto.solvers.private import raw_value

# These two skip the overload resolution behind CasADi's operators, and are seven times faster.
_binary, _unary = ca.SX.binary, ca.SX.unary

_FUNCTIONS = {
    name: getattr(ca, f"OP_{name.upper()}")
    for name in ("exp", "log", "sqrt", "ceil", "floor", "sin", "cos", "tan", "asin", "acos")
    + ("atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
} | {"abs": ca.OP_FABS}
_LINEAR = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)
_LINEAR_NODES = 50  # a longer expression is taken for nonlinear, which is safe
_TINY = 1e-100  # its reciprocal can still be squared without overflow


def _fold(operation: int) -> Callable[[Any, list[Any]], Any]:
    step = partial(_binary, operation)
    return lambda node, args: reduce(step, args) if args else ca.SX(0.0)


def _function(node: Any, args: list[Any]) -> Any:
    name = node.getname()
    if name == "log10":
        return ca.log10(args[0])
    if name not in _FUNCTIONS:
        raise ModelError(f"the function '{name}', which has no compiled form. Use another solver")
    return _unary(_FUNCTIONS[name], args[0])


def _power(node: Any, args: list[Any]) -> Any:
    return args[0] ** args[1] if args[1].is_constant() else _binary(ca.OP_POW, *args)


def _guarded_function(node: Any, args: list[Any]) -> Any:
    if node.getname() == "sqrt" and _has_factors(args[0]):
        return _power_through_zero(args[0], ca.SX(0.5))
    return _function(node, args)


def _guarded_power(node: Any, args: list[Any]) -> Any:
    base, exponent = args
    if not exponent.is_constant():
        return (
            _binary(ca.OP_POW, *args)
            if base.is_constant() and float(base)
            else _power_through_zero(*args)
        )
    # Only these exponents have a first or a second derivative that is infinite at zero.
    if 0 < float(exponent) < 2 and float(exponent) != 1 and _has_factors(base):
        return _power_through_zero(base, exponent)
    return base**exponent


def _has_factors(base: Any) -> bool:
    """Whether an expression is nonlinear, so that a zero factor can hide its other symbols."""
    stack = [base]
    for _ in range(_LINEAR_NODES):
        if not stack:
            return False
        if (node := stack.pop()).is_leaf():
            continue
        parts = [node.dep(i) for i in range(node.n_dep())]
        scaled = node.is_op(ca.OP_MUL) or node.is_op(ca.OP_DIV)
        if node.op() not in _LINEAR and not (scaled and any(x.is_constant() for x in parts)):
            return True
        stack += parts
    return True


def _power_through_zero(base: Any, exponent: Any) -> Any:
    """Return a power whose slopes are defined where its base is exactly zero, as for an idle flow.

    ``(flow * x)**n`` is then zero for every ``x`` and every ``n > 0``, but the chain rule gives
    zero times infinity for those slopes. So at zero the power is replaced by its secant over a
    tiny step. That has the same value, and a slope of zero in ``x`` and ``n``. Its slope in the
    flow is huge where the true one is infinite, so that no solver takes zero for an optimum.
    """
    idle = ca.logic_and(ca.eq(base, 0), exponent > 0)
    secant = base * _TINY ** (ca.fmax(exponent, 0) - 1) + ca.eq(exponent, 2) * base**2
    # Adding the condition keeps the branch that is not taken away from zero.
    return ca.if_else(idle, secant, (base + idle) ** exponent)


def _ordered(left: Any, right: Any, strict: bool) -> Any:
    return _binary(ca.OP_LT if strict else ca.OP_LE, left, right)


def _between(node: Any, args: list[Any]) -> Any:
    low, high = node.strict
    return _binary(ca.OP_AND, _ordered(args[0], args[1], low), _ordered(args[1], args[2], high))


_RULES: dict[type, Callable[[Any, list[Any]], Any]] = {
    numeric_expr.SumExpression: _fold(ca.OP_ADD),
    numeric_expr.ProductExpression: lambda node, args: _binary(ca.OP_MUL, *args),
    numeric_expr.DivisionExpression: lambda node, args: _binary(ca.OP_DIV, *args),
    numeric_expr.NegationExpression: lambda node, args: _unary(ca.OP_NEG, args[0]),
    numeric_expr.PowExpression: _power,
    numeric_expr.UnaryFunctionExpression: _function,
    numeric_expr.MaxExpression: _fold(ca.OP_FMAX),
    numeric_expr.MinExpression: _fold(ca.OP_FMIN),
    numeric_expr.Expr_ifExpression: lambda node, args: ca.if_else(*args),
    numeric_expr.ExternalFunctionExpression: external.call,
    relational_expr.InequalityExpression: lambda node, args: _ordered(*args, node.strict),  # type: ignore[call-arg]
    relational_expr.RangedExpression: _between,
    relational_expr.EqualityExpression: lambda node, args: _binary(ca.OP_EQ, *args),
    relational_expr.NotEqualExpression: lambda node, args: _binary(ca.OP_NE, *args),
}
_GUARDED: dict[Any, Any] = {_power: _guarded_power, _function: _guarded_function}

_REMEDIES = {
    "DerivativeVar": "Discretise the model first, for example with 'dae.collocation'",
    "Integral": "Discretise the model first, for example with 'dae.collocation'",
}
_EXPR = attrgetter("expr")


def column(items: Sequence[Any]) -> Any:
    """Stack scalar expressions into a dense column, which may be empty."""
    return ca.densify(ca.vcat(list(items))) if len(items) else ca.SX(0, 1)


def values_of(leaves: Sequence[Any]) -> np.ndarray:
    """Return the values of Vars and mutable Params, with NaN where there is none."""
    try:
        return np.array(list(map(raw_value, leaves)), dtype=float)
    except (TypeError, ValueError):
        raw = map(raw_value, leaves)
        return np.array([v if isinstance(v, (int, float, np.number)) else None for v in raw], float)


def no_value(leaf: Any) -> ModelError:
    """Return the error for a fixed Var or a Param that has no number."""
    kind = "fixed Var" if leaf.is_variable_type() else "Param"
    return ModelError(f"The {kind} '{leaf.name}' is NaN or has no value. Give it a number.")


class Translator:
    """Turn Pyomo expressions into CasADi ones, with a symbol for each Var and mutable Param.

    Each node is translated once, so a shared subexpression stays shared. The walk keeps its own
    stack, so the depth of an expression is not limited by Python's.

    Parameters
    ----------
    literal
        Keep every power as it is written, for a caller that reasons about the graph. Otherwise
        those that could have an undefined slope at zero are guarded.

    Attributes
    ----------
    leaves, symbols : list
        The Vars and Params met so far, and their symbols.
    position : dict
        The place of each leaf in those lists, by ``id``.
    """

    def __init__(self, *, literal: bool = False) -> None:
        self._guards = {} if literal else _GUARDED
        self.leaves: list[Any] = []
        self.symbols: list[Any] = []
        self.position: dict[int, int] = {}
        self._named: list[Any] = []
        self._named_bodies: list[Any] = []
        self._done: dict[int, Any] = {}
        self._constants: dict[float, Any] = {}
        self._roots: list[Any] = []  # keeps every node alive, so that no id is used twice

    def outdated(self) -> bool:
        """Whether a named Expression was given a new body after it was translated."""
        return not all(map(is_, map(_EXPR, self._named), self._named_bodies))

    def __call__(self, expression: Any, owner: Any = None) -> Any:
        """Translate ``expression``. An error names ``owner``, the component that holds it."""
        self._roots.append(expression)
        try:
            return self._walk(expression)
        except ModelError as error:
            where = "An expression" if owner is None else f"'{owner.name}'"
            raise ModelError(f"{where} uses {error}.") from None

    def _walk(self, root: Any) -> Any:
        done, constants = self._done, self._constants
        top: list[Any] = []
        stack: list[tuple[Any, Any, list[Any]]] = [(None, iter((root,)), top)]
        while True:
            node, children, args = stack[-1]
            for child in children:
                if child.__class__ in native_types:
                    known = constants.get(child)
                    args.append(self._constant(child) if known is None else known)
                elif (known := done.get(id(child))) is not None:
                    args.append(known)
                elif child.is_expression_type():
                    stack.append((child, iter(self._children(child)), []))
                    break
                else:
                    args.append(self._leaf(child))
            else:
                if node is None:
                    return top[0]
                stack.pop()
                rule = _RULES.get(node.__class__) or _find_rule(node)
                done[id(node)] = result = self._guards.get(rule, rule)(node, args)
                stack[-1][2].append(result)

    def _children(self, node: Any) -> Iterable[Any]:
        if isinstance(node, numeric_expr.ExternalFunctionExpression):
            return external.operands(node)
        if not node.is_named_expression_type():
            return node.args  # type: ignore[no-any-return]
        if node.expr is None:
            raise ModelError(f"the Expression '{node.name}', which is empty. Give it a body")
        _refuse_undiscretised(node)
        self._named.append(node)
        self._named_bodies.append(node.expr)
        return (node.expr,)

    def _constant(self, number: Any) -> Any:
        try:
            self._constants[number] = result = ca.SX(float(number))
        except (TypeError, ValueError):
            raise ModelError(f"{number!r} where a number is needed") from None
        return result

    def _leaf(self, leaf: Any) -> Any:
        if leaf.is_variable_type():
            if not leaf.is_numeric_type():
                raise ModelError(f"the BooleanVar '{leaf.name}'. Use its binary variable")
            _refuse_undiscretised(leaf)
        elif leaf.is_constant() or not leaf.is_parameter_type():
            return self._constant(value(leaf))  # a unit is such a leaf, and counts as 1
        elif raw_value(leaf) is Param.NoValue:
            value(leaf, exception=False)  # a scalar takes on its default when first read
        self.position[id(leaf)] = len(self.leaves)
        self.leaves.append(leaf)
        self._done[id(leaf)] = symbol = ca.SX.sym("v")
        self.symbols.append(symbol)
        return symbol


def _refuse_undiscretised(component: Any) -> None:
    kind = getattr(component, "ctype", Var)
    if kind is not Var and kind is not None and kind.__name__ in _REMEDIES:
        raise ModelError(f"the {kind.__name__} '{component.name}'. {_REMEDIES[kind.__name__]}")


def _find_rule(node: Any) -> Callable[[Any, list[Any]], Any]:
    if node.is_named_expression_type():
        _RULES[node.__class__] = lambda node, args: args[0]
        return _RULES[node.__class__]
    for base in node.__class__.__mro__:
        if base in _RULES:
            _RULES[node.__class__] = _RULES[base]
            return _RULES[base]
    raise ModelError(f"a {type(node).__name__}, which has no compiled form. Use another solver")
