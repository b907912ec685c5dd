"""Go only as far as the model's last predictions came true."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.adaptation.corrections import Corrections
from pyomo_rto.stages import Cycle, Request

_SHORT, _TRUE = 0.75, 0.5  # the shares of a prediction that a failure misses, and a success may
_CLEAR = 2.5  # standard deviations by which a prediction must fail
_ROUND_OFF = 1e-5  # of how far the inputs move a limit
_SMALLEST = 0.002  # of the inputs' ranges
_AFTER_A_STEP = 0.2  # the least radius after a step in the plant, which says nothing of the model
_UNCHECKED = 10  # unsteady cycles for which the box stays where it is


class Influence(NamedTuple):
    """The slopes in the outputs' biases: of the limits' excesses, and of the cost with them."""

    on_limits: np.ndarray
    on_cost: np.ndarray


class TrustRegion:
    """A box about the present inputs, within which the next optimum is sought.

    It is halved when a move fails: when most of its predicted gain does not come, or a limit that
    is near answers far otherwise than predicted. It is doubled when a move to its edge succeeds.
    The gain is that of the Lagrangian, so a limit counts at its shadow price.

    A drift makes every move seem to fail. So a move that the box kept from regaining a limit, and
    that has not overshot it, never fails. It was too short if another like it would not do either.

    An unsteady plant cannot refute a slope, and each further move would keep it unsteady. So the
    box stays where it is for a while, unless it keeps the plant from regaining a limit.

    Attributes
    ----------
    radius : float
        As a share of each input's range.
    """

    def __init__(self) -> None:
        self.radius = math.inf
        self._inputs: dict[str, float] = {}
        self._center: dict[str, float] = {}
        self._waited = 0
        self._prices: dict[str, float] = {}
        # The limits that the last optimum broke, each with the plant's excess then, and its margin.
        self._unreached: dict[str, list[float]] = {}
        self._cycle: Cycle | None = None

    def review(
        self,
        cycle: Cycle,
        corrections: Corrections,
        request: Request,
        errors: np.ndarray,
        noise: np.ndarray,
    ) -> Influence:
        """Judge the last move, or raise ``SolveError``.

        The corrections and the ``request`` must be those that the move was planned with. ``errors``
        says by how much each output in use has missed their prediction, with the std ``noise``.
        """
        optimizer, now, names = cycle.optimizer, cycle.inputs, list(cycle.optimizer.limit_scales)
        after, on_limits, on_objective = corrections.influence(request.at(now, cycle.mode), noise)
        prices = np.array([abs(self._prices.get(name, 0.0)) for name in names])
        on_cost = on_objective + prices @ on_limits
        step = optimizer.distance(self._inputs, now) if self._inputs.keys() == now.keys() else 0.0
        shortfall, doubt = on_cost @ errors, np.linalg.norm(on_cost * noise)
        excess = np.array([after.limits[name].excess for name in names])
        off, stds = on_limits @ errors, np.linalg.norm(on_limits * noise, axis=1)
        surprising = (np.maximum(excess, excess + off) > -stds) & (abs(off) > 3 * stds)
        failed, succeeded = False, True
        if step > _SMALLEST and (shortfall > doubt or surprising.any()):
            before = optimizer.solve(request.at(self._inputs, cycle.mode))
            assert before.objective is not None and after.objective is not None
            rise = excess - [before.limits[name].excess for name in names]
            gain = optimizer.problem.sense * (before.objective - after.objective) - prices @ rise
            failed = shortfall > max(_SHORT * gain, _CLEAR * doubt)
            failed |= (surprising & (abs(off) > _TRUE * abs(rise))).any()
            succeeded = shortfall < max(_TRUE * gain, doubt)
        then, margins = np.reshape([self._unreached.get(k, [0, -np.inf]) for k in names], (-1, 2)).T
        left, gained = excess + off + margins, then - (excess + off)
        if step > 0.9 * self.radius and (left > 0).any():
            failed, succeeded = False, bool((left > np.maximum(gained, 0.0)).any())
        if failed:
            self.radius = max(min(self.radius, step) / 2, _SMALLEST)
        elif succeeded and step > 0.9 * self.radius:
            self.radius = 2 * self.radius if self.radius < 0.5 else math.inf
        return Influence(on_limits, on_cost)

    def after_a_step(self, before: float) -> None:
        """Take back the last review, from the radius ``before``: the plant itself has changed."""
        self.radius = max(before, _AFTER_A_STEP)

    def restrict(self, cycle: Cycle, request: Request, *, unchecked: bool = False) -> Request:
        """Return the request with this region.

        ``unchecked`` says that corrected slopes are in use while the plant is unsteady.
        """
        self._inputs, self._cycle = cycle.inputs, cycle
        if unchecked and self._center and self._waited < _UNCHECKED and not self._unreached:
            self._waited += 1
        else:
            self._center, self._waited = cycle.inputs, 0
        radius = min(self.radius, _AFTER_A_STEP) if unchecked else self.radius
        if radius == math.inf:
            return request
        cycle.report["trust_region"] = radius
        tags, region = cycle.process.inputs, {}
        for name, x in self._center.items():
            if not tags[name].discrete:
                size = radius * cycle.process.scale(name)
                region[name] = (x - size, x + size)
        return request.trusting(region)

    def note_optimum(self) -> None:
        """Take the shadow prices and the unmet limits of the optimum that the move heads for."""
        cycle, self._cycle = self._cycle, None
        if cycle is not None and (optimum := cycle.optimum) is not None:
            self._prices = {k: x for k, x in optimum.active_limits.items() if math.isfinite(x)}
            self._unreached = {}
            for name, scale in cycle.optimizer.limit_scales.items():
                margin = cycle.request.margins.get(name, 0.0)
                short = optimum.limits[name].excess + margin > _ROUND_OFF * scale
                if short and name not in optimum.bought and cycle.present is not None:
                    self._unreached[name] = [cycle.present.limits[name].excess, margin]

    def get_state(self) -> dict[str, Any]:
        """Return the radius, and what the next review needs."""
        radius = None if self.radius == math.inf else self.radius
        last = {"inputs": self._inputs, "prices": self._prices, "unreached": self._unreached}
        return {"radius": radius, "center": self._center, "waited": self._waited, **last}

    def set_state(self, state: Mapping[str, Any] | None) -> None:
        """Take up a state that ``get_state`` returned, or start afresh."""
        state = state or TrustRegion().get_state()
        self.radius = state["radius"] or math.inf
        self._inputs, self._prices = dict(state["inputs"]), dict(state["prices"])
        self._center, self._waited = dict(state.get("center", {})), state.get("waited", 0)
        self._unreached, self._cycle = dict(state.get("unreached", {})), None
