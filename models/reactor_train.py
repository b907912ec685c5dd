"""Three stirred tanks in series, each with its own temperature and its own dose of reagent.

A and the reagent R give the product P, which R also spoils to waste W. The model has the wrong
activation energies, and takes the spoiling to need no R. The outlet has caps on A and on W. The
numbers are invented, and time is in seconds. This module is also a case file.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_rto as rto

__all__ = ["SETTLING_TIME", "build", "loop", "plant", "process", "true_dynamics"]

SETTLING_TIME = 2400.0

_RESIDENCE = 240.0
_GUESS = {"A": 0.3, "R": 0.3, "P": 0.5, "W": 0.05}


def build(*, true: bool, dynamic: bool) -> Any:
    """Build the plant or the model, with its dynamics or at rest."""
    m = pyo.ConcreteModel("reactor train")
    m.t = dae.ContinuousSet(bounds=(0, SETTLING_TIME)) if dynamic else pyo.Set(initialize=[0])
    m.tanks, m.species = pyo.RangeSet(3), pyo.Set(initialize=list(_GUESS))
    m.T = pyo.Var(m.tanks, bounds=(50, 90), initialize=65)
    m.dose = pyo.Var(m.tanks, bounds=(0.1, 0.9), initialize=0.4)
    m.c = pyo.Var(m.t, m.tanks, m.species, bounds=(0, None), initialize=lambda *i: _GUESS[i[-1]])
    if dynamic:
        m.dc = dae.DerivativeVar(m.c, wrt=m.t)

    def balance(m: Any, t: float, n: int, i: str) -> Any:
        c, heat = {j: m.c[t, n, j] for j in m.species}, 1 - 343.15 / (m.T[n] + 273.15)
        if true:
            main = 3.0 * pyo.exp(13 * heat) * c["A"] * c["R"]
            side = 0.16 * pyo.exp(24 * heat) * c["P"] * c["R"]
        else:
            main = 3.6 * pyo.exp(16 * heat) * c["A"] * c["R"]
            side = 0.045 * pyo.exp(20 * heat) * c["P"]
        made = {"A": -main, "R": m.dose[n] - main - side, "P": main - side, "W": side}[i]
        inflow = m.c[t, n - 1, i] if n > 1 else float(i == "A")
        return (_RESIDENCE * m.dc[t, n, i] if dynamic else 0) + c[i] == inflow + made

    m.balance = pyo.Constraint(m.t, m.tanks, m.species, rule=balance)
    if not dynamic:
        m.limit_A = pyo.Constraint(expr=m.c[0, 3, "A"] <= 0.12)
        m.limit_W = pyo.Constraint(expr=m.c[0, 3, "W"] <= 0.11)
        heating = sum(0.003 * (m.T[n] - 50) ** 2 for n in m.tanks)
        earned = 100 * m.c[0, 3, "P"] - 25 * sum(m.dose.values()) - heating
        m.profit = pyo.Objective(expr=earned, sense=pyo.maximize)
    return m


def _tags(m: Any) -> dict[str, Any]:
    outlet = {i: rto.Measurement(m.c[m.t.last(), 3, i], std=5e-4) for i in "APW"}
    return {"inputs": {"T": m.T, "dose": m.dose}, "measurements": outlet}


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
    return rto.DynamicProcess(m, time=m.t, **_tags(m))


def plant(**options: Any) -> rto.DynamicPlant:
    """Return the plant. ``options`` go to ``DynamicPlant``."""
    options.setdefault("period", SETTLING_TIME / 6)
    return rto.DynamicPlant(true_dynamics(), **options)


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return a loop that learns the plant's slopes from its transients."""
    gradients = rto.TransientGradients(settling_time=SETTLING_TIME)
    return rto.Loop(process, plant, adaptation=rto.ModifierAdaptation(gradients=gradients))
