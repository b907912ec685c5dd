"""The last word on a setpoint: bounds, step limits, operating limits and forbidden regions."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import suppress

from pyomo_rto.errors import DataError, SolveError, listed
from pyomo_rto.process import Solution
from pyomo_rto.process.modes import Mode, changes, selected
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.process.tags import Tag
from pyomo_rto.request import Request, narrowed
from pyomo_rto.stages import Cycle, methods

Box = dict[str, tuple[float, float]]


def _longest(tag: Tag, jump: Collection[str]) -> float:
    return tag.max_jump if tag.name in jump and tag.max_jump is not None else tag.max_step


def jumping(cycle: Cycle, old: Mode, new: Mode) -> set[str]:
    """Return the inputs that may take their ``max_jump`` in a change of mode."""
    able = {name for name, tag in cycle.process.inputs.items() if tag.max_jump is not None}
    return able and able & cycle.optimizer.problem.switching.inputs(old, new)


def reachable(
    cycle: Cycle, start: Mapping[str, float] | None = None, *, jump: Collection[str] = ()
) -> Box:
    """Return where each input can be set in one step, in which those in ``jump`` may jump."""
    box = {}
    for name, tag in cycle.process.inputs.items():
        now, step = (start or cycle.readings)[name], _longest(tag, jump)
        if tag.discrete:
            now, step = round(now), step if step == math.inf else math.floor(step)
        low, high = now - step, now + step
        # If the read-back is off, the true step starts from the setpoint that is in force.
        if start is None and abs((written := cycle.written.get(name, now)) - now) <= 1.5 * step:
            low, high = max(low, written - step), min(high, written + step)
        box[name] = narrowed(cycle.bounds[name], (low, high))
    return box


def holds(box: Box, point: Mapping[str, float]) -> bool:
    """Whether a point lies in a box."""
    return all(low <= point[name] <= high for name, (low, high) in box.items())


def present_mode(cycle: Cycle) -> Mode:
    """Return the plant's mode, with the terms of the loop's own blocks that it is in."""
    return cycle.mode if cycle.present is None else cycle.present.mode


def checked(cycle: Cycle, setpoints: Mapping[str, float], stage: object) -> dict[str, float]:
    """Return a stage's setpoints as floats, or raise if one is missing or not finite.

    A discrete input that a stage has moved part of the way goes on to the next whole number.
    """
    result = {}
    for name, tag in cycle.process.inputs.items():
        try:
            result[name] = x = tag.number(setpoints[name])
        except (DataError, KeyError, TypeError):
            raise DataError(
                f"{type(stage).__name__} gave no usable setpoint for '{name}'"
            ) from None
        if tag.discrete and x != round(x):
            ends = sorted(round(p[name]) for p in (cycle.readings, cycle.target or cycle.readings))
            whole = math.ceil(x) if x > cycle.readings[name] else math.floor(x)
            result[name] = float(min(max(whole, ends[0]), ends[1]))
    return result


def guard(cycle: Cycle, request: Request, wanted: dict[str, float]) -> dict[str, float]:
    """Return the safe setpoints that are nearest to ``wanted``, and note what held them back.

    A step that is too long is shortened as a whole. The plant then stays on the straight line to
    its target, along which a concave profit never falls.
    """
    optimizer, optimum, old = cycle.optimizer, cycle.optimum, present_mode(cycle)
    wanted = {u: min(max(x, cycle.bounds[u][0]), cycle.bounds[u][1]) for u, x in wanted.items()}
    goal = old
    with suppress(SolveError):
        goal = optimizer.mode_at(cycle.target or cycle.inputs, request)
    jump = jumping(cycle, old, goal)
    point, slowest, safe = _step(cycle, request, wanted, goal, jump=jump)
    # The step may switch fewer units than the goal does, and only those may jump.
    while jump - (switched := jumping(cycle, old, safe.mode if safe else old)):
        jump &= switched
        point, slowest, safe = _step(cycle, request, wanted, goal, jump=jump)
    if safe and switched - jump and not holds(reachable(cycle, jump=switched), safe.inputs):
        staying = request.choosing(only=(term.name for term in optimizer.modes.chosen(old)))
        safe = optimizer.solve(staying.nearest(point, reachable(cycle)))
    if slowest:
        cycle.notes.append(f"the step limit of '{slowest}' shortens the move")
    cycle.expected = safe
    if safe is None:
        return point

    assert optimum is not None
    if safe.unmet:
        beyond = listed(f"'{name}' by {excess:.3g}" for name, excess in safe.unmet.items())
        ever = safe.unmet.keys() & optimum.unmet.keys() and request.search_bounds == cycle.bounds
        when = "at all" if ever else "in one step"
        cycle.notes.append(
            f"the limits cannot be met {when}, so the violation is minimised: {beyond}"
        )
    elif optimizer.distance(safe.inputs, point) > 1e3 * TOLERANCE:
        clear = " and to stay out of forbidden regions" if optimizer.modes else ""
        cycle.notes.append(f"the move is adjusted to keep the limits{clear}")
    if changed := changes(old, safe.mode):
        terms = (
            f"'{safe.mode[k]}'" if k in optimizer.modes.disjunctions else f"{k} = {safe.mode[k]}"
            for k in changed
        )
        cycle.notes.append(f"the mode changes to {listed(terms)}")
    return dict(safe.inputs)


def _step(
    cycle: Cycle, request: Request, wanted: dict[str, float], goal: Mode, *, jump: Collection[str]
) -> tuple[dict[str, float], str, Solution | None]:
    """Return the step within the step limits, the input that limits it, and the safe state."""
    optimizer, now, box = cycle.optimizer, cycle.inputs, reachable(cycle, jump=jump)
    moving = {name: tag for name, tag in cycle.process.inputs.items() if not tag.discrete}
    shares = {
        name: _longest(tag, jump) / abs(wanted[name] - now[name])
        for name, tag in moving.items()
        if abs(wanted[name] - now[name]) > _longest(tag, jump)
    }
    slowest = min(shares, key=shares.__getitem__, default="")
    if slowest:
        wanted = wanted | {u: now[u] + shares[slowest] * (wanted[u] - now[u]) for u in moving}
    for shape in methods(optimizer.modes.steering, "shape"):
        wanted = dict(shape(cycle, wanted))
    wanted = {u: min(max(x, box[u][0]), box[u][1]) for u, x in wanted.items()}
    if cycle.optimum is not None and wanted == cycle.optimum.inputs:
        return wanted, slowest, cycle.optimum
    if not optimizer.problem.constrained:
        return wanted, slowest, None
    # Beyond its trust region the model is no guide to where the limits and their margins are kept.
    best = cycle.optimum.inputs if cycle.optimum else now
    spans = {u: (*region, wanted[u], now[u], best[u]) for u, region in request.region.items()}
    box = box | {u: narrowed(box[u], (min(span), max(span))) for u, span in spans.items()}
    request = request.nearest(wanted, box)
    safe = optimizer.solve(request)
    if optimizer.distance(safe.inputs, wanted) > 10 * TOLERANCE:
        safe = _across_gaps(cycle, request, goal, safe)
    return wanted, slowest, safe


def _across_gaps(cycle: Cycle, request: Request, goal: Mode, safe: Solution) -> Solution:
    """Take a point that fell into a gap to the far side, or it would come back in every cycle."""
    optimizer, old = cycle.optimizer, present_mode(cycle)
    left: list[str] = []
    for name in changes(old, goal):
        if name not in optimizer.modes.disjunctions or safe.mode.get(name) != old[name]:
            continue
        terms = [optimizer.modes.terms[key] for key in selected({name: old[name]})]
        inside = [t for t in optimizer.modes.chosen(old) if set(terms) & set(t.lineage())]
        with suppress(SolveError):
            missed = optimizer.conditions(request.at(request.point, old), inside)
            if (missed > cycle.process.mode_tolerance).any() and terms[0].name not in request.only:
                beyond = optimizer.solve(request.choosing(without=[*left, terms[0].name]))
                if not beyond.unmet:
                    safe, left = beyond, [*left, terms[0].name]
    return safe
