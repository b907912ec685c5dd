"""Gates and back-off on the noisy reactor, and the speed of the overlap (Yip and Marlin, 2003)."""

from __future__ import annotations

import time
from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import noisy_reactor, williams_otto

_BOX = np.array(list(noisy_reactor.BOUNDS.values())).T
_STEPPED = noisy_reactor.FACTORS | {"A1": 1.5 * noisy_reactor.FACTORS["A1"]}
_MOVES = {0.0: (95, 100), 0.5: (10, 24), 0.7: (3, 12)}  # by level: the moves in a run of 100


def run(quick: bool = False) -> Result:
    """Measure everything. A quick run's statistics are too few for a verdict."""
    result = Result()
    _regions(result, quick)
    _tracking(result, quick)
    result.findings += [*_needless_moves(quick), _back_off(quick), *_on_limits(quick)]
    result.findings += [_cycle_time(quick), _against_scip(quick), *_many_inputs(quick)]
    return result


def _between(name: str, value: Any, low: float, high: float, quick: bool, **more: Any) -> Finding:
    met = None if quick else bool(low <= value <= high)
    return Finding(name, float(value), target=f"{low:g} to {high:g}", met=met, **more)


def _regions(result: Result, quick: bool) -> None:
    """Figure 5 of the paper, before and after the step."""
    process, names = noisy_reactor.process(), list(noisy_reactor.FACTORS)
    axes, optima = None, []
    for label, values in (("before", noisy_reactor.FACTORS), ("after", _STEPPED)):
        plant = noisy_reactor.plant(noise=0, start=values | process.optimize(values).inputs)
        fit = noisy_reactor.KnownFeed()
        rto.Loop(process, plant, adaptation=fit).step()
        covariance = fit.covariance.loc[names, names]
        optima.append(rto.UncertainOptimum.from_process(process, covariance, values))
        normal = np.random.default_rng(0).standard_normal((100 if quick else 500, len(names)))
        draws = normal @ np.linalg.cholesky(covariance).T + list(values.values())
        solved = [process.optimize(dict(zip(names, draw, strict=True))) for draw in draws]
        points = np.array([list(best.inputs.values()) for best in solved])
        inside = np.mean([optima[-1].level(point, *_BOX) <= 0.95 for point in points])
        name = f"nonlinear optima in the 95% region, {label} the step"
        result.findings.append(_between(name, 100 * inside, 94, 99.5, quick, unit="%"))
        axes = optima[-1].plot(*_BOX, axes=axes, label=f"{label} the step")
        axes.plot(*points.T, "+", color=axes.lines[-1].get_color(), markersize=3, alpha=0.5)
    assert axes is not None
    axes.set_title("95% regions, and optima for sampled parameters", fontsize="medium")
    result.plots["regions"] = axes.figure
    alpha = rto.overlap(optima[0], optima[1], *_BOX).alpha
    result.findings.append(_between("level at which the two meet", alpha, 0.7333, 0.7433, False))


def _tracking(result: Result, quick: bool) -> None:
    """Figure 6 of the paper, and the moves and profit behind it."""
    from matplotlib import pyplot

    runs, cycles = (1, 40) if quick else (10, 100)
    step = cycles // 2 - 1
    figure, panels = pyplot.subplots(
        3, sharex=True, sharey=True, figsize=(6, 9), layout="constrained"
    )
    process, ungated = noisy_reactor.process(), np.zeros(runs)
    best = [list(process.optimize(values).inputs.values()) for values in ({}, _STEPPED)]
    for axes, (level, (fewest, most)) in zip(panels, _MOVES.items(), strict=True):
        moves, totals = np.zeros(runs), np.zeros(runs)
        for seed in range(runs):
            plant = noisy_reactor.plant(seed=seed, schedule={step: _STEPPED})
            fit, gate = noisy_reactor.KnownFeed(), rto.OverlapTest(level)
            history = rto.Loop(process, plant, adaptation=fit, analysis=gate).run(cycles)
            plant.read()
            moves[seed] = sum(record.report.get("gate.accepted") == 1 for record in history)
            # A setpoint shows in the next reading, but counts on the plant that it was sent to.
            profits = plant.to_frame()["objective"]
            last = process.simulate(plant.truth[step].inputs).objective
            totals[seed] = profits.drop([0, step]).sum() + last
            if seed == 0:
                sent = [list(record.setpoints.values()) for record in history if record.setpoints]
                axes.plot(*np.transpose(sent), "D", fillstyle="none", label="setpoint sent")
        axes.plot(*np.transpose(best), "ks", label="true optimum, before and after")
        axes.set(ylabel="T", title=f"level {level}" if level else "no gate")
        name = f"level {level}: moves in a run"
        result.findings.append(
            _between(name, moves.mean(), fewest, most, quick, spread=_span(moves))
        )
        if not level:
            ungated = totals
            total = _between(
                "level 0.0: total profit", totals.mean(), 20771, 20821, quick, spread=_span(totals)
            )
            result.findings.append(total)
            continue
        changes, allowed = 100 * (totals / ungated - 1), 0.3 if level == 0.5 else 0.5
        more: dict[str, Any] = {"unit": "%", "spread": _span(changes)}
        if level == 0.5 and not quick:
            gain = changes.mean() > 2 * changes.std(ddof=1) / np.sqrt(runs)
            more |= {"reproduced": bool(gain), "note": "the paper reports a gain"}
        name = f"level {level}: change in profit"
        result.findings.append(_between(name, changes.mean(), -allowed, allowed, quick, **more))
    note = "the paper gives neither its prices nor its time base"
    more = {"published": 106370, "reproduced": False, "note": note, "spread": _span(totals)}
    result.findings.append(Finding("level 0.7: total profit", totals.mean(), **more))
    panels[0].legend(frameon=False)
    panels[-1].set_xlabel("FB")
    result.plots["setpoints"] = figure


def _span(numbers: Any) -> tuple[float, float]:
    return float(min(numbers)), float(max(numbers))


def _matched() -> tuple[rto.Process, Any]:
    """The constrained reactor, with the plant's own model."""
    return williams_otto.true_process(constrained=True), williams_otto.plant(constrained=True)


def _needless_moves(quick: bool) -> Iterator[Finding]:
    """New targets on an unchanged plant. They come in bursts, so the runs are many and short."""
    runs, cycles = (4, 10) if quick else (100, 25)
    cases: list[tuple[Any, str]] = [
        (rto.OverlapTest, "bounds"),
        (rto.HotellingTest, "no bounds"),
        (rto.ProfitTest, "bounds"),
        (rto.ProfitTest, "two limits"),
    ]
    for kind, case in cases:
        process, plant = _matched()
        fit = rto.TwoStep()
        if case != "two limits":
            process, plant = noisy_reactor.process(bounded=case == "bounds"), noisy_reactor.plant()
            fit = noisy_reactor.KnownFeed()
        plant.write(process.optimize().inputs)
        loop = rto.Loop(process, plant, adaptation=fit, analysis=kind(needless_moves=0.05))
        fresh, moves = loop.get_state(), 0
        for _ in range(runs):
            loop.set_state(fresh)
            moves += sum(record.status == "moved" for record in loop.run(cycles + 1)[-cycles:])
        name = f"needless moves at 5%: {kind.__name__}, {case}"
        yield _between(name, 100 * moves / (runs * cycles), 3, 8, quick, unit="%")


def _back_off(quick: bool) -> Finding:
    process, plant = _matched()
    rto.Loop(process, plant, analysis=rto.BackOff(0.95)).run(60 if quick else 1000)
    rates = _violations(plant)
    return Finding(
        "violations of each limit with back-off for 95%",
        float(np.mean(rates)),
        "%",
        _span(rates),
        target="2 to 8",
        met=None if quick else all(2 <= rate <= 8 for rate in rates),
    )


def _on_limits(quick: bool) -> Iterator[Finding]:
    """What gates do to the time that the plant spends beyond its two active limits."""
    schemes: dict[str, list[Any]] = {
        "no gate": [],
        "ProfitTest()": [rto.ProfitTest()],
        "ProfitTest at 5%": [rto.ProfitTest(needless_moves=0.05)],
        "the same with back-off": [rto.ProfitTest(needless_moves=0.05), rto.BackOff(0.95)],
    }
    for name, stages in schemes.items():
        process, plant = _matched()
        history = rto.Loop(process, plant, analysis=stages).run(20 if quick else 2000)
        rates, moved = _violations(plant), np.mean([r.status == "moved" for r in history])
        note = f"{moved:.0%} of the cycles move"
        yield Finding(
            f"violations of each limit: {name}", sum(rates) / 2, "%", _span(rates), note=note
        )


def _violations(plant: rto.SimulatedPlant) -> list[float]:
    return [
        float(100 * np.mean([name in truth.violations for truth in plant.truth[2:]]))
        for name in ("limit_A", "limit_G")
    ]


def _cycle_time(quick: bool) -> Finding:
    """Two loops take turns on recorded readings, so that the plant's own time is left out."""
    plant = noisy_reactor.plant()
    readings = [plant.read() for _ in range(30 if quick else 200)]
    loops = [
        rto.Loop(noisy_reactor.process(), _Recorded(readings), analysis=gate, advisory=True)
        for gate in (None, rto.OverlapTest())
    ]
    seconds = np.zeros((len(readings), 2))
    for cycle, which in np.ndindex(seconds.shape):
        began = time.process_time()
        loops[which].step()
        seconds[cycle, which] = time.process_time() - began
    plain, gated = seconds[2:].mean(axis=0).tolist()
    name, note = "cycle time with the gate, 2 inputs", f"{1e3 * plain:.1f} ms without it"
    return Finding(name, gated / plain, "times", target="<= 3", met=gated <= 3 * plain, note=note)


class _Recorded:
    def __init__(self, readings: list[dict[str, float]]) -> None:
        self._readings = iter(readings)

    def read(self) -> dict[str, float]:
        return next(self._readings)

    def write(self, setpoints: Any) -> None:
        """Ignore them."""


def _instance(size: int, seed: int) -> tuple[Any, Any, np.ndarray, np.ndarray]:
    """Two random optima, with about a third of their inputs on bounds that differ."""
    generator = np.random.default_rng(seed)

    def definite() -> np.ndarray:
        axes = np.linalg.qr(generator.normal(size=(size, size)))[0]
        return np.asarray(axes * 10 ** generator.uniform(-0.75, 0.75, size) @ axes.T)

    center = generator.uniform(-1.3, 1.3, size)
    a = rto.UncertainOptimum(center, 0.04 * definite(), definite())
    other = center + 0.45 * generator.normal(size=size)
    b = rto.UncertainOptimum(other, 0.04 * definite(), definite())
    return a, b, -np.ones(size), np.ones(size)


def _against_scip(quick: bool) -> Finding:
    name, solver = "overlap against big-M with SCIP, 10 inputs", pyo.SolverFactory("scip_direct")
    if not solver.available(exception_flag=False):
        return Finding(name, None, note="needs SCIP: pip install pyscipopt")
    ratios, gaps = [], []
    for seed in [1] if quick else range(5):
        a, b, lower, upper = _instance(10, seed)
        m = pyo.ConcreteModel()
        m.overlap = rto.blocks.Overlap(a=a, b=b, lower=lower, upper=upper)
        m.least = pyo.Objective(expr=m.overlap.c)
        pyo.TransformationFactory("mpec.simple_disjunction").apply_to(m)
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
        began = time.process_time()
        pyo.assert_optimal_termination(solver.solve(m))
        between = time.process_time()
        c = rto.overlap(a, b, lower, upper).c
        ratios.append((between - began) / (time.process_time() - between))
        gaps.append(abs(c - m.overlap.c.value) / (1 + c))
    return Finding(
        name,
        median(ratios),
        "times faster",
        _span(ratios),
        target=">= 5",
        met=median(ratios) >= 5 and max(gaps) < 1e-4,
        note=f"they agree to {max(gaps):.0e}",
    )


def _many_inputs(quick: bool) -> Iterator[Finding]:
    count, limit = (2, 0.25) if quick else (10, 2.0)
    for size in (20, 50):
        decided, seconds = 0, []
        for seed in range(count):
            problem, began = _instance(size, seed), time.perf_counter()
            with LoggingIntercept(module="pyomo_rto"):  # which warns of each undecided search
                found = rto.overlap(*problem, level=0.5, time_limit=limit)
            decided += found.status != "time limit"
            seconds.append(time.perf_counter() - began)
        yield Finding(
            f"longest search, {size} inputs",
            max(seconds),
            "s",
            _span(seconds),
            target=f"about {limit:g} at most",
            met=max(seconds) <= limit + 0.25,
            note=f"{decided} of {count} decided; any other gave both bounds",
        )
