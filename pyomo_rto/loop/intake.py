"""Take in what the plant returned: date it, screen it and keep it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_rto.data import samples
from pyomo_rto.data.buffer import Sample, SampleBuffer
from pyomo_rto.loop import readings
from pyomo_rto.process import Process
from pyomo_rto.stages import Cycle, Hold


class Intake:
    """The part of a cycle before the model learns from it."""

    def __init__(self, process: Process, period: float | None) -> None:
        self._process, self._period = process, period
        self.past = SampleBuffer(process)

    def take(
        self, cycle: Cycle, raw: Any, screens: Sequence[Any], values: Mapping[str, float]
    ) -> None:
        """Fill in a cycle's readings and values, or raise ``Hold``."""
        process = self._process
        readings.take_reading(cycle, raw)
        cycle.seconds = cycle.number * (self._period or 1.0)
        if cycle.samples is not None and not samples.is_numbered(cycle.samples.index):
            cycle.seconds = float(samples.seconds(cycle.samples.index)[-1])
        elif self._period is not None and cycle.samples is None:
            cycle.time = cycle.seconds
        if self.past and cycle.seconds <= self.past[-1].time:
            cycle.seconds = self.past[-1].time + (self._period or 1.0)
        held = None
        try:
            for screen in screens:
                screen.screen(cycle)
        except Hold as hold:
            held = hold  # a bad input is the more urgent thing to say
        for name in values.keys() & process.disturbances.keys():
            cycle.bad.pop(name, None)
            cycle.readings[name] = values[name]
        self.past.add(Sample(cycle.seconds, cycle.number, dict(cycle.readings), {}))
        if held is not None and not (cycle.bad.keys() & process.inputs.keys()):
            raise held
        readings.require_essentials(cycle)
        cycle.values = {name: cycle.readings[name] for name in process.disturbances} | dict(values)

    def note_mode(self, cycle: Cycle) -> None:
        """Add the mode to the cycle's sample."""
        self.past[-1].mode.update(cycle.mode)

    def get_state(self) -> dict[str, Any]:
        """Return the samples."""
        return {"past": self.past.get_state()}

    def set_state(self, state: Mapping[str, Any] | None) -> None:
        """Take up what ``get_state`` returned. Format 1 has None."""
        self.past.set_state((state or {}).get("past", []), self._process.tags)
