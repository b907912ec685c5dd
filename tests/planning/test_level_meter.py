"""A tank whose level meter fails, or whose plant never seems steady."""

import json
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_rto as rto

PRICES = pd.DataFrame({"price": ([20.0] * 6 + [90.0] * 6) * 4})


def works():
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=50.0, mutable=True)
    m.flow, m.power = pyo.Var(bounds=(0, 100), initialize=40), pyo.Var(initialize=56)
    m.motor = pyo.Constraint(expr=m.power == m.flow + 0.01 * m.flow**2)
    m.cost = pyo.Objective(expr=m.price * m.power)
    return rto.Process(
        m,
        inputs={"flow": m.flow},
        measurements={"power": rto.Measurement(m.power, std=0.3)},
        disturbances={"price": m.price},
        inventories={"tank": rto.Inventory(m.flow - 40, bounds=(50, 350), final=200, std=1)},
    )


class Tank:
    """``fault`` changes the level's reading from cycle 3 on. With ``dated``, rows have times."""

    def __init__(self, fault=None, dated=False):
        self.fault, self.dated, self.flow, self.leak = fault, dated, 40.0, 0.0
        self.levels, self.noise, self.faults = [], np.random.default_rng(0), {}

    def read(self):
        cycle = len(self.levels)
        self.levels.append(self.levels[-1] + self.flow - 40 - self.leak if cycle else 120.0)
        level = self.levels[-1] + self.noise.normal()
        power = self.flow + 0.01 * self.flow**2 + 0.3 * self.noise.normal()
        row = {"flow": self.flow, "power": power, "price": PRICES["price"][cycle], "tank": level}
        if self.fault and cycle >= 3:
            row["tank"] = self.fault(self, cycle, level)
        row |= self.faults
        return pd.DataFrame([row], [3600.0 * cycle]) if self.dated else row

    def write(self, setpoints):
        self.flow = setpoints["flow"]


def loop_on(plant, **options):
    options = {"horizon": rto.Horizon(8, PRICES)} | options
    return rto.Loop(works(), plant, period="1h", **options)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda plant, cycle, level: 0.0, "has leapt"),
        (lambda plant, cycle, level: 500 + plant.noise.normal(), "has leapt"),
        (lambda plant, cycle, level: plant.levels[2], "is stuck"),
        (lambda plant, cycle, level: plant.levels[2] + plant.noise.normal(), "is stuck"),
        (lambda plant, cycle, level: math.nan, "reads nan"),
        (lambda plant, cycle, level: -9999.0, "sentinel"),
    ],
)
def test_the_flows_give_the_level_while_its_meter_is_out(fault, words):
    loop = loop_on(plant := Tank(fault))
    record = loop.run(14)[-1]
    assert words in record.bad["tank"] and "from the flows" in record.reason
    assert record.readings["tank"] == pytest.approx(plant.levels[-1], abs=15)
    assert min(plant.levels) >= 50 and max(plant.levels) <= 350

    restarted = loop_on(plant)
    restarted.set_state(json.loads(json.dumps(loop.get_state(), allow_nan=False)))
    assert "tank" in restarted.step().bad
    plant.fault = None
    assert not restarted.run(2)[-1].bad


def test_a_spike_is_passed_over():
    sound, spiking = Tank(), Tank(lambda plant, cycle, level: 0.0 if cycle == 4 else level)
    loop_on(sound).run(8)
    history = loop_on(spiking).run(8)
    assert [record.cycle for record in history if record.bad] == [4]
    assert spiking.levels == pytest.approx(sound.levels, abs=10)  # its margin is a little wider


@pytest.mark.parametrize("cycles", [1, 3])
def test_a_true_loss_that_no_flow_explains_is_believed_in_the_next_cycle(cycles):
    loop = loop_on(plant := Tank())
    loop.run(5)
    plant.leak = 130.0
    loop.run(cycles)
    plant.leak = 0.0
    assert [record.cycle for record in loop.run(2) if record.bad] == [5]


def test_a_level_that_the_engineer_gives_is_believed():
    loop = loop_on(Tank(lambda plant, cycle, level: 0.0))
    loop.run(5)
    loop.set_values({"tank": 77.0})
    record = loop.step()
    assert record.readings["tank"] == 77 and not record.bad


def test_a_level_that_a_stage_has_touched_is_not_taken_for_the_engineers():
    class Rounding(rto.TwoStep):
        def adapt(self, cycle):
            cycle.values["tank"] += 1e-9
            return super().adapt(cycle)

    loop = loop_on(Tank(lambda plant, cycle, level: 0.0), adaptation=Rounding())
    assert "has leapt" in loop.run(5)[-1].bad["tank"]


def test_the_forecast_stands_in_for_a_bad_reading():
    loop = loop_on(plant := Tank())
    loop.run(6)
    plant.faults = {"price": math.nan}
    record = loop.step()
    assert record.readings["price"] == 90 and "price" in record.bad and plant.flow < 40


def test_the_level_is_kept_after_the_only_source_of_a_price_has_run_out():
    plant = Tank()
    plant.faults = {"price": None}
    record = loop_on(plant, horizon=rto.Horizon(4, PRICES[:4])).run(12)[-1]
    assert record.bad == {"price": "is missing"} and record.report["plan"] == "new"
    assert min(plant.levels) >= 50 and max(plant.levels) <= 350


@pytest.mark.parametrize("adaptation", [rto.TwoStep, rto.ModifierAdaptation])
@pytest.mark.parametrize("horizon", [None, rto.Horizon(8, PRICES)])
def test_the_wait_for_a_steady_state_empties_and_overfills_no_tank(adaptation, horizon):
    plant = Tank(dated=True)  # one row in a cycle shows no steady state for some cycles
    history = loop_on(plant, horizon=horizon, adaptation=adaptation()).run(12)
    assert not any(record.code == "stage_failed" for record in history)
    assert min(plant.levels) >= 50 and max(plant.levels) <= 350
