"""Describe a loop for its store, and work out how a stored run differs from it."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

from pyomo_rto.errors import DataError, listed
from pyomo_rto.loop.pipeline import numbered
from pyomo_rto.loop.schema import encode_state
from pyomo_rto.process import Process
from pyomo_rto.stages import hook

_ROLES = ("input", "measurement", "parameter", "disturbance")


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


def roles(process: Process) -> dict[str, str]:
    """Return the role of each tag."""
    return {name: tag.role for name, tag in process.tags.items()}


def scales(process: Process) -> dict[str, float]:
    """Return the range of each input, in which a stage may keep its memory."""
    return {name: process.scale(name) for name in process.inputs}


def fingerprint(plant: Any) -> int | None:
    """Return a checksum of a simulated plant's state, or None for a plant that has no state."""
    if not hook(plant, "get_state") or not hook(plant, "set_state"):
        return None
    try:
        state = json.loads(encode_state(plant.get_state())[0])
    except (TypeError, ValueError):
        return None
    return zlib.crc32(json.dumps(state, sort_keys=True).encode())


def is_real(plant: Any) -> bool | None:
    """Whether a plant is a control system or a simulation. None if it does not show."""
    real = hook(plant, "real")
    return real if isinstance(real, bool) else None if fingerprint(plant) is None else False


def require_same_world(path: Any, stored: bool | None, real: bool | None) -> None:
    """Raise if what a simulation taught would steer a real plant, or would enter its record."""
    if None not in (stored, real) and stored != real:
        kinds = ("a simulation", "a real plant")
        raise DataError(
            f"The store '{path}' comes from {kinds[bool(stored)]}, and this loop runs on "
            f"{kinds[bool(real)]}; give this loop a store of its own."
        )


def upgraded(run: Mapping[str, Any], state: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored state with what format 1 kept in the table ``run``: the tags and names."""
    loop = state["loop"]
    if "names" not in loop:
        split = len(loop["screens"])
        groups = {"screens": run["stages"][:split], "stages": run["stages"][split:]}
        loop = loop | {"names": {key: numbered(kinds) for key, kinds in groups.items()}}
    return {"tags": run["tags"], "scales": {}, **state, "loop": loop}


def changes(
    path: Any, process: Process, run: Mapping[str, Any], state: Mapping[str, Any]
) -> dict[str, list[str]]:
    """Return how a process differs from a stored one, as for ``Portable.carry_over``.

    Raise if it seems to be another process, or if the stored numbers would be misread.
    """
    old, new = state["tags"], roles(process)
    units = run["about"]["units"], about(process)["units"]
    clashes = {
        name
        for name in run["tags"].keys() & new.keys()
        if (run["tags"][name], units[0].get(name)) != (new[name], units[1].get(name))
    }
    lost, gained = ([k for k in a if k not in b] for a, b in ((old, new), (new, old)))
    if "input" in map(old.get, lost) and "input" in map(new.get, gained):
        clashes |= {name for name in lost + gained if (old | new)[name] == "input"}
    if clashes:
        raise DataError(
            f"The store '{path}' comes from another process, with other inputs, roles or units "
            f"({listed(map(repr, sorted(clashes)))}); give this loop a store of its own. A stored "
            "loop can gain or lose tags, but cannot swap an input for another in one start."
        )
    for role in _ROLES:  # stages keep arrays in the tags' order
        was, now = ([k for k in a if a[k] == role and k in b] for a, b in ((old, new), (new, old)))
        if was != now:
            raise DataError(
                f"The store '{path}' has its {role}s in the order {listed(map(repr, was), 12)}; "
                "give them to Process in that order, or give this loop a store of its own."
            )
    found = {role: [k for k in lost + gained if (old | new)[k] == role] for role in _ROLES}
    found["range"] = [
        name
        for name, size in scales(process).items()
        if not math.isclose(state["scales"].get(name, size), size, rel_tol=1e-4)
    ]
    return found


def in_words(found: Mapping[str, list[str]] | None, process: Process) -> list[str]:
    """Say what ``changes`` found."""
    if not found:
        return []
    tags = [name for role in _ROLES for name in found[role]]
    groups = {
        "the tag {} is new": [name for name in tags if name in process.tags],
        "the tag {} is gone": [name for name in tags if name not in process.tags],
        "the range of {} has changed": found["range"],
    }
    return [words.format(listed(map(repr, names))) for words, names in groups.items() if names]
