"""The five blocks on a user's own model, under each way of solving them."""

from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto
from pyomo_rto.blocks import Contract, DisjointRegions, DualExcitation, MinimumMove, Piecewise

ROUTES = ["rto.gdp", "gdp.bigm", "gdp.hull"]


def solve(m, route="rto.gdp"):
    if route != "rto.gdp":
        pytest.importorskip("pyscipopt", reason="needs the extra 'scip'")
        m = pyo.TransformationFactory(route).create_using(m)
    solver = pyo.SolverFactory("rto.gdp" if route == "rto.gdp" else "scip_direct")
    pyo.assert_optimal_termination(solver.solve(m))
    return m


def one_variable(lower=0, upper=10, start=5.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(lower, upper), initialize=start)
    return m


@pytest.mark.parametrize("route", ROUTES)
@settings(max_examples=5)
@given(heights=st.lists(st.integers(-9, 9), min_size=4, max_size=4), x=st.floats(0, 10))
def test_piecewise_interpolates(route, heights, x):
    m = one_variable()
    m.f = Piecewise(argument=m.x, breakpoints=[0, 2, 7, 10], values=heights)
    m.at = pyo.Constraint(expr=m.x == x)
    m.goal = pyo.Objective(expr=m.f.value)
    expected = np.interp(x, [0, 2, 7, 10], heights)
    assert solve(m, route).f.value.value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("route", ROUTES)
def test_piecewise_takes_curved_pieces(route):
    m = one_variable()
    pieces = [lambda x: (x - 1) ** 2 + 1, lambda x: 0.5 + 0.1 * x]
    m.f = Piecewise(argument=m.x, breakpoints=[None, 4, None], pieces=pieces)
    m.goal = pyo.Objective(expr=m.f.value)
    assert solve(m, route).x.value == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize("route", ROUTES)
def test_a_contracts_bounds_follow_its_params(route):
    m = one_variable(80, 120, 90)
    m.fee, m.gain = (pyo.Param(initialize=x, mutable=True) for x in (30, 1))
    m.grid = Contract(quantity=m.x, threshold=100, fee=m.fee, rate=0.1)
    m.goal = pyo.Objective(expr=m.gain * m.x - m.grid.cost, sense=pyo.maximize)
    assert solve(m, route).x.value == pytest.approx(100, abs=1e-4)
    m.fee, m.gain = 500, 30
    assert pyo.value(solve(m, route).goal) == pytest.approx(3600 - 502, abs=1e-3)


@pytest.mark.parametrize(
    ("below", "x", "cost"),
    [(False, 1, 2), (False, 5, 10 + 1 + 1), (False, 9, 18 + 3 + 5 + 4), (True, 1, 2 + 3 + 3 + 8)],
)
def test_contract_tiers_add_up(below, x, cost):
    m = one_variable()
    options = {"threshold": [4, 5 if below or x == 9 else 6], "fee": [1, 2], "price": 2}
    m.tariff = Contract(quantity=m.x, rate=[1, 2 if below else 1], below=below, **options)
    m.goal = pyo.Objective(expr=m.tariff.cost)
    assert rto.Process(m, inputs={"x": m.x}).simulate({"x": x}).objective == pytest.approx(cost)


@pytest.mark.parametrize("route", ROUTES)
def test_indexed_regions_and_minimum_moves(route):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(["a", "b", "c"], bounds=(0, 100), initialize={"a": 50, "b": 50, "c": 20})
    regions = {"a": [0, (5, 100)], "b": [0, (5, None)]}
    m.valve = DisjointRegions(["a", "b"], quantity=m.u, regions=regions)
    m.move = MinimumMove(["c"], setpoint=m.u, step=2)
    wanted = {"a": 2, "b": 3, "c": 18.8}
    m.goal = pyo.Objective(expr=sum((m.u[k] - x) ** 2 for k, x in wanted.items()))
    assert solve(m, route).u.extract_values() == pytest.approx({"a": 0, "b": 5, "c": 18}, abs=1e-2)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_dual_excitation_keeps_off_the_hyperplane(count):
    points = np.random.default_rng(count).normal(size=(count + 2, count))
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(count), bounds=(-9, 9))
    m.dual = DualExcitation(inputs=m.u, margin=0.3)
    for point in points:
        m.dual.observe(point)
    wanted = points[-count:].mean(axis=0)
    m.goal = pyo.Objective(expr=sum((m.u[j] - wanted[j]) ** 2 for j in m.u))
    found = np.array([var.value for var in solve(m).u.values()])
    normal = np.linalg.solve(points[-count:], np.ones(count))  # of the plane normal . u = 1
    assert abs(normal @ found - 1) / np.linalg.norm(normal) == pytest.approx(0.3, abs=1e-6)
    assert np.linalg.norm(found - wanted) == pytest.approx(0.3, abs=1e-6)


def bowl():
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Var(bounds=(0, 10), initialize=8.0) for _ in range(2))
    m.cost = pyo.Objective(expr=(m.a - 3) ** 2 + (m.b - 4) ** 2)
    return m


def run(m, cycles, **options):
    process = rto.Process(m, inputs={"a": m.a, "b": m.b})
    loop = rto.Loop(process, rto.SimulatedPlant(process), **options)
    return loop.run(cycles).to_frame(), loop


def test_a_loop_with_dual_excitation_never_makes_three_points_in_line():
    frame, loop = run(bowl(), 7, blocks=lambda m: DualExcitation(inputs=[m.a, m.b], margin=0.2))
    steps = np.diff(frame[["a", "b"]].to_numpy(), axis=0)
    for last, new in pairwise(steps):
        assert abs(np.linalg.det([last, new])) / np.linalg.norm(last) >= 0.2 - 1e-6
    assert np.hypot(frame["a"] - 3, frame["b"] - 4)[1:].max() <= 0.2 + 1e-6
    assert loop.get_state()["blocks"] == [frame[["a", "b"]].to_numpy()[-2:].tolist()]


def test_dual_excitation_inside_a_term_acts_only_there():
    m = bowl()
    m.wanted = pyo.Param(initialize=3.0, mutable=True)
    m.cost.expr = (m.a - m.wanted) ** 2 + (m.b - 4) ** 2
    m.low, m.high = Disjunct(), Disjunct()
    m.low.range, m.high.range = pyo.Constraint(expr=m.a <= 5), pyo.Constraint(expr=m.a >= 6)
    m.high.dual = DualExcitation(inputs=[m.a, m.b], margin=0.2)
    m.side = Disjunction(expr=[m.low, m.high])
    frame, loop = run(m, 4)
    assert list(frame["status"]) == ["moved", "held", "held", "held"]
    assert loop.get_state()["blocks"] == [[[8.0, 8.0]]]
    loop.process.model.wanted = 9.0
    assert set(loop.run(5).to_frame()["status"][4:]) == {"moved"}
    assert loop.history[-1].mode == {"side": "high"}


def test_a_filtered_loop_makes_no_move_below_the_minimum():
    options = {"move": rto.InputFilter(0.3), "blocks": lambda m: MinimumMove(setpoint=m.a, step=1)}
    frame, _ = run(bowl(), 8, **options)
    steps = frame["a"].diff().abs()[1:]
    assert ((steps < 1e-7) | (steps > 1 - 1e-7)).all()
    assert abs(frame["a"].iloc[-1] - 3) <= 0.5


def test_regions_and_a_contract_can_be_blocks_of_the_loop():
    blocks = [
        lambda m: DisjointRegions(quantity=m.a, forbidden=[(4, 7)]),
        lambda m: Contract(quantity=m.b, threshold=5, fee=2, below=True),
    ]
    frame, _ = run(bowl(), 30, blocks=blocks, move=rto.InputFilter(0.5))
    assert not frame["a"].between(4 + 1e-6, 7 - 1e-6).any()
    assert frame[["a", "b"]].iloc[-1].tolist() == pytest.approx([3, 5], abs=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: Piecewise(argument=m.x, breakpoints=[0, 5, 3], values=[1, 2, 3]), "must rise"),
        (lambda m: Piecewise(argument=m.x, breakpoints=[5], pieces=[1, 2]), "both ends count"),
        (lambda m: Piecewise(argument=m.x, breakpoints=[0, 1]), "either"),
        (lambda m: Piecewise(argument=3.0, breakpoints=[0, 1], values=[0, 1]), "one Var"),
        (lambda m: Contract(quantity=m.x, threshold=float("nan")), "finite"),
        (lambda m: Contract(quantity=m.x, threshold=[1, 2], fee=[1, 2, 3]), "3 fees"),
        (lambda m: Contract(quantity=m.x, threshold=1, fee=m.x), "fixed Vars"),
        (lambda m: DisjointRegions(quantity=m.x, regions=[(0, 5), (4, 9)]), "overlapping"),
        (lambda m: DisjointRegions(quantity=m.x, forbidden=(3, 4)), "pairs"),
        (lambda m: DualExcitation(inputs=[m.x], margin=0), "positive"),
        (lambda m: MinimumMove(setpoint=m.x, step=-1), "positive"),
    ],
)
def test_wrong_arguments_are_refused(make, message):
    m = one_variable()
    with pytest.raises(rto.ModelError, match=message):
        m.block = make(m)
