"""One way to call the compiled solver and any other Pyomo solver."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.core import (
    ConcreteModel,
    Constraint,
    ConstraintList,
    ExternalFunction,
    Objective,
    Reference,
    Suffix,
    TransformationFactory,
    Var,
)
from pyomo.opt import SolverFactory, check_optimal_termination
from pyomo.util.subsystems import TemporarySubsystemManager, add_local_external_functions

from pyomo_rto.errors import ModelError, RTOError, SolveError, require_known
from pyomo_rto.process.deadline import time_left
from pyomo_rto.process.expressions import EVERYWHERE
from pyomo_rto.process.modes import Modes
from pyomo_rto.process.tags import present_value
from pyomo_rto.solvers import CompiledIpopt, Evaluator, Sensitivity
from pyomo_rto.solvers.compiled import CompiledModel
from pyomo_rto.solvers.gdp.compiled import DEFAULTS
from pyomo_rto.solvers.private import load_values
from pyomo_rto.solvers.solved import IMPORTS
from pyomo_rto.solvers.subset import CompiledSubset
from pyomo_rto.solvers.watch import DISJUNCTIVE, refuse_unknown_components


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
            how = "'pip install pyscipopt'" if "scip_" in name else f"{how} and put it on the PATH"
            raise ModelError(
                f"The solver '{name}' is not available. Check the name, install it with {how}, "
                "or leave solver= out to use the embedded Ipopt."
            )
    return solver


def _available(solver: Any) -> bool:
    try:
        return bool(solver.available(exception_flag=False))
    except TypeError:
        return bool(solver.available())


def is_ours(solver: Any) -> bool:
    """Whether a solver is ``rto.ipopt`` or ``rto.gdp``."""
    return getattr(solver, "name", None) in ("rto.gdp", "rto.ipopt")


def is_gdpopt(solver: Any) -> bool:
    """Whether a solver is one of GDPopt's, which take a model's disjunctions as they are."""
    return type(solver).__module__.startswith("pyomo.contrib.gdpopt")


def our_options(solver: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the user's options if they are meant for an embedded solver, and otherwise none."""
    return {**solver.options, **options} if is_ours(solver) else {}


class PlainEvaluator:
    """Evaluates by Pyomo itself, so that another solver's model is never compiled."""

    def __init__(self, expressions: Sequence[Any]) -> None:
        self.expressions = list(expressions)

    def values(self) -> np.ndarray:
        """Evaluate the expressions at the components' present values."""
        return np.array(list(map(present_value, self.expressions)), dtype=float)


class Backend:
    """Solves one model with any Pyomo solver.

    Attributes
    ----------
    gap, remark, stopped
        After a search of the modes: as for a ``Solution``, and whether a limit cut it short.
    """

    gap: float = math.nan
    stopped = False
    remark = ""

    def __init__(self, model: Any, solver: Any, options: Mapping[str, Any]) -> None:
        self.model, self.solver, self.options = model, solver, dict(options)
        self._variables = list(model.component_data_objects(Var, descend_into=EVERYWHERE))
        self._ask_for_prices()

    def _ask_for_prices(self) -> None:
        if all(var.fixed or var.is_continuous() for var in self._variables):
            family = f"{getattr(self.solver, 'name', '')} {type(self.solver).__mro__}".lower()
            bounds = ["ipopt_zL_out", "ipopt_zU_out"] if "ipopt" in family else []
            for name in ("dual", *bounds, *(["rc"] if "highs" in family else [])):
                if self.model.component(name) is None:
                    self.model.add_component(name, Suffix(direction=Suffix.IMPORT))

    def check(self) -> None:
        """Raise now, if that can be told, for a model that this solver cannot take."""

    def select(self, added: Sequence[Any], skipped: Sequence[Any], objective: Any = None) -> None:
        """Choose the mode's constraints and its objective, as ``CompiledSubset.select`` does."""

    def solve(self) -> None:
        """Solve and load the solution, or raise ``SolveError`` and load nothing."""
        if next(self.model.component_data_objects(Objective, active=True), None) is None:
            # Some solvers return no solution for a model without an objective.
            self.model.add_component(unique_component_name(self.model, "none"), Objective(expr=0))
        self._solve(self.model)

    def _solve(self, model: Any) -> None:
        start = self.save()
        options: dict[str, Any] = {"options": self.options} if self.options else {}
        if (left := time_left()) is not None:
            options["timelimit"] = math.ceil(left)
        try:
            with LoggingIntercept(module="pyomo"):
                results = self.solver.solve(model, load_solutions=False, **options)
                solved = check_optimal_termination(results)
                if solved and len(results.solution):
                    model.solutions.load_from(results)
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
        suffixes = [s for s in map(self.model.component, IMPORTS) if isinstance(s, Suffix)]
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
        self.compiled: Any = self._compile()

    def _compile(self) -> Any:
        return CompiledModel.of(self.model)

    def _ask_for_prices(self) -> None:
        """Read them from the solution instead."""

    def check(self) -> None:
        """Compile now, and raise for a model that cannot be compiled."""
        self.compiled.layout().read_bounds()

    def solve(self) -> None:
        """Solve and load the solution, or raise ``SolveError`` and load nothing."""
        outcome = self.compiled.solve(self._timed())
        if not outcome.ok:
            time_left()  # raises if it was the deadline
            raise SolveError(outcome.message)

    def _timed(self, share: float = 1.0) -> dict[str, Any]:
        """Return the options, with a time limit of this share of what a deadline leaves."""
        if (left := time_left()) is None:
            return self.options
        own = self.options.get("time_limit") or math.inf
        return self.options | {"time_limit": min(share * left, own)}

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
        if self.compiled.solved is None:
            raise SolveError("There is no solution to take derivatives at.")
        return Sensitivity(self.compiled.solved)


class CompiledModeBackend(CompiledBackend):
    """Solves one mode of a disjunctive model at a time, with ``rto.ipopt``."""

    def __init__(self, model: Any, modes: Modes, options: Mapping[str, Any]) -> None:
        self._optional = [row for term in modes.terms.values() for row in term.rows]
        super().__init__(model, CompiledIpopt(), options)

    def _compile(self) -> Any:
        return CompiledSubset(self.model, self._optional)

    def select(self, added: Sequence[Any], skipped: Sequence[Any], objective: Any = None) -> None:
        """Choose the mode's constraints and its objective."""
        self.compiled.select(added, skipped, objective)


class PlainModeBackend(Backend):
    """Solves one mode of a disjunctive model at a time, with any Pyomo solver."""

    _chosen: tuple[Any, Any, Any] = ((), (), None)

    def _ask_for_prices(self) -> None:
        """A mode has none on this route."""

    def select(self, added: Sequence[Any], skipped: Sequence[Any], objective: Any = None) -> None:
        """Choose the mode's constraints and its objective."""
        self._chosen = added, set(map(id, skipped)), objective

    def solve(self) -> None:
        """Solve and load the solution, or raise ``SolveError`` and load nothing."""
        added, skipped, goal = self._chosen
        if goal is None:
            goal = next(self.model.component_data_objects(Objective, active=True), False)
        rows = [*self.model.component_data_objects(Constraint, active=True), *added]
        view = ConcreteModel()
        view.rows = ConstraintList()
        for row in rows:
            if row.active and id(row) not in skipped:
                view.rows.add(row.expr)
        view.goal = (
            Objective(expr=0) if goal is False else Objective(expr=goal.expr, sense=goal.sense)
        )
        view.variables = Reference(self._variables)
        add_local_external_functions(view)
        discrete = [var for var in self._variables if not var.fixed and not var.is_continuous()]
        with TemporarySubsystemManager(to_fix=discrete):
            self._solve(view)


def _has_external_functions(model: Any) -> bool:
    functions = model.component_objects(ExternalFunction, descend_into=EVERYWHERE)
    return next(functions, None) is not None


def stays_embedded(model: Any, solver: Any) -> bool:
    """Whether the embedded solvers take the solves of a disjunctive model besides its optimum.

    External functions go to the user's own solver, which may call them without Python.
    """
    return is_ours(solver) or is_gdpopt(solver) or not _has_external_functions(model)


def mode_backend(model: Any, modes: Modes, solver: Any, options: Mapping[str, Any]) -> Backend:
    """Return a backend for one mode at a time."""
    if not stays_embedded(model, solver):
        return PlainModeBackend(model, solver, options)
    ipopt_options = {k: x for k, x in our_options(solver, options).items() if k not in DEFAULTS}
    return CompiledModeBackend(model, modes, ipopt_options)


def backend_for(model: Any, solver: Any, options: Mapping[str, Any]) -> Backend:
    """Return the backend that suits a solver object."""
    kind = CompiledBackend if type(solver) is CompiledIpopt else Backend
    return kind(model, solver, options)


def check_transformation(name: Any) -> str | None:
    """Return the name of one of Pyomo's transformations of disjunctions, or None, or raise."""
    if name is not None:
        known = [n for n in TransformationFactory if n.startswith("gdp.")]
        require_known([name], known, "transformation", ModelError)
    return name  # type: ignore[no-any-return]


def choose_solver(model: Any, modes: Modes, solver: Any, transformation: str | None) -> Any:
    """Return the user's solver, or else the default for a model, and raise if it cannot take it."""
    solver = SolverFactory("rto.gdp" if modes else "rto.ipopt") if solver is None else solver
    name = getattr(solver, "name", type(solver).__name__)
    if modes and str(name).lower() in ("rto.ipopt", "ipopt", "ipopt_v2", "cyipopt"):
        first = next(iter(modes.disjunctions or modes.integers), "its blocks")
        raise ModelError(
            f"'{name}' cannot make a discrete choice, such as that of '{first}'. Leave solver= "
            "out to use 'rto.gdp', or fix the choice."
        )
    if is_ours(solver):
        refuse_unknown_components(model, DISJUNCTIVE)
    return solver
