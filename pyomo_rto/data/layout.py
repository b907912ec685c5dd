"""Decide from the header and a sample what each column is for: times, values, names or quality.

This is a first guess. ``series`` checks it against the whole table.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from pyomo_rto.data.cells import STATES, TIMES, kind_of, to_numbers
from pyomo_rto.data.dialect import Dialect
from pyomo_rto.data.header import TIME_NAME, are_units, is_time_name
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.tags import plain, split_units
from pyomo_rto.errors import DataError, suggestion

LAYOUTS = ("wide", "long", "pairs")
SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **{"ms": 1e-3, "d": 86_400.0, "day": 86_400.0, "days": 86_400.0},
}

# The usual headers, in lower case and without spaces.
_TAG = re.compile(
    r"(?:tag|var|variable|point|item|signal|sensor|channel)_?(?:name|path|id)?|name|path"
)
_TAG_IF_TEXT = re.compile(
    r"(?:_field|_measurement|metric|series|parameter|analysis|analyte|component|test)_?(?:name)?"
)
VALUE = re.compile(
    r"(?:var|tag|num)?_?value_?y?|val|wert|messwert|valeur|valor|reading|result"
    r"|(?P<typed>(?:float|double|real|int|bool|analog|discrete)_?val(?:ue)?)"
)
_QUALITY = re.compile(
    r"(?:data|opc|value)?_?quality(?:_?code|_?flag)?|validity|status(?:_?code)?|(?:is)?good"
    r"|qualität|questionable|dataintegrity"
)
_UNITS = re.compile(r"(?:eng(?:ineering)?_?)?units?|uom|einheit")
_COUNTER = re.compile(r"|#|index|row|no\.?|nr\.?|sample|counter|cycle|unnamed:0")
_HOUR = re.compile(r"hour(?:_?ending|_?beginning)?|hr|stunde")
_SAMPLED = re.compile(r"sampl|collect|taken|drawn|source|probenahme")
REPORTED = re.compile(r"report|releas|approv|authori[sz]|complet|result|enter|valid|analy[sz]")
_BOOKED = re.compile(r"export|receiv|insert|modif|updat|creat|server|logged|stop|end")
_EXTREME = re.compile(r"tm[xn]$|(?:max|min|peak)_?time|time_?(?:of)?_?(?:max|peak)|of_?min")
_OWN_TIME = re.compile(r"(.+?)[ ._-]+(?:time(?:stamp)?|zeit)(?: ?[\[(].*[\])])?", re.IGNORECASE)
_OWN_VALUE = re.compile(r"(.+?)[ ._-]+(?:value ?y?|wert)", re.IGNORECASE)
_OWN_QUALITY = re.compile(r"(?:(.+?)[ ._-]+)?((?:opc ?)?quality|validity|status)", re.IGNORECASE)


@dataclass
class Group:
    """Value columns, by place, and the columns that together give their time (none to two)."""

    time: tuple[int, ...]
    values: dict[int, str]


@dataclass
class Layout:
    """The columns' roles, by place.

    Attributes
    ----------
    quality
        The columns of flags for each value column.
    tag, units
        In the long form: the columns that together name each row's series, and that of its units.
    others
        The columns of a long file that have no role so far.
    serial
        A column that has the times again, as day numbers.
    counter
        Whether the time column only counts the rows.
    """

    kind: str
    groups: list[Group]
    quality: dict[int, tuple[int, ...]] = field(default_factory=dict)
    tag: tuple[int, ...] = ()
    units: int | None = None
    others: list[int] = field(default_factory=list)
    serial: int | None = None
    counter: bool = False


@dataclass
class Choices:
    """What the user has said of the layout, and the tags of their process."""

    kind: str | None = None
    time: str | bool | None = None
    tag: Sequence[str] = ()
    value: Sequence[str] = ()
    tags: Collection[str] = ()


def time_units(dialect: Dialect, column: int) -> str:
    """Return the units of a column of elapsed time, or "" if its header gives none."""
    name, units = split_units(dialect.names[column])
    words = re.split(r"[_/ ]", name)
    stated = [units, dialect.units[column], words[-1], words[0] * ("elapsed" in name.lower())]
    return next((word for word in map(plain, stated) if word in SECONDS), "")


def title(dialect: Dialect, j: int) -> str:
    """Return a column's header, or its number if it has none."""
    return dialect.names[j] or f"column {j + 1}"


def key(dialect: Dialect, j: int) -> str:
    """Return a column's header without case, spaces and units."""
    return plain(split_units(dialect.names[j])[0])


def find_column(dialect: Dialect, name: str, role: str) -> int:
    """Return the place of a column that an option names."""
    titles = [title(dialect, j) for j in range(len(dialect.names))]
    for j, text in enumerate(titles):
        if plain(name) in (plain(text), key(dialect, j)):
            return j
    raise DataError(f"There is no {role} column {name!r}. {suggestion(name, titles)}")


def find_layout(dialect: Dialect, notes: Notes, choices: Choices) -> Layout:
    """Assign the roles."""
    used = [j for j, name in enumerate(dialect.names) if name or dialect.kinds[j]]
    kind = "long" if choices.tag or choices.value else choices.kind
    paired = kind in (None, "pairs") and choices.time is None
    if paired and (pairs := _pairs(dialect, used, kind == "pairs", notes)):
        return pairs
    if kind == "pairs":
        raise notes.error("there is no time column before each tag's values", dialect.header)
    clock, counter = _time_columns(dialect, used, choices)
    along = sum(kind_of(name) in TIMES for name in dialect.names)
    if not clock and choices.time is None and 2 * along > len(used) > 2:
        raise notes.error(
            "the times run along the header; export a row for each time, or else give time=False",
            dialect.header,
        )
    rest = [j for j in used if j not in clock]
    if clock and kind != "wide":
        tag = [find_column(dialect, name, "tag") for name in choices.tag]
        values = [find_column(dialect, name, "value") for name in choices.value]
        if long := long_layout(dialect, clock, rest, tag, values, forced=kind == "long"):
            long.counter = counter
            return long
    if kind == "long":
        raise notes.error(
            "there are no columns of times, tag names and values; name them with the options "
            "time, tag and value",
            dialect.header,
        )
    spare = [j for j in rest if dialect.kinds[j] in ("stamp", "date") and clock]
    spare += [j for j in rest[:1] if clock and j < clock[0] and _counts(dialect, j)]
    layout = Layout("wide", [Group(clock, {})], counter=counter)
    _take_values(dialect, layout, layout.groups[0], [j for j in rest if j not in spare])
    values = list(layout.groups[0].values)
    if not values:
        raise notes.error("there is no column of values", dialect.header or dialect.start)
    for j in spare:
        # Times between the values may be those of the tags to their right.
        doubtful = choices.kind is None and choices.time is None and values[0] < j < values[-1]
        _drop_times(dialect, j, notes, doubtful and _counts_up(dialect, j))
    return layout


def _drop_times(dialect: Dialect, j: int, notes: Notes, doubtful: bool) -> None:
    advice = "; if it times the tags to its right, give layout='pairs'" * doubtful
    text = f"the column '{dialect.names[j]}' is dropped, as another gives the time{advice}"
    notes.remark(text, warn=doubtful)


def _take_values(dialect: Dialect, layout: Layout, group: Group, columns: list[int]) -> None:
    """Share out columns between values, and the flags that follow them."""
    last = None  # the value column that this one follows, with only flags between them
    for j in columns:
        flags = _OWN_QUALITY.fullmatch(dialect.names[j])
        cells = set(dialect.columns[j])
        worded = dialect.kinds[j] == "text" or "192" in cells
        if flags and plain(flags[2]) == "status":  # which may just as well say that a pump is on
            worded = _says_good(cells)
        elif flags and last is not None:
            # Codes, unlike a product's quality, have no decimals and come beside a "Value".
            beside = bool(VALUE.fullmatch(key(dialect, last))) or last in layout.quality
            worded |= beside and all(text.isdigit() for text in cells if text)
        owner = "" if last is None else plain(dialect.names[last])
        if flags and last is not None and worded and owner.startswith(plain(flags[1] or "")):
            alone = not flags[1] and j == columns[-1] and not layout.quality.keys() & columns
            for k in group.values if alone and _says_good(cells) else [last]:
                layout.quality[k] = (*layout.quality.get(k, ()), j)
        else:
            group.values[j], last = title(dialect, j), j


def _says_good(cells: Collection[str]) -> bool:
    return any(plain(text).startswith("good") for text in cells)


def _counts(dialect: Dialect, j: int) -> bool:
    """Whether a column numbers the rows."""
    cells = dialect.columns[j]
    if not (dialect.header and _COUNTER.fullmatch(key(dialect, j))):
        return False
    if not all(text.isascii() and text.isdigit() for text in cells):
        return False
    steps = [int(b) - int(a) for a, b in pairwise(cells)]
    return all(step > 0 for step in steps) or all(step < 0 for step in steps)


def _counts_up(dialect: Dialect, j: int) -> bool:
    """Whether a column of times moves on, unlike the date of a calibration."""
    cells = [text for text in dialect.columns[j] if text]
    return 2 * len(set(cells)) > len(cells)


def _wavers(cells: list[str]) -> bool:
    """Whether numbers go up and down, as times do not."""
    steps = np.diff(to_numbers((text.replace(",", ".") for text in cells), ".", ""))
    return bool(min((steps > 0).sum(), (steps < 0).sum()) > 0.25 * steps.size)


def with_clock(dialect: Dialect, j: int) -> tuple[int, ...]:
    """Return a time column, and after a date the neighbour that has the time of day."""
    kinds = dialect.kinds
    beside = [k for k in (j + 1, j - 1) if 0 <= k < len(kinds)]
    clocks = [k for k in beside if kinds[k] == "clock" and not _EXTREME.search(key(dialect, k))]
    for k in beside:
        hours = all(re.fullmatch(r"[01]?\d|2[0-4]", text) for text in dialect.columns[k])
        days_repeat = len(set(dialect.columns[j])) < len(dialect.columns[j])
        if hours and days_repeat and _HOUR.fullmatch(key(dialect, k)):
            clocks.append(k)
    midnight = all(re.search(r"[T ]00:00(:00)?$", text) for text in dialect.columns[j] if text)
    return (j, clocks[0]) if clocks and (kinds[j] == "date" or midnight) else (j,)


def _time_columns(
    dialect: Dialect, used: list[int], choices: Choices
) -> tuple[tuple[int, ...], bool]:
    """Return the columns that give each row's time, and whether they only count the rows."""
    if choices.time is False:
        return (), False
    if isinstance(choices.time, str):
        return with_clock(dialect, find_column(dialect, choices.time, "time")), False

    kinds, claimed = dialect.kinds, {plain(tag) for tag in choices.tags}
    found = [with_clock(dialect, j) for j in used if kinds[j] in ("stamp", "date")]
    found = found or [(j,) for j in used if kinds[j] == "clock"]
    for j in used:
        name = key(dialect, j)
        elapsed = dialect.names[j][:1] == name == "t" and time_units(dialect, j)
        if name in claimed or kinds[j] in ("", *TIMES) or (found and kinds[j] != "number"):
            continue
        if name == "ts" and _wavers(dialect.columns[j]):
            continue  # total solids, or a steam temperature
        if TIME_NAME.fullmatch(name) or elapsed:
            found.append((j,))
    if found:
        return _sample_time(dialect, found), False
    if key(dialect, 0) not in claimed and len(used) > 1 and _counts(dialect, 0):
        return (0,), True
    unnamed = dialect.header and not key(dialect, 0) and kinds[0] == "number"
    return ((0,) if unnamed else ()), False


def _sample_time(dialect: Dialect, candidates: list[tuple[int, ...]]) -> tuple[int, ...]:
    """Choose the time of the readings, over those of the query, a maximum or the booking."""
    counts = {x: len(set(zip(*(dialect.columns[j] for j in x), strict=True))) for x in candidates}

    def rank(columns: tuple[int, ...]) -> tuple[object, ...]:
        name, kind = key(dialect, columns[0]), dialect.kinds[columns[0]]
        moves = counts[columns] > 1 or max(counts.values()) == 1
        full = kind == "stamp" or len(columns) == 2
        sampled = bool(_SAMPLED.search(name))
        booked = bool(REPORTED.search(name) or _BOOKED.search(name)) and not sampled
        usual = sampled or not name or bool(TIME_NAME.fullmatch(name))
        return moves, kind in TIMES, not booked, full, usual

    return max(candidates, key=rank)


def _pairs(dialect: Dialect, used: list[int], forced: bool, notes: Notes) -> Layout | None:
    """Return the layout in which tags have time columns of their own, if the file has it."""
    names, kinds = dialect.names, dialect.kinds
    times = [
        j for j in used if kinds[j] in TIMES or (not kinds[j] and _OWN_TIME.fullmatch(names[j]))
    ]
    filled = used[:-1] if len(used) % 2 and kinds[used[-1]] != "number" else used  # less a comment
    if not times and filled and len(filled) % 2 == 0:  # elapsed times
        owned = [_OWN_TIME.fullmatch(names[j]) or is_time_name(names[j]) for j in filled]
        times = filled[::2] if forced or (all(owned[::2]) and not any(owned[1::2])) else []
    if not times or times[0] != used[0] or len({kinds[j] for j in times} - {""}) > 1:
        return None
    starts = [j for j in times if j == used[0] or _times_what_follows(dialect, j, used[0], forced)]
    if len(starts) < 2 and not forced and not _own(names):
        return None
    spans = [[j for j in used if a < j < b] for a, b in pairwise([*starts, len(names)])]
    spans = [[j for j in span if j not in times] for span in spans]
    if not all(spans):
        return None
    for j in times:
        if j not in starts:
            _drop_times(dialect, j, notes, j < spans[-1][-1] and _counts_up(dialect, j))
    layout = Layout("pairs", [])
    for start, span in zip(starts, spans, strict=True):
        layout.groups.append(group := Group((start,), {}))
        _take_values(dialect, layout, group, span)
        for j, name in group.values.items():
            if match := _OWN_VALUE.fullmatch(name):
                group.values[j] = match[1]
            elif not names[j] or VALUE.fullmatch(plain(name)):
                # The tag's name is in the time's header, or in a row above the two.
                above = [row[k] for row in dialect.repeats for k in (start, j) if k < len(row)]
                stem = _OWN_TIME.fullmatch(names[start])
                titles = [x for x in above if x and x != name and not TIME_NAME.fullmatch(plain(x))]
                group.values[j] = stem[1] if stem else titles[0] if titles else name
    return layout


def _times_what_follows(dialect: Dialect, j: int, first: int, forced: bool) -> bool:
    """Whether a later column of times belongs to the values on its right.

    It may instead say when the maximum on its left occurred, or when the row was booked.
    """
    names = [*dialect.names, ""]
    if j + 1 == len(dialect.names) or not (names[j + 1] or dialect.kinds[j + 1]):
        return False
    unnamed = [not names[k + 1] or VALUE.fullmatch(key(dialect, k + 1)) for k in (first, j)]
    if forced or not names[j] or all(unnamed):
        return True

    def words(k: int) -> set[str]:
        return set(re.findall(r"[^\W\d_]+|\d+", split_units(names[k])[0].casefold()))

    def pattern(k: int) -> set[str]:
        """What is left of a time's header without its tag's name and any number."""
        return {word for word in words(k) - words(k + 1) if not word.isdigit()}

    cells = zip(dialect.columns[first], dialect.columns[j], strict=True)
    outlasts = any(own and not main for main, own in cells)
    follows = len(words(j) & words(j + 1)) > len(words(j) & words(j - 1))
    follows &= not _EXTREME.search(key(dialect, j))
    return outlasts or follows or pattern(j) == pattern(first)


def _own(names: list[str]) -> bool:
    """Whether a file of two columns is one tag's time and values."""
    matches = len(names) > 1 and (_OWN_TIME.fullmatch(names[0]), _OWN_VALUE.fullmatch(names[1]))
    return bool(matches and matches[0] and matches[1] and matches[0][1] == matches[1][1])


def is_role(dialect: Dialect, j: int) -> bool:
    """Whether a column's header says that it has flags or units, and so names no series."""
    cells = set(dialect.columns[j])
    return _has_flags(dialect, j) or _has_units(dialect, j) or "good" in map(plain, cells)


def _has_flags(dialect: Dialect, j: int) -> bool:
    """Whether a column has quality flags. One headed "Quality" may measure the product's."""
    name, cells = key(dialect, j), dialect.columns[j]
    if name == "confidence":
        return "100" in cells
    measured = any(re.fullmatch(r"\d+[.,]\d*[1-9]\d*", text) for text in cells)
    return bool(_QUALITY.fullmatch(name)) and not measured


def _has_units(dialect: Dialect, j: int) -> bool:
    """Whether a column has engineering units. One headed "Unit" may name a process unit."""
    name = key(dialect, j)
    if name != "unit":
        return bool(_UNITS.fullmatch(name))
    cells = sorted(set(dialect.columns[j]) - {""})
    return not cells or any(are_units([text]) and not text.isdigit() for text in cells)


def is_switch(dialect: Dialect, j: int) -> bool:
    """Whether a column has only words for on and off."""
    return all(text.lower() in STATES for text in dialect.columns[j] if text)


def long_layout(
    dialect: Dialect,
    clock: tuple[int, ...],
    rest: list[int],
    tag: list[int],
    values: list[int],
    *,
    forced: bool,
) -> Layout | None:
    """Return the layout with a row for each reading, if the headers suggest it or it is forced.

    ``tag`` and ``values`` are the columns that are already known to have those roles.
    """
    kinds, keys = dialect.kinds, {j: key(dialect, j) for j in rest}
    free = [j for j in rest if j not in tag and j not in values]
    quality = [j for j in free if _has_flags(dialect, j)]
    units = next((j for j in free if _has_units(dialect, j)), None)
    texts = [j for j in free if kinds[j] == "text" and not is_role(dialect, j)]
    if not values:
        named = [j for j in free if VALUE.fullmatch(keys[j])]
        named = [j for j in named if kinds[j] == "number"] or named
        # A database has a column for each type of value, and each tag uses one of them.
        typed = [j for j in free if (match := VALUE.fullmatch(keys[j])) and match["typed"]]
        values = typed if named and named[0] in typed else named[:1]
    numbers = [j for j in free if kinds[j] == "number" and j not in quality and j != units]
    if not tag:
        # A name is better than an id.
        tag = [j for j in texts if _TAG.fullmatch(keys[j])]
        tag += [j for j in texts if _TAG_IF_TEXT.fullmatch(keys[j]) and values]
        tag = tag[:1] or [j for j in free if _TAG.fullmatch(keys[j])][:1]
        unnamed = [j for j in texts if j not in values and all(dialect.columns[j])]
        unnamed = [j for j in unnamed if not is_switch(dialect, j)]
        # Beside a "Value", any text names the tag. Beside a "Result", it may be a grade.
        lone = bool(values) and numbers == values and keys[values[0]] != "result"
        if not tag and (forced or lone):
            tag = unnamed[:1]
    if not values:
        values = [j for j in numbers if j not in tag]
        if len(values) > 1 and not forced:
            return None
        switches = [j for j in texts if j not in tag and is_switch(dialect, j)]
        values = sorted(values + switches) if len(values) > 1 else values
    if not tag or not values:
        return None
    flags = [j for j in free if kinds[j] == "text" and "good" in map(plain, dialect.columns[j])]
    quality = quality or flags[:1]
    return Layout(
        "long",
        [Group(clock, {j: title(dialect, j) for j in values})],
        dict.fromkeys(values, tuple(quality)) if quality else {},
        tuple(tag),
        units,
        [j for j in free if j not in (*tag, *values, *quality, units) and kinds[j] not in TIMES],
        next((j for j in rest if keys[j] == "time_ms"), None),
    )
