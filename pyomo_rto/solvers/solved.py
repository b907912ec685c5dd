"""A solution, and the ways in which it reaches the Pyomo model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import SOSConstraint, Suffix
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults

from pyomo_rto.solvers.layout import Layout
from pyomo_rto.solvers.nlp import PrimalDual
from pyomo_rto.solvers.private import file_solution

IMPORTS = ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out")
"""The names of the suffixes that receive multipliers."""


class Solved(NamedTuple):
    """A solution, with the numbers of the problem that it solves."""

    layout: Layout
    point: PrimalDual
    p: np.ndarray

    def multipliers(self, suffix: str) -> list[tuple[Any, float]]:
        """The entries for an import suffix: the objective's change per bound."""
        layout, point, _ = self
        n, prices = layout.nlp.n, 0.0 - layout.sense * point.multipliers
        if suffix == "dual":
            pairs = zip(layout.constraints, prices[n:].tolist(), strict=True)
            return [pair for pair in pairs if pair[0].ctype is not SOSConstraint]
        if suffix != "rc":
            side = 1 if suffix == "ipopt_zU_out" else -1
            prices = np.where(point.multipliers * side > 0, prices, 0.0)
        return list(zip(layout.variables, prices[:n].tolist(), strict=True))


def import_suffixes(model: Any) -> dict[str, Any]:
    """Return the suffixes of a model that ask for multipliers, by name."""
    suffixes = {name: model.component(name) for name in IMPORTS}
    return {
        name: suffix
        for name, suffix in suffixes.items()
        if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled()
    }


def load_multipliers(imports: Mapping[str, Any], solved: Solved) -> None:
    """Fill the suffixes that ``import_suffixes`` found."""
    for name, suffix in imports.items():
        suffix.clear_all_values()
        suffix.update(solved.multipliers(name))


def attach_solution(
    results: SolverResults,
    values: Iterable[tuple[Any, Any]],
    solved: Solved,
    imports: Iterable[str],
) -> Solution:
    """Leave Vars' values and the multipliers in ``results``, for ``model.solutions.load_from``."""
    symbols, solution = SymbolMap(), Solution()
    solution.status = SolutionStatus.optimal

    def entry(section: Any, component: Any) -> Any:
        return section.setdefault(symbols.getSymbol(component, lambda c: f"s{id(c)}"), {})

    for var, number in values:
        entry(solution.variable, var)["Value"] = number
    for name in imports:
        section = solution.constraint if name == "dual" else solution.variable
        for component, number in solved.multipliers(name):
            entry(section, component)["Dual" if name == "dual" else name] = number
    layout, point, _ = solved
    if layout.objective is not None:
        goal = entry(solution.objective, layout.objective.component)
        goal["Value"] = layout.sense * point.objective
    file_solution(results, solution, symbols)
    return solution
