"""Data reconciliation and parameter estimation."""

from pyomo_rto.estimation.block import Reconciliation  # type: ignore[attr-defined]

__all__ = ["Reconciliation"]
