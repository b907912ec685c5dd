"""Put a new optimum to the gates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo_rto.stages import Cycle, Gate, Verdict


def judge(cycle: Cycle, gates: Sequence[Gate]) -> Verdict:
    """Replace ``cycle.target`` by the new optimum if every gate accepts it."""
    assert cycle.optimum is not None
    if cycle.target is not None:
        cycle.target = {
            name: min(max(cycle.target[name], low), high)
            for name, (low, high) in cycle.bounds.items()
        }
    reasons = []
    for gate in gates:
        answer: Any = gate.judge(cycle)
        verdict = Verdict(*answer) if isinstance(answer, tuple) else Verdict(bool(answer))
        if not verdict.accept:
            return Verdict(False, verdict.reason or f"{type(gate).__name__} rejected the move")
        reasons.append(verdict.reason)
    cycle.target = dict(cycle.optimum.inputs)
    return Verdict(True, "; ".join(filter(None, reasons)))
