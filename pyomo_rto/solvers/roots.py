"""Solve the algebraic part of a dynamic system: by substitution, or else numerically."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from pyomo_rto.solvers.newton import Resolver
from pyomo_rto.solvers.nlp import NLP, PrimalDual
from pyomo_rto.solvers.translate import column


class Roots:
    """Solves a square system again and again: by Newton's method, and else by Ipopt."""

    def __init__(self, x: Any, p: Any, residuals: Any, bounds: np.ndarray) -> None:
        self._resolver = Resolver(NLP(x, p, ca.SX(0.0), residuals))
        self._bounds = np.hstack([bounds, np.zeros((2, residuals.numel()))])
        self._size = x.numel()

    def __call__(self, guess: np.ndarray, p: np.ndarray) -> np.ndarray | None:
        """Return the root near ``guess``, or None."""
        (lower, upper), n = self._bounds, self._size
        zeros = np.zeros(lower.size)
        start = PrimalDual(
            np.append(guess, zeros[n:]), zeros, (lower == upper).astype(np.int8), 0.0
        )
        point = self._resolver.newton(start, p, lower, upper)
        if point is None:
            outcome = self._resolver.solve(
                guess, None, p, lower, upper, np.ones(lower.size + 1), {}
            )
            point = outcome.point if outcome.ok else None
        return None if point is None else point.values[:n]


def eliminate(equations: Any, unknowns: Any) -> tuple[list[int], Any, Any]:
    """Solve the equations that are linear in their own unknown, in their order of dependence.

    Return the unknowns that are left, their equations, and all the unknowns in terms of those.
    """
    jacobian = ca.jacobian(equations, unknowns)
    _, rows, columns, row_starts, *_ = jacobian.sparsity().btf()
    explicit, definitions, kept, residuals = [], [], [], []
    for start, end in pairwise(row_starts):
        i, j = rows[start], columns[start]
        slope = jacobian[i, j]
        if end - start == 1 and slope.nnz() and _linear(slope, unknowns[j]):
            explicit.append(unknowns[j])
            definitions.append(-ca.substitute(equations[i], unknowns[j], ca.SX(0.0)) / slope)
        else:
            kept += columns[start:end]
            residuals += [equations[k] for k in rows[start:end]]
    results = [column(residuals), ca.SX(unknowns)]
    if explicit:
        _, results = ca.substitute_inplace(explicit, definitions, results, False)
    return kept, results[0], results[1]


def _linear(slope: Any, unknown: Any) -> bool:
    """Whether the slope is free of the unknown, even through a sign or a condition."""
    return not any(ca.is_equal(symbol, unknown) for symbol in ca.symvar(slope))


def domain_of(template: Any, symbol: Any) -> tuple[float, float]:
    """The bounds that keep a search physical: a Var's domain, and a lower bound of zero."""
    source = template.sources.get(symbol.index())
    if source is None or symbol.parent_component() is template.rate:
        return -math.inf, math.inf
    lower, upper = source.domain.bounds()
    if lower is None:
        lower = 0.0 if source.lb is not None and source.lb >= 0 else -math.inf
    return lower, math.inf if upper is None else upper


def guess_of(template: Any, symbol: Any) -> float:
    """Return an unknown's value in the model, or else one within its bounds."""
    source = template.sources.get(symbol.index())
    if symbol.value is not None or symbol.parent_component() is template.rate:
        return float(symbol.value or 0.0)
    if None not in source.bounds:
        return float(sum(source.bounds) / 2)
    lower, upper = source.bounds
    return float(lower + 0.01 if lower is not None else 0.0 if upper is None else upper - 0.01)
