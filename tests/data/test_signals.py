import json
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.signal import lfilter

import pyomo_rto as rto
from pyomo_rto import ReplayPlant, Screening, SteadyState, estimate_noise, read_history


def noise(count, tags=1, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).standard_normal((count, tags))).add_prefix("x")


@pytest.mark.parametrize("method", ["both", "ratio", "slope"])
def test_tennessee_eastman(shared, method):
    frame = read_history(shared / "data/tennessee_eastman_fault1.dat")
    found = SteadyState(method=method).detect(frame)
    assert found.steady[:160].mean() > 0.85 and not found.steady[179:].any()
    assert found.means()["column 1"].to_numpy() == approx(0.24938, abs=0.02)
    assert Screening().apply(frame).findings.empty


def test_the_other_plant_files(shared):
    lab = read_history(shared / "data/tclab_steps.txt")
    assert SteadyState().detect(lab).steady.mean() < 0.05
    assert Screening().apply(read_history(shared / "data/flotation_cell.csv")).findings.empty
    solar = Screening().apply(read_history(shared / "data/solar_plant.csv"))
    checks = solar.findings.set_index("tag")["check"]
    assert [tag.split()[2] for tag in checks.index[checks == "sentinel"]] == list("56789")
    assert checks["Wärme [ Wh]"] == "constant" and solar.frame.iloc[:, :4].notna().all(axis=None)


@pytest.mark.parametrize("method", ["ratio", "slope"])
def test_false_alarms_are_no_more_than_stated(method):
    found = SteadyState(method=method, alpha=0.05).detect(noise(40_000, 2))
    assert {"slope": 0.04, "ratio": 0.02}[method] < 1 - found.steady.mean() < 0.06


SIGNALS = {
    "white": lambda e: 100 + e,
    "coloured": lambda e: 100 + lfilter([0.4], [1, -0.9], e),
    "quantised": lambda e: np.round(100.4 + 0.3 * e),
    "held": lambda e: np.repeat(100 + e[::5], 5),
    "exact": lambda e: np.full(e.size, 100.0),
}


@pytest.mark.parametrize("kind", SIGNALS)
@pytest.mark.parametrize("irregular", [False, True])
def test_a_step_is_seen_and_then_forgotten(kind, irregular):
    rng = np.random.default_rng(1)
    x = SIGNALS[kind](rng.standard_normal(600)) + 15 * (np.arange(600) >= 300)
    times = np.cumsum(rng.uniform(0.2, 1.8, 600)) if irregular else np.arange(600)
    found = SteadyState().detect(pd.DataFrame({"x": x}, 60.0 * times))
    steady = found.steady.to_numpy()
    assert steady[30:300].mean() > 0.9 and not steady[310:320].any() and steady[350:].mean() > 0.9
    assert set(np.round(found.means()["x"] / 5)) == {20, 23}


def test_each_test_sees_what_it_is_for():
    rows = np.arange(400)
    ramp, wave = noise(400).add(0.15 * rows, axis=0), noise(400).add(20 * np.sin(rows / 3), axis=0)
    assert SteadyState(method="slope").detect(ramp).steady[30:].mean() < 0.05
    assert SteadyState(method="ratio").detect(wave).steady[30:].mean() < 0.05
    assert SteadyState(tolerance={"x0": 10}).detect(ramp).steady[30:].all()


def test_a_gap_ends_a_period():
    index = pd.date_range("2024-01-01", periods=300, freq="min").delete(range(100, 200))
    found = SteadyState(window="20min").detect(pd.DataFrame({"x": 1.0, "dead": math.nan}, index))
    assert list(found.periods["end"]) == [index[99], index[-1]] and len(found.plot().axes) == 2


def test_noise_is_estimated_through_ramps_steps_spikes_and_holds():
    e, rows = noise(5000)["x0"].to_numpy(), np.arange(5000)
    frame = pd.DataFrame({"ramp": e + 3 * rows, "steps": e + 50 * (rows // 200)})
    frame["spikes"], frame["held"] = e + 99 * (rows % 97 == 0), np.repeat(e[:1000], 5)
    assert estimate_noise(frame).to_numpy() == approx(1, rel=0.08)


def test_screening_a_frame():
    frame = 50 + noise(200, 4).set_axis(np.arange(200) * 10.0)
    frame.iloc[20, 0], frame.iloc[30:33, 1], frame.iloc[40, 2] = -9999, 80, 101
    frame.iloc[100:130, 3] = 50.2
    screened = Screening(rates={"x1": 0.7}, ranges={"x2": (0, 100)}).apply(frame)
    assert screened.findings.iloc[:, :4].to_numpy().tolist() == [
        ["x0", "sentinel", 1, 200],
        ["x1", "rate", 3, 300],
        ["x2", "range", 1, 400],
        ["x3", "frozen", 29, 1010],
    ]
    assert screened.frame.count().tolist() == [199, 197, 199, 171] and frame.notna().all(axis=None)
    assert Screening(frozen={"x3": "5min"}, sentinels=()).apply(frame).findings.empty
    assert Screening().apply(pd.DataFrame({"T": [885.0, 888.8, 890.1]})).findings.empty
    with pytest.raises(rto.DataError, match="Did you mean 'x1'"):
        Screening(rates={"X1": 1}).apply(frame)


def tank():
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(0, 10), initialize=2.0), pyo.Var(initialize=4.0)
    m.k = pyo.Param(initialize=2.0, mutable=True)
    m.gain = pyo.Constraint(expr=m.y == m.k * m.u)
    m.cost = pyo.Objective(expr=(m.y - 10) ** 2)
    meters = {"y": rto.Measurement(m.y, std=0.02)}
    return rto.Process(m, inputs={"u": m.u}, measurements=meters, parameters={"k": m.k})


def test_other_units_are_pointed_out():
    findings = Screening().apply(pd.DataFrame({"U": [2.0], "Y": [4100.0]}), tank()).findings
    assert findings[["tag", "check"]].to_numpy().tolist() == [["y", "units"]]


def response(lag, count=240):
    """The input steps from 2 to 4 at sample 65, and the true gain is 3."""
    u = np.where(np.arange(count) < 65, 2.0, 4.0)
    y = 6 + lfilter([1 / lag], [1, 1 / lag - 1], 3 * (u - 2)) + 0.02 * noise(count)["x0"].to_numpy()
    return pd.DataFrame({"U ": u, "y": y}, pd.date_range("2024-01-01", periods=count, freq="min"))


def replay(frame, period=None, **options):
    plant = ReplayPlant(frame, period=period)
    return rto.Loop(tank(), plant, **options).run(plant.cycles)


def test_a_loop_waits_by_default_and_names_the_tag():
    history = replay(response(15))
    assert [record.status for record in history] == ["advised", "held", "advised", "advised"]
    assert history[1].reason == "waiting for a steady state: 'y' is moving"
    assert history[2].estimates["k"] == approx(3, abs=0.005)


def test_a_late_move_is_waited_out_even_before_the_plant_responds():
    frame = response(1).iloc[15:75].assign(y=6.0)
    assert replay(frame)[0].reason == "waiting for a steady state: 'u' has just moved"


def test_the_wait_can_be_turned_off():
    learner = rto.TwoStep()
    learner.learns_from_transients = True
    for options in ({"screen": SteadyState(tags=[])}, {"adaptation": learner}):
        eager = replay(response(15), **options)
        assert eager[1].status == "advised" and eager[1].estimates["k"] < 2.7


def test_only_the_steady_samples_are_averaged():
    assert replay(response(3), screen=SteadyState())[1].estimates["k"] == approx(3, abs=0.005)


@pytest.mark.parametrize("window", [None, "20min"])
def test_short_frames_add_up_and_survive_a_restart(window):
    def loop(plant):
        return rto.Loop(tank(), plant, screen=[Screening(), SteadyState(window=window)])

    whole = loop(ReplayPlant(response(5), period="3min")).run(45)
    assert "'u' has just moved" in whole[21].reason and "'y' is moving" in whole[29].reason
    advised = [record.estimates["k"] for record in whole if record.status == "advised"]
    assert len(advised) > 20 and advised == approx([3] * len(advised), abs=0.02)
    plant = ReplayPlant(response(5), period="3min")
    first, second = loop(plant), loop(plant)
    first.run(24)
    second.set_state(json.loads(json.dumps(first.get_state(), allow_nan=False)))
    assert [r.reason for r in second.run(21)] == [r.reason for r in whole[24:]]


def test_screening_in_a_loop():
    frame = response(1)
    frame.iloc[10, 1], frame.iloc[150:, 1] = 9999, 12.01
    history = replay(frame, screen=Screening())
    assert history[0].estimates["k"] == approx(3, abs=0.005) and "sentinel" in history[0].reason
    assert history[2].bad == history[3].bad == {"y": "is frozen at 12.01"}
    rows = replay(frame.iloc[120:165].reset_index(drop=True), screen=Screening())
    assert not any(r.bad for r in rows[:31]) and all("y" in r.bad for r in rows[40:])


def test_replay_carries_a_setpoint_forward_and_ends():
    frame = response(1)
    frame["U "] = frame["U "].where(frame["U "].diff() != 0)
    loop = rto.Loop(tank(), ReplayPlant(frame))
    history = loop.run(5)
    assert [r.readings["u"] for r in history[:4]] == [2, 4, 4, 4]
    assert history[3].setpoints["u"] == approx(10 / 3, abs=0.01) and not loop.plant.written
    assert "the history has ended" in history[4].reason


@pytest.mark.parametrize("unit", ["m", "us", "ns"])
def test_a_numpy_duration_is_the_same_in_any_unit(unit):
    assert SteadyState(window=np.timedelta64(10, "m").astype(f"m8[{unit}]")).window == 600


def test_a_long_plot_keeps_a_spike_in_its_last_sample():
    frame = noise(12_002)
    frame.iloc[-1] = 50.0
    assert max(SteadyState().detect(frame).plot().axes[0].lines[0].get_ydata()) == 50
