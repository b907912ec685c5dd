"""Set a laboratory's results, as ``read_laboratory`` returns them, beside a plant's history."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.data import samples
from pyomo_rto.data.tags import as_tags
from pyomo_rto.errors import DataError
from pyomo_rto.process import Process


def on_clock(results: Any, index: pd.Index) -> pd.DataFrame:
    """Check some results, and return them in order, with the same kind of times as a history."""
    if not isinstance(results, pd.DataFrame) or not {"tag", "value", "reported"} <= set(results):
        raise DataError(
            "A laboratory's results are a frame by sample time with the columns tag, value and "
            "reported, as read_laboratory returns it."
        )
    dated = [isinstance(times, pd.DatetimeIndex) for times in (results.index, index)]
    if samples.is_numbered(index) or dated[0] != dated[1]:
        raise DataError("The laboratory's results and the history need the same kind of times.")
    results = results.sort_index(kind="stable")
    if not dated[0] or results.index.tz is index.tz is None:
        return results
    if results.index.tz is None or index.tz is None:
        raise DataError(
            "Only one of the laboratory's results and the history has a time zone. Read both "
            "with the option timezone (--timezone)."
        )
    reported = pd.DatetimeIndex(results["reported"]).tz_convert(index.tz)
    return results.tz_convert(index.tz).assign(reported=reported)


def as_frame(results: pd.DataFrame) -> pd.DataFrame:
    """Return results with a row for each sample time and a column for each tag."""
    frame = results.groupby([results.index, "tag"], sort=True)["value"].last().unstack()
    return frame.rename_axis(index=results.index.name, columns=None)


def for_process(results: pd.DataFrame, process: Process) -> pd.DataFrame:
    """Keep the results for the tags of a process, under those names and in those units."""
    wide = results.assign(row=np.arange(len(results)))
    wide = wide.pivot(index="row", columns="tag", values="value")
    wide.attrs["units"] = results.attrs.get("units", {})
    matched = as_tags(wide, process)
    if not matched.shape[1]:
        raise DataError("None of the laboratory's results is for a tag of the process.")
    rows, columns = np.nonzero(matched.notna().to_numpy())
    found = results.iloc[rows].assign(
        tag=matched.columns[columns], value=matched.to_numpy()[rows, columns]
    )
    found.attrs = results.attrs | {"units": {}}
    return found


def means_within(results: pd.DataFrame, starts: np.ndarray, ends: np.ndarray) -> pd.DataFrame:
    """Return the mean of the results that were sampled in each of some spans, given in seconds."""
    times = samples.seconds(results.index)
    span = np.searchsorted(starts, times, "right") - 1
    inside = (span >= 0) & (times <= ends[span])
    means = results[inside].groupby([span[inside], "tag"])["value"].mean().unstack()
    means = means.reindex(index=range(len(starts)), columns=results["tag"].unique())
    means.attrs["used"] = int(inside.sum())
    return means.rename_axis(columns=None)
