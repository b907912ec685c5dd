"""How far a mode is from being feasible, as an optimum that Newton's method can follow.

Ipopt takes a hundred times longer to give up on an infeasible mode than Newton's method takes to
re-solve a feasible one, and it leaves nothing to start from next time. With a priced slack on each
inequality the mode has a solution. The slacks there also say which rows cannot be met.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_rto.errors import listed
from pyomo_rto.solvers.gdp.presolve import Reduced
from pyomo_rto.solvers.gdp.programme import Programme
from pyomo_rto.solvers.newton import Resolver
from pyomo_rto.solvers.nlp import NLP, PrimalDual

_PRICE = 1e3  # of missing a row by its whole size, as a multiple of the objective's terms
_MET = 1e-6  # a slack below this share of its row's size is round-off


class Shortfall(NamedTuple):
    """A mode's solution with slacks.

    Attributes
    ----------
    point
        Its objective has the slacks' price in it, so no nearby solution of the mode costs less.
    total
        The sum of the slacks, each as a share of its row's size. It is zero in a feasible mode.
    words
        Which rows are missed, and by how much.
    """

    point: PrimalDual
    total: float
    words: str


class Elastic:
    """The NLP of all modes, with two slacks on each inequality. It is compiled on first need."""

    def __init__(self, programme: Programme) -> None:
        self.programme, layout = programme, programme.layout
        soft = [not getattr(row.component, "equality", True) for row in layout.rows]
        self._rows = rows = np.flatnonzero(soft)
        x, p, f, g = layout.nlp.statement
        up, down, sizes = (ca.SX.sym("slack", rows.size) for _ in range(3))
        price, g = ca.SX.sym("price"), ca.SX(g)
        if rows.size:
            g[rows.tolist()] += sizes * (up - down)
        charge = price * ca.sum1(up + down)
        nlp = NLP(ca.vertcat(x, up, down), ca.vertcat(p, sizes, price), f + charge, g)
        self._resolver = Resolver(nlp)

    def solve(
        self,
        mode: Reduced,
        start: Shortfall | np.ndarray,
        options: Mapping[str, Any] | None = None,
        *,
        markup: float = 1.0,
    ) -> Shortfall | None:
        """Solve from an earlier shortfall or from the variables. Without options, skip Ipopt.

        ``markup`` multiplies the price of the slacks.
        """
        p, rows, numbers = self.programme, self._rows, mode.numbers
        n, slacks = p.n, 2 * rows.size
        mode = Reduced(p, numbers, mode.integers, kept=rows)
        if mode.conflict is not None or not rows.size:
            return None
        last = start.point if isinstance(start, Shortfall) else None
        x = start.point.values[:n] if isinstance(start, Shortfall) else start
        x = np.clip(x, mode.lower[:n], mode.upper[:n])
        terms = np.nan_to_num(abs(p.terms(numbers, np.concatenate([x, mode.integers]))), posinf=0)
        sizes = np.bincount(p.rows, terms, p.row_term.size) + abs(numbers.constants)
        ends = np.nan_to_num(abs(np.array([numbers.row_lower, numbers.row_upper])), posinf=0.0)
        sizes = np.maximum(sizes, ends.max(axis=0))
        sizes[sizes == 0] = 1.0
        given = np.concatenate([mode.p, sizes[rows], [markup * _PRICE * sizes[-1]]])
        lower, upper, scale = (
            np.concatenate([whole[:n], np.full(slacks, own), whole[n:]])
            for whole, own in ((mode.lower, 0.0), (mode.upper, np.inf), (p.layout.scale, 1.0))
        )
        if options is None:
            assert last is not None
            point = self._resolver.newton(last, given, lower, upper)
        else:
            last = last and replace(last, factors=None)
            guess = np.concatenate([x, np.zeros(slacks)])
            outcome = self._resolver.solve(guess, last, given, lower, upper, scale, options)
            point = outcome.point if outcome.ok else None
        if point is None:
            return None
        shares = point.values[n : n + slacks].reshape(2, -1).sum(axis=0)
        missed = [i for i in np.argsort(-shares).tolist() if shares[i] > _MET]
        names = (
            f"'{p.statements[rows[i]].component.name}' by {shares[i] * sizes[rows[i]]:.3g}"
            for i in missed[:3]
        )
        return Shortfall(point, float(shares[missed].sum()), listed(names))
