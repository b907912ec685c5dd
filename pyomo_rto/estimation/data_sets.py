"""Check what a caller of ``reconcile`` passed."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from pyomo_rto.data.tags import match_tags
from pyomo_rto.errors import DataError, listed, positive, require_known
from pyomo_rto.estimation.block import whitening
from pyomo_rto.estimation.estimator import sensors_of
from pyomo_rto.process import Process

logger = logging.getLogger(__name__)


def rows_of(process: Process, data: Any) -> tuple[list[dict[str, float]], pd.Index | None]:
    """Return the data sets, with NaN for a missing reading, and a frame's labels of them."""
    sensors = {*sensors_of(process), *process.status}
    if isinstance(data, (list, tuple)) and data and all(isinstance(r, Mapping) for r in data):
        require_known((name for row in data for name in row), process.tags, "tag")
        data = pd.DataFrame(list(data))
    if isinstance(data, pd.DataFrame):
        return _frame_rows(process, data, sensors)
    if not hasattr(data, "items"):
        raise DataError(
            f"Give a mapping from tag to number, or a frame, not {type(data).__name__}."
        )
    if isinstance(data, pd.Series):  # a row of a history
        data = match_tags(data.to_frame().T, process).iloc[0]
    require_known(data.keys(), process.tags, "tag")
    row = {}
    for name, given in data.items():
        absent = given is None or given is pd.NA or (isinstance(given, Real) and given != given)
        try:
            row[name] = math.nan if absent and name in sensors else process.tags[name].number(given)
        except DataError as error:
            raise DataError(f"For '{name}', {error}.") from None
    return [row], None


def _frame_rows(
    process: Process, data: pd.DataFrame, sensors: set[str]
) -> tuple[list[dict[str, float]], pd.Index]:
    frame = match_tags(data, process)
    for name in process.parameters.keys() & set(frame):
        if frame[name].nunique() > 1:
            raise DataError(
                f"The rows share the parameter '{name}', but its column varies. Drop the column, "
                "or declare it as a disturbance."
            )
    frame = frame[frame[[name for name in frame if name in sensors]].notna().any(axis=1)]
    exact = [name for name in frame if name not in sensors and name not in process.parameters]
    gaps = frame[exact].isna()
    if gaps.any(axis=None):
        names = listed(repr(name) for name in exact if gaps[name].any())
        if gaps.any(axis=1).all():
            raise DataError(f"No row has a value for each of {names}, which the model needs.")
        logger.warning("%d rows are left out, for want of %s.", gaps.any(axis=1).sum(), names)
        frame = frame[~gaps.any(axis=1)]
    if frame.empty:
        raise DataError("The data hold no reading of a measurement, so there is nothing to fit.")
    return frame.to_dict("records"), frame.index


def deviations(process: Process, std: Any) -> dict[str, float]:
    """Check the standard deviations that replace the declared ones."""
    if std is None:
        return {}
    if not hasattr(std, "items"):
        raise DataError(f"Give std as a mapping from tag to number, not {std!r}.")
    require_known(std.keys(), process.tags, "tag")
    sensors = set(sensors_of(process))
    return {
        k: positive(f"The std of '{k}'", x, error=DataError) for k, x in std.items() if k in sensors
    }


def priors(
    process: Process, given: Any, values: Mapping[str, float]
) -> dict[str, tuple[float, float]]:
    """Return the declared priors, centred on ``values`` or the model's, and those ``given``."""
    centers = process.nominal | {k: x for k, x in values.items() if not math.isnan(x)}
    found = {k: (centers[k], tag.std) for k, tag in process.parameters.items() if tag.std}
    require_known(given or (), process.parameters, "parameter")
    for name, prior in (given or {}).items():
        try:
            mean, std = prior
            mean = process.tags[name].number(mean)
        except (TypeError, ValueError):
            raise DataError(f"The prior of '{name}' must be (mean, std), not {prior!r}.") from None
        found[name] = (mean, positive(f"The std of the prior of '{name}'", std, error=DataError))
    return found


def correlations(
    process: Process, given: Any
) -> tuple[dict[tuple[str, str], float], list[list[str]]]:
    """Return the coefficients by pair, and the groups of tags that they join."""
    if given is None:
        return {}, []
    if isinstance(given, pd.DataFrame):
        given = {(a, b): given.at[a, b] for a in given.index for b in given.columns}
    if not isinstance(given, Mapping) or any(np.shape(pair) != (2,) for pair in given):
        raise DataError("Give correlation as a square frame, or as in {('F1', 'F2'): 0.5}.")
    sensors = sensors_of(process)
    require_known({tag for pair in given for tag in pair}, sensors, "sensor")
    pairs: dict[tuple[str, str], float] = {}
    for (a, b), number in given.items():
        valid = isinstance(number, Real) and (
            math.isclose(number, 1) if a == b else abs(float(number)) < 1
        )
        if not valid:
            raise DataError(
                f"The correlation of '{a}' with '{b}' cannot be {number}. It is a coefficient "
                "between -1 and 1; the sizes of the errors go in std."
            )
        if a != b and not math.isclose(pairs.setdefault((min(a, b), max(a, b)), number), number):
            raise DataError(f"There are two different correlations of '{a}' with '{b}'.")
    pairs = {pair: float(number) for pair, number in pairs.items() if number}
    joined = sorted(nx.connected_components(nx.Graph(list(pairs))), key=min)
    groups = [[tag for tag in sensors if tag in group] for group in joined]
    for group in groups:
        whitening(group, pairs)
    return pairs, groups
