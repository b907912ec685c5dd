"""Every way in which a process can solve a disjunctive model gives the same answers."""

from importlib.util import find_spec

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto
from pyomo_rto.models import three_processes

TRANSFORMED = [
    {"transformation": "gdp.bigm"},
    {"transformation": "gdp.hull"},
    {"transformation": "gdp.bigm", "solver": "scip_direct"},
    {"transformation": "gdp.hull", "solver": "scip_direct"},
]
GENERAL = [{}, *TRANSFORMED, {"solver": "gdpopt.loa"}, {"solver": "gdpopt.enumerate"}]
LINEAR = [*GENERAL, {"transformation": "gdp.bigm", "solver": "highs"}, {"solver": "scip_direct"}]


needs_scip = pytest.mark.skipif(not find_spec("pyscipopt"), reason="needs the extra 'scip'")


def routes(options):
    marked = [
        pytest.param(route, marks=[needs_scip] if route.get("solver") == "scip_direct" else [])
        for route in options
    ]
    return pytest.mark.parametrize("route", marked, ids=lambda r: "+".join(r.values()) or "own")


def either(first, second, upper=100, lower=0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(lower, upper), initialize=1.0)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.choice = Disjunction(expr=[[first(m)], [second(m)]])
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m


def wrap(m, **route):
    return rto.Process(m, inputs={"x": m.x}, disturbances={"k": m.k}, **route)


@routes(LINEAR)
def test_a_changed_param_leaves_nothing_stale(route):
    process = wrap(either(lambda m: m.x - m.k <= 0, lambda m: m.x <= 4, upper=10), **route)
    found = [process.optimize({"k": k}).objective for k in (7, 8, 0.5)]
    assert found == pytest.approx([7, 8, 4], abs=1e-6)
    process = wrap(either(lambda m: m.k * m.x <= 10, lambda m: m.x >= 20), **route)
    assert [process.optimize({"k": k}).objective for k in (1, 2)] == pytest.approx([100, 100])


@routes(GENERAL)
def test_a_logarithm_in_a_term(route):
    m = either(lambda m: pyo.log(m.x) <= 1, lambda m: m.x <= 2, upper=10, lower=1)
    assert wrap(m, **route).optimize().objective == pytest.approx(2.718281828, abs=1e-4)


def test_a_missing_bound_is_asked_for_by_name():
    m = either(lambda m: m.x <= 2, lambda m: m.x >= 20000, upper=None)
    m.goal.set_value(-((m.x - 15000) ** 2))
    assert wrap(m).optimize().inputs["x"] == pytest.approx(20000)
    for route in TRANSFORMED[:2]:
        with pytest.raises(rto.ModelError, match="an upper bound on 'x'"):
            wrap(m, **route).optimize()


def boiler():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 30), initialize=0.0)
    m.k = pyo.Param(initialize=0.0, mutable=True)
    m.off, m.on = Disjunct(), Disjunct()
    m.on.low, m.on.high = Disjunct(), Disjunct()
    m.off.shut = pyo.Constraint(expr=m.x == 0)
    m.on.low.range = pyo.Constraint(expr=(5, m.x, 10))
    m.on.high.range = pyo.Constraint(expr=(20, m.x, 30))
    m.on.fire = Disjunction(expr=[m.on.low, m.on.high])
    m.state = Disjunction(expr=[m.off, m.on])
    m.demand = pyo.Constraint(expr=m.x >= m.k)
    m.goal = pyo.Objective(expr=m.x)
    return m


@routes([r for r in LINEAR if "gdpopt" not in r.get("solver", "")])
def test_nested_disjunctions(route):
    process = wrap(boiler(), **route)
    off, high = process.optimize(), process.optimize({"k": 12})
    assert (off.inputs["x"], off.mode) == (pytest.approx(0, abs=1e-7), {"state": "off"})
    assert high.inputs["x"] == pytest.approx(20)
    assert high.mode == {"state": "on", "on.fire": "on.high"}
    assert process.optimize({"k": 7}).active_limits == pytest.approx({"demand": 1}, abs=1e-6)
    with pytest.raises(rto.SolveError):
        process.optimize({"k": 31})


@routes(GENERAL)
def test_the_case_study(route):
    best = three_processes.process(**route).optimize()
    assert best.inputs == pytest.approx({"F1": 100, "F2": 80}, abs=1e-5)
    assert best.mode["contract.choice"] == "contract.tier[0]"


@routes(TRANSFORMED[2:3])
def test_a_loop_on_another_route_makes_the_same_moves(route):
    def run(**options):
        plant = three_processes.plant(noise=0)
        move = [rto.MovePenalty(0.3), rto.InputFilter(0.6)]
        history = rto.Loop(three_processes.process(**options), plant, move=move).run(7)
        return history.to_frame()[["F1", "F2"]].to_numpy()

    assert run(**route) == pytest.approx(run(), abs=1e-4)


@pytest.mark.parametrize(
    ("route", "message"),
    [
        ({"solver": "rto.ipopt"}, "cannot make a discrete choice, such as that of 'state'"),
        ({"transformation": "gdp.bigM"}, "Did you mean 'gdp.bigm'"),
        ({"mode_tolerance": -1}, "mode_tolerance"),
    ],
)
def test_a_route_that_cannot_work_is_refused(route, message):
    with pytest.raises(rto.ModelError, match=message):
        wrap(boiler(), **route)


@needs_scip
def test_a_model_with_external_functions_uses_the_given_solver_throughout(monkeypatch):
    monkeypatch.setattr("pyomo_rto.process.backends._has_external_functions", lambda model: True)
    process = three_processes.process(solver="scip_direct")
    plant = three_processes.plant(noise=0)
    adaptation, move = rto.ModifierAdaptation(gradients=False), rto.InputFilter(0.6, cross_within=4)
    history = rto.Loop(process, plant, adaptation=adaptation, move=move).run(6)
    assert history.to_frame()["F1"].tolist()[3:] == pytest.approx([104, 101.6, 100], abs=1e-2)


def test_a_time_limit_gives_the_best_answer_so_far():
    process = wrap(boiler(), solver_options={"time_limit": 60})
    assert process.optimize({"k": 7}).remark == ""
    process.solver_options["time_limit"] = 1e-9
    process.model.on.low.indicator_var.value = process.model.on.indicator_var.value = True
    process.model.on.high.indicator_var.value = process.model.off.indicator_var.value = False
    process.model.x.setub(29)
    hurried = process.optimize({"k": 7})
    assert hurried.inputs["x"] == pytest.approx(7)
    assert "time" in hurried.remark
    assert "gap" in hurried.remark


@routes([{}, *TRANSFORMED[:2]])
def test_a_logarithm_in_a_nested_term(route):
    m = boiler()
    m.x.setlb(1)
    m.on.high.curve = pyo.Constraint(expr=pyo.log(m.x) >= 3.2)
    best = wrap(m, **route).optimize({"k": 12})
    assert best.objective == pytest.approx(24.5325302, abs=1e-3)
