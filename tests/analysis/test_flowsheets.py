import flowsheets
import pytest

import pyomo_rto as rto

CASES = [
    pytest.param(flowsheets.cstr, {"arrhenius": 0.8 * 3.132e6}, id="CSTR"),
    pytest.param(
        flowsheets.hda, {"conversion": 0.8}, id="HDA", marks=pytest.mark.xdist_group("hda")
    ),
]


@pytest.mark.parametrize(("build", "change"), CASES)
def test_the_gate_halves_the_moves_and_follows_a_real_change(build, change):
    process, quiet = build(), 20
    start, moves = process.optimize().inputs, []
    for gate in (None, rto.OverlapTest()):
        plant = rto.SimulatedPlant(process, start=start, schedule={quiet: change})
        loop = rto.Loop(process, plant, analysis=gate)
        moves.append(sum(record.status == "moved" for record in loop.run(quiet)))
    assert moves[1] <= moves[0] / 2
    assert loop.history[-1].report["gate.test"] in ("profit", "limit")

    assert loop.run(4)[quiet].status == "moved"
    best, stale = process.optimize(change).objective, process.simulate(start | change).objective
    assert abs(plant.truth[-1].objective - best) < 0.25 * abs(stale - best)
