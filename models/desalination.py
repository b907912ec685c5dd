"""Two trains of WaterTAP's seawater reverse osmosis flowsheet, each of which may be stopped.

The whole flowsheet of a train lies inside its term ``on``. The plant must supply a demand for
water, and pays for power by the hour, with a demand charge above a threshold. The prices and limits
are ours. It needs ``watertap``, and the ``ipopt`` executable by which that initialises a train.
This module is a case file.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto
from pyomo_rto.blocks import Contract
from pyomo_rto.models.flowsheets import import_idaes, quietly

TRAINS = ("a", "b")
WATER_PERMEABILITY = 4.2e-12  # of a clean membrane, in m/(s Pa)


@cache
def train() -> Any:
    """Return one solved train with a pressure exchanger, whose membrane area is fixed."""
    import_idaes()
    import watertap_solvers

    watertap_solvers._default_solver = "ipopt"  # WaterTAP's own needs IDAES's binaries
    from watertap.flowsheets.RO_with_energy_recovery import RO_with_energy_recovery as source

    with quietly():
        m = source.build()
        source.set_operating_conditions(m)
        source.initialize_system(m)
        source.solve(m)
    m.fs.RO.area.fix()
    m.fs.RO.recovery_mass_phase_comp.unfix()
    m.fs.feed.flow_mass_phase_comp.unfix()
    m.fs.feed.properties[0].mass_frac_phase_comp["Liq", "NaCl"].fix()
    m.fs.P1.outlet.pressure.unfix()
    return m


def flowsheet(
    trains: tuple[str, ...] = TRAINS, *, switched: bool = True, tank: bool = False
) -> Any:
    """Build the plant. Unless it is ``switched``, each train is a plain Block that always runs.

    With a ``tank``, the demand is drawn from that, and only what is drawn is sold.
    """
    m = pyo.ConcreteModel("desalination")
    m.price = pyo.Param(initialize=0.10, mutable=True)  # $/kWh
    m.demand = pyo.Param(initialize=1.2 * len(trains), mutable=True)  # m3/h
    m.feed = pyo.Var(trains, bounds=(0, 4.5), initialize=3.6)  # m3/h
    m.pressure = pyo.Var(trains, bounds=(55, 80), initialize=70)  # bar
    m.product = pyo.Var(trains, initialize=1.7)  # m3/h
    m.power = pyo.Var(trains, initialize=5)  # kW
    m.salinity = pyo.Var(trains, initialize=250)  # of the product, in ppm
    m.upkeep = pyo.Var(trains, initialize=0.15)  # $/h
    m.on = Disjunct(trains) if switched else pyo.Block(trains)
    for name, on in m.on.items():
        with quietly():  # Pyomo reports a set in the costing that it cannot copy, and none uses
            on.train = train().clone()
        fs = on.train.fs
        water = fs.product.properties[0].flow_mass_phase_comp
        on.links = pyo.ConstraintList()
        for outer, inner in (
            (m.feed, 3600 * fs.feed.properties[0].flow_vol_phase["Liq"]),
            (m.pressure, 1e-5 * fs.P1.outlet.pressure[0]),
            (m.product, 3600 * fs.product.properties[0].flow_vol_phase["Liq"]),
            (m.power, 1e-3 * (fs.P1.work_mechanical[0] + fs.P2.work_mechanical[0])),
            (m.salinity, 1e6 * water[("Liq", "NaCl")] / sum(water.values())),
            (m.upkeep, 0.15),
        ):
            on.links.add(outer[name] == inner)
        on.turndown = pyo.Constraint(expr=m.feed[name] >= 2.5)
        on.quality = pyo.Constraint(expr=m.salinity[name] <= 320)
    supplied, drawn = sum(m.product.values()), sum(m.power.values())
    bill = m.price * drawn
    if switched:
        m.off = Disjunct(trains)
        for name, off in m.off.items():
            stopped = (m.feed, m.product, m.power, m.salinity, m.upkeep)
            off.stopped = pyo.ConstraintList(rule=[var[name] == 0 for var in stopped])
        m.state = Disjunction(trains, rule=lambda m, name: [m.on[name], m.off[name]])
        m.grid = Contract(quantity=drawn, threshold=9.0, fee=0.25, price=m.price)
        bill = m.grid.cost
    if not tank:
        m.supply = pyo.Constraint(expr=supplied >= m.demand)
    sold = m.demand if tank else supplied
    pretreatment = 0.04 * sum(m.feed.values())
    m.profit = pyo.Objective(
        expr=0.6 * sold - bill - pretreatment - sum(m.upkeep.values()), sense=pyo.maximize
    )
    return m


def process(
    trains: tuple[str, ...] = TRAINS, *, switched: bool = True, tank: bool = False, **options: Any
) -> rto.Process:
    """Return the plant as a process. ``options`` go to ``Process``.

    With a ``tank`` of 20 m3, each train also has minimum times and a cost of starting.
    """
    m = flowsheet(trains, switched=switched, tank=tank)
    if tank:
        store = rto.Inventory(sum(m.product.values()) - m.demand, bounds=(2, 20), final=10)
        rules: Any = {"min_up": "3h", "min_down": "2h", "start_cost": 0.1}
        options.setdefault("inventories", {"tank": store})
        options.setdefault("commitments", {k: rto.Commitment(m.on[k], **rules) for k in trains})
    inputs, measurements, parameters = {}, {}, {}
    for name in trains:
        membrane = m.on[name].train.fs.RO
        inputs[f"feed[{name}]"] = rto.Input(m.feed[name], max_step=0.5, max_jump=4.5)
        inputs[f"pressure[{name}]"] = rto.Input(m.pressure[name], max_step=5)
        for var, std in ((m.product, 0.005), (m.power, 0.02), (m.salinity, 2.0)):
            measurements[var[name].name] = rto.Measurement(var[name], std=std)
        water, salt = membrane.A_comp[0, "H2O"], membrane.B_comp[0, "NaCl"]
        parameters[f"A[{name}]"] = rto.Parameter(water, bounds=(1e-12, 8e-12))
        parameters[f"B[{name}]"] = rto.Parameter(salt, bounds=(1e-8, 1e-7))
    return rto.Process(
        m,
        inputs=inputs,
        measurements=measurements,
        parameters=parameters,
        disturbances={"price": m.price, "demand": m.demand},
        limits={f"quality[{name}]": m.on[name].quality for name in trains},
        **options,
    )


def conditions(cycle: int) -> dict[str, float]:
    """Return the price, the demand and the fouled permeabilities in some hour."""
    hour = cycle % 48
    found = {
        "price": 0.13 - 0.07 * math.cos(2 * math.pi * hour / 48),
        "demand": 1.2 if 12 <= hour < 36 else 2.4,  # the dear hours are left to one train
    }
    for name, rate in zip(TRAINS, (0.0008, 0.0014), strict=True):
        found[f"A[{name}]"] = WATER_PERMEABILITY * (0.6 + 0.4 * math.exp(-2.5 * rate * cycle))
    return found


def plant(seed: int = 0) -> rto.SimulatedPlant:
    """Return the plant with noisy sensors, under ``conditions``."""
    return rto.SimulatedPlant(process(), seed=seed, schedule=conditions)


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return a loop that fits the permeabilities of the running trains, and backs off."""
    return rto.Loop(process, plant, adaptation=rto.TwoStep(), analysis=rto.BackOff(0.99))
