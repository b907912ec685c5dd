"""Against Loeblein et al. (1997), and against an independent recomputation of their case."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.models import diketene

LIMITS = ["product", "by_product", "residue"]


def test_the_published_optimum(reactor):
    with pytest.warns(UserWarning, match=r"too coarse: 'c\[D\]'"):
        best = reactor.optimize()
    assert best.objective == approx(138.6495, abs=0.002)
    assert best.final_time == approx(138.62, abs=0.05)
    feeds = [1.633, 1.512, 1.499, 1.484, 1.412, 1.657, 0.478, 0]
    assert 1e3 * best.inputs["f"].to_numpy() == approx(feeds, abs=0.005)
    end = best.states.iloc[-1][["c[P]", "c[PAA]", "v"]]
    assert end.to_numpy() == approx([0.33433, 0.35970, 1.16765], abs=1e-4)
    prices = {"product": 1111.75, "by_product": -866.57, "residue": -525.94, "f.lower": 20192}
    assert best.active_limits == approx(prices, rel=1e-3)


def test_other_meshes(reactor):
    with pytest.warns(UserWarning, match="too coarse"):
        assert reactor.optimize(scheme="radau").objective == approx(138.1270, abs=0.002)
    fine = reactor.optimize(elements=[3, 2, 2, 2, 2, 2, 3, 3], points=4)
    assert fine.objective == approx(138.5982, abs=0.002)
    assert fine.warnings == ()


def test_the_default_mesh_is_accurate():
    best = diketene.process().optimize(intervals=8)
    assert best.objective == approx(138.5982, rel=1e-4)
    assert best.error < 1e-4


def test_the_perturbation_model(reactor):
    found = rto.expected_loss(reactor, ["cPAA"], tasks=4)
    slopes = [[-3.6144, 0.41299], [-0.93794, 0.55669], [-0.12787, -0.089766]]
    assert found.limit_slopes.loc[LIMITS].to_numpy() == approx(np.array(slopes), rel=1e-3)
    assert found.prices.to_numpy() == approx([1111.75, 866.57, 525.94, 20192], rel=1e-3)
    assert found.sensor_slopes.loc[1, "cPAA"].to_numpy() == approx([0.87985, -0.051509], rel=1e-3)
    assert found.std.loc[4].to_numpy() == approx([0.001010, 0.006822], rel=5e-3)
    assert found.mean_optimum - 138.6495 == approx(1.171, abs=0.01)


@pytest.mark.parametrize(
    ("sensors", "margins", "back_off", "default", "paper", "printed"),
    [
        ([], [0.026106, 0.011182, 0.001713], 39.61, 43.98, 47.94, 47.56),
        (["cD"], [0.021328, 0.010398, 0.000607], 33.04, 36.27, 39.40, 39.12),
        (["cP"], [0.010923, 0.008175, 0.001636], 20.09, 22.45, 23.28, 23.44),
        (["cPAA"], [0.007044, 0.007745, 0.001620], 15.40, 17.30, 17.75, 17.86),
    ],
)
def test_table_2(reactor, sensors, margins, back_off, default, paper, printed):
    found = rto.expected_loss(reactor, sensors, tasks=4)
    assert found.margins.iloc[-1].to_numpy() == approx([*margins, 0], rel=5e-3)
    assert (found.back_off, found.loss) == approx((back_off, default), abs=0.05)
    theirs = rto.expected_loss(reactor, sensors, tasks=4, form="paper").loss
    assert theirs == approx(paper, abs=0.05)
    assert theirs == approx(printed, rel=0.01)


def test_the_ranking_stops_at_the_last_task_with_freedom(reactor):
    table = rto.rank_sensors(reactor, ["cD", "cPAA"], tasks=[3, 5, 7], form="paper")
    assert list(zip(table["sensors"], table["tasks"], strict=True)) == [
        ("cPAA", 5),
        ("cPAA", 3),
        ("cD", 5),
        ("cD", 3),
        ("off-line", 0),
    ]
    assert table["loss"].to_numpy() == approx([16.05, 20.69, 37.85, 40.50, 47.94], abs=0.05)
    assert table["saving"][0] == approx(47.94 - 16.05, abs=0.05)


def test_the_off_line_plan(reactor):
    assert rto.BatchLoop(reactor, tasks=0).start().final_time == approx(184.921, abs=0.02)
    refined = rto.expected_loss(reactor, [], form="refined")
    assert refined.back_off == approx(184.921 - 138.6495, abs=0.02)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_the_mean_true_minimum_by_quadrature(reactor):
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    times = [
        [
            reactor.optimize({"kA": 0.053 + 0.003 * a, "kD": 0.128 + 0.007 * b}).objective
            for b in nodes
        ]
        for a in nodes
    ]
    assert weights @ times @ weights / weights.sum() ** 2 == approx(139.878, abs=0.01)


def test_the_nonlinear_loop(reactor):
    sampled = rto.monte_carlo_loss(reactor, ["cPAA"], tasks=4, runs=100)
    assert sampled.loss == approx(17.57, abs=0.6)
    assert max(sampled.violations.values()) < 0.07
    assert (sampled.runs, sampled.dropped) == (100, 0)


def test_without_back_off_each_limit_fails_in_half_of_the_batches(reactor):
    sampled = rto.monte_carlo_loss(reactor, [], confidence=0.5, runs=40, seed=3)
    assert sampled.violations == approx(dict.fromkeys(LIMITS, 0.5), abs=0.1)
    again = rto.monte_carlo_loss(reactor, [], confidence=0.5, runs=40, seed=3)
    assert again.loss == approx(sampled.loss)


def test_the_block_takes_another_solver_and_another_constraint(reactor, ipopt):
    m = pyo.ConcreteModel()
    m.batch = rto.blocks.Collocation(process=reactor)
    m = m.clone()
    pyo.assert_optimal_termination(ipopt.solve(m))
    assert m.batch.final_time.value == approx(138.6495, abs=0.002)
    m.cap = pyo.Constraint(m.batch.t, rule=lambda m, t: m.batch.state["c[D]", t] <= 0.095)
    pyo.assert_optimal_termination(pyo.SolverFactory("rto.ipopt").solve(m))
    assert m.batch.final_time.value > 138.7
    assert pyo.value(m.batch.time[4]) == approx(m.batch.final_time.value / 2)
