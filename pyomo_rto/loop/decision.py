"""From a cycle's trusted readings to its setpoints."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

from pyomo_rto.errors import SolveError, listed
from pyomo_rto.loop.gates import allowing, judge
from pyomo_rto.loop.guard import Box, checked, guard, holds, present_mode
from pyomo_rto.loop.reach import in_one_step, out_of_reach
from pyomo_rto.loop.readings import set_bounds
from pyomo_rto.process.modes import Mode, NoTermError
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.process.tags import members
from pyomo_rto.stages import Adaptation, Cycle, Gate, Hold, Move, PlantStatus, narrowed

_FOOTHOLD = 0.05  # of a trust region's width: how far into a distant mode the first step may go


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
        trusted: Box = {}
        if optimizer.modes:  # the choice of mode looks beyond where the slopes are trusted
            trusted, cycle.region = cycle.region, {}
        _prepare(cycle, moves)
        _optimise(cycle, choices)
        with _trusting(cycle, trusted):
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
                with _in_mode_of(cycle, planned):
                    probed = adaptation.excite(cycle, dict(setpoints))
                setpoints = checked(cycle, probed, adaptation)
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


@contextmanager
def _trusting(cycle: Cycle, trusted: Box) -> Iterator[None]:
    """Keep the optimum's mode, but go no further than the slopes are trusted or it needs."""
    optimizer, best, now = cycle.optimizer, cycle.optimum, cycle.inputs
    assert best is not None
    tags, bounds = cycle.process.inputs, cycle.search_bounds()
    trusted = {name: pair for name, pair in trusted.items() if not tags[name].discrete}
    if not trusted or holds(trusted, best.inputs):
        cycle.region = cycle.region or trusted
        yield
        return
    pinned = {name: (best.inputs[name],) * 2 for name, tag in tags.items() if tag.discrete}
    with optimizer.choosing(only=(term.name for term in optimizer.modes.chosen(best.mode))):
        entry = optimizer.nearest(now, bounds | pinned)
        assert entry is not None
        for name, (low, high) in trusted.items():
            way_in, room = entry.inputs[name], _FOOTHOLD * (high - low)
            window = (min(low, way_in - room), max(high, way_in + room))
            cycle.region[name] = narrowed(bounds[name], window)
        cycle.optimum = optimizer.optimum(cycle.search_bounds() | pinned, elastic=True)
        yield


def _in_mode_of(cycle: Cycle, setpoints: dict[str, float]) -> AbstractContextManager[None]:
    """Keep a probe in the mode of the move that it is added to."""
    optimizer, mode = cycle.optimizer, {}
    with suppress(SolveError):
        mode = optimizer.mode_at(setpoints)
    return optimizer.choosing(only=(term.name for term in optimizer.modes.chosen(mode)))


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
    optimizer.remember(cycle.inputs, present_mode(cycle))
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
    if optimizer.backend.stopped:
        cycle.notes.append(best.remark.rstrip("."))
    cycle.optimum = best
