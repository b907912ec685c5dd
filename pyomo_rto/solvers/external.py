"""Call an ``ExternalFunction`` from a compiled graph, with its own derivatives."""

from __future__ import annotations

import logging
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import value
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.expr.numvalue import NonNumericValue

from pyomo_rto.solvers.private import (
    callback_id,
    compiled_function,
    function_of,
    highest_derivative,
)

logger = logging.getLogger(__name__)

_STEPS = (6e-6, 1e-4)  # relative steps that balance round-off, for one and for two differences

# CasADi does not own a callback, so each is kept for as long as its Pyomo component lives.
_callbacks: weakref.WeakKeyDictionary[Any, dict[Any, _Callback]] = weakref.WeakKeyDictionary()


def _arguments(node: Any) -> Sequence[Any]:
    """The user's arguments. Pyomo appends an id of its own to those of a Python callback."""
    return node.args[:-1] if callback_id(function_of(node)) else node.args  # type: ignore[no-any-return]


def _is_literal(argument: Any) -> bool:
    return argument.__class__ in native_types or isinstance(argument, NonNumericValue)


def operands(node: Any) -> list[Any]:
    """Return the arguments of a call that are expressions, and so have to be translated."""
    return [argument for argument in _arguments(node) if not _is_literal(argument)]


def call(node: Any, translated: list[Any]) -> Any:
    """Return a call as a node of the graph, given its translated ``operands``."""
    literals = [(i, value(a)) for i, a in enumerate(_arguments(node)) if _is_literal(a)]
    key = (
        len(translated),
        *((i, type(x), x if type(x) in native_types else id(x)) for i, x in literals),
    )
    known = _callbacks.setdefault(function_of(node), {})
    if key not in known:
        known[key] = _Callback(_External(function_of(node), literals, len(translated)), 0)
    return known[key](ca.vcat(translated) if translated else ca.SX(0, 1))


def interruptible(run: Callable[[], Any]) -> Callable[[], Any]:
    """Let Ctrl-C inside a callback end a compiled function as it would end any other."""

    def guarded() -> Any:
        try:
            return run()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise

    return guarded if _callbacks else run


class _External:
    """A function of a vector: an ``ExternalFunction`` with its literal arguments filled in."""

    def __init__(self, component: Any, literals: list[tuple[int, Any]], size: int) -> None:
        self._component, self.name, self.size = weakref.ref(component), component.name, size
        given = dict(literals)
        self._template = [given.get(i) for i in range(size + len(given))]
        self._fixed = [i in given for i in range(len(self._template))]
        self._places = places = np.flatnonzero(np.logical_not(self._fixed))
        self._compiled: Any = None
        self._highest = highest_derivative(component)
        self._warned = False
        if isinstance(component, AMPLExternalFunction):
            self._compiled = compiled_function(component, len(self._template))
            texts = [isinstance(x, (str, bytes)) for x in self._template]
            places = np.cumsum(np.logical_not(texts))[places] - 1  # it counts only the numbers
        if not self._highest:
            logger.warning("'%s' has no gradient, so finite differences stand in.", self.name)
        low, high = np.minimum.outer(places, places), np.maximum.outer(places, places)
        self._entries = ([0], places.tolist(), (low + high * (high + 1) // 2).ravel().tolist())

    def derivative(self, order: int, point: list[float]) -> Any:
        """Return the value, the gradient or the Hessian, flat. It is NaN where the call fails."""
        try:
            if all(map(math.isfinite, point)):
                return self._derivative(order, point, _STEPS[order - self._highest > 1])
        except (ArithmeticError, ValueError):
            pass  # outside its domain: the solver steps back
        except Exception as error:
            if not self._warned:
                logger.warning("'%s' failed with %s: %s", self.name, type(error).__name__, error)
            self._warned = True
        return math.nan

    def _derivative(self, order: int, point: list[float], step: float) -> Any:
        if order > self._highest:
            rows = []
            for i, x in enumerate(point):
                h = step * (abs(x) if abs(x) > 1e-8 else 1.0)
                above, below = (
                    self._derivative(order - 1, [*point[:i], x + d, *point[i + 1 :]], step)
                    for d in (h, -h)
                )
                rows.append(np.subtract(above, below) / (2 * h))
            return np.ravel(rows)
        arguments = list(self._template)
        for place, x in zip(self._places, point, strict=True):
            arguments[place] = x
        found = self._evaluate(arguments, order)
        return [float(found[i]) for i in self._entries[order]]

    def _evaluate(self, arguments: list[Any], order: int) -> Any:
        if self._compiled is not None:
            return self._compiled(arguments, order)
        component: Any = self._component()
        extra = callback_id(component)
        answer = component.evaluate_fgh(arguments + extra, self._fixed + [True] * len(extra), order)
        if isinstance(answer[0], complex):
            raise ArithmeticError("the result is complex")
        return answer[order] if order else answer


class _Callback(ca.Callback):
    """One order of derivative. CasADi passes it the point and then the lower orders' results."""

    def __init__(
        self, external: _External, order: int, name: str = "external", options: Any = None
    ) -> None:
        ca.Callback.__init__(self)
        self._external, self._order = external, order
        self._next: list[_Callback] = []
        self.construct(name, options or {})

    def get_n_in(self) -> int:
        return self._order + 1

    def get_n_out(self) -> int:
        return max(self._order, 1)

    def get_sparsity_in(self, i: int) -> Any:
        n = self._external.size
        return (ca.Sparsity.dense(n, 1), ca.Sparsity(1, 1), ca.Sparsity(1, n))[i]

    def get_sparsity_out(self, i: int) -> Any:
        n = self._external.size
        return ca.Sparsity(n, 1) if i else ca.Sparsity.dense(*((1, 1), (1, n), (n, n))[self._order])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        if results[0] is not None:
            given = arguments[0]
            point = [0.0] * self._external.size if given is None else given.cast("d").tolist()
            np.frombuffer(results[0])[:] = self._external.derivative(self._order, point)
        return 0

    def has_jacobian(self) -> bool:
        return self._order < 2

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> Any:
        self._next.append(_Callback(self._external, self._order + 1, name, options))
        return self._next[-1]
