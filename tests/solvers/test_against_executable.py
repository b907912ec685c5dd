import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from pyomo_rto.models import williams_otto


def convex_model(rng, n):
    """Strictly convex, and feasible at the origin, so that the optimum is unique."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(-3, 3), initialize=0)
    m.p = pyo.Param(range(n), initialize=lambda *_: rng.uniform(-4, 4), mutable=True)
    m.room = pyo.Param(initialize=1.0, mutable=True)
    m.extra = pyo.Expression(expr=0)
    m.rows = pyo.ConstraintList()
    m.cost = pyo.Objective(
        expr=sum((m.x[i] - m.p[i]) ** 2 + 0.1 * pyo.exp(m.x[i]) for i in m.x) + m.extra
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rows.add(m.x[0] == 0.7 * m.x[1])
    for _ in range(2):
        m.rows.add(convex_row(m, rng))
    return m


def convex_row(m, rng):
    a, b = (m.x[i] for i in rng.choice(len(m.x), 2, replace=False).tolist())
    w = rng.uniform(0.5, 2)
    kinds = [a**2 + w * b**2 <= m.room, (-w, a - w * b, m.room), pyo.log(4 + a) - w * b >= 1]
    return kinds[rng.integers(3)]


def edit(m, kind, rng):
    var = m.x[int(rng.integers(2, len(m.x)))]
    row = list(m.rows.values())[rng.integers(len(m.rows))]
    if kind == "param":
        m.p[var.index()] = rng.uniform(-4, 4)
        m.room = rng.uniform(0.5, 3)
    elif kind == "bound":
        var.bounds = (-rng.uniform(0.1, 3), rng.uniform(0.1, 3))
    elif kind == "fix":
        var.unfix() if var.fixed else var.fix(rng.uniform(-0.05, 0.05))
    elif kind == "toggle":
        row.deactivate() if row.active else row.activate()
    elif kind == "add":
        m.rows.add(convex_row(m, rng))
    elif kind == "change":
        row.set_value(convex_row(m, rng))
    else:
        m.extra.set_value(rng.uniform(0, 2) * (var - m.x[0]) ** 2)


EDITS = st.sampled_from(["param", "param", "bound", "fix", "toggle", "add", "change", "named"])


@given(st.integers(0, 10**6), st.sampled_from([3, 5, 140]), st.lists(EDITS, min_size=3, max_size=6))
def test_random_models_under_random_edits(ipopt, seed, size, edits):
    rng = np.random.default_rng(seed)
    m = convex_model(rng, size)
    for kind in edits:
        edit(m, kind, rng)
        other = m.clone()
        pyo.assert_optimal_termination(pyo.SolverFactory("rto.ipopt").solve(m))
        pyo.assert_optimal_termination(ipopt.solve(other, options={"tol": 1e-10}))
        assert m.x.extract_values() == approx(other.x.extract_values(), abs=1e-4)
        for i, row in m.rows.items():
            if row.active:
                assert m.dual[row] == approx(other.dual.get(other.rows[i], 0), abs=1e-3)


@pytest.mark.parametrize("tanks", [1, 60])
def test_newton_re_solves_agree(ipopt, tanks):
    m = williams_otto.in_series(tanks)
    solver = pyo.SolverFactory("rto.ipopt")
    solver.solve(m)
    for feed in (1.85, 1.9, 1.95):
        m.FA = feed
        other = m.clone()
        assert solver.solve(m).solver.method == "newton"
        ipopt.solve(other)
        assert (m.FB.value, m.T.value) == approx((other.FB.value, other.T.value), abs=1e-4)
