"""rto.gdp on small models whose answers are known in closed form."""

import copy
import itertools
import math
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Arc, Port

import pyomo_rto as rto
from pyomo_rto.solvers.gdp import CompiledGDP


def solve(m, expected="optimal", **keywords):
    results = pyo.SolverFactory("rto.gdp").solve(m, **keywords)
    assert results.solver.termination_condition == expected, results.solver.message
    return results


def one_variable(terms, cost, *, bounds=(None, None), sense=pyo.minimize, p=1.0):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(bounds=bounds), pyo.Param(initialize=p, mutable=True)
    m.choice = Disjunction(expr=terms(m.x, m.p))
    m.cost = pyo.Objective(expr=cost(m.x, m.p), sense=sense)
    return m


def band():
    return one_variable(
        lambda x, p: [x <= 4.5, x >= 7], lambda x, p: (x - p) ** 2, bounds=(3, 8), p=6.0
    )


def chosen(disjunction):
    return [term.indicator_var.value for term in disjunction.disjuncts]


def boiler():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 30))
    m.need = pyo.Param(initialize=0, mutable=True)
    m.off, m.on = Disjunct(), Disjunct()
    m.off.shut = pyo.Constraint(expr=m.x == 0)
    m.on.low, m.on.high = Disjunct(), Disjunct()
    m.on.low.fire = pyo.Constraint(expr=(5, m.x, 10))
    m.on.high.fire = pyo.Constraint(expr=(20, m.x, 30))
    m.on.stage = Disjunction(expr=[m.on.low, m.on.high])
    m.state = Disjunction(expr=[m.off, m.on])
    m.demand = pyo.Constraint(expr=m.x >= m.need)
    m.cost = pyo.Objective(expr=m.x)
    return m


class TestNoBigM:
    def test_a_missing_bound_is_not_needed(self):
        m = one_variable(lambda x, p: [x <= 2, x >= 20000], lambda x, p: (x - p) ** 2, p=15000)
        solve(m)
        assert m.x.value == 20000
        m.p = 9000
        solve(m)
        assert m.x.value == 2

    def test_an_unbounded_problem_asks_for_the_bound_by_name(self):
        m = one_variable(lambda x, p: [x <= 2, x >= 20000], lambda x, p: x, sense=pyo.maximize)
        assert "give bounds to 'x'" in solve(m, "unbounded").solver.message
        assert m.x.value is None

    def test_an_unbounded_nonlinear_mode_is_no_solution(self):
        m = one_variable(lambda x, p: [x <= 2, x >= 5], lambda x, p: -(x**2), bounds=(0, None))
        solve(m, "unbounded")

    def test_an_integer_without_bounds(self):
        m = one_variable(lambda x, p: [x <= 2, x >= 5], lambda x, p: p * x**2 - 1500.6 * x)
        m.x.domain = pyo.Integers
        solve(m, options={"gap": 1e-9})
        assert m.x.value == 750
        m.p = 0
        assert "give bounds to 'x'" in solve(m, "unbounded").solver.message

    def test_a_changed_coefficient_leaves_nothing_stale(self):
        m = one_variable(
            lambda x, p: [p * x <= 10, x >= 20], lambda x, p: x, bounds=(0, 100), sense=pyo.maximize
        )
        for m.p in (1, 2, 0, -1):
            assert solve(m).solver.compilations == 1
            assert m.x.value == 100

    def test_a_changed_constant_leaves_nothing_stale(self):
        m = one_variable(
            lambda x, p: [x - p <= 0, x <= 4], lambda x, p: x, bounds=(0, 10), sense=pyo.maximize
        )
        for m.p, expected in ((7, 7), (8, 8), (0.5, 4), (math.inf, 10), (-math.inf, 4)):
            solve(m)
            assert m.x.value == expected

    def test_a_logarithm_in_a_term(self):
        m = one_variable(lambda x, p: [pyo.log(x) <= 1, x <= 2], lambda x, p: -x, bounds=(1, 10))
        assert pyo.check_optimal_termination(pyo.SolverFactory("rto.gdp").solve(m))
        assert m.x.value == pytest.approx(math.e)

    def test_a_term_that_is_off_is_not_evaluated(self):
        m = one_variable(
            lambda x, p: [pyo.log(x) + pyo.sqrt(x - 1) >= 1, x <= -1], lambda x, p: (x + 3) ** 2
        )
        solve(m)
        assert m.x.value == pytest.approx(-3)

    def test_a_unit_may_be_off_where_its_cost_is_infinitely_steep(self):
        m = one_variable(lambda x, p: [x == 0, x >= 2], lambda x, p: 9 * x**0.6, bounds=(0, 5))
        m.y = pyo.Var(bounds=(0, 5))
        m.cost.expr += (m.x + m.y - 3) ** 2 + m.y
        solve(m)
        assert (m.x.value, m.y.value) == pytest.approx((0, 2.5))

    def test_curvature_follows_the_params(self):
        m = one_variable(
            lambda x, p: [x <= 1, x >= 2], lambda x, p: p * (x - 1.4) ** 2, bounds=(0, 5)
        )
        for m.p, expected in ((1, 1), (-1, 5), (1, 1)):
            solve(m)
            assert m.x.value == expected


class TestTerms:
    def test_nested_terms_hold_only_with_their_parent(self):
        m = boiler()
        for m.need, x, stages in ((0, 0, [0, 0]), (12, 20, [0, 1]), (1, 5, [1, 0]), (0, 0, [0, 0])):
            solve(m)
            assert (m.x.value, chosen(m.on.stage)) == (x, stages)
            assert m.on.binary_indicator_var.value == sum(stages)

    def test_locks_compile_nothing(self):
        m = boiler()
        m.on.high.indicator_var.fix(True)
        solve(m)
        assert (m.x.value, m.on.indicator_var.value) == (20, True)
        m.on.high.indicator_var.unfix()
        m.off.binary_indicator_var.setub(0)
        solve(m)
        assert m.x.value == 5
        m.on.low.indicator_var.fix(False)
        assert solve(m).solver.compilations == 1
        assert (m.x.value, m.on.low.indicator_var.fixed, m.on.indicator_var.fixed) == (20, 1, 0)

    def test_a_deactivated_term_is_off_with_all_inside_it(self):
        m = boiler()
        m.cost.sense = pyo.maximize
        for _ in range(2):
            solve(m)
            assert m.x.value == 30
            m.on.deactivate()
            solve(m)
            assert (m.x.value, chosen(m.on.stage)) == (0, [False, False])
            m.on.activate()
        assert solve(m).solver.compilations == 2

    def test_the_present_mode_wins_a_tie(self):
        for start in (0, 1):
            m = band()
            m.p = 5.75
            for i, term in enumerate(m.choice.disjuncts):
                term.indicator_var.value = i == start
            solve(m)
            assert m.x.value == (4.5, 7)[start]

    def test_several_terms_may_hold_without_xor(self):
        m = one_variable(lambda x, p: [x >= 2, x <= 6], lambda x, p: x, bounds=(0, 9))
        m.cost.expr -= 5 * sum(term.binary_indicator_var for term in m.choice.disjuncts)
        solve(m)
        assert m.cost() == -5
        m.choice.xor = False
        solve(m)
        assert (m.cost(), chosen(m.choice)) == (-8, [True, True])

    def test_edits_are_noticed(self):
        m = band()
        solve(m)
        m.choice.disjuncts[1].more = pyo.Constraint(expr=m.x >= 7.2)
        solve(m)
        assert m.x.value == 7.2
        m.choice.disjuncts[1].more.set_value(m.x >= 7.9)
        solve(m)
        assert m.x.value == 4.5
        m.choice.set_value([m.x == 6])
        solve(m)
        assert m.x.value == 6
        m.x.fix(4)
        solve(m)
        assert chosen(m.choice) == [True, False, False]
        m.x.unfix()
        m.x.domain, m.p = pyo.Integers, 4.4
        solve(m)
        assert m.x.value == 4

    @pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
    @pytest.mark.parametrize("money", [1e-6, 1e6])
    def test_units_change_no_decision(self, unit, money):
        m = one_variable(
            lambda x, p: [x <= 4.5 * unit, x >= 7 * unit],
            lambda x, p: money * (x / unit - p) ** 2,
            bounds=(3 * unit, 8 * unit),
        )
        for m.p, expected in ((5.8, 7), (5.7, 4.5), (4, 4), (7.5, 7.5)):
            solve(m)
            assert m.x.value / unit == pytest.approx(expected)


RULES = {
    "implies": lambda a, b, c: (a | b).implies(~c),
    "equivalent": lambda a, b, c: a.equivalent_to(b & c),
    "xor": lambda a, b, c: a.xor(b.xor(c)),
    "exactly": lambda a, b, c: pyo.exactly(2, a, ~b, c),
    "counts": lambda a, b, c: pyo.atleast(2, a, b, c) | ~pyo.atmost(0, a.implies(b), c),
    "nested count": lambda a, b, c: pyo.exactly(1, a, b).equivalent_to(c) & (a | True),
}


class TestLogic:
    @pytest.mark.parametrize("rule", RULES)
    def test_the_truth_table(self, rule):
        m = pyo.ConcreteModel()
        m.flag = pyo.BooleanVar(range(3))
        m.rule = pyo.LogicalConstraint(expr=RULES[rule](*m.flag.values()))
        for values in itertools.product([False, True], repeat=3):
            for flag, value in zip(m.flag.values(), values, strict=True):
                flag.fix(value)
            solve(m, "optimal" if pyo.value(m.rule.expr) else "infeasible")
        m.flag.unfix()
        m.flag[2].fix(False)
        solve(m)
        assert pyo.value(m.rule.expr)

    def test_logic_in_a_term_holds_only_there(self):
        m = boiler()
        m.spare = pyo.BooleanVar()
        m.on.high.rule = pyo.LogicalConstraint(expr=m.spare)
        m.spare.fix(False)
        m.cost.sense = pyo.maximize
        solve(m)
        assert m.x.value == 10
        m.spare.unfix()
        solve(m)
        assert (m.x.value, m.spare.value) == (30, True)

    def test_a_count_may_be_a_param(self):
        m = pyo.ConcreteModel()
        m.x, m.running = pyo.Var(range(4), bounds=(0, 9)), pyo.Param(mutable=True, initialize=0)
        m.unit = Disjunction(range(4), rule=lambda m, i: [m.x[i] >= i + 1, m.x[i] == 0])
        on = [unit.disjuncts[0].indicator_var for unit in m.unit.values()]
        m.reserve = pyo.LogicalConstraint(expr=pyo.atleast(m.running, on))
        m.cost = pyo.Objective(expr=sum(m.x.values()))
        for m.running, cost in ((3, 6), (1, 1)):
            solve(m)
            assert m.cost() == cost


CONVEX = {
    "geometric mean": lambda x, y: x + y - 3 * x**0.3 * y**0.4,
    "posynomial": lambda x, y: x + y + 5 / (x * y**2) + pyo.exp(x) * y**-0.5,
    "norm": lambda x, y: pyo.sqrt((x - 1) ** 2 + (y - 2) ** 2 + 1),
    "log-sum-exp": lambda x, y: pyo.log(pyo.exp(x - y) + pyo.exp(3 - x) + pyo.exp(y - 4)),
    "quadratic form": lambda x, y: x**2 - 1.5 * x * y + y**2 - 2 * x,
    "square over linear": lambda x, y: (x - 4) ** 2 / y + y,
    "entropy": lambda x, y: x * pyo.log(x) + y * pyo.log(y) - 2 * x - y,
    "cubic": lambda x, y: x**3 - 1.2 * x**2 - 15 * x + (y - 1) ** 4,
    "odd powers": lambda x, y: (x + 2 * y) ** 3 / 50 + (x + y) ** 5 / 2000 - 4 * x - 6 * y,
    "kinks": lambda x, y: abs(x - 2.5) + 2 * abs(x + y - 5),
}


def plane(cost):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0.5, 6)), pyo.Var(bounds=(0.5, 6))
    m.choice = Disjunction(expr=[[m.x <= 1.5, m.y >= 2.5], [m.x >= 3.5, m.y <= 3]])
    m.cost = pyo.Objective(expr=cost(m.x, m.y))
    return m


def least_on_grid(cost):
    grid = [0.5 + 0.05 * i for i in range(111)]
    points = itertools.product(grid, grid)
    allowed = ((x, y) for x, y in points if (x < 1.51 and y > 2.49) or (x > 3.49 and y < 3.01))
    return min(cost(x, y) for x, y in allowed)


class TestWhatIsProved:
    @pytest.mark.parametrize("name", CONVEX)
    def test_convex_functions_are_proved(self, name):
        m = plane(CONVEX[name])
        results, least = solve(m), least_on_grid(CONVEX[name])
        assert least - 5e-3 < m.cost() < least + 1e-6
        assert results.problem.lower_bound == pytest.approx(m.cost(), rel=2e-6, abs=2e-6)

    def test_convexity_that_is_only_seen_is_said_to_be(self):
        def cost(x, y):
            return x**3 / y**2 + y - 2 * x

        m = plane(cost)
        assert "seen but not proved" in solve(m, "locallyOptimal").solver.message
        assert m.cost() == pytest.approx(least_on_grid(cost), abs=5e-3)

    def test_a_nonconvex_answer_is_called_local_and_has_a_true_bound(self):
        def cost(x, y):
            return pyo.sin(3 * x) * pyo.cos(y) + 0.1 * (x - y) ** 2

        m = plane(cost)
        results = solve(m, "locallyOptimal")
        assert "not convex in 'cost'" in results.solver.message
        assert results.problem.lower_bound <= least_on_grid(cost) <= m.cost() + 5e-3
        assert results.solver.gap > 1e-3

    def test_a_concave_cost_leaves_its_local_optimum(self):
        m = one_variable(lambda x, p: [x <= 3, x == 3], lambda x, p: -(x**2), bounds=(-4, 3))
        m.x.value = 2.9
        m.choice.disjuncts[0].indicator_var.fix(True)
        solve(m)
        assert m.x.value == -4

    def test_a_plain_nlp_is_solved(self):
        m = band()
        m.choice.deactivate()
        m.choice_disjuncts.deactivate()
        solve(m)
        assert m.x.value == pytest.approx(6)


def two_units():
    """At a demand above 6 both run, and the second stands at its least load of 2."""
    m = pyo.ConcreteModel()
    m.demand, m.least = (pyo.Param(initialize=x, mutable=True) for x in (7.0, 2.0))
    m.a, m.b, m.fuel = pyo.Var(bounds=(0, 6)), pyo.Var(bounds=(0, 6)), pyo.Var()
    m.on, m.off = Disjunct(), Disjunct()
    m.on.load = pyo.Constraint(expr=m.b >= m.least)
    m.on.curve = pyo.Constraint(expr=m.fuel == 5 + 6 * m.b**2)
    m.off.load, m.off.curve = pyo.Constraint(expr=m.b == 0), pyo.Constraint(expr=m.fuel == 0)
    m.state = Disjunction(expr=[m.on, m.off])
    m.balance = pyo.Constraint(expr=m.a + m.b == m.demand)
    m.cost = pyo.Objective(expr=m.a**2 + m.fuel)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


class TestDerivatives:
    @pytest.mark.parametrize("sense", [1, -1])
    def test_duals_are_those_of_the_mode(self, sense):
        m = two_units()
        m.cost.expr, m.cost.sense = sense * m.cost.expr, sense
        rows = [m.balance, m.on.load, m.on.curve, m.off.load, m.off.curve]
        for m.demand, duals in ((7, [10, 14, 1, 0, 0]), (4, [8, 0, 0, -8, 1])):
            solve(m)
            assert [sense * m.dual[row] for row in rows] == pytest.approx(duals)

    def test_duals_of_a_linear_mode(self):
        m = boiler()
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        for m.need, duals in ((12, [0, 1]), (25, [1, 0])):
            solve(m)
            assert [m.dual[m.demand], m.dual[m.on.high.fire]] == duals

    def test_sensitivities_hold_the_mode(self):
        m, solver = two_units(), pyo.SolverFactory("rto.gdp")
        for m.demand, expected in ((7, [1, -1, 0, 1, 10, 14]), (4, [1, 0, 0, 0, 8, 0])):
            solver.solve(m)
            slopes = solver.sensitivity(m).derivatives([m.a, m.b, m.cost], [m.demand, m.least])
            assert slopes.ravel() == pytest.approx(expected)
        m.demand = 7
        solver.solve(m)
        assert solver.sensitivity(m).active == [m.on.load]
        assert solver.sensitivity(m).reduced_hessian([m.b])[0, 0] == pytest.approx(14)

    def test_a_row_that_forces_its_variables_has_a_dual(self):
        m = pyo.ConcreteModel()
        m.x, m.room = pyo.Var([1, 2], bounds=(0, 5)), pyo.Param(initialize=0.0, mutable=True)
        m.choice = Disjunction(expr=[m.x[1] + 2 * m.x[2] <= m.room, m.x[1] >= 9])
        m.cost = pyo.Objective(expr=(m.x[1] - 1) ** 2 + (m.x[2] - 4) ** 2)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        solve(m)
        assert m.dual[m.choice.disjuncts[0].constraint[1]] == pytest.approx(-4)

    def test_there_is_no_sensitivity_after_a_failure(self):
        m, solver = two_units(), pyo.SolverFactory("rto.gdp")
        solver.solve(m)
        m.demand = 99
        solver.solve(m)
        with pytest.raises(rto.SolveError, match="Solve it first"):
            solver.sensitivity(m)


class TestResults:
    def test_infeasibility_is_explained_and_loads_nothing(self):
        m = two_units()
        solve(m)
        m.demand = 13
        assert "'balance'" in solve(m, "infeasible").solver.message
        m.demand = 7
        m.off.indicator_var.fix(True)
        assert "'off' is locked on" in solve(m, "infeasible").solver.message
        assert (m.a.value, m.b.value) == pytest.approx((5, 2))
        m.off.indicator_var.unfix()
        assert solve(m).problem.upper_bound == pytest.approx(54)

    def test_a_gap_between_the_terms_is_infeasible(self):
        m = band()
        m.x.bounds = (5, 6)
        assert "in every mode" in solve(m, "infeasible").solver.message

    def test_the_solution_can_wait(self):
        m = two_units()
        results = solve(m, load_solutions=False)
        assert m.a.value is None
        m.solutions.load_from(results)
        assert (m.a.value, m.dual[m.balance]) == pytest.approx((5, 10))
        assert chosen(m.state) == [True, False]

    def test_a_saved_solution_is_resumed(self):
        m = band()
        compiled = CompiledGDP.of(m)
        compiled.solve({})
        saved, m.p = compiled.solved, 4
        compiled.solve({})
        compiled.resume(saved)
        assert (m.x.value, chosen(m.choice)) == (7, [False, True])

    def test_a_solved_model_can_be_copied(self):
        m = two_units()
        solve(m)
        for other in (m.clone(), copy.deepcopy(m), pickle.loads(pickle.dumps(m))):
            other.demand = 4
            solve(other)
            assert (other.b.value, m.b.value) == (0, 2)

    def test_nothing_is_printed(self, capfd):
        solve(plane(CONVEX["kinks"]))
        assert capfd.readouterr() == ("", "")


class TestBadInput:
    @pytest.mark.parametrize(
        ("options", "words"),
        [({"gap": -1}, "gap"), ({"time_limit": "soon"}, "time_limit"), ({"mipgap": 0.1}, "mipgap")],
    )
    def test_options(self, options, words):
        with pytest.raises(rto.ModelError, match=words):
            solve(boiler(), options=options)

    def test_options_are_taken_as_the_executable_takes_them(self):
        m = band()
        solve(m, options={"tol": "1e-8", "max_iter": "50", "halt_on_ampl_error": "yes"})
        assert m.x.value == 7

    def test_a_param_that_is_nan(self):
        m = band()
        m.p = math.nan
        with pytest.raises(rto.ModelError, match="'p' is NaN"):
            solve(m)

    def test_an_undefined_coefficient(self):
        m = one_variable(lambda x, p: [x / p >= 1, x >= 3], lambda x, p: x)
        m.p = 0
        with pytest.raises(rto.ModelError, match=r"constraint\[1\]' is infinite or undefined"):
            solve(m)
        m.choice.disjuncts[0].indicator_var.fix(False)
        solve(m)
        assert m.x.value == 3

    def test_a_component_that_would_be_skipped(self):
        m = boiler()
        m.on.inlet, m.on.outlet = Port(initialize={"x": m.x}), Port(initialize={"x": m.x})
        m.on.pipe = Arc(source=m.on.outlet, destination=m.on.inlet)
        with pytest.raises(rto.ModelError, match=r"on\.pipe.*expand_arcs"):
            solve(m)

    def test_an_objective_in_a_term(self):
        m = boiler()
        m.cost.deactivate()
        m.on.cost = pyo.Objective(expr=m.x)
        with pytest.raises(rto.ModelError, match="inside a Disjunct"):
            solve(m)

    def test_a_domain_with_gaps(self):
        m = band()
        m.x.domain = pyo.RangeSet(3, 8, 2.5)
        with pytest.raises(rto.ModelError, match="domain of 'x'"):
            solve(m)

    def test_a_lock_between_true_and_false(self):
        m = boiler()
        m.on.binary_indicator_var.fix(0.5, skip_validation=True)
        with pytest.raises(rto.ModelError, match="not a whole number"):
            solve(m)
