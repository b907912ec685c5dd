"""Turn what a plant returns into a cycle's readings and bounds."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

import pandas as pd

from pyomo_rto.errors import DataError, ModelError, as_float, require_known, suggestion
from pyomo_rto.process.tags import read_bounds
from pyomo_rto.stages import Cycle, Hold, PlantStatus, hook


def take_reading(cycle: Cycle, given: Mapping[str, Any] | pd.Series) -> None:
    """Fill in ``cycle.readings`` and ``cycle.bad`` from one number for each tag."""
    for name, tag in cycle.process.tags.items():
        if tag.role == "parameter":
            continue
        if (number := given.get(name)) is None:
            cycle.bad[name] = "is missing"
            continue
        try:
            cycle.readings[name] = tag.number(number)
        except DataError:
            cycle.bad[name] = f"reads {number if isinstance(number, float) else repr(number)[:40]}"


def require_essentials(cycle: Cycle) -> None:
    """Hold if an input, a disturbance or a required measurement is bad, and has no stand-in."""
    essential = []
    for name, why in cycle.bad.items():
        tag = cycle.process.tags[name]
        if (tag.role != "measurement" or tag.required) and name not in cycle.readings:
            essential.append(f"the {'required ' * tag.required}{tag.role} '{name}' {why}")
    if essential:
        raise Hold("; ".join(essential), code="bad_reading")


def read_status(plant: Any) -> PlantStatus:
    """Return what the operator allows. A plant without ``status()`` allows everything."""
    method = hook(plant, "status")
    status = method() if callable(method) else None
    if status is None:
        return PlantStatus()
    if not isinstance(status, Mapping):
        status = {
            x.name: getattr(status, x.name) for x in fields(PlantStatus) if hasattr(status, x.name)
        }
    given = PlantStatus(**status)
    return PlantStatus(  # a copy, so that a later one can be compared with it
        given.enabled,
        dict(given.bounds or {}),
        tag_set(given.manual),
        dict(given.limits or {}),
        tag_set(given.released),
    )


def tag_set(given: Any) -> set[str]:
    """Return one tag, several or none as a set."""
    return {given} if isinstance(given, str) else set(given or ())


def checked_limits(given: Mapping[str, Any], known: Collection[str]) -> dict[str, float]:
    """Return limits' values as floats, or raise. None stands for a limit's own value."""
    require_known(given, known, "limit", ModelError)
    for name, number in given.items():
        if number is not None and not math.isfinite(as_float(number)):
            raise ModelError(f"The limit '{name}' must be a finite number, not {number!r}.")
    return {name: float(number) for name, number in given.items() if number is not None}


def set_limits(cycle: Cycle, status: PlantStatus) -> None:
    """Put the operator's values of the limits in ``cycle.request``."""
    try:
        given = checked_limits(status.limits or {}, cycle.optimizer.limit_scales)
    except ModelError as error:
        why = str(error).rstrip(".")
        raise Hold(f"the operator's limits cannot be used: {why}", code="bad_status") from None
    if given:
        cycle.request = cycle.request.replace(limits={**cycle.request.limits, **given})


def set_bounds(cycle: Cycle, status: PlantStatus) -> set[str]:
    """Fill in ``cycle.bounds``, and return the inputs that are in manual."""
    inputs = cycle.process.inputs
    manual = tag_set(status.manual)
    operator = status.bounds or {}
    for name in (*manual, *operator):
        if name not in inputs:
            raise Hold(
                f"the plant's status names {name!r}, which is no input. {suggestion(name, inputs)}",
                code="bad_status",
            )
    for name, tag in inputs.items():
        if name in manual:
            cycle.bounds[name] = (cycle.readings[name], cycle.readings[name])
            cycle.notes.append(f"'{name}' is in manual")
            continue
        low, high = cycle.optimizer.problem.bounds(name)
        if name in operator:
            try:
                lower, upper = read_bounds(tag, operator[name])
            except ModelError:
                raise Hold(
                    f"the operator's bounds on '{name}' are crossed or not numbers",
                    code="bad_status",
                ) from None
            low, high = max(low, lower), min(high, upper)
        if not low <= high:
            raise Hold(
                f"the bounds on '{name}' leave no room: {low:g} to {high:g}", code="bad_status"
            )
        cycle.bounds[name] = (low, high)
    return manual
