"""The untuned loop on the Tennessee Eastman simulator, from its base case.

A run is 300 hours, in cycles of four. The end is its last 48 hours. A disturbance begins at hour
100. Under the drift, a run is scored from then on, beside Ricker's setpoints with the same seed.
The defaults were chosen on the seeds 0 to 3, and this benchmark uses 4 to 6.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pyomo_rto as rto
from pyomo_rto import plotting
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import tennessee_eastman as case

_CYCLES, _ONSET, _END = 75, 100.0, 48.0
_DRIFT, _INERT = {13: _ONSET}, {2: _ONSET}
_RAMP = 5  # cycles, over which Ricker moves the plant to his setpoints


class Run(NamedTuple):
    """The cost in $/h by the hour, the share of cycles that waited, and whether it tripped."""

    cost: pd.Series
    waited: float
    tripped: bool

    @property
    def end(self) -> float:
        """The mean cost of the last two days."""
        return float(self.cost[self.cost.index > self.cost.index[-1] - _END].mean())

    @property
    def daily(self) -> pd.Series:
        """The mean cost of the 24 hours up to each sample."""
        return self.cost.rolling(240).mean()

    @property
    def disturbed(self) -> float:
        """The mean cost since the disturbance began."""
        return float(self.cost[self.cost.index > _ONSET].mean())


def transients() -> dict[str, Any]:
    """Return the stages of the loop that probes."""
    gradients = rto.TransientGradients(settling_time="24h")
    return {"adaptation": rto.ModifierAdaptation(gradients=gradients)}


def operate(
    seed: int,
    disturbances: Mapping[int, float] | None = None,
    *,
    crude: bool = False,
    stages: Callable[[], dict[str, Any]] = dict,
    cycles: int = _CYCLES,
) -> Run:
    """Run a loop."""
    plant = case.plant(seed=seed, disturbances=disturbances)
    history = rto.Loop(case.process(crude=crude), plant, **stages()).run(cycles)
    scored = list(history)[round(_ONSET / 4) if disturbances else 0 :]
    waited = float(np.mean([record.code == "unsteady" for record in scored]))
    return Run(plant.to_frame()["cost"], waited, plant.tripped)


def fixed(seed: int, disturbances: Mapping[int, float] | None = None) -> Run:
    """Ramp the plant to Ricker's setpoints, and leave it there."""
    plant = case.plant(seed=seed, disturbances=disturbances)
    for cycle in range(_CYCLES):
        share = min((cycle + 1) / _RAMP, 1.0)
        plant.write({u: x + share * (case.RICKER[u] - x) for u, x in case.BASE.items()})
        plant.read()
    return Run(plant.to_frame()["cost"], 0.0, plant.tripped)


def _worst(name: str, values: list[float], unit: str, most: float) -> Finding:
    """The mean over the seeds. The target is met only if every seed meets it."""
    spread, target = (min(values), max(values)), f"<= {most:g}"
    return Finding(name, float(np.mean(values)), unit, spread, target=target, met=spread[1] <= most)


def _hours_to(run: Run, cost: float) -> float:
    below = run.daily.index[run.daily < cost]
    return float(below[0]) if below.size else np.inf


def run(quick: bool) -> Result:
    """Run six schemes on three seeds or, if ``quick``, the first 40 hours of one."""
    if find_spec("tep_studio") is None:
        return Result([Finding("cost at the end", None, note="needs the extra 'tep'")])
    seeds = (4,) if quick else (4, 5, 6)
    runs = {"default loop": [operate(seed, cycles=10 if quick else _CYCLES) for seed in seeds]}
    hours = [_hours_to(each, 120) for each in runs["default loop"]]
    findings = [_worst("hours to a day's mean under 120 $/h", hours, "h", 40)]
    if not quick:
        runs["drift"] = [operate(seed, _DRIFT) for seed in seeds]
        runs["drift, fixed setpoints"] = [fixed(seed, _DRIFT) for seed in seeds]
        runs["more inert"] = [operate(seed, _INERT) for seed in seeds]
        runs["crude model"] = [operate(seed, crude=True) for seed in seeds]
        runs["crude, transients"] = [operate(seed, crude=True, stages=transients) for seed in seeds]
        pairs = zip(runs["drift"], runs["drift, fixed setpoints"], strict=True)
        above = [100 * (ours.disturbed / theirs.disturbed - 1) for ours, theirs in pairs]
        ends = {name: [each.end for each in group] for name, group in runs.items()}
        findings += [
            _worst("cost at the end", ends["default loop"], "$/h", 116),
            _worst("IDV 13: cost above Ricker's setpoints", above, "%", 1),
            _worst("IDV 13: cycles that wait", [100 * x.waited for x in runs["drift"]], "%", 25),
            _worst("IDV 2: cost at the end", ends["more inert"], "$/h", 163),
            _worst("crude model: cost at the end", ends["crude model"], "$/h", 122),
            _worst("crude model, with transients", ends["crude, transients"], "$/h", 122),
        ]
    trips = sum(each.tripped for group in runs.values() for each in group)
    findings.append(Finding("trips", trips, target="0", met=not trips))

    figure, (axes,) = plotting.panels(["mean cost of the last day, $/h"], "hour", height=4)
    for name, (first, *_) in runs.items():
        axes.plot(first.daily, label=name)
    plotting.legend(axes)
    return Result(findings, {"cost": figure})
