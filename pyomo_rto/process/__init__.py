"""Tags, limits, and the optimisation and simulation of a user's model."""

from pyomo_rto.process.linking import Budget, Commitment, Inventory, PeakCharge
from pyomo_rto.process.optimizer import Optimizer
from pyomo_rto.process.plan import Plan
from pyomo_rto.process.process import Process
from pyomo_rto.process.roles import Disturbance, Input, Limit, Measurement, Parameter
from pyomo_rto.process.solution import Solution

__all__ = [
    "Budget",
    "Commitment",
    "Disturbance",
    "Input",
    "Inventory",
    "Limit",
    "Measurement",
    "Optimizer",
    "Parameter",
    "PeakCharge",
    "Plan",
    "Process",
    "Solution",
]
