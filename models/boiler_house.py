"""Six boilers that share a steam demand at least fuel cost, under a cap on NOx.

The model takes the boilers to be alike. In the plant each has its own efficiency, emissions and
lag, and three of them burn a solid fuel that takes minutes to reach the grate. The numbers are
invented, and time is in seconds. This module is also a case file.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_rto as rto

__all__ = ["SETTLING_TIME", "build", "loop", "plant", "process", "true_dynamics"]

SETTLING_TIME = 1800.0

_YIELD = (0.98, 0.86, 0.93, 0.90, 1.00, 0.84)
_LOSS = (0.0018, 0.0008, 0.0013, 0.0010, 0.0021, 0.0009)
_NOX = (0.0022, 0.0040, 0.0028, 0.0050, 0.0020, 0.0031)
_LAG = (60, 110, 170, 220, 260, 300)


def build(*, true: bool, dynamic: bool) -> Any:
    """Build the plant or the model, with its dynamics or at rest."""
    m = pyo.ConcreteModel("boiler house")
    m.t = dae.ContinuousSet(bounds=(0, SETTLING_TIME)) if dynamic else pyo.Set(initialize=[0])
    m.boilers = pyo.RangeSet(6)
    m.fuel = pyo.Var(m.boilers, bounds=(20, 100), initialize=65)
    m.demand = pyo.Param(initialize=300, mutable=True)
    m.raised = pyo.Var(m.t, m.boilers, initialize=50)
    m.nox = pyo.Var(m.t, initialize=70)
    if dynamic:
        m.raising, m.emitting = dae.DerivativeVar(m.raised, wrt=m.t), dae.DerivativeVar(m.nox)

    def drum(m: Any, t: float, i: int) -> Any:
        gain, loss = (_YIELD[i - 1], _LOSS[i - 1]) if true else (0.9, 0.001)
        change = _LAG[i - 1] * m.raising[t, i] if dynamic else 0
        return change + m.raised[t, i] == gain * m.fuel[i] - loss * m.fuel[i] ** 2

    def stack(m: Any, t: float) -> Any:
        made = sum((_NOX[i - 1] if true else 0.003) * m.fuel[i] ** 2 for i in m.boilers)
        return (90 * m.emitting[t] if dynamic else 0) + m.nox[t] == made

    m.drum = pyo.Constraint(m.t, m.boilers, rule=drum)
    m.stack = pyo.Constraint(m.t, rule=stack)
    m.steam = pyo.Expression(m.t, rule=lambda m, t: sum(m.raised[t, i] for i in m.boilers))
    if not dynamic:
        m.enough = pyo.Constraint(expr=m.steam[0] >= m.demand)
        m.permit = pyo.Constraint(expr=m.nox[0] <= 66)
        m.cost = pyo.Objective(expr=3 * sum(m.fuel.values()))
    return m


def _tags(m: Any) -> dict[str, Any]:
    return {
        "inputs": {"fuel": m.fuel},
        "measurements": {
            "steam": rto.Measurement(m.steam, std=0.3),
            "nox": rto.Measurement(m.nox, std=0.1),
        },
        "disturbances": {"demand": m.demand},
    }


def process(*, true: bool = False) -> rto.Process:
    """Return the steady model as a process or, with ``true``, the plant at rest."""
    m = build(true=true, dynamic=False)
    return rto.Process(m, **_tags(m))


def true_process() -> rto.Process:
    """Return the plant's steady state, by which a study scores its runs."""
    return process(true=True)


def true_dynamics() -> rto.DynamicProcess:
    """Return the plant's dynamics."""
    m = build(true=True, dynamic=True)
    delays = {"fuel[4]": 120, "fuel[5]": 180, "fuel[6]": 240}
    return rto.DynamicProcess(m, time=m.t, dead_time=delays, **_tags(m))


def plant(**options: Any) -> rto.DynamicPlant:
    """Return the plant. ``options`` go to ``DynamicPlant``."""
    options.setdefault("period", SETTLING_TIME / 6)
    return rto.DynamicPlant(true_dynamics(), **options)


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return a loop that learns the plant's slopes from its transients."""
    gradients = rto.TransientGradients(settling_time=SETTLING_TIME)
    return rto.Loop(process, plant, adaptation=rto.ModifierAdaptation(gradients=gradients))
