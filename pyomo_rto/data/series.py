"""Check a layout against the whole table, and split the rows into series.

In a right layout, each series has one value at a time. If the rows of a series repeat their times
with other values, or hop between two levels, then some other column tells several series apart.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_rto.data.dialect import Dialect
from pyomo_rto.data.layout import VALUE, Layout, is_role, is_switch, key, long_layout, title
from pyomo_rto.data.limits import MAX_COLUMNS
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.table import Labels, Table

_CANDIDATES = 12  # columns, of each kind, that are tried as names
_ID = re.compile(
    r".*(?:id|no\.?|nr\.?|number|code|index|key)|(?:tag|unit|line|well|station|device|sensor|node"
    r"|meter|channel|ch|table|point|address|register|batch|lot|run|trial|pump|tank)_?\d*"
)
_INVISIBLE = dict.fromkeys(map(ord, "\u00a0\u2007\u202f"), " ") | dict.fromkeys((0x200B, 0x2060))


def text_candidates(dialect: Dialect, layout: Layout) -> list[int]:
    """Return the columns to read as text, in case they name the series."""
    if layout.kind == "long":
        return layout.others[: 2 * _CANDIDATES]
    if layout.kind == "pairs" or not layout.groups[0].time:
        return []
    columns = layout.groups[0].values
    words = [j for j in columns if _has_words(dialect, j)]
    ids = [j for j in columns if _ID.fullmatch(key(dialect, j)) and _is_whole(dialect, j)]
    return words[:_CANDIDATES] + ids[:_CANDIDATES]


def _is_whole(dialect: Dialect, j: int) -> bool:
    return all(map(str.isdigit, dialect.columns[j]))


def _has_words(dialect: Dialect, j: int) -> bool:
    return dialect.kinds[j] == "text" and not (is_role(dialect, j) or is_switch(dialect, j))


def checked(
    layout: Layout, table: Table, dialect: Dialect, times: np.ndarray, notes: Notes
) -> Layout:
    """Return the layout, or a long one with more columns in the names of its series."""
    group = layout.groups[0]
    numeric = [j for j in group.values if dialect.kinds[j] == "number"]
    if layout.kind == "pairs" or not group.time or not numeric:
        return layout
    _prefer_names(layout, table, dialect)
    rows = np.flatnonzero(~np.isnan(times))
    series = _codes(table, layout.tag)[rows]
    slots = _paired(series, pd.factorize(times[rows])[0])
    repeats = rows.size - _distinct(slots)

    # Whole numbers may be ids, but only a header can tell them from a coarse reading.
    columns = text_candidates(dialect, layout)
    words = [j for j in columns if _has_words(dialect, j)]
    pool = columns if layout.tag else numeric
    beside_value = any(VALUE.fullmatch(key(dialect, j)) for j in numeric)
    ids = [j for j in pool if beside_value or _ID.fullmatch(key(dialect, j))] if repeats else []
    ids = [j for j in ids if not is_role(dialect, j) and not VALUE.fullmatch(key(dialect, j))]
    ids = [j for j in ids if _is_whole(dialect, j)][:_CANDIDATES]
    labels = {j: table.labelled(j) for j in words + ids}
    labels = {j: x for j, x in labels.items() if _could_name(x)}
    readings = [j for j in numeric if j not in labels][:_CANDIDATES]
    if not labels or not readings:
        return layout

    values = np.column_stack([table.numbers(j)[rows] for j in readings])
    codes = {j: x.codes[rows] for j, x in labels.items()}
    # A wide file may repeat a few times, as when a mode changes or the clocks go back.
    least = 2 if layout.tag else max(2, 0.2 * rows.size)
    found: list[int] = []
    if repeats >= least:  # words make better names than ids do
        worded = {j: codes[j] for j in words if j in codes}
        found = _separating(slots, values, worded, least) or _separating(
            slots, values, codes, least
        )
    if not found:
        order = np.lexsort((times[rows], series))
        hopping = {
            j: _hops(series[order], codes[j][order], values[order]) for j in words if j in codes
        }
        found = [j for j, verdict in hopping.items() if verdict][:1]
        for j in hopping if not found and not layout.tag else ():
            if hopping[j] is None:
                notes.remark(
                    f"all the rows are taken for one series; if the column '{title(dialect, j)}' "
                    "names several, give it as the option tag",
                    warn=True,
                )
    if not found:
        return layout
    if layout.tag:
        layout.tag = tuple(sorted([*layout.tag, *found]))
        layout.others = [j for j in layout.others if j not in found]
        return layout
    rest = sorted({*group.values, *(k for flags in layout.quality.values() for k in flags)})
    rest = [j for j in rest if j in found or j not in codes or j in words]  # without other ids
    long = long_layout(dialect, group.time, rest, sorted(found), [], forced=True)
    if long is None:
        return layout
    # Flags that belong to one of several value columns stay with it.
    long.quality = {j: layout.quality.get(j) or long.quality.get(j, ()) for j in group.values}
    for j in (k for flags in layout.quality.values() for k in flags):
        long.groups[0].values.pop(j, None)
    long.counter = layout.counter
    return long


def require_one_table(table: Table, times: np.ndarray, notes: Notes) -> None:
    """Raise if the rows below a repeated header fall between the times of those above it.

    Such a file has a table for each tag, and only their titles tell them apart. The parts of one
    table follow each other, or repeat each other's times.
    """
    for line in table.repeated_headers[:_CANDIDATES]:
        above, below = (
            times[x & ~np.isnan(times)] for x in (table.lines < line, table.lines > line)
        )
        between = (below > above.min(initial=np.inf)) & (below < above.max(initial=-np.inf))
        if np.count_nonzero(between & ~np.isin(below, above)) > max(2, 0.3 * above.size):
            raise notes.error(
                "the header comes again here, over the same span of time; if the parts are "
                "different tags, read them as separate files, or else give layout='wide'",
                line,
            )


def _prefer_names(layout: Layout, table: Table, dialect: Dialect) -> None:
    """Replace a column of ids with one that has a word of its own for each id."""
    if len(layout.tag) != 1 or dialect.kinds[layout.tag[0]] != "number":
        return
    ids = table.labelled(layout.tag[0])
    for j in text_candidates(dialect, layout):
        words = table.labelled(j)
        pairs = _distinct(_paired(ids.codes, words.codes))
        if (
            _has_words(dialect, j)
            and all(words.texts)
            and pairs == len(ids.texts) == len(words.texts)
        ):
            layout.tag, layout.others = (j,), [k for k in layout.others if k != j]
            return


def _could_name(labels: Labels) -> bool:
    """Whether nearly every row has a label, and the labels differ and recur."""
    counts = np.bincount(labels.codes, minlength=len(labels.texts))
    empty = counts[labels.texts.index("")] if "" in labels.texts else 0
    return bool(
        1 < counts.size <= min(counts.sum() / 2, MAX_COLUMNS) and empty < 0.05 * counts.sum()
    )


def _separating(
    slots: np.ndarray, values: np.ndarray, codes: dict[int, np.ndarray], least: float
) -> list[int]:
    """Return the few columns that tell apart the rows with the same slot (series and time)."""
    # A row that was exported twice is no clash.
    once = ~pd.DataFrame(np.column_stack([slots, values, *codes.values()])).duplicated().to_numpy()
    slots = slots[once]
    clashes = left = slots.size - _distinct(slots)
    found: list[int] = []
    while left and clashes >= least:
        tried = {j: _paired(slots, codes[j][once]) for j in codes if j not in found}
        counts = {j: slots.size - _distinct(x) for j, x in tried.items()}
        best = min(counts, key=counts.__getitem__, default=None)
        if best is None or counts[best] > 0.9 * left:
            break
        found.append(best)
        slots, left = tried[best], counts[best]
    return found if left <= 0.1 * clashes else []


def _hops(series: np.ndarray, codes: np.ndarray, values: np.ndarray) -> bool | None:
    """Whether labels alternate in time and each has a level of its own. None if only the first.

    The rows are in order of series and time. A mode or a batch number changes seldom.
    """
    within = series[1:] == series[:-1]
    changes = within & (codes[1:] != codes[:-1])
    mixed = np.isin(series, series[1:][changes])  # the series that have several labels
    if changes.sum() < max(4, 0.25 * mixed.sum()):
        return False
    if values.shape[1] == 1 and changes.sum() > 0.9 * mixed.sum():
        return True  # one reading a row, from each source in turn

    def roughness(groups: np.ndarray) -> np.ndarray:
        order = np.argsort(groups[mixed], kind="stable")
        steps = abs(np.diff(values[mixed][order], axis=0))[np.diff(groups[mixed][order]) == 0]
        return np.asarray(pd.DataFrame(steps).clip(upper=1e100).mean())

    return bool((roughness(_paired(series, codes)) < 0.5 * roughness(series)).any()) or None


def _distinct(codes: np.ndarray) -> int:
    return int(codes.max(initial=-1)) + 1


def _paired(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Number the distinct pairs of two arrays of codes, in the order in which they appear."""
    return np.asarray(pd.factorize(a.astype(np.int64) * _distinct(b) + b)[0])


def _codes(table: Table, columns: Sequence[int]) -> np.ndarray:
    codes = np.zeros(table.lines.size, np.int64)
    for j in columns:
        codes = _paired(codes, table.labelled(j).codes)
    return codes


def names(table: Table, columns: Sequence[int], notes: Notes) -> Labels:
    """Return the name of each row's series, joined from the columns that vary."""
    columns = [j for j in columns if len(table.labelled(j).texts) > 1] or columns[:1]
    codes = _codes(table, columns)
    if _distinct(codes) > MAX_COLUMNS:
        raise notes.error(f"there are more than the limit of {MAX_COLUMNS:,} tags")
    first = np.unique(codes, return_index=True)[1]
    parts = [np.array(x.texts, object)[x.codes[first]] for x in map(table.labelled, columns)]
    texts = [".".join(filter(None, name)) for name in zip(*parts, strict=True)]
    # Names that look the same are the same.
    texts = [unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip() for text in texts]
    merged, distinct = pd.factorize(np.array(texts, object))
    return Labels(merged[codes], distinct.tolist())
