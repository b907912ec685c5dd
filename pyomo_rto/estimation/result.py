"""The result of a reconciliation."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto import plotting
from pyomo_rto.errors import counted, listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Fit", "GlobalTest"]

_BARS = 40
_PANELS = 6


class GlobalTest(NamedTuple):
    """The chi-square test of whether the model and the stated noise account for the readings.

    Without redundancy there is nothing to test: ``dof`` is 0, ``limit`` is NaN, and it passes.
    """

    statistic: float
    dof: int
    limit: float
    p_value: float
    passed: bool


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What ``reconcile`` found. Mappings are by tag, and numbers are in the tags' units.

    For a frame of data sets, each entry of ``values`` and ``readings``, and each of ``std`` but the
    parameters', is a Series with the frame's index.

    Attributes
    ----------
    values, parameters : dict
        The reconciled measurements, inputs and disturbances; and the estimates. A value that the
        data do not determine is NaN.
    std : dict
        The standard deviation of each of those. It is infinite where the value is NaN.
    covariance : pandas.DataFrame
        Of the parameters.
    readings : dict
        The readings that were to be fitted.
    gross_errors : list
        The meters that the tests accuse, worst first, with any that cannot be told from them.
    eliminated : dict
        The meters that were left out, each with the labels of the rows concerned (for a mapping,
        ``[0]``).
    ambiguous : list of list
        Groups of meters, any one of which would explain the data about equally well.
    global_test, final_test : GlobalTest
        On all the readings, and without those of the faulty meters.
    z, z_limit
        The measurement test on all the readings: each meter's statistic, which is NaN if nothing
        checks the meter, and the limit on its size. Over several sets, it tests a lasting bias.
    unobservable, at_bound : list
        The tags whose values are NaN, and the parameters that ended on a bound.
    mode : dict
        The term of each disjunction that the data fit. For a frame, a list of one for each row.
    doubted_priors : list
        The parameters whose priors the readings contradict. Those priors stay in the fit.
    skipped : dict
        The labels of the rows that were left out as idle or without a solution, each with why.
    """

    values: dict[str, Any]
    parameters: dict[str, float]
    std: dict[str, Any]
    covariance: pd.DataFrame
    readings: dict[str, Any]
    gross_errors: list[str]
    eliminated: dict[str, list[Any]]
    ambiguous: list[list[str]]
    global_test: GlobalTest
    final_test: GlobalTest
    z: dict[str, float]
    z_limit: float
    unobservable: list[str]
    at_bound: list[str]
    mode: Any
    _states: Callable[[], pd.DataFrame] = field(repr=False)
    skipped: dict[Any, str] = field(default_factory=dict)
    doubted_priors: list[str] = field(default_factory=list)

    @cached_property
    def states(self) -> pd.DataFrame:
        """The ``value`` and ``std`` of every free Var by name, tagged or not, in the model's units.

        For several sets, the index has the row's label and then the name.
        """
        return self._states()

    def __getstate__(self) -> dict[str, Any]:
        """Keep the table of states, and not the compiled problem that it comes from."""
        return vars(self) | {"_states": self.states.copy}

    def summary(self) -> str:
        """Say in a few sentences what the tests found."""
        test, lines = self.global_test, []
        if not test.dof:
            lines.append("No reading is redundant, so nothing can be tested.")
        else:
            lines.append(f"The global test {_verdict(test)}.")
        tied = [tag for group in self.ambiguous for tag in group]
        if accused := [tag for tag in self.gross_errors if tag not in tied]:
            lines.append(f"Gross error in {_names(accused)}.")
        for group in self.ambiguous:
            lines.append(
                f"A gross error in any one of {_names(group)} explains the data about equally well."
            )
        if self.eliminated:
            lines.append(f"Without {_names(self.eliminated)}, it {_verdict(self.final_test)}.")
        if self.doubted_priors:
            lines.append(
                f"The readings contradict the prior of {_names(self.doubted_priors)}: widen its "
                "std, and if that was meant as a change per cycle, give it as drift=."
            )
        elif self.final_test.p_value < 1e-4 and (self.eliminated or not self.gross_errors):
            drift = self.parameters and not isinstance(self.mode, dict)
            lines.append(
                "No few meters account for that: check the model, the priors and the stated noise"
                + (", and whether the parameters drift." if drift else ".")
            )
        if self.unobservable:
            lines.append(f"The data do not determine {_names(self.unobservable)}.")
        if self.at_bound:
            lines.append(f"The estimate of {_names(self.at_bound)} is on a bound.")
        if self.skipped:
            label, why = next(iter(self.skipped.items()))
            rows = counted(len(self.skipped), "row")
            lines.append(f"Left out as not running: {rows}, first {label}, where {why}.")
        return " ".join(lines)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each tag: its ``reading``, ``value``, ``std``, ``z`` and ``status``.

        For several sets, it has the means over the sets with a reading (or else a value).
        """
        rows = {}
        for tag, value in (self.values | self.parameters).items():
            numbers = np.vstack(
                np.broadcast_arrays(self.readings.get(tag, math.nan), value, self.std[tag])
            ).astype(float)
            for known in ~np.isnan(numbers[:2]):
                if known.any():
                    numbers = numbers[:, known]
                    break
            rows[tag] = [*numbers.mean(axis=1), self.z.get(tag, math.nan), self._status(tag)]
        columns = ["reading", "value", "std", "z", "status"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("tag")

    def _status(self, tag: str) -> str:
        if any(tag in group for group in self.ambiguous):
            return "suspect"
        if tag in self.gross_errors:
            return "gross error"
        if tag in self.unobservable:
            return "unidentifiable" if tag in self.parameters else "unobservable"
        if tag in self.z:
            return "not redundant" if math.isnan(self.z[tag]) else "redundant"
        if tag in self.at_bound:
            return "on a bound"
        return "estimated" if np.any(self.std[tag]) else "given"

    def plot(self) -> Figure:
        """Draw the measurement test and, for several sets, the worst meters beside their values."""
        tested = {tag: z for tag, z in self.z.items() if not math.isnan(z)}
        ranked = sorted(tested, key=lambda t: (t not in self.gross_errors, -abs(tested[t])))
        series = [t for t in ranked or self.readings if np.size(self.readings[t]) > 1][:_PANELS]
        from matplotlib import pyplot

        size = (9.0, 3.4 + 1.7 * len(series))
        figure = pyplot.figure(figsize=size, layout="constrained")
        grid = figure.add_gridspec(1 + len(series), height_ratios=[1.6] + [1] * len(series))
        top = figure.add_subplot(grid[0])
        shown = [tag for tag in tested if tag in ranked[:_BARS]]
        colors = ["C3" if tag in self.gross_errors else "C0" for tag in shown]
        top.bar(range(len(shown)), [tested[tag] for tag in shown], color=colors)
        top.set_xticks(range(len(shown)), map(plotting.text, shown), rotation=45, ha="right")
        top.set_ylabel("measurement test, z")
        if shown:
            top.axhline(self.z_limit, linestyle="--", color="0.4", label="limit")
            top.axhline(-self.z_limit, linestyle="--", color="0.4")
        else:
            top.set_title("No reading is redundant")
        plotting.legend(top)
        for i, tag in enumerate(series, 1):
            axes = figure.add_subplot(grid[i])
            index = self.readings[tag].index
            x = index if index.dtype.kind in "fiuM" else range(len(index))
            axes.plot(x, self.readings[tag].to_numpy(), ".", label="reading")
            axes.plot(x, self.values[tag].to_numpy(), ".-", linewidth=0.8, label="reconciled")
            axes.set_ylabel(plotting.text(tag), fontsize="small")
            axes.grid(alpha=0.3)
            plotting.legend(axes)
        return figure

    def __repr__(self) -> str:
        estimates = listed(f"{k} = {x:.6g} ± {self.std[k]:.2g}" for k, x in self.parameters.items())
        return f"<Fit{': ' * bool(estimates)}{estimates}. {self.summary()}>"


def _names(tags: Any) -> str:
    return listed(map(repr, tags), 10)


def _verdict(test: GlobalTest) -> str:
    return (
        f"{'passes' if test.passed else 'fails'} (chi-square {test.statistic:.5g} on {test.dof} "
        f"degree{'s' * (test.dof != 1)} of freedom, limit {test.limit:.4g})"
    )
