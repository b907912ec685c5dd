import json

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from wrong_models import boilers

import pyomo_rto as rto
from pyomo_rto.benchmarks import constrained
from pyomo_rto.benchmarks.transient import ExactGradients, convergence_time, profits
from pyomo_rto.models import williams_otto, williams_otto_dynamic


@pytest.mark.parametrize(
    ("method", "share", "median", "least"),
    [
        ("exact gradients", 0.15, 7200, 8),
        ("RELS on the residual", 1.0, 18000, 6),
        ("dual, filtered", 0.5, 46800, 8),
        ("dual on the residual", 0.3, 25200, 7),
        ("dual on the residual, no margin", 1.0, 25200, 7),
        ("nested", 0.6, 68400, 8),
    ],
)
def test_each_method_takes_its_recomputed_time(method, share, median, least):
    times = [convergence_time(*profits(method, s, share=share)) for s in williams_otto.STARTS]
    assert np.median(times) <= median
    assert np.isfinite(times).sum() >= least


def test_the_recursion_is_batch_least_squares_and_does_not_wind_up():
    gradients, plant = rto.RELS(residual=False), williams_otto.plant()
    plant.status = lambda: {"enabled": False}
    stage = rto.ModifierAdaptation(gradients=gradients)
    loop = rto.Loop(williams_otto.process(), plant, adaptation=stage)
    points = np.random.default_rng(0).uniform((4, 80), (5, 83), (25, 2))
    for feed, heat in points:
        plant.write({"FB": feed, "T": heat})
        loop.step()
    steps = np.diff(points, axis=0)
    z = np.hstack([steps, np.vstack([[0, 0], steps[:-1]])])
    products = [z[:, i] * z[:, j] for i in range(4) for j in range(i + 1, 4)]
    phi, weights = np.column_stack([z, *products, z**2 / 2]), 0.9 ** np.arange(24)[::-1]
    changes = np.diff([record.readings["profit"] for record in loop.history])
    normal = phi.T @ (weights[:, None] * phi) + 0.9**23 * np.eye(14)
    batch = np.linalg.solve(normal, phi.T @ (weights * changes))
    assert gradients.coefficients[0] == approx(batch, rel=1e-6)

    gradients.forgetting = 0.05
    for turn in range(30):  # only one input moves, which would multiply P by 20 each time
        plant.write({"FB": 4 + turn % 2})
        loop.step()
    assert np.linalg.eigvalsh(gradients.covariance[0]).max() < 1.01e9


def test_the_dual_steps_keep_their_conditioning():
    plant, gradients = williams_otto.plant(noise=0), rto.DualGradients(conditioning=0.3, margin=0)
    stage = rto.ModifierAdaptation(gradients=gradients)
    rto.Loop(williams_otto.process(), plant, adaptation=stage).run(9)
    v = plant.to_frame()[["FB", "T"]].to_numpy() / [3, 30]
    ratios = [1 / np.linalg.cond(v[k] - v[k - 2 : k]) for k in range(3, 9)]
    assert min(ratios) == approx(0.3, abs=1e-3)


@pytest.mark.parametrize("estimator", [rto.FiniteDifferences, rto.DualGradients])
def test_three_inputs_reach_an_optimum_on_two_limits(estimator):
    plant, stage = rto.SimulatedPlant(boilers(True), noise=0), estimator()
    rto.Loop(boilers(False), plant, adaptation=rto.ModifierAdaptation(gradients=stage)).run(25)
    end = plant.to_frame().iloc[-8:]  # which includes probes
    assert end["objective"].median() == approx(plant.process.optimize().objective, rel=0.01)
    assert end["steam"].min() > 149 and end["nox"].max() < 36.5


def test_isope_reaches_the_optimum_where_two_step_stalls():
    m = williams_otto.two_reactions()
    process = rto.Process(
        m,
        inputs={"FB": m.FB, "T": m.T},
        measurements={f"X{i}": rto.Measurement(m.x[i], std=5e-4) for i in "EP"},
        parameters={f"k{i}": rto.Parameter(m.k[i], bounds=(0, None)) for i in m.k},
    )
    isope = rto.ISOPE(gradients=ExactGradients(williams_otto.true_process()))
    for stage, profit in ((isope, 191.221), (rto.TwoStep(bias=False), 184.47)):
        plant = williams_otto.plant(noise=0)
        rto.Loop(process, plant, adaptation=stage).run(17)
        assert plant.truth[-1].objective == approx(profit, abs=0.02)
    assert isope.parameters["k1"] != approx(pyo.value(m.k[1]), rel=0.01)


def test_the_constrained_reactor_beats_the_stored_gaussian_processes():
    earned, excesses = constrained.trials(range(5))
    assert np.median(earned[:, -1]) > 74.74
    assert (75.82 - earned).sum(axis=1).mean() < 361
    assert (excesses > 1e-3).mean() < 0.047


def modifiers(estimator):
    return lambda: rto.ModifierAdaptation(gradients=estimator())


def transient():
    return rto.TransientGradients(
        settling_time=3600, dynamics=williams_otto_dynamic.dynamic_model()
    )


@pytest.mark.parametrize(
    "stage",
    [
        *map(modifiers, (rto.FiniteDifferences, rto.DualGradients, rto.RELS, transient)),
        rto.NestedModifierAdaptation,
        rto.ISOPE,
    ],
)
def test_a_restored_loop_makes_the_same_decisions(stage):
    case = williams_otto_dynamic if stage().learns_from_transients else williams_otto
    first, second = (rto.Loop(case.process(), case.plant(), adaptation=stage()) for _ in range(2))
    for cycles in (0, 5):
        first.run(cycles)
        second.set_state(json.loads(json.dumps(first.get_state(), allow_nan=False)))
    second.plant.set_state(first.plant.get_state())
    for _ in range(3):
        expected = first.step().setpoints
        assert expected and second.step().setpoints == approx(expected, rel=1e-5)


def test_a_profit_meter_is_not_blamed_where_only_the_model_is_steep():
    """Near the plant's optimum the profit is flat, and the model expects it to change by 50."""
    earned, _ = constrained.trials([0, 6, 11])
    assert earned[:, -1] == pytest.approx(75.82, abs=1)
