"""Plots of samples."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_rto import plotting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 4000


def over_time(labels: Sequence[str], index: pd.Index) -> tuple[Figure, list[Any]]:
    """Return a panel for each label, with a horizontal axis that suits ``index``."""
    from matplotlib import dates

    stamped = isinstance(index, pd.DatetimeIndex)
    name = "time" if stamped else "row" if index.name == "row" else "time (s)"
    figure, panels = plotting.panels([fill(str(label), 22) for label in labels], name)
    if stamped:
        locator = dates.AutoDateLocator(index.tz)
        panels[-1].xaxis.set_major_locator(locator)
        panels[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, index.tz))
    return figure, panels


def _thinned(series: pd.Series) -> pd.Series:
    return series.iloc[plotting.extremes(series.to_numpy(), _BINS)]


def signals(
    frame: pd.DataFrame, tags: Sequence[str], periods: pd.DataFrame, moving: pd.DataFrame
) -> Figure:
    """Draw each tag, marked where it was moving, over the steady periods."""
    figure, panels = over_time(tags or ["no tag"], frame.index)
    for tag, axes in zip(tags, panels, strict=False):
        known = frame[tag].dropna()
        axes.plot(_thinned(known), linewidth=0.8)
        if tag in moving and moving[tag].any():
            marked = _thinned(frame[tag][moving[tag]].dropna())
            axes.plot(marked, ".", color="C3", markersize=2.5, label="moving")
        if len(periods):
            x = np.column_stack(
                [axes.convert_xunits(periods[k].tolist()) for k in ("start", "end")]
            )
            limits = axes.get_ylim()
            style = {"color": "C2", "alpha": 0.15, "linewidth": 0, "label": "plant steady"}
            spans = [(start, end - start) for start, end in x]
            axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **style)
            axes.set_ylim(limits)
        plotting.legend(axes)
    return figure
