"""Laboratory results: set each against its own time, and correct the analysers by a reference."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

from pyomo_rto.data.buffer import LateResult, Sample
from pyomo_rto.data.trust.expectation import Expectation, is_sentinel, is_wild
from pyomo_rto.data.trust.meter import CLEAR, Meter
from pyomo_rto.process import Process
from pyomo_rto.process.limits import aliases
from pyomo_rto.stages import Cycle

_DRIFT = 0.1  # of one comparison's variance: how much an analyser's bias may drift between two
_GROSS = 50.0  # standard deviations
_ALL = 10_000  # results
_OVERDUE = 3.0  # times the longest wait so far


class Laboratory:
    """Keeps the results until a cycle can learn from them.

    Attributes
    ----------
    offsets : dict
        By how much each sensor reads higher than the reference of its quantity.
    """

    _waiting: list[LateResult]
    _surprises: list[Any]

    def __init__(self, process: Process, expectation: Expectation) -> None:
        self._process, self._expectation = process, expectation
        quantity = {y: id(aliases(tag.component)[-1]) for y, tag in process.measurements.items()}
        others = [y for y, tag in process.measurements.items() if not tag.reference]
        self._corrected = {
            name: [y for y in others if quantity[y] == quantity[name]]
            for name, tag in process.measurements.items()
            if tag.reference
        }
        self.set_state({})

    def keep(self, results: list[LateResult]) -> None:
        """Queue some results."""
        self._waiting = sorted([*self._waiting, *results], key=lambda result: result.time)

    def hand_over(self, cycle: Cycle, slow: Collection[str]) -> dict[str, int]:
        """Check the results, correct the analysers, and put what counts in ``cycle.late``.

        Return how many earlier results of each tag have been overruled.
        """
        assert cycle.past is not None
        self._overruled: dict[str, int] = {}
        surprises, self._surprises = self._surprises, []
        for name, x, time in surprises:  # their analysers' readings have been judged since
            if (sample := cycle.past.at(time)) is not None:
                self._compare(LateResult(name, x, time, sample), judged=True)
        names = (k for k in cycle.measurements if k in slow or k in self._corrected)
        present = [LateResult(k, cycle.readings[k], cycle.seconds, cycle.past[-1]) for k in names]
        cycle.late = []
        for result in [*self._waiting, *present]:
            on_time = any(result is other for other in present)
            if why := self._objection(cycle, result):
                cycle.notes.append(f"the result {result.value:g} of '{result.tag}' {why}")
                if on_time:
                    del cycle.readings[result.tag]
                continue
            self._compare(result, judged=not on_time)
            _, last, longest = self._pace.get(result.tag, (0, cycle.seconds, 0.0))
            self._pace[result.tag] = [
                result.value,
                cycle.seconds,
                max(longest, cycle.seconds - last),
            ]
            if not on_time:
                cycle.late.append(result)
                cycle.report[f"result.{result.tag}"] = result.value
        self._waiting = []
        cycle.late = [r._replace(sample=self._as_corrected(r.sample)) for r in cycle.late]
        cycle.readings |= self._as_corrected(Sample(0, 0, cycle.readings, {})).values
        for name, offset in self.offsets.items():
            cycle.report[f"offset.{name}"] = offset
            if cycle.samples is not None and name in cycle.samples:
                cycle.samples = cycle.samples.assign(**{name: cycle.samples[name] - offset})
        return self._overruled

    def is_overdue(self, name: str, now: float) -> bool:
        """Whether a tag has been silent for much longer than ever before."""
        _, last, longest = self._pace.get(name, (0, now, 0.0))
        return 0 < _OVERDUE * longest < now - last

    def _objection(self, cycle: Cycle, result: LateResult) -> str:
        """A result that is out of all proportion, as after a slip of the pen, must come twice."""
        process, (name, x, _, sample) = self._process, result
        needed = [*process.inputs, *process.disturbances]
        if not sample.values.keys() >= set(needed):
            return "is left out, since the inputs of its time are not known"
        if is_sentinel(x, process.tags[name].typical):
            return "is a code for no result"
        values = cycle.values | {k: sample.values[k] for k in needed}
        model = (self._expectation.outputs(values, sample.mode) or {}).get(name)
        if model is None:
            return ""
        std, known = process.tags[name].noise(x), self._last.get(name, [])
        if not known and is_wild(x, model) and abs(x - model) > _GROSS * std:
            # A first result has only the model to go by. One that warns of a limit is heeded.
            slopes = self._expectation.influence(name, values, sample.mode).values()
            known = [[model, model]] * any(slope * (x - model) < 0 for slope in slopes)
        for place, (reading, then) in enumerate(known):
            meter = Meter(reading, then, 0.0)
            room = CLEAR * meter.noise(std) + meter.leeway * abs(model - then)
            if meter.is_plausible(x, model) or abs(x - meter.expected(model)) < room:
                self._overruled |= {name: _ALL} if place else {}
                known = []
                break
        self._last[name] = [*known[:1], [x, model]]
        return "is far from the last one, and is left out until the next agrees" if known else ""

    def _compare(self, result: LateResult, *, judged: bool) -> None:
        """Update the offsets by a Kalman filter. A surprise starts it afresh.

        It may be a spike of the analyser, so it waits until that reading has been ``judged``.
        """
        reference = self._process.tags[result.tag]
        for name in self._corrected.get(result.tag, ()):
            if (reading := result.sample.values.get(name)) is not None:
                tag = self._process.tags[name]
                ratio = reference.conversion.factor / tag.conversion.factor
                noise = tag.noise(reading) ** 2 + (ratio * reference.noise(result.value)) ** 2
                offset, variance = self._offsets.get(name, (0.0, math.inf))
                miss = reading - tag.from_model(reference.to_model(result.value)) - offset
                variance += _DRIFT * noise
                fresh = variance == math.inf or miss**2 > 16 * (variance + noise)
                if fresh and variance < math.inf and not judged:
                    self._surprises = [*self._surprises, list(result[:3])]
                    continue
                gain = 1.0 if fresh else variance / (variance + noise)
                self._offsets[name] = [offset + gain * miss, gain * noise]

    @property
    def offsets(self) -> dict[str, float]:
        """By how much each sensor reads higher than the reference of its quantity."""
        return {name: offset for name, (offset, _) in self._offsets.items()}

    def _as_corrected(self, sample: Sample) -> Sample:
        offsets = self.offsets
        return sample._replace(
            values={k: x - offsets.get(k, 0.0) for k, x in sample.values.items()}
        )

    def get_state(self) -> dict[str, Any]:
        """Return the results that wait, the last ones, and the offsets."""
        return {
            "waiting": [[*result[:3], list(result.sample)] for result in self._waiting],
            "surprises": self._surprises,
            "last": dict(self._last),
            "pace": dict(self._pace),
            "offsets": dict(self._offsets),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned, for the tags that are left."""
        self._waiting = [
            LateResult(name, x, time, Sample(*sample))
            for name, x, time, sample in state.get("waiting", ())
            if name in self._process.measurements
        ]
        self._last: dict[str, list[list[float]]] = dict(state.get("last", {}))
        surprises = state.get("surprises", ())
        self._surprises = [x for x in surprises if x[0] in self._corrected]
        self._pace: dict[str, list[float]] = dict(state.get("pace", {}))
        corrected = {name for names in self._corrected.values() for name in names}
        stored = state.get("offsets", {})
        self._offsets: dict[str, list[float]] = {k: x for k, x in stored.items() if k in corrected}
