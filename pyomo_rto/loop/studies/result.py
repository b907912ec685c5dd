"""The outcome of a study, and the statistics on it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from pyomo_rto import plotting
from pyomo_rto.errors import DataError, require_known
from pyomo_rto.loop.studies.scores import LABELS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StudyResult:
    """A study's runs.

    Each run has these metrics. The first four come from a simulated plant's noise-free truth.

    ==============  ==========================================================================
    ``objective``   the mean objective over the cycles
    ``loss``        the mean shortfall from the true optimum; breaking a limit can make it < 0
    ``final_loss``  the same over the last quarter of the cycles
    ``violating``   the share of cycles beyond a limit, by however little
    ``moves``       the cycles with a move
    ``travel``      the summed length of the moves, in ranges of the inputs
    ``holds``       the cycles without a move
    ==============  ==========================================================================
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each run: scheme, scenario, seed, the metrics, and any ``error``."""
        return self._frame.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """The runs that failed, each with its error."""
        return self._frame.loc[self._frame["error"] != "", LABELS]

    def _metric(self, metric: str) -> pd.Series:
        require_known([metric], self._frame.columns.drop(LABELS), "metric")
        return self._frame.set_index(["scenario", "scheme", "seed"])[metric]

    def summary(self, metric: str = "loss", *, confidence: float = 0.95) -> pd.DataFrame:
        """Return a metric's mean and its confidence interval, for each scenario and scheme."""
        return _intervals(self._metric(metric), confidence)

    def compare(
        self, baseline: Any, metric: str = "loss", *, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Return each scheme's mean difference from ``baseline``, paired by seed.

        All schemes meet the same noise on a seed, so the pairing removes most of the scatter.
        ``significant`` says whether Student's interval leaves out zero.
        """
        values, schemes = self._metric(metric), list(self._frame["scheme"].unique())
        require_known([baseline], schemes, "scheme")
        base = values.xs(baseline, level="scheme").reindex(values.index.droplevel("scheme"))
        differences = (values - base.to_numpy()).drop(baseline, level="scheme")
        table = _intervals(differences, confidence)
        return table.assign(significant=(table["low"] > 0) | (table["high"] < 0))

    def plot(self, metric: str = "loss", *, against: str | None = None) -> Figure:
        """Draw each scheme's mean with its 95% interval, in a panel for each scenario.

        With ``against``, such as ``"moves"``, draw the trade-off between the two metrics.
        """
        ys = self.summary(metric)
        xs = None if against is None else self.summary(against)
        scenarios = list(self._frame["scenario"].unique())
        height = 3.4 if against else 0.9 + 0.24 * self._frame["scheme"].nunique()
        figure, panels = plotting.panels(scenarios, against or metric, height=height, shared=False)
        for scenario, axes in zip(scenarios, panels, strict=True):
            y = ys.xs(scenario, level="scenario")
            names, error = [plotting.text(name) for name in y.index], y["high"] - y["mean"]
            axes.set_title(plotting.text(scenario), loc="left", fontsize="medium")
            axes.set_ylabel(metric if against else "")
            if xs is None:
                axes.errorbar(y["mean"], range(len(y)), xerr=error, fmt="o", capsize=3)
                axes.set_yticks(range(len(y)), names)
                axes.set_ylim(len(y) - 0.5, -0.5)
                continue
            x = xs.xs(scenario, level="scenario")
            for name, (_, a), b, e in zip(names, x.iterrows(), y["mean"], error, strict=True):
                axes.errorbar(a["mean"], b, e, a["high"] - a["mean"], "o", capsize=3, label=name)
            plotting.legend(axes)
        return figure

    def __repr__(self) -> str:
        return f"StudyResult({len(self._frame)} runs, {len(self.failures)} failed)"

    def _repr_html_(self) -> str:
        groups = self._frame.drop(columns=["seed", "error"]).groupby(LABELS[1::-1], sort=False)
        return f"<p>{self!r}</p>{groups.mean().to_html(float_format='{:.4g}'.format)}"


def _intervals(values: pd.Series, confidence: float) -> pd.DataFrame:
    from scipy import stats

    if not 0 < confidence < 1:
        raise DataError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    table = values.groupby(level=["scenario", "scheme"], sort=False).agg(["mean", "sem", "count"])
    freedom = (table["count"] - 1).where(table["count"] > 1, math.nan)
    half = stats.t.ppf((1 + confidence) / 2, freedom) * table["sem"]
    mean = table["mean"]
    return pd.DataFrame(
        {"mean": mean, "low": mean - half, "high": mean + half, "runs": table["count"]}
    )
