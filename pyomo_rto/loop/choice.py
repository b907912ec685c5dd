"""Find the optimum that a loop can act on: within reach, and as far as the model is trusted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from pyomo_rto.analysis.appraisal import Appraisal
from pyomo_rto.analysis.propagation import ErrorPropagation
from pyomo_rto.errors import SolveError, listed
from pyomo_rto.loop.guard import holds
from pyomo_rto.loop.reach import in_one_step, out_of_reach
from pyomo_rto.process import Optimizer, Solution
from pyomo_rto.request import Request, narrowed
from pyomo_rto.stages import Cycle

_FOOTHOLD = 0.05  # of a trust region's width: how far into a distant mode the first step may go


class Choice(NamedTuple):
    """An optimum, the request with the terms that are out of reach barred, and any remarks."""

    optimum: Solution
    request: Request
    notes: list[str]


class Chooser:
    """Chooses and appraises the optima of one cycle, and does neither twice in a row."""

    def __init__(self, cycle: Cycle, propagation: ErrorPropagation) -> None:
        self._cycle, self._propagation = cycle, propagation
        self._last: tuple[Request, Choice] | None = None
        self._appraisal: Appraisal | None = None

    def forget(self) -> None:
        """Solve afresh next time, since a stage may have changed the Params of its block."""
        self._last = None

    def choose(self, request: Request) -> Choice:
        """Return the loop's optimum for a request."""
        if self._last is None or not _same(self._last[0], request):
            self._last = request, _choose(self._cycle, request)
        return self._last[1]

    def appraise(self, request: Request | None) -> Appraisal:
        """Appraise the optimum for a request or, for None, the cycle's own."""
        cycle = self._cycle
        if request is not None:
            optimum, request, _ = self.choose(request)
            return Appraisal(self._propagation, cycle, request, optimum)
        assert cycle.optimum is not None
        if self._appraisal is None or self._appraisal.solution is not cycle.optimum:
            self._appraisal = Appraisal(self._propagation, cycle, cycle.request, cycle.optimum)
        return self._appraisal


def _same(a: Request, b: Request) -> bool:
    plain = (vars(x) | {"settings": id(x.settings)} for x in (a, b))  # == on a Param is no test
    return next(plain) == next(plain)


def _choose(cycle: Cycle, request: Request) -> Choice:
    if not cycle.optimizer.modes:
        return Choice(cycle.optimizer.solve(request), request, [])
    # The choice of mode looks beyond where the slopes are trusted.
    best, reachable, notes = _within_reach(cycle, request.replace(region={}))
    request = reachable.replace(region=request.region)
    return Choice(*within_region(cycle.optimizer, cycle.inputs, request, best), notes)


def within_region(
    optimizer: Optimizer, now: Mapping[str, float], request: Request, best: Solution
) -> tuple[Solution, Request]:
    """Bring the best of all modes within a request's trust region. Return the region so used."""
    tags = optimizer.process.inputs
    region = {name: pair for name, pair in request.region.items() if not tags[name].discrete}
    if holds(region, best.inputs):
        return best, request.replace(region=region)

    # Keep that mode, but go no further than the slopes are trusted or than the mode needs.
    bounds = request.bounds
    pinned = {name: (best.inputs[name],) * 2 for name, tag in tags.items() if tag.discrete}
    terms = (term.name for term in optimizer.modes.chosen(best.mode))
    inside = request.choosing(only=terms).replace(bounds={**bounds, **pinned})
    entry = optimizer.solve(inside.nearest(now, inside.bounds))
    for name, (low, high) in region.items():
        way_in, room = entry.inputs[name], _FOOTHOLD * (high - low)
        region[name] = narrowed(bounds[name], (min(low, way_in - room), max(high, way_in + room)))
    best = optimizer.solve(inside.replace(region=region))
    return best, request.replace(region=region)


def _within_reach(cycle: Cycle, request: Request) -> Choice:
    """Find the best steady state in the modes that the plant can reach, and bar the others."""
    optimizer, barred, notes = cycle.optimizer, [], []
    best = optimizer.solve(request)
    while not in_one_step(cycle, best) and (blocked := out_of_reach(cycle, request, best)):
        barred += blocked
        try:
            best = optimizer.solve(request.choosing(without=blocked))
        except SolveError:  # only those terms are feasible, so go as near as can be
            best = optimizer.solve(request)
            break
        request = request.choosing(without=blocked)
    if barred:
        names = listed(map(repr, barred))
        notes.append(f"a step limit puts the better mode {names} out of reach")
    if optimizer.problem.backend.stopped:
        notes.append(best.remark.rstrip("."))
    return Choice(best, request, notes)
