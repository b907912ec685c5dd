"""What modifier adaptation asks of a gradient estimator.

Inputs are divided by their ranges here, so a slope is a change across a whole range. Outputs are
in their tags' units. A residual is the correction that makes the model agree with a reading.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

from pyomo_rto.stages import Cycle

__all__ = ["GradientEstimator", "LocalFit", "Observation"]


@dataclass(frozen=True, eq=False)
class Observation:
    """One cycle's evidence about the mismatch between the plant and the model.

    Attributes
    ----------
    cycle
        The cycle itself.
    inputs
        The inputs, as their sensors measure them if they have any.
    disturbances
        The disturbances, scaled so that 1 moves the model about as far as an input's range.
    residuals, noise
        Each output's residual, NaN if it has no reading, and the residual's standard deviation.
    reach
        How far the inputs' ranges move each output of the model.
    outputs
        The outputs' tags.
    model, model_slopes
        The model's outputs and their slopes. Added to the residuals', they give the plant's.
    scales
        What each input, and then each disturbance, is multiplied by to scale it, by tag.
    compare
        Returns the residuals for other values and readings than the cycle's, both by tag.
    late
        Results that were sampled earlier: each one's scaled inputs, disturbances and residuals.
        An output with a NaN bias takes its bias from them.
    faulty
        How many of the last readings of some outputs have proved faulty, by tag.
    expected_slopes
        The residuals' slopes if the fitted parameters are right, to use until moves show others.
    """

    cycle: Cycle
    inputs: np.ndarray
    disturbances: np.ndarray
    residuals: np.ndarray
    noise: np.ndarray
    reach: np.ndarray
    outputs: list[str]
    model: np.ndarray
    model_slopes: np.ndarray
    scales: dict[str, float]
    compare: Callable[[Mapping[str, float], Mapping[str, float]], np.ndarray]
    late: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]] = ()
    faulty: Mapping[str, int] = field(default_factory=dict)
    expected_slopes: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class LocalFit:
    """The residuals near the present inputs. Each array has one entry, or row, for each output.

    Attributes
    ----------
    bias, slope
        The value and the gradient. An output with a NaN bias keeps its last correction, and one
        with a NaN slope its last slopes.
    covariance
        Of the bias and the slopes together. With it, the plant is excited until they are known.
    curvature
        The Hessians. With them, steps are damped where the plant bends more than the model.
    spread
        The scatter matrix of the nearby past inputs. A direction that it lacks is probed.
    error
        For a step, the mean and the standard deviation of what bias and slope then fail to
        predict. With it, a step keeps that much further from the limits.
    radius
        The longest step of any input for which the fit is trusted.
    turn
        Counts the probes, each of which goes another way. The default is the cycle's number.
    enough
        Probing stops once the doubt costs less than this many standard deviations of a reading
        of the objective.
    stale
        Marks the outputs whose sensors have failed. No probe is spent on their doubt.
    region
        A trust region by input, in the tags' units, for one that ``radius`` cannot describe.
    """

    bias: np.ndarray
    slope: np.ndarray
    covariance: np.ndarray | None = None
    curvature: np.ndarray | None = None
    spread: np.ndarray | None = None
    error: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
    radius: float = np.inf
    turn: int | None = None
    enough: float = 0.0
    stale: np.ndarray | None = None
    region: Mapping[str, tuple[float, float]] | None = None


@runtime_checkable
class GradientEstimator(Protocol):
    """Estimates the residuals' slopes.

    It may also have a stage's ``setup``, ``excite``, ``get_state`` and ``set_state``, and the
    hooks of ``stages.Learning``. Each term of a disjunction gets a copy of it, unless it has
    ``excite`` or ``fit_terms``, or its ``setup`` adds to the loop's problem.
    """

    def fit(self, observation: Observation) -> LocalFit:
        """Take in one more observation, and describe the residuals at its inputs."""
