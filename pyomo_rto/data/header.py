"""Find the names and the units among the rows above a table's data."""

from __future__ import annotations

import re
from collections import Counter

from pyomo_rto.data.cells import TIMES, is_unit, kind_of
from pyomo_rto.data.tags import plain, split_units

Row = list[str]

TIME_NAME = re.compile(
    r"_?(?:(?:elapsed|local|utc|sample|sim|simulation|run|relative|unix|event)[-_]?)?"
    r"(?:time(?:stamp|string)?|t_?stamp|time_stamp|ts|date(?:[-_&/]|and)?(?:time)?|elapsed|epoch"
    r"|zeit(?:stempel)?|datum(?:[&/]?uhrzeit)?|uhrzeit|temps|heure|fecha|hora|tiempo|seconds)"
    r"(?:_(?:utc|local|ms|s|sec|min|h))?|x_value|(?:seconds|minutes|hours|time)_?elapsed"
)
# Recorders say in the first cell of a row what the row holds.
_NAMES_LABEL = re.compile(r"(?:tag|channel|signal|point)?_?(?:tag|names?):?")
_UNITS_LABEL = re.compile(r"(?:y_|eng\.?|engineering)?(?:units?|einheit|uom)(?:_label)?:?")
_UNITS_CELL = re.compile(
    r"[\[(].*[\])]|units?|einheit|eng\.? ?units?|[-1]|.*[°º%³²].*|\S{1,6}/\S{1,8}"
    r"|[dmy]{2,4}\W.*|hh:mm.*|ts|rn",
    re.IGNORECASE,
)
_REACH = 6  # rows, within which a header's other rows lie from its names


def used(row: Row) -> int:
    """Return the length of a row without the empty cells at its end."""
    return max((j + 1 for j, text in enumerate(row) if text), default=0)


def has_numbers(row: Row) -> bool:
    """Whether a row has a number or a time near its start."""
    return any(kind_of(text) not in ("", "text") for text in row[:60])


def is_time_name(text: str) -> bool:
    """Whether a header is a usual one for a column of times."""
    return bool(TIME_NAME.fullmatch(plain(split_units(text)[0])))


def names_a_time(row: Row) -> bool:
    """Whether a row begins with words, one of which is the name of a time column."""
    return all(kind_of(text) in ("", "text") for text in row[:3]) and any(
        map(is_time_name, row[:4])
    )


def are_units(row: Row) -> bool:
    """Whether most of a row's cells are units. The time column's cell may be anything."""
    cells = [text for text in row if text]
    known = sum(bool(is_unit(text) or _UNITS_CELL.fullmatch(text)) for text in cells)
    return 2 * known > len(cells) - (len(cells) > 2)


def _says_units(row: Row) -> bool:
    return bool(_UNITS_LABEL.fullmatch(plain(row[0]))) and not names_a_time(row)


def find_names(rows: list[Row], candidates: list[int], begin: int, width: int) -> int | None:
    """Return the place of the likeliest row of names above ``begin``, where the data begin."""
    full = any(used(rows[k]) >= width for k in candidates)

    def score(k: int) -> tuple[float, int]:
        row = rows[k]
        named = {text for text in row if text}
        labelled = bool(_NAMES_LABEL.fullmatch(plain(row[0]))) and len(row) >= width
        # Names are distinct words, one for each column.
        count = sum(map(bool, row)) if labelled else len(named) + (not row[0])
        quality = min(count, width) / width
        quality -= 0.2 * sum(kind_of(text) != "text" or text[-1] == ":" for text in named) / width
        quality -= 0.3 * (len(row) > width + 1) + 0.3 * (full and len(row) < width - 1)
        quality += 0.3 * (names_a_time(row) or labelled)
        if k - 1 in candidates:  # units come below the names
            quality -= 0.6 * (are_units(row) or (_says_units(row) and used(rows[k - 1]) > 1))
        # Titles are further from the data, and more often have spaces or settings below them.
        quality -= 0.3 * (sum(map(has_numbers, rows[k + 1 : begin])) > 1 and begin < len(rows))
        quality -= 0.1 * (k + 3 < begin) + 0.05 * any(" " in text for text in named)
        return quality, k if width <= 2 else -k

    best = max(candidates, key=score, default=None)
    return best if best is not None and score(best)[0] > 0.3 else None


def find_units(above: list[Row], at: int, width: int) -> int | None:
    """Return the place of the units: below the names at ``at``, just above them, or labelled."""
    wide = [k for k, row in enumerate(above) if k != at and len(row) > width / 2]
    near = [k for k in wide if k > at] + [k for k in wide if k == at - 1]
    labelled = [k for k in wide if _says_units(above[k]) and len(above[k]) >= width - 1]
    labelled = [k for k in labelled if k >= at - _REACH and (width > 2 or k in near)]
    return next(iter(labelled + [k for k in near if are_units(above[k])]), None)


def clean_units(row: Row) -> Row:
    """Strip a row of units of its brackets, its dashes for none, and its label."""
    units = [re.sub(r"^[\[(]\s*|\s*[\])]$|^-$", "", text) for text in row]
    return ["", *units[1:]] if _says_units(row) else units


def clean_names(row: Row, body: list[Row], width: int, kinds: list[str]) -> Row:
    """Strip a row of names of its comment mark, and line it up with the data."""
    names = [re.sub(r"^'(?=[-=+@])", "", text) for text in row]  # how spreadsheets keep text
    if names[0] == "#" and len(names) == width + 1:
        names = names[1:]
    elif names[0].startswith("#") and len(names[0]) > 1:
        names[0] = names[0].lstrip("# ")
    if len(names) == width + 1 and kinds[0] == "stamp" and names_a_time(names[1:2]):
        names = [" ".join(names[:2]), *names[2:]]  # "Date Time", between spaces
    unnamed = kinds[0] in TIMES and not names_a_time(names[:1])
    if len(names) == width - 1 and unnamed and any(used(row) == width for row in body):
        names = ["", *names]
    return names


def join_rows(names: Row, at: int, others: dict[int, Row], kinds: list[str]) -> tuple[Row, int]:
    """Complete names that repeat or are missing from another row. Return them, and its place.

    A header of two rows has the equipment in one and the quantity in the other. The upper cell may
    be merged over several columns, and then has its text only in the first of them.
    """
    values = [j for j, kind in enumerate(kinds[: len(names)]) if kind == "number"]

    def unclear(row: Row) -> int:
        counts = Counter(row[j] for j in values)
        return sum(counts[row[j]] > 1 or not row[j] for j in values)

    def joined(k: int) -> Row:
        other = (others[k] + [""] * len(names))[: len(names)]
        upper, lower = (other, names) if k < at else (names, other)
        result, group = list(names), ""
        for j in values:
            group = upper[j] or (group if j - 1 in values else "")
            if not is_time_name(names[j]):
                result[j] = " ".join(dict.fromkeys(filter(None, (group, lower[j]))))
        return result

    near = [k for k in others if at < k <= at + _REACH] + [k for k in others if k == at - 1]
    near = [k for k in near if used(others[k]) > 2 and not _says_units(others[k])]
    near = [k for k in near if not all(are_units([text]) for text in others[k][1:] if text)]
    if sum(kind in TIMES for kind in kinds) > 2 or unclear(names) < 2:
        return names, at  # tags with a time column each are named by ``layout``
    return next(((joined(k), k) for k in near if not unclear(joined(k))), (names, at))
