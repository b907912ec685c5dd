"""Simulate a few modes, to see whose conditions hold at its own steady state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.errors import SolveError, listed
from pyomo_rto.process.limits import sides_of
from pyomo_rto.process.modes import Mode, NoTermError, selected
from pyomo_rto.process.simulation import Simulation
from pyomo_rto.process.tagged import TaggedModel


class Trial(NamedTuple):
    """A mode that fits, with the value of each tag and of the objective at its steady state."""

    mode: Mode
    tags: dict[str, float]
    objective: float


class Trials(Simulation):
    """A simulation that also evaluates the terms' conditions.

    ``tolerances`` has an entry for each side of each condition, term by term.
    """

    def __init__(self, process: TaggedModel, tolerances: np.ndarray) -> None:
        super().__init__(process)
        self._sides = [
            (name, side)
            for name, rows in process.by_mode.conditions.items()
            for row in rows
            for side in sides_of(self.find(row))
        ]
        self._tolerances = tolerances[: len(self._sides)]
        self._excesses = self.backend.evaluator([side.excess for _, side in self._sides] + [0.0])
        self._starts: dict[frozenset[str], Any] = {}

    def fitting(
        self, modes: list[Mode], values: Mapping[str, float], asked: np.ndarray
    ) -> list[Trial]:
        """Return the modes whose ``asked`` conditions hold, or raise ``NoTermError`` for none."""
        # A wrong mode may have no steady state at all, which takes long to make sure of.
        for patient in (False, True):
            trials, reasons, failed = [], [], False
            for mode in modes:
                try:
                    self._solve_in(mode, values, patient)
                except SolveError as error:
                    reasons.append(f"in {listed(map(repr, selected(mode)))}, {error}".rstrip("."))
                    failed = True
                    continue
                if missed := self._missed(mode, asked):
                    reasons.append(missed)
                else:
                    numbers = self.report.values().tolist()
                    tags = dict(zip(self.process.tags, numbers, strict=False))
                    trials.append(Trial(mode, tags, numbers[-1]))
            if trials or not failed:
                break
        if not trials:
            raise NoTermError(f"{self._doubt(modes, asked)} ({'; '.join(reasons[:3])})")
        return trials

    def _solve_in(self, mode: Mode, values: Mapping[str, float], patient: bool) -> None:
        key = frozenset(selected(mode))
        if key in self._starts:
            self.restore(self._starts[key])
        if patient:
            self.settle(values, mode)
        else:
            self.set(values, mode)
            self.solve()
        self._starts[key] = self.save()

    def _missed(self, mode: Mode, asked: np.ndarray) -> str:
        chosen, excesses = set(selected(mode)), self._excesses.values()
        for i, (name, side) in enumerate(self._sides):
            if name in chosen and asked[i] and not excesses[i] <= self._tolerances[i]:
                needs = str(side.source.expr).replace("  ", " ")
                return f"'{name}' needs {needs[:80]}, and misses by {excesses[i]:.4g}"
        return ""

    def _doubt(self, modes: list[Mode], asked: np.ndarray) -> str:
        chosen = {name for mode in modes for name in selected(mode)}
        terms = (name for i, (name, _) in enumerate(self._sides) if asked[i] and name in chosen)
        names = dict.fromkeys(repr(self.modes.terms[name].disjunction) for name in terms)
        return f"no term of {listed(names)} fits the steady state" if names else "no mode fits"
