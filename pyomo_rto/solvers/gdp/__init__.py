"""``SolverFactory("rto.gdp")``: branch and cut on the terms of a disjunctive programme.

The modules, from the model to the answer: ``structure`` and ``logic`` read the terms and rows;
``graph``, ``curvature`` and ``atoms`` split each row into a linear part and nonlinear atoms;
``programme`` compiles them; ``hull``, ``cuts`` and ``relaxation`` bound many modes at once with
HiGHS; ``tightening`` bounds one more closely; ``presolve`` and ``modes`` solve one mode with Ipopt;
``branching`` and ``search`` are the tree; ``handover`` lets HiGHS branch instead; ``starts`` tries
other points; ``strategy`` orders all these; ``answer`` says how it ended.
"""

from pyomo_rto.solvers.gdp.answer import Answer
from pyomo_rto.solvers.gdp.compiled import CompiledGDP
from pyomo_rto.solvers.gdp.solver import GDPSolver

__all__ = ["Answer", "CompiledGDP", "GDPSolver"]
