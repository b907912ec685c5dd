"""Each of the package's problems as a Pyomo block, to put on a model of your own."""

from pyomo_rto.adaptation import Modifiers
from pyomo_rto.analysis import ConfidenceRegion, Overlap
from pyomo_rto.estimation import Reconciliation
from pyomo_rto.moves import Moderation

__all__ = [
    "ConfidenceRegion",
    "Moderation",
    "Modifiers",
    "Overlap",
    "Reconciliation",
]
