"""Re-solves and loop cycles on rto.ipopt, against SolverFactory("ipopt") and faster peers.

The models are Williams-Otto reactors in series. Each re-solve follows a random change of up to 5%
in a rate constant, and every solver starts from its last solution. The solvers take turns, so a
busy machine slows them all. Times are medians of processor time, with that of an executable.
"""

from __future__ import annotations

import os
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
from pyomo_rto.benchmarks._by_hand import ByHand
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import williams_otto

_CASES = ((1, 25, 9), (100, 10, 5), (1700, 10, 3))  # tanks, the speed-up wanted, rounds
_BY_HAND = "CasADi by hand"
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


def _clock() -> float:
    if os.name == "nt":  # whose processor time ticks only every 16 ms, and leaves out children
        return time.perf_counter()
    import resource

    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _timed(action: Callable[[], Any]) -> float:
    began = _clock()
    action()
    return _clock() - began


def _solve(solver: Any, model: Any) -> None:
    pyo.assert_optimal_termination(solver.solve(model))


def _on_pyomo(solver: Any, tanks: int) -> Callable[[float], float]:
    """Return a function from the rate constant to the best profit, with a model of its own."""
    model = williams_otto.in_series(tanks)

    def solve(k1: float) -> float:
        model.k[1] = k1
        _solve(solver, model)
        return float(model.profit())

    return solve


def _re_solves(tanks: int, wanted: int, rounds: int, stock: Any) -> list[Finding]:
    model, rng = williams_otto.in_series(tanks), np.random.default_rng(0)
    size, nominal = f"{6 * tanks + 2:,} variables", model.k[1].value
    solvers = {"ours": _on_pyomo(pyo.SolverFactory("rto.ipopt"), tanks)}
    solvers[_BY_HAND] = ByHand(model).solve
    if stock is not None:
        solvers["ipopt"] = _on_pyomo(stock, tanks)
        if (appsi := pyo.SolverFactory("appsi_ipopt")).available(exception_flag=False):
            solvers["appsi_ipopt"] = _on_pyomo(appsi, tanks)
    first = {name: _timed(partial(solve, nominal)) for name, solve in solvers.items()}
    times: dict[str, list[float]] = {name: [] for name in solvers}
    for _ in range(rounds):
        constants = (nominal * rng.uniform(0.95, 1.05, max(3, 200 // tanks))).tolist()
        profits: list[float] = []
        for name, solve in solvers.items():
            # An executable takes long enough to be timed once.
            batch = constants if name in ("ours", _BY_HAND) else constants[-1:]
            times[name].append(median(_timed(partial(_keep, profits, solve, k)) for k in batch))
            if abs(profits[-1] - profits[len(constants) - 1]) > 1e-4:
                raise rto.SolveError(f"{name} disagrees on the model with {size}.")

    findings = [Finding(f"re-solve, {size}", 1e3 * median(times["ours"]), "ms")]
    for name in list(solvers)[1:]:
        ratios = [theirs / ours for theirs, ours in zip(times[name], times["ours"], strict=True)]
        ratio, spread = median(ratios), (min(ratios), max(ratios))
        if name == "ipopt":
            target, met = f">= {wanted}", ratio >= wanted
            findings.append(
                Finding(f"speed-up, {size}", ratio, "x", spread, target=target, met=met)
            )
        else:
            findings.append(Finding(f"speed-up over {name}, {size}", ratio, "x", spread))
    if stock is None:
        return [*findings, Finding(f"speed-up, {size}", None, note=_NO_BASELINE)]
    cost = first["ours"] / first["ipopt"]
    limit: dict[str, Any] = {"target": "<= 4", "met": cost <= 4} if tanks > 1000 else {}
    return [*findings, Finding(f"first solve, {size}", cost, "stock solves", **limit)]


def _keep(profits: list[float], solve: Callable[[float], float], k1: float) -> None:
    profits.append(solve(k1))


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
