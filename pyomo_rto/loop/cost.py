"""What a simulated run lost against the plant's own optimum."""

from __future__ import annotations

from contextlib import suppress
from numbers import Integral
from typing import Any

import pandas as pd

from pyomo_rto.errors import DataError, ModelError, SolveError
from pyomo_rto.loop.history import History
from pyomo_rto.process import Process, Solution

__all__ = ["design_cost", "losses"]


def true_optima(process: Process, truth: list[Solution]) -> list[Solution | None]:
    """Return the optimum under the disturbances and parameters of each state, if there is one."""
    known: dict[Any, Solution | None] = {}
    optima = []
    for state in truth:
        conditions = state.disturbances | state.parameters
        key = tuple(conditions.values())
        if key not in known:
            known[key] = None
            with suppress(SolveError):
                known[key] = process.optimize(conditions)
        optima.append(known[key])
    return optima


def losses(run: Any, truth: Process | None = None) -> pd.Series:
    """Return each cycle's true objective, as a loss against the true optimum of that cycle.

    A plant that is beyond a limit can show a negative loss.

    Parameters
    ----------
    run : SimulatedPlant or History
        The plant after its run, or a loop's history.
    truth : Process, optional
        For a history, the process that stands for the plant. It is simulated at the recorded
        inputs and disturbances, and a cycle that lacks one of them has the loss NaN.
    """
    states: list[Solution | None]
    if isinstance(run, History) and isinstance(truth, Process):
        tags = [*truth.inputs, *truth.disturbances]
        rows = [{name: r.readings.get(name) for name in tags} for r in run]
        states = [None if None in row.values() else truth.simulate(row) for row in rows]
        cycles = [record.cycle for record in run]
    elif truth is None and hasattr(run, "truth"):
        truth, states, cycles = run.process, run.truth, list(run.to_frame().index)
    else:
        raise ModelError("Give a simulated plant, or a History together with the true Process.")
    assert truth is not None
    if truth.objective is None:
        raise ModelError("The plant's model has no active Objective, so it has no optimum.")

    optima, sense = iter(true_optima(truth, [s for s in states if s])), int(truth.objective.sense)
    lost = []
    for state in states:
        best: Any = state and next(optima)
        lost.append(sense * (state.objective - best.objective) if state and best else float("nan"))
    return pd.Series(lost, pd.Index(cycles, name="cycle"), name="loss", dtype=float)


def design_cost(
    run: Any, truth: Process | None = None, *, first: int | None = None, last: int | None = None
) -> float:
    """Return the extended design cost: the ``losses`` of a run, summed by the trapezoid rule.

    It is in the objective's units times cycles (Serralunga et al., 2014, eq. 54). ``first`` and
    ``last`` are cycles' numbers, and default to the ends of the run.
    """
    lost = losses(run, truth)
    if lost.empty:
        raise DataError("The run has no cycles yet.")
    ends = [own if x is None else x for x, own in ((first, lost.index[0]), (last, lost.index[-1]))]
    if not all(isinstance(x, Integral) and x in lost.index for x in ends) or ends[0] > ends[1]:
        raise DataError(
            f"The run has the cycles {lost.index[0]} to {lost.index[-1]}, so there is no design "
            f"cost from {ends[0]} to {ends[1]}."
        )
    part = lost.loc[ends[0] : ends[1]]
    if part.isna().any():
        raise DataError(f"Cycle {part.isna().idxmax()} lacks an input or a disturbance.")
    return float(part.sum() - (part.iloc[0] + part.iloc[-1]) / 2)
