"""Find out what a time-indexed rule gives between the points of an undiscretised model.

A rule is called with a ``Clock`` in place of the time. The clock finds the members of a point that
already exists, so nothing is added to the model, and a rule may close over the model freely.
"""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import value
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from pyomo.core.expr.numvalue import NumericValue

from pyomo_rto.errors import ModelError

_MOST_PIECES = 200


class Clock(NumericValue):
    """A time that stays a symbol in arithmetic, and notes what it is compared with.

    As an index it stands for the existing point ``alias``. In comparisons it is ``now``.
    """

    def __init__(self, alias: float, now: float) -> None:
        self.alias, self.now = alias, now
        self.cuts: set[float] = set()
        self.points: set[float] = set()

    def __hash__(self) -> int:
        return hash(self.alias)

    def __eq__(self, other: Any) -> Any:
        if other.__class__ not in native_types and not _is_number(other):
            return super().__eq__(other) if hasattr(other, "is_numeric_type") else False
        if _looking_up():
            return bool(other == self.alias)
        if _is_number(other):
            self.points.add(value(other))
        return False

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def _compare(self, other: Any, relation: Callable[[Any, Any], Any]) -> Any:
        if not _is_number(other):
            return getattr(super(), f"__{relation.__name__}__")(other)
        self.cuts.add(value(other))
        return relation(self.now, value(other))

    def __lt__(self, other: Any) -> Any:
        return self._compare(other, operator.lt)

    def __le__(self, other: Any) -> Any:
        return self._compare(other, operator.le)

    def __gt__(self, other: Any) -> Any:
        return self._compare(other, operator.gt)

    def __ge__(self, other: Any) -> Any:
        return self._compare(other, operator.ge)

    def __bool__(self) -> bool:
        return self != 0

    def __call__(self, exception: bool = True) -> float:
        """Refuse to give a number, which would freeze the time in the rule's result."""
        raise TypeError("the time was turned into a plain number")

    __float__ = __call__

    def __str__(self) -> str:
        return "t"

    def is_parameter_type(self) -> bool:
        """The time enters expressions as a mutable Param does."""
        return True

    def is_potentially_variable(self) -> bool:
        """The time is not a variable."""
        return False

    def is_fixed(self) -> bool:
        """No solver chooses the time."""
        return True


def _is_number(thing: Any) -> bool:
    if thing.__class__ in native_numeric_types or isinstance(thing, (int, float)):
        return True
    return isinstance(thing, NumericValue) and thing.is_constant()


def _looking_up() -> bool:
    """Whether the clock is being compared because a Pyomo component is indexed with it."""
    frame: Any = sys._getframe(2)
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pyomo."):
        if frame.f_code.co_name == "__getitem__":
            return True
        frame = frame.f_back
    return False


class Trace(NamedTuple):
    """What a rule gave on each stretch of time, by its end, and the points that it tested for."""

    pieces: list[tuple[float, Any]]
    points: set[float]


def trace(call: Callable[[Any], Any], alias: float, span: tuple[float, float], name: str) -> Trace:
    """Call a rule once for each stretch between the times that it compares the clock with."""
    cuts: set[float] = set(span)
    while len(cuts) <= _MOST_PIECES:
        stretches = list(pairwise(sorted(cuts)))
        clocks = [Clock(alias, (start + end) / 2) for start, end in stretches]
        try:
            results = [call(clock) for clock in clocks]
        except Exception as error:  # a user's rule may raise anything
            cause = str(error).strip().partition("\n")[0]
            raise ModelError(
                f"The rule of '{name}' does not hold between the model's time points "
                f"({type(error).__name__}: {cause}). Let it use its own time point only, and "
                "write any dependence on the time with Pyomo's functions, such as pyo.exp(-t)."
            ) from None
        found = {cut for clock in clocks for cut in clock.cuts if span[0] < cut < span[1]}
        if found <= cuts:
            pieces = [(end, result) for (_, end), result in zip(stretches, results, strict=True)]
            return Trace(pieces, {point for clock in clocks for point in clock.points})
        cuts |= found
    raise ModelError(f"The rule of '{name}' switches more than {_MOST_PIECES} times.")


class Timeline:
    """Says at which point of the ContinuousSet ``time`` a member of a component lies."""

    def __init__(self, time: Any) -> None:
        self.time = time
        self.first, self.last = time.first(), time.last()
        self._places: dict[int, int | None] = {}

    def place(self, component: Any) -> int | None:
        """Return the position of the time in the indices of ``component``, if it has one."""
        if id(component) not in self._places:
            found, offset = None, 0
            for factor in component.index_set().subsets() if component.is_indexed() else ():
                if factor is self.time:
                    found = offset
                offset += factor.dimen if isinstance(factor.dimen, int) else 1
            self._places[id(component)] = found
        return self._places[id(component)]

    def locate(self, data: Any) -> tuple[str, float | None]:
        """Return a member's name without its time, and that time, or None if it has none."""
        parts, when = [], None
        while data is not None and data.parent_block() is not None:
            component = data.parent_component()
            index = list(as_tuple(data.index())) if component.is_indexed() else []
            if (place := self.place(component)) is not None:
                when = index.pop(place)
            parts.append(component.local_name + (f"[{','.join(map(str, index))}]" if index else ""))
            data = data.parent_block()
        return ".".join(reversed(parts)), when

    def index(self, component: Any, index: Any, when: Any) -> Any:
        """Return ``index`` of a time-indexed component, moved to another time."""
        parts = list(as_tuple(index))
        parts[self.place(component) or 0] = when
        return tuple(parts) if len(parts) > 1 else parts[0]

    def twin(self, data: Any, when: float) -> Any:
        """Return the member that is to ``when`` what ``data`` is to its own time, or None."""
        if data.parent_block() is None:
            return data
        block, component = self.twin(data.parent_block(), when), data.parent_component()
        other = None if block is None else block.component(component.local_name)
        if other is None or not other.is_indexed():
            return other
        index = data.index()
        if self.place(component) is not None:
            index = self.index(component, index, when)
        return other[index] if index in other else None  # noqa: SIM401  (it has no get)

    def family(self, data: Any) -> dict[float, Any]:
        """Return the twins of ``data`` that exist, by time."""
        return {t: twin for t in self.time if (twin := self.twin(data, t)) is not None}

    def leaves(self, expression: Any) -> list[tuple[Any, float | None]]:
        """Return the components in an expression, with their times. Named ones are not entered."""
        return [(n, self.locate(n)[1]) for n in _nodes(expression) if hasattr(n, "parent_block")]

    def shape(self, expression: Any) -> list[Any]:
        """Return what two expressions share if only the times of their components differ."""
        shape: list[Any] = []
        for node in _nodes(expression):
            if node.__class__ in native_types:
                shape.append(node)
            elif hasattr(node, "parent_block"):
                shape.append(self.locate(node)[0])
            elif _branches(node):
                name = node.getname() if isinstance(node, UnaryFunctionExpression) else ""
                shape.append((type(node).__name__, name, node.nargs()))
            else:
                shape.append(str(node))
        return shape


def as_tuple(index: Any) -> tuple[Any, ...]:
    """Return an index as a tuple."""
    return index if isinstance(index, tuple) else (index,)


def uses_clock(expression: Any) -> bool:
    """Whether the time itself appears in an expression."""
    return any(isinstance(node, Clock) for node in _nodes(expression))


def _branches(node: Any) -> bool:
    inner = hasattr(node, "is_expression_type") and node.is_expression_type()
    return inner and not node.is_named_expression_type()


def _nodes(expression: Any) -> list[Any]:
    found, stack = [], [expression]
    while stack:
        node = stack.pop()
        if isinstance(node, tuple):
            stack.extend(reversed(node))
            continue
        found.append(node)
        if _branches(node):
            stack.extend(reversed(node.args))
    return found
