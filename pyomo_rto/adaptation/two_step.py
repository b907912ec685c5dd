"""The two-step method: estimate the parameters, then optimise."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.adaptation.corrections import Corrections, correctable
from pyomo_rto.adaptation.kernels import block_diagonal
from pyomo_rto.adaptation.learner import Learner, Lesson
from pyomo_rto.data.buffer import Sample
from pyomo_rto.data.patience import PATIENCE
from pyomo_rto.errors import ModelError, SolveError, fraction, listed
from pyomo_rto.estimation.estimator import Estimator, Pairs
from pyomo_rto.estimation.fitting import Fitter, on_bounds
from pyomo_rto.estimation.precision import BestPrecision, unobserved
from pyomo_rto.estimation.statistics import Statistics
from pyomo_rto.estimation.suspects import Elimination
from pyomo_rto.process import Optimizer
from pyomo_rto.stages import Cycle, Hold, Request, Uncertainty

_TIGHT = 0.01  # a prior counts if the estimate keeps this share of its variance
_MOST_CORRELATED = (
    500  # biases. More are taken as independent, which keeps their covariance sparse.
)


class TwoStep:
    """Reconcile the readings and estimate the parameters in one fit, before each optimisation.

    The fit is a ``Reconciliation`` block. It frees the parameters, each fixed Var that has a
    sensor, and each disturbance that has a ``std``. A parameter that the readings do not determine
    keeps its value, and has an infinite variance. One that they show ten times worse than they once
    did stays near its last estimate, unless they contradict that.

    A meter that the others contradict is left out of the fit, and named in the cycle's reason and
    in the column ``gross_errors``. It could be the model that is wrong there, so its bias still
    follows it. A meter that the loop itself has accused never gets here.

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
        self._variances: dict[str, float] = {}  # of the last estimates that have a drift
        self._learner = Learner()
        self._share = 1.0  # of one fit's variance, that passes the filter
        self._elimination, self._precision = Elimination(alpha or 0.0), BestPrecision()
        self._read: dict[str, Any] = {}  # the last fit's numbers and mode

    def setup(self, optimizer: Optimizer) -> None:
        """Build the fit, and put the biases on the loop's problem."""
        process = optimizer.process
        if not process.measurements:
            raise ModelError("TwoStep needs measurements, and the process has none.")
        self._estimator = Estimator(process)
        self._index = pd.Index(self._estimator.free)
        self._corrections = None
        if self.bias and correctable(process):
            self._corrections = Corrections(optimizer)
            self._corrections.warn("only the estimated parameters keep the plant within it")
            self._learner.setup(optimizer, self._corrections)

    @property
    def patience(self) -> float:
        """The cycles to wait for a steady state. The published method waits as long as it takes."""
        return PATIENCE if self.bias else math.inf

    @property
    def reconciles(self) -> bool:
        """Whether the model may outvote a meter."""
        return self.alpha is not None

    def adapt(self, cycle: Cycle) -> None:
        """Fit this cycle's readings, and hand the estimates to the optimisation."""
        process = cycle.process
        if not (cycle.measurements or cycle.late or (cycle.excused and self._read)):
            raise Hold("no measurement is left to check the model against", code="no_measurement")
        nominal = {
            name: cycle.values.get(name, process.nominal[name]) for name in process.parameters
        }
        if self._corrections is not None:
            self._corrections.without(cycle.bad)
        last = self._look_back(cycle, nominal | self.parameters)
        values = cycle.inputs | cycle.values | last
        estimator, idle = self._estimator, process.idle(cycle.mode)
        centers = {
            k: x if self.prior == "last" or k in idle else nominal[k] for k, x in last.items()
        }
        priors = {k: (centers[k], std) for k, std in self._prior_stds(cycle).items()}
        share = self.filter * cycle.steadiness
        if not share:  # the plant is still settling
            self._use(cycle, last, Lesson(last), 0.0)
            return
        data = estimator.data_set(values | cycle.readings)
        faulty: list[str] = []
        if self.alpha is None or cycle.steadiness < 1:
            fit = Fitter(estimator, [data], priors, steady=True)()
        else:
            fit, faulty = self._elimination.fit(estimator, data, priors)
        alone, fit = fit, self._precision.steadied(fit, last, unseen=bool(cycle.excused))
        found = {k: last[k] if k in idle else fit.value(k) for k in estimator.free}
        lesson = self._learn(cycle, fit, values | found, priors)
        cycle.values |= {k: x for k, x in found.items() if k not in process.inputs}
        self._use(cycle, last, lesson, share)
        self.covariance = cycle.covariance = pd.DataFrame(
            alone.covariance, self._index, self._index
        )
        for name, variance in zip(found, alone.covariance.diagonal(), strict=True):
            if name in process.parameters:
                cycle.report[f"std.{name}"] = math.sqrt(variance)
                if process.parameters[name].drift and variance < math.inf:
                    self._variances = self._variances | {name: float(variance)}
        accused = [str(cycle.report.get("gross_errors", "")), *faulty]
        cycle.report["gross_errors"] = ", ".join(filter(None, accused))
        if faulty:
            names = listed(map(repr, faulty))
            cycle.notes.append(
                f"{names} disagrees with the other meters and is left out of the fit"
                if len(faulty) == 1
                else f"one or more of {names} are faulty, so all are left out of the fit"
            )
        if blind := [f"'{k}'" for k in fit.undetermined if k in last and k not in idle]:
            cycle.notes.append(f"the readings do not determine {listed(blind)}")
        if fit is not alone and not cycle.excused:
            cycle.notes.append("what the readings hardly show stays near its last estimate")
        if at_bound := [name for name in on_bounds(fit) if name not in idle]:
            cycle.notes.append(f"the estimate of {listed(map(repr, at_bound))} is on a bound")

        self._share = (1 - share) ** 2 * self._share + self.filter**2
        cycle.uncertainty = self._uncertainty(cycle, fit, faulty)
        cycle.unobserved = unobserved(fit, last)
        self._read = {"cycle": cycle.number, "values": dict(cycle.readings), "mode": cycle.mode}

    def _look_back(self, cycle: Cycle, estimates: dict[str, float]) -> dict[str, float]:
        """Learn from the late results at their own time, and return the estimates to go on from.

        A wrong model fits each set of meters by another compromise. So an output that is not read
        now gets its bias against the estimates that the other meters gave at its last reading.
        Otherwise its lesson would be lost as soon as the estimates went back to those.
        """
        if self._read and self._corrections is not None:
            values = self._read["values"]
            gone = cycle.process.measurements.keys() & values.keys() - cycle.readings.keys()
            if gone and cycle.measurements:
                sample = Sample(0.0, self._read["cycle"], values, self._read["mode"])
                estimates = self._restate(cycle, sample, gone, estimates, new=False)
        for _, group in groupby(cycle.late, lambda result: id(result.sample.mode)):
            results = list(group)
            late = {result.tag: result.value for result in results}
            sample = results[0].sample._replace(values=results[0].sample.values | late)
            estimates = self._restate(cycle, sample, late, estimates, new=True)
        return estimates

    def _restate(
        self,
        cycle: Cycle,
        sample: Sample,
        absent: Collection[str],
        estimates: dict[str, float],
        *,
        new: bool,
    ) -> dict[str, float]:
        """Fit a past sample: with the ``absent`` tags if they are ``new``, then without them."""
        estimator, process, stds = self._estimator, cycle.process, self._prior_stds(cycle)
        found, values = estimates, cycle.values | sample.values
        with suppress(SolveError), process.within(sample.mode):
            for left_out in ((), absent)[not new :]:
                data = estimator.data_set(values | found).without(left_out)
                if data.readings:
                    priors = {name: (found[name], std) for name, std in stds.items()}
                    fit = Fitter(estimator, [data], priors, steady=True)()
                    fit = self._precision.steadied(fit, found)
                    idle = process.idle(sample.mode)
                    found = {k: x if k in idle else fit.value(k) for k, x in found.items()}
            estimates = {k: x + self.filter * (found[k] - x) for k, x in estimates.items()}
            if self._corrections is not None:
                memory, readings = self._learner.memory, {y: values[y] for y in absent}
                for name in () if new else absent:
                    memory.forget(name, 1)
                # Just after the point that has the other meters of that cycle.
                point = memory.add(sample.cycle + 0.1, values | estimates, readings, sample.mode)
                pairs = zip(
                    self._corrections.keys(sample.mode), point.residuals.tolist(), strict=True
                )
                old = self._biases
                self._biases = old | {
                    key: old.get(key, 0.0) + self.filter * (x - old.get(key, 0.0))
                    for key, x in pairs
                    if not math.isnan(x)
                }
        return estimates

    def _prior_stds(self, cycle: Cycle) -> dict[str, float]:
        """Return the standard deviation of each prior in this cycle."""
        stds = {}
        for name, tag in cycle.process.parameters.items():
            if tag.drift and self.prior == "last" and name in self._variances:
                stds[name] = math.sqrt(self._variances[name] + tag.drift**2)
            elif tag.std:
                stds[name] = tag.std
        return stds

    def _learn(
        self, cycle: Cycle, fit: Statistics, values: dict[str, float], priors: Pairs
    ) -> Lesson:
        """Return what this cycle's fit and the earlier points call for."""
        if self._corrections is None:
            return Lesson(values)
        process, outputs = cycle.process, self._corrections.outputs
        # The fit has no residual for an output whose equation is to be shifted.
        plain = {
            y: cycle.readings[y]
            for y in outputs
            if y in cycle.readings and not process.tags[y].equations
        }
        residuals = np.array([plain.get(y, np.nan) - fit.value(y) for y in outputs])
        # A parameter with a drift, or with a prior that counts, has a memory already.
        fixed = process.idle(cycle.mode) | {k for k, tag in process.parameters.items() if tag.drift}
        variances = dict(zip(self._estimator.free, fit.covariance.diagonal(), strict=True))
        fixed |= {k for k, (_, std) in priors.items() if variances[k] > _TIGHT * std**2}
        lesson = self._learner.quickly(cycle, values, residuals, fixed)
        keys = self._corrections.keys(cycle.mode)
        biases = np.array([self._biases.get(key, 0.0) for key in keys])
        with suppress(SolveError):
            return lesson or self._learner.learn(
                cycle, values, cycle.readings, biases, priors, fixed
            )
        return Lesson(values, residuals)

    def _use(self, cycle: Cycle, last: Mapping[str, float], lesson: Lesson, share: float) -> None:
        """Take a share of each change that a lesson calls for, and hand the result over."""
        self.parameters = {k: x + share * (lesson.estimates[k] - x) for k, x in last.items()}
        cycle.values |= self.parameters
        if self._corrections is None:
            return
        lesson = lesson._replace(estimates=self.parameters)
        self._biases = self._learner.correct(cycle, lesson, self._biases, share)
        keys = dict(zip(self._corrections.outputs, self._corrections.keys(cycle.mode), strict=True))
        cycle.report |= {f"bias.{y}": self._biases[keys[y]] for y in self._corrections.used}

    def constrain(self, cycle: Cycle, request: Request) -> Request:
        """Keep the optimum as near as a wrong model's last predictions have come true."""
        return request if self._corrections is None else self._learner.constrain(cycle, request)

    def recorded(self, record: Any) -> None:
        """Take note of what the cycle expects of the next."""
        self._learner.recorded(record)

    def forget(self, tag: str, count: int) -> None:
        """Drop the last readings of a tag from the past operating points."""
        self._learner.memory.forget(tag, count)
        if self._read:
            kept = {name: x for name, x in self._read["values"].items() if name != tag}
            self._read = self._read | {"values": kept}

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
        parts = [fit.finite_covariance()[np.ix_(at, at)] * np.outer(factors, factors)]
        if (corrections := self._corrections) is not None:
            active = dict(zip(corrections.outputs, corrections.active(cycle.mode), strict=True))
            outputs = [y for y in corrections.used if active[y] is not None]
            params += [corrections.block.bias[active[y]] for y in outputs]
            units = np.array([tags[y].conversion.factor for y in outputs])
            variances = np.square([tags[y].noise(cycle.readings.get(y, 0.0)) for y in outputs])
            read = {y: i for i, y in enumerate(fit.points[0].data.readings) if y not in faulty}
            ours = [i for i, y in enumerate(outputs) if y in read]
            theirs = [read[outputs[i]] for i in ours]
            if len(outputs) <= _MOST_CORRELATED:
                biases = np.diag(variances)
                biases[np.ix_(ours, ours)] = fit.residual_covariance(theirs)
                parts.append(biases * np.outer(units, units))
            else:
                variances[ours] = fit.residual_covariance(theirs, whole=False)
                parts += list((variances * units**2).reshape(-1, 1, 1))
        return Uncertainty(params, self._share * block_diagonal(parts))

    def get_state(self) -> dict[str, Any]:
        """Return the estimates, the biases, and what the tests of the meters remember."""
        return {
            "parameters": dict(self.parameters),
            "biases": dict(self._biases),
            "share": self._share,
            "variances": self._variances,
            "learner": self._learner.get_state(),
            "meters": self._elimination.get_state(),
            "read": self._read,
            "sight": self._precision.get_state(),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self.parameters, self._biases = dict(state["parameters"]), dict(state["biases"])
        self._share = state.get("share", 1.0)
        self._variances = dict(state.get("variances", {}))
        self._learner.set_state(state.get("learner"))
        self._precision.set_state(state.get("sight", {}))
        self._elimination.set_state(state.get("meters") or {})
        self._read = state.get("read", {})

    def carry_over(self, state: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
        """Keep the estimates of the parameters that are left, and the biases."""
        known = self._estimator.process.parameters
        kept = {name: x for name, x in state["parameters"].items() if name in known}
        learnt = state.get("learner") or {}
        if any(changes[role] for role in ("input", "parameter", "disturbance", "range")):
            learnt = {}
        elif any(changes.values()):  # the points stand, whichever meters they were read by
            learnt = {"points": learnt.get("points", [])}
        state = {**state, "read": {}} if any(changes.values()) else state
        return {**state, "parameters": kept} | ({"learner": learnt} if "learner" in state else {})

    def __repr__(self) -> str:
        return f"TwoStep(filter={self.filter}, bias={self.bias}, prior={self.prior!r})"
