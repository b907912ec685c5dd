"""The one parser of durations."""

from __future__ import annotations

import math
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import value
from pyomo.core.base.units_container import units

from pyomo_rto.errors import ModelError


def duration(argument: str, given: Any, *, zero: bool = False, infinite: bool = False) -> float:
    """Return a duration in seconds, or raise. The options admit 0 and infinity.

    It may be a number of seconds, a ``timedelta``, a quantity or a text.

    Examples
    --------
    >>> [duration("period", x) for x in (90, "1h 30min", 2 * units.minute)]
    [90.0, 5400.0, 120.0]
    """
    found = math.nan
    with suppress(Exception):  # pandas, Pyomo and pint each have their own kinds
        found = _seconds(given)
    if not (0 < found < math.inf or (zero and found == 0) or (infinite and found == math.inf)):
        raise ModelError(
            f"{argument} is a time, and {given!r} will not do. {argument} must be a number of "
            f"seconds, {'zero or more' if zero else 'above zero'}, or a timedelta, a quantity or "
            "a text such as '10min'."
        )
    return found


def _seconds(given: Any) -> float:
    if isinstance(given, np.timedelta64):  # which is an integer too, in a unit of its own
        return float(given / np.timedelta64(1, "s"))
    if isinstance(given, bool):
        return math.nan
    if isinstance(given, Real):
        return float(given)
    if hasattr(given, "is_numeric_type"):
        return float(value(units.convert(given, units.s)))
    if hasattr(given, "m_as"):  # a quantity of pint's
        return float(given.m_as("s"))
    with suppress(TypeError, ValueError):
        return float(given)  # pandas would take "90" for nanoseconds
    return float(pd.Timedelta(given).total_seconds())
