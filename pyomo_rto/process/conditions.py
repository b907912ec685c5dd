"""Check the terms' conditions against readings, without solving the model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.core import Param
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.compare import compare_expressions

from pyomo_rto.process.expressions import leaves, rewrite, variables
from pyomo_rto.process.limits import Side, aliases, sides_of, sizes_of
from pyomo_rto.process.problem import Problem
from pyomo_rto.process.tags import present_value
from pyomo_rto.solvers import Evaluator
from pyomo_rto.solvers.private import put, raw_value

_LONGEST_CHAIN = 60  # Vars and Params in a formula that is pieced together from equations


class Conditions:
    """The sides of the conditions on a problem's model, as far as the tags alone decide them.

    A condition may use a measured quantity, or a Var that an equation outside the terms gives
    explicitly from the tags.

    Attributes
    ----------
    sides : list of Side
        Each holds while its ``excess`` is at most its entry of ``tolerances``.
    of_term : dict
        The places of each term's sides. Those on discrete Vars outside any term are under None.
    """

    def __init__(self, problem: Problem, sensors: list[str]) -> None:
        process = problem.process
        self._problem = problem
        groups: dict[str | None, list[Any]] = {**process.by_mode.conditions}  # type: ignore[dict-item]
        groups[None] = [r for r in process.structure.conditions if not process.by_mode.home(r)]
        self.sides: list[Side] = []
        self.of_term: dict[str | None, list[int]] = {}
        for name, rows in groups.items():
            new = [side for row in rows for side in sides_of(problem.find(row))]
            self.of_term[name] = list(range(len(self.sides), len(self.sides) + len(new)))
            self.sides += new
        self.tolerances = process.mode_tolerance * sizes_of(self.sides)

        self._readings = problem.block.reading = Param(sensors, initialize=0.0, mutable=True)
        measured: dict[int, Any] = {}
        for name in sensors:
            measured |= {id(a): self._readings[name] for a in aliases(problem.components[name])}
            for side in self.sides:  # a formula may be written out twice
                if compare_expressions(side.body, aliases(problem.components[name])[-1]):
                    measured[id(side.body)] = self._readings[name]
        equations = [r for r in process.structure.equations if not process.by_mode.home(r)]
        equations = [problem.find(row) for row in equations]
        formulas = [f for known in (measured, {}) for f in self._formulas(known, equations)]
        self._places = [i for i, formula in enumerate(formulas) if formula is not None]
        self._evaluator = Evaluator([formulas[i] for i in self._places])

    def _formulas(self, known: dict[int, Any], equations: Iterable[Any]) -> list[Any]:
        """Return each excess in terms of the tags, or None where it needs a solve."""
        known = dict(known)

        def spelt_out(expression: Any) -> tuple[Any, list[Any]]:
            formula = rewrite(expression, lambda node: known.get(id(node)), {})
            return formula, [var for var in variables(formula) if not var.fixed]

        pending = [row.body - row.upper for row in equations]
        while not all(not spelt_out(side.excess)[1] for side in self.sides):
            waiting = []
            for residual in pending:
                formula, unknown = spelt_out(residual)
                if len(unknown) > 1:
                    waiting.append(residual)
                elif unknown and unknown[0].is_continuous():
                    known |= solved_for(formula, unknown[0])
            if len(waiting) == len(pending):
                break
            pending = waiting
        found = [spelt_out(side.excess) for side in self.sides]
        return [None if unknown else formula for formula, unknown in found]

    def excesses(self, readings: Mapping[str, float]) -> np.ndarray:
        """Return how far each side is exceeded, or NaN if that takes a solve."""
        tags = self._problem.process.tags
        for name, param in self._readings.items():
            put(param, tags[name].to_model(readings.get(name, math.nan)))
        return self._evaluate()

    def _evaluate(self) -> np.ndarray:
        both = np.full((2, len(self.sides)), np.nan)
        if self._places:
            both.ravel()[self._places] = self._evaluator.values()
        return np.where(np.isnan(both[0]), both[1], both[0])

    def noise(self, readings: Mapping[str, float]) -> np.ndarray:
        """Return the standard deviation of each excess, from those of the readings in it."""
        problem, base = self._problem, self.excesses(readings)
        variance = np.zeros(base.size)
        for name, reading in readings.items():
            tag = problem.process.tags[name]
            sensed = name in self._readings
            owner = problem.process.owner.get(name)
            if (sensed or owner == name) and tag.role != "parameter" and tag.noise(reading):
                leaf = self._readings[name] if sensed else problem.components[name]
                kept = raw_value(leaf)
                put(leaf, tag.to_model(reading + tag.noise(reading)))
                variance += np.nan_to_num(self._evaluate() - base) ** 2
                put(leaf, kept)
        return np.sqrt(variance)


def solved_for(residual: Any, var: Any) -> dict[int, Any]:
    """Return a formula for the Var, by its ``id``, if the residual is linear in it."""
    if len(leaves(residual)) > _LONGEST_CHAIN or residual.polynomial_degree() != 1:
        return {}
    try:
        slope = differentiate(residual, wrt=var, mode="reverse_symbolic")
    except Exception:  # Pyomo cannot differentiate every kind of node
        return {}
    if not present_value(slope) or any(other is var for other in variables(slope)):
        return {}
    return {id(var): -rewrite(residual, lambda node: 0.0 if node is var else None, {}) / slope}
