import flowsheets
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pytest import approx

import pyomo_rto as rto


@pytest.mark.xdist_group("hda")
def test_traces_in_a_flowsheet_do_not_hide_an_equation():
    process = flowsheets.hda()
    best = process.optimize()
    fit = rto.reconcile(process, best.inputs | best.outputs)
    simulation = process.simulation(best.inputs)
    slopes = simulation.slopes(["conversion"])[simulation.rows(best.outputs), 0]
    noise = [process.tags[name].noise(x) for name, x in best.outputs.items()]
    assert fit.std["conversion"] == approx(1 / np.linalg.norm(slopes / noise), rel=1e-4)
    assert fit.global_test.dof == len(noise) - 1 and not fit.unobservable


def two_gains():
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(0, 10), initialize=1.0), pyo.Var(bounds=(-99, 99))
    m.k = pyo.Param(["low", "high"], initialize={"low": 1.0, "high": 2.0}, mutable=True)
    terms = [[m.u <= 5, m.y == m.k["low"] * m.u], [m.u >= 5, m.y == m.k["high"] * m.u]]
    m.regime = Disjunction(expr=terms)
    m.cost = pyo.Objective(expr=(m.y - 3) ** 2)
    meters = {"y": rto.Measurement(m.y, std=0.1)}
    return rto.Process(m, inputs={"u": m.u}, measurements=meters, parameters={"k": m.k})


def test_each_row_is_fitted_in_its_own_mode():
    process = two_gains()
    fit = rto.reconcile(process, pd.DataFrame({"u": [2.0, 8.0], "y": [3.0, 20.0]}))
    assert fit.parameters == approx({"k[low]": 1.5, "k[high]": 2.5})
    assert [fit.std[k] for k in fit.parameters] == approx([0.1 / 2, 0.1 / 8])
    assert fit.mode == [process.simulate({"u": u}).mode for u in (2, 8)]
    assert rto.reconcile(process, {"u": 8.0, "y": 20.0}).unobservable == ["k[low]"]
    assert rto.observability(process, at={"u": 8.0}).identifiable == ["k[high]"]


def test_only_the_selected_term_learns():
    plant = rto.SimulatedPlant(two_gains(), start={"k[low]": 1.5, "k[high]": 9.0}, noise=0)
    last = rto.Loop(two_gains(), plant).run(3)[-1]
    assert last.estimates == approx({"k[low]": 1.5, "k[high]": 2.0})
    assert last.readings["u"] == approx(2.0) and "determine" not in last.reason
