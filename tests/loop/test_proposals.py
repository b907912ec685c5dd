"""Propose, commit and reject; the period, the deadline and the buffer of samples."""

import time
from datetime import timedelta

import boiler
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.durations import duration
from pyomo_rto.stages import CODES


@pytest.fixture
def clock(monkeypatch):
    """Seconds that can be added to the monotonic clock."""
    real, ahead = time.monotonic, [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: real() + ahead[0])
    return ahead


def make(**options):
    return rto.Loop(boiler.process(), boiler.plant(), **options)


def test_nothing_is_written_until_the_commit_and_then_only_once():
    loop, writes = make(), []
    write = loop.plant.write
    loop.plant.write = lambda setpoints: writes.append(setpoints) or write(setpoints)
    proposal = loop.propose()
    assert (proposal.status, writes, len(loop.history)) == ("proposed", [], 0)
    assert loop.commit(proposal) is loop.commit(proposal) is loop.history[0]
    assert (proposal, len(writes)) == (make().step(), 1)
    with pytest.raises(rto.DataError, match="has been committed"):
        loop.reject(proposal, "too late")


def test_a_rejected_move_is_held_and_its_target_forgotten(tmp_path):
    loop = make(analysis=rto.ProfitTest(), store=tmp_path / "run.db")
    loop.reject(loop.propose(), "shift change")
    record = rto.History.load(tmp_path / "run.db")[0]
    assert (record.status, record.code, record.setpoints) == ("held", "rejected", {})
    assert "shift change" in record.reason and record.details["proposed"]["fuel"] == approx(2)
    assert record.estimates["k"] == approx(1.1) and loop.get_state()["target"] is None
    assert loop.step().code == "optimum"


def _switch_off(loop, clock):
    loop.plant.status = lambda: {"enabled": False}


@pytest.mark.parametrize(
    ("event", "code"),
    [
        (lambda loop, clock: loop.propose(), "stale"),
        (lambda loop, clock: loop.close(), "stale"),
        (lambda loop, clock: loop.set_bounds({"fuel": (0.5, 1.5)}), "stale"),
        (_switch_off, "stale"),
        (lambda loop, clock: clock.insert(0, 3601), "stale"),
        (lambda loop, clock: clock.insert(0, 601), "deadline"),
    ],
)
def test_a_stale_proposal_is_never_written(event, code, clock):
    loop = make(period="1h", deadline="10min")
    proposal = loop.propose()
    event(loop, clock)
    assert (loop.commit(proposal).code, loop.history[0].status) == (code, "held")
    assert loop.plant.values["fuel"] == 1


def test_an_edited_or_foreign_proposal_is_refused():
    loop = make()
    loop.propose().setpoints["fuel"] = 9
    with pytest.raises(rto.DataError, match="this loop's propose"):
        loop.commit(make().propose())
    proposal = loop.propose()
    proposal.setpoints["fuel"] = 9
    with pytest.raises(rto.DataError, match="cannot be edited"):
        loop.commit(proposal)


@pytest.mark.parametrize("hook", ["screen", "judge", "shape"])
def test_no_solve_starts_and_nothing_is_written_after_the_deadline(hook, clock):
    def dawdle(cycle, *setpoints):
        clock[0] += 61 * (cycle.number == 0)
        return setpoints[0] if setpoints else True

    role = {"screen": "screen", "judge": "analysis", "shape": "move"}[hook]
    loop = make(deadline=60, **{role: type("Slow", (), {hook: staticmethod(dawdle)})()})
    assert [record.code for record in loop.run(2)] == ["deadline", "optimum"]
    assert (loop.history[0].optimum is None) == (hook == "screen")
    assert loop.history[1].readings["fuel"] == 1


def test_a_stage_looks_back_in_the_buffer_by_the_periods_clock():
    seen = []

    class Back:
        def screen(self, cycle):
            seen.append(cycle.past.at(cycle.seconds - 7200))

    history = make(period="1h", screen=Back()).run(5)
    assert [record.time for record in history] == [0, 3600, 7200, 10800, 14400]
    assert [s and s.values["fuel"] for s in seen] == [None, None, 1, approx(2), approx(3)]
    assert {record.code for record in history} <= CODES.keys()


@pytest.mark.parametrize(
    "given",
    [5400, "5400", "1.5h", "1h 30min", timedelta(hours=1.5), np.timedelta64(90, "m")]
    + [pd.Timedelta("90min"), 1.5 * pyo.units.hour],
)
def test_every_kind_of_duration_is_read(given):
    assert rto.TransientGradients(settling_time=given).settling_time == approx(5400)


@pytest.mark.parametrize("given", [0, -1, "-1h", "soon", True, None, np.nan, 2 * pyo.units.kg])
def test_what_is_no_duration_is_refused(given):
    with pytest.raises(rto.ModelError, match="period is a time"):
        duration("period", given)
