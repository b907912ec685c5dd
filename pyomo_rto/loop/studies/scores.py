"""How well a run did."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_rto.loop.cost import true_optima
from pyomo_rto.loop.loop import Loop
from pyomo_rto.process import Process, Solution

LABELS = ["scheme", "scenario", "seed", "error"]
METRICS = ("objective", "loss", "final_loss", "violating", "moves", "travel", "holds")


def run_and_score(loop: Loop, cycles: int, truth: Process | None) -> dict[str, float]:
    """Run a loop, and return its metrics. Those that need the truth are NaN without it.

    A steady simulated plant knows its truth. Any other is scored by the steady state of ``truth``
    at the plant's ``values`` or, if it has none, at its readings.
    """
    plant: Any = loop.plant
    if hasattr(plant, "truth") and isinstance(getattr(plant, "process", None), Process):
        loop.run(cycles)
        return _effort(loop) | _outcome(plant.process, plant.truth)
    if truth is None:
        loop.run(cycles)
        return _effort(loop)
    states = []
    known: dict[str, float] = {}
    for _ in range(cycles):
        before = dict(getattr(plant, "values", {}))
        known |= loop.step().readings | getattr(plant, "values", {})
        known |= {name: before[name] for name in before.keys() & truth.inputs.keys()}
        states.append(truth.simulate({k: x for k, x in known.items() if k in truth.given}))
    return _effort(loop) | _outcome(truth, states)


def _effort(loop: Loop) -> dict[str, float]:
    process, records = loop.process, list(loop.history)
    moves = [record for record in records if record.setpoints]
    scores = dict.fromkeys(METRICS, math.nan)
    scores["moves"], scores["holds"] = float(len(moves)), float(len(records) - len(moves))
    scores["travel"] = math.fsum(
        math.hypot(*((x - r.readings[u]) / process.scale(u) for u, x in r.setpoints.items()))
        for r in moves
    )
    return scores


def _outcome(truth: Process, states: list[Solution]) -> dict[str, float]:
    if not states or truth.objective is None:
        return {}
    earned = np.array([state.objective for state in states], dtype=float)
    best = np.array([s and s.objective for s in true_optima(truth, states)], dtype=float)
    loss = int(truth.objective.sense) * (earned - best)
    return {
        "objective": float(earned.mean()),
        "loss": float(loss.mean()),
        "final_loss": float(loss[-max(1, loss.size // 4) :].mean()),
        "violating": float(np.mean([bool(state.violations) for state in states])),
    }
