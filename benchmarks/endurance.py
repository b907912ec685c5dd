"""The long stored run of the benchmark ``faults``, and its report."""

from __future__ import annotations

import gc
import math
import os
import random
import re
import shutil
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path

import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding
from pyomo_rto.stages import Cycle, Hold

_TIMER = """<script>const began = performance.now();</script>
<iframe src="PAGE" width="1200" height="800" onload="document.title = performance.now() - began">
</iframe>"""


class _Plant:
    """Unlike a ``SimulatedPlant``, this keeps no record of its own that would fill the memory."""

    def __init__(self) -> None:
        self._feed, self._count, self._random = 2.0, 0, random.Random(0)

    def read(self) -> dict[str, float]:
        self._count += 1
        made = (1 + self._count // 7000 % 3 / 5) * math.log(1 + self._feed)
        return {"feed": self._feed, "made": self._random.gauss(made, 0.01)}

    def write(self, setpoints: Mapping[str, float]) -> None:
        self._feed = setpoints["feed"]


class _Unsteady:
    """Lets one cycle in ten through to the solver. The others are only read and recorded."""

    def screen(self, cycle: Cycle) -> None:
        if cycle.number % 10:
            raise Hold(f"the plant has been steady for only {cycle.number % 10} of 10 cycles")


def _loop(store: Path) -> rto.Loop:
    """A two-step loop on the smallest of models, so that the store's share of a cycle is large."""
    m = pyo.ConcreteModel("endurance")
    m.feed, m.made = pyo.Var(initialize=2.0), pyo.Var()
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.reactor = pyo.Constraint(expr=m.made == m.k * pyo.log(1 + m.feed))
    m.profit = pyo.Objective(expr=6 * m.made - m.feed, sense=pyo.maximize)
    process = rto.Process(
        m,
        inputs={"feed": rto.Input(m.feed, bounds=(1, 10))},
        measurements={"made": rto.Measurement(m.made, std=0.01)},
        parameters={"k": m.k},
    )
    return rto.Loop(process, _Plant(), screen=_Unsteady(), store=store)


def _step(loop: rto.Loop) -> float:
    began = time.process_time()
    loop.step()
    return time.process_time() - began


def _megabytes() -> float | None:
    gc.collect()
    if not (status := Path("/proc/self/statm")).exists():
        return None
    return int(status.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def measure(folder: Path, cycles: int) -> list[Finding]:
    """Run a stored loop. Its last cycles take turns with the first ones of a fresh loop."""
    store, part = folder / "long.db", min(1000, cycles // 4)
    with _loop(store) as loop:
        for _ in range(2 * part):
            _step(loop)
        early = _megabytes()
        for _ in range(cycles - 3 * part):
            _step(loop)
        late = _megabytes()
        with _loop(folder / "fresh.db") as fresh:
            pairs = [(_step(loop), _step(fresh)) for _ in range(part)]
    last, first = (sum(times) / part for times in zip(*pairs, strict=True))
    growth = None if early is None or late is None else late - early
    began = time.process_time()
    page = rto.Report(store).save(store.with_suffix(".html"))
    writing, name = time.process_time() - began, f"{cycles:,} cycles"
    flat = None if growth is None else growth <= 5
    return [
        Finding(f"{name}: growth of memory", growth, "MB", target="<= 5", met=flat),
        Finding(
            f"{name}: time of the last {part} over the first",
            last / first,
            target="<= 1.1",
            met=last / first <= 1.1,
            note=f"{1e3 * last:.2g} ms of CPU a cycle; one in ten is solved",
        ),
        Finding(f"{name}: the store", store.stat().st_size / 1e6, "MB"),
        Finding(
            f"{name}: writing the report",
            writing,
            "CPU s",
            note=f"{page.stat().st_size / 1e6:.2g} MB",
        ),
        *([_opening(page, name)] if part == 1000 else []),
    ]


def _opening(page: Path, name: str) -> Finding:
    """Time the page in a frame, by the browser's own clock, until its script has run."""
    name, browser = f"{name}: opening the report in Chromium", shutil.which("chromium")
    if browser is None:
        return Finding(name, None, note="needs chromium on the PATH")
    timer = page.with_name("timer.html")
    timer.write_text(_TIMER.replace("PAGE", page.name))
    flags = ["headless", "dump-dom", f"user-data-dir={page.with_name('profile')}", "no-first-run"]
    flags += ["disable-background-networking", "host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["no-sandbox"] * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags), timer.as_uri()]
    shown = subprocess.run(command, capture_output=True, timeout=300).stdout
    found = re.search(rb"<title>([\d.]+)</title>", shown)
    elapsed = float(found[1]) / 1e3 if found else math.inf
    return Finding(name, elapsed, "s", target="<= 10", met=elapsed <= 10)
