"""Send a move to the plant, and put its answer on record."""

from __future__ import annotations

from typing import Any

from pyomo_rto.errors import RTOError, listed
from pyomo_rto.loop.record import Record
from pyomo_rto.stages import Plant


class Setpoints(dict[str, float]):
    """The numbers by tag, and the ``room`` that bounds and step limits leave for rounding them."""

    room: dict[str, tuple[float, float]]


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
