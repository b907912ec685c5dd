"""Check a loop's stages, and describe the loop for its store and its reports."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_rto.errors import DataError, ModelError
from pyomo_rto.loop.schema import encode_state
from pyomo_rto.process import Process


def as_list(given: Any) -> list[Any]:
    """Return none, one or several things as a list."""
    return [] if given is None else list(given) if isinstance(given, (list, tuple)) else [given]


def checked_stages(given: Any, argument: str, method: str) -> list[Any]:
    """Return an argument's stages, or raise if one lacks ``method``."""
    stages = [given] if argument == "plant" else as_list(given)
    for stage in stages:
        if isinstance(stage, type):
            raise ModelError(f"{argument}= was given a class. Write {stage.__name__}(...).")
        if not callable(getattr(stage, method, None)):
            raise ModelError(f"{argument}= needs a method {method}(), which {stage!r} lacks.")
    return stages


def states(stages: Sequence[Any]) -> list[Any]:
    """Return what each stage remembers."""
    return [stage.get_state() if hasattr(stage, "get_state") else None for stage in stages]


def restore(stages: Sequence[Any], saved: Sequence[Any]) -> None:
    """Undo ``states``."""
    for stage, state in zip(stages, saved, strict=True):
        if hasattr(stage, "set_state"):
            stage.set_state(state)


def require_plain_states(stages: Sequence[Any]) -> None:
    """Raise for a stage whose state a store could not hold."""
    for stage, state in zip(stages, states(stages), strict=True):
        try:
            encode_state(state)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{type(stage).__name__}.get_state() must return plain data for the store: {error}."
            ) from None


def fingerprint(plant: Any) -> int | None:
    """Return a checksum of a simulated plant's state, or None for a plant that has no state."""
    if not hasattr(plant, "get_state") or not hasattr(plant, "set_state"):
        return None
    try:
        state = json.loads(encode_state(plant.get_state())[0])
    except (TypeError, ValueError):
        return None
    return zlib.crc32(json.dumps(state, sort_keys=True).encode())


def scales(process: Process) -> dict[str, float]:
    """Return the scale of each input, in which a modifier adaptation keeps its memory."""
    return {name: process.scale(name) for name in process.inputs}


def rescaled(process: Process, stored: Mapping[str, float]) -> list[str]:
    """Return the inputs whose scale is no longer the stored one."""
    now = scales(process)
    return [name for name, x in stored.items() if not math.isclose(x, now[name], rel_tol=1e-4)]


def is_real(plant: Any) -> bool | None:
    """Whether a plant is a control system or a simulation. None if it does not show."""
    return getattr(plant, "_real", None if fingerprint(plant) is None else False)


def require_same_world(path: Any, stored: bool | None, real: bool | None) -> None:
    """Raise if what a simulation taught would steer a real plant, or would enter its record."""
    if None not in (stored, real) and stored != real:
        kinds = ("a simulation", "a real plant")
        raise DataError(
            f"The store '{path}' comes from {kinds[bool(stored)]}, and this loop runs on "
            f"{kinds[bool(real)]}; give this loop a store of its own."
        )


def about(process: Process) -> dict[str, Any]:
    """Return the model's name, its objective's name and sense, and the units given to tags."""
    objective = process.objective
    units = {name: tag.conversion.units for name, tag in process.tags.items()}
    return {
        "name": process.model.name.strip("'"),
        "objective": None if objective is None else objective.name,
        "sense": "minimize" if objective is None or objective.is_minimizing() else "maximize",
        "units": {name: str(unit) for name, unit in units.items() if unit is not None},
    }
