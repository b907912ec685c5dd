"""A valve that is shut, with its flow's equation outside the terms."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_rto as rto
from pyomo_rto.process.optimization import Optimization


def valve(gain, *, fitted=True, shut=lambda u: u == 0):
    m = pyo.ConcreteModel()
    m.gain, m.price = pyo.Param(initialize=gain, mutable=True), pyo.Param(default=2, mutable=True)
    m.u, m.flow = pyo.Var(bounds=(0, 100), initialize=30), pyo.Var(bounds=(0, 500))
    m.law = pyo.Constraint(expr=m.flow == m.gain * m.u)
    m.state = Disjunction(expr=[[shut(m.u)], [m.u >= 5]])
    m.profit = pyo.Objective(expr=m.price * m.flow - 0.015 * m.flow**2 - m.u, sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={"u": m.u},
        measurements={"flow": rto.Measurement(m.flow, std=0.2)},
        parameters={"gain": m.gain} if fitted else None,
        disturbances={"price": m.price},
    )


@pytest.mark.parametrize("shut", [lambda u: u == 0, lambda u: u <= 0], ids=["equal", "at most"])
@pytest.mark.parametrize("analysis", [list, rto.ProfitTest, rto.BackOff])
def test_a_valve_stays_shut_until_it_pays_to_open_it(analysis, shut):
    plant = rto.SimulatedPlant(valve(1.2), schedule={2: {"price": 0.3}, 8: {"price": 2}})
    loop = rto.Loop(valve(1.0, shut=shut), plant, analysis=analysis())
    openings = loop.run(10).to_frame()["u"].tolist()
    assert openings[3:9] == [0.0] * 6
    assert openings[9] == pytest.approx((2 * 1.2 - 1) / (0.03 * 1.2**2), abs=0.3)


def test_a_negative_bias_does_not_keep_a_valve_open():
    plant = rto.SimulatedPlant(valve(0.8), start={"price": 0.3}, noise=0)
    history = rto.Loop(valve(1.0, fitted=False), plant).run(2)
    assert history.to_frame()["u"].tolist() == [30.0, 0.0]


def test_a_zero_bound_that_the_plant_could_cross_stays_a_limit():
    m = pyo.ConcreteModel()
    m.u, m.demand = pyo.Var(bounds=(0, 100), initialize=30), pyo.Param(default=0, mutable=True)
    m.eta = pyo.Var(bounds=(0.1, 1), initialize=0.8)
    m.fuel, m.smoke, m.vent, m.loss = (pyo.Var(bounds=(0, None)) for _ in range(4))
    m.laws = pyo.ConstraintList()
    m.laws.add(m.fuel * m.eta == m.u)
    m.laws.add(m.smoke == 3 * m.fuel)
    m.laws.add(m.vent == m.u - m.demand)
    m.laws.add(m.loss == 2 * m.vent)
    m.fire = Disjunction(expr=[[m.u <= 40, m.eta == 0.8], [m.u >= 40, m.eta == 0.9]])
    m.cost = pyo.Objective(expr=m.fuel)
    sensors = {y: rto.Measurement(m.component(y), std=0.1) for y in ("smoke", "loss")}
    process = rto.Process(m, inputs={"u": m.u}, measurements=sensors, disturbances={"d": m.demand})
    assert Optimization(process).floors == ["smoke.lower"]
