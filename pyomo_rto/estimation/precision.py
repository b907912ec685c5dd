"""Keep what was known of a parameter when the readings lose sight of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from pyomo_rto.errors import SolveError
from pyomo_rto.estimation.fitting import Fitter
from pyomo_rto.estimation.statistics import Statistics
from pyomo_rto.process.problem import TOLERANCE

_FAINT = 10.0  # times the least standard deviation that an estimate has had
_CONTRADICTION = 9.0  # a rise of chi-square


class BestPrecision:
    """Remembers how well each parameter has been seen.

    At a trickle of feed, a fit turns noise into a wild yield. So a parameter that is seen ten
    times worse than it once was gets a prior: its last estimate, as good as it has ever been.
    Readings that contradict that prior still overrule it.
    """

    def __init__(self) -> None:
        self._least: dict[str, float] = {}

    def steadied(
        self, fit: Statistics, last: Mapping[str, float], *, unseen: bool = False
    ) -> Statistics:
        """Return a fit of one set, or another with a prior on each parameter that is faint.

        With ``unseen``, so is one that is not seen at all, as between a laboratory's results.
        """
        stds = dict(
            zip(fit.estimator.free, np.sqrt(fit.covariance.diagonal()).tolist(), strict=True)
        )
        seen = {name: stds[name] for name in last if 0 < stds[name] < math.inf}
        self._least = self._least | {k: min(x, self._least.get(k, x)) for k, x in seen.items()}
        seen = {name: stds[name] for name in last if name in self._least} if unseen else seen
        faint = {
            k: (last[k], self._least[k]) for k, x in seen.items() if x > _FAINT * self._least[k]
        }
        if faint:
            data = fit.points[0].data
            with suppress(SolveError):
                other = Fitter(fit.estimator, [data], {**data.priors, **faint}, steady=True)()
                if other.chi2 < fit.chi2 + _CONTRADICTION:
                    return other
        return fit

    def get_state(self) -> dict[str, float]:
        """Return the least standard deviation of each parameter."""
        return dict(self._least)

    def set_state(self, state: Mapping[str, float]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._least = dict(state)


def unobserved(fit: Statistics, last: Mapping[str, float]) -> set[str]:
    """Return the parameters that a fit of one set has neither moved nor made any more certain."""
    estimator, priors = fit.estimator, fit.points[0].data.priors
    scale = estimator.process.scale
    unmoved = [k for k, x in last.items() if abs(fit.value(k) - x) <= TOLERANCE * scale(k)]
    if not unmoved:
        return set()
    stds = dict(zip(estimator.free, np.sqrt(fit.finite_covariance().diagonal()), strict=True))
    before = {k: priors[k][1] if k in priors else estimator.vague(k) for k in unmoved}
    return {name for name, std in before.items() if stds[name] >= (1 - 1e-9) * std}
