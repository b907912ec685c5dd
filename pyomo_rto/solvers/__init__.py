"""Solvers that compile a Pyomo model once. Importing this package registers them with Pyomo."""

from pyomo_rto.solvers.evaluate import Evaluator
from pyomo_rto.solvers.gdp import GDPSolver
from pyomo_rto.solvers.ipopt import CompiledIpopt
from pyomo_rto.solvers.sensitivity import Sensitivity

__all__ = ["CompiledIpopt", "Evaluator", "GDPSolver", "Sensitivity"]
