"""The untuned loop on models that are wrong, and on plants that never rest."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.benchmarks import gas_lift, tennessee_eastman, transient, wrong_models
from pyomo_rto.models import dynamic_limits
from pyomo_rto.models.random_plants import KINDS, RandomPlant


def cooled(response, *, curved=0.0):
    """Profit rises with the rate, until the duty reaches 350. All duties agree at the start."""
    m = pyo.ConcreteModel()
    m.rate = pyo.Var(bounds=(0, 100), initialize=30)
    m.duty, m.revenue = pyo.Var(), pyo.Var()
    m.fouling, m.price = (pyo.Param(initialize=x, mutable=True) for x in (0.0, 1.0))
    m.heat = pyo.Constraint(expr=m.duty == 200 + response * (m.rate - 30) + m.fouling)
    m.sales = pyo.Constraint(expr=m.revenue == 10 * m.rate - curved * m.rate**2)
    m.cooling = pyo.Constraint(expr=m.duty <= 350)
    m.profit = pyo.Objective(expr=m.revenue - m.price * m.rate, sense=pyo.maximize)
    return m


def process(m, max_step=None, **roles):
    meters = {name: rto.Measurement(m.component(name), std=0.2) for name in ("duty", "revenue")}
    return rto.Process(
        m, inputs={"rate": rto.Input(m.rate, max_step=max_step)}, measurements=meters, **roles
    )


def fouled(response, schedule):
    m = cooled(response)
    return rto.SimulatedPlant(process(m, parameters={"fouling": m.fouling}), schedule=schedule)


BIASES = lambda: rto.ModifierAdaptation(gradients=False)  # noqa: E731


@pytest.mark.parametrize("adaptation", [rto.TwoStep, BIASES])
@pytest.mark.parametrize("times", [2.2, 4.0, 8.0])
def test_a_limit_that_responds_more_than_modelled_settles(adaptation, times):
    plant = fouled(3.0 * times, {})
    rto.Loop(process(cooled(3.0)), plant, adaptation=adaptation()).run(30)
    assert plant.to_frame()["duty"].tail(8).to_numpy() == approx(350, abs=times)


def test_a_linear_model_heeds_the_revenue_as_it_falls():
    plant = rto.SimulatedPlant(process(cooled(1.0, curved=0.1)))
    rto.Loop(process(cooled(1.0)), plant).run(25)
    assert plant.to_frame()["rate"].tail(5).to_numpy() == approx(45, abs=3)


def test_the_published_form_does_not():
    plant = rto.SimulatedPlant(process(cooled(1.0, curved=0.1)))
    rto.Loop(process(cooled(1.0)), plant, adaptation=rto.TwoStep(bias=False)).run(8)
    assert plant.values["rate"] == approx(100)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_wrong_model_earns_most_of_the_gain(kind):
    plant = RandomPlant(kind, inputs=2, seed=500)
    history = rto.Loop(plant.process(), plant).run(plant.cycles)
    assert plant.score() > 0.7
    assert "probe" not in {record.code for record in history}


def test_a_drift_does_not_shrink_the_steps_until_a_limit_is_lost():
    plant = wrong_models.plant_of("drift", 8)  # the limit drifts by 3.6 std in a cycle
    rto.Loop(plant.process(), plant).run(plant.cycles)
    assert np.median(plant.excesses()[-20:]) < 3


@pytest.mark.parametrize("change", ["drift", "load"])
def test_a_back_off_keeps_its_probability_when_the_plant_changes_between_cycles(change):
    shifts = (
        np.random.default_rng(0).normal(0, 2, 120) if change == "load" else 0.5 * np.arange(120)
    )
    plant, m = fouled(3.0, lambda cycle: {"fouling": shifts[cycle]}), cooled(3.0)
    model = process(m, parameters={"fouling": rto.Parameter(m.fouling, bounds=(-200, 200))})
    rto.Loop(model, plant, analysis=rto.BackOff(0.95)).run(120)
    duty = plant.to_frame()["duty"][20:]
    assert (duty > 350).mean() <= 0.1 and duty.mean() > 340


class Swinging:
    """Frames in which the fouling swings too fast for any cycle to be steady."""

    def __init__(self):
        self.rate, self.time, self.random = 30.0, 0, np.random.default_rng(0)

    def read(self):
        times, self.time = self.time + np.arange(30.0), self.time + 30
        noise = self.random.normal(0, 0.2, (2, 30))
        duty = 200 + 3 * (self.rate - 30) + 20 + 4 * np.sin(times / 7) + noise[0]
        table = {"rate": self.rate, "duty": duty, "revenue": 10 * self.rate + noise[1]}
        return pd.DataFrame(table, times)

    def write(self, setpoints):
        self.rate = setpoints["rate"]


@pytest.mark.parametrize(("adaptation", "waits"), [(rto.TwoStep, 2), (rto.ModifierAdaptation, 15)])
def test_a_plant_that_never_rests_is_optimised_after_the_longest_wait(adaptation, waits):
    plant = Swinging()
    history = rto.Loop(process(cooled(3.0)), plant, adaptation=adaptation()).run(70)
    assert [record.code for record in history].count("unsteady") == waits
    assert plant.rate == approx(30 + 130 / 3, abs=1.5)


class Upset(Swinging):
    """It swings in the cycles ``during``, and from the first of them its duty is ``step`` lower."""

    def __init__(self, during, *, step=0.0, start=30.0, curved=0.0):
        super().__init__()
        self.during, self.step, self.rate, self.curved = during, step, start, curved

    def read(self):
        cycle, frame = self.time // 30, super().read()
        if cycle not in self.during:
            frame["duty"] -= 4 * np.sin(frame.index / 7)
        frame["duty"] -= self.step * (cycle >= self.during[0])
        frame["revenue"] -= self.curved * self.rate**2
        return frame


def test_a_step_during_a_long_upset_is_not_taken_for_a_slope():
    plant = Upset(range(1, 12), step=30.0)
    frame = rto.Loop(process(cooled(3.0), max_step=0.2), plant).run(18).to_frame()
    assert set(frame["structure"].dropna()) == {"right"}


def test_slopes_that_cannot_be_checked_do_not_carry_the_plant_away():
    plant = Upset(range(2, 99), start=5.0, curved=0.08)
    frame = rto.Loop(process(cooled(3.0), max_step=8.0), plant).run(14).to_frame()
    assert frame["structure"].iloc[-1] == "wrong"
    last_steady, box = frame["rate"][1], 100 * frame["trust_region"][1]
    assert frame["rate"].max() == approx(last_steady + box)


@pytest.mark.parametrize(("settling_time", "length"), [(None, 1), (600, 6)])
def test_a_bound_on_weak_evidence_is_tried_for_a_settling_time(settling_time, length):
    def build(true):
        m = pyo.ConcreteModel()
        m.a, m.b = (pyo.Var(bounds=(0, 1), initialize=x) for x in (1.0, 0.5))
        m.y = pyo.Var()
        m.law = pyo.Constraint(expr=m.y == (0.4 if true else 1) * m.a - 20 * (m.b - 0.5) ** 2 - 9)
        m.profit = pyo.Objective(expr=m.y, sense=pyo.maximize)
        sensors = {"y": rto.Measurement(m.y, std=0.2)}
        return rto.Process(m, inputs={"a": m.a, "b": m.b}, measurements=sensors)

    plant = rto.SimulatedPlant(build(True))
    stage = rto.ModifierAdaptation(
        gradients=settling_time and rto.TransientGradients(settling_time=settling_time)
    )
    history = rto.Loop(build(False), plant, adaptation=stage).run(6 + 2 * length)
    tried = [record for record in history if "'a' is tried off its upper bound" in record.reason]
    assert np.diff([record.cycle for record in tried]).tolist() == [1] * (length - 1)
    assert tried and all(record.setpoints.get("a", 0) < 0.92 for record in tried)


def test_a_sound_plant_that_rings_has_no_meter_accused_and_no_input_thrown_across_its_range():
    start = {"feed": 0.64, "heat": 0.27, "purge": 0.04}  # far beyond a limit
    stage = rto.ModifierAdaptation(gradients=rto.TransientGradients(settling_time="2.5h"))
    plant = dynamic_limits.plant("recycle", start=start)
    frame = rto.Loop(dynamic_limits.process("recycle"), plant, adaptation=stage).run(12).to_frame()
    assert not frame["reason"].str.contains("left out").any()
    assert frame[list(start)].diff().abs().max().max() < 0.3


def test_the_guard_does_not_seek_a_margin_far_beyond_the_trust_region():
    assert transient.final_miss("reactor train", 5) < 10  # or the inputs fly from end to end


def test_transients_end_on_both_limits_of_a_plant_with_a_dead_time():
    assert transient.final_miss("evaporator", 0) < 1


def test_the_rigs_own_setpoints_are_advised(shared):
    ours, theirs = gas_lift.replay(shared / "data/gas_lift_rig/HRTO_results_trial_1.csv")
    assert ours.notna().all(axis=1).mean() > 0.8
    assert ours.median().to_numpy() == approx(theirs.median().to_numpy(), abs=0.05)


def test_the_tennessee_eastman_model_has_the_published_base_cost_and_optimum():
    process = tennessee_eastman.case.process()
    assert process.simulate().objective == approx(170.6, rel=0.02)
    # The model is calibrated at the base case alone, far from Ricker's optimum.
    assert process.optimize().objective == approx(114.3, rel=0.05)
