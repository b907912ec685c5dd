"""Faults that begin early, or that hide, on a furnace whose limit has only one meter."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_rto as rto

STDS = {"T": 1.0, "o2": 0.03, "made": 0.03}


def furnace(fuel, feed, k=1.0, steepness=1.0):
    hot = 500 + k * (300 + steepness * (6 * fuel - 8 * feed - 220))
    return {"T": hot, "o2": 9 - 0.09 * fuel - 0.05 * feed, "made": feed * (hot - 450) / 400}


def process(fitted=True, reference=False):
    """The optimum lies on the limit of 800 K, with the fuel at 55.3 and the feed at 14."""
    m = pyo.ConcreteModel()
    m.fuel, m.feed = pyo.Var(bounds=(10, 100), initialize=35), pyo.Var(bounds=(2, 20), initialize=8)
    m.k, m.y = pyo.Param(initialize=1.0, mutable=True), pyo.Var(list(STDS), initialize=5)
    m.law = pyo.Constraint(list(STDS), rule=lambda m, y: m.y[y] == furnace(m.fuel, m.feed, m.k)[y])
    m.tubes = pyo.Constraint(expr=m.y["T"] <= 800)
    m.profit = pyo.Objective(
        expr=30 * m.y["made"] - 0.8 * m.fuel - 0.9 * m.feed**2, sense=pyo.maximize
    )
    meters = {y: rto.Measurement(m.y[y], std=std) for y, std in STDS.items()}
    if reference:
        meters["lab"] = rto.Measurement(m.y["T"], std=1, reference=True, delay=0)
    return rto.Process(
        m,
        inputs={"fuel": rto.Input(m.fuel, max_step=5), "feed": rto.Input(m.feed, max_step=1)},
        measurements=meters,
        parameters={"k": rto.Parameter(m.k, bounds=(0.3, 3))} if fitted else {},
    )


class Furnace:
    def __init__(self, spoil=lambda cycle, read: {}, steepness=1.0, offset=0.0, off=()):
        self.spoil, self.steepness, self.offset, self.off = spoil, steepness, offset, off
        self.set, self.truth, self.random = (
            {"fuel": 35.0, "feed": 8.0},
            [],
            np.random.default_rng(0),
        )

    def read(self):
        inputs = self.set | {"fuel": self.set["fuel"] + self.offset}
        outputs = furnace(**inputs, steepness=self.steepness)
        self.truth.append(inputs | outputs)
        read = inputs | {y: x + STDS[y] * self.random.normal() for y, x in outputs.items()}
        return read | self.spoil(len(self.truth) - 1, read)

    def status(self):
        return {"enabled": len(self.truth) - 1 not in self.off}

    def write(self, setpoints):
        self.set = self.set | setpoints


def run(plant, cycles, model=None, **options):
    history = rto.Loop(model or process(), plant, **options).run(cycles)
    return history, pd.DataFrame(plant.truth)


@pytest.mark.parametrize(("dead", "off"), [(range(3), ()), (range(11, 16), range(10, 13))])
def test_a_read_back_that_dies_while_nobody_sets_it_is_no_start_for_a_step(dead, off):
    history, truth = run(Furnace(lambda n, read: {"fuel": 0.0} if n in dead else {}, off=off), 22)
    assert {history[n].code for n in dead} == {"read_back"}
    assert truth["fuel"].min() == 35 and truth["T"].iloc[-1] == approx(800, abs=2)


@pytest.mark.parametrize("adaptation", [rto.TwoStep, rto.ModifierAdaptation])
@pytest.mark.parametrize(("onset", "level"), [(0, 726), (4, 775)])
def test_a_meter_that_sticks_on_the_way_and_keeps_its_noise_is_found(onset, level, adaptation):
    noise = np.random.default_rng(1).normal(size=20)
    plant = Furnace(lambda n, read: {"T": level + noise[n]} if n >= onset else {})
    history, truth = run(plant, 20, adaptation=adaptation())
    assert "T" in history[-1].bad and truth["T"].max() < 830 and truth["T"].iloc[-1] < 802


@pytest.mark.parametrize("reading", [math.nan, 0.0])
def test_a_missing_meter_makes_the_loop_no_bolder_than_a_dead_one(reading):
    plant = Furnace(lambda n, read: {"T": reading} if n else {}, steepness=1.6)
    assert run(plant, 15, process(fitted=False))[1]["T"].max() < 800


def test_a_meter_at_the_end_of_its_range_teaches_no_slope():
    assert run(Furnace(lambda n, read: {"T": min(read["T"], 780)}), 14)[1]["T"].max() < 803


@pytest.mark.parametrize("offset", [1.5, -3.0])
def test_an_input_that_settles_beside_its_setpoint_is_allowed_for(offset):
    history, truth = run(Furnace(offset=offset), 22)
    assert history[-1].report["offset.fuel"] == approx(offset)
    assert truth["T"].iloc[-1] == approx(800, abs=2)


def test_a_meter_that_was_wrong_from_the_start_is_believed_once_it_is_mended():
    history, truth = run(Furnace(lambda n, read: {"T": read["T"] + 60 * (n < 4)}), 16)
    assert not history[-1].bad and truth["T"].iloc[-1] == approx(800, abs=2)


def test_a_change_from_kelvin_to_celsius_is_never_believed():
    plant = Furnace(lambda n, read: {"T": read["T"] - 273.15 * (n >= 12)})
    assert run(plant, 28, process(fitted=False))[1]["T"].max() < 805


def test_a_trip_is_a_shutdown_although_only_one_meter_falls_to_zero():
    cold = {"T": 300.0, "o2": 20.9, "made": 0.0}
    history, _ = run(Furnace(lambda n, read: cold if 12 <= n < 16 else {}), 18)
    assert [record.code == "shutdown" for record in history[11:]] == [0, 1, 1, 1, 1, 0, 0]


def test_a_loop_that_starts_on_a_cold_plant_writes_nothing():
    cold = {"T": 300.0, "o2": 20.9, "made": 0.0, "fuel": 0.0, "feed": 0.0}
    assert {record.code for record in run(Furnace(lambda n, read: cold), 3)[0]} == {"shutdown"}


def test_an_analysers_spike_beside_a_reference_result_is_no_offset():
    results = {}

    def spoil(n, read):
        return {"lab": results.setdefault(n // 4, read["T"])} | ({"T": 1200.0} if n == 12 else {})

    history, truth = run(Furnace(spoil), 16, process(reference=True), period="1h")
    assert abs(history[-1].report["offset.T"]) < 3 and truth["T"].max() < 803


def test_a_first_result_with_a_slipped_decimal_point_does_no_harm():
    class Sampled(Furnace):
        def read(self):
            row, now = super().read(), len(self.truth) - 1
            rows = {3600.0 * now: {k: x for k, x in row.items() if k != "T"}}
            if now % 4 == 3:
                rows[3600.0 * (now - 3)] = {"T": self.truth[-4]["T"] / (10 if now == 3 else 1)}
            return pd.DataFrame.from_dict(rows, "index").reindex(columns=list(row)).sort_index()

    history, truth = run(Sampled(), 30, process(fitted=False))
    assert "is left out until the next agrees" in history[3].reason
    assert truth["T"].max() < 805 and truth["T"].iloc[-1] == approx(800, abs=3)


def test_wrong_arguments_are_named():
    with pytest.raises(rto.ModelError, match="from 9 down to 1"):
        rto.Loop(process(), Furnace(), running={"feed": (9, 1)})
    loop = rto.Loop(process(), Furnace())
    with pytest.raises(rto.DataError, match="argument of its own"):
        loop.release(["T"])
    with pytest.raises(rto.DataError, match="mappings"):
        loop.set_limits([1])
