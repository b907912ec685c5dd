"""Two of IDAES's saponification reactors in parallel, with a bypass. Each may be shut down.

A reactor lies inside its term ``on``, and so do its heat duty, its thermometer, its rate constant
and its temperature limit. Feed that neither takes goes by, unconverted. The prices are ours. It
needs ``idaes-pse`` and the ``ipopt`` executable. This module is a case file.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto
from pyomo_rto.models.flowsheets import import_idaes, quietly

VOLUMES = {"small": 1.5e-3, "large": 3e-3}  # m3
ARRHENIUS = 3.132e6  # the factor of the rate constant, m3/(mol s)
_FEED = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}  # mol/m3


@cache
def reactor(volume: float) -> Any:
    """Return a solved flowsheet of one heated, stirred tank, with its feed rate free."""
    core = import_idaes()
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo
    from idaes.models.unit_models import CSTR

    m = pyo.ConcreteModel()
    fs = m.fs = core.FlowsheetBlock(dynamic=False)
    fs.fluid = saponification_thermo.SaponificationParameterBlock()
    fs.rates = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.fluid
    )
    fs.tank = tank = CSTR(
        property_package=fs.fluid,
        reaction_package=fs.rates,
        has_equilibrium_reactions=False,
        has_heat_transfer=True,
        has_heat_of_reaction=True,
    )
    for name, concentration in _FEED.items():
        tank.inlet.conc_mol_comp[0, name].fix(concentration)
    tank.inlet.temperature.fix(303.15)
    tank.inlet.pressure.fix(101325)
    tank.inlet.flow_vol.fix(2e-3)
    tank.volume.fix(volume)
    tank.heat_duty.fix(2e4)
    with quietly():
        tank.initialize()
    tank.inlet.flow_vol.unfix()
    return m


def flowsheet() -> Any:
    """Build the plant. Flows are in litres a second, and money is by the hour."""
    m, names = pyo.ConcreteModel("parallel reactors"), list(VOLUMES)
    m.supply = pyo.Param(initialize=6.0, mutable=True)
    m.price = pyo.Param(initialize=0.36, mutable=True)  # for each mmol/s of ethanol
    m.feed = pyo.Var(names, bounds=(0, 5), initialize=2)
    m.made = pyo.Var(names, initialize=150)  # mmol/s
    m.running_cost = pyo.Var(names, initialize=10)
    m.on, m.off = Disjunct(names), Disjunct(names)
    for name, volume in VOLUMES.items():
        on, feed = m.on[name], m.feed[name]
        on.unit = reactor(volume).clone()
        tank = on.unit.fs.tank
        on.inlet = pyo.Constraint(expr=feed == 1e3 * tank.inlet.flow_vol[0])
        on.outlet = pyo.Constraint(
            expr=m.made[name] == feed * tank.outlet.conc_mol_comp[0, "Ethanol"]
        )
        on.bill = pyo.Constraint(expr=m.running_cost[name] == 10 + 3e-5 * tank.heat_duty[0])
        on.turndown = pyo.Constraint(expr=feed >= 1)
        on.cool = pyo.Constraint(expr=tank.outlet.temperature[0] <= 315)
        shut = (m.feed, m.made, m.running_cost)
        m.off[name].shut = pyo.ConstraintList(rule=[var[name] == 0 for var in shut])
    m.state = Disjunction(names, rule=lambda m, name: [m.on[name], m.off[name]])
    m.bypass = pyo.Expression(expr=m.supply - sum(m.feed.values()))
    m.forward = pyo.Constraint(expr=m.bypass >= 0)
    costs = 20 * sum(m.feed.values()) + sum(m.running_cost.values())
    m.profit = pyo.Objective(expr=m.price * sum(m.made.values()) - costs, sense=pyo.maximize)
    return m


def process(**options: Any) -> rto.Process:
    """Return the plant as a process. ``options`` go to ``Process``."""
    m = flowsheet()
    roles: dict[str, Any] = {k: {} for k in ("inputs", "measurements", "parameters", "limits")}
    for name, on in m.on.items():
        tank, rates = on.unit.fs.tank, on.unit.fs.rates
        roles["inputs"][f"feed[{name}]"] = rto.Input(m.feed[name], max_step=1, max_jump=5)
        roles["inputs"][f"duty[{name}]"] = rto.Input(tank.heat_duty[0], bounds=(0, 2e5))
        roles["measurements"][f"made[{name}]"] = rto.Measurement(m.made[name], std=0.3)
        roles["measurements"][f"T[{name}]"] = rto.Measurement(tank.outlet.temperature[0], std=0.05)
        roles["parameters"][f"rate[{name}]"] = rto.Parameter(rates.arrhenius, bounds=(1e6, 6e6))
        roles["limits"][f"cool[{name}]"] = on.cool
    disturbances = {"supply": m.supply, "price": m.price}
    return rto.Process(m, **roles, disturbances=disturbances, **options)


def conditions(cycle: int) -> dict[str, float]:
    """Return the supply, the price and the falling rate constants in some hour."""
    return {
        "supply": 6.0 + math.sin(cycle / 3),
        "price": 0.33 + 0.07 * math.cos(2 * math.pi * cycle / 24),
        **{f"rate[{name}]": ARRHENIUS * (0.8 + 0.2 * math.exp(-cycle / 50)) for name in VOLUMES},
    }


def plant(seed: int = 0) -> rto.SimulatedPlant:
    """Return the plant with noisy sensors, under ``conditions``."""
    return rto.SimulatedPlant(process(), seed=seed, schedule=conditions)


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return a loop that fits the rate constants of the running reactors."""
    return rto.Loop(process, plant, adaptation=rto.TwoStep())
