"""Run a loop for a command, and say what it earned."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

import pyomo_rto as rto
from pyomo_rto import plotting
from pyomo_rto.cli import output
from pyomo_rto.cli.stopping import Stop
from pyomo_rto.loop.cost import true_optima
from pyomo_rto.report.digest import cause

CYCLES = 40
"""How long a run on a simulated plant is, unless ``--cycles`` says otherwise."""


def run_with_progress(loop: rto.Loop, cycles: int) -> None:
    """Run the cycles under a progress bar. Ctrl-C and SIGTERM end the run after a whole cycle."""
    from tqdm import tqdm

    with Stop() as stop:
        for _ in tqdm(range(cycles), desc="RTO", unit="cycle", leave=False, disable=None):
            loop.step()
            if stop.wanted:
                break


def earnings(plant: Any) -> pd.DataFrame | None:
    """For a simulated plant, each cycle's true objective, the best possible, and that unmoved."""
    if not isinstance(plant, rto.SimulatedPlant) or plant.process.objective is None:
        return None
    if not plant.truth:
        return None
    rows, known = [], {}
    for state, optimum in zip(plant.truth, true_optima(plant.process, plant.truth), strict=True):
        conditions = state.disturbances | state.parameters
        key = tuple(conditions.values())
        if key not in known:
            best: dict[str, Any] = {"best": None, "unmoved": None}
            with suppress(rto.SolveError):
                best["unmoved"] = plant.process.simulate(
                    conditions | plant.truth[0].inputs
                ).objective
            if optimum is not None:
                best |= {f"best.{name}": x for name, x in optimum.inputs.items()}
                best["best"] = optimum.objective
            known[key] = best
        rows.append({"earned": state.objective, **known[key]})
    return pd.DataFrame(rows, plant.to_frame().index, dtype=float)


def summary(loop: rto.Loop, earned: pd.DataFrame | None, start: int = 0) -> str:
    """Describe a run from its record ``start`` in a few lines."""
    history, inputs = loop.history[start:], list(loop.process.inputs)
    frame = history.to_frame()
    counts = ", ".join(f"{n} {status}" for status, n in frame["status"].value_counts().items())
    lines = [f"{len(history)} cycles: {counts}."]
    held = [record.reason.partition(";")[0] for record in history if record.status == "held"]
    latest = {cause(reason): reason for reason in held}  # reasons differ in their figures
    for kind, n in Counter(map(cause, held)).most_common(3):
        lines.append(f"  {n} held: {latest[kind] if held.count(latest[kind]) == n else kind}")
    first, last = (
        [next((r.readings[u] for r in records if u in r.readings), None) for u in inputs]
        for records in (history, history[::-1])
    )
    header, rows = ["", *inputs], [["at the start", *first], ["at the end", *last]]
    if earned is None:
        objective = frame["objective"].dropna()
        if len(objective):
            header.append("objective (model)")
            rows = [[*row, x] for row, x in zip(rows, objective.iloc[[0, -1]], strict=True)]
        return "\n".join([*lines, "", output.table(header, rows)])

    end = earned.iloc[-1]
    rows = [[*row, x] for row, x in zip(rows, earned["earned"].iloc[[0, -1]], strict=True)]
    rows.append(["true optimum", *(end.get(f"best.{u}") for u in inputs), end["best"]])
    lines += ["", output.table([*header, "objective"], rows), ""]
    mean = earned.mean()
    lines.append(
        f"Mean objective: {output.cell(mean['earned'])}, against {output.cell(mean['best'])} at "
        f"the true optimum and {output.cell(mean['unmoved'])} if the plant had been left alone."
    )
    plant: Any = loop.plant
    if abs(end["best"]) > 0:
        gap = abs(end["earned"] / end["best"] - 1)
        lines.append(f"The last cycle is {gap:.2%} from the true optimum.")
    for name, excess in plant.truth[-1].violations.items():
        lines.append(f"It exceeds the limit '{name}' by {excess:.3g}.")
    return "\n".join(lines)


def plot(loop: rto.Loop, earned: pd.DataFrame | None) -> Any:
    """Plot the history, with the truth beside it if that is known."""
    figure = loop.history.plot()
    if earned is not None:
        top, *others = figure.axes
        top.plot(earned["earned"], ".-", color="C2", label="plant, true")
        top.plot(earned["best"], color="k", linewidth=1, label="true optimum")
        for name, axes in zip(loop.process.inputs, others, strict=False):
            if f"best.{name}" in earned:
                axes.plot(earned[f"best.{name}"], color="k", linewidth=1, label="true optimum")
        for axes in figure.axes:
            plotting.legend(axes)
    return figure


def check_options(cycles: int | None, path: Path | None) -> None:
    """Raise before any long work for a wrong ``--cycles`` or ``--plot``."""
    if cycles is not None and cycles < 1:
        raise rto.DataError(f"--cycles must be at least 1, not {cycles}.")
    if path is not None:
        output.check_plot_path(path)


def run_and_report(loop: rto.Loop, cycles: int, path: Path) -> int:
    """Run, print the summary and save the plot. The status is 1 if no cycle found an optimum."""
    start = len(loop.history)
    run_with_progress(loop, cycles)
    earned = earnings(loop.plant)
    print(summary(loop, earned, start))
    output.save_plot(plot(loop, earned), path)
    print(f"Saved the plot as {path}.")
    return int(all(record.optimum is None for record in loop.history[start:]))
