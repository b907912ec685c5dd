"""Tell priors that are too tight from faulty meters."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from pyomo_rto.errors import SolveError
from pyomo_rto.estimation.faults import RIVAL, Diagnosis, diagnose, normal_limit
from pyomo_rto.estimation.fitting import Fitter
from pyomo_rto.estimation.statistics import Suspect


def with_priors_in_doubt(
    fitter: Fitter, plain: Diagnosis, alpha: float
) -> tuple[Diagnosis, list[str]]:
    """Return the faulty meters, and the parameters whose priors the readings contradict.

    A prior that is too tight pulls the fit away from sound meters. So the priors that fail the
    measurement test are let go, worst first, and the meters are tested without them. That account
    stands unless ``plain``, which blames meters alone, needs fewer faults, or as many and fits
    clearly better.
    """
    with suppress(SolveError):
        fit, loose, doubted = plain.first, fitter, []
        while scores := {s.tag: abs(z) for s, z in fit.scores.items() if s.prior}:
            worst = max(scores, key=scores.__getitem__)
            if scores[worst] <= normal_limit(alpha, len(fit.scores)):
                break
            doubted.append(worst)
            loose = loose.without_prior(worst)
            fit = loose()
        if not doubted:
            return plain, []
        other = diagnose(loose, alpha)
        extra = len(doubted) + len(other.steps) - len(plain.steps)
        simpler = plain.explained and extra > 0
        better = plain.fit.chi2 + RIVAL < other.fit.chi2 and extra >= 0
        if plain.steps and (simpler or better):
            return plain, []
        # The priors are the user's word, so they stay in the fit, and the summary names them.
        steps, dropped = [], list[Suspect]()
        for step in other.steps:
            dropped += step.dropped
            steps.append(replace(step, fit=fitter(dropped)))
        return Diagnosis(plain.first, steps, other.undecided), doubted
    return plain, []
