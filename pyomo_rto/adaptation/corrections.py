"""A ``Modifiers`` block on a loop's problem, and the residuals that it is there to cancel."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import Constraint, Param, Var

from pyomo_rto.adaptation.block import Modifiers  # type: ignore[attr-defined]
from pyomo_rto.adaptation.continuity import chains_of
from pyomo_rto.errors import listed
from pyomo_rto.process import Optimizer, Process
from pyomo_rto.process.expressions import nodes
from pyomo_rto.process.modes import selected
from pyomo_rto.process.simulation import Simulation
from pyomo_rto.solvers.private import put

logger = logging.getLogger(__name__)


def correctable(process: Process) -> list[str]:
    """Return the measurements that follow from the model, unlike a sensor on an input."""
    return [
        name
        for name in process.measurements
        if name not in process.owner and name not in process.status
    ]


class Corrections:
    """Put a ``Modifiers`` block on ``optimizer``, and set it by arrays in the tags' units.

    Attributes
    ----------
    inputs, outputs : list
        The tags, in the order of the arrays.
    used : list
        The outputs whose corrections reach the objective or a limit.
    unreached : list
        The limits on the states that no correction reaches.
    chains : list of Chain
        The piecewise outputs whose corrections should join up.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        problem = optimizer.problem
        process = self._process = optimizer.process
        self.inputs, self.outputs = list(process.inputs), correctable(process)
        tags = {name: process.tags[name] for name in self.outputs}
        equations = {y: [*map(problem.find, t.equations)] for y, t in tags.items() if t.equations}
        # A flow that is shut is at zero, whatever its sensor's bias.
        shut = [optimizer.economics.limit[name] for name in optimizer.floors]
        optimizer.economics.modifiers = block = Modifiers(
            inputs={name: optimizer.components[name] for name in self.inputs},
            outputs={name: optimizer.economics.measured[name] for name in self.outputs},
            equations=equations,
            expressions=optimizer.economics.ahead.linked.values(),
            physical=[
                *map(problem.find, process.physical),
                *(s.source for s in problem.sides),
                *shut,
            ],
        )
        self.block = block
        problem.outputs |= {y: tag.from_model(block.corrected[y]) for y, tag in tags.items()}
        reached = set(map(id, block.reached + shut))
        rows = [*block.reached, *block.copies]
        present = {id(node) for row in rows for node in nodes(row.expr)}
        self.used = [y for y in tags if y in equations or id(block.correction[y]) in present]
        inputs = {id(optimizer.components[name]) for name in self.inputs}
        self.unreached = [
            name
            for name, row in optimizer.economics.limit.items()
            if id(row) not in reached
            and any(
                node.is_variable_type() and not node.fixed and id(node) not in inputs
                for node in nodes(row.expr)
            )
        ]
        self._factors = {
            key: 1.0 if y in equations else tag.conversion.factor
            for y, tag in tags.items()
            for key in block.key_of[y].values() or [y]
        }
        self.chains = [chain for y in tags for chain in chains_of(process, y, block.key_of[y])]
        self._shared = {key: chain.name for chain in self.chains for key in chain.keys}
        self._active = self.active({})
        self._per_input = np.array([process.tags[u].conversion.factor for u in self.inputs])

    def warn(self, consequence: str) -> None:
        """Log the limits that no correction reaches."""
        if self.unreached:
            names = listed((f"'{name}'" for name in self.unreached), 20)
            logger.warning("No measurement corrects the limit %s, so %s.", names, consequence)

    def active(self, mode: Mapping[str, str]) -> list[str | None]:
        """Return the block's key for each output in a mode, or None where it has no correction."""
        on = selected(mode)
        return [
            next((keys[name] for name in on if name in keys), None) if keys else y
            for y, keys in self.block.key_of.items()
        ]

    def keys(self, mode: Mapping[str, str]) -> list[str]:
        """Return a name for each output's bias in a mode. Pieces that join up share one."""
        pairs = zip(self.outputs, self.active(mode), strict=True)
        return [self._shared.get(key or y, key or y) for y, key in pairs]

    def set_biases(self, biases: Mapping[str, float]) -> None:
        """Set every bias, by the names that ``keys`` gives. One that is left out is zero."""
        for key, factor in self._factors.items():
            put(self.block.bias[key], factor * biases.get(self._shared.get(key, key), 0.0))

    def set(
        self,
        bias: np.ndarray,
        slope: np.ndarray | None = None,
        reference: Mapping[str, float] | None = None,
    ) -> None:
        """Set the biases and, about the inputs ``reference``, a row of slopes for each output.

        These are the corrections of the terms that ``enter`` last selected.
        """
        for i, key in enumerate(self._active):
            if key is not None:
                self.write(key, float(bias[i]), None if slope is None else slope[i], reference)

    def enter(self, mode: Mapping[str, str]) -> None:
        """Have ``set`` correct the terms of this mode."""
        self._active = self.active(mode)

    def write(
        self,
        key: str,
        bias: float,
        slope: np.ndarray | None = None,
        reference: Mapping[str, float] | None = None,
    ) -> None:
        """Set one correction, by the block's key."""
        block, factor, tags = self.block, self._factors[key], self._process.tags
        put(block.bias[key], bias * factor)
        if slope is not None and reference is not None:
            converted = (slope * factor / self._per_input).tolist()
            for name, number in zip(self.inputs, converted, strict=True):
                put(block.slope[key, name], number)
                about = block.reference[name] if key in block.key_of else block.origin[key, name]
                put(about, tags[name].to_model(reference[name]))


class Residuals:
    """Finds the corrections that make a process's model agree with the readings.

    For most outputs that is the reading less the model's value. An output that names an equation
    has that equation shifted until the model meets the reading.

    Attributes
    ----------
    simulation : Simulation
        The model, as ``at`` last solved it.
    """

    def __init__(self, process: Process) -> None:
        self.process, self.outputs = process, correctable(process)
        self.simulation = simulation = Simulation(process)
        self._rows = simulation.rows(self.outputs)
        self._shifted = [y for y in self.outputs if process.tags[y].equation is not None]
        if not self._shifted:
            return
        b = simulation.block
        b.shift = Var(self._shifted, initialize=0.0)
        b.reading, b.known, b.kept = (
            Param(self._shifted, initialize=0.0, mutable=True) for _ in range(3)
        )
        b.meet = Constraint(self._shifted)
        for y in self._shifted:
            for equation in map(simulation.find, process.tags[y].equations):
                left, right = equation.expr.args
                equation.set_value(left == right + b.shift[y])
            gap = simulation.expression(y) - b.reading[y]
            b.meet[y] = b.known[y] * gap + (1 - b.known[y]) * (b.shift[y] - b.kept[y]) == 0

    def at(
        self, values: Mapping[str, float], readings: Mapping[str, float], last: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each output's residual and its standard deviation, NaN where there is no reading.

        An equation whose sensor is missing keeps its correction from ``last``.
        """
        b: Any = self.simulation.block
        self.simulation.set(values)
        mode, tags = self.simulation.mode, self.process.tags
        holding = set(map(id, self.simulation.structure.equations))
        idle = [y for y in self._shifted if holding.isdisjoint(map(id, tags[y].equations))]
        readings = {name: x for name, x in readings.items() if not (mode and name in idle)}
        for y in self._shifted:
            b.known[y], b.reading[y] = float(y in readings), readings.get(y, 0.0)
            b.kept[y] = float(last[self.outputs.index(y)])
        self.simulation.settle(values, mode)
        read = np.array([readings.get(y, np.nan) for y in self.outputs])
        residuals = read - self.simulation.report.values()[self._rows]
        noise = np.array([self.process.tags[y].noise(readings.get(y, 0.0)) for y in self.outputs])
        exact = self.simulation.backend.sensitivity() if self._shifted else None
        for y in readings.keys() & set(self._shifted):
            i = self.outputs.index(y)
            residuals[i] = b.shift[y].value
            if exact is not None:
                noise[i] *= abs(exact.derivatives([b.shift[y]], [b.reading[y]])[0, 0]) or 1.0
        return residuals, noise

    def slopes(self, wrt: list[str]) -> np.ndarray:
        """The slopes of the model's outputs at the last point, a column for each tag of ``wrt``."""
        return self.simulation.slopes(wrt)[self._rows]
