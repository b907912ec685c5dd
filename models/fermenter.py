"""An aerobic fed-batch fermenter that runs for 24 hours, and is held back by its oxygen supply.

The cells grow on a sugar that inhibits them at high concentration, and make the product as they
grow and as they live on. The oxygen that they take up must stay within what the vessel can
transfer. The numbers are illustrative, in g, l and h, and describe no particular organism.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_rto as rto

__all__ = ["model", "process"]


def model() -> Any:
    """Build the undiscretised model."""
    m = pyo.ConcreteModel("fed-batch fermenter")
    m.t = dae.ContinuousSet(bounds=(0, 24))
    m.feed = pyo.Var(m.t, bounds=(0, 1), initialize=0.1)
    m.top_growth = pyo.Param(initialize=0.25, mutable=True)
    m.cell_yield = pyo.Param(initialize=0.5, mutable=True)
    m.sugar_price = pyo.Param(initialize=0.1, mutable=True)
    m.feed_sugar = pyo.Param(initialize=200.0)

    for name, charge in {"cells": 3.0, "sugar": 4.0, "product": 0.0, "volume": 10.0}.items():
        state = pyo.Var(m.t, domain=pyo.NonNegativeReals, initialize=charge)
        m.add_component(name, state)
        m.add_component(f"d_{name}", dae.DerivativeVar(state))
        state[0].fix()
    m.growth, m.uptake = pyo.Var(m.t, initialize=0.1), pyo.Var(m.t, initialize=0.5)
    m.dilution = pyo.Expression(m.t, rule=lambda m, t: m.feed[t] / m.volume[t])

    def kinetics(m: Any, t: Any) -> Any:
        return m.growth[t] * (2 + m.sugar[t] + m.sugar[t] ** 2 / 20) == m.top_growth * m.sugar[t]

    def breathing(m: Any, t: Any) -> Any:
        return m.uptake[t] == (0.4 * m.growth[t] / m.cell_yield + 0.01) * m.cells[t]

    def cell_balance(m: Any, t: Any) -> Any:
        return m.d_cells[t] == (m.growth[t] - m.dilution[t]) * m.cells[t]

    def sugar_balance(m: Any, t: Any) -> Any:
        eaten = m.growth[t] * m.cells[t] / m.cell_yield
        return m.d_sugar[t] == m.dilution[t] * (m.feed_sugar - m.sugar[t]) - eaten

    def product_balance(m: Any, t: Any) -> Any:
        made = (0.3 * m.growth[t] + 0.02) * m.cells[t]
        return m.d_product[t] == made - m.dilution[t] * m.product[t]

    for rule in (kinetics, breathing, cell_balance, sugar_balance, product_balance):
        m.add_component(rule.__name__, pyo.Constraint(m.t, rule=rule))
    m.filling = pyo.Constraint(m.t, rule=lambda m, t: m.d_volume[t] == m.feed[t])
    m.oxygen = pyo.Constraint(m.t, rule=lambda m, t: m.uptake[t] <= 1.2)
    sugar_fed = m.feed_sugar * (m.volume[24] - m.volume[0])
    m.profit = pyo.Objective(
        expr=m.product[24] * m.volume[24] - m.sugar_price * sugar_fed, sense=pyo.maximize
    )
    return m


def process(**options: Any) -> rto.BatchProcess:
    """Return the fermenter with its three candidate sensors. ``options`` go to ``BatchProcess``."""
    m = model()
    return rto.BatchProcess(
        m,
        time=m.t,
        inputs={"feed": m.feed},
        measurements={
            "cells": rto.Measurement(m.cells, std=0.3),
            "sugar": rto.Measurement(m.sugar, std=0.1),
            "off-gas": rto.Measurement(m.uptake, std=0.02),
        },
        parameters={
            "top_growth": rto.Parameter(m.top_growth, std=0.01, bounds=(0, None)),
            "cell_yield": rto.Parameter(m.cell_yield, std=0.02, bounds=(0.1, 1)),
        },
        disturbances={"sugar_price": m.sugar_price},
        **options,
    )
