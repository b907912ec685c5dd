"""The result of planning a process over several periods."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_rto import plotting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Plan"]

_MOST_PANELS = 4  # for the inputs, and for the forecast; any more of them share one panel


@dataclass(frozen=True, eq=False)
class Plan:
    """How to run a process in each of some periods. Each list has an entry for each period.

    Attributes
    ----------
    objective
        The model's objective summed over time, with the ``charges``. Those add to a cost, and come
        off a profit.
    edges
        When each period starts and the last one ends, in seconds.
    zone
        The time zone, if the times are dates. The edges then count from 1970 in UTC. It is empty
        for dates without a zone.
    disturbances, inputs, outputs : dict
        The forecast, the setpoints and the measured quantities, by tag.
    levels : dict
        Each inventory's level at each edge, so there is one more entry.
    bounds : dict
        Each inventory's bounds, with None for one that is missing.
    running : dict
        Whether each committed unit runs.
    modes : list
        The selected term of each disjunction.
    objectives : list
        The model's objective, which is a rate.
    prices : dict
        What one more unit in each inventory is worth, or one more unit of each budget, as long as
        the modes stay as they are.
    charges : dict
        The costs beside the objective, by name: of each unit's starts and stops, of each peak,
        and of the limits that are bought out.
    gap
        About how far the objective may be from the best. It is NaN if the search was cut short.
    remark
        What the plan cannot keep, and whether the search was cut short.
    """

    objective: float
    edges: list[float]
    zone: str | None = None
    disturbances: dict[str, list[float]] = field(default_factory=dict)
    inputs: dict[str, list[float]] = field(default_factory=dict)
    outputs: dict[str, list[float]] = field(default_factory=dict)
    levels: dict[str, list[float]] = field(default_factory=dict)
    bounds: dict[str, list[float | None]] = field(default_factory=dict)
    running: dict[str, list[bool]] = field(default_factory=dict)
    modes: list[dict[str, str]] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    prices: dict[str, list[float]] = field(default_factory=dict)
    charges: dict[str, float] = field(default_factory=dict)
    gap: float = math.nan
    remark: str = ""

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def times(self) -> pd.Index:
        """The edges as dates, or else as the time since the plan's start."""
        if self.zone is None:
            return pd.to_timedelta(np.subtract(self.edges, self.edges[0]), unit="s")
        dates = pd.to_datetime(np.round(self.edges, 3), unit="s", utc=True).round("ms")
        return dates.tz_convert(self.zone or None)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each period, by the time at which it starts.

        There is a column for each tag, and an inventory's is the level at the period's end. The
        others are ``objective``, ``running.<unit>``, ``mode.<disjunction>`` and ``price.<name>``.
        """
        columns: dict[str, Any] = self.disturbances | self.inputs | self.outputs
        columns |= {name: levels[1:] for name, levels in self.levels.items()}
        columns.setdefault("objective", self.objectives)
        columns |= {f"running.{name}": on for name, on in self.running.items()}
        for name in dict.fromkeys(name for mode in self.modes for name in mode):
            columns[f"mode.{name}"] = [mode.get(name) for mode in self.modes]
        columns |= {f"price.{name}": prices for name, prices in self.prices.items()}
        return pd.DataFrame(columns, self.times[:-1].rename("time"))

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as plain data that JSON can hold."""
        data = {each.name: getattr(self, each.name) for each in fields(self)}
        return data | {"gap": self.gap if math.isfinite(self.gap) else None}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Plan:
        """Return the plan that ``to_dict`` described, such as ``record.details["plan"]``."""
        known: dict[str, Any] = {
            each.name: data[each.name] for each in fields(cls) if each.name in data
        }
        if known.get("gap") is None:
            known["gap"] = math.nan
        return cls(**known)

    def plot(self) -> Figure:
        """Draw the forecast, the modes, the inputs and the levels over time."""
        from matplotlib import dates

        dated = self.zone is not None
        x = dates.date2num(self.times) if dated else self.times / pd.Timedelta(1, "h")
        forecast = _grouped(self.disturbances, "forecast")
        inputs = _grouped(self.inputs, "inputs")
        spells = self._spells()
        labels = [*forecast, *[""] * bool(spells), *inputs, *self.levels]
        figure, panels = plotting.panels(labels or [""], "" if dated else "hours", height=1.6)
        if any(len(group) > 1 for group in (*forecast.values(), *inputs.values())):
            figure.set_figwidth(13.0)  # for the legends
        remaining = iter(panels)
        for group in forecast.values():
            _stairs(next(remaining), x, group)
        if spells:
            axes = next(remaining)
            for row, on in enumerate(spells.values()):
                bars = [(x[t], x[t + 1] - x[t]) for t in np.flatnonzero(on)]
                axes.broken_barh(bars, (row - 0.35, 0.7), color="C2", linewidth=0)
            axes.set_yticks(range(len(spells)), map(plotting.text, spells), fontsize="small")
            axes.set_ylim(len(spells) - 0.4, -0.6)
            heights = [max(1.0, len(spells) / 8) if each is axes else 1.0 for each in panels]
            axes.get_gridspec().set_height_ratios(heights)
            figure.set_figheight(figure.get_figheight() * sum(heights) / len(heights))
        for group in inputs.values():
            _stairs(next(remaining), x, group)
        for (name, levels), axes in zip(self.levels.items(), remaining, strict=False):
            axes.plot(x, levels)
            for bound in self.bounds.get(name, ()):
                if bound is not None:
                    axes.axhline(bound, linestyle="--", color="0.4", linewidth=0.9)
        if dated:
            zone = self.times.tz
            locator = dates.AutoDateLocator(tz=zone)
            panels[-1].xaxis.set_major_locator(locator)
            panels[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
        panels[-1].set_xlim(x[0], x[-1])
        return figure

    def _spells(self) -> dict[str, list[bool]]:
        """When each unit runs, and when each term holds whose disjunction says anything more."""
        spells = dict(self.running)
        for name in dict.fromkeys(name for mode in self.modes for name in mode):
            terms = [mode.get(name) for mode in self.modes]
            rows = {term: [term == each for each in terms] for term in terms if term}
            if len(rows) > 1 and not (len(rows) == 2 and any(map(self._is_unit, rows.values()))):
                spells |= {f"{name} = {k}" if k.isdigit() else k: on for k, on in rows.items()}
        return spells

    def _is_unit(self, on: list[bool]) -> bool:
        return on in self.running.values()

    def _repr_html_(self) -> str:
        text = "<br>".join(map(html.escape, filter(None, [repr(self), self.remark])))
        table = self.to_frame().to_html(float_format="{:.6g}".format, border=0, max_rows=48)
        return f"<p>{text}</p>{table}"

    def __repr__(self) -> str:
        ends = ", ".join(f"{name!r}: {levels[-1]:.6g}" for name, levels in self.levels.items())
        final = f", final levels={{{ends}}}" if ends else ""
        return f"Plan({len(self)} periods, objective={self.objective:.7g}{final})"


def _grouped(columns: Mapping[str, list[float]], label: str) -> dict[str, dict[str, list[float]]]:
    """Give each column a panel or, if there are many, put those that change into one."""
    if len(columns) > _MOST_PANELS:
        columns = {k: xs for k, xs in columns.items() if np.ptp(xs) > 1e-6 * np.abs(xs).max()}
    if len(columns) > _MOST_PANELS:
        return {label: dict(columns)}
    return {name: {name: values} for name, values in columns.items()}


def _stairs(axes: Any, x: Any, columns: Mapping[str, list[float]]) -> None:
    for i, (name, values) in enumerate(columns.items()):
        style = {"label": plotting.text(name), "linestyle": "-" if i < 10 else "--"}
        axes.stairs(values, x, baseline=None, linewidth=1.4, **style)
    if len(columns) > 1:
        axes.legend(
            loc="upper left",
            bbox_to_anchor=(1.0, 1.0),
            frameon=False,
            fontsize="x-small",
            ncols=-(-len(columns) // 7),
        )
