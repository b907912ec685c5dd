"""Decide what each column is for: times, values, tag names or quality flags."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from pyomo_rto.data.cells import to_numbers
from pyomo_rto.data.dialect import TIME_NAME, TIMES, Dialect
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
_TAG = re.compile(
    r"(?:tag|var|variable|point|item|signal|sensor|channel)_?(?:name|path|id)?|name|path"
)
_VALUE = re.compile(r"(?:var|tag|float|num)?_?value_?y?|val|wert|messwert|valeur|valor|reading")
_QUALITY = re.compile(
    r"(?:data)?_?quality(?:_?code)?|validity|status(?:_?code)?|(?:is)?good|qualität|questionable"
)
_COUNTER = re.compile(r"|#|index|row|no\.?|nr\.?|sample|counter|cycle|unnamed:0")
_OWN_TIME = re.compile(r"(.+?)[ ._-]+(?:time(?:stamp)?|zeit)(?: ?[\[(].*[\])])?", re.IGNORECASE)
_OWN_VALUE = re.compile(r"(.+?)[ ._-]+(?:value ?y?|wert)", re.IGNORECASE)
_OWN_QUALITY = re.compile(r"(?:(.+?)[ ._-]+)?(quality|validity|status)", re.IGNORECASE)


@dataclass
class Group:
    """Value columns, by place, and the columns that together give their time (none to two)."""

    time: tuple[int, ...]
    values: dict[int, str]


@dataclass
class Layout:
    """The columns' roles, by place.

    ``quality`` maps a value column to its flags. In the long form, ``tag`` and ``units`` hold each
    row's name and units. ``serial`` has times as day numbers. ``counter`` says that the time
    column only counts rows.
    """

    kind: str
    groups: list[Group]
    quality: dict[int, int] = field(default_factory=dict)
    tag: int | None = None
    units: int | None = None
    serial: int | None = None
    counter: bool = False


def time_units(dialect: Dialect, column: int) -> str:
    """Return the units of a column of elapsed time, or "" if its header gives none."""
    name, units = split_units(dialect.names[column])
    stated = [units, dialect.units[column], re.split(r"[_/ ]", name)[-1]]
    return next((word for word in map(plain, stated) if word in SECONDS), "")


def find_layout(
    dialect: Dialect, notes: Notes, kind: str | None, time: str | bool | None, tags: Collection[str]
) -> Layout:
    """Assign the roles. A column that is named like one of ``tags`` is never taken for a time."""
    keys = [plain(split_units(name)[0]) for name in dialect.names]
    claimed = {plain(tag) for tag in tags}
    used = [j for j, name in enumerate(dialect.names) if name or dialect.kinds[j]]
    if kind in (None, "pairs") and time is None and (pairs := _pairs(dialect, used, kind)):
        return pairs
    if kind == "pairs":
        raise notes.error("there is no time column before each tag's values", dialect.header)
    clock, counter = _time_columns(dialect, keys, used, time, claimed)
    rest = [j for j in used if j not in clock]
    if clock and kind != "wide" and (long := _long(dialect, keys, clock, rest, kind == "long")):
        long.counter = counter
        return long
    if kind == "long":
        raise notes.error("there are no columns of times, tag names and values", dialect.header)
    spare = [j for j in rest if dialect.kinds[j] in ("stamp", "date") and clock]
    spare += [j for j in rest[:1] if clock and j < clock[0] and _counts(dialect, keys, j)]
    for j in spare:
        notes.remark(f"the column '{dialect.names[j]}' is dropped, as another gives the time")
    layout = Layout("wide", [Group(clock, {})], counter=counter)
    _take_values(dialect, layout, layout.groups[0], [j for j in rest if j not in spare])
    if not layout.groups[0].values:
        raise notes.error("there is no column of values", dialect.header or dialect.start)
    return layout


def _take_values(dialect: Dialect, layout: Layout, group: Group, columns: list[int]) -> None:
    for j in columns:
        name, flags = dialect.names[j], _OWN_QUALITY.fullmatch(dialect.names[j])
        before = plain(dialect.names[j - 1])
        worded = dialect.kinds[j] == "text" or "192" in set(dialect.columns[j])
        if flags and plain(flags[2]) == "status":  # which may just as well say that a pump is on
            worded = _says_good(dialect.columns[j])
        if flags and j - 1 in group.values and worded and before.startswith(plain(flags[1] or "")):
            alone = not flags[1] and j == columns[-1] and not layout.quality.keys() & columns
            whole_row = alone and _says_good(dialect.columns[j])
            layout.quality |= dict.fromkeys(group.values if whole_row else [j - 1], j)
        else:
            group.values[j] = name or f"column {j + 1}"


def _says_good(cells: list[str]) -> bool:
    return any(plain(text).startswith("good") for text in cells)


def _counts(dialect: Dialect, keys: list[str], j: int) -> bool:
    cells = dialect.columns[j]
    if not (dialect.header and _COUNTER.fullmatch(keys[j]) and all(map(str.isdigit, cells))):
        return False
    steps = [int(b) - int(a) for a, b in pairwise(cells)]
    return all(step > 0 for step in steps) or all(step < 0 for step in steps)


def _wavers(cells: list[str]) -> bool:
    """Whether numbers go up and down, as times do not."""
    steps = np.diff(to_numbers((text.replace(",", ".") for text in cells), ".", ""))
    return bool(min((steps > 0).sum(), (steps < 0).sum()) > 0.25 * steps.size)


def _time_columns(
    dialect: Dialect, keys: list[str], used: list[int], time: str | bool | None, claimed: set[str]
) -> tuple[tuple[int, ...], bool]:
    kinds = dialect.kinds
    if time is False:
        return (), False
    if isinstance(time, str):
        names = [name or f"column {j + 1}" for j, name in enumerate(dialect.names)]
        found = [j for j in used if plain(time) in (plain(names[j]), keys[j])]
        if not found:
            raise DataError(f"There is no time column {time!r}. {suggestion(time, names)}")
    else:
        found = [j for j in used if kinds[j] == "stamp"] or [j for j in used if kinds[j] == "date"]
        found = found or [j for j in used if kinds[j] == "clock"]
        for j in used if not found else ():
            elapsed = dialect.names[j][:1] == keys[j] == "t" and time_units(dialect, j)
            if keys[j] == "ts" and _wavers(dialect.columns[j]):
                continue  # total solids, or a steam temperature
            if (TIME_NAME.fullmatch(keys[j]) or elapsed) and keys[j] not in claimed and kinds[j]:
                return (j,), False
        if not found:
            if keys[0] not in claimed and len(used) > 1 and _counts(dialect, keys, 0):
                return (0,), True
            unnamed = dialect.header and not keys[0] and kinds[0] == "number"
            return ((0,) if unnamed else ()), False
    j = found[0]
    beside = [k for k in (j + 1, j - 1) if k in used and kinds[k] == "clock"]
    midnight = all(re.search(r"[T ]00:00(:00)?$", text) for text in dialect.columns[j] if text)
    return ((j, beside[0]) if beside and (kinds[j] == "date" or midnight) else (j,)), False


def _pairs(dialect: Dialect, used: list[int], kind: str | None) -> Layout | None:
    names, kinds = dialect.names, dialect.kinds
    starts = [
        j for j in used if kinds[j] in TIMES or (not kinds[j] and _OWN_TIME.fullmatch(names[j]))
    ]
    if not starts and len(used) % 2 == 0:  # elapsed times
        owned = [
            _OWN_TIME.fullmatch(names[j]) or TIME_NAME.fullmatch(plain(names[j])) for j in used
        ]
        starts = used[::2] if kind or (all(owned[::2]) and not any(owned[1::2])) else []
    if not starts or starts[0] != used[0] or (len(starts) < 2 and not kind and not _own(names)):
        return None
    spans = [[j for j in used if a < j < b] for a, b in pairwise([*starts, len(names)])]
    if not all(spans) or len({kinds[j] for j in starts} - {""}) > 1:
        return None
    layout = Layout("pairs", [])
    for start, span in zip(starts, spans, strict=True):
        layout.groups.append(group := Group((start,), {}))
        _take_values(dialect, layout, group, span)
        for j, name in group.values.items():
            if match := _OWN_VALUE.fullmatch(name):
                group.values[j] = match[1]
            elif not names[j] or _VALUE.fullmatch(plain(name)):
                above = [row[k] for row in dialect.repeats for k in (start, j) if k < len(row)]
                stem = _OWN_TIME.fullmatch(names[start])
                titles = [x for x in above if x and x != name and not TIME_NAME.fullmatch(plain(x))]
                group.values[j] = stem[1] if stem else titles[0] if titles else name
    return layout


def _own(names: list[str]) -> bool:
    """Whether a file of two columns is one tag's time and values."""
    matches = len(names) > 1 and (_OWN_TIME.fullmatch(names[0]), _OWN_VALUE.fullmatch(names[1]))
    return bool(matches and matches[0] and matches[1] and matches[0][1] == matches[1][1])


def _long(
    dialect: Dialect, keys: list[str], clock: tuple[int, ...], rest: list[int], forced: bool
) -> Layout | None:
    def named(pattern: re.Pattern[str]) -> int | None:
        return next((j for j in rest if pattern.fullmatch(keys[j])), None)

    kinds, tag, value, quality = dialect.kinds, named(_TAG), named(_VALUE), named(_QUALITY)
    if tag is None or value is None:
        texts = [j for j in rest if kinds[j] == "text" and j != quality]
        numbers = [j for j in rest if kinds[j] == "number" and j not in (quality, tag)]
        if not numbers or (tag is None and not texts):
            return None
        tag, value = texts[0] if tag is None else tag, numbers[0] if value is None else value
        times = list(zip(*(dialect.columns[j] for j in clock), strict=True))
        names = dialect.columns[tag]
        repeated = len(set(times)) < len(times) == len(set(zip(times, names, strict=True)))
        hinted = named(_TAG) is not None or named(_VALUE) is not None
        if not forced and (len(numbers) > 1 or not (repeated or hinted)):
            return None
        flags = [j for j in texts if j != tag and "good" in map(plain, dialect.columns[j])]
        quality = flags[0] if quality is None and flags else quality
    return Layout(
        "long",
        [Group(clock, {value: dialect.names[value]})],
        {} if quality is None else {value: quality},
        tag,
        named(re.compile(r"(?:eng(?:ineering)?_?)?units?|uom|einheit")),
        next((j for j in rest if keys[j] == "time_ms"), None),
    )
