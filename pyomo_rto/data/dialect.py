"""Work out, from a file's first lines, its separator, its header and the kinds of its columns."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_rto.data import header as headers
from pyomo_rto.data.cells import STATES, TIMES, is_number, kind_of, split_quantity
from pyomo_rto.data.header import Row, are_units, has_numbers, is_time_name, names_a_time, used
from pyomo_rto.data.limits import MAX_COLUMNS
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.tags import plain

# The sample: this many records, or fewer of a wide table. It settles the form, not the content.
_SAMPLE = 300
_SAMPLE_CELLS = 6000
_LONGEST_PREAMBLE, _HEADER_ROWS = 5000, 6
_CLOCK = re.compile(r"\d:\d\d")
_SPANNED = 20  # lines, over which a quoted field may run
_BAD_WORDS = {"bad", "nan", "nodata", "i/otimeout", "null", "#n/a", "n/a", "", *STATES}
_WORD = re.compile(r'"[^"]*"|\S+(?: \d{1,2}:\d\d\S*(?: [AP]M)?)?')


def split(line: str, separator: str, width: int = 0) -> list[str]:
    """Split a record. A space stands for any run of them, and "" for a single column."""
    if not separator:
        return [line.strip().strip('"')]
    if separator == " ":
        fields = _WORD.findall(line) if ":" in line or '"' in line else line.split()
        for other in (re.split(r"\s{2,}|\t", line.strip()),) if width != len(fields) else ():
            fields = other if len(other) == width else fields
        return [text.strip('"') for text in fields]
    if '"' not in line:
        return [text.strip() for text in line.split(separator)]
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        fields = line.split(separator)
    return [" ".join(text.split()) if "\n" in text else text.strip() for text in fields]


def spanned(lines: Sequence[str], i: int, separator: str) -> int:
    """Return how many lines the record at ``i`` takes: more than one if a quoted field goes on."""
    mark = re.escape(separator or "\n")
    if lines[i].count('"') % 2 and re.search(rf'(?:^|{mark}) *"(?:[^"]|"")*$', lines[i]):
        for j in range(i + 1, min(i + _SPANNED, len(lines))):
            if '"' in lines[j] and not re.match(rf'(?:[^"]|"")*"(?:{mark}|$)', lines[j]):
                break
            if sum(line.count('"') for line in lines[i : j + 1]) % 2 == 0:
                return j + 1 - i
    return 1


@dataclass
class Dialect:
    """How a file's table is written.

    Attributes
    ----------
    names, units, kinds, columns
        For each column: its header and units ("" if none), its usual kind of cell, and a sample.
    start, header
        The numbers of the first line of data, and of the header's line (0 if there is none).
    repeats
        The records above the data, which may come again.
    ragged
        Whether rows may end early.
    quantities
        The columns that have their units in each cell. Their sample is without them.
    """

    separator: str
    names: list[str]
    units: list[str]
    kinds: list[str]
    columns: list[list[str]]
    start: int
    header: int
    repeats: list[list[str]] = field(default_factory=list)
    ragged: bool = False
    quantities: frozenset[int] = frozenset()


def find_separator(lines: Sequence[str]) -> str:
    """Return the separator under which most of the lines fall into numbers and times."""
    start = _sample_start(lines)
    lines = [line for line in lines[start : start + _SAMPLE] if line.strip()]
    if not lines:
        return ","
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return hint[1]
    body = [line for line in lines if any(map(str.isdigit, line))][-12:] or lines[-1:]

    def share(separator: str) -> float:
        rows = [split(line, separator) for line in body]
        rows = [row for row in rows if len(row) > 1 or not separator]
        cells = [kind_of(split_quantity(text)[0]) for row in rows for text in row[:50] if text]
        if 2 * len(rows) < len(body) or not cells:
            return 0.0
        return sum(kind != "text" for kind in cells) / len(cells)

    # Tabs, semicolons and bars are seldom part of a cell, so any success decides for them.
    shares = {separator: share(separator) for separator in "\t;|"}
    if max(shares.values()) > 0:
        return max(shares, key=shares.__getitem__)

    # A comma may be a decimal mark, and a space part of a stamp. A header that fits decides.
    def score(separator: str) -> float:
        width = len(split(body[-1], separator))
        above = (
            split(line, separator, width) for line in lines[:30] if separator or "," not in line
        )
        headed = any(len(r) == width and all(kind_of(t) in ("", "text") for t in r) for r in above)
        return share(separator) * (1.5 if headed else 1.0) + 0.3 * (separator == "," and width > 2)

    return max([",", "", " "], key=score)


def _sample_start(lines: Sequence[str]) -> int:
    """Return where to start the sample, if comments or settings would fill it."""
    end = next((k for k, line in enumerate(lines) if line.strip() and line[0] != "#"), 0)
    if end < _SAMPLE // 2:
        # The settings end in a header, below which most lines have a time of day.
        timed = [bool(_CLOCK.search(line[:200])) for line in lines[:_LONGEST_PREAMBLE]]
        end = next((k for k in range(len(timed)) if timed[k : k + 3] == [True] * 3), 0)
        above = lines[max(end - _HEADER_ROWS, 0) : end]
        headed = any(names_a_time(re.split("[,;\t]", line.replace('"', ""))) for line in above)
        if not headed or 2 * sum(timed[end:]) <= len(timed) - end:
            return 0
    return end - _HEADER_ROWS if end >= _SAMPLE // 2 else 0


class _Record(NamedTuple):
    line: int
    text: str
    fields: Row


def _sample(lines: Sequence[str], i: int, separator: str, notes: Notes) -> list[_Record]:
    """Return the first records from the place ``i`` on that have anything in them."""
    records: list[_Record] = []
    cells = 0
    while i < len(lines) and len(records) < _SAMPLE:
        count = spanned(lines, i, separator)
        text = "\n".join(lines[i : i + count])
        if any(fields := split(text, separator)) and "\0" not in text:
            if len(fields) > MAX_COLUMNS:
                raise notes.error(
                    f"there are more than the limit of {MAX_COLUMNS:,} columns", i + 1
                )
            records.append(_Record(i + 1, text, fields))
            cells += len(fields)
            if cells >= _SAMPLE_CELLS and len(records) >= 30 and has_numbers(fields):
                break
        i += count
    return records


def sniff(
    lines: Sequence[str], notes: Notes, separator: str, header: int | None, ragged: bool
) -> Dialect:
    """Find the table in a file's first lines. ``header`` is its line, 0 for none, or None."""
    i, skipped = header - 1 if header else 0, 0
    if header is None:  # a section of tag definitions may come first
        i = next((k + 1 for k, x in enumerate(lines) if x[:6].lower() == "[data]"), 0)
        i = i or (skipped := _sample_start(lines))
    if not (records := _sample(lines, i, separator, notes)):
        raise notes.error("there is no table here" if header else "the file is empty", header or 1)

    # Which rows are data, and how wide the table is.
    quantities = _quantity_columns([record.fields for record in records])
    bare = [_without_units(record.fields, quantities) for record in records]
    top = _end_of_preamble(bare) if header is None else 0
    kinds = _column_kinds(bare[top:])
    lengths = Counter(len(row) for row in bare[top:] if _is_data(row, kinds))
    if not lengths:
        raise notes.error(
            "no row of numbers follows, so the file is cut off or is no table of readings; if the "
            "table starts much further down, give the option header",
            records[0].line,
        )
    width = max(lengths, key=lambda n: (lengths[n], n))
    rows = [split(record.text, separator, width) for record in records]
    bare = [_without_units(row, quantities) for row in rows]
    is_data = [k >= top and _is_data(row, kinds) for k, row in enumerate(bare)]

    # Which row has the names, and where the data begin below it.
    at = 0 if header else None if header == 0 else _find_header(rows, is_data, width)
    begin = 0 if at is None else at + 1
    first = next((k for k in range(begin, len(rows)) if is_data[k]), None)
    if first is None:
        raise notes.error("no row of numbers follows the header", records[begin - 1].line)
    if at is not None and first == len(rows) - 1:  # one row is no match for the header
        width = max(width, len(rows[at]))
    body = [row for row, data in zip(bare[first:], is_data[first:], strict=True) if data]

    names, units = [""] * width, []
    if at is not None:
        names = headers.clean_names(rows[at], body, width, kinds)
        joined = at
        if header is None:
            others = {k: row for k, row in enumerate(rows[:first]) if k != at}
            names, joined = headers.join_rows(names, at, others, kinds)
        if (k := headers.find_units(rows[:first], at, width)) is not None and k != joined:
            units = [""] * (width - len(rows[k])) * (separator == " ")
            units += headers.clean_units(rows[k])
        # Rows of words for bad values are data too, and so is a corrupt first row.
        while first > max(at, top) + 1 and _is_spoilt(rows[first - 1], width):
            first -= 1
        if len(names) < max((used(row) for row in body if len(row) == width), default=0):
            raise notes.error(
                f"the header has {len(names)} fields but the rows have {width}; if numbers hold "
                "the separator, export them in quotes, or else give the options separator and "
                "header",
                records[at].line,
            )
        short = sum(len(row) < len(names) for row in body)
        ragged |= short > max(1, 0.2 * len(body))
        width = max(len(names), width)

    start = records[first].line
    while at is not None and start > records[at].line + 1 and "\0" in lines[start - 2]:
        start -= 1
    names, units = ((row + [""] * width)[:width] for row in (names, units))
    body = [row + [""] * (width - len(row)) for row in body if used(row) <= width]
    columns = [[row[j] for row in body] for j in range(width)]
    if titles := skipped + first - (at is not None) - any(units):
        lost = sum(is_data[:first])  # rows that look like data, above the header
        notes.remark(
            f"{titles} of the lines above the data are neither names nor units",
            warn=lost > len(body) / 2,
        )
    return Dialect(
        separator,
        names,
        units,
        [_usual(column) for column in columns],
        columns,
        start,
        0 if at is None else records[at].line,
        [row for row, data in zip(rows[:first], is_data, strict=False) if not data],
        ragged,
        quantities,
    )


def _quantity_columns(rows: list[Row]) -> frozenset[int]:
    """Return the columns in which most numbers have units, going by the last rows."""
    with_units: Counter[int] = Counter()
    without: Counter[int] = Counter()
    for row in rows[max(len(rows) // 2, 1) :][-40:]:
        for j, text in enumerate(row):
            with_units[j] += bool(split_quantity(text)[1])
            without[j] += is_number(text) and text != "0"
    return frozenset(j for j, count in with_units.items() if count > without[j])


def _without_units(row: Row, quantities: frozenset[int]) -> Row:
    if not quantities:
        return row
    return [split_quantity(text)[0] if j in quantities else text for j, text in enumerate(row)]


def _end_of_preamble(rows: list[Row]) -> int:
    """Return the place of the last row of words, if the numbers above it are a preamble's.

    A logger's settings and its list of channels have numbers too. They differ from the table below
    in shape: in their length, or in the kinds of their first cells.
    """

    def shape(row: Row) -> tuple[object, ...]:
        return used(row) if used(row) < 4 else len(row), *map(kind_of, row[:4])

    numeric = list(map(has_numbers, rows))
    for k in reversed(range(1, len(rows) - 1)):
        words = {plain(text) for text in rows[k]} - _BAD_WORDS
        if numeric[k] or not numeric[k + 1] or not words or rows[k] in rows[:k]:
            continue
        below = Counter(shape(row) for row, x in zip(rows[k:], numeric[k:], strict=True) if x)
        above = Counter(shape(row) for row, x in zip(rows[:k], numeric, strict=False) if x)
        (usual, count), longest = below.most_common(1)[0], max(above.values(), default=0)
        if not above or any(shape[:2] == usual[:2] for shape in above if above[shape] == longest):
            continue  # the same table goes on above this row, which is a remark or a bad row
        # A summary below the data has a header too, but is shorter and has no times.
        timed = [any(kind in TIMES for kind in x) for x in (usual, above.most_common(1)[0][0])]
        if (count > longest and timed[0] >= timed[1]) or timed[0] > timed[1]:
            return k
        if names_a_time(rows[k]) and longest < 3:
            return k
    return 0


def _usual(column: Sequence[str]) -> str:
    """Times if most cells are; numbers if any are, since text stands in for bad ones."""
    counts = Counter(map(kind_of, column))
    if 2 * sum(counts[kind] for kind in TIMES) > len(column) - counts[""] - min(counts["text"], 2):
        if counts["stamp"]:
            return "stamp"
        if counts["date"] or counts["clock"]:
            return max(TIMES, key=counts.__getitem__)
    return "number" if counts["number"] else "text" if counts["text"] else ""


def _column_kinds(rows: list[list[str]]) -> list[str]:
    """Judge by the last rows with numbers, which are the least likely to be titles."""
    rows = list(filter(has_numbers, rows))
    rows = rows[len(rows) // 3 :][-40:]
    width = max(map(len, rows), default=0)
    return [_usual([row[j] for row in rows if j < len(row)]) for j in range(width)]


def _is_data(row: list[str], kinds: list[str]) -> bool:
    pairs = [(text, kind) for text, kind in zip(row, kinds, strict=False) if text]
    if any(kind in TIMES for kind in kinds):
        return any(kind in TIMES and kind_of(text) in TIMES for text, kind in pairs)
    if row and (row[0].startswith("#") or is_time_name(row[0])):
        return False
    cells = [kind_of(text) == "number" for text, kind in pairs if kind == "number"]
    return any(cells) and (cells[0] or 2 * sum(cells) > len(cells))


def _is_spoilt(row: list[str], width: int) -> bool:
    if len(row) == width and all(plain(text) in _BAD_WORDS for text in row):
        return True
    numeric = any(is_number(part) for text in row for part in re.split("[,;\t]", text))
    return numeric and not are_units(row)


def _find_header(rows: list[Row], is_data: list[bool], width: int) -> int | None:
    """Return the place of the names: the likeliest row above the first run of data."""

    def full(k: int) -> bool:
        return k >= len(rows) or (is_data[k] and 2 * used(rows[k]) > min(width, 3))

    begin = next((k for k in range(len(rows)) if full(k) and full(k + 1)), len(rows))
    # A title may hold a date or a number, but a row of words after it gives it away.
    for k in range(begin + 2, min(begin + 6, len(rows) - 1)):
        if not is_data[k] and rows[k] not in rows[:k] and names_a_time(rows[k]) and begin == 0:
            begin = k + 1
    candidates = [k for k in range(begin) if not is_data[k] and 2 * len(rows[k]) >= width]
    return headers.find_names(rows, candidates, begin, width)
