"""Put a new optimum to the gates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo_rto.stages import Cycle, Gate, Verdict


def with_limit_watch(gates: Sequence[Gate]) -> list[Any]:
    """Return the stages that ``judge`` runs."""
    return list(gates)


@contextmanager
def allowing(cycle: Cycle, verdict: Verdict) -> Iterator[None]:
    """Mark the part of a cycle in which the accepted target stands."""
    yield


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
