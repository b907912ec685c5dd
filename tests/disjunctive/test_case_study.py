"""The three-process case of Serralunga et al. (2014), against values from a separate script."""

import numpy as np
import pytest

import pyomo_rto as rto
from pyomo_rto.models import three_processes as case
from pyomo_rto.models import williams_otto


def run(make, cycles=41, **options):
    plant = case.plant(**{"noise": 0, **options})
    history = make(plant).run(cycles)
    F3 = np.array([state.inputs["F1"] - state.inputs["F2"] for state in plant.truth])
    assert len(F3) == cycles
    assert not ((F3 > 33 + 1e-6) & (F3 < 37 - 1e-6)).any()
    return plant, history


def costs(plant):
    return rto.design_cost(plant), rto.design_cost(plant, first=20)


def test_doing_nothing():
    plant = rto.SimulatedPlant(case.true_process())
    for _ in range(41):
        plant.read()
    assert costs(plant) == pytest.approx((2676.77, 1338.38), abs=0.05)


def test_constraint_adaptation_ignores_the_noise():
    plant, history = run(lambda plant: case.published_loop(plant, slopes=False), noise=1)
    points = history.to_frame()[["F1", "F2"]].to_numpy()[3:7]
    assert points == pytest.approx(
        np.array([[104, 80.2], [101.6, 80.08], *[[100, 80]] * 2]), abs=1e-3
    )
    assert costs(plant) == pytest.approx((931.38, 322.64), abs=0.1)
    assert rto.design_cost(history, case.true_process()) == pytest.approx(931.38, abs=0.1)
    assert rto.design_cost(plant, last=2) + rto.losses(plant)[2] / 2 == pytest.approx(
        165.7, abs=0.05
    )


def test_the_published_modifiers():
    total, tail = costs(run(case.published_loop)[0])
    assert 420 < total < 470
    assert tail < 8


def test_the_waived_penalty_never_settles():
    waived = rto.MovePenalty(0.05, waive=["contract.choice", "band.choice"])
    assert costs(run(lambda plant: case.published_loop(plant, move=waived))[0])[1] > 30


@pytest.mark.parametrize(("informed", "most"), [(True, 210), (False, 427.6)])
def test_the_default_beats_the_paper(informed, most):
    total, tail = costs(run(lambda plant: case.loop(case.process(informed=informed), plant))[0])
    assert total < most
    assert tail < 8


def test_the_design_cost_follows_a_moving_optimum():
    truth = williams_otto.true_process()
    plant = rto.SimulatedPlant(truth, schedule={1: {"FA": 2.2}})
    for _ in range(3):
        plant.read()
    lost = [truth.optimize(x).objective - truth.simulate(x).objective for x in ({}, {"FA": 2.2})]
    assert rto.design_cost(plant) == pytest.approx(lost[0] / 2 + 1.5 * lost[1])
    with pytest.raises(rto.DataError, match="cycles 0 to 2"):
        rto.design_cost(plant, last=3)
    with pytest.raises(rto.ModelError):
        rto.design_cost(rto.History())
