"""Two small plants with the instruments of a real one. The numbers are ours.

The kilns have a balance among their flows, three transmitters on one limit, a lone meter on
another, and a sensor on a feed. The compressors switch on and off under a limit on their power.
This module is a case file for the kilns.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto


def process(**options: Any) -> rto.Process:
    """Return two kilns that share a fan. Both limits bind. ``options`` go to ``Process``."""
    m, kilns = pyo.ConcreteModel("kilns"), ["a", "b"]
    m.feed = pyo.Var(kilns, bounds=(20, 120), initialize=45)
    m.made = pyo.Var(kilns, initialize=30)
    m.total, m.draught, m.shell = (pyo.Var(initialize=x) for x in (60, 10, 250))
    m.recovery = pyo.Param(kilns, initialize=0.8, mutable=True)
    m.fouling, m.lining, m.moisture = (pyo.Param(initialize=x, mutable=True) for x in (1, 1, 6))
    m.burning = pyo.Constraint(
        kilns, rule=lambda m, k: m.made[k] == m.recovery[k] * m.feed[k] * (1 - m.feed[k] / 500)
    )
    m.silo = pyo.Constraint(expr=m.total == sum(m.made.values()))
    gas = sum(m.feed.values()) * (1 + m.moisture / 20)
    m.fan = pyo.Constraint(expr=m.draught == m.fouling * gas**2 / 1500)
    m.wall = pyo.Constraint(expr=m.shell == 120 + 3 * m.lining * m.feed["a"])
    m.fan_limit, m.hot = pyo.Constraint(expr=m.draught <= 25), pyo.Constraint(expr=m.shell <= 330)
    sales = 5 * m.made["a"] + 4 * m.made["b"]
    m.profit = pyo.Objective(expr=sales - 1.2 * sum(m.feed.values()), sense=pyo.maximize)
    meters = {
        "made": rto.Measurement(m.made, std=0.3),
        "total": rto.Measurement(m.total, std=0.4),
        "draught": rto.Measurement(m.draught, std=0.1),
        "weigher": rto.Measurement(m.feed["b"], std=0.1),
    }
    uncertain = {"recovery": m.recovery, "fouling": m.fouling, "lining": m.lining}
    return rto.Process(
        m,
        inputs={"feed": rto.Input(m.feed, max_step=6)},
        measurements=meters | {f"shell {i}": rto.Measurement(m.shell, std=1.5) for i in (1, 2, 3)},
        parameters={name: rto.Parameter(x, bounds=(0.1, 5)) for name, x in uncertain.items()},
        disturbances={"moisture": m.moisture},
        **options,
    )


def plant(**options: Any) -> rto.SimulatedPlant:
    """Return the kilns, a little off their model. ``options`` go to ``SimulatedPlant``."""
    start = {"recovery[a]": 0.76, "fouling": 1.08, "lining": 0.97}
    return rto.SimulatedPlant(process(), start=start, **options)


def compressors() -> rto.Process:
    """Return two compressors, each off or at 40 to 100% speed, with at most 900 kW in all."""
    m, units = pyo.ConcreteModel("compressors"), ["a", "b"]
    m.speed = pyo.Var(units, bounds=(0, 100), initialize=50)
    m.air, m.power = pyo.Var(units, initialize=100), pyo.Var(initialize=500)
    m.size = pyo.Param(units, initialize={"a": 2.2, "b": 2.0}, mutable=True)
    m.wear = pyo.Param(initialize=1.0, mutable=True)
    m.on, m.off = Disjunct(units), Disjunct(units)
    for k in units:
        m.on[k].least = pyo.Constraint(expr=m.speed[k] >= 40)
        m.on[k].curve = pyo.Constraint(expr=m.air[k] == m.size[k] * (m.speed[k] - 5))
        m.off[k].still = pyo.Constraint(expr=m.speed[k] == 0)
        m.off[k].no_air = pyo.Constraint(expr=m.air[k] == 0)
    m.unit = Disjunction(units, rule=lambda m, k: [m.on[k], m.off[k]])
    m.motors = pyo.Constraint(expr=m.power == m.wear * 0.08 * sum(x**2 for x in m.speed.values()))
    m.feeder = pyo.Constraint(expr=m.power <= 900)
    m.profit = pyo.Objective(expr=sum(m.air.values()) - 0.1 * m.power, sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={"speed": rto.Input(m.speed, max_step=5, max_jump=45)},
        measurements={"air": rto.Measurement(m.air, std=1), "kW": rto.Measurement(m.power, std=4)},
        parameters={"size": m.size, "wear": m.wear},
    )
