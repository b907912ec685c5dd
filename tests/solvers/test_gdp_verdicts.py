"""No false verdict from rto.gdp: tied BooleanVars, starts, curvature and the hand-over."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunct, Disjunction
from pytest import approx
from random_gdp import assert_feasible, disturb, random_model

from pyomo_rto import ModelError
from pyomo_rto.models import classics
from pyomo_rto.solvers.gdp import handover, strategy
from pyomo_rto.solvers.nlp import NLP

SEEDS = st.integers(0, 10**6)


def solve(m, **options):
    return pyo.SolverFactory("rto.gdp").solve(m, **options)


@settings(max_examples=15)
@given(SEEDS, st.sampled_from(["binary_indicator_var", "indicator_var"]), st.booleans())
def test_booleans_that_are_tied_to_terms_against_enumeration(seed, link, with_logic):
    rng, m, units = np.random.default_rng(seed), pyo.ConcreteModel(), range(3)
    fees = rng.uniform(-1, 1, 3).tolist()
    m.fee, m.running = pyo.Var(units), pyo.BooleanVar(units)
    m.state = Disjunction(units, rule=lambda m, i: [m.fee[i] == fees[i], m.fee[i] == 0])
    m.cost = pyo.Objective(expr=sum(m.fee.values()))
    terms = [m.state[i].disjuncts[0] for i in units]
    for i in units:
        m.running[i].associate_binary_var(getattr(terms[i], link))
    if with_logic:
        m.rule = pyo.LogicalConstraint(expr=pyo.exactly(2, m.running))
    for _ in range(3):
        locks = []
        for i, flag in itertools.product(units, (0, 1)):
            lock = (m.running[i], terms[i].indicator_var)[flag]
            lock.unfix()
            if rng.random() < 0.25:
                lock.fix(bool(rng.random() < 0.6))
                locks.append((i, lock.value))
        costs = [
            np.dot(fees, on)
            for on in itertools.product((False, True), repeat=3)
            if all(on[i] == state for i, state in locks) and (sum(on) == 2 or not with_logic)
        ]
        report = solve(m).solver
        assert report.termination_condition == ("optimal" if costs else "infeasible")
        assert report.compilations == 1
        if costs:
            assert m.cost() == approx(min(costs))
            assert [b.value for b in m.running.values()] == [t.indicator_var.value for t in terms]


@settings(max_examples=8)
@given(SEEDS, st.sampled_from([None, 0.0]))
def test_a_feasible_start_is_never_given_up_for_something_worse(seed, limit):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    rate = float(rng.uniform(1, 9))
    m.size = pyo.Var(bounds=(0, 5), initialize=float(rng.uniform(1.8, 2.2)))
    m.rate = pyo.Var(bounds=(0, 10), initialize=rate + float(rng.uniform(-0.05, 0.05)))
    misses = (m.size * pyo.sin(m.rate * t) - 2 * math.sin(rate * t) for t in range(1, 13))
    m.cost = pyo.Objective(expr=sum(miss**2 for miss in misses))
    m.band = Disjunction(expr=[m.rate <= 5, m.rate >= 5])
    before = m.cost()
    solve(m, timelimit=limit)
    assert_feasible(m)
    assert m.band.disjuncts[0].indicator_var.value is not None
    assert m.cost() <= (before if limit == 0 else 1e-6)


@pytest.mark.parametrize("start", [(8, 0.2), (9.5, 0.05), (2, 0.8)])
def test_a_wide_gap_gets_a_second_start(start):
    m = pyo.ConcreteModel()
    m.flow, m.purity = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0.05, 0.95))
    m.flow.value, m.purity.value = start
    m.unit = Disjunction(expr=[[m.flow == 10 - 10 * m.purity], [m.flow == 0]])
    m.market = pyo.Constraint(expr=m.flow * m.purity <= 1.6)
    m.profit = pyo.Objective(expr=3 * m.flow * m.purity - 0.5 * m.flow, sense=pyo.maximize)
    solve(m)
    assert m.profit() == approx(3.8)


@settings(max_examples=25)
@given(st.lists(st.sampled_from([-2, -0.5, 0.2, 0.5, 0.8, 1, 2]), min_size=2, max_size=2), SEEDS)
def test_the_bound_on_a_product_of_powers_is_true(powers, seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    a, b, c = rng.uniform(-2, 2, 3).tolist()

    def cost(x, y):
        return a * x ** powers[0] * (6 - y) ** powers[1] + b * x + c * y

    m.x, m.y = pyo.Var(bounds=(0.5, 5)), pyo.Var(bounds=(0.5, 5))
    m.cost = pyo.Objective(expr=cost(m.x, m.y))
    results, grid = solve(m), np.linspace(0.5, 5, 200)
    least = cost(*np.meshgrid(grid, grid)).min()
    assert results.problem.lower_bound <= least + 1e-5 * (1 + abs(least))


def solve_by_highs(m, share):
    """Hand over after one node, to big-M or to the hull."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(strategy, "_OWN_NODES", 1)
        patch.setattr(handover, "_STRONG", share)
        return solve(m)


@settings(phases=[Phase.generate], max_examples=6)
@given(SEEDS, st.sampled_from([-1.0, 2.0]))
def test_highs_agrees_with_the_tree_in_either_form(seed, share):
    rng = np.random.default_rng(seed)
    m, terms = random_model(rng)
    disturb(m, terms, rng)
    copy = m.clone()
    expected, results = solve(copy), solve_by_highs(m, share)
    assert results.solver.termination_condition == expected.solver.termination_condition
    if pyo.check_optimal_termination(results):
        assert_feasible(m)
        assert m.cost() == approx(copy.cost(), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    ("family", "size"),
    [
        (classics.strip_packing, (4,)),
        (classics.farm_layout, (3,)),
        (classics.constrained_layout, (2, 2)),
        (classics.batch_plant, (3, 3)),
    ],
)
def test_big_m_proves_the_same_optimum_on_the_classics(family, size):
    m, copy = family(*size), family(*size)
    for results in (solve(copy), solve_by_highs(m, 2.0)):
        assert results.solver.termination_condition == "optimal"
    assert_feasible(m)
    assert m.cost() == approx(copy.cost(), rel=1e-5)


def test_a_term_that_uses_its_own_indicator_under_big_m():
    m = classics.strip_packing(4)
    m.wide = Disjunct()
    m.wide.row = pyo.Constraint(expr=m.x[0] >= 3 * m.wide.binary_indicator_var + m.y[1] + 1)
    m.wide_or_not = Disjunction(expr=[m.wide, [m.end >= 30]])
    copy = m.clone()
    solve(copy), solve_by_highs(m, 2.0)
    assert m.cost() == approx(copy.cost())


def two_mills():
    """Each grinds at most 3.2, along an S-shaped curve that no linear bound follows."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=4.0, mutable=True)
    m.feed, m.made = pyo.Var([1, 2], bounds=(0, 2), initialize=1), pyo.Var([1, 2], initialize=1)
    m.state = Disjunction(
        [1, 2],
        rule=lambda m, i: [
            [m.made[i] == 4 * m.feed[i] ** 2 / (1 + m.feed[i] ** 2), m.feed[i] >= 0.2 * i],
            [m.made[i] == 0, m.feed[i] == 0],
        ],
    )
    m.supply = pyo.Constraint(expr=sum(m.made.values()) >= m.demand)
    fees = sum(i * m.state[i].disjuncts[0].binary_indicator_var for i in (1, 2))
    m.cost = pyo.Objective(expr=sum(m.feed.values()) + fees)
    return m


def test_an_infeasible_mode_is_followed_without_ipopt_until_it_is_feasible_again(monkeypatch):
    m, runs, ipopt = two_mills(), [], NLP.ipopt
    monkeypatch.setattr(NLP, "ipopt", lambda *given: runs.append(1) or ipopt(*given))
    for m.demand in (4.0, 4.1, 4.2):
        runs.clear()
        solve(m)
        assert m.cost() == approx(3 + 2 * math.sqrt(m.demand.value / (8 - m.demand.value)))
    assert not runs
    m.demand = 3.0
    solve(m)
    assert m.cost() == approx(1 + math.sqrt(3))


def test_an_infeasible_demand_is_blamed_on_its_limit():
    m = two_mills()
    m.demand = 10
    report = solve(m).solver
    assert report.termination_condition == "infeasible"
    assert "misses 'supply' by 3.6" in report.message


def test_scaling_factors_inside_a_term_are_used():
    m = two_mills()
    term = m.state[1].disjuncts[0]
    term.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    term.scaling_factor[term.constraint[1]] = 0.0
    with pytest.raises(ModelError, match="scaling_factor"):
        solve(m)
