"""Plants with wrong models, changing prices and loads, and a known true gain, for the audit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto.models import chemostat, three_processes, williams_otto

Case = tuple[rto.Process, rto.SimulatedPlant, dict[str, Any]]


def _wandering(seed: int, cycles: int, spreads: dict[str, tuple[float, float]]) -> dict[int, Any]:
    """A schedule in which each tag wanders about its level, by a share of it."""
    rng, schedule, state = np.random.default_rng([seed, 1]), {}, np.zeros(len(spreads))
    for cycle in range(cycles):
        pairs = zip(spreads.items(), state, strict=True)
        schedule[cycle] = {name: level * np.exp(share * x) for (name, (level, share)), x in pairs}
        state = 0.85 * state + 0.53 * rng.standard_normal(state.size)
    return schedule


def _reactor(*, true: bool) -> rto.Process:
    m = (williams_otto.three_reactions if true else williams_otto.two_reactions)()
    return rto.Process(
        m,
        inputs={"FB": m.FB, "T": m.T},
        measurements={f"X{i}": rto.Measurement(m.x[i], std=5e-4) for i in "ABEGP"},
        parameters={f"k{i}": rto.Parameter(m.k[i], bounds=(0, None)) for i in m.k},
        disturbances={"FA": m.FA, "price": m.price["P"]},
    )


def reactor(seed: int, cycles: int) -> Case:
    """Williams-Otto with two reactions for three, from a random start, under modifiers."""
    truth, rng = _reactor(true=True), np.random.default_rng(seed)
    levels = {name: (truth.nominal[name], 0.05) for name in truth.disturbances}
    start = {"FB": rng.uniform(3.2, 5.8), "T": rng.uniform(72, 98)}
    plant = rto.SimulatedPlant(
        truth, start=start, seed=seed, schedule=_wandering(seed, cycles, levels)
    )
    return _reactor(true=False), plant, {"adaptation": rto.ModifierAdaptation()}


def harmed_reactor(seed: int, cycles: int) -> Case:
    """The same plant at its optimum, from which the two-step method leads it away."""
    process, plant, _ = reactor(seed, cycles)
    plant.values |= plant.process.optimize().inputs
    return process, plant, {"adaptation": rto.TwoStep(bias=False)}


def _furnace(seed: int, *, true: bool) -> rto.Process:
    """A few inputs give a product and use a utility. The model's slopes and curvature are off."""
    rng = np.random.default_rng([seed, 2])
    n = int(rng.integers(2, 6))
    best, bend, use = rng.uniform(0.55, 0.9, n), rng.uniform(4, 12, n) / n, rng.uniform(0, 1, n) / n
    units, load_effect = 10.0 ** rng.integers(-2, 3, n), 1.0
    noise = rng.choice([0.003, 0.01, 0.03])
    if not true:
        best, bend = best + rng.normal(0, 0.1, n), bend * rng.choice([0.4, 1, 2.5])
        use, load_effect = use * rng.normal(1, 0.3, n), rng.choice([0.5, 1])
    m = pyo.ConcreteModel()
    m.u = pyo.Var(
        range(n), bounds=lambda _, i: (0, units[i]), initialize=lambda _, i: 0.2 * units[i]
    )
    m.made, m.used, m.profit = pyo.Var(initialize=5), pyo.Var(initialize=1), pyo.Var()
    m.activity, m.throughput, m.price = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
    x, load = [m.u[i] / units[i] for i in range(n)], 1 + load_effect * (m.throughput - 1)
    lost = sum(bend[i] * (x[i] - best[i] * load) ** 2 for i in range(n))
    lost += 0.6 * x[0] * x[1] ** 2 if true else 0
    m.making = pyo.Constraint(expr=m.made == m.activity * load * (12 - lost))
    m.using = pyo.Constraint(expr=m.used == load * (1 + sum(use[i] * x[i] for i in range(n))))
    m.account = pyo.Constraint(expr=m.profit == m.price * m.made - 2 * m.used)
    m.goal = pyo.Objective(expr=m.profit, sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={f"u{i}": rto.Input(m.u[i], max_step=0.2 * units[i]) for i in range(n)},
        measurements={
            "made": rto.Measurement(m.made, std=3 * noise),
            "used": rto.Measurement(m.used, std=noise),
        },
        parameters={"activity": rto.Parameter(m.activity, bounds=(0.1, 10))},
        disturbances={"load": m.throughput, "price": m.price},
    )


def furnace(seed: int, cycles: int) -> Case:
    """A random plant of two to five inputs, under the default loop."""
    schedule = _wandering(seed, cycles, {"load": (1.0, 0.06), "price": (1.0, 0.2)})
    plant = rto.SimulatedPlant(_furnace(seed, true=True), seed=seed, schedule=schedule)
    return _furnace(seed, true=False), plant, {}


def ageing_furnace(seed: int, cycles: int) -> Case:
    """The same, with an activity that falls by a fifth: steadily, or in one step."""
    schedule = _wandering(seed, cycles, {"load": (1.0, 0.06), "price": (1.0, 0.2)})
    for cycle, changes in schedule.items():
        changes["activity"] = 1 - 0.2 * (cycle / cycles if seed % 2 else cycle > cycles / 3)
    plant = rto.SimulatedPlant(_furnace(seed, true=True), seed=seed, schedule=schedule)
    return _furnace(seed, true=False), plant, {}


def fermenter(seed: int, cycles: int) -> Case:
    """The chemostat at rest, whose model has the wrong kinetics, under modifiers."""
    plant = rto.SimulatedPlant(chemostat.true_process(), seed=seed)
    return chemostat.process(), plant, {"adaptation": rto.ModifierAdaptation()}


def network(seed: int, cycles: int) -> Case:
    """Three processes under a tiered contract, with straight lines for curved yields."""
    start = three_processes.STARTS[seed % len(three_processes.STARTS)]
    plant = rto.SimulatedPlant(
        three_processes.true_process(), start=dict(zip(("F1", "F2"), start, strict=True)), seed=seed
    )
    return three_processes.process(), plant, {"adaptation": rto.ModifierAdaptation()}


CASES: dict[str, Callable[[int, int], Case]] = {
    case.__name__.replace("_", " "): case
    for case in (reactor, furnace, ageing_furnace, fermenter, network, harmed_reactor)
}


def true_gain(plant: rto.SimulatedPlant, baseline: dict[str, float] | None = None) -> float:
    """Return the plant's gain over all its cycles, against fixed inputs: by default its first."""
    truth, total = plant.process, 0.0
    for state in plant.truth:
        values = (baseline or plant.truth[0].inputs) | state.disturbances | state.parameters
        total += (state.objective or 0.0) - (truth.simulate(values).objective or 0.0)
    return -int(truth.objective.sense) * total
