"""The case study of Serralunga et al. (2014): one feed, split between two downstream processes.

The setpoints are the flows ``F1`` and ``F2``, and ``F3`` is what is left. The cost is
``Q1 - Q2 - Q3``, with a penalty for a feed above 100. ``F3`` must stay out of the band from 33 to
37. The plant's three ``Q`` are curved; the model's are straight, and its ``Q2`` has two pieces.
The plant's optimum is (100, 69.194) at a cost of -98.570, and (100, 63) is a local one.

This module is also a case file: ``pyomo-rto run`` takes it as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto.blocks import Contract, DisjointRegions, DualExcitation, Piecewise

__all__ = [
    "STARTS",
    "curved",
    "loop",
    "plant",
    "process",
    "published_loop",
    "straight",
    "true_process",
]

STARTS = ((85, 60), (95, 56), (95, 70), (100, 55), (105, 60), (105, 78), (115, 70), (118, 88))
"""Starting points other than the paper's, as (F1, F2), on both sides of each disjunction."""


def _flowsheet() -> Any:
    m = pyo.ConcreteModel("Three processes")
    m.F1 = pyo.Var(bounds=(80, 120), initialize=110.0)
    m.F2 = pyo.Var(bounds=(55, 90), initialize=80.0)
    m.F3 = pyo.Var(bounds=(20, 50), initialize=30.0)
    m.Q1, m.Q2, m.Q3 = (pyo.Var(initialize=x) for x in (89.0, 137.0, 76.0))
    m.split = pyo.Constraint(expr=m.F3 == m.F1 - m.F2)
    m.contract = Contract(quantity=m.F1, threshold=100, fee=100, rate=0.1)
    m.band = DisjointRegions(quantity=m.F3, forbidden=[(33, 37)])
    m.cost = pyo.Objective(expr=m.Q1 - m.Q2 - m.Q3 + m.contract.cost)
    return m


def curved() -> Any:
    """Build the plant."""
    m = _flowsheet()
    m.first = pyo.Constraint(expr=5 * pyo.exp((m.F1 - 80) / 18) + 60 == m.Q1)
    m.second = pyo.Constraint(expr=m.Q2 == 0.03 * m.F2**2 + 0.04 * m.F2 - 60)
    m.third = pyo.Constraint(expr=30 * pyo.sqrt(m.F3 - 18) - 20 == m.Q3)
    return m


def straight() -> Any:
    """Build the model."""
    m = _flowsheet()
    m.first = pyo.Constraint(expr=m.Q1 == -18.5 + 0.98 * m.F1)
    m.second = Piecewise(
        argument=m.F2,
        breakpoints=[None, 70, None],
        pieces=[lambda F2: -177 + 3.79 * F2, lambda F2: -250 + 4.84 * F2],
        result=m.Q2,
    )
    m.third = pyo.Constraint(expr=m.Q3 == -46.38 + 4.083 * m.F3)
    return m


def _wrap(m: Any, informed: bool, **options: Any) -> rto.Process:
    flows: dict[str, Any] = {"Q1": "F1", "Q2": "F2", "Q3": {"F1": 1, "F2": -1}} if informed else {}
    return rto.Process(
        m,
        inputs={"F1": m.F1, "F2": m.F2},
        measurements={
            name: rto.Measurement(m.component(name), std=1.0, depends_on=flows.get(name))
            for name in ("Q1", "Q2", "Q3")
        },
        **options,
    )


def process(*, informed: bool = True, **options: Any) -> rto.Process:
    """Return the model as a process. ``informed`` tells it which flow each ``Q`` depends on."""
    return _wrap(straight(), informed, **options)


def true_process(**options: Any) -> rto.Process:
    """Return the plant as a process. ``options`` go to ``Process``."""
    return _wrap(curved(), False, **options)


class _Nudged(rto.SimulatedPlant):
    def status(self) -> dict[str, bool]:
        """Keep the optimiser switched off until the third reading."""
        return {"enabled": self.get_state()["cycle"] > 2}


def plant(*, start: Sequence[float] = (110.0, 80.0), **options: Any) -> rto.SimulatedPlant:
    """Return the simulated plant. ``options`` go to ``SimulatedPlant``.

    As in the paper, its second and third points are half a unit along each flow from ``start``,
    and the loop takes over from there.
    """
    F1, F2 = start
    nudges = {1: {"F1": F1 + 0.5, "F2": F2}, 2: {"F1": F1, "F2": F2 + 0.5}}
    return _Nudged(true_process(), start={"F1": F1, "F2": F2}, schedule=nudges, **options)


def _dual(m: Any) -> Any:
    return DualExcitation(inputs=[m.F1, m.F2], margin=0.2)


def published_loop(plant: Any, *, slopes: bool = True, move: Any = None) -> rto.Loop:
    """Return the paper's scheme, or without ``slopes`` its constraint adaptation.

    The paper's text gives the move penalty as 0.05, waived at a change of mode. That never
    settles, so the default ``move`` is the 0.5 of its eq. 52, never waived.
    """
    model = process(informed=False)
    filtered = rto.InputFilter(0.6, max_ratio=10, cross_within={"contract.choice": 4.0})
    if not slopes:
        biases = rto.ModifierAdaptation(gradients=False)
        return rto.Loop(model, plant, adaptation=biases, move=filtered)
    zeros = {"Q1": {"F2": (0, 0)}, "Q2": {"F1": (0, 0)}}
    broyden = rto.BroydenGradients(bounds=zeros, max_modifier=2.0, filter=0.7)
    return rto.Loop(
        model,
        plant,
        adaptation=rto.ModifierAdaptation(gradients=broyden),
        move=[move or rto.MovePenalty(0.5), filtered],
        blocks=_dual,
    )


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return the scheme that measures best."""
    return rto.Loop(process, plant, adaptation=rto.ModifierAdaptation())
