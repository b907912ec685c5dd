"""Alarms that say when a loop needs attention, each with its cause and what to do."""

from __future__ import annotations

import logging
import math
import statistics
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import datetime, timezone
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from pyomo_rto.errors import money
from pyomo_rto.loop import service
from pyomo_rto.loop.history import History
from pyomo_rto.loop.record import Alarm, Record

logger = logging.getLogger(__name__)

# Cycles in a row after which a state is no accident. Each is several times what it takes a sound
# loop to get over a spike, a lost sample or a step in the plant.
_OUT = 12
_ON_BOUND = 12
_BEYOND = 12
_UNWRITTEN = 5
_UNDECIDED = 20
# A loop that decides in under a tenth of this many cycles is holding too often as well.
_WINDOW = 50

# An estimate drifts if its means over six blocks of cycles all go one way. By chance that happens
# once in 360, so the change must also be large. Blocks of 10, 20, 40 and so on up to 1,280 cycles
# see all speeds, and the longer ones see through more scatter.
_BLOCK, _BLOCKS, _LEVELS = 10, 6, 8
_DRIFT = 0.03  # of the estimate

_CHECKS = 30  # the most cycles whose predicted and real gains are weighed together
_LEAST_CHECKS = 8  # with fewer, the noise is too little known, and modifiers are still learning
_REALISED = 0.25  # the share of its predicted gain below which a model is in doubt
_CHANCE = 1e-3  # that noise alone makes the shortfall
# The least shortfall that is worth an alarm, as a share of what the inputs' ranges can do to the
# objective. Small moves about an optimum always gain less than noise made them promise.
_SHORTFALL = 0.1
_DEADBAND = 2.0  # the factor by which both shares must improve before the alarm clears
_EXPIRY = 200  # cycles after which a check is forgotten

_PATIENCE = 3.0  # usual periods without a cycle, after which a loop has stopped
_GRACE = 60.0  # and seconds besides, for a restart or a slow solve


class Monitor:
    """Follows a loop's records and says which alarms stand.

    ``bounds`` are the parameters'. Without them no estimate is found to be on a bound.
    """

    def __init__(self, bounds: Mapping[str, tuple[float, float]] | None = None) -> None:
        self._bounds = dict(bounds or {})
        self.set_state({})

    def get_state(self) -> dict[str, Any]:
        """Return the counts and the means, as plain data."""
        return {
            "runs": dict(self._runs),
            "holds": list(self._holds),
            "means": {k: [list(level) for level in x] for k, x in self._means.items()},
            "drifts": dict(self._drifts),
            "checks": list(self._checks),
            "scale": self._scale,
            "standing": list(self._standing),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Go on from a state that ``get_state`` returned, or afresh from an empty one."""
        self._runs: dict[str, int] = dict(state.get("runs", {}))
        self._holds: list[str] = list(state.get("holds", ()))
        self._means = {k: [list(level) for level in x] for k, x in state.get("means", {}).items()}
        self._drifts: dict[str, str] = dict(state.get("drifts", {}))
        self._checks: list[Any] = list(state.get("checks", ()))
        self._scale: float = state.get("scale", 0.0)
        self._standing: list[str] = list(state.get("standing", ()))

    def update(self, record: Record, previous: Record | None) -> list[Alarm]:
        """Take in the next record, and return the alarms that stand after it."""
        return [
            *self._holding(record),
            *self._unwritten(previous),
            *self._out(record),
            *self._beyond(record),
            *self._unrealised(record, previous),
            *self._estimates(record),
        ]

    def log(self, alarms: list[Alarm]) -> None:
        """Log each alarm once when it is raised, and once when it clears."""
        standing = [f"{alarm.code} {alarm.subject}".strip() for alarm in alarms]
        for key, alarm in zip(standing, alarms, strict=True):
            if key not in self._standing:
                logger.warning("Alarm: %s", alarm)
        for key in self._standing:
            if key not in standing:
                logger.info("The alarm '%s' has cleared.", key)
        self._standing = standing

    def _run(self, key: str, goes_on: bool) -> int:
        """Count the cycles in a row for which something has been so."""
        if not goes_on:
            self._runs.pop(key, None)
            return 0
        self._runs[key] = count = self._runs.get(key, 0) + 1
        return count

    def _holding(self, record: Record) -> Iterator[Alarm]:
        state = service.state_of(record)
        if state in service.BY_CHOICE:
            self._holds, _ = [], self._run("undecided", False)
            return
        cause = state if record.optimum is None or state == service.FAILED else ""
        self._holds = [*self._holds[1 - _WINDOW :], cause]
        run, held = self._run("undecided", bool(cause)), len(self._holds) - self._holds.count("")
        if run >= _UNDECIDED or held > 0.9 * _WINDOW:
            (commonest, _), *_ = Counter(filter(None, self._holds)).most_common()
            count = f"{run} cycles" if run >= held else f"{held} of its last {_WINDOW} cycles"
            latest = f" Last: {record.reason.partition('; ')[0]}." if cause else ""
            yield Alarm(
                "holds",
                "",
                f"The loop has made no decision in {count}, mostly for this: {commonest}.{latest}",
                _REMEDIES.get(commonest, "Read the reasons in the report."),
            )

    def _unwritten(self, previous: Record | None) -> Iterator[Alarm]:
        """A record is complete only after its write, so this looks at the one before."""
        if previous is not None and previous.confirmed is not None:
            self._run("unwritten", not previous.confirmed)
        elif previous is not None and previous.optimum is not None:
            self._run("unwritten", False)
        if (run := self._runs.get("unwritten", 0)) >= _UNWRITTEN:
            yield Alarm(
                "writes",
                "",
                f"The last {run} moves did not all reach the plant.",
                "Check the write permissions, and that each controller takes remote setpoints.",
            )

    def _out(self, record: Record) -> Iterator[Alarm]:
        if service.state_of(record) == service.SHUT_DOWN or not (record.readings or record.bad):
            return
        faults = service.suspects(record)
        pinned = record.details.get("pinned", ())
        for key in [key for key in self._runs if key.startswith(("meter ", "input "))]:
            kind, _, tag = key.partition(" ")
            # A cycle that was held before its solve has not looked at everything.
            if record.optimum is not None and tag not in (faults if kind == "meter" else pinned):
                del self._runs[key]
        for tag, why in faults.items():
            if (run := self._run(f"meter {tag}", True)) >= _OUT:
                cause = f"For {run} cycles '{tag}' has not been trusted. It {why}."
                action = "Have the instrument and its signal checked."
                if tag not in record.bad:  # only a model speaks against it
                    action += " If they are sound, mend the model."
                yield Alarm("meter", tag, cause, action)
        for tag in pinned:
            if (run := self._run(f"input {tag}", True)) >= _OUT:
                if how := record.report.get(f"out.{tag}"):
                    cause = f"'{tag}' has been out of the loop's hands for {run} cycles. It {how}."
                    action = "Have its controller and its valve checked, and then release it."
                else:
                    cause = f"'{tag}' has been in manual for {run} cycles."
                    action = "Ask the operator why."
                yield Alarm("input", tag, cause, action)

    def _beyond(self, record: Record) -> Iterator[Alarm]:
        """A limit that the plant breaks, and that no setpoints can keep."""
        if record.optimum is not None:
            unmet = {f"limit {name}" for name in record.details.get("unmet", ())}
            for key in sorted({*unmet, *(k for k in self._runs if k.startswith("limit "))}):
                self._run(key, key in unmet)
        for key, run in self._runs.items():
            if run >= _BEYOND and key.startswith("limit "):
                name = key.partition(" ")[2]
                yield Alarm(
                    "limit",
                    name,
                    f"The plant has been beyond '{name}' for {run} cycles, and no setpoints can "
                    "keep every limit.",
                    "Widen a bound or a limit, return an input from manual, or mend the plant.",
                )

    def _unrealised(self, record: Record, previous: Record | None) -> Iterator[Alarm]:
        """Test whether the real gains are far below the predicted ones, beyond their scatter."""
        # A probe is made to learn, and promises nothing.
        probed = previous is not None and service.state_of(previous) == service.PROBING
        if "gain" in record.details and not probed:
            self._checks = [*self._checks[1 - _CHECKS :], [record.cycle, *record.details["gain"]]]
            self._scale = record.details.get("setup", {}).get("scale", 0.0)
        while self._checks and self._checks[0][0] < record.cycle - _EXPIRY:
            del self._checks[0]
        gains = [(predicted, real) for _, predicted, real in self._checks]
        promised = sum(predicted for predicted, _ in gains)
        earned = sum(real for predicted, real in gains if predicted)
        # An alarm that stands needs less to stay, or noise would raise it again and again.
        stands = "gains" in self._runs
        slack = _DEADBAND if stands else 1.0
        short = (
            len(gains) >= _LEAST_CHECKS
            and promised > 0
            and earned < slack * _REALISED * promised
            and promised - earned > _SHORTFALL * self._scale / slack
        )
        if self._run("gains", short and (stands or _is_beyond_noise(self._checks))):
            yield Alarm(
                "gains",
                "",
                f"Recent moves were to gain {money(promised)}, and gained {money(earned)}.",
                "Audit the run. Either the model's slopes are wrong here, or the loop is chasing "
                "noise and needs a stricter gate.",
            )

    def _estimates(self, record: Record) -> Iterator[Alarm]:
        if record.optimum is not None:
            for name, estimate in record.estimates.items():
                low, high = self._bounds.get(name, (-math.inf, math.inf))
                near = 1e-5 * min(high - low, max(abs(estimate), 0.01))
                self._run(
                    f"bound {name}", min(estimate - low, high - estimate) <= near < high - low
                )
                if math.isfinite(estimate) and name not in record.details.get("given", ()):
                    self._follow(name, estimate)
        for key, run in self._runs.items():
            if run >= _ON_BOUND and key.startswith("bound "):
                name = key.partition(" ")[2]
                yield Alarm(
                    "bound",
                    name,
                    f"The estimate of '{name}' has been on its bound for {run} cycles.",
                    "Check the meters that determine it. If they are sound, widen the bound.",
                )
        for name, cause in self._drifts.items():
            action = "Look for fouling, ageing or a drifting meter."
            yield Alarm("drift", name, cause, action)

    def _follow(self, name: str, estimate: float) -> None:
        """Add an estimate to the means. Each level has its count, its sum and its last means."""
        levels = self._means.setdefault(name, [[0, 0.0] for _ in range(_LEVELS)])
        for depth, level in enumerate(levels):
            level[0], level[1] = level[0] + 1, level[1] + estimate
            if level[0] < (2 if depth else _BLOCK):
                if not depth:
                    return
                break
            estimate = level[1] / level[0]
            level[:] = [0, 0.0, *level[2:][1 - _BLOCKS :], estimate]
        self._drifts.pop(name, None)
        for depth, (_, _, *means) in enumerate(levels):
            if len(means) == _BLOCKS and _is_trend(means):
                self._drifts[name] = (
                    f"The estimate of '{name}' has gone steadily from {means[0]:.4g} to "
                    f"{means[-1]:.4g} in {(_BLOCKS - 1) * _BLOCK * 2**depth:,} cycles."
                )


def _is_beyond_noise(checks: list[Any]) -> bool:
    """Test the slope of real on predicted gains, through zero, against the 1 of a true model.

    A real gain is a difference of two readings, so a meter's noise enters neighbouring checks with
    opposite signs, and the plant's wandering does not. The likeliest mixture of the two is used.
    """
    cycles, predicted, real = np.array(checks, float).T
    neighbours, n = np.abs(cycles[:, None] - cycles) == 1, len(cycles)
    fits = []
    for noise in (0.0, 0.6, 0.9, 0.98):
        factor = np.linalg.cholesky(np.eye(n) - noise / 2 * neighbours)
        x, y = np.linalg.solve(factor, np.c_[predicted, real]).T
        slope = x @ y / (x @ x)
        scatter = np.sum((y - slope * x) ** 2) / (n - 1) or 1e-24
        deviance = n * math.log(scatter) + 2 * np.log(factor.diagonal()).sum()
        fits.append((deviance, (slope - 1) / math.sqrt(scatter / (x @ x))))
    return bool(special.stdtr(n - 1, min(fits)[1]) < _CHANCE)


def _is_trend(means: list[float]) -> bool:
    """Whether means go one way at a fairly even pace, unlike those of a step or of a settling."""
    change = means[-1] - means[0]
    if abs(change) <= _DRIFT * max(abs(means[0]), abs(means[-1])):
        return False
    shares = [(b - a) / change for a, b in pairwise(means)]
    return min(shares) > 0.05 and max(shares) < 0.45


_REMEDIES = {
    service.WAITING: "Loosen the steady-state test, lengthen the period, or learn from transients.",
    service.BAD_DATA: "Check the connection, and the tags that the reasons name.",
    service.FAILED: "Run 'pyomo-rto check' on the case, and read the log.",
}


def stopped(history: History, longest: float | None = None) -> Alarm | None:
    """Return an alarm if no cycle has come for ``longest`` seconds, by default a few periods."""
    clocks = [record.clock for record in history[-25:] if record.clock is not None]
    if not clocks:
        return None
    if longest is None:
        periods = [(b - a).total_seconds() for a, b in pairwise(clocks)]
        usual = statistics.median(periods) if periods else history.about.get("period") or 3600.0
        longest = _PATIENCE * usual + _GRACE
    if (datetime.now(timezone.utc) - clocks[-1]).total_seconds() <= longest:
        return None
    return Alarm(
        "stopped",
        "",
        f"The loop has recorded no cycle since {clocks[-1]:%Y-%m-%d %H:%M:%S} UTC.",
        "See whether its process is running and its disk has room, and start it again.",
    )


class AlarmReader:
    """Gives the alarms of records in turn. Those of format 1, which kept none, are worked out."""

    def __init__(self) -> None:
        self._monitor = Monitor()
        self._previous: Record | None = None

    def of(self, record: Record) -> list[Alarm]:
        """Return the alarms that stood after the next record."""
        if "alarms" in record.details:
            return record.alarms
        previous, self._previous = self._previous, record
        return self._monitor.update(record, previous)


def standing(history: History) -> list[Alarm]:
    """Return the alarms that stand after the last cycle of a history that has one."""
    recent = history[-1 if "alarms" in history[-1].details else -1000 :]
    return list(map(AlarmReader().of, recent))[-1]
