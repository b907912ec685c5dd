"""Notice inputs that do not follow their setpoints, and plan without them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_rto.stages import Cycle

_CLEAR = 0.01  # of its range: a move that an input cannot be mistaken to have ignored
_NUDGE = 0.004
_CYCLES = 20


class Blocked:
    """Narrows ``cycle.bounds`` on the side where an input ignored a move.

    Otherwise the other inputs would be set for a move that never comes, beyond the limits if need
    be. Room for a nudge is left, and the input is trusted again as soon as it follows one.
    """

    def __init__(self) -> None:
        self._before: dict[str, float] = {}
        self._stops: list[list[Any]] = []  # [tag, direction, where it stopped, cycle]

    def update(self, cycle: Cycle) -> None:
        """Compare the inputs with what was sent, and narrow the bounds."""
        now, scale = cycle.inputs, cycle.process.scale
        stops = [
            [name, sign, at, when]
            for name, sign, at, when in self._stops
            if sign * (now[name] - at) < _NUDGE / 2 * scale(name) and cycle.number < when + _CYCLES
        ]
        for name in cycle.sent.keys() & self._before.keys():
            asked, moved = cycle.sent[name] - self._before[name], now[name] - self._before[name]
            if abs(asked) > _CLEAR * scale(name) and abs(moved) < 0.1 * abs(asked):
                sign = 1 if asked > 0 else -1
                stops = [stop for stop in stops if stop[:2] != [name, sign]]
                stops.append([name, sign, now[name], cycle.number])
        self._before, self._stops = now, sorted(stops)
        for name, sign, at, _ in self._stops:
            low, high = cycle.bounds[name]
            edge = min(max(at + sign * _NUDGE * scale(name), low), high)
            cycle.bounds[name] = (low, edge) if sign > 0 else (edge, high)
            way = "above" if sign > 0 else "below"
            cycle.notes.append(f"'{name}' does not follow its setpoint {way} {at:g}")

    def get_state(self) -> dict[str, Any]:
        """Return the last inputs, and where some have stopped."""
        return {"before": self._before, "stops": self._stops}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._before, self._stops = state["before"], state["stops"]
