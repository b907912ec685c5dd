import json

import boiler
import pytest

from pyomo_rto.cli import main

CASE = """
import pyomo.environ as pyo
import pyomo_rto as rto

def process():
    m = pyo.ConcreteModel()
    m.u, m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.a, m.b = pyo.Param(initialize=2, mutable=True), pyo.Param(initialize=3, mutable=True)
    m.first = pyo.Constraint(expr=m.x == m.a * m.b * m.u)
    m.second = pyo.Constraint(expr=m.y == m.x + 1)
    m.cost = pyo.Objective(expr=(m.y - 13) ** 2)
    tags = dict(
        inputs={"u": rto.Input(m.u, bounds=(0, 5), max_step=1)},
        measurements={"x": rto.Measurement(m.x, std=0.3), "y": rto.Measurement(m.y, std=0.4)},
        parameters={"a": m.a},
    )
    CHANGE
    return rto.Process(m, **tags)
"""
STIFF = "m.second.set_value(1e10 * m.y == 1e10 * (m.x + 1))"


@pytest.fixture
def check(tmp_path, capsys):
    def run(change="", more=""):
        (tmp_path / "case.py").write_text(CASE.replace("CHANGE", change) + more)
        status = main(["check", str(tmp_path / "case.py"), "--json"])
        answer = json.loads(capsys.readouterr().out)
        assert status == (not answer["ready"])
        return status, [tuple(finding.values()) for finding in answer["findings"]]

    return run


def test_a_sound_case_is_ready(check):
    status, findings = check("print('as IDAES does')")
    assert (status, {level for _, level, _ in findings}) == (0, {"ok"})
    said = {topic: message for topic, _, message in findings}
    assert "'a' to 0.08" in said["parameters"]  # 1 / (3 * hypot(1 / 0.3, 1 / 0.4))
    assert "at 'u' = 2" in said["optimisation"]


@pytest.mark.parametrize(
    ("change", "topic", "level", "words"),
    [
        ("1 / 0", "case file", "problem", "line 17: ZeroDivisionError"),
        ("m.second.deactivate()", "degrees of freedom", "problem", "Too few equations hold 'y'"),
        ("m.y.fix()", "degrees of freedom", "problem", "Too few variables are free"),
        ("m.u.fix(); del tags['inputs']", "inputs", "problem", "nothing to set"),
        ("m.second.set_value(m.y**2 == -m.x)", "simulation", "problem", "No steady state"),
        ("m.cap = pyo.Constraint(expr=m.y <= 5)", "simulation", "warning", "'cap' by 2"),
        (STIFF, "scaling", "warning", "'second' (1e+10)"),
        (
            "m.first.set_value(3 * m.y == 3 * m.x + m.a * m.u + 1)",
            "scaling",
            "problem",
            "'first', 'second' repeat one another",
        ),
        ("tags['parameters']['b'] = m.b", "parameters", "warning", "cannot identify 'a', 'b'"),
        ("del tags['measurements']['x']", "parameters", "warning", "No other meter checks 'y'"),
        ("m.cap = pyo.Constraint(expr=m.y >= 99)", "optimisation", "problem", "infeasible"),
        ("del m.cost", "optimisation", "problem", "Objective"),
    ],
)
def test_each_obstacle_is_named(check, change, topic, level, words):
    status, findings = check(change)
    assert [f for f in findings if f[:2] == (topic, level) and words in f[2]], findings
    assert status == (level == "problem")


def test_the_advised_scaling_factor_clears_the_warning(check):
    assert "about 1e-10" in str(check(STIFF))
    scaled = "m.scaling_factor = pyo.Suffix(direction=1); m.scaling_factor[m.second] = 1e-10"
    assert {level for _, level, _ in check(f"{STIFF}; {scaled}")[1]} == {"ok"}


def test_the_file_s_own_plant_is_never_touched(check):
    own = "class Real:\n    read = write = lambda *_: exit(9)\nplant = lambda: exit(9)\n"
    _, findings = check(more=f"{own}loop = lambda process, plant: rto.Loop(process, Real())")
    assert findings[-1][:2] == ("loop", "warning")


def test_the_file_s_own_store_is_never_touched(check, tmp_path):
    store = tmp_path / "run.db"
    _, findings = check(more=f"loop = lambda *both: rto.Loop(*both, store={str(store)!r})")
    assert findings[-1][:2] == ("loop", "ok")
    assert not store.exists()


def test_the_text_ends_with_a_verdict(capsys):
    assert main(["check", boiler.__file__]) == 0
    assert capsys.readouterr().out.endswith("Ready for a loop: 0 problems, 2 warnings.\n")
