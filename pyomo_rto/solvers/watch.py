"""Check that a model holds only what a solver can read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.core import Block, Constraint, LogicalConstraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.gdp import Disjunct, Disjunction

from pyomo_rto.errors import ModelError, listed
from pyomo_rto.solvers.private import Snapshot as Snapshot
from pyomo_rto.solvers.private import StructureWatch as StructureWatch

DISJUNCTIVE = (Disjunct, Disjunction, LogicalConstraint, SOSConstraint)
"""The kinds of component that ``rto.gdp`` reads besides those of an NLP."""

_REMEDIES = {
    "Disjunction": "Solve with 'rto.gdp', or apply 'gdp.bigm' or 'gdp.hull' and a MINLP solver.",
    "Disjunct": "Solve with 'rto.gdp', or apply 'gdp.bigm' or 'gdp.hull' and a MINLP solver.",
    "LogicalConstraint": "Solve with 'rto.gdp', or apply 'core.logical_to_linear'.",
    "Complementarity": "Apply an 'mpec.*' transformation first, such as 'mpec.simple_nonlinear'.",
    "Arc": "Apply the transformation 'network.expand_arcs' first.",
    "SOSConstraint": "Solve with 'rto.gdp'.",
}


def is_concrete(model: Any) -> bool:
    """Whether something is a ConcreteModel, or a single block of one."""
    return isinstance(model, BlockData) and bool(model.parent_component().is_constructed())


def sole_objective(model: Any) -> Any:
    """Return the active Objective or None, and raise if there are several."""
    return only_objective(list(model.component_data_objects(Objective, active=True)))


def only_objective(objectives: Sequence[Any]) -> Any:
    """Return the one of some active Objectives or None, and raise if there are several."""
    if len(objectives) > 1:
        names = listed(f"'{objective.name}'" for objective in objectives)
        raise ModelError(f"There are several active objectives: {names}. Keep one active.")
    return objectives[0] if objectives else None


def refuse_unknown_components(model: Any, known: Sequence[Any] = ()) -> None:
    """Raise if an active component would be left out of the problem without a word."""
    readable = (Block, Constraint, Objective, Suffix, *known)
    for component in model.component_objects(active=True, descend_into=True):
        if not isinstance(component, ActiveComponent) or component.ctype in readable:
            continue
        if any(data.active for data in component.values()):
            kind = component.ctype.__name__
            remedy = _REMEDIES.get(kind, "Transform or deactivate it, or use another solver.")
            raise ModelError(f"The {kind} '{component.name}' is not part of an NLP. {remedy}")
