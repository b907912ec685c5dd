"""Convert between the numbers of a loop and the typed, stamped values of OPC UA."""

from __future__ import annotations

import math
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.errors import DataError

# The built-in types, in the order of their node ids from 1 (OPC 10000-6, section 5.1.2).
_TYPES: dict[str, Any] = {
    "Boolean": np.bool_,
    "SByte": np.int8,
    "Byte": np.uint8,
    "Int16": np.int16,
    "UInt16": np.uint16,
    "Int32": np.int32,
    "UInt32": np.uint32,
    "Int64": np.int64,
    "UInt64": np.uint64,
    "Float": np.float32,
    "Double": np.float64,
}
# What the limit bits of a status, 8 and 9, say (OPC 10000-4, StatusCode).
_LIMITED = ("", "is at its sensor's low limit", "is at its sensor's high limit", "is held constant")
_CLOCK_STEP = 1.0  # servers commonly update their own clock's node once a second


class Sample(NamedTuple):
    """A node's value as the server gave it.

    Attributes
    ----------
    value, status, time
        The number or NaN, the status code's name, and the source time if there was one. A
        laboratory result has the time of its sample.
    fault
        Why the value cannot be used, in words that follow "it". It is empty for a good one.
    """

    value: float
    status: str
    time: datetime | None
    fault: str


def moment(time: datetime | None) -> datetime | None:
    """Return a time, or None for the start of OPC UA's calendar in 1601, which stands for none."""
    return time if time is not None and time.year > 1601 else None


def status_name(status: Any) -> str:
    """Name a ``StatusCode`` by its upper half. The lower half holds flags."""
    return "Good" if status is None else type(status)(status.value & 0xFFFF0000).name  # type: ignore[no-any-return]


def fault_of(data: Any, *, live: bool = False) -> str:
    """Say what a ``DataValue``'s status has against it. A ``live`` one must follow its sensor."""
    code, name = (
        0 if data.StatusCode is None else data.StatusCode.value,
        status_name(data.StatusCode),
    )
    if code >> 30 or (live and name == "GoodLocalOverride"):  # the severity is the top two bits
        return f"has the status {name}"
    return _LIMITED[code >> 8 & 3] if live else ""


def sample(
    data: Any, now: datetime | None = None, stale: float = math.inf, *, live: bool = False
) -> Sample:
    """Judge a ``DataValue``. Its age is counted from ``now``, by the server's clock."""
    given, time = data.Value.Value, moment(data.SourceTimestamp) or moment(data.ServerTimestamp)
    number = float(given) if isinstance(given, (int, float)) else math.nan
    if data.Value.VariantType.name == "Float" and math.isfinite(number):
        number = float(str(np.float32(number)))  # 3.2, and not 3.2000000477
    status = status_name(data.StatusCode)
    age = (now - time).total_seconds() if now and time else 0.0
    if fault := fault_of(data, live=live):
        return Sample(number, status, time, fault)
    if not math.isfinite(number):
        fault = f"reads {repr(given)[:40]}"
    elif age > stale:
        fault = f"is stale (its source time is {age:.0f} s old)"
    elif -age > stale + _CLOCK_STEP:
        fault = f"has a source time {-age:.0f} s in the future"
    return Sample(number, status, time, fault)


def type_of(declared: Any, present: Any) -> str | None:
    """Name a node's numeric type from its DataType or, if that is derived, from its value."""
    node = declared.Value.Value
    if node is not None and node.NamespaceIndex == 0 and node.Identifier in range(1, 12):
        return list(_TYPES)[node.Identifier - 1]  # type: ignore[no-any-return]
    name = present.Value.VariantType.name
    return name if name in _TYPES else None  # type: ignore[no-any-return]


def is_text(declared: Any, present: Any) -> bool:
    """Whether a node holds a String, by its DataType or by its value."""
    node = declared.Value.Value
    named = node is not None and (node.NamespaceIndex, node.Identifier) == (0, 12)
    return named or isinstance(present.Value.Value, str)


def largest(kind: str) -> int:
    """The top of a counter in a node of this type, which a 16-bit integer can always hold."""
    return {"Boolean": 1, "SByte": 127, "Byte": 255}.get(kind, 32767)


def typed(number: float, kind: str, tolerance: float = 0.0) -> Any:
    """Return a number as a node of this type holds it, or raise if it does not fit."""
    if kind in ("Float", "Double"):
        if abs(number) <= float(np.finfo(_TYPES[kind]).max):
            return float(_TYPES[kind](number))
    elif math.isfinite(number) and abs(round(number) - number) <= max(tolerance, 1e-6):
        if kind == "Boolean":
            if round(number) in (0, 1):
                return bool(round(number))
        elif np.iinfo(_TYPES[kind]).min <= round(number) <= np.iinfo(_TYPES[kind]).max:
            return round(number)
    raise DataError(f"{number:g} does not fit a node of the type {kind}")


def rounded(number: float, start: float, room: tuple[float, float]) -> float:
    """Return the nearest whole number or, if that lies outside ``room``, one towards ``start``."""
    nearest = round(number)
    if abs(nearest - number) <= 1e-6 or room[0] - 1e-6 <= nearest <= room[1] + 1e-6:
        return nearest
    other = math.floor(number) if nearest > number else math.ceil(number)
    return (
        other
        if room[0] <= other <= room[1] or abs(other - start) < abs(nearest - start)
        else nearest
    )


def same(a: float, b: float, tolerance: float = 0.0) -> bool:
    """Whether two numbers agree within a tolerance, or within the precision of 32 bits."""
    return math.isclose(a, b, rel_tol=2.5e-7, abs_tol=max(tolerance, 1e-37))
