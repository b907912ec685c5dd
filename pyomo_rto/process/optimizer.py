"""What a stage is given to shape and to solve the loop's economic problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block

from pyomo_rto.errors import ModelError
from pyomo_rto.process.economic_problem import EconomicProblem
from pyomo_rto.process.modes import Mode, Modes, Term
from pyomo_rto.process.process import Process
from pyomo_rto.process.solution import Solution
from pyomo_rto.process.transformed import snapshot
from pyomo_rto.request import Request

__all__ = ["Optimizer"]


class Optimizer:
    """The loop's economic problem. A stage's ``setup`` receives it, and ``cycle.optimizer`` is it.

    ``add_block`` and ``add_penalty`` belong in ``setup``, since the problem is compiled after it.
    From then on, all that a solve depends on is in its ``Request`` or in a block's own Params.

    Attributes
    ----------
    process : Process
        The process.
    model
        The loop's copy of its model. After a solve it holds the solution, and between cycles it
        is set for the last optimum.
    economics : Economics
        The block on that model with the limits' rows and the objective that is minimised.
    objective_scale : float
        About how much the objective changes across the inputs' ranges.
    limit_scales : dict
        The same for the excess of each limit, by name.
    problem
        The machinery behind all this. It is internal, and may change in any release.
    """

    def __init__(
        self,
        process: Process,
        *,
        blocks: Sequence[Callable[..., Any]] = (),
        extend: Callable[[Any], None] | None = None,
        calibrate: bool = False,
    ) -> None:
        def prepare(problem: EconomicProblem) -> None:
            self.problem, self.model, self.economics = problem, problem.model, problem.block
            self.objective_scale, self.limit_scales = problem.objective_scale, problem.limit_scales
            if extend is not None:
                extend(self)

        self.process = process
        EconomicProblem(process, blocks=blocks, extend=prepare, calibrate=calibrate)

    def solve(self, request: Request) -> Solution:
        """Return the steady state that a request asks for, or raise ``SolveError``."""
        return self.problem.answer(request)

    def standalone(self, request: Request | None = None) -> Any:
        """Return a copy of the model for Pyomo's own tools, set for a request or else the last.

        Its Params have become numbers, and its Vars have the bounds that its constraints imply.
        So ``gdp.bigm`` and ``gdp.hull`` can transform it, and any solver can solve it.
        """
        request = request or self.problem.posed
        self.problem.pose(request)
        locks = self.problem.locks(request)
        copy, binaries = snapshot(self.model, [var for var, _ in locks])
        for var, (_, on) in zip(binaries, locks, strict=True):
            var.fix(on)
        return copy

    def expression(self, name: str) -> Any:
        """Return a tag as an expression of the model, in the tag's units."""
        return self.problem.expression(name)

    @property
    def components(self) -> Mapping[str, Any]:
        """The model's component behind each tag. Those are in the model's units."""
        return self.problem.components

    @property
    def floors(self) -> list[str]:
        """The limits that take no margin, because a flow that is shut lies on them."""
        return self.problem.floors

    @property
    def accumulating(self) -> list[str]:
        """The limits on a level or a budget, whose excess is meant to change between cycles."""
        return self.problem.looking_ahead

    @property
    def thresholds(self) -> Mapping[str, Any]:
        """The terms' conditions on a state, by name. They take a margin, as a limit does."""
        return self.problem.thresholds

    @property
    def cost(self) -> Any:
        """The objective as something to minimise, with the penalties that there are so far."""
        problem, economics = self.problem, self.economics
        return problem.sense * problem.objective + sum(economics.penalties) + economics.purchases()

    def add_block(self, name: str, block: Any = None) -> Any:
        """Put a block on the model, by default a new and empty one, and return it."""
        block = Block(concrete=True) if block is None else block
        self.economics.add_component(unique_component_name(self.economics, name), block)
        return block

    def add_penalty(self, cost: Any) -> None:
        """Add a cost, in the objective's units, that steers the optimum and is not reported."""
        if self._finished:
            raise ModelError("add_penalty() belongs in a stage's setup(), before the first solve.")
        self.economics.penalties.append(cost)

    @property
    def _finished(self) -> bool:
        return self.economics.component("total") is not None

    def scale(self, component: Any, factor: float) -> None:
        """Give a Var or a Constraint a scale factor, unless the user's model gives it one."""
        self.problem.scale(component, factor)

    def distance(self, a: Mapping[str, float], b: Mapping[str, float]) -> float:
        """Return the largest difference between two sets of inputs, as a share of its range."""
        process = self.process
        return max((abs(a[u] - b[u]) / process.scale(u) for u in process.inputs), default=0.0)

    @property
    def modes(self) -> Modes:
        """The ``disjunctions`` and the ``terms`` by name, with those of the blocks so far."""
        return self.problem.modes if self._finished else Modes(self.model)

    def mode_at(self, inputs: Mapping[str, float], request: Request) -> Mode:
        """Return the mode in which some inputs were read or found, or else the best that fits."""
        return self.problem.mode_at(request.at(inputs))

    def conditions(self, request: Request, terms: list[Term]) -> np.ndarray:
        """Return by what share of its size each condition of some terms is exceeded.

        ``request`` is at a point, and in the mode whose equations give the states there.
        """
        return self.problem.conditions(request, terms)

    def deciding_inputs(self, terms: list[Term]) -> set[str] | None:
        """Return the inputs that some terms' conditions use, or None if they use a state."""
        return self.problem.term_check.inputs_of(terms)
