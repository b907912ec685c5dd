"""What a loop does about a meter in doubt: it keeps clear of its limits, and it tests it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_rto.data.trust.expectation import Expectation
from pyomo_rto.data.trust.meters import MeterWatch, Scene
from pyomo_rto.errors import SolveError
from pyomo_rto.request import Request

_ANSWER = 12.0  # standard deviations that a test should move the reading by
_LONGEST = 0.2  # of an input's range, for a test


def careful(watch: MeterWatch, scene: Scene, request: Request) -> Request:
    """Return a request that no doubtful reading makes bolder.

    Without its meter, the loop goes only half of the way that was left to a limit. A reading that
    may be true, and that warns of a limit, is heeded by a margin. That limit then gives way to
    all others, so that a false warning cannot break one of them.
    """
    present, problem = scene.cycle.present, scene.cycle.optimizer.problem
    margins: dict[str, float] = {}
    heeded = set()
    for name, doubt in watch.doubts.items():
        meter, error = watch.meters[name], 0.0
        if doubt.kind in ("leapt", "unproven") and name in scene.readings.keys() & scene.model:
            reading, model = scene.readings[name], scene.model[name]
            error = 0.0 if meter.is_wild(reading, model) else reading - meter.expected(model)
        for limit in doubt.influence.keys() & problem.limit_scales.keys():
            if limit not in doubt.margins and present is not None:
                doubt.margins = doubt.margins | {limit: max(-present.limits[limit].excess / 2, 0.0)}
            kept, warned = doubt.margins.get(limit, 0.0), doubt.influence[limit] * error
            margins[limit] = max(margins.get(limit, 0.0), kept, warned)
            heeded |= {limit} if warned > kept else set()
    if heeded:
        lowest = min(0.0, *problem.priorities.values(), *request.priorities.values(), 0.0) - 1
        request = request.replace(
            priorities={**request.priorities, **dict.fromkeys(heeded, lowest)}
        )
    return request.tightened(margins) if margins else request


def with_test(
    watch: MeterWatch, expectation: Expectation, scene: Scene, setpoints: dict[str, float]
) -> tuple[dict[str, float], str]:
    """Return setpoints that a doubtful meter has to answer, and that meter, if one is due."""
    for name in watch.due_for_test(scene):
        doubt = watch.doubts[name]
        if doubt.goal is None or doubt.goal.keys() != setpoints.keys():
            doubt.goal = _goal(watch, expectation, scene, name, setpoints)
            if doubt.kind != "leapt":  # a test of a meter that has failed starts now
                doubt.reading, doubt.model = scene.readings[name], scene.model[name]
                doubt.cycle = scene.cycle.number
        if doubt.goal is not None:
            return dict(doubt.goal), name
    return setpoints, ""


def _goal(
    watch: MeterWatch, expectation: Expectation, scene: Scene, name: str, planned: dict[str, float]
) -> dict[str, float] | None:
    """Find the shortest move within the limits and the mode that the meter should show clearly."""
    cycle, process = scene.cycle, scene.cycle.process
    inputs = list(process.inputs)
    ranges = np.array([process.scale(u) for u in inputs])
    now = np.array([cycle.inputs[u] for u in inputs])
    slopes = expectation.slopes(scene.values, cycle.mode, inputs)[0].get(name, np.zeros(now.size))
    slopes = slopes * [
        cycle.bounds[u][0] < cycle.bounds[u][1] and not process.tags[u].discrete for u in inputs
    ]
    if not slopes.any():
        return None
    needed = _ANSWER * watch.meters[name].noise(scene.stds[name])
    way = slopes / abs(slopes).max()
    # At least a hundredth of a range, which no controller below would swallow.
    step = way * min(max(needed / (slopes @ way), 0.01), _LONGEST) * ranges
    terms = cycle.optimizer.modes.chosen(cycle.mode)
    request = cycle.request.choosing(only=(term.name for term in terms))
    best, most = None, 0.1 * needed
    forwards = 1.0 if slopes @ ((np.array([*planned.values()]) - now) / ranges) >= 0 else -1.0
    for sign in (forwards, -forwards):
        point = dict(zip(inputs, (now + sign * step).tolist(), strict=True))
        with suppress(SolveError):
            found = cycle.optimizer.solve(request.nearest(point, cycle.bounds)).inputs
            answer = abs(slopes @ ((np.array([found[u] for u in inputs]) - now) / ranges))
            if answer > 1.05 * most:
                best, most = dict(found), answer
    return best
