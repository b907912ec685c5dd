"""A cement mill that fills a silo, and buys its power by the hour.

The mill grinds 60 to 120 t/h while it runs, and the packing plant takes 55 t/h on average. Its
power rises faster than its feed. Flows are in t/h, power in MW, and the cost in EUR/h. The plant
and its data are invented. This module is also a case file, on invented prices.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto

__all__ = ["TRUTH", "flowsheet", "invented_prices", "loop", "plant", "process"]

TRUTH = {"hardness": 1.1, "recovery": 0.9}
"""The plant's parameters. The model's are 1."""


def flowsheet() -> Any:
    """Build the mill's steady model."""
    m = pyo.ConcreteModel("Mill")
    m.price = pyo.Param(initialize=80.0, mutable=True)
    m.demand = pyo.Param(initialize=55.0, mutable=True)
    m.hardness = pyo.Param(initialize=1.0, mutable=True)
    m.recovery = pyo.Param(initialize=1.0, mutable=True)
    m.feed = pyo.Var(bounds=(0, 120), initialize=0.0)
    m.power = pyo.Var(bounds=(0, 10), initialize=0.0)
    m.made = pyo.Var(bounds=(0, 200), initialize=0.0)
    m.on, m.off = Disjunct(), Disjunct()
    m.on.least = pyo.Constraint(expr=m.feed >= 60)
    m.on.motor = pyo.Constraint(
        expr=m.power == m.hardness * (0.8 + 0.02 * m.feed + 1e-4 * m.feed**2)
    )
    m.on.separator = pyo.Constraint(expr=m.made == m.recovery * m.feed)
    m.off.shut = pyo.Constraint(expr=m.feed == 0)
    m.off.motor = pyo.Constraint(expr=m.power == 0)
    m.off.separator = pyo.Constraint(expr=m.made == 0)
    m.state = Disjunction(expr=[m.on, m.off])
    m.cost = pyo.Objective(expr=m.price * m.power)
    return m


def process(**options: Any) -> rto.Process:
    """Return the mill as a process. ``options`` go to ``Process``."""
    m = flowsheet()
    silo = rto.Inventory(m.made - m.demand, bounds=(100, 900), final=500, std=0.5)
    rules = rto.Commitment(m.on, min_up="3h", min_down="2h", start_cost=150)
    linked: Any = {"inventories": {"silo": silo}, "commitments": {"mill": rules}}
    return rto.Process(
        m,
        inputs={"feed": m.feed},
        measurements={
            "power": rto.Measurement(m.power, std=0.02),
            "made": rto.Measurement(m.made, std=0.5),
        },
        parameters={
            "hardness": rto.Parameter(m.hardness, bounds=(0.5, 1.5)),
            "recovery": rto.Parameter(m.recovery, bounds=(0.5, 1.5)),
        },
        disturbances={"price": m.price, "demand": m.demand},
        **(linked | options),
    )


def invented_prices(days: int = 7) -> pd.DataFrame:
    """Return hourly prices with a morning and an evening peak, and a dip at noon."""
    hours = np.arange(24 * days)
    clock = hours % 24

    def bump(at: float, width: float) -> np.ndarray:
        return np.exp(-(((clock - at) / width) ** 2))

    sun = 40 + 45 * np.sin(hours // 24) ** 2
    price = 70 + 45 * bump(8, 2) - sun * bump(13, 3) + 85 * bump(19, 2.2)
    return pd.DataFrame({"price": price.round(2)}, pd.Index(hours, name="hour"))


def plant(prices: pd.DataFrame | None = None, **options: Any) -> rto.SimulatedPlant:
    """Return the plant, with its parameters 10% off the model's. It takes a price each cycle."""
    hourly = (invented_prices() if prices is None else prices).to_dict("records")
    return rto.SimulatedPlant(
        process(), start=TRUTH, schedule=lambda cycle: hourly[cycle % len(hourly)], **options
    )


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return a loop that looks a day ahead on the invented prices."""
    prices = invented_prices()

    def forecast(cycle: Any) -> pd.DataFrame:
        return prices.iloc[(cycle.number + np.arange(24)) % len(prices)]

    return rto.Loop(process, plant, period="1h", horizon=rto.Horizon(24, forecast))
