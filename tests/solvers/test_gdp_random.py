"""rto.gdp against big-M with SCIP, on random models under changing Params and locks."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyomo.common.collections import DefaultComponentMap
from pyomo.gdp import Disjunct, Disjunction
from random_gdp import assert_feasible, disturb, random_model

import pyomo_rto  # noqa: F401  (registers the solver)

pytest.importorskip("pyscipopt")

# Above any row's violation. Pyomo's own estimate can be negative, which cuts off nested terms.
BIG_M = 200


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
