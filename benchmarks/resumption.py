"""The stopped and resumed runs of the benchmark ``faults``."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import pyomo_rto as rto
from pyomo_rto import adaptation
from pyomo_rto.benchmarks.results import Finding
from pyomo_rto.models import williams_otto, williams_otto_dynamic


def measure(folder: Path, quick: bool) -> list[Finding]:
    """Make the loop, its stages and its process anew every third cycle."""
    steady, dynamic, modifiers = williams_otto, williams_otto_dynamic, rto.ModifierAdaptation

    def estimating(gradients: Any) -> dict[str, Any]:
        return {"adaptation": modifiers(gradients=gradients)}

    def transient(**options: Any) -> dict[str, Any]:
        return estimating(rto.TransientGradients(settling_time=dynamic.SETTLING_TIME, **options))

    def gated(stage: Any, gate: Any) -> dict[str, Any]:
        return {"adaptation": stage, "analysis": gate, "move": rto.MoveModeration()}

    cases: dict[str, tuple[Any, Callable[[], dict[str, Any]]]] = {
        "two-step": (steady, lambda: {"adaptation": rto.TwoStep(filter=0.5)}),
        "two-step, gated": (steady, lambda: gated(rto.TwoStep(), rto.OverlapTest())),
        "biases": (steady, lambda: {"adaptation": modifiers(gradients=False, filter=0.5)}),
        "modifiers": (steady, lambda: {"adaptation": modifiers()}),
        "modifiers, gated": (steady, lambda: gated(modifiers(), rto.ProfitTest())),
        "finite differences": (steady, lambda: estimating(adaptation.FiniteDifferences())),
        "Broyden": (steady, lambda: estimating(adaptation.BroydenGradients())),
        "dual": (steady, lambda: estimating(adaptation.DualGradients())),
        "ISOPE": (steady, lambda: {"adaptation": adaptation.ISOPE()}),
        "nested modifiers": (steady, lambda: {"adaptation": adaptation.NestedModifierAdaptation()}),
        "RELS": (dynamic, lambda: estimating(adaptation.RELS())),
        "transients": (dynamic, transient),
        "transients with dynamics": (dynamic, lambda: transient(dynamics=dynamic.dynamic_model())),
    }
    cycles, findings = 6 if quick else 24, []
    if quick:
        cases = {name: cases[name] for name in ("two-step, gated", "modifiers", "transients")}
    for number, (name, (case, stages)) in enumerate(cases.items()):
        process, plant = steady.process(), case.plant()
        unbroken = rto.Loop(process, case.plant(), **stages()).run(cycles)
        for _ in range(cycles // 3):
            with rto.Loop(
                steady.process(), plant, store=folder / f"{number}.db", **stages()
            ) as loop:
                resumed = loop.run(3)
        pairs = list(zip(unbroken, resumed, strict=True))
        gaps = [
            abs(x - b.setpoints.get(tag, np.inf)) / process.scale(tag)
            for a, b in pairs
            for tag, x in a.setpoints.items()
        ]
        differing, gap = sum(a.status != b.status for a, b in pairs), max(gaps, default=np.nan)
        findings.append(
            Finding(
                f"resumed, {name}: largest difference in a setpoint",
                gap,
                "of its range",
                target="<= 1e-6",
                met=gap <= 1e-6 and not differing,
                note=f"{differing} of {cycles} decisions differ",
            )
        )
    return findings
