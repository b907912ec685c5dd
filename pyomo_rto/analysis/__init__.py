"""Significance tests that decide whether a move is worth making."""

from pyomo_rto.analysis.appraisal import Appraisal, Inapplicable, Linearisation
from pyomo_rto.analysis.blocks import ConfidenceRegion, Overlap  # type: ignore[attr-defined]
from pyomo_rto.analysis.distance import HotellingTest, OverlapTest
from pyomo_rto.analysis.limits import BackOff
from pyomo_rto.analysis.meeting import OverlapResult, overlap
from pyomo_rto.analysis.optimum import LinearLimits, UncertainOptimum
from pyomo_rto.analysis.profit import ProfitTest

__all__ = [
    "Appraisal",
    "BackOff",
    "ConfidenceRegion",
    "HotellingTest",
    "Inapplicable",
    "LinearLimits",
    "Linearisation",
    "Overlap",
    "OverlapResult",
    "OverlapTest",
    "ProfitTest",
    "UncertainOptimum",
    "overlap",
]
