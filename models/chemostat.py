"""A continuous fermenter that grows cells on sugar, under a cap on the sugar that it wastes.

The model knows neither that the cells inhibit their growth nor that they need sugar to stay alive.
A new feed strength takes 45 minutes to reach the vessel. The numbers are invented, and the
equations' time is in hours. This module is also a case file.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_rto as rto

__all__ = ["SETTLING_TIME", "build", "loop", "plant", "process", "true_dynamics"]

SETTLING_TIME = 30 * 3600.0


def build(*, true: bool, dynamic: bool) -> Any:
    """Build the plant or the model, with its dynamics or at rest."""
    m = pyo.ConcreteModel("chemostat")
    m.t = dae.ContinuousSet(bounds=(0, 30)) if dynamic else pyo.Set(initialize=[0])
    m.dilution = pyo.Var(bounds=(0.1, 0.3), initialize=0.15)
    m.feed = pyo.Var(bounds=(10, 40), initialize=20)
    m.sugar = pyo.Var(m.t, domain=pyo.NonNegativeReals, initialize=0.7)
    m.cells = pyo.Var(m.t, domain=pyo.NonNegativeReals, initialize=8)
    if dynamic:
        m.d_sugar, m.d_cells = dae.DerivativeVar(m.sugar), dae.DerivativeVar(m.cells)

    def growth(t: float) -> Any:
        s, x = m.sugar[t], m.cells[t]
        return 0.6 * s / (1.5 + s) * (1 - x / 60) if true else 0.45 * s / (0.6 + s)

    def cell_balance(m: Any, t: float) -> Any:
        return (m.d_cells[t] / m.cells[t] if dynamic else 0) + m.dilution == growth(t)

    def sugar_balance(m: Any, t: float) -> Any:
        uptake = growth(t) / 0.5 + 0.03 + 0.004 * m.cells[t] if true else growth(t) / 0.48
        supply = m.dilution * (m.feed - m.sugar[t])
        return (m.d_sugar[t] if dynamic else 0) + uptake * m.cells[t] == supply

    m.cell_balance = pyo.Constraint(m.t, rule=cell_balance)
    m.sugar_balance = pyo.Constraint(m.t, rule=sugar_balance)
    if not dynamic:
        m.effluent = pyo.Constraint(expr=1000 * m.dilution * m.sugar[0] <= 300)
        earned = m.dilution * (10 * m.cells[0] - 3 * m.feed)
        m.profit = pyo.Objective(expr=earned, sense=pyo.maximize)
    return m


def _tags(m: Any) -> dict[str, Any]:
    return {
        "inputs": {"dilution": m.dilution, "feed": m.feed},
        "measurements": {
            "sugar": rto.Measurement(m.sugar, std=0.005),
            "cells": rto.Measurement(m.cells, std=0.02),
        },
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
    return rto.DynamicProcess(m, time=m.t, time_unit=3600, dead_time={"feed": 2700}, **_tags(m))


def plant(**options: Any) -> rto.DynamicPlant:
    """Return the plant. ``options`` go to ``DynamicPlant``."""
    options.setdefault("period", SETTLING_TIME / 6)
    return rto.DynamicPlant(true_dynamics(), **options)


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return a loop that learns the plant's slopes from its transients."""
    gradients = rto.TransientGradients(settling_time=SETTLING_TIME)
    return rto.Loop(process, plant, adaptation=rto.ModifierAdaptation(gradients=gradients))
