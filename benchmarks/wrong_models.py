"""The untuned loop on random plants whose models are wrong in eleven ways.

The plants are those of ``models.random_plants``. The defaults were chosen on seeds below 1,000,
and this benchmark uses seeds from 1,000 on.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

import pyomo_rto as rto
from pyomo_rto import plotting
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models.random_plants import KINDS, RandomPlant

SIZES, NOISES = (2, 5, 10, 20), (0.001, 0.01, 0.03)
FIRST_SEED = 1000


def plant_of(kind: str, seed: int) -> RandomPlant:
    """Return a kind's plant. Any 24 seeds in a row give every size, noise and step limit."""
    turn = seed + 5 * list(KINDS).index(kind)
    return RandomPlant(
        kind,
        inputs=SIZES[turn % 4],
        noise=NOISES[turn % 3],
        limited_steps=turn % 8 in (0, 2, 5, 7),
        seed=seed,
    )


def trials(
    seeds: Iterable[int], stages: Callable[[], dict[str, Any]] = dict, kinds: Iterable[str] = KINDS
) -> pd.DataFrame:
    """Return a row for each run: its score, and the shares of cycles beyond a limit."""
    rows = []
    for seed in seeds:
        for kind in kinds:
            plant = plant_of(kind, seed)
            rto.Loop(plant.process(), plant, **stages()).run(plant.cycles)
            worst = plant.excesses().max(axis=1)
            rows.append((kind, seed, plant.score(), (worst > 1e-3).mean(), (worst > 3).mean()))
    return pd.DataFrame(rows, columns=["kind", "seed", "score", "beyond", "far beyond"])


def careful() -> dict[str, Any]:
    """Return the stages of a loop with modifiers and a back-off."""
    return {"adaptation": rto.ModifierAdaptation(), "analysis": rto.BackOff(0.95)}


def _spread(scores: pd.Series) -> tuple[float, float]:
    return float(scores.min()), float(scores.max())


def run(quick: bool) -> Result:
    """Run 220 plants with the default loop and 88 with modifiers, or 11 and 2 if ``quick``."""
    default = trials(range(FIRST_SEED, FIRST_SEED + (1 if quick else 20)))
    kinds = ["drift", "slopes"] if quick else list(KINDS)
    modifiers = trials(range(FIRST_SEED, FIRST_SEED + (1 if quick else 8)), careful, kinds)

    def finding(name: str, value: float, unit: str, sign: str, target: float) -> Finding:
        met = value >= target if sign == ">=" else value <= target
        # A handful of plants says little about a median or a rate.
        return Finding(name, value, unit, target=f"{sign} {target:g}", met=None if quick else met)

    beyond = 100 * modifiers[modifiers["kind"] != "steps"].groupby("kind")["beyond"].mean()
    far = 100 * default["far beyond"].mean()
    findings = [
        finding("default loop: worst score", default["score"].min(), "", ">=", 0.5),
        finding("default loop: median score", default["score"].median(), "", ">=", 0.97),
        finding("default loop: cycles 3 std beyond a limit", far, "%", "<=", 3),
        finding("modifiers, back-off: median score", modifiers["score"].median(), "", ">=", 0.96),
        finding("modifiers, back-off: beyond a limit, worst kind", beyond.max(), "%", "<=", 10),
    ]
    for label, runs, column in (
        ("default loop", default, "far beyond"),
        ("modifiers, back-off", modifiers, "beyond"),
    ):
        for kind, own in runs.groupby("kind", sort=False):
            note = f"{own[column].mean():.1%} of cycles {column} a limit"
            scores = own["score"]
            findings.append(
                Finding(f"{label}: {kind}", scores.median(), spread=_spread(scores), note=note)
            )

    figure, (axes,) = plotting.panels(["share of the available gain"], "kind of model")
    for shift, label, runs in ((-0.15, "default loop", default), (0.15, "modifiers", modifiers)):
        places = runs["kind"].map(list(KINDS).index) + shift
        axes.plot(places, runs["score"], ".", alpha=0.6, label=label)
    axes.set_xticks(range(len(KINDS)), list(KINDS), rotation=30, ha="right")
    plotting.legend(axes)
    return Result(findings, {"scores": figure})
