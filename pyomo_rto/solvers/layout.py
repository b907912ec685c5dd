"""One choice of active rows and free variables, laid out as arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Suffix
from pyomo.core.base.suffix import SuffixFinder
from pyomo.gdp import Disjunct

from pyomo_rto.errors import ModelError, listed
from pyomo_rto.solvers.evaluate import Evaluator
from pyomo_rto.solvers.newton import Resolver
from pyomo_rto.solvers.nlp import PrimalDual, compile_nlp
from pyomo_rto.solvers.private import (
    DOMAIN,
    LOWER,
    UPPER,
    Snapshot,
    put_fixed,
    raw_value,
    stated_bounds,
)
from pyomo_rto.solvers.translate import Translator, column


class Row(NamedTuple):
    """A translated constraint or objective, with the Pyomo expression that it came from."""

    component: Any
    source: Any
    body: Any
    lower: Any = None
    upper: Any = None


class Layout:
    """The compiled programme for the given rows, with the Vars fixed as they now are.

    Attributes
    ----------
    variables, parameters, constraints : list
        The Pyomo components behind the programme's ``x``, ``p`` and ``g``.
    free, given : numpy.ndarray
        The places of the first two among the translator's leaves.
    constant : numpy.ndarray
        The rows without a free variable. They are checked, and hidden from Ipopt.
    last : PrimalDual or None
        The last solution.
    """

    def __init__(
        self, translator: Translator, rows: Sequence[Row], objective: Row | None, sense: int
    ) -> None:
        self.rows, self.objective, self.sense = list(rows), objective, sense
        self.constraints = [row.component for row in rows]
        f = ca.SX(0.0) if objective is None else ca.densify(sense * objective.body)
        g = column([row.body for row in rows])
        leaves, symbols = translator.leaves, column(translator.symbols)
        used = np.zeros(len(leaves), dtype=bool)
        if leaves:
            used[:] = ca.which_depends(ca.vertcat(f, g), symbols, 1, False)
        # CasADi sees no dependence through a condition or a step, but the value is still needed.
        seen = column([translator.symbols[i] for i in np.flatnonzero(used)])
        uses = ca.Function("uses", [seen], [f, g], {"allow_free": True})
        if uses.has_free():
            hidden = {symbol.element_hash() for symbol in uses.free_sx()}
            used |= [symbol.element_hash() in hidden for symbol in translator.symbols]
        free = np.array([leaf.is_variable_type() and not leaf.fixed for leaf in leaves], bool)
        self.free, self.given = np.flatnonzero(used & free), np.flatnonzero(used & ~free)
        self.variables = [leaves[i] for i in self.free]
        self.parameters = [leaves[i] for i in self.given]
        x, p = (column([translator.symbols[i] for i in part]) for part in (self.free, self.given))
        self.nlp = compile_nlp(x, p, f, g)
        self.resolver = Resolver(self.nlp)
        self.constant = np.setdiff1d(np.arange(self.nlp.m), self.nlp.jacobian_rows)
        self.scale = np.ones(self.nlp.n + self.nlp.m + 1)
        self.last: PrimalDual | None = None
        self._bounds_read: Snapshot | None = None
        self._stated: np.ndarray
        self._pairs: list[tuple[Any, Any]]
        self._domains_read: Snapshot
        self.moving: Evaluator | None = None

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the present lower and upper bounds of the variables and the rows."""
        if self._bounds_read is None or (self._bounds_read.changed() and not self._amend_bounds()):
            self.read_bounds()
        lower, upper = self._stated
        if self.moving is None:
            return lower, upper
        for var in self._in_bounds:
            if not var.fixed:
                raise ModelError(
                    f"'{var.name}' is free, but it is a bound of a two-sided constraint. Fix it, "
                    "or write the constraint as two inequalities."
                )
        numbers = self.moving.values()
        if np.isnan(numbers).any():
            i = self.moving_places[np.isnan(numbers)][0] % lower.size
            raise ModelError(
                f"A bound of '{self.component(i).name}' is NaN or has no value. Give a number to "
                f"what it uses: {listed(v.name for v in self.moving.leaves if not _is_number(v))}."
            )
        both = self._stated.copy()
        both.ravel()[self.moving_places] = numbers
        return np.maximum(both[0], lower), np.minimum(both[1], upper)

    @cached_property
    def position(self) -> dict[int, int]:
        """The position of each free Var and Constraint in a ``PrimalDual``'s arrays, by ``id``."""
        return {id(c): i for i, c in enumerate([*self.variables, *self.constraints])}

    def component(self, position: int) -> Any:
        """Return the Var or Constraint at a position of a ``PrimalDual``'s arrays."""
        n = self.nlp.n
        return self.variables[position] if position < n else self.constraints[position - n]

    def _amend_bounds(self) -> bool:
        """Read only the bounds that are new, as those of inputs are. It takes plain numbers."""
        if self._domains_read.changed():
            return False
        pairs, stated = list(map(stated_bounds, self.variables)), self._stated.copy()
        for i, (new, old) in enumerate(zip(pairs, self._pairs, strict=False)):
            if new[0] is not old[0] or new[1] is not old[1]:
                if not all(x is None or (type(x) in (int, float) and x == x) for x in (*new, *old)):
                    return False
                low, high = self.variables[i].bounds
                stated[:, i] = -math.inf if low is None else low, math.inf if high is None else high
        self._stated, self._pairs = stated, pairs
        self._bounds_read = Snapshot(self.variables, LOWER, UPPER, DOMAIN)
        return True

    def read_bounds(self) -> None:
        """Take the bounds from the model, and raise for a free discrete variable."""
        size = self.nlp.n + self.nlp.m
        stated = np.empty((2, size))
        stated[0], stated[1] = -np.inf, np.inf
        domains: dict[int, tuple[Any, Any]] = {}
        for i, var in enumerate(self.variables):
            if id(var.domain) not in domains:
                if not var.is_continuous():
                    raise ModelError(
                        f"'{var.name}' is a free discrete variable. Fix it, relax it with "
                        "'core.relax_integer_vars', or solve with 'rto.gdp'."
                    )
                low, high = var.domain.bounds()
                domains[id(var.domain)] = (
                    -math.inf if low is None else low,
                    math.inf if high is None else high,
                )
            stated[:, i] = domains[id(var.domain)]
        pairs = list(map(stated_bounds, self.variables))
        pairs += [(row.lower, row.upper) for row in self.rows]
        places, expressions = [], []
        for side, tighter in enumerate((max, min)):
            numbers = stated[side].tolist()
            for i, pair in enumerate(pairs):
                bound = pair[side]
                if bound.__class__ not in native_types:
                    places.append(side * size + i)
                    expressions.append(bound)
                elif bound is not None:
                    if math.isnan(bound):
                        raise ModelError(f"A bound of '{self.component(i).name}' is NaN.")
                    numbers[i] = tighter(numbers[i], bound)
            stated[side] = numbers
        self._stated, self._pairs = stated, pairs
        self._domains_read = Snapshot(self.variables, DOMAIN)
        self.moving_places = np.array(places, dtype=np.intp)
        known = [] if self.moving is None else self.moving.expressions
        if list(map(id, known)) != list(map(id, expressions)):  # or only numbers have changed
            self.moving = Evaluator(expressions) if expressions else None
        used = [] if self.moving is None else self.moving.leaves
        self._in_bounds = [leaf for leaf in used if leaf.is_variable_type()]
        self._bounds_read = Snapshot(self.variables, LOWER, UPPER, DOMAIN)

    def read_scaling(self, model: Any) -> None:
        """Take the scale factors from the model's ``scaling_factor`` suffixes."""
        self.scale[:] = 1.0
        suffixes = model.component_objects(Suffix, active=True, descend_into=(Block, Disjunct))
        if not any(suffix.local_name == "scaling_factor" for suffix in suffixes):
            return
        finder = SuffixFinder("scaling_factor", 1.0, model)
        objective = [] if self.objective is None else [self.objective.component]
        for i, component in enumerate([*self.variables, *self.constraints, *objective]):
            factor = finder.find(component)
            factor = 1.0 if factor is None else abs(float(factor))
            if not 0 < factor < math.inf:
                raise ModelError(
                    f"The scaling_factor of '{component.name}' is {factor}; it must be a "
                    "finite number other than zero."
                )
            self.scale[i] = factor


@contextmanager
def as_parameters(variables: Sequence[Any]) -> Iterator[None]:
    """Have a ``Layout`` that is made within this take some Vars as fixed."""
    flags = [var.fixed for var in variables]
    try:
        put_fixed(variables, [True] * len(variables))
        yield
    finally:
        put_fixed(variables, flags)


def _is_number(leaf: Any) -> bool:
    return isinstance(raw_value(leaf), (int, float)) and not math.isnan(raw_value(leaf))
