"""A case file with a closed-form optimum, for the store, OPC UA, report and command tests.

The profit is price * k * ln(1 + fuel) - fuel - (air - 2)^2, so the best fuel is price * k - 1.
"""

import pyomo.environ as pyo

import pyomo_rto as rto


def process(fuel="fuel", max_step=1.0):
    m = pyo.ConcreteModel("boiler")
    m.fuel, m.air = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.steam, m.stack = pyo.Var(initialize=1.0), pyo.Var(initialize=100.0)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.price = pyo.Param(initialize=6.0, mutable=True)
    m.raising = pyo.Constraint(expr=m.steam == m.k * pyo.log(1 + m.fuel))
    m.heating = pyo.Constraint(expr=m.stack == 100 + 10 * m.k * m.fuel)
    m.hot = pyo.Constraint(expr=m.stack <= 190)
    m.profit = pyo.Objective(expr=m.price * m.steam - m.fuel - (m.air - 2) ** 2, sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={
            fuel: rto.Input(m.fuel, bounds=(0.5, 10), max_step=max_step),
            "air": rto.Input(m.air, bounds=(0, None)),
        },
        measurements={
            "steam": rto.Measurement(m.steam, std=0.01),
            "stack": rto.Measurement(m.stack, std=0.5),
        },
        parameters={"k": rto.Parameter(m.k, bounds=(0.1, 5))},
        disturbances={"price": m.price},
    )


def plant():
    return rto.SimulatedPlant(process(), noise=0, start={"k": 1.1})
