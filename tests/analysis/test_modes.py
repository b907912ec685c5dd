import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_rto as rto

STD = 0.1


def two_hills():
    """The hill at 2 earns nothing, and the one at 8 earns ``bonus``. ``shift`` moves both."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 10), initialize=2)
    m.earned = pyo.Var(bounds=(-100, 100), initialize=0)
    m.bonus, m.shift = (
        pyo.Param(initialize=-1.0, mutable=True),
        pyo.Param(initialize=0.0, mutable=True),
    )
    m.hill = Disjunction(
        expr=[
            [m.u <= 4, m.earned == -((m.u - 2 - m.shift) ** 2)],
            [m.u >= 6, m.earned == m.bonus - (m.u - 8 - m.shift) ** 2],
        ]
    )
    m.seen = pyo.Var(initialize=1)
    m.seeing = pyo.Constraint(expr=m.seen == m.bonus + m.u)
    m.profit = pyo.Objective(expr=m.earned, sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={"u": m.u},
        measurements={
            "first": rto.Measurement(m.seen, std=STD),
            "second": rto.Measurement(m.shift + m.u, std=STD),
        },
        parameters={"bonus": m.bonus, "shift": m.shift},
    )


def second_cycle(change, **stages):
    process = two_hills()
    plant = rto.SimulatedPlant(process, noise=0, schedule={1: change})
    return rto.Loop(process, plant, **stages).run(2)[1]


@pytest.mark.parametrize("kind", [rto.OverlapTest, rto.HotellingTest, rto.ProfitTest])
def test_a_change_of_mode_is_judged_by_its_gain_however_far_it_goes(kind):
    for bonus, status in ((0.1, "held"), (0.3, "moved")):
        record = second_cycle({"bonus": bonus}, analysis=kind())
        assert (record.status, record.report["gate.test"]) == (status, "profit")
        assert record.report["gate.statistic"] == pytest.approx(bonus / STD, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "test"), [(rto.OverlapTest, "overlap"), (rto.HotellingTest, "Hotelling")]
)
def test_within_a_mode_the_published_tests_decide(kind, test):
    for shift, status in ((0.1, "held"), (0.5, "moved")):
        record = second_cycle({"shift": shift}, analysis=kind())
        assert (record.status, record.report["gate.test"]) == (status, test)


def test_moderation_stays_in_the_mode_and_leaves_a_change_of_mode_alone():
    for change, expected in (({"shift": 1.0}, 2.5), ({"bonus": 1.0}, 8.0)):
        record = second_cycle(change, move=rto.MoveModeration(1e5, cap=0.25))
        assert record.setpoints["u"] == pytest.approx(expected, abs=1e-4)
