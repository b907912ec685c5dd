import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.core.base.block import BlockData, declare_custom_block
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.models import williams_otto
from pyomo_rto.solvers.nlp import NLP
from pyomo_rto.stages import Hold, Verdict


def mixer(gain=1.0, *, cap=None, step=None, required=False, **options):
    """The optimum is a = 3 gain price and b = 2 price. ``cap`` is a bound on y = gain a + b."""
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Var(bounds=(0, 10), initialize=1) for _ in range(2))
    m.y, m.z = pyo.Var(bounds=(None, cap)), pyo.Var()
    m.gain, m.price = (pyo.Param(initialize=x, mutable=True) for x in (gain, 1.0))
    m.first = pyo.Constraint(expr=m.y == m.gain * m.a + m.b)
    m.second = pyo.Constraint(expr=m.z == 2 * m.gain * m.a)
    m.profit = pyo.Objective(
        expr=m.price * (m.y + m.z + m.b) - (m.a**2 + m.b**2) / 2, sense=pyo.maximize
    )
    return rto.Process(
        m,
        inputs={"a": rto.Input(m.a, max_step=step), "b": rto.Input(m.b, max_step=step)},
        measurements={
            "y": rto.Measurement(m.y, std=0.01, required=required),
            "z": rto.Measurement(m.z, std=0.01),
        },
        parameters={"gain": m.gain},
        disturbances={"price": m.price},
        **options,
    )


class Plant(rto.SimulatedPlant):
    """An exact plant whose next readings can be spoilt, and which remembers its writes."""

    def __init__(self, process, **options):
        super().__init__(process, noise=0, **options)
        self.spoil, self.writes, self.operator = {}, [], {}

    def read(self):
        return super().read() | self.spoil

    def write(self, setpoints):
        self.writes.append(setpoints)
        return super().write(setpoints)

    def status(self):
        return self.operator


def inputs(plant):
    return plant.values["a"], plant.values["b"]


def test_the_default_loop_learns_moves_and_rests():
    plant = Plant(mixer(2))
    frame = rto.Loop(mixer(), plant).run(4).to_frame()
    assert inputs(plant) == approx((6, 2))
    assert list(frame["status"]) == ["moved", "held", "held", "held"]
    assert list(frame["confirmed"]) == [True, False, False, False]
    assert frame["gain"].iloc[-1] == approx(2)
    assert "at the optimum" in frame["reason"].iloc[-1]


def test_nothing_is_cloned_or_compiled_after_the_first_cycle(monkeypatch):
    loops = [
        rto.Loop(mixer(cap=6, step=1), rto.SimulatedPlant(mixer(2)), adaptation=stage)
        for stage in (rto.TwoStep(), rto.ModifierAdaptation())
    ]
    for loop in loops:
        loop.step()
    calls = []
    monkeypatch.setattr(NLP, "__init__", lambda *a: calls.append("compiled"))
    monkeypatch.setattr(BlockData, "clone", lambda *a: calls.append("cloned"))
    for loop in loops:
        loop.set_bounds({"a": (0, 1)})
        assert loop.run(6)[-1].readings["a"] <= 1
    assert calls == []


def test_two_step_without_biases_stalls_on_the_wrong_model():
    plant = williams_otto.plant(noise=0)
    rto.Loop(williams_otto.process(), plant, adaptation=rto.TwoStep(bias=False)).run(20)
    assert plant.truth[-1].objective == approx(plant.truth[-2].objective, abs=1e-3)
    assert plant.truth[-1].objective < 0.98 * 191.221


def test_two_step_biases_keep_a_wrong_model_within_a_measured_limit():
    plant = williams_otto.plant(constrained=True, start=(5, 95), noise=0)
    rto.Loop(williams_otto.process(constrained=True), plant).run(15)
    assert plant.truth[0].violations and not plant.truth[-1].violations


def test_the_input_filter_follows_its_formula_and_arrives():
    plant = Plant(mixer())
    rto.Loop(mixer(), plant, move=rto.InputFilter(0.6)).run(16)
    assert [w["a"] for w in plant.writes[:3]] == approx([3 - 2 * 0.4**k for k in (1, 2, 3)])
    assert inputs(plant) == approx((3, 2), abs=1e-9)


@given(st.floats(-3, 13), st.floats(-3, 13), st.sampled_from([0.7, 2.0]), st.floats(1, 8))
def test_steps_are_limited_and_the_plant_is_brought_back(a, b, step, cap):
    plant = Plant(mixer(1.5), start={"a": a, "b": b})
    history = rto.Loop(mixer(cap=cap, step=step), plant).run(25)
    for record in history:
        for name, x in record.setpoints.items():
            now = record.readings[name]
            assert abs(x - now) <= step * (1 + 1e-12)
            assert 0 <= x <= 10 or abs(x - now) == approx(step)
    assert plant.truth[-1].inputs == approx(mixer(1.5, cap=cap).optimize().inputs, abs=1e-4)


def test_limits_that_cannot_be_met_are_violated_least():
    plant = Plant(mixer(), start={"a": 3, "b": 3})
    history = rto.Loop(mixer(cap=-1, step=2), plant).run(3)
    assert plant.writes == [approx({"a": 1, "b": 1}), approx({"a": 0, "b": 0})]
    assert "cannot be met" in history[0].reason and "'y.upper' by 1" in history[-1].reason


@pytest.mark.parametrize("stage", [rto.TwoStep, rto.ModifierAdaptation])
@pytest.mark.parametrize("bad", [None, math.nan, math.inf, "Bad Input", [1]])
def test_a_bad_input_or_disturbance_costs_one_cycle(stage, bad):
    plant = Plant(mixer(2))
    loop = rto.Loop(mixer(), plant, adaptation=stage(filter=0.5))
    loop.step()
    for tag in ("a", "price"):
        before, plant.spoil = loop.get_state()["stages"], {tag: bad}
        record = loop.step()
        assert (record.status, len(plant.writes)) == ("held", 1)
        assert f"'{tag}'" in record.reason
        assert loop.get_state()["stages"] == before
    plant.spoil = {}
    assert loop.step().status == "moved"


@pytest.mark.parametrize("stage", [rto.TwoStep, rto.ModifierAdaptation])
def test_one_dead_sensor_does_not_stop_the_loop(stage):
    plant = Plant(mixer(2))
    plant.spoil = {"y": math.nan}
    record = rto.Loop(mixer(), plant, adaptation=stage()).step()
    assert record.status == "moved" and "'y'" in record.reason
    assert rto.Loop(mixer(required=True), plant, adaptation=stage()).step().status == "held"
    plant.spoil |= {"z": None}
    assert rto.Loop(mixer(), plant, adaptation=stage()).step().status == "held"


def test_a_plant_that_raises_costs_one_cycle(monkeypatch):
    plant = Plant(mixer())
    loop = rto.Loop(mixer(), plant)

    def broken(*_):
        raise TimeoutError("no answer")

    for method, status in (("read", "held"), ("status", "held"), ("write", "moved")):
        with monkeypatch.context() as patch:
            patch.setattr(plant, method, broken)
            record = loop.step()
        assert (record.status, bool(record.confirmed)) == (status, False)
        assert "no answer" in record.reason
    monkeypatch.setattr(plant, "write", lambda setpoints: ["a"])
    record = loop.step()
    assert (record.confirmed, record.arrived) == (False, ["a"])


def test_a_failed_solve_holds_and_undoes_the_learning():
    def root(m):
        block = pyo.Block(concrete=True)
        block.r = pyo.Var(initialize=1)
        block.root = pyo.Constraint(expr=block.r**2 == m.price)
        return block

    plant = Plant(mixer(2), schedule={1: {"price": -1}, 2: {"price": 1}})
    history = rto.Loop(mixer(), plant, adaptation=rto.TwoStep(filter=0.5), blocks=root).run(3)
    assert [record.status for record in history] == ["moved", "held", "moved"]
    assert "solve failed" in history[1].reason
    assert history[2].estimates["gain"] == approx(1.75)


@pytest.mark.parametrize("answer", [{"a": math.nan, "b": 1}, {"a": 1}, None])
def test_a_faulty_stage_cannot_write(answer):
    class Faulty:
        def shape(self, cycle, setpoints):
            return answer

    plant = Plant(mixer())
    record = rto.Loop(mixer(), plant, move=Faulty()).step()
    assert (record.status, plant.writes) == ("held", [])
    assert "Faulty" in record.reason


def test_the_loop_goes_all_the_way_to_a_target_that_a_gate_accepted():
    class Once:
        def judge(self, cycle):
            return Verdict(cycle.target is None, "only the first counts")

    plant = Plant(mixer(), schedule={1: {"price": 2}})
    history = rto.Loop(mixer(step=0.5), plant, analysis=Once(), move=rto.InputFilter(0.9)).run(12)
    assert inputs(plant) == approx((3, 2))
    assert (history[-1].status, history[-1].reason) == ("held", "only the first counts")


def test_a_screen_can_reject_a_reading_or_hold():
    class Picky:
        def screen(self, cycle):
            cycle.reject("y", "is implausible")
            if cycle.number == 0:
                raise Hold("warming up")

    first, second = rto.Loop(mixer(), Plant(mixer()), screen=Picky()).run(2)
    assert first.reason == "warming up" and "'y' is implausible" in second.reason


def test_advisory_mode_writes_nothing():
    plant = Plant(mixer())
    record = rto.Loop(mixer(), plant, advisory=True).step()
    assert (record.status, plant.writes) == ("advised", [])
    assert record.setpoints == approx({"a": 3, "b": 2})


def test_the_operator_has_the_last_word():
    plant = Plant(mixer())
    loop = rto.Loop(mixer(), plant)
    plant.operator = {"enabled": False}
    assert "operator" in loop.step().reason
    plant.operator = {"bounds": {"a": (5, 4)}}
    assert loop.step().status == "held"
    plant.operator = {"manual": ["b"], "bounds": {"a": (None, 2.5)}}
    loop.step()
    assert plant.writes == [approx({"a": 2.5})]


def test_bounds_prices_and_the_model_can_change_while_it_runs():
    plant, process = Plant(mixer()), mixer()
    loop = rto.Loop(process, plant)
    loop.set_bounds({"a": (4, 5)})
    loop.step()
    assert inputs(plant) == approx((4, 2))
    loop.set_values({"price": 2})
    loop.step()
    assert inputs(plant) == approx((5, 4))
    process.model.b.setub(3)
    loop.step()
    assert inputs(plant) == approx((5, 3))
    with pytest.raises(rto.ModelError, match="Did you mean 'a'"):
        loop.set_bounds({"A": (0, 1)})


@declare_custom_block(name="Friction", rule="build")
class FrictionData(BlockData):
    def build(self, *index, setpoint):
        self.current = pyo.Param(initialize=0, mutable=True)
        self.penalty = pyo.Expression(expr=(setpoint - self.current) ** 2 / 2)

    def update(self, cycle):
        self.current = cycle.inputs["a"]


def test_a_users_block_is_built_once_and_updated_before_each_solve():
    plant, built = Plant(mixer()), []

    def friction(m):
        built.append(m)
        return Friction(setpoint=m.a)  # noqa: F821

    rto.Loop(mixer(), plant, blocks=friction).run(3)
    assert ([w["a"] for w in plant.writes], len(built)) == (approx([2, 2.5, 2.75]), 1)


def test_a_sensor_on_an_input_is_what_learning_uses():
    m = pyo.ConcreteModel()
    m.u, m.y, m.k = pyo.Var(bounds=(0, 9), initialize=1), pyo.Var(), pyo.Var(initialize=1)
    m.k.fix()
    m.law = pyo.Constraint(expr=m.y == m.k * m.u)
    m.cost = pyo.Objective(expr=(m.y - 12) ** 2)
    sensors = {"meter": rto.Measurement(m.u, std=0.01), "y": rto.Measurement(m.y, std=0.01)}
    process = rto.Process(
        m, inputs={"u": rto.Input(m.u, max_step=0.5)}, measurements=sensors, parameters={"k": m.k}
    )

    class Offset:
        def read(self):
            return {"u": 1.0, "meter": 2.0, "y": 6.0}

    record = rto.Loop(process, Offset(), advisory=True).step()
    assert (record.estimates, record.setpoints) == (approx({"k": 3}, 1e-5), {"u": approx(1.5)})


def test_a_plant_may_return_a_frame_of_samples():
    rng = np.random.default_rng(0)

    class Sampled(Plant):
        def read(self):
            start = 600 * len(self.truth)
            frame = pd.DataFrame([super().read()] * 60, index=start + 10.0 * np.arange(60))
            frame[["y", "z"]] += rng.normal(0, 0.01, (60, 2))
            return frame

    plant = Sampled(mixer(2))
    history = rto.Loop(mixer(), plant).run(4)
    assert inputs(plant) == approx((6, 2), abs=0.02)
    assert history[0].time == 590


def test_the_simulated_plant_is_seeded_and_scheduled():
    def readings(seed):
        plant = rto.SimulatedPlant(mixer(), seed=seed, schedule={200: {"gain": 3}})
        return pd.DataFrame([plant.read() for _ in range(201)])

    frame = readings(1)
    assert frame.equals(readings(1)) and not frame.equals(readings(2))
    assert frame["y"][:200].std() == approx(0.01, rel=0.2)
    assert list(frame["y"][199:]) == approx([2, 4], abs=0.05)


def test_the_history_plots_each_input_and_estimate():
    figure = rto.Loop(mixer(), Plant(mixer(2))).run(3).plot()
    assert [axes.get_ylabel() for axes in figure.axes] == ["objective", "a", "b", "gain"]
    assert list(figure.axes[1].lines[0].get_ydata()) == approx([1, 6, 6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adaptation": rto.TwoStep}, r"Write TwoStep\("),
        ({"move": 0.5}, r"move= needs a method shape"),
        ({"blocks": pyo.Block()}, "blocks= takes functions"),
    ],
)
def test_a_wrong_stage_raises_at_once(options, message):
    with pytest.raises(rto.ModelError, match=message):
        rto.Loop(mixer(), Plant(mixer()), **options)


@pytest.mark.parametrize("stage", [rto.TwoStep, rto.ModifierAdaptation])
def test_another_solver_makes_the_same_decisions(ipopt, stage):
    plants = [Plant(mixer(2)) for _ in range(2)]
    for plant, solver in zip(plants, (None, "ipopt"), strict=True):
        rto.Loop(mixer(cap=6, solver=solver), plant, adaptation=stage()).run(3)
    assert inputs(plants[1]) == approx(inputs(plants[0]), abs=1e-3)
