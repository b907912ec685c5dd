"""Check terms' conditions on an optimisation problem, with whatever corrects them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_rto.process.expressions import variables
from pyomo_rto.process.limits import sides_of, sizes_of
from pyomo_rto.process.modes import Mode, Term, selected
from pyomo_rto.process.problem import Problem
from pyomo_rto.solvers import Evaluator


class TermCheck:
    """The conditions of each term, those of the loop's own blocks included.

    ``outputs`` are the corrected measurements, whose Vars a condition may use.
    """

    def __init__(self, problem: Problem, outputs: Iterable[Any]) -> None:
        self._problem = problem
        process = problem.process
        inputs = {id(problem.components[name]): name for name in process.inputs}
        known = inputs.keys() | {id(problem.find(var)) for var in process.variables}
        known |= {id(v) for e in outputs for v in variables(e)}
        sides: list[Any] = []
        self._places: dict[str, list[int]] = {}
        self._direct: dict[str, set[str]] = {}
        for name, term in problem.modes.terms.items():
            if name in process.modes.terms:
                rows = [problem.find(row) for row in process.by_mode.conditions[name]]
            else:
                rows = [r for r in term.rows if known.issuperset(map(id, variables(r.expr)))]
            new = [side for row in rows for side in sides_of(row)]
            self._places[name] = list(range(len(sides), len(sides) + len(new)))
            sides += new
            free = {id(var) for row in rows for var in variables(row.expr) if not var.fixed}
            if free <= inputs.keys():
                self._direct[name] = {inputs[key] for key in free}
        self._sizes = sizes_of(sides)
        self._evaluator = Evaluator([side.excess for side in sides] + [0.0])

    def inputs_of(self, terms: list[Term]) -> set[str] | None:
        """Return the inputs that some terms' conditions use, or None if they use a state."""
        if any(term.name not in self._direct for term in terms):
            return None
        return {name for term in terms for name in self._direct[term.name]}

    def excesses(self, terms: Iterable[Term]) -> np.ndarray:
        """By what share of its size each condition of some terms is exceeded at present."""
        places = [i for term in terms for i in self._places[term.name]]
        return np.nan_to_num(self._evaluator.values()[places] / self._sizes[places], nan=1.0)  # type: ignore[no-any-return]

    def completed(self, mode: Mapping[str, str]) -> Mode:
        """Return a mode with the terms that hold at present for the disjunctions it leaves out."""
        found, near = dict(mode), self._problem.process.mode_tolerance
        for name, terms in self._problem.modes.disjunctions.items():
            for term in terms if name not in found else ():
                reached = term.parent is None or term.parent.name in selected(found)
                if reached and (self.excesses([term]) <= near).all():
                    found.setdefault(name, term.name)
        return found
