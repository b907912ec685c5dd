"""The uncertain optimum of a process, outside a loop."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.analysis import arrays
from pyomo_rto.analysis.propagation import ErrorPropagation
from pyomo_rto.errors import DataError, ModelError, SolveError, listed
from pyomo_rto.process import Process
from pyomo_rto.process.economic_problem import EconomicProblem
from pyomo_rto.request import Request


def _calibrated(process: Process) -> EconomicProblem:
    return EconomicProblem(process, calibrate=True)


def linearise(
    process: Process, covariance: Any, values: Mapping[str, Any] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[Any, Any, Any] | None]:
    """Return the unconstrained optimum, a factor of its covariance, the Hessian and the limits."""
    if not isinstance(process, Process) or not process.inputs:
        raise ModelError("process must be a Process with inputs.")
    given = {k: x for k, x in process.check_values(values).items() if k not in process.inputs}
    if not isinstance(covariance, pd.DataFrame):
        tags = list(process.parameters)
        covariance = pd.DataFrame(arrays.symmetric("covariance", covariance, len(tags)), tags, tags)
    variances = zip(covariance.index, covariance.to_numpy(float).diagonal(), strict=False)
    if blind := [repr(k) for k, x in variances if x == np.inf and k not in process.inputs]:
        raise DataError(
            f"covariance is infinite for {listed(blind)}, which the data do not determine. Give "
            "each a prior with Parameter(std=...), or estimate fewer parameters."
        )
    problem = process.problem(_calibrated, lambda each: each.answer(Request(elastic=False)))
    propagation = ErrorPropagation(problem)
    errors = propagation.errors(covariance)
    process.require_values(given, inputs=False)
    request = Request(values=given, elastic=False)
    best = problem.answer(request)
    advice = "In a loop, ProfitTest judges the moves of such a process."
    try:
        point = propagation.center(request, errors)
    except SolveError:
        point = None
    if point is None:
        raise SolveError(f"There is no unconstrained optimum near the inputs' bounds. {advice}")
    if not arrays.definite(point.compliance):
        raise SolveError(f"The unconstrained optimum is not strict in every input. {advice}")
    hessian = np.linalg.inv(point.compliance) / np.outer(propagation.ranges, propagation.ranges)

    limits = None
    if propagation.limits:
        slopes = process.simulation(given | best.inputs).slopes(propagation.inputs)
        matrix = slopes[len(process.tags) :][: len(propagation.limits)]
        there = propagation.at(request, best.inputs, errors)
        bound = matrix @ list(best.inputs.values()) - there.excess
        limits = (matrix, bound, -there.slopes[there.size : -1])
    center, spread = point.values[: point.size], point.spread
    ranges = propagation.ranges
    return center * ranges, spread * ranges[:, None], (hessian + hessian.T) / 2, limits
