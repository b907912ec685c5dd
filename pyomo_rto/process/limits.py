"""Find a model's operating limits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from pyomo.core import value

from pyomo_rto.process.structure import Structure
from pyomo_rto.solvers.newton import TRACE
from pyomo_rto.solvers.private import stated_bounds


class Side(NamedTuple):
    """One side of a limit: ``sign * (body - bound) <= 0``. ``source`` is a Constraint or a Var."""

    name: str
    source: Any
    sign: int
    body: Any
    bound: Any

    @property
    def excess(self) -> Any:
        """The expression that is positive where the limit is violated."""
        return self.body - self.bound if self.sign > 0 else self.bound - self.body

    @property
    def keeps_sign(self) -> bool:
        """Whether this is a Var's lower bound near zero, which may keep a logarithm defined."""
        return self.source is self.body and self.sign < 0 and 0 <= value(self.bound) <= TRACE


def sides_of(source: Any, name: str | None = None) -> Iterator[Side]:
    """Yield the finite sides of an inequality, or of the bounds that were set on a Var."""
    name = name or source.name
    if source.is_variable_type():
        body, (lower, upper) = source, stated_bounds(source)
    else:
        lower, body, upper = source.to_bounded_expression()
    both = [(-1, "lower", lower), (1, "upper", upper)]
    finite = [
        (sign, label, bound)
        for sign, label, bound in both
        if bound is not None and not (isinstance(bound, float) and math.isinf(bound))
    ]
    for sign, label, bound in finite:
        alone = len(finite) == 1 and not source.is_variable_type()
        yield Side(name if alone else f"{name}.{label}", source, sign, body, bound)


def aliases(component: Any) -> list[Any]:
    """Return a measured component, and what it merely wraps if it is a named Expression."""
    chain = [component]
    while chain[-1].is_named_expression_type() and hasattr(chain[-1].expr, "is_expression_type"):
        chain.append(chain[-1].expr)
    return chain


def bounded_by_limits(structure: Structure, measured: Iterable[Any]) -> list[Any]:
    """Return the states whose bounds are limits: the measured ones, and those that they define."""
    sources = [alias for component in measured for alias in aliases(component)]
    direct = [s for s in sources if s.is_variable_type() and structure.unknowns(s)]
    derived = [var for _, var in structure.defined_from(sources)]
    return list({id(var): var for var in direct + derived if var.is_continuous()}.values())


def limit_sources(
    structure: Structure, measured: Iterable[Any], physical: Sequence[Any]
) -> list[Any]:
    """Return the inequalities, and the Vars with bounds, that are operating limits."""
    exempt = {id(component) for component in (*physical, *structure.holding)}
    candidates = structure.inequalities + bounded_by_limits(structure, measured)
    return [source for source in candidates if id(source) not in exempt]


def lift(side: Side) -> None:
    """Take a limit out of the model."""
    if not side.source.is_variable_type():
        side.source.deactivate()
    elif side.sign > 0:
        side.source.setub(None)
    else:
        side.source.setlb(None)
