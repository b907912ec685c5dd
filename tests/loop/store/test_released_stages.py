"""Stores that a release wrote with each stage are read and resumed.

To add an archive for a new format, run this file on the release that writes it.
"""

import json
import sqlite3
import sys
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

import pyomo_rto as rto
from pyomo_rto.models import kilns, mill, three_processes, williams_otto, williams_otto_dynamic

ARCHIVES = sorted(Path(__file__).parent.glob("version*-stages.zip"))
CYCLES = 5


def reactor(constrained=False, **stages):
    options = {"constrained": constrained}
    return williams_otto.process(**options), williams_otto.plant(**options), stages


def slow(gradients, **stages):
    stages["adaptation"] = rto.ModifierAdaptation(gradients=gradients)
    return williams_otto.process(), williams_otto_dynamic.plant(), stages


def modes(**stages):
    return three_processes.process(), rto.SimulatedPlant(three_processes.true_process()), stages


def ahead(**stages):
    prices = mill.invented_prices(2)
    stages |= {"period": "1h", "horizon": rto.Horizon(6, prices)}
    return mill.process(), mill.plant(prices), stages


def with_laboratory(**stages):
    plain = kilns.process()
    meters = {
        y: rto.Measurement(tag.component, std=tag.std, delay="2h" if y == "made[a]" else None)
        for y, tag in plain.measurements.items()
    }
    given = {
        role: {name: tag.component for name, tag in getattr(plain, role).items()}
        for role in ("inputs", "parameters", "disturbances")
    }
    process = rto.Process(plain.model, measurements=meters, **given)
    plant = rto.SimulatedPlant(process, laboratory={"made[a]": "2h"})
    return process, plant, stages | {"period": "1h"}


def modifiers(gradients=None):
    return rto.ModifierAdaptation(gradients=gradients)


SET_UPS = {
    "overlap": lambda: reactor(analysis=rto.OverlapTest(), move=rto.MoveModeration()),
    "limits": lambda: reactor(True, analysis=[rto.HotellingTest()], screen=rto.Screening()),
    "back-off": lambda: reactor(True, analysis=[rto.BackOff(), rto.ProfitTest()]),
    "biases": lambda: reactor(True, adaptation=modifiers(False), move=rto.InputFilter(0.5)),
    "regression": lambda: reactor(True, adaptation=modifiers()),
    "differences": lambda: reactor(adaptation=modifiers(rto.FiniteDifferences())),
    "dual": lambda: reactor(adaptation=modifiers(rto.DualGradients())),
    "nested": lambda: reactor(adaptation=rto.NestedModifierAdaptation()),
    "isope": lambda: reactor(adaptation=rto.ISOPE()),
    "broyden": lambda: modes(adaptation=modifiers(rto.BroydenGradients())),
    "modes": lambda: modes(adaptation=modifiers(), move=rto.MovePenalty(0.1)),
    "rels": lambda: slow(rto.RELS()),
    "transients": lambda: slow(rto.TransientGradients(settling_time=3600)),
    "dynamics": lambda: slow(
        rto.TransientGradients(settling_time=3600, dynamics=williams_otto_dynamic.dynamic_model())
    ),
}
SINCE_FORMAT_2 = {"horizon": ahead, "laboratory": with_laboratory}
STORES = [
    pytest.param(archive, name, id=f"{name}-{archive.stem}")
    for archive in ARCHIVES
    for name in SET_UPS | ({} if archive.stem == "version1-stages" else SINCE_FORMAT_2)
]


def loop_on(name, path):
    process, plant, stages = (SET_UPS | SINCE_FORMAT_2)[name]()
    return rto.Loop(process, plant, store=path, **stages)


def part_like(now, stored):
    """What is left of a state without the keys that later releases have added."""
    if isinstance(now, dict) and isinstance(stored, dict):
        return {key: part_like(now[key], stored[key]) for key in now if key in stored}
    if isinstance(now, list) and isinstance(stored, list) and len(now) == len(stored):
        return [part_like(*pair) for pair in zip(now, stored, strict=True)]
    return now


def without_retired(state):
    """Format 1 kept the watches on meters and inputs in the stages. The loop's own start afresh."""
    for stage in state["stages"]:
        for part in (stage or {}, (stage or {}).get("fit", {})):
            for key in ("leaps", "blocked"):
                part.pop(key, None)
            for key in ("residuals", "failed", "mode", "wrong", "broken"):
                part.get("meters", {}).pop(key, None)
    return state


@pytest.mark.parametrize(("archive", "name"), STORES)
def test_nothing_that_a_stage_remembered_is_lost(name, archive, tmp_path):
    with zipfile.ZipFile(archive) as stores:
        path = stores.extract(f"{name}.db", tmp_path)
    with closing(sqlite3.connect(path)) as db:
        stored = json.loads(db.execute("SELECT value FROM state").fetchone()[0])["loop"]
    if archive.stem == "version1-stages":
        stored = without_retired(stored)
    with loop_on(name, path) as loop:
        assert part_like(json.loads(json.dumps(loop.get_state())), stored) == stored
        history = loop.run(2)
    assert [record.cycle for record in history] == list(range(CYCLES + 2))
    sent = [record.setpoints for record in list(history)[:CYCLES] if record.setpoints][-1]
    assert {u: history[CYCLES].readings[u] for u in sent} == pytest.approx(sent)
    assert history[CYCLES].optimum is not None and history[-1].optimum is not None
    assert not any("failed" in record.reason or "no verdict" in record.reason for record in history)


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as stores,
    ):
        for name in SET_UPS | SINCE_FORMAT_2:
            with loop_on(name, Path(folder, f"{name}.db")) as loop:
                loop.run(CYCLES)
            stores.write(Path(folder, f"{name}.db"), f"{name}.db")
