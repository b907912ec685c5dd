"""The published gates, which judge how far the optimum has moved."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special

from pyomo_rto.analysis.appraisal import Appraisal, Inapplicable
from pyomo_rto.analysis.meeting import search
from pyomo_rto.analysis.optimum import UncertainOptimum, radius_squared
from pyomo_rto.analysis.profit import ProfitTest, record, settings, strictness, untested
from pyomo_rto.errors import ModelError, SolveError, positive
from pyomo_rto.process import Optimizer
from pyomo_rto.stages import Cycle, Verdict

__all__ = ["HotellingTest", "OverlapTest"]


class _DistanceTest:
    """A test that hands over to a ``ProfitTest`` where its assumptions fail."""

    _NAME: str
    level: float | None
    needless_moves: float | None

    def _fall_back_on(self, fallback: ProfitTest | None) -> None:
        if fallback is not None and not isinstance(fallback, ProfitTest):
            raise ModelError(f"fallback must be a ProfitTest, not {fallback!r}.")
        self.fallback = fallback or ProfitTest(needless_moves=self.needless_moves)

    def setup(self, optimizer: Optimizer) -> None:
        """Do nothing: the appraisal needs no preparation."""

    def judge(self, cycle: Cycle) -> Verdict:
        """Say whether ``cycle.optimum`` should replace ``cycle.target``."""
        if cycle.target is None or self.level == 0:
            return untested(cycle)
        try:
            accept = self._test(cycle, cycle.appraisal)
        except (Inapplicable, SolveError) as why:
            cycle.report["gate.fallback"] = str(why).rstrip(".")
            accept, reason = self.fallback.judge(cycle)
            return Verdict(accept, f"{reason} (no {self._NAME} test: {str(why).rstrip('.')})")
        verb = "has moved by more" if accept else "has not moved by more"
        return Verdict(accept, f"the optimum {verb} than noise explains ({self._NAME} test)")

    def _test(self, cycle: Cycle, appraisal: Appraisal) -> bool:
        raise NotImplementedError


class HotellingTest(_DistanceTest):
    """Accept a new optimum ``x`` only if ``(x - target)' inv(Q) (x - target) > ucl``.

    ``Q`` is the covariance of the new optimum (Ronholm and Marlin, 2002, equation 5). It is
    singular on a bound, and ``fallback`` decides there, on a limit, and for a change of mode. The
    first optimum is always accepted.

    Parameters
    ----------
    level
        Gives ``ucl = chi2(level, n)`` for ``n`` inputs, and is 0.95 by default. It is not a
        false-alarm rate, because the target is an estimate too. Zero turns the gate off.
    ucl
        In place of ``level``: the upper control limit itself.
    needless_moves
        In place of ``level``: the share of cycles in which an unchanged plant may get a new target.
    fallback : ProfitTest, optional
        By default it has the same ``needless_moves``, or else the level 0.95.
    """

    _NAME = "Hotelling"

    def __init__(
        self,
        level: float | None = None,
        *,
        ucl: float | None = None,
        needless_moves: float | None = None,
        fallback: ProfitTest | None = None,
    ) -> None:
        if ucl is not None and (level, needless_moves) != (None, None):
            raise ModelError("Give only one of level, ucl and needless_moves.")
        self.level, self.needless_moves = strictness(level, needless_moves, 0.95)
        self.ucl = None if ucl is None else positive("ucl", ucl, zero=True)
        if ucl is not None:
            self.level = None if self.ucl else 0.0
        self._fall_back_on(fallback)

    def _test(self, cycle: Cycle, appraisal: Appraisal) -> bool:
        appraisal.require_smooth()
        size = appraisal.movable.size
        if appraisal.on_bounds:
            raise Inapplicable("the optimum is on a bound")
        move = appraisal.vector(appraisal.solution.inputs) - appraisal.vector(appraisal.target)
        whitened = appraisal.whitening(appraisal.optimum) @ move[appraisal.movable]
        if self.needless_moves is not None:
            threshold = 2 * radius_squared(1 - self.needless_moves, size)
        else:
            threshold = self.ucl or radius_squared(self.level or 0.0, size)
        record(cycle, "Hotelling", float(whitened @ whitened), threshold)
        return bool(whitened @ whitened > threshold)

    def __repr__(self) -> str:
        given = settings(self.level, self.needless_moves) if self.ucl is None else f"ucl={self.ucl}"
        return f"HotellingTest({given}, fallback={self.fallback})"


class OverlapTest(_DistanceTest):
    """Accept a new optimum only if its confidence region is clear of the last accepted one's.

    This is the test of Yip and Marlin (2003), which allows for inputs that come on and off their
    bounds. ``fallback`` decides when there is no strict unconstrained optimum, the covariance is
    singular, the optimum is on a limit, the mode or the bounds change, or time runs out. The first
    optimum is always accepted.

    Parameters
    ----------
    level
        The regions must not meet at this confidence level, 0.5 by default. It is not a false-alarm
        rate. Zero turns the gate off.
    needless_moves
        In place of ``level``: the share of cycles in which an unchanged plant may get a new target.
    time_limit
        Seconds for the search, which stops as soon as a bound settles the decision.
    fallback : ProfitTest, optional
        By default it has the same ``needless_moves``, or else the level 0.95.
    """

    _NAME = "overlap"
    _accepted: dict[str, Any] | None
    _region: UncertainOptimum | None

    def __init__(
        self,
        level: float | None = None,
        *,
        needless_moves: float | None = None,
        time_limit: float = 2.0,
        fallback: ProfitTest | None = None,
    ) -> None:
        self.level, self.needless_moves = strictness(level, needless_moves, 0.5)
        self.time_limit = positive("time_limit", time_limit, infinite=True)
        self._fall_back_on(fallback)
        self.set_state({"accepted": None})

    def _test(self, cycle: Cycle, appraisal: Appraisal) -> bool:
        new = appraisal.region
        if self._accepted is None or self._region is None:
            raise Inapplicable("the target has no confidence region")
        if self._accepted["bounds"] != _room(appraisal):
            raise Inapplicable("the bounds have changed")
        bounds = np.array([appraisal.bounds[name] for name in appraisal.inputs])
        lower, upper = (bounds.T / appraisal.ranges)[:, appraisal.movable]
        if self.needless_moves is None:
            threshold = radius_squared(self.level or 0.0, lower.size)
        else:  # two estimates differ by twice the variance, and the regions meet half-way
            freedom = _freedom(self._region, new, lower, upper)
            threshold = radius_squared(1 - self.needless_moves, freedom) / 2
        found = search(self._region, new, lower, upper, threshold, self.time_limit)
        low, high = found.lower_bound, found.upper_bound
        cycle.report |= {"gate.lower_bound": low, "gate.upper_bound": high}
        if found.status not in ("optimal", "decided"):
            raise Inapplicable(
                f"it could not decide in {self.time_limit:g} s, with c between {low:.3g} and "
                f"{high:.3g} against {threshold:.3g}"
            )
        accept = high > threshold
        record(cycle, "overlap", low if accept else high, threshold)
        return accept

    def accepted(self, cycle: Cycle) -> None:
        """Remember the region of the optimum that has become the target."""
        self._accepted = self._region = None
        if self.level != 0:
            appraisal = cycle.appraisal
            with suppress(Inapplicable, SolveError):
                self._region = region = appraisal.region
                self._accepted = {key: getattr(region, key).tolist() for key in _ARRAYS}
                self._accepted["bounds"] = _room(appraisal)

    def displaced(self, cycle: Cycle) -> None:
        """Forget the region, which no longer describes the target."""
        self._accepted = self._region = None

    def get_state(self) -> dict[str, Any]:
        """Return the region of the last accepted optimum."""
        return {"accepted": self._accepted}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        saved = state["accepted"]
        self._accepted = saved
        self._region = None if saved is None else UncertainOptimum(*(saved[key] for key in _ARRAYS))

    def __repr__(self) -> str:
        given = settings(self.level, self.needless_moves)
        return f"OverlapTest({given}, time_limit={self.time_limit}, fallback={self.fallback})"


_ARRAYS = ("center", "covariance", "hessian")


def _freedom(a: UncertainOptimum, b: UncertainOptimum, lower: Any, upper: Any) -> float:
    """In how many inputs two estimates of one plant are expected to differ, and at least 1.

    They agree in an input when both put it on the same bound.
    """
    center, std = (a.center + b.center) / 2, np.sqrt((a.covariance + b.covariance).diagonal() / 2)
    beyond = special.ndtr([(lower - center) / std, (center - upper) / std])
    return max(float(center.size - np.sum(beyond**2)), 1.0)


def _room(appraisal: Appraisal) -> dict[str, list[float | None]]:
    """The bounds and the scale of each movable input, as plain data."""
    return {
        appraisal.inputs[i]: [
            *(x if math.isfinite(x) else None for x in appraisal.bounds[appraisal.inputs[i]]),
            float(appraisal.ranges[i]),
        ]
        for i in appraisal.movable
    }
