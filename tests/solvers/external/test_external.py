import gc
import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.solvers import Evaluator


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    path = tmp_path_factory.mktemp("ampl") / "functions.so"
    source = Path(__file__).with_name("functions.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", path, source, "-lm"], check=True)
    return str(path)


def raised(fuel, kind, k):
    return (2 if kind == "oil" else 1) * k * math.log(1 + fuel)


def gradient(args, fixed):
    fuel, kind, k = args
    c = 2 if kind == "oil" else 1
    return [c * k / (1 + fuel), 0, c * math.log(1 + fuel)]


def hessian(args, fixed):
    fuel, kind, k = args
    c = 2 if kind == "oil" else 1
    return [-c * k / (1 + fuel) ** 2, 0, 0, c / (1 + fuel), 0, 0]


def all_three(args, order, fixed):
    return raised(*args), gradient(args, fixed), hessian(args, fixed)


@pytest.fixture(params=["compiled", "callbacks", "fgh", "no hessian", "no gradient"])
def function(request):
    if request.param == "compiled":
        return pyo.ExternalFunction(library=request.getfixturevalue("library"), function="raised")
    if request.param == "fgh":
        return pyo.ExternalFunction(fgh=all_three)
    count = {"callbacks": 3, "no hessian": 2, "no gradient": 1}[request.param]
    return pyo.ExternalFunction(*(raised, gradient, hessian)[:count])


def boiler(function, kind="gas"):
    """The best fuel is price * c * k - 1."""
    m = pyo.ConcreteModel()
    m.f = function
    m.fuel, m.steam = pyo.Var(initialize=1, bounds=(None, 50)), pyo.Var(initialize=1)
    m.k, m.price = (pyo.Param(initialize=x, mutable=True) for x in (1.0, 6.0))
    m.raising = pyo.Constraint(expr=m.steam == m.f(m.fuel, kind, m.k))
    m.profit = pyo.Objective(expr=m.price * m.steam - m.fuel, sense=pyo.maximize)
    return m


def test_the_optimum_and_its_derivatives_match_the_closed_form(function):
    m, solver = boiler(function, "oil"), pyo.SolverFactory("rto.ipopt")
    for k in (1.0, 1.3, 0.2):
        m.k = k
        gc.collect()
        pyo.assert_optimal_termination(solver.solve(m))
        assert m.fuel.value == approx(12 * k - 1, rel=1e-6)
    exact = solver.sensitivity(m)
    assert exact.derivatives([m.fuel], [m.k, m.price])[0] == approx([12, 0.4], rel=1e-5)
    assert exact.reduced_hessian([m.fuel])[0, 0] == approx(-1 / 2.4, rel=1e-5)


def test_a_loop_estimates_a_parameter_inside_a_call(function):
    m = boiler(function)
    m.sensed = pyo.Expression(expr=m.f(m.fuel, "oil", m.k))
    process = rto.Process(
        m,
        inputs={"fuel": rto.Input(m.fuel, bounds=(0, 20))},
        measurements={
            "steam": rto.Measurement(m.steam, std=0.01),
            "y": rto.Measurement(m.sensed, std=0.1),
        },
        parameters={"k": m.k},
    )
    history = rto.Loop(process, rto.SimulatedPlant(process, noise=0, start={"k": 1.5})).run(2)
    assert history[-1].estimates["k"] == approx(1.5, rel=1e-6)
    assert history[-1].readings["fuel"] == approx(8, rel=1e-5)
    assert history[-1].readings["y"] == approx(3 * math.log(9), rel=1e-5)


def test_a_failed_call_is_undefined_and_the_solver_steps_back(function):
    m = boiler(function)
    m.fuel, m.price = 40, 0.5  # the first full step lands far below -1
    pyo.assert_optimal_termination(pyo.SolverFactory("rto.ipopt").solve(m))
    assert m.fuel.value == approx(-0.5, abs=1e-6)
    m.fuel.fix(-3)
    results = pyo.SolverFactory("rto.ipopt").solve(m)
    assert not pyo.check_optimal_termination(results)
    assert "'raising' is undefined" in str(results.solver.message)


def test_nested_calls_and_calls_on_constants(function):
    m = boiler(function)
    m.fuel = 2.0
    calls = [m.f(m.f(m.fuel, "gas", 1), "oil", m.fuel), m.f(3, "gas", m.k), m.f(3, "oil", 2)]
    evaluator, inner = Evaluator(calls), 1 + math.log(3)
    assert evaluator.values() == approx([4 * math.log(inner), math.log(4), 4 * math.log(4)])
    expected = [[2 * math.log(inner) + 4 / inner / 3, 0], [0, math.log(4)], [0, 0]]
    assert evaluator.jacobian([m.fuel, m.k]).toarray() == approx(np.array(expected))


def banded(function):
    """The best fuel, 5, lies in a gap. Its far edge is the better one."""
    m = boiler(function)
    m.fuel.bounds = 0, 10
    m.band = Disjunction(expr=[m.fuel <= 3, m.fuel >= 6])
    return m


def test_the_disjunctive_solver_finds_the_better_term(function):
    m, solver = banded(function), pyo.SolverFactory("rto.gdp")
    for price, fuel in [(6, 6), (4.5, 3), (9, 8)]:
        m.price = price
        pyo.assert_optimal_termination(solver.solve(m))
        assert m.fuel.value == approx(fuel, rel=1e-6)
        assert m.profit() == approx(price * math.log(1 + fuel) - fuel)


def test_two_functions_of_one_var_in_the_terms_are_told_apart():
    m = pyo.ConcreteModel()
    m.f = pyo.ExternalFunction(math.log, lambda args, fixed: [1 / args[0]])
    m.g = pyo.ExternalFunction(math.sqrt, lambda args, fixed: [0.5 / math.sqrt(args[0])])
    m.x, m.y = pyo.Var(bounds=(1, 20), initialize=2), pyo.Var(initialize=0)
    m.choice = Disjunction(expr=[m.y == 3 * m.f(m.x), m.y == 3 * m.g(m.x)])
    m.profit = pyo.Objective(expr=m.y - 0.75 * m.x, sense=pyo.maximize)
    results = pyo.SolverFactory("rto.gdp").solve(m)
    assert (m.x.value, m.profit()) == approx((4, 3))
    assert results.solver.termination_condition == "locallyOptimal"  # curvature is only sampled


@pytest.mark.parametrize(
    "route", [{}, {"transformation": "gdp.bigm"}, {"solver": "gdpopt.enumerate"}], ids=str
)
def test_a_disjunctive_process_is_simulated_and_optimised(route):
    m = banded(pyo.ExternalFunction(raised, gradient, hessian))
    process = rto.Process(m, inputs={"fuel": m.fuel}, measurements={"steam": m.steam}, **route)
    assert process.simulate({"fuel": 2}).outputs["steam"] == approx(math.log(3))
    assert process.optimize().objective == approx(6 * math.log(7) - 6)


def compressors(library, stages=6):
    """A train whose work follows van der Waals's compressibility."""
    m = pyo.ConcreteModel()
    m.root = pyo.ExternalFunction(library=library, function="root")
    m.p = pyo.Var(range(stages + 1), bounds=(1, 80), initialize=lambda m, i: 1 + 10 * i)
    m.p[0].fix(1)
    m.p[stages].fix(80)
    m.z = pyo.Var(range(stages), initialize=1)

    @m.Constraint(range(stages))
    def state(m, i):
        a, b = 0.004 * m.p[i], 0.0017 * m.p[i]
        return m.z[i] == m.root(-1 - b, a, -a * b)

    m.work = pyo.Objective(expr=sum(m.z[i] * ((m.p[i + 1] / m.p[i]) ** 0.25 - 1) for i in m.z))
    return m


def test_a_cubic_root_agrees_with_the_ipopt_executable(library, ipopt):
    ours, theirs, solver = (
        compressors(library),
        compressors(library),
        pyo.SolverFactory("rto.ipopt"),
    )
    for outlet in (80, 60):
        ours.p[6].fix(outlet), theirs.p[6].fix(outlet)
        pyo.assert_optimal_termination(solver.solve(ours))
        pyo.assert_optimal_termination(ipopt.solve(theirs, options={"tol": 1e-11}))
        assert ours.p.extract_values() == approx(theirs.p.extract_values(), rel=1e-6)


def test_a_wrong_library_function_or_call_is_named(library):
    for options, words in [
        ({"library": "no_such_library.so", "function": "raised"}, "cannot be loaded"),
        ({"library": library, "function": "raise"}, "no function 'raise', only raised, root"),
    ]:
        with pytest.raises(rto.ModelError, match=f"'raising' uses the ExternalFunction.*{words}"):
            pyo.SolverFactory("rto.ipopt").solve(boiler(pyo.ExternalFunction(**options)))
    m = compressors(library)
    with pytest.raises(rto.ModelError, match="takes 3 arguments for it, not 1"):
        Evaluator([m.root(m.p[1])])


def test_a_fault_in_a_callback_is_logged_once(caplog):
    m = boiler(pyo.ExternalFunction(raised, lambda args, fixed: {}["slope"]))
    assert not pyo.check_optimal_termination(pyo.SolverFactory("rto.ipopt").solve(m))
    assert caplog.text.count("'f' failed with KeyError: 'slope'") == 1


@pytest.mark.parametrize("warm", [False, True])
def test_ctrl_c_inside_a_callback_interrupts_the_solve(warm):
    pressed = []

    def interrupted(*args):
        if pressed:
            raise pressed.pop()
        return raised(*args)

    m, solver = (
        boiler(pyo.ExternalFunction(interrupted, gradient, hessian)),
        pyo.SolverFactory("rto.ipopt"),
    )
    if warm:
        solver.solve(m)
    m.k = 2.0
    pressed.append(KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        solver.solve(m)
    solver.solve(m)
    assert m.fuel.value == approx(11)
