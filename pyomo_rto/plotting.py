"""Helpers that give the package's plots one look. Matplotlib is imported at first use."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def text(label: object) -> str:
    """Return a user's text so that Matplotlib does not read it as mathematics."""
    return str(label).replace("$", r"\$")


def panels(
    labels: Sequence[str], x_label: str, *, height: float = 1.9, shared: bool = True
) -> tuple[Figure, list[Any]]:
    """Return a figure with one panel for each label, one above the other."""
    from matplotlib import pyplot
    from matplotlib.ticker import MaxNLocator

    size = (9.0, 0.6 + height * len(labels))
    figure, grid = pyplot.subplots(
        len(labels), sharex=shared, squeeze=False, figsize=size, layout="constrained"
    )
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(text(label))
        axes.grid(alpha=0.3)
        axes.ticklabel_format(axis="y", useOffset=False)
    grid[-1, 0].set_xlabel(x_label)
    if x_label == "cycle":
        grid[-1, 0].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure, list(grid[:, 0])


def extremes(y: np.ndarray, bins: int) -> np.ndarray:
    """Return the places to draw: each stretch's highest and lowest, so that no spike is lost."""
    if y.size <= 2 * bins:
        return np.arange(y.size)
    width = -(-y.size // bins)
    rows = np.pad(y, (0, -y.size % width), constant_values=np.nan).reshape(-1, width)
    starts, missing = np.arange(len(rows)) * width, np.isnan(rows)
    lowest = np.where(missing, np.inf, rows).argmin(1)
    highest = np.where(missing, -np.inf, rows).argmax(1)
    return np.unique(np.concatenate([starts + lowest, starts + highest, [0, y.size - 1]]))


def bounds(axes: Any, x: Any, pairs: Sequence[tuple[float, float] | None]) -> None:
    """Draw lower and upper bounds that may change, be infinite, or be unknown at some points."""
    sides = np.array([pair or (math.nan, math.nan) for pair in pairs], float).reshape(-1, 2)
    sides[~np.isfinite(sides)] = np.nan
    label: str | None = "bounds"
    for side in sides.T:
        if not np.isnan(side).all():
            axes.step(x, side, "--", where="mid", color="0.4", linewidth=0.9, label=label)
            label = None


def shade(axes: Any, x: Any, where: Any, label: str) -> None:
    """Shade the cycles ``x`` at which ``where`` is true."""
    chosen = np.asarray(x)[np.asarray(where, bool)]
    if chosen.size:
        spans = [(start - 0.5, 1.0) for start in chosen]
        style = {"color": "0.9", "linewidth": 0, "zorder": 0, "label": label}
        limits = axes.get_ylim()
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **style)
        axes.set_ylim(limits)


def legend(axes: Any) -> None:
    """Put the legend beside a panel, where it hides nothing."""
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False, fontsize="small")
