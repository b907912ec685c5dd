"""Read the terms of a disjunctive model, and write its logic as rows in binaries."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

from pyomo.core import (
    Binary,
    Block,
    BooleanVar,
    Constraint,
    LogicalConstraint,
    Objective,
    SOSConstraint,
    Var,
)
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import AutoLinkedBinaryVar, AutoLinkedBooleanVar

from pyomo_rto.errors import ModelError
from pyomo_rto.solvers.watch import (
    DISJUNCTIVE,
    Snapshot,
    StructureWatch,
    only_objective,
    refuse_unknown_components,
)


class Statement(NamedTuple):
    """``lower <= body <= upper``, in force while ``term`` holds, and where it comes from."""

    component: Any
    term: int
    lower: Any
    body: Any
    upper: Any


class Contents:
    """The active components of a model, each with the Disjunct that holds it or None.

    Attributes
    ----------
    tied : list
        The BooleanVars that the user has associated with a term's indicator.
    key : tuple
        Equal for two readings only if they state the same problem.
    """

    def __init__(self, model: Any) -> None:
        self.found: dict[Any, list[tuple[Any, Any]]] = {
            kind: [] for kind in (Constraint, Objective, *DISJUNCTIVE)
        }
        seen, pending = set(), [(model, None)]
        for block, holder in pending:
            refuse_unknown_components(block, DISJUNCTIVE)
            for kind, found in self.found.items():
                for data in block.component_data_objects(kind, active=True, descend_into=Block):
                    if id(data) not in seen:
                        seen.add(id(data))
                        found.append((data, holder))
                        if kind is Disjunct:
                            pending.append((data, data))
        self._booleans = [
            boolean
            for boolean in model.component_data_objects(BooleanVar, True, False, (Block, Disjunct))
            if not isinstance(boolean, AutoLinkedBooleanVar)
        ]
        self._binaries = [boolean.get_associated_binary() for boolean in self._booleans]
        self.tied = [b for b in self._booleans if isinstance(binary_of(b), AutoLinkedBinaryVar)]
        self.objective = self._objective()
        self.sense = 1 if self.objective is None else int(self.objective.sense)
        self._stated = [
            part
            for kind, found in self.found.items()
            for data, _ in found
            for part in (data, *_statement(kind, data))
        ]
        self._stated += self._binaries
        self.key = (self.sense, *map(id, self._stated))
        self._disjunctions = [data for data, _ in self.found[Disjunction]]
        self._sizes = [len(data.disjuncts) for data in self._disjunctions]
        self._watches: list[Any] = [
            StructureWatch(model),
            Snapshot(self._disjunctions, "xor", "disjuncts"),
            Snapshot([data for data, _ in self.found[LogicalConstraint]], "expr"),
            Snapshot([data for data, _ in self.found[SOSConstraint]], "variables", "level"),
        ]

    def _objective(self) -> Any:
        objectives = self.found[Objective]
        objective = only_objective([data for data, _ in objectives])
        if objectives and objectives[0][1] is not None:
            raise ModelError(
                f"The Objective '{objective.name}' is inside a Disjunct. Move it out, and "
                "let each term set a cost variable."
            )
        return objective

    def changed(self) -> bool:
        """Whether the model may have been edited since."""
        sizes = [len(data.disjuncts) for data in self._disjunctions]
        ties = zip(self._booleans, self._binaries, strict=True)
        return (
            sizes != self._sizes
            or any(watch.changed() for watch in self._watches)
            or any(boolean.get_associated_binary() is not binary for boolean, binary in ties)
        )


def binary_of(boolean: Any) -> Any:
    """Return a BooleanVar's binary or None. It may be tied to that by way of an indicator."""
    binary = boolean.get_associated_binary()
    return binary.get_associated_binary() if isinstance(binary, AutoLinkedBooleanVar) else binary


def windows(ordered: Any) -> tuple[list[Any], list[range]]:
    """Return an SOSConstraint's Vars by weight, and the runs of them that may be nonzero."""
    members = [var for var, _ in sorted(ordered.get_items(), key=lambda item: item[1])]
    firsts = range(max(len(members) - ordered.level, 0) + 1)
    return members, [range(first, first + ordered.level) for first in firsts]


def _statement(kind: Any, data: Any) -> list[Any]:
    if kind is Disjunction:
        return [bool(data.xor), *data.disjuncts]
    if kind is Disjunct:
        return []
    if kind is SOSConstraint:
        return [data.level, *windows(data)[0]]
    if data.expr is None:
        raise ModelError(f"'{data.name}' has no expression.")
    return [data.expr]


class Structure:
    """A tree of terms. Term 0 is the model itself, and a parent comes before its children.

    Attributes
    ----------
    indicators, parents : list
        For each term, its binary and its parent. Term 0 has the number 1 for a binary.
    choices : list of list of int
        Groups of terms, of which exactly one holds while their parent does and otherwise none.
        A Disjunct that excludes no other, as under ``xor=False``, is paired with an empty term.
    constraints, logic : list of Statement
        The model's Constraints, and the rows that stand for its disjunctions and its logic.
    """

    def __init__(self, contents: Contents) -> None:
        self.indicators: list[Any] = [1]
        self.parents: list[int] = [0]
        self.choices: list[list[int]] = []
        self.logic: list[Statement] = []
        self._terms: dict[int, int] = {id(None): 0}
        self._holders = {id(data): holder for data, holder in contents.found[Disjunct]}
        disjunctions = contents.found[Disjunction]
        uses = Counter(id(d) for disjunction, _ in disjunctions for d in disjunction.disjuncts)
        self._exclusive = {
            id(disjunct): (disjunction, holder)
            for disjunction, holder in disjunctions
            if disjunction.xor and all(uses[id(d)] == 1 for d in disjunction.disjuncts)
            for disjunct in disjunction.disjuncts
        }
        self._open: set[int] = set()
        for disjunction, holder in disjunctions:
            self._require(disjunction, self.term(holder))
        for disjunct, _ in contents.found[Disjunct]:
            self.term(disjunct)
        self.constraints = [
            Statement(row, self.term(holder), *row.to_bounded_expression())
            for row, holder in contents.found[Constraint]
        ]
        for ordered, holder in contents.found[SOSConstraint]:
            self._order(ordered, self.term(holder))

    def _order(self, ordered: Any, parent: int) -> None:
        """Choose one window of a special ordered set. A member outside it is in a term at zero."""
        members, runs = windows(ordered)
        chosen = [new_binary(ordered) for _ in runs]
        self.add(ordered, 0, sum(chosen) - self.indicators[parent], 0)
        for i, var in enumerate(members):
            inside = new_binary(ordered)
            covering = sum(y for y, run in zip(chosen, runs, strict=True) if i in run)
            self.add(ordered, 0, inside - covering, 0)
            _, outside = self.either(ordered, inside, parent)
            self.constraints.append(Statement(ordered, outside, 0, var, 0))

    def term(self, disjunct: Any) -> int:
        """Return the number of a Disjunct's term, or 0 for None."""
        if id(disjunct) not in self._terms:
            if id(disjunct) in self._open:
                raise ModelError(f"The Disjunct '{disjunct.name}' is nested inside itself.")
            self._open.add(id(disjunct))
            if id(disjunct) in self._exclusive:
                disjunction, holder = self._exclusive[id(disjunct)]
                members = disjunction.disjuncts
                terms = self._choice([d.binary_indicator_var for d in members], self.term(holder))
                self._terms.update(zip(map(id, members), terms, strict=True))
            else:
                parent = self.term(self._holders.get(id(disjunct)))
                self._terms[id(disjunct)], _ = self.either(
                    disjunct, disjunct.binary_indicator_var, parent
                )
        return self._terms[id(disjunct)]

    def _choice(self, indicators: list[Any], parent: int) -> list[int]:
        self.choices.append([len(self.parents) + i for i in range(len(indicators))])
        self.indicators += indicators
        self.parents += [parent] * len(indicators)
        return self.choices[-1]

    def either(self, source: Any, indicator: Any, parent: int) -> list[int]:
        """Add the term in which ``indicator`` is 1, and its opposite."""
        opposite = new_binary(source)
        self.add(source, 0, indicator + opposite - self.indicators[parent], 0)
        return self._choice([indicator, opposite], parent)

    def add(self, source: Any, lower: Any, body: Any, upper: Any, term: int = 0) -> None:
        """Add a row of logic that stems from the component ``source``."""
        self.logic.append(Statement(source, term, lower, body, upper))

    def _require(self, disjunction: Any, parent: int) -> None:
        if not disjunction.disjuncts:
            raise ModelError(f"The Disjunction '{disjunction.name}' has no terms.")
        chosen = sum(disjunct.binary_indicator_var for disjunct in disjunction.disjuncts)
        self.add(disjunction, 0, chosen - self.indicators[parent], 0 if disjunction.xor else None)
        for disjunct in disjunction.disjuncts:
            if not disjunct.active:
                inner = disjunct.component_data_objects(Disjunct, descend_into=(Block, Disjunct))
                for off in (disjunct, *inner):
                    self.add(disjunct, 0, off.binary_indicator_var, 0)
            elif id(disjunct) not in self._holders:
                raise ModelError(
                    f"The Disjunct '{disjunct.name}' of '{disjunction.name}' is on a deactivated "
                    "block, or outside the model. Deactivate the Disjunct itself to rule it out."
                )


def new_binary(source: Any) -> Any:
    """Return a binary that belongs to no model, and is named after ``source``."""
    binary = Var(domain=Binary, name=source.name)
    binary.construct()
    return binary
