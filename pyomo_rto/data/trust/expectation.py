"""What the meters should do when the inputs or the disturbances change."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_rto.data.screening import SENTINELS
from pyomo_rto.errors import DataError, SolveError
from pyomo_rto.process import Process
from pyomo_rto.process.expressions import leaves, nodes, rewrite
from pyomo_rto.process.limits import aliases
from pyomo_rto.process.simulation import Simulation
from pyomo_rto.process.tags import present_value

_WILD = 5.0  # a factor by which no running plant changes in a cycle, though a change of units may


def is_wild(number: float, before: float) -> bool:
    """Whether a reading has collapsed, reversed or exploded, or is a code for "no reading"."""
    return is_sentinel(number, before) or not before or not 1 / _WILD < number / before < _WILD


def is_sentinel(number: float, usual: float) -> bool:
    """Whether a reading is a code such as -9999, and far from what is usual."""
    near = abs(number - usual) <= 0.02 * abs(number)
    return not near and any(math.isclose(number, code, rel_tol=1e-7) for code in SENTINELS)


class Expectation:
    """Simulates the model as it was given, which no faulty reading can have taught anything.

    Only its changes are used, so an offset between the model and the plant does not matter.
    """

    def __init__(self, process: Process) -> None:
        self._process = process
        self._start: Any = None
        self._last: tuple[Any, Any, dict[str, float] | None] = (None, None, None)

    @cached_property
    def driving(self) -> set[str]:
        """The disturbances that an equation or a sensor uses, unlike a price."""
        process = self._process
        if not process.disturbances:
            return set()
        rows = [row.expr for each in process.by_mode.every for row in each.equations]
        sensed = (tag.component for tag in process.measurements.values())
        used = {id(leaf) for part in (*rows, *sensed) for leaf in leaves(part)}
        return {name for name, tag in process.disturbances.items() if id(tag.component) in used}

    def _settled(self, values: Mapping[str, float], mode: Mapping[str, str] | None) -> Simulation:
        process = self._process
        simulation = process.problem(Simulation, lambda problem: problem.settle({}))
        if self._start is not None and self._start[0] is simulation:
            simulation.restore(self._start[1])
        with process.within(mode) if mode else nullcontext():
            simulation.settle(values)
        self._start = simulation, simulation.save()
        return simulation

    def outputs(
        self, values: Mapping[str, float], mode: Mapping[str, str] | None = None
    ) -> dict[str, float] | None:
        """Return the model's value of each tag, or None if it has no steady state there."""
        process, key = self._process, (dict(values), mode and dict(mode))
        if self._last[0] != key or self._last[1] is not process.nominal:
            found = None
            with suppress(SolveError, DataError):
                numbers = self._settled(values, mode).report.values().tolist()
                pairs = zip(process.tags, numbers, strict=False)
                found = {name: x for name, x in pairs if math.isfinite(x)}
            self._last = key, process.nominal, found
        return self._last[2]

    def slopes(
        self, values: Mapping[str, float], mode: Mapping[str, str], wrt: list[str]
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the slopes of the tags and the limits, for a large change of each of ``wrt``."""
        process = self._process
        with suppress(SolveError, DataError):
            if wrt:
                simulation = self._settled(values, mode)
                rows = simulation.slopes(wrt) * [process.scale(name) for name in wrt]
                rows = np.nan_to_num(rows, posinf=0.0, neginf=0.0)
                limits = zip(simulation.excess, rows[len(process.tags) :], strict=False)
                return dict(zip(process.tags, rows, strict=False)), dict(limits)
        return {}, {}

    def influence(
        self, meter: str, values: Mapping[str, float], mode: Mapping[str, str]
    ) -> dict[str, float]:
        """Return how far each limit's excess would rise if a meter were believed one unit higher.

        A limit that names the meter's quantity follows it directly. Any other follows the
        parameters that would explain the reading.
        """
        process, tag = self._process, self._process.tags[meter]
        tags, limits = self.slopes(values, mode, list(process.parameters))
        found = {}
        if (own := tags.get(meter, np.zeros(1))).any():
            found = {name: float(row @ own / (own @ own)) for name, row in limits.items()}
        with suppress(SolveError, DataError):
            simulation, step = self._settled(values, mode), tag.noise(tag.typical)
            quantity = aliases(simulation.components[meter])[-1]
            raised = {id(quantity): quantity + step * tag.conversion.factor}
            for name, excess in simulation.excess.items():
                other = rewrite(excess.expr, lambda node: raised.get(id(node)), {})
                if other is not excess.expr:
                    found[name] = (present_value(other - excess.expr) or 0.0) / step
        return {name: slope for name, slope in found.items() if slope}

    def resting_on(
        self, meters: Collection[str], values: Mapping[str, float], mode: Mapping[str, str]
    ) -> set[str]:
        """Return the limits on these meters' quantities, or on one that is defined from them."""
        try:
            simulation = self._settled(values, mode)
        except (SolveError, DataError):
            return set()
        seen = {id(aliases(simulation.components[name])[-1]) for name in meters}
        sensed = [aliases(self._process.tags[name].component)[-1] for name in meters]
        seen |= {id(simulation.find(var)) for _, var in simulation.structure.defined_from(sensed)}
        return {
            name
            for name, excess in simulation.excess.items()
            if any(id(node) in seen for node in nodes(excess.expr, lambda n: id(n) in seen))
        }
