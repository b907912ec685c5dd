"""Put a new optimum to the gates."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from pyomo_rto.errors import SolveError, listed
from pyomo_rto.loop.limit_watch import LimitWatch
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.stages import Cycle, Request, Verdict, hook, methods


def judge(cycle: Cycle, gates: Sequence[Any], watch: LimitWatch | None) -> Verdict:
    """Replace ``cycle.target`` by the new optimum if every gate accepts it, or a limit needs it."""
    if (before := cycle.target) is not None:
        cycle.target = {
            name: min(max(before[name], low), high) for name, (low, high) in cycle.bounds.items()
        }
        if cycle.optimizer.distance(before, cycle.target) > TOLERANCE:
            for displaced in methods(gates, "displaced"):
                displaced(cycle)
    failure = None
    try:
        verdict = _ask(cycle, [gate for gate in gates if hook(gate, "judge")])
    except Exception as error:  # a gate that holds or breaks must not keep a limit violated either
        failure, verdict = error, Verdict(False)
    if watch is not None and (names := watch.violated(cycle)):
        words = "the limit {} is violated" if len(names) == 1 else "the limits {} are violated"
        reasons = [words.format(listed(map(repr, names)))]
        if verdict.accept:
            reasons.append(verdict.reason)
        else:
            cycle.report["gate.test"] = "limit"
        verdict = Verdict(True, "; ".join(filter(None, reasons)))
    if failure is not None:
        if not verdict.accept:
            raise failure
        cycle.notes.append(f"a gate gave no verdict ({type(failure).__name__}: {failure})")
    if gates:
        cycle.report["gate.accepted"] = float(verdict.accept)
    if verdict.accept:
        for accepted in methods([*gates, watch], "accepted"):
            accepted(cycle)
        assert cycle.optimum is not None
        cycle.target = dict(cycle.optimum.inputs)
    return verdict


def _ask(cycle: Cycle, gates: Sequence[Any]) -> Verdict:
    reasons = []
    for gate in gates:
        answer: Any = gate.judge(cycle)
        verdict = Verdict(*answer) if isinstance(answer, tuple) else Verdict(bool(answer))
        if not verdict.accept:
            return Verdict(False, verdict.reason or f"{type(gate).__name__} rejected the move")
        reasons.append(verdict.reason)
    return Verdict(True, "; ".join(filter(None, reasons)))


def admitting(cycle: Cycle, verdict: Verdict) -> Request:
    """Return the cycle's request, with the limits just wide enough to admit a target that stands.

    The limit watch has found that what the target seems to violate is noise. Without this, each
    cycle's noise would push the setpoints off a target on a limit, and the plant would never rest.

    An optimum that its trust region keeps beyond a limit is admitted too. Otherwise the guard would
    leave that region, and jump as far as a wrong model says it must.
    """
    request, optimum = cycle.request, cycle.optimum
    if optimum is not None and optimum.unmet and request.search_bounds != request.bounds:
        known = optimum.unmet.keys() & cycle.optimizer.limit_scales.keys()
        wider = {k: min(request.margins.get(k, 0.0), -1.001 * optimum.unmet[k]) for k in known}
        request = request.replace(margins={**request.margins, **wider})
    if not verdict.accept and cycle.target is not None and cycle.optimizer.limit_scales:
        appraisal = cycle.appraisal
        with suppress(SolveError):
            beyond = appraisal.beyond(cycle.target).clip(0.0).tolist()
            pairs = zip(appraisal.limits, beyond, strict=True)
            return request.tightened({name: -excess for name, excess in pairs})
    return request
