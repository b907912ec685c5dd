"""The economic optimisation of a process, and the related problems that a loop needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Objective, Param, Var

from pyomo_rto.errors import ModelError, RTOError, SolveError
from pyomo_rto.process.backends import Backend
from pyomo_rto.process.choice import Bounds, ModeChoice
from pyomo_rto.process.expressions import variables
from pyomo_rto.process.modes import Mode, drop_implied_bounds
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.process.solution import Solution
from pyomo_rto.process.tags import belongs, members, present_value

if TYPE_CHECKING:
    from pyomo_rto.process.process import Process


_SHUT = 1e-7  # of an input's range
_VIOLATION = 1e4  # the weight of a scaled violation, beside 1 for the scaled profit or distance


class Optimization(ModeChoice):
    """A process with its inputs free.

    One compiled problem serves every purpose. It minimises::

        economy * (cost + penalties) + pull * |scaled distance to a point|^2 + weighted slacks

    subject to ``excess - scale * slack <= room`` for each limit, and only Params differ.

    Parameters
    ----------
    process
        The process to optimise.
    blocks
        Functions that take the model and return a block for it. A block's ``penalty``, if it has
        one, is a cost in the objective's units. Its inequalities on the states are limits.
    extend
        Called with this problem before it is completed, to add blocks and ``penalties``.
    calibrate
        Scale the objective and the limits by how much the inputs move them, from a simulation.

    Attributes
    ----------
    penalties : list
        Costs, in the objective's units, that steer the optimum but are not reported.
    outputs : dict
        Expressions to report for measurements in place of the model's own, such as corrected ones.
    back_off : dict
        A margin to keep from each limit, by name and in its units.
    objective_scale : float
        About how much the objective changes across the inputs' ranges.
    """

    def __init__(
        self,
        process: Process,
        *,
        blocks: Sequence[Callable[[Any], Any]] = (),
        extend: Callable[[Optimization], None] | None = None,
        calibrate: bool = False,
    ) -> None:
        if process.objective is None:
            raise ModelError("The model has no active Objective, so there is nothing to optimise.")
        if calibrate:
            process.size_inputs()
        super().__init__(process, process.inputs)
        for tie in process.structure.ties:
            self.find(tie).activate()
        self.sense = int(self.objective.sense)
        self.penalties: list[Any] = []
        self.outputs: dict[str, Any] = {}
        self.objective.activate()
        self.blocks = [self._attach(factory) for factory in blocks]
        size = abs(present_value(self.objective) or 1.0)
        self.objective_scale = min(max(size, 1e-8), 1.0)
        if calibrate:
            self._calibrate()

        b, names, inputs = self.block, list(self.excess), list(process.inputs)
        b.room = Param(names, initialize=0.0, mutable=True)
        b.elastic = Param(initialize=0.0, mutable=True)
        b.slack = Var(names, bounds=(0, b.elastic), initialize=0.0)
        b.limit = Constraint(names)
        for name in names:
            b.limit[name] = (
                self.excess[name] - self.limit_scales[name] * b.slack[name] <= b.room[name]
            )
            self.scale(b.limit[name], 1 / self.limit_scales[name] if calibrate else 1.0)
        b.slack.fix()
        if extend is not None:
            extend(self)
        b.slack.unfix()

        self.objective.deactivate()
        b.economy = Param(initialize=1.0, mutable=True)
        b.pull = Param(initialize=0.0, mutable=True)
        b.point = Param(inputs, initialize=0.0, mutable=True)
        distance = sum(((self.expression(u) - b.point[u]) / process.scale(u)) ** 2 for u in inputs)
        self._parts = (
            b.economy * (self.sense * self.objective + sum(self.penalties)),
            b.pull * distance,
            _VIOLATION * sum(slack + slack**2 for slack in b.slack.values()),
        )
        b.total = Objective(expr=sum(self._parts))
        self._starts: dict[str, Any] = {}
        self._strained = False
        self.blocks += [
            block
            for block in self.modes.steering
            if not any(block is data for given in self.blocks for data in members(given))
        ]
        for data in (data for block in self.blocks for data in members(block)):
            if calibrate and callable(getattr(data, "setup", None)):
                data.setup(self)
        self._constrained = bool(blocks or names or process.structure.inequalities)
        self._constrained |= bool(process.structure.ties or self.modes)

    def add_block(self, name: str) -> Any:
        """Return a new block for a stage to fill."""
        block = Block(concrete=True)
        self.block.add_component(unique_component_name(self.block, name), block)
        return block

    def _attach(self, factory: Callable[[Any], Any]) -> Any:
        if not callable(factory) or hasattr(factory, "parent_block"):
            raise ModelError(
                "blocks= takes functions that are given the loop's model and return a block, "
                "such as lambda m: MyBlock(flow=m.flow)."
            )
        block = factory(self.model)
        if getattr(block, "ctype", None) is not Block:
            raise ModelError(f"A function in blocks= returned {block!r} instead of a Block.")
        if block.parent_block() is None:
            self.model.add_component(unique_component_name(self.model, "user_block"), block)
        if len(list(self.model.component_data_objects(Objective, active=True))) != 1:
            raise ModelError(f"'{block.name}' has an Objective. Give it a 'penalty' instead.")
        inputs = {id(self.components[name]) for name in self.process.inputs}
        limits = []
        for data in members(block):
            drop_implied_bounds(data)
            if (penalty := getattr(data, "penalty", None)) is not None:
                self.penalties.append(penalty)
            for row in data.component_data_objects(Constraint, active=True):
                used = variables(row.expr)
                if any(not belongs(var, self.model) for var in used):
                    raise ModelError(
                        f"'{row.name}' uses a Var of another model. Build the block from the "
                        "model that its function is given."
                    )
                states = [var for var in used if not var.fixed and id(var) not in inputs]
                if not row.equality and states and not any(belongs(v, data) for v in states):
                    limits.append(row)
        self.add_limits(limits)
        return block

    def _calibrate(self) -> None:
        process = self.process
        unset = [
            u for u, tag in process.inputs.items() if not (u in process.nominal or tag.discrete)
        ]
        middle = {u: _middle(*self.bounds(u)) for u in unset}
        with suppress(RTOError):  # the plain scales will do
            simulation = process.simulation(middle)
            slopes = simulation.slopes(list(process.inputs))[len(process.tags) :]
            reach = np.linalg.norm(slopes * [process.scale(u) for u in process.inputs], axis=1)
            *limits, objective = np.nan_to_num(reach, posinf=0.0).tolist()
            for name, size in zip(simulation.excess, limits, strict=True):
                if size > 1e-9 * self.limit_scales[name]:
                    self.limit_scales[name] = size
            level = abs(simulation.report.values()[-1])
            self.objective_scale = max(objective, 0.01 * level) or 1.0

    def reported(self) -> list[Any]:
        """The tags, the limits' excesses and the objective, with any corrections made to them."""
        b = self.block
        return [
            *(self.outputs.get(name, self.expression(name)) for name in self.process.tags),
            *(row.body + self.limit_scales[n] * b.slack[n] for n, row in b.limit.items()),
            self.objective,
        ]

    def in_own_names(self, error: SolveError) -> str:
        """Return the solver's reason, with the limits called as the user knows them."""
        reason = str(error)
        for name, row in self.block.limit.items():
            reason = reason.replace(f"'{row.name}'", f"'{name}'")
        return reason

    def solve_for(
        self,
        purpose: str,
        bounds: Bounds,
        economy: float = 1.0,
        pull: float = 0.0,
        elastic: bool = False,
        start: Any = None,
        mode: Mapping[str, str] | None = None,
    ) -> None:
        """Solve from the last solution for this purpose, or from ``start``.

        With a ``mode``, only its equations hold, and the inputs must be pinned by ``bounds``.
        """
        b, process, kind = self.block, self.process, purpose.split(",")[0]
        for name, (lower, upper) in bounds.items():
            # An input in manual may read just outside its term.
            loose = elastic and self.modes and lower == upper and not process.tags[name].discrete
            give = process.mode_tolerance * max(process.scale(name), abs(lower)) if loose else 0.0
            self.restrict(name, lower - give, upper + give)
        for name, room in b.room.items():
            room._value = math.inf if kind == "predict" else -self.back_off.get(name, 0.0)
        b.economy._value, b.pull._value = economy / self.objective_scale, pull
        b.elastic._value = math.inf if elastic else 0.0
        if type(self.backend) is Backend:  # a linear model must stay linear for another solver
            wanted = zip(self._parts, (economy, pull, elastic), strict=True)
            b.total.set_value(sum(part for part, needed in wanted if needed))
        if (start := start or self._starts.get(purpose)) is not None:
            self.restore(start)
        if not self.modes:
            self.solve(beyond_zero=True)
        elif mode is None:
            self._search(kind if kind in ("predict", "nearest") else "optimum", elastic)
        else:
            self._solve_in(mode, bounds)
        self._starts[purpose] = self.save()

    def _keeping_limits(self, purpose: str, bounds: Bounds, economy: float, pull: float) -> None:
        """Solve within the limits or, if that cannot be done, as close to them as possible."""
        if pull and self._strained and not self.modes:
            # To prove infeasibility is slow, and against a distance the slacks' weight is exact.
            with suppress(SolveError):
                self.solve_for(f"{purpose}, elastic", bounds, economy, pull, elastic=True)
                if any(slack.value > TOLERANCE for slack in self.block.slack.values()):
                    return
        with suppress(SolveError):
            self.solve_for(purpose, bounds, economy, pull)
            return
        self._strained |= bool(pull)
        try:
            self.solve_for(f"{purpose}, elastic", bounds, economy, pull, elastic=True)
        except SolveError:
            self._starts.clear()
            self.start_cold()
            self.solve_for(f"{purpose}, elastic", bounds, economy, pull, elastic=True)

    def optimum(self, bounds: Bounds | None = None, *, elastic: bool = False) -> Solution:
        """Return the best steady state within ``bounds``, which default to the inputs' own.

        With ``elastic``, limits that cannot be met are violated as little as possible. Otherwise
        that raises ``SolveError``, as any other failure does.
        """
        inputs = self.process.inputs
        bounds = bounds or {name: self.bounds(name) for name in inputs}
        if elastic:
            self._keeping_limits("optimum", bounds, 1.0, 0.0)
        else:
            self._starts.pop("optimum", None)
            self.solve_for("optimum", bounds, 1.0)
        rows = [*self.block.limit.values(), *(self.components[name] for name in inputs)]
        factor = self.sense * self.objective_scale
        found = [factor * price + 0.0 for price in self.backend.prices(rows)]
        prices = {s.name: s.sign * x for s, x in zip(self.sides, found, strict=False)}
        for name, price in zip(inputs, found[len(self.sides) :], strict=True):
            price *= inputs[name].conversion.factor
            prices[f"{name}.lower"] = prices[f"{name}.upper"] = price
        if self.block.elastic.value and any(s.value > TOLERANCE for s in self.block.slack.values()):
            prices = {}  # they would be those of the slacks' weight
        return self._within(self.solution(prices), bounds, remember=True)

    def nearest(self, point: Mapping[str, float], bounds: Bounds) -> Solution | None:
        """Return the state within ``bounds`` that best keeps the limits, nearest to ``point``.

        The result is None if the model has nothing but the bounds to keep.
        """
        if not self._constrained:
            return None
        for name, number in point.items():
            self.block.point[name]._value = number
        self._keeping_limits("nearest", bounds, 1e-7 if self.process.by_mode.settles else 0.0, 1.0)
        solution, scale = self.solution(), self.process.scale
        found = solution.inputs
        close = {u: x for u, x in point.items() if abs(x - found[u]) <= 10 * TOLERANCE * scale(u)}
        if self.modes and close:  # round-off may go, but not at the price of leaving a term
            terms = self.modes.chosen(solution.mode)
            with suppress(SolveError):
                if (self.term_check.at(found | close, solution.mode, terms) <= 1e-9).all():
                    found.update(close)
        elif len(close) == len(point):
            found.update(point)
        return self._within(solution, bounds)

    def predict(
        self, inputs: Mapping[str, float], mode: Mapping[str, str] | None = None
    ) -> Solution:
        """Return the steady state at ``inputs``, with the corrections and without the limits.

        The ``mode`` defaults to that of ``mode_at``.
        """
        bounds = {name: (inputs[name], inputs[name]) for name in self.process.inputs}
        if not self.process.modes:
            mode = (mode or {}) if self.modes else None
        elif mode is None:
            mode = self.mode_at(inputs)
        self.solve_for("predict", bounds, mode=mode)
        return self._within(self.solution(), bounds)

    def mode_at(self, inputs: Mapping[str, float]) -> Mode:
        """Return the mode in which some inputs were just read or found, or else the best that fits.

        If none fits any longer, it is the one that they last had.
        """
        if not self.modes.disjunctions and not self.modes.integers:
            return {}
        known, fresh = self._recall(inputs)
        if known is None or not fresh:
            try:
                self.solve_for(
                    "predict, in any mode", {u: (inputs[u],) * 2 for u in self.process.inputs}
                )
                known = self.mode
            except SolveError:
                if known is None:
                    raise
            self.remember(inputs, known)
        return dict(known)

    def distance(self, a: Mapping[str, float], b: Mapping[str, float]) -> float:
        """The largest difference between two sets of inputs, as a share of the input's range."""
        process = self.process
        return max((abs(a[u] - b[u]) / process.scale(u) for u in process.inputs), default=0.0)

    def _within(self, solution: Solution, bounds: Bounds, remember: bool = False) -> Solution:
        for name, (lower, upper) in bounds.items():
            number = solution.inputs[name]
            number = float(round(number)) if self.process.inputs[name].discrete else number
            if (
                remember
                and self.modes
                and lower == 0
                and number <= _SHUT * self.process.scale(name)
            ):
                number = 0.0  # from a trickle, a fit would draw conclusions
            solution.inputs[name] = min(max(number, lower), upper)
        if remember and self.modes:
            self.remember(solution.inputs, solution.mode)
        return solution


def _middle(lower: float, upper: float) -> float:
    return (lower + upper) / 2 if upper - lower < math.inf else min(max(0.0, lower), upper)
