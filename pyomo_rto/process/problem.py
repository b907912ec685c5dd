"""A working copy of a process's model, which is set and read by tag."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Block, ComponentUID, Constraint, Expression, Reals, Suffix, Var, value
from pyomo.core.base.suffix import SuffixFinder

from pyomo_rto.errors import ModelError, SolveError
from pyomo_rto.process.backends import Backend, backend_for, mode_backend
from pyomo_rto.process.expressions import substitute
from pyomo_rto.process.limits import Side, lift, sides_of
from pyomo_rto.process.modes import Mode, Modes
from pyomo_rto.process.ordered import is_added
from pyomo_rto.process.solution import LimitState, Solution
from pyomo_rto.process.tagged import TaggedModel
from pyomo_rto.process.tags import Tag, present_value
from pyomo_rto.solvers.private import put, raw_value, stated_bounds
from pyomo_rto.solvers.translate import values_of

TOLERANCE = 1e-6
"""Closer than this share of its scale, an input is at a point, or a quantity is on its limit."""


class Selection(NamedTuple):
    """The constraints that a mode adds and skips, and its objective: see ``Backend.select``."""

    added: Sequence[Any] = ()
    skipped: Sequence[Any] = ()
    objective: Any = None


class Problem:
    """A clone of ``process.model`` with every tagged value fixed and the limits lifted.

    Simulation, optimisation and estimation each own one, so that none disturbs the compiled
    form or the warm start of another. On a disjunctive process, a problem is the NLP of one mode:
    the selected terms' equations hold, and their conditions are not kept.

    Parameters
    ----------
    process
        The process to copy.
    free
        Tags to make free variables. A Param among them is replaced by a Var.
    block
        The block to add to, in place of a plain one. It has the Expression ``excess``.

    Attributes
    ----------
    model
        The clone. What a problem adds goes on its block ``block``.
    components : dict
        The component behind each tag.
    sides : list of Side
        The operating limits, which the model no longer enforces.
    excess
        An Expression for each of them, by name, that is positive where it is violated.
    priorities, limit_prices : dict
        The priorities and the penalties that were declared for the limits, by name.
    declared : dict
        Bounds that stand in for those that a tag was declared with.
    objective
        The model's Objective, deactivated, or None.
    mode, structure
        The mode that the problem is in, and the ``Structure`` of ``process.model`` in that mode.
    """

    def __init__(self, process: TaggedModel, free: Iterable[str] = (), block: Any = None) -> None:
        process.refresh()
        self.process, self.revision = process, process.revision
        self._memo: dict[Any, Any] = {}
        self.model = process.model.clone(self._memo)
        self.block: Any = Block(concrete=True) if block is None else block
        self.model.add_component(unique_component_name(self.model, "rto"), self.block)
        self.objective = self.find(process.objective)
        self.components = {name: self.find(tag.component) for name, tag in process.tags.items()}
        self._copied = [self.find(var) for var in process.variables]
        self._numbers = [self.find(leaf) for leaf in process.numbers]
        self._nominal: dict[str, float] | None = None
        self._sources = dict(self.components)
        self._first_tags = {id(c): name for name, c in reversed(self.components.items())}
        self._guards: list[Side] = []
        self._guarded = True
        self.sides: list[Side] = []
        self.mode: Mode = {}
        self.structure = process.structure
        self._held: list[Any] = []
        self._selection = Selection()
        self.priorities: dict[str, float] = {}
        self.limit_prices: dict[str, float] = {}
        self._named = {id(self.find(x.component)): (k, x) for k, x in process.named_limits.items()}
        self.declared: dict[str, tuple[float, float]] = {}

        self.block.measured = Expression(list(process.measurements))
        for name in process.measurements:
            component = self.components[name]
            self.block.measured[name] = component.expr if component is self.objective else component
        if block is None:
            self.block.excess = Expression(AnyIndex)
        self.excess = self.block.excess
        self.add_limits(self.find(source) for source in process.limits)
        if self.objective is not None:
            self.objective.deactivate()
        for tie in process.structure.ties:
            self.find(tie).deactivate()
        for name in process.given:
            if self.components[name].is_variable_type():
                self.components[name].fixed = True
        self.free = list(free)
        self._stated = {name: self._take_bounds(name) for name in process.given}
        self._release(self.free)

    def find(self, component: Any) -> Any:
        """Return this problem's copy of a component, or expression, of ``process.model``."""
        found = self._memo.get(id(component))
        return copy.deepcopy(component, self._memo) if found is None else found

    def add_limits(self, sources: Iterable[Any], names: Iterable[str] = ()) -> None:
        """Take inequalities, or Vars' bounds, out of the model and list them as limits."""
        for source, given in zip_longest(sources, names):
            name, declared = self._named.get(id(source), (given, None))
            for side in list(sides_of(source, name or self._name(source))):
                if side.name in self.excess:
                    raise ModelError(f"Two limits are called '{side.name}'. Rename one in limits=.")
                self.sides.append(side)
                if declared is not None:
                    self.priorities[side.name] = declared.priority
                    if declared.penalty is not None:
                        self.limit_prices[side.name] = declared.penalty
                unit = self._unit(side)
                self.excess[side.name] = side.excess if unit == 1 else side.excess / unit
                if side.keeps_sign and side.source.name not in self.process.deciding:
                    self._guards.append(side)
                else:
                    lift(side)

    def _unit(self, side: Side) -> float:
        """The model's units in one of a limit's: a bound on a tag is in that tag's units."""
        tag = self._tag_of_bound(side)
        return 1.0 if tag is None else tag.conversion.factor

    def _tag_of_bound(self, side: Side) -> Tag | None:
        tag = self.process.tags.get(self._name(side.source))
        return tag if tag is not None and self.components[tag.name] is side.source else None

    def shift(self, side: Side, number: float | None) -> float:
        """Return by how much a limit is loosened if this is its value. None is its own."""
        return 0.0 if number is None else side.sign * (float(number) - self.bound_of(side))

    def bound_of(self, side: Side) -> float:
        """Return a limit's own value. A bound on a tag is in that tag's units."""
        tag, bound = self._tag_of_bound(side), value(side.bound)
        return float(bound if tag is None else tag.from_model(bound))

    def _name(self, source: Any) -> str:
        tag = self._first_tags.get(id(source))
        return tag or source.getname(fully_qualified=True, relative_to=self.model)

    def _take_bounds(self, name: str) -> tuple[Any, Any]:
        """Remove the bounds of a given Var, so that a reading beyond them can be simulated."""
        var = self.components[name]
        if not var.is_variable_type():
            return None, None
        stated = var.lower, var.upper
        if var.is_continuous():
            var.domain, var.bounds = Reals, (None, None)
        return stated

    def _release(self, names: Sequence[str]) -> None:
        params = {id(c): (n, c) for n in names if not (c := self.components[n]).is_variable_type()}
        if params:
            self.block.freed = Var([name for name, _ in params.values()])
            swaps = {key: self.block.freed[name] for key, (name, _) in params.items()}
            substitute(self.model, swaps)
            self.components = {n: swaps.get(id(c), c) for n, c in self.components.items()}
            self._first_tags = {id(c): name for name, c in reversed(self.components.items())}
        self.assign({})
        for name in names:
            var, tag = self.components[name], self.process.tags[name]
            var.unfix()
            var.set_value(present_value(self._sources[name]), skip_validation=True)
            self.restrict(name, *self.bounds(name))
            if var.is_continuous():
                self.scale(var, 1 / (self.process.scale(name) * tag.conversion.factor))

    def scale(self, component: Any, factor: float) -> None:
        """Give a component a scale factor, unless the user's model gives it one."""
        if SuffixFinder("scaling_factor", None, self.model).find(component) is None:
            if self.model.component("scaling_factor") is None:
                self.model.scaling_factor = Suffix(direction=Suffix.EXPORT)
            self.model.scaling_factor[component] = factor

    def bounds(self, name: str) -> tuple[float, float]:
        """The bounds of a given tag, from its declaration and its Var, at the present values."""
        return self.process.tags[name].limits(*self._stated[name], self.declared.get(name))

    def restrict(self, name: str, lower: float, upper: float) -> None:
        """Set the bounds of a free tag, in the tag's units."""
        tag, var = self.process.tags[name], self.components[name]
        low = None if lower == -math.inf else tag.to_model(lower)
        high = None if upper == math.inf else tag.to_model(upper)
        if (low, high) != stated_bounds(var):
            var.bounds = (low, high)

    def expression(self, name: str) -> Any:
        """The expression of a tag on this model, in the tag's units."""
        tag = self.process.tags[name]
        return tag.from_model(
            self.block.measured[name] if tag.role == "measurement" else self.components[name]
        )

    def tag_of(self, component: Any) -> str | None:
        """Return the input, parameter or disturbance that a component of this model stands for."""
        tags = (n for n in self.process.given if self.components[n] is component)
        return next(tags, None) or next(
            (n for n, c in self._sources.items() if c is component), None
        )

    @cached_property
    def modes(self) -> Modes:
        """The discrete choices of this model. They are read at first use, once it is complete."""
        process = self.process
        tagged = [(self.components[name], name in process.inputs) for name in process.given]
        tagged += [(self.find(var), True) for var in process.modes.integers.values()]
        return Modes(self.model, tagged)

    def set(self, values: Mapping[str, float], mode: Mapping[str, str] | None = None) -> None:
        """Give the fixed tags these values. Those left out take the values of ``process.model``.

        The mode defaults to that of ``process.within``, and else to the one that the values fit.
        """
        self.assign(values)
        if self.process.modes:
            mode = self.process.pinned if mode is None else mode
            self.enter(self.process.locate(self.values) if mode is None else mode)

    def enter(self, mode: Mapping[str, str]) -> None:
        """Make this the problem of one mode."""
        self.modes.write(mode)
        if mode != self.mode or not self._selection.added:
            for var in self._held:
                var.unfix()
            self.mode, self.structure = dict(mode), self.process.by_mode.of(mode)
            added = [row for term in self.modes.chosen(mode) for row in term.rows]
            self._selection = Selection(added, [*map(self.find, self.structure.conditions)])

    def constraints(self) -> list[Any]:
        """Return the active constraints that hold in the present mode."""
        added, skipped = self._selection.added, set(map(id, self._selection.skipped))
        rows = [*self.model.component_data_objects(Constraint, active=True), *added]
        return [row for row in rows if row.active and id(row) not in skipped]

    def hold_as(self, other: Problem) -> None:
        """Fix the Vars that only inequalities hold at their values in another problem."""
        held = [(self.find(var), other.find(var).value) for var in self.structure.held]
        for var in self._held:
            var.unfix()
        self._held = [var for var, number in held if number is not None]
        for var, number in held:
            if number is not None:
                var.fix(number, skip_validation=True)
        holding = [self.find(row) for row in self.structure.holding]
        if self.process.modes:
            conditions = [self.find(row) for row in self.structure.conditions]
            self._selection = Selection(self._selection.added, conditions + holding)
        else:
            for row in holding:
                row.deactivate()

    def assign(self, values: Mapping[str, float]) -> None:
        """Do what ``set`` does, and leave the mode alone."""
        process = self.process
        if self._nominal is not process.nominal:
            self._nominal = process.nominal
            for ours, theirs in zip(self._numbers, process.numbers, strict=True):
                if not ours.is_variable_type() or ours.fixed:
                    put(ours, raw_value(theirs))
        self.values = {**process.nominal, **{process.owner[k]: x for k, x in values.items()}}
        for name, number in self.values.items():
            # Past Pyomo's checks: a reading may lie outside a domain, and must still be tried.
            leaf = self._sources[name]
            if not leaf.is_variable_type() or leaf.fixed:
                put(leaf, process.tags[name].to_model(number))

    @cached_property
    def backend(self) -> Backend:
        """The solver on this model. It is made at first use, once the model is complete."""
        backend = self._make_backend()
        self._cold = backend.save()
        return backend

    def _make_backend(self) -> Backend:
        process = self.process
        if process.modes:
            return mode_backend(self.model, self.modes, process.solver, process.solver_options)
        return backend_for(self.model, process.solver, process.solver_options)

    def save(self) -> Any:
        """Return the last solution, as a start for later solves."""
        return self.backend.save(), self._guarded

    def restore(self, start: Any) -> None:
        """Start the next solve from what ``save`` returned."""
        self._guard(start[1])
        self.backend.restore(start[0])

    def _guard(self, on: bool) -> None:
        if on != self._guarded:
            self._guarded = on
            for side in self._guards:
                side.source.setlb(side.bound if on else None)

    def solve(self, *, beyond_zero: bool = False) -> None:
        """Solve and load the solution, or raise ``SolveError`` with the solver's reason.

        A limit at zero also stays a bound of its Var at first, to keep the solver off
        unphysical roots. It is lifted if that fails or, with ``beyond_zero``, if it binds.
        """
        try:
            self._solve_guarded(beyond_zero)
        except SolveError as error:
            error.step, error.remedy = self.task()
            raise

    def task(self) -> tuple[str, str]:
        """Return what the present solve is for, and what to try if it fails."""
        return "the steady state", "check the inputs, and the bounds of the model's Vars"

    def _solve_guarded(self, beyond_zero: bool) -> None:
        backend = self.backend
        backend.select(*self._selection)
        try:
            backend.solve()
        except SolveError:
            if not self._guards:
                raise
            self._guard(not self._guarded)
            try:
                backend.solve()
            except SolveError:
                self._guard(True)
                raise
            return
        if beyond_zero and self._guarded and any(_binds(side) for side in self._guards):
            self._guard(False)
            try:
                backend.solve()
            except SolveError:
                self._guard(True)
                backend.solve()

    def start_cold(self) -> None:
        """Start the next solve from the values that the user's model came with."""
        self.backend.restore(self._cold)

    def start_from(self, other: Problem) -> None:
        """Start the next solve from the solution of another problem of the same process."""
        pairs = list(zip(self._copied, other._copied, strict=True))
        pairs += [(self.components[name], other.components[name]) for name in self.free]
        for ours, theirs in pairs:
            if not ours.fixed:
                ours.set_value(theirs.value, skip_validation=True)

    def reported(self) -> list[Any]:
        """The expressions of the tags, the limits' excesses and, last, the objective."""
        tags = [self.expression(name) for name in self.process.tags]
        return [*tags, *self.excess.values(), 0.0 if self.objective is None else self.objective]

    @cached_property
    def report(self) -> Any:
        """An evaluator of ``reported()``."""
        return self.backend.evaluator(self.reported())

    @cached_property
    def limit_scales(self) -> dict[str, float]:
        """The size against which each limit's excess is judged, by name."""
        return {
            side.name: abs(present_value(side.bound) or 0.0) / self._unit(side) or 1.0
            for side in self.sides
        }

    def solution(
        self,
        prices: Mapping[str, float] | None = None,
        margins: Mapping[str, float] | None = None,
        penalties: Mapping[str, float] | None = None,
    ) -> Solution:
        """Describe the last solve, given its shadow prices and what it did with the limits."""
        margins, penalties = margins or {}, self.limit_prices if penalties is None else penalties
        process, numbers = self.process, self.report.values().tolist()
        values = dict(zip(process.tags, numbers, strict=False))
        values |= {name: x for name, x in self.values.items() if name not in self.free}
        excesses = dict(zip(self.excess, numbers[len(process.tags) : -1], strict=True))
        scales = dict(self.limit_scales)
        for name in process.inputs:
            low, high = self.bounds(name)
            for label, excess in (("lower", low - values[name]), ("upper", values[name] - high)):
                if excess > -math.inf:
                    excesses[f"{name}.{label}"] = excess
                    scales[f"{name}.{label}"] = process.scale(name)
        limits = {}
        for name, excess in excesses.items():
            near = TOLERANCE * scales[name]
            active = abs(excess) <= near or abs(excess + margins.get(name, 0.0)) <= near
            price = math.nan if prices is None else prices.get(name, math.nan) if active else 0.0
            limits[name] = LimitState(excess, active, excess > near, price)
        unmodelled = {name for name, x in process.inventories.items() if x.level is None}
        given = {name: values[name] for name in (self.values.keys() | self.free) - unmodelled}
        return Solution(
            inputs={name: values[name] for name in process.inputs},
            outputs={name: values[name] for name in process.measurements},
            objective=None if self.objective is None else numbers[-1],
            mode=dict(self.mode),
            parameters={name: values[name] for name in process.parameters},
            disturbances={name: values[name] for name in process.disturbances},
            limits=limits,
            gap=self.backend.gap,
            remark=self.backend.remark,
            bought={name: limits[name].excess for name in penalties if limits[name].violated},
            start=self._start_to_keep(),
            _loader=partial(_load, process, process.variables, values_of(self._copied), given),
        )

    def _start_to_keep(self) -> Any:
        return None


def _binds(side: Side) -> bool:
    return bool(side.source.value is not None and side.source.value - side.source.lb < 1e-7)


def _load(
    process: TaggedModel,
    variables: list[Any],
    numbers: np.ndarray,
    given: dict[str, float],
    model: Any,
) -> None:
    pairs = [(v, x) for v, x in zip(variables, numbers.tolist(), strict=True) if not math.isnan(x)]
    pairs = [pair for pair in pairs if not is_added(pair[0])]
    pairs += [(process.tags[n].component, process.tags[n].to_model(x)) for n, x in given.items()]
    buffer: dict[Any, Any] = {}
    targets = [ComponentUID(c, buffer).find_component_on(model) for c, _ in pairs]
    for (component, _), target in zip(pairs, targets, strict=True):
        if target is None:
            raise ModelError(f"Nothing was loaded: the model has no '{component.name}'.")
    for (_, number), target in zip(pairs, targets, strict=True):
        if target.is_variable_type():
            target.set_value(number, skip_validation=True)
        else:
            target.set_value(number)
