import json
import logging

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from wrong_models import boilers, fermenter

import pyomo_rto as rto
from pyomo_rto.models import williams_otto


def run(process, plant, cycles=30, **options):
    stage = rto.ModifierAdaptation(**options)
    history = rto.Loop(process, plant, adaptation=stage).run(cycles)
    assert not [record.reason for record in history if "failed" in record.reason]
    return stage


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("start", williams_otto.STARTS)
def test_reaches_the_reactors_optimum_with_the_wrong_model(start, noise):
    plant = williams_otto.plant(start=start, noise=noise, seed=williams_otto.STARTS.index(start))
    run(williams_otto.process(), plant)
    assert plant.truth[-1].objective >= 0.995 * 191.221


def test_the_slopes_become_those_of_the_mismatch():
    stage = run(williams_otto.process(), williams_otto.plant(noise=0))
    assert stage.slopes["profit"] == approx({"FB": -17.681, "T": 4.686}, rel=0.02)


def constrained_reactor(true):
    return (williams_otto.true_process if true else williams_otto.process)(constrained=True)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(
    ("build", "start", "limits"),
    [
        (constrained_reactor, {"FB": 6.9, "T": 83}, {"limit_A": 0.12, "limit_G": 0.08}),
        (constrained_reactor, {"FB": 3.2, "T": 104}, {"limit_A": 0.12, "limit_G": 0.08}),
        (boilers, {}, {"enough": 150, "permit": 36}),
        (fermenter, {}, {"effluent": 300}),
        (fermenter, {"rate": 0.29, "feed": 38}, {"effluent": 300}),
    ],
)
def test_ends_near_a_constrained_optimum_untuned(build, start, limits, noise):
    plant = rto.SimulatedPlant(build(True), start=start, noise=noise)
    run(build(False), plant)
    end = plant.truth[-1]
    assert end.objective == approx(plant.process.optimize().objective, rel=0.02)
    for name, bound in limits.items():
        assert end.limits[name].excess <= 0.02 * bound


@pytest.mark.parametrize("rewritten", [{"unit": 1e5}, {"unit": 1e-5}, {"through_vars": True}])
def test_how_the_model_is_written_changes_no_decision(rewritten):
    paths = []
    for form in ({}, rewritten):
        plant = rto.SimulatedPlant(fermenter(True, **form), seed=3)
        run(fermenter(False, **form), plant, 15)
        paths.append(plant.to_frame()[["rate", "feed"]] / [form.get("unit", 1), 1])
    np.testing.assert_allclose(paths[1], paths[0], rtol=1e-4)


def test_an_exact_plant_comes_to_rest_and_a_noisy_one_keeps_a_small_probe():
    moves = []
    for noise in (0, 1):
        plant = williams_otto.plant(noise=noise)
        run(williams_otto.process(), plant, 40)
        moves.append(plant.to_frame()["T"].diff().abs().iloc[-10:].mean())
    assert moves[0] < 0.05 < moves[1] < 1.5


def test_follows_a_change_in_the_plant():
    change = {"k2": 1.3 * 7.2177e8}
    plant = williams_otto.plant(schedule={20: change})
    run(williams_otto.process(), plant, 45)
    assert plant.truth[-1].objective >= 0.995 * plant.process.optimize(change).objective


def test_biases_alone_meet_the_limits_without_excitation():
    plant = rto.SimulatedPlant(fermenter(True), noise=0)
    stage = run(fermenter(False), plant, gradients=False, filter=0.6)
    assert plant.truth[-1].limits["effluent"].excess == approx(0, abs=0.1)
    assert stage.slopes["sugar"] == {"rate": 0, "feed": 0}


def chain(gain, **sensor):
    m = pyo.ConcreteModel()
    m.u, m.a, m.b = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(), pyo.Var()
    m.first = pyo.Constraint(expr=m.a == gain * m.u - 0.5 * m.b)
    m.second = pyo.Constraint(expr=m.b == m.a)
    m.cap = pyo.Constraint(expr=m.b <= 4)
    m.profit = pyo.Objective(expr=m.b - 0.1 * m.u, sense=pyo.maximize)
    equation = m.first if sensor.get("equation") else None
    measurements = {"a": rto.Measurement(m.a, std=0.01, equation=equation)}
    if sensor.get("profit"):
        measurements["profit"] = rto.Measurement(m.profit, std=0.01)
    return rto.Process(m, inputs={"u": m.u}, measurements=measurements)


def test_set_up_raises_if_no_correction_reaches_anything():
    with pytest.raises(rto.ModelError, match=r"would change nothing.*equation=.*very Var.*units="):
        run(chain(1), rto.SimulatedPlant(chain(2)))


def test_set_up_reports_a_limit_that_no_correction_reaches(caplog):
    with caplog.at_level(logging.WARNING):
        stage = run(chain(1, profit=True), rto.SimulatedPlant(chain(2, profit=True)), 0)
    assert stage.unreached == ["cap"]
    assert "'cap'" in caplog.text


def test_a_named_equation_carries_the_correction_into_the_balances():
    plant = rto.SimulatedPlant(chain(2), noise=0)
    stage = run(chain(1, equation=True), plant, 12)
    assert plant.values["u"] == approx(3, abs=0.01)
    assert stage.biases["a"] == approx(3, abs=0.01)


def vessel(activity):
    """The heat that a reaction releases is limited, and only its product is measured."""
    m = pyo.ConcreteModel()
    m.feed, m.made, m.heat = pyo.Var(bounds=(1, 9), initialize=2), pyo.Var(), pyo.Var()
    m.activity = pyo.Param(initialize=activity, mutable=True)
    m.reaction = pyo.Constraint(expr=m.made == m.activity * pyo.sqrt(m.feed))
    m.release = pyo.Constraint(expr=m.heat == m.activity * m.feed)
    m.cooling = pyo.Constraint(expr=m.heat <= 6)
    m.profit = pyo.Objective(expr=9 * m.made - m.feed, sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={"feed": m.feed},
        measurements={"made": rto.Measurement(m.made, std=0.005)},
        parameters={"activity": m.activity},
    )


@pytest.mark.parametrize(("estimate", "feed"), [(None, 6 / 1.5), (False, 6 / 1.0)])
def test_a_declared_parameter_carries_the_readings_to_a_limit_without_a_meter(estimate, feed):
    plant, stage = rto.SimulatedPlant(vessel(1.5)), rto.ModifierAdaptation(estimate=estimate)
    last = rto.Loop(vessel(1.0), plant, adaptation=stage).run(12)[-1]
    assert last.target["feed"] == approx(feed, rel=0.01)
    assert stage.parameters == ({} if estimate is False else approx({"activity": 1.5}, rel=0.01))
    there = last.readings["feed"]
    assert last.objective == approx(9 * 1.5 * there**0.5 - there, rel=0.005)


def test_a_restored_loop_makes_the_same_decisions():
    def build():
        plant = williams_otto.plant(constrained=True, start=(6.9, 83))
        return williams_otto.loop(williams_otto.process(constrained=True), plant)

    first, second = build(), build()
    first.run(6)
    second.set_state(json.loads(json.dumps(first.get_state(), allow_nan=False)))
    second.plant.set_state(first.plant.get_state())
    for _ in range(5):
        assert second.step().setpoints == approx(first.step().setpoints, rel=1e-6)


def test_the_block_corrects_through_definitions_and_leaves_the_balances():
    m = pyo.ConcreteModel()
    m.u, m.y, m.profit = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(), pyo.Var()
    m.balance = pyo.Constraint(expr=m.y == 8 * m.u - m.u**2)
    m.earning = pyo.Constraint(expr=m.profit == 3 * m.y)
    m.goal = pyo.Objective(expr=m.profit, sense=pyo.maximize)
    m.modifiers = rto.blocks.Modifiers(inputs={"u": m.u}, outputs={"y": m.y})
    m.modifiers.bias["y"], m.modifiers.slope["y", "u"] = 1, 2
    pyo.assert_optimal_termination(pyo.SolverFactory("rto.ipopt").solve(m))
    assert (m.u.value, m.y.value, pyo.value(m.goal)) == approx((5, 15, 3 * (15 + 1 + 2 * 4)))
