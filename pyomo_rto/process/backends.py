"""One way to call the compiled solver and any other Pyomo solver."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import Suffix, Var
from pyomo.opt import SolverFactory, check_optimal_termination

from pyomo_rto.errors import ModelError, RTOError, SolveError
from pyomo_rto.process.tags import present_value
from pyomo_rto.solvers import CompiledIpopt, Evaluator, Sensitivity
from pyomo_rto.solvers.compiled import CompiledModel, load_values


def find_solver(solver: Any) -> Any:
    """Return the solver object for a name, and raise if it cannot run here."""
    name = solver if isinstance(solver, str) else getattr(solver, "name", type(solver).__name__)
    with LoggingIntercept(module="pyomo"):
        if isinstance(solver, str):
            solver = SolverFactory(solver)
        if not hasattr(solver, "solve"):
            raise ModelError(f"solver= takes a name or a Pyomo solver, not {solver!r}.")
        if hasattr(solver, "available") and not _available(solver):
            how = "'conda install -c conda-forge ipopt'" if "ipopt" in name else "its own installer"
            raise ModelError(
                f"The solver '{name}' is not available. Check the name, install it with {how} "
                "and put it on the PATH, or leave solver= out to use the embedded Ipopt."
            )
    return solver


def _available(solver: Any) -> bool:
    try:
        return bool(solver.available(exception_flag=False))
    except TypeError:
        return bool(solver.available())


class PlainEvaluator:
    """Evaluates by Pyomo itself, for expressions that need not be compilable."""

    def __init__(self, expressions: Sequence[Any]) -> None:
        self.expressions = list(expressions)

    def values(self) -> np.ndarray:
        """Evaluate the expressions at the components' present values."""
        return np.array(list(map(present_value, self.expressions)), dtype=float)


class Backend:
    """Solves one model with any Pyomo solver."""

    def __init__(self, model: Any, solver: Any, options: Mapping[str, Any]) -> None:
        self.model, self.solver, self.options = model, solver, dict(options)
        self._variables = list(model.component_data_objects(Var, descend_into=True))
        self._ask_for_prices()

    def _ask_for_prices(self) -> None:
        if all(var.fixed or var.is_continuous() for var in self._variables):
            ipopt = "ipopt" in str(getattr(self.solver, "name", ""))
            for name in ("dual", "ipopt_zL_out", "ipopt_zU_out") if ipopt else ("dual",):
                if self.model.component(name) is None:
                    self.model.add_component(name, Suffix(direction=Suffix.IMPORT))

    def check(self) -> None:
        """Raise now, if that can be told, for a model that this solver cannot take."""

    def solve(self) -> None:
        """Solve and load the solution, or raise ``SolveError`` and load nothing."""
        start = self.save()
        options = {"options": self.options} if self.options else {}
        try:
            with LoggingIntercept(module="pyomo"):
                results = self.solver.solve(self.model, load_solutions=False, **options)
                solved = check_optimal_termination(results)
                if solved and len(results.solution):
                    self.model.solutions.load_from(results)
        except RTOError:
            raise
        except Exception as error:  # each solver and writer has its own kinds
            self.restore(start)
            raise SolveError(f"the solver failed: {error}") from error
        if not solved:
            self.restore(start)
            raise SolveError(f"the solver ended with '{results.solver.termination_condition}'")

    def save(self) -> Any:
        """Return the present point, as a start for later solves."""
        return [var.value for var in self._variables]

    def restore(self, start: Any) -> None:
        """Make a saved point the start of the next solve."""
        pairs = [(v, x) for v, x in zip(self._variables, start, strict=True) if not v.fixed]
        load_values([var for var, _ in pairs], [x for _, x in pairs])

    def prices(self, components: Sequence[Any]) -> list[float]:
        """The objective's change per unit rise of each constraint's or Var's active bound."""
        names = ("dual", "ipopt_zL_out", "ipopt_zU_out")
        suffixes = [s for s in map(self.model.component, names) if isinstance(s, Suffix)]
        found = [[s[c] for s in suffixes if c in s] for c in components]
        return [sum(entries) if entries else math.nan for entries in found]

    def evaluator(self, expressions: Sequence[Any]) -> Any:
        """Return an object whose ``values()`` evaluates the expressions."""
        return PlainEvaluator(expressions)

    def sensitivity(self) -> Sensitivity | None:
        """Return the exact derivatives at the last solution, if this solver has them."""
        return None


class CompiledBackend(Backend):
    """Solves one model with ``rto.ipopt``, without building a results object."""

    def __init__(self, model: Any, solver: Any, options: Mapping[str, Any]) -> None:
        super().__init__(model, solver, {**solver.options, **options})
        self.compiled = CompiledModel.of(model)

    def _ask_for_prices(self) -> None:
        """Read them from the solution instead."""

    def check(self) -> None:
        """Compile now, and raise for a model that cannot be compiled."""
        self.compiled.layout().read_bounds()

    def solve(self) -> None:
        """Solve and load the solution, or raise ``SolveError`` and load nothing."""
        outcome = self.compiled.solve(self.options)
        if not outcome.ok:
            raise SolveError(outcome.message)

    def save(self) -> Any:
        """Return the present point with its multipliers, as a start for later solves."""
        return self.compiled.solved or super().save()

    def restore(self, start: Any) -> None:
        """Make a saved point the start of the next solve."""
        if isinstance(start, list):
            super().restore(start)
            self.compiled.start_cold()
        else:
            self.compiled.resume(start)

    def prices(self, components: Sequence[Any]) -> list[float]:
        """The objective's change per unit rise of each constraint's or Var's active bound."""
        assert self.compiled.solved is not None
        layout, point, _ = self.compiled.solved
        places = [layout.position.get(id(component)) for component in components]
        return [0.0 if i is None else -layout.sense * float(point.multipliers[i]) for i in places]

    def evaluator(self, expressions: Sequence[Any]) -> Any:
        """Return the expressions compiled."""
        return Evaluator(expressions)

    def sensitivity(self) -> Sensitivity | None:
        """Return the exact derivatives at the last solution."""
        return self.solver.sensitivity(self.model)  # type: ignore[no-any-return]


def backend_for(model: Any, solver: Any, options: Mapping[str, Any]) -> Backend:
    """Return the backend that suits a solver object."""
    kind = CompiledBackend if type(solver) is CompiledIpopt else Backend
    return kind(model, solver, options)
