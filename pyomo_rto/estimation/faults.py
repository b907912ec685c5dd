"""Find faulty meters by the measurement test with serial elimination.

A wrong model, or noise that is understated, makes many residuals large at once, and removing
enough meters would cure that too. So an elimination stands only if it leaves at least half of the
redundancy, and either the remaining data pass the global test or the fault towers over them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pyomo_rto.errors import SolveError
from pyomo_rto.estimation.statistics import Statistics, Suspect

RIVAL = 3.84  # a hypothesis that leaves a chi-square within this of the best is not ruled out
_EXPLAINED = 1e-4  # the level of the global test on what is left
_ROUNDS = 100
_MANY = 20
_TRIALS = 8


def normal_limit(alpha: float, tests: int) -> float:
    """Sidak's limit on the size of ``tests`` standard normals, for an overall level ``alpha``."""
    return float(-special.ndtri(_each(alpha, tests) / 2))


def _each(alpha: float, tests: int) -> float:
    return -math.expm1(math.log1p(-alpha) / max(tests, 1))


def p_value(fit: Statistics) -> float:
    """The chance of a chi-square as large as the fit's. Without redundancy it is 1."""
    return float(special.chdtrc(fit.dof, fit.chi2)) if fit.dof > 0 else 1.0


@dataclass
class Step:
    """One round of elimination.

    Attributes
    ----------
    dropped, fit
        What was left out, best first, and the fit without it.
    ties, rivals
        What explains the data exactly as well as the best, and that or nearly as well.
    dominant
        Whether it stands out even if the noise is judged by the remaining residuals.
    """

    dropped: list[Suspect]
    fit: Statistics
    ties: list[Suspect]
    rivals: list[Suspect]
    dominant: bool


@dataclass
class Diagnosis:
    """The fit to all the readings, and the eliminations that stand.

    ``undecided`` holds meters of which one is at fault, when too few are left to tell which.
    """

    first: Statistics
    steps: list[Step] = field(default_factory=list)
    undecided: list[Suspect] = field(default_factory=list)

    @property
    def fit(self) -> Statistics:
        """The fit without the faulty readings."""
        return self.steps[-1].fit if self.steps else self.first

    @property
    def dropped(self) -> list[Suspect]:
        """The faulty readings."""
        return [suspect for step in self.steps for suspect in step.dropped]

    @property
    def explained(self) -> bool:
        """Whether the model and the stated noise account for the remaining readings."""
        return p_value(self.fit) > _EXPLAINED


def diagnose(
    refit: Callable[[Collection[Suspect]], Statistics], alpha: float, rounds: int = _ROUNDS
) -> Diagnosis:
    """Eliminate the worst reading while one fails the test at the overall level ``alpha``."""
    found = Diagnosis(refit(()))
    first = found.first
    meters = {tag for point in first.points for tag in point.data.readings}
    parameters = first.estimator.process.parameters.keys()
    for _ in range(rounds if len(meters) > 1 else 0):  # only other meters can accuse a meter
        scores = {suspect: abs(z) for suspect, z in found.fit.scores.items()}
        limit = normal_limit(alpha, len(scores))
        top = max(scores.values(), default=0.0)
        if top <= limit:
            break
        if (
            found.fit.dof >= 2 * _MANY
            and top < limit * np.median([*scores.values()]) / 0.6745 / 1.5
        ):
            break  # the whole plant scatters as widely as this
        bar = max(limit**2, top**2 * (1 - 1e-6) - RIVAL)
        near = [suspect for suspect, z in scores.items() if z**2 > bar]
        near.sort(key=lambda suspect: -round(scores[suspect] / top, 6))
        if any(suspect.prior for suspect in near):
            break  # the parameter may have changed
        trials = _trials(refit, found.dropped, near, limit)
        if not trials:
            break
        best = min(trials, key=lambda suspect: round(trials[suspect].chi2 / top**2, 6))
        dropped, after = _with_spikes(best, scores, limit, len(first.points)), trials[best]
        gaps = {s: top**2 - scores[s] ** 2 for s in near}
        gaps |= {s: trial.chi2 - after.chi2 for s, trial in trials.items()}
        if len(dropped) > 1:
            after = refit(found.dropped + dropped)
        rivals = [
            s
            for s in near
            if s.tag != best.tag and s not in dropped and gaps[s] <= RIVAL
            if abs(after.scores.get(s, 0.0)) <= limit
        ]
        lost = parameters & set(after.undetermined) - set(first.undetermined)
        # Balances are trusted further than a model that needs fitting.
        if 2 * after.dof < first.dof + bool(parameters and found.steps) or lost:
            if not found.steps and rivals and p_value(after) > _EXPLAINED:
                found.undecided = [best, *rivals]
            break
        ties = [suspect for suspect in rivals if gaps[suspect] <= 2e-5 * top**2]
        studentised = -special.stdtrit(after.dof, _each(alpha, len(scores)) / 2)
        dominant = top**2 > studentised**2 * after.chi2 / after.dof
        found.steps.append(Step(dropped, after, ties, rivals, bool(dominant)))
    if not found.explained:
        while found.steps and not found.steps[-1].dominant:
            found.steps.pop()
    return found


def _trials(
    refit: Callable[[Collection[Suspect]], Statistics],
    dropped: list[Suspect],
    near: list[Suspect],
    limit: float,
) -> dict[Suspect, Statistics]:
    """Fit without the best suspect, and without each that explains the same error.

    Curvature and bounds can separate what the first-order test cannot.
    """
    trials: dict[Suspect, Statistics] = {}
    for suspect in near:
        leader = next(iter(trials), None)
        if leader is not None and (
            suspect.row != leader.row or abs(trials[leader].scores.get(suspect, 0.0)) > limit
        ):
            continue
        with suppress(SolveError):
            trials[suspect] = refit([*dropped, suspect])
        if len(trials) == _TRIALS:
            break
    return trials


def _with_spikes(
    worst: Suspect, scores: dict[Suspect, float], limit: float, sets: int
) -> list[Suspect]:
    """Among many sets, a spike hardly reaches the others, so each can lose its worst at once."""
    if worst.row is None or sets < _MANY:
        return [worst]
    bar = max(limit, scores[worst] / 2)
    if any(z > bar for suspect, z in scores.items() if suspect.row is None):
        return [worst]
    by_row: dict[int | None, Suspect] = {worst.row: worst}
    for suspect in sorted((s for s, z in scores.items() if z > bar), key=lambda s: -scores[s]):
        by_row.setdefault(suspect.row, suspect)
    return list(by_row.values())
