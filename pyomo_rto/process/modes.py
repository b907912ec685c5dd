"""A model's disjunctions, and its modes as plain mappings.

A mode gives the name of the selected term for the name of each disjunction. A disjunction inside
a term that is not selected is left out. A free binary or integer Var appears with its value.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, Constraint, LogicalConstraint, Objective, Var
from pyomo.gdp import Disjunct, Disjunction

from pyomo_rto.errors import DataError, SolveError, suggestion
from pyomo_rto.process.expressions import EVERYWHERE, variables
from pyomo_rto.solvers.private import put_bounds, raw_value, stated_bounds

Mode = dict[str, str]

_AND = " & "  # between the terms of a disjunction that lets several hold


class NoTermError(DataError, SolveError):
    """Some values fit no term of a disjunction."""


@dataclass(eq=False)
class Term:
    """One Disjunct, with its own constraints and the names of the disjunctions inside it."""

    name: str
    disjunct: Any
    disjunction: str
    parent: Term | None
    rows: list[Any] = field(default_factory=list)
    inner: list[str] = field(default_factory=list)

    @property
    def binary(self) -> Any:
        """The Var that is 1 while the term is selected."""
        return self.disjunct.binary_indicator_var

    def lineage(self) -> Iterator[Term]:
        """Yield this term, and then each that it lies in."""
        term: Term | None = self
        while term is not None:
            yield term
            term = term.parent


def selected(mode: Mapping[str, str]) -> list[str]:
    """Return the names of a mode's terms, and the values of its integers."""
    return [name for names in mode.values() for name in names.split(_AND)]


def steers(block: Any) -> bool:
    """Whether a block steers the next move instead of describing the plant."""
    return isinstance(getattr(block, "binds", None), (tuple, list, set, frozenset))


def _ancestors(component: Any) -> Iterator[Any]:
    while (component := component.parent_block()) is not None:
        yield component


def enclosing_term(component: Any) -> Any:
    """Return the nearest Disjunct that a component lies in, or None."""
    return next((block for block in _ancestors(component) if block.ctype is Disjunct), None)


def drop_implied_bounds(block: Any) -> None:
    """Remove the bounds that a disjunction block worked out for big-M. They are no limits."""
    for var in block.component_objects(Var, descend_into=EVERYWHERE):
        if hasattr(var, "_implied_bounds"):
            pairs = zip(stated_bounds(var), var._implied_bounds, strict=True)
            put_bounds(var, *(None if _same_bound(*pair) else pair[0] for pair in pairs))


def _same_bound(bound: Any, implied: Any) -> bool:
    return bound is implied or (isinstance(bound, (int, float)) and repr(bound) == repr(implied))


class Modes:
    """The discrete choices of a model. It is false if there are none.

    ``tagged`` says of some Vars whether they are chosen, as an input is, whether fixed or not.

    Attributes
    ----------
    disjunctions : dict
        The terms of each disjunction of the plant, by name. An outer one comes before an inner.
    terms, integers : dict
        Those terms, and the other free discrete Vars that the model uses, by name.
    inclusive : set
        The disjunctions that let several terms hold at once.
    steering : list
        The blocks whose disjunctions steer the next move. Those are no part of a mode.
    logic : list
        The logical constraints.
    """

    def __init__(self, model: Any, tagged: Iterable[tuple[Any, bool]] = ()) -> None:
        chosen = {id(var): flag for var, flag in tagged}
        self.disjunctions: dict[str, list[Term]] = {}
        self.terms: dict[str, Term] = {}
        self.inclusive: set[str] = set()
        self.steering: list[Any] = []
        self.logic = list(model.component_data_objects(LogicalConstraint, True, False, EVERYWHERE))
        self._collect(model, None)
        taken = {id(term.binary) for term in self.terms.values()}
        for block in self.steering:
            taken |= set(map(id, block.component_data_objects(Var, descend_into=EVERYWHERE)))
        discrete = [
            var
            for var in model.component_data_objects(Var, descend_into=EVERYWHERE)
            if chosen.get(id(var), not var.fixed) and not (var.is_continuous() or id(var) in taken)
        ]
        rows = model.component_data_objects((Constraint, Objective), True, False, EVERYWHERE)
        used = {id(var) for row in rows for var in variables(row.expr)} if discrete else set()
        self.integers = {var.name: var for var in discrete if id(var) in used or id(var) in chosen}

    def _collect(self, scope: Any, parent: Term | None) -> None:
        found: list[Term] = []
        for block in scope.component_data_objects(Block, active=True, descend_into=Block):
            if steers(block):
                self.steering.append(block)
        for choice in scope.component_data_objects(Disjunction, active=True, descend_into=Block):
            if any(map(steers, _ancestors(choice))):
                continue
            name = choice.name
            terms = [Term(d.name, d, name, parent) for d in choice.disjuncts if d.active]
            self.disjunctions[name] = terms
            found += terms
            if not choice.xor:
                self.inclusive.add(name)
            if parent is not None:
                parent.inner.append(name)
        for term in found:
            self.terms[term.name] = term
            term.rows += term.disjunct.component_data_objects(Constraint, True, False, Block)
            self._collect(term.disjunct, term)

    def __bool__(self) -> bool:
        return bool(self.disjunctions or self.integers or self.steering or self.logic)

    def discrete(self) -> list[Any]:
        """Return the Vars that a mode decides: the terms' binaries, and the integers."""
        return [term.binary for term in self.terms.values()] + list(self.integers.values())

    def chosen(self, mode: Mapping[str, str]) -> list[Term]:
        """Return the terms that a mode selects."""
        return [self.terms[name] for name in selected(mode) if name in self.terms]

    def check(self, mode: Mapping[str, str]) -> Mode:
        """Return a copy of a mode, or raise unless it makes each of this model's choices."""
        reached = set(selected(mode))
        for name, terms in self.disjunctions.items():
            if terms and (terms[0].parent is None or terms[0].parent.name in reached):
                names = [term.name for term in terms]
                for given in mode.get(name, "").split(_AND):
                    if given not in names:
                        raise DataError(
                            f"The mode names no term of '{name}'. {suggestion(given, names)}"
                        )
        return dict(mode)

    def read(self) -> Mode:
        """Return the mode that the Vars' present values stand for."""
        mode: Mode = {}
        on: set[Term | None] = {None}
        for name, terms in self.disjunctions.items():
            if chosen := [t for t in terms if t.parent in on and (t.binary.value or 0) > 0.5]:
                mode[name] = _AND.join(term.name for term in chosen)
                on.update(chosen)
        return mode | {name: str(round(var.value or 0)) for name, var in self.integers.items()}

    def write(self, mode: Mapping[str, str], *, free_only: bool = False) -> None:
        """Give the indicators and the integers the values of a mode."""
        on = set(selected(mode))
        pairs = [(term.binary, int(name in on)) for name, term in self.terms.items()]
        pairs += [(var, int(mode[name])) for name, var in self.integers.items() if name in mode]
        for var, number in pairs:
            if raw_value(var) != number and not (free_only and var.fixed):
                var.set_value(number, skip_validation=True)


def changes(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """Return the choices that two modes both make, and make differently."""
    return [name for name, term in new.items() if old.get(name, term) != term]
