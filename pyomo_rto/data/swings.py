"""Take out of a plant's samples what prices and slow swings of the disturbances explain."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd
from pyomo.core import Constraint

from pyomo_rto.errors import RTOError
from pyomo_rto.process import Process
from pyomo_rto.process.expressions import EVERYWHERE, leaves
from pyomo_rto.stages import Cycle

_SUDDEN = 0.5  # a change between two samples above this share of the whole swing is a step
_DOUBT = 0.5  # the share of a disturbance's effect by which the model may be wrong


def without_disturbances(
    cycle: Cycle, frame: pd.DataFrame, start: int, moving: list[str]
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return the samples as they would be with some disturbances at their present readings.

    A plant that keeps up with a swing is steady once the model's steady response is taken off its
    sensors. A step stays in the samples, since the plant may not have begun to answer it, unless no
    state depends on it. Only the rows from ``start`` on are judged.

    Also return, by tag, how much of a change the doubt about that response can account for.
    """
    process = cycle.process
    sensors = [name for name in process.measurements if name in frame]
    slopes = _slopes(cycle, sensors, moving)
    frame, slack = frame.copy(), np.zeros(len(sensors))
    for j, name in enumerate(moving):
        away = frame[name].ffill().bfill().to_numpy() - cycle.readings[name]
        swing = float(np.ptp(away[start:]))
        gradual = abs(np.diff(away[start:])).max(initial=0.0) <= _SUDDEN * swing
        explained = slopes is not None and (gradual or not slopes[:, j].any())
        if explained or not _moves_states(process, name):
            frame[name] = cycle.readings[name]
            if slopes is not None:
                frame[sensors] -= np.outer(away, slopes[:, j])
                slack += _DOUBT * swing * abs(slopes[:, j])
    return frame, dict(zip(sensors, slack.tolist(), strict=True))


def _slopes(cycle: Cycle, sensors: list[str], moving: list[str]) -> np.ndarray | None:
    """The model's slopes of the sensors in the disturbances, or None if it cannot be solved."""
    process = cycle.process
    values = {k: x for k, x in cycle.readings.items() if process.owner.get(k) == k}
    with suppress(RTOError):
        simulation = process.simulation(values)
        slopes = simulation.slopes(moving)[simulation.rows(sensors)]
        if np.isfinite(slopes).all():
            # What is below a thousandth of the noise is round-off.
            noise = [process.tags[name].noise(cycle.readings.get(name, 0.0)) for name in sensors]
            effects = abs(slopes) * [process.scale(name) for name in moving]
            return np.where(effects > 1e-3 * np.reshape(noise, (-1, 1)), slopes, 0.0)
    return None


def _moves_states(process: Process, name: str) -> bool:
    """Whether a disturbance is in an equation, other than one that defines the objective."""
    component = process.tags[name].component
    parts = [] if process.objective is None else leaves(process.objective.expr)
    definition = process.structure.definition_of(parts[0]) if len(parts) == 1 else None
    rows = process.model.component_data_objects(Constraint, active=True, descend_into=EVERYWHERE)
    return any(
        row.equality and row is not definition and any(x is component for x in leaves(row.expr))
        for row in rows
    )
