import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo import dae
from scipy.integrate import solve_ivp

import pyomo_rto as rto
from pyomo_rto.solvers.integrator import Integrator


def shell(end=1.0):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, end))
    m.x = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.x[0].fix(1.0)
    return m


def final(m, end=1.0, output=None, **values):
    outputs = {"y": m.x if output is None else output}
    f = Integrator(m, m.t, given={k: m.component(k) for k in values}, outputs=outputs)
    return f.run(f.initial(values), 0, [end], values).outputs[0, 0]


def lag():
    m = shell()
    m.u, m.k = pyo.Var(m.t), pyo.Param(initialize=2.0, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda _, t: m.dx[t] == m.k * (m.u[t] - m.x[t]))
    return Integrator(m, m.t, given={"u": m.u, "k": m.k}, outputs={"x": m.x, "dx": m.dx})


LAG = lag()


@given(st.lists(st.sampled_from([0, 0.1, 0.1, 0.37, 2]), min_size=1), st.floats(0.1, 1e4))
def test_a_lag_follows_its_closed_form_at_any_times(steps, k):
    times = 5 + np.cumsum(steps)
    x = LAG.run([1.0], 5, times, {"u": 3, "k": k}).outputs[:, 0]
    assert x == pytest.approx(3 - 2 * np.exp(-k * (times - 5)), abs=1e-5)


def test_steady_state_and_bad_calls():
    assert LAG.steady({"u": 4}) == pytest.approx([4])
    with pytest.raises(rto.DataError, match="'u'"):
        LAG.initial()
    with pytest.raises(rto.DataError, match="ascend"):
        LAG.run([1], 0, [2, 1], {"u": 1})
    with pytest.raises(rto.DataError, match="Did you mean 'u'"):
        LAG.run([1], 0, [1], {"U": 1})


def test_robertsons_stiff_dae_agrees_with_scipy():
    m = shell()
    m.y, m.z = pyo.Var(m.t), pyo.Var(m.t)
    m.dy = dae.DerivativeVar(m.y)
    m.start = pyo.Constraint(expr=m.y[0] == 0)
    m.a = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -0.04 * m.x[t] + 1e4 * m.y[t] * m.z[t])
    m.b = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] + m.dx[t] == -3e7 * m.y[t] ** 2)
    m.c = pyo.Constraint(m.t, rule=lambda m, t: pyo.exp(m.x[t] + m.y[t] + m.z[t] - 1) == 1)

    def rates(_, c):
        first = -0.04 * c[0] + 1e4 * c[1] * (1 - c[0] - c[1])
        return [first, -first - 3e7 * c[1] ** 2]

    other = solve_ivp(rates, (0, 400), [1, 0], "Radau", rtol=1e-10, atol=1e-14).y[:, -1]
    assert final(m, 400, m.z) == pytest.approx(1 - other.sum(), rel=1e-6)


def test_an_implicit_variable_jumps_with_the_input():
    m = shell()
    m.u, m.z = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, None))
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] * abs(m.z[t]) == m.u[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.z[t] - m.x[t])
    f = Integrator(m, m.t, given={"u": m.u}, outputs={"z": m.z, "x": m.x})
    outputs = f.run(f.steady({"u": 4}), 0, [0, 1], {"u": 900}).outputs
    assert outputs == pytest.approx(np.array([[30, 2], [30, 30 - 28 / math.e]]), rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "gain"),
    [
        (lambda m, t: 3 * t**2, 1.0),
        (lambda m, t: pyo.sin(2 * math.pi * t) ** 2, 0.5),
        (lambda m, t: 4 if 0.25 < t <= 0.5 else 0, 1.0),
        (lambda m, t: m.ramp[t], 0.5),
        (lambda m, t: m.level[t], 2.0),
        (lambda m, t: m.held[t], 3.0),
        (lambda m, t: m.curve[t], 1 / 3),
        (lambda m, t: m.doubled, 8.0),
        (lambda m, t: m.x[0] + m.part[t].y, 6.0),
    ],
)
@pytest.mark.parametrize("skip", [False, True])
def test_ways_to_write_a_rate(rate, gain, skip):
    m = shell()
    m.ramp = pyo.Expression(m.t, rule=lambda m, t: t)
    m.level = pyo.Param(m.t, initialize=2.0, mutable=True)
    m.curve = pyo.Param(m.t, default=lambda m, t: t**2, mutable=True)
    m.held, m.doubled = pyo.Var(m.t), pyo.Var()
    m.held.fix(3.0)
    m.doubling = pyo.Constraint(expr=m.doubled / 2 == 4)

    @m.Block(m.t)
    def part(b, t):
        b.y = pyo.Var()
        b.five = pyo.Constraint(expr=b.y == 5)

    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: pyo.Constraint.Skip if skip and t == 0 else m.dx[t] == rate(m, t)
    )
    assert final(m) == pytest.approx(1 + gain, rel=1e-5)


def test_an_initial_condition_inside_the_rule_and_an_integral():
    m = shell()
    m.x[0].unfix()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 if t == 0 else m.dx[t] == -m.x[t])
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] / m.x[0])
    assert final(m, output=m.area) == pytest.approx(1 - 1 / math.e, rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda m, t: math.exp(-t), "rule of 'ode'"),
        (lambda m, t: {0: 1, 1: 1}[t], "rule of 'ode'"),
        (lambda m, t: m.table[t], "'ode' differs"),
        (lambda m, t: m.steps[t], "'steps' differs"),
        (lambda m, t: m.x[1], "uses 'x\\[1\\]'"),
        (lambda m, t: m.free[t], "free: 'free'"),
        (lambda m, t: m.scalar, "'scalar'"),
    ],
)
def test_what_cannot_be_known_between_points_is_refused(rate, words):
    m = shell()
    m.table = pyo.Param(m.t, initialize={0: 1, 1: 2})
    m.steps, m.free, m.scalar = pyo.Var(m.t, initialize={0: 1, 1: 2}), pyo.Var(m.t), pyo.Var()
    m.steps.fix()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, t))
    with pytest.raises(rto.ModelError, match=words):
        final(m)


def test_a_high_index_is_refused():
    m = shell()
    m.z = pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.z[t])
    m.track = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1 + t)
    with pytest.raises(rto.ModelError, match="index above 1: 'track'"):
        final(m)


def test_a_blow_up_is_a_quiet_solve_error(capfd):
    m = shell()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.x[t] ** 2)
    with pytest.raises(rto.SolveError, match="between the times 0 and 2"):
        final(m, 2)
    assert capfd.readouterr() == ("", "")
