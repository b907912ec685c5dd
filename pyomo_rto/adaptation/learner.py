"""Learn from the moves that a loop makes anyway, and correct its problem accordingly."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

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
_WIDEST = 0.02  # of how far the inputs move a limit. A margin that costs more is BackOff's to set.


class Learner:
    """Pools the estimates, corrects the slopes where the model is wrong, and limits the steps.

    Attributes
    ----------
    memory : OperatingPoints
        All that it has learnt from. Points may be added to it, and readings taken out.
    """

    def __init__(self) -> None:
        self.memory, self._region = OperatingPoints(), TrustRegion()
        self._forecasts = ForecastErrors()
        self._wrong = False
        self._plan: dict[str, Any] | None = None  # what the last move was planned with
        self._noise: dict[str, float] = {}  # of each limit's excess, while the model is wrong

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

    def learn(
        self,
        cycle: Cycle,
        values: Mapping[str, float],
        readings: Mapping[str, float],
        biases: np.ndarray,
        priors: Mapping[str, tuple[float, float]],
        fixed: Collection[str],
    ) -> tuple[dict[str, float], np.ndarray, np.ndarray]:
        """Take in this cycle's point, at the ``values`` of its own fit, or raise ``SolveError``.

        Return the estimates, each output's bias (NaN for one that stays), and the slopes across
        the inputs' ranges of the outputs in use. ``biases`` are the last ones. The ``fixed``
        parameters are not pooled.
        """
        memory, process, rows = self.memory, cycle.process, self._rows
        steady, kept = cycle.steadiness == 1, memory.points
        now = memory.add(
            cycle.number,
            values,
            readings,
            cycle.mode,
            inputs=cycle.inputs,
            variance=1.0 if steady else _UNSTEADY,
            biases=biases,
        )
        evidence = Evidence(memory, process, cycle.mode)
        own = {name: values[name] for name in memory.parameters}
        estimates, count = evidence.estimates(priors, fixed) if steady else (own, 1)
        estimates = {k: float(np.clip(x, *self._bounds[k])) for k, x in estimates.items()}
        mismatch = None
        if rows:
            # A frame passes for steady while it still moves by about its noise.
            least = 0.0 if cycle.samples is None else 1.0
            mismatch = evidence.mismatch(rows, estimates, self._wrong, least)
        if not steady:
            memory.points = kept
        wrong = self._wrong = mismatch is not None and mismatch.wrong
        # A gate tests each cycle's own estimates, whose errors it takes to be independent.
        averaged = steady and (wrong or not cycle.judged)
        if not averaged:
            estimates, count = own, 1
        bias = now.residuals - now.parameters @ [estimates[k] - x for k, x in own.items()]
        slope = np.zeros((len(rows), self._ranges.size))
        cycle.report |= {"points": count, "structure": "wrong" if wrong else "right"}
        if mismatch is None:
            return estimates, bias, slope
        if averaged:
            bias[rows] = mismatch.bias
        if wrong and self._sloped:
            slope = mismatch.slope
        self._steer(cycle, mismatch, now, own)
        self._variances = (
            np.nan_to_num(mismatch.variance)
            if steady
            else (now.noise[rows] / cycle.steadiness) ** 2
        )
        return estimates, bias, slope

    def _steer(
        self, cycle: Cycle, mismatch: Mismatch, now: Sensitivities, own: Mapping[str, float]
    ) -> None:
        """Judge the last move, and damp the next where the plant bends more than the model."""
        plan, radius, rows = self._last_plan(), self._region.radius, self._rows
        damping, self._noise = np.zeros((self._ranges.size,) * 2), {}
        if not mismatch.wrong:
            self._region.radius = math.inf
        elif plan is not None and plan["mode"] == cycle.mode:
            self._write(plan)
            moved = np.array([cycle.inputs[u] - x for u, x in plan["inputs"].items()])
            predicted = np.array([plan["biases"][key] for key in self._keys(cycle)])
            predicted += np.array(plan["slopes"]) @ (moved / self._ranges)
            found = now.residuals + now.parameters @ [
                x - plan["estimates"][k] for k, x in own.items()
            ]
            errors = np.nan_to_num(found[rows] - predicted)
            noise = np.sqrt((now.noise[rows] / cycle.steadiness) ** 2 + plan["variances"])
            request = cycle.request.replace(values=cycle.values | plan["estimates"])
            with suppress(SolveError):
                influence = self._region.review(cycle, self._corrections, request, errors, noise)
                stds = np.linalg.norm(influence.on_limits * now.noise[rows], axis=1).tolist()
                self._noise = dict(zip(cycle.optimizer.limit_scales, stds, strict=True))
                if self._steering is not None:
                    damping = _DAMPING * semidefinite(mismatch.curvature(influence.on_cost))
            if cycle.steadiness < 1:
                self._region.radius, self._noise = radius, {}
            elif mismatch.stepped:
                self._region.after_a_step(radius)
        if self._steering is not None:
            self._steering.damp(np.array(list(cycle.inputs.values())) / self._ranges, damping)

    def _last_plan(self) -> dict[str, Any] | None:
        """What the last move was planned with, unless other outputs have come into use."""
        plan = self._plan
        return plan if plan is not None and plan["outputs"] == self._corrections.used else None

    def _keys(self, cycle: Cycle) -> list[str]:
        keys = self._corrections.keys(cycle.mode)
        return [keys[i] for i in self._rows]

    def correct(
        self,
        cycle: Cycle,
        estimates: Mapping[str, float],
        biases: dict[str, float],
        slope: np.ndarray | None,
        share: float,
    ) -> dict[str, float]:
        """Take a share of the new slopes, if any, and put them and the biases on the problem.

        Return the biases, of which the part that was not renewed has followed the old slopes.
        """
        plan, slopes = self._last_plan(), np.zeros((len(self._rows), self._ranges.size))
        if plan is not None and self._sloped:
            slopes = np.array(plan["slopes"])
            moved = np.array([cycle.inputs[u] - x for u, x in plan["inputs"].items()])
            carried = (1 - share) * slopes @ (moved / self._ranges)
            pairs = zip(self._keys(cycle), carried.tolist(), strict=True)
            biases = biases | {key: biases[key] + x for key, x in pairs}
        if slope is None:
            self._variances = np.array(plan["variances"]) if plan else np.zeros(len(self._rows))
        else:
            slopes += share * (slope - slopes)
        self._plan = {
            "outputs": self._corrections.used,
            "mode": dict(cycle.mode),
            "inputs": cycle.inputs,
            "estimates": dict(estimates),
            "biases": biases,
            "slopes": slopes.tolist(),
            "variances": self._variances.tolist() if self._rows else [],
        }
        self._write(self._plan)
        if slope is None and self._steering is not None:
            self._steering.damp(self._ranges, np.zeros((self._ranges.size,) * 2))
        return biases

    def _write(self, plan: Mapping[str, Any]) -> None:
        self._corrections.set_biases(plan["biases"])
        if self._sloped:
            self._corrections.set_slopes(np.array(plan["slopes"]) / self._ranges, plan["inputs"])

    def constrain(self, cycle: Cycle, request: Request) -> Request:
        """Add the trust region, and a margin from any limit that a wrong model keeps missing."""
        self._forecasts.compare(cycle)
        margins = {}
        for name, std in {} if cycle.judged else self._noise.items():
            if (errors := self._forecasts.scatter(name)) is not None and std:
                margin = errors.mean + _TENTH * errors.std - _BEYOND * std
                margin = min(margin, _WIDEST * cycle.optimizer.limit_scales[name])
                if margin > 0 and errors.size > 5:
                    margins[name] = cycle.report[f"margin.{name}"] = margin
        request = self._region.restrict(cycle, request)
        return request.tightened(margins) if margins else request

    def recorded(self, record: Any) -> None:
        """Take note of what the cycle expects."""
        self._forecasts.predict(bool(record.setpoints))
        if record.optimum is not None:
            self._region.note_prices(record.prices)

    def get_state(self) -> dict[str, Any]:
        """Return the points, and what the next cycle is judged against."""
        return {
            "points": self.memory.get_state(),
            "plan": self._plan,
            "wrong": self._wrong,
            "region": self._region.get_state(),
            "forecasts": self._forecasts.get_state(),
        }

    def set_state(self, state: Mapping[str, Any] | None) -> None:
        """Take up a state that ``get_state`` returned, or start afresh."""
        state, self._noise = state or {}, {}
        self.memory.set_state(state.get("points", []))
        self._plan, self._wrong = state.get("plan"), state.get("wrong", False)
        self._region.set_state(state.get("region"))
        self._forecasts.set_state(state.get("forecasts"))
