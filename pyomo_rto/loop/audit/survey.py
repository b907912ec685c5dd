"""Go through a history once, and keep a sample of it whose size does not grow with its length."""

from __future__ import annotations

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pyomo_rto.errors import counted, listed
from pyomo_rto.loop import service
from pyomo_rto.loop.history import History, Record
from pyomo_rto.loop.timing import Durations
from pyomo_rto.process import Process

STRATA = 400
"""The most cycles at which the model is solved. In a longer run, each stands for a stretch."""
FIRST = 40
"""So many cycles are kept from the start, where the plant is on its way from the baseline."""
SETTLING = 3.0
"""The cycles in which a transient falls to a third."""
_OFF = 60  # cycles that are kept from periods with the loop off, for the same reason
_RESULTS = 100  # of a laboratory's that are kept: the first ones, and a draw from the rest


@dataclass
class Visit:
    """A cycle of the sample.

    Attributes
    ----------
    elapsed, duration
        The time from the start of the run, and the time that this cycle stands for.
    period, on
        The number of the stretch in which the loop stayed on or off, and which it was.
    moved
        How far the inputs have moved lately, in their scales. Older moves count for less.
    unsteady
        1 if the plant was seen not to be steady, and less the longer ago that was.
    """

    record: Record
    elapsed: float
    duration: float
    period: int
    on: bool
    moved: float
    unsteady: float


class Assay(NamedTuple):
    """A late result, with the inputs and disturbances of its sample and the time of that."""

    elapsed: float
    readings: dict[str, float]


class Survey:
    """The sample of a history, and what was counted on the way.

    Times are in the process's unit of time, or in cycles if the history has no clock.

    Attributes
    ----------
    assays
        A sample of the laboratory's results.
    offsets
        The first offset of each analyser against its reference.
    """

    def __init__(self, process: Process, history: History) -> None:
        durations = Durations(history)
        self.timed, self.cycles = durations.timed, len(history)
        self.unit = process.time_unit if self.timed else 1.0
        self.total, self.tally = 0.0, service.Tally(history)
        self.remarks: list[str] = []
        known = [name for name in process.disturbances if name in history.tags]
        needed = {name for name in process.inputs if name in history.tags} | set(known)
        draw = random.Random(0).random
        strata: dict[int, Visit] = {}
        extra: list[Visit] = []
        lacking: Counter[str] = Counter()
        self.assays: list[Assay] = []
        referred = any(tag.reference for tag in process.measurements.values())
        self._analysers = list(process.measurements) if referred else []
        self.offsets: dict[str, float] = {}
        self._results = 0
        usable = period = off = shut = 0
        on = True
        scales = {name: process.scale(name) for name in process.inputs if name in history.tags}
        before: list[float] = []
        moved, unsteady, fading = 0.0, 0.0, math.exp(-1 / SETTLING)
        for place, (record, seconds) in zip(range(self.cycles), durations, strict=False):
            duration = seconds / self.unit
            self.total += duration
            state = self.tally.add(record, duration)
            self._note_results(record, duration, draw)
            moved, unsteady = fading * moved, max(fading * unsteady, state == service.WAITING)
            if state == service.SHUT_DOWN:
                shut += 1
            elif needed <= record.readings.keys() and record.code != "read_back":
                now = [record.readings[name] / scale for name, scale in scales.items()]
                moved, before = moved + math.dist(before or now, now), now
                visit = Visit(record, self.total, 0.0, period, on, moved, unsteady)
                usable, off = usable + 1, off + (not on)
                # Each cycle becomes its stretch's sample with a chance in proportion to its length.
                stratum = place * STRATA // self.cycles
                kept = strata.setdefault(stratum, visit)
                length = kept.duration + duration
                if draw() * length <= duration:
                    kept.duration, strata[stratum] = 0.0, visit
                strata[stratum].duration = length
                if usable <= FIRST or (not on and len(extra) < FIRST + _OFF):
                    extra.append(visit)
                elif not on and draw() * off < _OFF:
                    extra[FIRST + int(draw() * _OFF)] = visit
            else:
                lacking.update(needed - record.readings.keys() or process.inputs.keys())
            # A reading shows what the cycle before it did.
            if record.optimum is not None and on == (state == service.OFF):
                on, period = not on, period + 1
        self.sampled = usable > len(strata)
        unique = {id(visit): visit for visit in (*extra, *strata.values())}
        self.visits = sorted(unique.values(), key=lambda visit: visit.elapsed)
        self.service_factor = self.tally.service_factor(durations.gap_time / self.unit)
        self._remark(durations, usable + shut, lacking)
        if shut:
            self.remarks.append(
                f"Shutdowns took {counted(shut, 'cycle')}, which the gain leaves out."
            )
        if self.tally.time.get(service.ADVISING, 0.0) > self.total / 2:
            self.remarks.append("The loop mostly advised, so the moves were the operators'.")

    def _note_results(self, record: Record, duration: float, draw: Callable[[], float]) -> None:
        """Keep a sample of the late results, in which those of one cycle stay together."""
        samples: dict[int, dict[str, float]] = {}
        for tag, x, cycle, values in record.details.get("results", ()):
            samples.setdefault(cycle, dict(values))[tag] = x
        for cycle, readings in samples.items():
            assay = Assay(self.total - (record.cycle - cycle) * duration, readings)
            self._results += 1
            if self._results <= _RESULTS:
                self.assays.append(assay)
            elif (place := FIRST + int(draw() * (self._results - FIRST))) < _RESULTS:
                self.assays[place] = assay
        for name in self._analysers:
            if isinstance(offset := record.report.get(f"offset.{name}"), float):
                self.offsets.setdefault(name, offset)

    def _remark(self, durations: Durations, usable: int, lacking: Counter[str]) -> None:
        if not self.timed:
            self.remarks.append("The history has no times, so the sums are over cycles.")
        if durations.gaps:
            self.remarks.append(
                f"The history has {counted(durations.gaps, 'gap')}, of "
                f"{durations.gap_time / 3600:.3g} h in all. That time has no gain, and counts as "
                "out of service."
            )
        if durations.reversals:
            self.remarks.append(f"The clock went back {counted(durations.reversals, 'time')}.")
        if lacking:
            names = listed(repr(name) for name, _ in lacking.most_common())
            self.remarks.append(
                f"{self.cycles - usable:,} of {counted(self.cycles, 'cycle')} lack a good "
                f"reading of {names}, and are left out of the gain."
            )
