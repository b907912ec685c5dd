"""Biases and gradient modifiers on an unchanged model, as a block."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Expression, Objective, Param, Var
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.expr.compare import compare_expressions

from pyomo_rto.errors import ModelError
from pyomo_rto.process.expressions import nodes, rewrite, variables
from pyomo_rto.process.limits import aliases, bounded_by_limits, lift, sides_of
from pyomo_rto.process.mode_structure import ModeStructure, is_shut
from pyomo_rto.process.modes import Modes, Term
from pyomo_rto.process.tags import present_value

_Definition = tuple[Any, list[tuple[Term | None, Any]]]


@declare_custom_block(name="Modifiers", rule="build")
class ModifiersData(BlockData):
    """Correct measured quantities wherever the objective and the limits use them.

    Each output ``y`` becomes::

        y + bias[y] + sum(slope[y, u] * (u - reference[u]) for u in inputs)

    The model's objective and inequalities are rewritten in place, and bounds on an output become
    constraints of this block. An equation that merely defines a Var from outputs is copied here
    with the corrections, and the copy's Var is used. The balances stay as they are. The three
    Params are in the model's units, and start as no correction.

    An output that the terms of a disjunction give has a correction in each term, under the key
    ``"<tag> in <term>"`` and about its own ``origin`` (Serralunga et al., 2014, eq. 14). A term
    that sets the output to zero is left exact. The terms' conditions are corrected as limits are.

    Parameters
    ----------
    inputs : mapping
        From a tag to a Var.
    outputs : mapping
        From a tag to a Var, an expression or the Objective.
    equations : mapping, optional
        From an output's tag to an equality, ``left == right``. That output's correction is added
        to the equation's right side instead, so that it reaches the whole model. A list gives
        one equality for each of several terms.
    physical : iterable, optional
        Inequalities, and Vars with bounds, to leave alone.
    expressions : iterable, optional
        Named Expressions to correct as well, such as an inventory's rate.
    sloped
        False gives biases alone, until ``give_slopes`` names some outputs. That saves a Param for
        each output and input.

    Attributes
    ----------
    bias, slope, reference, origin : Param
        As above.
    key_of : dict
        For each output, its key in each term. It is empty for one with a single correction.
    correction, corrected : Expression
        What is added for each output, and its corrected value.
    reached : list
        The objective and the inequalities that a correction reaches.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import Modifiers
    >>> m = pyo.ConcreteModel()
    >>> m.u, m.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(None, 6))
    >>> m.gain = pyo.Constraint(expr=m.y == 2 * m.u)
    >>> m.profit = pyo.Objective(expr=m.u, sense=pyo.maximize)
    >>> m.modifiers = Modifiers(inputs={"u": m.u}, outputs={"y": m.y})
    >>> m.modifiers.bias["y"] = 1.0
    >>> _ = pyo.SolverFactory("rto.ipopt").solve(m)
    >>> round(m.u.value, 6)
    2.5
    """

    def build(
        self,
        *index: Any,
        inputs: Mapping[str, Any],
        outputs: Mapping[str, Any],
        equations: Mapping[str, Any] | None = None,
        physical: Iterable[Any] = (),
        expressions: Iterable[Any] = (),
        sloped: bool = True,
    ) -> None:
        """Declare the corrections, and put them into the model."""
        model = self.model()
        if self.parent_block() is None:
            raise ModelError("Modifiers must be assigned to the model that it corrects.")
        named = {
            y: list(given) if isinstance(given, (list, tuple)) else [given]
            for y, given in (equations or {}).items()
        }
        by_mode = ModeStructure(model, Modes(model), inputs.values())
        structure, holding = by_mode.reference, by_mode.holding
        cells = {y: _cells(by_mode, output, named.get(y)) for y, output in outputs.items()}
        inner = [row for rows in by_mode.conditions.values() for row in rows]
        inner += [r for r in structure.conditions if not by_mode.home(r)]
        inner = [row for row in inner if not is_shut(row)]
        inner += [row for row in holding if by_mode.home(row)]
        additive = {y: aliases(output) for y, output in outputs.items() if y not in named}
        exempt = {id(component) for component in physical}
        held = {id(var) for each in by_mode.every for var in each.held}
        if any(id(var) in held for y in additive for var in variables(outputs[y])):
            exempt |= set(map(id, holding))  # the output's own correction covers these
        rows = [row for row in structure.inequalities + inner if id(row) not in exempt]

        formulas = self._declare(inputs, outputs, cells, named, by_mode)
        self.give_slopes(outputs if sloped else ())
        self.limit = Constraint(AnyIndex)
        for var in bounded_by_limits(structure, (outputs[y] for y in additive)):
            for side in [] if id(var) in exempt else list(sides_of(var)):
                if not (side.keeps_sign and by_mode.can_be_shut(var)):
                    self.limit[side.name] = side.excess <= 0
                    rows.append(self.limit[side.name])
                if not side.keeps_sign:
                    lift(side)
        rows += model.component_data_objects(Objective, active=True)
        rows += expressions  # last, or a row that uses one would be corrected twice
        self.reached = self._correct(by_mode, additive, rows)
        for y, listed_rows in named.items():
            for row in listed_rows:
                left, right = row.expr.args
                term = by_mode.home(row)
                added = self.correction[y] if term is None else formulas[self.key_of[y][term.name]]
                row.set_value(left == right + added)
        if named:
            self.reached = [row for row in rows if structure.unknowns(row.expr)] + self.reached

    def give_slopes(self, outputs: Iterable[str]) -> None:
        """Add the slopes to the corrections of some outputs."""
        for y in outputs:
            for key in self.key_of[y].values() or [y]:
                for u in self._inputs:
                    self.slope[key, u] = 0.0
                self.formula[key] = self.bias[key] + sum(
                    self.slope[key, u]
                    * (var - (self.reference[u] if key == y else self.origin[key, u]))
                    for u, var in self._inputs.items()
                )

    def _declare(
        self,
        inputs: Mapping[str, Any],
        outputs: Mapping[str, Any],
        cells: Mapping[str, list[Term]],
        named: Mapping[str, list[Any]],
        by_mode: ModeStructure,
    ) -> dict[str, Any]:
        """Declare the Params and the corrections, and return each correction's formula by key."""
        self.key_of = {y: {t.name: f"{y} in {t.name}" for t in cells[y]} for y in outputs}
        keys = [key for y in outputs for key in self.key_of[y].values() or [y]]
        self.bias = Param(keys, initialize=0.0, mutable=True)
        self.slope = Param(keys, list(inputs), mutable=True)  # give_slopes makes its members
        start = {name: present_value(var) or 0.0 for name, var in inputs.items()}
        self.reference = Param(list(inputs), initialize=start, mutable=True)
        own = [key for key in keys if key not in outputs]
        self.origin = Param(own, list(inputs), initialize=lambda _, k, u: start[u], mutable=True)
        self._inputs = dict(inputs)
        self.formula = Expression(keys, rule=lambda _, key: self.bias[key])
        formulas = dict(self.formula.items())
        direct = {y for y, rows in named.items() if by_mode.home(rows[0])}
        self.by_term = Var([y for y in outputs if cells[y] and y not in direct], initialize=0.0)
        self.correction = Expression(list(outputs))
        self.corrected = Expression(list(outputs))
        for y, output in outputs.items():
            self.correction[y] = self.by_term[y] if y in self.by_term else formulas.get(y, 0.0)
            for term in cells[y] if y in self.by_term else ():
                shut = by_mode.is_shut_in(aliases(output)[-1], term)
                formula = 0.0 if shut else formulas[self.key_of[y][term.name]]
                _add_to(term, "correction", self.by_term[y] == formula)
            plain = output.expr if getattr(output, "ctype", None) is Objective else output
            self.corrected[y] = plain if y in named else plain + self.correction[y]
        return formulas

    def _correct(
        self, by_mode: ModeStructure, outputs: Mapping[str, list[Any]], rows: list[Any]
    ) -> list[Any]:
        """Rewrite the rows, and return those that changed."""
        sensors: dict[int, list[str]] = defaultdict(list)
        found = {id(alias): alias for chain in outputs.values() for alias in chain}
        for y, chain in outputs.items():
            sensors[id(chain[-1])].append(y)
        tags = {id(alias): sensors[id(chain[-1])] for chain in outputs.values() for alias in chain}
        # A formula may be written out twice: once for the sensor, and once in a limit.
        formulas = [chain[-1] for chain in outputs.values() if chain[-1].is_expression_type()]
        shapes = {(formula.__class__, formula.nargs()) for formula in formulas}
        equations = {id(row): row for each in by_mode.every for row in each.equations}
        for row in [*rows, *equations.values()] if formulas else []:
            for node in nodes(row.expr):
                if id(node) in tags or not node.is_expression_type():
                    continue
                for formula in formulas if (node.__class__, node.nargs()) in shapes else []:
                    if compare_expressions(node, formula):
                        found[id(node)], tags[id(node)] = node, tags[id(formula)]

        self.redundant = [names for names in sensors.values() if len(names) > 1]
        shares = {y: 1 / len(names) for names in self.redundant for y in names}
        self.share = Param(list(shares), initialize=shares, mutable=True)
        swaps = {
            key: sum(
                self.share[y] * self.corrected[y] if y in shares else self.corrected[y]
                for y in names
            )
            for key, names in tags.items()
        }
        definitions = _needed(_definitions(by_mode, list(found.values())), rows, swaps)
        self.derived = Var([var.name for var, _ in definitions])
        self.definition = Constraint(self.derived.index_set())
        for var, _ in definitions:
            swaps[id(var)] = copy = self.derived[var.name]
            copy.set_value(var.value, skip_validation=True)
        done: dict[int, Any] = {}

        def corrected(expression: Any) -> Any:
            return rewrite(expression, lambda node: swaps.get(id(node)), done)

        self.copies = []
        for var, places in definitions:
            for term, row in places:
                relation = swaps[id(var)] == var if row is None else corrected(row.expr)
                if term is None:
                    self.definition[var.name] = relation
                self.copies.append(
                    self.definition[var.name] if term is None else _add_to(term, "copy", relation)
                )
        changed = []
        for row in rows:
            old = row.expr
            if (new := corrected(old)) is not old:
                row.set_value(new)
                changed.append(row)
        return changed


def _add_to(term: Term, name: str, relation: Any) -> Any:
    row = Constraint(expr=relation)
    term.disjunct.add_component(unique_component_name(term.disjunct, f"modifiers_{name}"), row)
    return row


def _cells(by_mode: ModeStructure, output: Any, equations: list[Any] | None) -> list[Term]:
    """Return the terms that each have a correction of their own for an output."""
    homes = [term for row in equations or () if (term := by_mode.home(row)) is not None]
    if homes or not by_mode.modes.terms or getattr(output, "ctype", None) is Objective:
        return homes
    return by_mode.partition(by_mode.sources(output))


def _definitions(by_mode: ModeStructure, sources: list[Any]) -> list[_Definition]:
    """Return each Var that follows from the sources, with its equation in each term."""
    found = {id(v): v for each in by_mode.every for _, v in each.defined_from(sources)}
    definitions: list[_Definition] = []
    for key, var in found.items():
        rows = [row for each in by_mode.every for row in each.giving.get(key, ())]
        cells = by_mode.partition(term for row in rows if (term := by_mode.home(row)))
        places = [(term, by_mode.by_term[term.name].definition_of(var)) for term in cells]
        row = by_mode.reference.definition_of(var)
        if places or (row is not None and not by_mode.home(row)):
            definitions.append((var, [*places] or [(None, row)]))
    return definitions


def _needed(
    definitions: list[_Definition], rows: list[Any], corrected: Mapping[int, Any]
) -> list[_Definition]:
    """Return the definitions that lie between the corrected quantities and the rows."""
    by_var = {id(var): (var, places) for var, places in definitions}
    needed, pending = [], [row.expr for row in rows]
    while pending:
        for node in nodes(pending.pop(), lambda n: id(n) in corrected):
            if id(node) in by_var:
                needed.append(by_var.pop(id(node)))
                pending += [row.expr for _, row in needed[-1][1] if row is not None]
    return needed
