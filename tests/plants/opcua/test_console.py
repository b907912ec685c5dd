"""An operator works at the console of the rehearsal server."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import boiler
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.benchmarks.rehearsal import Rehearsal

pytest.importorskip("asyncua", reason="needs the extra 'opcua'")
pytestmark = pytest.mark.xdist_group("console")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("console")
    with Rehearsal(Path(boiler.__file__), folder, "--period", "0.01", "--ask") as server:
        yield server


@pytest.fixture
def server(running):
    start = {
        "fuel.SP": 1.0,
        "air.SP": 1.0,
        "Enabled": True,
        "Console.Status": "",
        "price.Fault": "",
    }
    for name, value in start.items():
        running[name] = value
    return running


def connect(server, expiry, *replacements, write=True):
    text = server.config.read_text().replace("[console]", f"[console]\nexpiry = {expiry}")
    for old, new in replacements:
        text = text.replace(old, new)
    (path := server.config.with_name("edited.toml")).write_text(text)
    return rto.OpcUaPlant(path, write=write)


def answered(server, actions, **options):
    """Run a cycle, in which the operator acts once the advice is on the console."""
    with connect(server, 8, **options) as plant, ThreadPoolExecutor(1) as pool:
        cycle = pool.submit(rto.Loop(boiler.process(), plant).step)
        while server["Console.Status"] != "proposed" and not cycle.done():
            time.sleep(0.02)
        assert (server["fuel.Advice"], server["fuel.SP"]) == (approx(2), 1)
        assert server["Console.Gain"] > 1 and "new optimum" in server["Console.Reason"]
        for name, value in actions.items():
            server[name] = value
        return cycle.result()


def test_accepted_advice_is_written(server):
    record = answered(server, {"Console.Accept": True})
    assert (record.confirmed, record.details["answer"]) == (True, "accepted")
    assert [server[k] for k in ("fuel.SP", "Console.Status", "Console.Accept")] == [
        2,
        "moved",
        False,
    ]


@pytest.mark.parametrize(
    ("actions", "answer", "words"),
    [
        ({"Console.Decline": True}, "declined", "the operator declined"),
        ({"Enabled": False, "Console.Accept": True}, "lapsed", "switched the optimiser off"),
        ({"price.Fault": "bad", "Console.Accept": True}, "lapsed", "'price' has the status Bad"),
    ],
)
def test_advice_is_checked_again_before_it_is_written(server, actions, answer, words):
    record = answered(server, actions)
    assert (record.status, record.details["answer"], server["fuel.SP"]) == ("held", answer, 1)
    assert words in server["Console.Reason"]
    assert (server["fuel.Advice"], server["Console.Gain"]) == (1, 0)


def test_an_advisory_plant_writes_nothing_even_if_accepted(server):
    record = answered(server, {"Console.Accept": True}, write=False)
    assert (record.status, record.details["answer"], server["fuel.SP"]) == (
        "advised",
        "accepted",
        1,
    )


def test_advice_expires_and_an_earlier_press_does_not_count(server):
    server["Console.Accept"] = True
    with connect(server, 0.2) as plant:
        record = rto.Loop(boiler.process(), plant).step()
    assert (record.code, server["fuel.SP"]) == ("stale", 1) and "no answer" in record.reason


def test_the_operator_sets_a_limit_and_releases_an_input(server):
    server["hot.Limit"], server["air.Release"] = 116.5, True
    unasked = [("accept =", "# ="), ("decline =", "# ="), ('# "hot"', '"hot"')]
    with connect(server, 1, *unasked) as plant:
        assert rto.Loop(boiler.process(), plant).step().target["fuel"] == approx(1.5, rel=1e-4)
        assert (plant.status().released, server["air.Release"]) == (["air"], False)
        plant.read()
        assert plant.status().released == []
    with (
        connect(server, 1, ('# "hot"', '"hott"')) as plant,
        pytest.raises(rto.DataError, match="Did you mean 'hot'"),
    ):
        rto.Loop(boiler.process(), plant)
