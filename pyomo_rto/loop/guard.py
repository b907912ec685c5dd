"""The last word on a setpoint: bounds, step limits and operating limits."""

from __future__ import annotations

import math
from collections.abc import Mapping

from pyomo_rto.errors import DataError, listed
from pyomo_rto.process import Solution
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.stages import Cycle


def narrowed(bounds: tuple[float, float], window: tuple[float, float]) -> tuple[float, float]:
    """Return the part of ``window`` within ``bounds``, or else its end that is nearest to them."""
    return min(max(bounds[0], window[0]), window[1]), max(min(bounds[1], window[1]), window[0])


def reachable(cycle: Cycle) -> dict[str, tuple[float, float]]:
    """Return where each input can be set in one step."""
    box = {}
    for name, tag in cycle.process.inputs.items():
        now = cycle.readings[name]
        box[name] = narrowed(cycle.bounds[name], (now - tag.max_step, now + tag.max_step))
    return box


def checked(cycle: Cycle, setpoints: Mapping[str, float], stage: object) -> dict[str, float]:
    """Return a stage's setpoints as floats, or raise if one is missing or not finite."""
    result = {}
    for name, tag in cycle.process.inputs.items():
        try:
            result[name] = tag.number(setpoints[name])
        except (DataError, KeyError, TypeError):
            raise DataError(
                f"{type(stage).__name__} gave no usable setpoint for '{name}'"
            ) from None
    return result


def guard(cycle: Cycle, wanted: dict[str, float]) -> dict[str, float]:
    """Return the safe setpoints that are nearest to ``wanted``, and note what held them back.

    A step that is too long is shortened as a whole. The plant then stays on the straight line to
    its target, along which a concave profit never falls.
    """
    now, box, optimum = cycle.inputs, reachable(cycle), cycle.optimum
    wanted = {u: min(max(x, cycle.bounds[u][0]), cycle.bounds[u][1]) for u, x in wanted.items()}
    shares = {
        name: tag.max_step / abs(wanted[name] - now[name])
        for name, tag in cycle.process.inputs.items()
        if tag.max_step < math.inf and abs(wanted[name] - now[name]) > tag.max_step
    }
    if shares:
        slowest = min(shares, key=shares.__getitem__)
        wanted = {u: now[u] + shares[slowest] * (x - now[u]) for u, x in wanted.items()}
        cycle.notes.append(f"the step limit of '{slowest}' shortens the move")
    wanted = {u: min(max(x, box[u][0]), box[u][1]) for u, x in wanted.items()}

    assert optimum is not None
    safe: Solution | None = optimum
    if wanted != optimum.inputs:
        safe = cycle.optimizer.nearest(wanted, box)
    if safe is None:
        return wanted
    if safe.violations:
        beyond = listed(f"'{name}' by {excess:.3g}" for name, excess in safe.violations.items())
        ever = safe.violations.keys() & optimum.violations.keys() and not cycle.region
        when = "at all" if ever else "in one step"
        cycle.notes.append(
            f"the limits cannot be met {when}, so the violation is minimised: {beyond}"
        )
    elif cycle.optimizer.distance(safe.inputs, wanted) > 1e3 * TOLERANCE:
        cycle.notes.append("the move is adjusted to keep the limits")
    return dict(safe.inputs)
