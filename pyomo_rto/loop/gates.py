"""Put a new optimum to the gates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pyomo_rto.analysis.appraisal import Appraisal
from pyomo_rto.analysis.limits import LimitWatch
from pyomo_rto.errors import SolveError, listed
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.stages import Cycle, Gate, Verdict


def with_limit_watch(gates: Sequence[Gate]) -> list[Any]:
    """Return the stages that ``judge`` runs: the gates, and the watch that can overrule them."""
    return [*gates, LimitWatch()] if gates else []


def judge(cycle: Cycle, stages: Sequence[Any]) -> Verdict:
    """Replace ``cycle.target`` by the new optimum if every gate accepts it, or a limit needs it.

    A stage's ``tighten(cycle)`` runs before any gate judges, and its ``accepted(cycle)`` when the
    optimum is about to become the target. Its ``displaced(cycle)`` runs when the operator's bounds,
    or an input in manual, have pushed the target from where it was accepted. All are optional.
    """
    if (before := cycle.target) is not None:
        cycle.target = {
            name: min(max(before[name], low), high) for name, (low, high) in cycle.bounds.items()
        }
        if cycle.optimizer.distance(before, cycle.target) > TOLERANCE:
            for stage in stages:
                if callable(getattr(stage, "displaced", None)):
                    stage.displaced(cycle)
    for stage in stages:
        if hasattr(stage, "tighten"):
            stage.tighten(cycle)
    failure = None
    try:
        verdict = _ask(cycle, [stage for stage in stages if not isinstance(stage, LimitWatch)])
    except Exception as error:  # a gate that holds or breaks must not keep a limit violated either
        failure, verdict = error, Verdict(False)
    for watch in stages:
        if isinstance(watch, LimitWatch) and (names := watch.violated(cycle)):
            reasons = [f"the limit {listed(map(repr, names))} is violated"]
            if verdict.accept:
                reasons.append(verdict.reason)
            else:
                cycle.report["gate.test"] = "limit"
            verdict = Verdict(True, "; ".join(filter(None, reasons)))
    if failure is not None:
        if not verdict.accept:
            raise failure
        cycle.notes.append(f"a gate gave no verdict ({type(failure).__name__}: {failure})")
    if stages:
        cycle.report["gate.accepted"] = float(verdict.accept)
    if verdict.accept:
        for stage in stages:
            if hasattr(stage, "accepted") and callable(stage.accepted):
                stage.accepted(cycle)
        assert cycle.optimum is not None
        cycle.target = dict(cycle.optimum.inputs)
    return verdict


def _ask(cycle: Cycle, gates: Sequence[Gate]) -> Verdict:
    reasons = []
    for gate in gates:
        answer: Any = gate.judge(cycle)
        verdict = Verdict(*answer) if isinstance(answer, tuple) else Verdict(bool(answer))
        if not verdict.accept:
            return Verdict(False, verdict.reason or f"{type(gate).__name__} rejected the move")
        reasons.append(verdict.reason)
    return Verdict(True, "; ".join(filter(None, reasons)))


@contextmanager
def allowing(cycle: Cycle, verdict: Verdict) -> Iterator[None]:
    """Widen the limits by a probe's allowance, and just enough to admit a target that stands.

    The limit watch has found that what the target seems to violate is noise. Without this, each
    cycle's noise would push the setpoints off a target on a limit, and the plant would never rest.
    """
    optimizer, margins = cycle.optimizer, cycle.optimizer.back_off
    optimizer.back_off = margins | {name: -x for name, x in cycle.allowance.items()}
    try:
        if not verdict.accept and cycle.target is not None and optimizer.sides:
            appraisal = Appraisal.of(cycle)
            with suppress(SolveError):
                beyond = appraisal.excess_at(cycle.target).clip(0.0)
                widened = (appraisal.gauge.margins() - beyond).tolist()
                optimizer.back_off = dict(zip(appraisal.gauge.limits, widened, strict=True))
        yield
    finally:
        optimizer.back_off = margins
