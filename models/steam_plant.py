"""A steam and power plant that supplies a works, and trades power by the hour.

Five boilers and two gas turbines with heat recovery feed the high-pressure header. Three steam
turbines, four pump drivers and two letdown valves take steam down to the medium- and the
low-pressure header. Boiler 1 holds the pressure, so its load follows from the other setpoints.
Flows are in t/h, heat and power in MW, and the cost in $/h. The plant and its data are invented.

========================  ======================================================================
kind of disjunction       where
========================  ======================================================================
piecewise function        each boiler's burner stages, and turbine 2's valve points
contract                  the grid's capacity charge, and take-or-pay with an overrun fee for gas
disjoint regions          the gas turbines' unstable band, duct burners, a standby boiler, turbine 3
dual excitation           boilers 2 and 3, in ``STEERING``
minimum move              the gas turbines, in ``STEERING``
written with pyomo.gdp    a motor or a turbine on each pump, and letdown or venting at low pressure
========================  ======================================================================

This module is also a case file: ``pyomo-rto run`` takes it as it is.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto
from pyomo_rto.blocks import Contract, DisjointRegions, DualExcitation, MinimumMove, Piecewise

__all__ = ["STEERING", "flowsheet", "loop", "plant", "process", "week"]

_NOMINAL = {"power_price": 60.0, "gas_price": 30.0, "power_demand": 85.0}
_DEMANDS = {"HP": 60.0, "MP": 140.0, "LP": 120.0}
# Each user's share of its header's demand, and the share of its steam that returns as condensate.
_SHARES = (0.16, 0.14, 0.12, 0.1, 0.09, 0.08, 0.07, 0.06, 0.06, 0.05, 0.04, 0.03)
_RETURNS = (0.85, 0.7, 0.0, 0.9, 0.6, 0.75, 0.8, 0.0, 0.9, 0.7, 0.8, 0.5)
# Capacity, the heat that a tonne of steam takes, and the load at the start.
_BOILERS = {1: (160, 0.79, 80), 2: (100, 0.78, 50), 3: (100, 0.8, 45), 4: (80, 0.82, 30)}
_BOILERS |= {5: (60, 0.77, 0)}
_PUMPS = {"feed1": 1.1, "feed2": 0.9, "cooling": 1.6, "air": 2.2}  # shaft power
_GAS = 13.9  # MWh in a tonne
_AIR = 17.2  # tonnes that burn a tonne of gas
_CARBON_PRICE, _WATER_PRICE = 25.0, 1.2


def _variables(block: Any, **largest: float) -> None:
    for name, size in largest.items():
        block.add_component(name, pyo.Var(bounds=(-size, size), initialize=0.0))


def _equations(block: Any, **expressions: Any) -> None:
    """Declare a Var for each name, and an equation that gives it the expression's value."""
    for name, expression in expressions.items():
        block.add_component(name, pyo.Var(bounds=(-5000, 5000), initialize=0.0))
        equation = pyo.Constraint(expr=block.component(name) == expression)
        block.add_component(f"{name}_equation", equation)


def _burn(b: Any, heat: Any, excess_air: float) -> None:
    _equations(b, heat=heat)
    _equations(b, gas=b.heat / _GAS)
    _equations(b, air=(1 + excess_air) * _AIR * b.gas, CO2=2.75 * b.gas, H2O=2.25 * b.gas)
    _equations(b, N2=0.768 * b.air, O2=0.232 * (b.air - _AIR * b.gas))
    _equations(b, flue_gas=b.CO2 + b.H2O + b.N2 + b.O2)


def _raise_steam(b: Any) -> None:
    _equations(b, blowdown=0.02 * b.steam)
    _equations(b, feedwater=b.steam + b.blowdown, flash=0.22 * b.blowdown)


def _boiler(b: Any, number: int) -> None:
    capacity, rate, start = _BOILERS[number]
    b.steam = pyo.Var(bounds=(0 if number == 5 else 0.2 * capacity, capacity), initialize=start)
    b.fouling = pyo.Param(initialize=1.0, mutable=True)

    def stage(losses: float, best: float, steam: Any) -> Any:
        return rate * steam + capacity * (losses + 0.3 * (steam / capacity - best) ** 2)

    # The second row of burners lights at 60% of capacity. Each stage has its own best load.
    stages = [partial(stage, 0.02, 0.35), partial(stage, 0.03575, 0.7)]
    b.firing = Piecewise(argument=b.steam, breakpoints=[None, 0.6 * capacity, None], pieces=stages)
    if number == 5:
        b.standby = DisjointRegions(quantity=b.steam, regions=[0, (0.3 * capacity, capacity)])
    _burn(b, b.fouling * b.firing.value, 0.15)
    _raise_steam(b)
    _equations(b, fan=0.008 * capacity * (b.steam / capacity) ** 3)


def _gas_turbine(b: Any, number: int) -> None:
    b.power = pyo.Var(bounds=(14, 40), initialize=30.0)
    b.duct_firing = pyo.Var(bounds=(0, 25), initialize=0.0)
    b.stable = DisjointRegions(quantity=b.power, forbidden=[(21, 27)])
    b.duct_burner = DisjointRegions(quantity=b.duct_firing, regions=[0, (6, 25)])
    _equations(b, turbine_heat=32 + (1.8 + 0.1 * number) * b.power + 0.009 * b.power**2)
    _burn(b, b.turbine_heat + b.duct_firing, 2.0)
    _equations(b, steam=18 + 1.15 * b.power + 1.2 * b.duct_firing - 0.004 * b.duct_firing**2)
    _raise_steam(b)


def _steam_turbines(m: Any) -> None:
    m.turbine = pyo.Block([1, 2, 3])
    first, second, third = m.turbine.values()
    first.extraction = pyo.Var(bounds=(0, 160), initialize=100.0)
    first.exhaust = pyo.Var(bounds=(10, 70), initialize=30.0)
    _equations(first, inlet=first.extraction + first.exhaust)
    first.swallowing = pyo.Constraint(expr=first.inlet <= 190)
    _equations(
        first,
        front=0.085 * first.inlet - 9e-5 * first.inlet**2 - 1.0,
        back=0.07 * first.exhaust - 1.8e-4 * first.exhaust**2 - 0.4,
    )
    _equations(first, power=0.97 * (first.front + first.back))

    def valve(opens: float, before: float, steam: Any) -> Any:
        return before + 0.125 * (steam - opens) - 1.4e-3 * (steam - opens) ** 2

    # Three valves open in turn, and each adds less power as it nears full flow.
    second.inlet = pyo.Var(bounds=(15, 90), initialize=40.0)
    valves = [partial(valve, *point) for point in ((15, 1.0), (40, 3.25), (65, 5.5))]
    second.valves = Piecewise(argument=second.inlet, breakpoints=[15, 40, 65, 90], pieces=valves)
    _equations(second, power=0.97 * second.valves.value)

    third.inlet = pyo.Var(bounds=(0, 70), initialize=0.0)
    third.cooling = DisjointRegions(quantity=third.inlet, regions=[0, (15, 70)])
    _equations(third, power=0.18 * third.inlet - 3e-4 * third.inlet**2)


def _pump(b: Any, name: str) -> None:
    b.steam, b.power = pyo.Var(bounds=(0, 40), initialize=0), pyo.Var(bounds=(0, 3), initialize=0)
    b.turbine, b.motor = Disjunct(), Disjunct()
    for term, steam, power in ((b.turbine, 11.0, 0.0), (b.motor, 0.0, 1.05)):
        term.steam = pyo.Constraint(expr=b.steam == steam * _PUMPS[name])
        term.power = pyo.Constraint(expr=b.power == power * _PUMPS[name])
        term.indicator_var.value = (term is b.turbine) == (name == "feed1")
    b.driver = Disjunction(expr=[b.turbine, b.motor])


def _user(b: Any, header: str, number: int) -> None:
    _equations(b, steam=_SHARES[number] * b.model().demand[header])
    _equations(b, condensate=_RETURNS[number] * b.steam)
    _equations(b, lost=b.steam - b.condensate)


def _headers(m: Any, charge: Any, discharge: Any) -> None:
    makers, (first, second, third) = (
        [*m.boiler.values(), *m.gas_turbine.values()],
        m.turbine.values(),
    )
    used = {level: sum(user.steam for user in m.user[level, :]) for level in _DEMANDS}
    _equations(
        m,
        feedwater=sum(unit.feedwater for unit in makers),
        condensate=sum(user.condensate for user in m.user.values()),
        drivers=sum(pump.steam for pump in m.pump.values()),
    )
    _variables(m, makeup=1000, stripping=1000, letdown=1000)
    m.low_letdown, m.vent = (pyo.Var(bounds=(0, 400), initialize=0.0) for _ in range(2))
    # Water sprayed into a letdown adds to its steam. Enthalpies are in kJ/kg.
    _equations(m, spray=0.09 * m.letdown + 0.05 * m.low_letdown)
    water = m.condensate + third.inlet + m.makeup + m.stripping
    heat = 380 * m.condensate + 170 * third.inlet + 85 * m.makeup + 2750 * m.stripping
    m.deaerator_mass = pyo.Constraint(expr=water == m.feedwater + m.spray)
    m.deaerator_heat = pyo.Constraint(expr=heat / 460 == water)
    m.high = pyo.Constraint(
        expr=sum(unit.steam for unit in makers)
        == used["HP"] + first.inlet + second.inlet + m.drivers + m.letdown
    )
    m.medium = pyo.Constraint(
        expr=first.extraction + 1.09 * m.letdown
        == used["MP"] + third.inlet + m.low_letdown + charge
    )
    supplied = first.exhaust + second.inlet + m.drivers + sum(unit.flash for unit in makers)
    m.low = pyo.Constraint(
        expr=supplied + 1.05 * m.low_letdown + discharge == used["LP"] + m.stripping + m.vent
    )
    m.split_range = Disjunction(expr=[m.vent == 0, m.low_letdown == 0])
    m.no_backflow = pyo.Constraint(expr=m.letdown >= 0)


def flowsheet(*, accumulator: bool = False) -> Any:
    """Build the plant at its nominal prices and demands, without the ``STEERING`` blocks."""
    m = pyo.ConcreteModel("Steam plant")
    for name, number in _NOMINAL.items():
        m.add_component(name, pyo.Param(initialize=number, mutable=True))
    m.demand = pyo.Param(list(_DEMANDS), initialize=_DEMANDS, mutable=True)
    m.boiler = pyo.Block(list(_BOILERS), rule=_boiler)
    m.gas_turbine = pyo.Block([1, 2], rule=_gas_turbine)
    _steam_turbines(m)
    m.pump = pyo.Block(list(_PUMPS), rule=_pump)
    m.feed_without_power = pyo.LogicalConstraint(
        expr=m.pump["feed1"].turbine.indicator_var | m.pump["feed2"].turbine.indicator_var
    )
    m.user = pyo.Block(list(_DEMANDS), range(len(_SHARES)), rule=_user)
    if accumulator:  # it takes medium-pressure steam, and gives it back at low pressure
        m.charge, m.discharge = (pyo.Var(bounds=(0, 40), initialize=0.0) for _ in range(2))
    _headers(m, *((m.charge, m.discharge) if accumulator else (0, 0)))

    burners = [*m.boiler.values(), *m.gas_turbine.values()]
    own_use = sum(b.fan for b in m.boiler.values()) + sum(pump.power for pump in m.pump.values())
    generated = sum(unit.power for unit in (*m.gas_turbine.values(), *m.turbine.values()))
    _equations(
        m,
        bought=m.power_demand + own_use - generated,
        fuel=sum(unit.heat for unit in burners),
        emissions=sum(unit.CO2 for unit in burners),
    )
    m.bought.bounds, m.fuel.bounds = (-150, 200), (0, 1200)
    m.grid = Contract(quantity=m.bought, threshold=[0, 30], fee=[0, 250], rate=[12, 10])
    m.take_or_pay = Contract(quantity=m.fuel, threshold=380, rate=12, below=True)
    m.overrun = Contract(quantity=m.fuel, threshold=480, fee=300, rate=4)
    m.cost = pyo.Objective(
        expr=m.power_price * m.bought
        + m.gas_price * m.fuel
        + _CARBON_PRICE * m.emissions
        + _WATER_PRICE * m.makeup
        + sum(contract.cost for contract in (m.grid, m.take_or_pay, m.overrun))
    )
    return m


STEERING: tuple[Callable[[Any], Any], ...] = (
    lambda m: DualExcitation(inputs=[m.boiler[2].steam, m.boiler[3].steam], margin=0.5),
    lambda m: MinimumMove(setpoint=m.gas_turbine[1].power, step=2.0),
    lambda m: MinimumMove(setpoint=m.gas_turbine[2].power, step=2.0),
)
"""Functions that take the flowsheet and return a block that steers its moves."""


def week(seed: int = 0) -> pd.DataFrame:
    """Return invented prices and demands for 168 hours from a Monday's midnight, a column a tag."""
    rng, hours = np.random.default_rng(seed), np.arange(168)
    clock, working = hours % 24, np.where(hours < 120, 1.0, 0.55)

    def peak(at: float, width: float) -> np.ndarray:
        return np.exp(-(((clock - at) / width) ** 2))

    def drift(size: float) -> np.ndarray:
        memory = 0.85 ** np.arange(24)
        return size * np.convolve(
            rng.standard_normal(191), memory / np.linalg.norm(memory), "valid"
        )

    price = 32 + working * (55 * peak(8, 2.5) + 20 * peak(13, 4) + 115 * peak(18.5, 2.2))
    cold = np.cos(2 * np.pi * (clock - 4) / 24)
    columns = {
        "power_price": price * np.exp(drift(0.15)),
        "gas_price": np.repeat(_NOMINAL["gas_price"] + rng.normal(0, 1.5, 7), 24),
        "power_demand": 76 + 16 * working * peak(13, 6) + drift(2.0),
    }
    for (level, usual), swing in zip(_DEMANDS.items(), (0.0, 0.04, 0.12), strict=True):
        columns[f"demand[{level}]"] = usual * (1 + swing * cold + drift(0.04))
    return pd.DataFrame(columns, index=pd.Index(hours, name="hour"))


def process(*, committed: bool = False, accumulator: bool = False, **options: Any) -> rto.Process:
    """Return the plant as a process, with each boiler's fouling to be estimated.

    With ``committed``, the pumps' drivers and the standby boiler have minimum times and costs of
    starting. With ``accumulator``, the plant can store 120 t of steam.
    """
    m = flowsheet(accumulator=accumulator)
    inputs = {f"boiler{i}": m.boiler[i].steam for i in list(_BOILERS)[1:]}
    for i, unit in m.gas_turbine.items():
        inputs |= {f"gas_turbine{i}": unit.power, f"duct{i}": unit.duct_firing}
    inputs |= {"extraction": m.turbine[1].extraction, "exhaust": m.turbine[1].exhaust}
    inputs |= {"turbine2": m.turbine[2].inlet, "turbine3": m.turbine[3].inlet}
    inputs |= {f"{name}_on_steam": pump.turbine.indicator_var for name, pump in m.pump.items()}
    measurements = {f"heat{i}": rto.Measurement(b.heat, std=0.1) for i, b in m.boiler.items()}
    measurements |= {"boiler1": rto.Measurement(m.boiler[1].steam, std=0.1)}
    if committed:
        change: Any = {"min_up": "4h", "min_down": "4h", "start_cost": 15.0, "stop_cost": 15.0}
        units = {name: rto.Commitment(pump.turbine, **change) for name, pump in m.pump.items()}
        firing = m.boiler[5].standby.region[1]
        units["standby"] = rto.Commitment(firing, min_up="6h", min_down="3h", start_cost=200.0)
        options.setdefault("commitments", units)
    if accumulator:
        inputs |= {"charge": m.charge, "discharge": m.discharge}
        store = rto.Inventory(0.97 * m.charge - m.discharge, bounds=(0, 120), final=60)
        options.setdefault("inventories", {"accumulator": store})
    return rto.Process(
        m,
        inputs=inputs,
        measurements=measurements | {"bought": rto.Measurement(m.bought, std=0.1)},
        parameters={
            f"fouling{i}": rto.Parameter(b.fouling, std=0.03, bounds=(0.8, 1.3))
            for i, b in m.boiler.items()
        },
        disturbances={name: m.find_component(name) for name in week().columns},
        **options,
    )


def plant(
    *, cycles_per_hour: int = 1, accumulator: bool = False, **options: Any
) -> rto.SimulatedPlant:
    """Return the plant, with two fouled boilers, running through ``week()`` again and again."""
    hourly = week().to_dict("records")
    return rto.SimulatedPlant(
        process(accumulator=accumulator),
        start={"fouling2": 1.05, "fouling4": 1.02},
        schedule=lambda cycle: hourly[cycle // cycles_per_hour % len(hourly)],
        **options,
    )


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return a loop that estimates the fouling, and steers its moves."""
    return rto.Loop(process, plant, adaptation=rto.TwoStep(), blocks=STEERING)
