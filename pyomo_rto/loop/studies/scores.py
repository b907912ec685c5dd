"""How well a run did."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_rto.errors import ModelError, SolveError, listed
from pyomo_rto.loop.cost import true_optima
from pyomo_rto.loop.loop import Loop
from pyomo_rto.process import Process, Solution

LABELS = ["scheme", "scenario", "seed", "error"]
METRICS = ("objective", "loss", "final_loss", "violating", "moves", "travel", "holds")


def run_and_score(loop: Loop, cycles: int, truth: Callable[[], Process] | None) -> dict[str, float]:
    """Run a loop, and return its metrics. Those that need the truth are NaN without it.

    A steady simulated plant knows its truth. For any other, ``truth`` builds it.
    """
    plant: Any = loop.plant
    if hasattr(plant, "truth") and isinstance(getattr(plant, "process", None), Process):
        loop.run(cycles)
        return _effort(loop) | _outcome(plant.process, plant.truth)
    if truth is None:
        loop.run(cycles)
        return _effort(loop)
    actual = truth()
    states = list(_steady_states(loop, cycles, actual))
    return _effort(loop) | _outcome(actual, states)


def _steady_states(loop: Loop, cycles: int, truth: Process) -> Iterator[Solution]:
    """Step a loop, and simulate the truth at the plant's ``values``, or else at its readings."""

    def values() -> dict[str, float]:
        found = getattr(loop.plant, "values", None)
        return dict(found) if isinstance(found, Mapping) else {}

    inputs, start = loop.process.inputs.keys(), values()
    known: dict[str, float] = {}
    if differing := inputs ^ truth.inputs.keys():
        names = listed(map(repr, sorted(differing)))
        raise ModelError(f"The truth must have the process's inputs, but only one has {names}.")
    for _ in range(cycles):
        held = {name: x for name, x in values().items() if name in inputs}
        known |= loop.step().readings | (now := values()) | held
        if unseen := [k for k in now if k not in truth.tags and now[k] != start.get(k)]:
            raise ModelError(
                f"The plant changes {listed(map(repr, unseen))}, but the truth has no such tag."
            )
        with suppress(SolveError):  # a wild reading costs the score one cycle
            yield truth.simulate({k: x for k, x in known.items() if k in truth.given})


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
