"""Where the straight way to a target leaves one term and enters another.

These are the bounds on the filter's gain of Serralunga et al. (2014, eqs. 29 to 42).
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pyomo_rto.errors import SolveError
from pyomo_rto.process import Optimizer
from pyomo_rto.process.modes import Term, changes
from pyomo_rto.stages import Request

_FAR = 1e9  # the excess of a condition where the model has no steady state
_CLOSE = 1e-9


class Crossing(NamedTuple):
    """The largest gain that stays in a disjunction's term, and the least that reaches the new."""

    stay: float
    reach: float


class Way:
    """The segment from the inputs ``now`` in the mode ``old`` to ``target`` in the mode ``new``."""

    def __init__(
        self,
        optimizer: Optimizer,
        request: Request,
        now: Mapping[str, float],
        old: Mapping[str, str],
        target: Mapping[str, float],
        new: Mapping[str, str],
    ) -> None:
        self.optimizer, self.now, self.old, self.target, self.new = optimizer, now, old, target, new
        self.request = request
        self.crossings = {
            name: Crossing(
                self._inside(name, old, now, target), 1 - self._inside(name, new, target, now)
            )
            for name in changes(old, new)
            if name in optimizer.modes.disjunctions
        }

    def terms(self, name: str, mode: Mapping[str, str]) -> list[Term]:
        """Return a mode's term of a disjunction, and its terms inside that one."""
        chosen = self.optimizer.modes.chosen(mode)
        return [t for t in chosen if any(outer.disjunction == name for outer in t.lineage())]

    def _excesses(
        self,
        terms: list[Term],
        mode: Mapping[str, str],
        start: Mapping[str, float],
        end: Mapping[str, float],
        share: float,
    ) -> np.ndarray:
        tags = self.optimizer.process.inputs
        point = {u: x if tags[u].discrete else x + share * (end[u] - x) for u, x in start.items()}
        try:
            return self.optimizer.conditions(self.request.at(point, mode), terms)
        except SolveError:
            return np.array([_FAR])

    def _inside(
        self,
        name: str,
        mode: Mapping[str, str],
        start: Mapping[str, float],
        end: Mapping[str, float],
    ) -> float:
        """The share of the way from ``start`` for which a mode's term of a disjunction holds."""
        terms = self.terms(name, mode)
        last = self._excesses(terms, mode, start, end, 1.0)
        if (last <= _CLOSE).all():
            return 1.0

        def worst(share: float) -> float:
            found = self._excesses(terms, mode, start, end, share)
            broken = found[last > _CLOSE] if found.size == last.size else found - _CLOSE
            return float(broken.max(initial=-1.0))

        return 0.0 if worst(0.0) >= -_CLOSE else float(brentq(worst, 0.0, 1.0, xtol=1e-12))

    def is_gap(self, name: str, gain: float) -> bool:
        """Whether a gain falls between a disjunction's two terms, and in none of its others."""
        stay, reach = self.crossings[name]
        if not stay + _CLOSE < gain < reach - _CLOSE:
            return False
        modes, near = self.optimizer.modes, self.optimizer.process.mode_tolerance
        ends = modes.chosen(self.old) + modes.chosen(self.new)
        others = (t for t in modes.disjunctions[name] if t not in ends and not t.inner)
        return not any(
            (self._excesses([term], self.old, self.now, self.target, gain) <= near).all()
            for term in others
        )

    def admissible(self, gain: float, crossed: Iterable[str], max_ratio: float) -> float:
        """Return the gain that is in no gap and reaches the new terms of ``crossed`` (eq. 42)."""
        least = max((self.crossings[name].reach for name in crossed), default=0.0)
        gain = max(gain, least)
        stay, reach = self._edge(gain, 0), self._edge(gain, 1)
        return stay if least <= stay and reach <= max_ratio * stay else reach

    def _edge(self, gain: float, side: int) -> float:
        """Go down (0) or up (1) from a gain, through any gaps that overlap, until it is in none."""
        while gaps := [name for name in self.crossings if self.is_gap(name, gain)]:
            gain = self.crossings[gaps[0]][side]
        return gain

    def point(self, gain: float) -> dict[str, float]:
        """Return the inputs at a gain. An indicator switches once its new term is reached."""
        optimizer = self.optimizer
        waiting = {
            id(term.binary)
            for name, crossing in self.crossings.items()
            if gain < crossing.reach - _CLOSE
            for term in optimizer.modes.terms.values()
            if any(outer.disjunction == name for outer in term.lineage())
        }
        point = {}
        for u, x in self.now.items():
            switched = float(id(optimizer.components[u]) not in waiting)
            share = switched if optimizer.process.inputs[u].discrete else gain
            point[u] = self.target[u] if share == 1 else x + share * (self.target[u] - x)
        return point
