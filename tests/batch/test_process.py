import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo import dae
from pyomo.core.staleflag import StaleFlagManager
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.models import diketene


def tank(end=2.0):
    """dx/dt = k u, written with rules that close over the model."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, end))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.dx = dae.DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda _, t: m.dx[t] == m.k * m.u[t])
    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda _, t: m.u[t] ** 2)
    m.goal = pyo.Constraint(expr=m.x[end] >= 4)
    m.cost = pyo.Objective(expr=m.effort)
    return m


def wrap(m, **options):
    return rto.BatchProcess(m, time=m.t, **{"inputs": {"u": m.u}, **options})


def printed(m):
    stream = io.StringIO()
    StaleFlagManager.mark_all_as_stale()  # as a solve of any model does
    m.pprint(stream)
    return stream.getvalue()


def test_closures_work_and_the_model_stays_as_it_was():
    m = tank()
    before, batch = printed(m), wrap(m, parameters={"k": m.k})
    assert batch.optimize().objective == approx(8)
    assert batch.optimize({"k": 2}).objective == approx(2)
    assert batch.optimize().active_limits == approx({"goal": 4})
    assert printed(m) == before
    copy = m.clone()
    assert wrap(copy, parameters={"k": copy.k}).optimize({"k": 2}).objective == approx(2)


def test_a_clone_whose_rules_close_over_the_original_uses_its_own_params():
    m = tank()
    m.ramp = pyo.Constraint(m.t, rule=lambda _, t: m.x[t] <= 0.5 * m.k * t**2)
    copy = m.clone()
    copy.k = 2
    assert wrap(copy).simulate({"u": 1}).limits["ramp"].excess == approx(1, abs=1e-3)
    m.other = pyo.Constraint(expr=copy.x[2] <= 1)
    with pytest.raises(rto.ModelError, match="belongs to another model"):
        wrap(m)


@settings(max_examples=8)
@given(
    st.integers(1, 5), st.integers(1, 3), st.integers(2, 4), st.sampled_from(["radau", "legendre"])
)
def test_any_mesh_gives_the_closed_form(intervals, elements, points, scheme):
    """With dx/dt = t u, the least effort has u in proportion to each interval's middle."""
    m = tank()
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == t * m.u[t])
    best = wrap(m).optimize(intervals=intervals, elements=elements, points=points, scheme=scheme)
    middles = (np.arange(intervals) + 0.5) * 2 / intervals
    assert best.inputs["u"].to_numpy() == approx(2 * intervals * middles / (middles**2).sum(), 1e-5)


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_bryson_denham_with_its_path_limit(scheme):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.v, m.u = pyo.Var(m.t, bounds=(None, 1 / 9)), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.dv = dae.DerivativeVar(m.x), dae.DerivativeVar(m.v)
    m.a = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.b = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.u[t])
    for var, number in ((m.x[0], 0), (m.x[1], 0), (m.v[0], 1), (m.v[1], -1)):
        var.fix(number)
    m.work = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2 / 2)
    m.cost = pyo.Objective(expr=m.work)
    best = wrap(m, scheme=scheme).optimize(intervals=30)
    assert best.objective == approx(4, rel=0.005)
    assert set(best.active_limits) == {"x.upper", "x[1]", "v[1]"}


def test_a_limit_broken_between_points_is_reported_and_then_mended(vessel):
    with pytest.warns(UserWarning) as caught:
        vessel.optimize(elements=1, points=2)
    assert any("'oxygen' is broken between points" in str(w.message) for w in caught)
    best = vessel.optimize()
    real = vessel.simulate({"feed": best.inputs["feed"]})
    assert real.objective == approx(best.objective, rel=1e-4)
    assert real.states["uptake"].max() == approx(1.2, rel=1e-3)
    assert list(best.active_limits) == ["oxygen"]


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_a_limit_that_jumps_with_the_input_is_kept_just_after_each_switch(scheme):
    m = tank()
    m.heat = pyo.Var(m.t)
    m.release = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] == m.u[t] * pyo.exp(-m.x[t]))
    m.cooling = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] <= 0.5)
    m.goal.deactivate()
    m.cost.set_value(-m.x[2])
    feeds = wrap(m, scheme=scheme).optimize(intervals=2).inputs["u"]
    assert feeds.to_numpy() == approx([0.5, 0.5 * math.exp(0.5)])


def test_a_limit_for_part_of_the_time_and_a_step_limit():
    m = tank()
    m.night = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 1 if t > 1 else pyo.Constraint.Skip)
    assert wrap(m).optimize(intervals=2).inputs["u"].to_numpy() == approx([3, 1])
    gentle = wrap(m, inputs={"u": rto.Input(m.u, max_step=1.5)}).optimize(intervals=4)
    assert gentle.inputs["u"].to_numpy() == approx([3.5, 2.5, 1, 1])


def test_several_inputs_an_initial_charge_and_a_total_worked_out_at_the_end():
    m = tank()
    m.w, m.total = pyo.Var(m.t, ["a", "b"]), pyo.Var()
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.w[t, "a"] + 2 * m.w[t, "b"])
    m.spent = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.w[t, "a"] ** 2 + m.w[t, "b"] ** 2)
    m.adding = pyo.Constraint(expr=m.total == m.spent + m.x[0] ** 2)
    m.cost.set_value(m.total)
    batch = wrap(m, inputs={"w": m.w, "charge": m.x[0]})
    best = batch.optimize(intervals=3)
    assert best.inputs.iloc[-1].to_dict() == approx(
        {"w[a]": 4 / 11, "w[b]": 8 / 11, "charge": 4 / 11}
    )
    assert best.objective == approx(16 / 11)
    assert batch.optimize({"charge": 0}).objective == approx(1.6)
    assert batch.simulate({"w[a]": [1, 0], "w[b]": 0, "charge": 2}).objective == approx(5)


def test_a_fixed_profile_reaches_every_point():
    m = tank()
    m.rate = pyo.Var(m.t)
    m.rate.fix(2)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.rate[t] * m.u[t])
    assert wrap(m).optimize().objective == approx(2)
    m.rate.unfix()
    with pytest.raises(rto.ModelError, match="free: 'rate'"):
        wrap(m)


def test_units_of_the_tags_change_nothing():
    m = tank()
    units = pyo.units
    m.del_component(m.ode)
    m.flow = pyo.Var(m.t, units=units.m**3 / units.s, bounds=(0, 5))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.flow[t])
    m.cost.set_value(m.x[2])
    best = wrap(m, inputs={"flow": rto.Input(m.flow, units="l/s")}).optimize(intervals=1)
    assert best.inputs["flow"].iloc[0] == approx(2000)


def test_a_free_final_time_may_be_held_or_bounded(reactor):
    m = diketene.model()
    slow = rto.Input(m.tf, bounds=(150, 200))
    batch = rto.BatchProcess(m, time=m.t, inputs={"f": m.f}, final_time=slow, elements=2)
    assert batch.optimize().active_limits["final_time.lower"] == approx(1, rel=1e-4)
    with pytest.raises(rto.SolveError, match="No best recipe"):
        batch.optimize({"final_time": 60})


def spoil(m, how):
    if how == "discretised":
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2)
    elif how == "no start":
        m.x[0].unfix()
    elif how == "two starts":
        m.again = pyo.Constraint(expr=m.x[0] == 0)
    elif how == "free scalar":
        m.bonus = pyo.Var()
        m.cost.set_value(m.effort - m.bonus)
    elif how == "free in the objective":
        m.y = pyo.Var(m.t)
        m.cost.set_value(m.y[2])
    elif how == "list":
        m.caps = pyo.ConstraintList(rule=[m.x[t] <= 9 for t in m.t])
    elif how == "no objective":
        m.cost.deactivate()
    elif how == "integer":
        m.u.domain = pyo.Integers


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("discretised", "'t' is already discretised"),
        ("no start", "'x' at the start"),
        ("two starts", "more initial conditions"),
        ("free scalar", "'bonus'"),
        ("free in the objective", "'y'"),
        ("list", "'caps' is a ConstraintList"),
        ("no objective", "one active Objective"),
        ("integer", "'u' is discrete"),
    ],
)
def test_a_model_that_cannot_be_used_is_refused_by_name(how, words):
    m = tank()
    spoil(m, how)
    with pytest.raises(rto.ModelError, match=words):
        wrap(m)


def test_mistakes_in_the_call():
    m = tank()
    m.tf = pyo.Var()
    for options, words in [
        ({"inputs": {}}, "free: 'u'"),
        ({"final_time": m.tf}, "'tf' is in no differential equation"),
        ({"intervals": 10**9}, "intervals must be"),
        ({"elements": [1, 2]}, "2 numbers for 8 intervals"),
        ({"scheme": "euler"}, "'radau' or 'legendre'"),
    ]:
        with pytest.raises(rto.ModelError, match=words):
            wrap(m, **options)
    batch = wrap(m)
    for values, words in [
        ({"U": 1}, "mean 'u'"),
        ({"u": [1, 2]}, "2 values"),
        ({"u": math.nan}, "finite"),
    ]:
        with pytest.raises(rto.DataError, match=words):
            batch.optimize(values)
    with pytest.raises(rto.SolveError, match="'goal'"):
        batch.optimize({"u": 1})


def test_the_plot_has_the_inputs_and_the_states(vessel):
    best = vessel.optimize()
    feed, sugar = best.plot(["sugar"]).axes
    assert feed.patches[0].get_data().values == approx(best.to_frame()["feed"].to_numpy())
    assert sugar.lines[0].get_ydata()[0] == approx(4)


def series(unit):
    """2 A -> B -> C, with the temperature chosen for the most B."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.a, m.b = pyo.Var(m.t, bounds=(0, unit)), pyo.Var(m.t, bounds=(0, unit))
    m.u = pyo.Var(m.t, bounds=(298, 398))
    m.da, m.db = dae.DerivativeVar(m.a), dae.DerivativeVar(m.b)
    m.r = pyo.Expression(m.t, rule=lambda m, t: 4e3 * pyo.exp(-2500 / m.u[t]) * m.a[t] ** 2 / unit)
    m.s = pyo.Expression(m.t, rule=lambda m, t: 6.2e5 * pyo.exp(-5000 / m.u[t]) * m.b[t])
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.r[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.r[t] - m.s[t])
    m.start = pyo.ConstraintList(rule=[m.a[0] == unit, m.b[0] == 0])
    m.made = pyo.Objective(expr=m.b[1], sense=pyo.maximize)
    return wrap(m).optimize(intervals=4).inputs["u"].to_numpy()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_the_states_change_no_decision(unit):
    assert series(unit) == approx(series(1.0))


def test_a_dynamic_idaes_flowsheet_agrees_with_pyomos_own_discretisation():
    pytest.importorskip("idaes", reason="needs idaes-pse")
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo
    from idaes.models.unit_models import CSTR

    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, 1], time_units=pyo.units.s)
    fs.thermo = saponification_thermo.SaponificationParameterBlock()
    fs.rates = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.thermo
    )
    fs.tank = tank = CSTR(
        property_package=fs.thermo, reaction_package=fs.rates, has_heat_transfer=True
    )
    tank.overflow = pyo.Constraint(fs.time, rule=lambda b, t: b.volume[t] == b.outlet.flow_vol[t])
    m.made = pyo.Objective(expr=tank.outlet.conc_mol_comp[1, "Ethanol"], sense=pyo.maximize)

    def feed():
        for var, number in [("flow_vol", 1), ("temperature", 303.15), ("pressure", 101325)]:
            getattr(tank.inlet, var).fix(number)
        tank.inlet.conc_mol_comp.fix(0)
        for name, number in {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100}.items():
            tank.inlet.conc_mol_comp[:, name].fix(number)
        tank.heat_duty.fix(1e6)
        fs.fix_initial_conditions()

    feed()
    tank.heat_duty[0].fix(0)
    heat = rto.Input(tank.heat_duty, bounds=(0, 1e6))
    batch = rto.BatchProcess(m, time=fs.time, inputs={"heat": heat})
    best = batch.optimize(intervals=2)
    assert best.inputs["heat"].to_numpy() == approx(1e6)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, wrt=fs.time)
    feed()
    tank.heat_duty[0].fix(0)
    pyo.assert_optimal_termination(pyo.SolverFactory("rto.ipopt").solve(m))
    assert best.objective == approx(m.made(), rel=1e-4)
