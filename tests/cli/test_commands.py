import json
import re
import subprocess
import sys

import pytest

from pyomo_rto.cli import main

CASE = """
import pyomo.environ as pyo
import pyomo_rto as rto

def process(gain=1.0):
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(0, 9), initialize=1), pyo.Var()
    m.gain = pyo.Param(initialize=gain, mutable=True)
    m.law = pyo.Constraint(expr=m.y == m.gain * m.u)
    m.profit = pyo.Objective(expr=4 * m.y - m.u**2, sense=pyo.maximize)
    sensors = {"y": rto.Measurement(m.y, std=1e-4)}
    return rto.Process(m, inputs={"u": m.u}, measurements=sensors, parameters={"gain": m.gain})

def plant():
    return rto.SimulatedPlant(process(2.0))

def schemes():
    return {"slow": {"move": rto.InputFilter(0.5)}, "fast": {}}
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.py").write_text(CASE, encoding="utf-8-sig", newline="\r\n")
    return lambda *arguments: (main(arguments), *capsys.readouterr())


def test_demo_ends_near_the_true_optimum(command, tmp_path):
    status, out, _ = command("demo")
    assert status == 0
    assert float(re.search(r"is ([\d.]+)% from the true optimum", out)[1]) < 0.5
    assert (tmp_path / "pyomo-rto-demo.png").exists()


def test_run_takes_a_users_case(command, tmp_path):
    status, out, _ = command("run", "case.py", "--cycles", "3", "--plot", "out.svg")
    assert status == 0 and re.search(r"true optimum +4 +16\n", out)
    assert (tmp_path / "out.svg").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no case file"),
        ("x = 1", "must define a function process"),
        ("def process(:", "line 1: SyntaxError"),
        ("def process():\n    return 1 / 0", "line 2: ZeroDivisionError"),
        ("def process():\n    pass", "must return a Process"),
    ],
)
def test_a_faulty_case_gets_one_sentence(command, tmp_path, content, message):
    if content is not None:
        (tmp_path / "bad.py").write_text(content)
    status, out, err = command("run", "bad.py")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_bench_lists_and_offers_near_names(command):
    assert next(iter(json.loads(command("bench", "--list", "--json")[1]))) == "speed"
    status, _, err = command("bench", "sped")
    assert status == 1 and "Did you mean 'speed'" in err


def test_a_users_file_is_a_benchmark(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from pyomo_rto.benchmarks import Finding, Result\n"
        "def run(quick):\n"
        "    return Result([Finding('answer', 2.0, published=1.0, met=False)])\n"
    )
    status, out, _ = command("bench", "mine.py", "--output", "results")
    assert status == 0 and re.search(r"answer +1 +2 +NOT MET", out)
    assert json.loads((tmp_path / "results" / "mine.json").read_text())[0]["value"] == 2


def test_study_ranks_a_users_schemes_on_their_case(command):
    options = ("--only-mine", "--seeds", "2", "--cycles", "4", "--workers", "1")
    status, out, _ = command("study", "case.py", *options)
    assert status == 0 and out.index("fast") < out.index("slow")
    runs = json.loads(command("study", "case.py", *options, "--json")[1])
    assert runs[-1]["loss"] == pytest.approx(9 / 4, abs=1e-3)


def test_a_claim_that_does_not_reproduce_is_called_so(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from pyomo_rto.benchmarks import Finding, Result\n"
        "def run(quick): return Result([Finding('gain', 0.0, met=True, reproduced=False)])"
    )
    assert "met; DOES NOT REPRODUCE" in command("bench", "mine.py")[1]


def test_without_scip_the_pip_command_is_given():
    script = """
import sys
sys.modules["pyscipopt"] = None
import pyomo_rto as rto
from pyomo_rto.benchmarks import results_analysis
from pyomo_rto.models import williams_otto
print(results_analysis._against_scip(True).note)
rto.Process(williams_otto.three_reactions(), solver="scip_direct")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install pyscipopt" in done.stdout and "pip install pyscipopt" in done.stderr
