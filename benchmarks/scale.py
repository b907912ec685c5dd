"""How time and memory grow with the meters, the equations and the inputs.

The plant has parallel trains of stages. Each train has a feed, an uncertain yield, meters along
its length and a limit on its product, and all share one supply. The model lacks some of the plant's
diminishing returns. Each run has a process of its own, and covers the set-up and three cycles.
"""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding, Result

STAGES: dict[str, Callable[[], dict[str, Any]]] = {
    "two-step": dict,
    "modifiers": lambda: {"adaptation": rto.ModifierAdaptation()},
    "gate and back-off": lambda: {"analysis": [rto.ProfitTest(), rto.BackOff(0.95)]},
    "modifiers and back-off": lambda: {
        "adaptation": rto.ModifierAdaptation(),
        "analysis": rto.BackOff(0.95),
    },
    "moderation": lambda: {"move": rto.MoveModeration()},
}
# Inputs, meters and equations, before and after.
GROWTH = {
    "10 times the meters": ((10, 500, 5000), (10, 5000, 5000)),
    "10 times the equations": ((10, 500, 5000), (10, 500, 50000)),
    "4 times the inputs": ((50, 200, 2000), (200, 200, 2000)),
}
LARGEST = (200, 5000, 50000)
_NOISE, _LOSS, _MOST = 0.01, 0.1, 15


class _Trains:
    """The plant, in closed form, and its model."""

    def __init__(self, inputs: int, meters: int, equations: int) -> None:
        self.length = equations // inputs
        self.places = np.linspace(self.length - 1, 0, meters // inputs).round().astype(int).tolist()
        self.feeds, self.rng = np.full(inputs, 2.0), np.random.default_rng(0)
        self.yields = self.rng.uniform(0.8, 1.2, inputs)

    def process(self) -> rto.Process:
        m, trains = pyo.ConcreteModel(), range(self.feeds.size)
        m.feed = pyo.Var(trains, bounds=(1, 5), initialize=2.0)
        m.x = pyo.Var(trains, range(self.length), initialize=1.5)
        m.gain = pyo.Param(trains, initialize=1.0, mutable=True)

        def stage(m: Any, i: int, j: int) -> Any:
            if j == 0:
                return m.x[i, 0] == m.gain[i] * m.feed[i] * (1 - 0.07 * m.feed[i])
            return m.x[i, j] * (1 + _LOSS / self.length * m.x[i, j - 1]) == m.x[i, j - 1]

        m.stage = pyo.Constraint(trains, range(self.length), rule=stage)
        made = [m.x[i, self.length - 1] for i in trains]
        m.capacity = pyo.Constraint(trains, rule=lambda _, i: made[i] <= 2.1)
        m.supply = pyo.Constraint(expr=sum(m.feed.values()) <= 3.2 * len(trains))
        m.profit = pyo.Objective(expr=4 * sum(made) - sum(m.feed.values()), sense=pyo.maximize)
        meters = {f"x{i}.{j}": m.x[i, j] for i in trains for j in self.places}
        return rto.Process(
            m,
            inputs={f"feed{i}": m.feed[i] for i in trains},
            measurements={tag: rto.Measurement(x, std=_NOISE) for tag, x in meters.items()},
            parameters={"gain": m.gain},
        )

    def read(self) -> dict[str, float]:
        first = (self.yields * self.feeds * (1 - 0.09 * self.feeds))[:, None]
        flows = 1 / (1 / first + _LOSS / self.length * np.array(self.places))
        flows += _NOISE * self.rng.normal(size=flows.shape)
        readings = {f"feed{i}": x for i, x in enumerate(self.feeds.tolist())}
        for i, row in enumerate(flows.tolist()):
            readings |= {f"x{i}.{j}": x for j, x in zip(self.places, row, strict=True)}
        return readings

    def write(self, setpoints: Mapping[str, float]) -> None:
        self.feeds = np.array([setpoints[f"feed{i}"] for i in range(self.feeds.size)])


def seconds(stages: str, inputs: int, meters: int, equations: int) -> float:
    """Return the processor time of the set-up and three cycles, or raise if a cycle fails."""
    plant, began = _Trains(inputs, meters, equations), time.process_time()
    history = rto.Loop(plant.process(), plant, **STAGES[stages]()).run(3)
    if failed := [record.reason for record in history if record.optimum is None]:
        raise RuntimeError(failed[0])
    return time.process_time() - began


_RUN = """
import json, resource, sys
from pyomo_rto.benchmarks.scale import seconds
def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
seconds(sys.argv[1], 2, 4, 4)  # loads the libraries
idle = peak()
print(json.dumps([seconds(sys.argv[1], *map(int, sys.argv[2:])), peak() - idle, peak()]))
"""


def _measured(stages: str, size: tuple[int, ...]) -> list[float]:
    """Return the seconds, the megabytes beyond those of the libraries, and all the megabytes.

    They are NaN if the run fails, as when it is out of memory.
    """
    command = [sys.executable, "-c", _RUN, stages, *map(str, size)]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    return [np.nan] * 3 if done.returncode else list(json.loads(done.stdout))


def run(quick: bool) -> Result:
    """Grow the plant under each set of stages or, if ``quick``, a small one under one set."""
    if sys.platform != "linux":
        return Result([Finding("growth", None, note="the memory is read as Linux reports it")])
    growth = {"10 times the meters": ((4, 40, 400), (4, 400, 400))} if quick else GROWTH
    findings = []
    for stages in ["gate and back-off"] if quick else STAGES:
        runs = {size: _measured(stages, size) for size in {s for p in growth.values() for s in p}}
        for label, sizes in growth.items():
            small, large = (runs[size] for size in sizes)
            for i, (what, unit) in enumerate((("time", "s"), ("memory", "MB"))):
                ratio = large[i] / max(small[i], 1.0 if unit == "MB" else 0.0)
                note = f"{small[i]:.3g} {unit}, then {large[i]:.3g}"
                goal: dict[str, Any] = {"target": f"<= {_MOST}", "met": ratio <= _MOST}
                findings.append(
                    Finding(f"{stages}, {label}: {what}", ratio, "x", note=note, **goal)
                )
    if not quick:
        spent, _, memory = _measured("gate and back-off", LARGEST)
        name, note = "200 inputs, 5,000 meters, 50,000 equations", f"in {spent:.0f} s"
        findings.append(Finding(name, memory, "MB", target="< 4096", met=memory < 4096, note=note))
    return Result(findings)
