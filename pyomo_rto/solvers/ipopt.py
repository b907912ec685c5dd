"""``SolverFactory("rto.ipopt")``."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from typing import Any

import casadi as ca
from pyomo.common.collections import Bunch
from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition

from pyomo_rto.errors import ModelError, SolveError
from pyomo_rto.solvers.compiled import CompiledModel
from pyomo_rto.solvers.sensitivity import Sensitivity
from pyomo_rto.solvers.solved import attach_solution
from pyomo_rto.solvers.watch import is_concrete

logger = logging.getLogger(__name__)

_OPTIMAL = (SolverStatus.ok, TerminationCondition.optimal)
_ENDINGS = {
    "Infeasible_Problem_Detected": (SolverStatus.warning, TerminationCondition.infeasible),
    "Diverging_Iterates": (SolverStatus.warning, TerminationCondition.unbounded),
    "Maximum_Iterations_Exceeded": (SolverStatus.warning, TerminationCondition.maxIterations),
    "Maximum_CpuTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "Maximum_WallTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "Search_Direction_Becomes_Too_Small": (
        SolverStatus.warning,
        TerminationCondition.minStepLength,
    ),
    "Not_Enough_Degrees_Of_Freedom": (SolverStatus.error, TerminationCondition.invalidProblem),
}
_FAILED = (SolverStatus.error, TerminationCondition.internalSolverError)
# Arguments that callers pass to any Pyomo solver, and that mean nothing without files.
_IGNORED = {"symbolic_solver_labels", "keepfiles", "warmstart", "report_timing", "suffixes"}


@SolverFactory.register("rto.ipopt", doc="Ipopt on a model that is compiled once")
class CompiledIpopt:
    """Solve nonlinear programmes on the Ipopt that CasADi embeds.

    The first solve compiles the model, with exact sparse derivatives. Later solves notice every
    edit, compile again only if the structure is new, and start from the last solution. The
    compiled form belongs to the model, so every instance of this solver shares it.

    Parameters
    ----------
    options : mapping, optional
        Ipopt's options, for every solve. They are also the attribute ``options``.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 4))
    >>> m.profit = pyo.Objective(expr=3 * m.x, sense=pyo.maximize)
    >>> pyo.check_optimal_termination(pyo.SolverFactory("rto.ipopt").solve(m)), m.x.value
    (True, 4.0)
    """

    name = "rto.ipopt"

    def __init__(self, *, options: Mapping[str, Any] | None = None) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> CompiledIpopt:
        return self

    def __exit__(self, *exception: object) -> None:
        """Hold no resource beyond the model's own."""

    def available(self, exception_flag: bool = True) -> bool:
        """Whether this build of CasADi has Ipopt, as its wheels do."""
        return bool(ca.has_nlpsol("ipopt"))

    def license_is_valid(self) -> bool:
        """Ipopt needs no licence key."""
        return True

    def warm_start_capable(self) -> bool:
        """Every solve starts from the model's values."""
        return True

    def version(self) -> tuple[int, ...]:
        """Return the version of CasADi, which fixes that of Ipopt."""
        return tuple(int(part) for part in ca.__version__.split(".")[:3] if part.isdigit())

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
            Print Ipopt's log. Ipopt then runs even where Newton steps would have done.
        options
            Ipopt's options for this solve.
        timelimit
            Seconds from now. Compilation counts, but is not interrupted.
        load_solutions
            If false, the solution waits in the results for ``model.solutions.load_from``.

        Returns
        -------
        SolverResults
            Its ``solver`` section also has ``iterations``, ``method`` ("newton" or "ipopt") and
            ``compilations``, the number of times that this model has been compiled.

        Raises
        ------
        ModelError
            If the model holds something that is not part of an NLP, or lacks a value.
        """
        began = time.perf_counter()
        settings = self._settings(model, options, tee, ignored)
        if timelimit is not None:
            settings["time_limit"] = max(float(timelimit), 0.0)
        compiled = CompiledModel.of(model)
        outcome = compiled.solve(settings, load=load_solutions)

        results = SolverResults()
        report = results.solver.add()
        report.status, report.termination_condition = (
            _OPTIMAL if outcome.ok else _ENDINGS.get(outcome.status, _FAILED)
        )
        report.name = self.name
        report.message = outcome.message or outcome.status.replace("_", " ")
        report.iterations, report.method = outcome.iterations, outcome.method
        report.compilations = compiled.compilations
        if not outcome.ok:
            logger.info("No solution for '%s': %s.", model.name, outcome.message)
        elif not load_solutions:
            assert compiled.solved is not None
            layout, point, _ = compiled.solved
            values = zip(layout.variables, point.values.tolist(), strict=False)
            attach_solution(results, values, compiled.solved, compiled.imports)
        report.wallclock_time = time.perf_counter() - began
        return results

    def _settings(
        self, model: Any, options: Mapping[str, Any] | None, tee: bool, ignored: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Check the arguments of a solve, and return its options."""
        if unknown := sorted(ignored.keys() - _IGNORED):
            raise TypeError(f"solve() got unexpected arguments: {unknown}")
        if not is_concrete(model):
            raise ModelError(f"'{self.name}' solves a ConcreteModel, or a single block of one.")
        settings = {**self.options, **(options or {})}
        if tee:
            settings.setdefault("print_level", 5)
        return settings

    def sensitivity(self, model: Any) -> Sensitivity:
        """Return the derivatives at the solution that the last solve of ``model`` loaded."""
        solved = CompiledModel.of(model).solved
        if solved is None:
            raise SolveError(f"'{model.name}' has no solution from 'rto.ipopt'. Solve it first.")
        return Sensitivity(solved)
