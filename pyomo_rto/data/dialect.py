"""Work out, from a file's first lines, its separator, its header and the kinds of its columns."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from pyomo_rto.data.cells import STATES, is_number
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.source import MAX_COLUMNS
from pyomo_rto.data.stamps import stamp_kind
from pyomo_rto.data.tags import plain, split_units

TIMES = ("stamp", "date", "clock")
TIME_NAME = re.compile(
    r"(?:(?:elapsed|local|utc|sample|sim|simulation|run|relative|unix|event)[-_]?)?"
    r"(?:time(?:stamp|string)?|t_?stamp|time_stamp|ts|date(?:[-_&/]|and)?(?:time)?|elapsed|epoch"
    r"|zeit(?:stempel)?|datum(?:[&/]?uhrzeit)?|uhrzeit|temps|heure|fecha|hora|tiempo|seconds)"
    r"(?:_(?:utc|local|ms|s|sec|min|h))?"
)
_SAMPLE = 300
_SAMPLE_CELLS = 6000
_SPANNED = 20
_UNITS = re.compile(
    r"[\[(].*[\])]|units?|einheit|eng\.? ?units?|[-%1]|.*[°º%³²].*|\S{1,6}/\S{1,8}|deg ?[cfk]"
    r"|[kmg]?(?:pa|w|wh|j|v|a|g|l|m|s|hz|mol)|m?bar[ag]?|psi[ag]?|atm|[cfkht]|ph|pp[mb]|rpm|gpm|min"
    r"|tph|mm(?:hg|h2o)?|inh2o|n?m3h"
    r"|sec|m[23]|[dmy]{2,4}\W.*|hh:mm.*",
    re.IGNORECASE,
)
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


@lru_cache(maxsize=4096)
def kind_of(text: str) -> str:
    """Return "number", one of ``TIMES``, "text", or "" for an empty cell."""
    if not text:
        return ""
    return "number" if is_number(text) else stamp_kind(text) or "text"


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


def find_separator(lines: Sequence[str]) -> str:
    """Return the separator under which most of the lines fall into numbers and times."""
    lines = [line for line in lines[:_SAMPLE] if line.strip()]
    if not lines:
        return ","
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return hint[1]
    body = [line for line in lines if any(map(str.isdigit, line))][-12:] or lines[-1:]

    def share(separator: str) -> float:
        rows = [split(line, separator) for line in body]
        rows = [row for row in rows if len(row) > 1 or not separator]
        cells = [kind_of(text) for row in rows for text in row[:50] if text]
        if 2 * len(rows) < len(body) or not cells:
            return 0.0
        return sum(kind != "text" for kind in cells) / len(cells)

    shares = {separator: share(separator) for separator in "\t;|"}
    if max(shares.values()) > 0:
        return max(shares, key=shares.__getitem__)

    def score(separator: str) -> float:
        width = len(split(body[-1], separator))
        above = (
            split(line, separator, width) for line in lines[:30] if separator or "," not in line
        )
        headed = any(len(r) == width and all(kind_of(t) in ("", "text") for t in r) for r in above)
        return share(separator) * (1.5 if headed else 1.0) + 0.3 * (separator == "," and width > 2)

    return max([",", "", " "], key=score)


def sniff(
    lines: Sequence[str], notes: Notes, separator: str, header: int | None, ragged: bool
) -> Dialect:
    """Find the table in a file's first lines. ``header`` is its line, 0 for none, or None."""
    i = header - 1 if header else 0
    if header is None:  # a section of tag definitions may come first
        i = next((k + 1 for k, x in enumerate(lines) if x[:6].lower() == "[data]"), 0)
    records: list[tuple[int, str, list[str]]] = []
    cells = 0
    while (
        i < len(lines) and len(records) < _SAMPLE and (cells < _SAMPLE_CELLS or len(records) < 30)
    ):
        count = spanned(lines, i, separator)
        text = "\n".join(lines[i : i + count])
        if any(fields := split(text, separator)) and "\0" not in text:
            if len(fields) > MAX_COLUMNS:
                raise notes.error(
                    f"there are more than the limit of {MAX_COLUMNS:,} columns", i + 1
                )
            records.append((i + 1, text, fields))
            cells += len(fields)
        i += count
    if not records:
        raise notes.error("there is no table here" if header else "the file is empty", header or 1)
    kinds = _column_kinds([fields for _, _, fields in records])
    filled = [fields for _, _, fields in records if _is_data(fields, kinds)]
    if not filled:
        cause = "no row of numbers follows, so the file is cut off or is no table of readings"
        raise notes.error(cause, records[0][0])
    lengths = Counter(map(len, filled))
    width = max(lengths, key=lambda n: (lengths[n], n))
    rows = [split(text, separator, width) for _, text, _ in records]
    is_data = [_is_data(row, kinds) for row in rows]
    at = 0 if header else None if header == 0 else _find_header(rows, is_data, width)
    begin = 0 if at is None else at + 1
    first = next((k for k in range(begin, len(rows)) if is_data[k]), None)
    if first is None:
        raise notes.error("no row of numbers follows the header", records[begin - 1][0])
    if at is not None and first == len(rows) - 1:  # one row is no match for the header
        width = max(width, len(rows[at]))
    body = [row for row, data in zip(rows[first:], is_data[first:], strict=True) if data]
    names = [""] * width
    units: list[str] = []
    if at is not None:
        names = _names(rows[at], body, width, kinds)
        for row in rows[at + 1 : first] + rows[max(at - 1, 0) : at]:
            if not units and len(row) > width / 2 and _are_units(row):
                units = [""] * (width - len(row)) * (separator == " ") + row
        # Rows of words for bad values are data too, and so is a corrupt first row.
        while first > at + 1 and _is_spoilt(rows[first - 1], width):
            first -= 1
        if len(names) < max((_used(row) for row in body if len(row) == width), default=0):
            raise notes.error(
                f"the header has {len(names)} fields but the rows have {width}; if numbers hold "
                "the separator, export them in quotes, or else give the options separator and "
                "header",
                records[at][0],
            )
        short = sum(len(row) < len(names) for row in body)
        ragged |= short > max(1, 0.2 * len(body))
        width = max(len(names), width)
    names, units = ((row + [""] * width)[:width] for row in (names, units))
    start = records[first][0]
    while at is not None and start > records[at][0] + 1 and "\0" in lines[start - 2]:
        start -= 1
    units = [re.sub(r"^[\[(]\s*|\s*[\])]$|^-$", "", text) for text in units]
    body = [row + [""] * (width - len(row)) for row in body if _used(row) <= width]
    columns = [[row[j] for row in body] for j in range(width)]
    if titles := first - (at is not None) - any(units):
        notes.remark(f"{titles} of the lines above the data are neither names nor units")
    return Dialect(
        separator,
        names,
        units,
        [_usual(column) for column in columns],
        columns,
        start,
        0 if at is None else records[at][0],
        [row for row in rows[:first] if not _is_data(row, kinds)],
        ragged,
    )


def _used(row: list[str]) -> int:
    return max((j + 1 for j, text in enumerate(row) if text), default=0)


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
    rows = [row for row in rows if any(kind_of(text) not in ("", "text") for text in row[:60])]
    rows = rows[len(rows) // 3 :][-40:]
    width = max(map(len, rows), default=0)
    return [_usual([row[j] for row in rows if j < len(row)]) for j in range(width)]


def _is_data(row: list[str], kinds: list[str]) -> bool:
    pairs = [(text, kind) for text, kind in zip(row, kinds, strict=False) if text]
    if any(kind in TIMES for kind in kinds):
        return any(kind in TIMES and kind_of(text) in TIMES for text, kind in pairs)
    if row and (row[0].startswith("#") or TIME_NAME.fullmatch(plain(split_units(row[0])[0]))):
        return False
    cells = [kind_of(text) == "number" for text, kind in pairs if kind == "number"]
    return any(cells) and (cells[0] or 2 * sum(cells) > len(cells))


def _is_spoilt(row: list[str], width: int) -> bool:
    known = {"bad", "nan", "nodata", "i/otimeout", "null", "#n/a", "n/a", "", *STATES}
    if len(row) == width and all(plain(text) in known for text in row):
        return True
    numeric = any(is_number(part) for text in row for part in re.split("[,;\t]", text))
    return numeric and not _are_units(row)


def _are_units(row: list[str]) -> bool:
    cells = [text for text in row if text]
    return 2 * sum(bool(_UNITS.fullmatch(text)) for text in cells) > len(cells) - (len(cells) > 2)


def _find_header(rows: list[list[str]], is_data: list[bool], width: int) -> int | None:
    """Return the place of the names: the likeliest row above the first run of data."""

    def full(k: int) -> bool:
        return k >= len(rows) or (is_data[k] and 2 * _used(rows[k]) > min(width, 3))

    begin = next((k for k in range(len(rows)) if full(k) and full(k + 1)), len(rows))
    # A title may hold a date or a number, but a row of words after it gives it away.
    for k in range(begin + 2, min(begin + 6, len(rows) - 1)):
        if not is_data[k] and rows[k] not in rows[:k] and _names_a_time(rows[k]) and begin == 0:
            begin = k + 1
    candidates = [k for k in range(begin) if not is_data[k] and 2 * len(rows[k]) >= width]

    def score(k: int) -> tuple[float, int]:
        row = rows[k]
        named = {text for text in row if text}
        quality = min(len(named) + (not row[0]), width) / width - 0.3 * (len(row) > width + 1)
        quality += 0.3 * _names_a_time(row) - 0.6 * (_are_units(row) and k - 1 in candidates)
        quality -= 0.2 * sum(kind_of(text) != "text" or text[-1] == ":" for text in named) / width
        quality -= 0.1 * (k + 3 < begin) + 0.05 * any(" " in text for text in named)
        return quality, k if width <= 2 else -k

    best = max(candidates, key=score, default=None)
    return best if best is not None and score(best)[0] > 0.3 else None


def _names_a_time(row: list[str]) -> bool:
    return all(kind_of(text) in ("", "text") for text in row[:3]) and any(
        TIME_NAME.fullmatch(plain(split_units(text)[0])) for text in row[:4]
    )


def _names(row: list[str], body: list[list[str]], width: int, kinds: list[str]) -> list[str]:
    names = [re.sub(r"^'(?=[-=+@])", "", text) for text in row]  # how spreadsheets keep text
    if names[0] == "#" and len(names) == width + 1:
        names = names[1:]
    elif names[0].startswith("#") and len(names[0]) > 1:
        names[0] = names[0].lstrip("# ")
    if len(names) == width + 1 and kinds[0] == "stamp" and _names_a_time(names[1:2]):
        names = [" ".join(names[:2]), *names[2:]]  # "Date Time", between spaces
    unnamed = kinds[0] in TIMES and not _names_a_time(names[:1])
    if len(names) == width - 1 and unnamed and any(_used(row) == width for row in body):
        names = ["", *names]
    return names
