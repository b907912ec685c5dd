"""Give each record its alarms, and what they and the report could not work out later."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pyomo_rto.data.samples import is_numbered
from pyomo_rto.errors import SolveError
from pyomo_rto.loop.health import Monitor
from pyomo_rto.loop.orders import Orders
from pyomo_rto.loop.record import Record
from pyomo_rto.process import Process
from pyomo_rto.stages import Cycle

_MATERIAL = 2e-3  # of the objective's scale: a smaller predicted gain is not worth checking
_AFTER = 10  # cycles after such a move that are checked too, since they show the noise


class Upkeep:
    """The loop's check on itself. It changes no decision."""

    def __init__(self, process: Process) -> None:
        bounds = {name: tag.own_limits() for name, tag in process.parameters.items()}
        self._monitor, self._gains = Monitor(bounds), GainCheck()
        self._mattered: set[str] = set()

    def get_state(self) -> dict[str, Any]:
        """Return what it remembers, as plain data."""
        parts = {"monitor": self._monitor.get_state(), "gains": self._gains.get_state()}
        return parts | {"mattered": sorted(self._mattered)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned, or start afresh from an empty mapping."""
        self._monitor.set_state(state.get("monitor", {}))
        self._gains.set_state(state.get("gains", {}))
        self._mattered = set(state.get("mattered", ()))

    def before(self, cycle: Cycle) -> None:
        """Look at a cycle before the model learns from it."""
        self._gains.before(cycle)
        if cycle.samples is not None and is_numbered(cycle.samples.index):
            cycle.details["numbered"] = True
        if cycle.late:  # which are not among the cycle's readings
            given = cycle.process.inputs | cycle.process.disturbances
            cycle.details["results"] = [
                [tag, x, sample.cycle, {k: v for k, v in sample.values.items() if k in given}]
                for tag, x, _, sample in cycle.late
            ]

    def after(self, cycle: Cycle, orders: Orders) -> None:
        """Look at a cycle once its optimum has been found."""
        self._gains.after(cycle)
        _note_limits(cycle, self._mattered)
        # An input that the program or its own bounds hold is not out of service.
        own = cycle.optimizer.problem.bounds
        held = [u for u, (low, high) in cycle.bounds.items() if low == high]
        if pinned := [u for u in held if own(u)[0] < own(u)[1]]:
            cycle.details["pinned"] = sorted({*pinned, *cycle.details.get("pinned", ())})
        if cycle.present is not None and cycle.optimum is not None:
            sides = {f"{u}.{side}" for u in cycle.process.inputs for side in ("lower", "upper")}
            if unmet := sorted({*cycle.present.unmet} & {*cycle.optimum.unmet} - sides):
                cycle.details["unmet"] = unmet
        if given := sorted(orders.values.keys() & cycle.process.parameters.keys()):
            cycle.details["given"] = given

    def complete(self, record: Record, previous: Record | None, advisory: bool) -> None:
        """Add the alarms to a record that is about to be kept, and log those that are new."""
        if advisory:
            record.details["advisory"] = True
        alarms = self._monitor.update(record, previous)
        record.details["alarms"] = list(map(list, alarms))
        self._monitor.log(alarms)


def _note_limits(cycle: Cycle, mattered: set[str]) -> None:
    """Record each limit's quantity at the present inputs, and its value.

    The bound of a measured Var is left out until it has ``mattered``: most are a property
    package's, and never do. Nor does it matter that a shut flow is on its bound of zero.
    """
    present, optimum, problem = cycle.present, cycle.optimum, cycle.optimizer.problem
    if present is None or optimum is None:
        return
    found = {}
    for side in problem.sides:
        name, state = side.name, present.limits[side.name]
        if state.violated or (optimum.limits[name].active and name not in problem.floors):
            mattered.add(name)
        if name in mattered or name in problem.priorities or not side.source.is_variable_type():
            value = cycle.request.limits.get(name, problem.bound_of(side))
            found[name] = [value + side.sign * state.excess, value]
            if name in problem.looking_ahead:  # whose excess is that of the cycle's end
                tag = name.rpartition(".")[0]
                found[name][0] = cycle.readings.get(tag, found[name][0])
    if found:
        cycle.details["limits"] = found


class GainCheck:
    """Compares what the last move was predicted to gain with what it gained.

    Both are reckoned from the last cycle's model at the old inputs, under the new prices and
    loads. The prediction is that model at the new inputs. The outcome is the model there once it
    has learnt from the new readings.
    """

    def __init__(self) -> None:
        self.set_state({})

    def get_state(self) -> dict[str, Any]:
        """Return what is known of the last cycle."""
        return {"last": self._last, "left": self._left}

    def set_state(self, state: dict[str, Any]) -> None:
        """Take up what ``get_state`` returned."""
        self._last, self._left = state.get("last"), state.get("left", 0)
        self._expected: tuple[float, float] | None = None

    def before(self, cycle: Cycle) -> None:
        """Ask the model while it is still as the last cycle left it."""
        last, self._expected = self._last, None
        if last is None or last["inputs"].keys() != cycle.process.inputs.keys():
            return
        values = {k: x for k, x in last["values"].items() if k in cycle.process.tags} | cycle.values

        def objective(inputs: dict[str, float], mode: Any) -> float:
            for point, known in last["known"] if values == last["values"] else ():
                if cycle.optimizer.distance(point, inputs) < 1e-9:
                    return float(known)
            request = cycle.request.replace(values=values, key="the last cycle's model")
            return cycle.optimizer.solve(request.at(inputs, mode)).objective or 0.0

        with suppress(SolveError):
            old, still = objective(last["inputs"], last["mode"]), cycle.inputs == last["inputs"]
            self._expected = old, old if still else objective(cycle.inputs, cycle.mode)

    def after(self, cycle: Cycle) -> None:
        """Record the two gains, and remember this cycle if a move is in prospect or was recent."""
        present, optimum, self._last = cycle.present, cycle.optimum, None
        if present is None or optimum is None:
            return
        assert present.objective is not None and optimum.objective is not None
        sign, least = -cycle.optimizer.problem.sense, _MATERIAL * cycle.optimizer.objective_scale
        self._left = max(self._left - 1, 0)
        if self._expected is not None:
            old, new = self._expected
            predicted, real = sign * (new - old), sign * (present.objective - old)
            if predicted > least:
                self._left, cycle.details["gain"] = _AFTER, [predicted, real]
            elif self._left:
                cycle.details["gain"] = [0.0, real - predicted]
        if self._left or sign * (optimum.objective - present.objective) > least:
            known = [[cycle.inputs, present.objective], [dict(optimum.inputs), optimum.objective]]
            self._last = {"inputs": cycle.inputs, "mode": dict(cycle.mode), "known": known}
            self._last["values"] = dict(cycle.values)
