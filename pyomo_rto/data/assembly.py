"""Put the pieces of a table on one time axis."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto.data.limits import too_sparse
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.pieces import Piece
from pyomo_rto.data.screening import SENTINELS
from pyomo_rto.data.table import OFF, ON
from pyomo_rto.data.timeline import Timeline
from pyomo_rto.errors import counted, listed

_ABSURD = 1e29  # historians write numbers near 1e30 or 3.4e38 for a bad value
RESAMPLE = "give the option period (--resample), such as '1min'"


class Assembled(NamedTuple):
    """A frame, the share of rows that repeat a time, and the values replaced and in all."""

    frame: pd.DataFrame
    repeated: float
    replaced: int
    readings: int


def assemble(
    pieces: list[Piece],
    timeline: Timeline,
    notes: Notes,
    bad_values: Collection[float],
    period: float | None,
) -> Assembled:
    """Make the frame: of the last value at each time, or of the mean over each period."""
    names = _distinct([name for piece in pieces for name in piece.names], notes)
    _blank(pieces, names, bad_values, notes)
    stamps = [piece.times for piece in pieces]
    size = sum(x.size for x in stamps)
    repeats = size - sum(pd.unique(x).size for x in stamps)
    if period is not None:
        stamps = timeline.floor(stamps, period)
    times, values, clashes = stamps[0], pieces[0].values, 0
    if len(pieces) > 1 or (np.diff(times) <= 0).any():
        times = np.unique(np.concatenate(stamps))
        if too_sparse(times.size * len(names), sum(piece.values.size for piece in pieces)):
            raise notes.error(
                f"{len(names):,} tags at {times.size:,} different times are over the limit for a "
                f"table of so few readings; {RESAMPLE}, or export at a fixed interval"
            )
        values = np.full((len(names), times.size), np.nan)
        rows = iter(values)
        for piece, own in zip(pieces, stamps, strict=True):
            at = np.searchsorted(times, own)
            for column in piece.values:
                if period is None:
                    clashes += _put_last(next(rows), at, column)
                else:
                    _put_mean(next(rows), at, column, notes)
        if clashes:
            text = f"a later value at the same time replaces {counted(clashes, 'value')}"
            notes.remark(text, warn=True)
        elif repeats and period is None:
            notes.remark(f"repeated rows dropped: {repeats:,}")
    frame = pd.DataFrame(values.T, timeline.index(times), names, copy=False)
    units = zip(names, (text for piece in pieces for text in piece.units), strict=True)
    frame.attrs["units"] = {name: text for name, text in units if text}
    readings = sum(np.count_nonzero(~np.isnan(x)) for piece in pieces for x in piece.values)
    return Assembled(frame, repeats / max(size, 1), clashes, int(readings))


def _put_last(row: np.ndarray, at: np.ndarray, column: np.ndarray) -> int:
    """Fill a tag's row, and return how many values a different one has replaced."""
    known = ~np.isnan(column)
    at, column = at[known], column[known]
    last = ~pd.Index(at).duplicated("last")
    row[at[last]] = column[last]
    return int(np.count_nonzero(row[at] != column))


def _put_mean(row: np.ndarray, at: np.ndarray, column: np.ndarray, notes: Notes) -> None:
    known = ~np.isnan(column)
    # Once it is in a mean, a code such as -9999 could no longer be screened out.
    usual = np.isin(column.astype(np.float32), np.array(SENTINELS, np.float32))
    for code in np.unique(column[usual]):
        if not (abs(column[~usual] - code) <= 0.02 * abs(code)).any():
            known &= column != code
            notes.remark(f"the code {code:g} is left out of the means")
    places, inverse = np.unique(at[known], return_inverse=True)
    row[places] = np.bincount(inverse, column[known]) / np.bincount(inverse)


def _distinct(names: list[str], notes: Notes) -> list[str]:
    seen: dict[str, int] = {}
    for i, name in enumerate(names):
        while names[i] in seen:
            seen[name] += 1
            names[i] = f"{name}.{seen[name]}"
        seen[names[i]] = 1
        if names[i] != name:
            notes.remark(f"a second column '{name}' is named '{names[i]}'", warn=True)
    return names


def _blank(
    pieces: list[Piece], names: list[str], bad_values: Collection[float], notes: Notes
) -> None:
    """Turn words for on and off into 1 and 0, and codes and absurd numbers into NaN."""
    count, columns = 0, [column for piece in pieces for column in piece.values]
    for column in columns:
        bad = abs(column) >= _ABSURD
        if len(bad_values):
            bad |= np.isin(column, list(bad_values))
        if bad.any():
            words = np.isin(column, (ON, OFF))
            switch = np.isin(column[~words & ~np.isnan(column)], (0, 1)).all()
            column[:] = np.where(words & switch, column > 0, np.where(bad, np.nan, column))
            count += int(np.count_nonzero(bad & ~(words & switch)))
    if count:
        notes.remark(f"codes for a bad value, and numbers beyond 1e29, are NaN: {count:,}")
    if empty := [repr(k) for k, x in zip(names, columns, strict=True) if np.isnan(x).all()]:
        notes.remark(f"there is no number in {listed(empty)}", warn=len(empty) == len(names))
