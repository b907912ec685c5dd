"""Every adaptation stage with every gate and every move stage, with and without disjunctions."""

from functools import cache, partial
from itertools import product

import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_rto as rto


def modifiers(estimator, **options):
    return lambda: rto.ModifierAdaptation(gradients=estimator(**options))


ADAPTATIONS = {
    "two-step": rto.TwoStep,
    "biases": partial(rto.ModifierAdaptation, gradients=False),
    "regression": rto.ModifierAdaptation,
    "broyden": modifiers(rto.BroydenGradients),
    "differences": modifiers(rto.FiniteDifferences),
    "dual": modifiers(rto.DualGradients),
    "rels": modifiers(rto.RELS),
    "transient": modifiers(rto.TransientGradients, settling_time=60),
    "nested": rto.NestedModifierAdaptation,
    "isope": rto.ISOPE,
}
GATES = [rto.OverlapTest, rto.HotellingTest, rto.ProfitTest, rto.BackOff]
MOVES = [partial(rto.InputFilter, 0.7), rto.MoveModeration, partial(rto.MovePenalty, 0.1)]
CAP, STEP, BAND = 9.0, 2.0, (2.5, 3.0)


@cache
def process(disjunctive, gain=1.0):
    """The limit binds at the optimum, and the way there crosses the band."""
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Var(bounds=(0, 8), initialize=2) for _ in range(2))
    m.y = pyo.Var(bounds=(None, CAP))
    m.gain = pyo.Param(initialize=gain, mutable=True)
    m.law = pyo.Constraint(expr=m.y == m.gain * m.a + m.b)
    m.profit = pyo.Objective(expr=5 * m.y - (m.a**2 + m.b**2) / 2, sense=pyo.maximize)
    if disjunctive:
        m.band = rto.blocks.DisjointRegions(quantity=m.a, forbidden=[BAND])
    return rto.Process(
        m,
        inputs={"a": rto.Input(m.a, max_step=STEP), "b": rto.Input(m.b, max_step=STEP)},
        measurements={"y": rto.Measurement(m.y, std=0.01)},
        parameters={"gain": m.gain},
    )


class Sampled(rto.SimulatedPlant):
    def read(self):
        start = 60 * len(self.truth)
        return pd.DataFrame([super().read()], index=[start + 60.0])


@pytest.mark.parametrize("disjunctive", [False, True])
@pytest.mark.parametrize("adaptation", ADAPTATIONS)
def test_each_combination_runs_and_keeps_its_limits(adaptation, disjunctive):
    faults = []
    for gate, move in product(GATES, MOVES):
        stages = {"adaptation": ADAPTATIONS[adaptation](), "analysis": gate(), "move": move()}
        kind = Sampled if adaptation == "transient" else rto.SimulatedPlant
        plant = kind(process(disjunctive, 1.1))
        loop = rto.Loop(process(disjunctive), plant, **stages)
        history, truth = loop.run(7), plant.to_frame()
        checks = {
            "no cycle fails": all(record.optimum is not None for record in history)
            and not any("failed" in record.reason for record in history),
            "it gains": truth["objective"].iloc[-1] > truth["objective"].iloc[0] + 1,
            "the limit holds": truth["y"].max() <= 1.03 * CAP,
            "the steps hold": truth[["a", "b"]].diff().abs().max().max() <= STEP + 1e-9,
            "the bounds hold": truth[["a", "b"]].stack().between(0, 8).all(),
            "the band is kept out of": not disjunctive
            or not truth["a"].between(BAND[0] + 1e-6, BAND[1] - 1e-6).any(),
        }
        faults += [
            f"{stages['analysis']}, {stages['move']}: not so that {claim} ({history[-1].reason})"
            for claim, true in checks.items()
            if not true
        ]
    assert not faults, "\n".join(faults)
