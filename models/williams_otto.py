"""The Williams-Otto reactor: a stirred tank that turns feeds A and B into the products P and E.

The plant has three reactions, and the usual model of it only two, so no choice of the model's
parameters makes it right. The setpoints are the feed of B, in kg/s, and the temperature, in
degrees Celsius. ``x`` holds mass fractions. The numbers are those of Rodriguez-Blanco, Sarabia
and de Prada, with their misprints corrected.

The constrained variant has other prices, a wider error in the model, and limits on A and G.
This module is also a case file: ``pyomo-rto run`` takes it as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

import pyomo_rto as rto

__all__ = [
    "STARTS",
    "in_series",
    "loop",
    "plant",
    "process",
    "rates",
    "shell",
    "three_reactions",
    "true_process",
    "two_reactions",
]

STARTS = ((4.85, 83.58), (4, 80), (3.5, 75), (3.5, 95), (5.5, 75), (5.5, 95), (3, 70), (6, 100))
"""The benchmark's starting points, as (FB, T)."""

_GUESS = {"A": 0.1, "B": 0.4, "C": 0.02, "E": 0.28, "G": 0.1, "P": 0.1}


def shell(*, true: bool, constrained: bool = False) -> Any:
    """Build the feeds, temperature, constants and prices of the ``true`` plant or the model."""
    if true:
        factors = [1.6599e6, 7.2117e8 if constrained else 7.2177e8, 2.6745e12]
    else:
        factors = [pyo.exp(14), pyo.exp(25)] if constrained else [1.655e8, 2.611e13]
    m = pyo.ConcreteModel("Williams-Otto reactor")
    m.FA = pyo.Param(initialize=1.8275, mutable=True)
    m.FB = pyo.Var(bounds=(4, 7) if constrained else (3, 6), initialize=4.0)
    m.T = pyo.Var(bounds=(70, 100), initialize=80.0)
    m.F = pyo.Expression(expr=m.FA + m.FB)
    m.holdup = pyo.Param(initialize=2105.2 if constrained else 2105.0)
    m.k = pyo.Param(
        range(1, len(factors) + 1), initialize=dict(enumerate(factors, 1)), mutable=True
    )
    prices = (1043.38, 20.92, 79.23, 118.34) if constrained else (1143.38, 25.92, 76.23, 114.34)
    m.price = pyo.Param(
        list("PEAB"), initialize=dict(zip("PEAB", prices, strict=True)), mutable=True
    )
    return m


def rates(m: Any, x: Any, *, true: bool, constrained: bool = False) -> dict[str, Any]:
    """Return how fast each species is made per kg of holdup, in a ``shell`` at the fractions x."""
    k, kelvin = m.k, m.T + 273.15
    if true:
        r1 = k[1] * pyo.exp(-6666.7 / kelvin) * x["A"] * x["B"]
        r2 = k[2] * pyo.exp(-8333.3 / kelvin) * x["B"] * x["C"]
        r3 = k[3] * pyo.exp(-11111 / kelvin) * x["C"] * x["P"]
        return {
            "A": -r1,
            "B": -r1 - r2,
            "C": 2 * r1 - 2 * r2 - r3,
            "E": 2 * r2,
            "G": 1.5 * r3,
            "P": r2 - 0.5 * r3,
        }
    activation = (17 * 383.15, 29 * 383.15) if constrained else (8077.6, 12438.5)
    s1 = k[1] * pyo.exp(-activation[0] / kelvin) * x["A"] * x["B"] ** 2
    s2 = k[2] * pyo.exp(-activation[1] / kelvin) * x["A"] * x["B"] * x["P"]
    return {"A": -s1 - s2, "B": -2 * s1 - s2, "E": 2 * s1, "G": 3 * s2, "P": s1 - s2}


def _add_profit(m: Any, x: Any) -> None:
    sales = m.F * (m.price["P"] * x["P"] + m.price["E"] * x["E"])
    feeds = m.price["A"] * m.FA + m.price["B"] * m.FB
    m.profit = pyo.Objective(expr=sales - feeds, sense=pyo.maximize)


def _reactor(*, true: bool, constrained: bool) -> Any:
    m, species = shell(true=true, constrained=constrained), list("ABCEGP" if true else "ABEGP")
    m.x = pyo.Var(species, domain=pyo.UnitInterval, initialize=lambda _, i: _GUESS[i])
    made, fed = rates(m, m.x, true=true, constrained=constrained), {"A": m.FA, "B": m.FB}
    m.balance = pyo.Constraint(species)
    for i in species:
        m.balance[i] = fed.get(i, 0) - m.F * m.x[i] + m.holdup * made[i] == 0
    _add_profit(m, m.x)
    if constrained:
        m.limit_A = pyo.Constraint(expr=m.x["A"] <= 0.12)
        m.limit_G = pyo.Constraint(expr=m.x["G"] <= 0.08)
    return m


def three_reactions(*, constrained: bool = False) -> Any:
    """Build the plant: A + B -> C, B + C -> P + E and C + P -> G."""
    return _reactor(true=True, constrained=constrained)


def two_reactions(*, constrained: bool = False) -> Any:
    """Build the simplified model: A + 2 B -> P + E and A + B + P -> G."""
    return _reactor(true=False, constrained=constrained)


def in_series(count: int) -> Any:
    """Build the plant as ``count`` equal tanks that share its holdup: 6 ``count`` + 2 variables."""
    m = shell(true=True)
    m.tanks = pyo.RangeSet(count)
    m.x = pyo.Var(m.tanks, list(_GUESS), bounds=(0, 1), initialize=lambda _, n, i: _GUESS[i])
    m.balance = pyo.Constraint(m.tanks, list(_GUESS))
    inflow = {"A": m.FA, "B": m.FB}
    for n in m.tanks:
        x = {i: m.x[n, i] for i in _GUESS}
        made = rates(m, x, true=True)
        for i in x:
            m.balance[n, i] = inflow.get(i, 0) - m.F * x[i] + m.holdup / count * made[i] == 0
        inflow = {i: m.F * x[i] for i in x}
    _add_profit(m, x)
    return m


def _wrap(m: Any, **options: Any) -> rto.Process:
    measurements = {f"X{i}": rto.Measurement(m.x[i], std=5e-4) for i in "ABEGP"}
    return rto.Process(
        m,
        inputs={"FB": m.FB, "T": m.T},
        measurements=measurements | {"profit": rto.Measurement(m.profit, std=0.5)},
        parameters={f"k{i}": rto.Parameter(m.k[i], bounds=(0, None)) for i in m.k},
        disturbances={"FA": m.FA},
        **options,
    )


def process(*, constrained: bool = False, **options: Any) -> rto.Process:
    """Return the two-reaction model as a process. ``options`` go to ``Process``."""
    return _wrap(two_reactions(constrained=constrained), **options)


def true_process(*, constrained: bool = False, **options: Any) -> rto.Process:
    """Return the three-reaction plant as a process. ``options`` go to ``Process``."""
    return _wrap(three_reactions(constrained=constrained), **options)


def plant(
    *, constrained: bool = False, start: Sequence[float] = (4.0, 80.0), **options: Any
) -> rto.SimulatedPlant:
    """Return the simulated plant, at rest at ``start``. ``options`` go to ``SimulatedPlant``."""
    inputs = dict(zip(("FB", "T"), start, strict=True))
    return rto.SimulatedPlant(true_process(constrained=constrained), start=inputs, **options)


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return a loop that copes with the wrong model, by modifier adaptation."""
    return rto.Loop(process, plant, adaptation=rto.ModifierAdaptation())
