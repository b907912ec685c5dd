"""Restate Pyomo's ``Piecewise`` and special ordered sets as disjunctions.

Their weights and binaries do not follow from a process's inputs by equations, so a steady state
could not be solved for. A segment that holds between two breakpoints can be, and is part of a mode.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, ConstraintList, SOSConstraint, Var
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.gdp import Disjunct, Disjunction

from pyomo_rto.process.expressions import EVERYWHERE
from pyomo_rto.solvers.gdp.structure import windows
from pyomo_rto.solvers.private import curve_of

_MARK = "restates"


def as_disjunctions(model: Any, *, sets: bool) -> None:
    """Replace, in place, each ``Piecewise`` that makes a choice and, with ``sets``, each SOS."""
    for block in list(model.component_data_objects(Block, True, False, EVERYWHERE)):
        if isinstance(block, PiecewiseData) and _chooses(block):
            _segments(block)
    for ordered in list(model.component_data_objects(SOSConstraint, True, False, EVERYWHERE)):
        if sets:
            _windows(ordered)


def is_added(var: Any) -> bool:
    """Whether a Var lies on a block that ``mark_added`` has marked."""
    return hasattr(var.parent_block(), _MARK)


def mark_added(block: Any) -> None:
    """Note that the user's own model lacks a block, so that no solution is loaded into it."""
    setattr(block, _MARK, True)


def _chooses(curve: Any) -> bool:
    """Pyomo writes a single segment, or the convex side of a curve, as plain rows."""
    own = curve.component_data_objects
    return any(True for _ in own(Var)) and any(True for _ in own(Constraint, active=True))


def _segments(curve: Any) -> None:
    (x, y), (xs, ys, kind) = curve.referenced_variables(), curve_of(curve)
    for component in curve.component_objects((Constraint, SOSConstraint)):
        component.deactivate()
    # A step has two breakpoints in one place, and the segments on either side reach its ends.
    pieces = [(a, b) for a, b in pairwise(zip(xs, ys, strict=True)) if a[0] < b[0]]
    terms = []
    for (left, low), (right, high) in pieces:
        line = low + (high - low) / (right - left) * (x - left)
        rows = [{"Equal": y == line, "Lower": y >= line, "Upper": y <= line}[kind]]
        # Where x's own bound ends the curve, a reading just beyond it can still be simulated.
        rows += [x >= left] if left > xs[0] or x.lb is None or x.lb < left else []
        rows += [x <= right] if right < xs[-1] or x.ub is None or x.ub > right else []
        terms.append(rows)
    _add_choice(curve, "segment", "choice", terms)


def _windows(ordered: Any) -> None:
    members, runs = windows(ordered)
    terms = [[var == 0 for i, var in enumerate(members) if i not in run] for run in runs]
    name = ordered.local_name.translate(str.maketrans("[,", "__", "]'\" "))
    ordered.deactivate()
    if len(terms) > 1:
        _add_choice(ordered.parent_block(), f"{name}_window", f"{name}_choice", terms)


def _add_choice(home: Any, term_name: str, choice_name: str, rows: list[list[Any]]) -> None:
    terms = Disjunct(range(len(rows)))
    home.add_component(unique_component_name(home, term_name), terms)
    for term, own in zip(terms.values(), rows, strict=True):
        term.rows = ConstraintList(rule=own)
        mark_added(term)
    choice = Disjunction(expr=list(terms.values()))
    home.add_component(unique_component_name(home, choice_name), choice)
