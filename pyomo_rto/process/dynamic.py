"""A ``pyomo.dae`` model, with names for its setpoints and sensors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Reference
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet

from pyomo_rto.durations import duration
from pyomo_rto.errors import DataError, ModelError, suggestion
from pyomo_rto.process.roles import Disturbance, Input, Measurement, Parameter
from pyomo_rto.process.tags import belongs, checked_numbers, declare
from pyomo_rto.solvers.integrator import Integrator
from pyomo_rto.solvers.tracing import Timeline, as_tuple

__all__ = ["DynamicProcess"]


class DynamicProcess:
    """An undiscretised ``pyomo.dae`` model of a continuous plant, and its tags.

    It is the truth behind a ``DynamicPlant``, or the dynamic model of ``TransientGradients``.

    Parameters
    ----------
    model, time
        A concrete model of index 0 or 1, and its ContinuousSet, whose bounds set no horizon. The
        model is compiled at once, and never changed.
    inputs, measurements, parameters, disturbances : mapping, optional
        As for ``Process``. A component that the time indexes stands for all times, and gives a
        tag for each of its other indices. So does a member at ``time.last()``.
    dead_time : mapping, optional
        For an input or a disturbance, the seconds that pass before the equations see a change.
    time_unit
        The seconds in one unit of the model's time, such as 3600 for a model in hours.

    Attributes
    ----------
    tags, inputs, measurements, parameters, disturbances : dict
        A record for each tag.
    nominal : dict
        The model's values of the inputs, parameters and disturbances that have one.
    """

    def __init__(
        self,
        model: Any,
        *,
        time: Any,
        inputs: Mapping[str, Any] | None = None,
        measurements: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        disturbances: Mapping[str, Any] | None = None,
        dead_time: Mapping[str, Any] | None = None,
        time_unit: Any = 1.0,
    ) -> None:
        if not isinstance(model, BlockData):
            raise ModelError("DynamicProcess takes a ConcreteModel.")
        if not isinstance(time, ContinuousSet) or not belongs(time, model):
            raise ModelError("time= takes the model's ContinuousSet, such as m.t.")
        self.time_unit = duration("time_unit", time_unit)
        declared = {
            "input": inputs,
            "measurement": measurements,
            "parameter": parameters,
            "disturbance": disturbances,
        }
        roles = {role: at_last_time(group, time) for role, group in declared.items()}
        self.tags = declare(model, roles, lambda component: component)
        self.inputs, self.measurements, self.parameters, self.disturbances = (
            {name: tag for name, tag in self.tags.items() if tag.role == role} for role in roles
        )
        self._given = {k: tag for k, tag in self.tags.items() if tag.role != "measurement"}
        self._integrator = Integrator(
            model,
            time,
            given={name: tag.component for name, tag in self._given.items()},
            outputs={name: tag.component for name, tag in self.measurements.items()},
        )
        self._origin = time.first()
        self.nominal = {
            name: self.tags[name].from_model(x)
            for name, x in self._integrator.values.items()
            if math.isfinite(x)
        }
        if dead_time is not None and not isinstance(dead_time, Mapping):
            raise ModelError("Give dead_time as a mapping from tag to seconds.")
        self.dead_time = {}
        for name, delay in (dead_time or {}).items():
            if name not in self._given:
                raise ModelError(
                    f"dead_time names {name!r}, which is no input or disturbance. "
                    f"{suggestion(name, self._given)}"
                )
            self.dead_time[name] = duration(f"The dead time of '{name}'", delay, zero=True)

    def check_values(self, values: Mapping[str, Any] | None) -> dict[str, float]:
        """Return a mapping of input, disturbance and parameter tags as floats, or raise."""
        return checked_numbers(values, self._settable)

    def _settable(self, name: str) -> Any:
        if name not in self._given:
            raise DataError(f"{name!r} cannot be set. {suggestion(name, self._given)}")
        return self.tags[name]

    def steady(self, values: Mapping[str, Any] | None = None) -> dict[str, float]:
        """Return the measurements at rest. Tags that are left out keep the model's values."""
        checked = self.check_values(values)
        return Motion(self, checked).at_rest(checked)

    def __repr__(self) -> str:
        return f"DynamicProcess(inputs={list(self.inputs)}, measurements={list(self.measurements)})"


class Motion:
    """The state of a dynamic process as time goes by, from rest at ``values``.

    Attributes
    ----------
    time : float
        In seconds.
    values : dict
        What the equations see now, which lags behind ``change`` by the dead times.
    """

    def __init__(self, process: DynamicProcess, values: Mapping[str, float], time: float = 0.0):
        self.process, self.time = process, time
        self.values = process.nominal | dict(values)
        self._integrator = process._integrator
        self._state = self._integrator.steady(self._converted(self.values), time=self._clock(time))
        self._coming: list[list[Any]] = []  # [time, tag, value], in order of time

    def _converted(self, values: Mapping[str, float]) -> dict[str, float]:
        return {name: self.process.tags[name].to_model(x) for name, x in values.items()}

    def _clock(self, time: Any) -> Any:
        return self.process._origin + time / self.process.time_unit

    def _outputs(self, table: np.ndarray) -> np.ndarray:
        for column, tag in zip(table.T, self.process.measurements.values(), strict=True):
            column[:] = tag.from_model(column)
        return table

    def change(self, values: Mapping[str, float], time: float) -> None:
        """Set some tags just after ``time``, which must not lie in the past."""
        delays = self.process.dead_time
        added = [[time + delays.get(name, 0.0), name, x] for name, x in values.items()]
        self._coming = sorted(self._coming + added, key=lambda event: event[0])

    def advance(self, times: np.ndarray) -> np.ndarray:
        """Go on to the last of some ascending times. Return a row of measurements for each."""
        rows, now, state, values = [], self.time, self._state, dict(self.values)
        coming = list(self._coming)
        while times.size:
            while coming and coming[0][0] <= now:
                _, name, values[name] = coming.pop(0)
            stop = min(coming[0][0], times[-1]) if coming else times[-1]
            count = int(np.searchsorted(times, stop, "right"))
            grid = times[:count] if stop in times[:count] else np.append(times[:count], stop)
            path = self._integrator.run(
                state, self._clock(now), self._clock(grid), self._converted(values)
            )
            rows.append(path.outputs[:count])
            now, state, times = float(stop), path.states[-1], times[count:]
        self.time, self._state, self.values, self._coming = now, state, values, coming
        return self._outputs(np.vstack(rows))

    def at_rest(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return the measurements at which the process would settle with ``values``."""
        given, now = self._converted({**self.values, **values}), self._clock(self.time)
        state = self._integrator.steady(given, state=self._state, time=now)
        row = self._outputs(self._integrator.run(state, now, [now], given).outputs)[0]
        return dict(zip(self.process.measurements, row.tolist(), strict=True))

    def get_state(self) -> list[Any]:
        """Return the time, the state, the values and the changes on their way, as plain data."""
        return [self.time, self._state.tolist(), dict(self.values), list(self._coming)]

    def set_state(self, state: list[Any]) -> None:
        """Go on from a state that ``get_state`` returned."""
        self.time, self._state = state[0], np.array(state[1])
        self.values, self._coming = dict(state[2]), list(state[3])


def at_last_time(declared: Any, time: Any) -> dict[Any, Any]:
    """Replace each time-indexed component of a role by its members at the last point."""
    if declared is not None and not isinstance(declared, Mapping):
        raise ModelError(f"Give each role as a mapping from tag to component, not '{declared}'.")
    single = {}
    for name, spec in (declared or {}).items():
        wrapped = isinstance(spec, (Input, Measurement, Parameter, Disturbance))
        component = spec.component if wrapped else spec
        if isinstance(component, IndexedComponent_slice):
            component = Reference(component)
        indexed = hasattr(component, "is_indexed") and component.is_indexed()
        place = Timeline(time).place(component) if indexed else None
        members = {name: component}
        if place is not None and getattr(component, "mutable", True):
            members = {}
            for index in map(as_tuple, component.index_set()):
                if index[place] == time.last():
                    rest = ",".join(map(str, index[:place] + index[place + 1 :]))
                    members[f"{name}[{rest}]" if rest else name] = component[index]
        for tag, member in members.items():
            single[tag] = replace(spec, component=member) if wrapped else member
    return single
