"""The audit against the true gain, the alarms against their causes, and the audit of a long run.

Priors and thresholds were chosen on seeds 0 to 15, and on Tennessee Eastman's 0 and 2.
These use others.
"""

from __future__ import annotations

import itertools
import logging
import math
import sqlite3
import tempfile
import time
import tracemalloc
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyomo_rto as rto
from pyomo_rto import plotting
from pyomo_rto.benchmarks.audit_plants import CASES, furnace, harmed_reactor, true_gain
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.loop import schema
from pyomo_rto.models import tennessee_eastman

_LARGE = 0.15  # of the objective
_SHORT = 60  # cycles that are really run, of which a long store is made


def run(quick: bool = False) -> Result:
    """Measure all three."""
    logger = logging.getLogger("pyomo_rto")
    level = logger.level
    logger.setLevel(logging.ERROR)  # the alarms are counted instead
    try:
        runs = _runs(["furnace", "harmed reactor"], 1) if quick else _runs(list(CASES), 34)
        findings = [
            *_accuracy(runs, quick),
            *([] if quick else [_tennessee_eastman(1)]),
            *_alarms(quick),
            *_long_run(200 if quick else 100_000),
        ]
    finally:
        logger.setLevel(level)
    return Result(findings, {"gains": _plot(runs)})


def _runs(names: list[str], seeds: int) -> pd.DataFrame:
    rows = []
    for name in names:
        for seed in range(100, 100 + seeds):
            cycles = (25, 30, 50)[seed % 3]
            process, plant, options = CASES[name](seed, cycles)
            history = rto.Loop(process, plant, **options).run(cycles)
            audit, size = rto.audit(process, history), abs(plant.to_frame()["objective"].sum())
            rows.append([name, true_gain(plant), audit.gain, *audit.interval, size])
    return pd.DataFrame(rows, columns=["case", "true", "gain", "low", "high", "size"])


def _accuracy(runs: pd.DataFrame, quick: bool) -> list[Finding]:
    def finding(name: str, share: float, target: str, met: bool, count: int) -> Finding:
        judged = {} if quick else {"target": target, "met": bool(met)}
        return Finding(name, 100 * float(share), "%", note=f"{count} runs", **judged)  # type: ignore[arg-type]

    covered = runs["true"].between(runs["low"], runs["high"])
    error = (runs["gain"] / runs["true"] - 1).abs()
    large, harm = error[runs["true"] > _LARGE * runs["size"]], runs[runs["true"] < 0]
    claims = (harm["low"] > 0).mean()
    found = [
        finding(
            "95% intervals that cover", covered.mean(), ">= 90", covered.mean() >= 0.9, len(runs)
        ),
        finding(
            "median error of a large gain",
            large.median(),
            "<= 10",
            large.median() <= 0.1,
            len(large),
        ),
        Finding(
            "large gains within 10%",
            100 * (large <= 0.1).mean(),
            "%",
            note="over 15% of the objective",
        ),
        finding("harmful runs with a claimed gain", claims, "<= 5", claims <= 0.05, len(harm)),
    ]
    for name, part in runs.groupby("case", sort=False) if not quick else ():
        note = f"median error {error[part.index].median():.1%}"
        found.append(Finding(f"coverage, {name}", 100 * covered[part.index].mean(), "%", note=note))
    return found


def _tennessee_eastman(seed: int) -> Finding:
    """The truth is a second simulator with the same noise, which stays at the base case."""
    name = "error on Tennessee Eastman"
    if find_spec("tep_studio") is None:
        return Finding(name, None, note="needs the extra 'tep'")
    process, cycles = tennessee_eastman.process(), 50
    plant, left_alone = (tennessee_eastman.plant(seed=seed) for _ in range(2))
    audit = rto.audit(process, rto.Loop(process, plant).run(cycles))
    for _ in range(cycles):
        left_alone.read()
    true = audit.duration * (left_alone.to_frame()["cost"] - plant.to_frame()["cost"]).mean()
    error = 100 * abs(audit.gain / true - 1)
    note = f"{audit.gain:,.0f} +- {audit.interval[1] - audit.gain:,.0f} against {true:,.0f}"
    return Finding(name, error, "%", target="<= 10", met=error <= 10, note=note)


def _plot(runs: pd.DataFrame) -> Any:
    figure, (axes,) = plotting.panels(["audited gain, % of the objective"], "true gain", height=5)
    for name, part in runs.groupby("case", sort=False):
        true, gain, high = (100 * part[k] / part["size"] for k in ("true", "gain", "high"))
        axes.errorbar(true, gain, high - gain, fmt=".", elinewidth=0.6, label=name)
    axes.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    plotting.legend(axes)
    return figure


class _Faulty:
    """A plant whose readings, status or writes go wrong from one cycle on."""

    def __init__(self, plant: Any, onset: int, fault: str) -> None:
        self._plant, self._onset, self._fault, self._count = plant, onset, fault, -1

    def _has(self, fault: str) -> bool:
        return self._fault == fault and self._count >= self._onset

    def read(self) -> dict[str, float]:
        self._count += 1
        age = self._count - self._onset
        if self._has("drift"):
            self._plant.values["activity"] = 1 - 0.002 * age
        if self._has("bound"):
            self._plant.values["activity"] = 1.5
        reading: dict[str, float] = self._plant.read()
        lost = "used" if self._has("meter") else "price" if self._has("holds") else None
        return reading | ({lost: math.nan} if lost else {})

    def status(self) -> dict[str, Any]:
        return {"manual": ["u0"] if self._has("input") else []}

    def write(self, setpoints: Any) -> Any:
        return [] if self._has("writes") else self._plant.write(setpoints)


def _delay(code: str, seed: int) -> float:
    """The cycles from a cause to its alarm."""
    onset = 0 if code == "gains" else 25
    # The harmed reactor starts at its true optimum, so any gain that the model predicts is false.
    process, plant, options = (harmed_reactor if code == "gains" else furnace)(seed, 180)
    if code == "bound":
        process = rto.Process(**_with_bound(process))
    loop = rto.Loop(process, _Faulty(plant, onset, code), **options)
    for cycle in range(onset + 150):
        if any(alarm.code == code for alarm in loop.step().alarms):
            return cycle - onset + 1
    return math.inf


def _with_bound(process: rto.Process) -> dict[str, Any]:
    tags = process.tags
    return {
        "model": process.model,
        "inputs": {u: tag.component for u, tag in process.inputs.items()},
        "measurements": {
            y: rto.Measurement(t.component, std=t.std) for y, t in process.measurements.items()
        },
        "parameters": {"activity": rto.Parameter(tags["activity"].component, bounds=(0.5, 1.3))},
        "disturbances": {d: tag.component for d, tag in process.disturbances.items()},
    }


def _alarms(quick: bool) -> list[Finding]:
    found, seeds = [], range(100, 101 if quick else 104)
    promised = {
        "gains": 20,
        "drift": 140,
        "bound": 20,
        "meter": 12,
        "input": 12,
        "writes": 10,
        "holds": 20,
    }
    for code, most in promised.items():
        if quick and code not in ("gains", "meter"):
            continue
        delays = [_delay(code, seed) for seed in seeds]
        spread, middle = (min(delays), max(delays)), float(np.median(delays))
        found.append(
            Finding(
                f"alarm '{code}'", middle, "cycles", spread, target=f"<= {most}", met=middle <= most
            )
        )
    length = 10 if quick else 200
    rate, note = _alarm_rate(seeds, length, sound=True)
    found.append(
        Finding("alarms on sound runs", rate, "per 1,000", target="< 1", met=rate < 1, note=note)
    )
    if not quick:  # here a 'gains' alarm may well be right
        rate, note = _alarm_rate(seeds[:2], length, sound=False)
        found.append(Finding("alarms with a wrong model", rate, "per 1,000", note=note))
    return found


def _alarm_rate(seeds: range, length: int, *, sound: bool) -> tuple[float, str]:
    """Count the alarms that are raised without a fault. A sound loop has the plant's own model."""
    raised: Counter[str] = Counter()
    cycles = 0
    for name in ("reactor", "furnace", "fermenter", "network"):
        for seed in seeds:
            process, plant, options = CASES[name](seed, length)
            before: set[Any] = set()
            for record in rto.Loop(plant.process if sound else process, plant, **options).run(
                length
            ):
                now = {alarm[:2] for alarm in record.alarms}
                raised.update(f"'{code}' on the {name}" for code, _ in now - before)
                before, cycles = now, cycles + 1
    kinds = "".join(f"; {count} {kind}" for kind, count in raised.items())
    return 1000 * raised.total() / cycles, f"{raised.total()} in {cycles:,} cycles{kinds}"


def _timed(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _long_run(cycles: int) -> list[Finding]:
    """Repeat the settled part of a short run, in the store itself, until it is long."""
    with tempfile.TemporaryDirectory() as folder:
        path, peaks = Path(folder) / "run.db", []
        process, plant, _ = furnace(100, _SHORT)
        with rto.Loop(process, plant, period="10min", store=path) as loop:
            loop.run(_SHORT)
        for length in (cycles // 4, cycles):
            _lengthen(path, length)
            if cycles >= 20_000:  # below that, the buffers are still filling
                tracemalloc.start()
                rto.audit(process, path)
                peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
                tracemalloc.stop()
        loading = _timed(lambda: sum(1 for _ in rto.History.load(path)))
        auditing = _timed(lambda: rto.audit(process, path))
    ratio, note = auditing / loading, f"{auditing:.1f} s against {loading:.1f} s"
    if not peaks:
        return [Finding(f"audit of {cycles:,} cycles, against loading them", ratio, "x", note=note)]
    growth, sizes = peaks[1] / peaks[0], f"{peaks[0]:.0f} MB and {peaks[1]:.0f} MB"
    return [
        Finding(
            f"audit of {cycles:,} cycles, against loading them",
            ratio,
            "x",
            target="<= 10",
            met=ratio <= 10,
            note=note,
        ),
        Finding(
            "its memory, against a quarter of them",
            growth,
            "x",
            target="<= 1.2",
            met=growth <= 1.2,
            note=sizes,
        ),
    ]


def _lengthen(path: Path, cycles: int) -> None:
    with closing(sqlite3.connect(path)) as db, db:
        rows = db.execute("SELECT * FROM cycles WHERE id BETWEEN 20 AND ?", [_SHORT - 1]).fetchall()
        (count,) = db.execute("SELECT count(*) FROM cycles").fetchone()
        more = (
            (i, i, row[2], 600.0 * i, *row[4:])
            for i, row in zip(range(count, cycles), itertools.cycle(rows))
        )
        db.executemany(f"INSERT INTO cycles VALUES (?{', ?' * (len(rows[0]) - 1)})", more)
        state = schema.decode_state(*db.execute("SELECT value, crc32 FROM state").fetchone())
        db.execute(
            "REPLACE INTO state VALUES (0, ?, ?)", schema.encode_state(state | {"records": cycles})
        )
