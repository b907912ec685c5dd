"""Leave out the rows of a history in which the plant was not running.

A steady-state model describes a running plant. A row from a shutdown either has no solution, or
drags the parameters far off and makes sound meters look faulty. A feed of zero may also be a
perfectly good operating point, so such a row is left out only if the model cannot explain it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pyomo_rto.errors import SolveError
from pyomo_rto.estimation.estimator import Pairs
from pyomo_rto.estimation.faults import Diagnosis, diagnose
from pyomo_rto.estimation.fitting import Fitter
from pyomo_rto.process import Process

# A flow below this share of its usual size has stopped. Few units turn down below a tenth.
_STOPPED = 0.05
# The chance of leaving out a sound row that looks idle. It is small, as there may be hundreds.
_LEVEL = 1e-4


class Running(NamedTuple):
    """The fit to the rows that are kept, their places, and why each other row is left out."""

    fitter: Fitter
    found: Diagnosis
    kept: list[int]
    skipped: dict[int, str]


def fit_running(everything: Fitter, rows: Sequence[Mapping[str, float]], alpha: float) -> Running:
    """Fit and diagnose the rows, without those that are idle or that have no solution."""
    places = range(len(rows))
    signs = _signs_of_a_stop(everything.estimator.process, rows) if len(rows) > 1 else {}
    if 0 < len(signs) < len(rows):
        try:
            running = _fit(everything, [i for i in places if i not in signs], signs, alpha)
        except SolveError:  # the signs have misled
            pass
        else:
            skipped = running.skipped.copy()
            for i in signs:
                if _explains(running, everything, i):
                    del skipped[i]
            if skipped == running.skipped:
                return running
            return _fit(everything, [i for i in places if i not in skipped], skipped, alpha)
    return _fit(everything, list(places), {}, alpha)


def _fit(everything: Fitter, kept: list[int], skipped: dict[int, str], alpha: float) -> Running:
    """Fit some rows. If that fails, try once more without those that have no fit of their own."""
    try:
        fitter = everything.of_rows(kept)
        return Running(fitter, diagnose(fitter, alpha), kept, skipped)
    except SolveError:
        if len(kept) == 1:
            raise
        failed = {i: "the model has no solution" for i in kept if not _solves(everything, i)}
        if not 0 < len(failed) < len(kept):
            raise
    kept = [i for i in kept if i not in failed]
    fitter = everything.of_rows(kept)
    return Running(fitter, diagnose(fitter, alpha), kept, skipped | failed)


def _solves(everything: Fitter, row: int) -> bool:
    try:
        everything.of_rows([row])()
    except SolveError:
        return False
    return True


def _explains(running: Running, everything: Fitter, row: int) -> bool:
    """Whether a row fits the running plant's parameters about as well as the other rows do."""
    fit, estimator = running.found.fit, everything.estimator
    priors: dict[str, tuple[float, float]] = {}
    for name in estimator.process.parameters:
        place = estimator.free.index(name)
        if 0 < (variance := fit.covariance[place, place]) < math.inf:
            priors[name] = (fit.value(name), math.sqrt(variance))
    faulty = [suspect for suspect in running.found.dropped if suspect.row is None]
    known: Pairs = everything.priors | priors
    try:
        alone = everything.of_rows([row], known)(faulty)
    except SolveError:
        return False
    misfit = max(1.0, fit.chi2 / fit.dof) if fit.dof > 0 else 1.0  # of an imperfect model
    return bool(alone.chi2 <= misfit * special.chdtri(max(alone.dof, 1), _LEVEL))


def _signs_of_a_stop(process: Process, rows: Sequence[Mapping[str, float]]) -> dict[int, str]:
    """Return the rows that look idle, each with the sign of it."""
    frame = pd.DataFrame(list(rows), dtype=float)
    tags = [process.tags[name] for name in frame if name not in process.parameters]
    tags = [tag for tag in tags if not tag.discrete and tag.name not in process.status]
    # The usual size is the median of the clearly running rows, so that most rows may be idle and
    # a few may hold a spike. The model's own value tells which rows those are.
    stopped = {}
    for tag in tags:
        sizes = frame[tag.name].abs()
        large = sizes[sizes > _STOPPED * (tag.typical or sizes.max())]
        stopped[tag.name] = (sizes < _STOPPED * large.median()).to_numpy()

    signs: dict[int, str] = {}
    for tag in tags:
        if tag.role != "measurement":
            for i in np.flatnonzero(stopped[tag.name]).tolist():
                signs.setdefault(i, f"'{tag.name}' is about zero")
        if tag.role == "input":  # as a temperature is, once the unit has cooled down
            (low, high), room = tag.own_limits(), process.scale(tag.name) / 2
            outside = (frame[tag.name] < low - room) | (frame[tag.name] > high + room)
            for i in np.flatnonzero(outside).tolist():
                signs.setdefault(i, f"'{tag.name}' is far outside its bounds")
    # Setpoints may stay where they were. One meter at zero is a fault, but half of them a stop.
    meters = [stopped[tag.name] for tag in tags if tag.role == "measurement"]
    for i in np.flatnonzero(np.sum(meters, axis=0) >= max(2, len(meters) / 2)).tolist():
        signs.setdefault(i, "half of the meters or more read about zero")
    return signs
