"""Take in what the plant returned: date it, screen it, decide what to believe, and keep it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.data import samples
from pyomo_rto.data.buffer import LateResult, Sample, SampleBuffer
from pyomo_rto.data.clock import Clock, Dated, Result
from pyomo_rto.data.tags import as_tags
from pyomo_rto.data.trust import Trust
from pyomo_rto.errors import ModelError, as_float
from pyomo_rto.loop import readings
from pyomo_rto.loop.pipeline import Pipeline
from pyomo_rto.process import Process
from pyomo_rto.process.modes import Mode, NoTermError
from pyomo_rto.stages import Cycle, Hold, PlantStatus, hook, methods

_MOVES = 8  # within one frame, before each of which the buffer gets a sample


class Intake:
    """The part of a cycle before the model learns from it.

    Attributes
    ----------
    past : SampleBuffer
    trust : Trust
    """

    def __init__(
        self,
        process: Process,
        pipeline: Pipeline,
        period: float | None,
        running: Any,
        advisory: bool,
    ) -> None:
        self._process, self._pipeline, self._period = process, pipeline, period
        self._running, self._advisory = _condition(running), advisory
        self._clock = Clock(process, period)
        self.past, self.trust = SampleBuffer(process), Trust(process, pipeline.waits)

    def take(
        self, cycle: Cycle, raw: Any, status: PlantStatus, values: Mapping[str, float]
    ) -> set[str]:
        """Fill in a cycle up to its mode, or raise ``Hold``. Return the inputs to leave alone."""
        process, trust = self._process, self.trust
        trust.release(readings.tag_set(status.released))
        self._read(cycle, raw)
        try:
            self._require_running(cycle, raw)
            manual = self._screen(cycle, status, values)
        except Hold as hold:
            self._keep(cycle, held=hold.code)
            raise
        self._keep(cycle)
        cycle.values = {name: cycle.readings[name] for name in process.disturbances} | dict(values)
        cycle.given = set(values)

        # A faulty meter may point to the wrong mode, and the meters are judged within a mode.
        estimates: dict[str, float] = {}
        for adaptation in self._pipeline.adaptations:
            estimates |= hook(adaptation, "parameters") or {}
        unknown = None
        try:
            cycle.mode = self._mode(cycle, estimates)
        except Hold as hold:
            unknown = hold
            cycle.mode = next((s.mode for s in reversed(self.past) if s.mode), {})
        if unknown is None:
            self._excuse(cycle, process.dormant(cycle.mode))
        read, actual = len(cycle.readings), trust.actual(cycle)
        can_move = bool(status.enabled) and not self._advisory
        reconciles = any(hook(stage, "reconciles") for stage in self._pipeline.adaptations)
        faulty = trust.check_meters(
            cycle, actual, self._clock.slow, estimates, reconciles=reconciles, can_move=can_move
        )
        for forget in methods(self._pipeline.adaptations, "forget"):
            for name, count in faulty.items():
                forget(name, count)
        if process.modes and (unknown or len(cycle.readings) < read):
            cycle.mode = {}
            cycle.mode = self._mode(cycle, estimates)
        self.past[-1].mode.update(cycle.mode)
        for name in cycle.bad:
            self.past[-1].values.pop(name, None)
        readings.require_essentials(cycle)
        cycle.notes += [
            f"'{name}' {why}{',' * (',' in why or ':' in why)} and is left out"
            for name, why in cycle.bad.items()
        ]
        cycle.late = [r for r in map(self._with_mode, cycle.late) if r is not None]
        return manual | trust.inputs.confine(cycle, actual)

    def _excuse(self, cycle: Cycle, names: list[str]) -> None:
        """Go on without some meters, whatever they read. They start afresh when they are back."""
        for name in names:
            cycle.readings.pop(name, None)
            cycle.bad.pop(name, None)
        cycle.excused.update(names)
        self.trust.meters.release(names)

    def _read(self, cycle: Cycle, raw: Any) -> None:
        """Fill in the readings, the samples, the times and the late results."""
        process, clock = self._process, self._clock
        if isinstance(raw, pd.DataFrame):
            frame = samples.ordered(raw)
            if frame.empty:
                raise Hold("the plant returned no samples", code="no_reading")
            frame = as_tags(frame, process)
            dated = clock.date(frame.drop(columns=list(process.parameters.keys() & set(frame))))
            cycle.seconds, results = dated.now, dated.results
            cycle.notes += dated.notes
            if dated.frame.empty:
                self.trust.laboratory.keep(self._date(cycle, results, math.inf))
                raise Hold("the plant returned no new samples", code="old_samples")
            # One row beside a laboratory's is a plain reading, which had to be a frame to be dated.
            plain = len(dated.frame) == 1 and clock.slow and self._pipeline.waits
            cycle.samples, cycle.time = None if plain else dated.frame, dated.frame.index[-1]
            self._keep_moves(cycle, dated)
            readings.take_reading(cycle, samples.summarise(process, dated.frame))
        elif isinstance(raw, (Mapping, pd.Series)):
            readings.take_reading(cycle, raw)
            results = clock.tick(cycle.readings)
            cycle.seconds = clock.now or 0.0
            cycle.time = None if self._period is None else cycle.seconds
        else:
            kind = type(raw).__name__
            raise Hold(f"the plant returned {kind} instead of readings", code="no_reading")
        for name in clock.slow:  # between its results, it is not missing
            cycle.bad.pop(name, None)
        for name, why in getattr(raw, "attrs", {}).get("bad", {}).items():
            if name in process.tags:
                cycle.reject(name, why)
                results = [result for result in results if result.tag != name]
        since = self.past[-1].time + 1e-6 if self.past else cycle.seconds
        cycle.late = self._date(cycle, results, since)

    def _date(self, cycle: Cycle, results: list[Result], since: float) -> list[LateResult]:
        """Find each result's sample. One from ``since`` on is simply this cycle's reading."""
        late = []
        for name, x, time in sorted(results, key=lambda result: result.time):
            if time >= since:
                cycle.readings[name] = x
                if cycle.samples is not None and not self._pipeline.waits:
                    cycle.samples.loc[cycle.time, name] = x
            elif (sample := self.past.at(time)) is not None:
                late.append(LateResult(name, x, time, sample))
            else:
                cycle.notes.append(
                    f"a result of '{name}' is older than the buffer, and is left out"
                )
        return late

    def _keep_moves(self, cycle: Cycle, dated: Dated) -> None:
        """Keep the last row before each move within a frame, and the very first row of a run."""
        process, table, names = self._process, dated.frame.to_numpy(), list(dated.frame.columns)
        given = [j for j, name in enumerate(names) if name in process.inputs]
        rows = np.flatnonzero(~np.isnan(table[:, given]).any(axis=1))
        sizes = [samples.MOVE * process.scale(names[j]) for j in given]
        moves = (abs(np.diff(table[rows][:, given], axis=0)) > sizes).any(axis=1)
        before = rows[:-1][moves]
        if before.size > _MOVES:  # a noisy read-back, or a ramp
            before = before[np.linspace(0, before.size - 1, _MOVES).astype(int)]
        for i in sorted({*before.tolist(), *([] if self.past else rows[:1].tolist())}):
            if dated.times[i] < dated.now:
                values = {k: x for k, x in zip(names, table[i].tolist(), strict=True) if x == x}
                self.past.add(Sample(float(dated.times[i]), cycle.number, values, {}))

    def _require_running(self, cycle: Cycle, raw: Any) -> None:
        if self._running is None:
            return self.trust.require_running(cycle)
        last = raw.ffill().iloc[-1] if isinstance(raw, pd.DataFrame) else raw
        if not self._running({**dict(last), **cycle.readings}):
            raise Hold("the plant is shut down, by the condition running=", code="shutdown")
        return None

    def _screen(self, cycle: Cycle, status: PlantStatus, values: Mapping[str, float]) -> set[str]:
        """Run the screens and check the read-backs. Return the inputs that are in manual."""
        process, held, manual = self._process, None, set()
        try:
            for screen in self._pipeline.screens:
                screen.screen(cycle)
        except Hold as hold:
            held = hold  # a bad input is the more urgent thing to say
        for name in values.keys() & process.disturbances.keys():
            cycle.bad.pop(name, None)
            cycle.readings[name] = values[name]
        if cycle.bad.keys().isdisjoint(process.inputs):
            manual = readings.set_bounds(cycle, status)
            free = process.inputs if self._advisory or not status.enabled else manual
            self.trust.check_given(cycle, free, values)
            if held is not None:
                raise held
        readings.require_essentials(cycle)
        return manual

    def _keep(self, cycle: Cycle, held: str = "") -> None:
        """Add the cycle's sample, and queue its results. A shutdown's teach nothing."""
        values = {} if held == "shutdown" else dict(cycle.readings)
        self.past.add(sample := Sample(cycle.seconds, cycle.number, values, {}))
        waiting = self._clock.slow & values.keys() if held else ()
        late = [LateResult(name, values[name], cycle.seconds, sample) for name in sorted(waiting)]
        self.trust.laboratory.keep([*cycle.late, *late])

    def _mode(self, cycle: Cycle, estimates: dict[str, float]) -> Mode:
        if not self._process.modes:
            return {}
        try:
            return self._process.locate(cycle.inputs | cycle.values | estimates, cycle.measurements)
        except NoTermError as error:
            why = f"the plant's mode is unknown, because {error}"
            raise Hold(why, code="mode_unknown") from None

    def _with_mode(self, result: LateResult) -> LateResult | None:
        """A sample from a cycle that was held has no mode yet."""
        process, sample = self._process, result.sample
        if sample.mode or not process.modes:
            return result
        with suppress(NoTermError):
            return result._replace(sample=sample._replace(mode=process.find_mode(sample.values)))
        return None

    def get_state(self) -> dict[str, Any]:
        """Return the clock, the samples and the account of trust."""
        parts: dict[str, Any] = {"clock": self._clock, "past": self.past, "trust": self.trust}
        return {name: part.get_state() for name, part in parts.items()}

    def set_state(self, state: Mapping[str, Any] | None) -> None:
        """Take up what ``get_state`` returned. Format 1 has None."""
        state = state or {}
        self._clock.set_state(state.get("clock", {}))
        self.past.set_state(state.get("past", []), self._process.tags)
        self.trust.set_state(state.get("trust", {}))


def _condition(running: Any) -> Callable[[Mapping[str, Any]], Any] | None:
    """Return ``Loop(running=)`` as a function of the readings."""
    if running is None or callable(running):
        return running  # type: ignore[no-any-return]
    try:
        ranges = {
            name: (
                -math.inf if low is None else float(low),
                math.inf if high is None else float(high),
            )
            for name, (low, high) in running.items()
        }
    except (AttributeError, TypeError, ValueError):
        raise ModelError(
            "running= takes a function of the readings, or for some tags the range in which the "
            f"plant runs, as in {{'feed': (5, None)}}, not {running!r}."
        ) from None
    for name, (low, high) in ranges.items():
        if not low <= high:
            raise ModelError(f"running= gives '{name}' a range from {low:g} down to {high:g}.")

    def within(given: Mapping[str, Any]) -> bool:
        numbers = {name: as_float(given.get(name)) for name in ranges}
        for name in (name for name, x in numbers.items() if math.isnan(x)):
            why = f"'{name}', which tells whether the plant runs, has no reading"
            raise Hold(why, code="bad_reading")
        return all(low <= numbers[name] <= high for name, (low, high) in ranges.items())

    return within
