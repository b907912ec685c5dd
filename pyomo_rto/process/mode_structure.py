"""What a disjunctive model's equations determine, mode by mode."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from pyomo.core import Constraint, Objective

from pyomo_rto.errors import ModelError
from pyomo_rto.process.expressions import leaves, variables
from pyomo_rto.process.modes import Mode, Modes, Term, selected
from pyomo_rto.process.standstill import hidden
from pyomo_rto.process.structure import Structure
from pyomo_rto.process.tags import Tag
from pyomo_rto.solvers.recent import keep

_MODES_KEPT = 256


def is_shut(row: Any) -> bool:
    """Whether a constraint has the form ``flow == 0``."""
    if not row.equality or len(leaves(row.expr)) != 1:
        return False
    return bool(row.body.is_variable_type() and row.ub == 0)


class ModeStructure:
    """A ``Structure`` for each mode of a model, and what they say about each term.

    Parameters
    ----------
    model, modes
        The model and its discrete choices.
    given
        Vars that count as known although they may be free, such as the inputs.

    Attributes
    ----------
    reference : Structure
        That of the mode with the largest terms, in which most of the plant runs.
    """

    def __init__(self, model: Any, modes: Modes, given: Iterable[Any]) -> None:
        self.model, self.modes, self._given = model, modes, list(given)
        known = set(map(id, self._given))
        self.discrete = modes.discrete()
        self.open = [var for var in self.discrete if not var.fixed and id(var) not in known]
        self._variables: dict[int, list[Any]] = {}
        self._termed = [v for t in modes.terms.values() for r in t.rows for v in variables(r.expr)]
        self._structures: dict[frozenset[str], Structure] = {}
        self._hidden: dict[frozenset[str], set[int]] = {}
        self._largest = {
            name: max(terms, key=self._size) for name, terms in modes.disjunctions.items() if terms
        }
        self.reference = self.of(self.around(None))

    def _size(self, term: Term) -> int:
        inner = (t for name in term.inner for t in self.modes.disjunctions[name])
        return sum(len(variables(row.expr)) for row in term.rows) + sum(map(self._size, inner))

    def around(self, term: Term | None) -> Mode:
        """Return the mode that has this term, and is otherwise the reference."""
        wanted = self._largest | {t.disjunction: t for t in (term.lineage() if term else ())}
        mode: Mode = {}
        for name, chosen in wanted.items():
            if chosen.parent is None or mode.get(chosen.parent.disjunction) == chosen.parent.name:
                mode[name] = chosen.name
        return mode

    def of(self, mode: Mapping[str, str]) -> Structure:
        """Return the structure of the model in a mode."""
        key = frozenset(selected(mode))
        if key not in self._structures:
            structure = Structure(
                self.model,
                self._given,
                terms=[row for term in self.modes.chosen(mode) for row in term.rows],
                discrete=self.open,
                termed=self._termed,
                cache=self._variables,
            )
            keep(self._structures, key, structure, _MODES_KEPT)
        return self._structures[key]

    @cached_property
    def by_term(self) -> dict[str, Structure]:
        """The structure around each term."""
        return {name: self.of(self.around(term)) for name, term in self.modes.terms.items()}

    @cached_property
    def every(self) -> list[Structure]:
        """The reference, and each other structure around a term."""
        return list({id(s): s for s in (self.reference, *self.by_term.values())}.values())

    @cached_property
    def holding(self) -> list[Any]:
        """The inequalities that hold a Var: in the reference, or in their own term."""
        rows = list(self.reference.holding)
        for name, structure in self.by_term.items():
            rows += [r for r in structure.holding if self.home(r) is self.modes.terms[name]]
        return list({id(row): row for row in rows}.values())

    def is_shut_in(self, var: Any, term: Term) -> bool:
        """Whether a term sets a Var to zero."""
        return any(
            is_shut(r) and variables(r.expr)[0] is var for t in term.lineage() for r in t.rows
        )

    def can_be_shut(self, var: Any) -> bool:
        """Whether some term sets a Var to zero, or what it follows from."""
        own = any(self.is_shut_in(var, term) for term in self.modes.terms.values())
        return own or any(is_shut(row) for term in self.sources(var) for row in term.rows)

    @cached_property
    def conditions(self) -> dict[str, list[Any]]:
        """The constraints of each term that say when it holds, and determine nothing."""
        found = {}
        for name, term in self.modes.terms.items():
            deciding = set(map(id, self.by_term[name].conditions))
            found[name] = [row for row in term.rows if id(row) in deciding]
        return found

    @cached_property
    def settles(self) -> bool:
        """Whether the objective has a Var to settle in any term."""
        return any(structure.held for structure in self.every)

    @cached_property
    def blind(self) -> list[str]:
        """The disjunctions with a term that has equations, and that nothing selects."""
        chosen_for = {id(var) for var in self.open}

        def unconditional(term: Term) -> bool:
            inner = (self.modes.disjunctions[name] for name in term.inner)
            return not self.conditions[term.name] and all(any(map(unconditional, d)) for d in inner)

        return [
            name
            for name, terms in self.modes.disjunctions.items()
            if sum(id(term.binary) in chosen_for for term in terms) == len(terms) > 1
            and any(unconditional(t) and any(row.equality for row in t.rows) for t in terms)
            # Of two flows, one is shut: the other's bound selects the term.
            and not all(len(t.rows) == 1 and is_shut(t.rows[0]) for t in terms)
        ]

    def in_terms(self, components: Iterable[Any]) -> list[Any]:
        """Return those of some components that are Vars which a term uses."""
        termed = set(map(id, self._termed))
        return [component for component in components if id(component) in termed]

    def is_status(self, tag: Tag) -> bool:
        """Whether a measurement tells the mode: an indicator, an integer or a sum of them."""
        used = set(map(id, variables(tag.component)))
        scalar = tag.component.is_variable_type()
        groups = [[t.binary for t in terms] for terms in self.modes.disjunctions.values()]
        plain = getattr(tag.component, "ctype", None) is not Objective
        return bool(plain and used) and any(
            used.issubset(map(id, group)) for group in ([self.discrete] if scalar else groups)
        )

    def require_determined(self, needed: list[Any]) -> None:
        """Raise unless the states are determined in each term."""
        self.reference.require_determined(needed)
        for name, structure in self.by_term.items():
            try:
                structure.require_determined(needed)
            except ModelError as error:
                raise ModelError(f"In the term '{name}': {error}") from None

    @cached_property
    def _homes(self) -> dict[int, Term]:
        return {id(row): term for term in self.modes.terms.values() for row in term.rows}

    def home(self, row: Any) -> Term | None:
        """Return the term that a constraint lies in."""
        return self._homes.get(id(row))

    def sources(self, expression: Any) -> list[Term]:
        """Return the nearest terms upstream of a quantity: those whose equations give it."""
        found = {
            self._homes[id(row)]: None
            for structure in self.every
            for row in structure.upstream(expression, self._homes)
        }
        return list(found)

    def partition(self, terms: Iterable[Term]) -> list[Term]:
        """Return terms of which exactly one always holds, split as finely as ``terms`` are.

        The result is empty if ``terms`` lie in several disjunctions side by side.
        """
        wanted = {outer.disjunction for term in terms for outer in term.lineage()}

        def split(names: Iterable[str]) -> list[Term] | None:
            if len(names := [name for name in names if name in wanted]) != 1:
                return None if names else []
            if names[0] in self.modes.inclusive:
                return None
            return [c for t in self.modes.disjunctions[names[0]] for c in split(t.inner) or [t]]

        outer = (n for n, terms in self.modes.disjunctions.items() if terms and not terms[0].parent)
        return split(outer) or []

    @cached_property
    def _users(self) -> dict[int, set[str | None]]:
        users: dict[int, set[str | None]] = {}
        outside = self.model.component_data_objects((Constraint, Objective), active=True)
        pairs = [(None, row) for row in outside]
        for name, row in pairs + [
            (t.name, row) for t in self.modes.terms.values() for row in t.rows
        ]:
            for leaf in leaves(row.expr):
                users.setdefault(id(leaf), set()).add(name)
        return users

    def is_unused(self, leaf: Any, mode: Mapping[str, str]) -> bool:
        """Whether a leaf stands only in terms outside a mode."""
        return self._users.get(id(leaf), {None}).isdisjoint([None, *selected(mode)])

    def is_idle(self, leaf: Any, mode: Mapping[str, str]) -> bool:
        """Whether a leaf stands only in terms outside a mode, or beside flows that it shuts."""
        if self.is_unused(leaf, mode):
            return True
        key = frozenset(selected(mode))
        if key not in self._hidden:
            rows = [row for term in self.modes.chosen(mode) for row in term.rows]
            rows += self.model.component_data_objects(Constraint, active=True)
            keep(self._hidden, key, hidden(rows), _MODES_KEPT)
        return id(leaf) in self._hidden[key]
