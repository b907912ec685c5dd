"""IDAES flowsheets: cycle time against the ipopt executable, and HDA behind an OPC UA server.

A whole cycle of the loop takes turns with a script that only reconciles and optimises, on the
executable and from the same readings. Times are medians of the CPU time, child processes included.
"""

from __future__ import annotations

import math
import os
import tempfile
import time
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto.benchmarks.rehearsal import Rehearsal
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import flowsheets

# With its default options the executable leaves a good start, and needs seconds to come back.
_WARM = {"mu_init": 1e-6, "bound_push": 1e-8, "max_iter": 200}


def run(quick: bool = False) -> Result:
    """Time HDA and, unless ``quick``, the column, and then run HDA in closed loop."""
    packages = {"idaes": "idaes-pse", "idaes_examples": "idaes-examples", "asyncua": "asyncua"}
    absent = " ".join(package for name, package in packages.items() if not find_spec(name))
    missing = [f"pip install {absent}"] if absent else []
    if not pyo.SolverFactory("ipopt").available(exception_flag=False):
        missing.append("the ipopt executable on the PATH")
    if missing:
        return Result([Finding("flowsheets", None, note=f"need {' and '.join(missing)}")])
    findings = _speed("HDA", flowsheets.hda(), 2 if quick else 7)
    if not quick:
        findings += _speed("column", flowsheets.column(), 7)
        with tempfile.TemporaryDirectory() as folder:
            findings += _followed(closed_loop(Path(folder), 20))
    return Result(findings)


class _Given:
    """A plant that returns the reading that it was handed, so that no simulation is timed."""

    reading: Mapping[str, float]

    def read(self) -> Mapping[str, float]:
        return self.reading

    def write(self, setpoints: Mapping[str, float]) -> None:
        pass


def _cpu() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


class _ByHand:
    """The cycle's two main solves in plain Pyomo, each warm from its own last solution."""

    def __init__(self, process: rto.Process, start: rto.Solution) -> None:
        self._process, self._solver = process, pyo.SolverFactory("ipopt", options=_WARM)
        self._fit, self._best = process.model.clone(), process.model.clone()
        for model in (self._fit, self._best):
            start.load(model)
        for name, tag in process.inputs.items():
            self._on(self._best, name).unfix()
            self._on(self._best, name).bounds = tag.own_limits()
        for component in (process.objective, *process.structure.inequalities):
            self._fit.find_component(component).deactivate()
        self._free = [*process.parameters, *process.disturbances]
        for name in self._free:
            self._on(self._fit, name).unfix()
        self._sensors = process.measurements | process.disturbances
        measured = {name: self._on(self._fit, name) for name in self._sensors}
        self._fit.reconciliation = rto.blocks.Reconciliation(measurements=measured)

    def _on(self, model: Any, name: str) -> Any:
        return model.find_component(self._process.tags[name].component)

    def step(self, reading: Mapping[str, float]) -> float:
        """Return the optimum, or NaN if a solve failed."""
        for name in self._process.inputs:
            self._on(self._fit, name).fix(reading[name])
        self._fit.reconciliation.observe({k: (reading[k], t.std) for k, t in self._sensors.items()})
        solved = pyo.check_optimal_termination(self._solver.solve(self._fit))
        for name in self._free:
            self._on(self._best, name).fix(self._on(self._fit, name).value)
        solved &= pyo.check_optimal_termination(self._solver.solve(self._best))
        return self._best.find_component(self._process.objective)() if solved else math.nan  # type: ignore[no-any-return]


def _speed(name: str, process: rto.Process, cycles: int) -> list[Finding]:
    start, given = process.optimize(), _Given()
    plant = rto.SimulatedPlant(process, start=start.inputs)
    loop = rto.Loop(process, given, adaptation=rto.TwoStep(bias=False))
    by_hand, rows = _ByHand(process, start), []
    for _ in range(cycles + 1):
        given.reading = plant.read()
        began, record = _cpu(), loop.step()
        between, optimum = _cpu(), by_hand.step(given.reading)
        rows.append((between - began, _cpu() - between, (record.optimum or math.nan) / optimum))
        plant.write(record.setpoints)
    ours, theirs = np.median(rows[1:], axis=0)[:2].tolist()  # the first cycle compiles
    gap = float(abs(np.array(rows)[:, 2] - 1).max())
    note = f"{1e3 * theirs:.0f} ms on the executable; the optima agree to {gap:.0e}"
    met = theirs >= 5 * ours and gap < 1e-4
    return [
        Finding(f"{name}: a cycle", 1e3 * ours, "ms", note=f"the first takes {rows[0][0]:.2g} s"),
        Finding(f"{name}: speed-up", theirs / ours, "x", target=">= 5", met=met, note=note),
    ]


def closed_loop(folder: Path, cycles: int) -> rto.History:
    """Run the case file of HDA against its own server."""
    with (
        Rehearsal(Path(flowsheets.__file__), folder, "--period", "0.05") as server,
        rto.OpcUaPlant(server.config, write=True) as plant,
    ):
        return flowsheets.loop(flowsheets.hda(), plant).run(cycles)


def _followed(history: rto.History) -> list[Finding]:
    process, last, truth = flowsheets.hda(), history[-1], {"conversion": 0.735}
    state: Any = process.simulate({tag: last.readings[tag] for tag in process.inputs} | truth)
    gap = 100 * (state.objective / process.optimize(truth).objective - 1)
    product = state.outputs["product"]
    moves = [record.cycle for record in history if record.status == "moved"]
    name = "HDA behind OPC UA"
    return [
        Finding(
            f"{name}: conversion", last.estimates["conversion"], note="falls from 0.75 to 0.735"
        ),
        Finding(
            f"{name}: cost over the new optimum", gap, "%", target="within 1", met=abs(gap) <= 1
        ),
        Finding(
            f"{name}: product",
            product,
            "mol/s",
            target=">= 0.1485",
            met=product >= 0.1485,
            note="the limit of 0.15, less three standard deviations of its meter",
        ),
        Finding(f"{name}: moves", len(moves), note=f"in cycles {moves}; the drop is in cycle 10"),
    ]
