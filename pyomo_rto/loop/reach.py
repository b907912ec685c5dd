"""Find the terms that the step limits keep the plant from ever reaching."""

from __future__ import annotations

from pyomo_rto.errors import SolveError
from pyomo_rto.loop.guard import holds, jumping, present_mode, reachable
from pyomo_rto.process import Solution
from pyomo_rto.process.modes import changes
from pyomo_rto.stages import Cycle, Request


def in_one_step(cycle: Cycle, optimum: Solution) -> bool:
    """Whether an optimum is in the plant's mode, or so near that no step limit matters."""
    old = present_mode(cycle)
    if not changes(old, optimum.mode):
        return True
    return holds(reachable(cycle, jump=jumping(cycle, old, optimum.mode)), optimum.inputs)


def out_of_reach(cycle: Cycle, request: Request, optimum: Solution) -> list[str]:
    """Return the optimum's terms that lie behind a gap which no allowed step can cross."""
    modes = cycle.optimizer.modes
    return [
        optimum.mode[name]
        for name in changes(present_mode(cycle), optimum.mode)
        if optimum.mode[name] in modes.terms
        and name not in modes.inclusive
        and optimum.mode[name] not in request.only
        and not _passable(cycle, request, name, optimum)
    ]


def _passable(cycle: Cycle, request: Request, name: str, optimum: Solution) -> bool:
    """Walk to the edge of each term that is nearest the optimum, and try a jump from there."""
    optimizer, passed = cycle.optimizer, [present_mode(cycle)[name]]
    outer = [term.name for term in optimizer.modes.terms[passed[0]].lineage()][1:]
    while passed[-1] != optimum.mode[name]:
        try:
            inside = request.choosing(only=passed[-1:])
            edge = optimizer.solve(inside.nearest(optimum.inputs, cycle.bounds))
        except SolveError:  # the plant cannot stay there anyway
            return True
        try:
            box = reachable(cycle, edge.inputs, jump=jumping(cycle, edge.mode, optimum.mode))
            beyond = request.choosing(only=outer, without=passed)
            hop = optimizer.solve(beyond.nearest(optimum.inputs, box))
        except SolveError:
            return False
        passed.append(hop.mode[name])
    return True
