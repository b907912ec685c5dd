"""Which inputs a change of mode concerns. Only those may take their ``max_jump``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import combinations, product
from typing import Any

import networkx as nx
from pyomo.core import Constraint
from pyomo.core.expr.compare import compare_expressions

from pyomo_rto.process.expressions import variables
from pyomo_rto.process.limits import Side, sides_of
from pyomo_rto.process.mode_structure import is_shut
from pyomo_rto.process.modes import Term, changes, selected
from pyomo_rto.process.problem import Problem
from pyomo_rto.process.tags import present_value


class Switching:
    """Finds the inputs of each unit that switches, on a problem with its loop's blocks.

    Those are the inputs that the two terms use. If they use none, as when a valve outside them
    sets their flow, it is the inputs from which their conditions follow. Terms that meet, such as
    the tiers of a tariff, leave no gap to jump and concern no input.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._process = problem, problem.process
        self._inputs = {id(tag.component): name for name, tag in self._process.inputs.items()}
        self._inputs |= {id(problem.components[name]): name for name in self._process.inputs}
        self._found: dict[tuple[str, str, str], set[str]] = {}

    def inputs(self, old: Mapping[str, str], new: Mapping[str, str]) -> set[str]:
        """Return the inputs that the change from one mode to another concerns."""
        concerned: set[str] = set()
        for name in changes(old, new):
            key = name, old[name], new[name]
            if key not in self._found:
                self._found[key] = self._of_choice(*key)
            concerned |= self._found[key]
        return concerned

    def _of_choice(self, name: str, old: str, new: str) -> set[str]:
        # The process's own rows are free of the corrections, which use every input.
        own = self._process.modes
        modes = own if name in own.disjunctions or name in own.integers else self._problem.modes
        rows, conditions = [], []
        if name in modes.integers:
            switches = {id(modes.integers[name])}
        elif name not in modes.disjunctions or self._seamless(modes.disjunctions[name]):
            return set()
        else:
            ends = set(selected({name: old})) ^ set(selected({name: new}))
            terms = [t for t in modes.terms.values() if any(o.name in ends for o in t.lineage())]
            switches = {id(term.binary) for term in terms}
            rows = [row for term in terms for row in term.rows]
            conditions = [
                r for t in terms for r in self._process.by_mode.conditions.get(t.name, ())
            ]
        for row in self._process.model.component_data_objects(Constraint, active=True):
            if not switches.isdisjoint(map(id, variables(row.expr))):
                rows.append(row)
                conditions.append(row)
        found = self._used_by(rows) - {self._inputs.get(key) for key in switches}
        return found or self._used_by(conditions + self._upstream(conditions))

    def _used_by(self, rows: list[Any]) -> set[str]:
        used = {id(var) for row in rows for var in variables(row.expr)}
        return {name for key, name in self._inputs.items() if key in used}

    def _upstream(self, rows: list[Any]) -> list[Any]:
        """The equations that give the states of some rows, and so on back to the inputs."""
        giving, found = self._process.structure.giving, {}
        pending = [var for row in rows for var in variables(row.expr)]
        while pending:
            for row in giving.get(id(pending.pop()), ()):
                if id(row) not in found:
                    found[id(row)] = row
                    pending += variables(row.expr)
        return list(found.values())

    def _seamless(self, terms: list[Term]) -> bool:
        """Whether no term shuts a flow, and each begins where another ends."""
        if any(is_shut(row) for term in terms for row in term.rows if self._decides(term, row)):
            return False
        edges = {
            term.name: [s for row in term.rows if not row.equality for s in sides_of(row)]
            for term in terms
        }
        graph = nx.empty_graph(edges)
        for a, b in combinations(edges, 2):
            facing = [
                self._meet(one, other)
                for one, other in product(edges[a], edges[b])
                if one.sign != other.sign and compare_expressions(one.body, other.body)
            ]
            if facing and all(facing):
                graph.add_edge(a, b)
        return bool(nx.is_connected(graph))

    def _decides(self, term: Term, row: Any) -> bool:
        """Whether a row is a condition. One that only gives a value, as ``fee == 0``, is not."""
        conditions = self._process.by_mode.conditions.get(term.name)
        return conditions is None or any(row is other for other in conditions)

    def _meet(self, a: Side, b: Side) -> bool:
        """Whether two conditions on opposite sides of one quantity leave no gap between them."""
        upper, lower = (present_value(side.bound) or 0.0 for side in (a, b)[:: a.sign])
        return lower <= upper or math.isclose(lower, upper, rel_tol=self._process.mode_tolerance)
