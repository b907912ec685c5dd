"""Learning term by term."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto
from pyomo_rto.adaptation.continuity import join_up
from pyomo_rto.blocks import Modifiers, Piecewise
from pyomo_rto.stages import Hold


def burners(low=1.0, high=2.0, *, fitted=False, named=False):
    """Fuel against load in two separate ranges, each with its own rate."""
    m = pyo.ConcreteModel()
    m.u, m.fuel = pyo.Var(bounds=(0, 10), initialize=2.0), pyo.Var(initialize=2.0)
    m.rate = pyo.Param(["low", "high"], initialize={"low": low, "high": high}, mutable=True)
    m.low, m.high = Disjunct(), Disjunct()
    m.low.range, m.high.range = pyo.Constraint(expr=m.u <= 4), pyo.Constraint(expr=m.u >= 6)
    m.low.law = pyo.Constraint(expr=m.fuel == m.rate["low"] * m.u)
    m.high.law = pyo.Constraint(expr=m.fuel == m.rate["high"] * m.u)
    m.fire = Disjunction(expr=[m.low, m.high])
    m.cost = pyo.Objective(expr=m.fuel + (m.u - 8) ** 2)
    sensor = rto.Measurement(m.fuel, std=1e-3, equation=[m.low.law, m.high.law] if named else None)
    rates = {"rate": m.rate} if fitted else None
    return rto.Process(m, inputs={"u": m.u}, measurements={"fuel": sensor}, parameters=rates)


class Watching:
    """Keeps the loop from moving a plant that follows a script."""

    def shape(self, cycle, setpoints):
        raise Hold("watching")


def watch(process, truth, points, adaptation):
    schedule = {k: {"u": u} for k, u in enumerate(points)}
    plant = rto.SimulatedPlant(truth, noise=0, schedule=schedule)
    loop = rto.Loop(process, plant, adaptation=adaptation, move=Watching())
    assert {record.reason.split(";")[0] for record in loop.run(len(points))} == {"watching"}
    return loop


def fuel(loop, u):
    return loop.optimizer.predict({"u": u}).outputs["fuel"]


def test_two_step_fits_only_the_selected_terms_parameters():
    loop = watch(burners(fitted=True), burners(1.2, 2.5), [2, 7, 3], rto.TwoStep(filter=0.5))
    rates = loop.history.to_frame()[["rate[low]", "rate[high]"]].to_numpy()
    assert rates == pytest.approx(np.array([[1.1, 2.0], [1.1, 2.25], [1.15, 2.25]]), abs=1e-4)
    assert "determine" not in loop.history[0].reason


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    "adaptation", [rto.TwoStep, lambda: rto.ModifierAdaptation(gradients=False)]
)
def test_each_term_keeps_its_own_bias(adaptation, named):
    loop = watch(burners(named=named), burners(1.5, 1.9), [2, 7], adaptation())
    assert [fuel(loop, 1), fuel(loop, 9)] == pytest.approx([1 + 1.0, 18 - 0.7], abs=1e-5)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("gradients", [lambda: None, rto.BroydenGradients])
def test_each_term_keeps_its_own_slope_and_reference(gradients, named):
    points = [1, 7, 2, 3, 9, 8]
    adaptation = rto.ModifierAdaptation(gradients=gradients())
    loop = watch(burners(named=named), burners(1.5, 1.7), points, adaptation)
    assert [fuel(loop, u) for u in (0, 4, 6, 10)] == pytest.approx([0, 6, 10.2, 17], abs=0.02)


def test_reconciliation_works_in_the_plants_mode():
    fit = rto.reconcile(burners(fitted=True), {"u": 7.0, "fuel": 17.5})
    assert fit.parameters["rate[high]"] == pytest.approx(2.5, abs=1e-5)
    assert np.isnan(fit.parameters["rate[low]"])
    assert fit.mode == {"fire": "high"}
    with pytest.raises(rto.DataError, match="no term of 'fire'"):
        rto.reconcile(burners(fitted=True), {"u": 5.0, "fuel": 7.0})


def curve(values):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 10), initialize=1.0)
    m.f = Piecewise(argument=m.u, breakpoints=[0, 2, 5, 10], values=values)
    m.cost = pyo.Objective(expr=m.f.value)
    sensors = {"fuel": rto.Measurement(m.f.value, std=1e-3)}
    return rto.Process(m, inputs={"u": m.u}, measurements=sensors)


def pieces(continuity):
    """The plant's slopes are 0.5, -1 and 2, and it is last seen at (3, 0.4). The model is zero."""
    adaptation = rto.ModifierAdaptation(gradients=rto.BroydenGradients(), continuity=continuity)
    truth = curve([0.4, 1.4, -1.6, 8.4])
    truth.model.f.piece[0].equation.set_value(truth.model.f.value == 7 + 0.5 * truth.model.u)
    return watch(curve([0, 0, 0, 0]), truth, [0.5, 1, 6, 7, 4, 3], adaptation)


def test_idle_pieces_keep_their_slopes_and_join_up():
    loop = pieces("biases")
    assert [fuel(loop, u) for u in (1, 3, 7)] == pytest.approx([0.9, 0.4, 2.4], abs=1e-6)


def test_pieces_may_share_one_correction_or_be_apart():
    shared, apart = pieces("shared"), pieces(None)
    assert [fuel(shared, u) for u in (1, 3, 7)] == pytest.approx([2.4, 0.4, -3.6], abs=1e-6)
    assert [fuel(apart, u) for u in (1, 3, 7)] == pytest.approx([7.5, 0.4, 2.4], abs=1e-6)


@given(seed=st.integers(0, 10**6), active=st.integers(0, 3))
def test_corrections_agree_all_along_each_breakpoint(seed, active):
    rng = np.random.default_rng(seed)
    slopes, direction, offsets = (
        rng.normal(size=(4, 3)),
        rng.normal(size=3),
        np.sort(rng.normal(size=3)),
    )
    biases, joined = join_up(0.7, slopes, active, direction, offsets)
    assert (biases[active], *joined[active]) == (0.7, *slopes[active])
    assert joined @ direction == pytest.approx(slopes @ direction)
    for p, offset in enumerate(offsets):
        step = rng.normal(size=3)
        step += (offset - direction @ step) * direction / (direction @ direction)
        assert biases[p] + joined[p] @ step == pytest.approx(biases[p + 1] + joined[p + 1] @ step)


def mixer(error=0.0, **options):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 10), initialize=5.0), pyo.Var(bounds=(0, 100), initialize=2.0)
    m.y = pyo.Var()
    m.law = pyo.Constraint(expr=m.y == m.a + m.b + error * (m.a - 2 * m.b))
    m.cost = pyo.Objective(expr=m.y)
    sensors = {"y": rto.Measurement(m.y, std=1e-4, **options)}
    return rto.Process(m, inputs={"a": m.a, "b": m.b}, measurements=sensors)


def slopes_after_steps_in_a(process, gradients):
    schedule = {k: {"a": a} for k, a in enumerate([5, 6, 7.5])}
    plant = rto.SimulatedPlant(mixer(0.3), noise=0, schedule=schedule)
    adaptation = rto.ModifierAdaptation(gradients=gradients)
    rto.Loop(process, plant, adaptation=adaptation, move=Watching()).run(3)
    return adaptation.slopes["y"]


@pytest.mark.parametrize("gradients", [lambda: None, rto.BroydenGradients])
def test_a_known_combination_gives_a_slope_that_was_never_probed(gradients):
    found = slopes_after_steps_in_a(mixer(depends_on={"a": 1, "b": -2}), gradients())
    assert found == pytest.approx({"a": 0.3, "b": -0.6}, abs=2e-3)
    assert slopes_after_steps_in_a(mixer(depends_on="b"), gradients()) == pytest.approx(
        {"a": 0, "b": 0}
    )


@pytest.mark.parametrize(
    ("options", "slope"),
    [
        ({"bounds": {"y": {"a": (None, 1.2)}}}, 0.2),
        ({"max_modifier": 0.1}, 0.1),
        ({"filter": 0.5}, 0.225),
    ],
)
def test_broyden_keeps_its_bounds(options, slope):
    found = slopes_after_steps_in_a(mixer(), rto.BroydenGradients(**options))
    assert found == pytest.approx({"a": slope, "b": 0})


@pytest.mark.parametrize(
    "make",
    [
        lambda: mixer(depends_on="c"),
        lambda: mixer(depends_on={"a": 0}),
        lambda: rto.ModifierAdaptation(continuity="C1"),
        lambda: slopes_after_steps_in_a(mixer(), rto.BroydenGradients(bounds={"z": {}})),
        lambda: slopes_after_steps_in_a(mixer(), rto.BroydenGradients(bounds={"y": {"a": (2, 1)}})),
    ],
)
def test_wrong_options_are_refused(make):
    with pytest.raises(rto.ModelError):
        make()


@pytest.mark.parametrize("gradients", [lambda: None, rto.BroydenGradients])
def test_a_restart_keeps_what_the_idle_terms_learnt(gradients):
    def start(points):
        adaptation = rto.ModifierAdaptation(gradients=gradients())
        return watch(burners(), burners(1.5, 1.7), points, adaptation)

    first, second = start([1, 2, 3, 7]), start([7])
    second.set_state(json.loads(json.dumps(first.get_state())))
    for loop in (first, second):
        loop.plant.write({"u": 8})
        loop.step()
    assert [fuel(second, u) for u in (0, 10)] == pytest.approx([fuel(first, u) for u in (0, 10)])
    assert fuel(second, 0) == pytest.approx(0, abs=0.05)


def test_a_correction_reaches_a_fee_through_the_terms():
    m = pyo.ConcreteModel()
    m.u, m.y, m.fee = pyo.Var(bounds=(0, 10)), pyo.Var(), pyo.Var()
    m.law = pyo.Constraint(expr=m.y == 2 * m.u)
    m.tariff = Disjunction(expr=[[m.y <= 8, m.fee == 0], [m.y >= 8, m.fee == 0.25 * m.y]])
    m.profit = pyo.Objective(expr=m.u - m.fee, sense=pyo.maximize)
    m.modifiers = Modifiers(inputs={"u": m.u}, outputs={"y": m.y})
    for bias, u, profit in [(4, 10, 4), (-2, 10, 5.5), (-10, 9, 9)]:
        m.modifiers.bias["y"] = bias
        pyo.assert_optimal_termination(pyo.SolverFactory("rto.gdp").solve(m))
        assert pyo.value(m.profit) == pytest.approx(profit, abs=1e-3)
        assert m.u.value == pytest.approx(u)


def test_noise_on_a_shut_unit_does_not_keep_it_from_shutting():
    m = pyo.ConcreteModel()
    m.u, m.fuel = pyo.Var(bounds=(0, 10), initialize=6.0), pyo.Var(bounds=(0, 50))
    m.state = Disjunction(expr=[[m.u == 0, m.fuel == 0], [m.u >= 3, m.fuel == 1 + m.u]])
    m.cost = pyo.Objective(expr=m.fuel)
    sensors = {"fuel": rto.Measurement(m.fuel, std=0.2)}
    process = rto.Process(m, inputs={"u": m.u}, measurements=sensors)
    for adaptation in (rto.TwoStep(), rto.ModifierAdaptation()):
        history = rto.Loop(process, rto.SimulatedPlant(process), adaptation=adaptation).run(10)
        assert history.to_frame()["u"][1:].tolist() == pytest.approx([0] * 9, abs=1e-7)


def test_a_parameter_that_a_sensor_reads_is_never_idle():
    m = burners().model
    roles = {"inputs": {"u": m.u}, "parameters": {"rate": m.rate}}
    assert rto.Process(m, **roles).idle({"fire": "low"}) == {"rate[high]"}
    sensors = {"probe": m.rate["high"] + m.u}
    assert rto.Process(m, measurements=sensors, **roles).idle({"fire": "low"}) == set()
