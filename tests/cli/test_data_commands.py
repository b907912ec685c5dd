import csv
import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pyomo_rto.cli import main

CASE = """
import pyomo.environ as pyo
import pyomo_rto as rto

def process():
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(0, 10), initialize=2.0), pyo.Var(initialize=4.0)
    m.k = pyo.Param(initialize=2.0, mutable=True)
    m.gain = pyo.Constraint(expr=m.y == m.k * m.u)
    m.cost = pyo.Objective(expr=(m.y - 10) ** 2)
    meters = {tag: rto.Measurement(m.y, std=0.05) for tag in ("A", "=B", "C", "D")}
    return rto.Process(m, inputs={"u": m.u}, measurements=meters, parameters={"k": m.k})

def loop(process, plant):
    return rto.Loop(process, plant, store="live.db")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Six hours at a gain of 3, with a step of the input and a meter that reads high."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.py").write_text(CASE)
    rng, u = np.random.default_rng(0), np.repeat([2.0, 3.0], 180)
    meters = {tag: 3 * u + rng.normal(tag == "=B", 0.05, 360) for tag in ("a", "=B", "C", "D")}
    frame = pd.DataFrame({"U": u, **meters}, pd.date_range("2024-04-13", periods=360, freq="min"))
    frame.iloc[7, 3] = -9999
    frame.to_csv("export.csv", sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    return tmp_path


@pytest.fixture
def run(capsys, monkeypatch):
    def command(line, *, drawn=False):
        with monkeypatch.context() as patch:
            if not drawn:
                patch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
            assert main(line.split()) == 0
        out = capsys.readouterr().out
        return json.loads(out) if "--json" in line else out

    return command


def test_inspect(run, folder):
    data = run("inspect export.csv --json --csv tags.csv")
    assert (data["rows"], data["report"]["decimal"]) == (360, ",")
    assert data["tags"]["a"]["noise"] == approx(0.05, rel=0.2)
    assert [(f["tag"], f["check"]) for f in data["findings"]] == [("C", "sentinel")]
    assert not any(p["start"] < "2024-04-13 03:00" <= p["end"] for p in data["periods"])
    with open("tags.csv", encoding="utf-8-sig") as file:
        assert [row[0] for row in csv.reader(file)] == ["tag", "U", "a", "'=B", "C", "D"]
    assert "reads the sentinel -9999" in run("inspect export.csv --tag a", drawn=True)
    assert (folder / "pyomo-rto-inspect.png").stat().st_size > 10_000


def test_reconcile(run):
    data = run("reconcile case.py export.csv --json")
    assert data["gross_errors"] == ["=B"] and data["parameters"]["k"] == approx(3, abs=0.01)
    assert "Gross error in '=B'" in run("reconcile case.py export.csv --loss cauchy")


def test_replay_leaves_the_live_store_alone(run, folder):
    data = run("replay case.py export.csv --json")
    assert data["suspect_meters"] == {"=B": 6} and data["parameters"]["k"]["late"] == approx(
        3, abs=0.01
    )
    assert [cycle["status"] for cycle in data["cycles"]] == ["advised"] * 6
    text = run("replay case.py export.csv --period 2h --csv cycles.csv", drawn=True)
    assert "3 cycles" in text and "a prediction by the model" in text
    assert pd.read_csv("cycles.csv")["suspect meters"][0] == "'=B"
    assert not (folder / "live.db").exists()


def test_the_predicted_gain(run, folder):
    (folder / "rows.csv").write_text("u,A,C\n2,6,6\n3,9,9\n")
    data = run("replay case.py rows.csv --json")
    assert [cycle["predicted gain"] for cycle in data["cycles"]] == approx([16, 1])


@pytest.mark.parametrize(
    ("line", "content", "message"),
    [
        ("inspect bad.csv", "", "bad.csv, line 1: the file is empty."),
        ("inspect absent.csv", "", "absent.csv: the file cannot be opened"),
        ("inspect bad.csv", "time,A\n03/04/2024 06:00,1\n", "--dayfirst or --monthfirst"),
        ("inspect bad.csv --csv bad.csv", "A\n1\n", "would overwrite"),
        ("inspect export.csv --window soon", "", "window is a time"),
        ("reconcile case.py bad.csv", "time,F\n0,1\n", "bad.csv, line 1: none of the columns"),
        ("replay case.py bad.csv", "time,F\n0,1\n", "bad.csv, line 1: none of the columns"),
        (
            "reconcile case.py bad.csv",
            "time,u,A\n" + "".join(f"{i},{i / 10},{i}\n" for i in range(99)),
            "never steady",
        ),
    ],
    ids=range(8),
)
def test_bad_input_gets_one_sentence(line, content, message, folder, capsys):
    (folder / "bad.csv").write_text(content)
    assert main(line.split()) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("pyomo-rto: error: ") and message in last


def test_reconcile_says_what_it_assumes_for_an_input_without_a_column(run, folder):
    (folder / "few.csv").write_text("A,C,D\n6,6,6\n6.1,6,6\n")
    assert "'u' is taken to be the model's 2 throughout" in run("reconcile case.py few.csv")


def test_replay_keeps_the_number_in_a_tag_that_holds_it(run, folder):
    (folder / "case.py").write_text(CASE.replace('"u": m.u', '"FIC 101": m.u'))
    (folder / "rows.csv").write_text("FIC 101,A,C\n2,6,6\nBad,6,6\nBad,6,6\n3,9,9\n")
    ((cause, count),) = run("replay case.py rows.csv --json")["held"].items()
    assert "'FIC 101'" in cause and count == 2
