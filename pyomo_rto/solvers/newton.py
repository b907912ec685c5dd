"""Re-solve by Newton's method on the last active set, and fall back on Ipopt."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_rto.solvers.kkt import KKT, Factors
from pyomo_rto.solvers.nlp import NLP, Outcome, PrimalDual
from pyomo_rto.solvers.recent import keep

TRACE = 1e-6
"""A lower bound up to this only keeps a flow positive."""

_TOLERANCE = 1e-11  # of a residual, as a share of the terms that it sums
_FLOOR = 1e-14
_NEAR = 1e7  # within this many tolerances, the curvature is that of the solution
_GENTLE = {"bound_push": 1e-12, "bound_frac": 1e-12}
_STEPS = 25
_EXCHANGES = 4
_PATTERNS_KEPT = 16

_Linearised = tuple[Factors, np.ndarray]  # and a tolerance for each residual


class Resolver:
    """Solve an ``NLP`` again and again, as cheaply as the change in between allows.

    A Newton result is accepted only if it is feasible, its multipliers have the right signs and
    the curvature along the active set is positive. Otherwise Ipopt runs warm, and then cold.
    Ipopt's results are polished by the same Newton steps, so they lie exactly on their limits.
    """

    def __init__(self, nlp: NLP) -> None:
        self.nlp = nlp
        self._patterns: dict[bytes, KKT] = {}
        self._steps = 0
        n = nlp.n
        rows, columns = nlp.jacobian_rows, nlp.jacobian_columns
        # Each product of a derivative and a variable or multiplier, and the residual that sums it.
        self._sums = np.concatenate([n + rows, columns, nlp.hessian_rows, nlp.hessian_columns])
        self._factors = np.concatenate([columns, n + rows, nlp.hessian_columns, nlp.hessian_rows])

    def solve(
        self,
        guess: np.ndarray,
        last: PrimalDual | None,
        p: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        scale: np.ndarray,
        options: Mapping[str, Any],
    ) -> Outcome:
        """Solve from ``last``, an earlier solution, or else from the variables ``guess``."""
        self.nlp.check(options)
        began = time.perf_counter()
        budget = min(options.get("max_wall_time", np.inf), options.get("max_cpu_time", np.inf))
        problem = (p, lower, upper)
        logged = options.get("print_level") or options.get("output_file")
        if last is not None and last.factors and not logged:
            point = self.newton(last, *problem, steps=min(int(options.get("max_iter", 99)), _STEPS))
            if point is not None and self._on_a_ridge(point, *problem):
                last = None
            elif point is not None and time.perf_counter() - began < budget:
                return Outcome("Solve_Succeeded", point, self._steps, "newton")
        floors = self._floors(lower, upper)
        attempts: list[tuple[Any, Mapping[str, Any]]] = [] if last is None else [(last, options)]
        if (floors < lower).any() and "max_iter" not in options:
            # Ipopt's usual first push off the bounds can ruin a start that is full of traces.
            attempts += [(guess, {**extra, "max_iter": 120, **options}) for extra in ({}, _GENTLE)]
        for start, settings in (*attempts, (guess, options)):
            if "max_wall_time" in options:  # the attempts share it
                left = options["max_wall_time"] - (time.perf_counter() - began)
                settings = {**settings, "max_wall_time": left}
            outcome = self.nlp.ipopt(start, p, floors, upper, scale, settings)
            settled = start is guess and outcome.status == "Infeasible_Problem_Detected"
            if outcome.ok or time.perf_counter() - began >= budget:
                break
            if settled and "bound_push" in settings:
                break
        if not outcome.ok or outcome.point is None:
            return outcome
        rough = outcome.point
        ceiling = rough.objective + 1e-4 * (abs(rough.objective) + 1 / scale[-1])
        if (rough.values < lower)[: self.nlp.n].any():
            ceiling = np.inf
        for sides in _active_sets(rough, self.nlp.n, lower, upper, scale):
            point = self.newton(replace(rough, sides=sides), *problem, steps=10)
            if point is not None and point.objective <= ceiling:
                return Outcome(outcome.status, point, outcome.iterations)
        excess = np.maximum(lower - rough.values, rough.values - upper) * scale[:-1]
        if outcome.status == "Feasible_Point_Found" and excess.max() > 1e-6:
            return Outcome("Infeasible_Problem_Detected", rough, outcome.iterations)
        np.maximum(rough.values[: self.nlp.n], lower[: self.nlp.n], out=rough.values[: self.nlp.n])
        return outcome

    def _on_a_ridge(
        self, point: PrimalDual, p: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> bool:
        """Whether a bound that holds nothing back hides a direction of negative curvature."""
        nlp, idle = self.nlp, (point.sides != 0) & (abs(point.multipliers) <= _FLOOR)
        if not nlp.hessian_rows.size or not (idle := idle & (lower < upper)).any():
            return False
        nlp.move_to(point, p)
        nlp.derivatives.run()
        _, jacobian, hessian = nlp.derivatives.results
        with np.errstate(all="ignore"):
            factors = KKT(nlp, np.where(idle, 0, point.sides)).factorize(jacobian, hessian)
        return factors is not None and not factors.minimum

    def _floors(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Loosen the tiny lower bounds that flowsheets put on flows to keep them positive.

        Their equations often put a trace just below such a bound, and count on a solver's
        tolerance. Results are still returned within the bounds.
        """
        trace = (lower > 0) & (lower <= TRACE)
        trace[self.nlp.n :] = False
        floors = lower.copy()
        floors[trace] -= np.minimum(np.minimum(lower, 1e-8), 1e-3 * (upper - lower))[trace]
        return floors

    def newton(
        self,
        start: PrimalDual,
        p: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        steps: int = _STEPS,
    ) -> PrimalDual | None:
        """Follow ``start`` to a verified local minimum, or return None."""
        nlp, n = self.nlp, self.nlp.n
        sides, factors = start.sides, start.factors
        nlp.move_to(start, p)
        fitted = np.where(np.isinf(np.where(sides > 0, upper, lower)), 0, sides)
        fitted[(lower == upper) & (sides == 0)] = 1
        if (fitted != sides).any():  # a bound has gone, or closed, since the last solve
            sides, factors = fitted.astype(np.int8), None
        self._steps = 0
        nearly = None  # a solution that only leaves some traces just below their bounds
        with np.errstate(all="ignore"):
            for _ in range(_EXCHANGES):
                target = np.where(sides > 0, upper, lower)
                factors = self._converge(sides, target, factors, steps)
                if factors is None or not abs(nlp.residuals.results[1][0]) < np.inf:
                    break
                residuals, objective = nlp.residuals.results
                values = np.concatenate([nlp.x, residuals[n:]])
                multipliers = np.concatenate([-residuals[:n], nlp.multipliers])
                multipliers[:n][sides[:n] == 0] = 0.0
                excess = np.maximum(lower - values, values - upper)
                excess[:n] -= _FLOOR
                excess[n:] -= factors[1][n:]
                wrong = (multipliers * sides < 0) & (lower < upper)
                broken = ~(excess <= 0) & (sides == 0)
                within = values.copy()
                within[:n] = np.minimum(np.maximum(nlp.x, lower[:n]), upper[:n])
                point = PrimalDual(within, multipliers, sides, float(objective[0]), factors)
                if not (broken | wrong).any():
                    return point
                traces = broken & (values < lower) & (values >= self._floors(lower, upper))
                if not (wrong.any() or (broken & ~traces).any()):
                    if (start.values[traces] == lower[traces]).all() and start.factors:
                        return point  # as the last solution had to
                    nearly = point
                else:
                    broken &= ~traces
                sides, factors = sides.copy(), None
                sides[wrong] = 0
                sides[broken] = np.where(values > upper, 1, -1)[broken]
                nlp.multipliers[wrong[n:]] = 0.0
        return nearly

    def _converge(
        self, sides: np.ndarray, target: np.ndarray, earlier: _Linearised | None, steps: int
    ) -> _Linearised | None:
        """Solve the conditions on one active set, in place. Return None unless it is a minimum."""
        nlp, n = self.nlp, self.nlp.n
        key = sides.tobytes()
        kkt = self._patterns.get(key) or KKT(nlp, sides)
        keep(self._patterns, key, kkt, _PATTERNS_KEPT)
        factors, tolerance = earlier or (None, None)
        np.copyto(nlp.x, target[:n], where=sides[:n] != 0)
        nlp.multipliers[sides[n:] == 0] = 0.0
        unknowns, free = kkt.unknowns, kkt.free.size
        goal = target[unknowns]
        goal[:free] = 0.0
        residuals = nlp.residuals.results[0]
        limit = None if tolerance is None else tolerance[unknowns]
        previous, verified, setbacks = np.inf, False, 0
        while True:
            nlp.residuals.run()
            error = goal - residuals[unknowns]
            size = np.inf if limit is None else (abs(error) / limit).max(initial=0.0)
            # The last factors serve for as long as they make fast progress. One factorisation
            # close to the solution is always made, because it holds the curvature test.
            slow = size > 0.05 * previous and size > 1
            if factors is None or slow or (size < _NEAR and not verified):
                setbacks += size > previous
                nlp.derivatives.run()
                tolerance = self._tolerances()
                limit = tolerance[unknowns]
                size = (abs(error) / limit).max(initial=0.0)
                verified = size < _NEAR
                _, jacobian, hessian = nlp.derivatives.results
                factors = kkt.factorize(jacobian, hessian, size * _TOLERANCE)
            if factors is None or not size < np.inf or setbacks > 2:
                return None
            if size <= 1 and verified and tolerance is not None:
                return (factors, tolerance) if factors.minimum else None
            if self._steps >= steps:
                return None
            step = factors.solve(error)
            nlp.x[kkt.free] += step[:free]
            nlp.multipliers[kkt.rows] += step[free:]
            previous = size
            self._steps += 1

    def _tolerances(self) -> np.ndarray:
        """A tolerance for each residual, from the size of its terms, so that units cancel."""
        nlp = self.nlp
        gradient, jacobian, hessian = nlp.derivatives.results
        terms = np.concatenate([jacobian, jacobian, hessian, hessian])
        terms *= np.concatenate([nlp.x, nlp.multipliers])[self._factors]
        terms[~np.isfinite(terms)] = 0.0  # such as the slope of sqrt(x) at a bound of zero
        sums = np.bincount(self._sums, abs(terms), nlp.n + nlp.m).astype(float, copy=False)
        sums[: nlp.n] += abs(gradient)
        return _TOLERANCE * sums + _FLOOR


def _active_sets(
    rough: PrimalDual, n: int, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray
) -> Iterator[np.ndarray]:
    """Guess the active set of Ipopt's point, the likeliest first.

    A trace amount looks as if it were on its bound, and a bound with a tiny multiplier looks free.
    """
    yield rough.sides
    ranged, variable = lower < upper, np.arange(lower.size) < n
    floored = variable & ranged & (lower > 0) & (lower <= TRACE) & (rough.multipliers <= 0)
    sides = np.where(floored, 0, rough.sides).astype(np.int8)
    if (sides != rough.sides).any():
        yield sides
    small = variable & ranged & (abs(rough.values) < 1e-3) & (sides != 0)
    if small.any():
        yield np.where(small, 0, sides).astype(np.int8)
    slack = np.where(rough.multipliers > 0, upper - rough.values, rough.values - lower)
    pressure = abs(rough.multipliers) * scale[-1] / (scale[:-1] ** 2 * np.maximum(slack, 1e-100))
    pressure[floored | (sides != 0) | (variable & (lower == 0) & (rough.values < TRACE))] = 0.0
    for i in np.argsort(-pressure)[:2]:
        if pressure[i] > 1e-6:
            more = sides.copy()
            more[i] = np.sign(rough.multipliers[i])
            yield more
    if (ranged & (sides != 0) & ~small).any():
        yield (~ranged).astype(np.int8)
