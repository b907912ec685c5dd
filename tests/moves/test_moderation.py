import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_rto as rto
from pyomo_rto.benchmarks import move_moderation
from pyomo_rto.blocks import Moderation
from pyomo_rto.models import noisy_reactor, williams_otto
from pyomo_rto.stages import Uncertainty

RANGES = {"FB": 1, "T": 10}
STEPPED = {"A1": 1.5 * noisy_reactor.FACTORS["A1"]}
COVARIANCE = np.array([[0.004489376, 0.03740894], [0.03740894, 4.093846]])
HESSIAN = np.array([[43.95428, -3.064459], [-3.064459, 0.5611144]])
POINTS = [  # theta, ucl, the moderated point and its loss
    (10, None, (4.79503, 84.66990), 0.8958),
    (100, None, (4.67837, 83.71192), 2.0),
    (100, 40, (4.91695, 85.67100), None),
]


def first_cycle(process, move, start, **options):
    plant = rto.SimulatedPlant(process, noise=0, start=start)
    return rto.Loop(process, plant, move=move, **options).step()


@pytest.mark.parametrize(("theta", "ucl", "point", "loss"), POINTS)
def test_the_stage_finds_the_reactors_moderated_points(theta, ucl, point, loss):
    class KnownCovariance(noisy_reactor.KnownFeed):
        def adapt(self, cycle):
            super().adapt(cycle)
            cycle.uncertainty = Uncertainty(cycle.uncertainty.params, known)

    process = noisy_reactor.process(bounded=False)
    known = first_covariance(process)
    move = rto.MoveModeration(theta, ranges=RANGES, ucl=ucl, cap=2, ridge=True)
    start = {"FB": 4.5, "T": 80} | STEPPED
    record = first_cycle(process, move, start, adaptation=KnownCovariance())
    assert list(record.setpoints.values()) == pytest.approx(point, abs=2e-3)
    assert record.target == pytest.approx(record.setpoints)
    if loss is not None:
        assert record.report["moderation.loss"] == pytest.approx(loss, abs=2e-3)


def first_covariance(process):
    """Of the frequency factors, from exact readings at the bounded optimum after the step."""
    fit, names = noisy_reactor.KnownFeed(), list(noisy_reactor.FACTORS)
    first_cycle(process, None, {"FB": 4.9, "T": 85.88694} | STEPPED, adaptation=fit)
    return fit.covariance.loc[names, names].to_numpy()


@pytest.mark.parametrize("solver", ["rto.ipopt", "ipopt"])
@pytest.mark.parametrize(("theta", "ucl", "point", "loss"), POINTS)
def test_the_block_finds_them_on_a_users_model(theta, ucl, point, loss, solver, ipopt):
    m, solver = noisy_reactor.model(), pyo.SolverFactory(solver)
    m.A["A1"] = STEPPED["A1"]
    pyo.assert_optimal_termination(solver.solve(m))
    inputs = {"FB": m.FB, "T": m.T}
    m.moderation = Moderation(inputs=inputs, objective=m.profit, theta=theta, ranges=RANGES, cap=2)
    m.moderation.aim(
        current={"FB": 4.5, "T": 80},
        optimum={name: var.value for name, var in inputs.items()},
        best=m.profit(),
        hessian=HESSIAN,
        **({"covariance": COVARIANCE, "ucl": ucl} if ucl else {}),
    )
    m.profit.deactivate()
    m.moderate = pyo.Objective(expr=m.moderation.cost)
    pyo.assert_optimal_termination(solver.solve(m))
    assert (m.FB.value, m.T.value) == pytest.approx(point, abs=2e-3)


def quadratic(hessian, stds, **options):
    m = pyo.ConcreteModel()
    m.u = pyo.Var([0, 1], bounds=(-10, 10), initialize=0.0)
    m.k = pyo.Param([0, 1], initialize=0.0, mutable=True)
    off = [m.u[i] - m.k[i] for i in m.k]
    m.cost = pyo.Objective(
        expr=sum(float(hessian[i, j]) * off[i] * off[j] for i, j in np.ndindex(2, 2))
    )
    return rto.Process(
        m,
        inputs={f"u{i}": m.u[i] for i in m.k},
        measurements={f"y{i}": rto.Measurement(m.k[i] + m.u[i], std=stds[i]) for i in m.k},
        parameters={f"k{i}": m.k[i] for i in m.k},
        **options,
    )


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_the_moderated_point_is_the_best_of_a_fine_grid(seed, ridge):
    generator = np.random.default_rng(seed)
    factor, stds = generator.normal(size=(2, 2)), 10 ** generator.uniform(-1, 0, 2)
    hessian, best = factor @ factor.T + 0.05 * np.eye(2), generator.uniform(-3, 3, 2)
    theta, weights = 10 ** generator.uniform(-1, 2), np.array([1.0, 10 ** generator.uniform(-1, 1)])
    ucl, cap = generator.uniform(0.2, 0.95) * np.sum((best / stds) ** 2), generator.uniform(1, 20)
    ranges = {"u0": 1, "u1": 1}
    move = rto.MoveModeration(
        theta, weights={"u1": weights[1]}, ranges=ranges, ucl=ucl, cap=cap, ridge=ridge
    )
    record = first_cycle(quadratic(hessian, stds), move, {"k0": best[0], "k1": best[1]})

    def cost(x, slack=0.0):
        loss = np.einsum("...i,ij,...j", x - best, hessian, x - best)
        feasible = (loss <= cap * (1 + slack)) & (
            np.sum((x / stds) ** 2, axis=-1) >= ucl * (1 - slack)
        )
        feasible &= abs(x).max(axis=-1) <= 10
        return np.where(feasible, theta * x**2 @ weights + loss**2, np.inf)

    if ridge:
        grid = best + np.linspace(-20, 20, 40001)[:, None] * np.linalg.eigh(hessian)[1][:, 0]
    else:
        grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 401)] * 2), axis=-1)
    found = cost(np.array(list(record.setpoints.values())), 1e-3)  # the fit is not exact
    assert found <= cost(grid).min() * (1 + 1e-3)


def test_the_far_side_of_the_ridge_wins_when_it_is_cheaper():
    hessian = np.array([[25.0, -25.0], [-25.0, 25.0]]) + 0.001 * np.eye(2)
    process = quadratic(hessian, [0.2, 2.0])
    move = rto.MoveModeration(1.0, ranges={"u0": 1, "u1": 1}, ucl=100, ridge=True)
    record = first_cycle(process, move, {"k0": 3.0, "k1": 4.0})
    assert record.setpoints["u0"] == pytest.approx(-1.9975, abs=1e-3)


@pytest.mark.parametrize("ridge", [False, True])
def test_a_moderated_move_keeps_the_limits(ridge):
    process, start = williams_otto.true_process(constrained=True), {"FB": 6.5, "T": 95.0}
    record = first_cycle(process, rto.MoveModeration(1e4, ridge=ridge), start)
    there, best = process.simulate(record.setpoints), process.optimize()
    assert process.simulate(start).violations and not there.violations
    assert record.report["moderation.loss"] == pytest.approx(best.objective - there.objective, 1e-4)
    assert record.setpoints["FB"] > best.inputs["FB"] + 0.1


def test_behind_a_gate_the_plant_arrives_at_the_moderated_target_and_stays():
    process = quadratic(np.eye(2), [0.1, 0.1])
    for order in (1, -1):
        plant = rto.SimulatedPlant(process, noise=0, start={"k0": 2.0})
        moves = [rto.MoveModeration(1e6, cap=0.01), rto.InputFilter(0.6)][::order]
        history = rto.Loop(process, plant, analysis=rto.HotellingTest(), move=moves).run(16)
        assert history[0].setpoints["u0"] == pytest.approx(0.6 * 1.9, abs=1e-5)
        assert plant.truth[-1].inputs == pytest.approx({"u0": 1.9, "u1": 0}, abs=1e-5)
        assert history[-1].status == "held"


def test_by_default_the_move_is_shorter_and_the_optimum_is_still_approached():
    plant, process = williams_otto.plant(noise=0), williams_otto.true_process()
    history = rto.Loop(process, plant, move=rto.MoveModeration()).run(12)
    best = process.optimize()
    assert 80 < history[0].setpoints["T"] < best.inputs["T"] - 0.5
    assert history[-1].optimum == pytest.approx(best.objective)
    assert plant.truth[-1].objective > best.objective - 0.1


def test_the_default_cuts_the_travel_on_the_noisy_reactor_at_no_cost():
    travel, profit = [], []
    for move in (None, rto.MoveModeration()):
        plant = noisy_reactor.plant()
        rto.Loop(noisy_reactor.process(), plant, move=move).run(40)
        travel.append(plant.to_frame()["T"].diff().abs().sum())
        profit.append(plant.to_frame()["objective"].mean())
    assert travel[1] < travel[0] * 2 / 3 and profit[1] >= profit[0]


def test_without_the_test_moderation_removes_large_moves_at_no_cost():
    scenario = move_moderation.SCENARIOS["no test"]
    plain, moderated = (
        move_moderation.simulate(scenario.case, move, 1, 100)
        for move in (None, move_moderation.moderation(scenario))
    )
    assert move_moderation.removed(*map(move_moderation.lengths, (plain, moderated))) >= 40
    assert moderated.totals > 0.995 * plain.totals


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"theta": -1}, "theta must be"),
        ({"cap": math.nan}, "cap must be"),
        ({"ucl": "6"}, "ucl must be"),
        ({"weights": [1, 2]}, "weights must be a mapping"),
        ({"weights": {"u0": -1}}, r"weights\['u0'\] must be"),
        ({"weights": {"U0": 1}}, "weights names no input 'U0'. Did you mean 'u0'"),
        ({"ranges": {"u1": 0}}, r"ranges\['u1'\] must be"),
    ],
)
def test_bad_settings_are_refused_by_name(options, message):
    with pytest.raises(rto.ModelError, match=message):
        first_cycle(quadratic(np.eye(2), [1, 1]), rto.MoveModeration(**options), {})
