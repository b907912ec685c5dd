"""Reading an export, reconciling a large network, and the statistics of the tests."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import special

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import williams_otto

_TAGS = 100
_PEAK = """
import re, sys
import pandas, pyomo_rto
def kilobytes(key):
    return int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
before = kilobytes("VmRSS")
{}
print(kilobytes("VmHWM") - before)
"""
_READERS = (
    "pyomo_rto.read_history(sys.argv[1])",
    "pandas.read_csv(sys.argv[1], index_col=0, parse_dates=True)",
)


def flow_network(meters: int, seed: int) -> tuple[Any, np.ndarray]:
    """Return the balances of a random network with a meter on every stream, and its true flows.

    The units stand in a row. Each is fed by at least one stream and feeds at least one, and has at
    least three in all. Streams run forwards over a few units, or to and from the outside.
    """
    rng, units = np.random.default_rng(seed), round(0.44 * meters)
    outside = units
    streams = {(outside, 0), (units - 1, outside), *((i, i + 1) for i in range(units - 1))}
    degree = np.full(units, 2)
    while len(streams) < meters:
        a = int(rng.choice(np.flatnonzero(degree < 3) if degree.min() < 3 else units))
        b = a + int(rng.choice([-4, -3, -2, 2, 3, 4]))
        if 0 <= b < units and rng.random() < 0.7:
            new = (min(a, b), max(a, b))
        else:
            new = (a, outside) if rng.random() < 0.5 else (outside, a)
        if new not in streams and new[::-1] not in streams:
            streams.add(new)
            degree[[i for i in new if i != outside]] += 1
    ordered = sorted(streams)
    into: list[list[int]] = [[] for _ in range(units + 1)]
    out: list[list[int]] = [[] for _ in range(units + 1)]
    for j, (a, b) in enumerate(ordered):
        out[a].append(j)
        into[b].append(j)
    flows = np.zeros(meters)
    flows[out[outside]] = rng.uniform(50, 150, len(out[outside]))
    m = pyo.ConcreteModel()
    m.F, m.balance = pyo.Var(range(meters)), pyo.Constraint(range(units))
    for i in range(units):
        shares = rng.uniform(1, 2, len(out[i]))
        flows[out[i]] = flows[into[i]].sum() * shares / shares.sum()
        m.balance[i] = sum(m.F[j] for j in into[i]) == sum(m.F[j] for j in out[i])
    return m, flows


def _metered(m: Any, std: np.ndarray) -> rto.Process:
    meters = {f"F{j}": rto.Measurement(m.F[j], std=float(x)) for j, x in enumerate(std)}
    return rto.Process(m, measurements=meters)


def _readings(values: np.ndarray) -> dict[str, float]:
    return {f"F{j}": x for j, x in enumerate(values.tolist())}


def _seconds(action: Callable[[], Any]) -> float:
    """Processor time, with that of child processes."""
    start = time.process_time() + sum(os.times()[2:4])
    action()
    return time.process_time() + sum(os.times()[2:4]) - start


def _at_most(name: str, value: float | None, limit: float, note: str = "") -> Finding:
    met = None if value is None else value <= limit
    return Finding(name, value, "times", target=f"<= {limit}", met=met, note=note)


def _write(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    pool = [",".join(f"{x:.4f}" for x in rng.normal(100, 5, _TAGS)) for _ in range(1000)]
    with open(path, "w") as file:
        file.write(",".join(["time", *(f"T{j}" for j in range(_TAGS))]) + "\n")
        for i, stamp in enumerate(pd.date_range("2024-01-01", periods=rows, freq="min")):
            file.write(f"{stamp},{pool[i % 1000]}\n")


def _peak(reader: str, path: Path) -> float:
    command = [sys.executable, "-c", _PEAK.format(reader), str(path)]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def _reading(quick: bool) -> list[Finding]:
    rows = 30_000 if quick else 100_000
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        _write(small, rows // 10)
        _write(large, rows)
        actions = (
            lambda: rto.read_history(small),
            lambda: rto.read_history(large),
            lambda: pd.read_csv(large, index_col=0, parse_dates=True),
        )
        tenth, ours, theirs = np.min([[*map(_seconds, actions)] for _ in range(3 - quick)], axis=0)
        memory, note = None, "it is measured on Linux only"
        if Path("/proc/self/status").exists():
            mine, plain = (_peak(reader, large) for reader in _READERS)
            memory, note = mine / plain, f"{mine / 1000:.0f} MB"
    size = f"{_TAGS} tags and {rows:,} rows"
    return [
        _at_most(f"time to read {size}, over read_csv", ours / theirs, 3, f"{ours:.2f} s"),
        _at_most("peak memory, over read_csv", memory, 3, note),
        _at_most("time for ten times the rows", ours / tenth, 12),
    ]


def _large_network(quick: bool) -> list[Finding]:
    m, flows = flow_network(1000, 0)
    std = 0.02 * flows
    noisy = flows + std * np.random.default_rng(0).standard_normal(flows.size)
    faulty = noisy + 30 * std * (np.arange(flows.size) == np.argsort(flows)[-100])
    cases = ("the first call, which compiles", "a later call", "a later call with a gross error")
    names = [f"1,000 meters, over stock ipopt: {case}" for case in cases]
    stock = pyo.SolverFactory("ipopt")
    if not stock.available(exception_flag=False):
        return [_at_most(name, None, 5, "the ipopt executable is missing") for name in names]
    plain = m.clone()
    terms = (((plain.F[j] - float(y)) / float(std[j])) ** 2 for j, y in enumerate(noisy))
    plain.fit = pyo.Objective(expr=sum(terms))
    times = []
    for _ in range(2 if quick else 5):
        process = _metered(m, std)
        calls = [partial(rto.reconcile, process, _readings(y)) for y in (noisy, noisy, faulty)]
        baseline = _seconds(lambda: [stock.solve(plain) for _ in range(3)]) / 3
        times.append([baseline, *map(_seconds, calls)])
    baseline, *ours = np.median(times, axis=0)
    return [
        _at_most(name, x / baseline, 5, f"{x * 1000:.0f} ms")
        for name, x in zip(names, ours, strict=True)
    ]


def _rate(name: str, hits: list[bool], low: float, high: float) -> Finding:
    """A share of trials, which meets its target if its 95% interval reaches it."""
    share = float(np.mean(hits))
    room = 1.96 * float(np.sqrt(max(share * (1 - share), 0.01) / len(hits)))
    target = f"{100 * low:g} to {100 * high:g}" if low < high else f"{100 * low:g}"
    return Finding(
        name,
        100 * share,
        "%",
        (100 * max(share - room, 0.0), 100 * min(share + room, 1.0)),
        target=f">= {100 * low:g}" if high == 1 else target,
        met=share + room >= low and share - room <= high,
        note=f"{len(hits):,} trials; met if the 95% interval reaches the target",
    )


def _gross_errors(quick: bool) -> list[Finding]:
    alarms, accused, pinned = [], [], []
    for seed in range(4 if quick else 20):
        m, flows = flow_network(25, seed)
        rng, std = np.random.default_rng(seed), 0.02 * flows
        process = _metered(m, std)
        for trial in range(25 if quick else 100):
            y = flows + std * rng.standard_normal(25)
            fit = rto.reconcile(process, _readings(y))
            alarms.append(not fit.global_test.passed)
            accused.append(bool(fit.gross_errors))
            y[trial % 25] += rng.choice([-12, 12]) * std[trial % 25]
            pinned.append(rto.reconcile(process, _readings(y)).gross_errors == [f"F{trial % 25}"])
    return [
        _rate("25 meters: false alarms of the global test", alarms, 0.05, 0.05),
        _rate("25 meters: a sound meter accused, which Sidak's limit bounds", accused, 0.0, 0.05),
        _rate("25 meters: a bias of 12 std pinned on its meter alone", pinned, 0.85, 1.0),
    ]


def _coverage(quick: bool) -> Finding:
    process, plant, inside = williams_otto.true_process(), williams_otto.plant(), []
    truth = np.array([process.nominal[name] for name in process.parameters])
    for _ in range(200 if quick else 2000):
        fit = rto.reconcile(process, plant.read())
        error = np.array([*fit.parameters.values()]) / truth - 1
        covariance = fit.covariance.to_numpy() / np.outer(truth, truth)
        inside.append(
            error @ np.linalg.solve(covariance, error) <= special.chdtri(truth.size, 0.05)
        )
    return _rate("Williams-Otto: the truth is in the 95% region", inside, 0.93, 0.97)


def run(quick: bool = False) -> Result:
    """Measure the reader against pandas, ``reconcile`` against Ipopt, and the tests' rates."""
    statistics = [*_gross_errors(quick), _coverage(quick)]
    return Result([*_reading(quick), *_large_network(quick), *statistics])
