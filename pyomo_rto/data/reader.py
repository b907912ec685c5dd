"""Read a historian's export as it was saved."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from numbers import Real
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto.data import series
from pyomo_rto.data.assembly import RESAMPLE, assemble
from pyomo_rto.data.cells import TIMES
from pyomo_rto.data.dialect import Dialect, find_separator, sniff
from pyomo_rto.data.layout import (
    LAYOUTS,
    REPORTED,
    Choices,
    Layout,
    find_column,
    find_layout,
    key,
    title,
    with_clock,
)
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.pieces import Piece, cut
from pyomo_rto.data.source import Source, open_file
from pyomo_rto.data.stamps import SECOND
from pyomo_rto.data.table import Table
from pyomo_rto.data.tags import find_columns, match_tags
from pyomo_rto.data.timeline import Timeline, check_zone
from pyomo_rto.durations import duration
from pyomo_rto.errors import DataError, ModelError, counted, listed, suggestion
from pyomo_rto.process import Process

__all__ = ["read_history", "read_laboratory"]

# A corrected value or the end of summer time replaces a few values. A wrong layout replaces at
# least half of them, or a third if one of two tags is logged less often.
_MOST_REPLACED, _FEW = 0.3, 3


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
    tag: str | Sequence[str] = (),
    value: str | Sequence[str] = (),
    period: Any = None,
) -> pd.DataFrame:
    """Read an export into floats, with a column for each tag, time ascending and NaN where bad.

    Whatever is not given is worked out from the file. Anything that may be a loss, such as a
    corrupt line, gives a ``DataWarning``.

    Parameters
    ----------
    source
        A path or an open file: CSV, TSV, space-separated text, an .xlsx workbook or Parquet. It
        may be packed as zip, gzip, bzip2 or xz.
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
        A ``strptime`` format, or ``"days"`` for a spreadsheet's day numbers; or just
        whether 03/04/2024 is in April.
    timezone
        The zone of the file's local times, such as ``"Europe/Berlin"``. Times that state an offset
        are converted to it.
    sheet
        The name of a workbook's sheet, or of a file in a zip archive.
    units
        Units by column, in place of those in the file. An empty text means none.
    bad_values
        Numbers that stand for a bad value, such as a historian's state codes.
    good_quality
        The quality flags that mean good.
    tag, value
        In a long file, the column or columns that name each row's series, and those with its
        values. Several are joined with dots, as in ``"boiler 1.flow"``.
    period
        Return each tag's mean over each period, such as ``"1min"``, dated at the period's start.

    Returns
    -------
    pandas.DataFrame
        Its index holds time stamps, elapsed seconds or, without a time, row numbers.
        ``attrs["units"]`` has the units by column, and ``attrs["report"]`` how the file was read,
        with its ``"dropped_lines"`` and ``"remarks"``.

    Raises
    ------
    DataError
        If the file is no table, is ambiguous, would lose much of its data, or is over a limit:
        8 GB of text, a packed file that unpacks to 4 GB or to 100 times its size, 20,000 columns,
        or 500 million values.
    """
    options = _Options(
        *(encoding, separator, decimal, thousands, header, names, layout, time, time_format),
        *(dayfirst, timezone, sheet, units, bad_values, good_quality, tag, value, period),
    )
    return _read(source, process, options).frame


def read_part(source: Any, process: Process, **options: Any) -> pd.DataFrame:
    """Do what ``read_history`` does, for a file that need not have every tag of the process."""
    return _read(source, process, _Options(**options, whole=False)).frame


def read_laboratory(
    source: Any,
    process: Process | None = None,
    *,
    reported: str | None = None,
    delay: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Read a laboratory's export, which says when each sample was taken and when it was reported.

    Parameters
    ----------
    source, process, **options
        As for ``read_history``. The option ``time`` names the column of the sample times.
    reported
        The column that says when each result was reported. By default it is found by its header.
    delay
        How long a result took, such as ``"3h"``, where the file does not say. The default is none.

    Returns
    -------
    pandas.DataFrame
        A row for each result, indexed by its sample time, with the columns ``tag``, ``value`` and
        ``reported``. Its ``attrs`` are those of ``read_history``.
    """
    if "period" in options:
        raise DataError("A laboratory's results keep their own times, so they take no period.")
    usual = 0.0 if delay is None else _seconds("delay", delay)
    frame, delays = _read(
        source, process, _Options(**options, reported=reported or True, whole=False)
    )
    assert delays is not None
    at, column = np.nonzero(frame.notna().to_numpy())
    waits = delays.to_numpy()[at, column]
    waits = np.where(np.isnan(waits), usual, waits)
    times = frame.index[at]
    if isinstance(times, pd.DatetimeIndex):
        waits = pd.to_timedelta(waits, unit="s").as_unit(times.unit)
    results = {"tag": frame.columns[column], "value": frame.to_numpy()[at, column]}
    found = pd.DataFrame({**results, "reported": times + waits}, times)
    found.attrs = frame.attrs
    return found


@dataclass
class _Options:
    """The options of ``read_history``, and two more.

    ``reported`` asks for a laboratory's delays too. ``whole`` expects every tag of the process.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: int | None = None
    names: Sequence[str] | None = None
    layout: str | None = None
    time: str | bool | None = None
    time_format: str | None = None
    dayfirst: bool | None = None
    timezone: Any = None
    sheet: str | None = None
    units: Mapping[str, str] | None = None
    bad_values: Collection[float] = ()
    good_quality: Collection[Any] | None = None
    tag: str | Sequence[str] = ()
    value: str | Sequence[str] = ()
    period: Any = None
    reported: str | bool = False
    whole: bool = True

    def __post_init__(self) -> None:
        separator, decimal, thousands = self.separator, self.decimal, self.thousands
        separator = {"\\t": "\t", "tab": "\t", "space": " "}.get(separator or "", separator)
        if separator is not None and not _is_character(separator, ascii_only=True):
            raise DataError(f"The separator must be one ASCII character, not {separator!r}.")
        if decimal not in (None, ".", ",") or (decimal is not None and decimal == thousands):
            raise DataError(
                f"decimal must be '.' or ',', and not the thousands mark, not {decimal!r}."
            )
        if thousands is not None and not _is_character(thousands, ascii_only=False):
            raise DataError(f"The thousands mark must be one character, not {thousands!r}.")
        if self.header is not None and not (isinstance(self.header, int) and self.header >= 0):
            raise DataError(
                f"header is the number of a line, from 1, or 0 for none, not {self.header!r}."
            )
        if self.layout is not None and self.layout not in LAYOUTS:
            raise DataError(
                f"There is no layout {self.layout!r}. {suggestion(self.layout, LAYOUTS)}"
            )
        bad = self.bad_values
        if not isinstance(bad, Collection) or not all(isinstance(x, Real) for x in bad):
            raise DataError(f"bad_values is a list of numbers, not {bad!r}. Text is always bad.")
        if self.timezone is not None:
            check_zone(self.timezone)
        self.tag, self.value = _columns("tag", self.tag), _columns("value", self.value)
        if (self.tag or self.value) and self.layout not in (None, "long"):
            raise DataError(f"tag and value belong to the long layout, not to {self.layout!r}.")
        self.separator = separator
        self.period = None if self.period is None else _seconds("period", self.period)


def _is_character(given: Any, *, ascii_only: bool) -> bool:
    return isinstance(given, str) and len(given) < 2 and (given.isascii() or not ascii_only)


def _columns(option: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else [] if given is None else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise DataError(f"{option} is the name of a column, or a list of them, not {given!r}.")
    return list(names)


def _seconds(option: str, given: Any) -> float:
    try:
        seconds = duration(option, given)
    except ModelError as error:
        raise DataError(str(error)) from None
    if seconds > 1e9:
        raise DataError(f"{option} must be under 30 years, not {given!r}.")
    return seconds


class _Reading(NamedTuple):
    """A file's values and, for a laboratory's, the seconds until each was reported."""

    frame: pd.DataFrame
    delays: pd.DataFrame | None


class _Parts(Exception):
    """The sheets or files that were joined are not the parts of one table."""


def _read(source: Any, process: Process | None, options: _Options) -> _Reading:
    name = source if isinstance(source, (str, os.PathLike)) else getattr(source, "name", "the data")
    notes = Notes(str(name)[:200])
    with ExitStack() as stack:
        file = open_file(source, notes, stack)
        try:
            try:
                return _attempt(file, process, options, notes, stack)
            except _Parts as parts:
                first, *others = parts.args
            notes = Notes(notes.name)
            notes.remark(
                f"only '{first}' is read, since the others do not continue its times; the option "
                f"sheet chooses among {listed(map(repr, others), 12)}",
                warn=True,
            )
            return _attempt(file, process, replace(options, sheet=first), notes, stack)
        except MemoryError:
            raise notes.error(f"the table does not fit in memory; {RESAMPLE}") from None


def _attempt(
    opened: IO[bytes], process: Process | None, options: _Options, notes: Notes, stack: ExitStack
) -> _Reading:
    """Guess the file's form from its first lines, read it, and check the guess."""
    file = Source(opened, notes, stack, options.encoding, options.sheet)
    dialect = _dialect(file, options, notes)
    tags = process.tags if process else ()
    choices = Choices(options.layout, options.time, options.tag, options.value, tags)
    layout = find_layout(dialect, notes, choices)
    dialect.ragged |= layout.kind == "pairs"
    reported = _report_times(dialect, layout, options.reported, notes)

    table = _table(file, dialect, layout, reported, options, notes)
    timeline = Timeline(
        *(table, dialect, layout, notes),
        dayfirst=options.dayfirst,
        time_format=options.time_format,
        zone=options.timezone or file.zone,
        extra=reported,
    )
    if options.layout != "wide" and not options.tag:
        layout = series.checked(layout, table, dialect, timeline.times[0], notes)
        if layout.kind == "wide":
            series.require_one_table(table, timeline.times[0], notes)
    notes.format |= {"layout": layout.kind, "time": timeline.kind}
    if layout.tag:
        notes.format["tag"] = [title(dialect, j) for j in layout.tag]
    pieces = list(cut(table, dialect, layout, timeline, notes, options.good_quality))
    table.report_words(j for group in layout.groups for j in group.values)
    if not any(piece.times.size for piece in pieces):
        notes.close(0)
        raise notes.error("there is no reading in the file")
    pieces = [piece._replace(times=timeline.settle(piece.times)) for piece in pieces]
    frame, repeated, replaced, readings = assemble(
        pieces, timeline, notes, options.bad_values, options.period
    )

    if len(file.parts) > 1:
        if repeated > _MOST_REPLACED or (timeline.kind == "none" and file.headed):
            raise _Parts(*file.parts)
        notes.remark(f"the table is joined from {listed(map(repr, file.parts))}")
    if replaced > max(_FEW, _MOST_REPLACED * readings) and not (options.layout or options.tag):
        raise notes.error(
            f"{replaced:,} of the {readings:,} values would be replaced by others at the same "
            "time; if a column names the series, give it as the option tag (--tag-column); if the "
            f"times are too coarse, {RESAMPLE}, or time=False (--no-time)",
            dialect.start,
        )
    for column in options.units or ():
        if column not in frame:
            raise DataError(
                f"units= names {column!r}, which is no column. {suggestion(column, frame)}"
            )
    frame.attrs["units"] |= dict(options.units or {})
    delays = _delays(pieces, timeline, frame, notes) if options.reported else None
    if process is not None:
        line = dialect.header or dialect.start
        columns, frame = frame.columns, _for_process(frame, process, notes, line, options.whole)
        if delays is not None:
            found = find_columns(columns, process.tags)
            delays = delays[[found[name] for name in frame]]
    rows = table.lines.size - len(notes.corrupt.get("a time that cannot be read", ()))
    frame.attrs["report"] = notes.close(rows)
    return _Reading(frame, delays)


def _dialect(file: Source, options: _Options, notes: Notes) -> Dialect:
    head = next(file.blocks(), [])
    separator = file.separator if options.separator is None else options.separator
    if separator is None:
        separator = find_separator(head)
    header = 1 if file.kind == "parquet" else options.header
    dialect = sniff(head, notes, separator, header, file.kind == "workbook")
    if options.names is not None:
        _rename(dialect, list(options.names), notes)
    notes.format |= {"separator": separator, "header": dialect.header}
    return dialect


def _table(
    file: Source,
    dialect: Dialect,
    layout: Layout,
    reported: tuple[int, ...],
    options: _Options,
    notes: Notes,
) -> Table:
    values = [j for group in layout.groups for j in group.values]
    texts = [j for group in layout.groups for j in group.time]
    texts += [j for flags in layout.quality.values() for j in flags]
    texts += [j for j in (*layout.tag, layout.units, layout.serial, *reported) if j is not None]
    texts += series.text_candidates(dialect, layout)
    decimal = "." if file.kind == "parquet" else options.decimal
    return Table(file, dialect, notes, values, texts, decimal, options.thousands)


def _report_times(
    dialect: Dialect, layout: Layout, reported: str | bool, notes: Notes
) -> tuple[int, ...]:
    """Return the columns that say when a laboratory reported each row, if they are wanted."""
    if not reported:
        return ()
    taken = {j for group in layout.groups for j in group.time}
    if not taken or layout.counter:
        raise notes.error("there is no column of sample times; name it with the option time")
    if isinstance(reported, str):
        found = [find_column(dialect, reported, "time")]
    else:
        found = [j for j, kind in enumerate(dialect.kinds) if kind in TIMES[:2] and j not in taken]
        # A result is known after the last of the laboratory's steps.
        found = [j for j in found if REPORTED.search(key(dialect, j))] or found
    if not found:
        return ()
    columns = with_clock(dialect, found[-1])
    name = notes.format["reported"] = title(dialect, columns[0])
    notes.withdraw(f"the column '{name}' is dropped")
    for group in layout.groups:
        group.values = {j: name for j, name in group.values.items() if j not in columns}
    return columns


def _delays(
    pieces: list[Piece], timeline: Timeline, frame: pd.DataFrame, notes: Notes
) -> pd.DataFrame:
    """Return the seconds from each sample to its report, in the shape of the values."""
    if not timeline.extra.size:
        return frame * np.nan
    waits = (timeline.extra - timeline.times[0]) / (SECOND if timeline.kind == "stamps" else 1)
    if early := int(np.count_nonzero(waits < 0)):
        text = f"the time of the report is before that of the sample in {counted(early, 'row')}"
        notes.remark(f"{text}, and is ignored", warn=True)
    waits[waits < 0] = np.nan
    pieces = [piece._replace(values=piece.values * 0 + waits[piece.rows]) for piece in pieces]
    return assemble(pieces, timeline, Notes(notes.name), (), None).frame


def _rename(dialect: Dialect, names: list[str], notes: Notes) -> None:
    count = sum(bool(a or b) for a, b in zip(dialect.names, dialect.kinds, strict=True))
    if not count <= len(names) <= len(dialect.names):
        raise notes.error(f"there are {count} columns, but {len(names)} names", dialect.start)
    dialect.names[: len(names)] = map(str, names)


def _for_process(
    frame: pd.DataFrame, process: Process, notes: Notes, line: int, whole: bool
) -> pd.DataFrame:
    """Keep the tags of a process. ``whole`` says that the file should have all of them."""
    try:
        matched = match_tags(frame, process)
    except DataError as error:
        cause = str(error).rstrip(".")
        raise notes.error(cause[0].lower() + cause[1:], line) from None
    matched.attrs["units"] = {}
    if (others := frame.shape[1] - matched.shape[1]) > 0:
        notes.remark(f"columns that are no tags of the process dropped: {others}")
    wanted = (name for name in process.tags if name not in process.parameters)
    if whole and (absent := [repr(name) for name in wanted if name not in matched]):
        notes.remark(f"there is no column for {listed(absent)}", warn=True)
    return matched
