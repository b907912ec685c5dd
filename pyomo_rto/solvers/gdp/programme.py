"""Compile a disjunctive model as one NLP for all its modes, and as a matrix for its relaxation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.core import LogicalConstraint, Param
from pyomo.gdp.disjunct import AutoLinkedBinaryVar, AutoLinkedBooleanVar

from pyomo_rto.errors import ModelError
from pyomo_rto.solvers.evaluate import Buffered
from pyomo_rto.solvers.gdp.atoms import Atoms
from pyomo_rto.solvers.gdp.graph import Graph, Node, rebuild
from pyomo_rto.solvers.gdp.logic import Logic
from pyomo_rto.solvers.gdp.structure import Contents, Statement, Structure
from pyomo_rto.solvers.layout import Layout, Row, as_parameters
from pyomo_rto.solvers.private import DOMAIN, FIXED, LOWER, UPPER, Snapshot, stated_bounds
from pyomo_rto.solvers.translate import Translator, column, no_value, values_of

_STEEP = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}  # finite at zero, with an infinite slope


class Numbers(NamedTuple):
    """The data of one solve.

    Attributes
    ----------
    leaves, start
        The values of the Vars and Params, and those of the columns. NaN stands for none.
    lower, upper
        The columns' bounds.
    entries, constants, row_lower, row_upper
        Row ``i`` is ``row_lower[i] <= constants[i] + sum(entries * columns) <= row_upper[i]``.
        The last row is the minimised objective.
    """

    leaves: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    entries: np.ndarray
    constants: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray


class Programme:
    """A model's rows as a sparse matrix over ``n`` continuous, ``k`` integer and atom columns.

    Attributes
    ----------
    layout : Layout
        The NLP of a mode. The integers are parameters of it, and so is a switch for each
        ``switched`` atom, which keeps the atom from being evaluated while its term is off.
    variables : list
        The Vars of the continuous and the integer columns.
    rows, columns : numpy.ndarray
        The place of each entry, by rows. The model's Constraints come first, as in ``layout``.
    row_term, atom_term, indicator : numpy.ndarray
        The term of each row and each atom, and the column of each term's binary.
    arguments : numpy.ndarray
        The column of each argument of the ``atoms``.
    """

    def __init__(self, contents: Contents) -> None:
        self.contents, self.sense = contents, contents.sense
        self.structure = structure = Structure(contents)
        logic = Logic(structure)
        for constraint, holder in contents.found[LogicalConstraint]:
            logic.require(constraint, structure.term(holder))
        for boolean in contents.tied:
            logic.binary(boolean)
        self.booleans = list(logic.booleans.values())
        goal = contents.objective
        self.statements = [*structure.constraints, *structure.logic]
        self.statements.append(Statement(goal, 0, None, 0.0 if goal is None else goal.expr, None))
        self.row_term = np.array([statement.term for statement in self.statements])

        self.translator = translator = Translator(literal=True)
        bodies = [translator(s.body, s.component) for s in self.statements]
        bodies[-1] = self.sense * bodies[-1]
        # A binary of the logic stays a column when it is fixed, so that a lock compiles nothing.
        lockable = structure.indicators[1:] + [binary for _, binary in self.booleans]
        lockable += [leaf for leaf in translator.leaves if isinstance(leaf, AutoLinkedBinaryVar)]
        for binary in lockable:
            translator(binary)
        always = set(map(id, lockable))
        others = [v for v in translator.leaves if v.is_variable_type() and id(v) not in always]
        self._fixed, self._domains = Snapshot(others, FIXED), Snapshot(others, DOMAIN)
        self._kinds = [(var, var.is_continuous()) for var in others]
        free = [v for v in translator.leaves if v.is_variable_type()]
        free = [var for var in free if id(var) in always or not var.fixed]
        self.integers = [var for var in free if id(var) in always or _is_integer(var)]

        graph = Graph(map(translator, free))
        splits = [graph.split(body) for body in bodies]
        self._find_atoms(splits)
        self._lay_out(bodies, splits)
        self._tabulate(graph, splits)
        self._integers_read: Snapshot | None = None

    def _find_atoms(self, splits: list[tuple[Any, dict[Node, Any]]]) -> None:
        self._atom: dict[tuple[int, Node], int] = {}
        for term, (_, parts) in zip(self.row_term.tolist(), splits, strict=True):
            for node in parts:
                if node.args:
                    self._atom.setdefault((term, node), len(self._atom))
        self.atoms = Atoms([node for _, node in self._atom])
        self.atom_term = np.array([term for term, _ in self._atom], dtype=np.intp)
        steep = [any(node.op in _STEEP for node in steps) for steps in self.atoms.steps]
        self.switched = np.flatnonzero((self.atom_term > 0) | np.array(steep, dtype=bool))

    def _lay_out(self, bodies: list[Any], splits: list[tuple[Any, dict[Node, Any]]]) -> None:
        translator, count = self.translator, self.switched.size
        self._switches = Param(range(2 * count), initialize=0.0, mutable=True, name="switch")
        self._switches.construct()
        symbols = [translator(switch) for switch in self._switches.values()]
        guarded = {}
        for k, on, held in zip(self.switched.tolist(), symbols, symbols[count:], strict=False):
            # Switching the arguments as well keeps NaN out of the derivatives.
            variables = self.atoms.variables[self.atoms.first[k] : self.atoms.first[k + 1]]
            inner = {node: ca.if_else(on, node.sx, 0) for node in variables}
            guarded[k] = ca.if_else(on, rebuild(self.atoms.steps[k], inner), held)

        def row(i: int, sense: int = 1) -> Row:
            (component, term, lower, stated, upper), (body, parts) = self.statements[i], splits[i]
            found = [guarded.get(self._atom.get((term, node), -1)) for node in parts]
            if all(atom is None for atom in found):
                body = bodies[i]
            else:
                for (node, weight), atom in zip(parts.items(), found, strict=True):
                    body = body + weight * (node.sx if atom is None else atom)
            return Row(component, getattr(component, "expr", stated), sense * body, lower, upper)

        rows = [row(i) for i in range(len(self.structure.constraints))]
        objective = None if self.contents.objective is None else row(-1, self.sense)
        with as_parameters(self.integers):
            self.layout = Layout(translator, rows, objective, self.sense)
        self.switch_leaves = self._leaves_of(list(self._switches.values()))

    def _tabulate(self, graph: Graph, splits: list[tuple[Any, dict[Node, Any]]]) -> None:
        translator = self.translator
        self.n, self.k = len(self.layout.variables), len(self.integers)
        self.variables = [*self.layout.variables, *self.integers]
        self.column_leaves = self._leaves_of(self.variables)
        place = {graph.read(translator(var)): j for j, var in enumerate(self.variables)}
        self.size = size = self.n + self.k
        rows, columns, weights = [], [], []
        for i, (term, (_, parts)) in enumerate(zip(self.row_term.tolist(), splits, strict=True)):
            for node, weight in parts.items():
                if node.args or node in place:
                    rows.append(i)
                    columns.append(size + self._atom[term, node] if node.args else place[node])
                    weights.append(weight)
                else:
                    raise ModelError(
                        f"'{self.statements[i].component.name}' counts up to a continuous Var. "
                        "Give that Var an integer domain."
                    )
        self.rows, self.columns = np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)
        self.arguments = np.array([place[node] for node in self.atoms.variables], dtype=np.intp)
        binaries = [place[graph.read(translator(y))] for y in self.structure.indicators[1:]]
        self.indicator = np.array([-1, *binaries])
        outputs = [weights, [c for c, _ in splits], [node.sx for node in self.atoms.constants]]
        function = ca.Function("data", [column(translator.symbols)], list(map(column, outputs)))
        self._data = Buffered(function)
        self._given = np.ones(len(translator.leaves), dtype=bool)
        self._given[[*self.column_leaves, *self.switch_leaves]] = False
        self._given &= [not v.is_variable_type() or v.fixed for v in translator.leaves]
        rest = [(s.lower, s.upper) for s in self.statements[len(self.layout.rows) :]]
        self._rest = np.nan_to_num(np.array(rest, dtype=float), nan=np.inf)
        self._rest[np.isinf(self._rest[:, 0]), 0] = -np.inf

    def _leaves_of(self, leaves: Sequence[Any]) -> np.ndarray:
        return np.array([self.translator.position[id(leaf)] for leaf in leaves], dtype=np.intp)

    def fits(self) -> bool:
        """Whether the same Vars are still fixed and discrete, and no Expression was edited."""
        if self._fixed.changed() or self.translator.outdated():
            return False
        return not self._domains.changed() or all(v.is_continuous() == c for v, c in self._kinds)

    def live(self, integers: np.ndarray) -> np.ndarray:
        """Whether each term holds in the mode that the integer columns describe."""
        return np.concatenate([[True], integers[self.indicator[1:] - self.n] > 0.5])

    def terms(self, numbers: Numbers, columns: np.ndarray) -> np.ndarray:
        """Return what each entry adds to its row, at the continuous and the integer columns."""
        atoms = self.atoms.evaluate(columns[self.arguments])[0]
        terms = numbers.entries * np.concatenate([columns, atoms])[self.columns]
        return np.where(numbers.entries == 0, 0.0, terms)

    def misses(self, numbers: Numbers, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """Return by what share of its size a point breaks each row, and the objective there.

        The point gives the continuous and the integer columns. An undefined row misses by infinity.
        """
        terms, count = self.terms(numbers, columns), self.row_term.size
        bodies = numbers.constants + np.bincount(self.rows, terms, count)
        excess = np.fmax(numbers.row_lower - bodies, bodies - numbers.row_upper)
        excess /= np.maximum(1.0, np.bincount(self.rows, abs(terms), count))
        excess[np.isnan(excess)] = np.inf
        return excess, float(bodies[-1])

    def numbers(self) -> Numbers:
        """Read the present data from the model."""
        leaves = values_of(self.translator.leaves)
        if (missing := np.isnan(leaves) & self._given).any():
            raise no_value(self.translator.leaves[int(np.argmax(missing))])
        self._data.args[0][:] = leaves
        self._data.run()
        entries, constants, self.atoms.numbers[:] = self._data.results
        start, n = leaves[self.column_leaves], self.n
        lower, upper = self.layout.bounds()
        low, high = self._integer_bounds(start[n:])
        return Numbers(
            leaves,
            start,
            np.concatenate([lower[:n], low]),
            np.concatenate([upper[:n], high]),
            entries.copy(),
            constants.copy(),
            np.concatenate([lower[n:], self._rest[:, 0]]),
            np.concatenate([upper[n:], self._rest[:, 1]]),
        )

    def _integer_bounds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the integers' bounds and locks. A BooleanVar's value goes into ``values``."""
        if self._integers_read is None or self._integers_read.changed():
            self._integers_read = Snapshot(self.integers, LOWER, UPPER, DOMAIN, FIXED)
            self._bounds = np.array([_bounds(var) for var in self.integers]).reshape(-1, 2)
            self._locked = np.flatnonzero([var.fixed for var in self.integers])
            plain = (int, float, type(None))
            self._moving = [
                (j, var)
                for j, var in enumerate(self.integers)
                if not all(isinstance(bound, plain) for bound in stated_bounds(var))
            ]
            place = {id(var): j for j, var in enumerate(self.integers)}
            self.own_booleans = [
                (place[id(binary)], boolean)
                for boolean, binary in self.booleans
                if not isinstance(boolean, AutoLinkedBooleanVar)
            ]
        bounds = self._bounds.astype(float)
        for j, var in self._moving:
            bounds[j] = _bounds(var)
        locks = [(j, values[j]) for j in self._locked.tolist()]
        for j, boolean in self.own_booleans:
            if boolean.fixed:
                locks.append((j, np.nan if boolean.value is None else float(boolean.value)))
            elif boolean.value is not None and not self.integers[j].fixed:
                follows = isinstance(self.integers[j], AutoLinkedBinaryVar) and values[j] in (0, 1)
                values[j] = values[j] if follows else boolean.value
        bounds[[j for j, _ in locks]] = -np.inf, np.inf
        for j, number in locks:  # two locks on one binary that disagree leave it no value
            if np.isnan(number):
                raise no_value(self.integers[j])
            if abs(number - round(number)) > 1e-3:
                name = self.integers[j].name
                raise ModelError(f"'{name}' is fixed at {number:g}, which is not a whole number.")
            values[j] = number = round(number)
            bounds[j] = max(bounds[j, 0], number), min(bounds[j, 1], number)
        return np.ceil(bounds[:, 0] - 1e-9), np.floor(bounds[:, 1] + 1e-9)


def _is_integer(var: Any) -> bool:
    if not (var.is_continuous() or var.is_integer()):
        raise ModelError(
            f"The domain of '{var.name}' is neither continuous nor a range of integers. "
            "Write the choice of its value as a Disjunction."
        )
    return bool(var.is_integer())


def _bounds(var: Any) -> tuple[float, float]:
    try:
        low, high = var.bounds
    except ValueError:
        raise ModelError(f"A bound of '{var.name}' is NaN or has no value.") from None
    return -np.inf if low is None else low, np.inf if high is None else high
