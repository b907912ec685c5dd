"""Read a historian's export as it was saved."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto.data import source as limits
from pyomo_rto.data.dialect import Dialect, find_separator, sniff
from pyomo_rto.data.layout import LAYOUTS, Layout, find_layout
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.quality import good_flags
from pyomo_rto.data.source import Source
from pyomo_rto.data.table import OFF, ON, Table
from pyomo_rto.data.tags import match_tags, stated_units
from pyomo_rto.data.timeline import Timeline, check_zone
from pyomo_rto.errors import DataError, counted, listed, suggestion
from pyomo_rto.process import Process

__all__ = ["read_history"]

_ABSURD = 1e29


def read_history(
    source: Any,
    process: Process | None = None,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    layout: str | None = None,
    time: str | bool | None = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: Any = None,
    sheet: str | None = None,
    units: Mapping[str, str] | None = None,
    bad_values: Collection[float] = (),
    good_quality: Collection[Any] | None = None,
) -> pd.DataFrame:
    """Read an export into floats, with a column for each tag, time ascending and NaN where bad.

    Whatever is not given is worked out from the file. A corrupt line is dropped with a warning.

    Parameters
    ----------
    source
        A path or an open file: CSV, TSV, space-separated text or an .xlsx workbook.
    process
        Keep only the tags of this process, under its names and in its units. See ``match_tags``.
    encoding, separator, decimal, thousands
        A separator of ``" "`` is any run of spaces. ``thousands=""`` allows no such mark.
    header
        The line of the column names, counted from 1; or 0 if there are none.
    names
        Names for the columns, in place of the file's.
    layout : {"wide", "long", "pairs"}
        A column for each tag, a row for each reading, or a time column for each tag.
    time
        The name of the time column, or False to number the rows.
    time_format, dayfirst
        A ``strptime`` format; or just whether 03/04/2024 is in April.
    timezone
        The zone of the file's local times, such as ``"Europe/Berlin"``. Times that state an offset
        are converted to it.
    sheet
        The name of a workbook's sheet.
    units
        Units by column, in place of those in the file. An empty text means none.
    bad_values
        Numbers that stand for a bad value, such as a historian's state codes.
    good_quality
        The quality flags that mean good.

    Returns
    -------
    pandas.DataFrame
        Its index holds time stamps, elapsed seconds or, without a time, row numbers.
        ``attrs["units"]`` has the units by column, and ``attrs["report"]`` how the file was read,
        with its ``"dropped_lines"`` and ``"remarks"``.

    Raises
    ------
    DataError
        If the file is no table, is ambiguous, or is over a limit: 8 GB of text, a workbook that
        unpacks to 4 GB or to 100 times its size, 20,000 columns, or 500 million values.
    """
    name = source if isinstance(source, (str, os.PathLike)) else getattr(source, "name", "the data")
    notes = Notes(str(name)[:200])
    separator = {"\\t": "\t", "tab": "\t", "space": " "}.get(separator or "", separator)
    _check(separator, decimal, thousands, header, layout, bad_values, timezone)
    with ExitStack() as stack:
        file = Source(source, notes, stack, encoding, sheet)
        head = next(file.blocks(), [])
        if separator is None:
            separator = "\t" if file.tabbed else find_separator(head)
        dialect = sniff(head, notes, separator, header, file.sheet)
        if names is not None:
            _rename(dialect, list(names), notes)
        roles = find_layout(dialect, notes, layout, time, process.tags if process else ())
        dialect.ragged |= roles.kind == "pairs"
        notes.format |= {"separator": separator, "header": dialect.header, "layout": roles.kind}
        texts = [j for group in roles.groups for j in group.time]
        texts += [j for j in (roles.tag, roles.units, roles.serial) if j is not None]
        values = [j for group in roles.groups for j in group.values]
        del head
        table = Table(
            file, dialect, notes, values, texts + [*roles.quality.values()], decimal, thousands
        )
    timeline = Timeline(
        table, dialect, roles, notes, dayfirst=dayfirst, time_format=time_format, zone=timezone
    )
    notes.format["time"] = timeline.kind
    pieces = list(_pieces(table, dialect, roles, timeline, notes, good_quality))
    table.report_words()
    frame, stated = _assemble(pieces, timeline, notes, bad_values)
    for column in units or ():
        if column not in frame:
            raise DataError(
                f"units= names {column!r}, which is no column. {suggestion(column, frame)}"
            )
    frame.attrs["units"] = stated | dict(units or {})
    if process is not None:
        frame = _for_process(frame, process, notes, dialect.header or dialect.start)
    rows = table.lines.size - len(notes.corrupt.get("a time that cannot be read", ()))
    frame.attrs["report"] = notes.close(rows)
    return frame


def _check(
    separator: Any, decimal: Any, thousands: Any, header: Any, layout: Any, bad: Any, zone: Any
) -> None:
    if separator is not None and not (isinstance(separator, str) and len(separator.encode()) < 2):
        raise DataError(f"The separator must be one ASCII character, not {separator!r}.")
    if decimal not in (None, ".", ",") or (decimal is not None and decimal == thousands):
        raise DataError(f"decimal must be '.' or ',', and not the thousands mark, not {decimal!r}.")
    if thousands is not None and not (isinstance(thousands, str) and len(thousands) < 2):
        raise DataError(f"The thousands mark must be one character, not {thousands!r}.")
    if header is not None and not (isinstance(header, int) and header >= 0):
        raise DataError(f"header is the number of a line, from 1, or 0 for none, not {header!r}.")
    if layout is not None and layout not in LAYOUTS:
        raise DataError(f"There is no layout {layout!r}. {suggestion(layout, LAYOUTS)}")
    if not isinstance(bad, Collection) or not all(isinstance(x, Real) for x in bad):
        raise DataError(f"bad_values is a list of numbers, not {bad!r}. Text is always bad.")
    if zone is not None:
        check_zone(zone)


def _rename(dialect: Dialect, names: list[str], notes: Notes) -> None:
    count = sum(bool(a or b) for a, b in zip(dialect.names, dialect.kinds, strict=True))
    if not count <= len(names) <= len(dialect.names):
        raise notes.error(f"there are {count} columns, but {len(names)} names", dialect.start)
    dialect.names[: len(names)] = map(str, names)


class _Piece(NamedTuple):
    """Tags that share their times. ``values`` has a row for each tag."""

    names: list[str]
    units: list[str]
    times: np.ndarray
    values: np.ndarray


def _pieces(
    table: Table, dialect: Dialect, roles: Layout, timeline: Timeline, notes: Notes, good: Any
) -> Iterator[_Piece]:
    flagged, unreadable, reversed_ = 0, np.zeros(table.lines.size, bool), False
    for group, times in zip(roles.groups, timeline.times, strict=True):
        values = np.empty((len(group.values), times.size))
        for row, j in zip(values, group.values, strict=True):
            row[:] = table.take(j)
            if (k := roles.quality.get(j)) is not None:
                bad = ~good_flags(table.labels[k], dialect.names[k], good, notes)
                flagged += int(np.count_nonzero(bad & ~np.isnan(row)))
                row[bad] = np.nan
        timed = ~np.isnan(times)
        if not timed.all():
            written = table.labels[group.time[0]]
            blank = np.array([not text for text in written.texts])[written.codes]
            unreadable |= ~timed & ~(blank & np.isnan(values).all(axis=0))
        if roles.tag is None:
            units = [dialect.units[j] or stated_units(name) for j, name in group.values.items()]
            series = [(list(group.values.values()), units, np.flatnonzero(timed))]
        else:
            series = _by_tag(table, roles, timed, notes)
        for names, units, rows in series:
            if timeline.descends(times[rows]):
                rows, reversed_ = rows[::-1], True
            whole = rows.size == times.size and not reversed_
            taken = values if whole else values[:, rows]
            yield _Piece(names, units, timeline.arrange(times[rows], taken), taken)
    notes.drop(table.lines[unreadable], "a time that cannot be read")
    if flagged:
        notes.remark(f"values whose quality is not good are NaN: {flagged:,}")
    if reversed_:
        notes.remark("the rows came newest first")


def _by_tag(
    table: Table, roles: Layout, timed: np.ndarray, notes: Notes
) -> list[tuple[list[str], list[str], np.ndarray]]:
    assert roles.tag is not None
    codes, names = table.labels[roles.tag]
    if len(names) > limits.MAX_COLUMNS:
        raise notes.error(f"there are more than the limit of {limits.MAX_COLUMNS:,} tags")
    order = np.flatnonzero(timed)
    order = order[np.argsort(codes[order], kind="stable")]
    series = []
    ends = np.cumsum(np.bincount(codes[order], minlength=len(names)))
    for name, rows in zip(names, np.split(order, ends[:-1]), strict=True):
        if not name:
            notes.drop(table.lines[rows], "want of a tag name")
        elif rows.size and not name.startswith("$RT_"):
            stated = {stated_units(name)}
            if roles.units is not None:
                labels = table.labels[roles.units]
                stated = {labels.texts[code] for code in np.unique(labels.codes[rows])}
            if len(stated := stated - {""}) > 1:
                raise notes.error(f"'{name}' comes in several units ({listed(sorted(stated))})")
            series.append(([name], [stated.pop() if stated else ""], rows))
    return series


def _assemble(
    pieces: list[_Piece], timeline: Timeline, notes: Notes, bad_values: Collection[float]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Put all the tags on one ascending time axis, where the last value at a time counts."""
    if not pieces:
        notes.close(0)
        raise notes.error("there is no reading in the file")
    pieces = [piece._replace(times=timeline.settle(piece.times)) for piece in pieces]
    names = [name for piece in pieces for name in piece.names]
    times, values = pieces[0].times, pieces[0].values
    if len(pieces) > 1 or (np.diff(times) <= 0).any():
        times = np.unique(np.concatenate([piece.times for piece in pieces]))
        if times.size * len(names) > limits.MAX_VALUES:
            raise notes.error(
                f"{len(names):,} tags at {times.size:,} times are over the limit of "
                f"{limits.MAX_VALUES:,} values; export at a fixed interval"
            )
        values = np.full((len(names), times.size), np.nan)
        rows, repeats, clashes = iter(values), 0, 0
        for piece in pieces:
            at = np.searchsorted(times, piece.times)
            repeats += at.size - np.unique(at).size
            for column in piece.values:
                row, known = next(rows), ~np.isnan(column)
                last = ~pd.Index(at[known]).duplicated("last")
                row[at[known][last]] = column[known][last]
                clashes += int(np.count_nonzero(row[at[known]] != column[known]))
        if clashes:
            text = f"a later value at the same time replaces {counted(clashes, 'value')}"
            notes.remark(text, warn=True)
        elif repeats:
            notes.remark(f"repeated rows dropped: {repeats:,}")
    seen: dict[str, int] = {}
    for i, name in enumerate(names):
        while names[i] in seen:
            seen[name] += 1
            names[i] = f"{name}.{seen[name]}"
        seen[names[i]] = 1
        if names[i] != name:
            notes.remark(f"a second column '{name}' is named '{names[i]}'", warn=True)
    units = dict(zip(names, (u for piece in pieces for u in piece.units), strict=True))
    _blank(values, names, bad_values, notes)
    frame = pd.DataFrame(values.T, timeline.index(times), names, copy=False)
    return frame, {name: text for name, text in units.items() if text}


def _blank(
    values: np.ndarray, names: list[str], bad_values: Collection[float], notes: Notes
) -> None:
    """Turn words for on and off into 1 and 0, and codes and absurd numbers into NaN."""
    count = 0
    for column in values:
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
    if empty := [repr(k) for k, x in zip(names, values, strict=True) if np.isnan(x).all()]:
        notes.remark(f"there is no number in {listed(empty)}")


def _for_process(frame: pd.DataFrame, process: Process, notes: Notes, line: int) -> pd.DataFrame:
    try:
        matched = match_tags(frame, process)
    except DataError as error:
        cause = str(error).rstrip(".")
        raise notes.error(cause[0].lower() + cause[1:], line) from None
    matched.attrs["units"] = {}
    if (others := frame.shape[1] - matched.shape[1]) > 0:
        notes.remark(f"columns that are no tags of the process dropped: {others}")
    wanted = (name for name in process.tags if name not in process.parameters)
    if absent := [repr(name) for name in wanted if name not in matched]:
        notes.remark(f"there is no column for {listed(absent)}", warn=True)
    return matched
