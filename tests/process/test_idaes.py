import flowsheets
import pytest
from pytest import approx

import pyomo_rto as rto


def test_flash():
    process = flowsheets.flash()
    assert process.simulate().objective == approx(7.287649, abs=1e-5)
    assert process.simulate({"Tfeed": 367}).outputs == approx({"V": 0.252013, "y": 0.664823}, 1e-5)
    best = process.optimize()
    assert best.objective == approx(7.703360, abs=1e-5)
    assert best.inputs["Q"] == approx(3598.36, abs=0.05)
    assert list(best.active_limits) == ["purity"]


def test_flash_beyond_its_limit_is_simulated_truthfully():
    state = flowsheets.flash().simulate({"Q": 4553.61})
    assert state.objective == approx(7.722364, abs=1e-5)
    assert list(state.violations) == ["purity"]


def test_cstr():
    process = flowsheets.cstr()
    best = process.optimize()
    assert best.objective == approx(13.972445, abs=1e-5)
    assert best.inputs == approx({"F": 3.418678e-3, "Q": 156762}, rel=1e-5)
    assert process.optimize({"arrhenius": 0.8 * 3.132e6}).objective == approx(11.177956, abs=1e-5)


def test_two_step_follows_a_drop_in_the_cstr_kinetics():
    plant = rto.SimulatedPlant(flowsheets.cstr(), noise=0, schedule={4: {"arrhenius": 2.5056e6}})
    history = rto.Loop(flowsheets.cstr(), plant, adaptation=rto.TwoStep()).run(8)
    assert plant.truth[3].objective == approx(13.972445, abs=1e-4)
    assert plant.truth[-1].objective == approx(11.177956, abs=1e-4)
    assert history[-1].estimates["arrhenius"] == approx(2.5056e6, rel=1e-5)
    assert history[-1].readings["F"] == approx(2.734942e-3, rel=1e-4)


@pytest.mark.xdist_group("hda")
def test_hda():
    process = flowsheets.hda()
    start = process.simulate()
    assert start.objective == approx(419122.34, abs=0.5)
    assert {"product", "F102.dP.upper"} <= set(start.violations)
    assert process.simulate({"conversion": 0.7}).outputs["product"] == approx(0.077853, abs=1e-5)
    best = process.optimize()
    assert best.objective == approx(312786.34, abs=0.5)
    assert best.inputs["F101.T"] == approx(301.878, abs=0.01)
    assert best.inputs["F102.T"] == approx(362.935, abs=0.01)
    assert {"product", "loss", "H101.T.lower", "F102.dP.lower"} <= set(best.active_limits)


@pytest.mark.xdist_group("hda")
def test_hda_is_brought_within_its_bounds_and_limits():
    plant = rto.SimulatedPlant(flowsheets.hda(), noise=0)
    rto.Loop(flowsheets.hda(), plant).run(3)
    assert plant.truth[-1].violations == {}
    assert plant.truth[-1].objective == approx(312786.34, abs=1)
