"""Re-solves on rto.gdp, against gdp.bigm with scip_direct, and their growth with the model.

A transformed model goes stale when a Param changes, so the baseline clones and transforms before
each solve. The two take turns on the same changes, and must agree on the optimum. Times are
medians of the processor time.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_rto as rto
from pyomo_rto.benchmarks.results import Finding
from pyomo_rto.blocks import DualExcitation
from pyomo_rto.models import steam_plant, three_processes

Case = tuple[Any, Callable[[int], None]]  # a model, and what changes it before each solve

_WANTED = 3
# The gap is rto.gdp's. A long log would fill the pipe that Pyomo reads it through, and hang.
_SCIP = {"limits/gap": 1e-6, "display/verblevel": 0}
_NO_BASELINE = "needs SCIP: pip install pyscipopt"


def findings(quick: bool = False) -> list[Finding]:
    """Measure the three models, and then dispatches of 4 to 40 units."""
    compare = bool(pyo.SolverFactory("scip_direct").available(exception_flag=False))
    found = []
    for name, case, rounds in (
        ("case study", case_study(), 5 if quick else 30),
        ("dispatch of 4 units", dispatch(4), 3 if quick else 15),
        ("steam plant", steam(), 1 if quick else 12),
    ):
        found += _describe(name, *_race(case, rounds, compare), wanted=_WANTED)
    for units in (10, 40) if quick else (10, 20, 30, 40):
        times = _race(dispatch(units), 3 if quick else 15, compare=False)
        found += _describe(f"dispatch of {units} units", *times)
    return found


def _describe(name: str, ours: list[float], theirs: list[float], wanted: int = 0) -> list[Finding]:
    found = [
        Finding(f"re-solve, {name}", 1e3 * median(ours), "ms", (1e3 * min(ours), 1e3 * max(ours)))
    ]
    if not theirs:
        return found + [Finding(f"speed-up, {name}", None, note=_NO_BASELINE)] * bool(wanted)
    ratios = [baseline / own for baseline, own in zip(theirs, ours, strict=True)]
    ratio, spread = median(ratios), (min(ratios), max(ratios))
    goal: dict[str, Any] = {"target": f">= {wanted}", "met": ratio >= wanted} if wanted else {}
    note = f"gdp.bigm with scip_direct takes {1e3 * median(theirs):.0f} ms"
    return [*found, Finding(f"speed-up, {name}", ratio, "x", spread, note=note, **goal)]


def _race(case: Case, rounds: int, compare: bool) -> tuple[list[float], list[float]]:
    (model, change), solver = case, pyo.SolverFactory("rto.gdp")
    pyo.assert_optimal_termination(solver.solve(model))
    ours, theirs = [], []
    for k in range(rounds):
        change(k)
        if compare:
            began = time.process_time()
            copy = pyo.TransformationFactory("gdp.bigm").create_using(model)
            pyo.SolverFactory("scip_direct").solve(copy, options=_SCIP)
            theirs.append(time.process_time() - began)
        began = time.process_time()
        results = solver.solve(model)
        ours.append(time.process_time() - began)
        pyo.assert_optimal_termination(results)
        if compare and abs(model.cost() - copy.cost()) > 1e-4 * (1 + abs(model.cost())):
            raise rto.SolveError(f"The solvers disagree on '{model.name}'.")
    return ours, theirs


def case_study() -> Case:
    """A cycle of Serralunga et al. (2014): modifiers, a move penalty and dual excitation."""
    m, rng = three_processes.straight(), np.random.default_rng(0)
    flows = {1: m.F1, 2: m.F2}
    m.slope = pyo.Param(list(flows), initialize=0.0, mutable=True)
    m.last = pyo.Param(list(flows), initialize={1: 110.0, 2: 80.0}, mutable=True)
    m.dual = DualExcitation(inputs=list(flows.values()), margin=0.2)
    for Q in (m.Q1, m.Q2, m.Q3):
        Q.bounds = (-500, 500)  # for big-M
    moves = {i: flow - m.last[i] for i, flow in flows.items()}
    m.cost.expr += sum(m.slope[i] * move + 0.5 * move**2 for i, move in moves.items())

    def change(k: int) -> None:
        m.dual.observe([m.F1.value, m.F2.value])
        for i, flow in flows.items():
            m.last[i], m.slope[i] = flow.value, rng.normal(0, 2)

    return m, change


def dispatch(units: int) -> Case:
    """Units with three modes each, of convex cost and with gaps between, meet a random demand."""
    m, rng = pyo.ConcreteModel(f"dispatch of {units}"), np.random.default_rng(units)
    m.demand = pyo.Param(initialize=55.0 * units, mutable=True)
    m.price = pyo.Param(range(units), initialize=1.0, mutable=True)
    m.output = pyo.Var(range(units), bounds=(10, 100))
    m.fuel = pyo.Var(range(units), bounds=(0, 1000))

    def modes(m: Any, i: int) -> list[list[Any]]:
        x, terms = m.output[i], []
        for low, high in ((10, 35), (40, 65), (70, 100)):
            fixed, slope, bend = rng.uniform((5, 1.5, 0.005), (30, 2.5, 0.03))
            curve = fixed + slope * x + bend * (x - low) ** 2
            terms.append([x >= low, x <= high, m.fuel[i] >= curve])
        return terms

    m.mode = Disjunction(range(units), rule=modes)
    m.balance = pyo.Constraint(expr=sum(m.output.values()) == m.demand)
    m.cost = pyo.Objective(expr=sum(m.price[i] * m.fuel[i] for i in range(units)))

    def change(k: int) -> None:
        m.demand = units * rng.uniform(35, 75)
        m.price.store_values(dict(enumerate(rng.uniform(0.9, 1.1, units).tolist())))

    return m, change


def steam() -> Case:
    """The steam plant with its steering blocks, at every seventh hour of the week."""
    m, hours = steam_plant.flowsheet(), steam_plant.week().to_dict("records")
    m.dual, m.first_move, m.second_move = (block(m) for block in steam_plant.STEERING)

    def change(k: int) -> None:
        for name, number in hours[(7 * k + 7) % len(hours)].items():
            m.find_component(name).value = number
        m.dual.observe([m.boiler[2].steam.value, m.boiler[3].steam.value])
        m.first_move.current = m.gas_turbine[1].power.value
        m.second_move.current = m.gas_turbine[2].power.value

    return m, change
