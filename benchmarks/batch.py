"""On-line batch optimisation: the published figures, the analysis against Monte Carlo, and speed.

A task is a nonlinear estimation and a re-optimisation, timed in a loop's first batch. Its baseline
is one optimisation alone: build the model, discretise it, and call SolverFactory("ipopt"). Times
are processor time, with that of the executable included.
"""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import diketene, fermenter, williams_otto

_TABLE_2 = {(): 47.56, ("cD",): 39.12, ("cP",): 23.44, ("cPAA",): 17.86}


def run(quick: bool = False) -> Result:
    """Reproduce the paper, check the analysis on three processes, and time a task."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The mesh is too coarse")  # as the paper's is
        reactor = diketene.process(**diketene.PUBLISHED_MESH)
        findings = _published(reactor)
        for intervals in (8,) if quick else (8, 25, 50, 100, 200):
            findings += _speed(intervals)
    vessel = fermenter.process()
    studies: list[tuple[str, Any, list[tuple[str, ...]], int | None, int]] = [
        ("diketene", reactor, list(_TABLE_2), 4, 400),
        ("fermenter", vessel, [(), ("off-gas",), ("sugar",)], None, 100),
        ("steady reactor", _steady_reactor(), [(), ("XA",), ("XG",)], None, 1000),
    ]
    for name, process, candidates, tasks, runs in studies:
        for sensors in candidates[-1:] if quick else candidates:
            findings += _against_sampling(
                name, process, sensors, tasks, runs // (10 if quick else 1)
            )
    plant = rto.SimulatedBatch(reactor, {"kA": 0.056, "kD": 0.124}, seed=0)
    plots = {
        "diketene-recipe": diketene.process().optimize().plot(),
        "diketene-on-line": rto.BatchLoop(reactor, sensors=["cPAA"], tasks=4).run(plant).plot(),
        "fermenter-recipe": vessel.optimize().plot(),
    }
    return Result(findings, plots)


def _label(sensors: tuple[str, ...]) -> str:
    return " + ".join(sensors) or "off-line"


def _published(reactor: rto.BatchProcess) -> list[Finding]:
    best = reactor.optimize().objective
    near = abs(best - 138.62) <= 0.05
    findings = [Finding("final time", best, "min", published=138.62, target="± 0.05", met=near)]
    for sensors, printed in _TABLE_2.items():
        loss = rto.expected_loss(reactor, sensors, tasks=4, form="paper").loss
        name, near = f"loss in the paper's form, {_label(sensors)}", abs(loss / printed - 1) <= 0.01
        findings.append(Finding(name, loss, "min", published=printed, target="± 1%", met=near))
    return findings


def _steady_reactor() -> rto.Process:
    """The constrained Williams-Otto reactor, with each rate constant known to 10%."""
    m = williams_otto.three_reactions(constrained=True)
    return rto.Process(
        m,
        inputs={"FB": m.FB, "T": m.T},
        measurements={f"X{i}": rto.Measurement(m.x[i], std=0.002) for i in "AEGP"},
        parameters={f"k{i}": rto.Parameter(k, std=0.1 * k.value) for i, k in m.k.items()},
    )


def _against_sampling(
    name: str, process: Any, sensors: tuple[str, ...], tasks: int | None, runs: int
) -> list[Finding]:
    sampled = rto.monte_carlo_loss(process, sensors, tasks=tasks, runs=runs)
    mean, error, name = sampled.loss, sampled.standard_error, f"{name}, {_label(sensors)}"
    note = f"{sampled.runs} runs; the worst limit broken in {max(sampled.violations.values()):.1%}"
    spread = (mean - 2 * error, mean + 2 * error)
    findings = [Finding(f"{name}: Monte Carlo loss", mean, spread=spread, note=note)]
    for form in ("default", "refined"):
        loss = rto.expected_loss(process, sensors, tasks=tasks, form=form).loss
        gap = loss / mean - 1
        target: dict[str, Any] = {"target": "± 10%", "met": abs(gap) <= 0.1}
        note = f"{gap:+.1%}"
        if form == "default" and name.startswith("fermenter"):
            target, note = {}, f"{note}; it misses that the back-off moves the active points"
        findings.append(Finding(f"{name}: {form} form", loss, note=note, **target))
    return findings


def _processor_time(action: Callable[[], Any]) -> tuple[float, Any]:
    def now() -> float:
        return time.process_time() + os.times().children_user + os.times().children_system

    began = now()
    result = action()
    return now() - began, result


def _from_scratch(intervals: int, solver: Any) -> float:
    m = diketene.model()
    pyo.TransformationFactory("dae.collocation").apply_to(
        m, nfe=intervals, ncp=2, scheme="LAGRANGE-LEGENDRE"
    )
    m.f.setlb(None)
    m.level = pyo.Var(range(intervals), bounds=(0, None), initialize=1e-3)
    m.held = pyo.Constraint(
        m.t, rule=lambda m, t: m.f[t] == m.level[max(math.ceil(t * intervals - 1e-3), 1) - 1]
    )
    pyo.assert_optimal_termination(solver.solve(m))
    return float(m.tf.value)


def _speed(intervals: int) -> list[Finding]:
    process = diketene.process(**diketene.PUBLISHED_MESH | {"intervals": intervals})
    set_up, loop = _processor_time(partial(rto.BatchLoop, process, sensors=["cPAA"]))
    planning, step = _processor_time(loop.start)
    plant, times = rto.SimulatedBatch(process, {"kA": 0.056, "kD": 0.124}, seed=0), []
    for _ in range(intervals // 2):
        spent, step = _processor_time(partial(loop.step, plant.follow(step)))
        times += [1e3 * spent] if step.status == "replanned" else []
    task, size = median(times), f"{intervals} intervals"
    findings = [
        Finding(f"set-up and first plan, {size}", set_up + planning, "s"),
        Finding(f"task, {size}", task, "ms", (min(times), max(times))),
    ]
    stock, name = pyo.SolverFactory("ipopt"), f"speed-up, {size}"
    if not stock.available(exception_flag=False):
        return [*findings, Finding(name, None, note="needs the ipopt executable on the PATH")]
    runs = [_processor_time(partial(_from_scratch, intervals, stock)) for _ in range(5)]
    if abs(runs[0][1] - process.optimize().objective) > 0.02:
        raise rto.SolveError(f"The baseline solves another problem, with {size}.")
    baseline = 1e3 * median(spent for spent, _ in runs)
    target: dict[str, Any] = {"target": ">= 10", "met": baseline >= 10 * task}
    note = f"the baseline takes {baseline:.0f} ms"
    return [
        *findings,
        Finding(name, baseline / task, "x", note=note, **(target if intervals == 8 else {})),
    ]
