"""The reader makes of a model what Pyomo's own discretisation makes of it, or it refuses."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo import dae
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.solvers.template import Template


def tank(**side):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.feed, m.level = pyo.Var(m.t, bounds=(0, 5), initialize=1), pyo.Var(m.t)
    m.rise = dae.DerivativeVar(m.level)
    m.level[0].fix(0)
    m.side = pyo.Param(m.t, **{"default": 0.0, "mutable": True} | side)
    m.fill = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.feed[t] + m.side[t])
    m.fullest = pyo.Objective(expr=m.level[2], sense=pyo.maximize)
    return m


def batch(m):
    return rto.BatchProcess(m, time=m.t, inputs={"feed": m.feed}, intervals=4)


STARTS = {
    "limit": (lambda m: pyo.Constraint(expr=m.feed[0] <= 1), [1, 5, 5, 5]),
    "equation": (lambda m: pyo.Constraint(expr=m.feed[0] == 1), [1, 5, 5, 5]),
    "both ends": (lambda m: pyo.Constraint(expr=m.feed[0] + 4 <= m.feed[2]), [1, 5, 5, 5]),
    "branch": (
        lambda m: pyo.Constraint(m.t, rule=lambda m, t: m.feed[t] <= (1 if t == 0 else 4)),
        [1, 4, 4, 4],
    ),
    "throughout": (
        lambda m: pyo.Constraint(m.t, rule=lambda m, t: m.feed[t] + 4 * m.feed[0] <= 7),
        [0.5, 5, 5, 5],
    ),
}


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("form", STARTS)
def test_an_input_at_the_start_is_the_first_interval(form, fixed):
    m, (build, recipe) = tank(), STARTS[form]
    m.gentle = build(m)
    if fixed:  # as it is left by a simulation
        m.feed.fix(2)
    assert list(batch(m).optimize().inputs["feed"]) == approx(recipe, abs=1e-4)


def test_an_input_that_is_fixed_at_the_start_alone_keeps_that_value():
    m = tank()
    m.feed[0].fix(2)
    m.near = pyo.Constraint(m.t, rule=lambda m, t: m.feed[t] <= m.feed[0] + 1)
    assert list(batch(m).optimize().inputs["feed"]) == approx([3] * 4, abs=1e-4)


@pytest.mark.parametrize("default", [1.0, lambda m, t: t])
def test_a_param_has_its_default_between_the_points(default):
    with pytest.warns(UserWarning, match="'side' has its default between"):
        process = batch(tank(initialize={0: 0.0, 2: 0.0}, default=default))
    assert process.simulate({"feed": 0.0}).objective == approx(2)
    with pytest.raises(rto.ModelError, match=r"'side' .* default gives others"):
        batch(tank(initialize={0: 0.0, 2: 0.0}, default=default, mutable=False))


def test_a_rule_that_cannot_be_followed_is_caught_by_pyomo():
    m = tank()
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.feed[t] <= len(m.t))
    with pytest.raises(rto.ModelError, match="'cap' cannot be read: Pyomo's own discretisation"):
        batch(m)


def test_a_rule_may_take_a_scalar_from_outside():
    m = tank()
    m.most = pyo.Var(initialize=1)
    m.twice = pyo.Expression(expr=2 * m.most)
    m.sized = pyo.Constraint(expr=m.most == 1.5)
    m.cap = pyo.Constraint(m.t, rule=lambda b, t: b.feed[t] <= m.most + m.twice)
    assert batch(m).optimize().objective == approx(9)


def test_the_check_catches_a_fault_in_the_reader(monkeypatch):
    m = tank()
    m.gentle = pyo.Constraint(expr=m.feed[0] <= 1)
    monkeypatch.setattr(Template, "_first_value", Template._profile)
    with pytest.raises(rto.ModelError, match="'gentle' cannot be read"):
        batch(m)


def test_a_bound_at_the_start_alone_is_not_lost():
    m = tank()
    m.level[0].unfix()
    m.level[0].setub(1)
    m.charge = pyo.Var(bounds=(0, 3), initialize=1)
    m.start = pyo.Constraint(expr=m.level[0] == m.charge)
    with pytest.raises(rto.ModelError, match=r"'level\[0\]' has a bound of its own"):
        rto.BatchProcess(m, time=m.t, inputs={"feed": m.feed, "charge": m.charge})


TERMS = [
    lambda m, t: m.u[t],
    lambda m, t: m.u[0] * m.x[t],
    lambda m, t: -(m.x[t] ** 2),
    lambda m, t: m.x[0] - m.z[t],
    lambda m, t: m.z[0],
    lambda m, t: m.p[t],
    lambda m, t: m.p[0] * m.u[t],
    lambda m, t: m.e[t],
    lambda m, t: m.e[0],
    lambda m, t: pyo.exp(-t),
    lambda m, t: m.u[t] if t <= 0.5 else -m.u[t],
    lambda m, t: m.held[t],
    lambda m, t: 1.0 if t in {0.0, 1.0} else 0.0,
    lambda m, t: pyo.value(m.p[t]),
]
PARAMS = [
    {"default": 0.7, "mutable": True},
    {"default": 0.7, "initialize": 0.2, "mutable": True},
    {"default": lambda m, t: 0.3 + t, "mutable": True},
    {"default": lambda m, t: 0.3 + t, "initialize": {0: 0.9}, "mutable": True},
    {"default": lambda m, t: 0.4 if t <= 0.5 else 0.8, "mutable": True},
    {"default": lambda m, t: t * (1 - t)},
    {"default": 0.7, "initialize": {0: 0.1, 1: 0.1}},
    {"default": 0.7},
]
ENDS = [
    lambda m: m.x[1],
    lambda m: m.x[1] + m.u[0] - 2 * m.u[1],
    lambda m: m.area + m.z[0] * m.e[1],
    lambda m: m.x[1] * m.p[1] + m.p[0] + m.e[0],
]


def random_model(terms, param, end, points):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=points)
    m.u, m.x, m.z = (pyo.Var(m.t, initialize=0.5) for _ in range(3))
    m.held, m.dx = pyo.Var(m.t, initialize=0.3), dae.DerivativeVar(m.x)
    m.p = pyo.Param(m.t, **PARAMS[param])
    m.e = pyo.Expression(m.t, rule=lambda m, t: (1 + t) * m.u[t])
    m.x[0].fix(0.4)
    m.held.fix()
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == 2 * m.x[t] + m.u[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == sum(TERMS[k](m, t) for k in terms))
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: TERMS[terms[0]](m, t) + m.x[t])
    m.cost = pyo.Objective(rule=ENDS[end])
    return m


def by_pyomo(m, recipe, steps):
    m = m.clone()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=steps)
    m.held.fix(0.3)
    for t in m.t:
        m.u[t].fix(recipe[t > 0.5])
    cost = m.cost.expr
    m.cost.deactivate()
    pyo.assert_optimal_termination(pyo.SolverFactory("rto.ipopt").solve(m))
    return pyo.value(cost)


@pytest.mark.filterwarnings("ignore:'p' has its default")
@settings(max_examples=25)
@given(
    st.lists(st.integers(0, len(TERMS) - 1), min_size=1, max_size=4, unique=True),
    st.integers(0, len(PARAMS) - 1),
    st.integers(0, len(ENDS) - 1),
    st.sampled_from([(0, 1), (0, 0.5, 1)]),
)
def test_a_random_model_is_read_as_pyomo_reads_it_or_refused(terms, param, end, points):
    m, recipe = random_model(terms, param, end, points), np.array([0.3, 0.9])
    try:
        ours = rto.BatchProcess(m, time=m.t, inputs={"u": m.u}).simulate({"u": recipe}).objective
    except rto.ModelError:
        return
    # Backward differences are of first order, so two meshes extrapolate to the limit.
    coarse, fine = (by_pyomo(m, recipe.tolist(), steps) for steps in (32, 64))
    assert ours == approx(2 * fine - coarse, rel=5e-3, abs=5e-3)
