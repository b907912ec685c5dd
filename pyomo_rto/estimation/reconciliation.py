"""Reconcile readings with a model, and estimate its parameters."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyomo_rto.errors import DataError, ModelError, SolveError, as_float, counted, require_known
from pyomo_rto.estimation import data_sets
from pyomo_rto.estimation.estimator import estimator_of
from pyomo_rto.estimation.faults import Diagnosis, normal_limit, p_value
from pyomo_rto.estimation.fitting import LOSSES, Fitter, on_bounds
from pyomo_rto.estimation.idle import fit_running
from pyomo_rto.estimation.priors import with_priors_in_doubt
from pyomo_rto.estimation.result import Fit, GlobalTest
from pyomo_rto.estimation.statistics import Statistics, Suspect
from pyomo_rto.process import Process

__all__ = ["reconcile"]

logger = logging.getLogger(__name__)

_TIES = 8


def reconcile(
    process: Process,
    data: Mapping[str, Any] | pd.DataFrame,
    *,
    std: Mapping[str, float] | None = None,
    correlation: Mapping[tuple[str, str], float] | pd.DataFrame | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    alpha: float = 0.05,
    eliminate: bool = True,
    loss: str = "squared",
) -> Fit:
    """Adjust readings as little as possible to satisfy the model, and estimate its parameters.

    This minimises ``sum(((value - reading) / std) ** 2)``, plus the same for the priors, subject
    to the model's equations, its physical bounds and the parameters' bounds. The equations need
    not determine the states. Standard deviations and tests come from the model linearised at the
    solution, with the stated noise taken as true (Narasimhan and Jordache, 2000).

    Parameters
    ----------
    process
        The model, with its tags.
    data
        Numbers by tag, or a frame with a row for each steady state; the rows share the parameters.
        A measurement that is left out, None or NaN is missing. An input or disturbance that is left
        out keeps the model's value. A number for a parameter stands in for the model's value, as
        the first guess and the centre of its prior. A frame's columns are matched as by
        ``match_tags``. Its rows from a shutdown are left out, and listed in ``Fit.skipped``.
    std
        Standard deviations by tag, in place of the declared ones.
    correlation
        Correlation coefficients of the errors: by pair of tags, or as a square frame.
    priors
        A mean and a standard deviation by parameter, in place of the declared ones.
    alpha
        The chance of a false alarm, for the global test and for all the measurement tests together.
    eliminate
        Leave the readings with gross errors out of the result. They are reported either way.
    loss : {"squared", "huber", "cauchy"}
        A robust loss gives large residuals less weight, instead of eliminating them.

    Raises
    ------
    DataError
        For an unknown tag, or something that is not a number.
    SolveError
        If no fit is found.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_rto as rto
    >>> m = pyo.ConcreteModel()
    >>> m.flow = pyo.Var([1, 2, 3])
    >>> m.split = pyo.Constraint(expr=m.flow[1] == m.flow[2] + m.flow[3])
    >>> process = rto.Process(m, measurements={"F": rto.Measurement(m.flow, std=1.0)})
    >>> fit = rto.reconcile(process, {"F[1]": 100.0, "F[2]": 60.0, "F[3]": 41.5})
    >>> round(fit.values["F[1]"], 6), fit.gross_errors
    (100.5, [])
    """
    if not isinstance(process, Process):
        raise ModelError(
            "The first argument of reconcile must be a Process. Wrap the model in one."
        )
    if not 0 < as_float(alpha) < 1:
        raise DataError(f"alpha is a probability between 0 and 1, not {alpha!r}.")
    require_known([loss], ("squared", *LOSSES), "loss")
    process.refresh()
    rows, index = data_sets.rows_of(process, data)
    pairs, groups = data_sets.correlations(process, correlation)
    noise, known = data_sets.deviations(process, std), data_sets.priors(process, priors, rows[0])
    modes = [process.find_mode(row) if process.modes else {} for row in rows]
    estimator = estimator_of(process, groups)
    sets = [
        replace(estimator.data_set(row, noise), mode=mode)
        for row, mode in zip(rows, modes, strict=True)
    ]
    if not any(data.readings for data in sets):
        raise DataError("The data hold no reading of a measurement, so there is nothing to fit.")
    fitter = Fitter(estimator, sets, known, pairs, labels=index)
    try:
        fitter, found, kept, skipped = fit_running(fitter, rows, alpha)
        found, doubted = with_priors_in_doubt(fitter, found, alpha)
        eliminate = eliminate and loss == "squared"
        final = found.fit if eliminate else found.first
        if loss != "squared":
            final = fitter.robustly(loss, found.fit)
    except SolveError as error:
        raise SolveError(f"No fit was found: {str(error).rstrip('.')}.") from None
    rivals = _rival_fits(fitter, found, eliminate)
    if index is None or not skipped:
        return replace(
            _describe(fitter, found, final, rivals, index, alpha), doubted_priors=doubted
        )
    fit = _describe(fitter, found, final, rivals, index[kept], alpha)
    logger.warning("Left out, as idle or without a solution: %s.", counted(len(skipped), "row"))
    reasons = {index[i]: skipped[i] for i in sorted(skipped)}
    return replace(fit, skipped=reasons, doubted_priors=doubted)


def _rival_fits(fitter: Fitter, found: Diagnosis, eliminated: bool) -> list[Statistics]:
    """Return the fits that are exactly as good as the chosen one, with another meter left out."""
    fits = []
    swaps = [(step.dropped[0], tie) for step in found.steps for tie in step.ties]
    for chosen, tie in swaps[:_TIES] if eliminated else ():
        with suppress(SolveError):
            fits.append(fitter([tie if s == chosen else s for s in found.dropped]))
    return fits


def _numbers(fit: Statistics, row: int) -> np.ndarray:
    return np.concatenate([fit.points[row].numbers, fit.points[row].slopes.values])


def _describe(
    fitter: Fitter,
    found: Diagnosis,
    final: Statistics,
    rivals: Sequence[Statistics],
    index: pd.Index | None,
    alpha: float,
) -> Fit:
    estimator, process = fitter.estimator, fitter.estimator.process
    place, count = estimator.place, len(fitter.sets)
    numbers, deviations = [], []
    for row in range(count):
        chosen = _numbers(final, row)
        # Where the faulty meter is one of several, the doubt over which widens the uncertainty.
        doubt = np.max([abs(_numbers(fit, row) - chosen) for fit in (final, *rivals)], axis=0)
        deviations.append(np.hypot(final.std(row), doubt))
        numbers.append(np.where(np.isinf(deviations[-1]), math.nan, chosen))
    values, std = (np.array([a[: len(place)] for a in rows]).T for rows in (numbers, deviations))
    parameters = list(process.parameters)
    at = [estimator.free.index(name) for name in parameters]
    covariance = final.covariance[np.ix_(at, at)]
    for fit in rivals:
        shift = np.array([fit.value(name) - final.value(name) for name in parameters])
        covariance = covariance + np.outer(shift, shift)
    std[[place[name] for name in parameters]] = np.sqrt(covariance.diagonal())[:, None]

    def entry(line: Any) -> Any:
        return float(line[0]) if index is None else pd.Series(line, index, dtype=float)

    read = [tag for tag in estimator.sensors if any(tag in data.readings for data in fitter.sets)]
    labels = [0] if index is None else list(index)
    eliminated: dict[str, list[Any]] = {}
    for tag in _tags(found.dropped):
        if rows := [
            label
            for label, data, point in zip(labels, fitter.sets, final.points, strict=True)
            if tag in data.readings and tag not in point.data.readings
        ]:
            eliminated[tag] = rows
    groups = [_tags([step.dropped[0], *step.rivals]) for step in found.steps if step.rivals]
    groups += [_tags(found.undecided)] if found.undecided else []
    accused = [s for step in found.steps for s in (*step.dropped, *step.ties)] + found.undecided
    scores = found.first.scores
    alone = {suspect.tag: z for suspect, z in scores.items() if suspect.row is not None}
    modes = [dict(data.mode or {}) for data in fitter.sets]
    variables = [point.slopes.variables for point in final.points]
    return Fit(
        values={k: entry(values[i]) for k, i in place.items() if k not in process.parameters},
        parameters={name: float(values[place[name], 0]) for name in parameters},
        std={
            k: float(std[i, 0]) if k in process.parameters else entry(std[i])
            for k, i in place.items()
        },
        covariance=pd.DataFrame(covariance, parameters, parameters),
        readings={
            tag: entry([data.readings.get(tag, (math.nan,))[0] for data in fitter.sets])
            for tag in read
        },
        gross_errors=_tags(accused),
        eliminated=eliminated,
        ambiguous=list({frozenset(group): group for group in groups}.values()),
        global_test=_global_test(found.first, alpha),
        final_test=_global_test(found.fit, alpha),
        z={
            tag: scores.get(Suspect(tag), _only(alone, tag, fitter) if alone else math.nan)
            for tag in read
        },
        z_limit=normal_limit(alpha, len(scores)),
        unobservable=[k for k, i in place.items() if np.isinf(std[i]).any()],
        at_bound=on_bounds(final),
        mode=modes[0] if index is None else modes,
        _states=partial(_states, estimator, variables, numbers, deviations, index),
    )


def _only(scores: Mapping[str, float], tag: str, fitter: Fitter) -> float:
    """The statistic of a meter that was read in just one of several sets."""
    once = sum(tag in data.readings for data in fitter.sets) == 1
    return scores.get(tag, math.nan) if once else math.nan


def _tags(suspects: Sequence[Suspect]) -> list[str]:
    return list(dict.fromkeys(suspect.tag for suspect in suspects))


def _global_test(fit: Statistics, alpha: float) -> GlobalTest:
    limit = float(special.chdtri(fit.dof, alpha)) if fit.dof > 0 else math.nan
    return GlobalTest(fit.chi2, int(fit.dof), limit, p_value(fit), p_value(fit) >= alpha)


def _states(
    estimator: Any, variables: Any, numbers: Any, deviations: Any, index: pd.Index | None
) -> pd.DataFrame:
    process, start = estimator.process, len(estimator.place)
    names = {id(estimator.find(var)): var.name for var in process.variables}
    frames = []
    for free, values, std in zip(variables, numbers, deviations, strict=True):
        frame = pd.DataFrame(
            {"value": values[start:], "std": std[start:]}, [names.get(id(var)) for var in free]
        )
        frames.append(frame[frame.index.notna()].rename_axis("variable"))
    return frames[0] if index is None else pd.concat(frames, keys=list(index))
