"""Time and memory for each cycle of ``TransientGradients``, early and late in a long run."""

from __future__ import annotations

import json
import math
import time

import numpy as np

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import williams_otto
from pyomo_rto.models import williams_otto_dynamic as reactor


def run(quick: bool) -> Result:
    """Run 10,000 noisy cycles, or 400 if ``quick``, while a rate constant swings by 20%."""
    cycles, stretch = (400, 100) if quick else (10_000, 1000)

    def swing(seconds: float) -> dict[str, float]:
        return {"k2": 7.2177e8 * (1 + 0.2 * math.sin(2 * math.pi * (seconds // 600) / 500))}

    plant, truth = reactor.plant(schedule=swing), williams_otto.true_process()
    gradients = rto.TransientGradients(settling_time=reactor.SETTLING_TIME)
    stage = rto.ModifierAdaptation(gradients=gradients)
    loop = rto.Loop(reactor.process(), plant, adaptation=stage)
    durations, sizes, losses = [], [], []
    for number in range(cycles):
        begin = time.process_time()
        loop.step()
        durations.append(time.process_time() - begin)
        if number % 20 == 19:
            sizes.append(len(json.dumps(loop.get_state())))
            k2 = {"k2": plant.values["k2"]}
            earned = truth.simulate(k2 | {u: plant.values[u] for u in truth.inputs}).objective
            losses.append(100 * (1 - (earned or 0.0) / (truth.optimize(k2).objective or 1.0)))
    early = slice(2 * stretch, 3 * stretch) if quick else slice(stretch, 2 * stretch)
    slower = float(np.median(durations[-stretch:]) / np.median(durations[early]))
    larger = max(sizes[-stretch // 20 :]) / max(sizes[: -stretch // 20])
    return Result(
        [
            Finding("time for a cycle", 1e3 * float(np.median(durations)), "ms"),
            Finding("time for a cycle, late over early", slower, target="< 1.3", met=slower < 1.3),
            Finding("the loop's state, as JSON", max(sizes) / 1e3, "kB"),
            Finding("its size, late over early", larger, target="< 1.3", met=larger < 1.3),
            Finding("mean loss", float(np.mean(losses)), "%"),
        ]
    )
