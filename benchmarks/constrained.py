"""Modifier adaptation on the noisy, constrained Williams-Otto reactor, against Gaussian processes.

The set-up is that of the runs stored in the repository omega-icl/ma-gp (commit 15e75e6): five
given points and then twenty iterations, scored on the noise-free plant. The figures to beat are
those of its variant with the best final profit.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

import pyomo_rto as rto
from pyomo_rto import plotting
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import williams_otto

OPTIMUM = 75.820
GIVEN = ((5.7, 74), (6.35, 74.9), (6.6, 75), (6.75, 79), (6.9, 83))
ITERATIONS = 20


class _Primed:
    """A plant that visits the given points, with the optimiser switched off until the last."""

    def __init__(self, plant: rto.SimulatedPlant) -> None:
        self.plant = plant

    def read(self) -> dict[str, float]:
        if (count := len(self.plant.truth)) < len(GIVEN):
            self.plant.write(dict(zip(("FB", "T"), GIVEN[count], strict=True)))
        return self.plant.read()

    def status(self) -> dict[str, bool]:
        return {"enabled": len(self.plant.truth) >= len(GIVEN)}

    def write(self, setpoints: Mapping[str, float]) -> list[str]:
        return self.plant.write(setpoints)


def trials(seeds: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the true profit and the largest excess of a limit, by seed and iteration."""
    process = williams_otto.process(constrained=True)
    truth = williams_otto.true_process(constrained=True)
    profits, excesses = [], []
    for seed in seeds:
        plant = rto.SimulatedPlant(truth, seed=seed)
        loop = rto.Loop(process, _Primed(plant), adaptation=rto.ModifierAdaptation())
        loop.run(len(GIVEN) + ITERATIONS)
        states = plant.truth[len(GIVEN) :]
        profits.append([state.objective for state in states])
        excesses.append([max(s.limits[k].excess for k in ("limit_A", "limit_G")) for s in states])
    return np.array(profits), np.array(excesses)


def run(quick: bool) -> Result:
    """Score the default ``ModifierAdaptation`` over 30 seeds, or 5 if ``quick``."""
    profits, excesses = trials(range(5 if quick else 30))
    losses, final = OPTIMUM - profits, profits[:, -1]
    median = float(np.median(final))
    findings = [
        Finding(
            "median profit at iteration 20",
            median,
            spread=(float(final.min()), float(final.max())),
            published=74.74,
            target="> 74.74",
            met=median > 74.74,
        )
    ]
    for name, each, unit, stored in (
        ("mean loss over the last five", losses[:, -5:].mean(axis=1), "", 1.27),
        ("summed loss", losses.sum(axis=1), "", 361.0),
        ("points beyond a limit by over 0.001", 100 * (excesses > 1e-3).mean(axis=1), "%", 4.7),
    ):
        mean, spread = float(each.mean()), (float(each.min()), float(each.max()))
        findings.append(Finding(name, mean, unit, spread, stored, f"< {stored:g}", mean < stored))

    figure, panels = plotting.panels(["profit", "largest excess"], "iteration")
    iterations = np.arange(1, ITERATIONS + 1)
    for axes, table, level, label in zip(
        panels, (profits, excesses), (OPTIMUM, 0.0), ("optimum", "limit"), strict=True
    ):
        axes.fill_between(iterations, table.min(0), table.max(0), alpha=0.3, label="all seeds")
        axes.plot(iterations, np.median(table, axis=0), label="median")
        axes.axhline(level, color="0.4", linestyle="--", linewidth=0.9, label=label)
        axes.set_xticks(iterations[1::2])
        plotting.legend(axes)
    return Result(findings, {"profit": figure})
