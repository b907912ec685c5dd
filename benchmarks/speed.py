"""Re-solves and loop cycles on rto.ipopt, against SolverFactory("ipopt").

The models are Williams-Otto reactors in series. Each re-solve follows a random change of up to 5%
in a rate constant, and both solvers start from their last solution. The two take turns, so a busy
machine slows both. Times are medians of the wall clock.
"""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import williams_otto

_CASES = ((1, 25, 9), (100, 10, 5), (1700, 10, 3))  # tanks, the speed-up wanted, rounds
_NO_BASELINE = "needs the ipopt executable on the PATH"
_FIRST_SOLVE = """
import resource, sys
import pyomo.environ as pyo
from pyomo_rto.models.williams_otto import in_series
pyo.assert_optimal_termination(pyo.SolverFactory("rto.ipopt").solve(in_series(int(sys.argv[1]))))
try:
    print([line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line][0])
except OSError:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def run(quick: bool = False) -> Result:
    """Measure each size of model, and then a whole cycle."""
    stock = pyo.SolverFactory("ipopt")
    stock = stock if stock.available(exception_flag=False) else None
    findings = []
    for tanks, wanted, rounds in _CASES[: 2 if quick else None]:
        findings += _re_solves(tanks, wanted, 3 if quick else rounds, stock)
    if not quick:
        findings.append(_memory(_CASES[-1][0]))
    for name, stage in (("two-step", rto.TwoStep), ("modifier", rto.ModifierAdaptation)):
        findings += _cycles(name, stage, stock is not None, quick)
    return Result(findings)


def _timed(action: Callable[[], Any]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def _solve(solver: Any, model: Any) -> None:
    pyo.assert_optimal_termination(solver.solve(model))


def _re_solves(tanks: int, wanted: int, rounds: int, stock: Any) -> list[Finding]:
    ours, theirs = williams_otto.in_series(tanks), williams_otto.in_series(tanks)
    solver, rng = pyo.SolverFactory("rto.ipopt"), np.random.default_rng(0)
    size, nominal = f"{6 * tanks + 2:,} variables", ours.k[1].value
    first = _timed(partial(_solve, solver, ours))
    stock_first = None if stock is None else _timed(partial(_solve, stock, theirs))
    times, baselines = [], []
    for _ in range(rounds):
        batch = []
        for _ in range(max(3, 200 // tanks)):
            ours.k[1] = theirs.k[1] = nominal * rng.uniform(0.95, 1.05)
            batch.append(_timed(partial(_solve, solver, ours)))
        times.append(median(batch))
        if stock is not None:
            baselines.append(_timed(partial(_solve, stock, theirs)))
            if abs(ours.profit() - theirs.profit()) > 1e-4:
                raise rto.SolveError(f"The solvers disagree on the model with {size}.")
    findings = [Finding(f"re-solve, {size}", 1e3 * median(times), "ms")]
    if stock_first is None:
        return [*findings, Finding(f"speed-up, {size}", None, note=_NO_BASELINE)]
    ratios = [baseline / ours for baseline, ours in zip(baselines, times, strict=True)]
    ratio, cost = median(ratios), first / stock_first
    spread = (min(ratios), max(ratios))
    limit = {"target": "<= 4", "met": cost <= 4} if tanks > 1000 else {}
    return [
        *findings,
        Finding(
            f"speed-up, {size}", ratio, "x", spread, target=f">= {wanted}", met=ratio >= wanted
        ),
        Finding(f"first solve, {size}", cost, "stock solves", **limit),  # type: ignore[arg-type]
    ]


def _memory(tanks: int) -> Finding:
    name = f"peak memory, {6 * tanks + 2:,} variables"
    if sys.platform == "win32":
        return Finding(name, None, note="not measured on Windows")
    command = [sys.executable, "-c", _FIRST_SOLVE, str(tanks)]
    size = float(subprocess.run(command, capture_output=True, check=True).stdout) / 1024
    return Finding(name, size, "MB", target="< 1024", met=size < 1024, note="the whole process")


def _cycles(name: str, stage: Callable[[], Any], baseline: bool, quick: bool) -> list[Finding]:
    def cycle_time(cycles: int, **options: Any) -> float:
        process = williams_otto.process(**options)
        loop = rto.Loop(process, williams_otto.plant(), adaptation=stage())
        loop.run(3)
        return median(_timed(loop.step) for _ in range(cycles))

    ours = cycle_time(20 if quick else 100)
    note = "8 variables, with the simulated plant's own solve"
    findings = [Finding(f"{name} cycle", 1e3 * ours, "ms", note=note)]
    if baseline:
        ratio = cycle_time(2 if quick else 7, solver="ipopt") / ours
        findings.append(Finding(f"speed-up, {name} cycle", ratio, "x"))
    return findings
