"""Refuse the bounds and the rates of change that a batch could not keep as they are written."""

from __future__ import annotations

from typing import Any

from pyomo.core import value

from pyomo_rto.errors import ModelError
from pyomo_rto.solvers.private import bounds_rule_of, stated_bounds
from pyomo_rto.solvers.template import Template
from pyomo_rto.solvers.tracing import uses_clock


def require_steady_bounds(template: Template, var: Any, *, free_ends: bool) -> None:
    """Raise if a Var's bounds change with the time. With ``free_ends``, the ends may be tighter."""
    line, component = template.line, var.parent_component()
    name, rule = line.locate(var)[0], bounds_rule_of(component)
    found: dict[float, tuple[Any, ...]] = {
        when: tuple(None if bound is None else value(bound) for bound in stated_bounds(twin))
        for when, twin in line.family(var).items()
    }
    inner = {pair for when, pair in found.items() if line.first < when < line.last}
    varies = len(inner if free_ends else set(found.values())) > 1
    for side, sign in enumerate((-1, 1) if inner else ()):
        levels = {w: float("inf") if p[side] is None else sign * p[side] for w, p in found.items()}
        varies |= any(x < max(levels.values()) for w, x in levels.items() if found[w] in inner)
    ruled = rule is not None and not rule.constant() and not rule.contains_indices()
    if ruled and line.place(component) is not None:
        block, index = component.parent_block(), var.index()
        pieces = template.trace(
            lambda t: tuple(rule(block, line.index(component, index, t))), name
        ).pieces
        shapes = {repr(line.shape(pair)) for _, pair in pieces}
        varies |= len(shapes) > 1 or uses_clock(pieces[0][1])
    if varies:
        raise ModelError(
            f"The bounds of '{name}' change with the time. Give it the same bounds throughout, "
            "and write the rest as a Constraint."
        )


def require_no_bound_at_start(template: Template, var: Any) -> None:
    """Raise if a free Var has a tighter bound at the start than later on."""
    first, *later = template.line.family(var).values()
    if not later or template.is_given(first):
        return
    for side, sign in enumerate((-1, 1)):
        own, *others = (
            float("inf") if member.bounds[side] is None else sign * member.bounds[side]
            for member in (first, *later)
        )
        if own < max(others):
            raise ModelError(
                f"'{first.name}' has a bound of its own at the start. Write that as a Constraint."
            )


def require_no_rate(template: Template, tag: str, var: Any) -> None:
    """Raise if the model uses or bounds the derivative of an input."""
    name = template.line.locate(var)[0]
    rate = template.derivatives.get(name)
    if rate is not None and (name in template.flat or rate.has_lb() or rate.has_ub()):
        label = template.line.locate(rate)[0]
        raise ModelError(
            f"The input '{tag}' moves in steps, so its derivative '{label}' means nothing. Limit "
            "the steps with Input(max_step=...), or make the rate a new input and this a state."
        )
