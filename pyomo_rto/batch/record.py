"""What a batch's loop decides at each step, and the record of a whole batch."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_rto.batch import plots
from pyomo_rto.errors import DataError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["BatchRecord", "BatchStep"]


@dataclass(frozen=True)
class BatchStep:
    """What to do on the coming interval, and why. Each mapping is by tag, in the tag's units.

    Attributes
    ----------
    interval, time, until
        The interval, from 1, and when it starts and ends.
    inputs : dict
        The setpoints to hold on it. There are none once the batch has finished.
    status : str
        "planned" before the batch, "replanned" after a task, "held" if the last good plan goes
        on, "open loop" once the tasks are over, or "finished".
    reason : str
        What was skipped or failed, if anything.
    objective, final_time : float
        What the plan in force expects.
    readings : dict
        The readings that were used.
    estimates, std : dict
        The parameters, and their standard deviations.
    back_off : dict
        The margin that the plan in force keeps from each limit. For a path limit it is the
        largest on this interval.
    """

    interval: int
    time: float
    until: float
    inputs: dict[str, float]
    status: str
    reason: str
    objective: float
    final_time: float
    readings: dict[str, float]
    estimates: dict[str, float]
    std: dict[str, float]
    back_off: dict[str, float]

    @property
    def finished(self) -> bool:
        """Whether the batch is over."""
        return self.status == "finished"


@dataclass(frozen=True, eq=False)
class BatchRecord:
    """The steps of one batch.

    Attributes
    ----------
    steps : tuple of BatchStep
        One for the start, and one for the end of each interval so far.
    first_plan : pandas.DataFrame
        The inputs as planned before the batch, indexed by the intervals' starts.
    active_limits : tuple of str
        The limits that the optimum is on.
    """

    steps: tuple[BatchStep, ...]
    first_plan: pd.DataFrame
    active_limits: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """Return a table with a row for each step, indexed by time."""
        rows = [
            {"status": step.status, "reason": step.reason, "objective": step.objective}
            | {"final_time": step.final_time}
            | {f"input.{name}": x for name, x in step.inputs.items()}
            | {f"reading.{name}": x for name, x in step.readings.items()}
            | {f"estimate.{name}": x for name, x in step.estimates.items()}
            | {f"std.{name}": x for name, x in step.std.items()}
            | {f"back_off.{name}": x for name, x in step.back_off.items()}
            for step in self.steps
        ]
        return pd.DataFrame(rows, pd.Index([step.time for step in self.steps], name="time"))

    def plot(self) -> Figure:
        """Plot the inputs, the readings, the estimates and the active limits' back-offs."""
        return plots.record(self)

    def __repr__(self) -> str:
        last, held = self.steps[-1], sum(step.status == "held" for step in self.steps)
        return (
            f"BatchRecord({last.status} at {last.time:.6g}, {len(self.steps)} steps, {held} held)"
        )


@dataclass
class Progress:
    """All that is known of the batch in hand. ``readings`` is NaN where there was none."""

    values: dict[str, float]
    prior_covariance: np.ndarray
    estimate: np.ndarray
    covariance: np.ndarray
    readings: np.ndarray
    first_recipe: np.ndarray
    recipe: np.ndarray
    times: np.ndarray
    margins: np.ndarray
    expected: np.ndarray
    objective: float
    stale: bool = False
    steps: list[BatchStep] = field(default_factory=list)

    def past(self, intervals: int) -> list[float]:
        """Return the ends of the first intervals, without the final time."""
        return self.times[1:-1][:intervals].tolist()  # type: ignore[no-any-return]

    def to_data(self) -> dict[str, Any]:
        """Return it all as data for JSON."""
        data = asdict(self)
        for name, x in data.items():
            if isinstance(x, np.ndarray):
                data[name] = np.where(np.isnan(x), None, x).tolist()  # type: ignore[call-overload]
        return data

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Progress:
        """Undo ``to_data``."""
        try:
            found: dict[str, Any] = {
                f.name: np.array(data[f.name], float) if f.type == "np.ndarray" else data[f.name]
                for f in fields(cls)
            }
            found["values"] = dict(data["values"])
            found["steps"] = [BatchStep(**step) for step in data["steps"]]
            return cls(**found)
        except (KeyError, TypeError, ValueError) as error:
            raise DataError(f"The state of the batch is damaged: {error!r}.") from None
