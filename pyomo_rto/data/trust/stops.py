"""Units that have stopped, although the read-backs of their inputs say that they run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property

from pyomo_rto.data.trust.meter import CLEAR
from pyomo_rto.process import Process
from pyomo_rto.process.expressions import rewrite, variables
from pyomo_rto.process.modes import Term
from pyomo_rto.process.tags import present_value
from pyomo_rto.stages import Cycle

_WHOLE = 0.25  # how far a status may read from a whole number
_GONE = 0.02  # of a meter's usual size: less than this is no flow

Outputs = Callable[[Mapping[str, float]], Mapping[str, float] | None]


class Stops:
    """Finds the inputs that are zero in effect. A trip often leaves a setpoint where it was."""

    def __init__(self, process: Process) -> None:
        self._process = process

    @cached_property
    def _shut(self) -> list[tuple[Term, list[str]]]:
        """Each term in which a unit is off, with the inputs that are zero there."""
        process, found = self._process, []
        for terms in process.modes.disjunctions.values():
            for term in terms:
                # Of two terms, the one with the command is the one in which the unit runs.
                commands = [
                    other.binary for other in terms if other is not term and len(terms) == 2
                ]
                names = [
                    name
                    for name, tag in process.inputs.items()
                    if process.by_mode.is_shut_in(tag.component, term)
                    or any(tag.component is command for command in commands)
                ]
                if names:
                    found.append((term, names))
        return found

    @cached_property
    def _meters(self) -> dict[str, list[str]]:
        """For each disjunction, the meters on what its terms give."""
        process, found = self._process, defaultdict(list)
        for name in process.measurements.keys() - process.status:
            sources = process.by_mode.sources(process.tags[name].component)
            for choice in {outer.disjunction for term in sources for outer in term.lineage()}:
                found[choice].append(name)
        return found

    def find(self, cycle: Cycle, values: Mapping[str, float], outputs: Outputs) -> dict[str, float]:
        """Return zero for the inputs of each unit that its status, or else its meters, show off.

        ``values`` are the inputs as they were read back, and the disturbances. ``outputs`` gives
        the model's meters at such values.
        """
        stopped: dict[str, float] = {}
        readings = cycle.readings
        for term, names in self._shut:
            zeros = {name: 0.0 for name in names if values.get(name)}
            status = self._status_selects(term, readings)
            meters = [name for name in self._meters[term.disjunction] if name in readings]
            at_zero = {name for name in meters if abs(readings[name]) <= self._floor(name)}
            # One meter at zero is more likely dead than a unit is to have tripped.
            if not zeros or status is False or (status is None and len(at_zero) < 2):
                continue
            running, off = outputs(values) or {}, outputs({**values, **zeros}) or {}
            telling = {
                name
                for name in running.keys() & meters
                if abs(off.get(name, 0.0)) <= self._floor(name) < abs(running[name]) / 2
            }
            if status:  # which may be wrong too, if every meter shows the unit running
                shown = not telling or bool(telling & at_zero)
            else:
                shown = len(telling) > 1 and telling <= at_zero
            if shown:
                stopped |= zeros
        return stopped

    def _floor(self, meter: str) -> float:
        """The most that a meter reads when there is nothing to measure."""
        tag = self._process.tags[meter]
        return max(CLEAR * tag.noise(0.0), _GONE * abs(tag.typical))

    def _status_selects(self, term: Term, readings: Mapping[str, float]) -> bool | None:
        """Whether the status tags say that a term holds, or None if there are none for it."""
        process, answers = self._process, []
        ones = {
            id(t.binary): float(t is term) for t in process.modes.disjunctions[term.disjunction]
        }
        for name in readings.keys() & process.status:
            status = process.tags[name].component
            if all(id(var) in ones for var in variables(status)):
                due = present_value(rewrite(status, lambda node: ones.get(id(node)), {}))
                answers.append(abs((due or 0.0) - readings[name]) <= _WHOLE)
        return all(answers) if answers else None
