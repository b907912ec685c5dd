"""A ``Modifiers`` block on a loop's problem, and the residuals that it is there to cancel."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.core import Constraint, Param, Var

from pyomo_rto.adaptation.block import Modifiers  # type: ignore[attr-defined]
from pyomo_rto.adaptation.continuity import chains_of
from pyomo_rto.errors import listed
from pyomo_rto.process import Optimizer, Process, Solution
from pyomo_rto.process.expressions import assign, nodes
from pyomo_rto.process.modes import selected
from pyomo_rto.process.simulation import Simulation
from pyomo_rto.solvers.private import put
from pyomo_rto.stages import Request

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
        self._optimizer = optimizer
        self._report: Any = None
        self._slopes: dict[str, list[Any]] = {}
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
            sloped=False,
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

    def give_slopes(self) -> None:
        """Give slopes to the corrections that are in use. This belongs in ``setup``."""
        block = self.block
        block.give_slopes(self.used)
        keys = [key for y in self.used for key in block.key_of[y].values() or [y]]
        self._slopes = {key: [block.slope[key, u] for u in self.inputs] for key in keys}

    def without(self, bad: Collection[str]) -> None:
        """Correct each quantity that has several sensors by the mean of those that are not bad."""
        for names in self.block.redundant:
            good = [name for name in names if name not in bad] or names
            for name in names:
                put(self.block.share[name], (name in good) / len(good))

    def rows(self, outputs: Iterable[str]) -> list[int]:
        """Return the places of some outputs in the arrays."""
        place = {name: i for i, name in enumerate(self.outputs)}
        return [place[name] for name in outputs]

    def influence(
        self, request: Request, steps: np.ndarray
    ) -> tuple[Solution, np.ndarray, np.ndarray]:
        """Solve at a point, and take derivatives in the biases of the outputs in use.

        Return the solution, and the slopes of the limits' excesses and of the objective as a cost.
        A solver without sensitivities gets differences over ``steps``.
        """
        optimizer, problem = self._optimizer, self._optimizer.problem
        solution = optimizer.solve(request)
        if self._report is None:
            expressions = problem.reported()[len(self._process.tags) :]
            self._report = problem.backend.evaluator(expressions)
        active = self.active(solution.mode)
        keys = {j: key for j, i in enumerate(self.rows(self.used)) if (key := active[i])}
        biases = [self.block.bias[key] for key in keys.values()]
        factors = [self._factors[key] for key in keys.values()]
        base = self._report.values()
        slopes = np.zeros((base.size, len(self.used)))
        if (exact := problem.backend.sensitivity()) is not None:
            slopes[:, list(keys)] = exact.derivatives(self._report, biases) * factors
        else:
            for j, bias, factor in zip(keys, biases, factors, strict=True):
                optimizer.solve(request.setting([(bias, bias.value + factor * steps[j])]))
                slopes[:, j] = (self._report.values() - base) / steps[j]
            problem.take_values(request)
        return solution, slopes[:-1], problem.sense * slopes[-1]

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

    def set_slopes(self, slopes: np.ndarray, reference: Mapping[str, float]) -> None:
        """Set a row of slopes for each output in use, on a process without modes."""
        for key, row in zip(self.used, slopes, strict=True):
            self._write_slopes(key, row)
        self._write_reference(self.block.reference.values(), reference)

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
        block = self.block
        put(block.bias[key], bias * self._factors[key])
        if slope is not None and reference is not None and key in self._slopes:
            self._write_slopes(key, slope)
            own = key not in block.key_of
            about = [block.origin[key, u] if own else block.reference[u] for u in self.inputs]
            self._write_reference(about, reference)

    def _write_slopes(self, key: str, slope: np.ndarray) -> None:
        assign(self._slopes[key], slope * self._factors[key] / self._per_input)

    def _write_reference(self, params: Iterable[Any], reference: Mapping[str, float]) -> None:
        tags = self._process.tags
        assign(list(params), [tags[name].to_model(reference[name]) for name in self.inputs])


class Residuals:
    """Finds the corrections that make a process's model agree with the readings.

    For most outputs that is the reading less the model's value. An output that names an equation
    has that equation shifted until the model meets the reading. With ``shared``, it borrows the
    process's own simulation if it can, which saves compiling a copy.

    Attributes
    ----------
    simulation : Simulation
        The model, as ``at`` last solved it.
    sized : list
        The outputs whose slopes or noise depend on the size of their readings.
    """

    def __init__(self, process: Process, *, shared: bool = False) -> None:
        self.process, self.outputs = process, correctable(process)
        self._shifted = [y for y in self.outputs if process.tags[y].equation is not None]
        self.sized = [y for y in self.outputs if y in self._shifted or process.tags[y].relative_std]
        self._shared, self._start = shared and not self._shifted, None
        if self._shared:
            self.simulation = process.problem(Simulation, lambda problem: problem.settle({}))
        else:
            self.simulation = Simulation(process)
        simulation = self.simulation
        self._rows = simulation.rows(self.outputs)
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
        if self._start is not None:
            self.simulation.restore(self._start)
        self.simulation.settle(values, mode)
        if self._shared:
            self._start = self.simulation.save()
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

    def explained(self, wrt: list[str]) -> np.ndarray:
        """How much of each residual a rise of each tag takes away, at the last point.

        That is ``slopes``, except for an output whose equation is shifted.
        """
        slopes, simulation = self.slopes(wrt), self.simulation
        if self._shifted:
            rows = [self.outputs.index(y) for y in self._shifted]
            slopes[rows] = 0.0
            if (exact := simulation.backend.sensitivity()) is not None:
                shifts = list(simulation.block.shift.values())
                found = exact.derivatives(shifts, [simulation.components[name] for name in wrt])
                slopes[rows] = -found * [self.process.tags[k].conversion.factor for k in wrt]
        return slopes
