"""One account of how far each tag is trusted, kept before any stage learns from it."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pyomo_rto.data.trust import caution
from pyomo_rto.data.trust.expectation import Expectation, is_sentinel, is_wild
from pyomo_rto.data.trust.inputs import InputWatch
from pyomo_rto.data.trust.laboratory import Laboratory
from pyomo_rto.data.trust.meter import CLEAR
from pyomo_rto.data.trust.meters import MeterWatch, Scene
from pyomo_rto.data.trust.stops import Stops
from pyomo_rto.errors import listed
from pyomo_rto.process import Process
from pyomo_rto.request import Request
from pyomo_rto.stages import Cycle, Hold

_STOPPED = 0.02  # of its last reading: a flow below this has stopped
_GROSS = 20.0  # standard deviations
_PART = 0.2  # of a tag's range or size
_SHOWN = 0.25  # of the effect that a change should have: with less, the meters do not show it


class Trust:
    """Believes a tag as far as it has been seen to agree with the plant.

    ``steady`` says whether the readings are steady states.

    Attributes
    ----------
    inputs, meters, laboratory
        The watches on the read-backs, on the meters, and on the slow results.
    unsettled : str
        Why no move may be made in this cycle although the model can learn from it, if that is so.
    """

    def __init__(self, process: Process, steady: bool) -> None:
        self._process, self._steady = process, steady
        self._expectation = expectation = Expectation(process)
        self.inputs = InputWatch(process)
        self.meters = MeterWatch(process, expectation, steady)
        self.laboratory = Laboratory(process, expectation)
        self.unsettled = ""
        self._stops = Stops(process)
        self._scene: Scene | None = None
        self._point: dict[str, float] = {}  # the inputs and disturbances, when last judged
        self._travel = 0.0
        self._down: dict[str, list[float]] = {}  # the meters that told a shutdown: from, and to
        self._released = False

    def release(self, names: Collection[str]) -> None:
        """Believe these inputs and meters as they now are, and take the plant to be running."""
        if names:
            self.inputs.release(names)
            self.meters.release(names)
            if self._down:
                self.meters.release(self._down)
            self._down, self._released = {}, True

    def require_running(self, cycle: Cycle) -> None:
        """Raise ``Hold`` from when most meters collapse by themselves, until half are back."""
        readings, process = cycle.readings, self._process
        if self._down:
            back = [
                k for k, (a, b) in self._down.items() if (readings.get(k, b) - b) / (a - b) > 0.2
            ]
            self._down = {} if 2 * len(back) >= len(self._down) else self._down
        elif self._point:
            self._down = self._collapse(cycle)
        elif not self._released and all(readings.get(u) == 0 for u in process.inputs):
            idle = all(abs(x) < 3 * process.tags[k].noise(x) for k, x in cycle.measurements.items())
            stopped = sum(tag.own_limits()[0] > 0 for tag in process.inputs.values())
            if cycle.measurements and stopped + idle > 1 and stopped:
                raise Hold("the plant is shut down: every input reads zero", code="shutdown")
        if self._down:
            names = listed(map(repr, self._down), 3)
            raise Hold(f"the plant is shut down: {names} collapsed", code="shutdown")

    def _collapse(self, cycle: Cycle) -> dict[str, list[float]]:
        process, readings, tags = self._process, cycle.readings, self._process.tags
        live = {
            name: meter.reading
            for name, meter in self.meters.meters.items()
            if abs(meter.reading) > 10 * tags[name].noise(meter.reading) and not meter.doubt
        }
        fallen = {
            name: x
            for name, x in live.items()
            if abs(readings.get(name, x)) <= max(3 * tags[name].noise(0.0), _STOPPED * abs(x))
        }
        if not fallen:
            return {}

        def unexplained(values: Mapping[str, float]) -> list[str]:
            model = self._expectation.outputs(values) or {}
            meters = self.meters.meters
            return [y for y in fallen if abs(model.get(y, 1e99)) > 0.5 * abs(meters[y].model)]

        expected = self.inputs.expected(readings)
        if not unexplained(self._point | expected):  # the loop itself has stopped them
            return {}
        read = {k: readings.get(k, x) for k, x in self._point.items()}
        if not readings.keys().isdisjoint(process.status):  # meters alone cannot tell a trip here
            read |= self._stops.find(cycle, read, self._expectation.outputs)
        stopped = [u for u, x in expected.items() if abs(read[u]) <= _STOPPED * abs(x) and x]
        # In a plant with units that switch, those that the read-backs account for have tripped.
        if process.modes:
            down = len(stopped) > 1 and not any(read[u] for u in expected)
        else:
            down = len(stopped) == len(expected)
        down |= len(unexplained(read)) > max(len(live) / 2, 1)
        if not (down or process.modes):  # a flow stops, but a temperature only falls to the air's
            model, meters = (
                self._expectation.outputs(self._point | expected) or {},
                self.meters.meters,
            )
            for name in live.keys() & model.keys() & readings.keys():
                meter, x = meters[name], readings[name]
                room = _GROSS * tags[name].noise(x) + 4 * abs(model[name] - meter.model)
                fallen |= {name: meter.reading} if abs(x - meter.reading) > room else {}
            down = len(fallen) > max(0.75 * len(live), 1)
        return {name: [fallen[name], readings[name]] for name in live if name in fallen and down}

    def _witness(self, cycle: Cycle, a: Mapping[str, float], b: Mapping[str, float]) -> bool | None:
        """Whether the meters show the values ``b`` rather than ``a``. None if they cannot tell.

        A flowsheet has no steady state at an absurd value, and takes minutes to find that out. So a
        short part of the way is tried first: what shows none of that does not show the whole.
        """
        far = max(abs(x - a.get(k, x)) / self._process.scale(k) for k, x in b.items()) / _PART
        if far > 2:
            part = {k: a.get(k, x) + (x - a.get(k, x)) / far for k, x in b.items()}
            if self._shown(cycle, a, part) is False:
                return False
        return self._shown(cycle, a, b)

    def _shown(self, cycle: Cycle, a: Mapping[str, float], b: Mapping[str, float]) -> bool | None:
        process = self._process
        base = self._point | {k: x for k, x in cycle.readings.items() if k in process.disturbances}
        first, second = (self._expectation.outputs({**base, **x}) for x in (a, b))
        if first is None or second is None:
            return None
        shown = size = 0.0
        for name, x in cycle.measurements.items():
            meter = self.meters.meters.get(name)
            if (
                name in process.owner
                or name not in first.keys() & second
                or (meter and meter.doubt)
            ):
                continue
            std = process.tags[name].noise(x)
            due = first[name] if meter is None else meter.expected(first[name])
            effect = (second[name] - first[name]) / std
            shown, size = shown + effect * (x - due) / std, size + effect**2
        return None if size < (2 * CLEAR) ** 2 else shown / size > _SHOWN

    def check_given(self, cycle: Cycle, free: Collection[str], told: Collection[str]) -> None:
        """Accept the read-backs, or raise ``Hold``. Reject a disturbance that cannot be true."""
        unchecked = {*told, *self._process.inventories}  # a level is set against its flows later
        for name in self._process.disturbances.keys() & cycle.readings.keys() - unchecked:
            x, last = cycle.readings[name], self._point.get(name)
            if is_sentinel(x, self._process.tags[name].typical if last is None else last):
                cycle.reject(name, f"reads the sentinel {x:g}")
            elif last and is_wild(x, last):
                inputs = self.inputs.expected(cycle.readings)
                if self._witness(cycle, inputs | {name: last}, inputs | {name: x}) is False:
                    cycle.reject(name, f"has leapt from {last:g} to {x:g}, but no meter shows that")
        given = {k: x for k, x in cycle.readings.items() if k not in self._process.measurements}
        if self._point and given.keys() >= self._process.disturbances.keys():
            stopped = self._stops.find(cycle, given, self._expectation.outputs)
            cycle.readings |= stopped
            self.inputs.note_stops(stopped.keys() - set(free))
        self.unsettled = self.inputs.check(cycle, free, lambda a, b: self._witness(cycle, a, b))

    def actual(self, cycle: Cycle) -> dict[str, float]:
        """Return the inputs and disturbances as their own sensors have them, where believable."""
        process, values = self._process, cycle.inputs | cycle.values
        for name, owner in process.owner.items():
            if name == owner or name not in cycle.readings or owner not in values:
                continue
            tag, x = process.tags[name], cycle.readings[name]
            sensed, set_to = process.tags[owner].from_model(tag.to_model(x)), values[owner]
            noise = tag.noise(x) * tag.conversion.factor / process.tags[owner].conversion.factor
            if abs(sensed - set_to) > max(CLEAR * noise, 0.01 * process.scale(owner)):
                shown = self._witness(cycle, values, values | {owner: sensed})
                if shown is False or (shown is None and is_sentinel(x, set_to)):
                    self._leave_out(cycle, name, "disagrees with its setpoint and with the meters")
                    continue
            values[owner] = sensed
        return values

    def check_meters(
        self,
        cycle: Cycle,
        values: dict[str, float],
        slow: Collection[str],
        estimates: Mapping[str, float],
        *,
        reconciles: bool,
        can_move: bool,
    ) -> dict[str, int]:
        """Take the doubtful meters out of the readings. Return what the adaptation must forget."""
        process, watch, offsets = self._process, self.meters, self.laboratory.offsets
        retracted = self.laboratory.hand_over(cycle, slow)
        moved = ((k, values[k]) for k in (*process.inputs, *sorted(self._expectation.driving)))
        self._travel += math.hypot(
            *((x - self._point.get(k, x)) / process.scale(k) for k, x in moved)
        )
        self._point = values
        skipped = {*slow, *process.owner, *process.status}
        readings = {k: x for k, x in cycle.measurements.items() if k not in skipped}
        if not self._steady and cycle.samples is not None:  # a fault may begin within the frame
            for name in readings.keys() & set(cycle.samples):
                last = cycle.samples[name].to_numpy()
                readings[name] = float(np.median(last[~np.isnan(last)][-3:]))
        stds = {
            name: process.tags[name].noise(
                watch.meters[name].reading if name in watch.meters else x
            )
            for name, x in readings.items()
        }
        model = (
            (self._expectation.outputs(values, cycle.mode) or {}) if process.measurements else {}
        )
        steady = self._steady and cycle.steadiness == 1
        flags = steady, reconciles, can_move
        scene = Scene(cycle, values, model, self._travel, readings, stds, estimates, *flags)
        self._scene, scene.faulty = scene, retracted
        doubted = [name for name, doubt in watch.doubts.items() if doubt.kind != "missing"]
        for name, offset in self.laboratory.offsets.items():
            watch.shift(scene, name, offsets.get(name, 0.0) - offset)
        watch.miss(scene, process.measurements.keys() & cycle.bad.keys() - skipped)
        watch.judge(scene)

        doubts, cycle.under_test = watch.doubts, set(watch.due_for_test(scene) if can_move else ())
        for name in readings:
            if name in doubts:
                self._leave_out(cycle, name, doubts[name].why)
            elif name in doubted and not self._steady and cycle.samples is not None:
                self._leave_out(cycle, name, "has only just recovered")
            elif name in watch.meters:
                watch.meters[name].count += 1
        accused = [k for k, doubt in doubts.items() if doubt.kind in ("outvoted", "unbalanced")]
        if accused:
            cycle.report["gross_errors"] = ", ".join(accused)
        for name in set(slow) - cycle.readings.keys() - cycle.bad.keys():
            if self.laboratory.is_overdue(name, cycle.seconds):
                cycle.reject(name, "has had no result for a long time")
            else:
                cycle.excused.add(name)
        return scene.faulty

    def _leave_out(self, cycle: Cycle, name: str, why: str) -> None:
        cycle.reject(name, why)
        cycle.excused.add(name)

    def constrain(self, cycle: Cycle, request: Request) -> Request:
        """Keep clear of the limits whose meters are in doubt."""
        assert self._scene is not None
        return caution.careful(self.meters, self._scene, request)

    def test(self, setpoints: dict[str, float]) -> tuple[dict[str, float], str]:
        """Return setpoints that a doubtful meter has to answer, and that meter, if one is due."""
        if self._scene is None or not self._scene.can_move:
            return setpoints, ""
        return caution.with_test(self.meters, self._expectation, self._scene, setpoints)

    def get_state(self) -> dict[str, Any]:
        """Return the whole account as plain data."""
        return {
            "inputs": self.inputs.get_state(),
            "meters": self.meters.get_state(),
            "laboratory": self.laboratory.get_state(),
            "plant": [dict(self._point), self._travel, dict(self._down)],
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned, or start afresh for an empty mapping."""
        self.inputs.set_state(state.get("inputs", {}))
        self.meters.set_state(state.get("meters", {}))
        self.laboratory.set_state(state.get("laboratory", {}))
        point, self._travel, down = state.get("plant", [{}, 0.0, {}])
        tags = self._process.tags
        self._point, self._down = ({k: x for k, x in a.items() if k in tags} for a in (point, down))
        if not self._point.keys() >= self._process.inputs.keys():  # so the model's values changed
            self._point = {}
            self.meters.set_state({})
