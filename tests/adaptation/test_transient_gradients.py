import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pytest import approx
from scipy import stats

import pyomo_rto as rto
from pyomo_rto.benchmarks.transient import convergence_time, final_miss, profits
from pyomo_rto.models import williams_otto, williams_otto_dynamic

TRUE_SLOPES = {"a": 2.0, "b": -1.0}


def tags(m):
    sensor = rto.Measurement(m.y, std=0.005)
    return {
        "inputs": {"a": m.a, "b": m.b},
        "measurements": {"y": sensor},
        "disturbances": {"d": m.d},
    }


def shell():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 1), initialize=0.3), pyo.Var(bounds=(0, 1), initialize=0.6)
    m.d, m.gain = (pyo.Param(initialize=x, mutable=True) for x in (1.0, 3.0))
    return m


def model():
    """With the plant's gains of 3 and 1, the optimum is (0.75, 0.25)."""
    m = shell()
    m.y = pyo.Var(initialize=1)
    m.balance = pyo.Constraint(expr=m.y == m.a + 2 * m.b + m.d)
    m.profit = pyo.Objective(expr=m.y - 2 * m.a**2 - 2 * m.b**2, sense=pyo.maximize)
    return rto.Process(m, **tags(m))


def plant(dead_time=None, **options):
    m = shell()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t, initialize=1)
    m.dy = dae.DerivativeVar(m.y)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: 110 * m.dy[t] + m.y[t] == m.gain * m.a + m.b + 1.5 * m.d
    )
    truth = rto.DynamicProcess(
        m, time=m.t, parameters={"gain": m.gain}, dead_time=dead_time, **tags(m)
    )
    return rto.DynamicPlant(truth, **{"period": 100, **options})


class Faulty:
    def __init__(self, plant, spoil=lambda frame, n: frame, follow=lambda setpoints: setpoints):
        self.plant, self.spoil, self.follow = plant, spoil, follow

    def read(self):
        frame = self.plant.read()
        return self.spoil(frame, round(self.plant.time / self.plant.period))

    def write(self, setpoints):
        self.plant.write(self.follow(setpoints))


def run(plant, cycles=30, settling_time=600):
    stage = rto.ModifierAdaptation(gradients=rto.TransientGradients(settling_time=settling_time))
    loop = rto.Loop(model(), plant, adaptation=stage)
    assert not [r.reason for r in loop.run(cycles) if "failed" in r.reason]
    return loop, stage


@pytest.mark.parametrize(
    ("method", "median"),
    [("TransientGradients", 9000), ("TransientGradients, dynamic model", 6000)],
)
def test_every_start_reaches_the_reactors_optimum_in_time(method, median):
    times = [convergence_time(*profits(method, s, share=0.4)) for s in williams_otto.STARTS]
    assert np.isfinite(times).all() and np.median(times) <= median


def test_a_dynamic_model_does_not_make_the_fit_sure_too_soon():
    method, runs = "TransientGradients, dynamic model", enumerate(10 * williams_otto.STARTS, 2000)
    times = [convergence_time(*profits(method, x, noise=1, seed=n, share=0.5)) for n, x in runs]
    assert np.isfinite(times).mean() >= 0.95


@pytest.mark.parametrize("name", ["constrained reactor", "chemostat", "reactor train"])
def test_other_plants_end_near_their_optimum_and_limits(name):
    assert final_miss(name, 0) <= 3


@pytest.mark.parametrize("settling_time", [600, timedelta(minutes=20)])
def test_the_steady_slopes_are_found_even_with_a_wrong_settling_time(settling_time):
    assert run(plant(), 30, settling_time)[1].slopes["y"] == approx(TRUE_SLOPES, abs=0.1)


@pytest.mark.parametrize("settling_time", [300, 1200])
def test_a_wrong_settling_time_leaves_no_more_error_than_the_probes_aim_for(settling_time):
    """They stop at a cost of a tenth of the noise, and a slope's error ``e`` costs ``e**2 / 8``."""
    found = [run(plant(seed=seed), 30, settling_time)[1].slopes["y"] for seed in range(6)]
    errors = np.array([[slopes[u] - x for u, x in TRUE_SLOPES.items()] for slopes in found])
    assert np.sum(errors**2) / (8 * 0.1 * 0.005) < stats.chi2.ppf(0.99, errors.size)


def test_dead_time_is_learnt():
    _, stage = run(plant({"a": 120, "b": 120}), settling_time=720)
    assert stage.slopes["y"] == approx(TRUE_SLOPES, abs=0.1)
    assert stage.gradients.dead_times["y"]["a"] == approx(120, abs=15)


def heater(moving):
    """The plant's gains are 0.4 and 6 on P, and 0.05 and 7 on T. Q acts through two lags."""
    m = pyo.ConcreteModel()
    m.F, m.Q = pyo.Var(bounds=(100, 300), initialize=150), pyo.Var(bounds=(0, 10), initialize=3)
    if moving:
        m.t = dae.ContinuousSet(bounds=(0, 1))
        m.P, m.T, m.z = (pyo.Var(m.t, initialize=50) for _ in range(3))
        m.dP, m.dT, m.dz = map(dae.DerivativeVar, (m.P, m.T, m.z))
        rules = (
            lambda m, t: 300 * m.dz[t] + m.z[t] == m.Q,
            lambda m, t: 200 * m.dP[t] + m.P[t] == 0.4 * m.F + 12 * m.z[t] - 6 * m.Q,
            lambda m, t: 250 * m.dT[t] + m.T[t] == 20 + 0.05 * m.F + 7 * m.z[t],
        )
        m.coil, m.product, m.heat = (pyo.Constraint(m.t, rule=rule) for rule in rules)
    else:
        m.P, m.T = pyo.Var(initialize=50), pyo.Var(initialize=50, bounds=(None, 70))
        m.product = pyo.Constraint(expr=m.P == 0.3 * m.F + 4 * m.Q)
        m.heat = pyo.Constraint(expr=m.T == 20 + 0.05 * m.F + 5 * m.Q)
        m.profit = pyo.Objective(expr=m.P - m.F**2 / 1000 - 0.3 * m.Q**2, sense=pyo.maximize)
    sensors = {"P": rto.Measurement(m.P, std=0.2), "T": rto.Measurement(m.T, std=0.1)}
    named = {"inputs": {"F": m.F, "Q": m.Q}, "measurements": sensors}
    if moving:
        return rto.DynamicProcess(m, time=m.t, dead_time={"Q": 400}, **named)
    return rto.Process(m, **named)


def heater_loop(process, plant, settling_time=1800):
    stage = rto.ModifierAdaptation(gradients=rto.TransientGradients(settling_time=settling_time))
    return rto.Loop(process, plant, adaptation=stage)


@pytest.mark.parametrize("seed", range(3))
def test_a_dead_time_longer_than_a_cycle_is_not_taken_for_drift(seed):
    true = rto.DynamicPlant(heater(True), period=300, seed=seed)
    heater_loop(heater(False), true).run(24)
    assert true.values["Q"] == approx(5.779, abs=0.2)
    assert true.to_frame()["T"].max() < 72.1


def test_a_dead_time_with_half_the_settling_time_does_not_overshoot_the_limit():
    plants = [rto.DynamicPlant(heater(True), period=150, seed=seed) for seed in range(4)]
    for true in plants:
        heater_loop(heater(False), true, 900).run(60)
    assert [true.values["Q"] for true in plants] == approx([5.779] * 4, rel=0.03)
    assert max(true.to_frame()["T"].max() for true in plants) < 72.1


def freezing(tag, cycle):
    def spoil(frame, n):
        if n == cycle:
            spoil.value = frame[tag].iloc[-1]
        return frame.assign(**{tag: spoil.value}) if n > cycle else frame

    return Faulty(rto.DynamicPlant(heater(True), period=300), spoil)


def test_a_sensor_that_fails_before_its_output_is_known_holds_the_loop():
    last = list(heater_loop(heater(False), freezing("T", 2)).run(16))[-5:]
    assert all(r.status == "held" and "'T' has failed" in r.reason for r in last)


def test_an_exact_sensor_that_no_move_should_change_does_not_hold_the_loop():
    m = model().model
    m.level = pyo.Var(bounds=(None, 5))
    m.filling = pyo.Constraint(expr=m.level == 2 * m.b)
    named = tags(m)
    named["measurements"]["level"] = rto.Measurement(m.level, std=0.005)
    true = Faulty(plant(), lambda frame, n: frame.assign(level=2 * frame["b"]))
    true.status = lambda: {"manual": ["b"]}
    history = heater_loop(rto.Process(m, **named), true, 600).run(25)
    assert not any("has failed" in record.reason for record in history)
    assert true.plant.values["a"] == approx(0.75, abs=0.04)


def test_a_sensor_that_fails_at_the_optimum_is_named_and_the_plant_stays():
    true = freezing("T", 36)
    history = heater_loop(heater(False), true).run(80)
    assert "'T' has not changed" in history[46].reason
    assert true.plant.values["Q"] == approx(5.779, abs=0.2)


def test_a_frozen_sensor_that_is_required_holds_the_loop():
    m = heater(False).model
    sensors = {"P": rto.Measurement(m.P, std=0.2), "T": rto.Measurement(m.T, required=True)}
    process = rto.Process(m, inputs={"F": m.F, "Q": m.Q}, measurements=sensors)
    true = Faulty(rto.DynamicPlant(heater(True), period=300), lambda frame, n: frame.assign(T=48.5))
    last = heater_loop(process, true).run(7)[-1]
    assert last.status == "held" and "'T'" in last.reason


def test_a_moving_disturbance_is_not_taken_for_a_slope():
    _, stage = run(plant(schedule=lambda t: {"d": 1 + 0.2 * np.sin(t / 170)}))
    assert stage.slopes["y"] == approx(TRUE_SLOPES, abs=0.15)


def test_short_cycles_wait_for_some_response():
    loop, stage = run(plant(period=10, sample_time=5), 200)
    assert stage.slopes["y"] == approx(TRUE_SLOPES, abs=0.15)
    assert sum(record.status == "moved" for record in loop.history) <= 41


def test_order_repeats_and_time_stamps_change_nothing():
    seen = []

    def jumble(frame, n):
        seen.append(frame)
        both = pd.concat([*seen[-2:], frame]).sample(frac=1, random_state=n)
        return both.set_axis(
            pd.Timestamp("2024-03-31", tz="CET") + pd.to_timedelta(both.index, "s")
        )

    clean, jumbled = run(plant(), 10)[1], run(Faulty(plant(), jumble), 10)[1]
    assert jumbled.slopes["y"] == approx(clean.slopes["y"], abs=1e-3)


def ragged(frame, n):
    random = np.random.default_rng(n)
    frame.loc[random.random(len(frame)) < 0.3, "y"] = np.nan
    return frame[random.random(len(frame)) < 0.7]


def spike(frame, n):
    frame.iloc[5, frame.columns.get_loc("y")] += 3 * (n % 4 == 0)
    return frame


def spikes_at_the_ends(frame, n):
    frame.iloc[-1 if n % 8 else 0, frame.columns.get_loc("y")] += 3 * (n % 4 == 0)
    return frame


def own_time_stamps(frame, n):
    """No row has more than one tag, as in a historian's raw export."""
    shifts = {"a": -0.3, "b": -0.2, "d": -0.1, "y": 0.0}
    return pd.concat([frame[[tag]].set_axis(frame.index + s) for tag, s in shifts.items()])


def clock_set_back(frame, n):
    return frame.set_axis(frame.index - 3600 * (n > 4))


@pytest.mark.parametrize(
    "spoil", [ragged, spike, spikes_at_the_ends, own_time_stamps, clock_set_back]
)
def test_bad_samples_do_not_corrupt_the_slopes(spoil):
    assert run(Faulty(plant(), spoil))[1].slopes["y"] == approx(TRUE_SLOPES, abs=0.1)


def test_nor_does_a_gap_of_hours_in_which_the_operator_moves_the_plant():
    true = plant()
    loop, stage = run(true, 20)
    for n in range(100):
        true.write({"a": 0.2, "b": 0.9} if n < 99 else {"a": 0.6, "b": 0.4})
        true.read()
    for _ in range(6):
        loop.step()
        assert stage.slopes["y"] == approx(TRUE_SLOPES, abs=0.15)


def test_a_frozen_sensor_is_left_out_and_named():
    def freeze(frame, n):
        if n == 4:
            freeze.value = frame["y"].iloc[-1]
        return frame.assign(y=freeze.value) if 4 < n < 14 else frame

    loop, stage = run(Faulty(plant(), freeze), 35)
    assert loop.history[12].status == "held" and "'y'" in loop.history[12].reason
    assert stage.slopes["y"] == approx(TRUE_SLOPES, abs=0.1)


def test_a_saturated_input_is_named_and_the_other_still_optimised():
    true = plant()
    loop, stage = run(Faulty(true, follow=lambda u: {**u, "a": min(u["a"], 0.5)}))
    assert any("'a' does not follow its setpoint above 0.5" in r.reason for r in loop.history)
    assert stage.slopes["y"] == approx(TRUE_SLOPES, abs=0.15)
    assert true.values["b"] == approx(0.25, abs=0.04)


@pytest.mark.parametrize("settling_time", [0, -1, float("nan"), "an hour", True])
def test_a_wrong_settling_time_is_refused(settling_time):
    with pytest.raises(rto.ModelError, match="settling_time must be a number of seconds"):
        rto.TransientGradients(settling_time=settling_time)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("gain", [2.0, 3.8])
def test_excitation_dies_down_and_returns_when_the_plant_changes(gain, seed):
    true = plant(schedule={4000: {"gain": gain}}, seed=seed)
    loop, _ = run(true, 60)
    probes = ["probe" in record.reason for record in loop.history]
    assert any(probes[:10]) and not any(probes[30:40]) and any(probes[40:50])
    assert true.values["a"] == approx(gain / 4, abs=0.04)


@pytest.mark.parametrize(
    ("moving", "rise", "most"),
    [(True, 0.0025, 0.005), (False, 0.01, 0.01)],
    ids=["moving", "steady"],
)
def test_a_slow_drift_is_not_taken_for_a_slope(moving, rise, most):
    def rate(cycle):
        return {"k2": 7.2177e8 * (1 + rise * cycle)}

    case, truth, losses = williams_otto_dynamic, williams_otto.true_process(), []
    if moving:
        true = case.plant(schedule=lambda seconds: rate(seconds // 600))
    else:
        case, true = williams_otto, williams_otto.plant(schedule=rate)
    loop = case.loop(case.process(), true)
    loop.run(20)
    for _ in range(40):
        loop.step()
        now = {tag: true.values[tag] for tag in ("FB", "T", "k2")}
        best = truth.optimize({"k2": now["k2"]}).objective
        losses.append(1 - truth.simulate(now).objective / best)
    assert np.mean(losses) < most


def test_what_the_loop_remembers_stops_growing():
    loop, _ = run(plant(schedule=lambda t: {"d": 1 + 0.2 * np.sin(t / 170)}), 80)
    sizes = [len(json.dumps(loop.run(20) and loop.get_state())) for _ in range(8)]
    assert max(sizes[4:]) < 1.2 * max(sizes[:4])
