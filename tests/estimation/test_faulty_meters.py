import json
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.models import williams_otto


class Faulty:
    """A plant with one meter that is off during some cycles."""

    def __init__(self, plant, tag, error, cycles):
        self.plant, self.tag, self.error, self.cycles = plant, tag, error, cycles
        self.write = plant.write

    def read(self):
        readings = self.plant.read()
        readings[self.tag] += self.error * (len(self.plant.truth) - 1 in self.cycles)
        return readings


def run(process, tag, error, cycles, **options):
    plant = Faulty(williams_otto.plant(seed=1), tag, error, cycles)
    return rto.Loop(process, plant, adaptation=rto.TwoStep(**options)).run(14).to_frame()


@pytest.mark.parametrize("tag", ["XA", "XB", "XG", "XP", "profit"])
def test_a_faulty_meter_stays_out_of_the_parameters(tag):
    process = williams_otto.true_process()
    frame = run(process, tag, 40 * process.tags[tag].std, range(4, 10))
    assert [tag in text for text in frame["gross_errors"]] == [4 <= i < 10 for i in range(14)]
    assert repr(tag) in frame.at[5, "reason"]
    for name in process.parameters:
        assert (abs(frame[name] - process.nominal[name]) < 4 * frame[f"std.{name}"]).all()
    assert frame["FB"][3:].to_numpy() == approx(process.optimize().inputs["FB"], abs=0.1)


def test_without_the_tests_it_leaks():
    process = williams_otto.true_process()
    frame = run(process, "XA", 0.02, range(4, 10), alpha=None)
    assert abs(frame.at[5, "k1"] - process.nominal["k1"]) > 10 * frame.at[5, "std.k1"]


@pytest.mark.parametrize("constrained", [False, True])
def test_a_wrong_model_accuses_no_meter(constrained):
    for seed, start in enumerate([(4, 80), (5.5, 75), (6, 100), (4.5, 95)]):
        plant = williams_otto.plant(constrained=constrained, start=start, seed=seed)
        process = williams_otto.process(constrained=constrained)
        history = rto.Loop(process, plant, move=rto.InputFilter(0.5)).run(12)
        assert set(history.to_frame()["gross_errors"]) == {""}


def test_a_meter_that_fails_under_a_wrong_model_is_still_found():
    sound = run(williams_otto.process(), "XG", 0.0, ())
    frame = run(williams_otto.process(), "XG", 0.02, range(7, 12))
    assert frame["gross_errors"].tolist() == [""] * 7 + ["XG"] * 5 + [""] * 2
    for name in ("FB", "T", "objective"):
        assert frame[name].to_numpy() == approx(sound[name].to_numpy(), rel=0.01)


def heater(extra=0.0, meters=4, **prior):
    m = pyo.ConcreteModel()
    m.u, m.k = pyo.Var(bounds=(0, 10), initialize=1.0), pyo.Param(initialize=2.0, mutable=True)
    m.y = pyo.Var(range(meters))
    m.gain = pyo.Constraint(range(meters), rule=lambda m, i: m.y[i] == m.k * m.u + extra * (i == 0))
    m.limit = pyo.Constraint(expr=m.y[0] <= 10)
    m.rate = pyo.Objective(expr=m.u, sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={"u": m.u},
        measurements={"y": rto.Measurement(m.y, std=0.01)},
        parameters={"k": rto.Parameter(m.k, **prior)},
    )


def test_a_measured_limit_is_kept_even_if_its_meter_is_suspected():
    plant = rto.SimulatedPlant(heater(extra=1.0), noise=0)
    frame = rto.Loop(heater(), plant).run(4).to_frame()
    assert set(frame["gross_errors"]) == {"y[0]"} and frame["k"].to_numpy() == approx(2.0)
    assert plant.truth[-1].outputs["y[0]"] == approx(10.0)


def test_an_output_that_the_model_always_gets_wrong_keeps_its_bias():
    plant = rto.SimulatedPlant(heater(extra=1.0), noise=0)
    process = heater()
    process.model.limit.deactivate()
    process.model.rate.set_value(-((process.model.y[0] - 9) ** 2))
    rto.Loop(process, plant).run(3)
    assert plant.truth[-1].outputs["y[0]"] == approx(9.0)


def test_of_two_meters_that_part_the_one_that_leapt_is_left_out():
    plant = Faulty(rto.SimulatedPlant(heater(meters=2), noise=0), "y[1]", 1.0, range(3, 6))
    frame = rto.Loop(heater(meters=2), plant).run(7).to_frame()
    assert frame["k"].to_numpy() == approx(2.0)
    assert frame["gross_errors"].tolist() == [""] * 3 + ["y[1]"] * 3 + [""]


@pytest.mark.parametrize("prior", [{}, {"std": 0.5}, {"bounds": (1.8, 3)}])
@pytest.mark.parametrize("errors", [(-10, -10), (-2, 0.7)])
def test_meters_that_fail_together_stay_out_of_the_parameters(errors, prior):
    plant = rto.SimulatedPlant(heater(), noise=0, schedule={6: {"k": 2.02}})
    for tag, error in zip(("y[1]", "y[2]"), errors, strict=True):
        plant = Faulty(inner := plant, tag, error, range(3, 8))
        plant.truth = inner.truth
    frame = rto.Loop(heater(**prior), plant).run(10).to_frame()
    assert frame["k"].to_numpy() == approx([2.0] * 6 + [2.02] * 4, abs=1e-4)
    assert frame["gross_errors"].tolist() == [""] * 3 + ["y[1], y[2]"] * 5 + [""] * 2


def test_a_real_change_beyond_a_bound_accuses_no_meter():
    plant = rto.SimulatedPlant(heater(), noise=0, schedule={3: {"k": 2.5}})
    frame = rto.Loop(heater(bounds=(1, 2.2)), plant).run(6).to_frame()
    assert set(frame["gross_errors"].dropna()) == {""} and frame["k"].iloc[-1] == approx(2.2)


def test_an_ordinary_step_of_a_lone_meter_on_a_limit_is_followed_after_one_move():
    plant = rto.SimulatedPlant(heater(meters=1), noise=0, schedule={3: {"k": 1.4}})
    history = rto.Loop(heater(meters=1), plant).run(5)
    assert history[3].code == "meter_test" and history[4].estimates["k"] == approx(1.4)
    assert history[4].setpoints["u"] == approx(10 / 1.4)


def test_a_real_change_against_a_tight_prior_is_followed():
    plant = rto.SimulatedPlant(heater(), noise=0, schedule={3: {"k": 2.5}})
    frame = rto.Loop(heater(std=0.005), plant).run(12).to_frame()
    assert set(frame["gross_errors"]) == {""} and frame["k"].iloc[-1] == approx(2.5, abs=1e-4)


def test_a_restart_keeps_what_the_tests_remember():
    def loop(plant):
        return rto.Loop(williams_otto.process(), plant)

    plants = [Faulty(williams_otto.plant(), "XG", 0.02, range(14, 19)) for _ in range(2)]
    whole, first, second = loop(plants[0]), loop(plants[1]), loop(plants[1])
    first.run(15)
    second.set_state(json.loads(json.dumps(first.get_state())))
    expected, found = whole.run(17)[-1], second.run(2)[-1]
    assert found.report["gross_errors"] == "XG"
    assert np.allclose([*found.estimates.values()], [*expected.estimates.values()], rtol=1e-6)


def test_the_uncertainty_is_a_covariance_even_without_redundancy():
    cycles = []
    watcher = SimpleNamespace(judge=lambda cycle: cycles.append(cycle) or True)
    rto.Loop(heater(meters=1), rto.SimulatedPlant(heater(meters=1)), analysis=watcher).run(1)
    assert cycles[0].uncertainty.covariance == approx(np.diag([1e-4, 0]), abs=1e-12)
    assert (cycles[0].uncertainty.covariance.diagonal() >= 0).all()
