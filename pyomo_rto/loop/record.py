"""One cycle of a loop, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from html import escape
from typing import Any, NamedTuple

import pandas as pd

__all__ = ["Alarm", "Record"]


class Alarm(NamedTuple):
    """Something that needs a person's attention.

    Attributes
    ----------
    code, subject
        The kind of alarm, and the tag that it is about, if any.
    cause, action
        What is wrong and what to do, in sentences.
    """

    code: str
    subject: str
    cause: str
    action: str

    def __str__(self) -> str:
        return f"{self.cause} {self.action}"


@dataclass
class Record:
    """One cycle, as plain data. The mappings are by tag, or by the name of a limit.

    Attributes
    ----------
    cycle, time
        The cycle's number from 0, and the time of its last sample if the plant gave a frame.
    status, reason
        "moved" if a write was attempted, "advised" in advisory mode, otherwise "held"; and why.
        A move that waits for ``Loop.commit`` is "proposed".
    code
        The kind of reason, as one of ``stages.CODES`` or a stage's own word.
    confirmed, arrived
        Whether every setpoint arrived, and which did. The first is None without a write, and
        if the loop was killed before it heard the plant's answer.
    readings, bad
        The good readings, and what was wrong with the others.
    estimates
        The parameters that the model was given.
    bounds, target, setpoints
        The inputs' bounds, the accepted target, and what was written or advised.
    objective, optimum
        The corrected model's objective at the present inputs, and at its optimum.
    prices
        The shadow price of each limit that is active at the optimum.
    mode
        The term of each disjunction that the plant was in.
    report, details
        What the stages added: numbers and words for the table, and any other plain data.
    clock
        When the cycle was decided, by this computer's clock and in UTC.
    """

    cycle: int
    status: str
    reason: str
    time: Any = None
    confirmed: bool | None = None
    arrived: list[str] = field(default_factory=list)
    readings: dict[str, float] = field(default_factory=dict)
    bad: dict[str, str] = field(default_factory=dict)
    estimates: dict[str, float] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    target: dict[str, float] = field(default_factory=dict)
    setpoints: dict[str, float] = field(default_factory=dict)
    objective: float | None = None
    optimum: float | None = None
    prices: dict[str, float] = field(default_factory=dict)
    mode: dict[str, str] = field(default_factory=dict)
    report: dict[str, float | str] = field(default_factory=dict)
    clock: datetime | None = field(default=None, compare=False, repr=False)
    code: str = ""
    details: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def alarms(self) -> list[Alarm]:
        """The alarms that stood after this cycle."""
        return [Alarm(*alarm) for alarm in self.details.get("alarms", ())]

    def _repr_html_(self) -> str:
        groups = ("readings", "bad", "estimates", "target", "setpoints", "prices", "mode")
        columns = {name: getattr(self, name) for name in groups if getattr(self, name)}
        table = pd.DataFrame(columns).to_html(na_rep="", float_format="{:.6g}".format, border=0)
        heading = escape(f"Cycle {self.cycle} {self.status}: {self.reason}")
        return f"<p>{heading}</p>{table if columns else ''}"
