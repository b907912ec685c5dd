"""Integrated system optimisation and parameter estimation (Roberts, 1979)."""

from __future__ import annotations

from collections.abc import Mapping

from pyomo_rto.adaptation.gradients import GradientEstimator
from pyomo_rto.adaptation.modifier import ModifierAdaptation
from pyomo_rto.adaptation.refit import Refit
from pyomo_rto.errors import ModelError, fraction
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
        super().__init__(gradients=gradients, estimate=True)
        if self.gradients is False or self.learns_from_transients:
            raise ModelError(
                "ISOPE fits steady states and corrects slopes, so it needs a steady-state gradient "
                "estimator. Use TwoStep for no slopes, and ModifierAdaptation for transients."
            )
        self.gain = fraction("gain", gain)
        self._refit = Refit(published=True)

    def excite(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """Shorten the move by the gain, and add the estimator's probe."""
        short = {u: x + self.gain * (setpoints[u] - x) for u, x in cycle.inputs.items()}
        return super().excite(cycle, short)

    def __repr__(self) -> str:
        return f"ISOPE(gradients={self.gradients!r}, gain={self.gain})"
