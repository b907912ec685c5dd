import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_rto as rto
from pyomo_rto.models import noisy_reactor, williams_otto
from pyomo_rto.stages import Hold, Verdict

GATES = [rto.OverlapTest, rto.HotellingTest, rto.ProfitTest]
STD = 0.1


def bowl(size=2, *, bounds=(-5, 5), limit=None, max_step=None, unit=1.0, coupling=0.0, **options):
    """The best ``u`` is ``k``, which each reading gives with an error of STD.

    With ``limit``, ``u[0] + k[0]`` may not exceed it. ``unit`` rescales the inputs and the profit.
    """
    m, indices = pyo.ConcreteModel(), range(size)
    m.u = pyo.Var(indices, bounds=[None if x is None else unit * x for x in bounds], initialize=0)
    m.k = pyo.Param(indices, initialize=1.0, mutable=True)
    m.y = pyo.Var(indices, initialize=1.0)
    u = [m.u[i] / unit for i in indices]
    m.balance = pyo.Constraint(indices, rule=lambda m, i: m.y[i] == u[i] + m.k[i])
    loss = sum((1 + 3 * (i % 2)) * (u[i] - m.k[i]) ** 2 for i in indices)
    loss += coupling * sum((u[i] - m.k[i]) * math.sin(i) for i in indices) ** 2
    m.profit = pyo.Objective(expr=-loss / unit, sense=pyo.maximize)
    if limit is not None:
        m.limit = pyo.Constraint(expr=m.y[0] <= limit)
    return rto.Process(
        m,
        inputs={f"u{i}": rto.Input(m.u[i], max_step=max_step) for i in indices},
        measurements={f"y{i}": rto.Measurement(m.y[i], std=STD) for i in indices},
        parameters={f"k{i}": m.k[i] for i in indices},
        **options,
    )


def after_a_change(process, gate, change, cycles=2, **options):
    """Run on a noise-free plant that changes at its second reading."""
    plant = rto.SimulatedPlant(process, noise=0, schedule={1: change})
    return rto.Loop(process, plant, analysis=gate, **options).run(cycles), plant


class Never:
    def judge(self, cycle):
        return Verdict(False, "never")


class Holding:
    def judge(self, cycle):
        raise Hold("not now")


class Once:
    def judge(self, cycle):
        return cycle.target is None


@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e5])
@pytest.mark.parametrize(
    ("kind", "test", "statistic", "threshold"),
    [
        (rto.OverlapTest, "overlap", 25 / 4, stats.chi2.ppf(0.5, 2)),
        (rto.HotellingTest, "Hotelling", 25, stats.chi2.ppf(0.95, 2)),
        (rto.ProfitTest, "profit", 0.73 / (2 * STD * math.hypot(0.3, 1.6)), stats.norm.ppf(0.95)),
    ],
)
def test_the_statistics_have_their_closed_forms(kind, test, statistic, threshold, unit):
    history, _ = after_a_change(bowl(unit=unit), kind(), {"k0": 1.3, "k1": 0.6})
    report = history[1].report
    assert (history[1].status, report["gate.test"]) == ("moved", test)
    assert report["gate.threshold"] == pytest.approx(threshold)
    if test == "overlap":  # the search has stopped early
        assert threshold < report["gate.lower_bound"] <= statistic
        assert report["gate.upper_bound"] >= statistic * (1 - 1e-4)
    else:
        assert report["gate.statistic"] == pytest.approx(statistic, rel=1e-4)


@pytest.mark.parametrize("kind", GATES)
def test_a_change_within_the_noise_is_held_unless_the_gate_is_off(kind):
    for gate, status in ((kind(), "held"), (kind(0), "moved")):
        history, _ = after_a_change(bowl(), gate, {"k0": 1.1})
        assert [record.status for record in history] == ["moved", status]


@pytest.mark.parametrize("kind", GATES)
def test_another_solver_reaches_the_same_statistic(kind, ipopt):
    exact, rough = (
        after_a_change(bowl(solver=solver), kind(), {"k0": 1.3, "k1": 0.6})[0][1].report
        for solver in ("rto.ipopt", "ipopt")
    )
    assert rough["gate.test"] == exact["gate.test"]
    assert rough["gate.statistic"] == pytest.approx(exact["gate.statistic"], rel=1e-2)


def test_the_papers_thresholds_pass_an_unchanged_plant_at_the_known_rates():
    covariance, hessian = [[0.00617, 0.05116], [0.05116, 4.2162]], [[44.4, -3.1], [-3.1, 0.53]]
    pairs = np.random.default_rng(0).multivariate_normal([0, 0], covariance, (2000, 2))
    optima = [[rto.UncertainOptimum(m, covariance, hessian) for m in pair] for pair in pairs]
    c = np.array([rto.overlap(a, b).c for a, b in optima])
    passed = [np.mean(c > stats.chi2.ppf(level, 2)) for level in (0.5, 0.7)]
    assert [*passed, np.mean(4 * c > 5.991)] == pytest.approx([0.25, 0.09, 0.224], abs=0.03)


@pytest.mark.parametrize(
    ("kind", "limit", "expected"),
    [
        (rto.OverlapTest, None, stats.chi2.isf(0.05, 1) / 2),
        (rto.HotellingTest, None, 2 * stats.chi2.isf(0.05, 1)),
        (rto.ProfitTest, None, stats.norm.isf(0.025) / math.sqrt(2)),
        (rto.ProfitTest, -60, stats.norm.isf(0.025) * math.sqrt(2)),
    ],
)
def test_a_rate_gives_the_threshold_for_the_difference_of_two_estimates(kind, limit, expected):
    history, _ = after_a_change(
        bowl(1, bounds=(-99, 9), limit=limit), kind(needless_moves=0.05), {}
    )
    assert history[1].report["gate.threshold"] == pytest.approx(expected, rel=0.03)


def test_the_rate_of_needless_moves_is_the_one_asked_for():
    gates, verdicts = [kind(needless_moves=0.2) for kind in GATES], []

    class EachAgainstTheLast:
        def setup(self, optimizer):
            for gate in gates:
                gate.setup(optimizer)

        def judge(self, cycle):
            verdicts.append([gate.judge(cycle).accept for gate in gates])
            gates[0].accepted(cycle)
            return True

    process = bowl()
    rto.Loop(process, rto.SimulatedPlant(process), analysis=EachAgainstTheLast()).run(301)
    assert np.mean(verdicts[1:], axis=0) == pytest.approx([0.2] * 3, abs=0.075)


def test_the_overlap_allows_for_bounds():
    history, _ = after_a_change(bowl(bounds=(-5, 0.5)), rto.OverlapTest(), {"k0": 2, "k1": 3})
    assert history[1].report["gate.test"] == "overlap" and history[1].status == "held"
    history, _ = after_a_change(bowl(1, bounds=(-5, 1.1)), rto.OverlapTest(0.9), {"k0": 3})
    assert history[1].report["gate.statistic"] == pytest.approx(1.0)  # 1.1 is one std away


def saddle():
    m = pyo.ConcreteModel()
    m.u, m.v = (pyo.Var(bounds=(-1, 2), initialize=0.5) for _ in range(2))
    m.k = pyo.Param([0, 1], initialize=1.0, mutable=True)
    m.profit = pyo.Objective(expr=m.k[1] * m.v**2 - (m.u - m.k[0]) ** 2, sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={"u": m.u, "v": m.v},
        measurements={f"y{i}": rto.Measurement(m.k[i] + m.u, std=STD) for i in m.k},
        parameters={f"k{i}": m.k[i] for i in m.k},
    )


def one_parameter():
    m = pyo.ConcreteModel()
    m.u, m.v = (pyo.Var(bounds=(-5, 5), initialize=0.5) for _ in range(2))
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.cost = pyo.Objective(expr=(m.u - m.k) ** 2 + (m.v - m.k) ** 2)
    sensors = {"y": rto.Measurement(m.k + m.u, std=STD)}
    return rto.Process(m, inputs={"u": m.u, "v": m.v}, measurements=sensors, parameters={"k0": m.k})


@pytest.mark.parametrize(
    ("kind", "build", "why"),
    [
        (rto.OverlapTest, saddle, "no unconstrained optimum"),
        (rto.OverlapTest, one_parameter, "singular"),
        (rto.OverlapTest, lambda: bowl(limit=0.5), "on the limit 'limit'"),
        (rto.HotellingTest, saddle, "on a bound"),
        (rto.HotellingTest, one_parameter, "singular"),
    ],
)
def test_the_profit_test_decides_where_the_papers_cannot(kind, build, why):
    for k0, status in ((0.95, "held"), (0.4, "moved")):
        record = after_a_change(build(), kind(), {"k0": k0})[0][1]
        assert (record.status, record.report["gate.test"]) == (status, "profit")
        assert why in record.report["gate.fallback"] and why in record.reason


def test_new_room_from_the_operator_is_used():
    process = bowl()
    plant = rto.SimulatedPlant(process, noise=0)
    loop = rto.Loop(process, plant, analysis=rto.OverlapTest())
    loop.set_bounds({"u0": (-5, 0)})
    loop.run(2)
    loop.set_bounds({"u0": (-5, 5)})
    assert loop.step().setpoints == pytest.approx({"u0": 1, "u1": 1})


@pytest.mark.parametrize("size", [20, 50])
def test_out_of_time_the_gate_gives_both_bounds_and_falls_back(size):
    generator = np.random.default_rng(0)
    start, change = (
        {f"k{i}": x for i, x in enumerate(1 + 0.25 * generator.normal(size=size))} for _ in "ab"
    )
    process = bowl(size, bounds=(0, 1), coupling=3.0)
    plant = rto.SimulatedPlant(process, noise=0, start=start, schedule={1: change})
    loop = rto.Loop(process, plant, analysis=rto.OverlapTest(1e-3, time_limit=1e-6))
    record = loop.run(2)[1]
    report = record.report
    assert "could not decide" in record.reason and report["gate.test"] == "profit"
    assert report["gate.lower_bound"] <= stats.chi2.ppf(1e-3, size) < report["gate.upper_bound"]


def test_the_reference_is_the_last_optimum_that_every_gate_accepted():
    class NotSecond:
        def judge(self, cycle):
            return cycle.number != 1

    history, _ = after_a_change(bowl(), [rto.OverlapTest(), NotSecond()], {"k0": 2.0}, 4)
    assert [record.status for record in history] == ["moved", "held", "moved", "held"]


def test_a_slow_drift_adds_up_to_a_move():
    process = bowl()
    plant = rto.SimulatedPlant(process, noise=0, schedule=lambda n: {"k0": 1 + 0.05 * n})
    history = rto.Loop(process, plant, analysis=rto.OverlapTest()).run(11)
    assert [record.cycle for record in history if record.status == "moved"] == [0, 5, 10]


@pytest.mark.parametrize("kind", GATES)
@pytest.mark.parametrize("slow", ["filter", "step limit"])
def test_a_noise_free_plant_arrives_at_the_accepted_target(kind, slow):
    process = bowl(max_step=0.15 if slow == "step limit" else None)
    move = rto.InputFilter(0.6) if slow == "filter" else None
    history, plant = after_a_change(process, kind(), {"k0": 2.0}, 20, move=move)
    assert plant.truth[-1].inputs == pytest.approx({"u0": 2, "u1": 1}, abs=1e-6)
    assert sum(record.report["gate.accepted"] for record in history) == 2
    assert history[-1].status == "held"


def test_a_noisy_plant_arrives_and_rests_at_a_target_on_a_limit():
    process = bowl(limit=0.5)
    plant = rto.SimulatedPlant(process, start={"u0": -3.0})
    history = rto.Loop(process, plant, analysis=Once(), move=rto.InputFilter(0.6)).run(150)
    frame = history.to_frame()
    assert frame["gate.accepted"].sum() <= 6
    for _, spell in frame.groupby(frame["gate.accepted"].cumsum()):
        assert (spell["status"].iloc[15:] == "held").all()
        assert np.allclose(spell["u0"].iloc[15:], spell["target.u0"].iloc[15:], atol=1e-5)
    assert (frame["status"] == "held").mean() > 0.5


@pytest.mark.parametrize("kind", [Never, Holding, Once, *GATES])
@pytest.mark.parametrize(
    "excesses",
    [[3.1], [2.1, 2.2], [0.3, 0.1, 0.4, 0.2, 0.3], [0, 0.01], [0.01, 0.01]],
    ids=["large", "large in the mean", "lasting", "after no noise", "repeated"],
)
def test_no_gate_keeps_a_limit_violated(kind, excesses):
    process, cycles = bowl(limit=0.5), len(excesses)
    schedule = {n: {"k0": 1 + STD * x} for n, x in enumerate(excesses, 1)}
    plant = rto.SimulatedPlant(process, noise=0, start={"u0": -0.5, "u1": 1.0}, schedule=schedule)
    history = rto.Loop(process, plant, analysis=kind()).run(cycles + 2)
    assert plant.truth[cycles].violations and not plant.truth[-1].violations
    assert [record.cycle for record in history if record.report.get("gate.test") == "limit"] == [
        cycles
    ]
    assert "the limit 'limit' is violated" in history[cycles].reason


def test_a_violation_is_named_even_if_the_gate_accepts():
    record = after_a_change(bowl(limit=0.5), rto.ProfitTest(), {"k0": 1.5, "k1": 4})[0][1]
    assert record.report["gate.test"] == "profit"
    assert "the limit 'limit' is violated; the predicted gain" in record.reason


def test_a_level_counts_the_noise_of_an_active_limit_twice():
    history, _ = after_a_change(bowl(1, bounds=(-99, 9), limit=-60), rto.ProfitTest(), {})
    expected = math.sqrt(2) * stats.norm.ppf(0.95)
    assert history[1].report["gate.threshold"] == pytest.approx(expected, rel=1e-3)


def side_line(std=None, least=0.0, meter=False):
    """The best feed is ``price * k - 2``, and without feed nothing shows ``k``."""
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(least, 10), initialize=2), pyo.Var(initialize=1)
    m.k, m.price = (pyo.Param(initialize=x, mutable=True) for x in (2.0, 3.0))
    m.made = pyo.Constraint(expr=m.y == m.k * m.u)
    m.storage = pyo.Constraint(expr=m.y <= 12)
    m.profit = pyo.Objective(expr=m.price * m.y - 2 * m.u - m.u**2 / 2, sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={"u": m.u},
        measurements={"y": rto.Measurement(m.y, std=STD)}
        | ({"flow": rto.Measurement(m.u, std=0.02)} if meter else {}),
        parameters={"k": rto.Parameter(m.k, std=std)},
        disturbances={"price": m.price},
    )


@pytest.mark.parametrize("kind", GATES)
@pytest.mark.parametrize("std", [None, 3.0])
@pytest.mark.parametrize(("least", "meter"), [(0, False), (0, True), (0.01, False)])
def test_a_gate_restarts_an_input_whose_parameter_hardly_shows_at_rest(kind, std, least, meter):
    process = side_line(std, least, meter)
    plant = rto.SimulatedPlant(process, schedule={2: {"price": 0.5}, 6: {"price": 3}})
    history = rto.Loop(process, plant, analysis=kind()).run(7)
    assert [record.status for record in history][3:] == ["held"] * 3 + ["moved"]
    assert history[5].readings["u"] == pytest.approx(least, abs=1e-7)
    assert history[6].setpoints["u"] == pytest.approx(4, abs=0.2)


def test_a_trickle_does_not_spoil_an_estimate_unless_it_contradicts_it():
    process, schedule = side_line(least=0.05), {2: {"price": 0.05}, 12: {"k": 14.0}}
    history = rto.Loop(process, rto.SimulatedPlant(process, schedule=schedule)).run(15)
    assert [history[n].estimates["k"] for n in range(12)] == pytest.approx([2] * 12, abs=0.15)
    assert history[11].report["std.k"] == pytest.approx(STD / 0.05, rel=1e-3)
    assert history[-1].estimates["k"] == pytest.approx(14, abs=3 * STD / 0.05)


@pytest.mark.parametrize("kind", GATES)
def test_a_tight_prior_does_not_turn_a_gate_off(kind):
    process = side_line(0.002)
    history = rto.Loop(process, rto.SimulatedPlant(process), analysis=kind()).run(20)
    assert [record.cycle for record in history if record.status == "moved"] == [0]


def test_a_control_limit_of_zero_turns_the_gate_off():
    history, _ = after_a_change(bowl(limit=0.5), rto.HotellingTest(ucl=0), {"k0": 0.99})
    assert history[1].status == "moved"


def test_back_off_still_allows_for_a_parameter_that_no_reading_shows():
    process = side_line(0.1)
    plant = rto.SimulatedPlant(process, noise=0, start={"u": 0})
    report = rto.Loop(process, plant, analysis=rto.BackOff(0.9)).step().report
    expected = stats.norm.ppf(0.9) * math.hypot(4 * 0.1, STD)
    assert report["back_off.storage"] == pytest.approx(expected, rel=1e-3)


def test_a_limit_that_cannot_be_met_does_not_defeat_the_gate():
    process = bowl(limit=-10)
    history = rto.Loop(process, rto.SimulatedPlant(process), analysis=Never()).run(15)
    assert history[0].setpoints["u0"] == pytest.approx(-5)
    assert [record.status for record in history[1:]] == ["held"] * 14


def product():
    """Only the product of ``a`` and ``b`` shows in the readings."""
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(0.5, 9), initialize=2), pyo.Var(initialize=8)
    m.a, m.b = (pyo.Param(initialize=2.0, mutable=True) for _ in range(2))
    m.gain = pyo.Constraint(expr=m.y == m.a * m.b * m.u)
    m.profit = pyo.Objective(expr=m.y - m.u**2, sense=pyo.maximize)
    sensors = {"y": rto.Measurement(m.y, std=STD)}
    return m, {"inputs": {"u": m.u}, "measurements": sensors}


@pytest.mark.parametrize("kind", GATES)
def test_parameters_that_cannot_be_told_apart_are_judged_by_their_product(kind):
    m, tags = product()
    both = rto.Process(m, **tags, parameters={"a": m.a, "b": m.b})
    alone = rto.Process(m, **tags, parameters={"a": m.a})
    for a, status in ((2.01, "held"), (2.5, "moved")):
        record, expected = (after_a_change(p, kind(), {"a": a})[0][1] for p in (both, alone))
        assert record.status == status and "'a', 'b'" in record.reason
        statistic = expected.report["gate.statistic"]
        assert record.report["gate.statistic"] == pytest.approx(statistic, rel=1e-2)


@pytest.mark.parametrize("kind", GATES)
def test_an_estimate_on_its_bound_is_not_taken_for_certain(kind):
    m, tags = product()
    process = rto.Process(m, **tags, parameters={"a": rto.Parameter(m.a, bounds=(0, 2.01))})
    record = after_a_change(process, kind(), {"a": 2.02})[0][1]
    assert record.status == "held" and "on a bound" in record.reason
    assert 0 < record.report["gate.statistic"] < record.report["gate.threshold"]


@pytest.mark.parametrize("variance", [math.nan, -1.0])
def test_a_meaningless_covariance_holds_the_cycle_by_name(variance):
    class Wrong(rto.TwoStep):
        def adapt(self, cycle):
            super().adapt(cycle)
            cycle.uncertainty, cycle.covariance = None, cycle.covariance * variance

    history, _ = after_a_change(bowl(), rto.ProfitTest(), {"k0": 2.0}, adaptation=Wrong())
    assert history[1].status == "held" and history[1].reason.startswith("covariance")


def test_a_restarted_loop_decides_as_one_that_never_stopped():
    def build():
        plant = noisy_reactor.plant(seed=2)
        return plant, noisy_reactor.loop(noisy_reactor.process(), plant)

    (plant, whole), (other, resumed) = build(), build()
    whole.run(3)
    other.set_state(plant.get_state())
    resumed.set_state(json.loads(json.dumps(whole.get_state(), allow_nan=False)))
    for _ in range(8):
        ours, theirs = resumed.step(), whole.step()
        assert ours.status == theirs.status and ours.report["gate.test"] == "overlap"
        assert ours.report["gate.statistic"] == pytest.approx(theirs.report["gate.statistic"], 1e-4)


def test_modifier_adaptation_behind_a_gate_keeps_probing_and_finds_the_optimum():
    plant, best = williams_otto.plant(), williams_otto.true_process().optimize().objective
    stages = {"adaptation": rto.ModifierAdaptation(), "analysis": rto.ProfitTest()}
    frame = rto.Loop(williams_otto.process(), plant, **stages).run(60).to_frame()
    rejected = frame[frame["gate.accepted"] == 0]
    assert len(rejected) >= 30 and rejected["reason"].str.contains("probe").any()
    assert plant.to_frame()["objective"].iloc[-15:].mean() > best - 1.5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rto.OverlapTest(1.0), "level must be"),
        (lambda: rto.OverlapTest(-0.1), "level must be"),
        (lambda: rto.OverlapTest("0.5"), "level must be"),
        (lambda: rto.OverlapTest(time_limit=-1), "time_limit must be"),
        (lambda: rto.OverlapTest(fallback=0.9), "fallback must be"),
        (lambda: rto.HotellingTest(5.991), "level must be"),
        (lambda: rto.HotellingTest(ucl=math.nan), "ucl must be"),
        (lambda: rto.HotellingTest(0.9, ucl=6), "only one of"),
        (lambda: rto.ProfitTest(math.nan), "level must be"),
        (lambda: rto.ProfitTest(needless_moves=5), "needless_moves must be"),
        (lambda: rto.ProfitTest(0.9, needless_moves=0.05), "not both"),
        (lambda: rto.BackOff(1), "probability must be"),
        (lambda: rto.BackOff(0.05), "Did you mean 0.95"),
        (lambda: after_a_change(bowl(limit=1), rto.BackOff({"limits": 0.9}), {}), "mean 'limit'"),
    ],
)
def test_bad_settings_are_refused_by_name(build, message):
    with pytest.raises(rto.ModelError, match=message):
        build()


@pytest.mark.parametrize("gate", [None, rto.ProfitTest()])
def test_back_off_is_a_multiple_of_the_limits_standard_deviation(gate):
    stages = [stage for stage in (gate, rto.BackOff(0.9)) if stage]
    history, plant = after_a_change(bowl(limit=0.5), stages, {}, 3)
    margin = stats.norm.ppf(0.9) * STD
    assert history[0].report["back_off.limit"] == pytest.approx(margin, rel=1e-4)
    assert plant.truth[-1].outputs["y0"] == pytest.approx(0.5 - margin, rel=1e-4)
    assert history[-1].status == "held" and "limit" in history[-1].prices


def test_back_off_for_95_percent_on_the_constrained_reactor():
    plant = williams_otto.plant(constrained=True)
    process = williams_otto.true_process(constrained=True)
    rto.Loop(process, plant, analysis=rto.BackOff(0.95)).run(302)
    for name in ("limit_A", "limit_G"):
        assert 0.02 <= np.mean([name in truth.violations for truth in plant.truth[2:]]) <= 0.08


@pytest.mark.parametrize("kind", GATES)
@pytest.mark.parametrize(
    "restriction", [{"bounds": {"u0": (-5, 0), "u1": (-5, 0)}}, {"manual": ["u0", "u1"]}]
)
def test_the_plant_returns_to_the_optimum_when_the_operator_lets_go(kind, restriction):
    process, status = bowl(), {}
    plant = rto.SimulatedPlant(process, noise=0)
    plant.status = lambda: status
    loop = rto.Loop(process, plant, analysis=kind())
    loop.run(2)
    status.update(restriction)
    plant.write({"u0": 0.0, "u1": 0.0})
    loop.run(2)
    status.clear()
    assert loop.step().setpoints == pytest.approx({"u0": 1, "u1": 1})


@pytest.mark.parametrize(("shift", "status"), [(1.5 * STD, "held"), (1.8 * STD, "moved")])
def test_a_violation_that_uses_up_the_back_off_overrules_the_gate_at_once(shift, status):
    gates = [rto.BackOff(0.95), Once()]
    history, plant = after_a_change(bowl(limit=0.5), gates, {"k0": 1 + shift}, cycles=3)
    assert history[1].status == status
    assert not plant.truth[2].violations
