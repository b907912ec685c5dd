"""Checks on single signals: sentinels, range, rate of change, frozen sensors and units."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.data import samples
from pyomo_rto.data.noise import quantum_of
from pyomo_rto.data.tags import match_tags
from pyomo_rto.durations import duration
from pyomo_rto.errors import DataError, ModelError, RTOError, listed, positive, require_known
from pyomo_rto.process import Process
from pyomo_rto.stages import Cycle

__all__ = ["Screened", "Screening"]

SENTINELS = (-99999, -32768, -9999, -999.9, -999.25, -999, -88.8, 888.8, 9999, 32767, 65535, 99999)
_CHECKS = ("", "sentinel", "range", "rate", "frozen")
_RUNS = 50
_FACTORS = (60, 100, 1000, 3600, 1e5, 1e6)


@dataclass(frozen=True, eq=False, repr=False)
class Screened:
    """What ``Screening.apply`` found.

    Attributes
    ----------
    frame : pandas.DataFrame
        The samples, with NaN for the bad ones.
    findings : pandas.DataFrame
        A row for each ``tag`` and ``check`` that it failed, with the number of ``samples``, the
        ``first`` of them and a ``reason``. Those of "constant" and "units" are only warnings.
    """

    frame: pd.DataFrame
    findings: pd.DataFrame

    def __repr__(self) -> str:
        found = (f"{row.tag!r} {row.reason}" for row in self.findings.itertuples())
        return f"<Screened: {listed(found, 4) or 'nothing found'}>"


class Screening:
    """Reject readings that cannot be right: in a frame, with ``apply``, or as a loop's screen.

    Times are in seconds; they are rows for a frame without times, and cycles for a plant that
    gives plain readings.

    Parameters
    ----------
    ranges : mapping, optional
        From a tag to the lowest and the highest valid reading, either of which may be None.
    rates : mapping, optional
        From a tag to its fastest real change per second, counted from its last good reading.
    frozen : mapping, optional
        From a tag to the longest time that it may keep one value, or to None for no limit. By
        default, a noisy signal is frozen when it repeats far longer than it otherwise does, at
        a value other than 0 or 100. That default leaves out inputs and exact disturbances.
    sentinels
        Numbers that always mean "no reading". The default is the usual ones, such as -9999 and
        888.8, unless the tag's other readings come close to them.
    """

    def __init__(
        self,
        *,
        ranges: Mapping[str, tuple[float | None, float | None]] | None = None,
        rates: Mapping[str, float] | None = None,
        frozen: Mapping[str, Any] | None = None,
        sentinels: Collection[float] | None = None,
    ) -> None:
        for option, given in (("ranges", ranges), ("rates", rates), ("frozen", frozen)):
            if given is not None and not isinstance(given, Mapping):
                raise ModelError(f"Give {option} as a mapping by tag, not {given!r}.")
        if sentinels is not None and not (
            isinstance(sentinels, Collection) and all(isinstance(x, Real) for x in sentinels)
        ):
            raise ModelError(f"sentinels is a list of numbers, not {sentinels!r}.")
        self.ranges = {tag: _range(tag, pair) for tag, pair in (ranges or {}).items()}
        self.rates = {
            k: positive(f"The rate of '{k}'", x, infinite=True) for k, x in (rates or {}).items()
        }
        self.frozen = {
            tag: math.inf
            if limit is None
            else duration(f"frozen, for '{tag}',", limit, infinite=True)
            for tag, limit in (frozen or {}).items()
        }
        self.sentinels = None if sentinels is None else list(sentinels)
        self._memory: dict[str, dict[str, Any]] = {}
        self._doubts: dict[str, str] | None = None

    def _require(self, known: Collection[str], error: type[RTOError]) -> None:
        require_known([*self.ranges, *self.rates, *self.frozen], known, "tag", error)

    def _check(
        self,
        name: str,
        times: np.ndarray,
        x: np.ndarray,
        process: Process | None,
        memory: dict[str, Any],
    ) -> np.ndarray:
        """Return each sample's place in ``_CHECKS``, and update what is remembered of the tag."""
        failed = np.zeros(x.size, np.int8)
        last = memory.get("good")
        if self.sentinels is not None:
            failed[np.isin(x, self.sentinels)] = 1
        elif (usual := np.isin(x.astype(np.float32), np.array(SENTINELS, np.float32))).any():
            others = [*(last or ())[1:], *([process.tags[name].typical] if process else ())]
            rest = np.concatenate([x[~usual], others])
            for code in np.unique(x[usual]):
                failed[x == code] = not (abs(rest - code) <= 0.02 * abs(code)).any()
        low, high = self.ranges.get(name, (-math.inf, math.inf))
        failed[(failed == 0) & ((x < low) | (x > high))] = 2
        at = np.flatnonzero((failed == 0) & ~np.isnan(x))
        if name in self.rates and at.size:
            failed[at[_too_fast(times[at], x[at], self.rates[name], last)]] = 3
            at = at[failed[at] == 0]
        if at.size:
            memory["good"] = [float(times[at[-1]]), float(x[at[-1]])]
            exempt = process is not None and samples.is_exact(process, name)
            limit = self.frozen.get(name, math.inf if exempt else None)
            failed[at[_frozen(times[at], x[at], limit, memory)]] = 4
        return failed

    def _reason(self, name: str, check: int, x: float) -> str:
        low, high = self.ranges.get(name, (-math.inf, math.inf))
        return (
            f"reads the sentinel {x:g}",
            f"reads {x:g}, outside its range of {low:g} to {high:g}",
            f"jumps to {x:g}, faster than its rate limit",
            f"is frozen at {x:.10g}",
        )[check - 1]

    def apply(self, frame: pd.DataFrame, process: Process | None = None) -> Screened:
        """Screen a frame. With a ``process``, its tags are matched and converted first."""
        frame, times = samples.checked(frame)
        if process is not None:
            frame = match_tags(frame, process)
        self._require(frame.columns, DataError)
        numbers, rows = frame.to_numpy(copy=True), []
        for name, x in zip(frame.columns, numbers.T, strict=True):
            failed = self._check(name, times, x, process, {})
            for check in np.unique(failed[failed > 0]).tolist():
                at = np.flatnonzero(failed == check)
                reason = self._reason(name, check, x[at[0]])
                rows.append((name, _CHECKS[check], at.size, frame.index[at[0]], reason))
            x[failed > 0] = np.nan
            at = np.flatnonzero(~np.isnan(x))
            exempt = name in self.frozen or (process and samples.is_exact(process, name))
            if at.size >= 10 and not np.ptp(x[at]) and not exempt:
                reason = f"is frozen or constant at {x[at[0]]:.10g}"
                rows.append((name, "constant", at.size, frame.index[at[0]], reason))
        cleaned = pd.DataFrame(numbers, frame.index, frame.columns, copy=False)
        cleaned.attrs = frame.attrs
        if process is not None:
            counts = cleaned.count()
            for name, reason in _unit_doubts(process, cleaned.median().to_dict()).items():
                rows.append(
                    (name, "units", counts[name], cleaned[name].first_valid_index(), reason)
                )
        columns = ["tag", "check", "samples", "first", "reason"]
        return Screened(cleaned, pd.DataFrame(rows, columns=columns))

    def setup(self, optimizer: Any) -> None:
        """Check the tags."""
        self._require(optimizer.process.tags, ModelError)

    def screen(self, cycle: Cycle) -> None:
        """Take the bad samples out of the readings, and reject a tag whose last sample is bad."""
        frame, process = cycle.samples, cycle.process
        if frame is None:
            frame = pd.DataFrame([cycle.readings], [float(cycle.number)], dtype=float)
        times, numbers, changed = samples.seconds(frame.index), frame.to_numpy(copy=True), False
        for name, x in zip(frame.columns, numbers.T, strict=True):
            memory = self._memory.setdefault(name, {})
            if memory and memory["good"][0] >= times[0]:  # each frame has a clock of its own
                _turn_back(memory, memory["good"][0] - times[0] + np.diff(times).min(initial=1.0))
            failed = self._check(name, times, x, process, memory)
            if failed.any() and name in cycle.readings:
                at, bad = np.flatnonzero(~np.isnan(x)), np.flatnonzero(failed)
                reason = self._reason(name, failed[bad[-1]], x[bad[-1]])
                lasting = samples.is_exact(process, name) or failed[bad[-1]] == 4
                if 2 * bad.size > at.size or (lasting and bad[-1] == at[-1]):
                    cycle.reject(name, reason)
                else:
                    cycle.notes.append(f"'{name}' {reason}, in {bad.size} of {at.size} samples")
                x[bad], changed = np.nan, True
        if changed and cycle.samples is not None:
            cycle.samples = pd.DataFrame(numbers, frame.index, frame.columns)
            for name, mean in samples.summarise(process, cycle.samples).items():
                if not math.isnan(mean) and name in cycle.readings:
                    cycle.readings[name] = mean
                elif name in cycle.readings:
                    cycle.reject(name, "has no good sample since the inputs moved")
        if self._doubts is None and cycle.readings:
            self._doubts = _unit_doubts(process, cycle.readings)
            cycle.notes += [f"'{name}' {reason}" for name, reason in self._doubts.items()]

    def get_state(self) -> dict[str, Any]:
        """Return each tag's last good reading and its last runs of equal values."""
        tags = {name: {k: list(x) for k, x in kept.items()} for name, kept in self._memory.items()}
        return {"tags": tags, "doubts": self._doubts and dict(self._doubts)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._memory = {
            name: {k: list(x) for k, x in kept.items()} for name, kept in state["tags"].items()
        }
        self._doubts = state["doubts"]

    def __repr__(self) -> str:
        return f"Screening(ranges={self.ranges}, rates={self.rates}, frozen={self.frozen})"


def _range(tag: str, pair: Any) -> tuple[float, float]:
    with suppress(TypeError, ValueError):
        low, high = pair
        low, high = (
            float(-math.inf if low is None else low),
            float(math.inf if high is None else high),
        )
        if low <= high:
            return low, high
    raise ModelError(f"The range of '{tag}' must be (lowest, highest), not {pair!r}.")


def _turn_back(memory: dict[str, Any], shift: float) -> None:
    memory["good"][0] -= float(shift)
    memory["since"][0] -= float(shift)


def _too_fast(times: np.ndarray, x: np.ndarray, rate: float, last: Any) -> np.ndarray:
    times, x = (
        np.concatenate([[b], a]) for a, b in zip((times, x), last or (times[0], x[0]), strict=True)
    )
    bad, resume = np.zeros(x.size, bool), 0
    for i in np.flatnonzero(abs(np.diff(x)) > rate * np.diff(times)).tolist():
        if i >= resume:
            resume = i + 1
            while resume < x.size and abs(x[resume] - x[i]) > rate * (times[resume] - times[i]):
                resume += 1
            bad[i + 1 : resume] = True
    return bad[1:]


def _frozen(
    times: np.ndarray, x: np.ndarray, limit: float | None, memory: dict[str, Any]
) -> np.ndarray:
    """Mark the repeats in each run of equal values that is too long."""
    known = len(memory.get("levels", ()))
    new = np.diff(x, prepend=memory["levels"][-1] if known else np.nan) != 0
    run = np.cumsum(new) + known - 1
    levels = np.concatenate([memory.get("levels", ()), x[new]])
    counts = np.bincount(run, minlength=levels.size)
    counts[:known] += np.array(memory.get("counts", ()), int)
    began = np.concatenate([memory.get("since", ()) * known, times[new]])
    memory |= {"levels": levels[-_RUNS:].tolist(), "counts": counts[-_RUNS:].tolist()}
    memory["since"] = [float(began[-1])]
    if limit is not None:
        stuck = np.bincount(run, times - began[run] > limit, levels.size) > 0
    else:
        signs = np.sign(np.diff(levels))
        if levels.size < 10 or np.mean(signs[1:] != signs[:-1]) < 0.25:
            return np.zeros(x.size, bool)
        usual = np.quantile(counts, 0.95, method="lower")
        longest = (
            max(12 * usual, 30) if quantum_of(levels) else 5 * usual + 3 * (counts > 1).mean() * 10
        )
        stuck = (counts > longest) & (levels != 0) & (levels != 100)
    return np.asarray(stuck[run] & ~new)


def _unit_doubts(process: Process, readings: Mapping[str, float]) -> dict[str, str]:
    """Name the readings that differ from the model's own values as other units would."""
    expected = {name: tag.typical for name, tag in process.tags.items()} | process.nominal
    with suppress(RTOError):
        expected |= process.simulate().outputs
    doubts = {}
    for name, x in readings.items():
        model = expected[name]
        if x * model > 0:
            ratio = max(x / model, model / x)
            scaled = any(factor / 2 < ratio < factor * 2 for factor in _FACTORS)
            if scaled or (
                abs(abs(x - model) - 273.15) < 40 and max(x, model) < 1500 and ratio > 1.5
            ):
                doubts[name] = (
                    f"reads {x:.4g} where the model has {model:.4g}: are the units alike?"
                )
    return doubts
