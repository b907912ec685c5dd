"""What a model's equations determine, and what they merely define."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn
from pyomo.core import Constraint, Objective
from pyomo.repn import generate_standard_repn
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_rto.errors import ModelError, listed
from pyomo_rto.process.expressions import nodes, variables


class Structure:
    """The incidence of a model's active equations and its states.

    Parameters
    ----------
    model
        The model. Terms of disjunctions are not looked into.
    given
        Vars that count as known although they may be free, such as the inputs.
    terms, discrete, termed
        For a disjunctive model: the constraints of the selected terms, the Vars that a mode
        decides, and the Vars that any term uses.
    cache
        Remembers each constraint's Vars from one mode to the next.

    Attributes
    ----------
    equations, inequalities : list
        The active constraints. An equation without a state is among neither, but in ``ties``.
    states : list
        The free Vars that the equations have to determine.
    held : list
        Vars that only inequalities hold, such as a fee. The objective settles them.
    holding : list
        Those inequalities.
    conditions : list
        What says whether the mode holds: the constraints of its terms, and those on discrete Vars,
        that determine no Var. They are in no other list.
    """

    def __init__(
        self,
        model: Any,
        given: Iterable[Any],
        *,
        terms: Sequence[Any] = (),
        discrete: Sequence[Any] = (),
        termed: Iterable[Any] = (),
        cache: dict[int, list[Any]] | None = None,
    ) -> None:
        self._given = {id(var) for var in (*given, *discrete)}
        self._termed = {id(var): var for var in termed}
        self._inner = set(map(id, terms))
        self.equations: list[Any] = []
        self.inequalities: list[Any] = []
        self.ties: list[Any] = []
        self._uses: dict[int, list[Any]] = {}
        cache, switches = {} if cache is None else cache, set(map(id, discrete))
        deciding = set(self._inner)
        for constraint in (*model.component_data_objects(Constraint, active=True), *terms):
            if id(constraint) not in cache:
                cache[id(constraint)] = variables(constraint.expr)
            if switches and not switches.isdisjoint(map(id, cache[id(constraint)])):
                deciding.add(id(constraint))
            self._uses[id(constraint)] = used = [
                v for v in cache[id(constraint)] if not v.fixed and id(v) not in self._given
            ]
            if not constraint.equality:
                self.inequalities.append(constraint)
            else:
                (self.equations if used else self.ties).append(constraint)
        self.conditions = self._drop_surplus(deciding)
        goals = model.component_data_objects(Objective) if self._termed else ()
        self._priced = {id(var) for goal in goals for var in variables(goal.expr)}
        self.held, self.holding = self._find_held()
        self._given |= {id(var) for var in self.held}
        deciding -= set(map(id, self.holding))
        self.conditions += [r for r in self.inequalities + self.ties if id(r) in deciding]
        self.states, self._incidence = self._incidence_of(self.equations, self.inequalities)
        self._column = {id(var): j for j, var in enumerate(self.states)}
        self._match = csgraph.maximum_bipartite_matching(self._incidence, perm_type="column")
        if self.held and self.conditions:
            self._keep_conditions_on_held()
        deciding |= self._inner
        self.inequalities = [row for row in self.inequalities if id(row) not in deciding]
        self.ties = [row for row in self.ties if id(row) not in deciding]

    def _keep_conditions_on_held(self) -> None:
        """A condition that the held Vars can change is one more inequality that holds them."""
        held = set(map(id, self.held))
        swayed = {id(r) for r in self.equations if not held.isdisjoint(map(id, self._uses[id(r)]))}
        kept = [r for r in self.conditions if not r.equality and self.upstream(r.expr, swayed)]
        self.holding += kept
        self.conditions = [row for row in self.conditions if all(row is not r for r in kept)]

    def _incidence_of(self, equations: list[Any], others: list[Any]) -> tuple[list[Any], Any]:
        """Return the states of some rows, and where they appear in the equations among those."""
        found = {id(var): var for row in equations + others for var in self._uses[id(row)]}
        states = [var for key, var in found.items() if key not in self._given]
        column = {id(var): j for j, var in enumerate(states)}
        pairs = [
            (i, column[id(var)])
            for i, equation in enumerate(equations)
            for var in self._uses[id(equation)]
            if id(var) in column
        ]
        places = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
        shape = (len(equations), len(states))
        return states, sparse.csr_matrix((np.ones(len(pairs)), tuple(places)), shape=shape)

    def _drop_surplus(self, deciding: set[int]) -> list[Any]:
        """Take out and return a mode's equations that are one too many, such as ``flow == 0``."""
        if not deciding or not self.equations:
            return []
        incidence, rows = self._incidence_of(self.equations, [])[1], self.equations

        def rank(kept: Any) -> int:
            return int((csgraph.maximum_bipartite_matching(incidence[kept]) >= 0).sum())

        kept = np.ones(len(rows), dtype=bool)
        full = rank(kept)
        candidates = [i for i, row in enumerate(rows) if id(row) in deciding]
        for i in sorted(candidates, key=lambda i: len(self._uses[id(rows[i])])):
            if kept.sum() > full:
                kept[i] = False
                kept[i] = rank(kept) < full
        self.equations = [row for row, keep in zip(rows, kept, strict=True) if keep]
        return [row for row, keep in zip(rows, kept, strict=True) if not keep]

    def unknowns(self, expression: Any) -> list[Any]:
        """Return the Vars of an expression that are neither fixed nor given."""
        return [v for v in variables(expression) if not v.fixed and id(v) not in self._given]

    def _find_held(self) -> tuple[list[Any], list[Any]]:
        bounded: dict[int, list[Any]] = defaultdict(list)
        for inequality in self.inequalities:
            for var in self._uses[id(inequality)]:
                bounded[id(var)].append(inequality)
        homes: dict[int, set[int]] = defaultdict(set)
        for i, equation in enumerate(self.equations):
            for var in self._uses[id(equation)]:
                homes[id(var)].add(i)
        # Peel off equations such as cost == base + fee, each with the Var that it defines.
        defined, pending = set(), list(range(len(self.equations)))
        while pending:
            i = pending.pop()
            equation, used = self.equations[i], self._uses[id(self.equations[i])]
            lone = [var for var in used if homes[id(var)] == {i}]
            if lone:
                sides = {id(side) for side in equation.expr.args}
                ranks = [
                    (id(v) in bounded, id(v) not in sides, id(v) in self._termed) for v in lone
                ]
                defined.add(id(lone[ranks.index(min(ranks))]))
                for var in used:
                    homes[id(var)].discard(i)
                    if len(homes[id(var)]) == 1:
                        pending.extend(homes[id(var)])
        loose = {
            id(var): var
            for inequality in self.inequalities
            for var in self._uses[id(inequality)]
            if not homes[id(var)] and id(var) not in defined
        }
        # A Var that nothing here uses, such as a state of a unit that is off, needs no settling.
        used_here = {id(var) for uses in self._uses.values() for var in uses} | self._priced
        held = [  # such as a fee that another term sets, and that this mode leaves to its bound
            var
            for key, var in self._termed.items()
            if not (var.fixed or key in self._given or key in defined or key in loose or homes[key])
            and key in used_here
            and (var.lower is not None or var.upper is not None)
        ]
        holding: dict[int, Any] = {}
        for key, var in loose.items():
            coupling = [r for r in bounded[key] if id(r) in self._inner or _couples(r, var)]
            sides = {_side(row, var) for row in coupling}
            if sides:
                held.append(var)
                holding |= {id(r): r for r in bounded[key] if 0 in sides or _side(r, var) in sides}
        return held, list(holding.values())

    def require_determined(self, also: Iterable[Any] = ()) -> None:
        """Raise unless the equations determine every state, and every Var in ``also``."""
        stray = {
            id(var): var
            for expression in also
            for var in self.unknowns(expression)
            if id(var) not in self._column and id(var) not in self._termed
        }
        rows, columns = self._incidence.shape
        if rows == columns == np.count_nonzero(self._match >= 0) and not stray:
            return
        loose, excess = list(self.states), []
        if rows:
            by_row, by_column = dulmage_mendelsohn(self._incidence.tocoo())
            loose = [self.states[j] for j in by_column.unmatched + by_column.underconstrained]
            excess = [self.equations[i] for i in by_row.unmatched + by_row.overconstrained]
        loose += stray.values()
        faults = []
        if loose:
            faults.append(
                f"Too few equations hold {listed((repr(v.name) for v in loose), 12)}: fix one of "
                "these, or name it as an input, a parameter or a disturbance."
            )
        if excess:
            faults.append(
                f"Too few variables are free in {listed((repr(c.name) for c in excess), 12)}: "
                "free a variable or deactivate one of these."
            )
        raise ModelError(
            f"With the inputs fixed, the {rows} equations do not determine the "
            f"{columns + len(stray)} states. {' '.join(faults)}"
        )

    @cached_property
    def _definitions(self) -> list[tuple[Any, Any]]:
        """The one-by-one blocks of the block triangular form, as (equation, Var)."""
        matched = np.flatnonzero(self._match >= 0)
        if not matched.size:
            return []
        square = self._incidence[matched][:, self._match[matched]]
        labels = csgraph.connected_components(square, connection="strong")[1]
        alone = matched[np.bincount(labels)[labels] == 1]
        return [(self.equations[i], self.states[self._match[i]]) for i in alone]

    @cached_property
    def giving(self) -> dict[int, list[Any]]:
        """The equation that is matched to each state, or the rows that hold it, by ``id``."""
        pairs = zip(self.equations, self._match.tolist(), strict=True)
        found = {id(self.states[j]): [equation] for equation, j in pairs if j >= 0}
        for var in self.held:
            found[id(var)] = [r for r in self.holding if any(v is var for v in self._uses[id(r)])]
        return found

    def definition_of(self, var: Any) -> Any:
        """Return the equation that gives a state all by itself, or None."""
        return self._definition_by_state.get(id(var))

    @cached_property
    def _definition_by_state(self) -> dict[int, Any]:
        return {id(state): equation for equation, state in self._definitions}

    def upstream(self, expression: Any, stop: Container[int]) -> list[Any]:
        """Follow the equations back from a quantity, and return the rows met from ``stop``."""
        found, seen, pending = [], set(), variables(expression)
        while pending:
            for row in self.giving.get(id(pending.pop()), ()):
                if id(row) not in seen:
                    seen.add(id(row))
                    if id(row) in stop:
                        found.append(row)
                    else:
                        pending += self._uses[id(row)]
        return found

    def defined_from(self, sources: Sequence[Any]) -> list[tuple[Any, Any]]:
        """Return each (equation, Var) that follows from some Vars or expressions, one at a time."""
        reached = {id(source) for source in sources}
        origins = set(reached)
        users: dict[int, list[tuple[Any, Any]]] = defaultdict(list)
        for equation, var in self._definitions:
            if id(var) not in origins:
                for node in nodes(equation.expr, lambda n: id(n) in origins):
                    users[id(node)].append((equation, var))
        found, pending = [], [id(source) for source in sources]
        while pending:
            for equation, var in users[pending.pop()]:
                if id(var) not in reached:
                    reached.add(id(var))
                    found.append((equation, var))
                    pending.append(id(var))
        return found


def _couples(inequality: Any, var: Any) -> bool:
    return any(other is not var for other in variables(inequality.expr))


def _side(inequality: Any, var: Any) -> int:
    """1 if the inequality holds ``var`` from above, -1 from below, and 0 if both or unknown."""
    lower, body, upper = inequality.to_bounded_expression()
    repn = generate_standard_repn(body, compute_values=False, quadratic=False)
    slopes = [c for v, c in zip(repn.linear_vars, repn.linear_coefs, strict=True) if v is var]
    if (lower is None) == (upper is None) or not slopes or not isinstance(slopes[0], (int, float)):
        return 0
    return 1 if (slopes[0] > 0) == (lower is None) else -1
