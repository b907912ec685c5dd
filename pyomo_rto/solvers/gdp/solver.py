"""``SolverFactory("rto.gdp")``."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from typing import Any

from pyomo.opt import (
    ProblemSense,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from pyomo_rto.errors import SolveError
from pyomo_rto.solvers.gdp.compiled import CompiledGDP
from pyomo_rto.solvers.ipopt import CompiledIpopt
from pyomo_rto.solvers.sensitivity import Sensitivity
from pyomo_rto.solvers.solved import attach_solution

logger = logging.getLogger(__name__)

_ENDINGS = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "local": (SolverStatus.ok, TerminationCondition.locallyOptimal),
    "time limit": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
    "failed": (SolverStatus.error, TerminationCondition.internalSolverError),
}


@SolverFactory.register("rto.gdp", doc="Branch and cut on disjunctions, with HiGHS and Ipopt")
class GDPSolver(CompiledIpopt):
    """Solve disjunctive and mixed-integer programmes as they are written.

    HiGHS bounds sets of modes on the hull of the terms, and Ipopt solves the modes that the bounds
    leave. The first solve compiles the model. Later ones read its Params, bounds and locks again,
    and start from the mode that it is in.

    Parameters
    ----------
    options : mapping, optional
        For every solve: ``time_limit`` in seconds, the relative ``gap`` (1e-6) and the
        ``absolute_gap`` (1e-10) at which to stop, and ``max_modes`` (100), the number of nonconvex
        modes to solve before searching only near the best. Any other option is Ipopt's.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo.gdp import Disjunction
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(3, 8))
    >>> m.band = Disjunction(expr=[m.x <= 4.5, m.x >= 7])
    >>> m.cost = pyo.Objective(expr=(m.x - 6) ** 2)
    >>> pyo.check_optimal_termination(pyo.SolverFactory("rto.gdp").solve(m)), m.x.value
    (True, 7.0)
    """

    name = "rto.gdp"

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        **ignored: Any,
    ) -> SolverResults:
        """Solve ``model``. A failure is reported in the results, and loads nothing.

        Parameters
        ----------
        model
            A concrete model, or a block of one.
        tee
            Print the log of each run of Ipopt. The search itself is logged at the level DEBUG.
        options
            The options for this solve.
        timelimit
            Seconds, compilation included. The best solution so far is then loaded.
        load_solutions
            If false, the solution waits in the results for ``model.solutions.load_from``.

        Returns
        -------
        SolverResults
            The termination condition is ``optimal`` only if the bound proves it, and otherwise
            ``locallyOptimal``. ``problem`` has ``lower_bound`` and ``upper_bound``, and ``solver``
            has ``message``, ``gap``, ``nodes``, ``modes`` and ``compilations``.

        Raises
        ------
        ModelError
            If the model holds something that cannot be compiled, or lacks a value.
        """
        began = time.perf_counter()
        settings = self._settings(model, options, tee, ignored)
        if timelimit is not None:
            settings["time_limit"] = timelimit
        compiled = CompiledGDP.of(model)
        answer = compiled.solve(settings, load=load_solutions)

        results = SolverResults()
        report, problem = results.solver.add(), results.problem.add()
        report.status, report.termination_condition = _ENDINGS[answer.status]
        report.name, report.message, report.gap = self.name, answer.message, answer.gap
        report.nodes, report.modes = answer.nodes, answer.modes
        report.compilations = compiled.compilations
        ends = [answer.bound, answer.objective if answer.found else compiled.sense * float("inf")]
        problem.sense = ProblemSense(compiled.sense)
        problem.lower_bound, problem.upper_bound = ends[:: compiled.sense]
        if not answer.found:
            logger.info("No solution for '%s': %s.", model.name, answer.message)
        elif not load_solutions:
            assert compiled.solved is not None
            values = zip(*compiled.values(), strict=True)
            solution = attach_solution(results, values, compiled.solved, compiled.imports)
            solution.status = SolutionStatus.optimal if answer.ok else SolutionStatus.stoppedByLimit
            solution.gap = answer.gap
        report.wallclock_time = time.perf_counter() - began
        return results

    def sensitivity(self, model: Any) -> Sensitivity:
        """Return the derivatives at the last solution of ``model``, with its mode held."""
        solved = CompiledGDP.of(model).solved
        if solved is None:
            raise SolveError(f"'{model.name}' has no solution from 'rto.gdp'. Solve it first.")
        return Sensitivity(solved)
