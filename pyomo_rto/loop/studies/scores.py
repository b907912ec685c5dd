"""How well a run did."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_rto.loop.cost import true_optima
from pyomo_rto.loop.loop import Loop
from pyomo_rto.process import Process

LABELS = ["scheme", "scenario", "seed", "error"]
METRICS = ("objective", "loss", "final_loss", "violating", "moves", "travel", "holds")


def score(loop: Loop) -> dict[str, float]:
    """Return a finished run's metrics. Those that need the truth are NaN without it."""
    process, records = loop.process, list(loop.history)
    moves = [record for record in records if record.setpoints]
    scores = dict.fromkeys(METRICS, math.nan)
    scores["moves"], scores["holds"] = float(len(moves)), float(len(records) - len(moves))
    scores["travel"] = math.fsum(
        math.hypot(*((x - r.readings[u]) / process.scale(u) for u, x in r.setpoints.items()))
        for r in moves
    )
    plant: Any = loop.plant
    truth, actual = getattr(plant, "truth", None), getattr(plant, "process", None)
    if not truth or not isinstance(actual, Process) or actual.objective is None:
        return scores
    earned = np.array([state.objective for state in truth], dtype=float)
    best = np.array([s and s.objective for s in true_optima(actual, truth)], dtype=float)
    loss = int(actual.objective.sense) * (earned - best)
    scores["objective"], scores["loss"] = float(earned.mean()), float(loss.mean())
    scores["final_loss"] = float(loss[-max(1, loss.size // 4) :].mean())
    scores["violating"] = float(np.mean([bool(state.violations) for state in truth]))
    return scores
