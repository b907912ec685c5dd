"""Flowsheets that stop and start: two reverse osmosis trains, and two reactors with a bypass.

Each loop runs under price swings, fouling and noise. One unit trips, and is released some cycles
later. Times are of the processor, and include the simulated plant.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto import plotting
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import desalination, parallel_reactors
from pyomo_rto.stages import PlantStatus

_LAST = 10  # cycles over which the loss at the end is averaged
_FAILURES = ("solve_failed", "stage_failed", "mode_unknown")


class _Attended(rto.SimulatedPlant):
    """A simulated plant whose operator can release a unit."""

    released: Sequence[str] = ()

    def status(self) -> PlantStatus:
        return PlantStatus(released=self.released)


def _run(loop: rto.Loop, cycles: int, trip: tuple[str, int, int] | None = None) -> np.ndarray:
    """Return the time of each cycle. ``trip`` is an input, and when it trips and is released."""
    plant: Any = loop.plant
    seconds = []
    for cycle in range(cycles):
        if trip and cycle == trip[1]:
            plant.values[trip[0]] = 0.0
        plant.released = [trip[0]] if trip and cycle == trip[2] else []
        began = time.process_time()
        loop.step()
        seconds.append(time.process_time() - began)
    return np.array(seconds)


def _findings(name: str, loop: rto.Loop, trip: tuple[str, int, int]) -> list[Finding]:
    """Count the failures, and measure the loss once the conditions stand still."""
    plant: Any = loop.plant
    failed = sum(record.code in _FAILURES for record in loop.history)
    rates = plant.to_frame()[trip[0]]
    restarts = int((rates.iloc[trip[1] : trip[2] + 1] > 0).sum())
    stops = sum(int(np.diff(plant.to_frame()[u] > 0).sum()) for u in _rates(loop.process))
    lost = []
    for truth in plant.truth[-_LAST:]:
        best = plant.process.optimize(truth.disturbances | truth.parameters).objective
        lost.append(100 * (best - truth.objective) / abs(best))
    loss, count = float(np.mean(lost)), len(loop.history)
    return [
        Finding(
            f"{name}, cycles held for a failed solve",
            failed,
            f"of {count}",
            target="0",
            met=not failed,
            note=f"{stops} stops and starts",
        ),
        Finding(f"{name}, cycles run before release", restarts, target="0", met=not restarts),
        Finding(
            f"{name}, loss at the end",
            loss,
            "%",
            (min(lost), max(lost)),
            target="< 1",
            met=loss < 1,
        ),
    ]


def _rates(process: rto.Process) -> list[str]:
    """The inputs that are zero while their unit is off."""
    return [name for name in process.inputs if name.startswith("feed")]


def _plant(case: Any, process: rto.Process, cycles: int, **fixed: float) -> rto.SimulatedPlant:
    """The case's conditions, which stand still for the last cycles so that the loop can arrive."""

    def schedule(cycle: int) -> dict[str, float]:
        found = case.conditions(min(cycle, cycles - _LAST - 4)) | fixed
        return {name: x for name, x in found.items() if name in process.tags}

    return _Attended(process, schedule=schedule)


def trains(cycles: int) -> Result:
    """Run the two trains, and one train in a plain Block for the time of its cycles."""
    trip = ("feed[b]", cycles // 2 - 2, cycles // 2 + 4)
    loop = desalination.loop(
        desalination.process(), _plant(desalination, desalination.process(), cycles)
    )
    model, truth = (desalination.process(("a",), switched=False) for _ in range(2))
    # A demand that one train cannot meet would slow its cycles, and flatter the two.
    single = desalination.loop(model, _plant(desalination, truth, cycles, demand=1.2))
    seconds, alone = _run(loop, cycles, trip), float(np.median(_run(single, 12)))
    ratio = float(np.quantile(seconds, 0.9)) / alone
    speed = Finding(
        "two trains, ninth decile of a cycle over the median of one train",
        ratio,
        "x",
        target="<= 5",
        met=ratio <= 5,
        note=f"one train {alone:.3f} s; two: median {np.median(seconds):.3f} s, "
        f"first {seconds[0]:.1f} s, slowest after it {seconds[1:].max():.1f} s",
    )
    frame = loop.plant.to_frame()  # type: ignore[attr-defined]
    figure, (price, feed, power) = plotting.panels(["$/kWh", "feed, m3/h", "power, kW"], "cycle")
    price.plot(frame["price"])
    for name in _rates(loop.process):
        feed.plot(frame[name], label=name)
    plotting.legend(feed)
    power.plot(frame["power[a]"] + frame["power[b]"])
    return Result([*_findings("two trains", loop, trip), speed], {"two trains": figure})


def reactors(cycles: int) -> list[Finding]:
    """Run the two reactors."""
    case, trip = parallel_reactors, ("feed[large]", 3, 6)
    loop = case.loop(case.process(), _plant(case, case.process(), cycles))
    _run(loop, cycles, trip)
    return _findings("two reactors", loop, trip)


def run(quick: bool = False) -> Result:
    """Run both plants for 206 cycles. The quick form runs the reactors alone, for 38."""
    if not (find_spec("idaes") and pyo.SolverFactory("ipopt").available(exception_flag=False)):
        return Result(
            [Finding("flowsheets", None, note="needs idaes-pse and the ipopt executable")]
        )
    result = Result()
    if not quick:
        missing = Result([Finding("two trains", None, note="needs watertap")])
        result = trains(206) if find_spec("watertap") else missing
    result.findings += reactors(38 if quick else 206)
    return result
