"""Read what a disjunction block is given: quantities of the model, numbers and lists of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_rto.errors import ModelError
from pyomo_rto.process.expressions import leaves


def member(given: Any, index: tuple[Any, ...]) -> Any:
    """Return what an argument holds for one member of an indexed block."""
    indexed = isinstance(given, Mapping) or (hasattr(given, "is_indexed") and given.is_indexed())
    return given[index if len(index) > 1 else index[0]] if index and indexed else given


def checked_quantity(name: str, given: Any) -> Any:
    """Return a scalar Var, Param or expression, or raise."""
    numeric = hasattr(given, "is_numeric_type") and not given.is_indexed()
    if not (numeric and given.is_numeric_type() and leaves(given)):
        raise ModelError(f"{name} must be one Var or expression of the model, not {given!r}.")
    return given


def checked_number(name: str, given: Any, *, positive: bool = False) -> Any:
    """Return a finite number, or an expression of Params and fixed Vars, or raise."""
    if isinstance(given, Real):
        given = float(given)
    elif not (hasattr(given, "is_fixed") and not given.is_indexed() and given.is_fixed()):
        raise ModelError(f"{name} takes numbers, Params and fixed Vars, not {given}.")
    number = value(given, exception=False)
    if number is None or not math.isfinite(number) or (positive and number <= 0):
        raise ModelError(f"{name} must be {'positive' if positive else 'finite'}, not {number}.")
    return given


def as_list(given: Any) -> list[Any]:
    """Return the members of a sequence or of an indexed component, or one thing in a list."""
    if hasattr(given, "is_indexed") and given.is_indexed():
        return [given[key] for key in given.index_set()]
    return list(given) if isinstance(given, (Sequence, np.ndarray)) else [given]
