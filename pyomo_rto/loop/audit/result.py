"""The result of an audit."""

from __future__ import annotations

from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from pyomo_rto import plotting
from pyomo_rto.errors import money

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class OnOff(NamedTuple):
    """Periods with the loop on, against periods with it off.

    Attributes
    ----------
    rate, interval
        How much more was earned in a unit of time with the loop on.
    periods
        How many periods it was on, and off.
    """

    rate: float
    interval: tuple[float, float]
    periods: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Audit:
    """What a loop earned over a baseline. Money is in the objective's units, and positive is good.

    Attributes
    ----------
    gain, interval, confidence
        The sum over time, and where its true value lies with that probability.
    service_factor
        The share of the time in which the loop was in control.
    duration, time_unit
        The time that the gain covers, and the seconds in its unit. If the history has no clock,
        the first is in cycles and the second is None.
    baseline
        The baseline, in words.
    on_off : OnOff or None
        A second estimate that needs less of the model, if the loop was on and off by turns.
    losses
        The money that was left on the table, by cause, as the loop's corrected model saw it.
    remarks
        What limits the audit, in sentences.
    """

    gain: float
    interval: tuple[float, float]
    confidence: float
    service_factor: float
    duration: float
    time_unit: float | None
    baseline: str
    on_off: OnOff | None
    losses: dict[str, float]
    remarks: list[str]
    _table: pd.DataFrame = field(repr=False)

    @property
    def conclusive(self) -> bool:
        """Whether the data tell a gain from a loss."""
        return self.interval[0] > 0 or self.interval[1] < 0

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each cycle or, in a long run, for one cycle of each stretch.

        ``actual`` and ``baseline`` are the objective's rates. ``gain`` is over the row's
        ``duration``, and ``total`` is its running sum.
        """
        return self._table.copy()

    def plot(self) -> Figure:
        """Draw the objective of the plant and of the baseline, and the gain so far."""
        table = self._table
        figure, (top, bottom) = plotting.panels(["objective", "gain so far"], "cycle", height=2.3)
        top.plot(table["actual"], label="plant")
        top.plot(table["baseline"], "--", label="baseline")
        bottom.plot(table["total"], label="gain")
        label = f"{self.confidence:.0%} interval"
        margin = self.interval[1] - self.gain
        bottom.errorbar(table.index[-1], self.gain, margin, color="0.2", capsize=4, label=label)
        bottom.axhline(0, color="0.4", linewidth=0.8)
        for axes in (top, bottom):
            plotting.legend(axes)
        return figure

    def _span(self, amount: float, interval: tuple[float, float]) -> str:
        amount_text, low, high = (money(x, interval[1] - amount) for x in (amount, *interval))
        return f"{amount_text} ({100 * self.confidence:g}% interval: {low} to {high})"

    def headline(self) -> list[str]:
        """Return the main results, a line each."""
        span, each = f"{self.duration:,.0f} cycles", "cycle"
        if self.time_unit is not None:
            span = f"{money(self.duration * self.time_unit / 3600)} h"
            each = "hour" if self.time_unit == 3600 else f"{self.time_unit:g} s"
        lines = [
            f"Gain over {span}: {self._span(self.gain, self.interval)}",
            f"Baseline: {self.baseline}",
            f"Service factor: {self.service_factor:.1%}",
        ]
        if self.on_off is not None:
            rate, interval, (on, off) = self.on_off
            lines.append(
                f"{on} periods on against {off} off, per {each}: {self._span(rate, interval)}"
            )
        return lines

    def __str__(self) -> str:
        lines = self.headline()
        if self.losses:
            lines.append("Left on the table, by the loop's model:")
            lines += [f"  {cause}: {money(amount)}" for cause, amount in self.losses.items()]
        return "\n".join([*lines, *self.remarks])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"Audit(gain={self.gain:.6g}, interval=({low:.6g}, {high:.6g}), "
            f"service_factor={self.service_factor:.3g})"
        )
