"""From a cycle's trusted readings to its setpoints."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

from pyomo_rto.analysis.propagation import ErrorPropagation
from pyomo_rto.data.trust import Trust
from pyomo_rto.errors import ModelError, SolveError
from pyomo_rto.loop.choice import Chooser
from pyomo_rto.loop.gates import admitting, judge
from pyomo_rto.loop.guard import checked, guard, holds, present_mode
from pyomo_rto.loop.pipeline import Pipeline
from pyomo_rto.process.optimization import folded, older_hook
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.stages import Cycle, Hold, Request, Verdict, hook, methods


class Decision(NamedTuple):
    """A move, with the code and the words of its reason."""

    setpoints: dict[str, float]
    code: str
    reason: str


def optimise(
    cycle: Cycle, pipeline: Pipeline, trust: Trust, propagation: ErrorPropagation
) -> Request:
    """Correct the model, let the stages shape the request, and find ``cycle.optimum``.

    Return the request as they left it, before any term was barred as out of reach.
    """
    optimizer = cycle.optimizer
    cycle.request = cycle.request.replace(values=cycle.values, bounds=cycle.bounds)
    optimizer.problem.take_values(cycle.request)
    with cycle.process.within(cycle.mode):
        for adaptation in pipeline.adaptations:
            adaptation.adapt(cycle)
    cycle.request = folded(cycle).replace(values=cycle.values, bounds=cycle.bounds)
    optimizer.problem.take_values(cycle.request)
    for update in methods(pipeline.blocks, "update"):
        update(cycle)
    for check in pipeline.unit_checks:
        check.mend(cycle.readings)
    with suppress(SolveError):
        cycle.present = optimizer.solve(cycle.request.at(cycle.inputs, cycle.mode))
    optimizer.problem.remember(cycle.inputs, present_mode(cycle))

    chooser = Chooser(cycle, propagation)
    cycle.appraiser = chooser.appraise
    cycle.request = trust.constrain(cycle, cycle.request)
    _constrain(cycle, pipeline, chooser)
    asked = cycle.request
    cycle.optimum, cycle.request, notes = chooser.choose(asked)
    pipeline.capture.describe(cycle, cycle.request.replace(region=asked.region))
    cycle.notes += notes
    cycle.region = dict(cycle.request.region)
    for gate in pipeline.gates:
        if tighten := older_hook(gate, "tighten"):
            tighten(cycle)
    return asked


def _constrain(cycle: Cycle, pipeline: Pipeline, chooser: Chooser) -> None:
    """The gates come last, so that a margin is set for the optimum that the others have shaped."""
    stages = [*pipeline.screens, *pipeline.adaptations, *pipeline.blocks, *pipeline.moves]
    for stage in [*stages, *pipeline.gates]:
        if any(stage is move for move in pipeline.moves) and (old := older_hook(stage, "prepare")):
            old(cycle)
            chooser.forget()
        elif (constrain := hook(stage, "constrain")) and not older_hook(stage, "tighten"):
            chooser.forget()
            request = constrain(cycle, folded(cycle))
            if not isinstance(request, Request) or request.goal != "optimum":
                raise ModelError(
                    f"{type(stage).__name__}.constrain() must return a Request for an optimum"
                )
            cycle.request = request
    cycle.request = cycle.request.within(cycle.region)  # a former prepare() narrowed it for good
    cycle.region = {}


def decide(cycle: Cycle, pipeline: Pipeline, trust: Trust, asked: Request) -> Decision:
    """Judge ``cycle.optimum``, shape the way to the target and guard it, or raise ``Hold``."""
    optimizer, now = cycle.optimizer, cycle.inputs
    verdict = judge(cycle, pipeline.gates, pipeline.limit_watch)
    setpoints = dict(cycle.target or now)
    for move in pipeline.moves:
        if shape := hook(move, "shape"):
            setpoints = checked(cycle, shape(cycle, setpoints), move)
    if trust.unsettled:
        raise Hold(trust.unsettled, code="read_back")
    planned = setpoints
    for adaptation in pipeline.adaptations:
        if excite := hook(adaptation, "excite"):
            cycle.request = _in_mode_of(cycle, planned)
            setpoints = checked(cycle, excite(cycle, dict(setpoints)), adaptation)
    cycle.request = folded(cycle).replace(only=asked.only, without=asked.without)
    setpoints, tested = trust.test(setpoints)

    excited = optimizer.distance(setpoints, planned) > TOLERANCE
    inside = holds(cycle.bounds, now)
    if verdict.accept or not inside or optimizer.distance(setpoints, now) > TOLERANCE:
        setpoints = guard(cycle, admitting(cycle, verdict), setpoints)
    if optimizer.distance(setpoints, now) <= TOLERANCE:
        if tested:
            raise Hold(f"waiting for '{tested}' to answer the last move", code="bad_reading")
        raise _at_rest(cycle, verdict)

    code = "optimum" if verdict.accept else "target"
    reason = "towards the new optimum" if verdict.accept else "towards the accepted target"
    if tested:
        code, reason = "meter_test", f"to see whether '{tested}' answers a move"
    elif excited:
        code, reason = "probe", f"{reason}, with a probe to learn the plant's slopes"
    if verdict.accept and verdict.reason:
        cycle.notes.insert(0, verdict.reason)
    elif verdict.reason:  # which is about another optimum than the one that this move is for
        cycle.report["gate.reason"] = verdict.reason
    return Decision(setpoints, code, reason)


def _in_mode_of(cycle: Cycle, setpoints: dict[str, float]) -> Request:
    """Keep a probe in the mode of the move that it is added to."""
    optimizer, mode = cycle.optimizer, {}
    with suppress(SolveError):
        mode = optimizer.mode_at(setpoints, cycle.request)
    return cycle.request.choosing(only=(term.name for term in optimizer.modes.chosen(mode)))


def _at_rest(cycle: Cycle, verdict: Verdict) -> Hold:
    if not verdict.accept:
        return Hold(verdict.reason, code="gate")
    if cycle.present is not None and cycle.present.unmet:
        return Hold("no move would lower the violation", code="violation")
    if cycle.optimizer.distance(cycle.target or cycle.inputs, cycle.inputs) > 1e3 * TOLERANCE:
        return Hold("no allowed move comes nearer to the target", code="blocked")
    return Hold("the plant is at the optimum", code="at_optimum")
