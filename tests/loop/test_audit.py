"""The boiler's profit has a closed form, so every true gain here is worked out by hand."""

import dataclasses
import math

import boiler
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.loop import Record


def profit(fuel, air, price, k=1.1):
    return price * k * math.log(1 + fuel) - fuel - (air - 2) ** 2


def prices(cycle):
    return {"price": 6 + math.sin(cycle)}


def run(cycles=20, status=None, noise=0, schedule=prices, seed=0, **options):
    plant = rto.SimulatedPlant(
        boiler.process(), noise=noise, seed=seed, start={"k": 1.1}, schedule=schedule
    )
    if status is not None:
        plant.status = lambda: status(len(plant.truth) - 1, plant)
    process = boiler.process()
    return process, rto.Loop(process, plant, **options).run(cycles), plant.to_frame()


def gains(truth, baseline=lambda price: (1, 1)):
    rows = truth[["fuel", "air", "price"]].to_numpy()
    return np.array([profit(*row) - profit(*baseline(row[2]), row[2]) for row in rows])


@pytest.fixture(scope="module")
def plain():
    return run()


def test_the_gain_is_that_of_the_prices_that_came(plain):
    process, history, truth = plain
    audit = rto.audit(process, history)
    assert audit.gain == approx(gains(truth).sum(), rel=2e-3)
    assert audit.to_frame()["gain"].to_numpy() == approx(gains(truth), abs=0.02)
    assert audit.conclusive and audit.service_factor == 1
    assert "no times" in audit.remarks[0] and "fuel = 1, air = 1" in str(audit)
    assert len(audit.plot().axes) == 2


def test_a_baseline_that_is_given(plain):
    process, history, truth = plain
    audit = rto.audit(process, history, {"fuel": 3})
    assert audit.gain == approx(gains(truth, lambda _: (3, 1)).sum(), rel=5e-3)


def test_the_operators_habit_is_learnt_from_a_file(plain, tmp_path):
    process, history, truth = plain
    price = 6 + np.sin(np.arange(200) / 3)
    past = pd.DataFrame({"fuel": price / 2, "air": 1.5, "price": price})
    past.iloc[50:60, 0] = 0  # a shutdown is no habit
    past.index = pd.date_range("2025-01-01", periods=200, freq="h", name="time")
    past.to_csv(tmp_path / "before.csv")
    audit = rto.audit(process, history, tmp_path / "before.csv")
    assert audit.gain == approx(gains(truth, lambda price: (price / 2, 1.5)).sum(), rel=5e-3)
    assert "+0.5 price" in audit.baseline and "air = 1.5" in audit.baseline


def test_time_is_in_hours_and_a_gap_earns_nothing():
    process, history, truth = run(period="30min")
    assert rto.audit(process, history).gain == approx(gains(truth).sum() / 2, rel=2e-3)
    later = [dataclasses.replace(r, time=r.time + 36000 * (r.cycle >= 12)) for r in history]
    audit = rto.audit(process, rto.History(later, history.tags, about=history.about))
    assert (audit.gain, audit.service_factor) == approx((gains(truth).sum() / 2, 0.5), rel=2e-3)
    assert "1 gap, of 10 h" in audit.remarks[0]


@pytest.mark.parametrize(("period", "length"), [(None, 1), ("2h", 2)])
def test_numbered_rows_are_no_clock(period, length):
    plant = boiler.plant()
    read = plant.read
    plant.read = lambda: pd.DataFrame([read()], pd.Index([5 * len(plant.truth)], name="row"))
    process = boiler.process()
    history = rto.Loop(process, plant, period=period, screen=rto.SteadyState(tags=[])).run(6)
    assert rto.audit(process, history).duration == 6 * length


def test_cycles_without_readings_and_changed_tags_get_a_remark(plain):
    process, history, truth = plain
    records = [
        Record(r.cycle, "held", "", code="no_reading") if r.cycle in (8, 9) else r for r in history
    ]
    tags = {name: role for name, role in history.tags.items() if name != "stack"} | {
        "old": "measurement"
    }
    audit = rto.audit(process, rto.History(records, tags, about=history.about))
    assert audit.gain == approx(np.delete(gains(truth), [8, 9]).sum(), rel=2e-3)
    assert audit.service_factor == approx(0.9)
    assert all(words in str(audit) for words in ("lacks 'stack'", "lacks 'old'", "2 of 20 cycles"))


def test_one_wild_reading_does_not_count(plain):
    process, history, truth = plain
    records = list(history)
    records[15] = dataclasses.replace(records[15], readings=records[15].readings | {"steam": 9.0})
    audit = rto.audit(process, rto.History(records, history.tags, about=history.about))
    assert audit.gain == approx(gains(truth).sum(), rel=0.03)


def test_a_long_run_is_sampled(plain):
    process, history, truth = plain
    order = [*range(8), *np.random.default_rng(0).integers(8, 20, 3000)]
    records = [dataclasses.replace(history[i], cycle=n) for n, i in enumerate(order)]
    audit = rto.audit(process, rto.History(records, history.tags, about=history.about))
    assert audit.interval[0] < gains(truth)[order].sum() < audit.interval[1] < 1.05 * audit.gain
    assert (len(audit.to_frame()), audit.duration) == (400, 3008)


def mill(best, *, seen=True, sense=pyo.maximize):
    """The objective is a Var, two equations away from the meter."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 4), initialize=1.0)
    m.made, m.kg, m.worth, m.noise = (pyo.Var() for _ in range(4))
    m.milling = pyo.Constraint(expr=m.made == 10 - (m.u - best) ** 2)
    m.weighing = pyo.Constraint(expr=m.kg == 1000 * m.made)
    m.selling = pyo.Constraint(expr=m.worth == -3 * sense * m.made)
    m.humming = pyo.Constraint(expr=m.noise == m.u**2)
    m.goal = pyo.Objective(expr=m.worth, sense=sense)
    meter = rto.Measurement(m.kg, std=10) if seen else rto.Measurement(m.noise, std=0.01)
    return rto.Process(m, inputs={"u": m.u}, measurements={"y": meter})


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_a_loop_that_does_harm_is_found_out(sense):
    process = mill(3, sense=sense)
    history = rto.Loop(process, rto.SimulatedPlant(mill(1, sense=sense))).run(10)
    audit = rto.audit(process, history)
    assert audit.interval[0] < -9 * 3 * 4 < audit.interval[1] < -100  # the model claims +108


def test_what_no_sensor_sees_is_doubted():
    process = mill(3, seen=False)
    history = rto.Loop(process, rto.SimulatedPlant(mill(3, seen=False))).run(10)
    audit = rto.audit(process, history)
    assert audit.gain == approx(108, rel=1e-3) and audit.interval[0] < 0.5 * 108


def test_it_says_when_the_data_cannot_tell():
    process = mill(1.02)
    history = rto.Loop(process, rto.SimulatedPlant(mill(1), seed=1)).run(10)
    audit = rto.audit(process, history)
    assert not audit.conclusive and "cannot tell" in audit.remarks[0]


def test_periods_on_and_off_are_compared():
    def by_turns(cycle, plant):
        if off := cycle // 10 % 2:
            plant.write({"fuel": 4.0, "air": 1.0})
        return {"enabled": not off}

    process, history, truth = run(60, by_turns, noise=1, schedule=None)
    audit = rto.audit(process, history, {"fuel": 4})
    each = gains(truth, lambda _: (4, 1))
    assert (audit.service_factor, audit.on_off.periods) == (0.5, (3, 3))
    assert audit.on_off.interval[0] < each[25:30].mean() < audit.on_off.interval[1]
    assert audit.gain == approx(each.sum(), rel=0.05)
    assert audit.losses["switched off"] == approx(
        29 * (profit(5.6, 2, 6) - profit(4, 1, 6)), rel=0.03
    )


@pytest.mark.parametrize(
    ("status", "price", "cause", "each"),
    [
        ({"manual": ["air"]}, 6, "'air' in manual", 1.0),
        (
            {"bounds": {"fuel": (None, 4)}},
            6,
            "the operator's bound on 'fuel'",
            profit(5.6, 2, 6) - profit(4, 2, 6),
        ),
        ({}, 15, "the limit 'hot'", profit(10, 2, 15) - profit(90 / 11, 2, 15)),
    ],
)
def test_each_restriction_has_its_cost(status, price, cause, each):
    process, history, _ = run(10, lambda *_: status, schedule={0: {"price": price}})
    assert rto.audit(process, history).losses[cause] == approx(10 * each, rel=1e-3)


def test_back_off_has_its_cost():
    process, history, _ = run(12, schedule={0: {"price": 15}}, analysis=rto.BackOff(0.99))
    best = profit(90 / 11, 2, 15)
    assert rto.audit(process, history).losses["back-off"] == approx(
        sum(best - r.optimum for r in history), rel=0.01
    )


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_a_wider_confidence_holds_the_true_gain(seed):
    process, history, truth = run(12, noise=3, seed=seed)
    low, high = rto.audit(process, history, confidence=0.9999).interval
    assert low < gains(truth).sum() < high


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"baseline": {"fule": 1}}, "Did you mean 'fuel'"),
        ({"baseline": [1, 2]}, "not list"),
        ({"baseline": pd.DataFrame({"fuel": [1.0]})}, "no values of 'air'"),
        ({"confidence": 95}, "confidence"),
        ({"history": rto.History([], {"fuel": "input"})}, "No cycle"),
        ({"process": mill(1)}, "another process"),
    ],
)
def test_bad_arguments(plain, options, words):
    with pytest.raises(rto.RTOError, match=words):
        rto.audit(**{"process": plain[0], "history": plain[1]} | options)


class Ringing:
    """A boiler whose steam dips after each move and swings back, as under a controller."""

    def __init__(self):
        self.plant = rto.SimulatedPlant(boiler.process(max_step=0.8), start={"k": 1.1}, seed=0)
        self.write, self.fuel, self.swing, self.lost = self.plant.write, 1.0, 0j, 0.0

    def read(self):
        reading = self.plant.read()
        self.swing = (0.3 + 0.6j) * self.swing - 0.5 * (reading["fuel"] - self.fuel)
        self.fuel, self.lost = reading["fuel"], self.lost - 6 * self.swing.real
        return reading | {"steam": reading["steam"] + self.swing.real}


def test_a_transient_is_not_carried_to_the_baseline():
    """The readings are recorded as they came, for the loop's own screening is not the point."""
    plant, records = Ringing(), []
    for cycle in range(30):
        reading = plant.read()
        records.append(Record(cycle, "moved", "", readings=reading, estimates={"k": 1.1}))
        plant.write({"fuel": min(reading["fuel"] + 0.8, 5.6)})
    process, plain, _ = run(1)
    audit = rto.audit(process, rto.History(records, plain.tags))
    true = gains(plant.plant.to_frame()).sum() - plant.lost
    assert audit.interval[0] < true < audit.interval[1]
    assert audit.gain == approx(true, rel=0.1)


def assayed(best):
    """Only a laboratory sees what the mill makes."""
    m = mill(best).model
    result = rto.Measurement(m.made, std=0.01, delay="2h")
    hum = rto.Measurement(m.noise, std=0.01)
    return rto.Process(m, inputs={"u": m.u}, measurements={"lab": result, "hum": hum})


def test_a_late_result_counts_at_the_inputs_of_its_sample():
    plant = rto.SimulatedPlant(assayed(2), laboratory={"lab": "3h"})
    history = rto.Loop(assayed(3.2), plant, period="1h").run(20)
    true = sum(3 * (1 - (u - 2) ** 2) for u in plant.to_frame()["u"])
    audit = rto.audit(assayed(3.2), history)
    assert audit.interval[0] < true < audit.interval[1] < 2 * true  # the model claims over 250
    assert audit.gain == approx(true, rel=0.15)


def test_a_renamed_input_is_said_to_spoil_the_gain(plain):
    remarks = rto.audit(boiler.process(fuel="gas"), plain[1][:3]).remarks
    assert any("what the moves of 'fuel' earned" in remark for remark in remarks)
