"""Named limits, with priorities and penalties, against closed forms."""

import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pyomo_rto as rto


def feed(**limits):
    """The profit 8 x - x^2 peaks at 4. The supply allows 2, and the contract asks for ``least``."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var()
    m.least = pyo.Param(initialize=0.0, mutable=True)
    m.law = pyo.Constraint(expr=m.y == 1000 * m.x)
    m.supply, m.contract = pyo.Constraint(expr=m.x <= 2), pyo.Constraint(expr=m.y >= 1000 * m.least)
    m.profit = pyo.Objective(expr=8 * m.x - m.x**2, sense=pyo.maximize)
    named = {f"the {k}": rto.Limit(m.component(k), **options) for k, options in limits.items()}
    return rto.Process(m, inputs={"x": m.x}, disturbances={"least": m.least}, limits=named)


def loop_on(process, least=0.0, **options):
    return rto.Loop(process, rto.SimulatedPlant(process, start={"least": least}), **options)


@given(st.floats(0, 6))
def test_a_limit_is_bought_out_until_its_penalty_meets_the_marginal_profit(penalty):
    best = feed(supply={"penalty": penalty}).optimize()
    assert best.inputs["x"] == approx(max(4 - penalty / 2, 2), abs=2e-3)
    assert not best.unmet


@pytest.mark.parametrize("gate", [None, rto.ProfitTest])
def test_a_loop_buys_a_limit_out_and_rests(gate):
    history = loop_on(feed(supply={"penalty": 2}), analysis=gate and gate()).run(3)
    assert history[0].setpoints["x"] == approx(3)
    assert [record.code for record in history[1:]] == ["gate" if gate else "at_optimum"] * 2


@pytest.mark.parametrize(("ranks", "x"), [((1, 0), 2), ((-5, 0.5), 6), ((3, 3), 4)])
def test_the_higher_priority_is_kept_and_equals_share(ranks, x):
    process = feed(supply={"priority": ranks[0]}, contract={"priority": ranks[1]})
    assert loop_on(process, least=6).step().setpoints["x"] == approx(x, abs=1e-3)


def test_a_high_priority_that_cannot_be_met_still_comes_first():
    process = feed(supply={}, contract={"priority": 1})
    assert loop_on(process, least=12).step().setpoints["x"] == approx(10, abs=1e-4)


def test_values_priorities_and_penalties_change_while_it_runs_and_are_resumed(tmp_path):
    loop = loop_on(feed(supply={}), store=tmp_path / "run.db")
    loop.set_limits({"the supply": 2.5})
    assert loop.step().setpoints["x"] == approx(2.5)
    loop.plant.status = lambda: {"limits": {"the supply": 1.5}}
    assert loop.step().prices == approx({"the supply": 5})
    loop.plant.status = lambda: {"limits": {"the supply": float("nan")}}
    assert loop.step().code == "bad_status"
    loop.set_limits({"contract": 3500}, priorities={"contract": -1})
    loop.step()
    loop.close()
    loop = loop_on(feed(supply={}), store=tmp_path / "run.db")
    assert loop.step().setpoints["x"] == approx(2.5, abs=1e-5)
    loop.set_limits({"the supply": None, "contract": None}, penalties={"the supply": 1})
    assert loop.step().setpoints["x"] == approx(3.5)


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"law": {}}, "no operating limit"),
        ({"x": {}}, "no operating limit"),
        ({"nothing": {"priority": 1}}, "must be an inequality"),
        ({"supply": {"priority": "high"}}, "must be a number"),
        ({"supply": {"penalty": -1}}, "from 0 up"),
    ],
)
def test_a_wrong_limit_is_refused_at_set_up(limits, words):
    with pytest.raises(rto.ModelError, match=words):
        feed(**limits)


def test_a_priority_on_an_unknown_limit_is_refused():
    with pytest.raises(rto.ModelError, match="Did you mean 'supply'"):
        loop_on(feed()).set_limits(priorities={"suply": 1})
