"""Find the violations of a limit that no gate may leave standing."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from pyomo_rto.analysis.appraisal import Appraisal
from pyomo_rto.errors import RTOError, SolveError
from pyomo_rto.stages import Cycle

_CLEAR = 3.0  # standard deviations
_RUN = 5  # cycles
_SAME = 1e-3  # of a violation: two estimates that differ by less have no noise


class LimitWatch:
    """Finds the violations for which the loop overrules every gate.

    On an active limit, half of the estimates put the target a little beyond it. So a violation
    counts if the new optimum lessens it, and noise does not explain it. That is so when

    - it is three standard deviations large, alone or as a mean over the cycles that it has lasted;
    - it shows in five cycles running;
    - the estimates have no covariance, or show none of the noise that it claims; or
    - it has used up the whole of a back-off, since the target was not on the limit itself.
    """

    def __init__(self) -> None:
        self._runs: dict[str, int] = {}
        self._recent: dict[str, list[float]] = {}

    def violated(self, cycle: Cycle) -> list[str]:
        """Return the limits that the target violates beyond doubt. Call this once a cycle."""
        appraisal = cycle.appraisal
        target = appraisal.target
        if not appraisal.limits:
            return []
        left = np.maximum(appraisal.beyond(), 0.0)
        try:
            cure = appraisal.beyond(target) - left
        except SolveError:
            return list(cycle.present.unmet) if cycle.present else []
        beyond = cure > appraisal.round_off
        pairs = zip(appraisal.limits, cure.tolist(), strict=True)
        self._recent = {name: [*self._recent.get(name, []), x][-_RUN:] for name, x in pairs}
        self._runs = {
            name: self._runs.get(name, 0) + 1 for name in compress(appraisal.limits, beyond)
        }
        if not beyond.any():
            return []
        stds, margins = _excess_std(appraisal, target), appraisal.margins
        clear = np.array([self._lasts(*pair) for pair in zip(appraisal.limits, stds, strict=True)])
        apart = cycle.present is not None and target != cycle.inputs
        for inputs in [target, cycle.inputs] if apart else [target]:
            excess = appraisal.beyond(inputs)
            clear |= excess - left > _CLEAR * _excess_std(appraisal, inputs)
            clear |= (margins > appraisal.round_off) & (excess > margins) & (left < margins)
        return list(compress(appraisal.limits, beyond & clear))

    def _lasts(self, name: str, std: float) -> bool:
        """Whether the last cycles together show a violation."""
        recent, run = self._recent[name], self._runs.get(name, 0)
        evidence = np.cumsum(recent[::-1]) / np.sqrt(np.arange(1, len(recent) + 1))
        repeated = (abs(np.diff(recent)) < _SAME * recent[-1]).any()
        return bool(run >= _RUN or (evidence[:run] > _CLEAR * std).any() or repeated)

    def accepted(self, cycle: Cycle) -> None:
        """Start afresh for a new target."""
        appraisal = cycle.appraisal
        excess = np.minimum(appraisal.beyond(), 0.0).tolist()
        self._runs = {}
        self._recent = {name: [x] for name, x in zip(appraisal.limits, excess, strict=True)}

    def get_state(self) -> dict[str, Any]:
        """Return the target's last excesses, and for how many cycles each limit was violated."""
        return {"runs": dict(self._runs), "recent": dict(self._recent)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._runs, self._recent = dict(state["runs"]), dict(state.get("recent", {}))

    def __repr__(self) -> str:
        return "LimitWatch()"


def _excess_std(appraisal: Appraisal, inputs: Mapping[str, float]) -> np.ndarray:
    try:
        return appraisal.at(inputs).excess_std
    except RTOError:  # without a known noise, every violation counts
        return np.zeros(len(appraisal.limits))
