import json
import math
from pathlib import Path

import boiler
import pandas as pd
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.cli import main

CASE = str(Path(boiler.__file__))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A loop that still holds its store. Its air is in manual."""
    path, plant = tmp_path_factory.mktemp("asked") / "run.db", boiler.plant()
    plant.status = lambda: {"manual": ["air"]}
    with rto.Loop(boiler.process(), plant, period="1h", store=path) as loop:
        loop.run(14)
        yield str(path)


def answer(capsys, *arguments, status=0):
    assert main([*arguments, "--json"]) == status
    return json.loads(capsys.readouterr().out)


def test_audit(store, capsys, tmp_path):
    def profit(fuel):
        return 6.6 * math.log(1 + fuel) - fuel

    files = ["--csv", str(tmp_path / "gain.csv"), "--plot", str(tmp_path / "gain.png")]
    found = answer(capsys, "audit", CASE, store, "--last", "5", *files)
    assert found["gain"] == approx(5 * (profit(5.6) - profit(1)), rel=0.01)
    assert found["losses"] == approx({"'air' in manual": 5}, rel=1e-3)
    assert pd.read_csv(tmp_path / "gain.csv")["total"].iloc[-1] == approx(found["gain"])
    assert (tmp_path / "gain.png").exists()
    assert main(["audit", CASE, store, "--baseline", "fuel=3"]) == 0
    assert "Baseline: fuel = 3, air = 1" in capsys.readouterr().out


def test_what_if(store, capsys):
    changes = ["--set", "price=20", "--limit", "hot=155", "--bounds", "air=0:1.5"]
    found = answer(capsys, "what-if", CASE, store, "--at", "3.5h", *changes)
    assert (found["cycle"], found["inputs"]) == (3, approx({"fuel": 5, "air": 1.5}, rel=1e-4))
    assert found["recorded"]["inputs"] == approx({"fuel": 5.6, "air": 1}, rel=1e-4)
    assert main(["what-if", CASE, store, "--set", "price=20"]) == 0
    assert "shadow price of hot" in capsys.readouterr().out


def test_health_has_the_statuses_of_a_monitoring_plug_in(store, capsys, tmp_path):
    assert answer(capsys, "health", store, status=1)["alarms"][0]["subject"] == "air"
    assert answer(capsys, "health", store, "--max-age", "1e-6", status=2)["status"] == "CRITICAL"
    assert main(["health", str(tmp_path / "run.db")]) == 3
    with rto.Loop(boiler.process(), boiler.plant(), store=tmp_path / "run.db") as loop:
        loop.run(2)
    assert main(["health", str(tmp_path / "run.db")]) == 0
    assert capsys.readouterr().out == "OK: no alarm after cycle 1\n"


@pytest.mark.parametrize(
    ("command", "options", "words"),
    [
        ("audit", ["--baseline", "fuel=x"], "'x' is not a number"),
        ("audit", ["--csv", "run.db"], "must end in .csv"),
        ("what-if", ["--cycle", "99"], "no cycle 99"),
        ("what-if", ["--at", "1999-01-01"], "no optimum by"),
        ("what-if", ["--bounds", "fuel=3"], "as in feed=0:20"),
        ("what-if", ["--set", "price"], "a name, '=' and a value"),
    ],
)
def test_refusals(store, capsys, command, options, words):
    assert main([command, CASE, store, *options]) == 1
    assert words in capsys.readouterr().err
