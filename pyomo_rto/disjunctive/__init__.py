"""Blocks for the five kinds of disjunction that real-time optimisation meets."""

from pyomo_rto.disjunctive.plant import (  # type: ignore[attr-defined]
    Contract,
    DisjointRegions,
    Piecewise,
)
from pyomo_rto.disjunctive.steering import (  # type: ignore[attr-defined]
    DualExcitation,
    MinimumMove,
)

__all__ = ["Contract", "DisjointRegions", "DualExcitation", "MinimumMove", "Piecewise"]
