"""rto.gdp on a job shop, a process network, and models too large to enumerate."""

import itertools
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto  # noqa: F401  (registers the solver)


def job_shop(jobs, machines, *, horizon=True):
    rng = np.random.default_rng(jobs)
    hours = rng.integers(1, 10, (jobs, machines)).tolist()
    m = pyo.ConcreteModel()
    bounds = (0, sum(map(sum, hours)) if horizon else None)
    m.start, m.span = pyo.Var(range(jobs), range(machines), bounds=bounds), pyo.Var(bounds=bounds)
    m.order = pyo.ConstraintList()

    def end(job, machine):
        return m.start[job, machine] + hours[job][machine]

    for job in range(jobs):
        route = rng.permutation(machines).tolist()
        for before, after in itertools.pairwise(route):
            m.order.add(end(job, before) <= m.start[job, after])
        m.order.add(end(job, route[-1]) <= m.span)
    pairs = [(i, j, k) for i, j in itertools.combinations(range(jobs), 2) for k in range(machines)]
    m.turn = Disjunction(
        pairs, rule=lambda m, i, j, k: [end(i, k) <= m.start[j, k], end(j, k) <= m.start[i, k]]
    )
    m.cost = pyo.Objective(expr=m.span)
    return m


def assert_no_clash(m):
    for disjunction in m.turn.values():
        (term,) = (term for term in disjunction.disjuncts if term.indicator_var.value)
        assert term.constraint[1].slack() > -1e-7
    assert min(row.slack() for row in m.order.values()) > -1e-7


def by_big_m(m, solver):
    copy = pyo.TransformationFactory("gdp.bigm").create_using(m)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(copy))
    return copy.cost()


@pytest.mark.parametrize(
    ("size", "horizon"), [((3, 3), True), ((4, 3), False), ((6, 5), True), ((6, 5), False)]
)
def test_a_job_shop(size, horizon):
    m = job_shop(*size, horizon=horizon)
    results = pyo.SolverFactory("rto.gdp").solve(m)
    assert results.solver.termination_condition == "optimal"
    assert m.span.value == pytest.approx(by_big_m(job_shop(*size), "highs"))
    assert_no_clash(m)


def test_a_time_limit_returns_the_best_answer_and_its_gap():
    m = job_shop(12, 8)
    for disjunction in m.turn.values():  # a start: the jobs in the order of their numbers
        for i, term in enumerate(disjunction.disjuncts):
            term.indicator_var.value = i == 0
    solver = pyo.SolverFactory("rto.gdp")
    first = solver.solve(m, timelimit=0)
    assert first.solver.termination_condition == "maxTimeLimit"
    began = time.perf_counter()
    results = solver.solve(m, timelimit=2)
    assert time.perf_counter() - began < 30
    assert results.solver.termination_condition == "maxTimeLimit"
    assert_no_clash(m)
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    assert 0 < lower < upper == pytest.approx(m.span.value)
    assert upper <= first.problem.upper_bound
    assert results.solver.gap == pytest.approx((upper - lower) / upper)


def test_a_time_limit_without_an_answer_loads_nothing():
    m = job_shop(4, 3)
    results = pyo.SolverFactory("rto.gdp").solve(m, timelimit=0)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert "before a feasible solution" in results.solver.message
    assert m.span.value is None


def network(*, equations):
    """Four stages of alternative units with falling yields, and rules on which go together."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(3)
    units = [(stage, i) for stage in range(4) for i in range(2)]
    m.price = pyo.Param(initialize=30.0, mutable=True)
    m.feed, m.product, m.fixed = (pyo.Var(units, bounds=(0, 25)) for _ in range(3))
    m.on, m.off = Disjunct(units), Disjunct(units)
    for unit in units:
        made = rng.uniform(1.5, 3) * pyo.log(1 + m.feed[unit])
        on, off, product = m.on[unit], m.off[unit], m.product[unit]
        on.conversion = pyo.Constraint(expr=product == made if equations else product <= made)
        on.charge = pyo.Constraint(expr=m.fixed[unit] == rng.uniform(4, 20))
        off.idle = pyo.ConstraintList(rule=[v[unit] == 0 for v in (m.feed, m.product, m.fixed)])
    m.exists = Disjunction(units, rule=lambda m, *unit: [m.on[unit], m.off[unit]])
    m.link = pyo.Constraint(
        range(3), rule=lambda m, s: sum(m.product[s, :]) == sum(m.feed[s + 1, :])
    )
    y = {unit: term.indicator_var for unit, term in m.on.items()}
    m.rules = pyo.LogicalConstraintList()
    m.rules.add(pyo.atmost(1, y[0, 0], y[0, 1]))
    m.rules.add(y[1, 0].implies(y[2, 0] & ~y[3, 1]))
    m.rules.add(y[2, 1].implies(y[1, 1] | y[0, 0]))
    m.cost = pyo.Objective(
        expr=sum(m.fixed.values())
        + 2 * sum(m.feed[0, :])
        + 0.5 * sum(m.feed.values())
        - m.price * sum(m.product[3, :])
    )
    return m


@pytest.mark.parametrize("equations", [False, True])
def test_a_process_network_under_changing_prices(equations):
    pytest.importorskip("pyscipopt")
    m, designs = network(equations=equations), set()
    for m.price in (30, 5, 80):
        results = pyo.SolverFactory("rto.gdp").solve(m)
        assert results.solver.termination_condition == "optimal", results.solver.message
        assert m.cost() == pytest.approx(by_big_m(m, "scip_direct"), rel=1e-4, abs=1e-2)
        assert all(pyo.value(rule.expr) for rule in m.rules.values())
        designs.add(tuple(term.indicator_var.value for term in m.on.values()))
    assert len(designs) > 1


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_transformed_process_network(transformation):
    direct, m = network(equations=False), network(equations=False)
    pyo.TransformationFactory(transformation).apply_to(m)
    for model in (direct, m):
        results = pyo.SolverFactory("rto.gdp").solve(model)
        assert results.solver.termination_condition == "optimal", results.solver.message
    assert m.cost() == pytest.approx(direct.cost(), rel=1e-6)
    assert [t.indicator_var.value for t in m.on.values()] == [
        t.indicator_var.value for t in direct.on.values()
    ]


def test_a_knapsack_with_general_integers():
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    weights, worths = rng.integers(20, 99, (2, 25)).tolist()
    m.count = pyo.Var(range(25), domain=pyo.NonNegativeIntegers, bounds=(0, 3))
    m.room = pyo.Constraint(expr=sum(w * m.count[i] for i, w in enumerate(weights)) <= 997)
    m.worth = pyo.Objective(expr=sum(w * m.count[i] for i, w in enumerate(worths)), sense=-1)
    results = pyo.SolverFactory("rto.gdp").solve(m)
    best = [0] * 998
    for weight, worth in 3 * list(zip(weights, worths, strict=True)):
        best = [max(x, best[r - weight] + worth) if r >= weight else x for r, x in enumerate(best)]
    assert m.worth() == results.problem.lower_bound == best[-1]
    assert results.problem.upper_bound == pytest.approx(best[-1])


def test_integer_least_squares():
    m, rng = pyo.ConcreteModel(), np.random.default_rng(1)
    matrix, target = rng.normal(size=(6, 4)), rng.normal(0, 3, 6)
    m.n = pyo.Var(range(4), domain=pyo.Integers)
    m.miss = pyo.Objective(expr=sum((matrix @ list(m.n.values()) - target) ** 2))
    assert pyo.SolverFactory("rto.gdp").solve(m).solver.termination_condition == "optimal"
    centre = np.round(np.linalg.lstsq(matrix, target, rcond=None)[0])
    grid = centre + list(itertools.product(range(-8, 9), repeat=4))
    assert m.miss() == pytest.approx(((grid @ matrix.T - target) ** 2).sum(axis=1).min())


def test_a_large_nonconvex_model_is_searched_near_its_best_mode():
    """No bound sees through the tangent, so all 2**14 modes stay open."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    fees = rng.uniform(0, 2, 14).tolist()
    m.x, m.y, m.fee = pyo.Var(range(14), bounds=(-1, 1)), pyo.Var(range(14)), pyo.Var(range(14))
    m.curve = pyo.Constraint(range(14), rule=lambda m, i: m.y[i] == pyo.tan(m.x[i]))
    m.choice = Disjunction(
        range(14),
        rule=lambda m, i: [[m.x[i] <= 0, m.fee[i] == 0], [m.x[i] >= 0.5, m.fee[i] == fees[i]]],
    )
    m.cost = pyo.Objective(expr=sum((m.y[i] - 1) ** 2 + m.fee[i] for i in range(14)))
    results = pyo.SolverFactory("rto.gdp").solve(m, options={"max_modes": 5})
    assert results.solver.termination_condition == "locallyOptimal"
    assert "max_modes" in results.solver.message
    assert m.cost() == pytest.approx(sum(min(fee, 1) for fee in fees))
    assert results.solver.modes < 200
