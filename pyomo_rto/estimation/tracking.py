"""Fit cycle after cycle, and keep a faulty meter out of the estimates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyomo_rto.estimation.estimator import DataSet, Estimator, Pairs
from pyomo_rto.estimation.faults import Diagnosis, diagnose, normal_limit, p_value
from pyomo_rto.estimation.fitting import Fitter, on_bounds
from pyomo_rto.estimation.statistics import Statistics, Suspect

_LEAP, _LEAP_SHARE = 50.0, 0.6  # in standard deviations, and as a share of the estimate
_BREAK = 50.0  # a chi-square that grows this many times at a standstill is not the model's doing
_STILL = 0.02  # of an input's range or a disturbance's size


class Tracker:
    """Tells a meter that fails from a model that is wrong, by the cycles before.

    While the model fits, serial elimination finds the meter. A wrong model leaves residuals that
    hide it, so they are taken off the next readings, and it is their change that is tested.
    ``alpha`` is the chance of a false alarm in a cycle.

    Attributes
    ----------
    failed : list
        The suspects that broke away while the plant stood still. For the others, the model may
        just as well be wrong.
    """

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha
        self._residuals: dict[str, float] = {}
        self._given: dict[str, float] = {}
        self._mode: dict[str, str] = {}
        self._wrong = self._broken = False
        self._faulty: list[str] = []
        self.failed: list[str] = []

    def fit(
        self, estimator: Estimator, data: DataSet, priors: Pairs
    ) -> tuple[Statistics, list[str]]:
        """Return the fit without the meters under suspicion, and those meters."""
        process = estimator.process
        given = {k: x for k, x in data.values.items() if k not in process.parameters}
        still = bool(self._given) and all(
            abs(x - self._given.get(k, x)) <= _STILL * process.scale(k) for k, x in given.items()
        )
        if process.modes and self._mode != (mode := dict(process.pinned or {})):
            self._mode, self._residuals, still = mode, {}, False  # other terms, other errors
            self._broken = False
        comparable, read = still or bool(self._faulty), data
        fitter = Fitter(estimator, [data], priors, steady=True)
        found = diagnose(fitter, self.alpha, 1) if self._wrong else diagnose(fitter, self.alpha)
        fit, faulty = found.first, []
        if found.steps and found.explained and (not self._wrong or found.steps[0].dominant):
            faulty = _suspects(found)
        elif found.undecided and comparable and not self._wrong:
            faulty = [suspect.tag for suspect in found.undecided]
        elif self._wrong and comparable and self._residuals and p_value(fit) < self.alpha:
            mended, faulty = self._mend(estimator, data, priors)
            if faulty:
                data = mended
                fit = Fitter(estimator, [data], priors, steady=True)()
        if not faulty and found.steps and not found.explained:
            faulty = _suspects(found)  # it towers over the model's own errors
        if faulty and fit is found.first:
            same = len(faulty) == len(found.dropped)
            fit = found.fit if same else fitter([Suspect(tag) for tag in faulty])
        known = bool(self._residuals) and read.readings.keys() <= {*self._residuals, *self._faulty}
        self._broken = (self._broken or (still and known)) and self._breaks(fit)
        if self._broken:
            data, faulty = self._without_jumps(estimator, read)
            fit, still = Fitter(estimator, [data], priors, steady=True)(), False
        used = fit.points[0].data.readings
        self._residuals = {tag: reading - fit.value(tag) for tag, (reading, _) in used.items()}
        self.failed = [k for k in faulty if k in self.failed or (still and k not in self._faulty)]
        self._given, self._faulty = given, faulty
        self._wrong = p_value(fit) < self.alpha
        return fit, faulty

    def _breaks(self, fit: Statistics) -> bool:
        """Whether the readings have come to contradict each other, whatever the parameters."""
        data = fit.points[0].data
        usual = sum((self._residuals.get(k, 0.0) / s) ** 2 for k, (_, s) in data.readings.items())
        limit = _BREAK * max(usual, fit.dof, 1)
        if fit.chi2 > limit and data.priors:
            fit = Fitter(fit.estimator, [data], {}, steady=True)()
        return fit.chi2 > limit and fit.contradiction() > limit

    def _without_jumps(self, estimator: Estimator, data: DataSet) -> tuple[DataSet, list[str]]:
        """Take out each reading that has left what the last estimates predict.

        Several meters that fail together, as with a lost card, are too many for serial elimination.
        """
        pinned = {name: data.values[name] for name in estimator.free if name in data.values}
        point = estimator.fit(replace(data, pinned={**data.pinned, **pinned}))
        limit = math.sqrt(2) * normal_limit(self.alpha, len(data.readings))
        jumped = {}
        for tag, (reading, std) in data.readings.items():
            expected = float(point.numbers[estimator.place[tag]]) + self._residuals.get(tag, 0.0)
            if abs(reading - expected) > limit * std:
                jumped[tag] = (expected, std)
        if self._wrong:  # as in _mend
            return replace(data, readings={**data.readings, **jumped}), list(jumped)
        return data.without(jumped), list(jumped)

    def _mend(
        self, estimator: Estimator, data: DataSet, priors: Pairs
    ) -> tuple[DataSet, list[str]]:
        """Replace the readings whose residuals have jumped by what the others say of them.

        Leaving them out would shift a wrong model's estimates to another compromise.
        """
        last = self._residuals
        shifted = {
            tag: (reading - last[tag], math.sqrt(2) * std)
            for tag, (reading, std) in data.readings.items()
            if tag in last
        }
        fitter = Fitter(estimator, [replace(data, readings=shifted)], priors, steady=True)
        change = diagnose(fitter, self.alpha)
        faulty = _suspects(change) if change.explained else []
        if not faulty:
            if change.explained or not self._faulty:
                return data, []
            faulty = [tag for tag in self._faulty if tag in data.readings]  # moved: cannot tell
        fit = fitter([Suspect(tag) for tag in faulty])
        mended = {k: (fit.value(k) + last.get(k, 0.0), data.readings[k][1]) for k in faulty}
        return replace(data, readings={**data.readings, **mended}), faulty

    def get_state(self) -> dict[str, Any]:
        """Return what the last cycle left."""
        return {
            "residuals": dict(self._residuals),
            "given": dict(self._given),
            "failed": list(self.failed),
            "mode": dict(self._mode),
            "wrong": self._wrong,
            "broken": self._broken,
            "faulty": list(self._faulty),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._residuals, self._given = dict(state["residuals"]), dict(state["given"])
        self.failed = list(state.get("failed", ()))
        self._mode, self._broken = dict(state.get("mode", {})), state.get("broken", False)
        self._wrong, self._faulty = state["wrong"], list(state["faulty"])


class Leaps:
    """Doubts a huge change of an estimate that no other meter supports, until it comes again."""

    def __init__(self) -> None:
        self._accepted: dict[str, float] = {}
        self._doubted: dict[str, float] = {}

    def doubt(self, fit: Statistics) -> list[str]:
        """Return the parameters in doubt. If there are none, the fit is accepted."""
        estimator, last, doubted = fit.estimator, self._accepted, self._doubted
        std = dict(zip(estimator.free, (fit.covariance.diagonal() ** 0.5).tolist(), strict=True))
        found = {k: fit.value(k) for k in estimator.process.parameters if std[k] < math.inf}
        self._doubted = {}
        if fit.dof < 1 or fit.chi2 > _LEAP**2:
            bound = on_bounds(fit)
            for name in (name for name in found if name in last):
                x, leap = found[name], abs(found[name] - last[name])
                huge = leap > _LEAP_SHARE * abs(last[name]) or name in bound
                again = name in doubted and abs(x - doubted[name]) < leap
                if leap > _LEAP * std[name] and huge and not again:
                    self._doubted[name] = x
        names = list(self._doubted)
        if names:
            self._doubted = found
        else:
            self._accepted = last | found
        return names

    def get_state(self) -> dict[str, Any]:
        """Return the last estimates that were accepted, and those in doubt."""
        return {"accepted": dict(self._accepted), "doubted": dict(self._doubted)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._accepted, self._doubted = dict(state["accepted"]), dict(state["doubted"])


def _suspects(found: Diagnosis) -> list[str]:
    """Every meter that may be the faulty one: to leave out the wrong one would do more harm."""
    return list(dict.fromkeys(s.tag for step in found.steps for s in (*step.dropped, *step.rivals)))
