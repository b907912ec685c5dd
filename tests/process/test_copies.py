"""A process is copied and pickled, and takes only a model that it can copy."""

import copy
import logging
import pickle
import threading

import pyomo.environ as pyo
import pyomo.kernel
import pytest
from pyomo import gdp
from pytest import approx

import pyomo_rto as rto


def square(tariff=False):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 9), initialize=1), pyo.Var(bounds=(0, 99))
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.law, m.cost = pyo.Constraint(expr=m.y == m.k * m.x**2), pyo.Objective(expr=m.y - 4 * m.x)
    m.cap = pyo.Constraint(expr=m.y <= 50)
    if tariff:
        m.band = gdp.Disjunction(expr=[[m.x <= 3], [m.x >= 5]])
    return m


def wrap(m):
    roles = {"measurements": {"y": m.y}, "parameters": {"k": m.k}}
    return rto.Process(m, inputs={"x": m.x}, limits={"cap": rto.Limit(m.cap, priority=2)}, **roles)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("tariff", [False, True])
def test_a_used_process_and_a_fit_are_copied(duplicate, tariff):
    process = wrap(square(tariff))
    process.optimize(), rto.Loop(process, rto.SimulatedPlant(process)).step()
    fit = rto.reconcile(process, {"x": 2, "y": 4.1})
    again = duplicate(duplicate(fit))
    assert again.parameters == fit.parameters and again.states.equals(fit.states)
    other = duplicate(process)
    other.model.k = 2
    assert other.optimize().inputs["x"] == approx(1)
    assert process.optimize().inputs["x"] == approx(2)


def test_the_wrong_kind_of_model_is_named():
    template, block = pyo.AbstractModel(), pyomo.kernel.block()
    template.units = pyo.Set(initialize=["A", "B"])
    template.feed, template.one = pyo.Var(template.units), pyo.Var()
    block.feed = pyomo.kernel.variable()
    for model, feed, message in [
        (template.create_instance(), template.feed, "'feed' of an AbstractModel"),
        (template.create_instance(), template.one, "'one' of an AbstractModel"),
        (template, template.feed, "call create_instance"),
        (block, block.feed, "pyomo.kernel"),
        (square, template.feed, "not function"),
    ]:
        with pytest.raises(rto.ModelError, match=message):
            rto.Process(model, inputs={"feed": feed})


def test_a_set_that_is_the_keys_of_a_dictionary_survives(caplog):
    m = square()
    m.flows = pyo.SetOf({"power": 1, "water": 2}.keys())
    assert list(wrap(m).model.flows) == ["power", "water"] and not caplog.text


def test_an_object_that_cannot_be_copied_is_explained(caplog):
    m = square()
    m.package = pyo.Block()
    m.package.database = threading.Lock()
    with caplog.at_level(logging.INFO, "pyomo_rto"):
        assert wrap(m).optimize().inputs["x"] == approx(2)
    assert "Unable to clone" not in caplog.text and "without 'package.database'" in caplog.text
