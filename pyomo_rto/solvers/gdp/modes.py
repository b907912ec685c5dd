"""Solve the NLP of one mode, as cheaply as what is known of it allows."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_rto.solvers.gdp import highs
from pyomo_rto.solvers.gdp.elastic import Elastic, Shortfall
from pyomo_rto.solvers.gdp.presolve import Reduced
from pyomo_rto.solvers.gdp.programme import Programme
from pyomo_rto.solvers.nlp import NLP, Outcome, PrimalDual
from pyomo_rto.solvers.recent import keep

INFEASIBLE, UNBOUNDED = "Infeasible_Problem_Detected", "Diverging_Iterates"
_MODES_KEPT = 256
_ITERATIONS, _ITERATIONS_AT_CORNERS = 500, 50  # Ipopt circles a corner, and cuts find it instead
_ITERATIONS_OF_A_RETRY = 100
_GENTLE = {"mu_init": 1e-7, "bound_push": 1e-9, "bound_frac": 1e-9}
_TRUSTED = 0.05  # a relaxed solution that breaks no row by more than this share is a good start


class Hint(NamedTuple):
    """The relaxation's solution in a mode: the continuous variables, and the rows' multipliers."""

    x: np.ndarray
    multipliers: np.ndarray


@cache
def _trial() -> NLP:
    x = ca.SX.sym("x")
    return NLP(x, ca.SX(0, 1), x, ca.SX(0, 1))


class Modes:
    """Solves modes, and remembers the last solution of each.

    Attributes
    ----------
    deadline : float
        When to stop, on the performance counter.
    """

    def __init__(self, programme: Programme) -> None:
        self.programme, self._layout = programme, programme.layout
        self._points: dict[bytes, PrimalDual] = {}
        self._failed: dict[bytes, Shortfall | None] = {}
        self._purposes: dict[Any, Any] = {None: (self._points, self._failed)}
        self._highs = highs.new_highs(presolve="off")
        self.options: Mapping[str, Any] = {}
        self.deadline = np.inf

    def use(self, options: Mapping[str, Any]) -> None:
        """Take Ipopt's options, and raise for a wrong one even if Ipopt will not be needed."""
        if options and options != self.options:
            one, quiet = np.ones(1), {**options, "print_level": 0}
            _trial().ipopt(one, np.zeros(0), 0 * one, one, np.ones(2), quiet)
        self.options = options

    def remember(self, integers: np.ndarray, point: PrimalDual) -> None:
        """Make ``point`` the start of its mode."""
        keep(self._points, integers.tobytes(), point, _MODES_KEPT)

    def solved(self, integers: np.ndarray, point: PrimalDual) -> None:
        """Do what ``remember`` does, for a mode that is feasible now."""
        self.remember(integers, point)
        self._failed.pop(integers.tobytes(), None)

    def turn_to(self, purpose: Any) -> None:
        """Take up the starts of one purpose. A new purpose begins with those of the last."""
        memory: Any = self._purposes.get(purpose) or (dict(self._points), {})
        self._points, self._failed = self._purposes[purpose] = memory

    def forget(self) -> None:
        """Drop every start of the present purpose."""
        self._points.clear()

    @property
    def cold(self) -> bool:
        """Whether no mode has a start."""
        return not self._points

    def knows(self, integers: np.ndarray) -> bool:
        """Whether a mode has a start."""
        return integers.tobytes() in self._points

    def _last(self, mode: Reduced) -> PrimalDual | None:
        """The mode's last solution, with its active set made to suit the present bounds."""
        last = self._points.get(mode.integers.tobytes())
        if last is None:
            return None
        sides = np.where(mode.lower == mode.upper, 1, last.sides).astype(np.int8)
        sides[np.isinf(np.where(sides > 0, mode.upper, mode.lower))] = 0
        if np.array_equal(sides, last.sides):
            return last
        return replace(last, sides=sides, multipliers=last.multipliers * (sides != 0), factors=None)

    def _newton(self, mode: Reduced, start: PrimalDual | None) -> Outcome | None:
        if start is None:
            return None
        point = self._layout.resolver.newton(start, mode.p, mode.lower, mode.upper)
        return None if point is None else Outcome("Solve_Succeeded", point, method="newton")

    def quickly(self, mode: Reduced) -> Outcome | None:
        """Solve without Ipopt, if the mode is linear or its last active set still serves."""
        if mode.conflict is not None:
            return Outcome(
                INFEASIBLE, method="presolve", message=f"'{mode.conflict.name}' cannot hold"
            )
        if mode.linear:
            return self._linear(mode)
        return (
            None
            if self._failed.get(mode.integers.tobytes())
            else self._newton(mode, self._last(mode))
        )

    def from_hint(self, mode: Reduced, hint: Hint) -> Outcome | None:
        """Take Newton steps from the relaxation's solution, on the rows that it prices."""
        if not mode.violation(hint.x)[0] < _TRUSTED:
            return None
        n, m = self._layout.nlp.n, self._layout.nlp.m
        low, high, prices = mode.lower, mode.upper, hint.multipliers[:m]
        near = 1e-9 * (1 + abs(hint.x))
        bounds = np.where(hint.x >= high[:n] - near, 1, np.where(hint.x <= low[:n] + near, -1, 0))
        sides = np.concatenate([bounds, np.sign(prices)]).astype(np.int8)
        sides[low == high] = 1
        sides[np.isinf(np.where(sides > 0, high, low))] = 0
        values, multipliers = np.zeros(n + m), np.zeros(n + m)
        values[:n], multipliers[n:] = np.clip(hint.x, low[:n], high[:n]), prices * (sides[n:] != 0)
        return self._newton(mode, PrimalDual(values, multipliers, sides, 0.0))

    def thoroughly(self, mode: Reduced, hint: Hint | None, reference: np.ndarray) -> Outcome:
        """Run Ipopt: from the hint if it is nearly feasible, and otherwise from ``reference``."""
        guesses = [reference]
        if hint is not None:
            trusted = mode.violation(hint.x)[0] < _TRUSTED
            guesses.insert(0 if trusted else 1, hint.x)
        last = self._last(mode)
        if last is not None:
            last = replace(last, factors=None)  # Newton's method has had its turn
        for guess in guesses[: None if mode.smooth else 1]:
            limit = _ITERATIONS if mode.smooth else _ITERATIONS_AT_CORNERS
            outcome = self._ipopt(mode, guess, last, {"max_iter": limit})
            if outcome.ok or time.perf_counter() > self.deadline:
                break
            last = None
        if not outcome.ok and mode.smooth:
            keep(self._failed, mode.integers.tobytes(), None, _MODES_KEPT)
        return outcome

    def from_point(self, mode: Reduced, x: np.ndarray, *, gently: bool = False) -> Outcome:
        """Run Ipopt once, from ``x``. ``gently`` keeps the barrier from pushing it far away."""
        extra = _GENTLE if gently else {}
        return self._ipopt(mode, x, None, {"max_iter": _ITERATIONS_OF_A_RETRY, **extra})

    def _timed(self, usual: Mapping[str, Any]) -> dict[str, Any]:
        options = {**usual, **self.options}
        if self.deadline < np.inf:
            left = self.deadline - time.perf_counter()
            options["max_wall_time"] = min(left, options.get("max_wall_time", np.inf))
        return options

    def _ipopt(
        self, mode: Reduced, x: np.ndarray, last: PrimalDual | None, usual: Mapping[str, Any]
    ) -> Outcome:
        layout, n, options = self._layout, self._layout.nlp.n, self._timed(usual)
        start = np.clip(x, mode.lower[:n], mode.upper[:n])
        return layout.resolver.solve(
            start, last, mode.p, mode.lower, mode.upper, layout.scale, options
        )

    def after_failure(self, mode: Reduced, reference: np.ndarray, cutoff: float) -> Outcome | None:
        """Follow a mode that Ipopt has failed on. Return None if that settles nothing."""
        key = mode.integers.tobytes()
        if key not in self._failed:
            return None
        found = self.shortfall(mode, reference)
        del self._failed[key]
        if found is None or not found.total:
            again = found and self.from_point(mode, found.point.values[: self.programme.n])
            return again if again and again.ok else None
        if found.point.objective < cutoff:
            # The slacks may only be too cheap. In an infeasible mode no price removes them.
            dearer = self._elastic.solve(mode, found, markup=1e3)
            if dearer is None or dearer.total < found.total / 2:
                return None
        self._failed[key] = found
        return Outcome(INFEASIBLE, message=f"at best it misses {found.words}")

    def shortfall(self, mode: Reduced, reference: np.ndarray) -> Shortfall | None:
        """Solve a mode with slacks. Return None if even that has no solution."""
        last = self._failed.get(mode.integers.tobytes())
        found = None if last is None else self._elastic.solve(mode, last)
        options = self._timed({"max_iter": _ITERATIONS_OF_A_RETRY})
        return found or self._elastic.solve(mode, last or reference, options)

    @cached_property
    def _elastic(self) -> Elastic:
        return Elastic(self.programme)

    def evaluated(self, mode: Reduced, x: np.ndarray, multipliers: np.ndarray) -> PrimalDual:
        """Describe ``x`` as a solution, given the multipliers of the rows."""
        nlp, n = self._layout.nlp, self._layout.nlp.n
        nlp.x[:], nlp.p[:] = np.clip(x, mode.lower[:n], mode.upper[:n]), mode.p
        nlp.multipliers[:] = (
            multipliers[: nlp.m] * np.isfinite(np.fmin(-mode.lower, mode.upper))[n:]
        )
        nlp.residuals.run()
        residuals, objective = nlp.residuals.results
        values = np.concatenate([nlp.x, residuals[n:]])
        bounds = np.where(nlp.x >= mode.upper[:n], 1, np.where(nlp.x <= mode.lower[:n], -1, 0))
        sides = np.concatenate([bounds, np.sign(nlp.multipliers)]).astype(np.int8)
        sides[mode.lower == mode.upper] = 1
        duals = np.concatenate([np.where(bounds, -residuals[:n], 0.0), nlp.multipliers])
        return PrimalDual(values, duals, sides, float(objective[0]))

    def _linear(self, mode: Reduced) -> Outcome | None:
        """Solve by the simplex method, which ends exactly on a vertex."""
        nlp, n = self._layout.nlp, self._layout.nlp.n
        free = mode.lower[:n] < mode.upper[:n]
        origin = np.where(free, np.clip(0.0, mode.lower[:n], mode.upper[:n]), mode.lower[:n])
        point = self.evaluated(mode, origin, np.zeros(nlp.m))
        if not np.isfinite(point.objective):
            return Outcome("Invalid_Number_Detected", point)
        if not free.any():
            return Outcome("Solve_Succeeded", point, method="evaluation")
        nlp.derivatives.run()
        gradient, jacobian, _ = nlp.derivatives.results
        costs = np.where(free, gradient, 0.0)
        unit = abs(costs).max() or 1.0
        stated = np.isfinite(np.fmin(-mode.lower, mode.upper))
        low = np.where(stated, mode.lower - point.values, -np.inf)
        high = np.where(stated, mode.upper - point.values, np.inf)
        kept = free[nlp.jacobian_columns] & stated[n + nlp.jacobian_rows]
        places = nlp.jacobian_rows[kept], nlp.jacobian_columns[kept]
        rows = highs.compress(*places, jacobian[kept], low[n:], high[n:])
        if not highs.load(self._highs, costs / unit, low[:n], high[:n], rows):
            return None
        status = highs.run(self._highs, np.inf)
        if status in (highs.Status.kInfeasible, highs.Status.kUnbounded):
            word = INFEASIBLE if status == highs.Status.kInfeasible else UNBOUNDED
            return Outcome(word, method="simplex")
        if status != highs.Status.kOptimal:
            return None
        solution = self._highs.getSolution()
        step = np.array(solution.col_value)
        x = np.where(step >= high[:n], mode.upper[:n], origin + step)
        point = self.evaluated(mode, x, -unit * np.array(solution.row_dual))
        return Outcome("Solve_Succeeded", point, method="simplex")
