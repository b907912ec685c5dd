"""Solve a disjunctive model over all of its modes: by ``rto.gdp``, or by another solver."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.core import Constraint, Var
from pyomo.opt import SolverFactory, TerminationCondition

from pyomo_rto.errors import ModelError, RTOError, SolveError, listed
from pyomo_rto.process.backends import (
    Backend,
    CompiledBackend,
    is_gdpopt,
    is_ours,
    mode_backend,
    our_options,
    stays_embedded,
)
from pyomo_rto.process.deadline import time_left
from pyomo_rto.process.expressions import EVERYWHERE
from pyomo_rto.process.modes import Modes
from pyomo_rto.process.tagged import TaggedModel
from pyomo_rto.process.transformed import snapshot, transform
from pyomo_rto.solvers import Sensitivity
from pyomo_rto.solvers.gdp import CompiledGDP

_Ending = TerminationCondition
_SOLVED = (_Ending.optimal, _Ending.locallyOptimal, _Ending.globallyOptimal)
_STOPPED = (_Ending.maxTimeLimit, _Ending.maxIterations, _Ending.maxEvaluations, _Ending.feasible)
_EXACT = {"gap": 1e-8, "absolute_gap": 1e-9}


class NativeSearch(CompiledBackend):
    """Solves one model with ``rto.gdp``. Without ``bound``, a lone mode gets no relaxation."""

    bound = True

    def _compile(self) -> Any:
        return CompiledGDP.of(self.model)

    def check(self) -> None:
        """Compile now, and raise for a model that cannot be compiled."""
        self.compiled.check()

    def solve(self) -> None:
        """Solve and load the best solution found, or raise ``SolveError`` and load nothing."""
        # Half of the time is kept back, so that the best mode so far can still be acted on.
        answer = self.compiled.solve(self._timed(0.5), bound=self.bound)
        if not answer.found:
            time_left()
            raise SolveError(answer.message)
        self.gap, self.stopped = answer.gap, not answer.ok
        self.remark = "" if answer.proved else answer.message


class OtherSearch(Backend):
    """Solves a fresh copy of one model each time, so that no M and no hull is ever stale."""

    def __init__(
        self, model: Any, solver: Any, options: Mapping[str, Any], transformation: str | None
    ) -> None:
        super().__init__(model, solver, options)
        self.transformation, self.infeasible = transformation, False

    def _ask_for_prices(self) -> None:
        """They come from the NLP of the chosen mode."""

    def _copy(self) -> tuple[Any, list[Any]]:
        copy, variables = snapshot(self.model, self._variables)
        if self.transformation is not None:
            transform(copy, self.transformation)
        return copy, variables

    def solve(self) -> None:
        """Solve and load the best solution found, or raise ``SolveError`` and load nothing."""
        self.infeasible = True
        copy, variables = self._copy()
        self.infeasible = False
        try:
            with LoggingIntercept(module="pyomo"):
                ending = self._run(copy)
        except RTOError:
            raise
        except Exception as error:  # each solver and writer has its own kinds
            raise SolveError(f"the solver failed: {error}") from error
        if ending not in _SOLVED + _STOPPED:
            self.infeasible = "infeasible" in str(ending).lower()
            raise SolveError(f"the solver ended with '{ending}'")
        self.stopped = ending in _STOPPED
        self.remark = f"the solver stopped early, with '{ending}'" if self.stopped else ""
        pairs = [
            (a, b.value) for a, b in zip(self._variables, variables, strict=True) if not a.fixed
        ]
        split = [
            v.name for v, x in pairs if x and not v.is_continuous() and abs(x - round(x)) > 1e-3
        ]
        if split:
            raise ModelError(
                f"The solver left {listed(map(repr, split), 3)} between whole numbers, so it "
                "cannot take discrete Vars. Use one that can, or leave solver= out."
            )
        for var, x in pairs:
            whole = x is not None and not var.is_continuous()
            var.set_value(round(x) if whole else x, skip_validation=True)

    def _run(self, copy: Any) -> Any:
        left = time_left()
        if is_gdpopt(self.solver):
            ours = dict.fromkeys(("mip_solver", "minlp_solver", "local_minlp_solver"), "rto.gdp")
            # A solver that has been used returns its last answer, if that is the better one.
            fresh = type(self.solver)()
            config = getattr(self.solver, "config", fresh.CONFIG)
            given = {x.name(): x.value() for x in config.user_values()} | self.options
            given |= {} if left is None else {"time_limit": math.ceil(left / 2)}
            results = fresh.solve(copy, **(ours | {"nlp_solver": "rto.ipopt"} | given))
            return results.solver.termination_condition
        # Pyomo's direct interface to SCIP hangs once SCIP's log has filled its pipe.
        quiet = {"display/verblevel": 0} if "scip_" in str(getattr(self.solver, "name", "")) else {}
        options: dict[str, Any] = {"options": quiet | self.options} if quiet or self.options else {}
        options |= {} if left is None else {"timelimit": math.ceil(left / 2)}
        results = self.solver.solve(copy, load_solutions=False, **options)
        ending = results.solver.termination_condition
        if len(results.solution) and ending in _SOLVED + _STOPPED:
            copy.solutions.load_from(results)
        elif ending in _STOPPED:
            raise SolveError(f"the solver ended with '{ending}' before it found a solution")
        return ending


def _native(model: Any, process: TaggedModel, options: Mapping[str, Any]) -> NativeSearch:
    given = our_options(process.solver, process.solver_options)
    return NativeSearch(model, SolverFactory("rto.gdp"), {**given, **options})


def other_search(model: Any, process: TaggedModel) -> OtherSearch:
    """Return a backend for the process's own solver and transformation."""
    solver, transformation = process.solver, process.transformation
    if getattr(solver, "name", None) == "rto.ipopt":  # only the loop's blocks are disjunctive
        solver = SolverFactory("rto.gdp")
    if transformation is None and not is_gdpopt(solver):
        transformation = "gdp.bigm"
    return OtherSearch(model, solver, process.solver_options, transformation)


def exact_search(model: Any, process: TaggedModel) -> Backend:
    """Return a backend that tells close calls apart."""
    if stays_embedded(model, process.solver):
        return _native(model, process, _EXACT)
    return other_search(model, process)


class RoutedSearch(Backend):
    """The solves of a disjunctive optimisation, which may take three routes.

    The economic optimum goes to the process's solver, and the other searches to ``rto.gdp``. The
    NLP of one mode serves predictions, and gives another solver's answer its digits and prices.

    Attributes
    ----------
    route : {"optimum", "other", "locked", "mode"}
        Where the next solve goes. "locked" is "other" for an optimum whose mode is given.
    """

    def __init__(self, model: Any, modes: Modes, process: TaggedModel) -> None:
        self.model, self.modes, self.route = model, modes, "optimum"
        self._variables = list(model.component_data_objects(Var, descend_into=EVERYWHERE))
        self._mode = mode_backend(model, modes, process.solver, process.solver_options)
        self._spare = exact_search(model, process)
        chosen = process.transformation or (process.modes and not is_ours(process.solver))
        other = chosen or not stays_embedded(model, process.solver)
        # The usual gap favours the last terms, which is a fault if they only steer the moves.
        gaps = {} if process.modes else _EXACT
        self._main = other_search(model, process) if other else _native(model, process, gaps)
        self._last: Backend = self._main

    @property
    def infeasible(self) -> bool:
        """Whether the process's solver last failed for want of a solution, and not otherwise."""
        return bool(getattr(self._main, "infeasible", True))

    def turn_to(self, purpose: Any) -> None:
        """Keep what the searches learn of each mode apart from that of other purposes."""
        CompiledGDP.of(self.model).purpose = purpose

    def check(self) -> None:
        """Raise for a model that the process's solver cannot take."""
        self._spare.check()

    def select(self, added: Sequence[Any], skipped: Sequence[Any], objective: Any = None) -> None:
        """Choose the constraints and the objective for the route of one mode."""
        if self.route == "mode":
            self._mode.select(added, skipped, objective)

    def solve(self) -> None:
        """Solve and load the solution, or raise ``SolveError`` and load nothing."""
        backend = {"optimum": self._main, "mode": self._mode}.get(self.route, self._spare)
        if isinstance(backend, NativeSearch):
            backend.bound = self.route != "locked"
        backend.solve()
        self._last, self.stopped = backend, backend.stopped
        self.gap, self.remark = backend.gap, backend.remark
        if isinstance(backend, OtherSearch):
            inner = (Constraint, True, False, EVERYWHERE)
            rows = [r for r in self.model.component_data_objects(*inner) if _in_chosen_term(r)]
            self._mode.select(rows, (), None)
            with suppress(SolveError):  # the other solver's answer stands
                self._mode.restore([var.value for var in self._variables])
                self._mode.solve()
                self._last = self._mode

    def save(self) -> Any:
        """Return the last solution, as a start for later solves."""
        return self._last, self._last.save(), self.modes.read()

    def restore(self, start: Any) -> None:
        """Make a saved point the start of the next solve."""
        self._last = start[0]
        self._last.restore(start[1])
        if start[2]:
            self.modes.write(start[2], free_only=True)

    def prices(self, components: Sequence[Any]) -> list[float]:
        """The objective's change per unit rise of each bound, within the last solution's mode."""
        return self._last.prices(components)

    def evaluator(self, expressions: Sequence[Any]) -> Any:
        """Return an object whose ``values()`` evaluates the expressions."""
        return self._mode.evaluator(expressions)

    def sensitivity(self) -> Sensitivity | None:
        """Return the exact derivatives within the last solution's mode, if there are any."""
        return self._last.sensitivity()


def _in_chosen_term(row: Any) -> bool:
    block, found = row.parent_block(), False
    while block is not None:
        if hasattr(block, "binary_indicator_var"):
            if (block.binary_indicator_var.value or 0) < 0.5:
                return False
            found = True
        block = block.parent_block()
    return found
