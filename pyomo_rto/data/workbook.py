"""Write the table in an .xlsx workbook as lines of text, with tabs between the cells."""

from __future__ import annotations

import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import IO, Any, NamedTuple

from pyomo_rto.data.cells import TIMES, kind_of
from pyomo_rto.data.limits import Allowance
from pyomo_rto.data.notes import Notes
from pyomo_rto.errors import DataError, listed, suggestion

_ROWS = 2**20  # Excel's own limit
_HEAD = 50  # the rows by which a sheet is judged
# The XML parser keeps a row, a shared string or the whole of a smaller part in memory. A full row
# of Excel's 16,384 cells has under 100,000 tags, and its limit of 65,490 styles under 400,000.
_MAX_TAGS = 500_000
_TAG_COST = 10  # bytes; a tag takes as long to parse whether or not it holds anything
_UNIT_END = re.compile(rb"</(?:\w+:)?(?:row|si)>")
_UNREAD = re.compile(r"xl/(?:calcChain|pivot|media/|drawings/|charts/|externalLinks/|comments)")
_ADVICE = "if it is sound, save it as .csv"


class Sheets(NamedTuple):
    """The sheets that were read, whether they have several columns, and each a header."""

    names: list[str]
    tabbed: bool
    headed: bool


class _Head(NamedTuple):
    """How a sheet begins: the rows above its data, and the shape and number of its data rows."""

    above: list[list[str]]
    shape: tuple[str, ...]
    rows: int


def copy_workbook(file: IO[bytes], text: IO[bytes], wanted: Any, notes: Notes) -> Sheets:
    """Write the sheet that is ``wanted``, or else the likeliest and those that continue it."""
    import openpyxl

    packed = file.seek(0, os.SEEK_END)
    try:
        _check_parts(file, Allowance(packed, "workbook", notes, _ADVICE), notes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            allowance = Allowance(packed, "workbook", notes, _ADVICE)
            chosen = _choose(book.worksheets, wanted, allowance, notes)
            widest = 0
            for sheet, skipped in chosen:
                for row in islice(_rows(sheet, allowance, notes), skipped, None):
                    widest = max(widest, len(row))
                    text.write("\t".join(row).encode("utf-8", "replace") + b"\n")
    except DataError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        cause = str(error).strip("\"'.")[:80]
        raise notes.error(f"the workbook is cut off, damaged or no .xlsx ({cause})") from None
    notes.format["sheet"] = chosen[0][0].title
    return Sheets([sheet.title for sheet, _ in chosen], widest > 1, chosen[-1][1] > 0)


def _check_parts(file: IO[bytes], allowance: Allowance, notes: Notes) -> None:
    """Refuse a workbook that openpyxl could not parse in a reasonable amount of memory."""
    with zipfile.ZipFile(file) as archive:
        # The sizes can be trusted, because zipfile unpacks no more than they state.
        allowance.spend(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            if member.file_size < _MAX_TAGS or _UNREAD.match(member.filename):
                continue
            with archive.open(member) as part:
                tags = 0
                while chunk := part.read(2**16):
                    allowance.spend(_TAG_COST * (count := chunk.count(b"<")))
                    tags = 0 if _UNIT_END.search(chunk) else tags + count
                    if tags > _MAX_TAGS:
                        raise notes.error(
                            f"a row or a list in the workbook has over the limit of {_MAX_TAGS:,} "
                            f"entries; {_ADVICE}"
                        )


def _rows(sheet: Any, allowance: Allowance, notes: Notes) -> Iterator[list[str]]:
    """Yield the cells of each row as text, up to its last value."""
    sheet.reset_dimensions()  # some programs state a wrong size
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _ROWS:
            raise notes.error(f"the sheet is over the limit of {_ROWS:,} rows", number)
        # A shared string costs the file a few bytes each time that it is used, however long it is.
        allowance.spend(len(cells) + sum(len(cell) for cell in cells if type(cell) is str))
        row = ["" if cell is None else _text(cell) for cell in cells]
        while row and not row[-1]:
            row.pop()
        yield row


def _choose(
    sheets: list[Any], wanted: Any, allowance: Allowance, notes: Notes
) -> list[tuple[Any, int]]:
    """Return the sheets to read, each with the number of rows at its top to leave out."""
    by_name = {sheet.title: sheet for sheet in sheets}
    if wanted is not None:
        if wanted not in by_name:
            raise DataError(f"{notes.name} has no sheet {wanted!r}. {suggestion(wanted, by_name)}")
        return [(by_name[wanted], 0)]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(visible) == 1:
        return [(visible[0], 0)]

    heads = {x.title: _head(list(islice(_rows(x, allowance, notes), _HEAD))) for x in visible}
    tables: list[list[str]] = []
    for name, head in heads.items():
        if tables and _continues(heads[tables[-1][0]], head):
            tables[-1].append(name)
        else:
            tables.append([name])
    first, *rest = max(tables, key=lambda table: max(heads[name].rows for name in table))
    if others := [name for name in heads if name not in (first, *rest)]:
        notes.remark(
            f"the sheet '{first}' is read; the option sheet chooses among "
            f"{listed(map(repr, others), 12)}",
            warn=any(2 * heads[name].rows >= heads[first].rows for name in others),
        )
    return [(by_name[first], 0), *((by_name[name], len(heads[name].above)) for name in rest)]


def _head(rows: list[list[str]]) -> _Head:
    def shape(row: list[str]) -> tuple[str, ...]:
        return tuple("time" if kind in TIMES else kind for kind in map(kind_of, row[:2]))

    data = [row for row in rows if any(re.match(r"[-+]?\d", cell) for cell in row)]
    if not data:
        return _Head(rows, (), 0)
    usual = shape(data[len(data) // 2])
    # The data begin with the first row that starts like a usual one. Words may follow it.
    start = next(i for i, row in enumerate(rows) if row in data and shape(row)[:1] == usual[:1])
    width = max(len(row) for row in rows[start:])
    return _Head(rows[:start], (*usual, str(width)), len(data))


def _continues(first: _Head, later: _Head) -> bool:
    """Whether a sheet has the same columns as another, under no header or under the same one."""
    if not first.rows or not later.rows:
        return False
    header = [row for row in later.above if len(row) > 1 or first.shape[-1] == "1"]
    if not any(later.above):
        return later.shape == first.shape
    return bool(header) and all(row in first.above for row in header[-2:])


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        # Without a decimal mark, so that numbers stored as text may use either.
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(cell, timedelta):
        return _text(cell.total_seconds())
    if isinstance(cell, (date, time)):
        return cell.isoformat()
    return re.sub(r"[\t\r\n]", " ", str(cell))
