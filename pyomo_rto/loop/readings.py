"""Turn what a plant returns into a cycle's readings and bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.errors import DataError, ModelError, suggestion
from pyomo_rto.process.tags import Tag, read_bounds
from pyomo_rto.stages import Cycle, Hold, PlantStatus


def take_reading(cycle: Cycle, raw: Any) -> None:
    """Fill in ``cycle.readings`` and ``cycle.bad``, and for a frame its samples and time."""
    process = cycle.process
    tags = {name: tag for name, tag in process.tags.items() if tag.role != "parameter"}
    if isinstance(raw, pd.DataFrame):
        raw = _summarise(cycle, raw, tags)
    elif not isinstance(raw, (Mapping, pd.Series)):
        raise Hold(f"the plant returned {type(raw).__name__} instead of readings")
    for name, tag in tags.items():
        given = raw.get(name)
        if given is None:
            cycle.bad[name] = "is missing"
            continue
        try:
            cycle.readings[name] = tag.number(given)
        except DataError:
            cycle.bad[name] = f"reads {given if isinstance(given, float) else repr(given)[:40]}"


def _summarise(cycle: Cycle, frame: pd.DataFrame, tags: Mapping[str, Tag]) -> dict[str, float]:
    """Keep the samples. An input is its last one; a sensor is its mean since the inputs moved."""
    if frame.empty:
        raise Hold("the plant returned no samples")
    frame = frame.loc[frame.index.notna() & ~frame.index.duplicated("last")]
    frame = frame.loc[:, frame.columns.isin(list(tags)) & ~frame.columns.duplicated()]
    if not all(kind.kind in "fiub" for kind in frame.dtypes):
        frame = frame.map(lambda x: x if isinstance(x, (int, float, np.number)) else math.nan)
    frame = frame.sort_index(kind="stable")
    numbers = frame.to_numpy(dtype=float, na_value=np.nan, copy=True)
    numbers[~np.isfinite(numbers)] = np.nan
    cycle.samples = pd.DataFrame(numbers, frame.index, frame.columns)
    cycle.time = frame.index[-1]

    reading, since = {}, 0
    columns = dict(zip(frame.columns, numbers.T, strict=True))
    for name, column in columns.items():
        good = np.flatnonzero(~np.isnan(column))
        exact = tags[name].role != "measurement" and tags[name].std is None
        if good.size and exact:
            reading[name] = float(column[good[-1]])
            moved = good[abs(column[good] - reading[name]) > 0.01 * cycle.process.scale(name)]
            if moved.size and tags[name].role == "input":
                since = max(since, moved[-1] + 1)
    for name, column in columns.items():
        if name not in reading:
            good = column[since:][~np.isnan(column[since:])]
            reading[name] = float(good.mean()) if good.size else math.nan
    return reading


def require_essentials(cycle: Cycle) -> None:
    """Hold if an input, a disturbance or a required measurement is bad. Note the other bad tags."""
    essential, others = [], []
    for name, why in cycle.bad.items():
        tag = cycle.process.tags[name]
        if tag.role != "measurement" or tag.required:
            essential.append(f"the {'required ' * tag.required}{tag.role} '{name}' {why}")
        else:
            others.append(f"'{name}' {why} and is left out")
    if essential:
        raise Hold("; ".join(essential))
    cycle.notes += others


def read_status(plant: Any) -> PlantStatus:
    """Return what the operator allows. A plant without ``status()`` allows everything."""
    method = getattr(plant, "status", None)
    status = method() if callable(method) else None
    if status is None:
        return PlantStatus()
    if not isinstance(status, Mapping):
        status = {
            k: getattr(status, k) for k in ("enabled", "bounds", "manual") if hasattr(status, k)
        }
    return PlantStatus(**status)


def set_bounds(cycle: Cycle, status: PlantStatus) -> set[str]:
    """Fill in ``cycle.bounds``, and return the inputs that are in manual."""
    inputs = cycle.process.inputs
    manual = {status.manual} if isinstance(status.manual, str) else set(status.manual or ())
    operator = status.bounds or {}
    for name in (*manual, *operator):
        if name not in inputs:
            raise Hold(
                f"the plant's status names {name!r}, which is no input. {suggestion(name, inputs)}"
            )
    for name, tag in inputs.items():
        if name in manual:
            cycle.bounds[name] = (cycle.readings[name], cycle.readings[name])
            cycle.notes.append(f"'{name}' is in manual")
            continue
        low, high = cycle.optimizer.bounds(name)
        if name in operator:
            try:
                lower, upper = read_bounds(tag, operator[name])
            except ModelError:
                raise Hold(
                    f"the operator's bounds on '{name}' are crossed or not numbers"
                ) from None
            low, high = max(low, lower), min(high, upper)
        if not low <= high:
            raise Hold(f"the bounds on '{name}' leave no room: {low:g} to {high:g}")
        cycle.bounds[name] = (low, high)
    return manual
