"""Off-line plans, against a dynamic programme, closed forms and the transformed block."""

import io
import itertools
import json
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from dynamic_programme import Unit, cheapest, process_of
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto
from pyomo_rto.blocks import MultiPeriod
from pyomo_rto.models import mill, waterworks
from pyomo_rto.planning.prices import price_tags
from pyomo_rto.process.economic_problem import EconomicProblem


def random_case(seed):
    rng = np.random.default_rng(seed)
    units = [
        Unit(
            {
                int(r): float(rng.uniform(0.5, 1.5) * r)
                for r in rng.choice(4, rng.integers(1, 3)) + 1
            },
            *map(int, rng.integers(0, 5, 2)),
            *rng.choice([0.0, 20.0, 60.0], 2).tolist(),
            max_starts=[None, 1, 2][rng.integers(3)],
        )
        for _ in range(rng.integers(1, 3))
    ]
    count = rng.integers(3, 9)
    frame = pd.DataFrame(
        {"price": rng.uniform(-30, 100, count), "demand": rng.integers(0, 3, count)}
    )
    past = [[None, (True, 1), (False, 1), (True, 3)][rng.integers(4)] for _ in units]
    ages = {
        word: {f"unit{i}": 3600 * p[1] for i, p in enumerate(past) if p and p[0] is on}
        for word, on in (("running", True), ("stopped", False))
    }
    best = cheapest(units, frame["price"], frame["demand"], 5, (0, 12), 4, past)
    return process_of(units, (0, 12), 4), frame, ages, best


def by_block(process, forecast, start, transformation=None, solver="highs", **options):
    m = pyo.ConcreteModel()
    m.plan = MultiPeriod(process=process, forecast=forecast, start=start, **options)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    plan = m.plan.to_plan()
    assert plan.objective == pytest.approx(m.plan.total(), rel=1e-6, abs=1e-6)
    return plan


def pump(price=1.0, sense=pyo.minimize, **links):
    """A pump without modes, whose power is the square of its flow."""
    m = pyo.ConcreteModel()
    m.flow, m.power = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(initialize=1)
    m.price = pyo.Param(initialize=price, mutable=True)
    m.curve = pyo.Constraint(expr=m.power == m.flow**2)
    m.money = pyo.Objective(expr=int(sense) * m.price * m.power, sense=sense)
    step = links.pop("max_step", None)
    options = {"inventories": {"tank": rto.Inventory(m.flow - 4, bounds=(0, 100))}}
    options |= {key: x(m) if callable(x) else x for key, x in links.items()}
    inputs = {"flow": rto.Input(m.flow, max_step=step)}
    return rto.Process(m, inputs=inputs, disturbances={"price": m.price}, **options)


@given(st.integers(0, 10_000))
@settings(max_examples=12)
def test_a_plan_costs_what_the_dynamic_programme_finds(seed):
    process, frame, ages, best = random_case(seed)
    if best == math.inf:
        with pytest.raises(rto.SolveError, match="No plan was found: at best"):
            process.plan(frame, {"tank": 5}, **ages)
    else:
        assert process.plan(frame, {"tank": 5}, **ages).objective == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_the_transformed_block_agrees_with_the_dynamic_programme(transformation):
    cases = [case for case in map(random_case, range(6)) if case[-1] < math.inf]
    assert len(cases) > 2
    for process, frame, ages, best in cases:
        plan = by_block(process, frame, {"tank": 5}, transformation, **ages)
        assert plan.objective == pytest.approx(best, rel=2e-4, abs=1e-4)


def test_a_process_with_its_own_transformation_plans_on_the_block():
    units, frame = [Unit({3: 2.0}, 2, 2, 10.0)], {"price": [5, 1, 9, 2, 7], "demand": [1] * 5}
    process = process_of(units, (0, 9), 4, solver="highs", transformation="gdp.hull")
    best = cheapest(units, frame["price"], frame["demand"], 4, (0, 9), 4)
    assert process.plan(frame, {"tank": 4}).objective == pytest.approx(best)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_convex_pump_spreads_its_flow_inversely_to_the_price(sense):
    prices = np.array([1.0, 2.0, 4.0, 3.0])
    plan = pump(sense=sense).plan({"price": prices}, {"tank": 50})
    assert plan.inputs["flow"] == pytest.approx(16 / prices / (1 / prices).sum(), rel=5e-3)
    assert plan.objective == pytest.approx(int(sense) * 256 / (1 / prices).sum(), rel=1e-5)
    assert plan.prices["tank"] == pytest.approx([32 / (1 / prices).sum()] * 4, rel=1e-2)
    assert plan.levels["tank"][-1] == 50  # without a final level, it ends where it began


def test_under_negative_prices_the_cost_is_on_the_curve_and_not_on_its_chord():
    # The tank has room for a flow of 13 in all, and the square is worth most where it is steep.
    plan = pump().plan({"price": [-1.0, -2.0]}, {"tank": 95})
    assert plan.inputs["flow"] == pytest.approx([3, 10], abs=1e-5)
    assert plan.objective == pytest.approx(-209, rel=1e-6)


def test_the_mill_under_negative_prices_matches_an_enumeration():
    prices, best = [-40.0, -55.0, 30.0, -45.0, -20.0], math.inf
    process = mill.process(commitments=None)
    for feeds in itertools.product([0, *range(60, 121, 5)], repeat=4):
        levels = 800 + np.cumsum(np.array(feeds) - 55)
        if levels.max() <= 900:
            last = min(120, 955 - levels[-1])
            feeds = (*feeds, last if last >= 60 else 0)
            powers = [0.8 + 0.02 * x + 1e-4 * x**2 if x else 0 for x in feeds]
            best = min(best, np.dot(prices, powers))
    assert process.plan({"price": prices}, {"silo": 800}).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("head", [False, True])
def test_the_search_finds_the_optimum_of_the_block(head):
    process = waterworks.process(head=head)
    frame = {"price": [60, 140, 50], "demand": waterworks.demand(range(4, 7))}
    plan = process.plan(frame, {"reservoir": 3.0})
    block = by_block(process, frame, {"reservoir": 3.0}, solver="rto.gdp")
    assert plan.objective == pytest.approx(block.objective, rel=1e-4)
    level = 3.0
    for t, row in enumerate(plan.to_frame().to_dict("records")):
        given = {name: row[name] for name in (*process.inputs, "price", "demand")}
        truth = process.simulate(given | {"reservoir": level})
        level += (truth.outputs["delivered"] - row["demand"]) / 2500
        assert (truth.objective, level) == pytest.approx((plan.objectives[t], row["reservoir"]))


def test_step_limits_hold_between_periods_and_from_the_start():
    process, frame = pump(max_step=1.0), {"price": [9.0, 1.0, 1.0, 9.0, 9.0]}
    start = {"tank": 50, "flow": 2.0}
    plan = process.plan(frame, start)
    assert np.abs(np.diff([2.0, *plan.inputs["flow"]])).max() == pytest.approx(1.0, abs=1e-6)
    block = by_block(process, frame, start, solver="rto.ipopt")
    assert plan.objective == pytest.approx(block.objective, rel=1e-5)


def test_an_input_jumps_only_when_its_unit_switches():
    m = mill.flowsheet()
    process = rto.Process(
        m,
        inputs={"feed": rto.Input(m.feed, max_step=10, max_jump=70)},
        disturbances={"price": m.price},
        inventories={"silo": rto.Inventory(m.made - 55, bounds=(0, 900))},
    )
    frame, start = {"price": [10, 10, 10, 10, 10, 200, 200]}, {"silo": 400, "feed": 0}
    plan = process.plan(frame, start)
    assert plan.inputs["feed"] == pytest.approx([70, 80, 85, 80, 70, 0, 0], abs=1e-3)
    assert by_block(process, frame, start, solver="rto.gdp").objective == pytest.approx(
        plan.objective
    )


def test_a_peak_charge_flattens_the_plan():
    # With flows x and 8 - x, the cost is (1 + 1) x**2 + 3 (8 - x)**2, which is least at 4.8.
    process = pump(peaks=lambda m: {"grid": rto.PeakCharge(m.power, price=1.0, included=5)})
    frame = {"price": [1.0, 3.0]}
    for plan in (
        process.plan(frame, {"tank": 50}),
        by_block(process, frame, {"tank": 50}, None, "rto.ipopt"),
    ):
        assert plan.inputs["flow"] == pytest.approx([4.8, 3.2], abs=0.02)
        assert plan.objective == pytest.approx(2 * 4.8**2 + 3 * 3.2**2 - 5, rel=1e-5)
        assert plan.charges["grid"] == pytest.approx(4.8**2 - 5, rel=0.01)


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_a_days_budget_follows_the_local_calendar_when_the_clocks_change(day, hours):
    times = pd.date_range(day, periods=hours + 24, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"price": [1.0] * hours + [50.0] * 24}, times)
    process = pump(budgets=lambda m: {"water": rto.Budget(m.flow, limit=115, per="day")})
    plan = process.plan(frame, {"tank": 50})
    assert list(plan.to_frame().index) == list(times)
    assert sum(plan.inputs["flow"][:hours]) == pytest.approx(115)
    assert plan.inputs["flow"][:hours] == pytest.approx([115 / hours] * hours, abs=0.05)
    assert by_block(process, frame, {"tank": 50}, None, "rto.ipopt").objective == pytest.approx(
        plan.objective, rel=1e-5
    )


def test_periods_may_lengthen_and_take_the_mean_price():
    times = pd.date_range("2024-05-01", periods=4, freq="h")
    frame = pd.DataFrame({"price": [1.0, 2.0, 2.0, 5.0]}, times)
    plan = pump().plan(frame, {"tank": 50}, period=["1h", "3h"])
    assert plan.disturbances["price"] == pytest.approx([1, 3])
    assert plan.inputs["flow"] == pytest.approx([8, 8 / 3], abs=0.02)
    assert list(plan.times) == [times[0], times[1], times[3] + pd.Timedelta("1h")]


def test_rates_and_the_objective_are_for_each_time_unit():
    frame = {"price": [1.0, 3.0]}
    hourly = pump().plan(frame, {"tank": 50}, period="30min")
    assert hourly.objective == pytest.approx(48 / 2, rel=1e-5)
    minutely = pump(time_unit="1min").plan(frame, {"tank": 50}, period="2min")
    assert minutely.objective == pytest.approx(48 * 2, rel=1e-5)
    assert minutely.levels["tank"][1] == pytest.approx(54, abs=0.05)


@pytest.mark.parametrize(
    ("past", "expected"),
    [
        ({"running": {"unit0": "1h"}}, [True, True, False, False]),
        ({"running": {"unit0": "90min"}}, [True, True, False, False]),
        ({"running": {"unit0": "3h"}}, [False] * 4),
        ({}, [False] * 4),
    ],
)
def test_a_unit_that_started_just_before_the_window_finishes_its_spell(past, expected):
    process = process_of([Unit({1: 1.0}, min_up=3)], (0, 20), 0)
    plan = process.plan({"price": [5] * 4, "demand": [0] * 4}, {"tank": 5}, **past)
    assert plan.running["unit0"] == expected


def test_a_minimum_time_longer_than_the_plan_holds_to_its_end():
    process = process_of([Unit({1: 1.0}, min_up=50)], (0, 20), 0)
    frame = {"price": [5, -9, 2, 2], "demand": [0] * 4}
    assert process.plan(frame, {"tank": 5}).running["unit0"] == [False, True, True, True]


def test_a_level_beyond_its_bounds_is_brought_back_as_fast_as_can_be():
    plan = pump().plan({"price": [50.0, 50.0, 1.0]}, {"tank": -8})
    assert plan.levels["tank"] == pytest.approx([-8, -2, 0, 0], abs=1e-4)
    assert "'tank' falls 2 below its lower bound" in plan.remark


def test_a_plan_that_cannot_be_kept_says_what_is_missing():
    with pytest.raises(rto.SolveError, match=r"'silo' falls 20 below .* \(3 h from the start\)"):
        mill.process().plan({"demand": [160] * 3}, {"silo": 200})


def test_limits_hold_in_every_period_and_a_priced_one_is_bought():
    def limited(penalty):
        m = mill.flowsheet()
        m.cap = pyo.Constraint(expr=m.made <= 70)
        return rto.Process(
            m,
            inputs={"feed": m.feed},
            disturbances={"price": m.price},
            limits={"cap": rto.Limit(m.cap, penalty=penalty)},
            inventories={"silo": rto.Inventory(m.made - 55, bounds=(0, 900))},
        )

    frame, start = {"price": [10, 300]}, {"silo": 400}
    assert limited(None).plan(frame, start).inputs["feed"] == pytest.approx([60, 60], abs=1e-4)
    for plan in (
        limited(2.0).plan(frame, start),
        by_block(limited(2.0), frame, start, None, "rto.gdp"),
    ):
        assert plan.inputs["feed"] == pytest.approx([110, 0], abs=1e-4)
        assert plan.charges == pytest.approx({"penalties": 80}, rel=1e-4)


def test_a_bound_that_depends_on_the_forecast_follows_it():
    m = pyo.ConcreteModel()
    m.sun = pyo.Param(initialize=1.0, mutable=True)
    m.flow = pyo.Var(bounds=(0, m.sun), initialize=0)
    m.gain = pyo.Objective(expr=m.flow, sense=pyo.maximize)
    process = rto.Process(m, inputs={"flow": m.flow}, disturbances={"sun": m.sun})
    assert process.plan([2.0, 0.5, 3.0]).inputs["flow"] == pytest.approx([2, 0.5, 3])


def test_periods_share_their_points_when_an_equation_gives_the_cost():
    m = mill.flowsheet()
    m.bill = pyo.Var(initialize=0)
    m.tariff = pyo.Constraint(expr=m.bill == (m.price + 1e-3 * m.price**2) * m.power)
    m.capacity = pyo.Constraint(expr=m.made <= 2 * m.demand)
    m.cost.set_value(m.bill)
    process = rto.Process(
        m,
        inputs={"feed": m.feed},
        disturbances={"price": m.price, "demand": m.demand},
        inventories={"silo": rto.Inventory(m.made - m.demand, bounds=(0, 900))},
    )
    assert price_tags(EconomicProblem(process)) == {"price": True, "silo": False}
    frame, start = {"price": [90, 20, 150, 30, 80, 40], "demand": [50] * 5 + [40]}, {"silo": 400}
    block = by_block(process, frame, start, solver="rto.gdp")
    assert process.plan(frame, start).objective == pytest.approx(block.objective, rel=1e-5)


def test_a_plant_that_is_switched_off_plans_alike_in_any_units():
    def cost(flow, money):
        m = pyo.ConcreteModel()
        m.price = pyo.Param(initialize=1.0, mutable=True)
        m.flow, m.bill = pyo.Var(bounds=(0, 10 * flow), initialize=0), pyo.Var(initialize=0)
        running = [m.flow >= 3 * flow, m.bill == money * m.price * (4 + (m.flow / flow) ** 2)]
        m.state = Disjunction(expr=[[m.flow == 0, m.bill == 0], running])
        m.cost = pyo.Objective(expr=m.bill)
        tank = rto.Inventory(m.flow - 3 * flow, bounds=(0, 20 * flow))
        process = rto.Process(
            m, inputs={"flow": m.flow}, disturbances={"price": m.price}, inventories={"tank": tank}
        )
        return process.plan([1.0, 2.0, 90.0], {"tank": 10 * flow}).objective / money

    # Flows of 6 and 3 cost (4 + 36) + 2 (4 + 9).
    assert [cost(1e4, 1e-3), cost(1e-3, 1e5)] == pytest.approx([66, 66], rel=1e-5)


def test_a_binary_var_can_be_committed():
    m = pyo.ConcreteModel()
    m.on, m.flow = pyo.Var(domain=pyo.Binary, initialize=0), pyo.Var(bounds=(0, 3), initialize=0)
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.law = pyo.Constraint(expr=m.flow == 3 * m.on)
    m.cost = pyo.Objective(expr=2 * m.price * m.on)
    process = rto.Process(
        m,
        inputs={"on": m.on},
        disturbances={"price": m.price},
        inventories={"tank": rto.Inventory(m.flow - 1, bounds=(0, 9), final=4)},
        commitments={"pump": rto.Commitment(m.on, min_up="2h", start_cost=10)},
    )
    prices = [5, 1, 9, 2, 7]
    best = cheapest([Unit({3: 2.0}, 2, 0, 10.0)], prices, [1] * 5, 4, (0, 9), 4, [(False, 9)])
    assert process.plan(prices, {"tank": 4, "on": 0}).objective == pytest.approx(best)


def test_the_block_prints_and_takes_a_constraint_across_periods():
    m = pyo.ConcreteModel()
    m.plan = MultiPeriod(process=pump(), forecast=[1.0, 3.0], start={"tank": 50})
    m.same = pyo.Constraint(expr=m.plan.period[0].flow == m.plan.period[1].flow)
    m.plan.pprint(text := io.StringIO())
    assert "balance" in text.getvalue()
    pyo.SolverFactory("rto.ipopt").solve(clone := m.clone())
    assert clone.plan.to_plan().inputs["flow"] == pytest.approx([4, 4])


def test_a_plan_has_a_table_a_plot_and_a_plain_form():
    plan = mill.process().plan(mill.invented_prices(1)[:12], {"silo": 500})
    frame = plan.to_frame()
    assert {"price", "feed", "power", "silo", "running.mill", "mode.state"} <= set(frame)
    assert frame["objective"].sum() + plan.charges["mill"] == pytest.approx(plan.objective)
    assert rto.Plan.from_dict(json.loads(json.dumps(plan.to_dict()))).to_frame().equals(frame)
    labels = [axes.get_ylabel() for axes in plan.plot().axes]
    assert labels == ["price", "", "feed", "silo"]


def test_the_levels_leave_the_steady_calls_and_the_users_model_alone():
    m = mill.flowsheet()
    best = mill.process().optimize({"price": -5})
    best.load(m)
    assert m.feed.value == pytest.approx(120)
    assert not any("silo" in name for name in best.limits)


HOURS = pd.date_range("2024-01-01", periods=6, freq="h")


@pytest.mark.parametrize(
    ("forecast", "options", "words"),
    [
        ({"prise": [1.0]}, {}, "Did you mean 'price'"),
        ({"silo": [1.0]}, {}, "no disturbance that can be forecast"),
        ({"price": [1.0, None]}, {}, "no number for period 1"),
        ({"price": [1.0, "n/a"]}, {}, "no number for period 1"),
        (pd.DataFrame({"price": 1.0}, HOURS.delete(4)), {}, "no number for 2024-01-01 04:00"),
        (pd.DataFrame({"price": 1.0}, HOURS[[0, 1, 1]]), {}, "two rows for 2024-01-01 01:00"),
        (pd.DataFrame({"price": 1.0}, ["Monday"]), {}, "must hold dates"),
        ({"price": []}, {}, "no rows"),
        ({"price": [1.0] * 2001}, {}, "from 1 to 2,000 periods"),
        ({"price": [1.0]}, {"period": ["1h", "2h"]}, "2 periods, but 1 rows"),
        ({"price": [1.0]}, {"period": "soon"}, "period is a time"),
        ({"price": [1.0]}, {"start": {}}, "Give the level that 'silo' starts at"),
        ({"price": [1.0]}, {"running": {"mil": "1h"}}, "Did you mean 'mill'"),
        ({"price": [1.0]}, {"running": {"mill": 1}, "stopped": {"mill": 1}}, "also running"),
        ("prices.csv", {}, "A forecast is a DataFrame"),
    ],
)
def test_a_wrong_argument_is_named(forecast, options, words):
    with pytest.raises(rto.RTOError, match=words):
        mill.process().plan(forecast, **({"start": {"silo": 500}} | options))


@pytest.mark.parametrize(
    ("argument", "link", "words"),
    [
        ("inventories", lambda m: m.made, "wrap it in Inventory"),
        ("inventories", lambda m: rto.Inventory(5.0), "must be a Var or an expression"),
        ("inventories", lambda m: rto.Inventory(m.made >= 1), "must be a Var or an expression"),
        ("inventories", lambda m: rto.Inventory(m.made, bounds=(5, 1)), "the lower first"),
        ("inventories", lambda m: rto.Inventory(m.made, bounds=(0, 1), final=2), "from 0 to 1"),
        ("inventories", lambda m: rto.Inventory(mill.flowsheet().made), "another model"),
        ("inventories", lambda m: rto.Inventory(m.made, level=m.feed), "behind both"),
        ("commitments", lambda m: rto.Commitment(m.feed), "a Disjunct, its indicator or a binary"),
        ("commitments", lambda m: rto.Commitment(m.on, min_up="-1h"), "min_up of 'x' is a time"),
        ("commitments", lambda m: rto.Commitment(m.on, start_cost=-1), "start_cost of 'x' must"),
        ("commitments", lambda m: rto.Commitment(m.loose), "cannot switch"),
        ("budgets", lambda m: rto.Budget(m.power, limit=5, per="fortnight"), "billing period"),
        ("peaks", lambda m: rto.PeakCharge(m.power, price=math.nan), "price of 'x' must"),
    ],
)
def test_a_wrong_declaration_is_named(argument, link, words):
    m = mill.flowsheet()
    m.loose = Disjunct()
    m.loose.deactivate()
    with pytest.raises(rto.ModelError, match=words):
        rto.Process(m, inputs={"feed": m.feed}, **{argument: {"x": link(m)}})
