"""The Williams-Otto reactor with its holdup, so that it takes about an hour to settle.

The reactions, prices and tags are those of ``williams_otto``. Time is in seconds. This module is
also a case file, whose loop moves every ten minutes and never waits for steady state.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_rto as rto
from pyomo_rto.models import williams_otto
from pyomo_rto.models.williams_otto import process, true_process

__all__ = [
    "SETTLING_TIME",
    "dynamic_model",
    "loop",
    "plant",
    "process",
    "reactor",
    "true_dynamics",
    "true_process",
]

SETTLING_TIME = 3600.0


def reactor(*, true: bool, constrained: bool = False) -> Any:
    """Build the plant's three reactions, or the model's two, as a ``pyomo.dae`` model."""
    build = williams_otto.three_reactions if true else williams_otto.two_reactions
    steady = build(constrained=constrained)
    m = williams_otto.shell(true=true, constrained=constrained)
    m.t = dae.ContinuousSet(bounds=(0, SETTLING_TIME))
    m.species = pyo.Set(initialize=list(steady.x))
    m.x = pyo.Var(m.t, m.species, domain=pyo.UnitInterval, initialize=lambda _, t, i: steady.x[i]())
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)

    def balance(m: Any, t: float, i: str) -> Any:
        x = {j: m.x[t, j] for j in m.species}
        made = williams_otto.rates(m, x, true=true, constrained=constrained)[i]
        fed = {"A": m.FA, "B": m.FB}.get(i, 0)
        return m.dx[t, i] == (fed - m.F * m.x[t, i]) / m.holdup + made

    def profit(m: Any, t: float) -> Any:
        sales = m.F * (m.price["P"] * m.x[t, "P"] + m.price["E"] * m.x[t, "E"])
        return sales - m.price["A"] * m.FA - m.price["B"] * m.FB

    m.balance = pyo.Constraint(m.t, m.species, rule=balance)
    m.profit = pyo.Expression(m.t, rule=profit)
    return m


def _wrap(m: Any, **options: Any) -> rto.DynamicProcess:
    measurements = {f"X{i}": rto.Measurement(m.x[m.t.last(), i], std=5e-4) for i in "ABEGP"}
    return rto.DynamicProcess(
        m,
        time=m.t,
        inputs={"FB": m.FB, "T": m.T},
        measurements=measurements | {"profit": rto.Measurement(m.profit, std=0.5)},
        parameters={f"k{i}": m.k[i] for i in m.k},
        disturbances={"FA": m.FA},
        **options,
    )


def dynamic_model(*, constrained: bool = False, **options: Any) -> rto.DynamicProcess:
    """Return the two-reaction model's dynamics. ``options`` go to ``DynamicProcess``."""
    return _wrap(reactor(true=False, constrained=constrained), **options)


def true_dynamics(*, constrained: bool = False, **options: Any) -> rto.DynamicProcess:
    """Return the three-reaction plant's dynamics. ``options`` go to ``DynamicProcess``."""
    return _wrap(reactor(true=True, constrained=constrained), **options)


def plant(
    *, constrained: bool = False, start: Sequence[float] = (4.0, 80.0), **options: Any
) -> rto.DynamicPlant:
    """Return the plant, at rest at ``start``. ``options`` go to ``DynamicPlant``."""
    inputs = dict(zip(("FB", "T"), start, strict=True))
    options = {"period": 600.0, "sample_time": 60.0, **options}
    return rto.DynamicPlant(true_dynamics(constrained=constrained), start=inputs, **options)


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return a loop that learns the plant's slopes from its transients."""
    gradients = rto.TransientGradients(settling_time=SETTLING_TIME)
    return rto.Loop(process, plant, adaptation=rto.ModifierAdaptation(gradients=gradients))
