"""Match a table's columns to the tags of a process, in name and in units."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.units_container import units as registry

from pyomo_rto.data.cells import to_numbers
from pyomo_rto.data.notes import warn
from pyomo_rto.errors import DataError, listed
from pyomo_rto.process import Process
from pyomo_rto.process.tags import Tag
from pyomo_rto.solvers.private import pint_unit

__all__ = ["match_tags"]

_WITH_UNITS = re.compile(r"(.*\S)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))")
_SPELLINGS = {
    "c": "degC",
    "°c": "degC",
    "oc": "degC",
    "degc": "degC",
    "f": "degF",
    "°f": "degF",
    "degf": "degF",
    "k": "K",
    "bar": "bar",
    "bara": "bar",
    "mbar": "mbar",
    "psia": "psi",
    "psi": "psi",
    "kpa": "kPa",
    "deg.c": "degC",
    "deg.f": "degF",
    "degk": "K",
    "mmhg": "mmHg",
    "tph": "t/h",
    "te/h": "t/h",
    "%": "percent",
    "wt%": "percent",
    "mol%": "percent",
}
# Flows in capitals, as control systems write them. No prefix here could be either milli or mega.
_FLOW = re.compile(r"(?:k?g|t|k?lb|l|m3|k?mol)/(?:s|sec|min|h|hr|d|day)")
_GAUGE = {"barg": "bar", "bar(g)": "bar", "psig": "psi", "kpag": "kPa"}


def split_units(header: str) -> tuple[str, str]:
    """Split ``"T1 [degC]"`` into the name and the units, which are empty if there are none."""
    match = _WITH_UNITS.fullmatch(header.strip())
    if match is None:
        return header.strip(), ""
    return match[1], (match[2] or match[3] or "").strip()


def plain(name: object) -> str:
    """Return a name without case or spaces."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def find_columns(columns: Iterable[Any], tags: Iterable[str]) -> dict[str, Any]:
    """Return the column of each tag that has one. Raise if several would do equally well."""
    free, wanted, found = list(dict.fromkeys(columns)), list(tags), {}
    keys: list[tuple[Callable[[Any], Any], Callable[[Any], Any]]] = [
        (str, str),
        (lambda column: str(column).strip(), str.strip),
        (lambda column: split_units(str(column))[0] if stated_units(column) else None, str.strip),
        (plain, plain),
        (
            lambda column: plain(split_units(str(column))[0]) if stated_units(column) else None,
            plain,
        ),
    ]
    for of_column, of_tag in keys:
        candidates, claims = defaultdict(list), defaultdict(list)
        for column in free:
            candidates[of_column(column)].append(column)
        for tag in wanted:
            claims[of_tag(tag)].append(tag)
        for key in claims.keys() & candidates.keys():
            if len(claims[key]) > 1 or len(candidates[key]) > 1:
                raise DataError(
                    f"It is not clear which of the columns {listed(map(repr, candidates[key]))} "
                    f"belongs to which of the tags {listed(map(repr, claims[key]))}; spell them "
                    "exactly alike."
                )
            found[claims[key][0]] = candidates[key][0]
        taken = set(found.values())
        free, wanted = [c for c in free if c not in taken], [t for t in wanted if t not in found]
        if not free or not wanted:
            break
    return found


def stated_units(header: Any) -> str:
    """Return the units of ``T [degC]``, but none for the member ``x[A]`` of something indexed."""
    name, units = split_units(str(header))
    spaced = str(header).strip()[len(name) : len(name) + 1].isspace()
    return units if (spaced or len(units) > 1 or units in "%K") and not units.isdigit() else ""


def match_tags(frame: pd.DataFrame, process: Process) -> pd.DataFrame:
    """Return the columns that are tags of a process, under those names and in those units.

    Case, spaces and units in brackets do not matter, as long as only one column fits. A column's
    units are those of ``frame.attrs["units"]`` or of its header, and they are converted if the tag
    or its component has units too. Whatever is not a finite number becomes NaN.

    Raises
    ------
    DataError
        If no column fits, several fit one tag, or the units measure different things.
    """
    matched = as_tags(frame, process)
    if not matched.shape[1]:
        raise DataError(
            f"None of the columns ({listed(map(repr, frame.columns), 4)}) is a tag of the process "
            f"({listed(map(repr, process.tags), 4)})."
        )
    return matched


def as_tags(frame: pd.DataFrame, process: Process) -> pd.DataFrame:
    """Do what ``match_tags`` does, but accept a frame in which nothing fits."""
    found = find_columns(frame.columns, process.tags)
    first = {column: i for i, column in reversed(list(enumerate(frame.columns)))}
    names = [name for name in process.tags if name in found]
    numbers = as_numbers(frame.iloc[:, [first[found[name]] for name in names]])
    stated: Mapping[Any, str] = frame.attrs.get("units", {})
    for j, name in enumerate(names):
        column = found[name]
        bare = plain(column) != plain(name)
        units = stated.get(column, stated_units(column))
        if units and (bare or units != stated_units(column)):
            factor, offset = _conversion(units, process.tags[name])
            numbers[:, j] = numbers[:, j] * factor + offset
    return pd.DataFrame(numbers, frame.index, names, copy=False)


def as_numbers(frame: pd.DataFrame) -> np.ndarray:
    """Return a frame as a new array of floats, with NaN for all that is not a finite number."""
    if not all(kind.kind in "fiub" for kind in frame.dtypes):
        frame = frame.astype(object).map(_number)
    numbers = frame.to_numpy(dtype=float, na_value=np.nan, copy=True)
    numbers[~np.isfinite(numbers)] = np.nan
    return np.asarray(numbers)


def _number(cell: Any) -> Any:
    """One word in a column makes ``pandas.read_csv`` leave all its numbers as text."""
    if isinstance(cell, str):
        return to_numbers([cell], ".", "")[0]
    return cell if isinstance(cell, Real) else math.nan


def _conversion(units: str, tag: Tag) -> tuple[float, float]:
    """Return the factor and the offset that take a column's units to its tag's."""
    target = tag.conversion.units
    if target is None:
        try:
            found = registry.get_units(tag.component)
        except Exception:  # an expression whose units do not add up has none to convert to
            found = None
        target = None if found is None else pint_unit(found)
        if target is None or target.dimensionless:
            return 1.0, 0.0
    if (source := _parsed(units)) is None:
        warn(f"The units '{units}' of '{tag.name}' are unknown, so are taken as {target}.")
        return 1.0, 0.0
    if source.dimensionality != target.dimensionality:
        raise DataError(
            f"The column of '{tag.name}' is in {units}, which cannot be converted to the tag's "
            f"{target}; correct the header, or the option units."
        )
    return _linear(units, source, target)


def between(units: str, wanted: str) -> tuple[float, float] | None:
    """Return the factor and the offset from one of a file's units to another, if there are any."""
    source, target = _parsed(units), _parsed(wanted)
    if source is None or target is None or source.dimensionality != target.dimensionality:
        return None
    factor, offset = _linear(units, source, target)
    return factor, offset - _linear(wanted, target, target)[1]


def _parsed(units: str) -> Any:
    """Return pint's unit for units as a plant spells them, or None."""
    key = plain(units)
    spelt = _SPELLINGS.get(key) or _GAUGE.get(key)
    if _FLOW.fullmatch(key):
        spelt = key.replace("m3", "m**3")
    try:
        return registry.pint_registry.Unit(spelt or re.sub(r"(?<=m)([23])\b", r"**\1", units))
    except Exception:  # pint's parser raises many kinds
        return None


def _linear(units: str, source: Any, target: Any) -> tuple[float, float]:
    quantity = registry.pint_registry.Quantity
    zero, one = (quantity(x, source).to(target).magnitude for x in (0.0, 1.0))
    ambient = quantity(1.0, "atm").to(target).magnitude if plain(units) in _GAUGE else 0.0
    return float(one - zero), float(zero + ambient)
