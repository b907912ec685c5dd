"""Units that switch: who may jump, limits that bind only while one runs, and finding the mode."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.blocks import Contract, DisjointRegions

BOTH = ("a", "b")


def trains(*, fee=None, hottest=None, heating=0.05, valves=False):
    """Two trains, each off or at 750 to 1,500. The profit of a has the slope 0.3 - 3e-4 F."""
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=0.1, mutable=True)
    m.heating = pyo.Param(initialize=heating, mutable=True)
    m.F = pyo.Var(BOTH, initialize=1000, bounds=(0, 1500))
    m.Q, m.kW, m.T = (pyo.Var(BOTH, initialize=x) for x in (450, 1300, 70))
    m.on, m.off = Disjunct(BOTH), Disjunct(BOTH)
    for k, gain in zip(BOTH, (0.5, 0.45), strict=True):
        on = m.on[k]
        on.least = pyo.Constraint(expr=m.F[k] >= 750)
        on.made = pyo.Constraint(expr=m.Q[k] == gain * m.F[k] - 5e-5 * m.F[k] ** 2)
        on.used = pyo.Constraint(expr=m.kW[k] == 100 + 1.2e-3 * m.F[k] ** 2)
        on.warm = pyo.Constraint(expr=m.T[k] == 20 + m.heating * m.F[k])
        m.off[k].idle = pyo.ConstraintList(rule=[v[k] == 0 for v in (m.F, m.Q, m.kW)])
        m.off[k].steamed = pyo.Constraint(expr=m.T[k] == 150)  # far beyond the running limit
    m.train = Disjunction(BOTH, rule=lambda m, k: [m.on[k], m.off[k]])
    profit = 0.6 * sum(m.Q.values()) - m.price * sum(m.kW.values())
    if fee:
        m.grid = Contract(quantity=sum(m.kW.values()), threshold=2000, fee=fee)
        profit -= m.grid.cost
    if hottest:
        m.on["a"].cool = pyo.Constraint(expr=m.T["a"] <= hottest)
    if valves:
        m.opening = pyo.Var(BOTH, initialize=1000, bounds=(0, 1500))
        m.valve = pyo.Constraint(BOTH, rule=lambda m, k: m.F[k] == m.opening[k])
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def process_of(m, **options):
    moved = m.component("opening") or m.F
    sensors = {"Q": (m.Q, 3), "kW": (m.kW, 8), "T": (m.T, 0.1)}
    if m.on["a"].component("cool") is not None:
        options.setdefault("limits", {"cool": m.on["a"].cool})
    return rto.Process(
        m,
        inputs={"F": rto.Input(moved, max_step=100, max_jump=1100)},
        measurements={name: rto.Measurement(var, std=std) for name, (var, std) in sensors.items()},
        disturbances={"price": m.price},
        **options,
    )


def path(process, start, cycles, truth=None, **stages):
    plant = rto.SimulatedPlant(truth or process, start=start, noise=0)
    history = rto.Loop(process, plant, **stages).run(cycles)
    return plant.to_frame(), history


class TestJumps:
    def test_a_new_tier_lets_nothing_jump(self):
        frame, _ = path(process_of(trains(fee=1)), {"price": 0.03, "F[a]": 800, "F[b]": 800}, 9)
        assert frame[["F[a]", "F[b]"]].diff().abs().max().max() <= 100 + 1e-6
        assert frame["F[a]"].iloc[-1] == approx(1500)

    @pytest.mark.parametrize("valves", [False, True])
    def test_only_the_train_that_starts_jumps(self, valves):
        start = {"price": 0.05, "F[a]": 760, "F[b]": 0}
        frame, _ = path(process_of(trains(valves=valves)), start, 10)
        assert frame["F[b]"].iloc[1] >= 750 - 1e-6
        assert frame["F[a]"].diff().abs().max() <= 100 + 1e-6
        assert frame["F[a]"].iloc[-1] == approx(1500)

    def test_a_band_on_a_state_is_jumped_by_the_input_behind_it(self):
        m = pyo.ConcreteModel()
        m.u, m.other = (pyo.Var(bounds=(0, 10), initialize=1) for _ in range(2))
        m.speed = pyo.Var()
        m.drive = pyo.Constraint(expr=m.speed == 2 * m.u)
        m.band = DisjointRegions(quantity=m.speed, regions=[(0, 4), (10, 20)])
        m.cost = pyo.Objective(expr=(m.u - 6) ** 2 + (m.other - 9) ** 2)
        inputs = {v.name: rto.Input(v, max_step=1, max_jump=8) for v in (m.u, m.other)}
        frame, _ = path(rto.Process(m, inputs=inputs), {}, 12)
        assert frame["other"].diff().max() <= 1 + 1e-6
        assert frame[["u", "other"]].iloc[-1].tolist() == approx([6, 9])

    def test_a_binary_lets_its_own_flow_jump(self):
        m = pyo.ConcreteModel()
        m.u, m.other = (pyo.Var(bounds=(0, 10), initialize=0) for _ in range(2))
        m.runs = pyo.Var(domain=pyo.Binary, initialize=0)
        m.range = pyo.ConstraintList(rule=[m.u >= 4 * m.runs, m.u <= 10 * m.runs])
        m.cost = pyo.Objective(expr=(m.u - 6) ** 2 + (m.other - 3) ** 2)
        inputs = {v.name: rto.Input(v, max_step=1, max_jump=8) for v in (m.u, m.other)}
        frame, _ = path(rto.Process(m, inputs=inputs), {}, 6)
        assert frame["other"].diff().max() <= 1 + 1e-6
        assert frame["u"].iloc[-1] == approx(6)


class TestLimitsOfARunningUnit:
    @pytest.mark.parametrize("options", [{}, {"transformation": "gdp.bigm"}])
    def test_it_binds_only_while_the_term_holds(self, options):
        m = trains(hottest=65)
        process = process_of(m, **options)
        best = process.optimize()
        assert best.inputs["F[a]"] == approx(900)
        assert best.limits["cool"].price == approx((0.3 - 3e-4 * 900) / 0.05, rel=1e-4)
        best.load(m)
        assert m.T["a"].value == approx(65)
        assert process.simulate({"F[a]": 1200}).violations == approx({"cool": 15})
        assert not process.simulate({"F[a]": 0}).violations
        assert process.optimize({"price": 0.3}).inputs["F[a]"] == 0

    @pytest.mark.parametrize("stage", [None, rto.ModifierAdaptation])
    def test_a_plant_beyond_it_is_brought_back_by_its_own_readings(self, stage):
        truth = process_of(trains(hottest=65, heating=0.055))
        stages = {"adaptation": stage()} if stage else {}
        frame, history = path(process_of(trains(hottest=65)), {"F[a]": 1200}, 12, truth, **stages)
        assert not any("unknown" in record.reason for record in history)
        assert frame["T[a]"].tail(3).max() == approx(65, abs=0.3)

    def test_an_operator_can_move_it_and_it_can_be_bought(self):
        m = trains(hottest=65)
        process = process_of(m, limits={"cool": rto.Limit(m.on["a"].cool, penalty=0.3)})
        assert process.optimize().inputs["F[a]"] == approx((0.3 - 0.3 * 0.05) / 3e-4)
        loop = rto.Loop(process := process_of(m), plant := rto.SimulatedPlant(process, noise=0))
        loop.set_limits({"cool": 60})
        loop.run(3)
        assert plant.values["F[a]"] == approx(800)

    def test_in_a_nested_term_with_two_sides(self):
        m = pyo.ConcreteModel()
        m.x, m.wanted = pyo.Var(bounds=(0, 10), initialize=0), pyo.Param(initialize=9, mutable=True)
        m.on, m.off = Disjunct(), Disjunct()
        m.off.shut = pyo.Constraint(expr=m.x == 0)
        m.on.fire = Disjunction(expr=[[m.x >= 1, m.x <= 3], [m.x >= 5]])
        m.state = Disjunction(expr=[m.on, m.off])
        high = m.on.fire.disjuncts[1]
        high.draught = pyo.Constraint(expr=(36, m.x**2, 64))
        m.cost = pyo.Objective(expr=(m.x - m.wanted) ** 2)
        process = rto.Process(
            m, inputs={"x": m.x}, disturbances={"w": m.wanted}, limits={"draught": high.draught}
        )
        found = [process.optimize({"w": w}).inputs["x"] for w in (9, 5, 2, 0)]
        assert found == approx([8, 6, 2, 0], abs=1e-5)

    def test_it_needs_an_exclusive_disjunction(self):
        m = trains(hottest=65)
        m.train["a"].xor = False
        with pytest.raises(rto.ModelError, match="'cool' lies in 'on\\[a\\]'"):
            process_of(m)


def test_without_an_objective_a_unit_with_states_of_its_own_is_reconciled():
    m = trains()
    m.del_component(m.profit)
    m.on["a"].level = pyo.Var(bounds=(0, 1e4), initialize=1)
    m.on["a"].holdup = pyo.Constraint(expr=m.on["a"].level == 2 * m.F["a"])
    process = process_of(m, parameters={"heating": m.heating})
    readings = {"F[a]": 0, "F[b]": 1000, "T[a]": 150, "T[b]": 80}
    assert rto.reconcile(process, readings).parameters["heating"] == approx(0.06)


def test_the_model_finds_the_tier_that_a_search_finds(monkeypatch):
    rng, process = np.random.default_rng(0), process_of(trains(fee=1))
    points = [dict(zip(("F[a]", "F[b]"), rng.uniform(750, 1100, 2), strict=True)) for _ in range(8)]
    simulated = [process.find_mode(point) for point in points]
    monkeypatch.setattr("pyomo_rto.process.finder._FEW", 0)
    assert [process.find_mode(point) for point in points] == simulated
    assert len({mode["grid.choice"] for mode in simulated}) == 2


def test_back_off_keeps_the_plant_below_a_demand_charge():
    def share_beyond(**stages):
        plant = rto.SimulatedPlant(process_of(trains(fee=200)), seed=1, start={"F[b]": 800})
        history = rto.Loop(process_of(trains(fee=200)), plant, **stages).run(40)
        drawn = plant.to_frame()[["kW[a]", "kW[b]"]].sum(axis=1).tail(34)
        assert drawn.mean() == approx(2000, rel=0.02)
        return (drawn > 2000.001).mean(), history[-1].report

    assert share_beyond()[0] > 0.25
    share, report = share_beyond(analysis=rto.BackOff(0.99))
    assert share < 0.05
    assert 0 < report["back_off.grid.tier[0].upper"] < 3 * 8 * 2**0.5


def test_back_off_closes_no_narrow_piece_of_a_curve():
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(100, 104), initialize=101), pyo.Var(bounds=(90, 110))
    m.flow = pyo.Constraint(expr=m.y == m.u)
    points = [None, *range(96, 109), None]
    m.curve = rto.blocks.Piecewise(
        argument=m.y, breakpoints=points, pieces=[lambda y: (y - 102.5) ** 2] * 14
    )
    m.cost = pyo.Objective(expr=m.curve.value)
    process = rto.Process(m, inputs={"u": m.u}, measurements={"y": rto.Measurement(m.y, std=2)})
    plant = rto.SimulatedPlant(process, noise=0)
    rto.Loop(process, plant, analysis=rto.BackOff()).run(2)
    assert plant.values["u"] == approx(102.5, abs=1e-4)


def test_a_failed_solve_names_its_step_and_a_remedy():
    plant, m = rto.SimulatedPlant(process_of(trains())), trains()
    m.supply = pyo.Constraint(expr=sum(m.F.values()) == 4000)
    reason = rto.Loop(process_of(m), plant).step().reason
    assert "while seeking the optimum" in reason and "widen the inputs' bounds" in reason
    assert "'supply'" in reason
