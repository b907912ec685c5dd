"""A factor that is exactly zero under a power has a slope of zero."""

import math

import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.solvers import Evaluator

FORMS = {
    "estimated exponent": lambda flow, k: flow**k,
    "fixed exponent": lambda flow, k: (k * flow) ** 0.8,
    "weak exponent": lambda flow, k: (k * flow) ** 1.5,
    "root": lambda flow, k: pyo.sqrt(k * flow),
    "both": lambda flow, k: (flow / k + k * flow**2) ** k,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_an_idle_flow_does_not_stop_a_fit(form):
    m = pyo.ConcreteModel()
    m.k, m.spare = (pyo.Param(initialize=x, mutable=True) for x in (0.7, 0.0))
    m.main, m.heat = pyo.Var(bounds=(0, 10), initialize=2), pyo.Var(initialize=1)
    m.transfer = pyo.Constraint(expr=m.heat == form(m.main, m.k) + form(m.spare, m.k))
    process = rto.Process(
        m,
        inputs={"main": m.main},
        measurements={"heat": m.heat},
        disturbances={"spare": m.spare},
        parameters={"k": rto.Parameter(m.k, bounds=(0.3, 1))},
    )
    rows = pd.DataFrame({"main": [2.0, 4.0, 6.0], "spare": [1.5, 0.0, 3.0]})
    rows["heat"] = [form(a, 0.8) + form(b, 0.8) for a, b in rows.to_numpy().tolist()]
    fit = rto.reconcile(process, rows)
    assert fit.parameters["k"] == approx(0.8) and not fit.skipped
    assert rto.reconcile(process, rows.iloc[1].to_dict()).parameters["k"] == approx(0.8)


@pytest.mark.parametrize(
    ("x", "n", "wanted"),
    [
        (0, 1, [0, 1, 0]),
        (0, 2, [0, 0, 0]),
        (2, 0.5, [2**0.5, 0.5 * 2**-0.5, 2**0.5 * math.log(2)]),
        (2, -3, [1 / 8, -3 / 16, math.log(2) / 8]),
    ],
)
def test_the_value_and_the_slopes(x, n, wanted):
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(initialize=x), pyo.Var(initialize=n)
    power = Evaluator([m.x**m.n])
    assert [*power.values(), *power.jacobian([m.x, m.n]).toarray()[0]] == approx(wanted)


def test_zero_is_not_taken_for_the_optimum_of_a_root():
    m = pyo.ConcreteModel()
    m.u, m.made = pyo.Var(bounds=(0, 9), initialize=0), pyo.Var()
    m.k = pyo.Param(initialize=0.0, mutable=True)
    m.law = pyo.Constraint(expr=m.made == pyo.sqrt(m.k * m.u))
    m.profit = pyo.Objective(expr=m.made - m.u, sense=pyo.maximize)
    process = rto.Process(m, inputs={"u": m.u}, parameters={"k": m.k})
    assert process.optimize().inputs["u"] == approx(0, abs=1e-6)
    assert process.optimize({"k": 4}).inputs["u"] == approx(1)
