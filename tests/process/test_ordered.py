"""Pyomo's own Piecewise and special ordered sets, in the solver and in a Process."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_rto as rto

DUTIES, HEATS = [0, 2, 5, 8, 10], [0, 4, 6, 9, 15]
FORMS = ["SOS2", "BIGM_BIN", "BIGM_SOS1", "CC", "DCC", "DLOG", "LOG", "MC", "INC"]


def burner(form="SOS2", kind="EQ", duties=DUTIES, heats=HEATS):
    m = pyo.ConcreteModel()
    m.duty, m.heat = pyo.Var(bounds=(0, 10), initialize=3), pyo.Var(bounds=(0, 50))
    m.gas, m.eff = pyo.Var(), pyo.Param(initialize=1.0, mutable=True)
    m.curve = pyo.Piecewise(
        m.heat, m.duty, pw_constr_type=kind, pw_repn=form, pw_pts=duties, f_rule=heats
    )
    m.burn = pyo.Constraint(expr=m.gas == m.heat / m.eff)
    m.cost = pyo.Objective(expr=m.gas - 1.5 * m.duty)
    return m


def process_of(m, **options):
    roles = {"measurements": {"gas": m.gas}, "parameters": {"eff": m.eff}}
    return rto.Process(m, inputs={"duty": m.duty}, **roles, **options)


@pytest.mark.parametrize("kind", ["EQ", "LB"])
@pytest.mark.parametrize("form", FORMS)
def test_each_representation_optimises_simulates_and_reconciles(form, kind):
    m = burner(form, kind)
    process = process_of(m)
    assert process.optimize().inputs["duty"] == approx(8)
    for duty in (0, 2, 6.5, 10):
        assert process.simulate({"duty": duty}).outputs["gas"] == approx(
            np.interp(duty, DUTIES, HEATS), abs=1e-7
        )
    if kind == "EQ":
        fit = rto.reconcile(process, {"duty": 6.5, "gas": 7.5 / 0.9})
        assert fit.parameters["eff"] == approx(0.9)
    results = pyo.SolverFactory("rto.gdp").solve(m)
    assert results.solver.termination_condition == "optimal"
    if not form.startswith("BIGM"):  # Pyomo warns that these rows do not describe the curve
        assert (m.duty.value, m.heat.value) == approx((8, 9))


def test_a_step_and_another_solver():
    m = burner("INC", duties=[0, 4, 4, 10], heats=[0, 2, 9, 15])
    for solver in (None, "highs"):
        best = process_of(m, solver=solver).optimize()
        assert (best.inputs["duty"], best.objective) == approx((4, -4))
    best.load(m)
    assert m.heat.value == approx(2)


def test_a_loop_follows_the_curve():
    process = process_of(burner())
    history = rto.Loop(process, rto.SimulatedPlant(process, noise=0)).run(1)
    assert history[0].setpoints["duty"] == approx(8)


@pytest.mark.parametrize("level", [1, 2, 3])
def test_a_special_ordered_set_against_enumeration(level):
    rng, m = np.random.default_rng(level), pyo.ConcreteModel()
    wanted, weights = rng.uniform(-3, 3, 6), rng.permutation(6) + 1
    m.x = pyo.Var(range(6), initialize=0)  # without bounds, and of either sign
    m.order = pyo.SOSConstraint(var=m.x, sos=level, weights=dict(enumerate(weights.tolist())))
    m.miss = pyo.Objective(expr=sum((m.x[i] - wanted[i]) ** 2 for i in m.x))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    gains = wanted[np.argsort(weights)] ** 2
    best = gains.sum() - max(gains[i : i + level].sum() for i in range(7 - level))
    process = rto.Process(m, inputs={f"x{i}": x for i, x in m.x.items()})
    assert process.optimize().objective == approx(best)
    pyo.assert_optimal_termination(pyo.SolverFactory("rto.gdp").solve(m))
    assert (m.miss(), len(m.dual)) == (approx(best), 0)
    m.order.deactivate()
    pyo.SolverFactory("rto.gdp").solve(m)
    assert m.miss() == approx(0, abs=1e-9)


def test_a_curve_that_is_written_by_hand_with_weights():
    m = burner()
    m.del_component(m.curve)
    m.share = pyo.Var(range(5), domain=pyo.NonNegativeReals)
    m.order = pyo.SOSConstraint(var=m.share, sos=2)
    m.mix = pyo.ConstraintList()
    for total, points in ((1, itertools.repeat(1)), (m.duty, DUTIES), (m.heat, HEATS)):
        m.mix.add(total == sum(x * s for x, s in zip(points, m.share.values(), strict=False)))
    process = process_of(m)
    assert process.optimize().inputs["duty"] == approx(8)
    assert process.simulate({"duty": 6.5}).outputs["gas"] == approx(7.5)
    assert rto.reconcile(process, {"duty": 1, "gas": 2.5}).parameters["eff"] == approx(0.8)
