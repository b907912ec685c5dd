"""The uncertain optimum of a process, outside a loop."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.analysis import arguments
from pyomo_rto.analysis.gauge import Gauge
from pyomo_rto.analysis.optimum import LinearLimits, UncertainOptimum
from pyomo_rto.errors import DataError, ModelError, SolveError, listed
from pyomo_rto.process import Process
from pyomo_rto.process.optimization import Optimization


def _gauged(process: Process) -> Optimization:
    def extend(optimizer: Optimization) -> None:
        Gauge.of(optimizer)

    return Optimization(process, extend=extend, calibrate=True)


def linearise(
    process: Process, covariance: Any, values: Mapping[str, Any] | None
) -> UncertainOptimum:
    """Do the work of ``UncertainOptimum.from_process``."""
    if not isinstance(process, Process) or not process.inputs:
        raise ModelError("process must be a Process with inputs.")
    given = {k: x for k, x in process.check_values(values).items() if k not in process.inputs}
    if not isinstance(covariance, pd.DataFrame):
        tags = list(process.parameters)
        covariance = pd.DataFrame(
            arguments.symmetric("covariance", covariance, len(tags)), tags, tags
        )
    variances = zip(covariance.index, covariance.to_numpy(float).diagonal(), strict=False)
    if blind := [repr(k) for k, x in variances if x == np.inf and k not in process.inputs]:
        raise DataError(
            f"covariance is infinite for {listed(blind)}, which the data do not determine. Give "
            "each a prior with Parameter(std=...), or estimate fewer parameters."
        )
    optimizer = process.problem(_gauged, Optimization.optimum)
    gauge = Gauge.of(optimizer)
    errors = gauge.errors(covariance)
    process.require_values(given, inputs=False)
    optimizer.set(given)
    bounds = {name: optimizer.bounds(name) for name in process.inputs}
    best = optimizer.optimum(bounds)
    advice = "In a loop, ProfitTest judges the moves of such a process."
    try:
        point = gauge.center(bounds, errors)
    except SolveError:
        point = None
    if point is None:
        raise SolveError(f"There is no unconstrained optimum near the inputs' bounds. {advice}")
    if not arguments.definite(point.compliance):
        raise SolveError(f"The unconstrained optimum is not strict in every input. {advice}")
    hessian = np.linalg.inv(point.compliance) / np.outer(gauge.ranges, gauge.ranges)

    limits, count = None, errors.factor.shape[1]
    if gauge.limits:
        slopes = process.simulation(given | best.inputs).slopes(gauge.inputs)
        matrix = slopes[len(process.tags) :][: len(gauge.limits)]
        there = gauge.at(best.inputs, errors)
        bound = matrix @ list(best.inputs.values()) - there.excess
        limits = LinearLimits(matrix, bound, -there.slopes[there.size : -1])
    return UncertainOptimum.from_sensitivity(
        point.values[: point.size] * gauge.ranges,
        point.spread * gauge.ranges[:, None],
        np.eye(count),
        (hessian + hessian.T) / 2,
        limits=limits,
        names=gauge.inputs,
    )
