"""Step off a bound that only the model favours, for long enough to see the plant's answer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_rto.adaptation.gradients import LocalFit
from pyomo_rto.stages import Cycle

_SHALLOWEST, _DEEPEST = 0.03, 0.15  # of the input's range
_ON_BOUND = 0.02
_SHOWN = 4.0  # standard deviations of the slope. A bound with a higher price is the plant's own.
_SETTLING = 6  # turns of an estimator that does not wait for the plant, in one settling time
_REST = 12  # lengths of a trial, before a bound is tried again. It doubles each time.


class BoundTrials:
    """Tries one bound at a time, the least certain first.

    An input that rests on a bound makes no moves, so its slope stays the model's. A short probe
    does not help on a plant that rings, whose first answer may be many times its steady one, or
    of the other sign. So a trial lasts for a settling time.
    """

    def __init__(self) -> None:
        self._due: dict[str, list[float]] = {}  # by bound: the turn of its next trial, and the rest
        self._trial: list[Any] | None = None  # the bound, the turn at which it ends, and its depth

    def apply(
        self,
        cycle: Cycle,
        fit: LocalFit,
        on_cost: np.ndarray,
        noise: float,
        setpoints: dict[str, float],
    ) -> dict[str, float]:
        """Return the setpoints, with one input off its bound while a trial is under way.

        The step is just large enough for its predicted loss to show above the cost's ``noise``.
        """
        turn, length = (cycle.number, 1) if fit.turn is None else (fit.turn, _SETTLING)
        if self._trial is not None and turn >= self._trial[1]:
            self._trial = None
        doubtful = self._doubtful(cycle, fit, on_cost)
        # A bound is first tried after the input has rested on it for as long as a trial lasts.
        for name in doubtful:
            self._due.setdefault(name, [turn + length, _REST * length])
        ready = [name for name in doubtful if self._due[name][0] <= turn]
        if self._trial is None and ready:
            name = min(ready, key=doubtful.__getitem__)
            rest = self._due[name][1]
            share = min(
                max(_SHOWN * noise / length**0.5 / doubtful[name][1], _SHALLOWEST), _DEEPEST
            )
            self._trial, self._due[name] = [name, turn + length, share], [turn + rest, 2 * rest]
        if self._trial is None or (fit.stale is not None and fit.stale.any()):
            return setpoints
        name, _, side = self._trial[0].rpartition(".")
        (low, high), x = cycle.bounds[name], setpoints[name]
        depth = min(self._trial[2] * cycle.process.scale(name), high - low)
        cycle.notes.append(f"'{name}' is tried off its {side} bound")
        return setpoints | {name: max(x, low + depth) if side == "lower" else min(x, high - depth)}

    @staticmethod
    def _doubtful(
        cycle: Cycle, fit: LocalFit, on_cost: np.ndarray
    ) -> dict[str, tuple[float, float]]:
        """Return each bound that holds an input back on weak evidence, with its shadow price.

        The price comes twice: in standard deviations, and as the cost of the input's whole range.
        """
        if fit.covariance is None or cycle.optimum is None:
            return {}
        stds = np.sqrt(on_cost**2 @ abs(fit.covariance.diagonal(axis1=1, axis2=2)[:, 1:]))
        prices, found = cycle.optimum.active_limits, {}
        for (name, x), std in zip(cycle.inputs.items(), stds.tolist(), strict=True):
            (low, high), size = cycle.bounds[name], cycle.process.scale(name)
            if cycle.process.inputs[name].discrete or high - low < 2 * _ON_BOUND * size:
                continue
            for bound, place in ((f"{name}.lower", low), (f"{name}.upper", high)):
                price = abs(prices.get(bound, np.inf)) * size
                if abs(x - place) < _ON_BOUND * size and 0 < price < _SHOWN * std:
                    found[bound] = price / std, price
        return found

    def get_state(self) -> dict[str, Any]:
        """Return when each bound is due, and the trial that is under way."""
        return {"due": dict(self._due), "trial": self._trial}

    def set_state(self, state: Mapping[str, Any] | None) -> None:
        """Take up a state that ``get_state`` returned, or start afresh."""
        self._due, self._trial = (dict(state["due"]), state["trial"]) if state else ({}, None)
