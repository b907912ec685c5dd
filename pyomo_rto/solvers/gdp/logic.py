"""Write logical constraints as linear rows, with a binary for each inner proposition."""

from __future__ import annotations

from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import logical_expr as logical

from pyomo_rto.errors import ModelError
from pyomo_rto.solvers.gdp.structure import Structure, binary_of, new_binary

_COUNTS = {
    logical.AtLeastExpression: (0, None),
    logical.AtMostExpression: (None, 0),
    logical.ExactlyExpression: (0, 0),
}


class Logic:
    """Adds propositions to a ``Structure``.

    Attributes
    ----------
    booleans : dict
        Each BooleanVar met, with the binary that stands for it, by ``id``.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._source: Any = None
        self.booleans: dict[int, tuple[Any, Any]] = {}

    def require(self, constraint: Any, term: int) -> None:
        """Make a LogicalConstraint hold while ``term`` does."""
        self._source, structure = constraint, self._structure
        holds, pending = structure.indicators[term], [constraint.expr]
        for node in pending:
            kind = type(node)
            if kind is logical.AndExpression:
                pending.extend(node.args)
            elif kind in _COUNTS:
                lower, upper = _COUNTS[kind]
                structure.add(constraint, lower, self._surplus(node), upper, term)
            elif kind is logical.OrExpression:
                self._at_least_zero(sum(map(self._truth, node.args)) - holds)
            elif kind is logical.ImplicationExpression:
                premise, conclusion = map(self._truth, node.args)
                self._at_least_zero(1 - premise + conclusion - holds)
            elif kind is logical.EquivalenceExpression:
                left, right = map(self._truth, node.args)
                self._at_least_zero(1 - left + right - holds)
                self._at_least_zero(1 - right + left - holds)
            else:
                self._at_least_zero(self._truth(node) - holds)

    def _at_least_zero(self, body: Any) -> None:
        self._structure.add(self._source, 0, body, None)

    def _surplus(self, node: Any) -> Any:
        """How many more of a count's propositions are true than it names."""
        return sum(map(self._truth, node.args[1:])) - node.args[0]

    def _truth(self, node: Any) -> Any:
        """Return a linear expression that is 1 where ``node`` is true, and otherwise 0."""
        kind = type(node)
        if kind in native_types:
            return int(bool(node))
        if not node.is_expression_type():
            return self._leaf(node)
        if node.is_named_expression_type():
            return self._truth(node.expr)
        if kind in _COUNTS:
            lower, upper = _COUNTS[kind]
            surplus = self._surplus(node)
            sides = [side for side, bound in ((1, lower), (-1, upper)) if bound is not None]
            return self._all([self._not_negative(side * surplus) for side in sides])
        if kind is logical.NotExpression:
            return 1 - self._truth(node.args[0])
        if kind is logical.AndExpression:
            return self._all([self._truth(part) for part in node.args])
        if kind is logical.OrExpression:
            return 1 - self._all([1 - self._truth(part) for part in node.args])
        if kind is logical.ImplicationExpression:
            return 1 - self._all([self._truth(node.args[0]), 1 - self._truth(node.args[1])])
        if kind in (logical.XorExpression, logical.EquivalenceExpression):
            left, right = map(self._truth, node.args)
            differ = left + right - 2 * self._all([left, right])
            return differ if kind is logical.XorExpression else 1 - differ
        raise self._unreadable(node)

    def _leaf(self, leaf: Any) -> Any:
        if leaf.is_constant():
            return int(bool(leaf.value))
        if leaf.is_parameter_type():
            return leaf
        if leaf.is_numeric_type():
            raise self._unreadable(leaf)
        return self.binary(leaf)

    def binary(self, leaf: Any) -> Any:
        """Return the binary that stands for a BooleanVar."""
        if id(leaf) not in self.booleans:
            binary = binary_of(leaf)
            self.booleans[id(leaf)] = leaf, new_binary(leaf) if binary is None else binary
        return self.booleans[id(leaf)][1]

    def _unreadable(self, node: Any) -> ModelError:
        return ModelError(
            f"The LogicalConstraint '{self._source.name}' holds '{node}', which is not a "
            "proposition in BooleanVars. Write that part as a Disjunction."
        )

    def _all(self, parts: list[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        truth = new_binary(self._source)
        for part in parts:
            self._at_least_zero(part - truth)
        self._at_least_zero(truth - sum(parts) + len(parts) - 1)
        return truth

    def _not_negative(self, count: Any) -> Any:
        """A disjunction decides it, since a count that is a Param or a Var gives no fixed M."""
        truth, structure = new_binary(self._source), self._structure
        yes, no = structure.either(self._source, truth, 0)
        structure.add(self._source, 0, count, None, yes)
        structure.add(self._source, None, count, -1, no)
        return truth
