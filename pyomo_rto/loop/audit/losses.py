"""What each restriction on the optimum cost, by solving some cycles again without it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_rto.errors import RTOError
from pyomo_rto.loop.audit.survey import Visit
from pyomo_rto.loop.cases.solve import Case
from pyomo_rto.loop.record import Record
from pyomo_rto.process import Process, Solution
from pyomo_rto.request import Request

_CYCLES = 60  # that are solved again, each once for every restriction that binds
_NOTHING = 1e-6  # of the objective's scale: the solver's round-off


def restrictions(process: Process, visits: Sequence[Visit]) -> tuple[dict[str, float], int]:
    """Return the cost of each restriction, and how many cycles could not be solved again.

    Each is lifted alone, so two that hold the same input may add up to less than both together.
    """
    solved = [visit for visit in visits if visit.duration and visit.record.optimum is not None]
    # What a restriction costs a plan cannot be seen in one period.
    solved = [visit for visit in solved if "plan" not in visit.record.details]
    costs: dict[str, float] = defaultdict(float)
    sign, failed = -int(process.objective.sense), 0
    for group in np.array_split(np.arange(len(solved)), min(_CYCLES, len(solved)) or 1):
        if not group.size:
            continue
        record = solved[group[group.size // 2]].record
        duration = sum(solved[i].duration for i in group)
        try:
            case = Case(process, record)
            best = case.solve(case.request)
        except RTOError:
            failed += 1
            continue
        for cause, request in _lifted(process, record, case.request, best):
            try:
                more = sign * ((case.solve(request).objective or 0.0) - (best.objective or 0.0))
            except RTOError:  # without this restriction the model has no optimum
                continue
            if more > _NOTHING * case.optimizer.objective_scale:
                costs[cause] += duration * more
    return dict(costs), failed


def _lifted(
    process: Process, record: Record, request: Request, best: Solution
) -> Iterator[tuple[str, Request]]:
    """Yield each restriction that holds an optimum, with the request that is free of it."""
    for name, tag in process.inputs.items():
        own, (low, high) = tag.own_limits(), request.bounds[name]
        near, x = 1e-6 * process.scale(name), best.inputs[name]
        if (low > own[0] and x - low < near) or (high < own[1] and high - x < near):
            manual = name in record.details.get("pinned", ()) or (
                low == high and not record.details
            )
            free = {k: pair for k, pair in request.region.items() if k != name or low < high}
            cause = f"'{name}' in manual" if manual else f"the operator's bound on '{name}'"
            if f"out.{name}" in record.report:
                cause = f"'{name}' out of service"
            yield cause, request.replace(bounds={**request.bounds, name: own}, region=free)
    sides = {f"{name}.{side}" for name in process.inputs for side in ("lower", "upper")}
    active = [name for name in best.active_limits if name not in sides]
    margins = request.margins
    if any(margins.get(name, 0.0) > 0 for name in active):
        request = request.replace(margins={name: min(x, 0.0) for name, x in margins.items()})
        yield "back-off", request
    for name in active:
        yield f"the limit '{name}'", request.replace(margins={**margins, name: -math.inf})
