"""Each of the package's problems as a Pyomo block, to put on a model of your own."""

from pyomo_rto.adaptation import Modifiers
from pyomo_rto.analysis import ConfidenceRegion, Overlap
from pyomo_rto.estimation import Reconciliation

__all__ = [
    "ConfidenceRegion",
    "Modifiers",
    "Overlap",
    "Reconciliation",
]
