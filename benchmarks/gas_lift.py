"""The default loop's advice on a real gas-lift rig, beside the setpoints of its own RTO.

The runs are those of ``models.gas_lift``. Name their folder in the environment variable
``RTO_GAS_LIFT``. The default is ``shared/data/gas_lift_rig`` beside the checkout. A cycle is 10 s.
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd

import pyomo_rto as rto
from pyomo_rto import plotting
from pyomo_rto.benchmarks._files import data_file
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import gas_lift

INPUTS = [f"gas_setpoint{well}" for well in gas_lift.WELLS]


def replay(path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each cycle's advice, which is NaN where there is none, and the authors' setpoints."""
    frame = pd.read_csv(path, index_col="seconds")
    plant = rto.ReplayPlant(frame, period=10)
    history = rto.Loop(gas_lift.process(), plant).run(plant.cycles)
    advice = [{} if record.optimum is None else record.target for record in history]
    return pd.DataFrame(advice, [record.time for record in history], INPUTS), frame[INPUTS]


def run(quick: bool) -> Result:
    """Replay both runs with hybrid RTO or, if ``quick``, the first."""
    if (folder := data_file("RTO_GAS_LIFT", "gas_lift_rig")) is None:
        return Result([Finding("advice", None, note="needs the rig's runs, in RTO_GAS_LIFT")])
    result = Result()
    for trial in (1,) if quick else (1, 2):
        ours, theirs = replay(folder / f"HRTO_results_trial_{trial}.csv")
        share = 100 * float(ours.notna().all(axis=1).mean())
        apart = float((ours.median() - theirs.median()).abs().max())
        medians = (", ".join(f"{x:.3f}" for x in each.median()) for each in (ours, theirs))
        note = "ours {}; theirs {}".format(*medians)
        result.findings += [
            Finding(
                f"run {trial}: cycles with advice", share, "%", target=">= 80", met=share >= 80
            ),
            Finding(
                f"run {trial}: largest difference of the medians",
                apart,
                "sL/min",
                target="<= 0.05",
                met=apart <= 0.05,
                note=note,
            ),
        ]
        figure, panels = plotting.panels([f"gas to well {i}" for i in gas_lift.WELLS], "seconds")
        for axes, name in zip(panels, INPUTS, strict=True):
            axes.plot(theirs[name], label="the rig's RTO")
            axes.plot(ours[name], ".", label="our advice")
        plotting.legend(panels[0])
        result.plots[f"run-{trial}"] = figure
    return result
