"""Plots of a batch's inputs, states, estimates and back-offs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_rto import plotting
from pyomo_rto.errors import require_known

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STATES_SHOWN = 8


def solution(batch: Any, states: Iterable[str] | None) -> Figure:
    """Plot a ``BatchSolution``."""
    known = list(batch.states)
    if states is None:
        states = known[:_STATES_SHOWN]
    names = [states] if isinstance(states, str) else list(states)
    require_known(names, known, "state")
    figure, panels = plotting.panels([*batch.inputs, *names], "time")
    edges = np.append(batch.inputs.index, batch.final_time)
    for axes, name in zip(panels, batch.inputs, strict=False):
        axes.stairs(batch.inputs[name], edges, baseline=None, linewidth=1.5, color="C1")
    for axes, name in zip(panels[batch.inputs.shape[1] :], names, strict=True):
        axes.plot(batch.states.index, batch.states[name])
    return figure


def record(batch: Any) -> Figure:
    """Plot a ``BatchRecord``."""
    steps, first = batch.steps, batch.steps[0]
    times = [step.time for step in steps]
    running = [step for step in steps if not step.finished]
    sensors = list(dict.fromkeys(name for step in steps for name in step.readings))
    limits = [name for name in batch.active_limits if any(s.back_off.get(name) for s in steps)]
    labels = [*first.inputs, *sensors, *first.estimates, *(f"back-off,\n{name}" for name in limits)]
    figure, panels = plotting.panels(labels, "time")
    panel = iter(panels)
    for name, axes in zip(first.inputs, panel, strict=False):
        plan = np.append(batch.first_plan.index, first.final_time)
        style = {"baseline": None, "linewidth": 1.5}
        axes.stairs(batch.first_plan[name], plan, **style, ls="--", color="0.5", label="first plan")
        edges = [first.time, *(step.until for step in running)]
        axes.stairs([s.inputs[name] for s in running], edges, **style, color="C1", label="sent")
        plotting.legend(axes)
    for name, axes in zip(sensors, panel, strict=False):
        axes.plot(times, [step.readings.get(name, np.nan) for step in steps], "o")
    for name, axes in zip(first.estimates, panel, strict=False):
        mean = np.array([step.estimates[name] for step in steps])
        spread = 2 * np.array([step.std[name] for step in steps])
        axes.step(times, mean, where="post", label="estimate")
        axes.fill_between(
            times, mean - spread, mean + spread, step="post", alpha=0.2, label="± 2 std"
        )
        plotting.legend(axes)
    for name, axes in zip(limits, panel, strict=False):
        axes.step(times, [step.back_off[name] for step in steps], where="post", color="C3")
        axes.set_ylim(bottom=0)
    return figure
