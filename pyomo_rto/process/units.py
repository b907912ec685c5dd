"""Conversions between a tag's units and its component's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.base.units_container import UnitsError
from pyomo.core.base.units_container import units as registry

from pyomo_rto.errors import DataError, ModelError
from pyomo_rto.solvers.private import pint_unit


@dataclass(frozen=True)
class Conversion:
    """The model's value is ``factor`` times the tag's plus ``offset``."""

    factor: float = 1.0
    offset: float = 0.0
    units: Any = None

    @classmethod
    def between(cls, tag: str, units: Any, component: Any) -> Conversion:
        """Find the conversion from a tag's ``units`` to those of its component."""
        if units is None:
            return cls()
        try:
            ours, theirs = _pint(units), _pint(component)
        except Exception as error:  # pint's parser raises many kinds
            raise ModelError(f"The units of '{tag}' cannot be worked out: {error}") from None
        if ours.dimensionality != theirs.dimensionality:
            raise ModelError(
                f"'{tag}' is in {ours}, which cannot be converted to its component's units "
                f"({theirs}). Correct one of them."
            )
        return cls(*_affine(ours, theirs), ours)

    def number(self, given: Any, component: Any, *, difference: bool = False) -> float:
        """Return a number, or a quantity with units, as a float in the tag's units."""
        if isinstance(given, (Real, Decimal, np.bool_)):
            return float(given)
        if isinstance(given, np.ndarray) and given.shape == () and given.dtype.kind in "fiub":
            return float(given)
        if not hasattr(given, "is_numeric_type") or given.is_indexed():
            raise DataError(f"{given!r} is not a number")
        try:
            stated = _pint(given)
            target = _pint(component) if self.units is None else self.units
            factor, offset = (1.0, 0.0) if stated.dimensionless else _affine(stated, target)
            return float(value(given)) * factor + (0.0 if difference else offset)
        except (UnitsError, TypeError, ValueError) as error:
            raise DataError(f"{given} cannot be converted: {error}") from None


def _pint(thing: Any) -> Any:
    if isinstance(thing, str):
        return registry.pint_registry.Unit(thing)
    found = registry.get_units(thing)
    return registry.pint_registry.dimensionless if found is None else pint_unit(found)


def _affine(source: Any, target: Any) -> tuple[float, float]:
    zero, one = (
        registry.pint_registry.Quantity(x, source).to(target).magnitude for x in (0.0, 1.0)
    )
    factor = float(one - zero)
    return (1.0 if math.isclose(factor, 1.0, rel_tol=1e-12) else factor), float(zero)
