"""Keep a plant within limits whose position is uncertain."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from pyomo_rto.analysis import arguments
from pyomo_rto.analysis.appraisal import Appraisal
from pyomo_rto.analysis.gauge import Gauge
from pyomo_rto.errors import ModelError, RTOError, SolveError, listed, suggestion
from pyomo_rto.process.optimization import Optimization
from pyomo_rto.stages import Cycle, Verdict

__all__ = ["BackOff"]

_WIDEST = 0.5  # of how much the inputs' ranges move a limit
_SETTLED = 0.05
_CLEAR = 3.0  # standard deviations
_RUN = 5  # cycles
_SAME = 1e-3  # of a violation: two estimates that differ by less have no noise


class BackOff:
    """Tighten each limit by ``z(probability)`` times its predicted standard deviation.

    List it under ``analysis=``, alone or beside gates. It rejects nothing: in each cycle it sets
    the margins from the uncertainty at the optimum, and optimises again before any gate judges.
    The inputs' own bounds are certain, and get no margin.

    Parameters
    ----------
    probability : float or mapping
        Of staying within each limit taken alone, from 0.5 up. A mapping by the limits' names
        tightens only those.
    """

    def __init__(self, probability: float | Mapping[str, float] = 0.95) -> None:
        self.probability: float | dict[str, float]
        if isinstance(probability, Mapping):
            self.probability = {name: _likely(x) for name, x in probability.items()}
        else:
            self.probability = _likely(probability)

    def setup(self, optimizer: Optimization) -> None:
        """Prepare the loop's problem for sensitivities, and check the limits' names."""
        limits, given = Gauge.of(optimizer).limits, self.probability
        chances = given if isinstance(given, dict) else dict.fromkeys(limits, given)
        for name in chances:
            if name not in limits:
                raise ModelError(f"probability names no limit {name!r}. {suggestion(name, limits)}")
        self._multiples = special.ndtri([chances.get(name, 0.5) for name in limits])
        self._widest = _WIDEST * np.array([optimizer.limit_scales[name] for name in limits])

    def tighten(self, cycle: Cycle) -> None:
        """Set the margins, and replace ``cycle.optimum`` by the one that keeps them."""
        optimizer, limits = cycle.optimizer, Gauge.of(cycle.optimizer).limits
        if not limits:
            return
        for _ in range(3):  # the margins move the optimum, and with it their own size
            appraisal = Appraisal.of(cycle)
            before = appraisal.gauge.margins()
            wanted = self._multiples * appraisal.doubt_at(appraisal.solution.inputs).excess_std
            margins = np.minimum(wanted, self._widest)
            excess = appraisal.excess_at(appraisal.solution.inputs)
            near = np.maximum(excess, excess - before + margins) >= -appraisal.gauge.round_off()
            optimizer.back_off = dict(zip(limits, margins.tolist(), strict=True))
            if near.any():
                cycle.optimum = optimizer.optimum(cycle.search_bounds(), elastic=True)
            if (abs(margins - before) <= _SETTLED * margins)[near].all():
                break
        cycle.report |= {f"back_off.{name}": x for name, x in optimizer.back_off.items()}
        if capped := [repr(name) for name, x in zip(limits, wanted > margins, strict=True) if x]:
            cycle.notes.append(f"the limit {listed(capped)} is too uncertain for a full back-off")

    def judge(self, cycle: Cycle) -> Verdict:
        """Accept every optimum."""
        return Verdict(True)

    def __repr__(self) -> str:
        return f"BackOff({self.probability})"


def _likely(given: Any) -> float:
    chance = arguments.probability("probability", given)
    if chance < 0.5:
        raise ModelError(
            f"probability is that of staying within a limit, so {given!r} would loosen it. "
            f"Did you mean {1 - chance:g}?"
        )
    return chance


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

    def setup(self, optimizer: Optimization) -> None:
        """Prepare the loop's problem for sensitivities."""
        Gauge.of(optimizer)

    def violated(self, cycle: Cycle) -> list[str]:
        """Return the limits that the target violates beyond doubt. Call this once a cycle."""
        appraisal = Appraisal.of(cycle)
        gauge, target = appraisal.gauge, appraisal.target
        if not gauge.limits:
            return []
        left = np.maximum(appraisal.excess_at(appraisal.solution.inputs), 0.0)
        try:
            cure = appraisal.excess_at(target) - left
        except SolveError:
            return list(cycle.present.violations) if cycle.present else []
        beyond = cure > gauge.round_off()
        pairs = zip(gauge.limits, cure.tolist(), strict=True)
        self._recent = {name: [*self._recent.get(name, []), x][-_RUN:] for name, x in pairs}
        self._runs = {name: self._runs.get(name, 0) + 1 for name in compress(gauge.limits, beyond)}
        if not beyond.any():
            return []
        stds, margins = _excess_std(appraisal, target), gauge.margins()
        clear = np.array([self._lasts(*pair) for pair in zip(gauge.limits, stds, strict=True)])
        apart = cycle.present is not None and target != cycle.inputs
        for inputs in [target, cycle.inputs] if apart else [target]:
            excess = appraisal.excess_at(inputs)
            clear |= excess - left > _CLEAR * _excess_std(appraisal, inputs)
            clear |= (margins > gauge.round_off()) & (excess > margins) & (left < margins)
        return list(compress(gauge.limits, beyond & clear))

    def _lasts(self, name: str, std: float) -> bool:
        """Whether the last cycles together show a violation."""
        recent, run = self._recent[name], self._runs.get(name, 0)
        evidence = np.cumsum(recent[::-1]) / np.sqrt(np.arange(1, len(recent) + 1))
        repeated = (abs(np.diff(recent)) < _SAME * recent[-1]).any()
        return bool(run >= _RUN or (evidence[:run] > _CLEAR * std).any() or repeated)

    def accepted(self, cycle: Cycle) -> None:
        """Start afresh for a new target."""
        appraisal = Appraisal.of(cycle)
        excess = np.minimum(appraisal.excess_at(appraisal.solution.inputs), 0.0).tolist()
        self._runs = {}
        self._recent = {name: [x] for name, x in zip(appraisal.gauge.limits, excess, strict=True)}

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
        return np.zeros(len(appraisal.gauge.limits))
