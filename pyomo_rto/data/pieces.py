"""Cut a table into pieces: tags that share their times, without their bad values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.data import series
from pyomo_rto.data.dialect import Dialect
from pyomo_rto.data.layout import VALUE, Group, Layout, key, title
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.quality import good_rows
from pyomo_rto.data.table import Labels, Table
from pyomo_rto.data.tags import between, stated_units
from pyomo_rto.data.timeline import Timeline
from pyomo_rto.errors import listed


class Piece(NamedTuple):
    """Tags that share their times. ``values`` has a row for each tag, and ``rows`` their places."""

    names: list[str]
    units: list[str]
    times: np.ndarray
    values: np.ndarray
    rows: np.ndarray


class _Series(NamedTuple):
    """Some rows of a table, and the name of the tag in each of its value columns."""

    names: dict[int, str]
    rows: np.ndarray


def cut(
    table: Table, dialect: Dialect, layout: Layout, timeline: Timeline, notes: Notes, good: Any
) -> Iterator[Piece]:
    """Yield the pieces, each oldest first."""
    unreadable, reversed_ = np.zeros(table.lines.size, bool), False
    counts: Counter[str] = Counter()
    for group, times in zip(layout.groups, timeline.times, strict=True):
        values = np.empty((len(group.values), times.size))
        place = {j: i for i, j in enumerate(group.values)}
        for j, i in place.items():
            values[i] = table.take(j)
        written = ~np.isnan(values)
        counts["read"] += int(written.sum())
        for j, i in place.items():
            if flags := {title(dialect, k): table.labelled(k) for k in layout.quality.get(j, ())}:
                bad = ~good_rows(flags, good, notes)
                counts["flagged"] += int(np.count_nonzero(bad & written[i]))
                values[i, bad] = np.nan
        timed = ~np.isnan(times)
        if not timed.all():
            stamps = table.labels[group.time[0]]
            blank = np.array([not text for text in stamps.texts])[stamps.codes]
            unreadable |= ~timed & ~(blank & np.isnan(values).all(axis=0))
        found = [_Series(group.values, np.flatnonzero(timed))]
        if layout.tag:
            found = _by_tag(table, dialect, layout, group, timed, written, notes)
        for names, rows in found:
            if timeline.descends(times[rows]):
                rows, reversed_ = rows[::-1], True
            whole = rows.size == times.size and len(names) == len(place) and not reversed_
            taken = values if whole else values[[[place[j]] for j in names], rows]
            units = [
                _units(table, dialect, layout, j, name, rows, x, notes)
                for (j, name), x in zip(names.items(), taken, strict=True)
            ]
            arranged = timeline.arrange(times[rows], taken)
            yield Piece(list(names.values()), units, arranged, taken, rows)
    notes.drop(table.lines[unreadable], "a time that cannot be read")
    if counts["flagged"]:
        most = 2 * counts["flagged"] > counts["read"] and good is None
        advice = "; the option good_quality says which flags are good" * most
        text = f"values whose quality is not good are NaN: {counts['flagged']:,}{advice}"
        notes.remark(text, warn=most)
    if reversed_:
        notes.remark("the rows came newest first")


def _by_tag(
    table: Table,
    dialect: Dialect,
    layout: Layout,
    group: Group,
    timed: np.ndarray,
    written: np.ndarray,
    notes: Notes,
) -> list[_Series]:
    """Split a long table. ``written`` says, for each value column, which rows have a number."""
    codes, names = series.names(table, layout.tag, notes)
    order = np.flatnonzero(timed)
    order = order[np.argsort(codes[order], kind="stable")]
    ends = np.cumsum(np.bincount(codes[order], minlength=len(names)))
    columns, found = list(group.values), []
    alternatives = all(VALUE.fullmatch(key(dialect, j)) for j in columns)
    for name, rows in zip(names, np.split(order, ends[:-1]), strict=True):
        if not name:
            notes.drop(table.lines[rows], "want of a tag name")
        elif rows.size and not name.startswith("$RT_"):
            filled = [j for j, x in zip(columns, written, strict=True) if x[rows].any()]
            filled = filled or columns[:1]
            if len(columns) == 1 or (alternatives and len(filled) == 1):
                found.append(_Series({filled[0]: name}, rows))
            else:
                found.append(_Series({j: f"{name}.{group.values[j]}" for j in filled}, rows))
    # Ids and codes are whole numbers. Any others are readings that the frame does not have.
    lost = [j for j in layout.others if j != layout.serial and dialect.kinds[j] == "number"]
    lost = [j for j in lost if not all(x.lstrip("-").isdigit() for x in dialect.columns[j] if x)]
    if lost:
        notes.remark(
            f"the numbers in {listed(repr(title(dialect, j)) for j in lost)} are dropped; the "
            "option value names the columns to read",
            warn=True,
        )
    return found


def _units(
    table: Table,
    dialect: Dialect,
    layout: Layout,
    column: int,
    name: str,
    rows: np.ndarray,
    values: np.ndarray,
    notes: Notes,
) -> str:
    """Return a tag's units. If they differ from cell to cell, convert ``values`` in place."""
    if column in table.units and (common := _unify(table.units[column], rows, values, name, notes)):
        return common
    if layout.units is None:
        header = dialect.units[column] or stated_units(dialect.names[column])
        return (stated_units(name) or header) if layout.tag else (header or stated_units(name))
    labels = table.labelled(layout.units)
    stated = {labels.texts[code] for code in np.unique(labels.codes[rows])} - {""}
    if len(stated) > 1:
        raise notes.error(f"'{name}' comes in several units ({listed(sorted(stated))})")
    return stated.pop() if stated else ""


def _unify(units: Labels, rows: np.ndarray, values: np.ndarray, name: str, notes: Notes) -> str:
    """Convert to the commonest units, where a dashboard has written both 950 W and 1.2 kW."""
    codes = units.codes[rows]
    found = [int(k) for k in np.argsort(-np.bincount(codes), kind="stable") if units.texts[k]]
    found = [k for k in found if k in codes]
    if not found:
        return ""
    common = units.texts[found[0]]
    for k in found[1:]:
        if (line := between(units.texts[k], common)) is None:
            raise notes.error(f"'{name}' comes in several units ({common}, {units.texts[k]})")
        values[codes == k] = values[codes == k] * line[0] + line[1]
    return common
