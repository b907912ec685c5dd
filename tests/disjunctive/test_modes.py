"""Finding the plant's mode, and simulating and running a loop in it."""

import math

import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.gdp import Disjunct, Disjunction

import pyomo_rto as rto
from pyomo_rto.blocks import Contract, DisjointRegions, Piecewise
from pyomo_rto.models import three_processes, two_traps


@pytest.fixture(scope="module")
def truth():
    return three_processes.true_process()


@given(F1=st.floats(80, 120), F3=st.floats(20, 50))
def test_simulation_agrees_with_the_closed_form(truth, F1, F3):
    F2 = F1 - F3
    if 33.01 < F3 < 36.99:
        with pytest.raises(rto.SolveError, match=r"no term of 'band\.choice'"):
            truth.simulate({"F1": F1, "F2": F2})
    elif abs(F1 - 100) > 0.01 and not 32.99 < F3 < 37.01:
        cost = 5 * math.exp((F1 - 80) / 18) + 60 - (0.03 * F2**2 + 0.04 * F2 - 60)
        cost += 20 - 30 * math.sqrt(F3 - 18) + (F1 > 100) * (100 + 0.1 * (F1 - 100))
        assert truth.simulate({"F1": F1, "F2": F2}).objective == pytest.approx(cost, abs=1e-6)


def test_the_case_studys_values(truth):
    best = truth.optimize()
    assert best.inputs == pytest.approx({"F1": 100, "F2": 69.19395}, abs=1e-4)
    assert best.objective == pytest.approx(-98.56981, abs=1e-4)
    assert truth.simulate().objective == pytest.approx(-31.6506, abs=1e-3)
    locked = three_processes.true_process()
    locked.model.band.region[1].indicator_var.fix(True)
    assert locked.optimize().inputs == pytest.approx({"F1": 100, "F2": 63}, abs=1e-4)
    assert locked.optimize().objective == pytest.approx(-97.1683, abs=1e-3)


@pytest.mark.parametrize(("x", "term"), [(5, "free"), (5 + 9e-7, "free"), (5.001, "charged")])
@pytest.mark.parametrize("first", [True, False])
def test_a_tie_goes_to_the_cheaper_term(x, term, first):
    m = two_traps.fixed_cost()
    if not first:
        m.del_component(m.tariff)
        m.tariff = Disjunction(expr=[m.charged, m.free])
    process = two_traps.process(m)
    assert process.find_mode({"x": x}) == process.simulate({"x": x}).mode == {"tariff": term}


def test_equal_costs_go_to_the_earlier_term_whatever_came_before():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=9.0)
    m.f = Piecewise(argument=m.x, breakpoints=[0, 4, 10], values=[0, 8, 11])
    m.cost = pyo.Objective(expr=m.f.value)
    process = rto.Process(m, inputs={"x": m.x})
    modes = [process.simulate({"x": x}).mode["f.choice"] for x in (9, 4, 1, 4)]
    assert modes == ["f.piece[1]"] + ["f.piece[0]"] * 3


def test_the_tolerance_and_a_given_mode():
    m = two_traps.fixed_cost()
    process = rto.Process(m, inputs={"x": m.x}, mode_tolerance=0.01)
    assert process.simulate({"x": 5.04}).objective == pytest.approx(10 - 0.4 * 5.04)
    assert process.simulate({"x": 9}, mode={"tariff": "free"}).objective == pytest.approx(6.4)
    with pytest.raises(rto.DataError, match="Did you mean 'free'"):
        process.simulate(mode={"tariff": "fre"})


def power_plant(gain=2.0):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 10), initialize=2.0)
    m.power = pyo.Var(bounds=(0, 200), initialize=8.0)
    m.draw = pyo.Constraint(expr=m.power == gain * m.u**2)
    m.grid = Contract(quantity=m.power, threshold=50, fee=40)
    m.band = DisjointRegions(quantity=m.power, forbidden=[(20, 30)])
    m.profit = pyo.Objective(expr=m.u - m.grid.cost, sense=pyo.maximize)
    sensors = {"power": rto.Measurement(m.power, std=0.5)}
    return rto.Process(m, inputs={"u": m.u}, measurements=sensors)


def test_a_reading_overrules_the_model():
    process = power_plant()
    assert process.find_mode({"u": 4.9})["grid.choice"] == "grid.tier[0]"
    assert process.find_mode({"u": 5.1, "power": math.nan})["grid.choice"] == "grid.tier[1]"
    assert process.find_mode({"u": 4.9, "power": 51})["grid.choice"] == "grid.tier[1]"
    assert process.find_mode({"u": 3, "power": 29})["band.choice"] == "band.region[1]"
    with pytest.raises(rto.DataError, match="misses by 5"):
        process.find_mode({"u": 3, "power": 25})
    with pytest.raises(rto.DataError, match=r"no term of .*'band\.choice'"):
        process.find_mode({"u": 3.5})


@pytest.mark.parametrize(
    "adaptation", [rto.TwoStep, lambda: rto.ModifierAdaptation(gradients=False)]
)
def test_a_wrong_model_comes_to_rest_at_the_plants_threshold(adaptation):
    plant = rto.SimulatedPlant(power_plant(1.8), noise=0)
    loop = rto.Loop(power_plant(), plant, adaptation=adaptation())
    assert loop.run(9)[-1].readings["u"] == pytest.approx(math.sqrt(50 / 1.8), abs=1e-4)
    assert plant.truth[-1].mode["grid.choice"] == "grid.tier[0]"


def heater(**tags):
    """A heater whose two settings only its output or a status can tell apart."""
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(1, 10), initialize=2.0), pyo.Var()
    m.weak, m.strong = Disjunct(), Disjunct()
    m.weak.law, m.strong.law = (pyo.Constraint(expr=m.y == k * m.u) for k in (2, 3))
    m.setting = Disjunction(expr=[m.weak, m.strong])
    m.profit = pyo.Objective(expr=m.y, sense=pyo.maximize)
    sensors = {"y": m.y} | {name: make(m) for name, make in tags.items()}
    return rto.Process(m, inputs={"u": m.u}, measurements=sensors)


def test_terms_without_conditions_are_told_apart_by_the_sensors():
    process = heater()
    assert process.find_mode({"u": 4, "y": 8.3}) == {"setting": "weak"}
    assert process.find_mode({"u": 4, "y": 11.5}) == {"setting": "strong"}
    assert process.find_mode({"u": 4}) == {"setting": "strong"}


def test_status_tags():
    process = heater(weak=lambda m: m.weak.indicator_var)
    assert process.find_mode({"u": 4, "y": 12, "weak": True}) == {"setting": "weak"}
    assert process.find_mode({"u": 4, "y": 8, "weak": 0}) == {"setting": "strong"}
    assert process.find_mode({"u": 4, "y": 8, "weak": None}) == {"setting": "weak"}
    with pytest.raises(rto.DataError, match=r"'weak' reads 0\.5"):
        process.find_mode({"u": 4, "weak": 0.5})
    coded = heater(
        code=lambda m: 3 * m.weak.binary_indicator_var + 7 * m.strong.binary_indicator_var
    )
    assert coded.find_mode({"u": 4, "code": 3}) == {"setting": "weak"}


def two_boilers(*, binary=False, **limits):
    """The first boiler is cheap to run once lit, and the second makes up the demand."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=4.0, mutable=True)
    m.a, m.b, m.fuel = pyo.Var(bounds=(0, 20), initialize=0.0), pyo.Var(), pyo.Var()
    m.header = pyo.Constraint(expr=m.a + m.b == m.demand)
    m.forward = pyo.Constraint(expr=m.b >= 0)
    if binary:
        m.lit = switch = pyo.Var(domain=pyo.Binary, initialize=0)
        m.least, m.most = (
            pyo.Constraint(expr=m.a >= 5 * m.lit),
            pyo.Constraint(expr=m.a <= 20 * m.lit),
        )
        m.burn = pyo.Constraint(expr=m.fuel == 8 * m.lit + m.a)
    else:
        m.off, m.on = Disjunct(), Disjunct()
        m.off.shut, m.off.burn = pyo.Constraint(expr=m.a == 0), pyo.Constraint(expr=m.fuel == 0)
        m.on.least, m.on.burn = (
            pyo.Constraint(expr=m.a >= 5),
            pyo.Constraint(expr=m.fuel == 8 + m.a),
        )
        m.state, switch = Disjunction(expr=[m.off, m.on]), m.on.indicator_var
    m.cost = pyo.Objective(expr=m.fuel + 2 * m.b)
    inputs = {"a": rto.Input(m.a, **limits), "lit": switch}
    sensors = {"fuel": rto.Measurement(m.fuel, std=0.01)}
    return rto.Process(m, inputs=inputs, measurements=sensors, disturbances={"demand": m.demand})


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("limits", "move"),
    [({}, None), ({"max_step": 2, "max_jump": 5}, None), ({}, rto.InputFilter(0.7))],
)
def test_a_switch_is_an_input(binary, limits, move):
    schedule = {2: {"demand": 15}, 14: {"demand": 7.5}}
    plant = rto.SimulatedPlant(two_boilers(binary=binary), start={"lit": 0}, schedule=schedule)
    frame = rto.Loop(two_boilers(binary=binary, **limits), plant, move=move).run(24).to_frame()
    assert frame.loc[[1, 13, 23], "lit"].tolist() == [0, 1, 0]
    assert frame.loc[[1, 13, 23], "a"].tolist() == pytest.approx([0, 15, 0], abs=1e-2)
    assert ((frame["lit"] == 1) == (frame["a"] >= 5 - 1e-6)).all()
    assert not frame["a"].between(1e-6, 5 - 1e-6).any()
    assert frame["a"].diff().abs().max() <= limits.get("max_jump", 20) + 1e-9
    assert frame.loc[13, "mode.lit" if binary else "mode.state"] == ("1" if binary else "on")


class Scripted:
    def __init__(self, *readings, manual=()):
        self.readings, self.manual, self.written = list(readings), manual, []

    def read(self):
        return self.readings.pop(0)

    def write(self, setpoints):
        self.written.append(setpoints)

    def status(self):
        return {"manual": self.manual}


def test_a_reading_that_fits_no_term_holds_the_cycle():
    plant = Scripted({"x": 6.0}, {"x": 8.0}, {"x": 8.0})
    held, _, moved = rto.Loop(two_traps.process(two_traps.forbidden_band()), plant).run(3)
    assert (held.status, moved.status) == ("held", "moved")
    assert "no term of 'band' fits: 'low' needs x <= 4.5, and misses by 1.5" in held.reason
    assert plant.written == [pytest.approx({"x": 4})]


def test_an_infeasible_problem_holds_the_cycle():
    loop = rto.Loop(two_traps.process(two_traps.forbidden_band()), Scripted({"x": 8.0}, {"x": 8.0}))
    loop.set_bounds({"x": (5, 6)})
    record = loop.step()
    assert (record.status, record.mode) == ("held", {"band": "high"})
    assert "the solve failed" in record.reason
    loop.set_bounds({"x": (3, 8)})
    assert loop.step().setpoints == pytest.approx({"x": 4})


def test_an_input_in_manual_may_read_just_outside_its_term():
    m = two_traps.forbidden_band()
    m.z = pyo.Var(bounds=(0, 1), initialize=0.0)
    m.cost.expr += (m.z - 0.5) ** 2
    process = rto.Process(m, inputs={"x": m.x, "z": m.z}, mode_tolerance=1e-3)
    record = rto.Loop(process, Scripted({"x": 6.997, "z": 0.0}, manual=["x"])).step()
    assert record.setpoints == pytest.approx({"z": 0.5})


def test_a_fee_that_inequalities_hold_and_a_free_binary():
    m = pyo.ConcreteModel()
    m.x, m.fee = pyo.Var(bounds=(0, 10), initialize=1.0), pyo.Var(domain=pyo.NonNegativeReals)
    m.hired = pyo.Var(domain=pyo.Binary)
    m.needs_help = pyo.Constraint(expr=m.x <= 8 + 2 * m.hired)
    m.tariff = Disjunction(expr=[[m.x <= 4], [m.x >= 4, m.fee >= 3, m.fee >= m.x - 2]])
    m.cost = pyo.Objective(expr=m.fee + 10 * m.hired)
    process = rto.Process(m, inputs={"x": m.x})
    costs = [process.simulate({"x": x}).objective for x in (2, 4.5, 7, 9)]
    assert costs == pytest.approx([0, 3, 5, 17], abs=1e-6)


def test_a_term_that_leaves_a_state_open_is_named():
    m = two_traps.fixed_cost()
    m.a, m.b = pyo.Var(), pyo.Var()
    m.free.loose = pyo.Constraint(expr=m.a == m.b)
    m.charged.tight = pyo.ConstraintList(rule=lambda _: iter([m.a == m.x, m.b == m.x]))
    with pytest.raises(rto.ModelError, match="In the term 'free'"):
        two_traps.process(m).simulate()


def two_routes():
    """Two far-apart ways to run, whose profits differ only through an estimated yield."""
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(0, 10), initialize=2.0), pyo.Var()
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.law = pyo.Constraint(expr=m.y == m.k * m.u)
    m.extra, m.price = pyo.Var(), pyo.Param(initialize=-5.0, mutable=True)
    m.route = Disjunction(
        expr=[
            [m.u <= 4, m.extra == -((m.u - 1.5) ** 2)],
            [m.u >= 6, m.extra == m.price - 6 - (m.u - 7.5) ** 2],
        ]
    )
    m.profit = pyo.Objective(expr=m.y + m.extra, sense=pyo.maximize)
    sensors = {"y": rto.Measurement(m.y, std=0.1)}
    roles = {"parameters": {"k": m.k}, "disturbances": {"price": m.price}}
    return rto.Process(m, inputs={"u": m.u}, measurements=sensors, **roles)


@pytest.mark.parametrize("gate", [rto.OverlapTest, rto.HotellingTest, rto.ProfitTest])
@pytest.mark.parametrize(("gain", "u"), [(0.05, 2), (3.0, 8)])
def test_a_gate_judges_a_change_of_mode_by_its_gain(gate, gain, u):
    """The gain's standard deviation is 0.3: six units of ``u`` times 0.05 in ``k``."""
    plant = rto.SimulatedPlant(two_routes(), noise=0, schedule={2: {"price": gain}})
    history = rto.Loop(two_routes(), plant, analysis=gate()).run(4)
    assert history[-1].readings["u"] == pytest.approx(u, abs=1e-4), history[2].reason


def test_a_lock_takes_the_plant_to_its_term():
    process = two_traps.process()
    loop = rto.Loop(process, rto.SimulatedPlant(process))
    loop.run(2)
    process.model.charged.indicator_var.fix(True)
    assert loop.run(2)[-1].readings["x"] == pytest.approx(10)
    process.model.charged.indicator_var.fix(False)
    record = loop.step()
    assert (record.mode, record.objective) == ({"tariff": "charged"}, pytest.approx(10))
    assert record.setpoints == pytest.approx({"x": 5})


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_model_that_the_user_has_transformed(transformation):
    m = two_traps.fixed_cost()
    pyo.TransformationFactory(transformation).apply_to(m)
    process = two_traps.process(m)
    assert process.optimize().objective == pytest.approx(8)
    assert process.simulate({"x": 7}).objective == pytest.approx(11.05)


def test_an_indicator_without_a_value_follows_from_the_other_inputs():
    m = two_traps.forbidden_band()
    process = rto.Process(m, inputs={"x": m.x, "high": m.high.indicator_var})
    assert process.simulate().inputs == {"x": 8, "high": 1}
    record = rto.Loop(process, rto.SimulatedPlant(process)).step()
    assert record.setpoints == pytest.approx({"x": 4, "high": 0})


def test_an_integer_input_that_only_the_objective_uses():
    m = pyo.ConcreteModel()
    m.fans = pyo.Var(domain=pyo.Integers, bounds=(0, 9), initialize=8)
    m.cost = pyo.Objective(expr=(m.fans - 2.4) ** 2)
    process = rto.Process(m, inputs={"fans": rto.Input(m.fans, max_step=2.5)})
    frame = rto.Loop(process, rto.SimulatedPlant(process)).run(5).to_frame()
    assert frame["fans"].tolist() == [8, 6, 4, 2, 2]
    assert frame["mode.fans"].tolist() == list("86422")
