import logging
import math
from datetime import datetime, timedelta, timezone

import boiler
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_rto as rto
from pyomo_rto.loop import Record, health


def loop_with(change=None, **options):
    """The boiler with noise. From cycle 10 on, ``change`` gets its plant and each reading."""
    plant = rto.SimulatedPlant(
        boiler.process(), start={"k": 1.1}, schedule=lambda n: {"price": 6 + math.sin(n)}
    )
    read = plant.read

    def changed():
        reading = read()
        return reading | (change(plant) or {} if change and len(plant.truth) > 10 else {})

    plant.read = changed
    return rto.Loop(boiler.process(), plant, **options)


def first_alarms(history):
    found = {}
    for record in history:
        for alarm in record.alarms:
            found.setdefault((alarm.code, alarm.subject), record.cycle)
    return found


def ageing(plant):
    plant.values["k"] *= 0.998


@pytest.mark.parametrize(
    ("change", "alarm", "by"),
    [
        (lambda plant: {"steam": math.nan}, ("meter", "steam"), 21),
        (lambda plant: {"price": math.nan}, ("holds", ""), 29),
        (lambda plant: setattr(plant, "status", lambda: {"manual": ["air"]}), ("input", "air"), 21),
        (lambda plant: setattr(plant, "write", lambda setpoints: []), ("writes", ""), 15),
        (ageing, ("drift", "k"), 70),
    ],
)
def test_each_cause_raises_its_alarm_in_time(change, alarm, by, caplog):
    history = loop_with(change).run(by + 3)
    assert 10 < first_alarms(history)[alarm] <= by
    (standing,) = (a for a in history[-1].alarms if a[:2] == alarm)
    logged = [
        r
        for r in caplog.records
        if r.levelno == logging.WARNING and standing.action in r.getMessage()
    ]
    assert len(logged) <= 2 and logged


def test_an_estimate_on_its_bound_and_the_alarm_s_end():
    monitor = health.Monitor({"k": (0.1, 5)})
    estimates = [5.0] * 12 + [4.9]
    records = [
        Record(i, "held", "", optimum=1.0, estimates={"k": k}) for i, k in enumerate(estimates)
    ]
    assert [len(monitor.update(r, None)) for r in records] == [0] * 11 + [1, 0]


def test_gains_that_do_not_come_true():
    """The model expects much from more air. In the plant, more air only costs."""
    process, truth = boiler.process(), boiler.process()
    m = process.model
    m.raising.set_value(m.steam == m.k * pyo.log(1 + m.fuel) + 0.5 * (m.air - 1))
    plant = rto.SimulatedPlant(
        truth, start={"fuel": 5, "air": 2}, schedule=lambda n: {"price": 6 + math.sin(n) / 10}
    )
    assert first_alarms(rto.Loop(process, plant).run(12)) == {("gains", ""): 8}


def test_a_sound_run_with_a_step_and_a_day_off_raises_none():
    def eventful(plant):
        plant.values["k"] = 1.1 if len(plant.truth) < 40 else 0.9
        plant.status = lambda: {"enabled": not 70 < len(plant.truth) < 110}

    assert first_alarms(loop_with(eventful).run(150)) == {}


def test_alarms_go_on_across_a_restart(tmp_path):
    for cycles in (15, 8):
        with loop_with(lambda plant: None, store=tmp_path / "run.db") as loop:
            loop.plant.status = lambda: {"manual": ["air"]}
            loop.run(cycles)
    assert "for 23 cycles" in rto.History.load(tmp_path / "run.db")[-1].alarms[0].cause


def test_the_alarms_of_format_1_are_worked_out():
    records = [Record(i, "held", "waiting", code="unsteady") for i in range(25)]
    (alarm,) = health.standing(rto.History(records))
    assert "waiting for a steady state" in alarm.cause and "steady-state test" in alarm.action


@pytest.mark.parametrize(("minutes", "expected"), [(30, False), (32, True)])
def test_a_loop_has_stopped_after_three_periods(minutes, expected):
    last = datetime.now(timezone.utc) - timedelta(minutes=minutes)
    records = [
        Record(i, "held", "", clock=last - timedelta(minutes=10 * (4 - i))) for i in range(5)
    ]
    assert bool(health.stopped(rto.History(records))) == expected


def test_a_limit_that_no_setpoints_can_keep():
    """The least fuel gives a stack of 105.5 degrees."""
    loop = rto.Loop(boiler.process(), boiler.plant())
    loop.set_limits({"hot": 103})
    assert first_alarms(loop.run(13)) == {("limit", "hot"): 11}
    loop.set_limits({"hot": 190})
    assert not loop.step().alarms


def gain_alarms(gains, code="optimum"):
    """Whether the alarm stands after each pair of a predicted and a real gain, on a scale of 10."""
    monitor, previous, found = health.Monitor(), Record(0, "moved", "", code=code), []
    for cycle, gain in enumerate(gains):
        details = {"gain": gain, "setup": {"scale": 10.0}}
        record = Record(cycle, "moved", "", optimum=1.0, code=code, details=details)
        found.append(bool(monitor.update(record, previous)))
    return found


def test_probes_and_trifles_raise_no_alarm_about_gains():
    assert gain_alarms([[1.0, 0.0]] * 8)[-1]
    assert not any(gain_alarms([[1.0, 0.0]] * 30, code="probe"))
    assert not any(gain_alarms([[0.03, 0.0]] * 30))


def test_an_alarm_about_gains_stands_until_half_come_true():
    standing = gain_alarms([[1.0, 0.0]] * 8 + [[1.0, 1.0]] * 10)
    assert standing == [False] * 7 + [True] * 8 + [False] * 3


def test_one_bad_move_is_seen_through_a_noisy_meter():
    """It falls short by 4.5 standard deviations of a reading, so by only 3.2 of a difference."""
    predicted = np.r_[0, 2.5, [0.3] * 19]

    def raised(real, seed):
        seen = np.diff(np.cumsum(real) + np.random.default_rng(seed).standard_normal(21))
        return any(gain_alarms(np.c_[predicted[1:], seen].tolist()))

    assert sum(raised(np.r_[0, -2, [0] * 19], seed) for seed in range(20)) >= 18
    assert not any(raised(predicted, seed) for seed in range(20))


@pytest.mark.parametrize(("pace", "step", "expected"), [(0.002, 0, True), (0, 0.2, False)])
def test_a_drift_is_seen_through_scatter_and_a_step_is_none(pace, step, expected):
    monitor, found = health.Monitor(), False
    for cycle in range(130):
        k = 1 - pace * cycle - step * (cycle > 55) + 0.02 * (-1) ** (cycle // 10)
        record = Record(cycle, "moved", "", optimum=1.0, estimates={"k": k}, code="optimum")
        found |= bool(monitor.update(record, None))
    assert found == expected
