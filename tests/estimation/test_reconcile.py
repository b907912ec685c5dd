import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks import BYPASS, BYPASS_ROWS, OXYGEN_DEMAND, RIPPS, bypass, linear, ripps
from networks import rooney_biegler as curve
from pytest import approx
from scipy import linalg, optimize

import pyomo_rto as rto
from pyomo_rto.blocks import Reconciliation
from pyomo_rto.estimation import observability, reconcile
from pyomo_rto.models import williams_otto
from pyomo_rto.solvers import nlp, translate


def numbers(mapping):
    return list(mapping.values())


@pytest.mark.parametrize("solver", ["rto.ipopt", "ipopt"])
def test_ripps(solver, ipopt):
    process = ripps(solver=solver)
    raw = reconcile(process, RIPPS, eliminate=False)
    assert numbers(raw.values) == approx([0.167567, 4.859449, 1.172970, 3.854046], abs=1e-6)
    assert numbers(raw.std) == approx([0.001511, 0.043811, 0.010575, 0.034747], abs=1e-6)
    assert raw.global_test[:3] == approx((8.4547, 3, 7.815), abs=1e-3)
    assert not raw.global_test.passed
    assert numbers(raw.z) == approx([1.0768, -2.7370, 2.6238, 0.1318], abs=1e-4)
    assert raw.z_limit == approx(2.491, abs=1e-3)
    assert (raw.gross_errors, raw.eliminated) == (["F2"], {})
    fit = reconcile(process, RIPPS)
    assert numbers(fit.values) == approx([0.175085, 5.077475, 1.225597, 4.026963], abs=1e-6)
    assert fit.final_test[:2] == approx((0.9636, 2), abs=1e-4)
    assert (fit.gross_errors, fit.ambiguous) == (["F2"], [["F2", "F3"]])
    assert "any one of 'F2', 'F3'" in fit.summary()


@pytest.mark.parametrize(
    ("changes", "flows", "chi2", "dof"),
    [
        ({}, (100.22, 64.50, 35.72), 6.4075, 4),
        ({"F3": None, "F4": math.nan}, (100.494, 64.252, 36.242), 4.6885, 2),
        (dict.fromkeys(["F3", "F4", "F5", "F6"]), (101.91, 64.45, 37.46), 0, 0),
        (dict.fromkeys(["F2", "F3", "F4", "F5"]), (100.395, math.nan, math.nan), 4.5904, 1),
        ({"F2": 68.45}, (100.2325, 64.525, 35.7075), 6.4038, 3),
    ],
)
def test_bypass(changes, flows, chi2, dof):
    fit = reconcile(bypass(), BYPASS | changes)
    total, main, side = flows
    assert numbers(fit.values) == approx([total, main, side, main, side, total], nan_ok=True)
    assert fit.final_test[:2] == approx((chi2, dof), abs=1e-4)
    assert fit.gross_errors == (["F2"] if changes.get("F2") else [])
    assert fit.unobservable == (["F2", "F3", "F4", "F5"] if math.isnan(main) else [])
    assert len(fit.to_frame()) == 6 and fit.plot().axes and repr(fit)


def test_bypass_with_a_bias_before_elimination():
    fit = reconcile(bypass(), BYPASS | {"F2": 68.45}, eliminate=False)
    assert numbers(fit.values)[:3] == approx([100.8867, 65.8333, 35.0533], abs=1e-4)
    assert (fit.global_test.statistic, fit.z["F2"], fit.z_limit) == approx(
        (16.6742, 3.2047, 2.631), abs=1e-3
    )
    assert numbers(fit.std) == approx([0.57735] * 6, abs=1e-5)


def test_untagged_flows_are_numbers_only_if_observable():
    seen = reconcile(bypass(tagged=[1, 2]), {"F1": 101.91, "F2": 64.45}).states
    assert seen.loc["F[5]"].tolist() == approx([37.46, math.sqrt(2)])
    unseen = reconcile(bypass(tagged=[1, 6]), {"F1": 101.91, "F6": 98.88}).states
    assert math.isnan(unseen.at["F[5]", "value"]) and unseen.at["F[5]", "std"] == math.inf


def test_a_dependent_balance_adds_no_redundancy():
    fit = reconcile(linear([*BYPASS_ROWS, (1, 0, 0, 0, 0, -1)], [1.0] * 6), BYPASS)
    assert fit.global_test[:2] == approx((6.4075, 4), abs=1e-4)


def test_meters_that_cannot_be_told_apart_are_all_named():
    pair = reconcile(linear([(1, -1)], [1, 1]), {"F1": 100, "F2": 120})
    assert (pair.gross_errors, pair.ambiguous, pair.eliminated) == (
        ["F1", "F2"],
        [["F1", "F2"]],
        {},
    )
    parallel = linear([(1, -1, -1, 0, 0), (0, 1, 1, -1, 0), (0, 0, 0, 1, -1)], [1] * 5)
    fit = reconcile(parallel, {"F1": 100, "F2": 40, "F3": 80, "F4": 100, "F5": 100})
    assert fit.ambiguous == [["F2", "F3"]] and fit.gross_errors == ["F2", "F3"]
    assert fit.values["F1"] == approx(100) and fit.std["F1"] < 1
    assert min(fit.std["F2"], fit.std["F3"]) > 20


@pytest.mark.parametrize("solver", ["rto.ipopt", "ipopt"])
def test_rooney_biegler_with_the_gauss_newton_covariance(solver, ipopt):
    fit = reconcile(curve(solver=solver), OXYGEN_DEMAND)
    assert fit.parameters == approx({"a": 19.142575, "k": 0.531091}, abs=2e-6)
    expected = np.array([[6.229603, -0.432265], [-0.432265, 0.041242]])
    assert fit.covariance.to_numpy() == approx(expected, abs=5e-6)
    assert fit.global_test[:2] == approx((4.0, 4), abs=1e-5)


def test_a_lone_meter_is_not_blamed_for_understated_noise():
    fit = reconcile(curve(std=1.0), OXYGEN_DEMAND)
    assert fit.parameters["a"] == approx(19.142575, abs=2e-6)
    assert fit.global_test.statistic == approx(25.990267) and not fit.gross_errors


def test_bounds_and_priors_against_scipy():
    t, y = OXYGEN_DEMAND.to_numpy().T

    def residuals(p):
        return [*(y - p[0] * (1 - np.exp(-p[1] * t))) / 2, (p[1] - 0.4) / 0.1]

    expected = optimize.least_squares(residuals, [15, 0.5], bounds=([0, 0], [18, 9]), xtol=1e-14)
    fit = reconcile(curve(2.0, bounds=(0, 18)), OXYGEN_DEMAND, priors={"k": (0.4, 0.1)})
    assert numbers(fit.parameters) == approx(expected.x, rel=1e-5)
    assert fit.at_bound == ["a"] and fit.global_test[:2] == approx((2 * expected.cost, 6))


def test_parameters_that_the_data_do_not_separate_are_not_numbers():
    for data in ({"t": 2, "y": 10.0}, pd.DataFrame({"t": 2, "y": [10.0, 11.0]})):
        fit = reconcile(curve(), data)
        assert fit.unobservable == ["a", "k"] and np.isnan(numbers(fit.parameters)).all()
        assert np.isfinite(fit.values["y"]).all()


def test_a_far_guess_does_not_pull_the_estimate():
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=1.0, mutable=True)
    process = rto.Process(
        m, measurements={"y": rto.Measurement(2 * m.k, std=100)}, parameters={"k": m.k}
    )
    assert reconcile(process, {"y": 9000}).parameters["k"] == approx(4500, rel=1e-9)


def test_a_flow_stays_above_zero():
    m = pyo.ConcreteModel()
    m.F = pyo.Var([1, 2, 3], bounds=(0, 50))
    m.split = pyo.Constraint(expr=m.F[1] == m.F[2] + m.F[3])
    process = rto.Process(m, measurements={"F": rto.Measurement(m.F, std=1)})
    fit = reconcile(process, {"F[1]": 60, "F[2]": 61, "F[3]": -0.5})
    assert numbers(fit.values) == approx([60.5, 60.5, 0], abs=1e-6)  # 50 is only a limit
    assert fit.global_test[:2] == approx((0.75, 2))


@given(st.integers(0, 10**6))
def test_random_correlated_problems_match_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    n, size = 7, 10.0 ** rng.integers(-2, 4, 7)
    rows, std = rng.normal(size=(3, n)) / size, rng.uniform(0.5, 2, n) * size
    correlation = np.corrcoef(rng.normal(size=(n, 30)))
    y, names = rng.normal(size=n) * std, [f"F{j + 1}" for j in range(n)]
    kept = np.arange(n) != rng.integers(0, 2 * n)
    null = linalg.null_space(rows * size) * size[:, None]
    weight = np.linalg.inv((correlation * np.outer(std, std))[np.ix_(kept, kept)])
    covariance = null @ np.linalg.inv(null[kept].T @ weight @ null[kept]) @ null.T
    x = covariance[:, kept] @ weight @ y[kept]
    spread = weight - weight @ covariance[np.ix_(kept, kept)] @ weight
    data = dict(zip(names, np.where(kept, y, np.nan), strict=True))
    table = pd.DataFrame(correlation, names, names)
    fit = reconcile(linear(rows, std), data, correlation=table, eliminate=False)
    assert numbers(fit.values) / size == approx(x / size, abs=1e-6)
    assert numbers(fit.std) == approx(np.sqrt(covariance.diagonal()), rel=1e-6)
    assert numbers(fit.z) == approx(weight @ (y - x)[kept] / np.sqrt(spread.diagonal()), abs=1e-5)


def reactor_data(count, seed=0, **truth):
    rng, rows = np.random.default_rng(seed), []
    plant = rto.SimulatedPlant(williams_otto.true_process(), start=truth, seed=seed)
    for _ in range(count):
        plant.write({"FB": rng.uniform(3, 6), "T": rng.uniform(75, 95)})
        rows.append(plant.read())
    return pd.DataFrame(rows)


def test_several_sets_match_one_model_with_a_block_for_each(ipopt):
    data = reactor_data(3, k1=1.5e6)
    data.loc[1, "XG"] = math.nan
    process = williams_otto.true_process()
    joint = pyo.ConcreteModel()
    joint.share = pyo.Var([1, 2, 3], initialize=1.0)
    terms = []
    for i, row in data.iterrows():
        m = williams_otto.three_reactions()
        m.FB.fix(row["FB"]), m.T.fix(row["T"]), m.profit.deactivate()
        swaps = {id(m.k[j]): m.k[j].value * joint.share[j] for j in m.k}
        for balance in m.balance.values():
            balance.set_value(pyo.expr.replace_expressions(balance.expr, swaps))
        meters = {f"X{s}": m.x[s] for s in "ABEGP"} | {"profit": m.profit.expr}
        m.fit = Reconciliation(measurements=meters)
        m.fit.observe({tag: (row[tag], process.tags[tag].std) for tag in meters})
        m.fit.objective.deactivate()
        joint.add_component(f"set{i}", m)
        terms.append(m.fit.objective.expr)
    joint.total = pyo.Objective(expr=sum(terms))
    pyo.assert_optimal_termination(ipopt.solve(joint))
    fit = reconcile(process, data, eliminate=False)
    shares = [fit.parameters[k] / process.nominal[k] for k in process.parameters]
    assert shares == approx([v.value for v in joint.share.values()], rel=1e-6)
    assert fit.global_test[:2] == approx((pyo.value(joint.total), 14))
    assert fit.values["XG"][1] == approx(joint.set1.x["G"].value, rel=1e-6)
    assert fit.states.at[(1, "x[C]"), "value"] == approx(joint.set1.x["C"].value, rel=1e-6)


def test_a_lasting_bias_costs_the_meter_and_a_spike_only_its_reading():
    data, process = reactor_data(24), williams_otto.true_process()
    data["XB"] += 0.002
    data.loc[[5, 9], "XG"] += 0.01
    fit = reconcile(process, data)
    assert fit.eliminated == {"XG": approx([5, 9]), "XB": list(range(24))}
    for name in process.parameters:
        assert abs(fit.parameters[name] - process.nominal[name]) < 3 * fit.std[name]
    assert fit.to_frame().at["XB", "status"] == "gross error" and fit.plot().axes


def test_a_wrong_model_is_not_put_down_to_meters():
    process = williams_otto.process()
    for _, row in reactor_data(10).iterrows():
        fit = reconcile(process, row)
        assert not fit.gross_errors and "check the model" in fit.summary()


@pytest.mark.parametrize(("loss", "scale"), [("huber", 1.345), ("cauchy", 2.385)])
def test_robust_losses_against_scipy(loss, scale):
    data = BYPASS | {"F2": 90.0}
    null = linalg.null_space(np.array(BYPASS_ROWS, float))
    best = optimize.least_squares(
        lambda p: null @ p - numbers(data),
        null.T @ numbers(BYPASS),
        loss=loss,
        f_scale=scale,
        ftol=1e-14,
    )
    fit = reconcile(bypass(), data, loss=loss)
    assert numbers(fit.values) == approx(null @ best.x, abs=1e-4)
    assert fit.gross_errors == ["F2"] and not fit.eliminated


def test_a_sensor_on_an_input_is_used_and_else_the_setpoint():
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(initialize=1.0, bounds=(0, 2)), pyo.Var()
    m.gain = pyo.Constraint(expr=m.y == m.u)
    meters = {"FI": rto.Measurement(m.u, std=1), "y": rto.Measurement(m.y, std=1)}
    process = rto.Process(m, inputs={"u": m.u}, measurements=meters)
    assert reconcile(process, {"u": 2, "FI": 3, "y": 4}).values["u"] == approx(3.5)
    alone = reconcile(process, {"u": 2, "y": 3})
    assert (alone.values["y"], alone.std["y"], alone.global_test.dof) == approx((2, 0, 1))


def test_no_call_compiles_again_or_changes_a_later_one(monkeypatch):
    data, process = reactor_data(4), williams_otto.true_process()
    first = reconcile(process, data.iloc[0])
    for kind in (nlp.NLP, translate.Translator):
        monkeypatch.setattr(kind, "__init__", None)
    reconcile(process, data.assign(XA=0.2))
    reconcile(process, data.iloc[1].drop("XB"), priors={"k1": (1e6, 1e5)})
    assert reconcile(process, data.iloc[0]).parameters == first.parameters


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"f1": 1.0}, {}, "Did you mean 'F1'"),
        ({"F1": "Bad"}, {}, "For 'F1', 'Bad' is not a number"),
        ({"F1": math.inf}, {}, "not a finite number"),
        ({}, {}, "no reading"),
        ([1, 2], {}, "mapping"),
        (pd.DataFrame({"G": [1.0]}), {}, "None of the columns"),
        (BYPASS, {"std": {"F1": 0}}, "positive"),
        (BYPASS, {"loss": "hubert"}, "Did you mean 'huber'"),
        (BYPASS, {"alpha": 95}, "between 0 and 1"),
        (BYPASS, {"correlation": {("F1", "F2"): 1.5}}, "between -1 and 1"),
        (BYPASS, {"correlation": {("F1", "F2"): 0.9, ("F2", "F3"): 0.9}}, "positive definite"),
        (BYPASS, {"priors": {"k": (1, 1)}}, "no parameter 'k'"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(rto.DataError, match=message):
        reconcile(bypass(), data, **options)


def test_observability_of_the_bypass():
    found = observability(bypass(), missing=["F3", "F4"])
    assert (found.observable, found.nonredundant, found.dof) == (["F3", "F4"], [], 2)
    found = observability(bypass(tagged=[1, 2]))
    assert (found.nonredundant, len(found.observable), found.dof) == (["F1", "F2"], 4, 0)
    assert (found.to_frame()["status"] == found.to_frame()["structural"]).all()
    loop = observability(bypass(), missing=["F2", "F3", "F4", "F5"])
    assert (loop.unobservable, loop.redundant) == (["F2", "F3", "F4", "F5"], ["F1", "F6"])
    assert loop.structural["F2"] == "observable"  # four equations in four flows, but of rank three


def test_identifiability():
    assert observability(curve()).to_frame().loc["k"].tolist() == ["unidentifiable"] * 2
    process = williams_otto.true_process()
    assert observability(process).identifiable == ["k1", "k2", "k3"]
    few = observability(process, missing=["XB", "XE", "XG", "XP", "profit"])
    assert few.unidentifiable == ["k1", "k2", "k3"] and few.nonredundant == ["XA"]
