"""A loop that keeps commitments and levels, with and without a horizon."""

import itertools
import json
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from dynamic_programme import Unit, cheapest, process_of

import pyomo_rto as rto
from pyomo_rto.models import mill
from pyomo_rto.planning import stage

PRICES = mill.invented_prices(3)
HOUR = pd.Timedelta("1h")


class Tank:
    """A plant with one pump of fixed rate, that gives dated readings. It shares no code."""

    def __init__(self, times, prices, level=5.0, rate=0.0, demand=1.0):
        self.rows = iter(zip(times, prices, strict=False))
        self.level, self.rate, self.demand = level, rate, demand
        self.time, self.log, self.allowed = None, [], rto.stages.PlantStatus()

    def read(self):
        time, price = next(self.rows)
        if self.time is not None:
            self.level += (self.rate - self.demand) * (time - self.time) / HOUR
        self.time = time
        self.log.append([time, self.rate, self.level])
        row = {"rate0": self.rate, "price": price, "demand": self.demand, "tank": self.level}
        return pd.DataFrame([row], [time])

    def write(self, setpoints):
        self.rate = self.log[-1][1] = round(setpoints["rate0"], 6)

    def status(self):
        return self.allowed

    @property
    def running(self):
        return [int(rate > 0) for _, rate, _ in self.log]


def hours(count, start="2024-06-03", zone="Europe/Berlin"):
    return pd.date_range(start, periods=count, freq="h", tz=zone)


def tank_loop(plant, unit, bounds=(-100, 100), **options):
    options = {"period": "1h", "screen": rto.SteadyState(tags=[])} | options
    return rto.Loop(process_of([unit], bounds, bounds[0]), plant, **options)


def spells(states):
    """The state and the length of each spell that both begins and ends."""
    return [(on, len(list(group))) for on, group in itertools.groupby(states)][1:-1]


def mill_loop(forecast=PRICES, periods=8, plant=None, **options):
    plant = plant or mill.plant(PRICES)
    horizon = rto.Horizon(periods, forecast)
    return rto.Loop(mill.process(), plant, period="1h", horizon=horizon, **options)


def plan_in(record):
    return rto.Plan.from_dict(record.details["plan"])


def assert_kept(plant):
    assert all(100 <= state.disturbances["silo"] <= 900 for state in plant.truth)
    found = spells(state.inputs["feed"] > 0 for state in plant.operation)
    assert found and all(length >= (3 if on else 2) for on, length in found)


def test_a_horizon_that_sees_to_the_end_costs_what_the_dynamic_programme_finds():
    unit, prices = Unit({3: 2.0}, 2, 3, 25.0), [50, 10, 60, -5, 80, 90, 20, 70]
    plant = Tank(hours(8), prices)
    # After the end, power is so dear that the tank may only be drawn on.
    forecast = pd.DataFrame({"price": prices + [1e4] * 8, "demand": [1] * 8 + [0] * 8}, hours(16))
    horizon = rto.Horizon(9, forecast, gap=1e-6)
    rto.Loop(
        process_of([unit], (-0.5, 12.5), 4), plant, period="1h", horizon=horizon,
        screen=rto.SteadyState(tags=[]),
    ).run(8)  # fmt: skip
    starts = sum(np.diff([0, *plant.running]) > 0)
    best = cheapest([unit], prices, [1] * 8, 5, (0, 12), 4, [(False, 9)])
    assert 2 * np.dot(prices, plant.running) + 25 * starts == pytest.approx(best)


def test_the_mill_learns_its_parameters_and_buys_its_power_when_it_is_cheap():
    loop = mill_loop(periods=16)
    history = loop.run(25)
    assert_kept(loop.plant)
    assert history[-1].estimates == pytest.approx(mill.TRUTH, rel=0.02)
    power = np.array([state.outputs["power"] for state in loop.plant.operation])
    assert power @ PRICES["price"][:24] / power.sum() < 0.75 * PRICES["price"][:24].mean()
    assert any(
        "'mill' runs" in r.reason and "because 'price' is higher" in r.reason for r in history
    )
    planned = plan_in(history[10])
    assert history[11].readings["feed"] == pytest.approx(planned.inputs["feed"][0], abs=0.5)
    json.dumps([loop.get_state(), history[-1].details], allow_nan=False)


def test_nothing_is_compiled_once_the_loop_runs(monkeypatch):
    loop = mill_loop()
    loop.run(13)  # by now the mill has both run and rested
    import casadi

    monkeypatch.setattr(casadi, "Function", None)
    monkeypatch.setattr(casadi, "nlpsol", None)
    assert [record.report.get("plan") for record in loop.run(6)[13:]] == ["new"] * 6


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"analysis": [rto.BackOff(0.99), rto.ProfitTest()]},
        lambda: {"move": rto.InputFilter(0.7)},
        lambda: {"move": rto.MovePenalty(1e-3)},
        lambda: {"adaptation": rto.ModifierAdaptation()},
    ],
    ids=["gates", "filter", "penalty", "modifiers"],
)
def test_the_other_stages_still_apply(options):
    loop = mill_loop(**options())
    history = loop.run(16)
    assert_kept(loop.plant)
    assert {record.report.get("plan") for record in history} == {"new"}
    assert loop.plant.operation[13].inputs["feed"] > 100  # at the day's lowest price


def test_back_off_does_not_take_the_filling_of_a_silo_for_an_error():
    history = mill_loop(analysis=[rto.BackOff(0.99), rto.ProfitTest()]).run(12)
    # The meter and the estimates leave a few tonnes of doubt, in a silo of 800.
    assert max(record.report.get("back_off.silo.upper", 0) for record in history) < 20
    assert not any("predicted gain, " in record.reason for record in history)


def test_a_gate_that_refuses_everything_is_overruled_only_for_a_level():
    class Never:
        def judge(self, cycle):
            return rto.stages.Verdict(False, "not today")

    loop = mill_loop(analysis=Never())
    history = loop.run(9)
    assert [record.status for record in history[:7]] == ["held"] * 7
    assert "the limit 'silo.lower' is violated" in history[7].reason
    assert min(state.disturbances["silo"] for state in loop.plant.truth) >= 100


def test_without_a_horizon_the_loop_keeps_the_times_and_the_levels():
    prices = pd.DataFrame({"price": [-30, 40] * 4 + [-20] * 12 + [50] * 20})
    plant = mill.plant(prices)
    rto.Loop(mill.process(), plant, period="1h").run(40)
    assert_kept(plant)
    levels = [state.disturbances["silo"] for state in plant.truth]
    assert min(levels) < 200 and max(levels) > 800


@pytest.mark.parametrize(("cost", "runs"), [(29.0, 1), (31.0, 0)])
def test_without_a_horizon_a_start_has_to_pay_within_its_minimum_time(cost, runs):
    plant = Tank(hours(1), [-10])
    tank_loop(plant, Unit({2: 1.0}, min_up=3, start_cost=cost)).step()
    assert plant.running == [runs]


def test_the_starts_of_any_24_hours_are_limited():
    plant = Tank(hours(27), itertools.cycle([-10, 10]))
    tank_loop(plant, Unit({2: 1.0}, max_starts=2)).run(27)
    assert np.flatnonzero(plant.running).tolist() == [0, 2, 24, 26]


@pytest.mark.parametrize("periods", [None, 2])
def test_a_restart_in_mid_spell_and_a_minimum_time_longer_than_the_horizon(tmp_path, periods):
    prices = [-90, *[5] * 6]
    plant, forecast = Tank(hours(7), prices), pd.DataFrame({"price": prices}, hours(7))
    for cycles in (2, 5):
        horizon = periods and rto.Horizon(periods, forecast)
        with tank_loop(plant, Unit({2: 1.0}, 5), horizon=horizon, store=tmp_path / "a") as loop:
            loop.run(cycles)
    assert plant.running == [1, 1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("minutes", "running"),
    [
        ([0, 60, 120, 180], [1, 1, 1, 0]),
        ([0, 60, 180], [1, 1, 0]),  # a cycle is skipped
        ([20, 60, 120, 180, 240], [1, 1, 1, 1, 0]),  # the start is late
        ([0.05, 60, 120, 180], [1, 1, 1, 0]),  # but three seconds are only jitter
        ([0, 60, 10, 70, 130], [1, 1, 1, 1, 0]),  # the plant's clock is set back
    ],
)
def test_minimum_times_go_by_the_plants_clock(minutes, running):
    plant = Tank(hours(1)[0] + pd.to_timedelta(minutes, "min"), [-90, 5, 5, 5, 5], demand=0.0)
    tank_loop(plant, Unit({2: 1.0}, min_up=3)).run(len(minutes))
    assert plant.running == running


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_the_clock_changes_shift_neither_a_minimum_time_nor_the_forecast(day):
    times, prices = hours(12, day), [30, -90, *range(10, 20)]
    plant = Tank(times, prices)
    forecast = pd.DataFrame({"price": prices}, times.tz_convert("UTC"))
    history = tank_loop(plant, Unit({2: 1.0}, 3), horizon=rto.Horizon(6, forecast)).run(6)
    assert plant.running == [0, 1, 1, 1, 0, 0]
    frame = plan_in(history[1]).to_frame()
    assert (list(frame.index), list(frame["price"])) == (list(times[1:7]), prices[1:7])
    assert f"runs until {times[4]:%H:%M}" in history[1].reason


def test_short_cycles_plan_on_whole_hours():
    times = hours(1)[0] + pd.to_timedelta([40, 45], "min")
    forecast = pd.DataFrame({"price": [1.0, 2.0, 3.0]}, hours(3))
    horizon = rto.Horizon(3, forecast, period="1h")
    record = tank_loop(Tank(times, [1, 1]), Unit({2: 1.0}), period="5min", horizon=horizon).step()
    assert list(plan_in(record).times) == [times[0], *hours(4)[1:]]


def test_a_trip_overrides_the_minimum_up_time_and_begins_a_rest():
    plant = Tank(hours(6), [-10] * 6)
    loop = tank_loop(plant, Unit({2: 1.0}, min_up=5, min_down=2), horizon=rto.Horizon(4))
    loop.run(2)
    plant.rate = 0.0
    history = loop.run(2)
    assert plant.running == [1, 1, 0, 0]
    assert not any(record.code in ("solve_failed", "stage_failed") for record in history)


def test_the_operators_bounds_override_the_minimum_up_time():
    plant = Tank(hours(3), [-10] * 3)
    loop = tank_loop(plant, Unit({2: 1.0}, min_up=5), horizon=rto.Horizon(4))
    loop.step()
    plant.allowed = rto.stages.PlantStatus(bounds={"rate0": (0, 0)})
    assert "'unit0' cannot finish its minimum time" in loop.step().reason
    assert plant.running == [1, 0]


@pytest.mark.parametrize("horizon", [None, rto.Horizon(6)])
@pytest.mark.parametrize(("level", "price"), [(-4, 100), (15, -100)])
def test_a_level_beyond_its_bounds_is_brought_back(horizon, level, price):
    plant = Tank(hours(8), [price] * 8, level)
    tank_loop(plant, Unit({2: 1.0}), (0, 11), horizon=horizon).run(8)
    levels = [level for *_, level in plant.log]
    assert np.abs(np.diff(levels[:5])).tolist() == [1] * 4 and all(0 <= x <= 11 for x in levels[4:])


def test_a_flow_that_no_meter_sees_is_learnt_from_the_level():
    def process(leak):
        m = pyo.ConcreteModel()
        m.flow = pyo.Var(bounds=(0, 10), initialize=4)
        m.cost = pyo.Objective(expr=m.flow)
        tank = rto.Inventory(m.flow - 4 - leak, bounds=(0, 40))
        return rto.Process(m, inputs={"flow": m.flow}, inventories={"tank": tank})

    plant = rto.SimulatedPlant(process(0.6), start={"tank": 10})
    rto.Loop(process(0.0), plant, period="1h").run(80)
    levels = plant.to_frame()["tank"]
    assert levels.min() >= 0 and levels.iloc[-1] < 1


def test_the_simulated_plant_integrates_over_the_loops_period():
    plant = rto.SimulatedPlant(mill.process(), start={"silo": 300, "feed": 100}, noise=0)
    rto.Loop(mill.process(), plant, period="20min", advisory=True).run(4)
    assert list(plant.to_frame()["silo"]) == pytest.approx([300, 315, 330, 345])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda frame: None, "there is no forecast, so the last good one is used"),
        (lambda frame: 1 / 0, "the forecast failed (ZeroDivisionError"),
        (lambda frame: frame[:3], "lacks 5 periods, and is filled from the last good one"),
        (lambda frame: frame.mask(frame.index.to_series() == 4, math.inf), "lacks 1 period,"),
        (lambda frame: frame.assign(prize=1), "cannot be used (The forecast's column 'prize'"),
    ],
)
def test_a_bad_forecast_is_filled_from_the_last_good_one(spoil, words):
    def forecast(cycle):
        rows = PRICES[cycle.number : cycle.number + 8]
        return spoil(rows) if cycle.number else rows

    record = mill_loop(forecast).run(2)[1]
    assert words in record.reason
    assert plan_in(record).disturbances["price"][:7] == pytest.approx(list(PRICES["price"][1:8]))


def test_a_price_that_the_plant_does_not_report_comes_from_the_forecast():
    plant = mill.plant(PRICES)
    read = plant.read
    plant.read = lambda: {name: x for name, x in read().items() if name != "price"}
    assert [r.readings["price"] for r in mill_loop(plant=plant).run(2)] == list(PRICES["price"][:2])


def test_without_a_new_plan_the_loop_follows_the_last_and_then_single_periods(monkeypatch):
    loop = mill_loop(PRICES[10:].reset_index(drop=True), 6, mill.plant(PRICES[10:]))
    planned = plan_in(loop.run(4)[3])

    def late(solver, outlook, gap, seconds, last):
        return replan(solver, outlook, gap, 1e-9, last)

    replan = stage.replan
    monkeypatch.setattr(stage, "replan", late)
    history = loop.run(20)[4:]
    assert [record.report["plan"] for record in history] == ["last"] * 5 + ["none"] * 15
    assert "no plan was found (the time limit was reached)" in history[0].reason
    feeds = [state.inputs["feed"] for state in loop.plant.operation[4:9]]
    assert feeds == pytest.approx(planned.inputs["feed"][1:], abs=2)
    assert_kept(loop.plant)


@pytest.mark.parametrize("horizon", [None, rto.Horizon(6)])
def test_a_budget_is_kept_across_cycles_and_renewed_at_midnight(horizon):
    m = pyo.ConcreteModel()
    m.rate0 = pyo.Var(bounds=(0, 10), initialize=0)
    m.gain = pyo.Objective(expr=pyo.log(1 + m.rate0), sense=pyo.maximize)
    budgets = {"gas": rto.Budget(m.rate0, limit=12, per="day")}
    process = rto.Process(m, inputs={"rate0": m.rate0}, budgets=budgets)
    plant, screen = Tank(hours(6, "2024-06-03 20:00"), [0] * 6), rto.SteadyState(tags=[])
    rto.Loop(process, plant, period="1h", horizon=horizon, screen=screen).run(6)
    rates = [rate for _, rate, _ in plant.log]
    expected = [10, 2, 0, 0, 10, 2] if horizon is None else [3, 3, 3, 3, 0.5, 0.5]
    assert rates == pytest.approx(expected, abs=0.3) and sum(rates[:4]) <= 12 + 1e-4


def test_a_peak_that_has_been_paid_for_is_used_again():
    m = pyo.ConcreteModel()
    m.rate0 = pyo.Var(bounds=(0, 10), initialize=0)
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.gain = pyo.Objective(expr=m.price * m.rate0 - m.rate0**2 / 2, sense=pyo.maximize)
    peaks = {"grid": rto.PeakCharge(m.rate0, price=24 * 3, per="day")}
    process = rto.Process(
        m, inputs={"rate0": m.rate0}, disturbances={"price": m.price}, peaks=peaks
    )
    plant, screen = Tank(hours(3), [9, 2, 7]), rto.SteadyState(tags=[])
    rto.Loop(process, plant, period="1h", horizon=rto.Horizon(1), screen=screen).run(3)
    # The first hour bears a 24th of the charge, and so stops 3 short of its optimum.
    assert [rate for _, rate, _ in plant.log] == pytest.approx([6, 2, 6], abs=0.15)


def test_a_what_if_plans_again(tmp_path):
    with mill_loop(store=tmp_path / "run.db", move=rto.MovePenalty(1e-4)) as loop:
        loop.step()
    (record,) = rto.History.load(tmp_path / "run.db")
    assert record.setpoints["feed"] > 60
    assert rto.what_if(mill.process(), record).inputs == pytest.approx(record.setpoints)
    dear = rto.what_if(mill.process(), record, {"price": 500})
    assert dear.inputs["feed"] == 0 and "planned again: 'mill' rests" in dear.remark
    assert rto.what_if(mill.process(), record, {"price": -5}).inputs["feed"] == pytest.approx(120)


def test_the_operator_can_move_a_levels_bound():
    loop = mill_loop()
    loop.set_limits({"silo.lower": 450})
    assert min(plan_in(loop.step()).levels["silo"]) >= 450


def test_a_loop_without_a_clock_says_so():
    assert "give it period=" in rto.Loop(mill.process(), mill.plant()).step().reason
    with pytest.raises(rto.ModelError, match="Give the loop period="):
        rto.Loop(mill.process(), mill.plant(), horizon=rto.Horizon(4))


@pytest.mark.parametrize(
    ("horizon", "words"),
    [
        (lambda: 24, "takes a Horizon"),
        (lambda: rto.Horizon(0), "periods must be a whole number"),
        (lambda: rto.Horizon(10**9), "from 1 to 2,000 periods"),
        (lambda: rto.Horizon(["1h", "-1h"]), "Each of the periods"),
        (lambda: rto.Horizon(["1h"], period="1h"), "not both"),
        (lambda: rto.Horizon(4, {"prize": [1]}), "Did you mean 'price'"),
    ],
)
def test_a_wrong_horizon_is_refused_at_once(horizon, words):
    with pytest.raises(rto.RTOError, match=words):
        rto.Loop(mill.process(), mill.plant(), period="1h", horizon=horizon())
