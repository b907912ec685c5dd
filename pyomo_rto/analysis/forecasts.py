"""How well the loop has predicted its limits, one cycle ahead."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.stages import Cycle

_KEPT, _FEWEST = 40, 3  # errors of each limit
_ARRIVED = 0.01  # of the inputs' ranges: further from the setpoints, the prediction was for no move
_OUTLIER = 4.0  # robust standard deviations


class Scatter(NamedTuple):
    """The mean and the standard deviation of some errors, and their number."""

    mean: float
    std: float
    size: int


class ForecastErrors:
    """For each limit, the excess that each cycle found less the one that the last predicted.

    These errors hold whatever the estimates' covariance leaves out: drift, disturbances that change
    between cycles, and a wrong model's error over a move.
    """

    def __init__(self) -> None:
        self._errors: dict[str, list[float]] = {}
        self._predicted: dict[str, Any] | None = None
        self._cycle: Cycle | None = None

    def compare(self, cycle: Cycle) -> None:
        """Take this cycle's errors. Call it once, after the adaptation."""
        predicted, present, self._cycle = self._predicted, cycle.present, cycle
        self._predicted = None
        if (
            predicted is None
            or present is None
            or predicted["inputs"].keys() != present.inputs.keys()
        ):
            return
        # The operator may have moved a limit or an input, and neither is an error.
        same = predicted["limits"] == dict(cycle.request.limits)
        if same and cycle.optimizer.distance(predicted["inputs"], cycle.inputs) < _ARRIVED:
            self._errors = {
                name: [*self._errors.get(name, []), present.limits[name].excess - excess][-_KEPT:]
                for name, excess in predicted["excess"].items()
                if name in present.limits
            }

    def predict(self, moved: bool) -> None:
        """Keep what the last cycle that was compared expects of the next, once it is decided."""
        cycle, self._cycle = self._cycle, None
        if cycle is not None and (expected := cycle.expected if moved else cycle.present):
            self._predicted = {
                "inputs": dict(expected.inputs),
                "limits": dict(cycle.request.limits),
                "excess": {k: expected.limits[k].excess for k in cycle.optimizer.limit_scales},
            }

    def scatter(self, name: str) -> Scatter | None:
        """Describe a limit's errors, if it has enough.

        A rare step, or the first moves with a wrong model, would keep the plant far from the limit
        for long after. So errors far outside the others are left out.
        """
        errors = np.array(self._errors.get(name, []))
        if errors.size < _FEWEST:
            return None
        apart = abs(errors - np.median(errors))
        spread = np.quantile(apart, 0.75, method="lower") / 1.15
        errors = errors[apart <= _OUTLIER * spread * (1 + _FEWEST / errors.size)]
        return Scatter(float(errors.mean()), float(errors.std(ddof=1)), errors.size)

    def get_state(self) -> dict[str, Any]:
        """Return the errors, and the prediction that is open."""
        return {"errors": self._errors, "predicted": self._predicted}

    def set_state(self, state: Mapping[str, Any] | None) -> None:
        """Take up a state that ``get_state`` returned, or start afresh."""
        self._errors = dict(state["errors"]) if state else {}
        self._predicted, self._cycle = state["predicted"] if state else None, None
