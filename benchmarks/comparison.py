"""Every scheme on every case, ranked by its loss of profit.

Add your own with ``rto.Study(schemes() | mine, scenarios() | my_cases)``, or put them in a file
for ``pyomo-rto study``.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import three_processes, williams_otto, williams_otto_dynamic

__all__ = ["run", "scenarios", "schemes"]


def _modifiers(gradients: Any) -> dict[str, Any]:
    return {"adaptation": rto.ModifierAdaptation(gradients=gradients)}


def _transients(process: rto.Process, plant: Any) -> rto.Loop:
    """Take the plant to settle in six of its periods, or else in an hour."""
    gradients = rto.TransientGradients(settling_time=6 * getattr(plant, "period", 600))
    return rto.Loop(process, plant, **_modifiers(gradients))


def schemes() -> dict[str, Any]:
    """Return the published methods and the package's defaults, as schemes for a study."""
    return {
        "two-step, as published": {"adaptation": rto.TwoStep(bias=False)},
        "two-step": {"adaptation": rto.TwoStep()},
        "two-step, input filter": {"move": rto.InputFilter(0.6)},
        "two-step, Hotelling test": {"analysis": rto.HotellingTest()},
        "two-step, overlap test": {"analysis": rto.OverlapTest(0.5)},
        "two-step, move moderation": {"move": rto.MoveModeration()},
        "constraint adaptation": {"adaptation": rto.ModifierAdaptation(gradients=False)},
        "modifier adaptation": {"adaptation": rto.ModifierAdaptation()},
        "modifiers, finite differences": _modifiers(rto.FiniteDifferences()),
        "modifiers, dual": _modifiers(rto.DualGradients()),
        "modifiers, Broyden": _modifiers(rto.BroydenGradients()),
        "modifiers, RELS": _modifiers(rto.RELS()),
        "modifiers, nested": {"adaptation": rto.NestedModifierAdaptation()},
        "modifiers, transients": _transients,
        "ISOPE": {"adaptation": rto.ISOPE()},
    }


def scenarios() -> dict[str, rto.Scenario]:
    """Return the cases, as scenarios for a study. The slow reactor takes six cycles to settle."""
    wrong, true = williams_otto.process, williams_otto.true_process
    return {
        "reactor, right model": rto.Scenario(true, schedule={10: {"k2": 9e8}}),
        "reactor, wrong model": rto.Scenario(wrong, truth=true),
        "reactor with limits": rto.Scenario(
            partial(wrong, constrained=True),
            truth=partial(true, constrained=True),
            start={"FB": 6.9, "T": 83.0},
        ),
        "slow reactor": rto.Scenario(
            wrong, truth=true, plant=lambda seed: williams_otto_dynamic.plant(seed=seed)
        ),
        "three processes": rto.Scenario(
            three_processes.process, truth=three_processes.true_process
        ),
    }


def run(quick: bool = False) -> Result:
    """Run the study, and report each scheme's mean loss over the last quarter of a run."""
    study = rto.Study(schemes(), scenarios(), seeds=1 if quick else 10, cycles=6 if quick else 40)
    result = study.run(workers=1 if quick else None)
    findings = []
    for (scenario, scheme), runs in result.to_frame().groupby(["scenario", "scheme"], sort=False):
        name, losses = f"{scenario}: {scheme}", runs["final_loss"].dropna()
        if losses.empty:
            findings.append(Finding(name, None, note=runs["error"].iloc[0]))
            continue
        note = f"{runs['moves'].mean():.0f} moves, {runs['violating'].mean():.0%} beyond a limit"
        spread = (losses.min(), losses.max())
        findings.append(Finding(name, losses.mean(), "final loss", spread, note=note))
    return Result(findings, {"loss": result.plot("final_loss")})
