"""Learn from the moves that a loop makes anyway, and correct its problem accordingly."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.adaptation.corrections import Corrections, Residuals
from pyomo_rto.adaptation.evidence import Evidence, Mismatch
from pyomo_rto.adaptation.kernels import semidefinite
from pyomo_rto.adaptation.points import OperatingPoints, Sensitivities
from pyomo_rto.adaptation.steering import add_steering
from pyomo_rto.adaptation.trust_region import TrustRegion
from pyomo_rto.analysis.forecasts import ForecastErrors
from pyomo_rto.errors import SolveError
from pyomo_rto.process import Optimizer
from pyomo_rto.stages import Cycle, Request

# A plant's first answer to a move may be many times its steady slope. So an unsteady point has this
# variance, at which it only says where the plant is, and it is not kept.
_UNSTEADY = 1e8
_MOST_SLOPES = 50_000  # outputs in use times inputs. Each is a Param of the loop's problem.
# The share of the missing curvature by which a step is damped. All of it would aim at the fit's own
# optimum, where the moves would end before they had shown anything new.
_DAMPING = 0.5
# A margin keeps all but about a tenth of the cycles within this many standard deviations of a limit
_BEYOND, _TENTH = 2.0, 1.4
_WIDEST = 0.04  # of how far the inputs move a limit. A margin that costs more is BackOff's to set.
_FEWEST = 5  # errors of a limit, beyond which they may set a margin
_FIRST = 8  # points of a mode that always get the full fit, by which its true noise is known
# Cycles in a row that may go without the full fit: at first, and after a long rest.
_QUIET, _RESTED = 7, 15
_EXPECTED = 3.0  # standard deviations within which a reading is no news


class Lesson(NamedTuple):
    """What the points call for.

    Attributes
    ----------
    estimates
        The parameters.
    bias
        Each output's bias, NaN for one that stays.
    slope
        For each output in use, the correction's change across each input's range. None keeps them.
    """

    estimates: Mapping[str, float]
    bias: np.ndarray | None = None
    slope: np.ndarray | None = None


@dataclass(frozen=True)
class _Findings:
    """What the last full fit found, as plain data. ``quiet`` counts the cycles since."""

    wrong: bool = False
    count: int = 0  # of the points that were pooled
    scatter: float = 1.0  # of the readings, as a share of their stated noise
    variances: list[float] = field(default_factory=list)  # of the biases in use
    damping: list[Any] = field(default_factory=list)
    stds: dict[str, float] = field(default_factory=dict)  # of the limits' excesses, if wrong
    quiet: int = 0
    run: list[float] = field(default_factory=list)  # their errors in use, summed, in std


class Learner:
    """Pools the estimates, corrects the slopes where the model is wrong, and limits the steps.

    Attributes
    ----------
    memory : OperatingPoints
        All that it has learnt from. Points may be added to it, and readings taken out.
    """

    def __init__(self) -> None:
        self.memory, self._region = OperatingPoints(), TrustRegion()
        self._forecasts, self._found = ForecastErrors(), _Findings()
        self._plan: dict[str, Any] | None = None  # what the last move was planned with

    def setup(self, optimizer: Optimizer, corrections: Corrections) -> None:
        """Give slopes to the corrections that are in use, where the problem can take them."""
        process, self._corrections = optimizer.process, corrections
        self.memory.setup(Residuals(process, shared=True))
        self._bounds = {name: tag.own_limits() for name, tag in process.parameters.items()}
        self._rows = corrections.rows(corrections.used)
        self._ranges = np.array([process.scale(name) for name in process.inputs])
        # A slope that one mode has shown would sway the choice of all the others.
        self._sloped = not process.modes and 0 < len(self._rows) * self._ranges.size <= _MOST_SLOPES
        self._steering = None
        if self._sloped:
            corrections.give_slopes()
            # A linear programme must stay linear for its solver, and has the trust region alone.
            if "ipopt" in str(getattr(process.solver, "name", "")) and not optimizer.modes:
                self._steering = add_steering(optimizer)

    def quickly(
        self,
        cycle: Cycle,
        values: Mapping[str, float],
        residuals: np.ndarray,
        fixed: Collection[str],
    ) -> Lesson | None:
        """Take in a point that holds no news, without a solve or a fit. Otherwise return None.

        That is one beside the last, whose readings are as predicted. It joins a running mean.
        ``residuals`` are those at the ``values`` of the cycle's own fit, which the ``fixed``
        parameters keep.
        """
        plan, found = self._last_plan(cycle), self._found
        due = found.quiet >= min(max(_QUIET, (found.count - found.quiet) // 2), _RESTED)
        if plan is None or cycle.steadiness < 1 or due or not found.count:
            return None
        if sum(point["mode"] == cycle.mode for point in self.memory.points) < _FIRST:
            return None
        now = self.memory.beside_last(cycle.number, values, residuals, cycle.mode)
        step = cycle.optimizer.distance(plan["inputs"], cycle.inputs)
        if now is None or step > 0.9 * self._region.radius:  # or the region may have to grow
            return None
        own = {name: values[name] for name in self.memory.parameters}
        errors = self._errors(cycle, plan, now, own)
        # An output that is not in use has the last reading's noise in its bias as well.
        scaled = errors / (found.scatter * now.noise * 2**0.5)
        own_errors = scaled[self._rows] * (2 / (1 + 1 / found.count)) ** 0.5
        run = own_errors + (found.run or 0.0)
        sizes = np.concatenate([scaled, own_errors, run / (found.quiet + 1) ** 0.5])
        if abs(sizes).max() > _EXPECTED:
            return None
        self.memory.repeat_last(cycle.number, values, cycle.inputs, now)
        averaged = found.wrong or not cycle.judged
        self._found = replace(
            found, count=found.count + averaged, quiet=found.quiet + 1, run=run.tolist()
        )
        gain = 1 / self._found.count
        estimates = {k: x + gain * (own[k] - x) for k, x in plan["estimates"].items()}
        estimates |= {name: own[name] for name in fixed}
        bias = self._left(now, own, estimates)
        bias[self._rows] -= (1 - gain) * errors[self._rows]
        return Lesson(estimates, bias)

    def learn(
        self,
        cycle: Cycle,
        values: Mapping[str, float],
        readings: Mapping[str, float],
        biases: np.ndarray,
        priors: Mapping[str, tuple[float, float]],
        fixed: Collection[str],
    ) -> Lesson:
        """Take in this cycle's point, at the ``values`` of its own fit, or raise ``SolveError``.

        ``biases`` are the last ones. The ``fixed`` parameters are not pooled.
        """
        memory, rows, steady = self.memory, self._rows, cycle.steadiness == 1
        kept, variance = memory.points, 1.0 if steady else _UNSTEADY
        point = (cycle.number, values, readings, cycle.mode)
        now = memory.add(*point, inputs=cycle.inputs, variance=variance, biases=biases)
        evidence = Evidence(memory, cycle.process, cycle.mode)
        own = {name: values[name] for name in memory.parameters}
        estimates, count, scatter = evidence.estimates(priors, fixed) if steady else (own, 0, 1.0)
        estimates = {
            k: min(max(x, self._bounds[k][0]), self._bounds[k][1]) for k, x in estimates.items()
        }
        # A frame passes for steady while it still moves by about its noise.
        least = 0.0 if cycle.samples is None else 1.0
        mismatch = evidence.mismatch(rows, estimates, self._found.wrong, least)
        if not steady:
            memory.points, mismatch = kept, replace(mismatch, wrong=self._found.wrong)
        # A gate tests each cycle's own estimates, whose errors it takes to be independent.
        averaged = steady and (mismatch.wrong or not cycle.judged)
        if not averaged:
            estimates, count = own, int(steady)
        bias, variances = self._left(now, own, estimates), (now.noise[rows] / cycle.steadiness) ** 2
        if averaged:
            bias[rows], variances = mismatch.bias, np.nan_to_num(mismatch.variance)
            # A running mean may not rest on more points than the biases do, as under a drift.
            shares = variances / (scatter * now.noise[rows]) ** 2
            count = max(min(count, round(1 / shares.max(initial=1e-9))), 1)
        damping, stds = self._review(cycle, mismatch, now, own)
        self._found = _Findings(mismatch.wrong, count, scatter, variances.tolist(), damping, stds)
        return Lesson(estimates, bias, mismatch.slope * (mismatch.wrong and self._sloped))

    @staticmethod
    def _left(
        now: Sensitivities, own: Mapping[str, float], estimates: Mapping[str, float]
    ) -> np.ndarray:
        """The present residuals, at other estimates than the point's ``own``."""
        return np.asarray(
            now.residuals - now.parameters @ [estimates[k] - x for k, x in own.items()]
        )

    def _errors(
        self, cycle: Cycle, plan: Mapping[str, Any], now: Sensitivities, own: Mapping[str, float]
    ) -> np.ndarray:
        """Return how far each reading is from what the plan predicted, or 0 if there is none."""
        predicted = np.array([plan["biases"][key] for key in self._corrections.keys(cycle.mode)])
        predicted[self._rows] += self._carried(cycle, plan)
        errors = self._left(now, own, plan["estimates"]) - predicted
        return np.where(np.isnan(errors), 0.0, errors)

    def _carried(self, cycle: Cycle, plan: Mapping[str, Any]) -> np.ndarray:
        """What the planned slopes have added to the biases in use, over the move since."""
        moved = np.array([cycle.readings[u] - x for u, x in plan["inputs"].items()])
        return np.asarray(self._slopes(plan) @ (moved / self._ranges))

    def _slopes(self, plan: Mapping[str, Any] | None) -> np.ndarray:
        if plan is None or not plan["slopes"]:
            return np.zeros((len(self._rows), self._ranges.size))
        return np.array(plan["slopes"])

    def _review(
        self, cycle: Cycle, mismatch: Mismatch, now: Sensitivities, own: Mapping[str, float]
    ) -> tuple[list[Any], dict[str, float]]:
        """Judge a wrong model's last move.

        Return the damping of the next, where the plant bends more than the model, and the noise of
        each limit's excess.
        """
        plan, radius, rows = self._last_plan(cycle), self._region.radius, self._rows
        if not mismatch.wrong:
            self._region.radius = math.inf
        if not mismatch.wrong or plan is None or len(self._found.variances) != len(rows):
            return [], {}
        self._write(plan)
        errors = self._errors(cycle, plan, now, own)[rows]
        noise = np.sqrt(now.noise[rows] ** 2 + self._found.variances)
        request = cycle.request.replace(values=cycle.values | plan["estimates"])
        try:
            influence = self._region.review(cycle, self._corrections, request, errors, noise)
        except SolveError:
            return [], {}
        if cycle.steadiness < 1:
            self._region.radius = radius
        elif mismatch.stepped:
            self._region.after_a_step(radius)
        stds = np.linalg.norm(influence.on_limits * now.noise[rows], axis=1) / cycle.steadiness
        damping = []
        if self._steering is not None:
            damping = self._steering.kept(
                _DAMPING * semidefinite(mismatch.curvature(influence.on_cost))
            )
        return damping, dict(zip(cycle.optimizer.limit_scales, stds.tolist(), strict=True))

    def _last_plan(self, cycle: Cycle) -> dict[str, Any] | None:
        """What the last move was planned with, unless the mode or the outputs in use are others."""
        plan = self._plan
        fits = plan is not None and plan["outputs"] == self._corrections.used
        return plan if plan is not None and fits and plan["mode"] == cycle.mode else None

    def correct(
        self, cycle: Cycle, lesson: Lesson, biases: Mapping[str, float], share: float
    ) -> dict[str, float]:
        """Put a share of a lesson's corrections on the problem, and return the biases by key.

        Its estimates are those that the model is given. ``biases`` are the last ones.
        """
        plan, keys, found = self._last_plan(cycle), self._corrections.keys(cycle.mode), self._found
        bias, slopes = np.array([biases.get(key, 0.0) for key in keys]), self._slopes(plan)
        if plan is not None:
            bias[self._rows] += self._carried(cycle, plan)
        if lesson.bias is not None:
            bias += share * np.where(np.isnan(lesson.bias), 0.0, lesson.bias - bias)
        if lesson.slope is not None:
            slopes += share * (lesson.slope - slopes)
        self._plan = {
            "outputs": self._corrections.used,
            "mode": dict(cycle.mode),
            "inputs": cycle.inputs,
            "estimates": dict(lesson.estimates),
            "biases": {**biases, **dict(zip(keys, bias.tolist(), strict=True))},
            "slopes": slopes.tolist() if slopes.any() else [],
        }
        self._write(self._plan)
        if self._steering is not None:
            self._steering.damp(np.array(list(cycle.inputs.values())) / self._ranges, found.damping)
        cycle.report |= {"points": found.count, "structure": "wrong" if found.wrong else "right"}
        return dict(self._plan["biases"])

    def _write(self, plan: Mapping[str, Any]) -> None:
        self._corrections.set_biases(plan["biases"])
        if self._sloped:
            self._corrections.set_slopes(self._slopes(plan) / self._ranges, plan["inputs"])

    def constrain(self, cycle: Cycle, request: Request) -> Request:
        """Add the trust region, and a margin from any limit that a wrong model keeps missing."""
        self._forecasts.compare(cycle)
        margins = {}
        for name, scale in () if cycle.judged else cycle.optimizer.limit_scales.items():
            std = self._found.stds.get(name)
            if std and (errors := self._forecasts.scatter(name)) and errors.size > _FEWEST:
                margin = min(errors.mean + _TENTH * errors.std - _BEYOND * std, _WIDEST * scale)
                if margin > 0:
                    margins[name] = cycle.report[f"margin.{name}"] = margin
        unchecked = self._found.wrong and self._sloped and cycle.steadiness < 1
        request = self._region.restrict(cycle, request, unchecked=unchecked)
        return request.tightened(margins) if margins else request

    def recorded(self, record: Any) -> None:
        """Take note of what the cycle expects."""
        self._forecasts.predict(bool(record.setpoints))
        self._region.note_optimum()

    def get_state(self) -> dict[str, Any]:
        """Return the points, and what the next cycle is judged against."""
        return {
            "points": self.memory.get_state(),
            "plan": self._plan,
            "found": dict(vars(self._found)),
            "region": self._region.get_state(),
            "forecasts": self._forecasts.get_state(),
        }

    def set_state(self, state: Mapping[str, Any] | None) -> None:
        """Take up a state that ``get_state`` returned, or start afresh."""
        state = state or {}
        self.memory.set_state(state.get("points", []))
        self._plan, self._found = state.get("plan"), _Findings(**state.get("found", {}))
        self._region.set_state(state.get("region"))
        self._forecasts.set_state(state.get("forecasts"))
