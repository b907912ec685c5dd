"""The steady state of a process at given inputs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_rto.errors import SolveError, listed
from pyomo_rto.process.problem import Problem
from pyomo_rto.process.solution import Solution
from pyomo_rto.process.tagged import TaggedModel

_HINT = " If a Var's bound or domain is really an operating limit, write it as a Constraint."
_STAGES = 8
_DIFFERENCE = 1e-4


class Simulation(Problem):
    """Solves a process's equations. Its limits are reported, not kept.

    Each run starts from the one before. ``free`` is for a caller that adds as many equations.
    """

    def __init__(self, process: TaggedModel, free: Iterable[str] = ()) -> None:
        process.require_determined()
        super().__init__(process, free)
        if process.by_mode.settles and self.objective is not None:
            self.objective.activate()
        self._reached: dict[str, float] | None = None

    def run(self, values: Mapping[str, float], mode: Mapping[str, str] | None = None) -> Solution:
        """Return the steady state at ``values``, by tag. Raise ``SolveError`` if none is found."""
        self.settle(values, mode)
        return self.solution()

    def settle(self, values: Mapping[str, float], mode: Mapping[str, str] | None = None) -> None:
        """Do what ``run`` does, and leave the result on the model."""
        self.process.require_values(values, inputs=True)
        self.set(values, mode)
        goal, start = self.values, self.save()
        try:
            self.solve()
        except SolveError as error:
            if not self._creep(goal):
                self.restore(start)
                where = listed(f"{k} = {x:g}" for k, x in values.items()) or "the model's values"
                hint = _HINT if "infeasible" in str(error) else ""
                raise SolveError(f"No steady state was found at {where}: {error}.{hint}") from None
        self._reached = goal

    def enter(self, mode: Mapping[str, str]) -> None:
        """Make this the problem of one mode, with the objective only if it has a Var to settle."""
        super().enter(mode)
        settling = self.structure.held and self.objective is not None
        self._selection = self._selection._replace(objective=self.objective if settling else False)

    def _creep(self, goal: dict[str, float]) -> bool:
        """Approach a point that one solve could not reach: in stages, or else from cold."""
        origin = self._reached or self.process.nominal
        if origin != goal:
            with suppress(SolveError):
                for share in np.linspace(0, 1, _STAGES + 1)[1:-1].tolist():
                    stage = {k: x + (1 - share) * (origin.get(k, x) - x) for k, x in goal.items()}
                    self.set(stage, self.mode)
                    self.solve()
                self.set(goal, self.mode)
                self.solve()
                return True
        if self._reached is not None:
            self.set(goal, self.mode)
            self.start_cold()
            with suppress(SolveError):
                self.solve()
                return True
        return False

    def save(self) -> Any:
        """Return the last solution, as a start for later runs."""
        return super().save(), self._reached

    def restore(self, start: Any) -> None:
        """Start the next run from what ``save`` returned."""
        super().restore(start[0])
        self._reached = start[1]

    def slopes(self, wrt: Sequence[str]) -> np.ndarray:
        """Total derivatives at the last steady state, in the tags' units.

        There is a column for each tag in ``wrt`` and a row for each of ``reported()``: the tags,
        the limits and the objective. They are exact on ``rto.ipopt``, and otherwise central
        differences.
        """
        tags = self.process.tags
        exact = self.backend.sensitivity()
        if exact is not None:
            columns = exact.derivatives(self.report, [self.components[name] for name in wrt])
            return columns * [tags[name].conversion.factor for name in wrt]
        values, start = self.values, self.save()
        slopes = np.zeros((len(self.report.expressions), len(wrt)))
        for j, name in enumerate(self.process.owner[name] for name in wrt):
            step = _DIFFERENCE * self.process.scale(name)
            for sign in (1, -1):
                self.settle({**values, name: values[name] + sign * step}, self.mode)
                slopes[:, j] += sign * self.report.values() / (2 * step)
        self.set(values, self.mode)
        self.restore(start)
        return slopes

    def rows(self, names: Iterable[str]) -> list[int]:
        """Return the rows of ``slopes`` that belong to some tags."""
        place = {name: i for i, name in enumerate(self.process.tags)}
        return [place[name] for name in names]
