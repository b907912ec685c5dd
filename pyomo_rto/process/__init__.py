"""Tags, limits, and the optimisation and simulation of a user's model."""

from pyomo_rto.process.optimizer import Optimizer
from pyomo_rto.process.process import Process
from pyomo_rto.process.roles import Disturbance, Input, Limit, Measurement, Parameter
from pyomo_rto.process.solution import Solution

__all__ = [
    "Disturbance",
    "Input",
    "Limit",
    "Measurement",
    "Optimizer",
    "Parameter",
    "Process",
    "Solution",
]
