"""Follow a recipe through the continuous model, with the integrator."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.batch.mesh import Decisions
from pyomo_rto.batch.statement import FINAL_TIME, Statement
from pyomo_rto.errors import SolveError, listed
from pyomo_rto.solvers import Evaluator
from pyomo_rto.solvers.integrator import Integrator
from pyomo_rto.solvers.private import put

# Points in a rough course: enough to start a solver and to size the states.
_SAMPLES = 64


class Sizes(NamedTuple):
    """How large things are: the unknowns and tags by name, the rows by ``id``, the objective."""

    unknowns: dict[str, float]
    tags: dict[str, float]
    rows: dict[int, float]
    objective: float


class Course(NamedTuple):
    """A batch as integrated. The arrays run over intervals, then times from start to end.

    Attributes
    ----------
    unknowns, rates, measured, path
        Each with a last axis of the ``Follower``'s names, states, measurements and path limits.
    late, end, objective
        The late unknowns, the end-point limits' excesses and the objective.
    """

    times: np.ndarray
    unknowns: np.ndarray
    rates: np.ndarray
    measured: np.ndarray
    path: np.ndarray
    late: np.ndarray
    end: np.ndarray
    objective: float


class Follower:
    """Integrates the model of a statement."""

    def __init__(self, statement: Statement) -> None:
        self.statement = s = statement
        d, t = s.dynamics, s.template
        self.names = d.states + d.algebraic
        self._symbols = [t.unknown[n] for n in self.names] + [t.rate[n] for n in d.states]
        self._late = [t.unknown[name] for name in d.late]
        self._guess = np.array([var.value or 0.0 for var in self._symbols + self._late], float)
        outputs = [*self._symbols, *s.measured.values(), *(p.row.expression for p in s.path)]
        self.integrator = Integrator.of(d, s.symbols, outputs, 1e-9)
        self._cuts = np.cumsum([len(self.names), len(d.states), len(s.measured)])
        self._closing = Evaluator([row.expression for row in s.closing])
        self._ending = Evaluator([*(row.expression for row in s.end), s.objective])

    def __deepcopy__(self, memo: Any) -> Follower:
        return self  # a clone of a block shares it, since compiled functions cannot be copied

    def initial(self, given: Mapping[str, float]) -> np.ndarray:
        """Return the state at the start, from the first interval's values in the model's units."""
        s = self.statement
        return self.integrator.initial({**given, **s.in_model_units(s.before)})

    def readings(self, outputs: np.ndarray) -> dict[str, float]:
        """Pick the measurements out of a row of the integrator's outputs."""
        found = outputs[self._cuts[1] : self._cuts[2]].tolist()
        return dict(zip(self.statement.measured, found, strict=True))

    def follow(
        self,
        decisions: Decisions,
        recipe: np.ndarray,
        values: Mapping[str, float],
        times: np.ndarray,
        steps: int,
    ) -> Course:
        """Integrate a recipe that switches at ``times``, with ``steps`` in each interval."""
        s = self.statement
        grid = np.linspace(times[:-1], times[1:], steps + 1, axis=1)
        fixed = {**values, FINAL_TIME: recipe[-1]} if s.free_time else values
        rows, state = [], None
        for k, points in enumerate(s.model_time(grid, times[-1]), 1):
            given = s.in_model_units({**fixed, **decisions.during(recipe, k)})
            state = self.initial(given) if state is None else state
            try:
                states, outputs = self.integrator.run(state, points[0], points, given)
            except SolveError:
                span = f"{times[k - 1]:g} and {times[k]:g}"
                raise SolveError(f"The integration failed between the times {span}.") from None
            rows.append(outputs)
            state = states[-1]
        unknowns, rates, measured, path = np.split(np.array(rows), self._cuts, axis=2)
        late = self._finish(rows[-1][-1, : self._cuts[1]], given)
        *end, objective = self._ending.values().tolist()
        return Course(grid, unknowns, rates, measured, path, late, np.array(end), objective)

    def _load(self, numbers: Any, given: Mapping[str, float], time: float) -> None:
        for symbol, number in zip(self._symbols + self._late, numbers, strict=False):
            put(symbol, float(number))
        for name, number in given.items():
            put(self.statement.symbols[name], number)
        put(self.statement.template.time, time)

    def _finish(self, last: np.ndarray, given: Mapping[str, float]) -> np.ndarray:
        """Solve for the late unknowns by Newton's method, and leave the end on the template."""
        s, guess = self.statement, self._guess[last.size :]
        # The second start is for a guess, such as zero, at which the slopes are singular.
        for late in (guess.copy(), np.where(guess == 0, 1.0, 2 * guess)):
            for _ in range(50):
                self._load([*last, *late], given, s.first + s.span)
                if not late.size:
                    return late
                slopes, residuals = self._closing.jacobian(self._late), self._closing.values()
                if (abs(residuals) <= 1e-10 * (abs(slopes) @ abs(late)) + 1e-13).all():
                    return late
                try:
                    late -= np.linalg.solve(slopes.toarray(), residuals)
                except np.linalg.LinAlgError:
                    break
        raise SolveError(f"At the end, {listed(repr(r.name) for r in s.closing)} had no solution.")

    def rough(
        self, decisions: Decisions, recipe: np.ndarray, values: Mapping[str, float]
    ) -> Course:
        """Return a course to start a solver from. If it cannot be integrated, it stands still."""
        times, steps = decisions.times(recipe), max(2, _SAMPLES // decisions.intervals)
        try:
            return self.follow(decisions, recipe, values, times, steps)
        except SolveError:
            s, numbers = self.statement, self._guess[: self._cuts[1]]
            given = s.in_model_units({**s.values, **values, **decisions.during(recipe, 1)})
            try:
                state = self.initial(given)
                numbers = self.integrator.run(state, s.first, [s.first], given).outputs[0]
            except SolveError:
                pass
            still = np.tile(np.nan_to_num(numbers[: self._cuts[0]]), (decisions.intervals, 2, 1))
            rates, none = 0 * still[..., : len(s.dynamics.states)], still[..., :0]
            grid = np.linspace(times[:-1], times[1:], 2, axis=1)
            return Course(grid, still, rates, none, none, self._guess[self._cuts[1] :], none, 0.0)

    @cached_property
    def sizes(self) -> Sizes:
        """Scales that follow the model's units, from a batch at the model's values."""
        s, one = self.statement, Decisions(self.statement, 1)
        d = s.dynamics
        tags = {name: _tag_size(s, name) for name in s.values}
        recipe = one.vector(s.values)
        # An input that rests at zero would leave some states without a size.
        recipe = np.where(recipe == 0, np.minimum(0.1 * one.vector(tags), one.upper), recipe)
        course = self.rough(one, recipe, {n: s.values[n] for n in (*s.parameters, *s.disturbances)})
        found = np.append(abs(course.unknowns).max(axis=(0, 1)), abs(course.late))
        found = np.where(np.isfinite(found) & (found > 1e-30), found, 1.0).tolist()
        unknowns = dict(zip(self.names + d.late, found, strict=True))

        rows = [*d.equations, *d.conditions, *(p.row for p in s.path), *s.end, *s.closing]
        evaluator = Evaluator([*(row.expression for row in rows), s.objective])
        symbols = self._symbols + self._late + list(s.symbols.values())
        weights = [unknowns[n] for n in self.names] + [unknowns[n] / s.span for n in d.states]
        weights += [unknowns[n] for n in d.late]
        weights += [tags[n] * abs(s.tags[n].conversion.factor) for n in s.symbols]
        given = s.in_model_units(
            s.values | dict(zip((k for k, _ in one.keys), recipe, strict=True))
        )
        # A row's size is its largest term, slope times size, half-way through and at the end.
        reach = np.zeros(len(rows) + 1)
        for i in (course.times.shape[1] // 2, -1):
            numbers = [*course.unknowns[0, i], *course.rates[0, i], *course.late]
            self._load(numbers, given, float(s.model_time(course.times[0, i], course.times[0, -1])))
            terms = abs(evaluator.jacobian(symbols).toarray()) * weights
            reach = np.maximum(reach, np.nan_to_num(terms, posinf=0.0).max(axis=1))
        *by_row, objective = np.where(reach > 0, reach, 1.0).tolist()
        return Sizes(unknowns, tags, dict(zip(map(id, rows), by_row, strict=True)), objective)


def _tag_size(statement: Statement, name: str) -> float:
    lower, upper = statement.bounds[name]
    size, tag = abs(statement.values[name]), statement.tags[name]
    # A range far wider than the value is only a guard, and says nothing about the size.
    ranged = tag.role == "input" and name != FINAL_TIME and (not size or upper - lower < 100 * size)
    sizes = [upper - lower if ranged else 0.0, size, tag.std or 0.0]
    return next((x for x in sizes if 0 < x < np.inf), 1.0)
