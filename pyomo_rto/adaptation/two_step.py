"""The two-step method: estimate the parameters, then optimise."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pyomo_rto.adaptation.corrections import Corrections, Residuals, correctable
from pyomo_rto.errors import ModelError, fraction, listed
from pyomo_rto.estimation.estimator import Estimator
from pyomo_rto.estimation.fitting import Fitter, on_bounds
from pyomo_rto.estimation.precision import BestPrecision, unobserved
from pyomo_rto.estimation.statistics import Statistics
from pyomo_rto.estimation.tracking import Leaps, Tracker
from pyomo_rto.process import Optimizer
from pyomo_rto.process.expressions import nodes, variables
from pyomo_rto.stages import Cycle, Hold, Uncertainty


class TwoStep:
    """Reconcile the readings and estimate the parameters in one fit, before each optimisation.

    The fit is a ``Reconciliation`` block. It frees the parameters, each fixed Var that has a
    sensor, and each disturbance that has a ``std``. A parameter that the readings do not determine
    keeps its value, and has an infinite variance. One that they show ten times worse than they once
    did stays near its last estimate, unless they contradict that.

    A meter that the others contradict is left out of the fit, and named in the cycle's reason and
    in the column ``gross_errors``. It could be the model that is wrong there, so its bias still
    follows it, unless it broke away while the plant stood still and no limit depends on it.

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
    alpha
        The chance, in each cycle, of accusing a sound meter. None turns the tests off.

    Attributes
    ----------
    parameters : dict
        The estimates in use.
    covariance : pandas.DataFrame or None
        Of the last fit's estimates, before the filter.
    """

    def __init__(
        self,
        *,
        filter: float = 1.0,
        bias: bool = True,
        prior: str = "last",
        alpha: float | None = 0.001,
    ) -> None:
        if alpha is not None and not (isinstance(alpha, float) and 0 < alpha < 1):
            raise ModelError(f"alpha must be between 0 and 1, or None, not {alpha!r}.")
        if prior not in ("last", "model"):
            raise ModelError(f"prior must be 'last' or 'model', not {prior!r}.")
        self.filter, self.bias, self.prior = fraction("filter", filter), bias, prior
        self.parameters: dict[str, float] = {}
        self.covariance: Any = None
        self.alpha = alpha
        self._biases: dict[str, float] = {}
        self._share = 1.0  # of one fit's variance, that passes the filter
        self._tracker, self._leaps, self._precision = (
            Tracker(alpha or 0.0),
            Leaps(),
            BestPrecision(),
        )

    def setup(self, optimizer: Optimizer) -> None:
        """Build the fit, and put the biases on the loop's problem."""
        process = optimizer.process
        if not process.measurements:
            raise ModelError("TwoStep needs measurements, and the process has none.")
        self._estimator = Estimator(process)
        self._index = pd.Index(self._estimator.free)
        self._corrections = self._residuals = None
        if self.bias and correctable(process):
            self._corrections = Corrections(optimizer)
            self._corrections.warn("only the estimated parameters keep the plant within it")
            if any(tag.equations for tag in process.measurements.values()):
                self._residuals = Residuals(process)
            self._limited = _limited(self._corrections, optimizer)

    def adapt(self, cycle: Cycle) -> None:
        """Fit this cycle's readings, and hand the estimates to the optimisation."""
        process = cycle.process
        if not cycle.measurements:
            raise Hold("no measurement is left to check the model against", code="no_measurement")
        nominal = {
            name: cycle.values.get(name, process.nominal[name]) for name in process.parameters
        }
        last = nominal | self.parameters
        values = cycle.inputs | cycle.values | last
        estimator, idle = self._estimator, process.idle(cycle.mode)
        centers = {
            k: x if self.prior == "last" or k in idle else nominal[k] for k, x in last.items()
        }
        priors = {k: (centers[k], tag.std) for k, tag in process.parameters.items() if tag.std}
        data = estimator.data_set(values | cycle.readings)
        faulty: list[str] = []
        if self.alpha is None:
            fit = Fitter(estimator, [data], priors, steady=True)()
        else:
            before = self._tracker.get_state()
            fit, faulty = self._tracker.fit(estimator, data, priors)
            if doubted := self._leaps.doubt(fit):
                self._tracker.set_state(before)
                raise Hold(
                    f"the readings would make {listed(map(repr, doubted))} leap, and no other "
                    "meter supports that: waiting for the next reading to confirm"
                )
        alone, fit = fit, self._precision.steadied(fit, last)
        found = {k: last[k] if k in idle else fit.value(k) for k in estimator.free}
        self.parameters = {k: x + self.filter * (found[k] - x) for k, x in last.items()}
        cycle.values |= {k: x for k, x in found.items() if k not in process.inputs}
        cycle.values |= self.parameters
        self.covariance = cycle.covariance = pd.DataFrame(
            alone.covariance, self._index, self._index
        )
        for name, variance in zip(found, alone.covariance.diagonal(), strict=True):
            if name in process.parameters:
                cycle.report[f"std.{name}"] = math.sqrt(variance)
        cycle.report["gross_errors"] = ", ".join(faulty)
        if faulty:
            names = listed(map(repr, faulty))
            cycle.notes.append(
                f"{names} disagrees with the other meters and is left out of the fit"
                if len(faulty) == 1
                else f"one or more of {names} are faulty, so all are left out of the fit"
            )
        if blind := [f"'{k}'" for k in fit.undetermined if k in last and k not in idle]:
            cycle.notes.append(f"the readings do not determine {listed(blind)}")
        if fit is not alone:
            cycle.notes.append("what the readings hardly show stays near its last estimate")
        if at_bound := [name for name in on_bounds(fit) if name not in idle]:
            cycle.notes.append(f"the estimate of {listed(map(repr, at_bound))} is on a bound")

        self._share = (1 - self.filter) ** 2 * self._share + self.filter**2
        cycle.uncertainty = self._uncertainty(cycle, fit, faulty)
        cycle.unobserved = unobserved(fit, last)

        if self._corrections is None:
            return
        outputs = self._corrections.outputs
        keys = self._corrections.keys(cycle.mode)
        biases = np.array([self._biases.get(key, 0.0) for key in keys])
        failed = set(self._tracker.failed) - self._limited
        heeded = {y: x for y, x in cycle.readings.items() if y not in failed}
        if self._residuals is None:
            left = np.array([heeded.get(y, np.nan) - fit.value(y) for y in outputs])
        else:
            left, _ = self._residuals.at(values | found, heeded, biases)
        biases += self.filter * np.nan_to_num(left - biases)
        self._biases = self._biases | dict(zip(keys, biases.tolist(), strict=True))
        self._corrections.set_biases(self._biases)
        now = dict(zip(outputs, biases.tolist(), strict=True))
        cycle.report |= {f"bias.{name}": now[name] for name in self._corrections.used}

    def _uncertainty(self, cycle: Cycle, fit: Statistics, faulty: list[str]) -> Uncertainty:
        """The covariance of the estimates and the biases, which are independent of each other."""
        tags, free = cycle.process.tags, self._estimator.free
        left_out = cycle.process.idle(cycle.mode) & set(fit.undetermined) | set(
            cycle.process.inputs
        )
        at = [i for i, name in enumerate(free) if name not in left_out]
        names = [free[i] for i in at]
        params = [cycle.optimizer.components[name] for name in names]
        factors = [tags[name].conversion.factor for name in names]
        covariance = fit.finite_covariance()[np.ix_(at, at)]
        if self._corrections is not None:
            pairs = zip(
                self._corrections.outputs, self._corrections.active(cycle.mode), strict=True
            )
            keys = {y: key for y, key in pairs if key is not None}
            outputs = list(keys)
            noise = [tags[y].noise(cycle.readings.get(y, 0.0)) for y in outputs]
            biases = np.diag(np.square(noise))
            read = {y: i for i, y in enumerate(fit.points[0].data.readings) if y not in faulty}
            ours = [i for i, y in enumerate(outputs) if y in read]
            theirs = [read[outputs[i]] for i in ours]
            biases[np.ix_(ours, ours)] = fit.residual_covariance()[np.ix_(theirs, theirs)]
            params += [self._corrections.block.bias[keys[y]] for y in outputs]
            factors += [tags[y].conversion.factor for y in outputs]
            covariance = (
                block_diag(*(c for c in (covariance, biases) if c.size)) if params else biases
            )
        return Uncertainty(params, self._share * covariance * np.outer(factors, factors))

    def get_state(self) -> dict[str, Any]:
        """Return the estimates, the biases, and what the tests of the meters remember."""
        return {
            "parameters": dict(self.parameters),
            "biases": dict(self._biases),
            "share": self._share,
            "leaps": self._leaps.get_state(),
            "meters": self._tracker.get_state(),
            "sight": self._precision.get_state(),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self.parameters, self._biases = dict(state["parameters"]), dict(state["biases"])
        self._share = state.get("share", 1.0)
        self._precision.set_state(state.get("sight", {}))
        self._leaps.set_state(state.get("leaps") or Leaps().get_state())
        self._tracker.set_state(state.get("meters") or Tracker(0.0).get_state())

    def carry_over(self, state: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
        """Keep the estimates of the parameters that are left, and the biases."""
        known = self._estimator.process.parameters
        kept = {name: x for name, x in state["parameters"].items() if name in known}
        return {**state, "parameters": kept}

    def __repr__(self) -> str:
        return f"TwoStep(filter={self.filter}, bias={self.bias}, prior={self.prior!r})"


def _limited(corrections: Corrections, optimizer: Optimizer) -> set[str]:
    """Return the measurements whose corrections may reach a limit."""
    block, tags = corrections.block, optimizer.process.tags
    pending = [row.expr for row in block.reached if row is not optimizer.problem.objective]
    if not pending:
        return set()
    derived, rows = set(map(id, block.derived.values())), list(block.copies)
    present: set[int] = set()
    while pending:
        present |= {id(node) for expression in pending for node in nodes(expression)}
        needed = [
            row for row in rows if any(id(v) in derived & present for v in variables(row.expr))
        ]
        rows = [row for row in rows if not any(row is other for other in needed)]
        pending = [row.expr for row in needed]
    return {
        y for y in corrections.outputs if tags[y].equations or id(block.correction[y]) in present
    }
