"""Keep a plant within limits whose position is uncertain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr.compare import compare_expressions
from scipy import special

from pyomo_rto import errors
from pyomo_rto.analysis.forecasts import ForecastErrors
from pyomo_rto.errors import ModelError, listed, suggestion
from pyomo_rto.process import Optimizer
from pyomo_rto.process.limits import Side, sizes_of
from pyomo_rto.process.modes import enclosing_term
from pyomo_rto.process.optimization import BackOffHooks
from pyomo_rto.stages import Cycle, Request

__all__ = ["BackOff"]

_WIDEST = 0.5  # of how much the inputs' ranges move a limit
_WIDEST_OF_A_TERM = 0.05  # of a threshold's size, however vague the estimate is
_FAR = 10  # margins of room, beyond which a bound does not matter
_REFUTED = 0.01  # the level of the test of the predicted std against the record
_SETTLED = 0.05  # margins that change by less than this share are not worked out again


class BackOff(BackOffHooks):
    """Tighten each limit by ``z(probability)`` times its predicted standard deviation.

    List it under ``analysis=``, alone or beside gates. It rejects nothing: in each cycle it adds
    margins to the request, from the uncertainty at the optimum.
    The inputs' own bounds are certain, and get no margin. A term's threshold on a state, such as
    that of a demand charge, gets one as a limit does.

    That uncertainty knows nothing of drift, or of a disturbance that changes between cycles. So
    each cycle's excess is compared with its prediction, and if those errors are larger than the
    uncertainty allows, the margin follows from them.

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
        self._margins: dict[str, float] = {}
        self._forecasts = ForecastErrors()

    def setup(self, optimizer: Optimizer) -> None:
        """Check the limits' names."""
        limits, given = optimizer.limit_scales, self.probability
        thresholds = optimizer.thresholds
        known = [*limits, *thresholds]
        chances = given if isinstance(given, dict) else dict.fromkeys(known, given)
        for name in chances:
            if name not in known:
                raise ModelError(f"probability names no limit {name!r}. {suggestion(name, known)}")
        self._chances = {name: chances.get(name, 0.5) for name in known}
        self._accumulating = set(optimizer.accumulating)
        sizes = _widest_in_terms(list(thresholds.values()))
        self._widest = np.concatenate([_WIDEST * np.array(list(limits.values())), sizes])

    def constrain(self, cycle: Cycle, request: Request) -> Request:
        """Add the margins that the uncertainty at the optimum calls for."""
        limits = list(self._chances)
        if not limits:
            return request
        self._forecasts.compare(cycle)
        margins = np.array([self._margins.get(name, 0.0) for name in limits])
        for _ in range(3):  # the margins move the optimum, and with it their own size
            before = margins
            appraisal = cycle.appraise(request.tightened(_by_name(limits, before)))
            beyond, threshold_stds = appraisal.thresholds()
            stds = appraisal.excess_std() | threshold_stds
            wanted = np.array([self._margin(name, stds[name]) for name in limits])
            margins = np.minimum(wanted, self._widest)
            excess = np.concatenate([appraisal.beyond(), beyond + before[len(appraisal.limits) :]])
            round_off = np.concatenate(
                [appraisal.round_off, _SETTLED * margins[len(appraisal.limits) :]]
            )
            near = np.maximum(excess, excess - before + margins) >= -round_off
            if (abs(margins - before) <= _SETTLED * margins)[near].all():
                break
        self._margins = _by_name(limits, margins)
        # A flowsheet has many bounds on its Vars that never matter. They get no column.
        bounds = {f"{y}.{side}" for y in cycle.process.measurements for side in ("lower", "upper")}
        bounds |= cycle.optimizer.thresholds.keys()
        for (name, x), room in zip(self._margins.items(), -excess, strict=True):
            if name in cycle.optimizer.floors:
                cycle.report[f"back_off.{name}"] = 0.0
            elif name not in bounds or room <= _FAR * x:
                cycle.report[f"back_off.{name}"] = x
        short = zip(appraisal.limits, wanted > margins, strict=False)
        if capped := [repr(name) for name, x in short if x]:
            cycle.notes.append(f"the limit {listed(capped)} is too uncertain for a full back-off")
        return request.tightened(self._margins)

    def _margin(self, name: str, std: float) -> float:
        """Return the margin for a predicted std or, if the record refutes that, for the record."""
        chance, seen = self._chances[name], self._forecasts.scatter(name)
        margin = float(special.ndtri(chance)) * std
        if seen is None or chance == 0.5 or name in self._accumulating:
            return margin
        # Each error is the difference of two estimates, so it has up to twice their variance.
        squares = (seen.size - 1) * seen.std**2 + seen.size * seen.mean**2
        if squares <= 2 * std**2 * special.chdtri(seen.size, _REFUTED):
            return margin
        # Student's limit on one more error like those on record
        multiple = special.stdtrit(seen.size - 1, chance) * math.sqrt(1 + 1 / seen.size)
        return max(margin, seen.mean + float(multiple) * seen.std)

    def recorded(self, record: Any) -> None:
        """Take note of the excesses that this cycle expects of the next."""
        self._forecasts.predict(bool(record.setpoints))

    def get_state(self) -> dict[str, Any] | None:
        """Return the last margins, from which the next cycle starts, and the record."""
        state = {"margins": dict(self._margins), "forecasts": self._forecasts.get_state()}
        return state if self._margins else None

    def set_state(self, state: Mapping[str, Any] | None) -> None:
        """Take up a state that ``get_state`` returned."""
        self._margins = dict((state or {}).get("margins", {}))
        self._forecasts.set_state((state or {}).get("forecasts"))

    def __repr__(self) -> str:
        return f"BackOff({self.probability})"


def _widest_in_terms(sides: list[Side]) -> np.ndarray:
    """The largest margin of each threshold. A term between two keeps its middle half."""
    widest = _WIDEST_OF_A_TERM * sizes_of(sides)
    for (i, a), (_, b) in permutations(enumerate(sides), 2):
        facing = a.sign != b.sign and enclosing_term(a.source) is enclosing_term(b.source)
        if facing and compare_expressions(a.body, b.body):
            widest[i] = min(widest[i], abs(value(a.bound) - value(b.bound)) / 4)
    return widest


def _by_name(limits: list[str], numbers: np.ndarray) -> dict[str, float]:
    return dict(zip(limits, numbers.tolist(), strict=True))


def _likely(given: Any) -> float:
    chance = errors.probability("probability", given)
    if chance < 0.5:
        raise ModelError(
            f"probability is that of staying within a limit, so {given!r} would loosen it. "
            f"Did you mean {1 - chance:g}?"
        )
    return chance
