"""A first-order filter on the setpoints."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from pyomo_rto.errors import ModelError, SolveError, fraction, suggestion
from pyomo_rto.moves.crossing import Way
from pyomo_rto.process import Optimizer
from pyomo_rto.stages import Cycle

_ARRIVED = 1e-5  # of an input's range
_NEAR = 0.1  # likewise


class InputFilter:
    """Go a fixed share of the way to the target in each cycle: ``u + gain * (target - u)``.

    The last hundred-thousandth of the inputs' ranges is taken in one step, so the plant arrives.
    If the target is in another mode, the share changes as far as it must to miss every forbidden
    region and not to creep towards a boundary (Serralunga et al., 2014, eqs. 29 to 42).

    Parameters
    ----------
    gain
        The share, above 0 and at most 1.
    max_ratio
        In front of a gap, stop at its near edge if the far edge is at most this many times as far
        away. Otherwise cross it.
    cross_within : float or mapping, optional
        Enter the target's term as soon as the edge of the present one is nearer than this, in the
        2-norm of the tags' units. A mapping gives it for some disjunctions by name, and 0 for the
        others. The default is a tenth of the ranges of the inputs that the term's conditions use.
    """

    def __init__(
        self,
        gain: float,
        *,
        max_ratio: float = 10.0,
        cross_within: float | Mapping[str, float] | None = None,
    ) -> None:
        self.gain = fraction("gain", gain)
        given: Any = 0.0 if cross_within is None else cross_within
        distances = given.values() if isinstance(given, Mapping) else [given]
        if not all(isinstance(x, Real) and float(x) >= 0 for x in distances):
            raise ModelError(f"cross_within takes distances from 0 up, not {cross_within!r}.")
        if not (isinstance(max_ratio, (int, float)) and 1 <= max_ratio < math.inf):
            raise ModelError(f"max_ratio must be a finite number from 1 up, not {max_ratio!r}.")
        self.max_ratio: float = float(max_ratio)
        self.cross_within: Any = cross_within

    def setup(self, optimizer: Optimizer) -> None:
        """Check the names of the disjunctions."""
        if isinstance(self.cross_within, Mapping):
            known = optimizer.modes.disjunctions
            for name in self.cross_within.keys() - known.keys():
                hint = suggestion(name, known)
                raise ModelError(f"cross_within names {name!r}, which is no disjunction. {hint}")

    def shape(self, cycle: Cycle, setpoints: dict[str, float]) -> dict[str, float]:
        """Return the filtered setpoints."""
        optimizer, now = cycle.optimizer, cycle.inputs
        if self.gain * optimizer.distance(now, setpoints) <= _ARRIVED:
            return setpoints
        old = optimizer.mode_at(now, cycle.request) if cycle.present is None else cycle.present.mode
        try:
            new = optimizer.mode_at(setpoints, cycle.request)
        except SolveError:  # these setpoints are in no mode, and the loop will move them into one
            new = old
        way = Way(optimizer, cycle.request, now, old, setpoints, new)
        crossed = [name for name in way.crossings if self._is_near(cycle, way, name)]
        return way.point(way.admissible(self.gain, crossed, self.max_ratio))

    def _is_near(self, cycle: Cycle, way: Way, name: str) -> bool:
        process, given = cycle.process, self.cross_within
        steps = {u: x - way.now[u] for u, x in way.target.items() if not process.tags[u].discrete}
        if given is None:
            deciding = cycle.optimizer.deciding_inputs(way.terms(name, way.old)) or steps
            steps = {u: x / process.scale(u) for u, x in steps.items() if u in deciding}
            given = _NEAR
        elif isinstance(given, Mapping):
            given = given.get(name, 0.0)
        return way.crossings[name].stay * math.hypot(*steps.values()) < given

    def __repr__(self) -> str:
        options = "" if self.max_ratio == 10 else f", max_ratio={self.max_ratio}"
        options += "" if self.cross_within is None else f", cross_within={self.cross_within}"
        return f"InputFilter({self.gain}{options})"
