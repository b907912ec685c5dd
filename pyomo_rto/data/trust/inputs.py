"""Which read-backs a step may start from, and which inputs do not follow their setpoints."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from statistics import median
from typing import Any

import numpy as np

from pyomo_rto.data.trust.expectation import is_sentinel, is_wild
from pyomo_rto.process import Process
from pyomo_rto.stages import Cycle, Hold

# These are shares of an input's range.
_STILL = 0.02  # a read-back that is this near to where it should be has not moved by itself
_NOISIEST = 0.1  # the most that this grows to, for a read-back that is noisy
_FAR = 0.5  # this far outside its bounds, a read-back is believed only if the meters agree
_CLEAR = 0.01  # a move that an input cannot be mistaken to have ignored
_NUDGE = 0.004  # the room that is left beyond a stop, in which the input can show that it is free

_LEAST = 0.002  # a smaller offset from the setpoint does no harm

_OFFSETS = 4  # cycles in which an offset must have been the same
_RETRY = 20  # cycles after which a stop is tried again

Witness = Callable[[Mapping[str, float], Mapping[str, float]], bool | None]


@dataclass
class _Input:
    """What is remembered of one input."""

    believed: float  # the last read-back that was accepted
    written: float | None = None  # the setpoint that is in force, if it is the loop's
    unsure: float | None = None  # a setpoint that may or may not have arrived
    left_alone: str = ""  # why it is not set
    free: bool = False  # whether somebody else was setting it in the last cycle
    misses: list[float] = field(default_factory=list)  # how far off the last read-backs were
    followed: list[float] | None = None  # a setpoint and the input, when it last followed
    offset: float = 0.0  # by which the input settles above its setpoint
    gaps: list[list[float]] = field(default_factory=list)  # the last setpoints, and that for each
    stops: list[list[float]] = field(default_factory=list)  # direction, place and cycle


class InputWatch:
    """Believes a read-back that lies between the last one and the last setpoint.

    Any other has moved by itself. No move is made in that cycle. The loop goes on from the new
    read-back in the next, unless the meters show that the plant is still where it was.
    """

    def __init__(self, process: Process) -> None:
        self._process = process
        self._inputs: dict[str, _Input] = {}
        self._released: set[str] = set()  # in this cycle
        self._checked = 0  # the last cycle in which the read-backs were seen

    def note_write(self, setpoints: Mapping[str, float], arrived: Collection[str]) -> None:
        """Take note of an attempt to write."""
        for name in setpoints.keys() & self._inputs.keys():
            if name in arrived:
                self._inputs[name].written, self._inputs[name].unsure = setpoints[name], None
            else:
                self._inputs[name].unsure = setpoints[name]

    def note_stops(self, names: Collection[str]) -> None:
        """Leave alone the inputs of units that should run, and that other tags show to be off."""
        for name in self._inputs.keys() & set(names):
            known = self._inputs[name]
            if known.believed if known.written is None else known.written:
                why = "has stopped by itself" if known.believed else "has not started its unit"
                self._inputs[name] = _Input(0.0, left_alone=why, misses=known.misses)

    def expected(self, readings: Mapping[str, float]) -> dict[str, float]:
        """Return, for each known input, the value nearest to its read-back that is no surprise."""
        found = {}
        for name, known in self._inputs.items():
            ends = [x for x in (known.believed, known.written, known.unsure) if x is not None]
            found[name] = min(max(readings.get(name, ends[-1]), min(ends)), max(ends))
        return found

    def believed(self) -> dict[str, float]:
        """Return the last read-backs that were accepted."""
        return {name: known.believed for name, known in self._inputs.items()}

    def check(self, cycle: Cycle, free: Collection[str], witness: Witness) -> str:
        """Accept the cycle's read-backs or raise ``Hold``. Say which have moved by themselves.

        ``free`` are the inputs that somebody else is setting. ``witness(a, b)`` says whether the
        meters show the plant at the inputs ``b`` and not at ``a``, or None if they cannot tell.
        """
        self._allow_for_offsets(cycle, free)
        process, read = self._process, cycle.inputs
        if cycle.number > self._checked + 1:  # anything may have happened in the meantime
            for each in self._inputs.values():
                each.followed = None
        self._checked = cycle.number
        expected, doubts, moved = read | self.expected(read), {}, []
        for name, x in read.items():
            known, size = self._inputs.get(name), process.scale(name)
            miss = abs(x - expected[name])
            if known is not None and miss <= self._tolerance(name):
                continue
            low, high = cycle.optimizer.problem.bounds(name)
            own = process.inputs[name].own_limits()
            inside = min(max(x, min(low, own[0])), max(high, own[1]))
            usual = process.inputs[name].typical if known is None else known.believed
            if is_sentinel(x, usual) and (x != inside or math.isinf(high - low)):
                doubts[name] = f"reads back {x:g}, which cannot be true"
            elif abs(x - inside) > _FAR * size and not witness(
                read | {name: inside if known is None else expected[name]}, read
            ):
                doubts[name] = f"reads back {x:g}, far outside its bounds"
            elif known is not None and not (name in free or known.free):
                moved.append(name)
            # Nobody says where this one should be, but it may have died.
            elif (x == 0 != inside) if known is None else (x != inside or is_wild(x, usual)):
                there = read | {name: inside if known is None else usual}
                if name not in self._released and witness(there, read) is False:
                    doubts[name] = f"reads back {x:g}, which the meters contradict"
        released, self._released = self._released, set()
        if set(moved) - released and not doubts and witness(expected, read) is False:
            for name in moved:
                doubts[name] = (
                    f"reads back {read[name]:g}, but the meters show it at {expected[name]:g}"
                )
        for name, known in self._inputs.items():
            if (miss := abs(read[name] - expected[name])) < 1.5 * _NOISIEST * process.scale(name):
                known.misses = [*known.misses, miss][-9:]
        if doubts:
            for name, why in doubts.items():
                cycle.reject(name, why)
            raise Hold(
                "; ".join(f"the input '{k}' {x}" for k, x in doubts.items()), code="read_back"
            )
        still = [k for k, x in self.believed().items() if abs(read[k] - x) <= self._tolerance(k)]
        for name, x in read.items():
            self._accept(cycle, name, x, by_itself=name in moved, free=name in free)
        self._look_past_stuck_read_backs(cycle, still, witness)
        return "; ".join(
            f"the input '{k}' has moved by itself, from {expected[k]:g} to {read[k]:g}"
            for k in moved
        )

    def _allow_for_offsets(self, cycle: Cycle, free: Collection[str]) -> None:
        """Take from a read-back the amount by which it always settles beside its setpoint.

        The loop then works in setpoints, and the adaptation takes in what the offset does.
        Otherwise each write would miss the optimum, or a limit, by that amount.
        """
        for name, known in self._inputs.items():
            size, old = self._process.scale(name), known.offset
            known_gap = known.written is not None and known.unsure is None and name not in free
            gap = cycle.readings[name] - (known.written or 0.0)
            if known_gap and abs(gap) < abs(old) / 4:
                known.offset, known.gaps = 0.0, []
            elif name in free or known.stops or known.left_alone:
                known.gaps = []
            elif known.written is not None and known_gap:
                known.gaps = [*known.gaps, [known.written, gap]][-_OFFSETS:]
                setpoints, gaps = np.transpose(known.gaps)
                usual = float(np.median(gaps))
                # An input that lags behind a ramp, or that has stuck, has no offset.
                lags = (np.diff(setpoints) * np.sign(usual) < -abs(usual) / 2).all()
                steady = gaps.size == _OFFSETS and np.ptp(gaps) < abs(usual) / 2
                if steady and not lags and _LEAST * size < abs(usual - old):
                    known.offset = usual if abs(usual) < _NOISIEST * size else old
            if change := known.offset - old:
                # An offset that has gone may have been the read-back's, and not the input's.
                known.believed = known.believed - change if known.offset else cycle.readings[name]
                known.misses = []
                known.followed = known.followed and [known.followed[0], known.followed[1] - change]
            if known.offset:
                cycle.readings[name] -= known.offset
                cycle.report[f"offset.{name}"] = known.offset
                if cycle.samples is not None and name in cycle.samples:
                    cycle.samples = cycle.samples.assign(
                        **{name: cycle.samples[name] - known.offset}
                    )
                if change:
                    cycle.notes.append(f"'{name}' settles {known.offset:+.3g} off its setpoint")

    def _look_past_stuck_read_backs(self, cycle: Cycle, still: list[str], witness: Witness) -> None:
        """Take the setpoint for an input whose read-back has ignored it, if the meters have not."""
        read, scale = cycle.inputs, self._process.scale
        written = {
            name: x
            for name in still
            if (x := self._inputs[name].written) is not None
            and abs(x - read[name]) > max(_CLEAR * scale(name), self._tolerance(name) / 2)
        }
        if written and witness(read | written, read) is False:
            cycle.readings |= written
            for name in written:
                cycle.report[f"out.{name}"] = why = f"reads back {read[name]:g}, which is stuck"
                cycle.notes.append(f"'{name}' {why}: the meters show it at its setpoint")

    def _tolerance(self, name: str) -> float:
        tag, misses = self._process.inputs[name], self._inputs[name].misses
        if tag.discrete:
            return 0.25
        size = self._process.scale(name)
        noise = 7 * median(misses) if len(misses) > 2 else 0.0  # about five standard deviations
        return max(min(_STILL * size, tag.max_step / 2), min(noise, _NOISIEST * size))

    def _accept(self, cycle: Cycle, name: str, x: float, *, by_itself: bool, free: bool) -> None:
        known = self._inputs.setdefault(name, _Input(x))
        if by_itself:
            (low, high), near = cycle.bounds[name], self._tolerance(name)
            switches = bool(self._process.modes)  # in any other plant, zero is just a setpoint
            if switches and abs(x) <= near < abs(known.believed):
                known.left_alone = "has stopped by itself"
            elif not low - near <= x <= high + near:
                known.left_alone = "has left its bounds by itself"
            else:
                known.left_alone = ""
        if by_itself or free or known.free:
            known.written, known.followed, known.stops = None, None, []
        elif known.unsure is not None and abs(x - known.unsure) < abs(x - known.believed):
            known.written = known.unsure
        known.believed, known.unsure, known.free = x, None, free

    def release(self, names: Collection[str]) -> None:
        """Set these inputs again, wherever they are."""
        self._released |= set(names)
        for name in self._inputs.keys() & set(names):
            self._inputs[name].left_alone, self._inputs[name].stops = "", []

    def confine(self, cycle: Cycle, actual: Mapping[str, float]) -> set[str]:
        """Narrow ``cycle.bounds`` to where the inputs can go, and return those to leave alone.

        ``actual`` are the inputs as their sensors have them. An input that has ignored a move is
        given a bound there. Otherwise its setpoint would wind up, and the others would be set for
        a move that never comes.
        """
        alone = set()
        for name, known in self._inputs.items():
            low, high = cycle.bounds[name]
            if known.left_alone.startswith("has left") and low <= known.believed <= high:
                known.left_alone = ""
            if known.left_alone:
                alone.add(name)
                cycle.bounds[name] = (known.believed, known.believed)
                cycle.report[f"out.{name}"] = known.left_alone
                cycle.notes.append(f"'{name}' {known.left_alone}, and is left alone until released")
                continue
            if known.written is not None:
                cycle.written[name] = known.written
            nudge = self._follow(cycle, name, actual[name])
            for sign, place, _ in known.stops:
                edge = min(max(place + sign * nudge, low), high)
                low, high = (low, edge) if sign > 0 else (edge, high)
                why = f"does not follow its setpoint {'above' if sign > 0 else 'below'} {place:g}"
                cycle.report[f"out.{name}"] = why
                cycle.notes.append(f"'{name}' {why}")
                cycle.details["pinned"] = sorted({*cycle.details.get("pinned", ()), name})
            cycle.bounds[name] = (low, high)
        return alone

    def _follow(self, cycle: Cycle, name: str, x: float) -> float:
        """Bring an input's stops up to date, and return the room to leave beyond them."""
        process, known = self._process, self._inputs[name]
        sensors = (y for y, owner in process.owner.items() if owner == name != y)
        noise = max((process.tags[y].noise(x) for y in sensors if y in cycle.readings), default=0.0)
        size = process.scale(name)
        nudge = max(_NUDGE * size, 8 * noise)
        known.stops = [
            [sign, place, since]
            for sign, place, since in known.stops
            if sign * (x - place) < 0.6 * nudge and cycle.number < since + _RETRY
        ]
        if known.followed is None or known.written is None:
            known.followed = [known.believed, x]
            return nudge
        asked, moved = known.written - known.followed[0], x - known.followed[1]
        if abs(asked) > max(_CLEAR * size, 1.25 * nudge):
            if moved / asked < 0.1 + 2 * noise / abs(asked):
                sign = math.copysign(1.0, asked)
                known.stops = [stop for stop in known.stops if stop[0] != sign]
                known.stops.append([sign, x, cycle.number])
                known.followed = [x, x]
            else:  # the part that it has not followed yet is still asked for
                whole = moved / asked > 0.8
                known.followed = [known.written if whole else known.followed[0] + moved, x]
        return nudge

    def get_state(self) -> dict[str, Any]:
        """Return what is remembered of each input."""
        inputs = {name: dict(vars(known)) for name, known in self._inputs.items()}
        return {"checked": self._checked, "inputs": inputs}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned, for the inputs that are left."""
        self._checked, stored = state.get("checked", 0), state.get("inputs", {})
        self._inputs = {k: _Input(**x) for k, x in stored.items() if k in self._process.inputs}
