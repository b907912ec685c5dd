"""Gather in one pass what a report needs from a history, however long that is."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.loop import History, Record, health, service
from pyomo_rto.loop.record import Alarm
from pyomo_rto.loop.service import blamed as blamed
from pyomo_rto.loop.timing import Durations
from pyomo_rto.stages import CODES

_FIGURE = re.compile(r"(?<!\w)('[^']*')|(?<!\w)-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")  # a name is kept
_LIVE = 0.5  # seconds between cycles from which this computer's clock is a plant's time


@dataclass
class Suspect:
    """The cycles in which a tag could not be trusted."""

    count: int = 0
    last: int = 0
    why: str = ""


@dataclass
class Episode:
    """An alarm, as it was last worded, and the first and the last cycle in which it stood."""

    alarm: Alarm
    first: int
    last: int


@dataclass
class Decisions:
    """A column for each part of the table of decisions. Reasons repeat, so each is kept once."""

    cycle: list[int] = field(default_factory=list)
    outcome: list[str] = field(default_factory=list)
    setpoints: list[list[float | None]] = field(default_factory=list)
    reason: list[int] = field(default_factory=list)
    reasons: dict[str, int] = field(default_factory=dict)


def outcome(record: Record) -> str:
    """Say in a word or two what came of a cycle."""
    if record.status != "moved" or record.confirmed:
        return record.status
    if record.confirmed is None:
        return "unconfirmed"
    return "partly moved" if record.arrived else "write failed"


def cause(reason: str, mark: str = "…") -> str:
    """Return a reason's first clause, with ``mark`` for the figures that differ between cycles."""
    return _FIGURE.sub(lambda found: found[1] or mark, reason.partition("; ")[0])


class Digest:
    """A history as arrays and counts.

    Attributes
    ----------
    x, x_label, times
        Each cycle's place on a chart's horizontal axis, that axis's label, and its time in words.
    modes
        For each disjunction, the terms that were seen and each cycle's place among them.
    tally, durations
        The time in each state of the loop, with what it cost, and the clock behind that.
    answers
        How often the operators gave each answer to a piece of advice.
    """

    def __init__(self, history: History) -> None:
        self.size = size = len(history)
        self.inputs, self.parameters, self.measurements, self.disturbances = (
            [tag for tag, role in history.tags.items() if role == wanted]
            for wanted in ("input", "parameter", "measurement", "disturbance")
        )
        self._series: dict[Any, np.ndarray] = defaultdict(lambda: np.full(size, np.nan))
        self.suspects: dict[str, Suspect] = defaultdict(Suspect)
        self.limits: Counter[str] = Counter()
        self.modes: dict[str, dict[str, int]] = defaultdict(dict)
        self.holds: Counter[str] = Counter()
        self.decisions = Decisions()
        self.last: Record | None = None
        self.solved: Record | None = None
        self.watched: dict[str, None] = {}
        self.episodes: list[Episode] = []
        self.answers: Counter[str] = Counter()
        self.unasked = 0
        self.plan: dict[str, Any] | None = None
        self.tally, self.durations = service.Tally(history), Durations(history)
        self._standing: dict[tuple[str, str], Episode] = {}
        alarms, times, clocks = health.AlarmReader(), [], []
        for i, (record, duration) in zip(range(size), self.durations, strict=False):
            self.tally.add(record, duration)
            self._numbers(i, record)
            self._words(record)
            self._alarms(record, alarms.of(record))
            times.append(record.time)
            clocks.append(record.clock)
        self._axis(times, clocks)

    def series(self, kind: str, name: str = "") -> np.ndarray:
        """Return one number for each cycle, with NaN where there is none."""
        return self._series[kind, name]

    def _numbers(self, i: int, record: Record) -> None:
        series = self._series
        for kind in ("objective", "optimum"):
            series[kind, ""][i] = getattr(record, kind)
        for tag in self.inputs:
            series["reading", tag][i] = record.readings.get(tag)
            series["setpoint", tag][i] = record.setpoints.get(tag)
            series["target", tag][i] = record.target.get(tag)
            series["lower", tag][i], series["upper", tag][i] = record.bounds.get(tag, (None, None))
        for tag in (*self.measurements, *self.disturbances):
            series["reading", tag][i] = record.readings.get(tag)
        for tag, x, sampled, _ in record.details.get("results", ()):
            if (place := i - (record.cycle - sampled)) >= 0:  # drawn where its sample was taken
                series["reading", tag][place] = x
        for name, (quantity, value) in record.details.get("limits", {}).items():
            series["quantity", name][i], series["value", name][i] = quantity, value
            self.watched[name] = None
        for tag, estimate in record.estimates.items():
            std = record.report.get(f"std.{tag}")
            series["estimate", tag][i] = estimate
            series["std", tag][i] = std if isinstance(std, (int, float)) else None
        for name, price in record.prices.items():
            series["price", name][i] = price
            if price:  # a switch is always on a bound, and that holds nothing back
                self.limits[name] += 1
        for name, term in record.mode.items():
            series["mode", name][i] = self.modes[name].setdefault(term, len(self.modes[name]))
        self.last, self.solved = record, self.solved if record.optimum is None else record

    def _alarms(self, record: Record, alarms: list[Alarm]) -> None:
        standing = {}
        for alarm in alarms:
            if (episode := self._standing.get(alarm[:2])) is None:
                self.episodes.append(episode := Episode(alarm, record.cycle, record.cycle))
            episode.alarm, episode.last, standing[alarm[:2]] = alarm, record.cycle, episode
        self._standing = standing

    def _words(self, record: Record) -> None:
        table, self.plan = self.decisions, record.details.get("plan", self.plan)
        if "answer" in record.details:
            self.answers[record.details["answer"]] += 1
        elif record.status == "moved":  # which a program may have committed after asking
            self.answers["accepted"] += 1
            self.unasked += 1
        for tag, why in service.suspects(record).items():
            suspect = self.suspects[tag]
            suspect.count, suspect.last, suspect.why = suspect.count + 1, record.cycle, why
        if record.status == "held":
            # The code of a user's stage may stand for many reasons.
            known = record.code in CODES and record.code != "stage"
            self.holds[CODES[record.code] if known else cause(record.reason)] += 1
        table.cycle.append(record.cycle)
        table.outcome.append(outcome(record))
        table.reason.append(table.reasons.setdefault(record.reason, len(table.reasons)))
        sent = [record.setpoints.get(tag) for tag in self.inputs] if record.setpoints else []
        table.setpoints.append([None if x is None else float(f"{x:.6g}") for x in sent])

    def _axis(self, times: list[Any], clocks: list[Any]) -> None:
        """Use the plant's time, or a live run's clock, or else the cycles' numbers."""
        self.x, self.x_label = np.array(self.decisions.cycle, float), "cycle"
        self.times: list[str] = []
        stamps = [time for time in times if isinstance(time, datetime)]
        if stamps and len({time.tzinfo is None for time in stamps}) == 1:
            zone = stamps[-1].tzinfo
            index = pd.to_datetime(
                [t if isinstance(t, datetime) else None for t in times], utc=True
            )
            seconds = np.array((index - pd.Timestamp(0, tz="UTC")).total_seconds())
            if None not in clocks:  # a cycle without samples is placed by this computer's clock
                own = np.array([clock.timestamp() for clock in clocks])
                if np.nanmax(abs(own - seconds)) < 600:
                    seconds = np.where(np.isnan(seconds), own, seconds)
            self._by_time(seconds, zone)
        elif any(isinstance(time, (int, float, np.number)) for time in times):
            seconds = np.array(
                [t if isinstance(t, (int, float, np.number)) else None for t in times], float
            )
            self.times = ["" if math.isnan(t) else f"{t:.10g} s" for t in seconds]
        elif len(clocks) > 1 and None not in clocks:
            seconds = np.array([clock.timestamp() for clock in clocks])
            if np.median(np.diff(seconds)) >= _LIVE:
                self._by_time(seconds, clocks[-1].tzinfo)

    def _by_time(self, seconds: np.ndarray, zone: Any) -> None:
        index = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone or "UTC")
        wall = index.tz_localize(None).to_numpy("datetime64[ms]")
        texts = np.datetime_as_string(wall, "s").tolist()
        self.times = ["" if text == "NaT" else text.replace("T", " ") for text in texts]
        known = ~np.isnan(seconds)
        if known.sum() > 1 and (np.diff(seconds[known]) > 0).all():
            places = np.arange(self.size)
            filled = np.interp(places, places[known], wall[known].astype(np.int64))
            self.x = filled.astype(np.int64).astype("datetime64[ms]")
            self.x_label = "time" if zone is None else f"time ({zone})"
