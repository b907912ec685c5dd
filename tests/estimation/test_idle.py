"""A history with a shutdown in it gives the same fit as one without."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_rto as rto


def heater():
    """The outlet temperature has no solution without a flow."""
    m = pyo.ConcreteModel()
    m.feed, m.fuel = pyo.Var(bounds=(5, 20), initialize=10), pyo.Var(bounds=(0, 9), initialize=4)
    m.out, m.T = pyo.Var(initialize=10), pyo.Var(initialize=300)
    m.efficiency = pyo.Param(initialize=0.7, mutable=True)
    m.mass = pyo.Constraint(expr=m.out == m.feed)
    m.heat = pyo.Constraint(expr=100 + 600 * m.efficiency * m.fuel / m.feed == m.T)
    meters = {"out": (m.out, 0.05), "out2": (m.out, 0.05), "T": (m.T, 1.0), "T2": (m.T, 1.0)}
    return rto.Process(
        m,
        inputs={"feed": m.feed, "fuel": m.fuel},
        measurements={tag: rto.Measurement(x, std=std) for tag, (x, std) in meters.items()},
        parameters={"efficiency": m.efficiency},
    )


def days(count):
    rng = np.random.default_rng(1)
    feed, fuel = rng.uniform(8, 15, count), rng.uniform(3, 5, count)
    rows = {"feed": feed, "fuel": fuel}
    rows |= {tag: rng.normal(feed, 0.05) for tag in ("out", "out2")}
    rows |= {tag: rng.normal(100 + 480 * fuel / feed, 1.0) for tag in ("T", "T2")}
    return pd.DataFrame(rows, pd.date_range("2024-04-01", periods=count))


STOPS = {
    "all zero": {"feed": 0, "fuel": 0, "out": 0, "out2": 0, "T": 0, "T2": 0},
    "a trickle": {"feed": 0.02, "fuel": 0.01, "out": 0.03, "out2": 0, "T": 21, "T2": 20},
    "setpoints left": {"out": 0.01, "out2": -0.02, "T": 21, "T2": 20},
}


@pytest.mark.parametrize("idle", [[0], [2, 3, 4, 5, 7]], ids=["one day", "most days"])
@pytest.mark.parametrize("stop", STOPS)
def test_a_shutdown_is_left_out(stop, idle):
    process, frame = heater(), days(8)
    wanted = rto.reconcile(process, frame.drop(frame.index[idle]))
    frame.loc[frame.index[idle], list(STOPS[stop])] = list(STOPS[stop].values())
    fit = rto.reconcile(process, frame)
    assert list(fit.skipped) == list(frame.index[idle]) and "not running" in fit.summary()
    assert fit.parameters == approx(wanted.parameters) and fit.gross_errors == []
    assert fit.values["T"].to_dict() == approx(wanted.values["T"].to_dict())


def test_a_zero_that_the_model_explains_is_kept_and_a_dead_meter_is_no_shutdown():
    frame = days(8)
    frame.iloc[2, [1, 4, 5]] = [0, 100.5, 99.7]
    frame.iloc[5, 2] = 0
    fit = rto.reconcile(heater(), frame)
    assert not fit.skipped and fit.eliminated == {"out": [frame.index[5]]}


def test_a_history_that_is_idle_throughout_has_no_fit():
    with pytest.raises(rto.SolveError, match="No fit was found"):
        rto.reconcile(heater(), pd.DataFrame([STOPS["all zero"]] * 3))
