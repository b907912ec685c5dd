"""The collocated batch problem, as a Pyomo block."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import (
    Constraint,
    Expression,
    Objective,
    Param,
    RangeSet,
    Suffix,
    TransformationFactory,
    Var,
)
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_rto.batch.mesh import SCHEMES, Decisions, Mesh, Site
from pyomo_rto.batch.statement import FINAL_TIME
from pyomo_rto.errors import ModelError
from pyomo_rto.process.expressions import rewrite
from pyomo_rto.solvers.matching import Row

if TYPE_CHECKING:
    Collocation: Any

__all__ = ["Collocation"]

_Writer = Callable[[Any], Any]


@declare_custom_block(name="Collocation", rule="build")
class CollocationData(BlockData):
    """A batch with piecewise-constant inputs, by orthogonal collocation on finite elements.

    The block is a whole NLP, started from a simulation, and shares nothing with the user's model.
    Its time ``t`` counts finite elements, and ``time[t]`` is the batch's time there. An interval
    includes its end and not its start. Tags are in their own units.

    Parameters
    ----------
    process : BatchProcess
        The batch.
    intervals, elements, points, scheme : optional
        The mesh, as for ``BatchProcess``, whose own is the default. Without ``elements`` there
        too, an interval is one element.

    Attributes
    ----------
    input, scalar, final_time : Var
        ``input[tag, k]`` on interval ``k`` from 1; ``scalar[tag]``; the final time, if it is free.
    state, algebraic : Var
        By the name of the user's Var without its time, and ``t``: ``state["c[A]", t]``.
    parameter, disturbance
        A fixed Var, and a mutable Param, for each such tag.
    measured : Expression
        ``measured[tag, k]``, at the end of interval ``k``.
    limit, back_off
        Each limit at each point where it is kept, and a mutable margin for it.
    objective : Objective
        The model's.
    """

    def build(
        self,
        *index: Any,
        process: Any,
        intervals: int | None = None,
        elements: Any = None,
        points: int | None = None,
        scheme: str | None = None,
    ) -> None:
        """Add the components."""
        if not hasattr(process, "_follower"):
            raise ModelError(f"process= must be a BatchProcess, not {type(process).__name__}.")
        mesh: Mesh = process._mesh(intervals, elements, points, scheme)
        self._follower = process._follower
        self._mesh, s = mesh, process._follower.statement
        self._edges = [0, *accumulate(mesh.elements)]
        self._add_variables()
        self._add_time()
        self._add_rows()
        decisions = Decisions(s, mesh.intervals)
        self.start_from(decisions.vector(s.values), {})

    def _add_variables(self) -> None:
        s, sizes, mesh = self._follower.statement, self._follower.sizes, self._mesh
        d, count = s.dynamics, self._edges[-1]
        self.t = ContinuousSet(initialize=range(count + 1))
        self.state = Var(d.states, self.t)
        self.slope = DerivativeVar(self.state, wrt=self.t)
        TransformationFactory("dae.collocation").apply_to(
            self, wrt=self.t, nfe=count, ncp=mesh.points, scheme=SCHEMES[mesh.scheme]
        )
        self.intervals = RangeSet(mesh.intervals)
        self.algebraic = Var(d.algebraic, self.t)
        self.late = Var(d.late)
        self.after_switch = Var(AnyIndex, dense=False)
        self.input = Var(s.profiles, self.intervals, bounds=lambda _, u, k: _finite(s.bounds[u]))
        self.scalar = Var(s.scalars, bounds=lambda _, u: _finite(s.bounds[u]))
        self.parameter = Var(list(s.parameters), initialize=lambda _, name: s.values[name])
        self.parameter.fix()
        self.disturbance = Param(
            list(s.disturbances), initialize=lambda _, name: s.values[name], mutable=True
        )
        if s.free_time:
            lower, upper = s.bounds[FINAL_TIME]
            floor = min(max(lower, 1e-6 * sizes.tags[FINAL_TIME]), upper)
            self.final_time = Var(bounds=_finite((floor, upper)))

        # Every Var and row is scaled by its size in a simulation, so the model's units do not
        # matter.
        self.scaling_factor = scale = Suffix(direction=Suffix.LOCAL)
        by_unknown = [self.state, self.slope, self.algebraic, self.slope_disc_eq]
        by_unknown += [self.state_t_cont_eq] if mesh.scheme == "legendre" else []
        for component in by_unknown:
            scale.update((data, 1 / sizes.unknowns[i[0]]) for i, data in component.items())
        scale.update((var, 1 / sizes.unknowns[name]) for name, var in self.late.items())
        for (name, _), var in zip(Decisions(s, mesh.intervals).keys, self.decisions(), strict=True):
            scale[var] = 1 / sizes.tags[name]
        for name, var in self.parameter.items():
            scale[var] = 1 / (s.tags[name].std or sizes.tags[name])

        # The physical bounds of an interval that has passed are lifted, through a Param.
        self.leeway = Param(self.intervals, initialize=0.0, mutable=True)
        for var, name, k in self.bounded():
            (lower, upper), leeway = s.physical[name], self.leeway[k]
            var.setlb(lower - leeway if lower > -math.inf else None)
            var.setub(upper + leeway if upper < math.inf else None)

    def decisions(self) -> list[Any]:
        """Return the Vars that are chosen: the scalars, the inputs by interval, the final time."""
        s = self._follower.statement
        inputs = [self.input[name, k] for k in self.intervals for name in s.profiles]
        return [*self.scalar.values(), *inputs, *([self.final_time] if s.free_time else [])]

    def bounded(self) -> list[tuple[Any, str, int]]:
        """Return each Var that has a physical bound, with its name and its interval."""
        physical = self._follower.statement.physical
        found = [(var, n, self._mesh.intervals) for n, var in self.late.items() if n in physical]
        for component in (self.state, self.algebraic):
            found += [
                (var, name, self.interval_of(t))
                for (name, t), var in component.items()
                if name in physical and t > 0
            ]
        return found

    def interval_of(self, point: float) -> int:
        """Return the interval, from 1, that a point of ``t`` lies in."""
        return max(bisect_left(self._edges, point), 1)

    def _add_time(self) -> None:
        s, count = self._follower.statement, self._mesh.intervals
        ends = range(count + 1)
        if s.free_time:
            # An interval ends at elapsed + share * final_time, so that the past can be pinned.
            self.elapsed = Param(ends, initialize=0.0, mutable=True)
            self.share = Param(ends, initialize=lambda _, k: k / count, mutable=True)
            self._ends = [self.share[k] + self.elapsed[k] / self.final_time for k in ends]
        else:
            self._ends = [k / count for k in ends]
        self.time = Expression(self.t)
        for t in self.t:
            done = self._done(self.interval_of(t), t)
            self.time[t] = self.final_time * done if s.free_time else s.first + s.span * done

    def _done(self, k: int, t: float) -> Any:
        """The share of the batch that has passed at a point of interval ``k``."""
        part = (t - self._edges[k - 1]) / self._mesh.elements[k - 1]
        return (1 - part) * self._ends[k - 1] + part * self._ends[k]

    def _writer(self, k: int, t: float, length: Any, kind: str = "point") -> _Writer:
        """Return what rewrites the template for a point of interval ``k``."""
        s = self._follower.statement
        d, template, switched = s.dynamics, s.template, kind == "switch"
        # Each symbol of the template becomes this block's number, decision or Var at the point.
        swaps = {id(symbol): symbol.value for symbol in template.constant.values()}
        swaps[id(template.time)] = s.first + s.span * self._done(k, t)
        given = {name: self.input[name, k] for name in s.profiles}
        given |= s.before if kind == "start" else {}
        given |= {**self.scalar, **self.parameter, **self.disturbance}
        given |= {FINAL_TIME: self.final_time} if s.free_time else {}
        swaps |= {id(s.symbols[name]): s.tags[name].to_model(x) for name, x in given.items()}
        swaps |= {id(template.unknown[name]): var for name, var in self.late.items()}
        for name in d.states:
            swaps[id(template.unknown[name])] = self.state[name, t]
            slope = self.after_switch[name, t] if switched else self.slope[name, t]
            swaps[id(template.rate[name])] = slope / length
        for name in d.algebraic:
            source = self.after_switch if switched else self.algebraic
            swaps[id(template.unknown[name])] = source[name, t]
        done: dict[int, Any] = {}
        return lambda expression: rewrite(expression, lambda node: swaps.get(id(node)), done)

    def _add_rows(self) -> None:
        s, sizes, mesh = self._follower.statement, self._follower.sizes, self._mesh
        d, scale, points = s.dynamics, self.scaling_factor, list(self.t)
        self.equation, self.limit = Constraint(AnyIndex), Constraint(AnyIndex)
        self.back_off = Param(AnyIndex, mutable=True, within=AnyIndex)
        self.measured = Expression(list(s.measured), self.intervals)
        self._sites: list[Site] = []

        def equate(rows: list[Row], write: _Writer, kind: str, t: float) -> None:
            for row in rows:
                self.equation[row.name, kind, t] = (write(row.expression), 0.0)
                scale[self.equation[row.name, kind, t]] = 1 / sizes.rows[id(row)]

        def limit(rows: list[Row], write: _Writer, kind: str, t: float, k: int) -> None:
            for row in rows:
                size = sizes.rows[id(row)]
                self._add_limit(Site(row.name, kind, t, k, row.sign, size, write(row.expression)))

        # A limit that depends on an input jumps when the input does. It is imposed just after each
        # switch too, where the algebraic unknowns have values of their own.
        drifting = [p.row for p in s.path if p.drifts]
        switching = [p.row for p in s.path if p.drifts and p.jumps]
        opening = [p.row for p in s.path if p.drifts and p.opens and not p.jumps]
        for k, count in enumerate(mesh.elements, 1):
            start, end = self._edges[k - 1], self._edges[k]
            length = s.span * (self._ends[k] - self._ends[k - 1]) / count
            if k == 1:
                write = self._writer(k, start, length, "start")
                equate([] if s.states_suffice else d.equations, write, "point", start)
                equate(d.conditions, write, "start", start)
                limit(opening, write, "point", start, k)
            if switching and (k > 1 or s.before):
                write = self._writer(k, start, length, "switch")
                equate([] if s.states_suffice else d.equations, write, "switch", start)
            limit(switching, write, "switch", start, k)
            for t in points[bisect_left(points, start) + 1 : bisect_left(points, end) + 1]:
                write = self._writer(k, t, length)
                # The end of an element is no Legendre point: only what is read there needs rows.
                if mesh.scheme == "radau" or t != int(t) or not s.states_suffice:
                    equate(d.equations, write, "point", t)
                limit(drifting, write, "point", t, k)
            # A limit that is constant within an interval needs only one row there.
            limit([p.row for p in s.path if not p.drifts], write, "point", end, k)
            for name, expression in s.measured.items():
                self.measured[name, k] = write(expression)
            self._add_steps(k)
        equate(s.closing, write, "end", end)
        limit(s.end, write, "end", end, mesh.intervals)
        self.objective = Objective(expr=write(s.objective), sense=s.sense)
        scale[self.objective] = 1 / sizes.objective
        scale.update((var, 1 / sizes.unknowns[n]) for (n, _), var in self.after_switch.items())

    def _add_steps(self, k: int) -> None:
        s, sizes = self._follower.statement, self._follower.sizes
        for name in s.profiles if k > 1 else ():
            most, step = s.tags[name].max_step, self.input[name, k] - self.input[name, k - 1]
            for label, excess in (("rise", step - most), ("fall", -step - most)):
                if most < math.inf:
                    where = (f"{name}.{label}", "step", self._edges[k - 1], k)
                    self._add_limit(Site(*where, 1, sizes.tags[name], excess))

    def _add_limit(self, site: Site) -> None:
        self._sites.append(site)
        self.back_off[site.key] = 0.0
        margin = -self.back_off[site.key]
        self.limit[site.key] = (None, site.excess, margin) if site.sign else (site.excess, 0.0)
        self.scaling_factor[self.limit[site.key]] = 1 / site.size

    def start_from(self, recipe: np.ndarray, values: Mapping[str, float]) -> None:
        """Give every Var the value of a simulation, at a recipe in the order of ``decisions``."""
        follower, mesh = self._follower, self._mesh
        s = follower.statement
        given = {
            name: values.get(name, s.values[name]) for name in (*s.parameters, *s.disturbances)
        }
        course = follower.rough(Decisions(s, mesh.intervals), recipe, given)
        for var, number in zip(
            [*self.decisions(), *self.late.values()], [*recipe, *course.late], strict=True
        ):
            var.set_value(float(number), skip_validation=True)
        count, points = len(s.dynamics.states), list(self.t)
        grid = np.linspace(self._edges[:-1], self._edges[1:], course.times.shape[1], axis=1)
        grid[1:, 0] += 1e-9  # so that a point on a switch takes the interval before it
        lengths = s.span / mesh.intervals / np.array(mesh.elements)[:, None]
        for j, name in enumerate(follower.names):
            series = [(self.state if j < count else self.algebraic, course.unknowns[..., j])]
            series += [(self.slope, course.rates[..., j] * lengths)] if j < count else []
            for component, numbers in series:
                found = np.interp(points, grid.ravel(), np.nan_to_num(numbers).ravel())
                for t, number in zip(points, found.tolist(), strict=True):
                    component[name, t].set_value(number, skip_validation=True)
            for k, t in enumerate(self._edges[:-1]):
                if (name, t) in self.after_switch:
                    self.after_switch[name, t] = float(np.nan_to_num(series[-1][1][k, 0]))


def _finite(bounds: tuple[float, float]) -> tuple[float | None, ...]:
    return tuple(bound if math.isfinite(bound) else None for bound in bounds)
