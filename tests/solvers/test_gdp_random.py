"""rto.gdp against big-M with SCIP, on random models under changing Params and locks."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyomo.common.collections import DefaultComponentMap
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto  # noqa: F401  (registers the solver)

pytest.importorskip("pyscipopt")

# Above any row's violation. Pyomo's own estimate can be negative, which cuts off nested terms.
BIG_M = 200


def random_model(rng, *, convex=True):
    """Nested and overlapping terms with logic between them, a binary and an integer."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0.5, 6))
    m.p = pyo.Param(range(8), initialize=1.0, mutable=True)
    m.b, m.n = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.fee = pyo.Var(range(3), bounds=(-50, 400))
    terms = []

    def pick(count):
        return [m.x[int(i)] for i in rng.choice(4, count, replace=False)]

    def number(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def row():
        (x, y), p = pick(2), m.p[int(rng.integers(8))]
        shapes = [
            p * x + number(-2, 2) * y <= number(2, 9),
            x - p * y >= number(-2, 3),
            x >= number(1, 4) * p,
            x + y == number(3, 8) + p,
            (x - number(1, 5) * p) ** 2 + (y - number(1, 5)) ** 2 <= number(1, 5),
            pyo.exp(p * x / 3) <= y + number(0, 2),
            p * pyo.log(x) + pyo.sqrt(y) >= number(1, 3),
            x**2 + x * y + y**2 <= number(10, 50) * p,
            p / x + m.b <= y,
        ]
        if not convex:
            shapes += [x * y == number(2, 12) * p, y == p * x**2 / 4] * 2
        return shapes[rng.integers(len(shapes))]

    def disjunction(block, fee, depth):
        block.term = Disjunct(range(rng.integers(2, 4)))
        for term in block.term.values():
            term.rows = pyo.ConstraintList()
            for _ in range(rng.integers(1, 3)):
                term.rows.add(row())
            if fee is not None:
                term.rows.add(fee >= number(0, 3) + number(0, 0.3) * pick(1)[0] ** 2)
            terms.append(term)
            if depth and rng.random() < 0.25:
                disjunction(term, None, depth - 1)
        exclusive = depth < 2 or rng.random() < 0.8
        block.choice = Disjunction(expr=list(block.term.values()), xor=exclusive)

    m.unit = pyo.Block(range(3))
    for i, unit in m.unit.items():
        disjunction(unit, m.fee[i], 2)
    a, b, c = (terms[i].indicator_var for i in rng.choice(len(terms), 3, replace=False))
    rules = [a.implies(b | ~c), pyo.atmost(1, a, b, c), a.equivalent_to(b.xor(c)), ~(a & b)]
    m.rule = pyo.LogicalConstraint(expr=rules[rng.integers(len(rules))])
    m.supply = pyo.Constraint(expr=sum(m.x.values()) + m.n >= 9 * m.p[0])
    cost = sum(m.p[i] * (x - number(0, 6) * m.p[i + 4]) ** 2 for i, x in m.x.items())
    cost += sum(m.fee.values()) + number(-1, 1) * m.b + number(0, 2) * m.n
    sense = int(rng.choice([1, -1]))
    m.cost = pyo.Objective(expr=sense * cost, sense=sense)
    return m, terms


def disturb(m, terms, rng):
    for p in m.p.values():
        p.value = round(float(rng.uniform(0.5, 1.6)), 2)
    for term in terms:
        term.indicator_var.unfix()
        if rng.random() < 0.08:
            term.indicator_var.fix(bool(rng.random() < 0.4))


def tied(m):
    """A copy in which an inner term is off with its parent, which gdp.bigm does not enforce."""
    copy = m.clone()
    copy.ties = pyo.ConstraintList()
    for term in copy.component_data_objects(Disjunct, descend_into=(pyo.Block, Disjunct)):
        if term.parent_block().ctype is Disjunct:
            copy.ties.add(term.binary_indicator_var <= term.parent_block().binary_indicator_var)
    return copy


def by_scip(m):
    copy = tied(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(copy, bigM=BIG_M)
    quick = {"limits/gap": 1e-6, "presolving/maxrestarts": 0, "separating/maxroundsroot": 3}
    quick["display/verblevel"] = 0  # a long log fills Pyomo's pipe, and SCIP then waits for ever
    quick |= {f"heuristics/{name}/freq": -1 for name in ("mpec", "alns", "rens", "multistart")}
    results = pyo.SolverFactory("scip_direct").solve(copy, load_solutions=False, options=quick)
    if not pyo.check_optimal_termination(results):
        return None
    copy.solutions.load_from(results)
    return pyo.value(copy.cost)


def assert_feasible(block):
    for row in block.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) > -1e-6, row.name
    for rule in block.component_data_objects(pyo.LogicalConstraint, active=True):
        assert pyo.value(rule.expr), rule.name
    for term in block.component_data_objects(Disjunct, active=True):
        if term.indicator_var.value:
            assert_feasible(term)


@settings(phases=[Phase.generate], max_examples=10)
@given(st.integers(0, 10**6))
def test_convex_models_agree_with_scip(seed):
    rng = np.random.default_rng(seed)
    m, terms = random_model(rng)
    for _ in range(3):
        disturb(m, terms, rng)
        expected, results = by_scip(m), pyo.SolverFactory("rto.gdp").solve(m)
        assert results.solver.compilations == 1
        if expected is None:
            assert results.solver.termination_condition == "infeasible"
            continue
        assert results.solver.termination_condition == "optimal", results.solver.message
        assert_feasible(m)
        assert pyo.value(m.cost) == pytest.approx(expected, rel=1e-4, abs=1e-4)
        assert results.problem.lower_bound == pytest.approx(results.problem.upper_bound, abs=1e-3)


@settings(phases=[Phase.generate], max_examples=4)
@given(st.integers(0, 10**6))
def test_the_bounds_enclose_the_optimum_of_nonconvex_models(seed):
    rng = np.random.default_rng(seed)
    m, terms = random_model(rng, convex=False)
    for _ in range(2):
        disturb(m, terms, rng)
        expected, results = by_scip(m), pyo.SolverFactory("rto.gdp").solve(m)
        if expected is None:
            assert results.solver.termination_condition == "infeasible"
            continue
        assert pyo.check_optimal_termination(results), results.solver.message
        assert_feasible(m)
        assert results.problem.lower_bound - 1e-3 <= expected <= results.problem.upper_bound + 1e-3
        if results.solver.termination_condition == "optimal":
            assert pyo.value(m.cost) == pytest.approx(expected, rel=1e-4, abs=1e-4)


@settings(phases=[Phase.generate], max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from(["gdp.bigm", "gdp.hull"]))
def test_a_transformed_model_has_the_same_optimum(seed, transformation):
    rng = np.random.default_rng(seed)
    m, _ = random_model(rng)
    for unit in m.unit.values():
        unit.choice.xor = True  # gdp.hull takes no other kind
    copy, given = tied(m), {"bigM": BIG_M}
    if transformation == "gdp.hull":
        inside = DefaultComponentMap(float, [(x, 1.0) for x in copy.x.values()])
        choices = copy.component_data_objects(Disjunction, descend_into=(pyo.Block, Disjunct))
        given = {"well_defined_points": dict.fromkeys(choices, inside)}
        pyo.TransformationFactory("core.logical_to_linear").apply_to(copy)
    pyo.TransformationFactory(transformation).apply_to(copy, **given)
    direct, transformed = (pyo.SolverFactory("rto.gdp").solve(model) for model in (m, copy))
    # Pyomo's hull can stretch a function beyond where it is convex, so a proof may be lacking.
    assert pyo.check_optimal_termination(transformed) == pyo.check_optimal_termination(direct)
    if pyo.check_optimal_termination(direct):
        assert pyo.value(copy.cost) == pytest.approx(pyo.value(m.cost), rel=1e-4, abs=1e-4)
