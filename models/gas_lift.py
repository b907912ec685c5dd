"""The gas-lift rig of Matias, Oliveira, Le Roux and Jäschke (2022), whose runs were recorded.

Three wells share 7.5 sL/min of air, which lifts water from a pump. The aim is the most
``20 q1 + 10 q2 + 30 q3``, with the water flows ``q`` in L/min. The openings of the wells' valves
stand for the reservoir, and change during a run.

A run is a CSV file with the columns ``seconds``, ``pump_barg`` and, for each well,
``gas_setpoint1``, ``liquid1``, ``top_mbarg1`` and ``valve1`` (from 0 to 1). The runs are published
in the repository Process-Optimization-and-Control/ProductionOptRig. This module is a case file for
``pyomo-rto replay``.
"""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo

import pyomo_rto as rto

__all__ = ["WELLS", "model", "process"]

WELLS = (1, 2, 3)
_WORTH = {1: 20, 2: 10, 3: 30}
_WATER, _VISCOSITY = 996.57, 8.53e-4  # kg/m3, and Pa s
_AIR = 0.02897 / (8.314 * 296)  # kg/m3 for each Pa
_HEIGHT, _LENGTH, _BORE = 2.2, 4.0, 0.02  # m
_ATMOSPHERE = 1.01  # bar


def model() -> Any:
    """Build the steady model. Flows are in L/min, and pressures in bar or mbar gauge."""
    m = pyo.ConcreteModel("gas-lift rig")
    m.gas = pyo.Var(WELLS, bounds=(1, 5.5), initialize=2.5)
    m.liquid = pyo.Var(WELLS, domain=pyo.NonNegativeReals, initialize=7.0)
    m.bottom = pyo.Var(WELLS, bounds=(-0.5, None), initialize=0.17)
    m.top_pressure = pyo.Var(WELLS, initialize=7.0)
    m.opening = pyo.Param(WELLS, initialize={1: 0.8, 2: 0.4, 3: 0.6}, mutable=True)
    m.pump = pyo.Param(initialize=0.28, mutable=True)
    m.reservoir = pyo.Param(WELLS, initialize=0.2, mutable=True)
    m.top = pyo.Param(WELLS, initialize=0.65, mutable=True)
    m.inflow, m.riser, m.outflow = (pyo.Constraint(WELLS) for _ in range(3))
    for i in WELLS:
        volume = (m.liquid[i] + m.gas[i]) / 6e4  # m3/s
        water = _WATER * m.liquid[i] / 6e4  # kg/s
        total = water + _AIR * 1e5 * (m.bottom[i] + _ATMOSPHERE) * m.gas[i] / 6e4
        density = total / volume
        friction = 128 * _VISCOSITY * _LENGTH * volume / (math.pi * _BORE**4)
        drawdown = 1e9 * m.reservoir[i] * (water / m.opening[i]) ** 2 / _WATER
        m.inflow[i] = m.pump - m.bottom[i] == drawdown / 1e5
        m.riser[i] = (
            m.bottom[i] - m.top_pressure[i] / 1e3 == (9.81 * _HEIGHT * density + friction) / 1e5
        )
        m.outflow[i] = m.top_pressure[i] == 1e8 * m.top[i] * total**2 / density / 100
    m.supply = pyo.Constraint(expr=sum(m.gas.values()) <= 7.5)
    m.profit = pyo.Objective(expr=sum(_WORTH[i] * m.liquid[i] for i in WELLS), sense=pyo.maximize)
    return m


def process() -> rto.Process:
    """Return the model as a process, with the tags of the recorded runs."""
    m = model()
    sensors = {f"liquid{i}": rto.Measurement(m.liquid[i], std=0.2) for i in WELLS}
    sensors |= {f"top_mbarg{i}": rto.Measurement(m.top_pressure[i], std=2) for i in WELLS}
    return rto.Process(
        m,
        inputs={f"gas_setpoint{i}": m.gas[i] for i in WELLS},
        measurements=sensors,
        parameters={
            f"{name}{i}": rto.Parameter(m.component(name)[i], bounds=(0.01, 10))
            for name in ("reservoir", "top")
            for i in WELLS
        },
        disturbances={f"valve{i}": m.opening[i] for i in WELLS} | {"pump_barg": m.pump},
    )
