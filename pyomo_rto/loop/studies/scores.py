"""How well a run did."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_rto.errors import SolveError
from pyomo_rto.loop.loop import Loop
from pyomo_rto.process import Process, Solution

METRICS = ("objective", "loss", "final_loss", "violating", "moves", "travel", "holds")


def true_optima(process: Process, truth: list[Solution]) -> list[Solution | None]:
    """Return the optimum under the disturbances and parameters of each state, if there is one."""
    known: dict[Any, Solution | None] = {}
    optima = []
    for state in truth:
        conditions = state.disturbances | state.parameters
        key = tuple(conditions.values())
        if key not in known:
            known[key] = None
            with suppress(SolveError):
                known[key] = process.optimize(conditions)
        optima.append(known[key])
    return optima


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
