"""Tags, limits, and the optimisation and simulation of a user's model."""

from pyomo_rto.process.process import Process
from pyomo_rto.process.roles import Disturbance, Input, Measurement, Parameter
from pyomo_rto.process.solution import Solution

__all__ = ["Disturbance", "Input", "Measurement", "Parameter", "Process", "Solution"]
