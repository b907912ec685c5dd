"""Check the arguments of an off-line plan, and turn them into an ``Outlook``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.durations import duration
from pyomo_rto.errors import DataError, ModelError, RTOError, require_known
from pyomo_rto.planning import forecast as forecasts
from pyomo_rto.planning.outlook import Outlook, Spell, zone_of
from pyomo_rto.process import Process
from pyomo_rto.process.linking import is_on

MOST_PERIODS = 2000  # twelve weeks of hours, which takes minutes


def forecastable(process: Process) -> list[str]:
    """Return the disturbances that a forecast may give. The levels follow from the plan."""
    return [name for name in process.disturbances if name not in process.inventories]


def require_few(count: int, error: type[RTOError] = ModelError) -> None:
    """Raise unless a plan of so many periods can be made."""
    if not 1 <= count <= MOST_PERIODS:
        raise error(
            f"A plan has from 1 to {MOST_PERIODS:,} periods, not {count:,}. Plan a shorter time, "
            "or make the later periods longer."
        )


def lengths_of(argument: str, given: Any) -> list[float] | None:
    """Return the seconds of each period if ``given`` lists them, and otherwise None."""
    if not isinstance(given, (list, tuple, np.ndarray, pd.Index, pd.Series)):
        return None
    require_few(len(given))
    return [duration(f"Each of the {argument}", length) for length in given]


def final_levels(process: Process, levels: Mapping[str, float]) -> dict[str, float]:
    """Return the least that each level should end at."""
    return {
        name: float(np.clip(levels[name], *x.bounds)) if x.final is None else x.final
        for name, x in process.inventories.items()
    }


def read_outlook(
    process: Process,
    forecast: Any,
    start: Mapping[str, Any] | None,
    period: Any,
    running: Mapping[str, Any] | None,
    stopped: Mapping[str, Any] | None,
) -> Outlook:
    """Return the outlook that the arguments of ``Process.plan`` describe."""
    if isinstance(forecast, Outlook):
        return forecast
    process.refresh()
    frame = forecasts.as_frame(forecast, forecastable(process))
    edges, columns = _by_period(process, frame, period)
    zone = zone_of(frame.index[0])
    for name, column in columns.items():
        if np.isnan(column).any():
            t = int(np.isnan(column).argmax())
            when = f"period {t}"
            if zone is not None:
                when = str(pd.Timestamp(edges[t], unit="s", tz="UTC").tz_convert(zone or None))
            raise DataError(
                f"The forecast of '{name}' has no number for {when}. Fill its gaps, for instance "
                "with ffill()."
            )

    given = process.check_values(start)
    process.require_values(given | dict.fromkeys(columns, 0.0), inputs=False)
    levels = {}
    for name, inventory in process.inventories.items():
        if name not in given and inventory.level is None:
            raise DataError(f"Give the level that '{name}' starts at, as in {{'{name}': 100}}.")
        levels[name] = (process.nominal | given)[name]
    inputs = {name: x for name, x in given.items() if name in process.inputs}
    values = {k: x for k, x in given.items() if k not in inputs and k not in levels}
    outlook = Outlook(
        edges,
        {name: column.tolist() for name, column in columns.items()},
        levels,
        final_levels(process, levels),
        values=values,
        zone=zone,
        inputs=inputs,
    )
    if process.modes and inputs and inputs.keys() == process.inputs.keys():
        outlook.mode = process.find_mode(outlook.values_in(0) | levels | inputs)
    outlook.spells = _spells(process, outlook, running, stopped)
    return outlook


def _by_period(
    process: Process, frame: pd.DataFrame, period: Any
) -> tuple[list[float], dict[str, np.ndarray]]:
    """Return the periods' edges, and each column's mean in each period."""
    lengths = lengths_of("periods", period)
    length = process.time_unit if period is None or lengths else duration("period", period)
    if forecasts.by_period(frame):
        require_few(len(frame), DataError)
        if lengths and len(lengths) != len(frame):
            raise DataError(
                f"There are {len(lengths)} periods, but {len(frame)} rows in the forecast. Give it "
                "a row for each period, or an index of times."
            )
        edges = np.cumsum([0.0, *(lengths or [length] * len(frame))]).tolist()
        return edges, {name: frame[name].to_numpy() for name in frame.columns}

    times = forecasts.times_of(frame)
    starts, ends = forecasts.spans_of(times, length)
    if lengths:
        edges = np.cumsum([starts[0], *lengths]).tolist()
    elif period is None:
        edges = np.union1d(starts, ends).tolist()
    else:
        count = math.ceil((ends[-1] - starts[0]) / length - 1e-9)
        require_few(count, DataError)
        edges = np.minimum(starts[0] + length * np.arange(count + 1), ends[-1]).tolist()
    require_few(len(edges) - 1, DataError)
    steps = forecasts.steps_of(frame, times, length)
    return edges, {name: column.means(edges) for name, column in steps.items()}


def _spells(process: Process, outlook: Outlook, running: Any, stopped: Any) -> dict[str, Spell]:
    """Return what is known of the units' past, from the arguments or else from the inputs."""
    spells = {}
    for name, rules in process.commitments.items():
        if outlook.mode:
            spells[name] = Spell(is_on(process.switches[name], outlook.mode))
        for tag, x in outlook.inputs.items():
            if process.inputs[tag].component is rules.on:
                spells[name] = Spell(x > 0.5)
    told = set()
    for argument, given, on in (("running", running, True), ("stopped", stopped, False)):
        if given is not None and not isinstance(given, Mapping):
            raise DataError(f"Give {argument}= as a mapping from a unit to a duration.")
        require_known(given or (), process.commitments, "committed unit")
        for name, since in (given or {}).items():
            if name in told or spells.get(name, Spell(on)).on != on:
                other = "is also running" if name in told else "its inputs say otherwise"
                raise DataError(f"'{name}' is given as {argument}, but {other}.")
            told.add(name)
            age = duration(
                f"The time that '{name}' has been {argument}", since, zero=True, infinite=True
            )
            spells[name] = Spell(on, age, (age,) if on and math.isfinite(age) else ())
    return spells
