"""Send a move to the plant, and put its answer on record."""

from __future__ import annotations

import logging
from typing import Any

from pyomo_rto.errors import RTOError, listed
from pyomo_rto.loop.readings import read_status, tag_set
from pyomo_rto.loop.record import Record
from pyomo_rto.stages import Plant, PlantStatus, hook

logger = logging.getLogger(__name__)


class Setpoints(dict[str, float]):
    """The numbers by tag, and the ``room`` that bounds and step limits leave for rounding them."""

    room: dict[str, tuple[float, float]]


def objection(plant: Plant, before: PlantStatus, setpoints: dict[str, float]) -> str:
    """Return why the operator's status no longer allows a move that has waited, if it does not."""
    try:
        now = read_status(plant)
    except Exception as error:
        return f"the plant's status could not be read ({told(error)})"
    if not now.enabled:
        return "the operator has switched the optimiser off"
    if manual := tag_set(now.manual) & setpoints.keys():
        return f"{listed(map(repr, sorted(manual)))} is now in manual"
    if (now.bounds, now.limits) != (before.bounds, before.limits):
        return "the operator has changed a bound or a limit"
    return ""


def ask(plant: Plant, proposal: Record) -> str | None:
    """Return the operator's answer to a move, as ``PlantHooks.review`` gives it."""
    try:
        return review(proposal) if (review := hook(plant, "review")) else None
    except Exception as error:
        return f"the operator could not be asked ({told(error)})"


def publish(plant: Plant, record: Record) -> Record:
    """Show a settled cycle to the operator, if the plant can, and return its record."""
    if show := hook(plant, "publish"):
        try:
            show(record)
        except Exception:  # the cycle is on record, and the next one must run
            logger.exception("Cycle %d could not be published.", record.cycle)
    return record


def deliver(plant: Plant, record: Record, room: dict[str, tuple[float, float]]) -> None:
    """Write a record's setpoints, and fill in ``arrived``, ``confirmed`` and what went wrong."""
    setpoints = Setpoints(record.setpoints)
    setpoints.room = room
    try:
        answer: Any = plant.write(setpoints)
        if answer is None or isinstance(answer, bool):
            answer = () if answer is False else record.setpoints
        arrived = {answer} if isinstance(answer, str) else set(answer)
    except Exception as error:
        record.confirmed = False
        record.reason += f"; the write failed ({told(error)})"
        return
    record.arrived = [name for name in record.setpoints if name in arrived]
    lost = [f"'{name}'" for name in record.setpoints if name not in arrived]
    record.confirmed = not lost
    if lost:
        record.reason += f"; the setpoint of {listed(lost)} did not arrive"
        if why := getattr(answer, "why", ""):
            record.reason += f" ({why})"


def told(error: Exception) -> str:
    """Name an error's type, unless it is one of ours and speaks for itself."""
    own = isinstance(error, RTOError)
    return str(error).rstrip(".") if own else f"{type(error).__name__}: {error}"
