"""The steam plant in a loop, through the hours in which the power price peaks."""

import pytest

import pyomo_rto as rto
from pyomo_rto.models import steam_plant


def test_the_loop_follows_the_price_into_another_mode():
    hours = steam_plant.week().loc[[2, 18]].to_dict("records")
    truth = steam_plant.process()
    plant = rto.SimulatedPlant(truth, noise=0, schedule={0: hours[0], 1: hours[1]})
    night, evening = rto.Loop(truth, plant).run(2)
    states = [
        truth.simulate(r.setpoints | hour) for r, hour in zip((night, evening), hours, strict=True)
    ]
    assert [state.objective for state in states] == pytest.approx([night.optimum, evening.optimum])
    assert not any(state.violations for state in states)
    assert states[0].mode != states[1].mode
    assert evening.optimum < evening.objective
