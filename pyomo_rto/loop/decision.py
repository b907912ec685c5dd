"""From a cycle's trusted readings to its setpoints."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

from pyomo_rto.errors import SolveError, listed
from pyomo_rto.loop.gates import allowing, judge
from pyomo_rto.loop.guard import checked, guard, holds
from pyomo_rto.loop.reach import in_one_step, out_of_reach
from pyomo_rto.loop.readings import set_bounds
from pyomo_rto.process.modes import Mode, NoTermError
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
    cycle.mode = _find_mode(cycle, adaptations)
    with cycle.process.within(cycle.mode):
        for adaptation in adaptations:
            adaptation.adapt(cycle)
    with ExitStack() as choices:
        _prepare(cycle, moves)
        _optimise(cycle, choices)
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
    inside = holds(cycle.bounds, now)
    if verdict.accept or not inside or optimizer.distance(setpoints, now) > TOLERANCE:
        with allowing(cycle, verdict):
            setpoints = guard(cycle, setpoints)
    if optimizer.distance(setpoints, now) <= TOLERANCE:
        raise Hold(_why_at_rest(cycle) if verdict.accept else verdict.reason)

    reason = "towards the new optimum" if verdict.accept else "towards the accepted target"
    if excited:
        reason += ", with a probe to learn the plant's slopes"
    if verdict.reason:
        cycle.notes.insert(0, verdict.reason)
    return reason, {name: x for name, x in setpoints.items() if name not in manual}


def _why_at_rest(cycle: Cycle) -> str:
    if cycle.present is not None and cycle.present.violations:
        return "no move would lower the violation"
    if cycle.optimizer.distance(cycle.target or cycle.inputs, cycle.inputs) > 1e3 * TOLERANCE:
        return "no allowed move comes nearer to the target"
    return "the plant is at the optimum"


def _find_mode(cycle: Cycle, adaptations: Sequence[Adaptation]) -> Mode:
    if not cycle.process.modes:
        return {}
    values = cycle.inputs | cycle.values
    for adaptation in adaptations:
        values |= getattr(adaptation, "parameters", {})
    try:
        return cycle.process.locate(values, cycle.measurements)
    except NoTermError as error:
        raise Hold(f"the plant's mode is unknown, because {error}") from None


def _prepare(cycle: Cycle, moves: Sequence[Any]) -> None:
    optimizer = cycle.optimizer
    optimizer.set(cycle.values)
    for block in optimizer.blocks:
        for data in members(block):
            if callable(getattr(data, "update", None)):
                data.update(cycle)
    with suppress(SolveError):
        cycle.present = optimizer.predict(cycle.inputs, cycle.mode)
    optimizer.remember(cycle.inputs, cycle.mode)
    for move in moves:
        if hasattr(move, "prepare"):
            move.prepare(cycle)


def _optimise(cycle: Cycle, choices: ExitStack) -> None:
    """Find the best steady state in the modes that the plant can reach, and bar the others."""
    optimizer, bounds = cycle.optimizer, cycle.search_bounds()
    best, barred = optimizer.optimum(bounds, elastic=True), []
    while not in_one_step(cycle, best):
        blocked = out_of_reach(cycle, best)
        barred += blocked
        try:
            with optimizer.choosing(without=blocked):
                best = optimizer.optimum(bounds, elastic=True)
        except SolveError:  # only those terms are feasible, so go as near as can be
            best = optimizer.optimum(bounds, elastic=True)
            break
        if not blocked:
            break
        choices.enter_context(optimizer.choosing(without=blocked))
    if barred:
        names = listed(map(repr, barred))
        cycle.notes.append(f"a step limit puts the better mode {names} out of reach")
    if best.remark:
        cycle.notes.append(best.remark.rstrip("."))
    cycle.optimum = best
