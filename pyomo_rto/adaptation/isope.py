"""Integrated system optimisation and parameter estimation (Roberts, 1979)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_rto.adaptation.gradients import GradientEstimator, LocalFit, Observation
from pyomo_rto.adaptation.modifier import ModifierAdaptation
from pyomo_rto.adaptation.two_step import TwoStep
from pyomo_rto.errors import ModelError, fraction
from pyomo_rto.process import Optimizer
from pyomo_rto.stages import Cycle

__all__ = ["ISOPE"]


class ISOPE(ModifierAdaptation):
    """Fit the parameters to the readings, and then correct the slopes of the fitted model.

    The estimator sees the residuals of the model as it was given, so that its past points stay
    valid while the parameters move. What the fit leaves unexplained becomes a bias.

    Parameters
    ----------
    gradients : GradientEstimator, optional
        How the plant's slopes are found, from steady states. The default is
        ``ResidualRegression()``.
    gain
        The share of the way to each new optimum to go, above 0 and at most 1.

    Attributes
    ----------
    parameters : dict
        The estimates in use.
    """

    def __init__(self, *, gradients: GradientEstimator | None = None, gain: float = 0.5) -> None:
        super().__init__(gradients=gradients)
        if self.gradients is False or self.learns_from_transients:
            raise ModelError(
                "ISOPE fits steady states and corrects slopes, so it needs a steady-state gradient "
                "estimator. Use TwoStep for no slopes, and ModifierAdaptation for transients."
            )
        self.gain = fraction("gain", gain)
        self._two_step = TwoStep(bias=False)

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates in use."""
        return self._two_step.parameters

    def setup(self, optimizer: Optimizer) -> None:
        """Build the fit, and put the modifiers on the loop's problem."""
        process = optimizer.process
        if not process.parameters:
            raise ModelError("ISOPE needs parameters to fit. Without any, use ModifierAdaptation.")
        for name, tag in process.measurements.items():
            if tag.equation is not None:
                raise ModelError(f"ISOPE corrects outputs, but '{name}' names an equation.")
        self._two_step.setup(optimizer)
        super().setup(optimizer)

    def _estimate(self, observation: Observation) -> LocalFit:
        cycle, fit = observation.cycle, super()._estimate(observation)
        inputs, given = list(cycle.process.inputs), dict(cycle.values)
        self._two_step.adapt(cycle)
        cycle.values = given | self.parameters
        point = dict(zip(inputs, (observation.inputs * self._ranges).tolist(), strict=True))
        simulation = self._residuals.simulation
        simulation.settle(point | cycle.values)
        rows = simulation.rows(observation.outputs)
        gained = np.array(simulation.report.values())[rows] - observation.model
        steeper = simulation.slopes(inputs)[rows] * self._ranges - observation.model_slopes
        return replace(fit, bias=fit.bias - gained, slope=fit.slope - steeper)

    def excite(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """Shorten the move by the gain, and add the estimator's probe."""
        short = {u: x + self.gain * (setpoints[u] - x) for u, x in cycle.inputs.items()}
        return super().excite(cycle, short)

    def get_state(self) -> dict[str, Any]:
        """Return the modifiers, the estimator's memory and the parameters."""
        return super().get_state() | {"fit": self._two_step.get_state()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        super().set_state(state)
        self._two_step.set_state(state["fit"])

    def carry_over(self, state: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
        """Keep the estimates, and what still fits of the modifiers."""
        kept = super().carry_over(state, changes) or self.get_state()
        return {**kept, "fit": self._two_step.carry_over(state["fit"], changes)}

    def __repr__(self) -> str:
        return f"ISOPE(gradients={self.gradients!r}, gain={self.gain})"
