"""All that one plan depends on, besides the model: the periods, the forecast and the past."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto.process.linking import Commitment, Inventory, PeakCharge

DAY = 86400.0
_INSTANT = 1e-3  # seconds: times that are closer than this differ only by round-off

# Without dates, a calendar's billing periods have these lengths in days, and count from time zero.
_DAYS = {"day": 1, "week": 7, "month": 30, "year": 365}
_FREQUENCIES = {"day": "D", "week": "W", "month": "M", "year": "Y"}


class Spell(NamedTuple):
    """A committed unit's past, in seconds before the plan starts.

    Attributes
    ----------
    on
        Whether it runs, or None if that is unknown.
    age
        For how long it has run or rested. It is infinite if that is unknown.
    starts
        The ages of its starts in the last day.
    """

    on: bool | None = None
    age: float = np.inf
    starts: tuple[float, ...] = ()

    def remaining(self, commitment: Commitment) -> float:
        """For how many more seconds its minimum time keeps the unit as it is."""
        if self.on is None:
            return 0.0
        least = commitment.min_up if self.on else commitment.min_down
        return float(max(least - self.age, 0.0))

    def locked_for(self, commitment: Commitment) -> float:
        """The same, with any wait until the daily limit allows another start."""
        most, wait = commitment.max_starts_per_day, 0.0
        if not self.on and most is not None and len(self.starts) >= most:
            wait = DAY - (sorted(self.starts)[most - 1] if most else 0.0)
        longest = max(self.remaining(commitment), wait)
        return longest if longest > _INSTANT else 0.0

    def switched(self) -> Spell:
        """Return the spell that a switch at this moment would begin."""
        return Spell(not self.on, 0.0, self.starts + (0.0,) * (not self.on))

    def to_dict(self) -> dict[str, Any]:
        """Return the spell as plain data that JSON can hold."""
        age = self.age if math.isfinite(self.age) else None
        return {"on": self.on, "age": age, "starts": list(self.starts)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Spell:
        """Undo ``to_dict``."""
        return cls(data["on"], math.inf if data["age"] is None else data["age"], (*data["starts"],))

    def starts_within_a_day_of(self, offset: float) -> int:
        """How many past starts still count against the daily limit, some seconds from now."""
        return sum(age + offset < DAY - _INSTANT for age in self.starts)


class Bill(NamedTuple):
    """The part of one billing period that a plan covers.

    Attributes
    ----------
    overlaps
        For each of the plan's periods that reaches into it, the seconds that they share.
    share
        The part of what is left of the billing period that the plan covers.
    begun
        Whether it is the billing period in which the plan starts.
    """

    overlaps: dict[int, float]
    share: float
    begun: bool


def zone_of(time: Any) -> str | None:
    """Return the name of a date's time zone, "" if it has none, and None for what is no date."""
    if not isinstance(time, datetime):
        return None
    if time.tzinfo is None:
        return ""
    name = getattr(time.tzinfo, "key", None) or getattr(time.tzinfo, "zone", None)
    offset = time.strftime("%z")
    return name or ("UTC" if not int(offset) else f"UTC{offset[:3]}:{offset[3:5]}")


def billing_period(per: str | float, time: float, zone: str | None) -> tuple[float, float]:
    """Return the start and the end of the billing period in which a time lies.

    Times are in seconds. With a ``zone`` they count from 1970 in UTC, and a day begins at that
    zone's midnight, so it has 23 or 25 hours when the clocks change.
    """
    time += _INSTANT
    if isinstance(per, str) and zone is not None:
        local = pd.Timestamp(time, unit="s", tz="UTC").tz_convert(zone or None).tz_localize(None)
        period = local.to_period(_FREQUENCIES[per])
        first, after = (
            p.start_time.tz_localize(zone or "UTC", True, "shift_forward").timestamp()
            for p in (period, period + 1)
        )
        return first, after
    length = DAY * _DAYS[per] if isinstance(per, str) else per
    return time // length * length, (time // length + 1) * length


@dataclass(eq=False)
class Outlook:
    """One planning problem, as plain numbers. Times are in seconds, and values in the tags' units.

    Attributes
    ----------
    edges
        When each period starts, and when the last one ends.
    forecast
        For some disturbances, a value in each period.
    levels, finals
        Each inventory's level at the start, and the least that it should end at.
    values
        The parameters, and the other disturbances.
    zone
        The time zone, if the times are dates. They then count from 1970 in UTC. It is empty for
        dates without a zone.
    limits
        The operator's values for the levels' bounds and the budgets, by the names of the limits.
    margins
        For some inventories, the room to keep from both bounds at the end of each period.
    spells
        The past of the committed units.
    inputs, mode
        Where the plant stands, as far as that is known. The first period ramps from there.
    cycle
        The time that one ``max_step`` takes. Without it, that is one period.
    accrued
        In the billing period that has begun: each budget's use, and each charge's peak.
    rolling
        Whether later plans will follow. A higher peak then serves them too, so this plan bears
        only its share of the charge.
    """

    edges: list[float]
    forecast: dict[str, list[float]]
    levels: dict[str, float]
    finals: dict[str, float]
    values: dict[str, float] = field(default_factory=dict)
    zone: str | None = None
    limits: dict[str, float] = field(default_factory=dict)
    margins: dict[str, list[float]] = field(default_factory=dict)
    spells: dict[str, Spell] = field(default_factory=dict)
    inputs: dict[str, float] = field(default_factory=dict)
    mode: dict[str, str] = field(default_factory=dict)
    cycle: float | None = None
    accrued: dict[str, float] = field(default_factory=dict)
    rolling: bool = False

    @property
    def periods(self) -> range:
        """The periods' numbers."""
        return range(len(self.edges) - 1)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each period."""
        return np.diff(self.edges)

    def to_dict(self) -> dict[str, Any]:
        """Return the outlook as plain data that JSON can hold."""
        data = {each.name: getattr(self, each.name) for each in fields(self)}
        return data | {"spells": {name: spell.to_dict() for name, spell in self.spells.items()}}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Outlook:
        """Undo ``to_dict``."""
        spells = {name: Spell.from_dict(spell) for name, spell in data["spells"].items()}
        return cls(**{**data, "spells": spells})

    def bounds_of(self, name: str, inventory: Inventory) -> tuple[float, float]:
        """Return an inventory's bounds, which the operator may have moved."""
        low, high = inventory.bounds
        return self.limits.get(f"{name}.lower", low), self.limits.get(f"{name}.upper", high)

    def values_in(self, period: int) -> dict[str, float]:
        """Return the parameters and the disturbances of one period, without the levels."""
        return self.values | {name: column[period] for name, column in self.forecast.items()}

    def within(self, span: float, period: int) -> range:
        """Return the periods that began less than ``span`` before this one, and this one."""
        first = np.searchsorted(self.edges, self.edges[period] - span + _INSTANT, side="right")
        return range(min(int(first), period), period + 1)

    def kept(self, name: str, commitment: Commitment) -> list[int]:
        """Return the periods in which a unit has to finish the spell that it began earlier."""
        until = self.edges[0] + self.spell(name).remaining(commitment) - _INSTANT
        return [t for t in self.periods if self.edges[t] < until]

    def spell(self, name: str) -> Spell:
        """Return a unit's past, which may be unknown."""
        return self.spells.get(name, Spell())

    def starts_left(self, name: str, commitment: Commitment, period: int) -> int:
        """Return how many starts the plan may make in the day that ends with a period's start."""
        assert commitment.max_starts_per_day is not None
        made = self.spell(name).starts_within_a_day_of(self.edges[period] - self.edges[0])
        return max(commitment.max_starts_per_day - made, 0)

    def steps(self, period: int) -> float:
        """Return how many steps an input can take between the period before and this one."""
        if self.cycle is None:
            return 1.0
        return max(1.0, float(self.lengths[period]) / self.cycle)

    def paid(self, name: str, charge: PeakCharge, bill: Bill) -> float:
        """Return the peak that is paid for in a billing period, whatever the plan does."""
        return max(charge.included, self.accrued.get(name, 0.0) if bill.begun else 0.0)

    def price_of(self, charge: PeakCharge, bill: Bill) -> float:
        """Return what the plan pays for each unit by which it raises that peak."""
        return charge.price * (bill.share if self.rolling else 1.0)

    def bills(self, per: str | float) -> Iterator[Bill]:
        """Yield the billing periods that the plan touches."""
        time, last = self.edges[0], self.edges[-1]
        while time < last - _INSTANT:
            _, end = billing_period(per, time, self.zone)
            shared = np.diff(np.clip(self.edges, time, end)).tolist()
            overlaps = {t: length for t, length in enumerate(shared) if length > _INSTANT}
            yield Bill(overlaps, (min(end, last) - time) / (end - time), time == self.edges[0])
            time = end
