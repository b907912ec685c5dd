"""A process with its inputs free, which answers requests."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core import Param

from pyomo_rto.errors import ModelError, RTOError, SolveError, require_known
from pyomo_rto.process import user_blocks
from pyomo_rto.process.backends import Backend
from pyomo_rto.process.choice import DisjunctiveProblem, make_switchable
from pyomo_rto.process.deadline import until
from pyomo_rto.process.economics import VIOLATION
from pyomo_rto.process.modes import Mode, Term
from pyomo_rto.process.next_levels import add_next_levels
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.process.solution import Solution
from pyomo_rto.process.tagged import TaggedModel
from pyomo_rto.process.tags import members, present_value
from pyomo_rto.request import Bounds, Request
from pyomo_rto.solvers.private import put, raw_value

_SHUT = 1e-7  # of an input's range: a smaller flow at the optimum is the solver's round-off
_ROUND_OFF = 1e-14  # a smaller cost is a zero, as that of a plant whose units are all off
_TIE_BREAK = 1e-7  # the weight of the cost beside a distance, where it has a Var to settle


class EconomicProblem(DisjunctiveProblem):
    """A clone of a process's model with an ``Economics`` block, compiled once for every request.

    Parameters
    ----------
    process
        The process to optimise.
    blocks
        Functions that take the model and return a block for it.
    extend
        Called with this problem before it is completed, to add blocks and penalties.
    calibrate
        Scale the objective and the limits by how much the inputs move them, from a simulation.

    Attributes
    ----------
    blocks : list
        The users' blocks, and the others that steer the moves.
    looking_ahead : list
        The limits on the next levels and on the budgets. Only a loop's problem has them.
    objective_scale : float
        About how much the objective changes across the inputs' ranges.
    posed : Request
        The one that the model is set for.
    """

    def __init__(
        self,
        process: TaggedModel,
        *,
        blocks: Sequence[Callable[..., Any]] = (),
        extend: Callable[[EconomicProblem], None] | None = None,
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
        self.objective.activate()
        self.blocks = [user_blocks.attach(self, factory) for factory in blocks]
        self.looking_ahead = [] if extend is None else add_next_levels(self)
        size = abs(present_value(self.objective) or 1.0)
        self.objective_scale = min(max(size, 1e-8), 1.0)
        if calibrate:
            self._calibrate()

        b, inputs = self.block, list(process.inputs)
        b.declare(self.limit_scales)
        for name, row in b.limit.items():
            self.scale(row, 1 / self.limit_scales[name] if calibrate else 1.0)
        b.point = Param(inputs, initialize=0.0, mutable=True)
        # A linear cost that stays zero. The optimum's slope in it is minus the inverse Hessian.
        b.tilt = Param(inputs, initialize=0.0, mutable=True)
        if calibrate:
            b.penalties.append(
                sum(b.tilt[u] * self.expression(u) / process.scale(u) for u in inputs)
            )
        if extend is not None:
            b.slack.fix()  # so that a stage which reads the model's structure finds plain limits
            extend(self)
            b.slack.unfix()
        distance = sum(((self.expression(u) - b.point[u]) / process.scale(u)) ** 2 for u in inputs)
        b.finish(self.objective, distance)
        self._add_threshold_margins()

        given = {id(data) for block in self.blocks for data in members(block)}
        self.blocks += [block for block in self.modes.steering if id(block) not in given]
        make_switchable(self.modes.steering)
        self.constrained = bool(blocks or b.limit or process.structure.inequalities)
        self.constrained |= bool(process.structure.ties or self.modes)
        self._starts: dict[tuple[str, str, bool], Any] = {}
        self._strained, self.posed = False, Request()
        self._assigned: Mapping[str, float] | None = None
        self._overridden: list[tuple[Any, float, float]] = []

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
            size = max(objective, 0.01 * level)
            self.objective_scale = size if size > _ROUND_OFF else 1.0

    def reported(self) -> list[Any]:
        """The tags, the limits' excesses and the objective, with any corrections made to them."""
        tags = [self.outputs.get(name, self.expression(name)) for name in self.process.tags]
        return [*tags, *self.block.corrected_excesses(), self.objective]

    def task(self) -> tuple[str, str]:
        """Return what the present solve is for, and what to try if it fails."""
        if self.posed.goal == "at":
            return super().task()
        step = "the optimum" if self.posed.goal == "optimum" else "a safe step towards the optimum"
        return step, "widen the inputs' bounds, or name a constraint in limits= to let it give way"

    def in_own_names(self, error: SolveError) -> str:
        """Return the solver's reason, with the limits called as the user knows them."""
        reason = str(error)
        for name, row in self.block.limit.items():
            reason = reason.replace(f"'{row.name}'", f"'{name}'")
        return reason

    def margins(self, request: Request) -> dict[str, float]:
        """Return a request's margins. The ``floors`` get none, or no flow could be shut."""
        return {k: min(x, 0.0) if k in self.floors else x for k, x in request.margins.items()}

    def prices(self, request: Request) -> dict[str, float]:
        """Return the penalty of each limit that may be bought out."""
        return {
            k: x for k, x in {**self.limit_prices, **request.penalties}.items() if x is not None
        }

    def box(self, request: Request) -> Bounds:
        """Return the bounds of every input in a request."""
        inputs = self.process.inputs
        if request.goal == "at":
            return {name: (request.point[name],) * 2 for name in inputs}
        box = request.search_bounds
        require_known(box, inputs, "input", ModelError)
        return box if len(box) == len(inputs) else {u: self.bounds(u) for u in inputs} | box

    def pose(self, request: Request, slacks: Mapping[str, float] | None = None) -> None:
        """Put a request's numbers on the model. ``slacks`` are the most that limits may give."""
        b, process, goal, slacks = self.block, self.process, request.goal, slacks or {}
        self.take_values(request)
        for name, (lower, upper) in self.box(request).items():
            # An input in manual may read just outside its term.
            loose = slacks and self.modes and lower == upper and not process.tags[name].discrete
            give = process.mode_tolerance * max(process.scale(name), abs(lower)) if loose else 0.0
            self.restrict(name, lower - give, upper + give)
        for name, number in request.point.items() if goal == "nearest" else ():
            put(b.point[name], number)

        margins, prices = self.margins(request), self.prices(request)
        for given in (
            margins.keys() - self.thresholds.keys(),
            prices,
            request.limits,
            request.priorities,
        ):
            require_known(given, b.scales, "limit", ModelError)
        for side in self.sides:
            name, priced = side.name, side.name in prices
            # The optimum has weighed a limit that can be bought, so the way there need not.
            lifted = goal == "at" or (priced and goal == "nearest")
            put(b.room[name], math.inf if lifted else -margins.get(name, 0.0))
            put(b.most[name], math.inf if priced and not lifted else slacks.get(name, 0.0))
            put(b.price[name], prices.get(name, 0.0))
            put(b.weight[name], 0.0 if priced else VIOLATION)
            put(b.shift[name], self.shift(side, request.limits.get(name)))

        pull = float(goal == "nearest")
        economy = (_TIE_BREAK if process.by_mode.settles else 0.0) if pull else 1.0
        put(b.economy, economy / self.objective_scale)
        put(b.pull, pull)
        put(b.steered, float(request.steered))
        if type(self.backend) is Backend:  # a linear model must stay linear for another solver
            wanted = zip(b.parts, (economy, pull, slacks), strict=True)
            b.total.set_value(sum(part for part, needed in wanted if needed))
        self._steer(request)
        self.posed = request

    def take_values(self, request: Request) -> None:
        """Give the tags and the Params a request's values, and undo the last one's settings."""
        if request.values is not self._assigned or self._nominal is not self.process.nominal:
            self.set(request.values)
            self._assigned = request.values
        while self._overridden:
            param, ours, before = self._overridden.pop()
            if raw_value(param) is ours:  # or its owner has given it a new value since
                put(param, before)
        for param, number in request.settings:
            self._overridden.append((param, ours := float(number), raw_value(param)))
            put(param, ours)

    def set(self, values: Mapping[str, float], mode: Mapping[str, str] | None = None) -> None:
        """Give the fixed tags these values, until the next request."""
        super().set(values)
        self._assigned = None

    def run(self, request: Request, slacks: Mapping[str, float] | None = None) -> None:
        """Solve once, with no fallback, and leave the result on the model."""
        self.pose(request, slacks)
        key = (request.goal, request.key, bool(slacks))
        start = self._starts.get(key) if request.start is None else request.start.start
        if self.modes:
            self.backend.turn_to((request.goal, bool(slacks)))  # type: ignore[attr-defined]
        if start is not None:
            self.restore(start)
        with until(request.deadline):
            if not self.modes:
                self.solve(beyond_zero=True)
            elif request.mode is None or request.goal == "optimum":
                self._search(request, bool(slacks))
            else:
                self._solve_in(request)
        self._starts[key] = self.save()

    def give_way(self, request: Request) -> None:
        """Violate the limits as little as possible, from the highest priority down.

        Each priority is settled with the lower ones lifted, and then keeps the slack that it took.
        """
        prices, given = self.prices(request), {**self.priorities, **request.priorities}
        ranks = {name: given.get(name, 0.0) for name in self.excess if name not in prices}
        slacks = dict.fromkeys(ranks, math.inf) or {"": 0.0}  # not empty, so it is still elastic
        for rank in sorted(set(ranks.values()), reverse=True)[:-1]:
            lower = {name: -math.inf for name, x in ranks.items() if x < rank}
            part = request.replace(margins={**request.margins, **lower}, key=f"priority {rank}")
            self.run(part, slacks)
            for name in (name for name, x in ranks.items() if x == rank):
                taken = self.block.slack[name].value
                slacks[name] = taken + TOLERANCE / 10 if taken > TOLERANCE / 10 else 0.0
        self.run(request, slacks)

    def _violating(self) -> bool:
        """Whether the last solve exceeded a limit that cannot be bought."""
        b = self.block
        return any(x.value > TOLERANCE and raw_value(b.weight[k]) for k, x in b.slack.items())

    def settle(self, request: Request) -> None:
        """Solve within the limits or, if that cannot be done, as close to them as possible."""
        if request.goal == "at":
            mode = request.mode
            if not self.process.modes:
                mode = (mode or {}) if self.modes else None
            elif mode is None:
                mode = self.mode_at(request)
            return self.run(request if mode is request.mode else request.replace(mode=mode))
        if not request.elastic:
            if not request.key:  # so that the answer does not depend on the solves before
                self._starts.pop((request.goal, "", False), None)
            return self.run(request)
        nearest = request.goal == "nearest"
        if nearest and self._strained and not self.modes:
            # To prove infeasibility is slow, and against a distance the slacks' weight is exact.
            with suppress(SolveError):
                self.give_way(request)
                if self._violating():
                    return None
        with suppress(SolveError):
            return self.run(request)
        self._strained |= nearest
        try:
            return self.give_way(request)
        except SolveError:
            self._starts.clear()
            self.start_cold()
            return self.give_way(request)

    def answer(self, request: Request) -> Solution:
        """Return the steady state that a request asks for, or raise ``SolveError``."""
        self.settle(request)
        optimum, bounds = request.goal == "optimum", self.box(request)
        solution = self.solution(
            self._shadow_prices() if optimum else None, self.margins(request), self.prices(request)
        )
        if request.goal == "nearest":
            self._drop_round_off(solution, request)
        for name, (lower, upper) in bounds.items():
            number = solution.inputs[name]
            number = float(round(number)) if self.process.inputs[name].discrete else number
            if optimum and self.modes and lower == 0 and number <= _SHUT * self.process.scale(name):
                number = 0.0  # from a trickle, a fit would draw conclusions
            solution.inputs[name] = min(max(number, lower), upper)
        if optimum and self.modes:
            self.remember(solution.inputs, solution.mode)
        return solution

    def _start_to_keep(self) -> Any:
        return self.save()

    def _shadow_prices(self) -> dict[str, float]:
        if self._violating():
            return {}  # they would be those of the slacks' weight
        inputs = self.process.inputs
        rows = [*self.block.limit.values(), *(self.components[name] for name in inputs)]
        factor = self.sense * self.objective_scale
        found = [factor * price + 0.0 for price in self.backend.prices(rows)]
        prices = {s.name: s.sign * x for s, x in zip(self.sides, found, strict=False)}
        for name, price in zip(inputs, found[len(self.sides) :], strict=True):
            price *= inputs[name].conversion.factor
            prices[f"{name}.lower"] = prices[f"{name}.upper"] = price
        return prices

    def _drop_round_off(self, solution: Solution, request: Request) -> None:
        """Return the very point that was asked for, if the solver only came close to it."""
        point, found, scale = request.point, solution.inputs, self.process.scale
        close = {u: x for u, x in point.items() if abs(x - found[u]) <= 10 * TOLERANCE * scale(u)}
        if self.modes and close:  # but not at the price of leaving a term
            there = request.at(found | close, solution.mode)
            with suppress(SolveError):
                if (self.conditions(there, self.modes.chosen(solution.mode)) <= 1e-9).all():
                    found.update(close)
        elif len(close) == len(point):
            found.update(point)

    def conditions(self, request: Request, terms: list[Term]) -> np.ndarray:
        """By what share of its size each condition of some terms is exceeded, at a point."""
        if self.term_check.inputs_of(terms) is None:
            self.run(request.replace(key="on the way"))
        else:  # no solve is needed
            self.take_values(request)
            for name, x in request.point.items():
                put(self.components[name], self.process.tags[name].to_model(x))
        return self.term_check.excesses(terms)

    def mode_at(self, request: Request) -> Mode:
        """Return the mode in which a point was just read or found, or else the best that fits.

        If none fits any longer, it is the one that the point last had.
        """
        if not self.modes.disjunctions and not self.modes.integers:
            return {}
        self.take_values(request)
        known, fresh = self._recall(request.point)
        if known is None or not fresh:
            try:
                self.run(request.replace(mode=None, key="in any mode"))
                known = self.mode
            except SolveError:
                if known is None:
                    raise
            self.remember(request.point, known)
        return dict(known)


def _middle(lower: float, upper: float) -> float:
    return (lower + upper) / 2 if upper - lower < math.inf else min(max(0.0, lower), upper)
