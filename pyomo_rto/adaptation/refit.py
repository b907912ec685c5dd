"""Fit the declared parameters beneath the modifiers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_rto.adaptation.corrections import Residuals, correctable
from pyomo_rto.adaptation.gradients import Observation
from pyomo_rto.adaptation.two_step import TwoStep
from pyomo_rto.errors import ModelError, SolveError
from pyomo_rto.process import Optimizer
from pyomo_rto.stages import Hold

# The least share of a change of the estimates to take. With more, inventory passes for a parameter
# on a plant that is still moving, such as Tennessee Eastman.
_GAIN = 0.3


class Refit:
    """Estimates the parameters, and keeps account of what they add to each output and its slopes.

    The modifiers give up that much, so that the corrected outputs stay those of the plant.
    The ``published`` form is that of ISOPE: each fit counts whole, and one that fails holds the
    cycle. Until ``setup`` has found parameters to fit, this does nothing.
    """

    def __init__(self, *, published: bool = False) -> None:
        self.published = published
        self._fit = TwoStep(bias=False) if published else TwoStep(bias=False, alpha=None)
        self._outputs: list[str] = []
        self._explained: dict[str, list[float]] = {}  # by output: of its value, then of its slopes
        self._count = 0

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates in use."""
        return self._fit.parameters

    def setup(self, optimizer: Optimizer, *, asked: bool) -> None:
        """Build the fit. If it was ``asked`` for, raise when it cannot be done."""
        process = optimizer.process
        if asked and not process.parameters:
            raise ModelError("This stage needs parameters to fit, and the process declares none.")
        for name, tag in process.measurements.items():
            if tag.equation is not None:
                raise ModelError(
                    f"This stage fits parameters and corrects outputs, but '{name}' names an "
                    "equation."
                )
        if process.parameters:
            self._fit.setup(optimizer)
            self._outputs = correctable(process)

    def update(self, observation: Observation, model: Residuals, moving: bool) -> np.ndarray:
        """Fit this cycle's readings, and return what the estimates add to each output's slopes.

        ``model`` must stand at the observation's point, with the parameters as they were given.
        """
        cycle, simulation = observation.cycle, model.simulation
        inputs = list(cycle.process.inputs)
        unchanged = np.zeros((len(model.outputs), len(inputs)))
        if not self._outputs:
            return unchanged
        given, memory = dict(cycle.values), self._fit.get_state()
        rows = simulation.rows(self._outputs)
        point = {
            u: x / observation.scales[u] for u, x in zip(inputs, observation.inputs, strict=True)
        }

        def state() -> np.ndarray:
            slopes = np.nan_to_num(model.slopes(inputs), posinf=0.0, neginf=0.0)
            return np.column_stack([simulation.report.values()[rows], slopes])

        before = state()
        if not self.published:  # a running mean at first, which so settles as soon as it can
            self._fit.filter = _GAIN if moving else max(1 / (self._count + 1), _GAIN)
        try:
            self._fit.adapt(cycle)
            simulation.settle(point | given | self.parameters)
            self._count += 1
        except (SolveError, Hold):
            if self.published:
                raise
            self._fit.set_state(memory)  # the modifiers can do without new estimates
            simulation.settle(point | given | self.parameters)
        cycle.values = given | self.parameters
        added = state() - before
        self._explained = dict(zip(self._outputs, added.tolist(), strict=True))
        return unchanged if self.published else added[:, 1:]

    def account(self, bias: np.ndarray, slope: np.ndarray, sign: int) -> None:
        """Add to some modifiers, or with -1 take from them, what the last estimates explain."""
        for i, name in enumerate(self._outputs):
            if (part := self._explained.get(name)) is not None:
                bias[i] += sign * part[0]
                slope[i] += sign * np.array(part[1:])

    def forget(self, tag: str, count: int) -> None:
        """Take the next fit whole, since the last ones rested on a faulty meter."""
        self._count = 0 if count else self._count

    def get_state(self) -> dict[str, Any]:
        """Return the entries for the stage's state."""
        if not self._outputs:
            return {}
        return {"fit": self._fit.get_state(), "explained": self._explained, "fits": self._count}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up those entries. A state without them starts the estimates afresh."""
        kept = state if self._outputs else {}
        self._fit.set_state(kept.get("fit") or {"parameters": {}, "biases": {}})
        self._explained, self._count = kept.get("explained", {}), kept.get("fits", 0)

    def carry_over(self, state: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the entries that still fit after a change of the tags."""
        if not (self._outputs and "fit" in state):
            return {}
        kept = {key: state[key] for key in ("explained", "fits") if key in state}
        return kept | {"fit": self._fit.carry_over(state["fit"], changes)}
