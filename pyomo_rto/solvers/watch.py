"""Read a model's structure, and notice cheaply when it is edited.

Pyomo announces no edits, and walking a model through its public iterators costs more than a
re-solve. So the checks here compare Pyomo's own slots by identity, in loops that run in C. They
are only a trigger: after any change, the public interface says what the model now is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain
from operator import attrgetter, is_
from typing import Any

from pyomo.core import Block, Constraint, LogicalConstraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.gdp import Disjunct, Disjunction

from pyomo_rto.errors import ModelError, listed

DISJUNCTIVE = (Disjunct, Disjunction, LogicalConstraint)
"""The kinds of component that ``rto.gdp`` reads besides those of an NLP."""

_REMEDIES = {
    "Disjunction": "Solve with 'rto.gdp', or apply 'gdp.bigm' or 'gdp.hull' and a MINLP solver.",
    "Disjunct": "Solve with 'rto.gdp', or apply 'gdp.bigm' or 'gdp.hull' and a MINLP solver.",
    "LogicalConstraint": "Solve with 'rto.gdp', or apply 'core.logical_to_linear'.",
    "Complementarity": "Apply an 'mpec.*' transformation first, such as 'mpec.simple_nonlinear'.",
    "Arc": "Apply the transformation 'network.expand_arcs' first.",
    "SOSConstraint": "Use a solver that has special ordered sets, or write a Disjunction.",
}


class Snapshot:
    """Some attributes of some objects, as they were."""

    def __init__(self, objects: Sequence[Any], *attributes: str) -> None:
        self._objects = list(objects)
        self._saved = [(get, list(map(get, self._objects))) for get in map(attrgetter, attributes)]

    def changed(self) -> bool:
        """Whether any of them has been replaced since."""
        for get, saved in self._saved:  # noqa: SIM110  (quicker than a generator)
            if not all(map(is_, map(get, self._objects), saved)):
                return True
        return False


class StructureWatch:
    """Notices components that are added, deleted, replaced, activated or deactivated."""

    def __init__(self, model: Any) -> None:
        blocks: list[Any] = []
        containers: list[Any] = []
        members: list[Any] = []
        self._suffixes: list[Any] = []
        pending, seen = [model], {id(model)}
        while pending:
            blocks.append(pending.pop())
            for component in blocks[-1].component_objects(descend_into=False):
                if not isinstance(component, ActiveComponent):
                    continue
                if component.ctype is Suffix:
                    self._suffixes.append(component)
                elif (
                    isinstance(getattr(component, "_data", None), dict) or component.is_reference()
                ):
                    containers.append(component)
                    for data in component._data.values():
                        members.append(data)
                        if isinstance(component, Block) and id(data) not in seen:
                            seen.add(id(data))
                            pending.append(data)
        rows = [data for data in members if data.ctype is Constraint and hasattr(data, "_expr")]
        objectives = [data for data in members if data.ctype is Objective]
        scaling = [s for s in self._suffixes if s.local_name == "scaling_factor"]
        self._snapshots = [
            Snapshot([*containers, *members, *self._suffixes], "_active"),
            Snapshot(containers, "_data", "_ctype"),
            Snapshot(rows, "_expr"),
            Snapshot(objectives, "expr", "sense"),
        ]
        if self._suffixes:
            self._snapshots.append(Snapshot(self._suffixes, "_dict", "_direction"))
        tables = [b._decl for b in blocks] + [c._data for c in containers if c.is_indexed()]
        self._sized = [b._decl_order for b in blocks] + tables + [s._dict for s in scaling]
        self._sizes = list(map(len, self._sized))
        self._tables = tables[len(blocks) :] + [s._dict for s in scaling]
        self._contents = list(self._present_contents())

    def _present_contents(self) -> Iterator[Any]:
        return chain.from_iterable([table.values() for table in self._tables])

    def changed(self) -> bool:
        """Whether the model may differ from what it was when this watch was made."""
        if list(map(len, self._sized)) != self._sizes:
            return True
        for snapshot in self._snapshots:
            if snapshot.changed():
                return True
        return not all(map(is_, self._present_contents(), self._contents))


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
