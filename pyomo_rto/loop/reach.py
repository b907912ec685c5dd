"""Find the terms that the step limits keep the plant from ever reaching."""

from __future__ import annotations

from pyomo_rto.errors import SolveError
from pyomo_rto.loop.guard import holds, present_mode, reachable
from pyomo_rto.process import Solution
from pyomo_rto.process.modes import changes
from pyomo_rto.stages import Cycle


def in_one_step(cycle: Cycle, optimum: Solution) -> bool:
    """Whether an optimum is in the plant's mode, or so near that no step limit matters."""
    same = not changes(present_mode(cycle), optimum.mode)
    return same or holds(reachable(cycle, jump=True), optimum.inputs)


def out_of_reach(cycle: Cycle, optimum: Solution) -> list[str]:
    """Return the optimum's terms that lie behind a gap which no allowed step can cross."""
    modes = cycle.optimizer.modes
    return [
        optimum.mode[name]
        for name in changes(present_mode(cycle), optimum.mode)
        if optimum.mode[name] in modes.terms
        and name not in modes.inclusive
        and not _passable(cycle, name, optimum)
    ]


def _passable(cycle: Cycle, name: str, optimum: Solution) -> bool:
    """Walk to the edge of each term that is nearest the optimum, and try a jump from there."""
    optimizer, passed = cycle.optimizer, [present_mode(cycle)[name]]
    outer = [term.name for term in optimizer.modes.terms[passed[0]].lineage()][1:]
    while passed[-1] != optimum.mode[name]:
        try:
            with optimizer.choosing(only=passed[-1:]):
                edge = optimizer.nearest(optimum.inputs, cycle.bounds)
        except SolveError:  # the plant cannot stay there anyway
            return True
        assert edge is not None
        try:
            with optimizer.choosing(only=outer, without=passed):
                hop = optimizer.nearest(optimum.inputs, reachable(cycle, edge.inputs, jump=True))
        except SolveError:
            return False
        assert hop is not None
        passed.append(hop.mode[name])
    return True
