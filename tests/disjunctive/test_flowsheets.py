"""Whole WaterTAP and IDAES flowsheets inside terms, against the same flowsheets in Blocks."""

import flowsheets
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.models import desalination, parallel_reactors

pytestmark = pytest.mark.xdist_group("switched flowsheets")


@pytest.fixture(scope="module")
def trains():
    flowsheets.idaes_core()
    pytest.importorskip("watertap", reason="needs watertap")
    return desalination.process()


def test_a_train_in_a_term_is_the_train_in_a_block(trains):
    alone = desalination.process(("a",), switched=False)
    point = {"feed[a]": 4.4, "pressure[a]": 79, "A[a]": 3.5e-12, "B[a]": 4e-8}
    expected = alone.simulate(point).outputs
    for feed, tier in ((0, 0), (4.0, 1)):
        state = trains.simulate({**point, "feed[b]": feed})
        assert {name: state.outputs[name] for name in expected} == approx(expected)
        assert state.mode["grid.choice"] == f"grid.tier[{tier}]"
    fit = rto.reconcile(trains, state.inputs | state.outputs)
    assert [fit.parameters[name] / point[name] for name in ("A[a]", "B[a]")] == approx([1, 1])

    dear = {"price": 0.2, "demand": 1.2}
    best = trains.optimize(dear)
    assert best.objective == approx(alone.optimize(dear).objective)
    with pytest.raises(rto.SolveError, match="misses 'supply' by 5"):
        trains.optimize({"demand": 10})


def test_reactors_stop_and_start_and_keep_their_temperatures():
    flowsheets.idaes_core()
    plant = parallel_reactors.plant()
    history = parallel_reactors.loop(parallel_reactors.process(), plant).run(24)
    assert {record.code for record in history} == {"optimum", "at_optimum"}
    assert not any("disagrees" in record.reason for record in history)
    truth = plant.to_frame()
    for name in parallel_reactors.VOLUMES:
        running = truth[f"feed[{name}]"] > 0
        assert running.iloc[-1] and not running.all()
        assert truth[f"T[{name}]"][running].max() == approx(315, abs=0.2)
