import dataclasses
import json
import math

import boiler
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.loop.cases import edits
from pyomo_rto.models import chemostat, mill, three_processes, williams_otto


def reactor(**options):
    return williams_otto.process(constrained=True), williams_otto.plant(constrained=True), options


def network(**options):
    return three_processes.process(), three_processes.plant(), options


def wear(m):
    block = pyo.Block(concrete=True)
    block.now = pyo.Param(initialize=0.0, mutable=True)
    block.cool = pyo.Constraint(expr=m.x["G"] <= 0.05 + 1e-4 * block.now)
    block.penalty = 0.5 * (m.T - block.now) ** 2
    block.update = lambda cycle: block.now.set_value(cycle.inputs["T"])
    return block


def modifiers(gradients=None):
    return rto.ModifierAdaptation(gradients=gradients) if gradients else rto.ModifierAdaptation()


SETUPS = {
    "two-step": lambda: reactor(analysis=[rto.BackOff(0.95), rto.ProfitTest()]),
    "as published": lambda: reactor(adaptation=rto.TwoStep(bias=False)),
    "modifiers": lambda: reactor(adaptation=modifiers(), analysis=rto.BackOff(0.95)),
    "differences": lambda: reactor(adaptation=modifiers(rto.FiniteDifferences())),
    "Broyden": lambda: reactor(adaptation=modifiers(rto.BroydenGradients())),
    "dual": lambda: reactor(adaptation=modifiers(rto.DualGradients())),
    "nested": lambda: reactor(adaptation=rto.NestedModifierAdaptation()),
    "ISOPE": lambda: reactor(adaptation=rto.ISOPE()),
    "moves": lambda: reactor(move=[rto.MovePenalty(0.3), rto.MoveModeration()]),
    "a block": lambda: reactor(blocks=wear),
    "modes": lambda: network(),
    "modes and modifiers": lambda: network(adaptation=modifiers(), move=rto.MovePenalty(0.3)),
    "transients": lambda: (
        chemostat.process(),
        chemostat.plant(),
        {"adaptation": modifiers(rto.TransientGradients(settling_time=chemostat.SETTLING_TIME))},
    ),
}


def assert_repeats(process, history):
    solved = [record for record in history if record.optimum is not None]
    assert len(solved) >= 3
    for record in reversed(solved):
        again = rto.what_if(process, record)
        assert again.objective == approx(record.optimum, rel=1e-6, abs=1e-6)
        assert again.active_limits.keys() == record.prices.keys()
        assert "With no change" not in again.remark


@pytest.mark.parametrize("name", SETUPS)
def test_no_change_gives_the_recorded_optimum(name, tmp_path):
    process, plant, options = SETUPS[name]()
    with rto.Loop(process, plant, store=tmp_path / "run.db", **options) as loop:
        loop.run(7)
        assert_repeats(SETUPS[name]()[0], rto.History.load(tmp_path / "run.db"))


def test_with_a_horizon(tmp_path):
    with mill.loop(mill.process(), mill.plant()) as loop:
        loop.use_store(tmp_path / "run.db")
        loop.run(9)
    history = rto.History.load(tmp_path / "run.db")
    assert_repeats(mill.process(), history)
    assert "The latest plan has 24 periods, over 24 h" in rto.Report(history).html


def test_a_block_that_steers_the_moves():
    loop = three_processes.published_loop(three_processes.plant(noise=0))
    assert_repeats(loop.process, loop.run(7))


@pytest.fixture(scope="module")
def record():
    return rto.Loop(boiler.process(), boiler.plant()).run(3)[2]


@pytest.mark.parametrize(
    ("changes", "fuel", "air"),
    [
        ({"values": {"price": 4}}, 4 * 1.1 - 1, 2),
        ({"values": {"k": 0.5, "air": 1.5}}, 2, 1.5),
        ({"bounds": {"fuel": (None, 3)}}, 3, 2),
        ({"values": {"price": 20}}, 90 / 11, 2),
        ({"values": {"price": 20}, "limits": {"hot": 155}}, 5, 2),
        ({"values": {"price": 20}, "limits": {"hot": None}, "bounds": {"fuel": (0, 50)}}, 21, 2),
    ],
)
def test_changes_against_the_closed_form(record, changes, fuel, air):
    found = rto.what_if(boiler.process(), record, **changes)
    assert found.inputs == approx({"fuel": fuel, "air": air}, rel=1e-4)


def test_a_term_can_be_locked():
    process, plant, _ = network()
    record = rto.Loop(process, plant).run(1)[0]
    free = rto.what_if(process, record)
    term = free.mode["contract.choice"]
    other = rto.what_if(process, record, without=term)
    assert other.mode["contract.choice"] != term and other.objective >= free.objective
    assert rto.what_if(process, record, only=other.mode["contract.choice"]).inputs == approx(
        other.inputs
    )


def test_a_live_loop_is_not_disturbed_and_an_edited_model_is_remembered():
    def run(ask):
        process, plant, _ = reactor()
        loop = rto.Loop(process, plant, adaptation=modifiers())
        for cycle in range(6):
            process.model.price["P"] = 1100 + 20 * (cycle // 2)
            record = loop.step()
            if ask:
                rto.what_if(process, record, {"FA": 2.5}, bounds={"T": (70, 75)})
        return process, loop.history

    process, history = run(True)
    assert list(history) == list(run(False)[1])
    assert_repeats(process, history)


def test_format_1_says_what_is_missing(record):
    old = dataclasses.replace(record, details={})
    found = rto.what_if(boiler.process(), old, {"price": 4})
    assert found.inputs["fuel"] == approx(3.4, rel=1e-4)
    assert "format 1" in found.remark and "missing any corrections" in found.remark


def test_refusals(record):
    held = dataclasses.replace(record, optimum=None, details={}, reason="waiting")
    for arguments, options, words in [
        ((boiler.process(), held), {}, r"held before its solve \(waiting"),
        ((williams_otto.process(), record), {}, "another process"),
        ((boiler.process(), [record]), {}, "one record"),
        ((boiler.process(), record, {"prise": 1}), {}, "Did you mean 'price'"),
        ((boiler.process(), record), {"limits": {"hott": 1}}, "Did you mean 'hot'"),
        ((boiler.process(), record), {"bounds": {"fuel": (20, None)}}, "20 to 10"),
    ]:
        with pytest.raises(rto.RTOError, match=words):
            rto.what_if(*arguments, **options)


def test_every_kind_of_edit_is_made_again():
    def start():
        m = pyo.ConcreteModel()
        m.x = pyo.Var([1, 2], bounds=(0, 9), initialize=2.0)
        m.y = pyo.Var([("a", 2)], initialize=2.0)
        m.f = pyo.ExternalFunction(lambda x: x + 1, lambda x, fixed: [1.0])
        m.old, m.gone = pyo.Constraint(expr=m.x[1] <= 5), pyo.Constraint(expr=m.x[1] >= 1)
        return m

    m, x = (model := start()), model.x[1]
    recorder = edits.Recorder(m)
    m.b = pyo.Block(["p", "q"])
    b = m.b["q"]
    b.k, b.n = pyo.Param(initialize=3.0, mutable=True), pyo.Var(domain=pyo.PositiveIntegers)
    b.w = pyo.Var([1], bounds=(None, b.k), domain=pyo.NonNegativeReals, initialize=1.0)
    choice = pyo.Expr_if(x >= 1, abs(x - b.k), -x)
    b.e = pyo.Expression(expr=choice + pyo.exp(b.k) / m.y["a", 2] ** 2 + m.f(x) * pyo.units.m)
    b.rows = pyo.ConstraintList()
    b.rows.add(pyo.inequality(-math.pi, b.e * b.w[1], b.k))
    b.low, b.high = Disjunct(), Disjunct()
    b.low.row, b.high.row = pyo.Constraint(expr=x == 1), pyo.Constraint(expr=2 * x + b.n >= 4)
    b.either, b.flag = Disjunction(expr=[b.low, b.high], xor=False), pyo.BooleanVar()
    b.rule = pyo.LogicalConstraint(expr=b.flag.implies(pyo.lor(b.low.indicator_var, ~b.flag)))
    m.old.set_value(x + b.k <= 5)
    m.gone.deactivate()
    edits.apply(copy := start(), json.loads(json.dumps(recorder.edits())))

    def listing(model):
        kinds = (pyo.Constraint, pyo.LogicalConstraint)
        rows = model.component_data_objects(kinds, True, True, (pyo.Block, Disjunct))
        own = [(v.bounds, v.is_integer()) for v in (model.b["q"].n, model.b["q"].w[1])]
        texts = {row.name: str(row.expr) for row in rows if "rows" not in row.name}
        return texts, own, pyo.value(model.b["q"].rows[1].body), model.b["q"].either.xor

    assert listing(copy) == listing(m)
