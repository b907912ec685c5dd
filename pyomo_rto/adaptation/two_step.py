"""The two-step method: estimate the parameters, then optimise."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_rto.adaptation.corrections import Corrections, Residuals, correctable
from pyomo_rto.errors import ModelError, fraction, listed
from pyomo_rto.estimation.estimator import Estimator
from pyomo_rto.process.optimization import Optimization
from pyomo_rto.stages import Cycle, Hold


class TwoStep:
    """Reconcile the readings and estimate the parameters in one fit, before each optimisation.

    The fit is a ``Reconciliation`` block. It frees the parameters, each fixed Var that has a
    sensor, and each disturbance that has a ``std``. A parameter that the readings do not determine
    keeps its value, and has an infinite variance.

    Parameters
    ----------
    filter
        The share of each change of the estimates and biases to take, above 0 and at most 1.
    bias
        Add what the fit leaves unexplained to each measured quantity, so that a wrong model cannot
        sit beyond a measured limit. False gives the published method.
    prior : {"last", "model"}
        Where the priors of ``Parameter(std=...)`` are centred: on the last estimate, so that
        lasting changes are followed all the way, or always on the model's value.

    Attributes
    ----------
    parameters : dict
        The estimates in use.
    covariance : pandas.DataFrame or None
        Of the last fit's estimates, before the filter.
    """

    def __init__(self, *, filter: float = 1.0, bias: bool = True, prior: str = "last") -> None:
        if prior not in ("last", "model"):
            raise ModelError(f"prior must be 'last' or 'model', not {prior!r}.")
        self.filter, self.bias, self.prior = fraction("filter", filter), bias, prior
        self.parameters: dict[str, float] = {}
        self.covariance: Any = None
        self._biases: dict[str, float] = {}

    def setup(self, optimizer: Optimization) -> None:
        """Build the fit, and put the biases on the loop's problem."""
        process = optimizer.process
        if not process.measurements:
            raise ModelError("TwoStep needs measurements, and the process has none.")
        self._estimator = Estimator(process)
        self._corrections = self._residuals = None
        if self.bias and correctable(process):
            self._corrections = Corrections(optimizer)
            self._corrections.warn("only the estimated parameters keep the plant within it")
            if any(tag.equation is not None for tag in process.measurements.values()):
                self._residuals = Residuals(process)

    def adapt(self, cycle: Cycle) -> None:
        """Fit this cycle's readings, and hand the estimates to the optimisation."""
        process = cycle.process
        if not cycle.measurements:
            raise Hold("no measurement is left to check the model against")
        nominal = {
            name: cycle.values.get(name, process.nominal[name]) for name in process.parameters
        }
        last = nominal | self.parameters
        values = cycle.inputs | cycle.values | last
        fit = self._estimator.fit(cycle.readings, values, last if self.prior == "last" else nominal)
        self.parameters = {k: x + self.filter * (fit.values[k] - x) for k, x in last.items()}
        cycle.values |= {k: x for k, x in fit.values.items() if k not in process.inputs}
        cycle.values |= self.parameters
        self.covariance = cycle.covariance = fit.covariance
        for name, variance in zip(fit.values, fit.covariance.to_numpy().diagonal(), strict=True):
            if name in process.parameters:
                cycle.report[f"std.{name}"] = math.sqrt(variance)
        if blind := [f"'{name}'" for name in fit.unidentified if name in process.parameters]:
            cycle.notes.append(f"the readings do not determine {listed(blind)}")
        if fit.at_bound:
            cycle.notes.append(f"the estimate of {listed(map(repr, fit.at_bound))} is on a bound")

        if self._corrections is None:
            return
        outputs = self._corrections.outputs
        biases = np.array([self._biases.get(name, 0.0) for name in outputs])
        if self._residuals is None:
            left = np.array([cycle.readings.get(y, np.nan) - fit.outputs[y] for y in outputs])
        else:
            left, _ = self._residuals.at(values | fit.values, cycle.readings, biases)
        biases += self.filter * np.nan_to_num(left - biases)
        self._biases = dict(zip(outputs, biases.tolist(), strict=True))
        self._corrections.set(biases)
        cycle.report |= {f"bias.{name}": self._biases[name] for name in self._corrections.used}

    def get_state(self) -> dict[str, Any]:
        """Return the estimates and the biases."""
        return {"parameters": dict(self.parameters), "biases": dict(self._biases)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self.parameters, self._biases = dict(state["parameters"]), dict(state["biases"])

    def __repr__(self) -> str:
        return f"TwoStep(filter={self.filter}, bias={self.bias}, prior={self.prior!r})"
