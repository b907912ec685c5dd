import csv
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.cli import main
from pyomo_rto.cli.case import Case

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


def test_a_part_of_the_history(run):
    data = run("replay case.py export.csv --json --from 2024-04-13T01:00 --to 2024-04-13T04:59")
    assert [cycle["time"][11:16] for cycle in data["cycles"]] == [f"0{h}:59" for h in (1, 2, 3, 4)]
    for span in ("2024-04-13T03:00 2024-04-13", "2024-04-13T03:00..", "2024-04-13T03:00/2024-05"):
        data = run(f"reconcile case.py export.csv --json --exclude {span}")
        assert set(data["values"]["u"]) == {2}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--from 03/04/2024", "as in 2024-04-13"),
        ("--from 2024-04-14 --to 2024-04-13", "is after"),
        ("--exclude 2024-04-13", "leave no row of export.csv, which runs from 2024-04-13 00:00"),
        ("--to 2024-04-13T03:00Z", "--timezone"),
    ],
)
def test_a_bad_span(options, message, capsys):
    assert main(f"reconcile case.py export.csv {options}".split()) == 1
    assert message in capsys.readouterr().err


LAB = """Sampled,Reported,Analysis,Result
13.04.2024 01:30,13.04.2024 04:10,d,6.01
13.04.2024 05:15,13.04.2024 05:40,d,8.99
13.04.2024 05:50,13.04.2024 09:00,d,9.03
"""


def test_a_laboratorys_results_count_at_their_sample_times(run, folder):
    (folder / "lab.csv").write_text(LAB)
    data = run("reconcile case.py export.csv --lab lab.csv --json")
    # At the time of its report, the first result would be 3 too low.
    assert data["gross_errors"] == ["=B"] and abs(data["z"]["D"]) < 8
    assert "and so are used: 3" in data["report"]["remarks"][-1]

    plant = rto.ReplayPlant("export.csv", period="1h", laboratory="lab.csv")
    plant.check_tags(Case("case.py").process())
    results = [plant.read()["D"].dropna() for _ in range(plant.cycles)]
    came = {i: {f"{t:%H:%M}": x for t, x in found.items()} for i, found in enumerate(results)}
    assert came == {0: {}, 1: {}, 2: {}, 3: {}, 4: {"01:30": 6.01}, 5: {"05:15": 8.99}}


def test_replay_gives_the_target_beside_the_first_step(run, folder, capsys):
    (folder / "case.py").write_text(CASE.replace('"u": m.u', '"u": rto.Input(m.u, max_step=0.1)'))
    (folder / "rows.csv").write_text("u,A,C\n2,6,6\n")
    assert main(["replay", "case.py", "rows.csv", "--json"]) == 0
    said = capsys.readouterr()
    (cycle,) = json.loads(said.out)["cycles"]
    assert (cycle["advice.u"], cycle["target.u"]) == approx((2.1, 10 / 3))
    assert "cycle 1 of 1" in said.err


def test_replay_watches_only_the_tags_that_it_is_given(run, capsys):
    frame = rto.read_history("export.csv")
    frame.assign(D=frame["D"] + np.arange(360) / 50).to_csv("ramp.csv")
    waiting = [
        sum("steady" in cause for cause in run(f"replay case.py ramp.csv --json {tags}")["held"])
        for tags in ("", "--tag A --tag u")
    ]
    assert waiting == [1, 0]
    assert main(["replay", "case.py", "ramp.csv", "--tag", "a"]) == 1
    assert "Did you mean 'A'" in capsys.readouterr().err


NOISY = """
import ctypes, os
print("from Python"), os.write(1, b"from a library\\n")
if os.name != "nt":
    ctypes.CDLL(None).printf(b"from C's buffer\\n")
"""


def test_nothing_else_gets_into_the_json(folder):
    (folder / "case.py").write_text(NOISY + CASE)
    line = [sys.executable, "-c", "import sys, pyomo_rto.cli as c; sys.exit(c.main())"]
    line += ["reconcile", "case.py", "export.csv", "--json"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["gross_errors"] == ["=B"] and "from a library" in done.stderr


def test_a_tag_that_the_code_page_lacks(folder, monkeypatch):
    (folder / "greek.csv").write_text("time,ΔP,T °C\n0,1,2\n1,2,3\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["inspect", "greek.csv"]) == 0
    assert rb"\u0394P" in stream.buffer.getvalue() and b"T \xb0C" in stream.buffer.getvalue()
