"""Rewrite the expressions of an undiscretised model in symbols that stand for any one time."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import Any as AnyIndex
from pyomo.core import ConcreteModel, Expr_if, Param, Var, value
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from pyomo.dae import DerivativeVar, Integral

from pyomo_rto.errors import ModelError
from pyomo_rto.solvers import private
from pyomo_rto.solvers.tracing import Clock, Timeline, Trace, as_tuple, trace, uses_clock

_PROBES = 200  # times at which a rule for initial values is tried


class _Rewriter(ExpressionReplacementVisitor):  # type: ignore[misc]
    def __init__(self, symbol: Callable[[Any], Any]) -> None:
        super().__init__()
        self._symbol = symbol

    def beforeChild(self, node: Any, child: Any, child_idx: int) -> tuple[bool, Any]:
        if child.__class__ in native_types:
            return False, child
        if hasattr(child, "parent_block") or isinstance(child, Clock):
            return False, self._symbol(child)
        return (True, None) if child.is_expression_type() else (False, value(child))


class Template:
    """The symbols of a dynamic model, and the means to write its expressions in them.

    Attributes
    ----------
    time
        The symbol of the time.
    unknown, rate, constant
        The symbols of free Vars, of their derivatives, and of everything that is given, by name.
        A name is the component's, without its time. The constants hold the model's values.
    sources : dict
        The model's Var behind each unknown; at the last point, if it is indexed by time.
    integrands : dict
        The derivative of each unknown that stands for an Integral.
    starts : dict
        For each unknown that remembers another's initial value, the name of that other. The
        other may be a declared profile, as in ``feed[0] <= 1``.
    derivatives : dict
        The model's derivative at the last point, by the name of the Var that it differentiates.
    flat : set
        The names of the given profiles whose derivative was used, and taken as zero.
    switches : set
        The times at which a rule changes from one branch to another.
    """

    def __init__(self, model: Any, time: Any, given: Iterable[Any]) -> None:
        self.line = Timeline(time)
        self._model = model
        self._symbols = symbols = ConcreteModel()
        self.time = symbols.time = Param(initialize=self.line.first, mutable=True)
        self.unknown = symbols.unknown = Var(AnyIndex, dense=False)
        self.rate = symbols.rate = Var(AnyIndex, dense=False)
        self.constant = symbols.constant = Param(AnyIndex, mutable=True, within=AnyIndex)
        self.sources: dict[str, Any] = {}
        self.integrands: dict[str, Any] = {}
        self.starts: dict[str, str] = {}
        self.switches: set[float] = set()
        self._named: dict[tuple[int, bool], Any] = {}
        self._differentiated = {
            id(state)
            for rate in model.component_objects((DerivativeVar, Var))
            if self.is_rate(rate)
            for state in rate.get_state_var().values()
        }
        self._given = {self.key(data): data for data in given}
        self.flat: set[str] = set()
        self._warned: set[str] = set()
        self.derivatives = {
            self.line.locate(rate.get_state_var()[index])[0]: data
            for rate in model.component_objects((DerivativeVar, Var))
            if self.is_rate(rate) and len(rate.get_continuousset_list()) == 1
            for index, data in rate.items()
            if self.line.locate(data)[1] == self.line.last
        }
        for component in model.component_objects(Param):
            if not component.mutable and self.line.place(component) is not None:
                self._require_no_hidden_numbers(component)

    def _require_no_hidden_numbers(self, component: Any) -> None:
        """Check an immutable Param, which leaves only its numbers in an expression."""
        line, numbers = self.line, component.extract_values_sparse()
        for index, number in numbers.items():
            if as_tuple(index)[line.place(component) or 0] == line.last:
                alike = all(
                    numbers.get(line.index(component, index, t)) == number for t in line.time
                )
                if alike and self._moves_unseen(component, index, number):
                    raise _varies_between(component.name)

    def _moves_unseen(self, component: Any, index: Any, number: Any) -> bool:
        """Whether the rule that gave a member its value gives others between the points."""
        line = self.line
        rule = private.rule_of(component)
        if line.place(component) is None:
            return False
        defaulted = isinstance(component, Param) and default_of(component) is not Param.NoValue
        if defaulted and not component.mutable:
            return self._default_differs(component, index, number)
        if rule is None or rule.constant() or rule.contains_indices():
            return False

        def differs(when: float) -> bool:
            try:
                found = rule(component.parent_block(), line.index(component, index, when))
                return not math.isclose(value(found), number, rel_tol=1e-9, abs_tol=1e-12)
            except Exception:  # a user's rule may raise anything, as a table of the points does
                return False

        step = (line.last - line.first) / _PROBES
        between = (line.first + (i + 0.5) * step for i in range(_PROBES))
        return not any(map(differs, line.time)) and any(map(differs, between))

    def _default_differs(self, component: Any, index: Any, number: Any) -> bool:
        """Whether a Param's default, which Pyomo takes between the points, is another number."""
        line, step = self.line, (self.line.last - self.line.first) / _PROBES
        for when in (line.first + (i + 0.5) * step for i in range(_PROBES)):
            with suppress(Exception):  # a user's rule may raise anything
                if value(self._default(component, index, when)) != number:
                    return True
        return False

    def _default(self, component: Any, index: Any, when: Any) -> Any:
        default = default_of(component)
        if not callable(default) or hasattr(default, "is_expression_type"):
            return default
        return default(component.parent_block(), *as_tuple(self.line.index(component, index, when)))

    def is_rate(self, component: Any) -> bool:
        """Whether a component is a derivative with respect to the time."""
        axes = component.get_continuousset_list() if isinstance(component, DerivativeVar) else ()
        return any(axis is self.line.time for axis in axes)

    def key(self, data: Any) -> str:
        """Return the name of the constant that a given member becomes.

        A member at the first point is an initial value. One at the last stands for all times.
        """
        name, when = self.line.locate(data)
        return f"{name}(0)" if when == self.line.first else name

    def is_given(self, data: Any) -> bool:
        """Whether a Var is declared, or fixed, at its own time."""
        return bool(data.fixed) or self.key(data) in self._given

    def is_profile(self, data: Any) -> bool:
        """Whether a time-indexed Var is declared, or fixed, at all times.

        A state that is fixed at the two ends, with no point between, has boundary conditions.
        """
        if self.line.locate(data)[0] in self._given:
            return True
        family = self.line.family(data).values()
        moves = id(data) in self._differentiated and len(family) == 2
        return not moves and all(twin.fixed for twin in family)

    def is_held_at_start(self, data: Any) -> bool:
        """Whether a declared profile is fixed at the start alone, at its value before the run."""
        ends = [self.line.twin(data, when) for when in (self.line.first, self.line.last)]
        fixed = [end is not None and end.is_variable_type() and end.fixed for end in ends]
        return fixed == [True, False]

    def write(self, expression: Any, *, initial: bool = False) -> Any:
        """Rewrite an expression of the last point or, with ``initial``, of the first."""
        return _Rewriter(partial(self._symbol, initial=initial)).walk_expression(expression)

    def _symbol(self, data: Any, initial: bool) -> Any:
        if isinstance(data, Clock):
            return self.time
        line = self.line
        if data.parent_block() is None or data.model() is not self._model:
            raise ModelError(f"'{data.name}' belongs to another model than '{line.time.name}'.")
        name, when = line.locate(data)
        if when not in (None, line.first, line.last):
            raise ModelError(
                f"'{data.name}' is used on its own, at a point inside the time span. Only the "
                "start and the end may be singled out."
            )
        if data.is_named_expression_type():
            if (id(data), initial) not in self._named:
                self._named[id(data), initial] = self._body(data, name, when, initial)
            return self._named[id(data), initial]
        if when == line.first and not initial and name in self._given:
            return self._first_value(data, name)
        if not data.is_variable_type():
            return value(data) if data.is_constant() else self._parameter(data, name, when)
        if when is None:
            return self._constant(name, data) if self.is_given(data) else self.declare(name, data)
        component = data.parent_component()
        derivative = self.is_rate(component)
        if not derivative and self.is_profile(data):
            return self._profile(data, name)
        if when == line.first and not initial:
            if self.is_given(data):
                return self._constant(self.key(data), data)
            self.starts[self.key(data)] = name
            self.declare(name, data)
            return self.declare(self.key(data), data, constant=True)
        if not derivative:
            return self.declare(name, data)
        if len(component.get_continuousset_list()) > 1:
            raise ModelError(
                f"'{component.name}' is a second or a mixed derivative. Give the first "
                "derivative a Var of its own, and differentiate that."
            )
        state = component.get_state_var()[data.index()]
        if self.is_profile(state):
            self._profile(state, line.locate(state)[0])
            self.flat.add(line.locate(state)[0])
            return 0.0
        self.declare(line.locate(state)[0], state)
        return self.rate[line.locate(state)[0]]

    def _first_value(self, data: Any, name: str) -> Any:
        """Return the symbol of a declared profile at the start, where a later row uses that."""
        if self.is_held_at_start(data):
            return self._constant(self.key(data), data)
        self.given(self._given[name])
        self.starts[self.key(data)] = name
        self.sources[self.key(data)] = data
        self.unknown[self.key(data)].set_value(value(data, exception=False))
        return self.unknown[self.key(data)]

    def declare(self, name: str, data: Any, *, constant: bool = False) -> Any:
        """Return the symbol of a free Var, which starts from its value at the first point."""
        if name not in self.sources:
            if not data.is_continuous():
                raise ModelError(f"'{data.name}' is a free discrete variable. Fix it.")
            family = [data] if constant else list(self.line.family(data).values())
            self.sources[name] = family[-1]
            known = [twin.value for twin in family if twin.value is not None]
            self.unknown[name].set_value(known[0] if known else None)
        return self.unknown[name]

    def _constant(self, name: str, data: Any) -> Any:
        if name not in self.constant:
            number = value(data, exception=False)
            if name not in self._given and (number is None or math.isnan(number)):
                raise ModelError(f"'{data.name}' is given, but has no value. Give it a number.")
            self.constant[name] = math.nan if number is None else float(number)
        return self.constant[name]

    def given(self, data: Any) -> Any:
        """Return the symbol of a member that is declared or fixed."""
        if value(data, exception=False) is None and self.line.locate(data)[1] == self.line.last:
            return self._constant(self.key(data), self.line.twin(data, self.line.first))
        return self._constant(self.key(data), data)

    def _profile(self, data: Any, name: str) -> Any:
        if name in self._given:
            return self.given(self._given[name])
        if name not in self.constant:
            family = self.line.family(data).values()
            if len({value(twin, exception=False) for twin in family}) > 1:
                raise _varies(name)
            number = value(data, exception=False)
            if self._moves_unseen(data.parent_component(), data.index(), number):
                raise _varies_between(name)
        return self._constant(name, data)

    def _parameter(self, data: Any, name: str, when: float | None) -> Any:
        if when is None:
            return self._constant(name, data)
        component = data.parent_component()
        default = default_of(component)
        timed = self.line.place(component) is not None
        if name in self._given or not timed or default is Param.NoValue or type(default) is dict:
            return self._profile(data, name)
        if when == self.line.first:
            return self._constant(self.key(data), data)

        call = partial(self._default, component, data.index())
        family = self.line.family(data)
        if all(twin.value == value(call(when)) for when, twin in family.items()):
            return self.joined(self.trace(call, name).pieces)
        # Between the model's points, Pyomo gives a Param its default, whatever it has at them. But
        # one who assigns values over a rule in the time means to switch that rule off.
        assigned = callable(default) and private.rule_of(component) is None
        if name not in self._warned:
            self._warned.add(name)
            taken = "the values that were assigned" if assigned else "its default"
            warnings.warn(
                f"'{name}' has {taken} between the model's time points. Its values at those points "
                "differ from its default, which Pyomo's own discretisation takes between them. To "
                "change it throughout, call its set_default.",
                stacklevel=2,
            )
        return self._profile(data, name) if assigned else self.joined(self.trace(call, name).pieces)

    def _body(self, data: Any, name: str, when: float | None, initial: bool) -> Any:
        component = data.parent_component()
        if isinstance(component, Integral) and component.get_continuousset() is self.line.time:
            self.integrands[name] = self._integrand(component, data.index(), name)
            self.unknown[name].set_value(0.0)
            return self.unknown[name]
        if data.expr is None:
            raise ModelError(f"The Expression '{data.name}' is empty. Give it a body.")
        if when != self.line.last:
            return self.write(data.expr, initial=initial)
        call = self.rule_of(component, data.index())
        if call is not None:
            pieces = self.trace(call, name).pieces
            if len(pieces) > 1 or uses_clock(pieces[0][1]):
                return self.joined(pieces)
        else:
            self.require_alike({t: e.expr for t, e in self.line.family(data).items()}, name)
        return self.write(data.expr)

    def _integrand(self, integral: Any, index: Any, name: str) -> Any:
        rule = private.integrand_of(integral)
        if not callable(rule):
            raise ModelError(f"The Integral '{name}' cannot be read. Write it as another state.")
        rest = () if index is None else as_tuple(index)
        before, after, block = rest[: integral.loc], rest[integral.loc :], integral.parent_block()
        return self.joined(self.trace(lambda t: rule(block, *before, t, *after), name).pieces)

    def rule_of(self, component: Any, index: Any) -> Callable[[Any], Any] | None:
        """Return a member of a time-indexed component as a function of the time, if it has one."""
        rule = private.rule_of(component)
        if rule is None or rule.contains_indices() or self.line.place(component) is None:
            return None
        return lambda t: rule(component.parent_block(), self.line.index(component, index, t))

    def trace(self, call: Callable[[Any], Any], name: str) -> Trace:
        """Trace a rule at the last point, and check that the other points would give the same."""
        line = self.line
        span = (line.first, line.last)

        def at_home(clock: Any) -> Any:
            return self._at_home(call(clock))

        traces = {line.last: trace(at_home, line.last, span, name)}
        for point in list(line.time)[:-1]:
            try:
                traces[point] = trace(at_home, point, span, name)
            except ModelError:
                if point not in traces[line.last].points:  # else the rule avoids that point
                    raise
        results = {t: tuple(result for _, result in found.pieces) for t, found in traces.items()}
        self.require_alike(results, name)
        return traces[line.last]

    def _at_home(self, result: Any) -> Any:
        """Move what a rule gave onto this model, if it closes over the one that was cloned."""
        if isinstance(result, tuple):
            return tuple(map(self._at_home, result))
        if all(leaf.model() is self._model for leaf, _ in self.line.leaves(result)):
            return result

        def own(data: Any) -> Any:
            found = None if isinstance(data, Clock) else self._model.find_component(data.name)
            return data if found is None else found

        return _Rewriter(own).walk_expression(result)

    def require_alike(self, expressions: dict[float, Any], name: str) -> None:
        """Raise unless the expressions of several points are one expression, moved in time."""
        line = self.line
        if len({repr(line.shape(expression)) for expression in expressions.values()}) > 1:
            raise _varies(name)
        for point, expression in expressions.items():
            for leaf, when in line.leaves(expression):
                if when not in (None, point, line.first):
                    raise ModelError(
                        f"'{name}' at time {point:g} uses '{leaf.name}'. It may only use its own "
                        "time and the start."
                    )

    def joined(self, pieces: list[tuple[float, Any]]) -> Any:
        """Rewrite the results of a trace as one expression, which switches with the time."""
        result = self.write(pieces[-1][1])
        for end, piece in reversed(pieces[:-1]):
            self.switches.add(end)
            result = Expr_if(self.time <= end, self.write(piece), result)
        return result


def default_of(param: Any) -> Any:
    """Return a Param's default, or ``Param.NoValue`` if it has none or ``initialize=`` masks it."""
    rule = private.rule_of(param)
    return param.default() if rule is None or rule.contains_indices() else Param.NoValue


def _varies_between(name: str) -> ModelError:
    return ModelError(
        f"'{name}' has one value at the model's time points, but its initialize= rule or its "
        "default gives others between them. Write it as an Expression with a rule in the time."
    )


def _varies(name: str) -> ModelError:
    return ModelError(
        f"'{name}' differs from one of the model's time points to another, so what it is between "
        "them is unknown. Give it, and any Param in it, one value throughout; write it as an "
        "Expression with a rule in the time; or declare it as an input."
    )
