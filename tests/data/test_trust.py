"""A loop on instruments that fail. Each verdict is on the true plant, which the loop cannot see."""

import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.benchmarks import instruments
from pyomo_rto.models import kilns

ADAPTATIONS = [rto.TwoStep, rto.ModifierAdaptation]


class Spoilt:
    """A plant whose readings pass through ``spoil(readings)`` in some cycles."""

    def __init__(self, plant, spoil=None, cycles=()):
        self.plant, self.spoil, self.cycles, self.written = plant, spoil, cycles, []
        self.operator = {}

    def read(self):
        readings = self.plant.read()
        return readings | (self.spoil(readings) if len(self.plant.truth) - 1 in self.cycles else {})

    def write(self, setpoints):
        self.written.append(setpoints)
        self.plant.write(setpoints)

    def status(self):
        return self.operator


def on_kilns(spoil=None, cycles=(), count=26, schedule=None, **options):
    plant = Spoilt(kilns.plant(schedule=schedule), spoil, cycles)
    history = rto.Loop(kilns.process(), plant, **options).run(count)
    return history, plant.plant.to_frame()


@settings(max_examples=12)
@given(st.sampled_from(["kilns", "reactor"]), st.sampled_from(["two-step", "modifiers"]), st.data())
def test_no_fault_makes_a_write_unsafe_or_breaks_a_limit(name, adaptation, data):
    fault = data.draw(st.sampled_from(list(instruments.faults(instruments.CASES[name]))))
    outcome = instruments.trial(name, adaptation, fault, data.draw(st.integers(0, 99)))
    assert (outcome.unsafe_writes, outcome.long_steps) == (0, 0)
    assert outcome.excess < 0.05 or fault.onset < 5  # the reactor starts beyond a limit
    assert not any("failed" in record.code for record in outcome.history[-10:])


@pytest.mark.parametrize("wrong", [-9999.0, 0.0, 55.0, 1e6])
def test_a_wrong_read_back_holds_for_as_long_as_the_meters_contradict_it(wrong):
    history, truth = on_kilns(lambda r: {"feed[a]": wrong}, range(10, 15), 17)
    assert [record.code == "read_back" for record in history[9:]] == [0, 1, 1, 1, 1, 1, 0, 0]
    assert truth["feed[a]"][10:].to_numpy() == approx(truth["feed[a]"][9], abs=1.5)


def test_an_operators_move_holds_one_cycle_and_the_loop_goes_on_from_there():
    history, _ = on_kilns(count=12, schedule={10: {"feed[a]": 50}})
    assert history[10].code == "read_back" and "moved by itself" in history[10].reason
    assert history[11].setpoints["feed[a]"] == approx(56)


def test_an_input_that_left_its_bounds_is_left_alone_until_it_is_released():
    loop = rto.Loop(kilns.process(), kilns.plant(schedule={10: {"feed[a]": 15}}))
    history = loop.run(16)
    assert all("feed[a]" not in record.setpoints for record in history[10:])
    assert history[-1].readings["feed[b]"] > history[10].readings["feed[b]"] + 10
    loop.release("feed[a]")
    assert loop.step().setpoints["feed[a]"] == approx(21)


def test_a_unit_that_trips_stays_off_across_a_restart_until_the_operator_releases_it(tmp_path):
    plant = Spoilt(rto.SimulatedPlant(kilns.compressors(), schedule={3: {"speed[b]": 0}}))
    for _ in range(2):
        with rto.Loop(kilns.compressors(), plant, store=tmp_path / "run.db") as loop:
            history = loop.run(5)
    assert "'speed[b]' has stopped by itself" in history[-1].reason
    assert not any(record.setpoints.get("speed[b]") for record in history[3:])
    plant.operator = {"released": ["speed[b]"]}
    assert (
        rto.Loop(kilns.compressors(), plant, store=tmp_path / "run.db").step().setpoints["speed[b]"]
        >= 40
    )


@pytest.mark.parametrize("zeroed", ["", "feed"])
def test_a_shutdown_teaches_nothing_and_the_loop_resumes(zeroed):
    def down(readings):
        kept = ("shell", "moisture") if zeroed else ("moisture", "feed")
        return {name: 0.0 for name in readings if not name.startswith(kept)}

    history, _ = on_kilns(down, range(10, 15), 17)
    assert {record.code for record in history[10:15]} == {"shutdown"}
    assert history[15].estimates == approx(history[9].estimates, rel=0.02)


@pytest.mark.parametrize("running", [{"fan": (0.5, None)}, lambda readings: readings["fan"]])
def test_a_condition_on_any_tag_tells_a_shutdown(running):
    plant = Spoilt(kilns.plant(), lambda r: {"fan": len(plant.plant.truth) != 2}, range(3))
    history = rto.Loop(kilns.process(), plant, running=running).run(3)
    assert [record.code for record in history] == ["optimum", "shutdown", "optimum"]


@pytest.mark.parametrize("adaptation", ADAPTATIONS)
@pytest.mark.parametrize("kind", ["dead", "stuck, with noise", "reversed", "in larger units"])
def test_the_only_meter_on_a_limit_fails_and_the_limit_holds(kind, adaptation):
    name = "two-step" if adaptation is rto.TwoStep else "modifiers"
    fault = instruments.Fault("lone meter on a limit", kind, "draught", 4, 15)
    outcome = instruments.trial("kilns", name, fault, 1)
    assert outcome.excess < 0.05 and outcome.loss < 0.02
    assert "draught" in outcome.history[12].bad and not outcome.history[-1].bad


def test_a_meter_that_is_dead_from_the_start_is_never_believed():
    _, truth = on_kilns(lambda r: {"draught": 0.0}, range(99), 20)
    assert truth["draught"].max() < 25


@pytest.mark.parametrize("fouling", [0.6, 0.9, 1.3, 1.9])
def test_a_true_step_of_a_lone_meter_is_followed(fouling):
    history, truth = on_kilns(schedule={12: {"fouling": fouling}}, count=22)
    assert history[14].estimates["fouling"] == approx(fouling, rel=0.03)
    best = kilns.process().optimize({"fouling": fouling, "recovery[a]": 0.76, "lining": 0.97})
    assert truth["objective"].iloc[-1] == approx(best.objective, rel=0.02)


def band():
    """As much x as possible, where y = x lies below 50, and z = x must stay above 45."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(0, 100), initialize=48), pyo.Var(), pyo.Var()
    m.j, m.k = (pyo.Param(initialize=1.0, mutable=True) for _ in range(2))
    m.first, m.second = pyo.Constraint(expr=m.y == m.j * m.x), pyo.Constraint(expr=m.z == m.k * m.x)
    m.cap, m.floor = pyo.Constraint(expr=m.y <= 50), pyo.Constraint(expr=m.z >= 45)
    m.rate = pyo.Objective(expr=m.x, sense=pyo.maximize)
    meters = {name: rto.Measurement(m.component(name), std=0.05) for name in "yz"}
    return rto.Process(m, inputs={"x": m.x}, measurements=meters, parameters={"j": m.j, "k": m.k})


def test_a_false_warning_is_heeded_but_breaks_no_other_limit():
    plant = Spoilt(rto.SimulatedPlant(band()), lambda r: {"y": 90.0}, range(6, 99))
    rto.Loop(band(), plant).run(14)
    truth = plant.plant.to_frame()
    assert truth["x"][7] == approx(45, abs=0.2) and truth["z"].min() > 44.7
    assert truth["x"].iloc[-1] == approx(50, abs=0.3)  # it has shown that it is stuck


@pytest.mark.parametrize("adaptation", ADAPTATIONS)
@pytest.mark.parametrize(("tag", "error"), [("shell 2", -60), ("shell 1", 60), ("total", 30)])
def test_an_outvoted_meter_steers_nothing(tag, error, adaptation):
    spoil = lambda r: {tag: r[tag] + error}  # noqa: E731
    history, truth = on_kilns(spoil, range(14, 22), 24, adaptation=adaptation())
    assert [tag in record.bad for record in history[13:]] == [0, *[1] * 8, 0, 0]
    assert truth["shell 1"][14:].to_numpy() == approx(330, abs=12)


@pytest.mark.parametrize("adaptation", ADAPTATIONS)
def test_a_slow_drift_is_found_and_stays_found(adaptation):
    ages = iter(range(999))
    spoil = lambda r: {"shell 3": r["shell 3"] - 1.5 * 11 * next(ages) / 80}  # noqa: E731
    history, truth = on_kilns(spoil, range(99), 80, adaptation=adaptation())
    assert all("shell 3" in record.bad for record in history[40:])
    assert truth["shell 1"].tail(20).mean() < 331


def test_readings_that_prove_faulty_are_taken_back_from_the_adaptation():
    class Remembering:
        def __init__(self):
            self.seen = []

        def adapt(self, cycle):
            self.seen.append(cycle.readings.get("air[a]"))

        def forget(self, tag, count):
            del self.seen[-count:]

    plant = rto.SimulatedPlant(kilns.compressors())
    spoilt = Spoilt(plant, lambda r: {"air[a]": r["air[a]"] - 40}, range(10, 14))
    rto.Loop(kilns.compressors(), spoilt, adaptation=(stage := Remembering())).run(16)
    assert len(stage.seen) == 12 and min(stage.seen[8:]) > plant.truth[-1].outputs["air[a]"] - 5


@pytest.mark.parametrize("adaptation", ADAPTATIONS)
def test_a_controller_that_does_not_follow_is_named_and_optimised_around(adaptation):
    class Clamped(Spoilt):
        def read(self):
            return self.plant.read() | {"feed[b]": self.setpoint}

        def write(self, setpoints):
            self.setpoint = setpoints["feed[b]"]
            self.written.append(self.setpoint)
            self.plant.write({**setpoints, "feed[b]": min(self.setpoint, 38)})

    plant = Clamped(rto.SimulatedPlant(kilns.process(), start={"lining": 0.6, "feed[b]": 28}))
    plant.setpoint = 28
    history = rto.Loop(kilns.process(), plant, adaptation=adaptation()).run(20)
    assert max(plant.written) <= 38 + 2 * 6
    assert "'feed[b]' does not follow its setpoint above 3" in history[-1].reason
    assert plant.plant.truth[-1].outputs["draught"] == approx(25, rel=0.04)


def test_a_restart_in_every_cycle_of_a_fault_changes_no_decision():
    def plant():
        return Spoilt(kilns.plant(), lambda r: {"draught": 0.0, "shell 1": 200.0}, range(6, 10))

    unbroken, shared, state = rto.Loop(kilns.process(), plant()).run(13), plant(), None
    for expected in unbroken:
        loop = rto.Loop(kilns.process(), shared)
        if state:
            loop.set_state(json.loads(state))
        record, state = loop.step(), json.dumps(loop.get_state())
        assert (record.code, record.bad) == (expected.code, expected.bad)
        assert record.setpoints == approx(expected.setpoints, abs=1e-3)


def quality(**options):
    """q = k u, with q <= 300, and as much u as possible. The model's k is 2.5."""
    m = pyo.ConcreteModel()
    m.u, m.q = pyo.Var(bounds=(0, 200), initialize=70), pyo.Var(initialize=175)
    m.k = pyo.Param(initialize=2.5, mutable=True)
    m.law, m.spec = pyo.Constraint(expr=m.q == m.k * m.u), pyo.Constraint(expr=m.q <= 300)
    m.rate = pyo.Objective(expr=m.u, sense=pyo.maximize)
    meters = {name: rto.Measurement(m.q, **given) for name, given in options.items()}
    inputs = {"u": rto.Input(m.u, max_step=10)}
    return rto.Process(m, inputs=inputs, measurements=meters, parameters={"k": m.k})


class Sampled:
    """The true k is 3. ``rows(plant, hour)`` gives the rows by hour, beside the present input."""

    def __init__(self, rows):
        self.u, self.q, self.rows = 70.0, [], rows

    def read(self):
        self.q.append(3 * self.u)
        hour = len(self.q) - 1
        rows = self.rows(self, hour)
        rows[hour] = {"u": self.u} | rows.get(hour, {})
        frame = pd.DataFrame(list(rows.values()), [3600.0 * each for each in rows])
        return frame.reindex(columns=["u", "lab", "analyser"])

    def write(self, setpoints):
        self.u = setpoints["u"]


def back_dated(plant, hour):
    return {hour - 3: {"lab": plant.q[hour - 3]}} if hour % 4 == 3 else {}


def held(plant, hour):
    return (
        {hour: {"lab": plant.q[(hour - 3) // 4 * 4] + 1e-3 * ((hour - 3) // 4)}} if hour > 2 else {}
    )


@pytest.mark.parametrize("adaptation", [*ADAPTATIONS, lambda: rto.TwoStep(bias=False)])
@pytest.mark.parametrize(("rows", "delay"), [(back_dated, None), (held, "3h")])
def test_a_late_result_counts_at_its_own_time_and_lasts_until_the_next(rows, delay, adaptation):
    plant = Sampled(rows)
    history = rto.Loop(
        quality(lab={"std": 0.5, "delay": delay}), plant, adaptation=adaptation()
    ).run(32)
    assert plant.q[-4:] == approx([300] * 4, rel=0.015) and max(plant.q) < 320
    assert not any(record.bad or record.code == "no_measurement" for record in history[3:])
    assert history.to_frame()["result.lab"].count() == 8


def test_a_plain_reading_with_a_delay_needs_a_period():
    class Plain(Sampled):
        def read(self):
            return super().read().iloc[-1].to_dict()

    process = quality(lab={"std": 0.5, "delay": "3h"})
    assert "Give the loop a period" in rto.Loop(process, Plain(held)).step().reason
    rto.Loop(process, plant := Plain(held), period="1h").run(16)
    assert plant.q[-1] == approx(300, rel=1e-3)


@pytest.mark.parametrize("adaptation", ADAPTATIONS)
def test_a_reference_corrects_an_analyser_for_good(adaptation):
    def rows(plant, hour):
        results = back_dated(plant, hour) if hour < 9 else {}
        return results | {hour: {"analyser": plant.q[hour] - 20}}

    process = quality(lab={"std": 2, "reference": True}, analyser={"std": 0.5})
    history = rto.Loop(process, plant := Sampled(rows), adaptation=adaptation()).run(30)
    assert history[-1].report["offset.analyser"] == approx(-20)
    assert np.mean(plant.q[-8:]) == approx(300, abs=2)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({-50: {"lab": 100.0}}, "older than the buffer"),
        ({40: {"lab": 100.0}}, "dated in the future"),
        ({4: {"lab": 100.0}}, "came twice"),
        ({7: {"lab": 30.0}}, "far from the last one"),
    ],
)
def test_a_result_that_cannot_count_is_left_out_with_its_reason(row, words):
    plant = Sampled(lambda plant, hour: dict(row) if hour == 9 else back_dated(plant, hour))
    history = rto.Loop(quality(lab={"std": 0.5}), plant).run(13)
    assert words in history[9].reason and history[9].estimates["k"] == approx(3)
    assert history[11].report["result.lab"] == approx(plant.q[8])


def test_a_negative_delay_is_refused():
    with pytest.raises(rto.ModelError, match="delay of 'lab'"):
        quality(lab={"delay": -5})


@pytest.mark.parametrize(
    ("starts", "held"),
    [
        ([0, 1, 1, 2], [2]),  # repeated
        ([0, 1, 2, 0, 1, 3], [3, 4]),  # old ones again
        ([5, 6, 1, 2, 3], [2]),  # the clock is set back
    ],
)
def test_an_old_or_repeated_frame_is_held(starts, held):
    inner, frames, order = kilns.plant(), {}, iter(starts)

    def read():
        start = next(order)
        if start not in frames:
            frames[start] = pd.DataFrame([inner.read()] * 3, 600.0 * start + np.arange(3))
        return frames[start]

    plant = Spoilt(inner)
    plant.read = read
    history = rto.Loop(kilns.process(), plant, screen=rto.SteadyState(tags=[])).run(len(starts))
    assert [r.cycle for r in history if not r.setpoints] == held
    assert {history[i].code for i in held} == {"old_samples"}


@pytest.mark.parametrize("seed", [2, 12])
def test_a_wrong_model_cannot_accuse_all_the_meters_that_would_check_it(seed):
    """Before the first result comes, four meters check two rates. Any two of them would fit."""
    assert instruments.earnings("two-step", seed, 3, False, 36) == pytest.approx(75.82, rel=0.03)


def test_an_offset_that_was_the_read_backs_own_goes_with_it():
    fault = instruments.Fault("read-back", "wrong", "feed[a]", 3, 15)
    outcome = instruments.trial("kilns", "two-step", fault, 1)
    assert outcome.long_steps == 0 and outcome.excess < 0.05
