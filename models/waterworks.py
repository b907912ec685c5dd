"""Three pumps that lift water to a reservoir, from which a town draws.

Two pumps have a variable speed, and the oldest runs at one speed. They share a main, so each
pump's head grows with the total flow, and with the reservoir's level if ``head`` is set. Flows are
in m3/h, power in MW, and the cost in EUR/h. The plant and its data are invented.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto

__all__ = ["TRUTH", "demand", "flowsheet", "plant", "process"]

# The least and the most flow, the power at no flow, and how the pump's own losses grow.
_PUMPS = {"north": (400, 1000, 0.05, 6e-8), "south": (300, 800, 0.03, 9e-8)}
_PUMPS |= {"old": (600, 600, 0.08, 7e-8)}
_AREA = 2500.0  # of the reservoir, in m2
_LIFT = 3.4e-6  # MW for 1 m3/h and 1 m of head

TRUTH = {"wear[north]": 1.1, "wear[south]": 0.9, "wear[old]": 1.1, "delivery": 0.9}
"""The plant's parameters. The model's are 1."""


def _pump(b: Any, name: str) -> None:
    least, most, idle, losses = _PUMPS[name]
    b.flow = pyo.Var(bounds=(0, most), initialize=0.0)
    b.power = pyo.Var(bounds=(0, 1), initialize=0.0)
    m = b.model()
    drawn = idle + _LIFT * (55 + m.depth) * b.flow + losses * b.flow**2
    b.on, b.off = Disjunct(), Disjunct()
    b.on.least = pyo.Constraint(expr=b.flow >= least)
    b.on.motor = pyo.Constraint(expr=b.power == m.wear[name] * drawn)
    b.off.shut = pyo.Constraint(expr=b.flow == 0)
    b.off.motor = pyo.Constraint(expr=b.power == 0)
    b.state = Disjunction(expr=[b.on, b.off])


def flowsheet() -> Any:
    """Build the waterworks' steady model."""
    m = pyo.ConcreteModel("Waterworks")
    m.price = pyo.Param(initialize=80.0, mutable=True)
    m.demand = pyo.Param(initialize=1000.0, mutable=True)
    m.depth = pyo.Param(initialize=3.5, mutable=True)
    m.wear = pyo.Param(list(_PUMPS), initialize=1.0, mutable=True)
    m.delivery = pyo.Param(initialize=1.0, mutable=True)  # the share that the main does not leak
    m.pump = pyo.Block(list(_PUMPS), rule=_pump)
    pumped = sum(pump.flow for pump in m.pump.values())
    m.delivered = pyo.Var(bounds=(0, 4000), initialize=0.0)
    m.main = pyo.Constraint(expr=m.delivered == m.delivery * pumped)
    friction = 1e-8 * pumped**2
    m.cost = pyo.Objective(expr=m.price * (sum(p.power for p in m.pump.values()) + friction))
    return m


def process(*, head: bool = False, **options: Any) -> rto.Process:
    """Return the waterworks as a process. The reservoir's level is its depth in m."""
    m = flowsheet()
    reservoir = rto.Inventory(
        (m.delivered - m.demand) / _AREA,
        bounds=(1.0, 6.0),
        final=3.5,
        level=m.depth if head else None,
        std=0.003,
    )
    rules: Any = {"min_up": "2h", "min_down": "2h", "start_cost": 3.0, "max_starts_per_day": 3}
    meters = {f"{name}.power": rto.Measurement(b.power, std=0.002) for name, b in m.pump.items()}
    linked: Any = {
        "inventories": {"reservoir": reservoir},
        "commitments": {name: rto.Commitment(b.on, **rules) for name, b in m.pump.items()},
    }
    return rto.Process(
        m,
        inputs={f"{name}.flow": b.flow for name, b in m.pump.items()},
        measurements=meters | {"delivered": rto.Measurement(m.delivered, std=8.0)},
        parameters={
            "wear": rto.Parameter(m.wear, bounds=(0.5, 1.5)),
            "delivery": rto.Parameter(m.delivery, bounds=(0.5, 1.5)),
        },
        disturbances={"price": m.price, "demand": m.demand},
        **(linked | options),
    )


def demand(hours: Any) -> np.ndarray:
    """Return the town's draw at some hours of the day."""
    clock = np.asarray(hours) % 24
    peaks = 600 * np.exp(-(((clock - 7) / 2.5) ** 2)) + 500 * np.exp(-(((clock - 19) / 3) ** 2))
    return np.asarray(650 + peaks + 200 * ((clock > 6) & (clock < 22)))


def plant(forecast: pd.DataFrame, *, head: bool = False, **options: Any) -> rto.SimulatedPlant:
    """Return the plant, with its parameters 10% off the model's. It takes a row each cycle."""
    hourly = forecast.to_dict("records")
    return rto.SimulatedPlant(
        process(head=head),
        start=TRUTH,
        schedule=lambda cycle: hourly[cycle % len(hourly)],
        **options,
    )
