"""Two slow plants with wrong models, each of whose optima lies on two limits.

The ``evaporator`` has lags and a dead time. The ``recycle`` reactor rings: its level and its
temperature are under loose control, so that a step overshoots by about half. The numbers are
invented, the inputs run from 0 to 1, and the equations' time is in hours.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo import dae

import pyomo_rto as rto
from pyomo_rto.errors import ModelError, require_known

__all__ = ["CASES", "dynamics", "plant", "process"]


class Case(NamedTuple):
    """A plant's and a model's steady outputs, the first of which is the revenue.

    Each output answers as a system of the second order, with a time constant and a damping ratio.
    """

    inputs: dict[str, float]  # and the cost of each
    truth: Callable[..., dict[str, Any]]
    model: Callable[..., dict[str, Any]]
    limits: dict[str, float]
    dynamics: dict[str, tuple[float, float]]
    dead_time: dict[str, float]
    settling_time: float


def _evaporator(feed: Any, steam: Any, vacuum: Any) -> dict[str, Any]:
    return {
        "revenue": 10
        + 9 * feed
        - 3 * feed**2
        + 4 * steam * (1 + feed - steam)
        + 2 * vacuum * (2 - vacuum),
        "water": 3 + 4 * feed + feed**2 - 3 * steam - vacuum * (1 + steam),
        "carryover": 1 + 2 * steam**2 + 1.5 * vacuum**2 + feed * vacuum,
    }


def _evaporator_model(feed: Any, steam: Any, vacuum: Any) -> dict[str, Any]:
    return {
        "revenue": 10 + 8 * feed - 2 * feed**2 + 3 * steam - steam**2 + 5 * vacuum - 2 * vacuum**2,
        "water": 3 + 3.5 * feed - 2 * steam - 2 * vacuum,
        "carryover": 0.6 + 1.4 * steam + vacuum + 0.8 * feed,
    }


def _recycle(feed: Any, heat: Any, purge: Any) -> dict[str, Any]:
    converted = 1 - pyo.exp(-(0.6 + 2 * heat) / (0.5 + feed))
    return {
        "revenue": 5 + 14 * (0.3 + feed) * converted * (1 - 0.25 * purge**2) - 3 * heat**2,
        "inert": (1 + 2 * feed) / (0.5 + purge),
        "duty": 2 + 3 * (0.3 + feed) * converted + 2 * heat**2,
    }


def _recycle_model(feed: Any, heat: Any, purge: Any) -> dict[str, Any]:
    return {
        "revenue": 6 + 12 * feed - 3 * feed**2 + 6 * heat - 3 * heat**2 - purge - 2 * purge**2,
        "inert": 2 + 1.2 * feed - 1.5 * purge,
        "duty": 2 + 2 * feed + 2 * heat,
    }


CASES = {
    "evaporator": Case(
        {"feed": 2.0, "steam": 1.0, "vacuum": 0.5},
        _evaporator,
        _evaporator_model,
        {"water": 3.2, "carryover": 2.4},
        {"revenue": (0.15, 1.1), "water": (0.2, 1.3), "carryover": (0.06, 1.0)},
        {"feed": 600.0},
        2.0 * 3600,
    ),
    "recycle": Case(
        {"feed": 1.5, "heat": 0.3, "purge": 0.5},
        _recycle,
        _recycle_model,
        {"inert": 2.0, "duty": 4.3},
        {"revenue": (0.15, 0.25), "inert": (0.3, 0.7), "duty": (0.12, 0.2)},
        {},
        2.5 * 3600,
    ),
}


def _shell(name: str) -> tuple[Case, Any]:
    require_known([name], CASES, "case", ModelError)
    m = pyo.ConcreteModel(name)
    m.u = pyo.Var(list(CASES[name].inputs), bounds=(0, 1), initialize=0.3)
    return CASES[name], m


def _tags(case: Case, m: Any, sensor: Callable[[str], Any]) -> dict[str, Any]:
    return {
        "inputs": {name: m.u[name] for name in case.inputs},
        "measurements": {y: rto.Measurement(sensor(y), std=0.01) for y in case.dynamics},
    }


def process(name: str, *, true: bool = False) -> rto.Process:
    """Return a case's steady model as a process or, with ``true``, its plant at rest."""
    case, m = _shell(name)
    outputs = (case.truth if true else case.model)(*m.u.values())
    m.y = pyo.Var(list(outputs), initialize=1.0)
    m.law = pyo.Constraint(list(outputs), rule=lambda _, y: m.y[y] == outputs[y])
    m.limit = pyo.Constraint(list(case.limits), rule=lambda _, y: m.y[y] <= case.limits[y])
    spent = sum(price * m.u[u] for u, price in case.inputs.items())
    m.profit = pyo.Objective(expr=m.y["revenue"] - spent, sense=pyo.maximize)
    return rto.Process(m, **_tags(case, m, m.y.__getitem__))


def dynamics(name: str) -> rto.DynamicProcess:
    """Return the equations of a case's plant."""
    case, m = _shell(name)
    outputs = case.truth(*m.u.values())
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.y, m.rate = (pyo.Var(list(outputs), m.t, initialize=x) for x in (1.0, 0.0))
    m.dy, m.d_rate = dae.DerivativeVar(m.y, wrt=m.t), dae.DerivativeVar(m.rate, wrt=m.t)

    def answer(_: Any, y: str, t: float) -> Any:
        lag, damping = case.dynamics[y]
        return lag**2 * m.d_rate[y, t] + 2 * damping * lag * m.rate[y, t] + m.y[y, t] == outputs[y]

    m.motion = pyo.Constraint(list(outputs), m.t, rule=lambda _, y, t: m.dy[y, t] == m.rate[y, t])
    m.answer = pyo.Constraint(list(outputs), m.t, rule=answer)
    tags = _tags(case, m, lambda y: m.y[y, :])
    return rto.DynamicProcess(m, time=m.t, time_unit=3600, dead_time=case.dead_time, **tags)


def plant(name: str, **options: Any) -> rto.DynamicPlant:
    """Return a case's plant. ``options`` go to ``DynamicPlant``."""
    equations = dynamics(name)
    return rto.DynamicPlant(equations, **{"period": CASES[name].settling_time / 6, **options})
