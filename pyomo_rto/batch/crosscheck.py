"""Check what was read from a batch model against Pyomo's own discretisation of it.

The reader infers what a rule gives between the model's time points. Pyomo finds that out by adding
points and calling the rule. So a copy of the model is discretised, every free Var gets a random
value, and each row must then have the same residual in both. No equation has to be solved.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import Constraint, Objective, Param, TransformationFactory, Var, value
from pyomo.dae import DerivativeVar, Integral

from pyomo_rto.batch.statement import Statement
from pyomo_rto.errors import ModelError
from pyomo_rto.process.expressions import rewrite
from pyomo_rto.solvers.dynamics import as_row, is_skipped, sides_of
from pyomo_rto.solvers.private import integrand_of, put, rule_of
from pyomo_rto.solvers.template import default_of
from pyomo_rto.solvers.tracing import Timeline, as_tuple

logger = logging.getLogger(__name__)

_SHARES = (0.236, 0.618)  # of a stretch; no round time of a user's falls on them
_STRETCHES = 6  # between switches, at most, since each new point costs a copy of the flowsheet


def crosscheck(statement: Statement, model: Any, time: Any) -> None:
    """Raise ``ModelError`` if Pyomo would make another problem of the model than was read."""
    line = statement.template.line
    cuts = sorted({line.first, line.last, *statement.template.switches})
    stretches = list(pairwise(cuts))[:_STRETCHES]
    shares = _SHARES if len(stretches) < 3 else _SHARES[:1]
    points = [a + share * (b - a) for a, b in stretches for share in shares]
    points = [point for point in points if point not in time]
    try:
        with LoggingIntercept(None, "pyomo", logging.CRITICAL):
            copy = model.clone()
            axis = copy.find_component(time.name)
            for point in points:
                axis.add(point)
            axis.set_changed(True)
            TransformationFactory("dae.finite_difference").apply_to(
                copy, wrt=axis, nfe=len(axis) - 1
            )
    except Exception as error:  # a rule may close over the original, which lacks the new points
        logger.debug("Pyomo cannot discretise a copy of the model, so it is not checked: %s", error)
        return
    moved = Timeline(axis)
    for data, when in _Trial(statement, copy, axis, points).mismatches():
        name, own = data.name, data
        if when is not None:
            name, own = moved.locate(data)[0], _at_an_end(data, moved)
        if own is not None and _was_edited(model.find_component(own.name), line):
            continue
        where = "" if when is None else f" at the time {when:.3g}"
        raise ModelError(
            f"'{name}' cannot be read: Pyomo's own discretisation gives something else{where}. Let "
            "its rule use only the components of its own time point, and write anything that "
            "changes with the time as an Expression."
        )


def _at_an_end(data: Any, line: Timeline) -> Any:
    """Return the twin of a row at the last point or else at the first, if there is one."""
    twins = (line.twin(data, when) for when in (line.last, line.first))
    return next((twin for twin in twins if twin is not None), None)


class _Trial:
    """A discretised copy of the model, with a random value for all that is not given."""

    def __init__(self, statement: Statement, copy: Any, axis: Any, points: list[float]) -> None:
        self._s, self._t, self._copy = statement, statement.template, copy
        self._line, self._points = Timeline(axis), points
        self._rng = np.random.default_rng(0)
        # By name and time, as the template names things.
        self._values: dict[tuple[str, float | None], float] = {}
        self._rates: dict[tuple[str, float | None], float] = {}
        self._fill_variables()
        self._fill_parameters()
        self._fill_tags()

    def _random(self, var: Any) -> float:
        """Return a value near a Var's own, or within its bounds, where functions are defined."""
        share = float(self._rng.uniform(0.3, 0.7))
        if var.value:
            return float(var.value * (0.75 + 0.5 * share))
        return share if None in var.bounds else float(var.lb + share * (var.ub - var.lb))

    def _fill_variables(self) -> None:
        line, t = self._line, self._t
        for component in self._copy.component_objects((Var, DerivativeVar)):
            timed = isinstance(component, DerivativeVar)
            timed = timed and any(x is line.time for x in component.get_continuousset_list())
            for index, var in component.items():
                name, when = line.locate(var)
                state = line.locate(component.get_state_var()[index])[0] if timed else None
                if state in t.flat:
                    put(var, 0.0)
                elif when in self._points and name in t.constant:
                    put(var, t.constant[name].value)  # fixed throughout; Pyomo leaves it free
                elif not var.fixed:
                    put(var, self._random(var))
                self._values[name, when] = var.value
                if state is not None:
                    self._rates[state, when] = var.value

    def _fill_parameters(self) -> None:
        """Give a Param that was read as constant its value at the new points, if Pyomo has none."""
        line, t = self._line, self._t
        for component in self._copy.component_objects(Param):
            # A default that is a rule is switched off by values that were assigned over it.
            default = default_of(component)
            if component.mutable and (default is Param.NoValue or callable(default)):
                for index, member in list(component.items()):
                    name, when = line.locate(member)
                    if when == line.last and name in t.constant:
                        for twin in self._twins(member, index):
                            if line.locate(twin)[1] in self._points:
                                put(twin, t.constant[name].value)

    def _twins(self, member: Any, index: Any) -> Iterator[Any]:
        line, component = self._line, member.parent_component()
        if line.place(component) is None:
            yield from line.family(member).values()
        else:
            yield from (component[line.index(component, index, when)] for when in line.time)

    def _fill_tags(self) -> None:
        """Give what is declared its value: one of its own at each point, if it is a profile."""
        s, line = self._s, self._line
        for tag in s.symbols:
            member = self._copy.find_component(s.tags[tag].component.name)
            key, usual = self._t.key(s.tags[tag].component), s.tags[tag].to_model(s.values[tag])
            throughout = line.locate(member)[1] == line.last
            for twin in self._twins(member, member.index()) if throughout else [member]:
                when = line.locate(twin)[1] if throughout else None
                if when != line.first or not self._t.is_held_at_start(s.tags[tag].component):
                    step = self._rng.uniform(0.01, 0.1) * (abs(usual) or 1.0)
                    put(twin, usual + step * (tag in s.profiles or (tag in s.inputs and not usual)))
                self._values[key, when] = self._values[line.locate(twin)] = value(twin)

    def _ours(self, expression: Any, when: float) -> float:
        """Evaluate an expression of the template at a point of the copy."""
        t, values = self._t, self._values

        def number(symbol: Any) -> Any:
            if symbol is t.time:
                return when
            if not hasattr(symbol, "parent_component"):
                return None
            name = symbol.index()
            if symbol.parent_component() is t.rate:
                return self._rates.get((name, when), 0.0)
            if name in t.starts:
                return values.get((t.starts[name], t.line.first), math.nan)
            if name in t.integrands:
                return _evaluated(self._copy.find_component(name))
            usual = symbol.value if symbol.parent_component() is t.constant else math.nan
            return values.get((name, when), values.get((name, None), usual))

        try:
            return _evaluated(rewrite(expression, number, {}))
        except (ArithmeticError, ValueError, TypeError):
            return math.nan

    def _theirs(self, expression: Any) -> float:
        """Evaluate an expression of the copy. A rule may have put parts of the original in it."""

        def own(node: Any) -> Any:
            if getattr(node, "parent_block", None) and node.model() not in (self._copy, None):
                return self._copy.find_component(node.name)
            return None

        return _evaluated(rewrite(expression, own, {}))

    def mismatches(self) -> Iterator[tuple[Any, float | None]]:
        """Yield each row of the copy that differs, with the new point at which it does, if any."""
        s, d, line = self._s, self._s.dynamics, self._line
        throughout = {row.name: row for row in d.equations + d.path}
        single = {row.name: (row, line.last) for row in d.equations + d.end}
        single |= {row.name: (row, line.first) for row in d.conditions}
        for data in self._copy.component_data_objects(Constraint, active=True):
            name, when = line.locate(data)
            if data.parent_component().local_name.endswith("_disc_eq"):
                continue
            if when in self._points:
                for (label, _), body in sides_of(data, name).items():
                    row = throughout.get(label)
                    if row is None or _differ(self._ours(row.expression, when), self._theirs(body)):
                        yield data, when
            for (label, _), body in sides_of(data, data.name).items():
                if label in single:
                    row, at = single[label]
                    if _differ(self._ours(row.expression, at), self._theirs(body)):
                        yield data, None
                elif when is None:
                    yield data, None

        for integral in self._copy.component_objects(Integral):
            for index, member in integral.items():
                rest = () if index is None else as_tuple(index)
                before, after = rest[: integral.loc], rest[integral.loc :]
                for when in self._points if member.name in self._t.integrands else ():
                    theirs = integrand_of(integral)(integral.parent_block(), *before, when, *after)
                    if _differ(
                        self._ours(self._t.integrands[member.name], when), self._theirs(theirs)
                    ):
                        yield member, when
        for objective in self._copy.component_data_objects(Objective, active=True):
            if _differ(self._ours(s.objective, line.last), self._theirs(objective.expr)):
                yield objective, None


def _was_edited(data: Any, line: Timeline) -> bool:
    """Whether the user has changed a row of the model since its rule made it.

    Pyomo knows only the rule. A user who switches a row off or replaces it at every point
    means that for all times.
    """
    if data is None or data.ctype not in (Constraint, Objective):
        return False
    if not any(row.active and row.parent_block().active for row in line.family(data).values()):
        return True
    if (rule := rule_of(data.parent_component())) is None or rule.contains_indices():
        return False
    again = rule(data.parent_block(), data.index())
    if data.ctype is Constraint:
        again = as_row(again).expr if not is_skipped(again) else None
    return bool(line.shape(again) != line.shape(data.expr))


def _evaluated(expression: Any) -> float:
    try:
        with LoggingIntercept(None, "pyomo", logging.CRITICAL):
            return float(value(expression))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


def _differ(ours: float, theirs: float) -> bool:
    """Whether two residuals differ. Outside a function's domain, nothing can be told."""
    return abs(ours - theirs) > 1e-7 * max(abs(ours), abs(theirs)) + 1e-12
