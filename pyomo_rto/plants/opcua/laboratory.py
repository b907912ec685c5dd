"""Deliver each result of a laboratory or an analyser once, dated when its sample was taken."""

from __future__ import annotations

from datetime import datetime, timedelta, timezone
from typing import Any

from pyomo_rto.plants.opcua.values import Sample, fault_of, moment

# Two clocks are compared to the minute. A finer offset would differ from one reading to the next,
# and a restarted loop could then not tell that it has seen a result before.
_MINUTE = timedelta(minutes=1)


def sample_time(data: Any) -> datetime | None:
    """Read a node that holds a time: a DateTime, ISO text with a zone, or seconds since 1970."""
    given: Any = None if fault_of(data) else data.Value.Value
    try:
        if isinstance(given, str):
            given = datetime.fromisoformat(given.strip().replace("Z", "+00:00"))
        elif type(given) in (int, float) and given > 0:
            given = datetime.fromtimestamp(given, timezone.utc)
    except (OSError, OverflowError, ValueError):
        return None
    return moment(given) if isinstance(given, datetime) and given.tzinfo else None


class Laboratory:
    """The results that have come in and are still to be handed to the loop."""

    def __init__(self) -> None:
        self._seen: dict[str, datetime] = {}
        self._waiting: dict[datetime, dict[str, float]] = {}
        self._refused: dict[str, str] = {}

    def is_new(self, tag: str, result: Sample) -> bool:
        """Whether a tag shows a usable result of another sample than before."""
        return not result.fault and result.time != self._seen.get(tag)

    def accept(self, tag: str, result: Sample, server_now: datetime) -> None:
        """Keep a new result, with its time taken from the server's clock to ours."""
        assert result.time is not None
        self._seen[tag], now = result.time, datetime.now(timezone.utc)
        when = result.time + round((now - server_now) / _MINUTE) * _MINUTE
        if when > now + _MINUTE:
            self._refused[tag] = f"has a sample time {(when - now).total_seconds():.0f} s ahead"
        else:
            self._waiting.setdefault(min(when, now), {})[tag] = result.value

    def hand_over(self) -> tuple[dict[datetime, dict[str, float]], dict[str, str]]:
        """Return the waiting results by time, and why any was left out, and forget both."""
        found = self._waiting, self._refused
        self._waiting, self._refused = {}, {}
        return found
