import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.models import williams_otto


def still():
    """The optimum is feed = price * gain - 1, and makes gain * log(1 + feed)."""
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(0, 20), initialize=1)
    m.made = pyo.Var()
    m.gain = pyo.Param(initialize=2.0, mutable=True)
    m.price = pyo.Param(initialize=3.0, mutable=True)
    m.yields = pyo.Constraint(expr=m.made == m.gain * pyo.log(1 + m.feed))
    m.profit = pyo.Objective(expr=m.price * m.made - m.feed, sense=pyo.maximize)
    return m


def wrap(m, **changes):
    roles = {
        "inputs": {"feed": m.feed},
        "measurements": {"made": rto.Measurement(m.made, std=0.01)},
        "parameters": {"gain": m.gain},
        "disturbances": {"price": m.price},
    }
    return rto.Process(m, **roles | changes)


@pytest.mark.parametrize(
    ("build", "constrained", "inputs", "profit"),
    [
        (williams_otto.true_process, False, (4.7883, 89.716), 191.221),
        (williams_otto.process, False, (4.8516, 83.576), 202.883),
        (williams_otto.true_process, True, (4.3894, 80.495), 75.820),
    ],
)
def test_the_reactors_optima(build, constrained, inputs, profit):
    best = build(constrained=constrained).optimize()
    assert best.inputs["FB"] == approx(inputs[0], abs=1e-3)
    assert best.inputs["T"] == approx(inputs[1], abs=1e-2)
    assert best.objective == approx(profit, abs=2e-3)


def test_the_reactors_states():
    plant, wrong = williams_otto.true_process(constrained=True), williams_otto.process
    believed = wrong(constrained=True).optimize().inputs
    assert believed == approx({"FB": 4.5684, "T": 100}, abs=1e-3)
    state = plant.simulate(believed)
    assert (state.objective, state.outputs["XG"]) == approx((59.446, 0.1615), rel=5e-4)
    assert list(state.violations) == ["limit_G"]
    assert wrong().simulate({"FB": 4, "T": 80}).objective == approx(193.680, abs=2e-3)
    assert williams_otto.true_process().simulate().objective == approx(175.789, abs=2e-3)


def test_no_call_changes_a_later_one_or_the_users_model():
    m = still()
    process = wrap(m)
    first = process.optimize({"price": 4})
    assert process.optimize({"gain": np.float32(5)}).inputs == approx({"feed": 14})
    assert process.simulate({"feed": 9}).outputs == approx({"made": 2 * math.log(10)})
    assert process.optimize().inputs == approx({"feed": 5})
    assert process.simulate().inputs == {"feed": 1}
    assert process.optimize({"feed": 2}).objective == approx(6 * math.log(3) - 2)
    assert process.optimize({"price": 4}).inputs == first.inputs
    assert (m.feed.value, m.feed.fixed, m.made.value, m.price.value) == (1, False, None, 3)


def test_edits_to_the_process_model_are_seen():
    process = wrap(still())
    process.optimize()
    process.model.price = 5
    assert process.optimize().inputs == approx({"feed": 9})
    process.model.feed.setub(8)
    assert process.optimize().inputs == approx({"feed": 8})
    process.model.cap = pyo.Constraint(expr=process.model.feed <= 6)
    assert list(process.optimize().active_limits) == ["cap"]


@pytest.mark.parametrize("solver", [None, "ipopt"])
@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
@pytest.mark.parametrize("form", ["upper", "lower", "bound", "input"])
def test_shadow_prices_match_the_closed_form(form, sense, solver, request):
    if solver:
        request.getfixturevalue("ipopt")
    m = still()
    m.profit.set_value(-sense * m.profit.expr)
    m.profit.sense = sense
    expected = {"cap": 3 - math.exp(1) / 2}
    if form == "upper":
        m.cap = pyo.Constraint(expr=m.made <= 2)
    elif form == "lower":
        m.cap = pyo.Constraint(expr=m.made >= 4)
        expected = {"cap": 3 - math.exp(2) / 2}
    elif form == "bound":
        m.made.setub(2)
        expected = {"made.upper": expected["cap"]}
    else:
        m.feed.setub(2)
        expected = {"feed.upper": 1}
    best = wrap(m, solver=solver).optimize()
    assert best.active_limits == approx({k: -sense * x for k, x in expected.items()}, rel=1e-5)


def test_limits_are_reported_by_a_simulation_and_physical_ones_hold():
    m = still()
    m.made.bounds = (0, 1)
    m.cap = pyo.Constraint(expr=(0.5, 2 * m.made, 3))
    state = wrap(m).simulate({"feed": math.e - 1})
    assert state.violations == approx({"made.upper": 1, "cap.upper": 1})
    assert wrap(m).simulate({"feed": -0.5}).violations.keys() >= {"made.lower", "feed.lower"}
    with pytest.raises(rto.SolveError, match=r"No steady state was found at feed = 3"):
        wrap(m, physical=[m.cap]).simulate({"feed": 3})


def test_an_infeasible_optimisation_names_the_limit():
    m = still()
    m.quota = pyo.Constraint(expr=m.made >= 50)
    process = wrap(m)
    with pytest.raises(rto.SolveError, match=r"infeasible.*'quota'"):
        process.optimize()
    assert process.optimize({"gain": 20}).outputs["made"] >= 50


@pytest.mark.parametrize(("feed", "fee"), [(1, 0), (9, 10)])
def test_a_var_held_by_inequalities_is_settled_by_the_objective(feed, fee):
    m = still()
    m.fee, m.bill = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var()
    m.charge = pyo.Constraint(expr=m.fee >= 2 * (m.feed - 4))
    m.budget = pyo.Constraint(expr=m.fee <= 3)
    m.billing = pyo.Constraint(expr=m.bill == m.feed + m.fee)
    m.profit.set_value(3 * m.made - m.bill)
    state = wrap(m).simulate({"feed": feed})
    assert state.objective == approx(6 * math.log(1 + feed) - feed - fee)
    assert state.violations == approx({"budget": 7} if fee else {})
    assert wrap(m).optimize().inputs == approx({"feed": 4})


def test_a_solution_loads_prints_and_pickles():
    m = still()
    best = wrap(m).optimize({"price": 4})
    best.load(m)
    assert (m.feed.value, m.price.value, m.profit()) == approx((7, 4, best.objective))
    assert not m.feed.fixed
    assert "'feed': 7" in repr(best)
    assert best.to_frame().loc["feed", "value"] == approx(7)
    assert pickle.loads(pickle.dumps(best)).inputs == best.inputs
    with pytest.raises(rto.ModelError, match="Nothing was loaded"):
        best.load(pyo.ConcreteModel())


def test_units_are_converted_both_ways():
    m, u = pyo.ConcreteModel(), pyo.units
    m.p = pyo.Var(initialize=1e5, units=u.Pa)
    m.t = pyo.Var(units=u.K)
    m.boil = pyo.Constraint(expr=m.t == 353.15 * u.K + m.p * 2e-4 * u.K / u.Pa)
    m.hot = pyo.Objective(expr=m.t, sense=pyo.maximize)
    process = rto.Process(
        m,
        inputs={"P": rto.Input(m.p, bounds=(1, 3e5 * u.Pa), units=u.bar)},
        measurements={"T": rto.Measurement(m.t, std=0.9 * u.K, units="degF")},
    )
    assert process.simulate({"P": np.int64(1)}).outputs == approx({"T": 212})
    assert process.simulate({"P": 100 * u.kPa}).outputs == approx({"T": 212})
    assert process.measurements["T"].std == approx(1.62)
    best = process.optimize()
    assert (best.inputs, best.active_limits) == (approx({"P": 3}), approx({"P.upper": 20}))
    with pytest.raises(rto.ModelError, match=r"'P' is in kilogram"):
        rto.Process(m, inputs={"P": rto.Input(m.p, units=u.kg)})


def test_indexed_components_params_and_plain_expressions_can_be_tags():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(["a", "b"], default=0.0, mutable=True)
    m.y = pyo.Var()
    m.mix = pyo.Constraint(expr=m.y == 2 * m.u["a"] + m.u["b"] ** 2)
    m.cost = pyo.Objective(expr=(m.y - 3) ** 2 + (m.u["b"] - 1) ** 2)
    process = rto.Process(m, inputs={"u": m.u}, measurements={"twice": 2 * m.y})
    best = process.optimize()
    assert (best.inputs, best.outputs) == (approx({"u[a]": 1, "u[b]": 1}), approx({"twice": 6}))


def with_immutable(m):
    m.k = pyo.Param(initialize=1.0)
    return {"parameters": {"k": m.k}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda m: {"inputs": {"u": still().feed}}, "'u'.*another model"),
        (lambda m: {"measurements": {"y": m.made + still().made}}, "'y'.*another model"),
        (lambda m: {"physical": [still().yields]}, "another model"),
        (with_immutable, "'k'.*mutable=True"),
        (lambda m: {"parameters": {"k": 2.0}}, "'k'.*mutable=True"),
        (lambda m: {"measurements": {"feed": m.made}}, "'feed' is both"),
        (lambda m: {"parameters": {"p": m.price}}, "both 'p' and 'price'"),
        (lambda m: {"inputs": {"u": rto.Input(m.feed, bounds=(3, 2))}}, "'u' are crossed"),
        (lambda m: {"inputs": {"u": rto.Input(m.feed, bounds=(30, 40))}}, "'u'.*no room"),
        (lambda m: {"inputs": {"u": rto.Input(m.feed, max_step=0)}}, "max_step of 'u'"),
        (lambda m: {"inputs": {"u": rto.Measurement(m.feed)}}, "wrap it in Input"),
        (lambda m: {"inputs": {"u": 2 * m.feed}}, "'u' must be a Var"),
        (lambda m: {"inputs": {"u": m.yields}}, "'u' must be a Var"),
        (lambda m: {"inputs": [m.feed]}, "mapping"),
        (lambda m: {"measurements": {"y": rto.Measurement(m.made, std=math.nan)}}, "std of 'y'"),
        (lambda m: {"solver": "no_such_solver"}, "'no_such_solver' is not available"),
    ],
)
def test_a_wrong_set_up_raises_at_once(changes, message):
    m = still()
    with pytest.raises(rto.ModelError, match=message):
        wrap(m, **changes(m))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"Prize": 1}, "Did you mean 'price'"),
        ({"made": 1}, "'made' is a measurement"),
        ({"price": math.nan}, "'price'.*finite"),
        ({"price": "3"}, "'price'.*not a number"),
    ],
)
def test_wrong_values_are_named(values, message):
    with pytest.raises(rto.DataError, match=message):
        wrap(still()).optimize(values)


def test_only_simulation_and_loops_need_determined_states():
    m = still()
    m.cap = pyo.Constraint(expr=m.made <= 30)
    loose = wrap(m, inputs={})
    assert loose.optimize().outputs == approx({"made": 2 * math.log(6)})
    with pytest.raises(rto.ModelError, match=r"Too few equations hold.*'feed'"):
        loose.simulate()
    m.again = pyo.Constraint(expr=m.made == 1)
    with pytest.raises(rto.ModelError, match=r"Too few variables are free in.*'again'"):
        rto.Loop(wrap(m), rto.SimulatedPlant(wrap(still())))


def test_only_optimising_needs_an_objective():
    m = still()
    m.del_component(m.profit)
    assert wrap(m).simulate().objective is None
    with pytest.raises(rto.ModelError, match="no active Objective"):
        wrap(m).optimize()


@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])
def test_a_linear_model_on_a_linear_solver(solver):
    m = still()
    m.yields.set_value(m.made == m.gain * m.feed)
    m.cap = pyo.Constraint(expr=m.made <= 10)
    process = wrap(m, solver=solver)
    assert process.optimize().active_limits == approx({"cap": 2.5}, rel=1e-4)
    assert process.optimize({"price": 0.1}).active_limits == approx({"feed.lower": -0.8}, rel=1e-4)
    assert process.simulate({"feed": 8}).violations == approx({"cap": 6})


@pytest.mark.parametrize("stage", [rto.TwoStep, rto.ModifierAdaptation])
@pytest.mark.parametrize(
    ("upper", "start", "step"),
    [(1e6, 1, 0.5), (1e8, 1, None), (1e20, 0, None), (None, 1e-3, None)],
)
def test_bounds_that_are_no_range_do_not_stall_a_loop(upper, start, step, stage):
    m = still()
    m.feed.setub(upper)
    m.feed.value = start
    process = wrap(m, inputs={"feed": rto.Input(m.feed, max_step=step)})
    plant = rto.SimulatedPlant(process, start={"gain": 2.5}, noise=0)
    rto.Loop(process, plant, adaptation=stage()).run(20)
    assert plant.values["feed"] == approx(6.5, abs=0.15)


def test_references_and_slices_can_be_tags():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block([1, 2])
    for i, unit in m.unit.items():
        unit.u, unit.k = pyo.Var(), pyo.Param(initialize=i, mutable=True)
    m.cost = pyo.Objective(expr=sum((unit.u - unit.k) ** 2 for unit in m.unit.values()))
    process = rto.Process(
        m, inputs={"u": m.unit[:].u}, parameters={"k": pyo.Reference(m.unit[:].k)}
    )
    assert process.optimize({"k[2]": 5}).inputs == approx({"u[1]": 1, "u[2]": 5})


def test_a_bound_on_a_tag_is_reported_in_the_tags_units():
    m = pyo.ConcreteModel()
    m.u, m.p = pyo.Var(initialize=1), pyo.Var(bounds=(None, 2.5e5), units=pyo.units.Pa)
    m.pump = pyo.Constraint(expr=m.p == 1e5 * m.u)
    m.gain = pyo.Objective(expr=7 * m.u, sense=pyo.maximize)
    sensors = {"P": rto.Measurement(m.p, units="bar")}
    process = rto.Process(m, inputs={"u": m.u}, measurements=sensors)
    assert process.simulate({"u": 3}).violations == approx({"P.upper": 0.5})
    assert process.optimize().active_limits == approx({"P.upper": 7})
