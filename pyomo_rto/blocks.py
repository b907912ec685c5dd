"""Each of the package's problems as a Pyomo block, to put on a model of your own."""

from pyomo_rto.adaptation import Modifiers
from pyomo_rto.analysis import ConfidenceRegion, Overlap
from pyomo_rto.batch import Collocation
from pyomo_rto.disjunctive import Contract, DisjointRegions, DualExcitation, MinimumMove, Piecewise
from pyomo_rto.estimation import Reconciliation
from pyomo_rto.moves import Moderation
from pyomo_rto.planning import MultiPeriod
from pyomo_rto.process.economics import Economics  # type: ignore[attr-defined]

__all__ = [
    "Collocation",
    "ConfidenceRegion",
    "Contract",
    "DisjointRegions",
    "DualExcitation",
    "Economics",
    "MinimumMove",
    "Moderation",
    "Modifiers",
    "MultiPeriod",
    "Overlap",
    "Piecewise",
    "Reconciliation",
]
