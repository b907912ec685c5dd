"""One buffer of time-stamped readings, inputs and modes, in which every stage can look back."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from pyomo_rto.process import Process

__all__ = ["LateResult", "Sample", "SampleBuffer"]

_LENGTH = 300  # samples, unless a declared delay needs more
_LONGEST = 20_000
_READINGS = 1000  # numbers: older samples keep only what a late result is set against


class Sample(NamedTuple):
    """The plant up to a ``time`` in seconds: its good ``values`` by tag, and its ``mode``."""

    time: float
    cycle: int
    values: dict[str, float]
    mode: dict[str, str]


class LateResult(NamedTuple):
    """One result for a ``tag``, with the ``sample`` that describes the plant when it was taken."""

    tag: str
    value: float
    time: float
    sample: Sample


class SampleBuffer(Sequence[Sample]):
    """The last 300 samples, oldest first, or as many as twice the longest ``delay`` needs.

    A cycle adds its readings as one sample. If the inputs moved within its frame, a sample from
    before each move comes first. The latest samples have every tag. Older ones keep the inputs,
    the disturbances, and the sensors that a reference corrects.
    """

    def __init__(self, process: Process) -> None:
        self._samples: list[Sample] = []
        measured = process.measurements.values()
        self._span = 2 * max((tag.delay or 0.0 for tag in measured), default=0.0)
        self._whole = max(_READINGS // len(process.tags), 2)
        referred = {id(tag.component) for tag in measured if tag.reference}
        self._kept = {
            name
            for name, tag in process.tags.items()
            if name in process.owner or id(tag.component) in referred
        }

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, index: Any) -> Any:
        return self._samples[index]

    def __iter__(self) -> Iterator[Sample]:
        return iter(self._samples)

    def add(self, sample: Sample) -> None:
        """Take the newest sample, and let the oldest go."""
        samples = self._samples
        samples.append(sample)
        if len(samples) > self._whole:
            old = samples[-self._whole - 1]
            values = {name: x for name, x in old.values.items() if name in self._kept}
            samples[-self._whole - 1] = old._replace(values=values)
        if len(samples) > _LONGEST or (
            len(samples) > _LENGTH and samples[1].time <= sample.time - self._span
        ):
            del samples[0]

    def at(self, time: float) -> Sample | None:
        """Return the sample that describes the plant at a time, or None if none is that old."""
        samples = self._samples
        place = bisect_left(samples, time - 1e-6, key=lambda sample: sample.time)
        if place == len(samples) or (place == 0 and time < samples[0].time - 1e-6):
            return None
        return samples[place]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each sample, by its time, with the tags and ``mode.<disjunction>``."""
        rows = [
            {"cycle": s.cycle, **s.values, **{f"mode.{k}": term for k, term in s.mode.items()}}
            for s in self._samples
        ]
        return pd.DataFrame(rows, pd.Index([s.time for s in self._samples], name="seconds"))

    def get_state(self) -> list[Any]:
        """Return the samples as plain data."""
        return [list(sample) for sample in self._samples]

    def set_state(self, state: Sequence[Sequence[Any]], tags: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned, less the tags that are no longer known."""
        self._samples = [
            Sample(time, cycle, {k: x for k, x in values.items() if k in tags}, dict(mode))
            for time, cycle, values, mode in state
        ]
