import boiler
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.report.digest import Digest


def process(delay="2h"):
    m = boiler.process().model
    return rto.Process(
        m,
        inputs={"fuel": rto.Input(m.fuel, bounds=(0.5, 10), max_step=0.5), "air": m.air},
        measurements={
            "steam": rto.Measurement(m.steam, std=0.01),
            "stack": rto.Measurement(m.stack, std=0.5, delay=delay),
        },
    )


def plant(delay="2h", **options):
    return rto.SimulatedPlant(process(delay), noise=0, laboratory={"stack": "3h"}, **options)


def sampled(plant, cycles):
    """The cycle whose sample each reading shows. The fuel is the cycle's number plus one."""
    found = []
    for cycle in cycles:
        plant.write({"fuel": cycle + 1})
        found.append((plant.read()["stack"] - 110) / 10)
    return found


@pytest.mark.parametrize(
    ("delay", "expected"),
    [
        (0, [0, 0, 0, 3, 3, 3, 6, 6, 6]),
        ("2h", [0, 0, 0, 0, 0, 3, 3, 3, 6]),
        ("4h", [0, 0, 0, 0, 0, 0, 0, 3, 3]),
    ],
)
def test_a_result_comes_late_and_is_held(delay, expected):
    assert sampled(plant(delay), range(9)) == approx(expected, abs=1e-6)


def test_a_sample_in_the_laboratory_survives_a_restart():
    first, second = plant(), plant()
    sampled(first, range(4))
    second.set_state(first.get_state())
    assert sampled(second, range(4, 6)) == approx([0, 3], abs=1e-6)


def test_the_report_draws_a_result_where_its_sample_was_taken():
    simulation = plant()
    drawn = Digest(rto.Loop(process(), simulation, period="1h").run(10)).series("reading", "stack")
    assert drawn[[3, 6]] == approx(simulation.to_frame()["stack"][[3, 6]].to_numpy())
    assert all(x != x for x in drawn[[4, 5, 7, 8, 9]])


@pytest.mark.parametrize(
    ("laboratory", "words"),
    [(["stack"], "maps tags"), ({"stak": "1h"}, "stak"), ({"steam": "1h"}, "a delay")],
)
def test_a_laboratory_that_is_declared_wrongly(laboratory, words):
    with pytest.raises(rto.ModelError, match=words):
        rto.SimulatedPlant(process(), laboratory=laboratory)


def test_a_program_that_asks_a_steady_plant_for_its_period_gets_its_own_default():
    assert getattr(rto.SimulatedPlant(process()), "period", 600) == 600
