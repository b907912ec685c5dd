"""From a cycle's trusted readings to its setpoints."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from pyomo_rto.errors import SolveError
from pyomo_rto.loop.gates import judge
from pyomo_rto.loop.guard import checked, guard, narrowed
from pyomo_rto.loop.readings import set_bounds
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.process.tags import members
from pyomo_rto.stages import Adaptation, Cycle, Gate, Hold, Move, PlantStatus


def decide(
    cycle: Cycle,
    status: PlantStatus,
    adaptations: Sequence[Adaptation],
    gates: Sequence[Gate],
    moves: Sequence[Move],
) -> tuple[str, dict[str, float]]:
    """Return the reason for a move and its setpoints, or raise ``Hold``."""
    optimizer, now = cycle.optimizer, cycle.inputs
    optimizer.set(cycle.values)
    manual = set_bounds(cycle, status)
    for adaptation in adaptations:
        adaptation.adapt(cycle)
    _optimise(cycle)
    if not status.enabled:
        cycle.target = None
        raise Hold("the operator has switched the optimiser off")
    verdict = judge(cycle, gates)

    setpoints = dict(cycle.target or now)
    for move in moves:
        setpoints = checked(cycle, move.shape(cycle, setpoints), move)
    planned = setpoints
    for adaptation in adaptations:
        if hasattr(adaptation, "excite"):
            setpoints = checked(cycle, adaptation.excite(cycle, dict(setpoints)), adaptation)
    excited = optimizer.distance(setpoints, planned) > TOLERANCE
    inside = all(low <= now[u] <= high for u, (low, high) in cycle.bounds.items())
    if verdict.accept or not inside or optimizer.distance(setpoints, now) > TOLERANCE:
        setpoints = guard(cycle, setpoints)
    if optimizer.distance(setpoints, now) <= TOLERANCE:
        raise Hold("the plant is at the optimum" if verdict.accept else verdict.reason)

    reason = "towards the new optimum" if verdict.accept else "towards the accepted target"
    if excited:
        reason += ", with a probe to learn the plant's slopes"
    if verdict.reason:
        cycle.notes.insert(0, verdict.reason)
    return reason, {name: x for name, x in setpoints.items() if name not in manual}


def _optimise(cycle: Cycle) -> None:
    optimizer = cycle.optimizer
    optimizer.set(cycle.values)
    for block in optimizer.blocks:
        for data in members(block):
            if callable(getattr(data, "update", None)):
                data.update(cycle)
    with suppress(SolveError):
        cycle.present = optimizer.predict(cycle.inputs)
    bounds = {
        name: narrowed(cycle.region[name], pair) if name in cycle.region else pair
        for name, pair in cycle.bounds.items()
    }
    cycle.optimum = optimizer.optimum(bounds, elastic=True)
