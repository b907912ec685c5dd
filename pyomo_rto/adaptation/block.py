"""Biases and gradient modifiers on an unchanged model, as a block."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Expression, Objective, Param, Var
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.expr.compare import compare_expressions

from pyomo_rto.errors import ModelError
from pyomo_rto.process.expressions import nodes, rewrite, variables
from pyomo_rto.process.limits import aliases, bounded_by_limits, lift, sides_of
from pyomo_rto.process.structure import Structure
from pyomo_rto.process.tags import present_value


@declare_custom_block(name="Modifiers", rule="build")
class ModifiersData(BlockData):
    """Correct measured quantities wherever the objective and the limits use them.

    Each output ``y`` becomes::

        y + bias[y] + sum(slope[y, u] * (u - reference[u]) for u in inputs)

    The model's objective and inequalities are rewritten in place, and bounds on an output become
    constraints of this block. An equation that merely defines a Var from outputs is copied here
    with the corrections, and the copy's Var is used. The balances stay as they are. The three
    Params are in the model's units, and start as no correction.

    Parameters
    ----------
    inputs : mapping
        From a tag to a Var.
    outputs : mapping
        From a tag to a Var, an expression or the Objective.
    equations : mapping, optional
        From an output's tag to an equality, ``left == right``. That output's correction is added
        to the equation's right side instead, so that it reaches the whole model.
    physical : iterable, optional
        Inequalities, and Vars with bounds, to leave alone.

    Attributes
    ----------
    bias, slope, reference : Param
        As above.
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
    ) -> None:
        """Declare the corrections, and put them into the model."""
        model, equations = self.model(), dict(equations or {})
        if self.parent_block() is None:
            raise ModelError("Modifiers must be assigned to the model that it corrects.")
        self.bias = Param(list(outputs), initialize=0.0, mutable=True)
        self.slope = Param(list(outputs), list(inputs), initialize=0.0, mutable=True)
        start = {name: present_value(var) or 0.0 for name, var in inputs.items()}
        self.reference = Param(list(inputs), initialize=start, mutable=True)
        self.correction = Expression(list(outputs))
        self.corrected = Expression(list(outputs))
        for y, output in outputs.items():
            moves = (self.slope[y, u] * (var - self.reference[u]) for u, var in inputs.items())
            self.correction[y] = self.bias[y] + sum(moves)
            plain = output.expr if getattr(output, "ctype", None) is Objective else output
            self.corrected[y] = plain if y in equations else plain + self.correction[y]

        structure = Structure(model, inputs.values())
        exempt = {id(component) for component in physical}
        additive = {y: aliases(output) for y, output in outputs.items() if y not in equations}
        if any(v is h for y in additive for v in variables(outputs[y]) for h in structure.held):
            exempt |= set(map(id, structure.holding))  # the output's own correction covers these
        rows = [row for row in structure.inequalities if id(row) not in exempt]
        self.limit = Constraint(AnyIndex)
        for var in bounded_by_limits(structure, (outputs[y] for y in additive)):
            for side in [] if id(var) in exempt else list(sides_of(var)):
                self.limit[side.name] = side.excess <= 0
                rows.append(self.limit[side.name])
                if not side.keeps_sign:
                    lift(side)
        rows += model.component_data_objects(Objective, active=True)
        self.reached = self._correct(structure, additive, rows)
        for y, equation in equations.items():
            left, right = equation.expr.args
            equation.set_value(left == right + self.correction[y])
        if equations:
            self.reached = [row for row in rows if structure.unknowns(row.expr)] + self.reached

    def _correct(
        self, structure: Structure, outputs: Mapping[str, list[Any]], rows: list[Any]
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
        for row in rows + structure.equations if formulas else []:
            for node in nodes(row.expr):
                if id(node) in tags or not node.is_expression_type():
                    continue
                for formula in formulas if (node.__class__, node.nargs()) in shapes else []:
                    if compare_expressions(node, formula):
                        found[id(node)], tags[id(node)] = node, tags[id(formula)]

        swaps = {
            key: sum(self.corrected[y] for y in names) / len(names) for key, names in tags.items()
        }
        definitions = _needed(structure.defined_from(list(found.values())), rows, swaps)
        self.derived = Var([var.name for _, var in definitions])
        self.definition = Constraint(self.derived.index_set())
        for _, var in definitions:
            swaps[id(var)] = copy = self.derived[var.name]
            copy.set_value(var.value, skip_validation=True)
        done: dict[int, Any] = {}
        for equation, var in definitions:
            self.definition[var.name] = rewrite(equation.expr, lambda n: swaps.get(id(n)), done)
        changed = []
        for row in rows:
            old = row.expr
            if (new := rewrite(old, lambda n: swaps.get(id(n)), done)) is not old:
                row.set_value(new)
                changed.append(row)
        return changed


def _needed(
    definitions: list[tuple[Any, Any]], rows: list[Any], corrected: Mapping[int, Any]
) -> list[tuple[Any, Any]]:
    """Return the definitions that lie between the corrected quantities and the rows."""
    by_var = {id(var): (equation, var) for equation, var in definitions}
    needed, pending = [], [row.expr for row in rows]
    while pending:
        for node in nodes(pending.pop(), lambda n: id(n) in corrected):
            if id(node) in by_var:
                needed.append(by_var.pop(id(node)))
                pending.append(needed[-1][0].expr)
    return needed
