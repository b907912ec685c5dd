"""Compile a disjunctive model as the NLP of one mode, without editing it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.core import Constraint, Objective

from pyomo_rto.solvers.compiled import CompiledModel
from pyomo_rto.solvers.layout import Layout, as_parameters
from pyomo_rto.solvers.private import FIXED, Snapshot
from pyomo_rto.solvers.recent import keep
from pyomo_rto.solvers.watch import DISJUNCTIVE, refuse_unknown_components

_SELECTIONS_KEPT = 32


class CompiledSubset(CompiledModel):
    """The constraints outside a model's terms, less some, and with those of some terms.

    Each discrete Var stays at its value. ``optional`` lists the constraints that may be selected.
    """

    def __init__(self, model: Any, optional: Iterable[Any] = ()) -> None:
        super().__init__(model)
        self._optional = list(optional)
        self._added: Sequence[Any] = ()
        self._skipped: frozenset[int] = frozenset()
        self._goal: Any = None
        self._key: Any = None

    def select(self, added: Sequence[Any], skipped: Iterable[Any], objective: Any = None) -> None:
        """Choose the constraints, and an Objective in place of the active one (False for none)."""
        self._added, self._skipped, self._goal = added, frozenset(map(id, skipped)), objective
        self._key = (tuple(map(id, added)), self._skipped, id(objective))

    def _needs_layout(self) -> bool:
        """Go back to the layout that this selection had, if the same Vars are still fixed."""
        known = self._known.get(self._key)
        if known is None or known[1].changed():
            return True
        self._layout, self._fixed = known
        return False

    def _read_structure(self) -> None:
        model = self.model
        refuse_unknown_components(model, DISJUNCTIVE)
        self._forget_if_edited()
        for row in self._optional:  # so that a new mode adds no leaf, and the layouts stay valid
            self._row(row)
        self._outer = list(model.component_data_objects(Constraint, active=True))
        self._known: dict[Any, tuple[Layout, Snapshot]] = {}

    def _choose_layout(self) -> None:
        model, rows = self.model, [*self._outer, *self._added]
        self._active = [self._row(c) for c in rows if c.active and id(c) not in self._skipped]
        goal = self._goal
        if goal is None:
            goal = next(model.component_data_objects(Objective, active=True), False)
        self._objective = None if goal is False else self._row(goal)
        self._sense = 1 if goal is False else int(goal.sense)
        variables = [leaf for leaf in self._translator.leaves if leaf.is_variable_type()]
        discrete = [var for var in variables if not var.fixed and not var.is_continuous()]
        with as_parameters(discrete):
            super()._choose_layout()
        self._fixed = Snapshot(variables, FIXED)
        keep(self._known, self._key, (self._layout, self._fixed), _SELECTIONS_KEPT)
