"""Kills, restarts, bad tags and a full disk, and a run of 100,000 stored cycles.

The kills and the full disk need a POSIX system. The disk is filled by a limit of zero on the size
of this process's files, which fails every write as a full disk does.
"""

from __future__ import annotations

import json
import logging
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import pyomo_rto as rto
from pyomo_rto.benchmarks import endurance, resumption
from pyomo_rto.benchmarks.rehearsal import Rehearsal
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import williams_otto

_KILLS_PER_STORE = 20


def run(quick: bool = False) -> Result:
    """Put the loop through each kind of fault."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        findings = resumption.measure(folder, quick)
        if not hasattr(os, "fork"):
            return Result([*findings, Finding("kills and outages", None, note="need POSIX")])
        findings += _kills(folder, 10 if quick else 200)
        findings += _outages(folder)
        findings += endurance.measure(folder, 600 if quick else 100_000)
    return Result(findings)


def _none(name: str, count: int, note: str = "") -> Finding:
    return Finding(name, count, target="0", met=count == 0, note=note)


class _Journalled:
    """A plant that outlives the loop's process, because each write goes into a file."""

    def __init__(self) -> None:
        self._plant = williams_otto.plant()

    def open(self, journal: Path) -> None:
        self._journal = journal
        for setpoints in _lines(journal)[-1:]:
            self._plant.write(setpoints)

    def read(self) -> Any:
        return self._plant.read()

    def write(self, setpoints: Mapping[str, float]) -> Any:
        time.sleep(0.001)  # the way there, and the way back
        _append(self._journal, setpoints)
        time.sleep(0.001)
        return self._plant.write(setpoints)


def _append(path: Path, entry: Any) -> None:
    with path.open("a") as file:
        file.write(json.dumps(entry) + "\n")


def _lines(path: Path) -> list[Any]:
    return list(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else []


def _kills(folder: Path, kills: int) -> list[Finding]:
    """Fork a ready loop, let it open its store and run, and kill it after a random time."""
    plant, random = _Journalled(), np.random.default_rng(0)
    loop = rto.Loop(williams_otto.process(), plant, adaptation=rto.ModifierAdaptation())

    def start(store: Path) -> int:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            if child := os.fork():
                return child
        try:
            parent = os.getppid()
            plant.open(store.with_suffix(".written"))
            loop.use_store(store)
            while os.getppid() == parent:
                record = loop.step()
                _append(store.with_suffix(".done"), [record.cycle, record.setpoints])
        finally:
            os._exit(1)

    def kill(child: int) -> bool:
        os.kill(child, signal.SIGKILL)
        return os.WIFSIGNALED(os.waitpid(child, 0)[1])

    began, child = time.monotonic(), start(folder / "pace.db")
    while len(_lines(folder / "pace.done")) < 15 and time.monotonic() < began + 60:
        time.sleep(0.005)
    span = time.monotonic() - began
    kill(child)

    lost, unrecorded, invented, failed = set(), set(), set(), 0
    latest: dict[Path, list[Any]] = {}
    for number in range(kills):
        store = folder / f"killed-{number // _KILLS_PER_STORE}.db"
        child = start(store)
        time.sleep(random.uniform(0, span))
        failed += not kill(child)
        try:
            records = list(rto.History.load(store))
        except rto.DataError as error:
            records = []
            failed += not any(words in str(error) for words in ("is empty", "There is no store"))
        held = {r.cycle: r.setpoints for r in records}
        known = _lines(store.with_suffix(".done"))
        known += [(r.cycle, r.setpoints) for r in latest.get(store, [])]
        lost |= {(store, cycle) for cycle, setpoints in known if held.get(cycle) != setpoints}
        written = _lines(store.with_suffix(".written"))
        moves = iter(r.setpoints for r in records if r.status == "moved")
        unrecorded |= {(store, i) for i, entry in enumerate(written) if entry not in moves}
        invented |= {
            (store, r.cycle) for r in records if r.confirmed and r.setpoints not in written
        }
        latest[store] = records
    everything = [record for records in latest.values() for record in records]
    midway = sum(r.status == "moved" and r.confirmed is None for r in everything)
    return [
        Finding("kills", kills, note=f"over {len(everything)} cycles; {midway} fell within a move"),
        _none("kills: recorded cycles lost", len(lost)),
        _none("kills: written moves not on record", len(unrecorded)),
        _none("kills: confirmed moves never written", len(invented)),
        _none("kills: stores that could not be resumed", failed),
    ]


@contextmanager
def _full_disk() -> Iterator[None]:
    import resource

    limits, muted = resource.getrlimit(resource.RLIMIT_FSIZE), logging.root.manager.disable
    logging.disable(logging.WARNING)  # a log file could not be written either
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        logging.disable(muted)


def _outages(folder: Path) -> list[Finding]:
    """Watch the server's setpoints from a second client while one loop meets each fault."""
    if find_spec("asyncua") is None:
        return [Finding("outages", None, note="need the extra 'opcua': pip install asyncua")]
    store, process = folder / "outages.db", williams_otto.process()
    with (
        Rehearsal(Path(williams_otto.__file__), folder, "--period", "0.02") as server,
        rto.OpcUaPlant(server.config, write=True) as plant,
        rto.Loop(process, plant, adaptation=rto.ModifierAdaptation(), store=store) as loop,
    ):

        @contextmanager
        def changed(node: str, value: Any) -> Iterator[None]:
            before, server[node] = server[node], value
            yield
            server[node] = before

        @contextmanager
        def killed() -> Iterator[None]:
            server.stop(kill=True)
            yield
            server.start()

        def setpoints() -> dict[str, float]:
            return {tag: server[f"{tag}.SP"] for tag in process.inputs}

        def unsafe_step(allowed: bool) -> bool:
            if server.child.returncode is not None:
                return loop.step().status != "held"
            before, record, after = setpoints(), loop.step(), setpoints()
            if after == before:
                return False
            stored = rto.History.load(store)[-1] if allowed else None
            if stored is None or stored.cycle != record.cycle:
                return True
            return not all(
                np.float32(stored.setpoints.get(u, before[u])) == after[u]
                and tag.own_limits()[0] <= after[u] <= tag.own_limits()[1]
                and abs(after[u] - before[u]) <= tag.max_step + 1e-4
                for u, tag in process.inputs.items()
                if after[u] != before[u]
            )

        sensor = next(iter(process.measurements))
        faults: dict[str, tuple[AbstractContextManager[None], bool]] = {
            "no fault": (nullcontext(), True),
            "a bad sensor": (changed(f"{sensor}.Fault", "bad"), True),
            "an uncertain input": (changed("FB.Fault", "uncertain"), False),
            "a locked setpoint": (changed("T.Fault", "locked"), True),
            "the switch off": (changed("Enabled", False), False),
            "a full disk": (_full_disk(), False),
            "a killed server": (killed(), False),
        }
        unsafe, waits = 0, {}
        for name, (fault, allowed) in faults.items():
            with fault:
                unsafe += sum(unsafe_step(allowed) for _ in range(4))
            unsafe += sum(unsafe_step(True) for _ in range(5))
            confirmed = [bool(record.confirmed) for record in loop.history[-5:]]
            waits[name] = confirmed.index(True) + 1 if any(confirmed) else np.inf
        missing = len(loop.history) - len(rto.History.load(store))
    worst = max(waits.values())
    return [
        _none("outages: unsafe writes", unsafe, ", ".join(list(faults)[1:])),
        _none("outages: cycles missing from the store", missing),
        Finding("outages: cycles until moves resume", worst, target="<= 5", met=worst <= 5),
    ]
