import math

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import norm

import pyomo_rto as rto
from pyomo_rto.models import williams_otto


def plain(noise, *, std=0.3, sense=1, hidden=False):
    """The best u is p, and the best w is as large as w + p <= 2 allows."""
    m = pyo.ConcreteModel()
    m.u, m.w, m.y, m.z = (pyo.Var(initialize=1) for _ in range(4))
    m.p = pyo.Param(initialize=1, mutable=True)
    m.a, m.b = pyo.Constraint(expr=m.y == 2 * m.p), pyo.Constraint(expr=m.z == m.w + m.p)
    if hidden:
        m.z.setub(2)
    else:
        m.cap = pyo.Constraint(expr=m.z <= 2)
    m.cost = pyo.Objective(expr=sense * ((m.u - m.p) ** 2 - 5 * m.w), sense=sense)
    return rto.Process(
        m,
        inputs={"u": m.u, "w": m.w},
        measurements={"y": rto.Measurement(m.y, std=noise)},
        parameters={"p": rto.Parameter(m.p, std=std)},
    )


@settings(max_examples=10)
@given(st.floats(0.01, 2), st.integers(0, 3), st.sampled_from([1, -1]))
def test_a_steady_loss_has_its_closed_form(noise, tasks, sense):
    variance = 1 / (1 / 0.09 + tasks * 4 / noise**2)
    for form in ("default", "refined"):
        found = rto.expected_loss(plain(noise, sense=sense), tasks=tasks, form=form)
        assert found.back_off == approx(5 * norm.ppf(0.99) * math.sqrt(variance), rel=1e-5)
        assert found.variance == approx(variance, rel=1e-4)


def test_the_steady_reactor_agrees_with_its_nonlinear_loop():
    m = williams_otto.three_reactions(constrained=True)
    process = rto.Process(
        m,
        inputs={"FB": m.FB, "T": m.T},
        measurements={f"X{i}": rto.Measurement(m.x[i], std=0.002) for i in "AG"},
        parameters={f"k{i}": rto.Parameter(k, std=0.1 * k.value) for i, k in m.k.items()},
    )
    table = rto.rank_sensors(process).set_index("sensors")
    assert list(table.index) == ["XA + XG", "XG", "XA", "off-line"]
    for sensor in ("XA", "XG"):
        sampled = rto.monte_carlo_loss(process, [sensor], runs=60)
        assert table.loc[sensor, "loss"] == approx(sampled.loss, rel=0.1)


@pytest.mark.parametrize("sensors", [[], ["off-gas"]])
def test_the_fermenter_agrees_with_its_nonlinear_loop(vessel, sensors):
    sampled = rto.monte_carlo_loss(vessel, sensors, runs=12)
    assert rto.expected_loss(vessel, sensors, form="refined").loss == approx(sampled.loss, rel=0.1)


def test_a_path_limit_keeps_the_back_off_of_the_last_task_before_it(vessel):
    margins = rto.expected_loss(vessel, ["sugar"]).margins
    assert margins.iloc[:, 0].nunique() == 3  # it lies in the third interval
    assert margins.iloc[:, -1].nunique() == 8


def test_what_cannot_be_analysed_is_refused():
    with pytest.raises(rto.ModelError, match="prior for 'p'"):
        rto.expected_loss(plain(0.1, std=None))
    with pytest.raises(rto.ModelError, match="'w' is held by something"):
        rto.expected_loss(plain(0.1, hidden=True))
    with pytest.raises(rto.ModelError, match="form is"):
        rto.expected_loss(plain(0.1), form="exact")
    with pytest.raises(rto.ModelError, match="no measurement 'z'"):
        rto.rank_sensors(plain(0.1), [["y", "z"]])


def test_sensors_are_ranked_in_the_form_that_is_asked_for(vessel):
    default, refined = (
        rto.rank_sensors(vessel, ["off-gas"], form=form).set_index("sensors")["loss"]
        for form in ("default", "refined")
    )
    for row, sensors in {"off-line": [], "off-gas": ["off-gas"]}.items():
        assert refined[row] == approx(rto.expected_loss(vessel, sensors, form="refined").loss)
        assert default[row] < 0.9 * refined[row]
