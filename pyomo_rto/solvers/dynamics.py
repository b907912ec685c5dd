"""Read an undiscretised ``pyomo.dae`` model as a differential-algebraic system."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pyomo.core import Constraint, ConstraintList, Var
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_rto.errors import ModelError, listed
from pyomo_rto.solvers.matching import Row, determined, match, names_in, undetermined
from pyomo_rto.solvers.template import Template
from pyomo_rto.solvers.tracing import as_tuple, uses_clock
from pyomo_rto.solvers.watch import is_concrete, refuse_unknown_components


class Dynamics:
    """The system ``F(dx/dt, x, z, t) = 0`` of a model, which is only read.

    A free Var that is not indexed by time is algebraic if equations give it from constants, and
    otherwise a state that does not move. An Integral is a state that starts at zero.

    Parameters
    ----------
    model, time
        A concrete model, and its undiscretised ContinuousSet.
    given
        What is set from outside, fixed or not: scalar members, or members at the last point,
        which stand for all times.
    reported
        Expressions to follow, by name. A member at the last point stands for all times.

    Attributes
    ----------
    template : Template
        The symbols.
    states, algebraic, late : list of str
        The unknowns. The late ones are scalars that only the end of the time span determines.
    still : list of str
        The states that do not move.
    equations, conditions : list of Row
        ``F``, and the initial conditions.
    path, end : list of Row
        The inequalities that hold throughout, and the rows of the last point.
    unset : list of str
        The states that no initial condition determines.
    reported : dict
        The expressions that were asked for, rewritten.
    """

    def __init__(
        self, model: Any, time: Any, given: Iterable[Any], reported: Mapping[str, Any]
    ) -> None:
        require_undiscretised(model, time)
        self.template = t = Template(model, time, given)
        self.equations: list[Row] = []
        self.conditions: list[Row] = []
        self.path: list[Row] = []
        self.end: list[Row] = []
        seen = set()
        for component in model.component_objects(Constraint, active=True):
            for data, index in self._members(component):
                if data is None or id(data) not in seen:
                    seen.add(id(data))
                    self._read(component if data is None else data.parent_component(), index, data)
        self.reported = {name: t.write(expression) for name, expression in reported.items()}
        spare = self._read_fixed(model)
        self._classify()
        self._check(spare)

    def _members(self, component: Any) -> Iterator[tuple[Any, Any]]:
        """Yield the active rows, and a stand-in for each that is left out at the end alone."""
        line = self.template.line
        yield from ((row, row.index()) for row in component.values() if row.active)
        place = line.place(component)
        if place is not None and not component.is_reference():
            for index in component.index_set():
                if as_tuple(index)[place] != line.last:
                    continue
                start = line.index(component, index, line.first)
                if index not in component:
                    if start not in component or component[start].active:
                        yield None, index
                elif not component[index].active and start in component and component[start].active:
                    yield component[index], index

    def _read(self, component: Any, index: Any, data: Any) -> None:
        line = self.template.line
        if data is None:
            rest = [i for k, i in enumerate(as_tuple(index)) if k != line.place(component)]
            name = component.name + (f"[{','.join(map(str, rest))}]" if rest else "")
            when = line.last
        else:
            name, when = line.locate(data)
        if when is None:
            self._point(data)
        elif when == line.last:
            self._throughout(component, index, data, name)
        elif when == line.first and self._stands_alone(data):
            self._point(data)

    def _stands_alone(self, first: Any) -> bool:
        """Whether a time-indexed row at the first point is an initial condition."""
        t, line = self.template, self.template.line
        call = t.rule_of(first.parent_component(), first.index())
        if call is not None:
            later = [result for _, result in t.trace(call, line.locate(first)[0]).pieces]
        else:
            last = line.twin(first, line.last)
            later = [] if last is None else [last.expr]
        later = [result for result in later if not is_skipped(result)]
        if not later:
            return True
        if not first.equality and call is not None:  # a rule may have another limit for the start
            found = t.trace(call, line.locate(first)[0])
            return line.first in found.points and line.shape(as_row(later[0]).expr) != line.shape(
                first.expr
            )
        return first.equality and self._has_rate(later[0]) and not self._has_rate(first.expr)

    def _has_rate(self, expression: Any) -> bool:
        parts = expression if isinstance(expression, tuple) else [expression]
        used = (var for part in parts for var in identify_variables(part))
        return any(self.template.is_rate(var.parent_component()) for var in used)

    def _throughout(self, component: Any, index: Any, data: Any, name: str) -> None:
        t, line = self.template, self.template.line
        call = t.rule_of(component, index)
        if call is None:
            if data is None:
                return
            family = {k: row for k, row in line.family(data).items() if row.active}
            if line.first in family and self._stands_alone(family[line.first]):
                del family[line.first]
            t.require_alike({k: row.expr for k, row in family.items()}, name)
            if len(family) == 1 and not data.equality and line.twin(data, line.first) is None:
                raise ModelError(
                    f"'{name}' has no rule and a row at the end only. If it holds throughout, "
                    "give it a rule; if only at the end, do not index it by time."
                )
            pieces = [(line.last, data.expr)]
        else:
            pieces, points = t.trace(call, name)
            if inner := sorted(p for p in points if line.first < p < line.last):
                raise ModelError(
                    f"The rule of '{name}' singles out the time {inner[0]:g}. Only the start and "
                    "the end may be singled out."
                )
            # The rule may give something else at the last point itself, which is then an end row.
            final = pieces[-1][1]
            plain = len(pieces) == 1 and not is_skipped(final) and not uses_clock(final)
            if data is not None and (is_skipped(final) or line.last in points):
                alike = not is_skipped(final) and line.shape(as_row(final).expr) == line.shape(
                    data.expr
                )
                if (
                    data.active
                    and not alike
                    and (is_skipped(final) or not self._has_rate(data.expr))
                ):
                    self._point(data)
            elif data is not None and plain:
                pieces = [(line.last, data.expr)]  # which the user may have edited since
        sides = [
            {} if is_skipped(result) else sides_of(as_row(result), name) for _, result in pieces
        ]
        for label, sign in {key: None for found in sides for key in found}:
            if not sign and not all((label, 0) in found for found in sides):
                raise ModelError(f"The equation '{name}' holds for only a part of the time span.")
            ends = zip(pieces, sides, strict=True)
            # On a stretch where the rule skips a limit, its excess is a constant below zero.
            body = t.joined([(end, found.get((label, sign), -1.0)) for (end, _), found in ends])
            (self.path if sign else self.equations).append(Row(label, body, sign))

    def _times(self, expression: Any) -> set[float | None]:
        line, times = self.template.line, set()
        for leaf, when in line.leaves(expression):
            if isinstance(leaf.parent_component(), Integral):
                times.add(line.last)
            elif leaf.is_named_expression_type():
                times |= self._times(leaf.expr)
            else:
                times.add(when)
        return times

    def _point(self, data: Any) -> None:
        t, line = self.template, self.template.line
        times = self._times(data.expr)
        start = line.first in times and line.last not in times
        if isinstance(data.parent_component(), ConstraintList) and (
            (start and not data.equality) or (not start and self._has_rate(data.expr))
        ):
            raise ModelError(
                f"'{data.parent_component().name}' is a ConstraintList that was filled over time, "
                "so it cannot reach other points. Make it a Constraint indexed by time."
            )
        initial = start and data.equality and not self._only_inputs(data.expr)
        for (label, sign), body in sides_of(data, data.name).items():
            row = Row(label, t.write(body, initial=initial), sign)
            (self.conditions if initial else self.end).append(row)

    def _only_inputs(self, expression: Any) -> bool:
        """Whether an expression has no Var but declared profiles and what is fixed."""
        t = self.template

        def is_set(var: Any) -> bool:
            if t.line.locate(var)[1] is None:
                return t.is_given(var)
            return not t.is_rate(var.parent_component()) and t.is_profile(var)

        return all(map(is_set, identify_variables(expression)))

    def _read_fixed(self, model: Any) -> list[Row]:
        """Turn Vars that are given at one end into rows. Return the start's for algebraic ones."""
        t, line = self.template, self.template.line
        spare: list[Row] = []
        rates = [
            data
            for component in model.component_objects((DerivativeVar, Var))
            if t.is_rate(component)
            for data in component.values()
            if data.fixed
        ]
        timed = [v for n, v in t.sources.items() if n not in t.starts]
        ends = [twin for v in timed for twin in line.family(v).values()]
        for data in [*ends, *rates]:
            name, when = line.locate(data)
            if when is None or not t.is_given(data):
                continue
            if when == line.first:
                symbol = t.write(data, initial=True)
                row = Row(data.name, symbol - t.given(data))
                moves = name in t.rate or t.is_rate(data.parent_component())
                (self.conditions if moves else spare).append(row)
            else:
                self.end.append(Row(data.name, t.write(data) - data.value))
        return spare

    def _classify(self) -> None:
        t = self.template
        for name, integrand in t.integrands.items():
            self.equations.append(Row(name, t.rate[name] - integrand))
            self.conditions.append(Row(name, t.unknown[name]))
        for name, other in t.starts.items():
            source = t.constant[other] if other in t.constant else t.unknown[other]
            self.conditions.append(Row(name, t.unknown[name] - source))
        # A free scalar is settled by equations among scalars, or is a state that does not move if
        # the dynamics use it, or is left for the end of the span to determine.
        scalars = {n for n, v in t.sources.items() if t.line.locate(v)[1] is None} | set(t.starts)
        apart = [row for row in self.end if not row.sign and names_in(row.expression) <= scalars]
        # The first value of an input is chosen, so an equation for it is a limit on the choice.
        chosen = {name for name, other in t.starts.items() if other in t.constant}
        apart = [row for row in apart if names_in(row.expression) - chosen]
        settled = determined(apart)
        early = self.equations + self.conditions + self.path
        self.still = sorted({n for r in early for n in names_in(r.expression)} & scalars - settled)
        for row in apart:
            names = names_in(row.expression)
            if names <= settled | set(self.still):
                self.end = [other for other in self.end if other is not row]
                (self.equations if names <= settled else self.conditions).append(row)
        self.equations += [Row(name, t.rate[name]) for name in self.still]
        self.late = sorted(scalars - settled - set(self.still))
        self.states = list(t.rate)
        self.algebraic = [n for n in t.unknown if n not in t.rate and n not in self.late]

    def _check(self, spare: list[Row]) -> None:
        t = self.template
        if not self.states:
            raise ModelError(f"No equation has a derivative with respect to '{t.line.time.name}'.")
        solved = [t.rate[n] for n in self.states] + [t.unknown[n] for n in self.algebraic]
        rows, left = match(self.equations, solved)
        if left:
            loose = undetermined(self.equations, solved)
            suspects = [var for var in loose if var.parent_component() is t.unknown] or left
            names = listed((f"'{var.index()}'" for var in suspects), 12)
            if len(rows) < len(left):
                raise ModelError(
                    f"The model leaves {len(left) - len(rows)} of these variables free: {names}. "
                    "Declare each one that is chosen as an input, and fix the others at all times."
                )
            raise ModelError(
                f"The equations have an index above 1: {listed(repr(r.name) for r in rows)} "
                f"cannot be solved for any of {names}. Differentiate it."
            )
        if rows:
            raise ModelError(
                f"There are more equations than variables; {listed(repr(r.name) for r in rows)} "
                "can be spared. Is a variable fixed, or an input, that should be free?"
            )
        # Each state needs one initial condition. A fixed algebraic Var may serve as one, so each of
        # those is tried in turn, and kept if the system can still be matched.
        unknowns = solved + [t.unknown[name] for name in self.states]
        costs = [0] * len(solved) + [1] * len(self.states)
        for row in [None, *spare]:
            trial = self.conditions + ([] if row is None else [row])
            rows, left = match(self.equations + trial, unknowns, costs)
            if not rows:
                self.conditions, self.unset = trial, [var.index() for var in left]
            elif row is None:
                raise ModelError(
                    f"There are more initial conditions than states, among "
                    f"{listed((repr(r.name) for r in trial), 12)}. Remove {len(rows)}."
                )


def require_undiscretised(model: Any, time: Any) -> None:
    """Raise unless ``time`` is the one ContinuousSet of ``model`` that is still undiscretised."""
    if not is_concrete(model):
        raise ModelError("Pass a ConcreteModel. For an AbstractModel, call create_instance().")
    if not isinstance(time, ContinuousSet) or time.model() is not model:
        raise ModelError(f"time= must be a ContinuousSet of the whole model, not '{time}'.")
    if time.get_discretization_info():
        raise ModelError(
            f"'{time.name}' is already discretised. Pass the model as it was before "
            "'dae.collocation' or 'dae.finite_difference'."
        )
    for axis in model.component_objects(ContinuousSet):
        if axis is not time and not axis.get_discretization_info():
            raise ModelError(f"Discretise '{axis.name}' first. Only '{time.name}' may be left.")
    refuse_unknown_components(model)


def is_skipped(result: Any) -> bool:
    """Whether a constraint's rule gave no row."""
    return result is Constraint.Skip or result is Constraint.Feasible or result is True


def as_row(result: Any) -> Any:
    """Return what a constraint's rule gave as a constraint."""
    row = Constraint(expr=result)
    row.construct()
    return row


def sides_of(row: Any, name: str) -> dict[tuple[str, int], Any]:
    """Return the expression of each side of a constraint, by its name and its sign."""
    lower, body, upper = row.to_bounded_expression()
    if row.equality:
        return {(name, 0): body - upper}
    both = [("lower", -1, lower), ("upper", 1, upper)]
    finite = [
        s for s in both if not (s[2] is None or (isinstance(s[2], float) and math.isinf(s[2])))
    ]
    return {
        (name if len(finite) == 1 else f"{name}.{side}", sign): sign * (body - bound)
        for side, sign, bound in finite
    }
