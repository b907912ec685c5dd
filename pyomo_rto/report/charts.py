"""The report's charts, as SVG."""

from __future__ import annotations

import base64
import io
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto import plotting
from pyomo_rto.report.digest import Digest

_BINS = 500  # about one for each pixel across
_BLUE, _ORANGE, _RED, _GREY = "#1f5fa8", "#c46a00", "#b3261e", "#666666"


def _tick(number: float, low: float, high: float) -> str:
    """Write a tick with as many digits as tell it from its neighbours."""
    size, span = max(abs(low), abs(high)), abs(high - low)
    digits = min(3 + int(math.log10(size / span + 1)), 15)
    number = 0.0 if abs(number) < 1e-9 * span else number
    whole = 1e3 <= size < 1e10 and span >= 20
    return (f"{number:,.0f}" if whole else f"{number:.{digits}g}").replace("-", "\N{MINUS SIGN}")


class Charts:
    """Draws a digest. Each method returns the address of an image that holds itself."""

    def __init__(self, digest: Digest) -> None:
        self._digest = digest

    def _line(self, axes: Any, y: np.ndarray, label: str | None, **style: Any) -> None:
        y = np.where(np.isfinite(y), y, np.nan)
        if np.isnan(y).all():
            return
        kept = plotting.extremes(y, _BINS)
        x, y = self._digest.x[kept], y[kept]
        style = {"linewidth": 1.3 if y.size < 200 else 0.8} | style
        gaps = np.pad(np.isnan(y), 1, constant_values=True)
        if "marker" not in style and (alone := ~gaps[1:-1] & gaps[:-2] & gaps[2:]).any():
            style |= {"marker": ".", "markersize": 4, "markevery": alone.tolist()}
        axes.plot(x, y, label=label, **style)

    @contextmanager
    def _axes(
        self,
        into: list[str],
        width: float = 5.6,
        height: float = 2.3,
        across: tuple[np.ndarray, str] | None = None,
    ) -> Iterator[Any]:
        from matplotlib import dates, rc_context, style, ticker
        from matplotlib.figure import Figure

        settings: Any = {"svg.fonttype": "none", "font.size": 9, "svg.hashsalt": "rto"}
        settings["font.sans-serif"] = ["DejaVu Sans"]
        with style.context("default"), rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text
            figure = Figure((width, height), layout="constrained")
            x, label = across or (self._digest.x, self._digest.x_label)
            axes = figure.subplots()
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(alpha=0.25)
            # Each tick has its whole number, since a common exponent would sit under the legend.
            axes.yaxis.set_major_formatter(lambda y, _: _tick(y, *axes.get_ylim()))
            axes.set_xlabel(plotting.text(label))
            if x.dtype.kind == "M":
                axes.xaxis.set_major_locator(
                    locator := dates.AutoDateLocator(minticks=3, maxticks=8)
                )
                axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
            else:
                axes.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, min_n_ticks=1))
            yield axes
            margin = (x.max() - x.min()) / 50 or 1
            axes.set_xlim(x.min() - margin, x.max() + margin)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(
                    loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0
                )
            image = io.BytesIO()
            figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
        into.append(f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}")

    def objective(self) -> str:
        """The objective at the plant's inputs, and at the optimum."""
        series, image = self._digest.series, list[str]()
        with self._axes(image, 11.4, 2.8) as axes:
            self._line(axes, series("objective"), "where the plant ran", color=_BLUE, zorder=3)
            self._line(axes, series("optimum"), "at the optimum", color=_ORANGE, linestyle="--")
        return image[0]

    def setpoint(self, tag: str) -> str:
        """An input as it was read and as it was set, between its limits."""
        series, image = self._digest.series, list[str]()
        with self._axes(image) as axes:
            self._line(axes, series("reading", tag), "in the plant", color=_BLUE, zorder=3)
            dots = {
                "linestyle": "",
                "marker": "o",
                "markersize": 3 if self._digest.size < 200 else 1,
            }
            self._line(axes, series("setpoint", tag), "setpoint", color=_ORANGE, zorder=4, **dots)
            self._line(axes, series("target", tag), "target", color=_GREY, linestyle=":")
            low, high = axes.get_ylim()
            reach, label = 20 * max(high - low, abs(high), abs(low)), "limits"
            for side in ("lower", "upper"):
                # A far-off number that stands for "no limit" would flatten the chart.
                limit = np.where(abs(series(side, tag) - low) < reach, series(side, tag), np.nan)
                self._line(axes, limit, label, color=_RED, linestyle="--", drawstyle="steps-mid")
                label = "_" if np.isfinite(limit).any() else label
        return image[0]

    def reading(self, tag: str) -> str:
        """A measurement or a disturbance as it was read."""
        image = list[str]()
        with self._axes(image, height=1.8) as axes:
            self._line(axes, self._digest.series("reading", tag), None, color=_BLUE)
        return image[0]

    def limit(self, name: str) -> str:
        """A limited quantity against the limit's value."""
        series, image = self._digest.series, list[str]()
        with self._axes(image) as axes:
            self._line(axes, series("quantity", name), "in the plant", color=_BLUE, zorder=3)
            style = {"color": _RED, "linestyle": "--", "drawstyle": "steps-mid"}
            self._line(axes, series("value", name), "limit", **style)
        return image[0]

    def gain(self, table: pd.DataFrame, interval: tuple[float, float]) -> str:
        """An audit's running total, and the interval of its end."""
        digest, image = self._digest, list[str]()
        places = np.searchsorted(digest.decisions.cycle, table.index).clip(0, digest.size - 1)
        with self._axes(image, 11.4, 2.4) as axes:
            x = digest.x[places]
            axes.plot(x, table["total"], color=_BLUE, label="gain so far")
            axes.plot(x[[-1, -1]], interval, "_-", color=_ORANGE, label="interval of the total")
            axes.axhline(0, color=_GREY, linewidth=0.6)
        return image[0]

    def planned(
        self, hours: np.ndarray, y: list[float], bounds: Iterable[float | None] = ()
    ) -> str:
        """A level at each edge of a plan's periods, or anything else within each period."""
        image = list[str]()
        with self._axes(image, height=1.8, across=(hours, "hours from the plan's start")) as axes:
            if len(y) == len(hours):
                axes.plot(hours, y, color=_BLUE)
            else:
                axes.stairs(y, hours, baseline=None, color=_BLUE, linewidth=1.3)
            for bound in bounds:
                if bound is not None:
                    axes.axhline(bound, color=_RED, linestyle="--", linewidth=0.8)
        return image[0]

    def parameter(self, tag: str) -> str:
        """An estimate, within two standard deviations."""
        digest, image = self._digest, list[str]()
        estimate, std = digest.series("estimate", tag), digest.series("std", tag)
        with self._axes(image) as axes:
            self._line(axes, estimate, "estimate", color=_BLUE)
            if (known := np.isfinite(std)).any():
                low, high = (np.where(known, estimate + k * std, np.nan) for k in (-2, 2))
                starts = np.arange(0, digest.size, max(digest.size // _BINS, 1))
                band = (np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts))
                style = {"color": _BLUE, "alpha": 0.18, "linewidth": 0}
                axes.fill_between(digest.x[starts], *band, label="± 2 standard deviations", **style)
            blind = np.where(np.isinf(std), estimate, np.nan)
            self._line(axes, blind, "not determined", color=_RED, linestyle="", marker="x")
        return image[0]

    def mode(self, name: str) -> str:
        """The term of a disjunction that the plant was in."""
        terms, image = self._digest.modes[name], list[str]()
        with self._axes(image, height=min(1.3 + 0.25 * len(terms), 6)) as axes:
            self._line(
                axes, self._digest.series("mode", name), None, color=_BLUE, drawstyle="steps-post"
            )
            labels = ["".join(filter(str.isprintable, str(term))) for term in terms]
            short = [text if len(text) < 28 else f"…{text[-26:]}" for text in labels]
            axes.set_yticks(range(len(terms)), [plotting.text(text) for text in short])
            axes.set_ylim(-0.5, len(terms) - 0.5)
        return image[0]

    def price(self, name: str) -> str:
        """A limit's shadow price while it was active."""
        image = list[str]()
        with self._axes(image, height=1.8) as axes:
            self._line(axes, self._digest.series("price", name), None, color=_BLUE)
            axes.axhline(0, color=_GREY, linewidth=0.6)
        return image[0]
