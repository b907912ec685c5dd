"""A batch problem as it was read from the user's model: tags, equations, limits and objective."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pyomo.core import Objective, is_constant, value

from pyomo_rto.batch.bounds import require_no_bound_at_start, require_no_rate, require_steady_bounds
from pyomo_rto.errors import ModelError, listed
from pyomo_rto.process.dynamic import at_last_time
from pyomo_rto.process.tags import Tag, declare
from pyomo_rto.solvers.dynamics import Dynamics, require_undiscretised
from pyomo_rto.solvers.matching import Row, ids_in, match, moved_by, undetermined
from pyomo_rto.solvers.private import stated_bounds
from pyomo_rto.solvers.tracing import Timeline

FINAL_TIME = "final_time"
"""The tag of a free final time."""

_OBJECTIVE = ""  # which no tag can be called
# A lower bound from zero up to this is physical: flowsheets put such floors on flows.
_TRACE = 1e-6
_SIDES = (("lower", -1), ("upper", 1))


class PathLimit(NamedTuple):
    """A limit that holds throughout the batch.

    Attributes
    ----------
    drifts, jumps
        Whether it changes within an interval, and whether it does when the inputs switch.
    opens
        Whether a decision moves it at the very start, as an initial charge does.
    """

    row: Row
    drifts: bool
    jumps: bool
    opens: bool


class Statement:
    """What ``BatchProcess`` was given, in the symbols of a template.

    Attributes
    ----------
    profiles, scalars : list of str
        The inputs that have a value on each interval, and those that have one for the batch.
    symbols, measured : dict
        The symbol of each tag that is set, and the expression of each measurement in its units.
    values, bounds : dict
        The model's value, or a guess, and the bounds of each tag that is set.
    before : dict
        The inputs as the model fixes them at the start, if the initial state depends on them.
    path, end, closing : list
        The path limits, the end-point limits, and the equations of the late unknowns.
    physical : dict
        The bounds of an unknown that are no operating limits: its domain, and a floor at zero.
    """

    def __init__(self, model: Any, time: Any, roles: Mapping[str, Any], final_time: Any) -> None:
        require_undiscretised(model, time)
        line = Timeline(time)
        self.first, self.span = float(line.first), float(line.last - line.first)
        single = {role: at_last_time(declared, line.time) for role, declared in roles.items()}
        if any(FINAL_TIME in declared for declared in single.values()):
            raise ModelError(f"The tag '{FINAL_TIME}' is reserved. Pass that Var as final_time=.")
        if final_time is not None:
            single["input"][FINAL_TIME] = final_time
        self.tags = tags = declare(model, single, lambda component: component)
        self.inputs, self.measurements, self.parameters, self.disturbances = (
            {name: tag for name, tag in tags.items() if tag.role == role and name != FINAL_TIME}
            for role in roles
        )
        self.free_time = final_time is not None
        given = {name: tag for name, tag in tags.items() if tag.role != "measurement"}
        # An input that is indexed by time is a profile. Any other is chosen once.
        times = {name: line.locate(tag.component)[1] for name, tag in given.items()}
        self.profiles = [name for name in self.inputs if times[name] not in (None, line.first)]
        self.scalars = [name for name in self.inputs if name not in self.profiles]
        for name, tag in given.items():
            _check_given(tag, times[name], line)

        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) != 1:
            found = listed(f"'{objective.name}'" for objective in objectives) or "none"
            raise ModelError(f"A batch needs one active Objective, and the model has {found}.")
        self.sense = int(objectives[0].sense)
        reported = {name: _body(tag.component) for name, tag in self.measurements.items()}
        reported[_OBJECTIVE] = objectives[0].expr
        self.dynamics = d = Dynamics(model, time, (t.component for t in given.values()), reported)
        self.template = d.template
        self.objective = d.reported[_OBJECTIVE]
        self.measured = {n: tag.from_model(d.reported[n]) for n, tag in self.measurements.items()}
        self.symbols = {name: d.template.given(tag.component) for name, tag in given.items()}
        self.bounds = {name: tag.own_limits() for name, tag in given.items()}
        if self.free_time:
            self.bounds[FINAL_TIME] = (
                max(self.bounds[FINAL_TIME][0], 0),
                self.bounds[FINAL_TIME][1],
            )
        self.values = {name: self._start(tag) for name, tag in given.items()}
        for name in self.profiles:
            if tags[name].component.is_variable_type():
                require_no_rate(d.template, name, tags[name].component)
                require_steady_bounds(d.template, tags[name].component, free_ends=False)
        self._check_freedom()
        self.before = self._inputs_before(line)
        self._read_limits()

    def _inputs_before(self, line: Timeline) -> dict[str, float]:
        d, t = self.dynamics, self.template
        instant = [*t.rate.values(), *(t.unknown[name] for name in d.algebraic)]
        moved = moved_by(d.equations, instant, [self.symbols[name] for name in self.profiles])
        conditions = [row for row in d.conditions if t.starts.get(row.name) not in t.constant]
        if not any(ids_in(row.expression) & moved for row in conditions):
            return {}
        before = {}
        for name in self.profiles:
            first = line.twin(self.tags[name].component, line.first)
            if first is None or not first.is_fixed() or value(first, exception=False) is None:
                continue
            if t.key(first) in t.starts:
                raise ModelError(
                    f"'{first.name}' is both the value of the input '{name}' before the batch and "
                    "its first decision. Fix it at the start only, or not at all."
                )
            before[name] = self.tags[name].from_model(value(first))
        return before

    def _start(self, tag: Tag) -> float:
        number = float(tag.from_model(self.symbols[tag.name].value))
        if tag.role != "input":
            return number
        lower, upper = self.bounds[tag.name]
        if tag.name == FINAL_TIME and not number > 0:
            return (lower + upper) / 2 if upper < math.inf else max(lower, 1.0)
        if math.isnan(number):
            number = (lower + upper) / 2 if upper - lower < math.inf else 0.0
        return min(max(number, lower), upper)

    def _check_freedom(self) -> None:
        d, t = self.dynamics, self.template
        # Equalities at the end first determine the late unknowns. Those to spare are limits.
        late = [t.unknown[name] for name in d.late]
        equalities = [row for row in d.end if not row.sign]
        spare, left = match(equalities, late)
        free = [name if name in d.still else f"{name}' at the start" for name in d.unset]
        free += [var.index() for var in undetermined(equalities, late)] if left else []
        if free:
            names = listed((f"'{name}" if "' at" in name else f"'{name}'" for name in free), 12)
            raise ModelError(
                f"The model leaves free: {names}. Fix each one or give it an equation, declare it "
                "as an input, or pass it as final_time=."
            )
        self.closing = [row for row in equalities if not any(row is other for other in spare)]
        self.end = [row for row in d.end if row.sign] + spare
        in_equations = {key for row in d.equations for key in ids_in(row.expression)}
        if self.free_time and id(self.symbols[FINAL_TIME]) not in in_equations:
            raise ModelError(
                f"The final time '{self.tags[FINAL_TIME].component.name}' is in no differential "
                "equation. Scale the time by it: dx[t] == tf * (the rate)."
            )
        used = in_equations | ids_in(self.objective)
        used |= {key for row in d.conditions + d.path + d.end for key in ids_in(row.expression)}
        if idle := [name for name in self.inputs if id(self.symbols[name]) not in used]:
            raise ModelError(f"The model does not use the input {listed(map(repr, idle))}.")
        for name, expression in self.measured.items():
            if ids_in(expression) & set(map(id, late)):
                raise ModelError(f"The measurement '{name}' has no value until the batch ends.")

    def _read_limits(self) -> None:
        d, t = self.dynamics, self.template
        rows = list(d.path)
        self.physical: dict[str, tuple[float, float]] = {}
        for name, var in t.sources.items():
            if name not in t.starts:
                rows += self._bounds_of(name, var)
        for name in d.states:
            if name in t.derivatives:
                rows += self._rate_bounds(name, t.derivatives[name])
        for name in [*self.inputs, *([FINAL_TIME] if self.free_time else [])]:
            rows += self._moving_bounds(name)
        # Find the symbols that change within an interval, at a switch of the inputs, and with a
        # decision at the start. That says at which points each limit has to be imposed.
        solved = [t.rate[n] for n in d.states] + [t.unknown[n] for n in d.algebraic]
        moving = [t.time, *(t.unknown[n] for n in d.states if n not in d.still)]
        drifting = moved_by(d.equations, solved, moving)
        jumping = moved_by(d.equations, solved, [self.symbols[name] for name in self.profiles])
        early = [*self.scalars, *(name for name in self.profiles if name not in self.before)]
        opening = moved_by(
            d.equations + d.conditions,
            solved + [t.unknown[name] for name in d.states],
            [self.symbols[name] for name in early],
        )
        for name in (*d.states, *d.algebraic):
            if name in t.sources and name not in t.starts and id(t.unknown[name]) in opening:
                require_no_bound_at_start(t, t.sources[name])
        self.path: list[PathLimit] = []
        for row in rows:
            used = ids_in(row.expression)
            if used & (drifting | jumping):
                kinds = (bool(used & moved) for moved in (drifting, jumping, opening))
                self.path.append(PathLimit(row, *kinds))
            else:
                self.end.append(row)
        shown = [self.objective, *self.measured.values()]
        shown += [row.expression for row in rows + d.end + d.conditions]
        rates = {id(t.rate[name]) for name in d.states}
        self.states_suffice = not d.algebraic and not any(ids_in(e) & rates for e in shown)

    def _is_set_later(self, bound: Any) -> bool:
        """Whether a bound depends on a tag, so that its present value will not do."""
        if bound is None or is_constant(bound):
            return False
        return bool(ids_in(self.template.write(bound)) & set(map(id, self.symbols.values())))

    def _moving_bounds(self, name: str) -> Iterator[Row]:
        """Turn the bounds of an input that depend on other tags into limits."""
        tag = self.tags[name]
        var = tag.component
        stated = stated_bounds(var) if var.is_variable_type() else (None, None)
        moving = [self._is_set_later(bound) for bound in stated]
        if not any(moving):
            return
        sides = zip(moving, var.domain.bounds(), var.bounds, strict=True)
        lower, upper = tag.limits(*(domain if moves else now for moves, domain, now in sides))
        self.bounds[name] = (max(lower, 0) if name == FINAL_TIME else lower, upper)
        for (side, sign), bound, moves in zip(_SIDES, stated, moving, strict=True):
            if moves:
                excess = sign * (self.symbols[name] - self.template.write(bound))
                yield Row(f"{name}.{side}", excess, sign)

    def _rate_bounds(self, name: str, rate: Any) -> Iterator[Row]:
        """Yield the bounds of a state's derivative, as path limits."""
        t = self.template
        require_steady_bounds(t, rate, free_ends=False)
        for (side, sign), bound in zip(_SIDES, (rate.lower, rate.upper), strict=True):
            if bound is not None and math.isfinite(value(bound)):
                label = f"{t.line.locate(rate)[0]}.{side}"
                yield Row(label, sign * (t.rate[name] - t.write(bound)), sign)

    def _bounds_of(self, name: str, var: Any) -> Iterator[Row]:
        """Yield the path limits among a Var's bounds, and file the others."""
        t = self.template
        require_steady_bounds(t, var, free_ends=True)
        members = list(t.line.family(var).values())
        physical = []
        for (side, sign), floor in zip(_SIDES, var.domain.bounds(), strict=True):
            stated = [stated_bounds(member)[sign > 0] for member in members]
            # The loosest of the members' bounds holds throughout. A tighter last one is an end
            # limit.
            levels = [math.inf if bound is None else sign * value(bound) for bound in stated]
            loosest = levels.index(max(levels))
            at_zero = sign < 0 and 0 <= -levels[loosest] <= _TRACE
            if at_zero and not self._is_set_later(stated[loosest]):
                floor = -levels[loosest]
            elif levels[loosest] < math.inf:
                excess = sign * (t.unknown[name] - t.write(stated[loosest]))
                yield Row(f"{name}.{side}", excess, sign)
            if levels[-1] < levels[loosest]:
                excess = sign * (t.unknown[name] - t.write(stated[-1]))
                self.end.append(Row(f"{members[-1].name}.{side}", excess, sign))
            physical.append(sign * math.inf if floor is None else float(floor))
        if physical != [-math.inf, math.inf]:
            self.physical[name] = (physical[0], physical[1])

    def in_model_units(self, values: Mapping[str, float]) -> dict[str, float]:
        """Convert values by tag for the integrator."""
        return {name: self.tags[name].to_model(number) for name, number in values.items()}

    def model_time(self, times: Any, final_time: float) -> Any:
        """Convert the batch's times to those of the ContinuousSet."""
        return self.first + self.span * times / final_time if self.free_time else times


def _body(component: Any) -> Any:
    return component.expr if getattr(component, "ctype", None) is Objective else component


def _check_given(tag: Tag, when: float | None, line: Timeline) -> None:
    component = tag.component
    if when not in (None, line.first, line.last) or (tag.name == FINAL_TIME and when is not None):
        raise ModelError(f"'{tag.name}' is '{component.name}', at one point of the time span.")
    if tag.role == "input" and component.is_variable_type() and not component.is_continuous():
        raise ModelError(f"The input '{tag.name}' is discrete. A batch takes continuous inputs.")
    if tag.role != "input" and when == line.last:
        if len({value(twin, exception=False) for twin in line.family(component).values()}) > 1:
            raise ModelError(f"The {tag.role} '{tag.name}' must have one value at all times.")
    elif tag.role == "disturbance" and value(component, exception=False) is None:
        raise ModelError(f"The disturbance '{tag.name}' ('{component.name}') has no value.")
