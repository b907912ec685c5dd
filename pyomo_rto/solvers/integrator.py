"""A stiff integrator for undiscretised ``pyomo.dae`` models, compiled once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_rto.errors import DataError, ModelError, SolveError, listed, suggestion
from pyomo_rto.solvers.dynamics import Dynamics
from pyomo_rto.solvers.evaluate import Buffered
from pyomo_rto.solvers.matching import names_in
from pyomo_rto.solvers.recent import keep
from pyomo_rto.solvers.roots import Roots, domain_of, eliminate, guess_of
from pyomo_rto.solvers.tracing import Timeline
from pyomo_rto.solvers.translate import Translator, column

_GRIDS_KEPT = 16
_QUIET = {"disable_internal_warnings": True, "show_eval_warnings": False}


class Trajectory(NamedTuple):
    """The state and the outputs, each with a row for each time that was asked for."""

    states: np.ndarray
    outputs: np.ndarray


class Integrator:
    """Integrate an ODE by CVODES, or a DAE of index 1 by IDAS.

    Equations that give a variable explicitly are substituted, so most models become an ODE. The
    integrator remembers nothing: a state is a plain array, to keep and to start again from. The
    model is only read, and later edits to it are not seen.

    Parameters
    ----------
    model, time
        A concrete model, and its undiscretised ContinuousSet. Any time may be integrated to.
    given : mapping, optional
        From a name to a Var or a mutable Param that calls may set. A member at ``time.last()``, or
        a component that only the time indexes, stands for all times.
    outputs : mapping, optional
        From a name to such a component, or to an expression of members at ``time.last()``.
    tolerance
        The relative error allowed in a step. The absolute one is a hundredth of it, times a
        state's size in the model.

    Attributes
    ----------
    names : list of str
        What the entries of a state are: the differential variables, and then the algebraic ones
        that have to be solved for.
    values : dict
        The model's values of what is given, which stand in for those that a call leaves out.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo import dae
    >>> m = pyo.ConcreteModel()
    >>> m.t = dae.ContinuousSet(bounds=(0, 1))
    >>> m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t)
    >>> m.dx = dae.DerivativeVar(m.x)
    >>> m.lag = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t])
    >>> lag = Integrator(m, m.t, given={"u": m.u}, outputs={"x": m.x})
    >>> lag.run(lag.initial({"u": 1}), 0, [1, 2], {"u": 1}).outputs.round(4).tolist()
    [[0.6321], [0.8647]]
    """

    def __init__(
        self,
        model: Any,
        time: Any,
        *,
        given: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        tolerance: float = 1e-8,
    ) -> None:
        members = {name: at_end(c, time) for name, c in (given or {}).items()}
        reported = {name: at_end(c, time) for name, c in (outputs or {}).items()}
        dynamics = Dynamics(model, time, members.values(), reported)
        symbols = {name: dynamics.template.given(data) for name, data in members.items()}
        self._compile(dynamics, symbols, list(dynamics.reported.values()), tolerance)

    @classmethod
    def of(
        cls, dynamics: Dynamics, given: Mapping[str, Any], outputs: Sequence[Any], tolerance: float
    ) -> Integrator:
        """Make one from a model that has been read, with symbols of its template."""
        self = cls.__new__(cls)
        self._compile(dynamics, given, outputs, tolerance)
        return self

    def _compile(
        self, dynamics: Dynamics, given: Mapping[str, Any], outputs: Sequence[Any], tolerance: float
    ) -> None:
        t, translate = dynamics.template, Translator()
        used = {name for output in outputs for name in names_in(output)}
        free = used & set(dynamics.late) | set(dynamics.unset) & set(dynamics.still)
        if free:
            raise ModelError(
                f"Nothing determines {listed(map(repr, sorted(free)))} along the way. Declare each "
                "one that is chosen as an input, and fix the others."
            )
        self._dynamics, self._tolerance = dynamics, tolerance
        self._switches = sorted(t.switches)
        constants = list(t.constant.values())
        place = {id(symbol): i for i, symbol in enumerate(constants)}
        self._place = {name: place[id(symbol)] for name, symbol in given.items()}
        self._defaults = np.array([t.line.first, *(c.value for c in constants)], float)
        self.values = {name: float(symbol.value) for name, symbol in given.items()}

        states = [t.unknown[name] for name in dynamics.states]
        solved = [t.rate[n] for n in dynamics.states] + [t.unknown[n] for n in dynamics.algebraic]
        self._x, self._w = (column([translate(v) for v in part]) for part in (states, solved))
        self._p = column([translate(symbol) for symbol in (t.time, *constants)])
        self._equations, self._conditions = (
            column([translate(row.expression, row) for row in rows])
            for rows in (dynamics.equations, dynamics.conditions)
        )
        n, reported = len(states), column([translate(output) for output in outputs])
        kept, self._residuals, everything = eliminate(self._equations, self._w)
        self._z, self._rates = self._w[kept, 0], everything[:n]
        self._kept = np.concatenate([np.arange(n), n + np.array(kept, np.intp)])
        self._all_guesses = np.array([guess_of(t, v) for v in states + solved])
        self._all_bounds = np.array([domain_of(t, v) for v in states + solved]).T
        labels = [*dynamics.states, *(f"d({s})/dt" for s in dynamics.states), *dynamics.algebraic]
        self.names = [labels[i] for i in self._kept]
        state = ca.vertcat(self._x, self._z)
        reported = ca.densify(ca.substitute(reported, self._w, everything))
        self._report = Buffered(ca.Function("report", [state, self._p], [reported]))
        self._grids: dict[int, Buffered] = {}

    def _numbers(self, values: Mapping[str, float] | None, time: float | None) -> np.ndarray:
        p = self._defaults.copy()
        p[0] = p[0] if time is None else time
        for name, number in (values or {}).items():
            if name not in self._place:
                raise DataError(f"{name!r} is not given. {suggestion(name, self._place)}")
            p[1 + self._place[name]] = number
        if not np.isfinite(p).all():
            bad = [name for name, i in self._place.items() if not math.isfinite(p[1 + i])]
            raise DataError(f"Give a finite number for {listed(map(repr, bad)) or 'the time'}.")
        return p

    @cached_property
    def _start(self) -> Roots:
        unset = [self._dynamics.states.index(name) for name in self._dynamics.unset]
        residuals = ca.vertcat(
            self._equations, self._conditions, self._x[unset, 0] - self._all_guesses[unset]
        )
        bounds = self._all_bounds.copy()
        bounds[0, : self._x.numel()], bounds[1, : self._x.numel()] = -np.inf, np.inf
        return Roots(ca.vertcat(self._x, self._w), self._p, residuals, bounds)

    def initial(self, values: Mapping[str, float] | None = None) -> np.ndarray:
        """Return the state that the initial conditions give. One without any keeps its value."""
        found = self._start(self._all_guesses, self._numbers(values, None))
        if found is None:
            raise SolveError("The initial conditions could not be solved. Check the start values.")
        return found[self._kept]

    @cached_property
    def _rest(self) -> Roots:
        d, n = self._dynamics, self._x.numel()
        held = {*d.still, *d.template.integrands}
        before = ca.SX.sym("before", n)
        rows = [
            self._x[i] - before[i] if s in held else self._rates[i] for i, s in enumerate(d.states)
        ]
        state, residuals = ca.vertcat(self._x, self._z), ca.vertcat(*rows, self._residuals)
        return Roots(state, ca.vertcat(self._p, before), residuals, self._all_bounds[:, self._kept])

    def steady(
        self,
        values: Mapping[str, float] | None = None,
        *,
        state: Any = None,
        time: float | None = None,
    ) -> np.ndarray:
        """Return a state in which nothing moves, searching from ``state`` or the initial one."""
        start = self.initial(values) if state is None else np.array(state, float)
        p, n = self._numbers(values, time), self._x.numel()
        line = self._dynamics.template.line
        for power in range(7):  # from afar, the model's own motion leads to a stable state
            found = self._rest(start, np.append(p, start[:n]))
            if found is not None:
                return found
            try:
                duration = (line.last - line.first) * 10.0**power
                start = self.run(start, p[0], [p[0] + duration], values).states[0]
            except SolveError:
                break
        where = listed(f"{name} = {x:g}" for name, x in (values or {}).items())
        raise SolveError(f"No steady state was found at {where or 'the values of the model'}.")

    @cached_property
    def _algebraic(self) -> Roots:
        bounds = self._all_bounds[:, self._kept[self._x.numel() :]]
        return Roots(self._z, ca.vertcat(self._x, self._p), self._residuals, bounds)

    def _consistent(self, state: Any, p: np.ndarray) -> np.ndarray:
        state, n = np.array(state, float), self._x.numel()
        if state.shape != (len(self.names),) or not np.isfinite(state).all():
            raise DataError(f"A state is a finite number for each of {listed(self.names)}.")
        if state.size > n:
            found = self._algebraic(state[n:], np.append(state[:n], p))
            if found is None:
                raise SolveError(f"At time {p[0]:g}, no solution for {listed(self.names[n:])}.")
            state[n:] = found
        return state

    def _stepper(self, count: int) -> Buffered:
        """The integrator over ``count`` equal steps. Their start and length are parameters."""
        stepper = self._grids.get(count)
        if stepper is None:
            share, length = ca.SX.sym("share"), ca.SX.sym("length")
            rates, residuals = ca.substitute(
                [self._rates, self._residuals], [self._p[0]], [self._p[0] + share * length]
            )
            sizes = np.abs(self._all_guesses[: self._x.numel()])
            smallest = min(sizes[sizes > 0].min(initial=1.0), 1.0)
            options = {"reltol": self._tolerance, "abstol": 0.01 * self._tolerance * smallest}
            options |= {"max_num_steps": 100_000, **_QUIET}
            if any(
                ca.is_equal(symbol, share) for symbol in ca.symvar(ca.vertcat(rates, residuals))
            ):
                options["max_step_size"] = 0.02  # so that an event in time is noticed
            system = {"t": share, "x": self._x, "p": ca.vertcat(self._p, length)}
            system["ode"] = length * rates
            if self._z.numel():
                system |= {"z": self._z, "alg": residuals}
            grid = np.linspace(0, 1, count + 1)[1:].tolist()
            solver = "idas" if self._z.numel() else "cvodes"
            stepper = Buffered(ca.integrator("integrator", solver, system, 0.0, grid, options))
        keep(self._grids, count, stepper, _GRIDS_KEPT)
        return stepper

    def _advance(self, state: np.ndarray, p: np.ndarray, end: float, count: int) -> np.ndarray:
        stepper, n = self._stepper(count), self._x.numel()
        x0, z0, numbers = stepper.args[:3]
        x0[:], z0[:], numbers[:-1], numbers[-1] = state[:n], state[n:], p, end - p[0]
        for result in stepper.results[:2]:
            result[:] = np.nan
        try:
            stepper.run()
        except RuntimeError:
            stepper.results[0][:] = np.nan
        states = np.hstack([r.reshape(count, r.size // count) for r in stepper.results[:2]])
        if not np.isfinite(states).all():
            raise SolveError(f"The integration failed between the times {p[0]:g} and {end:g}.")
        return states

    def run(
        self, state: Any, start: float, times: Any, values: Mapping[str, float] | None = None
    ) -> Trajectory:
        """Integrate from ``state`` at the time ``start``, with ``values`` held constant.

        ``times`` ascend, and may begin with ``start`` itself, for the outputs just after a change
        of the values. Evenly spaced times are the quickest. A failure raises ``SolveError``.
        """
        times = np.array(times, float).ravel()
        steps = np.diff(times, prepend=start)
        if not ((steps >= 0) & (steps < np.inf)).all():
            raise DataError(f"The times must be finite, and ascend from {start:g}.")
        p = self._numbers(values, start)
        state = self._consistent(state, p)
        states, i = np.empty((times.size, state.size)), 0
        while i < times.size:
            stop = next((switch for switch in self._switches if switch > p[0]), math.inf)
            if times[i] > stop:  # or a short pulse could be stepped over
                state, p[0] = self._advance(state, p, stop, 1)[0], stop
                continue
            steps[i] = times[i] - p[0]
            apart = (abs(steps[i:] - steps[i]) > 1e-9 * steps[i]) | (times[i:] > stop)
            j = i + int(apart.argmax()) if apart.any() else times.size
            states[i:j] = self._advance(state, p, times[j - 1], j - i) if steps[i] else state
            state, p[0], i = states[j - 1], times[j - 1], j
        report = self._report
        outputs = np.empty((times.size, report.results[0].size))
        report.args[1][:] = p
        for i, time in enumerate(times.tolist()):
            report.args[0][:], report.args[1][0] = states[i], time
            report.run()
            outputs[i] = report.results[0]
        return Trajectory(states, outputs)


def at_end(component: Any, time: Any) -> Any:
    """Return the last member of a component that only the time indexes; else what was passed."""
    if not (hasattr(component, "is_indexed") and component.is_indexed()):
        return component
    if component.dim() != 1 or Timeline(time).place(component) is None:
        raise ModelError(f"'{component.name}' has several members at each time. Name one of them.")
    return component[time.last()]
