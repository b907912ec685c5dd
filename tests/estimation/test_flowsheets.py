import flowsheets
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.models import williams_otto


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


def test_a_large_model_against_its_slopes():
    m = williams_otto.in_series(260)
    meters = {f"X{i}": rto.Measurement(m.x[260, i], std=1e-3) for i in "ABEGP"}
    process = rto.Process(
        m, inputs={"FB": m.FB, "T": m.T}, measurements=meters, parameters={"k": m.k}
    )
    simulation = process.simulation({"k[1]": 1.5e6})
    slopes = simulation.slopes(list(process.parameters))[simulation.rows(meters)] / 1e-3
    fit = rto.reconcile(process, simulation.solution().outputs)
    size = np.array([*fit.parameters.values()])
    expected = np.linalg.inv((slopes * size).T @ (slopes * size))
    assert fit.covariance.to_numpy() / np.outer(size, size) == approx(expected, rel=1e-5)
    assert fit.parameters["k[1]"] == approx(1.5e6)


def test_component_balances_need_no_initial_values():
    m = pyo.ConcreteModel()
    m.F, m.x = pyo.Var([1, 2, 3], bounds=(0, None)), pyo.Var([1, 2, 3], bounds=(0, 1))
    m.total = pyo.Constraint(expr=m.F[1] == m.F[2] + m.F[3])
    m.metal = pyo.Constraint(expr=m.F[1] * m.x[1] == m.F[2] * m.x[2] + m.F[3] * m.x[3])
    process = rto.Process(m, measurements={"F": m.F, "x": m.x})
    fit = rto.reconcile(process, {"F[1]": 1e4, "x[1]": 0.02, "x[2]": 0.3, "x[3]": 0.004})
    assert fit.values["F[2]"] == approx(1e4 * (0.02 - 0.004) / (0.3 - 0.004))  # two-product formula
    assert rto.observability(process, missing=["F[2]", "F[3]"]).observable == ["F[2]", "F[3]"]


def test_the_boiler_balances(shared):
    balances = [
        ("BFW_F", "ECON_OUT_F"),
        ("FG_2_FSH_Fm", "FG_2_PrSH_Fm", "FG_2_RH_Fm"),
        ("FG_2_ECON_Fm", "FG_PrSH_2_Mix_Fm", "FG_RH_2_Mix_Fm"),
        ("FG_2_ECON_Fm", "FG_2_AIRPH_Fm"),
    ]
    frame = rto.read_history(shared / "data/boiler_snapshots.csv")
    tags = sorted({tag for balance in balances for tag in balance})
    m = pyo.ConcreteModel()
    m.F, m.balance = pyo.Var(tags), pyo.ConstraintList()
    for whole, *parts in balances:
        m.balance.add(m.F[whole] == sum(m.F[part] for part in parts))
    process = rto.Process(m, measurements={tag: m.F[tag] for tag in tags})
    fit = rto.reconcile(process, frame, std=rto.estimate_noise(frame[tags]))
    values = pd.DataFrame(fit.values)
    for whole, *parts in balances:
        assert values[whole].to_numpy() == approx(values[parts].sum(axis=1).to_numpy(), rel=1e-9)
    assert (len(values), fit.global_test.dof, fit.gross_errors) == (250, 1000, [])
    assert fit.global_test.statistic == approx(1000, rel=0.15)
