import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo import dae
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.models import boiler_house, chemostat, reactor_train, williams_otto_dynamic


def lag(**options):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.u, m.x = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=0)
    m.d = pyo.Param(initialize=0.0, mutable=True)
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.dx[t] == m.u[t] + m.d - m.x[t])
    tags = {"inputs": {"u": m.u}, "disturbances": {"d": m.d}}
    sensor = rto.Measurement(m.x, std=0.1)
    return rto.DynamicProcess(m, time=m.t, measurements={"x": sensor}, **tags, **options)


LATE = lag(time_unit=60, dead_time={"u": 130})


@given(st.sampled_from([100, 70, 33.3, 10]), st.floats(100, 390))
def test_steps_follow_the_closed_form_with_dead_time_and_any_sampling(sample_time, when):
    plant = rto.DynamicPlant(
        LATE,
        period=100,
        sample_time=sample_time,
        start={"u": 1},
        noise=0,
        schedule={when: {"d": 5}},
    )
    plant.read()
    plant.write({"u": 3})
    for _ in range(4):
        plant.read()
    frame = plant.to_frame()
    t = frame.index.to_numpy()
    rise = [1 - np.exp(-np.maximum(t - start, 0) / 120) for start in (230, when)]
    assert frame["x"].to_numpy() == approx(1 + 2 * rise[0] + 5 * rise[1], abs=1e-5)
    assert np.diff(t) == approx(sample_time)
    assert frame["u"].tolist() == np.where(t > 100, 3, 1).tolist()


def test_the_reactors_step_response_has_the_recomputed_values():
    plant = williams_otto_dynamic.plant(noise=0, period=3600)
    plant.write({"FB": 5, "T": 90})
    profits = plant.read()["profit"][[600, 1200, 3600]].tolist()
    assert profits == approx([185.390, 188.043, 190.415], abs=1e-2)


@pytest.mark.parametrize("case", [boiler_house, chemostat, reactor_train])
def test_each_plant_settles_at_its_steady_optimum(case):
    best, plant = case.process(true=True).optimize(), case.plant(noise=0)
    plant.write(best.inputs)
    last = [plant.read() for _ in range(12)][-1].iloc[-1]
    assert dict(last[list(best.outputs)]) == approx(best.outputs, rel=1e-3)
    assert plant.process.steady(best.inputs) == approx(best.outputs, rel=1e-6)


def test_noise_has_the_stated_size_and_survives_a_restart():
    first, second = (
        rto.DynamicPlant(LATE, period=100, sample_time=0.1, start={"u": 1}) for _ in range(2)
    )
    assert first.read()["x"].std() == approx(0.1, rel=0.1)
    first.write({"u": 2})
    first.read()
    second.set_state(json.loads(json.dumps(first.get_state())))
    assert second.read().equals(first.read())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"period": 0}, "period must be"),
        ({"period": math.nan}, "period must be"),
        ({"period": 1, "sample_time": 2}, "must hold"),
        ({"period": 1, "sample_time": 1e-9}, "must hold"),
        ({"period": 1, "schedule": {5: {"D": 1}}}, "Did you mean 'd'"),
        ({"period": 1, "schedule": {-5: {"d": 1}}}, "time in the schedule"),
    ],
)
def test_a_wrong_set_up_is_named(options, words):
    with pytest.raises(rto.RTOError, match=words):
        rto.DynamicPlant(LATE, start={"u": 1}, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": -1}, "noise is a multiple"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"schedule": [(5, {"feed": 12})]}, "A schedule maps"),
    ],
)
def test_both_simulated_plants_refuse_the_same_mistakes(options, words):
    with pytest.raises(rto.ModelError, match=words):
        rto.DynamicPlant(LATE, period=1, start={"u": 1}, **options)
    with pytest.raises(rto.ModelError, match=words):
        rto.SimulatedPlant(chemostat.process(), **options)
