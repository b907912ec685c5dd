"""A unit that trips while its setpoint stands, so that only its status or its meters show it."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto

PUMPS = {"a": 1.0, "b": 1.3}  # the power for each unit of flow, so b is the standby


def station(command, status, meters):
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(list(PUMPS), bounds=(0, 100), initialize=0)
    m.made, m.power = (pyo.Var(list(PUMPS), initialize=0) for _ in range(2))
    m.on, m.off = Disjunct(list(PUMPS)), Disjunct(list(PUMPS))
    m.header = pyo.Var(initialize=5)
    m.held = pyo.Constraint(expr=m.header == 5)
    inputs, sensors = {}, {"header": rto.Measurement(m.header, std=0.1)}
    for k, appetite in PUMPS.items():
        rows = [m.flow[k] >= 30, m.made[k] == m.flow[k], m.power[k] == 9 + appetite * m.flow[k]]
        m.on[k].rows = pyo.ConstraintList(rule=rows)
        m.off[k].rows = pyo.ConstraintList(rule=[m.made[k] == 0, m.power[k] == 0])
        inputs[f"flow_{k}"] = m.flow[k]
        if command:
            m.on[k].indicator_var.value, m.off[k].indicator_var.value = False, True
            inputs[f"run_{k}"] = m.on[k].indicator_var
        else:
            m.off[k].rows.add(m.flow[k] == 0)
        if status:
            sensors[f"running_{k}"] = rto.Measurement(m.on[k].binary_indicator_var, std=0.01)
        if meters:
            sensors[f"made_{k}"] = rto.Measurement(m.made[k], std=0.5)
            sensors[f"power_{k}"] = rto.Measurement(m.power[k], std=0.5)
    m.state = Disjunction(list(PUMPS), rule=lambda m, k: [m.on[k], m.off[k]])
    m.supply = pyo.Constraint(expr=sum(m.made.values()) >= 60)
    m.cost = pyo.Objective(expr=sum(m.power.values()))
    return rto.Process(m, inputs=inputs, measurements=sensors)


class Station:
    """The plant. Its read-backs are its setpoints, whatever the pumps do."""

    def __init__(self, command):
        self.setpoints = {f"flow_{k}": 0.0 for k in PUMPS}
        self.setpoints |= {f"run_{k}": float(not command) for k in PUMPS}
        self.tripped, self.faults = False, {}

    def made(self, k):
        stopped = self.tripped and k == "a"
        return 0.0 if stopped else self.setpoints[f"flow_{k}"] * self.setpoints[f"run_{k}"]

    def read(self):
        found = self.setpoints | {"header": 5.0}
        for k, appetite in PUMPS.items():
            made = self.made(k)
            found |= {f"made_{k}": made, f"running_{k}": float(made > 0)}
            found[f"power_{k}"] = 9 + appetite * made if made else 0.0
        return found | self.faults

    def write(self, setpoints):
        self.setpoints |= setpoints


@pytest.mark.parametrize("command", [False, True])
@pytest.mark.parametrize(("status", "meters"), [(True, True), (True, False), (False, True)])
def test_the_standby_takes_over_until_the_tripped_pump_is_released(command, status, meters):
    plant, tag = Station(command), "run_a" if command else "flow_a"
    # Without a status, one pump's meters at zero could as well be the whole plant's shutdown.
    running = None if status else {"header": (1, None)}
    loop = rto.Loop(station(command, status, meters), plant, running=running)
    loop.run(2)
    assert (plant.made("a"), plant.made("b")) == pytest.approx((60, 0), abs=0.1)
    plant.tripped = True
    for record in loop.run(3)[2:]:
        assert f"'{tag}' has stopped by itself" in record.reason and tag not in record.setpoints
    assert plant.made("b") == pytest.approx(60, abs=0.1)

    plant.setpoints[tag], plant.tripped = 0.0, False
    loop.step()
    assert plant.made("a") == 0
    loop.release(tag)
    loop.run(2)
    assert (plant.made("a"), plant.made("b")) == pytest.approx((60, 0), abs=0.1)


def test_a_pump_that_fails_to_start_is_not_tried_again():
    plant = Station(False)
    plant.tripped = True
    history = rto.Loop(station(False, True, True), plant).run(4)
    assert "'flow_a' has not started its unit" in history[-1].reason
    assert ["flow_a" in record.setpoints for record in history] == [True, False, False, False]
    assert plant.made("b") == pytest.approx(60, abs=0.1)


@pytest.mark.parametrize(("status", "dead"), [(True, "running_a"), (False, "made_a")])
def test_one_dead_tag_is_no_trip(status, dead):
    plant = Station(False)
    loop = rto.Loop(station(False, status, True), plant)
    loop.run(2)
    plant.faults = {dead: 0.0}
    assert "by itself" not in loop.step().reason and plant.made("b") == 0
