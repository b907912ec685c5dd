"""Fit cycle after cycle, and keep a meter that the others contradict out of the estimates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_rto.estimation.estimator import DataSet, Estimator, Pairs
from pyomo_rto.estimation.faults import diagnose, p_value
from pyomo_rto.estimation.fitting import Fitter, on_bounds
from pyomo_rto.estimation.statistics import Statistics, Suspect

_STILL = 0.02  # of an input's range or a disturbance's size
# The model's credit rises by one for each cycle that it fits, and falls by three for any other.
_LEAST, _PROVEN, _MOST = -3, 8, 12


class Elimination:
    """Serial elimination, as far as the model has earned the right to accuse a meter.

    A misfit that comes with a move is the model's, until the model has fitted for a long time. A
    model that does not fit may accuse only a meter that towers over its own errors. ``alpha`` is
    the chance of a false alarm in a cycle.
    """

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha
        self._given: dict[str, float] = {}
        self._faulty: list[str] = []
        self._credit = 0

    def fit(
        self, estimator: Estimator, data: DataSet, priors: Pairs
    ) -> tuple[Statistics, list[str]]:
        """Return the fit without the meters under suspicion, and those meters."""
        process, before = estimator.process, self._given
        self._given = {k: x for k, x in data.values.items() if k not in process.parameters}
        still = all(
            abs(x - before.get(k, x)) <= _STILL * process.scale(k) for k, x in self._given.items()
        )
        entitled = self._credit >= (0 if still or self._faulty else _PROVEN)
        fitter = Fitter(estimator, [data], priors, steady=True)
        found = diagnose(fitter, self.alpha) if entitled else diagnose(fitter, self.alpha, 1)
        fit, suspects = found.first, []
        if found.steps and (found.steps[0].dominant or (entitled and found.explained)):
            # To leave out the wrong one would do more harm, so its rivals go too.
            suspects = [s for step in found.steps for s in (*step.dropped, *step.rivals)]
        elif entitled and before:
            suspects = found.undecided
        self._faulty = list(dict.fromkeys(suspect.tag for suspect in suspects))
        if self._faulty:
            same = len(self._faulty) == len(found.dropped)
            fit = found.fit if same else fitter([Suspect(tag) for tag in self._faulty])
            # Any model fits the rest if nothing is left to check it, so that proves nothing.
            if self._credit <= 0 and fit.dof <= len(on_bounds(fit)):
                fit, self._faulty = found.first, []
        fits = p_value(fit) >= self.alpha
        self._credit = min(self._credit + 1, _MOST) if fits else max(self._credit - 3, _LEAST)
        return fit, self._faulty

    def get_state(self) -> dict[str, Any]:
        """Return what the last cycle left."""
        return {"given": dict(self._given), "faulty": list(self._faulty), "credit": self._credit}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned, or that a format 1 store holds."""
        self._given = dict(state.get("given", {}))
        self._faulty = list(state.get("faulty", ()))
        self._credit = state.get("credit", _LEAST if state.get("wrong") else 0)
