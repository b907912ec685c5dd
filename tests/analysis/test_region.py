import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.path import Path
from scipy import optimize, stats

import pyomo_rto as rto
from pyomo_rto.analysis import LinearLimits
from pyomo_rto.blocks import ConfidenceRegion
from pyomo_rto.models import noisy_reactor, williams_otto

LOWER, UPPER = np.array(list(noisy_reactor.BOUNDS.values())).T
NAMES = list(noisy_reactor.FACTORS)
EXPECTED = {  # by the factor on A1: center, bounded optimum, profit, Hessian, covariance
    1.0: (
        (4.78742, 89.70388),
        (4.78742, 89.70388),
        190.9803,
        (44.366, -3.1246, 0.52799),
        (0.00617, 0.05116, 4.2162),
    ),
    1.5: (
        (5.03261, 86.62069),
        (4.9, 85.88694),
        226.2273,
        (43.954, -3.0645, 0.56111),
        (0.00449, 0.03741, 4.0939),
    ),
}


@pytest.fixture(scope="module")
def reactor():
    """The process, and by the factor on A1 the estimates, their covariance and the optimum."""
    process, found = noisy_reactor.process(), {}
    for factor in EXPECTED:
        values = noisy_reactor.FACTORS | {"A1": factor * noisy_reactor.FACTORS["A1"]}
        plant = noisy_reactor.plant(noise=0, start=values | process.optimize(values).inputs)
        fit = rto.TwoStep(bias=False)
        rto.Loop(process, plant, adaptation=fit).step()
        covariance = fit.covariance.loc[NAMES, NAMES]
        optimum = rto.UncertainOptimum.from_process(process, covariance, fit.parameters)
        found[factor] = values, covariance, optimum
    return process, found


@pytest.mark.parametrize("factor", EXPECTED)
def test_the_reactors_optimum_and_its_covariance(reactor, factor):
    process, (values, _, optimum) = reactor[0], reactor[1][factor]
    center, bounded, profit, hessian, covariance = EXPECTED[factor]
    best = process.optimize(values)
    assert optimum.names == ["FB", "T"]
    assert optimum.center == pytest.approx(center, abs=1e-4)
    assert [*best.inputs.values(), best.objective] == pytest.approx([*bounded, profit], abs=1e-3)
    assert optimum.hessian[np.triu_indices(2)] == pytest.approx(hessian, rel=1e-4)
    assert optimum.covariance[np.triu_indices(2)] == pytest.approx(covariance, rel=1e-3)


def test_the_reactor_before_and_after_its_step(reactor):
    (values, covariance, before), (_, _, after) = reactor[1].values()
    relative = np.sqrt(np.diag(covariance)) / list(values.values())
    assert relative == pytest.approx([0.1037, 0.1244, 0.1641], rel=1e-2)
    assert after.project(LOWER, UPPER) == pytest.approx([4.9, 85.89647], abs=1e-3)
    found = rto.overlap(before, after, LOWER, UPPER)
    assert (found.c, found.alpha) == pytest.approx((2.6811, 0.7383), rel=1e-3)


@pytest.mark.parametrize("factor", EXPECTED)
def test_the_region_holds_the_nonlinear_optima(reactor, factor):
    process, (values, covariance, optimum) = reactor[0], reactor[1][factor]
    draws = np.random.default_rng(0).standard_normal((500, 3)) @ np.linalg.cholesky(covariance).T
    inside = []
    for draw in draws + list(values.values()):
        best = process.optimize(dict(zip(NAMES, draw, strict=True)))
        inside.append(optimum.level(list(best.inputs.values()), LOWER, UPPER) <= 0.95)
    assert 0.94 <= np.mean(inside) <= 0.995


def test_another_solver_gives_the_same_by_differences(reactor, ipopt):
    m = noisy_reactor.model()
    process = rto.Process(
        m,
        inputs={u: rto.Input(m.component(u), bounds=b) for u, b in noisy_reactor.BOUNDS.items()},
        parameters={name: m.A[name] for name in NAMES},
        solver="ipopt",
    )
    values, covariance, exact = reactor[1][1.5]
    found = rto.UncertainOptimum.from_process(process, covariance.to_numpy(), values)
    assert found.covariance == pytest.approx(exact.covariance, rel=5e-3)
    assert found.hessian == pytest.approx(exact.hessian, rel=5e-3)


def sampled(optimum, lower, upper, count=150):
    """Optima for errors on and in the 95% ellipsoid, each from a general-purpose solver."""
    generator, size = np.random.default_rng(1), optimum.center.size
    limits = optimum.limits or LinearLimits(np.zeros((1, size)), np.ones(1))
    for z in generator.standard_normal((count, optimum.spread.shape[1])):
        z *= min(generator.uniform(0, 3), 1) * stats.chi2.ppf(0.95, size) ** 0.5 / np.linalg.norm(z)
        u = optimum.center + optimum.spread @ z
        room = limits.bound + (optimum.limit_spread @ z if optimum.limits else 0)
        yield optimize.minimize(
            lambda x, u=u: (x - u) @ optimum.hessian @ (x - u),
            u,
            method="SLSQP",
            bounds=optimize.Bounds(lower, upper),
            constraints=optimize.LinearConstraint(limits.matrix, ub=room),
            tol=1e-12,
        ).x


def limited():
    """Three inputs and two parameters, with a limit that follows them."""
    return rto.UncertainOptimum.from_sensitivity(
        [0.8, 0.6, 0.1],
        [[0.3, 0.0], [0.1, 0.2], [-0.1, 0.3]],
        [[1.0, 0.2], [0.2, 0.5]],
        [[2.0, 0.5, 0.2], [0.5, 1.0, -0.3], [0.2, -0.3, 1.5]],
        limits=LinearLimits([[1.0, 1.0, 0.5]], [1.5], [[0.05, -0.2]]),
        names=["a", "b", "c"],
    )


@pytest.mark.parametrize("case", ["bounds", "limits"])
def test_the_block_and_the_plot_reach_as_far_as_sampled_optima(reactor, case):
    pytest.importorskip("pyscipopt")
    optimum, lower, upper, pair = reactor[1][1.0][2], LOWER, UPPER, ["FB", "T"]
    if case == "limits":
        optimum, lower, upper, pair = limited(), [-2, -2, -0.2], [1, 2, 2], ["c", "a"]
    points = np.array(list(sampled(optimum, lower, upper)))[
        :, [optimum.names.index(u) for u in pair]
    ]
    size = np.ptp(points, axis=0)
    axes = optimum.plot(lower, upper, inputs=pair)
    assert [axes.get_xlabel(), axes.get_ylabel()] == pair
    outlines = [patch.get_xy() / size for patch in axes.patches]
    for point in points / size:
        edges = np.vstack([np.linspace(o[:-1], o[1:], 200).reshape(-1, 2) for o in outlines])
        near = np.linalg.norm(edges - point, axis=1).min() < 5e-3
        assert near or any(Path(outline).contains_point(point) for outline in outlines)

    for direction in ([1, 1], [-1, 0.3], [0.2, -1]):
        m = pyo.ConcreteModel()
        m.region = ConfidenceRegion(optimum=optimum, lower=lower, upper=upper)
        reach = sum(d / s * m.region.x[u] for d, s, u in zip(direction, size, pair, strict=True))
        m.reach = pyo.Objective(expr=reach, sense=pyo.maximize)
        pyo.TransformationFactory("mpec.simple_disjunction").apply_to(m)
        pyo.TransformationFactory("gdp.bigm").apply_to(
            m, **({"bigM": 50} if optimum.limits else {})
        )
        pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(m))
        assert m.reach() == pytest.approx((np.vstack(outlines) @ direction).max(), abs=5e-3)
        assert m.reach() == pytest.approx((points / size @ direction).max(), abs=3e-2)


def test_linearised_limits_follow_the_nonlinear_optimum():
    m = williams_otto.three_reactions()
    m.limit_G = pyo.Constraint(expr=m.x["G"] <= 0.1)
    process = rto.Process(m, inputs={"FB": m.FB, "T": m.T}, parameters={"k3": m.k[3]})
    std = 0.02 * m.k[3].value
    optimum = rto.UncertainOptimum.from_process(process, [[std**2]])
    assert optimum.project() == pytest.approx(list(process.optimize().inputs.values()), rel=2e-3)
    best = process.optimize({"k3": m.k[3].value + std})
    room = optimum.limits.bound + optimum.limit_spread[:, 0]
    assert abs(optimum.limit_spread[0, 0]) > 1e-3
    assert optimum.limits.matrix @ list(best.inputs.values()) == pytest.approx(room, abs=3e-5)
    with pytest.raises(rto.DataError, match="a has operating limits"):
        rto.overlap(optimum, optimum)


def test_what_has_no_region_is_refused(reactor):
    process, (_, covariance, optimum) = reactor[0], reactor[1][1.0]
    blind = pd.DataFrame(np.diag([np.inf, 1, 1]), NAMES, NAMES)
    wrong = covariance.rename(index={"A1": "A9"}, columns={"A1": "A9"})
    for bad, message in (
        (blind, "infinite for 'A1'"),
        (wrong, "'A9'"),
        (-covariance, "semidefinite"),
    ):
        with pytest.raises(rto.DataError, match=f"covariance .*{message}"):
            rto.UncertainOptimum.from_process(process, bad)
    with pytest.raises(rto.ModelError, match="level"):
        optimum.plot(level=1.0)
    with pytest.raises(rto.DataError, match="inputs has the unknown 'FA'"):
        optimum.plot(inputs=["FA", "T"])
    m = pyo.ConcreteModel()
    m.u, m.k = pyo.Var(bounds=(0, 1), initialize=0.5), pyo.Param(initialize=1.0, mutable=True)
    m.profit = pyo.Objective(expr=m.k * m.u, sense=pyo.maximize)
    with pytest.raises(rto.SolveError, match="no unconstrained optimum"):
        linear = rto.Process(m, inputs={"u": m.u}, parameters={"k": m.k})
        rto.UncertainOptimum.from_process(linear, [[1.0]])


@pytest.mark.parametrize("units", [(1e4, 1e4), (1e5, 1e-2)])
def test_the_plot_is_the_same_in_other_units(units):
    def extremes(unit):
        both = np.outer(unit, unit)
        covariance, hessian = [[1, 0.6], [0.6, 1]] * both, [[1, 0.5], [0.5, 1]] / both
        axes = rto.UncertainOptimum(5 * unit, covariance, hessian).plot(0, [5.5, 6] * unit)
        pieces = [patch.get_xy() / unit for patch in axes.patches]
        return np.array([[piece.min(0), piece.max(0)] for piece in pieces])

    assert extremes(np.array(units)) == pytest.approx(extremes(np.ones(2)), abs=1e-3)
