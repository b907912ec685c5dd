import json
import math
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import boiler
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.stages import Hold

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run #1?.db"


def simulated():
    return rto.SimulatedPlant(boiler.process(), seed=3, schedule={5: {"k": 1.2}})


def make(path=None, plant=None, **options):
    stages = {"adaptation": rto.TwoStep(filter=0.5), "move": rto.InputFilter(0.7)}
    return rto.Loop(boiler.process(), plant or simulated(), store=path, **stages | options)


def sql(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


class Recorder:
    """A plant without a state of its own, which calls back just before each write."""

    def __init__(self, before=lambda: None):
        self.inner, self.before, self.written = simulated(), before, []
        self.read = self.inner.read

    def write(self, setpoints):
        self.before()
        self.written.append(dict(setpoints))
        return self.inner.write(setpoints)


class Idle:
    def __init__(self, report=None):
        self.report = report or {}

    def screen(self, cycle):
        cycle.report |= self.report
        raise Hold("idle")


@contextmanager
def full_disk():
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_the_store_gives_back_what_the_loop_did(path):
    with make(path) as loop:
        records = [loop.step() for _ in range(8)]
    loaded = rto.History.load(path)
    assert list(loaded) == records == list(make().run(8))
    assert [r.clock for r in loaded] == [r.clock for r in records]
    assert loaded[0].bounds["air"] == (0, math.inf)
    pd.testing.assert_frame_equal(loaded.to_frame(), make().run(8).to_frame())
    assert sql(path, "SELECT json_extract(readings, '$.fuel') FROM cycles")[0] == (1.0,)
    assert not Path(f"{path}-wal").exists()


@pytest.mark.parametrize("same_plant", [True, False])
def test_a_loop_resumed_at_every_cycle_decides_as_an_unbroken_one(path, same_plant):
    unbroken, plant = make().run(9), simulated()
    for _ in range(9):
        resumed = make(path, plant if same_plant else None).run(1)
    assert [(r.cycle, r.reason) for r in resumed] == [(r.cycle, r.reason) for r in unbroken]
    for ours, theirs in zip(resumed, unbroken, strict=True):
        assert ours.setpoints == approx(theirs.setpoints, abs=1e-7)


def test_a_simulation_that_has_changed_is_not_wound_back(path):
    plant = simulated()
    make(path, plant).run(2)
    plant.write({"fuel": 9.0})
    assert make(path, plant).step().readings["fuel"] == 9.0


def test_values_and_bounds_set_by_hand_are_resumed(path):
    with make(path) as loop:
        loop.set_values({"price": 3.0})
        loop.set_bounds({"air": (None, 1.5)})
        loop.step()
    record = make(path).step()
    assert (record.readings["price"], record.bounds["air"][1]) == (3.0, 1.5)


def test_a_move_is_on_disk_before_the_write_and_confirmed_after(path):
    seen = []
    plant = Recorder(lambda: seen.append(rto.History.load(path)[-1]))
    make(path, plant).run(3)
    assert [r.setpoints for r in seen] == plant.written
    assert [r.confirmed for r in seen] == [None] * 3
    assert [r.arrived for r in rto.History.load(path)] == [["fuel", "air"]] * 3


def test_a_kill_during_a_write_loses_nothing_and_frees_the_store(path):
    script = (
        "import boiler, os, signal, sys, pyomo_rto as rto\n"
        "plant = boiler.plant()\n"
        "loop = rto.Loop(boiler.process(), plant, store=sys.argv[1])\n"
        "loop.run(2); print(flush=True); input()\n"
        "plant.write = lambda setpoints: os.kill(os.getpid(), signal.SIGKILL)\n"
        "loop.step()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", script, path], cwd=HERE.parents[1], **pipes
    ) as child:
        child.stdout.readline()
        with pytest.raises(rto.DataError, match="in use by another loop"):
            rto.Loop(boiler.process(), boiler.plant(), store=path)
        assert len(rto.History.load(path)) == 2
        child.communicate(b"\n")
    assert child.returncode == -signal.SIGKILL
    history = rto.Loop(boiler.process(), boiler.plant(), store=path).run(1)
    assert [r.confirmed for r in history] == [True, True, None, True]
    assert [r.setpoints["fuel"] for r in history] == approx([2, 3, 4, 4])


def test_a_second_writer_is_refused_under_any_name(path):
    link = path.with_name("link.db")
    with make(path) as first:
        link.symlink_to(path)
        for name in (path, link):
            with pytest.raises(rto.DataError, match="in use by another loop"):
                make(name)
        first.run(1)
    with pytest.raises(rto.ModelError, match="closed"):
        first.step()
    assert len(make(link).run(1)) == 2


def test_no_move_is_made_on_a_full_disk_and_the_loop_recovers(path, caplog):
    plant = Recorder()
    loop = make(path, plant)
    loop.run(2)
    before = loop.get_state()["stages"]
    with caplog.at_level("ERROR", "pyomo_rto"), full_disk():
        loop.run(3)
    assert len(plant.written) == len(rto.History.load(path)) == 2
    assert loop.get_state()["stages"] == before
    loop.run(1)
    stored = rto.History.load(path)
    assert [r.status for r in stored] == ["moved"] * 2 + ["held"] * 3 + ["moved"]
    assert "could not be recorded" in stored[3].reason
    assert [r.setpoints for r in stored if r.setpoints] == plant.written


def test_a_long_outage_keeps_memory_bounded_and_the_store_whole(path, caplog):
    loop = make(path, screen=Idle())
    loop.plant.read = dict
    with caplog.at_level("ERROR", "pyomo_rto"), full_disk():
        loop.run(1010)
    loop.run(2)
    cycles = [r.cycle for r in rto.History.load(path)]
    assert cycles == [*range(998), 1010, 1011] == [r.cycle for r in loop.history]


def test_a_store_deleted_under_the_loop_stops_the_moves(path):
    loop = make(path)
    loop.step()
    path.unlink()
    assert "could not be recorded" in loop.step().reason


def test_old_cycles_are_read_from_the_file(path):
    loop = make(path, screen=Idle())
    loop.plant.read = dict
    history, numbers = loop.run(1200), list(range(1200))
    for part in (slice(None), slice(150, 250, 7), slice(None, 100, -301), slice(5, 5)):
        assert [r.cycle for r in history[part]] == numbers[part]
    assert (history[3].cycle, history[-1200].cycle) == (3, 0)
    with pytest.raises(IndexError):
        history[1200]


def _overwrite(path, start, content):
    with open(path, "r+b") as file:
        file.seek(start)
        file.write(content)


def _foreign(path):
    path.unlink()
    sql(path, "CREATE TABLE cycles (x)")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p: p.write_text("time,fuel\n" * 100), "not a run store"),
        (lambda p: p.write_text("x"), "not a run store"),
        (_foreign, "not a run store"),
        (lambda p: sql(p, "PRAGMA user_version = 3"), "format 3, which is newer"),
        (lambda p: os.truncate(p, p.stat().st_size // 2), "damaged"),
        (lambda p: _overwrite(p, 3 * 4096, b"\xff" * 4096), "damaged"),
        (lambda p: sql(p, "DELETE FROM cycles WHERE id = 2"), "damaged"),
        (lambda p: sql(p, "DROP TABLE state"), "damaged"),
        (lambda p: sql(p, "UPDATE cycles SET readings = '{' WHERE id = 1"), "damaged"),
        (lambda p: sql(p, "UPDATE state SET value = replace(value, '1.', '7.')"), "checksum"),
    ],
)
def test_a_bad_file_gets_one_sentence_and_is_left_alone(path, spoil, words):
    shutil.copy(HERE / "version1.db", path)
    spoil(path)
    before = path.read_bytes()
    for use in (make, rto.History.load):
        with pytest.raises(rto.DataError, match=words) as error:
            use(path)
        assert path.name in str(error.value)
        assert "\n" not in str(error.value)
    assert path.read_bytes() == before


def test_a_store_of_another_set_up_is_left_alone(path):
    make(path).run(2)
    before = path.read_bytes()
    with pytest.raises(rto.DataError, match=r"another process.*'fuel', 'gas'"):
        rto.Loop(boiler.process("gas"), simulated(), store=path)
    assert path.read_bytes() == before


def test_paths_that_cannot_be_a_store(tmp_path):
    for path, words in [(tmp_path, "not a file"), (tmp_path / "a/b.db", "no folder"), (3, "path")]:
        with pytest.raises(rto.DataError, match=words):
            make(path)
    with pytest.raises(rto.DataError, match="no store"):
        rto.History.load(tmp_path / "none.db")
    assert not list(tmp_path.iterdir())


def test_a_state_that_is_not_plain_data_is_refused_at_once(path):
    screen = Idle()
    screen.get_state = lambda: {1, 2}
    with pytest.raises(rto.ModelError, match=r"Idle.get_state"):
        make(path, screen=screen)
    assert not path.exists()


def test_tag_names_stay_text(path):
    name = 'x\'); DROP TABLE cycles; -- "NaN" \\ °'
    process = boiler.process(name)
    rto.Loop(process, rto.SimulatedPlant(process), store=path).run(2)
    assert rto.History.load(path)[1].setpoints[name] == approx(3.0)


def test_any_report_survives_as_strict_json(path):
    screen = Idle()
    loop = make(path, screen=screen)

    @given(st.dictionaries(st.text(), st.floats() | st.text() | st.just("NaN Infinity")))
    def survives(report):
        screen.report = report
        loop.step()
        assert repr(rto.History.load(path)[-1].report) == repr(report)
        json.loads(sql(path, "SELECT report FROM cycles")[-1][0], parse_constant=pytest.fail)

    survives()


@pytest.mark.parametrize("time", [12.5, pd.Timestamp("2025-03-30 03:00", tz="Europe/Oslo")])
def test_the_time_of_a_frame_survives(path, time):
    plant = Recorder()
    plant.read = lambda: pd.DataFrame([plant.inner.read()], [time])
    make(path, plant).step()
    assert rto.History.load(path)[0].time == time


def test_a_version_1_file_is_read_and_resumed(path):
    shutil.copy(HERE / "version1.db", path)
    history = rto.History.load(path)
    assert [r.setpoints["fuel"] for r in history] == approx([2, 3, 4])
    assert history[2].estimates == approx({"k": 1 + 0.1 * (1 - 0.5**3)})
    record = make(path, boiler.plant()).step()
    assert (record.cycle, record.readings["fuel"]) == (3, approx(4))
    assert record.estimates == approx({"k": 1 + 0.1 * (1 - 0.5**4)})


@pytest.mark.parametrize("stored", [False, True])
def test_a_state_that_cannot_be_taken_costs_one_cycle(path, stored):
    move = rto.InputFilter(0.5)
    loop = make(path if stored else None, move=move)
    move.get_state = lambda: 1 / 0
    assert "ZeroDivisionError" in loop.step().reason
    del move.get_state
    assert loop.step().status == "moved"


def test_tags_in_another_order_are_refused(path):
    make(path).run(1)
    first = boiler.process()
    m = first.model
    swapped = rto.Process(
        m,
        inputs={"air": m.air, "fuel": m.fuel},
        measurements={k: rto.Measurement(m.component(k), std=0.1) for k in first.measurements},
        parameters={"k": m.k},
        disturbances={"price": m.price},
    )
    with pytest.raises(rto.DataError, match=r"inputs in the order 'fuel'.*'air'"):
        rto.Loop(swapped, simulated(), move=rto.InputFilter(0.7), store=path)


def test_ctrl_c_just_before_a_save_leaves_no_gap(path, monkeypatch):
    with make(path) as loop:
        loop.step()
        with monkeypatch.context() as patch:
            patch.setattr(loop, "_save", lambda: signal.default_int_handler(signal.SIGINT, None))
            with pytest.raises(KeyboardInterrupt):
                loop.step()
        loop.step()
    assert [r.confirmed for r in rto.History.load(path)] == [True, None, True]


def test_two_loops_never_share_a_store_whose_lock_was_deleted(path):
    plant = Recorder()
    with make(path, plant) as first:
        first.step()
        Path(f"{path}-lock").unlink()
        with make(path, Recorder()) as second:
            kept = second.step()
            assert all("another loop has written" in first.step().reason for _ in range(2))
    assert len(plant.written) == 1
    assert list(rto.History.load(path))[1:] == [kept]


@pytest.mark.parametrize("upper", [10, 20])
def test_modifiers_are_kept_only_while_the_ranges_are(path, caplog, upper):
    def loop(top, store):
        m = boiler.process().model
        m.air.fix(2)
        fuel, steam = rto.Input(m.fuel, bounds=(0.5, top)), rto.Measurement(m.steam, std=0.01)
        process = rto.Process(m, inputs={"fuel": fuel}, measurements={"steam": steam})
        plant = rto.SimulatedPlant(process, seed=1)
        return rto.Loop(process, plant, adaptation=rto.ModifierAdaptation(), store=store)

    with loop(10, path) as first:
        first.run(2)
    kept, fresh = (x.get_state()["stages"] for x in (first, loop(upper, None)))
    with loop(upper, path) as second:
        assert second.get_state()["stages"] == (kept if upper == 10 else fresh)
        assert second.step().cycle == 2
    assert kept != fresh
    assert ("range of 'fuel' has changed" in caplog.text) == (upper != 10)
