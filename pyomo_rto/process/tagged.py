"""A clone of a user's model, with its tags checked and its structure worked out."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeVar

from pyomo.core import Constraint, Expression, NonNegativeReals, Param, Reals, Var, is_constant

from pyomo_rto.durations import duration
from pyomo_rto.errors import (
    DataError,
    ModelError,
    RTOError,
    fraction,
    listed,
    suggestion,
)
from pyomo_rto.process.backends import check_transformation, choose_solver, find_solver, is_ours
from pyomo_rto.process.cloning import clone, require_whole_model
from pyomo_rto.process.expressions import EVERYWHERE, leaves, variables
from pyomo_rto.process.limits import aliases, declare_limits, limit_sources
from pyomo_rto.process.linking import (
    Budget,
    Commitment,
    Inventory,
    PeakCharge,
    declare_links,
    level_tags,
    require_distinct,
    switches_of,
)
from pyomo_rto.process.mode_structure import ModeStructure
from pyomo_rto.process.modes import Mode, Modes, drop_implied_bounds
from pyomo_rto.process.ordered import as_disjunctions
from pyomo_rto.process.tags import belongs, checked_numbers, declare, members, present_value
from pyomo_rto.process.term_limits import lifted_out
from pyomo_rto.solvers.private import (
    DOMAIN,
    FIXED,
    LOWER,
    UPPER,
    VALUE,
    Snapshot,
    StructureWatch,
    put_bounds,
    stated_bounds,
)
from pyomo_rto.solvers.watch import sole_objective

WIDE = 1e5  # bounds this far apart may only stand for "none"
_DERIVED = (
    *("modes", "solver", "by_mode", "structure", "limits"),
    *("_finder", "_watches", "_values", "_problems"),
)
_P = TypeVar("_P")


class TaggedModel(ABC):
    """The part of a ``Process`` that solves nothing: its clone of the model, its tags and scales.

    The problems are built from this, and ``Process`` from the problems.
    """

    def __init__(
        self,
        model: Any,
        *,
        inputs: Mapping[str, Any] | None = None,
        measurements: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        disturbances: Mapping[str, Any] | None = None,
        limits: Mapping[str, Any] | None = None,
        inventories: Mapping[str, Inventory] | None = None,
        commitments: Mapping[str, Commitment] | None = None,
        budgets: Mapping[str, Budget] | None = None,
        peaks: Mapping[str, PeakCharge] | None = None,
        time_unit: Any = "1h",
        physical: Iterable[Any] = (),
        solver: Any = None,
        solver_options: Mapping[str, Any] | None = None,
        transformation: str | None = None,
        mode_tolerance: float = 1e-5,
    ) -> None:
        require_whole_model(model)
        self._solver = None if solver is None else find_solver(solver)
        self.transformation = check_transformation(transformation)
        self.mode_tolerance = fraction("mode_tolerance", mode_tolerance)
        self.pinned: Mode | None = None
        self.solver_options = dict(solver_options or {})
        roles = {
            "input": inputs,
            "measurement": measurements,
            "parameter": parameters,
            "disturbance": disturbances,
        }
        declare(model, roles, lambda component: component)  # makes any member that Pyomo defers
        memo: dict[Any, Any] = {}
        self.model = clone(model, memo)
        for param in self.model.component_objects(Param, descend_into=EVERYWHERE):
            if param.mutable and not param.is_indexed():
                param(exception=False)  # a scalar takes on its default only when it is first read

        def move(component: Any) -> Any:
            return copy.deepcopy(component, memo)

        self.time_unit = duration("time_unit", time_unit)
        self.inventories = declare_links("inventories", inventories, Inventory, model, move)
        self.commitments = declare_links("commitments", commitments, Commitment, model, move)
        self.budgets = declare_links("budgets", budgets, Budget, model, move)
        self.peaks = declare_links("peaks", peaks, PeakCharge, model, move)
        require_distinct([*self.inventories, *self.budgets], [*self.commitments], [*self.peaks])
        self.tags = declare(model, roles, move)
        self.tags |= level_tags(self.inventories, self.tags, self.model)
        self.inputs, self.measurements, self.parameters, self.disturbances = (
            {name: tag for name, tag in self.tags.items() if tag.role == role} for role in roles
        )
        self.physical = [move(member) for member in _physical(physical, model)]
        self.named_limits = {
            name: replace(limit, component=lifted_out(self.model, name, move(limit.component)))
            for name, limit in declare_limits(limits, model).items()
        }
        self.revision = 0
        self._analyse()
        self._read_values()

    def _analyse(self) -> None:
        model = self.model
        drop_implied_bounds(model)
        as_disjunctions(model, sets=self._solver is None or is_ours(self._solver))
        self.objective = sole_objective(model)
        self._find_given()
        given = [self.tags[name].component for name in self.given]
        self.modes = Modes(model, zip(given, (n in self.inputs for n in self.given), strict=True))
        self.solver = choose_solver(model, self.modes, self._solver, self.transformation)
        self.switches = switches_of(self.commitments, self.modes)
        self.by_mode = ModeStructure(model, self.modes, given)
        self.structure, self.discrete = self.by_mode.reference, self.by_mode.discrete
        self.status = [y for y, tag in self.measurements.items() if self.by_mode.is_status(tag)]
        rows = [row for rows in self.by_mode.conditions.values() for row in rows]
        self.deciding = {var.name for row in rows for var in variables(row.expr)}
        self._finder: Any = None
        measured = [tag.component for tag in self.measurements.values()]
        self.limits = limit_sources(self.structure, measured, self.physical, self.named_limits)
        for var in self.by_mode.in_terms(self.limits):
            if var.domain is NonNegativeReals:  # a term's formula may dip below 0 at its edge
                lower, upper = stated_bounds(var)  # Pyomo cannot set max(...) on a Var with units
                put_bounds(var, var.lb if is_constant(lower) else var.lower, upper)
                var.domain = Reals
        self.variables = list(model.component_data_objects(Var, descend_into=EVERYWHERE))
        self.numbers = [var for var in self.variables if var.fixed] + [
            data
            for param in model.component_objects(Param, descend_into=EVERYWHERE)
            if param.mutable
            for data in (param.sparse_values() if param.is_indexed() else [param])
        ]
        named = list(model.component_data_objects(Expression, descend_into=EVERYWHERE))
        self._watches: list[Any] = [
            StructureWatch(model),
            Snapshot(self.variables, FIXED, LOWER, UPPER, DOMAIN),
            Snapshot(named, "expr"),
        ]
        self._problems: dict[Any, tuple[Any, Any, Any]] = {}
        self._scales: dict[str, float] = {}
        self._sized: set[str] = set()
        self._determined = False
        self.revision += 1

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is worked out or compiled. A copy makes that again from its own model."""
        return {name: x for name, x in vars(self).items() if name not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._analyse()
        self._read_values()

    def _find_given(self) -> None:
        """Find the tags whose values are set, and for each tag of such a component its owner."""
        owners: dict[int, str] = {}
        self.owner: dict[str, str] = {}
        for name, tag in sorted(self.tags.items(), key=lambda item: item[1].role == "measurement"):
            leaf = aliases(tag.component)[-1]
            constant = leaf.is_parameter_type() or (leaf.is_variable_type() and leaf.fixed)
            if id(leaf) in owners:
                self.owner[name] = owners[id(leaf)]
            elif tag.role != "measurement" or (constant and leaf is tag.component):
                self.owner[name] = owners[id(leaf)] = name
        self.given = list(owners.values())

    def _read_values(self) -> None:
        tags = [self.tags[name] for name in self.given]
        found = {tag.name: present_value(tag.component) for tag in tags}
        self.nominal = {k: self.tags[k].from_model(x) for k, x in found.items() if x is not None}
        self._values = Snapshot(self.numbers + [tag.component for tag in tags], VALUE)

    def refresh(self) -> None:
        """Take note of edits to ``model``. Every method that solves does so first."""
        if any(watch.changed() for watch in self._watches):
            self._analyse()
            self._read_values()
        elif self._values.changed():
            self._read_values()

    def scale(self, name: str) -> float:
        """The size of a large change of a tag: an input's range, or another tag's magnitude."""
        if name not in self._scales:
            tag = self.tags[name]
            sizes = [tag.typical, tag.std or 0.0]
            if tag.role in ("input", "parameter"):
                low, high = tag.own_limits()
                span = math.inf if is_placeholder(high - low, tag.typical) else high - low
                spans = [span, 10 * tag.max_step]
                sizes = spans + sizes if tag.role == "input" else sizes + spans
            self._scales[name] = next((size for size in sizes if 0 < size < math.inf), 1.0)
        return self._scales[name]

    @abstractmethod
    def size_inputs(self) -> None:
        """Scale each input without a real range or a step limit by its size at the optimum."""

    def check_values(self, values: Mapping[str, Any] | None) -> dict[str, float]:
        """Return a mapping of input, disturbance and parameter tags as floats, or raise."""
        return checked_numbers(values, self._settable)

    def _settable(self, name: str) -> Any:
        if name in self.measurements and name not in self.given:
            raise DataError(
                f"'{name}' is a measurement, so it follows from the model and cannot be set."
            )
        if name not in self.tags:
            raise DataError(f"There is no tag {name!r}. {suggestion(name, self.given)}")
        return self.tags[name]

    def require_values(self, values: Mapping[str, float], *, inputs: bool) -> None:
        """Raise if a tag that is needed has a value neither in ``values`` nor in the model."""
        if len(self.nominal) < len(self.given):
            for name in self.given:
                follows = hasattr(self.tags[name].component, "get_associated_boolean")
                needed = (inputs and not follows) or name not in self.inputs
                if needed and name not in self.nominal and name not in values:
                    raise DataError(f"'{name}' has no value in the model, so give it one.")

    def require_determined(self) -> None:
        """Raise ``ModelError`` unless fixing the inputs determines the steady state."""
        self.refresh()
        if self._determined:
            return
        needed = [tag.component for tag in self.measurements.values()]
        self.by_mode.require_determined(
            needed + ([] if self.objective is None else [self.objective])
        )
        if self.structure.held and self.objective is None:
            raise ModelError(
                f"Only inequalities hold {listed(repr(v.name) for v in self.structure.held)}, and "
                "there is no Objective to settle it."
            )
        self._determined = True

    def determined(self) -> bool:
        """Whether fixing the inputs determines the steady state."""
        with suppress(ModelError):
            self.require_determined()
        return self._determined

    @abstractmethod
    def locate(
        self, values: Mapping[str, float], readings: Mapping[str, float] | None = None
    ) -> Mode:
        """Return the mode at some given values, with any readings of the sensors."""

    @contextmanager
    def within(self, mode: Mapping[str, str]) -> Iterator[None]:
        """Keep every simulation and fit in one mode, whatever the values that they are given."""
        outer, self.pinned = self.pinned, self.modes.check(mode)
        try:
            yield
        finally:
            self.pinned = outer

    def idle(self, mode: Mapping[str, str]) -> set[str]:
        """Return the parameters that have no effect in a mode, and that no sensor reads."""
        if not self.modes:
            return set()
        sensed = {id(leaf) for tag in self.measurements.values() for leaf in leaves(tag.component)}
        return {
            name
            for name, tag in self.parameters.items()
            if id(tag.component) not in sensed and self.by_mode.is_idle(tag.component, mode)
        }

    def dormant(self, mode: Mapping[str, str]) -> list[str]:
        """Return the sensors on a state that a mode lacks, as inside a unit that is off."""
        if not self.modes:
            return []
        return [
            name
            for name, tag in self.measurements.items()
            if name not in self.owner
            and name not in self.status
            and any(
                not v.fixed and self.by_mode.is_unused(v, mode) for v in variables(tag.component)
            )
        ]

    def problem(self, kind: Callable[[Any], _P], prime: Callable[[_P], object]) -> _P:
        """Return this process's own problem of some kind, at the same start on every call.

        That start is what ``prime`` solves for, at the model's values. So a call is quick, and
        yet its result does not depend on the calls before it.
        """
        self.refresh()
        problem: Any
        problem, start, nominal = self._problems.get(kind) or (kind(self), None, None)
        if start is not None:
            problem.restore(start)
        if nominal is not self.nominal:
            start = problem.save()
            with suppress(RTOError):
                problem.assign({})
                prime(problem)
                start = problem.save()
            self._problems[kind] = (problem, start, self.nominal)
            problem.restore(start)
        return problem  # type: ignore[no-any-return]

    @abstractmethod
    def simulation(self, values: Mapping[str, float]) -> Any:
        """Return the simulation problem, solved at ``values``, to take derivatives from."""

    def __repr__(self) -> str:
        groups = ("inputs", "measurements", "parameters", "disturbances")
        parts = [
            f"{group}={list(getattr(self, group))}" for group in groups if getattr(self, group)
        ]
        return f"Process({', '.join([repr(self.model.name), *parts])})"


def is_placeholder(span: float, size: float) -> bool:
    """Whether bounds, such as 0 to 1e8 on a flow of 5, are too far apart to be a range."""
    return span >= WIDE and (span > 1e4 * size if size else span >= 1e9)


def _physical(declared: Any, model: Any) -> list[Any]:
    found = []
    for component in [declared] if hasattr(declared, "ctype") else declared:
        if getattr(component, "ctype", None) not in (Constraint, Var):
            raise ModelError(f"physical= takes Constraints and Vars, not {component!r}.")
        for member in members(component):
            if not belongs(member, model):
                raise ModelError(f"'{member.name}', in physical=, belongs to another model.")
            found.append(member)
    return found
