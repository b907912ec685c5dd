import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pytest import approx
from scipy.optimize import least_squares
from scipy.stats import norm

import pyomo_rto as rto

TRUTH = {"kA": 0.056, "kD": 0.124}


def drain(most=10.0, **sensor):
    """dx/dt = u - leak, which is linear, and must end above 4 with the least effort."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 4))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, most))
    m.leak, m.price = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=1, mutable=True)
    m.dx = dae.DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.leak)
    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.goal = pyo.Constraint(expr=m.x[4] >= 4)
    m.cost = pyo.Objective(expr=m.price * m.effort)
    return rto.BatchProcess(
        m,
        time=m.t,
        inputs={"u": m.u},
        measurements={"x": rto.Measurement(m.x, std=0.1, **sensor)},
        parameters={"leak": rto.Parameter(m.leak, std=0.1)},
        disturbances={"price": m.price},
        intervals=4,
    )


@pytest.fixture(scope="module")
def tank():
    return drain()


@pytest.mark.parametrize("estimation", ["nonlinear", "recursive"])
def test_a_linear_task_by_hand(tank, estimation):
    loop, z = rto.BatchLoop(tank, estimation=estimation), norm.ppf(0.99)
    first = loop.start({"price": 2})
    assert first.inputs["u"] == approx(2 + 0.1 * z)
    assert first.objective == approx(8 * (2 + 0.1 * z) ** 2)
    step = loop.step({"x": 0.8}, applied={"u": 2.0})
    margin = z * 4 * 0.1 / math.sqrt(2)
    assert step.estimates["leak"] == approx(1.1)
    assert step.back_off["goal"] == approx(margin)
    assert step.inputs["u"] == approx((4 + margin + 4 * 1.1 - 2) / 3)
    assert (step.status, step.time, step.until) == ("replanned", 1, 2)
    assert loop.plan["u"].iloc[0] == 2


def test_the_expected_loss_of_a_linear_batch_is_exact(tank):
    """Off-line it is 4 E[(2 + 0.1 z)^2 - (1 + leak)^2]."""
    exact = 4 * ((2 + 0.1 * norm.ppf(0.99)) ** 2 - 4.01)
    assert rto.expected_loss(tank, []).loss == approx(exact)
    sampled = rto.monte_carlo_loss(tank, runs=60)
    assert rto.expected_loss(tank).loss == approx(sampled.loss, abs=3 * sampled.standard_error)


def test_a_batch_runs_its_tasks_and_then_open_loop(reactor):
    plant = rto.SimulatedBatch(reactor, TRUTH, seed=1)
    record = rto.BatchLoop(reactor, sensors=["cPAA"]).run(plant)
    table, real = record.to_frame(), plant.outcome()
    assert list(table["status"]) == ["planned", *["replanned"] * 5, *["open loop"] * 2, "finished"]
    assert (table["back_off.product"].diff().iloc[1:6] < 0).all()
    assert table["back_off.product"].iloc[4] == approx(0.007044, rel=5e-3)
    assert not real.violations
    assert real.final_time == table.index[-1] < 0.8 * table["final_time"].iloc[0]
    assert [step.until for step in record.steps[:-1]] == list(table.index[1:])
    labels = [axes.get_ylabel() for axes in record.plot().axes]
    assert labels[:5] == ["f", "cPAA", "kA", "kD", "back-off,\nproduct"]


def test_the_nonlinear_estimate_is_the_most_probable_one(reactor):
    loop = rto.BatchLoop(reactor, sensors=["cP", "cPAA"])
    steps = loop.run(rto.SimulatedBatch(reactor, TRUTH, seed=2)).steps
    prior, std = np.array([0.053, 0.128]), np.array([0.003, 0.007])

    def misfit(scaled):
        values = dict(zip(TRUTH, prior + std * scaled, strict=True))
        plant = rto.SimulatedBatch(reactor, values, noise=0)
        pairs = [(plant.follow(a), b.readings) for a, b in zip(steps, steps[1:], strict=False)]  # noqa: RUF007
        errors = [
            (y[n] - read[n]) / s for y, read in pairs for n, s in (("cP", 5e-3), ("cPAA", 3e-3))
        ]
        return [*errors, *scaled]

    best = least_squares(misfit, [0, 0], diff_step=1e-3, x_scale=1, jac="3-point", xtol=1e-4).x
    found = (np.array(list(steps[-1].estimates.values())) - prior) / std
    assert found == approx(best, abs=0.03)


def test_a_path_limit_is_backed_off_and_kept(vessel):
    plant = rto.SimulatedBatch(vessel, {"cell_yield": 0.47, "top_growth": 0.26}, seed=0)
    record = rto.BatchLoop(vessel, sensors=["off-gas"]).run(plant)
    assert {step.status for step in record.steps[1:-1]} == {"replanned"}
    assert not plant.outcome().violations
    assert plant.outcome().states["uptake"].max() > 1.15
    rto.BatchLoop(vessel, tasks=0, confidence=0.5).run(plant)
    assert list(plant.outcome().violations) == ["oxygen"]


@pytest.mark.parametrize(
    ("readings", "options", "words"),
    [
        (None, {}, "'x' is missing"),
        ({"x": math.nan}, {}, "'x' reads nan"),
        ({"x": "Bad"}, {}, "'x' reads 'Bad'"),
        ({"x": -9999}, {}, "'x' reads -9999 where"),
        ({"x": 0.5}, {"sampled": 0.4}, "sampled at 0.4"),
        ({"x": 0.5}, {"sampled": {"x": math.nan}}, "sampled at nan"),
    ],
)
def test_a_bad_reading_is_skipped(tank, readings, options, words):
    loop = rto.BatchLoop(tank)
    first, step = loop.start(), loop.step(readings, **options)
    assert (step.status, step.std, step.back_off) == ("held", first.std, first.back_off)
    assert step.inputs == approx(first.inputs)
    assert words in step.reason
    assert loop.step({"x": 2.4}, sampled=2.01).status == "replanned"


def test_a_required_sensor_holds_the_plan():
    loop = rto.BatchLoop(drain(required=True))
    loop.start()
    assert "'x' is required" in loop.step({}, applied={"u": 1}).reason


def test_without_a_feasible_plan_the_last_good_one_goes_on(caplog):
    process = drain(most=2.3)
    loop = rto.BatchLoop(process)
    first = loop.start()
    step = loop.step({"x": 0.4})
    assert (step.status, step.back_off) == ("held", first.back_off)
    assert step.inputs == approx(first.inputs)
    assert "last good plan goes on" in step.reason
    assert "last good plan goes on" in caplog.text
    assert loop.step({"x": 3.0}).status == "replanned"
    timid = rto.BatchLoop(process, confidence=0.99999).start()
    assert (timid.status, timid.inputs["u"]) == ("held", approx(2))
    assert rto.expected_loss(process, [], confidence=0.99999, form="refined").loss == math.inf
    with pytest.raises(rto.SolveError, match="even without back-off"):
        loop.start({"leak": 2})
    assert loop.step({"x": 4.2}).interval == 4


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_estimates_carry_over(tank, share):
    loop = rto.BatchLoop(tank, carry_over=share)
    last = loop.run(rto.SimulatedBatch(tank, {"leak": 1.2}, noise=0)).steps[-1]
    assert (last.estimates["leak"], last.std["leak"]) == approx((1 + 6 / 31, 0.1 / math.sqrt(31)))
    first = loop.start()
    assert first.estimates["leak"] == approx(1 + share * 6 / 31)
    assert first.std["leak"] == approx(0.1 * math.sqrt(share**2 / 31 + 1 - share**2))


def test_a_restart_in_mid_batch_changes_nothing(reactor):
    loop, plant = rto.BatchLoop(reactor), rto.SimulatedBatch(reactor, TRUTH, seed=0)
    other = rto.BatchLoop(reactor)
    other.set_state(loop.get_state())
    step = loop.step({"cP": plant.follow(loop.start())["cP"]})
    other.set_state(json.loads(json.dumps(loop.get_state(), allow_nan=False)))
    readings = plant.follow(step)
    assert other.step(readings).inputs == approx(loop.step(readings).inputs)
    assert other.record.steps[:2] == loop.record.steps[:2]
    with pytest.raises(rto.DataError, match="other tags"):
        rto.BatchLoop(drain()).set_state(loop.get_state())


def test_mistakes(tank):
    for options, words in [
        ({"sensors": ["X"]}, "mean 'x'"),
        ({"confidence": 99}, "confidence"),
        ({"tasks": -1}, "tasks"),
        ({"estimation": "linear"}, "estimation"),
        ({"carry_over": 2}, "carry_over"),
    ]:
        with pytest.raises(rto.ModelError, match=words):
            rto.BatchLoop(tank, **options)
    loop = rto.BatchLoop(tank)
    with pytest.raises(rto.ModelError, match="start"):
        loop.step({})
    loop.start()
    with pytest.raises(rto.DataError, match="no input 'v'"):
        loop.step({"x": 1}, applied={"v": 1})
    assert loop.step({"x": 1}).interval == 2


def test_an_impossible_read_back_is_skipped(tank):
    loop = rto.BatchLoop(tank)
    first = loop.start()
    step = loop.step({"x": 1.2}, applied={"u": -9999})
    assert (step.status, loop.plan["u"].iloc[0]) == ("replanned", first.inputs["u"])
    assert "'u' reads -9999" in step.reason
