"""Compile a disjunctive model as the NLP of one mode, without editing it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.core import Constraint, Objective

from pyomo_rto.solvers.compiled import CompiledModel
from pyomo_rto.solvers.layout import as_parameters
from pyomo_rto.solvers.private import FIXED, Snapshot
from pyomo_rto.solvers.watch import DISJUNCTIVE, refuse_unknown_components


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
        key = (tuple(map(id, added)), self._skipped, id(objective))
        if key != self._key:
            self._key, self._watch = key, None

    def _read_structure(self) -> None:
        model = self.model
        refuse_unknown_components(model, DISJUNCTIVE)
        self._forget_if_edited()
        for row in self._optional:  # so that a new mode adds no leaf, and the layouts stay valid
            self._row(row)
        rows = [*model.component_data_objects(Constraint, active=True), *self._added]
        self._active = [self._row(c) for c in rows if c.active and id(c) not in self._skipped]
        goal = self._goal
        if goal is None:
            goal = next(model.component_data_objects(Objective, active=True), False)
        self._objective = None if goal is False else self._row(goal)
        self._sense = 1 if goal is False else int(goal.sense)

    def _choose_layout(self) -> None:
        variables = [leaf for leaf in self._translator.leaves if leaf.is_variable_type()]
        discrete = [var for var in variables if not var.fixed and not var.is_continuous()]
        with as_parameters(discrete):
            super()._choose_layout()
        self._fixed = Snapshot(variables, FIXED)
