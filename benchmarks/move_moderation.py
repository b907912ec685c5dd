"""Large moves that moderation removes, and what it costs (Ronholm and Marlin, 2002).

The paper's reactor is unpublished and its results are in words, so each of its scenarios has a
stand-in on the noisy Williams-Otto reactor without bounds. Each run is paired with an unmoderated
one on the same noise. A move is large if its scaled length is above the 90th percentile of the
unmoderated moves.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import noisy_reactor

RANGES = {"FB": 1.0, "T": 10.0}
_UCL = 5.991
_A1 = noisy_reactor.FACTORS["A1"]
_EVENTS: dict[str, Callable[[int, bool], dict[str, float]]] = {
    "step": lambda cycle, late: {"A1": (1.5 if late else 1.0) * _A1},
    "decay": lambda cycle, late: {"A1": (1 - 0.003 * cycle) * _A1},
    "bias": lambda cycle, late: {"offset": 3.0 * late},
    "impurity": lambda cycle, late: {"impurity": 0.05 * late},
}


class Case(NamedTuple):
    """A plant, a model of it, and whether the Hotelling test is on."""

    event: str = "step"
    noise: float = 1.0
    missing: tuple[str, ...] = ()
    feed: float = 1.8275
    reactions: int = 3
    tested: bool = True


class Scenario(NamedTuple):
    """A case, the moderation's settings, and the percentage of large moves that must go."""

    case: Case
    theta: float = 10.0
    weighted: str | None = None
    wanted: float | None = 40.0


SCENARIOS = {
    "step in A1": Scenario(Case()),
    "step in A1, theta 100": Scenario(Case(), theta=100.0),
    "slow decay": Scenario(Case("decay")),
    "thermometer bias": Scenario(Case("bias")),
    "feed impurity": Scenario(Case("impurity")),
    "twice the noise": Scenario(Case(noise=2.0)),
    "no test": Scenario(Case(tested=False)),
    "no XA, XE": Scenario(Case(missing=("XA", "XE"))),
    "no XP, XG": Scenario(Case(missing=("XP", "XG"))),
    "no XP, XG, no test": Scenario(Case(missing=("XP", "XG"), tested=False)),
    "feed A 1.2": Scenario(Case(feed=1.2)),
    "feed A 2.4": Scenario(Case(feed=2.4)),
    "wrong model": Scenario(Case(reactions=2), wanted=None),
    "wrong model, no test": Scenario(Case(reactions=2, tested=False), wanted=10.0),
    "weight 10 on FB": Scenario(Case(), weighted="FB"),
    "weight 10 on T": Scenario(Case(), weighted="T"),
}


class Runs(NamedTuple):
    """The scaled moves of several runs together, and each run's total of the true profit."""

    moves: np.ndarray
    totals: np.ndarray


def simulate(case: Case, move: Any, runs: int, cycles: int) -> Runs:
    """Run one case with each seed. Its event comes half-way."""
    process = noisy_reactor.process(
        bounded=False, missing=case.missing, feed=case.feed, reactions=case.reactions
    )
    plant = noisy_reactor.plant(
        feed=case.feed,
        noise=case.noise,
        schedule=lambda cycle: _EVENTS[case.event](cycle, cycle + 1 >= cycles // 2),
    )
    gate = rto.HotellingTest(ucl=_UCL) if case.tested else None
    loop = rto.Loop(process, plant, adaptation=noisy_reactor.KnownFeed(), analysis=gate, move=move)
    fresh, moves, totals = (loop.get_state(), plant.get_state()), [], []
    for seed in range(runs):
        loop.set_state(fresh[0])
        plant.set_state(fresh[1])
        plant.seed = seed
        for record in loop.run(cycles)[-cycles:]:
            if record.setpoints:
                moves.append(
                    [(record.setpoints[u] - record.readings[u]) / RANGES[u] for u in RANGES]
                )
        plant.read()
        totals.append(sum(truth.objective or 0.0 for truth in plant.truth[-cycles:]))
    return Runs(np.array(moves), np.array(totals))


def moderation(scenario: Scenario) -> rto.MoveModeration:
    """Return the stage of a scenario."""
    return rto.MoveModeration(
        scenario.theta,
        weights={scenario.weighted: 10.0} if scenario.weighted else None,
        ranges=RANGES,
        ucl=_UCL if scenario.case.tested else None,
        cap=2.0,
        ridge=True,
    )


def lengths(runs: Runs, weighted: str | None = None) -> np.ndarray:
    """The length of each move, or of its part in the ``weighted`` input."""
    columns = [i for i, name in enumerate(RANGES) if weighted in (None, name)]
    return np.asarray(np.linalg.norm(runs.moves[:, columns], axis=1))


def removed(plain: np.ndarray, moderated: np.ndarray) -> float:
    """The percentage of large moves that went, from the two sets of lengths."""
    large = np.quantile(plain, 0.9)
    return float(100 * (1 - (moderated > large).sum() / max((plain > large).sum(), 1)))


def run(quick: bool = False) -> Result:
    """Run each scenario: 10 runs of 100 cycles, or one of 24, which is too short for a verdict."""
    runs, cycles = (1, 24) if quick else (10, 100)
    unmoderated = cache(lambda case: simulate(case, None, runs, cycles))
    findings, drawn, pairs = [], {}, {}
    for name, scenario in SCENARIOS.items():
        plain = unmoderated(scenario.case)
        moderated = simulate(scenario.case, moderation(scenario), runs, cycles)
        pairs[name] = plain, moderated
        drawn[name] = [lengths(each, scenario.weighted) for each in (plain, moderated)]
        share, wanted = removed(*drawn[name]), scenario.wanted
        changes = 100 * (moderated.totals - plain.totals) / plain.totals
        findings += [
            Finding(
                f"{name}: large moves removed",
                share,
                "%",
                target=f">= {wanted:g}" if wanted else "",
                met=None if quick or wanted is None else share >= wanted,
            ),
            Finding(
                f"{name}: change in profit",
                float(changes.mean()),
                "%",
                (float(changes.min()), float(changes.max())),
                target="> -0.5" if wanted else "",
                met=None if quick or wanted is None else bool(changes.mean() > -0.5),
            ),
        ]
    findings += [] if quick else _claims(pairs)
    return Result(findings, {"large-moves": _histograms(drawn)})


def _claims(pairs: dict[str, tuple[Runs, Runs]]) -> list[Finding]:
    """The paper's claims in words, each as a figure whose sign would show it."""

    def change(name: str, base: str, which: int) -> float:
        return float(100 * (pairs[name][1].totals.mean() / pairs[base][which].totals.mean() - 1))

    def share(name: str) -> float:
        return removed(*map(lengths, pairs[name]))

    loss, more = -change("no test", "no test", 0), -share("no XP, XG")
    gap = change("wrong model, no test", "no test", 1)
    low, middle, high = map(share, ("feed A 1.2", "step in A1", "feed A 2.4"))
    trend = (middle - low) * (high - middle) > 0 and abs(high - low) > 25  # which seeds can give
    claims = [
        ("4.2: loss of profit without the test", loss, "a small loss", loss > 0),
        ("4.3: added large moves with sensors missing", more, "more of them", more > 0),
        ("4.4: large moves removed, most feed less least", high - low, "a trend", trend),
        ("4.5: wrong model's profit without the test", gap, "a recovery", gap > -1),
    ]
    return [
        Finding(f"section {name}", x, "%", note=f"the paper reports {claim}", reproduced=bool(true))
        for name, x, claim, true in claims
    ]


def _histograms(drawn: dict[str, list[np.ndarray]]) -> Any:
    """Figure 3 of the paper, for each scenario."""
    from matplotlib import pyplot

    figure, grid = pyplot.subplots(4, 4, figsize=(12, 9), layout="constrained")
    for axes, (name, pair) in zip(grid.flat, drawn.items(), strict=True):
        axes.hist(pair, 12, label=["unmoderated", "moderated"])
        axes.axvline(np.quantile(pair[0], 0.9), color="0.4", linestyle="--", label="large")
        axes.set_title(name, fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("scaled length of the move")
    figure.supylabel("moves")
    return figure
