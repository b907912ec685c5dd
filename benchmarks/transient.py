"""Plant time to the Williams-Otto optimum, by each way of finding slopes, and on other plants.

A period is in band if the plant's steady profit at its inputs, probes included, is within 0.5% of
the optimum. A run's time is the end of the first period from which all are in band. It fails if
that is in the last fifth of the run, and a failure counts as infinite in a median.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

import pyomo_rto as rto
from pyomo_rto import plotting
from pyomo_rto.adaptation import LocalFit, Observation
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import boiler_house, chemostat, dynamic_limits, reactor_train, williams_otto
from pyomo_rto.models import williams_otto_dynamic as reactor

OPTIMUM = 191.221
BAND = 0.995 * OPTIMUM


class ExactGradients:
    """An oracle that reads the residuals' slopes off the plant's own equations."""

    def __init__(self, truth: rto.Process) -> None:
        self.truth = truth

    def fit(self, observation: Observation) -> LocalFit:
        """Return the measured residuals, with their true slopes."""
        inputs = observation.cycle.inputs
        plant = self.truth.simulation(inputs)
        slopes = plant.slopes(list(inputs))[plant.rows(observation.outputs)]
        slopes /= [observation.scales[name] for name in inputs]
        return LocalFit(observation.residuals, slopes - observation.model_slopes)


class Settled:
    """A dynamic plant as a steady-state method reads it: the mean of a period's last ten."""

    def __init__(self, plant: rto.DynamicPlant) -> None:
        self._plant, self.write = plant, plant.write

    def read(self) -> dict[str, float]:
        """Wait for a period, and return one reading."""
        return dict(self._plant.read().iloc[-10:].mean())


@cache
def _reactor() -> tuple[rto.Process, rto.Process, rto.DynamicProcess, rto.DynamicProcess]:
    steady = williams_otto.process(), williams_otto.true_process()
    return *steady, reactor.dynamic_model(), reactor.true_dynamics()


@dataclass(frozen=True)
class Method:
    """A stage's maker, the most for its median time, the least starts, and the paper's time."""

    stage: Callable[[], Any]
    most: float = math.inf
    least: int = 0
    published: float | None = None


def _modifiers(gradients: Callable[[], Any], filter: float = 1.0) -> Callable[[], Any]:
    return lambda: rto.ModifierAdaptation(gradients=gradients(), filter=filter)


def _transient(settling_time: float = 3600.0, *, dynamic: bool = False) -> Callable[[], Any]:
    return _modifiers(
        lambda: rto.TransientGradients(
            settling_time=settling_time, dynamics=_reactor()[2] if dynamic else None
        )
    )


METHODS = {
    "TransientGradients": Method(_transient(), 9000, 8),
    "TransientGradients, dynamic model": Method(_transient(dynamic=True), 6000, 8),
    "TransientGradients, told 1800 s": Method(_transient(1800.0)),
    "TransientGradients, told 7200 s": Method(_transient(7200.0)),
    "RELS on the residual": Method(_modifiers(rto.RELS, 0.3), 18000, 6),
    "RELS as published": Method(_modifiers(lambda: rto.RELS(residual=False)), published=12000),
    "exact gradients": Method(_modifiers(lambda: ExactGradients(_reactor()[1])), 7200, 8),
    "ResidualRegression": Method(_modifiers(rto.ResidualRegression)),
    "finite differences": Method(_modifiers(rto.FiniteDifferences)),
    "dual on the residual": Method(_modifiers(rto.DualGradients), 25200, 7),
    "dual on the residual, no margin": Method(
        _modifiers(lambda: rto.DualGradients(conditioning=0.01, margin=0)), 25200, 7
    ),
    "dual, filtered": Method(
        _modifiers(lambda: rto.DualGradients(residual=False, margin=0), 0.5), 46800, 8
    ),
    "dual as published": Method(
        _modifiers(lambda: rto.DualGradients(residual=False, conditioning=0.01, margin=0)),
        published=46800,
    ),
    "nested": Method(lambda: rto.NestedModifierAdaptation(size=50), least=8),
    "ISOPE": Method(rto.ISOPE),
}
_NOISY = {  # how many runs with noise
    "TransientGradients": 80,
    "TransientGradients, dynamic model": 80,
    "TransientGradients, told 1800 s": 16,
    "TransientGradients, told 7200 s": 16,
    "RELS on the residual": 80,
    "ResidualRegression": 16,
    "finite differences": 16,
    "dual on the residual": 16,
    "dual, filtered": 16,
    "nested": 16,
    "ISOPE": 16,
}


def profits(
    method: str, start: Sequence[float], *, noise: float = 0, seed: int = 0, share: float = 1.0
) -> tuple[float, np.ndarray]:
    """Return the period, and the plant's steady profit in each of a share of the usual periods."""
    process, truth, _, dynamics = _reactor()
    stage = METHODS[method].stage()
    period, count = (600.0, 60) if stage.learns_from_transients else (3600.0, 40)
    inputs = dict(zip(process.inputs, start, strict=True))
    plant = rto.DynamicPlant(
        dynamics, period=period, sample_time=60, start=inputs, noise=noise, seed=seed
    )
    loop = rto.Loop(process, plant if period == 600 else Settled(plant), adaptation=stage)
    earned = []
    for _ in range(round(share * count)):
        loop.step()
        earned.append(truth.simulate({u: plant.values[u] for u in inputs}).objective)
    return period, np.array(earned)


def convergence_time(period: float, earned: np.ndarray) -> float:
    """Return a run's time in seconds, which is infinite if it failed."""
    first = int(np.flatnonzero(np.append(True, earned < BAND))[-1]) + 1
    return first * period if first <= 0.8 * earned.size else math.inf


@cache
def _plant(name: str) -> tuple[rto.Process, rto.Process, rto.DynamicProcess, float]:
    if name == "constrained reactor":
        makers = williams_otto.process, williams_otto.true_process, reactor.true_dynamics
        process, truth, dynamics = (make(constrained=True) for make in makers)
        return process, truth, dynamics, reactor.SETTLING_TIME  # type: ignore[return-value]
    if name in dynamic_limits.CASES:
        steady = dynamic_limits.process(name), dynamic_limits.process(name, true=True)
        return *steady, dynamic_limits.dynamics(name), dynamic_limits.CASES[name].settling_time
    case: Any = {"boiler house": boiler_house, "chemostat": chemostat}.get(name, reactor_train)
    return case.process(), case.process(true=True), case.true_dynamics(), case.SETTLING_TIME


LIMITS: dict[str, dict[str, float]] = {
    "constrained reactor": {"limit_A": 0.12, "limit_G": 0.08},
    "boiler house": {"enough": 300, "permit": 66},
    "chemostat": {"effluent": 300},
    "reactor train": {"limit_A": 0.12, "limit_W": 0.11},
    **{
        name: {f"limit[{y}]": bound for y, bound in case.limits.items()}
        for name, case in dynamic_limits.CASES.items()
    },
}


def final_miss(name: str, seed: int) -> float:
    """Run a noisy plant from a random start for five settling times.

    Return the larger of the objective's distance from the optimum and any limit's excess, in
    percent, at its worst during the last half of a settling time.
    """
    process, truth, dynamics, settling_time = _plant(name)
    random, best = np.random.default_rng(seed), truth.optimize().objective
    start = {u: random.uniform(*tag.own_limits()) for u, tag in process.inputs.items()}
    plant = rto.DynamicPlant(dynamics, period=settling_time / 6, start=start, seed=seed)
    loop = rto.Loop(process, plant, adaptation=_transient(settling_time)())
    loop.run(27)
    misses = []
    for _ in range(3):
        loop.step()
        state: Any = truth.simulate({u: plant.values[u] for u in start})
        misses.append(abs(state.objective / best - 1))
        misses += [state.limits[limit].excess / bound for limit, bound in LIMITS[name].items()]
    return float(100 * max(misses))


def _timing(name: str, times: list[float], method: Method, judged: bool) -> Finding:
    median, good = float(np.median(times)), [time for time in times if time < math.inf]
    wanted = [f"<= {method.most:g}"] * (method.most < math.inf)
    wanted += [f"{method.least} of 8 starts"] * bool(method.least)
    judged = judged and bool(wanted)
    return Finding(
        f"{name}: median time",
        median if median < math.inf else None,
        "s",
        spread=(min(good), max(good)) if good else None,
        published=method.published,
        target=", ".join(wanted) if judged else "",
        met=median <= method.most and len(good) >= method.least if judged else None,
        note=f"{len(good)} of {len(times)} converge",
        reproduced=None if method.published is None else median <= 1.5 * method.published,
    )


def _plot(runs: Mapping[str, tuple[float, np.ndarray]]) -> Any:
    figure, (moving, waiting) = plotting.panels(["steady profit"] * 2, "plant time (h)")
    figure.set_figheight(6.0)
    for name, (period, earned) in runs.items():
        if "told" not in name and "margin" not in name:
            axes = moving if period == 600 else waiting
            axes.stairs(
                earned, np.arange(earned.size + 1) * period / 3600, baseline=None, label=name
            )
    titles = ("A move every ten minutes", "A move every hour, at steady state")
    for axes, title in zip((moving, waiting), titles, strict=True):
        axes.axhspan(BAND, OPTIMUM, color="0.85", label="within 0.5%", zorder=0)
        axes.set(ylim=(170, 192), xlim=(0, 20), title=title)
        plotting.legend(axes)
    return figure


def run(quick: bool) -> Result:
    """Run every method from eight starts, and some with noise. ``quick`` takes one start."""
    result, shown = Result(), {}
    starts = williams_otto.STARTS[1:2] if quick else williams_otto.STARTS
    for name, method in METHODS.items():
        if quick and (
            "told" in name or (name.startswith("dual") and name != "dual on the residual")
        ):
            continue
        share = 0.5 if quick and name != "nested" else 1.0
        runs = [profits(name, start, share=share) for start in starts]
        shown[name] = runs[0 if quick else 1]
        times = [convergence_time(*outcome) for outcome in runs]
        result.findings.append(_timing(name, times, method, not quick))
        if quick or not (count := _NOISY.get(name, 0)):
            continue
        runs = [profits(name, starts[i % 8], noise=1, seed=100 + i) for i in range(count)]
        times = [convergence_time(*outcome) for outcome in runs]
        result.findings.append(_timing(f"{name}, noisy", times, Method(method.stage), False))
        if name.startswith("TransientGradients") and "told" not in name:
            good = float(100 * np.isfinite(times).mean())
            label = f"{name}, noisy: runs that converge"
            result.findings.append(Finding(label, good, "%", target=">= 95", met=good >= 95))
    for name in ["chemostat"] if quick else LIMITS:
        misses = [final_miss(name, 100 + seed) for seed in range(1 if quick else 12)]
        within = sum(miss <= 3 for miss in misses)
        result.findings.append(
            Finding(
                f"{name}: noisy starts that end within 3%",
                within,
                f"of {len(misses)}",
                target="" if quick else ">= 11",
                met=None if quick else within >= 11,
                note=f"the worst ends {max(misses):.2f}% off",
            )
        )
    result.plots["profit"] = _plot(shown)
    return result
