"""A stage that gives up a little profit for a shorter move."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
from pyomo.core import Param

from pyomo_rto.analysis.appraisal import Appraisal, Inapplicable
from pyomo_rto.errors import SolveError, positive
from pyomo_rto.moves.block import Moderation, by_input  # type: ignore[attr-defined]
from pyomo_rto.process import Optimizer, Solution
from pyomo_rto.process.expressions import assign
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.stages import Cycle

__all__ = ["MoveModeration"]

_WORTH = 0.02  # of the objective's scale: the loss that a move across a whole range is worth
_WILDEST = 0.25  # of the ranges: more noise than this in the optimum raises theta no further


class MoveModeration:
    """Replace a newly accepted optimum by a nearer target that is almost as profitable.

    This solves the ``Moderation`` block on the loop's corrected model, so the bounds and the limits
    hold. The optimum itself is the fallback, and a change of mode is not moderated. Put this stage
    before any filter.

    Parameters
    ----------
    theta
        The weight of the squared move beside the squared loss, in the objective's units squared.
        By default a move as large as the optimum's noise weighs as much as the profit which that
        noise costs, and a move across a whole range at least as much as 2% of its scale.
    weights, ranges : mapping, optional
        By input. The defaults are 1, and the distance between the input's bounds.
    ucl
        Keep the move significant: at least this Hotelling statistic from the present inputs, such
        as 5.991 for two inputs at 95%. It is dropped in a cycle whose full move falls short of it,
        or whose optimum has a singular covariance.
    cap
        The largest predicted loss, in the objective's units.
    ridge
        Stay on the line through the optimum along which the profit is flattest. If the optimum is
        on bounds or limits, the line runs along them, and in a corner there is none to keep to.
    """

    def __init__(
        self,
        theta: float | None = None,
        *,
        weights: Mapping[str, float] | None = None,
        ranges: Mapping[str, float] | None = None,
        ucl: float | None = None,
        cap: float | None = None,
        ridge: bool = False,
    ) -> None:
        self.theta, self.ucl, self.cap = (
            None if x is None else positive(name, x, zero=True, infinite=name == "cap")
            for name, x in (("theta", theta), ("ucl", ucl), ("cap", cap))
        )
        for name, given in (("weights", weights), ("ranges", ranges)):
            by_input(name, given, given if isinstance(given, Mapping) else {}, name == "weights")
        self.weights, self.ranges = dict(weights or {}), dict(ranges or {})
        self.ridge = bool(ridge)
        self._noise_theta = 0.0

    def setup(self, optimizer: Optimizer) -> None:
        """Put the block on the loop's problem, where it is inert until ``shape`` switches it on."""
        process, scale = optimizer.process, optimizer.objective_scale
        defaults = {name: process.scale(name) for name in process.inputs}
        ranges = by_input("ranges", self.ranges, defaults)
        self._ranges = np.array(list(ranges.values()))
        self._block = block = Moderation(
            inputs={name: optimizer.expression(name) for name in process.inputs},
            objective=optimizer.cost,
            theta=self.theta or 0.0,
            weights=self.weights,
            ranges=ranges,
        )
        optimizer.add_block("moderation", block)
        optimizer.scale(block.loss, 1 / scale)
        optimizer.scale(block.shortfall, 1 / scale)
        block.on, block.gain = (Param(initialize=0.0, mutable=True) for _ in "ab")
        optimizer.add_penalty(block.gain * block.cost - block.on * block.loss)

    def shape(self, cycle: Cycle, setpoints: dict[str, float]) -> dict[str, float]:
        """Moderate ``cycle.target`` if it is this cycle's optimum, and return the setpoints."""
        optimum, now = cycle.optimum, cycle.inputs
        if optimum is None or cycle.target != optimum.inputs:
            return setpoints
        appraisal = cycle.appraisal
        if (
            cycle.optimizer.distance(now, optimum.inputs) <= TOLERANCE
            or appraisal.changes_mode
            or (appraisal.beyond() > appraisal.round_off).any()
        ):
            return setpoints
        block = self._block
        try:
            target, loss = self._moderate(cycle)
        except SolveError:
            cycle.notes.append("no moderated move was found, so the full one stands")
            return setpoints
        finally:  # the block must not bind any other solve
            block.place(self._ranges, self._ranges, 0.0, None, None, None)
        cycle.target, cycle.report["moderation.loss"] = target, loss
        if cycle.optimizer.distance(target, optimum.inputs) > 1e3 * TOLERANCE:
            cycle.notes.append(f"the move is moderated, for a predicted loss of {loss:.3g}")
        if setpoints == optimum.inputs:
            return dict(target)
        full, part = (
            appraisal.vector(x) - appraisal.vector(now) for x in (optimum.inputs, setpoints)
        )
        share = float(part @ full / (full @ full))  # of the way, as an earlier stage chose
        return {name: now[name] + share * (x - now[name]) for name, x in target.items()}

    def _moderate(self, cycle: Cycle) -> tuple[dict[str, float], float]:
        block, appraisal, optimizer = self._block, cycle.appraisal, cycle.optimizer
        full = dict(appraisal.solution.inputs)
        now, best = (appraisal.vector(x) * appraisal.ranges for x in (cycle.inputs, full))
        move = (best - now) / self._ranges
        if self.theta is None:
            assign([block.theta], [self._default_theta(appraisal, optimizer.objective_scale)])
        whitening, axes = (
            self._whitening(appraisal, move),
            self._axes(appraisal, optimizer.objective_scale),
        )
        ceiling = block.theta.value * (move**2 @ [weight.value for weight in block.weight.values()])
        if ceiling == 0 or self.cap == 0:
            return full, 0.0
        start = optimizer.solve(appraisal.request)
        cost = block.loss.value  # while the block is inert, its best is zero
        block.place(now, best, cost, None, None, axes)
        gain = optimizer.objective_scale / ceiling
        switched_on = [(block.on, 1.0), (block.gain, gain), (block.cap, self.cap or math.inf)]
        request = appraisal.request.setting(switched_on).replace(elastic=False, key="moderation")

        def solve(start: Solution) -> tuple[float, np.ndarray, float]:
            inputs = optimizer.solve(request.replace(start=start)).inputs
            point = appraisal.vector(inputs) * appraisal.ranges
            return float(block.cost()), point, float(block.loss.value)

        found = [(ceiling, best, 0.0)]
        free = solve(start)
        if whitening is None or self._is_significant(whitening, (free[1] - now) / self._ranges):
            found.append(free)
        elif axes is not None:
            for least, most in self._sides(whitening, move, axes[0]):
                assign([block.least, block.most], [least, most])
                with suppress(SolveError):
                    found.append(solve(start))
        else:
            starts = [start, *self._other_starts(cycle, whitening, now, free[1], ceiling)]
            block.place(now, best, cost, whitening, self.ucl, None)
            for other in starts:
                with suppress(SolveError):
                    found.append(solve(other))
        _, point, loss = min(found, key=lambda candidate: candidate[0])
        limits = np.array([appraisal.bounds[name] for name in appraisal.inputs]).T
        return dict(zip(appraisal.inputs, np.clip(point, *limits).tolist(), strict=True)), loss

    def _default_theta(self, appraisal: Appraisal, scale: float) -> float:
        """In a corner of the bounds the optimum has no noise, so the last value stands."""
        scatter = np.sum(appraisal.optimum.spread**2, axis=1)
        if scatter.sum() > TOLERANCE**2:
            linear, curved = appraisal.regret
            shrink = min(1.0, _WILDEST**2 / scatter.sum())
            loss = math.sqrt(shrink) * np.linalg.norm(linear) + shrink * np.sum(curved**2) / 2
            move = shrink * scatter @ (appraisal.ranges / self._ranges) ** 2
            self._noise_theta = float(loss**2 / move)
        return max(self._noise_theta, (_WORTH * scale) ** 2)

    def _is_significant(self, whitening: np.ndarray, move: np.ndarray) -> bool:
        return bool(np.sum((whitening @ move) ** 2) >= (self.ucl or 0.0))

    def _whitening(self, appraisal: Appraisal, move: np.ndarray) -> np.ndarray | None:
        """The matrix of the significance constraint, if the full move can meet it."""
        if not self.ucl:
            return None
        movable = appraisal.movable
        whitening = np.zeros((movable.size, move.size))
        try:
            whitening[:, movable] = appraisal.whitening(appraisal.optimum)
        except Inapplicable:
            return None
        whitening *= self._ranges / appraisal.ranges
        return whitening if self._is_significant(whitening, move) else None

    def _axes(self, appraisal: Appraisal, scale: float) -> np.ndarray | None:
        """The ridge, followed by the other directions of the movable inputs."""
        if not self.ridge or not appraisal.movable.size:
            return None
        movable, ratio = appraisal.movable, appraisal.ranges / self._ranges
        compliance = appraisal.optimum.compliance
        if not abs(compliance).max() * scale > 1e-7:
            return None
        axes = np.zeros((movable.size, ratio.size))
        scaled = (compliance * np.outer(ratio, ratio))[np.ix_(movable, movable)]
        axes[:, movable] = np.linalg.eigh(scaled)[1].T[::-1]
        return axes

    def _sides(
        self, whitening: np.ndarray, move: np.ndarray, ridge: np.ndarray
    ) -> list[tuple[float, float]]:
        """The two stretches of the ridge on which the move is significant."""
        z, slope = whitening @ move, whitening @ ridge
        roots = np.roots([slope @ slope, 2 * z @ slope, z @ z - self.ucl]).real
        return [(-math.inf, float(roots.min())), (float(roots.max()), math.inf)]

    def _other_starts(
        self,
        cycle: Cycle,
        whitening: np.ndarray,
        now: np.ndarray,
        inside: np.ndarray,
        ceiling: float,
    ) -> Iterator[Solution]:
        """Steady states where lines through ``inside`` leave the ellipsoid, on both sides.

        The lines follow the ellipsoid's shortest and longest axes.
        """
        block, appraisal = self._block, cycle.appraisal
        limits = np.array([appraisal.bounds[name] for name in appraisal.inputs]).T
        directions = np.linalg.svd(whitening, full_matrices=False)[2]
        for direction in directions[sorted({0, len(directions) - 1})]:
            (_, before), (after, _) = self._sides(
                whitening, (inside - now) / self._ranges, direction
            )
            for length in (before, after):
                point = np.clip(inside + length * direction * self._ranges, *limits)
                inputs = dict(zip(appraisal.inputs, point.tolist(), strict=True))
                with suppress(SolveError):
                    state = cycle.optimizer.solve(cycle.request.at(inputs))
                    if abs(block.loss.value) < 10 * math.sqrt(ceiling):  # or it cannot win
                        yield state

    def get_state(self) -> dict[str, float]:
        """Return the default weight that the noise last gave."""
        return {"theta": self._noise_theta}

    def set_state(self, state: Mapping[str, float]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._noise_theta = state["theta"]

    def __repr__(self) -> str:
        names = ("weights", "ranges", "ucl", "cap", "ridge")
        options = [f"{name}={getattr(self, name)}" for name in names if getattr(self, name)]
        return f"MoveModeration({', '.join([str(self.theta), *options])})"
