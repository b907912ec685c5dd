"""The two small examples of Serralunga et al. (2014), eqs. 23 and 28. Both start at ``x = 8``.

In the first, a fixed cost hides the optimum from a plant that takes short steps. In the second,
a filtered plant would have to pass through a band in which it must not run.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto

__all__ = ["fixed_cost", "forbidden_band", "process"]


def fixed_cost() -> Any:
    """Build the first. The optimum is ``x = 5`` at a cost of 8, and ``x = 10`` is a local one."""
    m = pyo.ConcreteModel("A fixed cost")
    m.x = pyo.Var(bounds=(2, 10), initialize=8.0)
    m.y = pyo.Var(bounds=(0, 4), initialize=3.9)
    m.free, m.charged = Disjunct(), Disjunct()
    m.free.range = pyo.Constraint(expr=m.x <= 5)
    m.free.fee = pyo.Constraint(expr=m.y == 0)
    m.charged.range = pyo.Constraint(expr=m.x >= 5)
    m.charged.fee = pyo.Constraint(expr=m.y == 3.5 + 0.05 * m.x)
    m.tariff = Disjunction(expr=[m.free, m.charged])
    m.cost = pyo.Objective(expr=10 - 0.4 * m.x + m.y)
    return m


def forbidden_band() -> Any:
    """Build the second. The optimum is ``x = 4``, and the band runs from 4.5 to 7."""
    m = pyo.ConcreteModel("A forbidden band")
    m.x = pyo.Var(bounds=(3, 8), initialize=8.0)
    m.low, m.high = Disjunct(), Disjunct()
    m.low.range = pyo.Constraint(expr=m.x <= 4.5)
    m.high.range = pyo.Constraint(expr=m.x >= 7)
    m.band = Disjunction(expr=[m.low, m.high])
    m.cost = pyo.Objective(expr=(m.x - 4) ** 2)
    return m


def process(model: Any = None, **options: Any) -> rto.Process:
    """Return one of the two as a process, by default the first. ``options`` go to ``Input``."""
    m = fixed_cost() if model is None else model
    return rto.Process(m, inputs={"x": rto.Input(m.x, **options)})
