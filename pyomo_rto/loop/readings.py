"""Turn what a plant returns into a cycle's readings and bounds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pyomo_rto.data.samples import ordered, summarise
from pyomo_rto.data.tags import as_tags
from pyomo_rto.errors import DataError, ModelError, suggestion
from pyomo_rto.process.tags import read_bounds
from pyomo_rto.stages import Cycle, Hold, PlantStatus


def take_reading(cycle: Cycle, raw: Any) -> None:
    """Fill in ``cycle.readings`` and ``cycle.bad``, and for a frame its samples and time."""
    process = cycle.process
    tags = {name: tag for name, tag in process.tags.items() if tag.role != "parameter"}
    if isinstance(raw, pd.DataFrame):
        raw = _summarise(cycle, raw)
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


def _summarise(cycle: Cycle, frame: pd.DataFrame) -> dict[str, float]:
    """Keep the samples. An input is its last one; a sensor is its mean since the inputs moved."""
    frame = ordered(frame)
    if frame.empty:
        raise Hold("the plant returned no samples")
    process = cycle.process
    frame = as_tags(frame, process)
    if parameters := [name for name in frame if name in process.parameters]:
        frame = frame.drop(columns=parameters)
    cycle.samples, cycle.time = frame, frame.index[-1]
    return summarise(process, frame)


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
