"""However a limit or a profile is written, it is kept or refused, and never lost."""

import pyomo.environ as pyo
import pytest
from pyomo import dae
from pytest import approx

import pyomo_rto as rto


def tank(rate=lambda m, t: m.u[t], points=(0, 2), x=None, u=None, dx=None, **more):
    """Reach x = 4 with the least effort. ``x``, ``u`` and ``dx`` are bounds."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=points)
    m.x, m.u = pyo.Var(m.t, bounds=x), pyo.Var(m.t, bounds=u)
    m.dx = dae.DerivativeVar(m.x, bounds=dx)
    for name, make in more.items():
        m.add_component(name, make(m))
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, t))
    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.goal = pyo.Constraint(expr=m.x[2] >= 4)
    m.cost = pyo.Objective(expr=m.effort)
    return m


def wrap(m, **options):
    return rto.BatchProcess(m, time=m.t, **{"inputs": {"u": m.u}, "intervals": 2, **options})


def feeds(m):
    return wrap(m).optimize().inputs["u"].to_numpy()


def ramp(m, t):
    return t * m.u[t]


def scaled(m, t):
    return m.p[t] * m.u[t]


def pulse(m, t):
    return 5 if 0.5 < t < 1 else 1


@pytest.mark.parametrize(
    "bounds",
    [
        {"x": lambda m, t: (None, 1 + t**2)},
        {"x": lambda m, t: (None, 1 if 0.5 < t < 1.2 else 9)},
        {"x": {0: (0, 9), 1: (0, 1), 2: (0, 9)}, "points": (0, 1, 2)},
        {"u": lambda m, t: (0, 1 if t < 1 else 9)},
        {"u": {0: (0, 1), 2: (0, 9)}},
        {"dx": lambda m, t: (0, 1 + t)},
    ],
)
def test_bounds_that_change_with_the_time_are_refused(bounds):
    with pytest.raises(rto.ModelError, match=f"bounds of '{next(iter(bounds))}' change"):
        wrap(tank(**bounds))


@pytest.mark.parametrize("points", [(0, 2), (0, 1, 2)])
def test_a_rule_may_tighten_a_bound_at_the_end(points):
    m = tank(x=lambda m, t: (6 if t == 2 else 0, 9), u=lambda m, t: (0, 9), points=points)
    assert feeds(m) == approx([3, 3])


def test_the_bound_of_a_derivative_is_a_path_limit():
    best = wrap(tank(ramp, dx=(None, 4))).optimize()
    assert best.inputs["u"].to_numpy() == approx([2, 2])
    assert "dx.upper" in best.active_limits


def test_the_derivative_of_an_input_is_refused():
    bounded = tank(du=lambda m: dae.DerivativeVar(m.u, bounds=(-0.1, 0.1)))
    used = tank(du=lambda m: dae.DerivativeVar(m.u))
    assert feeds(used) == approx([2, 2])
    used.gentle = pyo.Constraint(used.t, rule=lambda m, t: m.du[t] <= 0.1)
    for m in (bounded, used):
        with pytest.raises(rto.ModelError, match=r"'du' means nothing.*max_step"):
            wrap(m)


def test_a_bound_follows_the_tag_that_it_is_written_in():
    m = tank(ramp)
    m.cap, m.floor = pyo.Param(initialize=2.2, mutable=True), pyo.Param(initialize=0, mutable=True)
    m.u.setub(m.cap)
    m.y = pyo.Var(m.t, bounds=(m.floor, None))
    m.twice = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.u[t])
    batch = wrap(m, disturbances={"cap": m.cap, "floor": m.floor})
    for values, best in [
        ({}, [1.4, 2.2]),
        ({"cap": 9}, [0.8, 2.4]),
        ({"cap": 2.1}, [1.7, 2.1]),
        ({"floor": 3.4}, [1.7, 2.1]),
    ]:
        assert batch.optimize(values).inputs["u"].to_numpy() == approx(best)


def test_a_limit_that_is_deactivated_at_the_end_still_holds_before_it():
    m = tank()
    m.slow = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 1 + 4 * t)
    m.slow[2].deactivate()
    assert feeds(m) == approx([1, 3])
    m.slow[0].deactivate()
    assert feeds(m) == approx([2, 2])


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_a_path_limit_holds_for_the_initial_charge(scheme):
    m = tank(lambda m, t: m.u[t] - m.x[t], u=(0, 0.1))
    m.goal.deactivate()
    m.safe = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1)
    m.cost.set_value(-m.x[2])
    best = wrap(m, inputs={"u": m.u, "charge": m.x[0]}, scheme=scheme).optimize()
    assert best.inputs["charge"].iloc[0] == approx(1)
    assert not best.warnings


@pytest.mark.parametrize(
    "make",
    [
        lambda m: pyo.Param(m.t, initialize=pulse),
        lambda m: pyo.Param(m.t, initialize=pulse, mutable=True),
        lambda m: pyo.Var(m.t, initialize=pulse),
    ],
)
def test_a_profile_that_only_moves_between_the_points_is_refused(make):
    m = tank(scaled, p=make)
    if m.p.ctype is pyo.Var:
        m.p.fix()
    with pytest.raises(rto.ModelError, match="'p' has one value at the model's time points"):
        wrap(m)


@pytest.mark.parametrize("rule", ["default", "initialize"])
def test_values_that_were_set_replace_a_rule(rule):
    m = tank(scaled, p=lambda m: pyo.Param(m.t, mutable=True, within=pyo.Reals, **{rule: pulse}))
    m.p[0] = m.p[2] = 2
    assert feeds(m) == approx([1, 1])
