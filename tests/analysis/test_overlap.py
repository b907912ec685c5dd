import itertools
import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import pyomo_rto as rto
from pyomo_rto.blocks import Overlap

UNIT = rto.UncertainOptimum([0, 0], np.eye(2), np.eye(2))


@pytest.fixture(scope="module")
def cases(shared):
    found = json.loads((shared / "reference" / "overlap-cases.json").read_text())
    for case in found:
        a, b = (rto.UncertainOptimum(**case[key]) for key in "ab")
        case["problem"] = a, b, case["lower"], case["upper"]
    return found


def instance(size, seed, decades=1.0, open_sides=0.0):
    generator = np.random.default_rng(seed)

    def definite():
        axes = np.linalg.qr(generator.normal(size=(size, size)))[0]
        return axes * 10 ** generator.uniform(-decades, decades, size) @ axes.T

    center = generator.uniform(-1.4, 1.4, size)
    a = rto.UncertainOptimum(center, 0.05 * definite(), definite())
    b = rto.UncertainOptimum(
        center + 0.5 * generator.normal(size=size), 0.05 * definite(), definite()
    )
    lower, upper = np.where(generator.random((2, size)) < open_sides, np.inf, 1.0) * [[-1], [1]]
    return a, b, lower, upper


def on_face(a, b, lower, upper, face, ceiling):
    """The least level on one face, by SciPy's bounded least squares and a root in the weight."""
    face, size = np.array(face), len(face)
    free, held = face == 0, face != 0
    x = np.where(face < 0, lower, np.where(face > 0, upper, 0.0))
    if not np.isfinite(x).all():
        return math.inf
    blocks, goals = [], []
    for j, region in enumerate((a, b)):
        white = np.linalg.inv(np.linalg.cholesky(region.covariance))
        pulls = [np.zeros((size, held.sum()))] * 2
        pulls[j] = (white @ np.linalg.inv(region.hessian) * face)[:, held]
        blocks.append(np.hstack([white[:, free], *pulls]))
        goals.append(white @ (region.center - x))
    low = np.concatenate([lower[free], np.zeros(2 * held.sum())])
    high = np.concatenate([upper[free], np.full(2 * held.sum(), np.inf)])

    def levels(weight):
        roots = np.sqrt([weight, 1 - weight])
        matrix = np.vstack([r * block for r, block in zip(roots, blocks, strict=True)])
        goal = np.concatenate([r * part for r, part in zip(roots, goals, strict=True)])
        norms = np.linalg.norm(matrix, axis=0)
        fit = optimize.lsq_linear(matrix / norms, goal, (low * norms, high * norms), "bvls", 1e-14)
        return [np.sum((m @ (fit.x / norms) - g) ** 2) for m, g in zip(blocks, goals, strict=True)]

    if np.mean(levels(0.5)) >= ceiling:
        return math.inf
    ends = [levels(1e-9), levels(1 - 1e-9)]
    if np.subtract(*ends[0]) * np.subtract(*ends[1]) >= 0:
        return min(map(max, ends))
    return max(levels(optimize.brentq(lambda w: np.subtract(*levels(w)), 1e-9, 1 - 1e-9)))


def by_enumeration(a, b, lower, upper):
    best = math.inf
    for face in itertools.product((0, -1, 1), repeat=len(lower)):
        best = min(best, on_face(a, b, lower, upper, face, best))
    return best


@pytest.mark.parametrize("number", range(10))
def test_the_reference_cases(cases, number):
    case = cases[number]
    a, b, lower, upper = case["problem"]
    found = rto.overlap(a, b, lower, upper)
    assert found.status == "optimal"
    assert found.c == pytest.approx(case["c"], abs=1e-7 * (1 + case["c"]))
    assert found.alpha == pytest.approx(case["alpha"], abs=1e-7)
    assert found.lower_bound <= found.c == found.upper_bound
    reached = max(region.level(found.point, lower, upper) for region in (a, b))
    assert reached == pytest.approx(found.alpha, abs=1e-6)


@settings(max_examples=40)
@given(st.integers(1, 4), st.integers(0, 10**6), st.sampled_from([0.5, 2.0]), st.booleans())
def test_overlap_is_the_least_of_all_faces_in_any_order_and_units(size, seed, decades, open_sides):
    a, b, lower, upper = instance(size, seed, decades, 0.3 * open_sides)
    expected = pytest.approx(by_enumeration(a, b, lower, upper), rel=1e-5, abs=1e-6)
    assert rto.overlap(a, b, lower, upper).c == expected
    assert rto.overlap(b, a, lower, upper).c == expected

    generator = np.random.default_rng(seed)
    unit = 10 ** generator.uniform(-6, 6, size)
    shift, square = 300 * unit * generator.normal(size=size), np.outer(unit, unit)
    a, b = (
        rto.UncertainOptimum(r.center * unit + shift, r.covariance * square, k * r.hessian / square)
        for r, k in ((a, 1e7), (b, 1e-5))
    )
    assert rto.overlap(a, b, lower * unit + shift, upper * unit + shift).c == expected


@given(st.integers(2, 6), st.integers(0, 10**6), st.floats(0, 0.999))
def test_an_early_stop_decides_as_the_minimum_does(size, seed, level):
    problem = instance(size, seed)
    exact, early = rto.overlap(*problem), rto.overlap(*problem, level=level)
    assert early.lower_bound - 1e-7 <= exact.c <= early.upper_bound + 1e-7
    low, high = early.alpha_bounds
    assert low > level if exact.alpha > level + 1e-9 else high <= level + 1e-9
    assert math.isnan(early.c) == (early.status == "decided")


def test_without_bounds_and_with_equal_covariances_c_is_a_quarter_of_hotellings_statistic():
    a, other, *_ = instance(50, 1)
    b = rto.UncertainOptimum(other.center, a.covariance, other.hessian)
    apart = a.center - b.center
    expected = apart @ np.linalg.solve(a.covariance, apart) / 4
    for lower, upper in ((None, None), (-np.inf, np.inf), ([None] * 50, np.full(50, np.inf))):
        assert rto.overlap(a, b, lower, upper).c == pytest.approx(expected, rel=1e-7)


def test_an_input_with_equal_bounds_is_fixed():
    a, b = (rto.UncertainOptimum(m, np.eye(2), np.eye(2)) for m in ([5, 0], [-5, 3]))
    assert rto.overlap(a, b, [1, None], [1, None]).c == pytest.approx(2.25)


def test_at_the_time_limit_there_are_bounds_and_no_c(caplog):
    a, b, lower, upper = instance(50, 0)
    found = rto.overlap(a, b, lower, upper, time_limit=0.05)
    assert found.status == "time limit" and math.isnan(found.c) and math.isnan(found.alpha)
    assert 0 < found.lower_bound < found.upper_bound < math.inf
    reached = max(region.level(found.point, lower, upper) for region in (a, b))
    assert reached <= stats.chi2.cdf(found.upper_bound, 50) + 1e-9
    assert "only within bounds" in caplog.text


def test_the_mpec_relaxation_is_local(cases):
    right, wrong = (rto.overlap(*cases[i]["problem"], method="mpec") for i in (0, 8))
    assert right.c == pytest.approx(cases[0]["c"], abs=1e-5)
    assert wrong.c > cases[8]["c"] + 1
    assert (wrong.status, wrong.lower_bound) == ("local", 0.0)


@pytest.mark.parametrize(("number", "route"), [(7, "gdp.bigm"), (8, "gdp.bigm"), (0, "gdp.hull")])
def test_a_global_solver_on_the_block_agrees(cases, number, route):
    pytest.importorskip("pyscipopt")
    a, b, lower, upper = cases[number]["problem"]
    m = pyo.ConcreteModel()
    m.overlap = Overlap(a=a, b=b, lower=lower, upper=upper)
    m.least = pyo.Objective(expr=m.overlap.c)
    pyo.TransformationFactory("mpec.simple_disjunction").apply_to(m)
    pyo.TransformationFactory(route).apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(m))
    assert m.overlap.c.value == pytest.approx(cases[number]["c"], abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariance": [[1, 0.5], [0, 1]]}, "covariance is not symmetric"),
        ({"covariance": [[1, 2], [2, 1]]}, "covariance is not positive semidefinite"),
        ({"covariance": [[1e9, 0], [0, -1e-20]]}, "covariance is not positive semidefinite"),
        ({"covariance": [[0, 1e-9], [1e-9, 1]]}, "covariance is not positive semidefinite"),
        ({"covariance": np.eye(3)}, "covariance must be a matrix, 2 by 2"),
        ({"covariance": [[1, 0], [0, np.inf]]}, "covariance holds NaN"),
        ({"center": [0, np.nan]}, "center holds NaN"),
        ({"center": [[0, 1], [2, 3]]}, "center must be a list"),
        ({"center": []}, "center is empty"),
        ({"center": ["a", "b"]}, "center must be an array of real numbers"),
        ({"hessian": -np.eye(2)}, "hessian is not positive definite"),
        ({"hessian": [[1, 0], [1]]}, "hessian must be an array"),
        ({"names": ["a", "a"]}, "names must be 2 different"),
    ],
)
def test_a_bad_optimum_is_refused_by_name(change, message):
    with pytest.raises(rto.DataError, match=message):
        rto.UncertainOptimum(
            **{"center": [0, 0], "covariance": np.eye(2), "hessian": np.eye(2)} | change
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": [0, 0, 0]}, "lower must have 2 numbers"),
        ({"upper": [0, np.nan]}, "upper holds NaN"),
        ({"lower": [np.inf, 0]}, "lower holds NaN or inf"),
        ({"lower": [0, 2], "upper": [1, 1]}, "lower is above upper for input 1"),
        ({"level": 95}, "level must be"),
        ({"level": math.nan}, "level must be"),
        ({"time_limit": 0}, "time_limit must be"),
        ({"method": "best"}, "method must be"),
        ({"a": None}, "a must be an UncertainOptimum"),
        ({"b": rto.UncertainOptimum([0], [[1]], [[1]])}, "a has 2 inputs and b has 1"),
        ({"b": rto.UncertainOptimum([0, 0], np.ones((2, 2)), np.eye(2))}, "of b is singular"),
    ],
)
def test_bad_arguments_of_overlap_are_refused_by_name(change, message):
    with pytest.raises(rto.RTOError, match=message):
        rto.overlap(**{"a": UNIT, "b": UNIT} | change)
