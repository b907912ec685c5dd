"""What a program has told a running loop: values, bounds and limits in place of the model's."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from pyomo_rto.errors import DataError, ModelError, listed, require_known
from pyomo_rto.loop.readings import checked_limits
from pyomo_rto.process import Process
from pyomo_rto.process.limits import checked_penalty, checked_priority
from pyomo_rto.process.tags import read_bounds
from pyomo_rto.request import Request

_OF_LIMITS = ("limits", "priorities", "penalties")


class Orders:
    """Checks and keeps what ``Loop.set_values``, ``set_bounds`` and ``set_limits`` are given."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self.values: dict[str, float] = {}
        self.bounds: dict[str, tuple[float, float]] = {}
        self._of_limits: dict[str, dict[str, Any]] = {kind: {} for kind in _OF_LIMITS}

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Take values of disturbances or parameters. None takes one back."""
        for name in values:
            if name in self._process.inputs:
                raise DataError(f"'{name}' is an input. To pin it, give it equal bounds.")
        kept = {name: x for name, x in {**self.values, **values}.items() if x is not None}
        self.values = self._process.check_values(kept)

    def set_bounds(self, bounds: Mapping[str, tuple[Any, Any]]) -> None:
        """Take bounds of inputs."""
        inputs = self._process.inputs
        require_known(bounds, inputs, "input", ModelError)
        self.bounds |= {name: read_bounds(inputs[name], pair) for name, pair in bounds.items()}

    def set_limits(
        self,
        known: Collection[str],
        values: Mapping[str, Any],
        priorities: Mapping[str, Any],
        penalties: Mapping[str, Any],
    ) -> None:
        """Take limits' values, priorities and penalties: all of them or, on an error, none."""
        require_known([*priorities, *penalties], known, "limit", ModelError)
        old = self._of_limits
        ranks = {name: checked_priority(name, x) for name, x in priorities.items()}
        prices = {name: checked_penalty(name, x) for name, x in penalties.items()}
        self._of_limits = {
            "limits": checked_limits(old["limits"] | dict(values), known),
            "priorities": old["priorities"] | ranks,
            "penalties": old["penalties"] | prices,
        }

    def request(self) -> Request:
        """Return the request with which a cycle starts."""
        limits, priorities, penalties = (self._of_limits[kind] for kind in _OF_LIMITS)
        return Request(limits=limits, priorities=priorities, penalties=penalties)

    def get_state(self) -> dict[str, Any]:
        """Return all of it as plain data."""
        bounds = {name: list(pair) for name, pair in self.bounds.items()}
        of_limits = {kind: dict(given) for kind, given in self._of_limits.items()}
        return {"values": dict(self.values), "bounds": bounds, **of_limits}

    def set_state(self, state: Mapping[str, Any], limits: Collection[str]) -> list[str]:
        """Take up what still has its tag or its limit, and say what has not."""
        known: dict[str, Collection[str]] = dict.fromkeys(_OF_LIMITS, limits)
        known |= {"values": self._process.given, "bounds": self._process.inputs}
        stored = {kind: state.get(kind, {}) for kind in known}
        self.values, self.bounds, self._of_limits = {}, {}, {kind: {} for kind in _OF_LIMITS}
        self.overlay({a: {k: x for k, x in b.items() if k in known[a]} for a, b in stored.items()})
        lost = {repr(name) for kind in known for name in stored[kind] if name not in known[kind]}
        return [f"what was set for {listed(sorted(lost))} is dropped"] if lost else []

    def overlay(self, state: Mapping[str, Any]) -> None:
        """Put what ``get_state`` returned on top of what there is."""
        self.values |= state["values"]
        self.bounds |= {name: (low, high) for name, (low, high) in state["bounds"].items()}
        for kind, given in self._of_limits.items():
            given |= state[kind]
