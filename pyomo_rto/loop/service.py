"""What a loop was doing in each cycle, how much of the time it was in control, and at what cost."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from pyomo_rto.loop.history import History, Record

FOLLOWING = "following the optimum"
GATED = "moves that a gate refused"
PROBING = "probes"
WAITING = "waiting for a steady state"
OFF = "switched off"
MANUAL = "every input in manual"
SHUT_DOWN = "shut down"
ADVISING = "advice that was not taken"
BAD_DATA = "bad or missing readings"
UNWRITTEN = "failed writes"
FAILED = "failed solves and other faults"
HELD = "holds by a stage"

IN_CONTROL = (FOLLOWING, GATED, PROBING)
BY_CHOICE = (OFF, SHUT_DOWN)

_CODES = {
    FOLLOWING: "optimum target at_optimum blocked violation",
    GATED: "gate",
    PROBING: "probe meter_test",
    WAITING: "unsteady",
    OFF: "switched_off",
    SHUT_DOWN: "shutdown",
    ADVISING: "rejected stale",
    BAD_DATA: "no_reading old_samples bad_reading read_back no_measurement bad_status mode_unknown",
    FAILED: "solve_failed deadline stage_failed not_recorded",
}
_STATES = {code: state for state, codes in _CODES.items() for code in codes.split()}


def state_of(record: Record) -> str:
    """Return what the loop was doing in a cycle, as one of this module's phrases."""
    state = _STATES.get(record.code) or (HELD if record.optimum is None else GATED)
    if state not in IN_CONTROL:
        return state
    if "pinned" in record.details and all(low == high for low, high in record.bounds.values()):
        return MANUAL
    if record.status == "advised" or "advisory" in record.details:
        return ADVISING
    return UNWRITTEN if record.confirmed is False and not record.arrived else state


def blamed(record: Record, tags: Iterable[str]) -> list[str]:
    """Return those of ``tags`` in which a cycle found a gross error. A tag may hold a comma."""
    named = record.report.get("gross_errors")
    return [tag for tag in tags if f", {tag}, " in f", {named}, "] if named else []


def suspects(record: Record) -> dict[str, str]:
    """Return what was wrong with each tag that a cycle did not trust, in words that follow "it"."""
    at_odds = blamed(record, record.readings)
    return dict.fromkeys(at_odds, "disagrees with the other readings") | record.bad


class Tally:
    """Adds up a history's time by state, and what the plant's distance from its optimum cost.

    A reading shows what the cycle before it did, so that cycle's state takes the blame. A cycle
    that found no optimum has the distance of the next one that did, since nothing moved between.
    """

    def __init__(self, history: History) -> None:
        self._sign = -1 if history.about.get("sense") == "minimize" else 1
        self.time: dict[str, float] = defaultdict(float)
        self._lost: dict[str, float] = defaultdict(float)
        self._unpriced: dict[str, float] = defaultdict(float)
        self._before, self._shortfall = FOLLOWING, 0.0

    def add(self, record: Record, duration: float) -> str:
        """Count the next record, and return its state."""
        state = state_of(record)
        self.time[state] += duration
        if state != SHUT_DOWN:
            self._unpriced[self._before] += duration
            self._before = state
        if record.optimum is not None and record.objective is not None:
            # A plant that is beyond a limit can earn more than the optimum. That is no loss.
            self._shortfall = max(self._sign * (record.optimum - record.objective), 0.0)
            if "plan" in record.details:  # which gives up one period's gain for another's
                self._shortfall = 0.0
            for cause, length in self._unpriced.items():
                self._lost[cause] += length * self._shortfall
            self._unpriced.clear()
        return state

    def service_factor(self, stopped: float = 0.0) -> float:
        """Return the share of the plant's running time in which the loop was in control."""
        running = sum(x for state, x in self.time.items() if state != SHUT_DOWN) + stopped
        return sum(self.time.get(state, 0.0) for state in IN_CONTROL) / running if running else 0.0

    def losses(self) -> dict[str, float]:
        """Return the money that was left on the table, by state."""
        return {
            cause: self._lost.get(cause, 0.0) + self._unpriced.get(cause, 0.0) * self._shortfall
            for cause in (*self._lost, *self._unpriced)
        }


def largest_first(losses: dict[str, float]) -> dict[str, float]:
    """Order losses by size, without those that are round-off beside the rest."""
    least = 1e-6 * max(losses.values(), default=0.0)
    return {k: x for k, x in sorted(losses.items(), key=lambda item: -item[1]) if x > least}
