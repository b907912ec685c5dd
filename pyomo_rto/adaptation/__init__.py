"""Stages that correct the model from the plant's readings."""

from pyomo_rto.adaptation.block import Modifiers  # type: ignore[attr-defined]
from pyomo_rto.adaptation.two_step import TwoStep

__all__ = ["Modifiers", "TwoStep"]
