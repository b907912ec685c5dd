import gc
import math
import pickle
import weakref

import casadi
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.models import williams_otto

Ended = pyo.TerminationCondition


def solve(m, **arguments):
    return pyo.SolverFactory("rto.ipopt").solve(m, **arguments).solver


def solved(m, **arguments):
    report = solve(m, **arguments)
    assert report.termination_condition == Ended.optimal, report.message
    return report


def model(**variables):
    m = pyo.ConcreteModel()
    for name, bounds in variables.items():
        m.add_component(name, pyo.Var(bounds=bounds))
    return m


def test_a_changed_param_or_bound_is_seen_without_compiling():
    m = model(x=(0, 10))
    m.price = pyo.Param(initialize=3, mutable=True)
    m.cap = pyo.Param(initialize=7, mutable=True)
    m.profit = pyo.Objective(expr=(m.price - 2) * m.x, sense=pyo.maximize)
    edits = [
        (lambda: None, 10),
        (lambda: m.price.set_value(1), 0),
        (lambda: m.x.setlb(2), 2),
        (lambda: (m.price.set_value(5), m.x.setub(m.cap)), 7),
        (lambda: m.cap.set_value(4), 4),
        (lambda: (m.x.setlb(None), setattr(m.x, "domain", pyo.UnitInterval)), 1),
    ]
    for edit, expected in edits:
        edit()
        assert solved(m).compilations == 1
        assert m.x.value == approx(expected, abs=1e-9)


def test_fixing_and_freeing():
    m = model(a=(0, 10), b=(0, 10))
    m.total = pyo.Constraint(expr=m.a + m.b <= 10)
    m.profit = pyo.Objective(expr=2 * m.a + m.b, sense=pyo.maximize)
    for fixed, expected in [(4, (6, 4)), (6, (4, 6)), (None, (10, 0)), (1, (9, 1))]:
        m.b.unfix() if fixed is None else m.b.fix(fixed)
        report = solved(m)
        assert (m.a.value, m.b.value) == approx(expected, abs=1e-7)
    assert report.compilations == 2


def test_every_structural_edit_is_seen():
    m = model(x=(-50, 50))
    m.target = pyo.Expression(expr=10)
    m.cost = pyo.Objective(expr=(m.x - m.target) ** 2)
    m.cuts = pyo.ConstraintList()
    m.parts = pyo.Block(pyo.Any)
    m.row = pyo.Constraint([1, 2])

    def replace_member():
        del m.row[1]
        m.row[1] = m.x <= 4

    def replace_component():
        m.del_component(m.extra)
        m.extra = pyo.Constraint(expr=m.x <= 1)

    edits = [
        (lambda: m.target.set_value(20), 20),
        (lambda: m.cuts.add(m.x <= 9), 9),
        (lambda: m.cuts[1].set_value(m.x <= 8), 8),
        (lambda: m.parts[0].add_component("c", pyo.Constraint(expr=m.x <= 7)), 7),
        (m.parts.deactivate, 8),
        (m.parts.activate, 7),
        (lambda: m.row.add(1, m.x <= 5), 5),
        (replace_member, 4),
        (lambda: m.add_component("extra", pyo.Constraint(expr=m.x <= 2)), 2),
        (replace_component, 1),
        (lambda: m.extra.deactivate(), 4),
        (m.row.clear, 7),
        (lambda: m.del_component(m.parts), 8),
        (lambda: m.cost.set_value((m.x - 3) ** 2), 3),
        (lambda: (m.cost.set_value(m.x), setattr(m.cost, "sense", pyo.maximize)), 8),
        (lambda: setattr(m.cost, "sense", pyo.minimize), -50),
    ]
    solved(m)
    for step, (edit, expected) in enumerate(edits):
        edit()
        solved(m)
        assert m.x.value == approx(expected, abs=1e-7), step


def test_an_over_specified_model_reports_its_counts():
    m = model(x=None)
    m.a, m.b = pyo.Constraint(expr=m.x == 1), pyo.Constraint(expr=2 * m.x == 2)
    assert "2 equations in 1 free" in solve(m).message


def test_a_constraint_without_free_variables_is_checked():
    m = model(x=None, y=None)
    m.known = pyo.Constraint(expr=m.y == 2)
    m.follows = pyo.Constraint(expr=m.x == m.y)
    m.y.fix(2)
    solved(m)
    m.y.fix(3)
    report = solve(m)
    assert (report.termination_condition, m.x.value) == (Ended.infeasible, approx(2))
    assert "'known'" in report.message


def test_a_failed_solve_loads_nothing_and_spoils_nothing():
    m = model(x=None)
    m.demand = pyo.Param(initialize=2, mutable=True)
    m.low, m.high = pyo.Constraint(expr=m.x >= m.demand), pyo.Constraint(expr=m.x <= 3)
    m.cost = pyo.Objective(expr=m.x**2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    m.demand = 5
    assert solve(m).termination_condition == Ended.infeasible
    assert (m.x.value, m.dual[m.low]) == approx((2, 4))
    m.demand = 2
    assert solved(m).iterations == 0


@pytest.mark.parametrize(
    ("arguments", "ending"),
    [
        ({"options": {"max_iter": 1}}, Ended.maxIterations),
        ({"timelimit": 1e-9}, Ended.maxTimeLimit),
    ],
)
@pytest.mark.parametrize("warm", [False, True])
def test_limits_end_the_solve(arguments, ending, warm):
    m = williams_otto.three_reactions()
    if warm:
        solved(m)
        m.FA = 2.4
    before = m.T.value
    assert (solve(m, **arguments).termination_condition, m.T.value) == (ending, before)


def test_a_scalar_params_default_is_its_value():
    m = model(x=None)
    m.p = pyo.Param(default=2, mutable=True)
    m.c = pyo.Constraint(expr=m.x * m.p == 6)
    solved(m)
    assert m.x.value == approx(3)


def test_missing_values_are_named():
    m = model(x=(300, 400), y=None)
    m.p = pyo.Param(initialize=350, mutable=True)
    m.cost = pyo.Objective(expr=(pyo.log(m.x) - pyo.log(m.p)) ** 2 + m.y)
    m.y.fixed = True
    with pytest.raises(rto.ModelError, match="fixed Var 'y'"):
        solve(m)
    m.y.fix(0)
    solved(m)
    assert m.x.value == approx(350)
    m.p = math.nan
    with pytest.raises(rto.ModelError, match="Param 'p'"):
        solve(m)
    m.p = 350
    m.cap = pyo.Param(mutable=True)
    m.limit = pyo.Constraint(expr=m.x <= m.cap)
    with pytest.raises(rto.ModelError, match=r"'limit'.*cap"):
        solve(m)


def test_an_undefined_function_is_named_with_its_arguments(capfd):
    m = model(x=None, z=None)
    m.x.value = 0
    m.cost = pyo.Objective(expr=(pyo.log(m.x) - 1) ** 2)
    assert "'cost' is undefined at x = 0" in solve(m).message
    m.x.value = 1
    m.z.fix(0)
    m.entropy = pyo.Constraint(expr=m.x >= m.z * pyo.log(m.z))
    assert "'entropy' is undefined" in solve(m).message
    m.entropy.set_value(pyo.sqrt(m.x - 1) >= m.z)
    assert "the slope of 'entropy'" in solve(m).message
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("options", [{}, {"check_derivatives_for_naninf": "yes"}])
def test_a_trial_point_outside_a_functions_domain_is_stepped_back_from(options):
    m = model(x=None)
    m.x.value = 50
    m.c = pyo.Constraint(expr=pyo.log(1 + m.x) == -1)
    solved(m, options=options)
    assert m.x.value == approx(math.exp(-1) - 1)


def test_a_trace_just_below_its_bound_is_tolerated_as_by_the_executable():
    m = model(x=(0, 5), trace=(1e-12, 100))
    m.p = pyo.Param(initialize=2, mutable=True)
    m.c = pyo.Constraint(expr=m.trace == 9.7e-13)
    m.cost = pyo.Objective(expr=(m.x - m.p) ** 2)
    solved(m)
    m.p = 3
    assert (solved(m).method, m.x.value, m.trace.value) == ("newton", approx(3), 1e-12)


def test_a_tiny_bound_that_really_binds_is_kept_exactly():
    m = model(x=(1e-9, None), y=None)
    m.c = pyo.Constraint(expr=m.y == 1e9 * m.x)
    m.cost = pyo.Objective(expr=(m.y - 0.5) ** 2)
    solved(m)
    assert m.y.value == approx(1)


def test_results_stay_within_their_bounds():
    m = model(x=(0, 1), tiny=(1e-12, 1e-9))
    m.cost = pyo.Objective(expr=m.x + m.tiny)
    solved(m)
    assert 0 <= m.x.value < 1e-8
    assert 1e-12 <= m.tiny.value <= 1e-9


def with_arc(m):
    m.a, m.b = Port(initialize={"v": m.x}), Port(initialize={"v": m.y})
    return Arc(source=m.a, destination=m.b)


def with_derivative(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.z = pyo.Var(m.t)
    m.dz = DerivativeVar(m.z)
    return pyo.Constraint(expr=m.dz[0] == m.x)


def with_logic(m):
    m.on = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=pyo.lnot(m.on))


def with_integer(m):
    m.n = pyo.Var(domain=pyo.Integers)
    return pyo.Constraint(expr=m.n >= m.x)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: Disjunction(expr=[[m.x <= 0], [m.y <= 0]]), "'odd.*rto.gdp"),
        (lambda m: Complementarity(expr=complements(m.x >= 0, m.y >= 0)), "'odd'.*mpec"),
        (with_arc, "'odd'.*expand_arcs"),
        (with_derivative, r"'dz\[0\]'.*Discretise"),
        (with_logic, "'odd'.*logical_to_linear"),
        (with_integer, "'n' is a free discrete"),
        (lambda m: pyo.Objective(expr=m.y), "several active objectives"),
    ],
)
def test_what_is_no_nlp_is_refused_with_the_remedy(build, message):
    m = model(x=(0, 1), y=(0, 1))
    m.cost = pyo.Objective(expr=m.x + m.y)
    solved(m)
    m.odd = build(m)
    with pytest.raises(rto.ModelError, match=message):
        solve(m)
    m.odd.deactivate()
    if hasattr(m, "odd_disjuncts"):
        m.odd_disjuncts.deactivate()
    solved(m)


def test_units_keep_their_factors():
    m, u = pyo.ConcreteModel(), pyo.units
    m.fast, m.slow = pyo.Var(units=u.kg / u.s), pyo.Var(units=u.kg / u.h)
    m.same = pyo.Constraint(expr=m.slow == u.convert(m.fast, u.kg / u.h))
    m.given = pyo.Constraint(expr=m.fast == 2 * u.kg / u.s)
    solved(m)
    assert m.slow.value == approx(7200)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("load", [True, False])
def test_multipliers_are_the_objectives_slopes(sense, load):
    m = model(x=None, y=None, w=None, z=None)
    m.b = pyo.Param(range(4), initialize=dict(enumerate([4, 1, 2, 3])), mutable=True)
    m.rows = pyo.ConstraintList()
    for row in (m.x <= m.b[0], m.y >= m.b[1], m.w == m.b[2]):
        m.rows.add(row)
    m.z.setub(m.b[3])
    m.goal = pyo.Objective(expr=sense * (-3 * m.x + m.y**2 + m.w**3 - 5 * m.z), sense=sense)
    for name in ("dual", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    results = pyo.SolverFactory("rto.ipopt").solve(m, load_solutions=load)
    if not load:
        assert m.x.value is None
        m.solutions.load_from(results)
    base, prices = m.goal(), [*(m.dual[row] for row in m.rows.values()), m.ipopt_zU_out[m.z]]
    for i, price in enumerate(prices):
        m.b[i] = m.b[i].value + 1e-6
        solved(m)
        assert (m.goal() - base) / 1e-6 == approx(price, rel=1e-4)
        base = m.goal()


SMOOTH = [
    "exp",
    "log",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "atanh",
]


@pytest.mark.parametrize(
    "function",
    [
        *(getattr(pyo, name) for name in [*SMOOTH, "ceil", "floor"]),
        lambda x: pyo.acosh(1 + x),
        lambda x: abs(x - 1),
        lambda x: x**x + 2**x - x**-1.5,
        lambda x: MaxExpression((x, 0.1, 2 * x)) - MinExpression((x, x**2)),
        lambda x: pyo.Expr_if(x >= 1, pyo.sqrt(x), x**3),
        lambda x: pyo.Expr_if(pyo.inequality(0, x, 1), 2.0, 3.0) + pyo.Expr_if(x == 2, 1.0, 0.0),
    ],
)
def test_intrinsic_functions_and_their_slopes(function):
    m = model(x=None, y=None)
    m.x.fix(0.4)
    m.c = pyo.Constraint(expr=m.y == function(m.x))
    solved(m)
    assert m.y.value == approx(pyo.value(function(m.x)))
    exact = pyo.SolverFactory("rto.ipopt").sensitivity(m).derivatives([m.y], [m.x])
    ends = []
    for x in (0.4 - 1e-6, 0.4 + 1e-6):
        m.x.fix(x)
        ends.append(pyo.value(function(m.x)))
    assert exact[0, 0] == approx((ends[1] - ends[0]) / 2e-6, abs=1e-6)


def test_the_branch_not_taken_may_be_undefined():
    m = model(x=(0, 0.9))
    m.cost = pyo.Objective(expr=pyo.Expr_if(m.x >= 1, pyo.sqrt(m.x - 1), (m.x - 0.3) ** 2))
    solved(m)
    assert m.x.value == approx(0.3)


def test_deep_and_shared_expressions():
    m = model(x=(0, 1))
    deep = shared = m.x
    for _ in range(5000):
        deep = pyo.sin(deep) * 1e-9 + m.x
    for _ in range(60):  # as a tree, this would have 2**60 nodes
        shared = 0.5 * pyo.tanh(shared) + 0.5 * pyo.tanh(shared)
    m.cost = pyo.Objective(expr=(deep - 0.5) ** 2 + 1e-9 * shared)
    solved(m)
    assert m.x.value == approx(0.5, abs=1e-6)


def test_scaling_factors_reach_ipopt():
    m = model(x=(0, None))
    m.x.value = 1.0
    m.cost = pyo.Objective(expr=1e-14 * (m.x - 3) ** 2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.cost] = 1e14
    assert solved(m).iterations > 2
    assert m.x.value == approx(3)
    m.scaling_factor[m.x] = 0
    with pytest.raises(rto.ModelError, match="scaling_factor of 'x'"):
        solve(m)


def test_newton_does_not_stay_on_a_maximum():
    m = model(x=(-1, 2))
    m.p = pyo.Param(initialize=1, mutable=True)
    m.cost = pyo.Objective(expr=m.p * (m.x - 0.1) ** 2 + 0.01 * m.x)
    solved(m)
    m.p = -1
    solved(m)
    assert m.x.value in (approx(-1), approx(2))


def test_newton_does_not_stay_on_a_bound_that_has_become_the_worst_point():
    m = model(x=(0, 2))
    m.p = pyo.Param(initialize=1, mutable=True)
    m.cost = pyo.Objective(expr=m.p * m.x**2)
    solved(m)
    m.p = -2
    solved(m)
    assert m.x.value == approx(2)


def test_a_start_that_the_user_gives_is_used():
    m = model(x=None)
    m.cost = pyo.Objective(expr=(m.x**2 - 1) ** 2)
    for start in (2, -2):
        m.x.value = start
        solved(m)
        assert m.x.value == approx(start / 2)


def test_options_and_tee(capfd):
    m = williams_otto.three_reactions()
    solved(m)
    assert capfd.readouterr().out == ""
    solved(m, tee=True)
    assert "Number of Iterations" in capfd.readouterr().out
    with pytest.raises(rto.ModelError, match="max_itre"):
        solve(m, options={"max_itre": 3})
    with pytest.raises(TypeError, match="tea"):
        solve(m, tea=True)


def test_options_are_taken_as_the_executable_takes_them():
    m = williams_otto.three_reactions()
    assert solve(m, options={"max_iter": "1"}).termination_condition == Ended.maxIterations
    solved(m, options={"tol": "1e-6", "halt_on_ampl_error": "yes"})


def test_a_var_that_bounds_a_range_cannot_be_freed_unnoticed():
    m = model(x=None, low=(0, 9))
    m.low.fix(2)
    m.range = pyo.Constraint(expr=pyo.inequality(m.low, m.x, 5))
    m.cost = pyo.Objective(expr=m.x)
    solved(m)
    m.low.unfix()
    with pytest.raises(rto.ModelError, match="'low' is free"):
        solve(m)


def test_a_solved_model_can_be_copied_pickled_and_freed():
    m = model(x=(0, 1))
    m.cost = pyo.Objective(expr=m.x)
    solved(m)
    for other in (m.clone(), pickle.loads(pickle.dumps(m))):
        other.x.setlb(0.5)
        solved(other)
        assert (other.x.value, m.x.value) == approx((0.5, 0))
    gone = weakref.ref(m)
    del m
    gc.collect()
    assert gone() is None


@pytest.mark.parametrize("name", ["rto.ipopt", "rto.gdp"])
@pytest.mark.parametrize("objective", [None, 0, "fixed"])
def test_a_constant_objective_finds_a_feasible_point(name, objective):
    m = pyo.ConcreteModel()
    m.x, m.fee = pyo.Var(range(5), initialize=1), pyo.Param(initialize=3, mutable=True)
    m.sphere = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) == 2)
    if objective is not None:
        m.cost = pyo.Objective(expr=objective and m.fee)
    pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(m))
    assert m.sphere() == approx(2)


def test_a_new_time_limit_builds_no_new_ipopt(monkeypatch):
    built, build = [], casadi.nlpsol
    monkeypatch.setattr(casadi, "nlpsol", lambda *given: built.append(1) or build(*given))
    m = williams_otto.three_reactions()
    for seconds in (100, 200.5, 3000):
        m.T.value += 1  # a new start, so that Ipopt runs
        assert solved(m, options={"time_limit": seconds}).method == "ipopt"
    assert len(built) == 1
    with pytest.raises(rto.ModelError, match="time_limit"):
        solve(m, options={"time_limit": -1})
