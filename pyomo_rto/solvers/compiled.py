"""Keep a Pyomo model and its compiled form in step."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective

from pyomo_rto.errors import ModelError
from pyomo_rto.solvers import diagnose
from pyomo_rto.solvers.layout import Layout, Row
from pyomo_rto.solvers.nlp import Outcome, PrimalDual, seconds, typed_options
from pyomo_rto.solvers.private import FIXED, Snapshot, StructureWatch, load_values
from pyomo_rto.solvers.recent import keep
from pyomo_rto.solvers.solved import Solved, import_suffixes, load_multipliers
from pyomo_rto.solvers.translate import Translator, no_value, values_of
from pyomo_rto.solvers.watch import (
    refuse_unknown_components,
    sole_objective,
)

_LAYOUTS_KEPT = 64  # each mode of a disjunctive process is one
_SLOT = "_rto_compiled"


class _Holder:
    """Lets the compiled form live and die with its model, and stay out of copies and pickles."""

    __slots__ = ("compiled",)

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()


class CompiledModel:
    """The compiled form of a Pyomo block.

    Each expression is translated once. Each combination of active rows and fixed Vars gets a
    ``Layout``, and the last few are kept, so swapping between estimation and optimisation
    compiles nothing after the first swap.

    Attributes
    ----------
    compilations : int
        How many layouts have been compiled.
    solved : Solved or None
        The solution of the last solve, if it succeeded.
    imports : dict
        The suffixes that ask for multipliers, by name.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.compilations = 0
        self.solved: Solved | None = None
        self.imports: dict[str, Any] = {}
        self._watch: StructureWatch | None = None
        self._forget()

    @classmethod
    def of(cls, model: Any) -> CompiledModel:
        """Return the compiled form that belongs to ``model``, making it on first use."""
        holder = model.__dict__.get(_SLOT)
        if holder is None or holder.compiled.model is not model:
            holder = model.__dict__[_SLOT] = _Holder(cls(model))
        return holder.compiled

    def _forget(self) -> None:
        self._translator = Translator()
        self._rows: dict[int, Row] = {}
        self._layouts: dict[Any, Layout] = {}
        self._left = np.zeros(0)  # the leaves' values as the last good solve left them

    def layout(self) -> Layout:
        """Return the layout of the model as it is now."""
        if self._translator.outdated():
            self._watch = None
            self._forget()
        if self._watch is None or self._watch.changed():
            self._watch = None
            self._scaled: set[Layout] = set()
            self._read_structure()
            self._choose_layout()
            self._watch = StructureWatch(self.model)
        elif self._needs_layout():
            self._choose_layout()
        return self._layout

    def _needs_layout(self) -> bool:
        return self._fixed.changed()

    def _read_structure(self) -> None:
        model = self.model
        refuse_unknown_components(model)
        objective = sole_objective(model)
        self._forget_if_edited()
        self._active = [self._row(c) for c in model.component_data_objects(Constraint, active=True)]
        self._objective = None if objective is None else self._row(objective)
        self._sense = 1 if objective is None else int(objective.sense)
        self.imports = import_suffixes(model)

    def _forget_if_edited(self) -> None:
        """Start afresh if a row that was translated has been deleted or given a new expression."""
        if any(
            row.component.parent_block() is None or row.component.expr is not row.source
            for row in self._rows.values()
        ):
            self._forget()

    def _row(self, component: Any) -> Row:
        row = self._rows.get(id(component))
        if row is None:
            source = component.expr
            if source is None:
                raise ModelError(f"'{component.name}' has no expression.")
            if component.ctype is Objective:
                row = Row(component, source, self._translator(source, component))
            else:
                lower, body, upper = component.to_bounded_expression()
                row = Row(component, source, self._translator(body, component), lower, upper)
            self._rows[id(component)] = row
        return row

    def _choose_layout(self) -> None:
        variables = [leaf for leaf in self._translator.leaves if leaf.is_variable_type()]
        fixed = tuple(i for i, var in enumerate(variables) if var.fixed)
        key = (tuple(map(id, self._active)), id(self._objective), self._sense, fixed)
        layout = self._layouts.get(key)
        if layout is None:
            layout = Layout(self._translator, self._active, self._objective, self._sense)
            self.compilations += 1
        keep(self._layouts, key, layout, _LAYOUTS_KEPT)
        if layout not in self._scaled:  # the watch notices new factors
            layout.read_scaling(self.model)
            self._scaled = self._scaled.intersection(self._layouts.values()) | {layout}
        self._layout, self._fixed = layout, Snapshot(variables, FIXED)

    def solve(self, options: Mapping[str, Any], *, load: bool = True) -> Outcome:
        """Solve the model as it is now, and load the solution if there is one.

        The options are Ipopt's, and ``time_limit``: seconds from now, which may differ each time.
        """
        self.solved, deadline = None, math.inf
        if options:
            options = typed_options(options)
            deadline = time.perf_counter() + seconds(options)
        layout = self.layout()
        values = values_of(self._translator.leaves)
        x, p = values[layout.free], values[layout.given]
        if np.isnan(p).any():
            raise no_value(layout.parameters[int(np.argmax(np.isnan(p)))])
        lower, upper = layout.bounds()
        last = layout.last
        free = (lower < upper)[: x.size]
        if values.size != self._left.size or ((x != self._left[layout.free]) & free).any():
            last = None  # the user has chosen where to start
            x = complete_start(x, lower[: x.size], upper[: x.size])
        if layout.constant.size:
            if failure := diagnose.constant_rows(layout, p, lower, upper, x):
                return failure
            lower, upper = lower.copy(), upper.copy()
            lower[x.size + layout.constant], upper[x.size + layout.constant] = -np.inf, np.inf
        if failure := diagnose.before_solving(layout, lower, upper):
            return failure
        if deadline < math.inf:
            options = {**options, "max_wall_time": deadline - time.perf_counter()}
        if x.size:
            outcome = layout.resolver.solve(x, last, p, lower, upper, layout.scale, options)
        else:
            outcome = _nothing_free(layout, p)
        if not outcome.ok or outcome.point is None:
            return replace(
                outcome, message=diagnose.after_solving(layout, outcome, p, lower, upper)
            )
        layout.last = outcome.point
        self.solved = Solved(layout, outcome.point, p)
        if load:
            values[layout.free] = x = outcome.point.values[: x.size]
            load_values(layout.variables, x.tolist())
            load_multipliers(self.imports, self.solved)
        self._left = values
        return outcome

    def resume(self, solved: Solved) -> None:
        """Load an earlier solution, and start the next solve from it and its multipliers."""
        layout, point, _ = solved
        load_values(layout.variables, point.values[: layout.nlp.n].tolist())
        layout.last, self.solved = point, solved
        self._left = values_of(self._translator.leaves)

    def start_cold(self) -> None:
        """Start the next solve from the Vars' values alone."""
        self._left, self.solved = np.zeros(0), None


def complete_start(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Start a Var that has no value in the middle of its bounds, or else near zero."""
    with np.errstate(invalid="ignore"):
        middle = np.where(upper - lower < 1e6, (lower + upper) / 2, np.clip(0.0, lower, upper))
    return np.where(np.isfinite(x), x, middle)


def _nothing_free(layout: Layout, p: np.ndarray) -> Outcome:
    nlp = layout.nlp
    nlp.p[:] = p
    nlp.residuals.run()
    bodies, objective = nlp.residuals.results
    point = PrimalDual(
        bodies.copy(), np.zeros(nlp.m), np.zeros(nlp.m, np.int8), float(objective[0])
    )
    status = "Solve_Succeeded" if np.isfinite(objective[0]) else "Invalid_Number_Detected"
    return Outcome(status, point, method="evaluation")
