"""Find a model's operating limits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Var, value
from pyomo.core.expr import SumExpression

from pyomo_rto.errors import ModelError, as_float, positive
from pyomo_rto.process.expressions import variables
from pyomo_rto.process.roles import Limit
from pyomo_rto.process.structure import Structure
from pyomo_rto.process.tags import belongs, members, present_value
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


def sizes_of(sides: list[Side]) -> np.ndarray:
    """The size of each condition: the largest number that it, or one on the same Vars, compares."""
    own, keys = [], []
    for side in sides:
        summed = isinstance(side.body, SumExpression)
        bound = abs(present_value(side.bound) or 0.0)
        parts = [abs(present_value(x) or 0.0) for x in side.body.args] if summed else []
        own.append(max([bound, *parts]))
        keys.append(frozenset(map(id, variables(side.body))))
    largest: dict[frozenset[int], float] = {}
    for key, size in zip(keys, own, strict=True):
        largest[key] = max(size, largest.get(key, 0.0))
    return np.array([largest[key] or 1.0 for key in keys])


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


def checked_priority(name: str, given: Any) -> float:
    """Return a limit's priority as a float, or raise."""
    if not math.isfinite(as_float(given)):
        raise ModelError(f"The priority of '{name}' must be a number, not {given!r}.")
    return float(given)


def checked_penalty(name: str, given: Any) -> float | None:
    """Return a limit's penalty as a float, or None, or raise."""
    return None if given is None else positive(f"The penalty of '{name}'", given, zero=True)


def declare_limits(declared: Any, model: Any) -> dict[str, Limit]:
    """Check what ``Process(limits=)`` was given, and return a ``Limit`` for each member."""
    if declared is not None and not isinstance(declared, Mapping):
        raise ModelError("Give the limits as a mapping from a name to a Limit or a constraint.")
    found: dict[str, Limit] = {}
    for name, given in (declared or {}).items():
        limit = given if isinstance(given, Limit) else Limit(given)
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"A limit's name must be some text, not {name!r}.")
        if getattr(limit.component, "ctype", None) not in (Constraint, Var):
            raise ModelError(
                f"The limit '{name}' must be an inequality of the model, or a Var with bounds, "
                f"not {limit.component!r}."
            )
        priority, penalty = (
            checked_priority(name, limit.priority),
            checked_penalty(name, limit.penalty),
        )
        for member in members(limit.component):
            if not belongs(member, model):
                raise ModelError(f"The limit '{name}' ('{member.name}') is of another model.")
            if any(member is other.component for other in found.values()):
                raise ModelError(f"'{member.name}' is named twice in limits=.")
            index = member.index() if limit.component.is_indexed() else None
            label = ",".join(map(str, index)) if isinstance(index, tuple) else index
            key = name if index is None else f"{name}[{label}]"
            found[key] = replace(limit, component=member, priority=priority, penalty=penalty)
    return found


def limit_sources(
    structure: Structure,
    measured: Iterable[Any],
    physical: Sequence[Any],
    named: Mapping[str, Limit],
) -> list[Any]:
    """Return the inequalities, and the Vars with bounds, that are operating limits."""
    exempt = {id(component) for component in (*physical, *structure.holding)}
    candidates = structure.inequalities + bounded_by_limits(structure, measured)
    sources = {id(source): source for source in candidates if id(source) not in exempt}
    for name, limit in named.items():
        source = limit.component
        state = source.is_variable_type() and structure.unknowns(source) and any(sides_of(source))
        if id(source) in exempt or not (id(source) in sources or state):
            raise ModelError(
                f"The limit '{name}' ('{source.name}') is no operating limit. It must be an active "
                "inequality or a state with bounds, and not among physical=. An input's bounds "
                "belong in Input(bounds=...)."
            )
        sources[id(source)] = source
    return list(sources.values())


def lift(side: Side) -> None:
    """Take a limit out of the model."""
    if not side.source.is_variable_type():
        side.source.deactivate()
    elif side.sign > 0:
        side.source.setub(None)
    else:
        side.source.setlb(None)
