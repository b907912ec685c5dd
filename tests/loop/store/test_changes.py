"""A stored loop gains and loses stages, tags and limits, and goes on with what still fits."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import boiler
import pytest
from pytest import approx

import pyomo_rto as rto


def process(without=()):
    m = boiler.process().model
    m.air.fix(2)
    if "hot" in without:
        m.hot.deactivate()
    roles = {
        "inputs": {"fuel": rto.Input(m.fuel, bounds=(0.5, 10), max_step=1), "air": m.air},
        "measurements": {k: rto.Measurement(m.component(k), std=0.1) for k in ("steam", "stack")},
        "parameters": {"k": m.k},
        "disturbances": {"price": m.price},
    }
    kept = {a: {k: x for k, x in b.items() if k not in without} for a, b in roles.items()}
    return rto.Process(m, **kept)


class Counter:
    def __init__(self, name=None):
        self.count, self.state_name = 0, name

    def screen(self, cycle):
        self.count += 1

    def get_state(self):
        return self.count

    def set_state(self, state):
        self.count = state


def test_states_follow_the_stages_names_and_the_record_says_what_began_afresh(tmp_path):
    path, plant = tmp_path / "run.db", boiler.plant()
    slow = rto.TwoStep(filter=0.5)
    rto.Loop(process(), plant, screen=Counter("a"), adaptation=slow, store=path).run(2)
    rto.Loop(process(), plant, screen=[Counter("b"), Counter("a")], store=path).run(1)
    screens = [Counter("b"), Counter("c")]
    history = rto.Loop(process(), plant, screen=screens, analysis=rto.BackOff(), store=path).run(2)
    assert [screen.count for screen in screens] == [3, 2]
    assert "c, BackOff, LimitWatch began afresh, a is gone" in history[3].reason
    assert "afresh" not in history[4].reason


@pytest.mark.parametrize("stage", [rto.TwoStep, rto.ModifierAdaptation])
@pytest.mark.parametrize("part", ["stack", "steam", "air", "k", "price", "hot"])
def test_a_tag_or_a_limit_is_lost_and_gained_again(tmp_path, stage, part):
    path, plant = tmp_path / "run.db", boiler.plant()
    for without in ((), (part,), ()):
        with rto.Loop(process(without), plant, adaptation=stage(), store=path) as loop:
            if not without:
                loop.set_limits({"hot": 180})
            loop.run(3)
    history = rto.History.load(path)
    assert all(record.optimum is not None for record in history), history.to_frame()["reason"]
    assert [record.cycle for record in history] == list(range(9))
    assert f"'{part}'" in history[3].reason and history.tags.keys() == process().tags.keys()
    assert history[-1].target["fuel"] == approx(5.6, abs=0.6)


def test_a_format_1_store_gains_a_stage_loses_a_tag_and_keeps_its_estimate(tmp_path):
    path = shutil.copy(Path(__file__).with_name("version1.db"), tmp_path)
    before = list(rto.History.load(path))
    assert [record.code for record in before] == ["optimum"] * 3
    stages = {"adaptation": rto.TwoStep(filter=0.5), "screen": rto.Screening()}
    for _ in range(2):  # the first start is ended before its first cycle
        loop = None
        loop = rto.Loop(process(["stack"]), boiler.plant(), store=path, **stages)
    assert loop.step().estimates == approx({"k": 1 + 0.1 * (1 - 0.5**4)})
    assert list(loop.history)[:3] == before and "the tag 'stack' is gone" in loop.history[3].reason
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
